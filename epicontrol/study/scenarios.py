"""`[scenarios]` and `[scan]`, each read into a study of its own and checked before anything is solved."""

import logging
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import chain, count, product
from typing import Any

from epicontrol.data.names import slug
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.declaration import flat_name, named, require_known, require_table
from epicontrol.language.expression.tree import stem
from epicontrol.language.wording import few, listed, short_key, spelt
from epicontrol.model.model import Model
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.problem import require_size
from epicontrol.study.file import KEYS, VARIANTS, Study, study_from
from epicontrol.study.merge import Place, leaves, merged, nested, parts, words_in

log = logging.getLogger("epicontrol")


LONGEST = 48
RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)")
"""Windows takes these for devices."""


def folder_names(names: Iterable[str], kind: str = "scenario") -> Iterator[str]:
    taken: set[str] = set()
    for plain in (_cleaned(name, kind) for name in names):
        name = next(name for name in chain([plain], (f"{plain}-{n}" for n in count(2))) if name not in taken)
        taken.add(name)
        yield name


def _cleaned(name: str, kind: str) -> str:
    """Its letters and digits, in lower case. Only a decimal point is kept of the marks."""
    words = re.findall(r"(?:\w|(?<=\d)\.(?=\d))+", unicodedata.normalize("NFKC", name.casefold()).lower())
    stem = "-".join(words)[:LONGEST].strip("-.")
    return f"{kind}-{stem}".strip("-") if not stem or RESERVED.match(stem) else stem


def base_name(scenarios: Collection[str]) -> str:
    name = "base"
    while name in scenarios:
        name = f"({name})"
    return name


def with_ensemble(study: Study) -> Forecast | None:
    """The study's forecast, if it asks for an ensemble."""
    return next((own for own in study.problems if isinstance(own, Forecast) and own.ensemble), None)


def member_names(problem: Forecast, scenarios: Collection[str]) -> list[str]:
    return list(problem.ensemble) if isinstance(problem.ensemble, tuple) else [base_name(scenarios), *scenarios]


def require_members(base: Study, scenarios: Mapping[str, Study]) -> None:
    problem, studies = with_ensemble(base), {base_name(scenarios): base, **scenarios}
    forecasts = {name: own for name, study in studies.items() for own in study.problems if isinstance(own, Forecast)}
    for name in (name for name, own in forecasts.items() if own.ensemble != (problem.ensemble if problem else False)):
        message = "An ensemble is of the whole study. Set this in its own [forecast], and name the members there."
        raise InputError(message, ("scenarios", name, "forecast", "ensemble"))
    if not problem:
        return
    from epicontrol.forecast.ensemble import require_alike

    with at_key("forecast", "ensemble"):
        if not scenarios:
            raise InputError('Its members are scenarios. Add one, such as [scenarios.other] with fit.method = "...".')
        for name in (name for name in member_names(problem, scenarios) if name not in studies):
            raise InputError(f"There is no scenario '{name}'. {nearest(name, studies)}")
        require_alike(problem, {name: forecasts[name] for name in member_names(problem, scenarios)})


MAX_SCENARIOS = 400
ONLY_SHOWN = ("title", "published")
AFTER_THE_FIT = {"parameters", "compartments", "controls", "uncertain", "definitions", "infections"}
"""The keys of a model that a scenario can change and keep the fit."""


@dataclass(frozen=True)
class Scenario:
    """`point` holds a scan's values by their keys. It is the `same` if it asks just what the base study does."""

    name: str
    folder: str
    study: Study
    changes: Mapping[str, Any]
    point: Mapping[str, Any]
    same: bool
    refits: bool


def scenarios_of(base: Study) -> list[Scenario]:
    with at_key("scenarios"):
        if not isinstance(tables := base.keys.get("scenarios", {}), Mapping):
            raise InputError('Give each a table of its own, under its name in quotes: [scenarios."no vaccine"].')
        require_size(len(tables), MAX_SCENARIOS, "scenarios", "Split the study.")
    with at_key("scan"):
        points = _points(require_table(base.keys.get("scan", {})), others=len(tables))
    for name in tables:
        with at_key("scenarios", name):
            _check_name(name, points)
    found, keys = [], {**tables, **points}
    for name, folder in zip(keys, folder_names(keys), strict=True):
        log.info("Checking the scenario %s", name)
        with _in_scenario(name, scanned=name in points):
            changes = nested(require_table(keys[name]))
            study = _study(base, name, changes)
        same, refits = _same(study, base), study.fit is not base.fit
        found.append(Scenario(name, folder, study, changes, points.get(name, {}), same, refits))
    require_members(base, {each.name: each.study for each in found})
    return found


def _check_name(name: str, points: Mapping[str, Any]) -> None:
    if not name.strip() or any(unicodedata.category(letter) == "Cc" for letter in name):
        raise InputError('A scenario needs a name on one line, as in [scenarios."no vaccine"].')
    if name in points:
        raise InputError("The scan makes a scenario of this name. Choose another.")


def _points(scan: Mapping[str, Any], others: int) -> dict[str, dict[str, Any]]:
    """Each combination of the values, by its name."""
    for place in (place for place, own in leaves(scan) if place[-1] == "from" and not isinstance(own, list)):
        raise InputError("A scan takes no range. List the values, as in [50, 100, 150].", (_dotted(place[:-1]),))
    axes = {(*parts(place[0]), *place[1:]): values for place, values in leaves(scan)}
    for place, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError('List the values to try, as in "model.parameters.cap" = [50, 100].', (_dotted(place),))
        for text in (text for text, times in Counter(map(spelt, values)).items() if times > 1):
            raise InputError(f"{text} is listed twice. Keep one.", (_dotted(place),))
    count = math.prod(map(len, axes.values())) if axes else 0
    require_size(min(count, 10**300) + others, MAX_SCENARIOS, "scenarios", "Scan fewer values, or fewer keys.")
    keys = list(map(_dotted, axes))
    points = [dict(zip(keys, values, strict=True)) for values in product(*axes.values()) if axes]
    return {", ".join(f"{short_key(key, keys)} = {spelt(own[key])}" for key in keys): own for own in points}


def _dotted(place: Place) -> str:
    return ".".join(f"'{part}'" if "." in part else part for part in place)


@contextmanager
def _in_scenario(name: str, scanned: bool) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        error.key = ("scan", *error.key) if scanned else ("scenarios", name, *error.key)
        error.message = f"With {name}: {error.message}" if scanned else error.message
        raise


def _study(base: Study, name: str, changes: Mapping[str, Any]) -> Study:
    for key in (key for key in changes if key not in KEYS):
        if table := "model.parameters" if key in base.model.parameters else "model" * (key in Model.model_fields):
            raise InputError(f"Write the whole key, as in the study: {table}.{key}.", (key,))
    require_known(changes, [key for key in KEYS if key not in VARIANTS])
    inherited = {key: value for key, value in base.keys.items() if key not in (*VARIANTS, *ONLY_SHOWN)}
    if base.published and "published" in changes:
        inherited["published"] = {"citation": base.published.citation}
    _refuse_other_groups(base, changes.get("data"))
    keys = merged(inherited, changes)
    with at_key("model"):
        model = require_table(changes.get("model", {}))
    values = _set_in(model, "model", ("parameters", "compartments", "uncertain"))
    _refuse_unknown_names(base, changes)
    title = f"{base.title}: {name}"
    if base.fit and not _refits(base, changes):
        return study_from(keys, base.folder, title, base, base.fit, values if model else None)
    guesses = _set_in(changes.get("fit", {}), "fit", ("estimate", "varying"))
    study = study_from(keys, base.folder, title, base)
    if given := (values - guesses) & _estimated(study):
        warning = (
            f"The scenario's {listed(sorted(given))} takes the place of the estimate after the fit. "
            "For a first guess, name it in the scenario's fit.estimate or fit.varying too."
        )
        study = study_from(keys, base.folder, title, base, study.fit, given)
        return replace(study, warnings=[*study.warnings, warning])
    return study


def _refuse_other_groups(base: Study, data: Any) -> None:
    """A scenario is solved in each group, so it cannot choose among them."""
    if not isinstance(data, Mapping):
        return
    if "by" in data:
        raise InputError("The groups are the same in every scenario. Set this in [data].", ("data", "by"))
    by, where = base.keys.get("data", {}).get("by"), data.get("where")
    for name in where if by and isinstance(where, Mapping) else ():
        if slug(name) == slug(str(by)):
            message = f"Every scenario is solved for each {by}. To keep fewer, set this in [data]."
            raise InputError(message, ("data", "where", name))


def _set_in(table: Any, section: str, keys: Iterable[str]) -> frozenset[str]:
    names: set[str] = set()
    for key in keys:
        with at_key(section):
            own = require_table(table).get(key, {})
        with at_key(section, key):
            names |= set(map(stem, named(own, flat_name)))
    return frozenset(names)


def _refits(base: Study, changes: Mapping[str, Any]) -> bool:
    """A definition that the flows or the fit read is a part of them."""
    model = changes.get("model", {})
    if changes.keys() & {"data", "fit", "seed"} or model.keys() - AFTER_THE_FIT:
        return True
    read, definitions = words_in([*base.model.flows.values(), base.keys["fit"]]), base.model.definitions
    while more := words_in([definitions[name] for name in read & definitions.keys()]) - read:
        read |= more
    return bool(read & _set_in(model, "model", ["definitions"]))


def _refuse_unknown_names(base: Study, changes: Mapping[str, Any]) -> None:
    """A name that the study lacks and the scenario never uses is a slip, which would change nothing."""
    model, declared = changes.get("model", {}), base.model
    if "use" in model:
        return
    flows = model.get("flows", {})
    used = words_in([changes, list(flows) if isinstance(flows, Mapping) else []])
    values = [*declared.parameters, *declared.uncertain]
    known = {key: list(getattr(declared, key)) for key in ("compartments", "controls", "definitions")}
    for key, names in {"parameters": values, "uncertain": values, **known}.items():
        for name in sorted(_set_in(model, "model", [key]) - {*names, *used}):
            message = f"The study has no such name, and nothing in the scenario uses it. {nearest(name, names)}"
            raise InputError(message, ("model", key, name))


def _same(study: Study, base: Study) -> bool:
    """A value that repeats the base's first guess still takes the place of its estimate."""
    apart = ("model", *VARIANTS, *ONLY_SHOWN)
    ours, theirs = ({key: own for key, own in each.keys.items() if key not in apart} for each in (study, base))
    return ours == theirs and study.model == base.model and not (study.later and study.later.given & _estimated(study))


def unchanged_warnings(scenarios: Iterable[Scenario]) -> Iterator[str]:
    """Names the scenarios that set keys, and yet ask just what the base study does."""
    idle = [own for own in scenarios if own.same and not own.point and own.changes.keys() - set(ONLY_SHOWN)]
    if idle:
        names = few(f'"{own.name}"' for own in idle)
        stratified = any(control.per for own in idle for control in own.study.model.controls.values())
        cure = " To make a control one for all strata, give it per = false." if stratified else ""
        yield (
            f"The scenario {names} changes nothing, so it repeats the base study. "
            f"Tables merge key by key, and a key that a scenario leaves out is kept.{cure}"
        )


def _estimated(study: Study) -> set[str]:
    return set(map(stem, {**study.fit.estimate, **study.fit.varying})) if study.fit else set()
