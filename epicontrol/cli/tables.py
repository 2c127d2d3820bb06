"""The commands that start from a table."""

import shlex
from collections.abc import Callable
from inspect import Parameter, signature
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.text import Text

from epicontrol.cli.terminal import say, show_columns, stdout, warn, working

Command = Callable[..., None]

PANEL = "How to read the file, as in a study's \\[data]"
KEYS = {
    "time": ("COLUMN", "The time column. Give it twice for a year and a week."),
    "where": ("COLUMN=VALUE", "Picks rows of a long table. It may be repeated."),
    "stratum": ("COLUMN", "The column of age groups or regions in a long table."),
    "by": ("COLUMN", "The column of locations or other groups, each with a study of its own."),
    "as_of": ("COLUMN", "The column that says when each row was reported, in a table that was revised."),
    "format": ("PATTERN", "The pattern of the dates, such as %d/%m/%Y."),
    "decimal": ("MARK", "The decimal mark: a point or a comma."),
    "weeks": ("KIND", "How weeks are numbered: iso or mmwr."),
    "dated": ("EDGE", "Whether a row's date is the start or the end of its period."),
    "gaps": ("KIND", "What became of the events where a row is absent: zero, accumulate or skip."),
    "sheet": ("NAME", "The sheet of a workbook."),
}
REPEATED = ("time", "where")


def _with_keys(*, but: tuple[str, ...] = ()) -> Callable[[Command], Command]:
    """Show Typer an option for each of KEYS, in place of the command's `**keys`."""

    def option(name: str) -> Parameter:
        kind = list[str] | None if name in REPEATED else str | None
        value, help = KEYS[name]
        annotation: Any = Annotated[kind, typer.Option(metavar=value, help=help, rich_help_panel=PANEL)]
        return Parameter(name, Parameter.KEYWORD_ONLY, default=None, annotation=annotation)

    def decorate(command: Command) -> Command:
        *own, _ = (declared := signature(command)).parameters.values()
        options = [option(name) for name in KEYS if name not in but]
        vars(command)["__signature__"] = declared.replace(parameters=[*own, *options])
        return command

    return decorate


@_with_keys()
def data(
    file: Annotated[str, typer.Argument(help="A table, or the name of a public data set.", show_default=False)],
    **keys: Any,
) -> None:
    """Show how a table is understood: its layout, times, columns and warnings."""
    with working():
        from epicontrol.data import survey

        table, _, chosen = survey.read_choosing(survey.keys_for(file, **keys))
        facts, columns, warnings = survey.facts(table), dict(survey.columns(table)), list(survey.warnings(table))
    for label, fact in facts.items():
        say(stdout, label, "", fact)
    stdout.print(Text("Columns:", "bold"))
    show_columns(columns)
    warn([*chosen, *warnings])


@_with_keys(but=("stratum", "by"))
def init(
    file: Annotated[str | None, typer.Argument(help="A table, or the name of a public data set.")] = None,
    out: Annotated[Path, typer.Option(help="The folder for the study.")] = Path(),
    **keys: Any,
) -> None:
    """Write a starter study for your table; or, with none named, an example with its data."""
    with working():
        from epicontrol.study import starter

        if file is None:
            study, chosen = starter.write_example(out), list[str]()
        else:
            from epicontrol.data.survey import keys_for
            from epicontrol.study.starter.tailored import write_tailored

            study, chosen = write_tailored(keys_for(file, **keys), out)
    warn(chosen)
    stdout.print(Text(f"Wrote {study}. Run it with: epicontrol run {shlex.quote(str(study))}"))
