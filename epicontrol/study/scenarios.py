"""`[scenarios]` and `[scan]`: each is laid over the study's keys, and checked as a study of its own."""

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
from epicontrol.language.declaration import flat_name, named, require_known, require_table, words_in
from epicontrol.language.expression.tree import stem
from epicontrol.language.wording import few, listed, short_key, spelt
from epicontrol.model.model import Model
from epicontrol.problems.closed_loop import require_trial_size
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.overlay import Place, leaves, overlay
from epicontrol.problems.problem import require_size
from epicontrol.study.file import KEYS, VARIANTS, Study, study_from

log = logging.getLogger("epicontrol")


MAX_SCENARIOS = 400
ONLY_SHOWN = ("title", "published")
AFTER_THE_FIT = {"parameters", "compartments", "controls", "uncertain", "definitions", "infections", "stochastic"}
"""The keys of a model that a scenario can change and keep the fit."""
LONGEST_FOLDER = 48
RESERVED = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\.|$)")
"""Windows takes these for devices."""


@dataclass(frozen=True)
class Scenario:
    """A variant of a study. `changes` are the keys that it sets, and `point` a scan's values by their dotted keys.

    It is the `same` if it asks just what the base study does, and `refits` if it cannot keep the base study's fit.
    """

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
        points = _scan_points(require_table(base.keys.get("scan", {})), others=len(tables))
    for name in tables:
        with at_key("scenarios", name):
            _check_name(name, points)
    found, keys = [], {**tables, **points}
    for name, folder in zip(keys, folder_names(keys), strict=True):
        log.info("Checking the scenario %s", name)
        with _in_scenario(name, scanned=name in points):
            changes = nested(require_table(keys[name]))
            study = _as_strategy(base, name, _scenario_study(base, name, changes))
        same, refits = _repeats_base(study, base), study.fit is not base.fit
        found.append(Scenario(name, folder, study, changes, points.get(name, {}), same, refits))
    loops = [own.closed_loop for own in (base, *(each.study for each in found if not each.same)) if own.closed_loop]
    with at_key("closed_loop"):
        require_trial_size(sum(own.worlds for own in loops), sum(own.size for own in loops))
    require_members(base, {each.name: each.study for each in found})
    return found


def ranks_scenarios(study: Study) -> bool:
    """Whether its `[cost_effectiveness]` takes its scenarios as the strategies."""
    asked = study.cost_effectiveness
    return bool(asked and not asked.strategies and any(study.keys.get(key) for key in VARIANTS))


def _as_strategy(base: Study, name: str, study: Study) -> Study:
    """A scenario's study. If the base ranks it among the others, it has no comparison of its own."""
    if not (ranks_scenarios(base) and (asked := base.cost_effectiveness) and (own := study.cost_effectiveness)):
        return study
    if study.keys["cost_effectiveness"] != base.keys["cost_effectiveness"]:
        raise InputError("The scenarios are ranked together. Set this in the study itself.", ("cost_effectiveness",))
    asked.require_comparable(own.control, name)
    return replace(study, cost_effectiveness=None)


def _check_name(name: str, points: Mapping[str, Any]) -> None:
    if not name.strip() or any(unicodedata.category(letter) == "Cc" for letter in name):
        raise InputError('A scenario needs a name on one line, as in [scenarios."no vaccine"].')
    if name in points:
        raise InputError("The scan makes a scenario of this name. Choose another.")


def _scan_points(scan: Mapping[str, Any], others: int) -> dict[str, dict[str, Any]]:
    """Each combination of the scanned values, by its scenario's name. `others` counts the named scenarios."""
    for place, value in leaves(scan):
        if place[-1] == "from" and not isinstance(value, list):
            raise InputError("A scan takes no range. List the values, as in [50, 100, 150].", (_dotted(place[:-1]),))
    axes = {(*_key_parts(place[0]), *place[1:]): values for place, values in leaves(scan)}
    for place, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError('List the values to try, as in "model.parameters.cap" = [50, 100].', (_dotted(place),))
        if repeated := [text for text, times in Counter(map(spelt, values)).items() if times > 1]:
            raise InputError(f"{repeated[0]} is listed twice. Keep one.", (_dotted(place),))
    count = math.prod(map(len, axes.values())) if axes else 0
    require_size(min(count, 10**300) + others, MAX_SCENARIOS, "scenarios", "Scan fewer values, or fewer keys.")
    keys = list(map(_dotted, axes))
    points = [dict(zip(keys, values, strict=True)) for values in product(*axes.values()) if axes]
    return {", ".join(f"{short_key(key, keys)} = {spelt(own[key])}" for key in keys): own for own in points}


def _dotted(place: Place) -> str:
    return ".".join(f"'{part}'" if "." in part else part for part in place)


@contextmanager
def _in_scenario(name: str, scanned: bool) -> Iterator[None]:
    """Place any InputError raised inside under the scenario's table, or under the scan's."""
    try:
        yield
    except InputError as error:
        error.key = ("scan", *error.key) if scanned else ("scenarios", name, *error.key)
        error.message = f"With {name}: {error.message}" if scanned else error.message
        raise


def _scenario_study(base: Study, name: str, changes: Mapping[str, Any]) -> Study:
    """The `base` study with the `changes` laid over it. It keeps the base's fit unless they bear on that."""
    for key in changes:
        if key not in KEYS and (key in base.model.parameters or key in Model.model_fields):
            table = "model.parameters" if key in base.model.parameters else "model"
            raise InputError(f"Write the whole key, as in the study: {table}.{key}.", (key,))
    require_known(changes, [key for key in KEYS if key not in VARIANTS])
    inherited = {key: value for key, value in base.keys.items() if key not in (*VARIANTS, *ONLY_SHOWN)}
    if base.published and "published" in changes:
        inherited["published"] = {"citation": base.published.citation}
    _refuse_other_groups(base, changes.get("data"))
    keys = overlay(inherited, changes)
    with at_key("model"):
        model = require_table(changes.get("model", {}))
    values = _names_set(model, "model", ("parameters", "compartments", "uncertain"))
    _refuse_unknown_names(base, changes)
    title = f"{base.title}: {name}"
    if base.fit and not _refits(base, changes):
        return study_from(keys, base.folder, title, base, base.fit, values if model else None)
    guesses = _names_set(changes.get("fit", {}), "fit", ("estimate", "varying"))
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
    if by and isinstance(where, Mapping) and (same := [name for name in where if slug(name) == slug(str(by))]):
        message = f"Every scenario is solved for each {by}. To keep fewer, set this in [data]."
        raise InputError(message, ("data", "where", same[0]))


def _names_set(table: Any, section: str, keys: Iterable[str]) -> frozenset[str]:
    """The names, without any stratum, that a scenario's `table` for `section` sets under these `keys`."""
    names: set[str] = set()
    for key in keys:
        with at_key(section):
            own = require_table(table).get(key, {})
        with at_key(section, key):
            names |= set(map(stem, named(own, flat_name)))
    return frozenset(names)


def _refits(base: Study, changes: Mapping[str, Any]) -> bool:
    """Whether the `changes` bear on the fit. A definition does if the flows or the fit read it."""
    model = changes.get("model", {})
    if changes.keys() & {"data", "fit", "seed"} or model.keys() - AFTER_THE_FIT - {"labels"}:
        return True
    if model.keys() == {"labels"}:  # The same fit in other words. To override it would restart the model.
        return True
    read = words_in([base.model.flows, base.keys["fit"]], base.model.definitions)
    return bool(read & _names_set(model, "model", ["definitions"]))


def _refuse_unknown_names(base: Study, changes: Mapping[str, Any]) -> None:
    """Refuse a name that the study lacks and the scenario never uses: a slip, which would change nothing."""
    model, declared = changes.get("model", {}), base.model
    if "use" in model:
        return
    flows = model.get("flows", {})
    used = words_in([changes, list(flows) if isinstance(flows, Mapping) else []])
    values = [*declared.parameters, *declared.uncertain]
    known = {key: list(getattr(declared, key)) for key in ("compartments", "controls", "definitions")}
    for key, names in {"parameters": values, "uncertain": values, **known}.items():
        if name := min(_names_set(model, "model", [key]) - {*names, *used}, default=None):
            message = f"The study has no such name, and nothing in the scenario uses it. {nearest(name, names)}"
            raise InputError(message, ("model", key, name))


def _repeats_base(study: Study, base: Study) -> bool:
    """Whether a scenario asks just what the base does.

    A value for an estimate differs, even if it is the first guess.
    """
    apart = ("model", *VARIANTS, *ONLY_SHOWN)
    ours, theirs = ({key: own for key, own in each.keys.items() if key not in apart} for each in (study, base))
    return (
        ours == theirs
        and study.model == base.model
        and not (study.post_fit_overrides and study.post_fit_overrides.given & _estimated(study))
    )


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


def folder_names(names: Iterable[str], kind: str = "scenario") -> list[str]:
    """A distinct folder for each name, safe on any file system. `kind` stands in for a name with no letters."""
    taken: list[str] = []
    for name in names:
        plain = _folder_name(name, kind)
        taken.append(next(own for own in chain([plain], (f"{plain}-{n}" for n in count(2))) if own not in taken))
    return taken


def _folder_name(name: str, kind: str) -> str:
    """The name's letters and digits in lower case, joined by hyphens. A decimal point is kept."""
    words = re.findall(r"(?:\w|(?<=\d)\.(?=\d))+", unicodedata.normalize("NFKC", name.casefold()).lower())
    stem = "-".join(words)[:LONGEST_FOLDER].strip("-.")
    return f"{kind}-{stem}".strip("-") if not stem or RESERVED.match(stem) else stem


def base_name(scenarios: Collection[str]) -> str:
    """What to call the base study: "base", unless one of the `scenarios` has that name."""
    name = "base"
    while name in scenarios:
        name = f"({name})"
    return name


def ensemble_forecast(study: Study) -> Forecast | None:
    """The study's forecast, if it asks for an ensemble."""
    return next((own for own in study.problems if isinstance(own, Forecast) and own.ensemble), None)


def member_names(problem: Forecast, scenarios: Collection[str]) -> list[str]:
    return list(problem.ensemble) if isinstance(problem.ensemble, tuple) else [base_name(scenarios), *scenarios]


def require_members(base: Study, scenarios: Mapping[str, Study]) -> None:
    """Refuse an ensemble whose members do not exist or cannot be averaged, or that a scenario asks for."""
    problem, studies = ensemble_forecast(base), {base_name(scenarios): base, **scenarios}
    forecasts = {name: own for name, study in studies.items() for own in study.problems if isinstance(own, Forecast)}
    for name, forecast in forecasts.items():
        if forecast.ensemble != (problem.ensemble if problem else False):
            message = "An ensemble is of the whole study. Set this in its own [forecast], and name the members there."
            raise InputError(message, ("scenarios", name, "forecast", "ensemble"))
    if not problem:
        return
    from epicontrol.forecast.ensemble import require_alike

    with at_key("forecast", "ensemble"):
        if not scenarios:
            raise InputError('Its members are scenarios. Add one, such as [scenarios.other] with fit.method = "...".')
        members = member_names(problem, scenarios)
        if unknown := [name for name in members if name not in studies]:
            raise InputError(f"There is no scenario '{unknown[0]}'. {nearest(unknown[0], studies)}")
        require_alike(problem, {name: forecasts[name] for name in members})


def nested(table: Mapping[str, Any]) -> dict[str, Any]:
    """With each key such as "model.parameters.cap" written out as tables."""
    found: dict[str, Any] = {}
    for key, value in table.items():
        for part in reversed(_key_parts(key)):
            value = {part: value}
        found = _disjoint_union(found, value, key)
    return found


def _key_parts(key: str) -> Place:
    """The parts of a dotted key. A part that holds a dot is in quotes."""
    found = re.findall(r"""\s*(?:"([^"]*)"|'([^']*)'|([^.]+))\s*\.?""", key)
    return tuple("".join(groups).strip() for groups in found) or (key,)


def _disjoint_union(first: Any, second: Any, key: str) -> dict[str, Any]:
    """Two nested tables as one. It is an error of `key` if both set the same value."""
    if not isinstance(first, Mapping) or not isinstance(second, Mapping):
        raise InputError("Another key here sets this too. Keep one.", (key,))
    return {
        **first,
        **{name: _disjoint_union(first[name], own, key) if name in first else own for name, own in second.items()},
    }
