"""The commands."""

import json
import shlex
from collections.abc import Callable
from concurrent.futures import Executor
from contextlib import AbstractContextManager, nullcontext
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.text import Text

from epicontrol.cli.terminal import BAD_INPUT, NOT_SOLVED, say, show_columns, show_lines, stderr, stdout, warn, working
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
    show_lines(finished.lines)
    if not finished.ok:
        raise typer.Exit(NOT_SOLVED)


def _default_out(study: Path) -> Path:
    """The folder out/STUDY. A result.json has no name of its own, so it goes by its folder's."""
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
            stdout.print(Text.assemble("\n" if number else "", (heading, "bold"), "\n", "\n".join(rest)))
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
        from epicontrol.forecast import scoring, sentences
        from epicontrol.report.tables import score_tables

        found = scoring.score(forecasts, truth, baseline=baseline, hub=hub)
    for name, own in found.summaries.items():
        say(stdout, name, "green", sentences.score_sentence(own, name))
        for table in score_tables(own, name):
            stdout.print(Text("\n".join(["", *table.lines()])))
        stdout.print()
    for name, check in found.checks.items():
        say(stdout if check.passed else stderr, name, "green" if check.passed else "red", check.detail)
    warn(found.warnings)
    if not all(check.passed for check in found.checks.values()):
        raise typer.Exit(NOT_SOLVED)


Command = Callable[..., None]

PANEL = "How to read the file, as in a study's \\[data]"
DATA_OPTIONS = {
    "time": ("COLUMN", "The time column. Give it twice for a year and a week."),
    "where": ("COLUMN=VALUE", "Picks rows of a long table. It may be repeated."),
    "stratum": ("COLUMN", "The column of age groups or regions in a long table. Repeat it for each axis."),
    "by": ("COLUMN", "The column of locations or other groups, each with a study of its own."),
    "count": ("NAME", "For a line list: counts the rows at each time into a column of this name."),
    "sum_over": ("COLUMN", "Adds up the rows that differ only in this column. It may be repeated."),
    "as_of": ("COLUMN", "The column that says when each row was reported, in a table that was revised."),
    "format": ("PATTERN", "The pattern of the dates, such as %d/%m/%Y."),
    "decimal": ("MARK", "The decimal mark: a point or a comma."),
    "weeks": ("KIND", "How weeks are numbered: iso or mmwr."),
    "dated": ("EDGE", "Whether a row's date is the start or the end of its period."),
    "gaps": ("KIND", "What became of the events where a row is absent: zero, accumulate or skip."),
    "sheet": ("NAME", "The sheet of a workbook."),
}
REPEATED = ("time", "stratum", "where", "sum_over")


def _with_data_options(*, but: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Show Typer an option for each of `DATA_OPTIONS`, in place of the command's `**keys`."""

    def option(name: str) -> Parameter:
        kind = list[str] | None if name in REPEATED else str | None
        value, help = DATA_OPTIONS[name]
        annotation: Any = Annotated[kind, typer.Option(metavar=value, help=help, rich_help_panel=PANEL)]
        return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)

    def decorate(command: Command) -> Command:
        *own, _ = (declared := signature(command)).parameters.values()
        options = [option(name) for name in DATA_OPTIONS if name not in but]
        vars(command)["__signature__"] = declared.replace(parameters=[*own, *options])
        return command

    return decorate


@_with_data_options()
def data(
    file: Annotated[str, typer.Argument(help="A table, or the name of a public data set.", show_default=False)],
    **keys: Any,
) -> None:
    """Show how a table is understood: its layout, times, columns and warnings."""
    with working():
        from epicontrol.data import survey

        table, _, chosen = survey.read_choosing(survey.keys_for(file, **keys))
        facts, columns, warnings = survey.facts(table), dict(survey.columns(table)), list(survey.warnings(table))
        advice = list(survey.advice(table))
    for label, fact in facts.items():
        say(stdout, label, "", fact)
    stdout.print(Text("Columns:", "bold"))
    show_columns(columns)
    for sentence in advice:
        stdout.print(Text(sentence))
    warn([*chosen, *warnings])


@_with_data_options(but=("stratum",))
def init(
    file: Annotated[str | None, typer.Argument(help="A table, or the name of a public data set.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the study.")] = Path(),
    **keys: Any,
) -> None:
    """Write a starter study for your table; or, with none named, an example with its data."""
    with working():
        from epicontrol.data.survey import keys_for
        from epicontrol.study.starter import write_example, write_tailored

        study, assumed = (write_example(out), []) if file is None else write_tailored(keys_for(file, **keys), out)
    for sentence in assumed:
        say(stdout, "Assumed", "yellow", sentence)
    stdout.print(Text(f"Wrote {study}. Run it with: epicontrol run {shlex.quote(str(study))}"))


def check(
    studies: Annotated[list[Path], typer.Argument(help="Study files, in TOML.", show_default=False)],
) -> None:
    """Check studies and their data, and say what each would run. It solves nothing and writes no file.

    Exits with 0 if every study is valid, and otherwise with 2.
    """
    valid = True
    for number, study in enumerate(studies):
        with working():
            from epicontrol.study.check import check_study
            from epicontrol.study.run import BAD, Line

            try:
                lines = check_study(study)
            except InputError as error:
                lines = [Line("Error", str(error), BAD)]
        if number:
            stdout.print()
        show_lines(lines)
        valid &= not any(line.is_error for line in lines)
    if not valid:
        raise typer.Exit(BAD_INPUT)


def models(
    name: Annotated[str | None, typer.Argument(help="A model to print, as TOML to paste into a study.")] = None,
) -> None:
    """List the catalogue of models, or print one."""
    with working():
        from epicontrol.model import catalogue

        text = None if name is None else catalogue.to_paste(name)
    if text:
        print(text, end="")
        return
    show_columns(catalogue.titles())
    stdout.print(Text('\nIn a study, write use = "NAME" under [model]. `epicontrol models NAME` prints one in full.'))


def schema() -> None:
    """Print the JSON Schema of study files, with which an editor completes keys and shows their help."""
    with working():
        from epicontrol.study.schema import study_schema

        text = json.dumps(study_schema(), indent=2, allow_nan=False)
    print(text)
