"""The commands that solve or score."""

from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Annotated

import typer
from rich.text import Text

from epicontrol.cli.terminal import NOT_SOLVED, say, stderr, stdout, warn, working
from epicontrol.errors import InputError

StudyFile = Annotated[Path, typer.Argument(help="A study in TOML, or a run's result.json.", show_default=False)]


def run(
    study: StudyFile,
    out: Annotated[Path | None, typer.Option(help="The folder for the results.", show_default="out/STUDY")] = None,
    verbose: Annotated[bool, typer.Option("--verbose", "-v", help="Print the solver's log.")] = False,
    workers: Annotated[
        int | None,
        typer.Option(min=1, max=256, help="Share origins, groups and scenarios among this many worker processes."),
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Share them among the workers of this dask scheduler.")
    ] = None,
    fresh: Annotated[bool, typer.Option("--fresh", help="Solve again the pieces that earlier runs kept.")] = False,
) -> None:
    """Run a study with its scenarios and groups, and write the report and tables.

    Exits with 0 if all is solved and checked, 2 for bad input, and 3 if any part has no answer.
    """
    with working(verbose), _executor(workers, scheduler) as executor:
        from epicontrol.study.run import run_study

        finished = run_study(study, out or _default_out(study), verbose, executor, fresh)
    for line in finished.lines:
        say(stderr if line.is_error else stdout, line.label, line.colour, line.message)
    if not finished.ok:
        raise typer.Exit(NOT_SOLVED)


def _default_out(study: Path) -> Path:
    """Every run's result has the same file name, so it goes by its folder's."""
    return Path("out", f"{study.resolve().parent.name}-again" if study.name == "result.json" else study.stem)


def _executor(workers: int | None, scheduler: str | None) -> AbstractContextManager[Executor | None]:
    from epicontrol.work.cluster import connected
    from epicontrol.work.workers import Processes

    if scheduler is None:
        return Processes(workers).loading("epicontrol.study.solve") if workers else nullcontext()
    if workers:
        raise InputError("--workers starts processes here, and --scheduler uses a cluster's. Give only one of them.")
    return connected(scheduler)


def compare(
    study: StudyFile,
    group: Annotated[str | None, typer.Option(help="The group to compare them on.", show_default="the first")] = None,
) -> None:
    """Solve a study by every method and back end that can, and say why the others cannot. It writes no file.

    Exits with 0 if some method solves each part, 2 for bad input, and 3 otherwise.
    """
    solved = True
    with working():
        from epicontrol.report.trials import lines
        from epicontrol.study.compare import compare_methods

        for number, trials in enumerate(compare_methods(study, group)):
            heading, *rest = lines(trials)
            stdout.print(Text.assemble("\n" * bool(number), (heading, "bold"), "\n", "\n".join(rest)))
            solved &= any(trial.ok for trial in trials.tried)
    if not solved:
        raise typer.Exit(NOT_SOLVED)


def score(
    forecasts: Annotated[list[Path], typer.Argument(help="Files in a hub's layout, or a folder for each model.")],
    truth: Annotated[Path | None, typer.Option(help="The outcomes: date, location and value.")] = None,
    baseline: Annotated[Path | None, typer.Option(help="A forecast to give ratios to.")] = None,
    hub: Annotated[
        Path | None, typer.Option(help="A hub's folder or its tasks.json, to check the forecasts against.")
    ] = None,
) -> None:
    """Score quantile forecasts by WIS and coverage, or check them against a hub's tasks. It writes no file.

    Exits with 0, with 2 for bad input, and with 3 if the hub would refuse a forecast.
    """
    with working():
        from epicontrol.forecast import scoring, verdict
        from epicontrol.report.score_tables import tables

        found = scoring.score(forecasts, truth, baseline=baseline, hub=hub)
    for name, own in found.summaries.items():
        say(stdout, name, "green", verdict.sentence(own, name))
        for table in tables(own, name):
            stdout.print(Text("\n".join(["", *table.lines()])))
        stdout.print()
    for name, check in found.checks.items():
        say(stdout if check.passed else stderr, name, "green" if check.passed else "red", check.detail)
    warn(found.warnings)
    if not all(check.passed for check in found.checks.values()):
        raise typer.Exit(NOT_SOLVED)
