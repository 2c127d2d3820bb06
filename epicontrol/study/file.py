"""A study file, or the study that a stored result.json holds, read and checked in full before anything is solved."""

import json
import logging
import math
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from datetime import date
from pathlib import Path
from typing import Any

from epicontrol._version import __version__
from epicontrol.data.files import MAX_RESULT_BYTES, NO_FILE, read_text
from epicontrol.data.parameters import GROUP, Group, credit_for
from epicontrol.data.reading import read_by_group, read_series
from epicontrol.data.source import Source
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key
from epicontrol.inference.pooling import Borrowed
from epicontrol.language.declaration import (
    Declaration,
    Finite,
    FrozenDict,
    Positive,
    Table,
    named,
    parse_toml,
    plain,
    require_known,
    require_table,
    whole,
    words_in,
)
from epicontrol.language.wording import merged
from epicontrol.methods import SEARCH, owners
from epicontrol.methods.direct import DEFAULT
from epicontrol.model.catalogue import overrides, written_out
from epicontrol.model.keys import is_table
from epicontrol.model.model import Model
from epicontrol.problems.binding import input_warnings, without_fit
from epicontrol.problems.closed_loop import ClosedLoop
from epicontrol.problems.control import Control
from epicontrol.problems.cost_effectiveness import CostEffectiveness
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.overlay import leaves
from epicontrol.problems.problem import SHARED, require_read, unread_warnings
from epicontrol.problems.sensitivity import Sensitivity
from epicontrol.problems.simulate import Simulate
from epicontrol.solving.method import Method
from epicontrol.study.folder import FORMAT, INDEX
from epicontrol.study.post_fit import PostFitOverrides
from epicontrol.study.solve import checked_method

log = logging.getLogger("epicontrol")

MAX_BYTES = 2_000_000
VARIANTS = ("scenarios", "scan")
KEYS = [
    "title",
    "seed",
    "model",
    "data",
    "simulate",
    "fit",
    "forecast",
    "control",
    "closed_loop",
    "sensitivity",
    "cost_effectiveness",
    "published",
    *VARIANTS,
]

Asked = Fit | Forecast | Simulate | Sensitivity | Control
PROBLEMS: dict[str, type[Asked | ClosedLoop | CostEffectiveness]] = {
    own.section: own for own in (Fit, Forecast, Simulate, Sensitivity, Control, ClosedLoop, CostEffectiveness)
}
WITH_METHODS = ("fit", "simulate", "control")


class PublishedFigure(Declaration):
    """One figure from the literature.

    Args:
        value: As published.
        tolerance: How far ours may be from it. With none, it is only shown, and nobody claims to reproduce it.
        note: How it was computed.
    """

    value: Finite
    tolerance: Positive | None = None
    note: str = ""


class Published(Declaration):
    """Figures from the literature, which the report shows beside ours.

    Args:
        citation: Where they were published.
        figures: Each under its path in `result.json`, such as "control.objective".
    """

    citation: str
    figures: Table[PublishedFigure] = FrozenDict()

    def compare(self, results: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """Each figure, with `ours` from `results` and whether it `agrees`. That is None if it has no tolerance."""
        numbers, compared = numbers_in(results), {}
        for path, figure in self.figures.items():
            ours = numbers.get(path)
            agrees = ours is not None and figure.tolerance and abs(ours - figure.value) <= figure.tolerance
            compared[path] = {**dict(figure), "ours": ours, "agrees": None if agrees is None else bool(agrees)}
        return compared


def numbers_in(tree: Mapping[str, Any]) -> dict[str, float]:
    """Every number in nested tables, by its dotted path."""
    numbers = ((place, own) for place, own in leaves(tree) if isinstance(own, int | float))
    return {".".join(map(str, place)): own for place, own in numbers if not isinstance(own, bool)}


@dataclass(frozen=True)
class Study:
    """A study that has been checked. `keys` are as its file has them, and its paths start from `folder`.

    `problems` are in the order of solving; those after a fit still hold the model as declared. `post_fit_overrides` is
    a scenario's model, where that is not the one that is fitted. `group` is its label in `[data] by`.
    """

    keys: Mapping[str, Any]
    folder: Path
    title: str
    seed: int
    model: Model
    data: Data | None
    problems: list[Asked]
    methods: Mapping[str, Method | None]
    post_fit_overrides: PostFitOverrides | None
    published: Published | None
    credit: str | None
    warnings: list[str]
    group: str = ""
    borrowed: Mapping[float | date | None, Borrowed] = field(default_factory=dict)
    """What it takes from the other groups at each origin of a backtest; and under None, in its own fit."""
    closed_loop: ClosedLoop | None = None
    """The trial that follows the `problems`."""
    cost_effectiveness: CostEffectiveness | None = None
    """It comes last. If it names no strategies, they are the study's plan and those of its scenarios."""

    @property
    def fit(self) -> Fit | None:
        return first if isinstance(first := self.problems[0], Fit) else None


def read_keys(path: Path) -> Mapping[str, Any]:
    text = read_text(path, MAX_RESULT_BYTES if _is_result(path) else MAX_BYTES)
    with in_file(path):
        return _stored_keys(text) if _is_result(path) else parse_toml(text)


def folder_of(path: Path) -> Path:
    """Where a study's paths start. A result does not lie beside its data, so there it is the working folder."""
    return Path() if _is_result(path) else path.parent


def _is_result(path: Path) -> bool:
    return path.suffix.lower() == ".json"


def study_from(
    keys: Mapping[str, Any],
    folder: Path,
    title: str,
    base: Study | None = None,
    fit: Fit | None = None,
    given: frozenset[str] | None = None,
    data: Data | None = None,
) -> Study:
    """The study that these `keys` declare. `title` is used if they have none.

    Args:
        base: For a scenario, the study that it varies.
        fit: A fit that a scenario keeps, in place of the one that its keys declare.
        given: With `fit`, the names whose values in the scenario's model replace the estimates.
        data: What `[data]` names, where that has been read already.
    """
    tables = _tables(keys)
    if not isinstance(title := keys.get("title", title), str):
        raise InputError("This must be text in quotes.", ("title",))
    with at_key("seed"):
        seed = whole(keys.get("seed", 0))
    with at_key("published"):
        published = Published(**tables["published"]) if "published" in tables else None
    methods = {name: _take_method(name, tables[name], folder) for name in PROBLEMS if name in tables}
    data = base.data if base and base.keys.get("data") == keys.get("data") else data
    if data is None and "data" in tables:
        with at_key("data"):
            data = read_series(source_in(tables["data"], folder))
    inferred = _infer_time_unit(tables["model"], data)
    labels = data.group if data else {}
    by, group = next(iter(labels.items())) if "by" in tables.get("data", {}) else (None, "")
    with at_key("model"):
        model = Model(**written_out(_model_with_paths(tables["model"], folder, Group(labels, by))))
    if "forecast" in tables:
        if location := group or labels.get("location"):
            tables["forecast"].setdefault("location", location)
        tables["forecast"] = _forecast_with_paths(tables["forecast"], folder)
    post_fit = None if given is None else PostFitOverrides(model, given)
    problems = list(_problems(tables, model, data, fit, post_fit))
    loop = (
        _closed_loop(tables["closed_loop"], problems[-1], folder, Group(labels, by))
        if "closed_loop" in tables
        else None
    )
    comparison = _comparison(tables["cost_effectiveness"], problems[-1]) if "cost_effectiveness" in tables else None
    readers = [problem for problem in problems if not isinstance(problem, Forecast | Sensitivity)]
    for problem in readers:
        with in_section(problem.section):
            (methods[problem.section] or DEFAULT).require(problem)
    inputs = input_warnings(model, data.labelled(model.strata)) if data else ()
    asked = [[problem._texts() for problem in readers], plain(methods), loop.world if loop else {}]
    elsewhere = words_in([(base.keys if base else keys).get(key) for key in VARIANTS])
    require_read(model, asked if base else [asked, list(elsewhere)], _own_overrides(keys, base), complete=True)
    written = named(tables["model"].get("parameters", {})).keys() - elsewhere
    warnings = [
        *inferred,
        *unread_warnings(model, asked, written),
        *merged(inputs, model.strata).values(),
        *_early_start_warnings(problems, tables),
    ]
    if (method := methods.get("fit")) and isinstance(fitted := problems[0], Fit):
        for later_problem in (problem for problem in problems if not isinstance(problem, Fit | Sensitivity)):
            with at_key(later_problem.section):
                warnings += method.require_after(fitted, later_problem)
    credit = _credit(tables["model"], data)
    return Study(
        keys,
        folder,
        title,
        seed,
        model,
        data,
        problems,
        methods,
        post_fit,
        published,
        credit,
        warnings,
        group,
        {},
        loop,
        comparison,
    )


def _comparison(table: dict[str, Any], last: Asked) -> CostEffectiveness:
    with in_section("cost_effectiveness"):
        if not isinstance(last, Control):
            raise InputError("This compares the plans of a [control] table. Add one.")
        return CostEffectiveness(last, **table)


def _closed_loop(table: dict[str, Any], last: Asked, folder: Path, group: Group) -> ClosedLoop:
    if not isinstance(last, Control):
        raise InputError("A closed loop tries the strategy of a [control] table. Add one.", ("closed_loop",))
    if isinstance(world := table.get("world"), dict):
        table = table | {"world": _model_with_paths(world, folder, group)}
    with in_section("closed_loop"):
        return ClosedLoop(last, **table)


def _infer_time_unit(model: dict[str, Any], data: Data | None) -> list[str]:
    """Give the `model` table the unit that the time column counts, if it has none. Any but days draws a warning."""
    if not data or not (unit := data.time_unit) or "time_unit" in model:
        return []
    model["time_unit"] = unit
    warning = (
        f"The column {data.time} counts {unit}s, so every rate that the study gives is for one {unit}, and "
        f'every length is in {unit}s. To confirm that, write time_unit = "{unit}" in [model].'
    )
    return [] if unit == "day" else [warning]


def _own_overrides(keys: Mapping[str, Any], base: Study | None) -> dict[str, str]:
    """What a study sets over a catalogue model; of a scenario, only the names that its base does not set."""
    inherited = overrides(base.keys["model"]) if base else {}
    return {name: table for name, table in overrides(keys["model"]).items() if name not in inherited}


def _tables(keys: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """A copy of each of the study's tables, by its name."""
    require_known(keys, KEYS)
    tables = {}
    for name in keys.keys() - {"title", "seed", "scenarios"}:
        with at_key(name):
            tables[name] = dict(require_table(keys[name]))
    if "model" not in tables:
        raise InputError("A study needs a [model] table. `epicontrol init` writes an example.", ("model",))
    if not tables.keys() & PROBLEMS.keys() - {"closed_loop", "cost_effectiveness"}:
        raise InputError("The study asks for nothing. Add a [simulate], [fit] or [control] table.")
    return tables


@contextmanager
def in_file(path: Path) -> Iterator[None]:
    """Name `path` in any InputError raised inside."""
    try:
        yield
    except InputError as error:
        error.file = error.file or str(path)
        if _is_result(path) and error.key and error.message.startswith(NO_FILE):
            error.message += " A result holds only the path, so run it from the folder that its study file was in."
        raise


@contextmanager
def in_section(section: str) -> Iterator[None]:
    """Like `at_key`, but the model and the data keep their own tables."""
    try:
        yield
    except InputError as error:
        if not error.key or error.key[0] not in ("model", "data", "control"):
            error.key = (section, *error.key)
        raise


def _take_method(section: str, table: dict[str, Any], folder: Path) -> Method | None:
    """Remove `method` from a problem's `table`, and return it checked. Any unknown key is refused."""
    known = [key for key in PROBLEMS[section].known_keys() if key not in SHARED]
    with at_key(section):
        for key in sorted(table.keys() - set(known)) if section in WITH_METHODS else ():
            if name := next(iter(owners(key)), None):
                naming = "" if key in SEARCH else f'name = "{name}", '
                raise InputError(f"This is a method's setting: method = {{ {naming}{key} = ... }}.", (key,))
        require_known(table, [*known, "method"] if section in WITH_METHODS else known)
        method = table.pop("method", None) if section in WITH_METHODS else None
        if isinstance(method, Mapping) and isinstance(method.get("guess"), str):
            path = _with_full_path({"path": method["guess"]}, folder)["path"]
            path = path.parent if path.name == INDEX and path.is_file() else path
            method = {
                **method,
                "guess": path / (INDEX if section == "fit" else "policy.csv") if os.path.isdir(path) else path,
            }
        return checked_method(method)


def _problems(
    tables: dict[str, dict[str, Any]],
    model: Model,
    data: Data | None,
    fit: Fit | None,
    post_fit: PostFitOverrides | None,
) -> Iterator[Asked]:
    """The study's problems in the order of solving. Those after a fit take the model as it is bound to the data."""
    if "fit" in tables:
        if data is None:
            raise InputError('A fit needs a [data] table, with path = "cases.csv".', ("data",))
        with in_section("fit"):
            yield (fit := fit or Fit(model, data, **tables["fit"]))
            bound = (post_fit.problem(fit) if post_fit else fit).bind()
        model, data = bound.model, bound.data
        if "forecast" in tables:
            with in_section("forecast"):
                yield Forecast(fit, **tables["forecast"])
    elif "forecast" in tables:
        raise InputError("A forecast goes on from a fit. Add a [fit] table, or use [simulate].", ("forecast",))
    elif data:
        model = without_fit(model, data)
    simulation = None
    if "simulate" in tables:
        with in_section("simulate"):
            yield (simulation := Simulate(model, **tables["simulate"]))
    if "sensitivity" in tables:
        with in_section("sensitivity"):
            yield Sensitivity(simulation or model, **tables["sensitivity"])
    if "control" in tables:
        with in_section("control"):
            given = {"start": data.times[-1] if data else None, "observing": fit if "fit" in tables else None}
            control = Control(model, **given | tables["control"])
            control.require_grounds()
            yield control


def _early_start_warnings(problems: list[Asked], tables: dict[str, dict[str, Any]]) -> Iterator[str]:
    fit = problems[0]
    if isinstance(fit, Fit) and fit.validate and fit.until is None and "start" not in tables.get("control", ["start"]):
        yield (
            f"The plan starts where the fit ends, on {fit.clock.label(fit.clock.time(fit.end))}, before the validation "
            "rows. To fit those too once they have chosen the settings, set until to the last row."
        )


def source_in(table: Mapping[str, Any], folder: Path) -> Source:
    truth = {"path": table["truth"]} if isinstance(table.get("truth"), str) else table.get("truth")
    return Source(**_with_full_path({**table, "truth": _with_full_path(truth, folder)}, folder))


def _with_full_path(table: Any, folder: Path) -> Any:
    """A table with its `path`, which is relative to the study file, resolved from `folder`."""
    named = isinstance(table, dict) and isinstance(table.get("path"), str)
    return {**table, "path": folder / Path(table["path"]).expanduser()} if named else table


def _model_with_paths(model: dict[str, Any], folder: Path, group: Group) -> dict[str, Any]:
    """The `[model]` table with its files' paths resolved, and told which `group`'s rows to read."""

    def placed(value: Any) -> Any:
        return {GROUP: group, **_with_full_path(value, folder)} if is_table(value) else value

    return model | {key: {name: placed(own) for name, own in model[key].items()} for key in _value_sections(model)}


def _forecast_with_paths(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    def located(path: Any) -> Any:
        return _with_full_path({"path": path}, folder)["path"]

    files = {"hub": located(table["hub"])} if "hub" in table else {}
    if isinstance(table.get("compare"), dict):
        files["compare"] = {name: located(own) for name, own in table["compare"].items()}
    return table | files


def _value_sections(model: dict[str, Any]) -> list[str]:
    return [key for key in ("compartments", "parameters") if isinstance(model.get(key), dict)]


def _credit(model: dict[str, Any], data: Data | None) -> str | None:
    """Whom to credit for the public data sets that the study reads."""
    credits = [credit_for(own) for key in _value_sections(model) for own in model[key].values() if is_table(own)]
    if data:
        credits = [data.credit, data.truth.credit, *credits]
    return " ".join(dict.fromkeys(filter(None, credits))) or None


def read_groups(path: Path) -> Mapping[str, Study | InputError]:
    """Each group's study, or what is wrong with it, by its label; with no `by`, the one study under "".

    A fault that leaves no group to solve is raised.
    """
    keys = read_keys(path)
    with in_file(path):
        if not isinstance(table := keys.get("data"), Mapping) or "by" not in table:
            return {"": study_from(keys, folder_of(path), path.stem)}
        with at_key("data"):
            source = source_in(table, folder_of(path))
            groups = read_by_group(source)
        found = {label: _group_study(keys, path, source, label, data) for label, data in groups.items()}
        errors = {label: own for label, own in found.items() if isinstance(own, InputError)}
        if len(errors) == len(found):
            raise _commonest_error(errors, source)
    return found


def _group_study(
    keys: Mapping[str, Any], path: Path, source: Source, label: str, data: Data | InputError
) -> Study | InputError:
    """One group's study. Its `where` picks the group, so that a scenario which reads the data again gets the same."""
    log.info("Checking %s %s", source.by, label)
    where = {name: own for name, own in keys["data"].get("where", {}).items() if not source.is_by(name)}
    keys = {**keys, "data": {**keys["data"], "where": {**where, source.by: label}}}
    try:
        with in_file(path):
            if isinstance(data, InputError):
                raise InputError(data.message, ("data", *data.key))
            study = study_from(keys, folder_of(path), path.stem, data=data)
    except InputError as error:
        return error.with_traceback(None)
    return replace(study, title=f"{study.title}: {label}")


def _commonest_error(errors: Mapping[str, InputError], source: Source) -> InputError:
    """The error to raise when every group has one. It names its group unless others share it."""
    [(text, count)] = Counter(map(str, errors.values())).most_common(1)
    label, error = next((label, error) for label, error in errors.items() if str(error) == text)
    if count > 1 or len(errors) == 1:
        return error
    return InputError(f"No group can be used. For {source.by} {label}: {error.message}", error.key)


def _stored_keys(text: str) -> dict[str, Any]:
    """The study that a result.json holds. Its dates and infinities stay text, which their keys accept."""
    try:
        result = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"This is not valid JSON: {error}. Name a run's result.json, or a study in TOML.") from None
    if not isinstance(result, dict) or type(result.get("format")) is not int:
        raise InputError("This has no format number, so it is no run's result.json. Name one, or a study in TOML.")
    if result["format"] > FORMAT:
        raise InputError(
            f"This result is of format {result['format']}, and epicontrol {__version__} reads formats up to {FORMAT}. "
            "Upgrade epicontrol."
        )
    if not isinstance(result.get("study"), dict):
        raise InputError("This result has lost its study. Name the file as the run wrote it.")
    if result.get("changed_after_fit"):
        raise InputError(
            "This scenario changed the model after its study's fit, so it cannot run alone. "
            "Name the study's result.json, two folders up."
        )
    return {"title": result.get("title", "result"), **_as_in_toml(result["study"])}


def _as_in_toml(value: Any) -> Any:
    """With each of JSON's nulls back as nan."""
    if isinstance(value, Mapping):
        return {key: _as_in_toml(own) for key, own in value.items()}
    return list(map(_as_in_toml, value)) if isinstance(value, list) else math.nan if value is None else value
