"""What a forecast's rows are called in a hub's layout: their reference date, target, horizon and location."""

from __future__ import annotations

import json
from collections.abc import Iterator
from datetime import date, timedelta
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.spacing import ROUNDED
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.hub.layout import END, IDS, KIND, LEVEL, OUTPUT, REFERENCE, SYNONYMS, lengthened
from epicontrol.hub.rules import REPEATED, Fault, faults, tasks_of
from epicontrol.language.clock import moment, moments
from epicontrol.model.strata import wholes

if TYPE_CHECKING:
    from epicontrol.problems.forecast import Forecast


WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
OUR_COLUMNS = {*IDS, *OUTPUT, *SYNONYMS, "origin", "model", "column", "time", "observed", "predicted", "wis"}
"""Those that epicontrol writes itself, in a forecast or in its scores."""


def as_label(value: Any) -> str:
    if isinstance(value, Real) and not isinstance(value, bool):
        raise InputError(f'A number would lose a leading zero. Write it in quotes, as the hub does: "{value:02}".')
    if not isinstance(value, str):
        raise InputError("This must be text in quotes.")
    return value


def as_reference(value: Any) -> str | float | date | None:
    if not isinstance(value, str) or any(map(str.isdigit, value)):
        return None if value is None else moment(value)
    word = value.strip().title()
    if len(word) > 2 and (days := [day for day in WEEKDAYS if day.startswith(word)]):
        return days[0]
    raise InputError(f"'{value}' is neither a date, such as 2023-10-14, nor a weekday. {nearest(value, WEEKDAYS)}")


def of_columns(problem: Forecast) -> dict[str, dict[str, str]]:
    """The target, location and other task ids of each column that is forecast."""
    observed, strata, targets = problem.fit.observed, problem.model.strata, problem.targets
    for name in sorted(problem.task_ids.keys() & OUR_COLUMNS):
        cure = "Set it as a key of the forecast." if name in type(problem).model_fields else "Leave it out."
        raise InputError(f"epicontrol writes this column itself. {cure}", ("task_ids", name))
    found, known = dict[str, dict[str, str]](), set(observed)
    for name in observed:
        label = next((label for label in strata if name.endswith(f"[{label}]")), None)
        known.add(whole := name if label is None else name.replace(f"[{label}]", ""))
        if not targets or name in targets or whole in targets:
            suffix = f"[{label}]" if label and not problem.stratum else ""
            target = targets.get(name, targets.get(whole, whole) + suffix) if targets or problem.stratum else name
            own = {problem.stratum: label} if problem.stratum and label else {}
            others = {problem.stratum: ""} if problem.stratum else {}
            found[name] = {"target": target, **others, "location": problem.location, **problem.task_ids, **own}
    for name in sorted(targets.keys() - known):
        raise InputError(
            f"The fit observes no such column. {nearest(name, wholes(observed, strata))}", ("targets", name)
        )
    _require_distinct(problem, found)
    return found


def _require_distinct(problem: Forecast, found: dict[str, dict[str, str]]) -> None:
    if problem.stratum and not any(own[problem.stratum] in problem.model.strata for own in found.values()):
        raise InputError("No column that is forecast is one stratum's. Remove this key.", ("stratum",))
    if problem.stratum in OUR_COLUMNS - {"location"}:
        raise InputError('Name the column for the strata, such as "location" or "age_group".', ("stratum",))
    first: dict[tuple[str, ...], str] = {}
    for name, own in found.items():
        if not own["target"].strip():
            raise InputError("A target needs a name.", ("targets", name))
        if (other := first.setdefault(tuple(own.values()), name)) != name:
            raise InputError(f"{other} and {name} would both be '{own['target']}'. Give each its own.", ("targets",))


def reference_times(problem: Forecast) -> dict[float, float]:
    """Each origin's reference date, on the model's clock."""
    origins, asked, clock = problem.origin_times(), problem.reference_date, problem.fit.clock
    if asked is None:
        return dict(zip(origins, origins, strict=True))
    with at_key("reference_date"):
        if isinstance(asked, str):
            return dict(_weekdays(problem, origins, asked))
        if origins[1:]:
            raise InputError('One date cannot serve several origins. Name a weekday, such as "Saturday".')
        if not origins[0] <= (time := clock.time(asked)) <= origins[0] + problem.horizon:
            span = clock.spell(origins[0], origins[0] + problem.horizon)
            cure = "Correct it, lengthen the horizon, or end the fit earlier with until."
            raise InputError(f"This must fall between the origin and the horizon: {span}. {cure}")
        return {origins[0]: time}


def _weekdays(problem: Forecast, origins: list[float], weekday: str) -> Iterator[tuple[float, float]]:
    clock, before = problem.fit.clock, None
    if clock.origin is None:
        raise InputError("The study has no dates, so it has no weekdays. Give the model a start date.")
    for origin in origins:
        last, now = moments(clock, [_last_known(problem, origin), origin]).astype("datetime64[D]").tolist()
        day = max(now, last + timedelta(1))
        day += timedelta((WEEKDAYS.index(weekday) - day.weekday()) % 7)
        if day == before:
            raise InputError(f"Two origins would share {day}, and a hub takes one forecast. Space them a week apart.")
        before = day
        yield origin, clock.time(day)


def _last_known(problem: Forecast, origin: float) -> float:
    fit = problem.fit
    return fit.clock.time(fit.data.known_at(fit.row_time(origin)).rows[-1])


def labelled(problem: Forecast, rows: pd.DataFrame, lines: pd.DataFrame) -> pd.DataFrame:
    """The task ids of `rows`. Both tables have `origin`, `target`, `horizon` and `time`; `lines` has every time.

    There, a horizon counts from the first row that is forecast. Here it counts as the hub does.
    """
    clock, spacing, references = problem.fit.clock, problem.fit.bind().spacing, problem.reference_times()
    passed = {}
    for origin, own in lines.groupby("origin")["time"]:
        times, reference = np.unique(own), references[origin] + ROUNDED * spacing
        passed[origin] = int((times <= reference).sum() + max(reference - times[-1], 0) // spacing)
    ids = pd.DataFrame.from_dict(problem.column_ids(), orient="index").loc[rows["target"]].set_axis(rows.index)
    ids[REFERENCE] = moments(clock, rows["origin"].map(references))
    ids["horizon"] = (rows["horizon"] - rows["origin"].map(passed)).astype(int) + _offsets(problem, ids)
    ids[END] = moments(clock, rows["time"])
    return ids[list(dict.fromkeys([*IDS, *ids]))]


def _offsets(problem: Forecast, ids: pd.DataFrame) -> int | list[int]:
    """What is added to each row's horizon, which would otherwise be 1 for the first row after the reference date."""
    if problem.horizon_offset is not None or not problem.hub:
        return problem.horizon_offset or 0
    offsets = []
    for task in tasks_of(problem.hub, problem.output_type, ids):
        if task and task.lag is None:
            raise InputError(
                "The hub's weeks do not end on its reference dates, and its tasks do not show which week is horizon 1. "
                "Write horizon_offset = 0 if that is the first to end after the reference date, or 1 if it is the last "
                "to end before.",
                ("horizon_offset",),
            )
        offsets.append(-task.lag // 7 if task and task.lag else 0)
    return offsets


DAYS = {"day": 1, "week": 7, "month": 30.4}


def require_taken(problem: Forecast) -> None:
    """Tries the last origin that is one of the hub's rounds. The others are checked once they are solved."""
    assert problem.hub
    for name in problem.task_ids:
        if name not in problem.hub.names:
            raise InputError(f"The hub has no such column. {nearest(name, problem.hub.names)}", ("task_ids", name))
    rounds = {day for task in problem.hub.tasks if REFERENCE in task.ids for day in task.ids[REFERENCE].allowed}
    references, clock = problem.reference_times(), problem.fit.clock
    origin = max(references, key=lambda origin: (text(clock.moment(references[origin])) in rounds, origin))
    with at_key("origins"):
        times = problem.row_times(origin)
    if not len(times):
        return
    where = {"origin": origin, "horizon": np.arange(len(times)) + 1, "time": times}
    lines = pd.concat([pd.DataFrame({**where, "target": name}) for name in problem.column_ids()], ignore_index=True)
    blank = pd.DataFrame(0.0, lines.index, problem.quantiles or ["predicted"])
    rows = lengthened(pd.concat([labelled(problem, lines, lines), blank], axis=1)).drop(columns="value")
    if fault := next(filter(_stops, faults(problem.hub, rows)), None):
        raise _explained(problem, fault, rows)
    _require_spacing(problem, rows, times[0])


def _stops(fault: Fault) -> bool:
    """Other studies may give the locations, targets and output types that this one lacks."""
    return fault.column == "horizon" if fault.lacking else not fault.tolerated


def _require_spacing(problem: Forecast, rows: pd.DataFrame, time: float) -> None:
    """Our horizons count rows, so the rows must be as far apart as the hub's horizons."""
    assert problem.hub
    clock, spacing = problem.fit.clock, problem.fit.bind().spacing
    if clock.origin is None:
        return
    days = np.diff(moments(clock, [time, time + spacing]))[0] / np.timedelta64(1, "D")
    for task in filter(None, tasks_of(problem.hub, problem.output_type, rows)):
        if "horizon" in task.ids and task.unit in DAYS and not 0.9 < days / DAYS[task.unit] < 1.1:
            raise InputError(
                f"The hub's horizons count {task.unit}s, but the rows are {clock.length(spacing)} apart. "
                f"Give the data a row for each {task.unit}.",
                ("hub",),
            )


def _explained(problem: Forecast, fault: Fault, rows: pd.DataFrame) -> InputError:
    name, allowed, column = fault.column, fault.allowed, next(iter(problem.fit.observed)).partition("[")[0]
    ours = next((word for word in rows.get(name, ()) if isinstance(word, str) and word not in allowed), "")
    offer = nearest(ours, allowed) if allowed else ""
    if name == REPEATED:
        return InputError(f"{fault.text} Name fewer targets, or one of the hub's columns in stratum.", ("targets",))
    if name in (KIND, LEVEL):
        levels = f"[{', '.join(allowed)}]" if name == LEVEL else str("quantile" in allowed).lower()
        cure = f"Write quantiles = {levels}." if name == LEVEL or {"quantile", "median"} & {*allowed} else ""
        return InputError(f"{fault.text} {cure or 'epicontrol gives quantiles or a median.'}", ("quantiles",))
    if name == "target" and allowed:
        if problem.model.strata and not problem.stratum and ours.partition("[")[0] in allowed:
            return InputError(f'{fault.text} Name the column for the strata, as in stratum = "location".', ("stratum",))
        example = f"Name each column's target, as in targets = {{ {column} = {json.dumps(allowed[0])} }}."
        return InputError(f"{fault.text} {offer if problem.targets else example}", ("targets",))
    if name == REFERENCE:
        return InputError(f"{fault.text} {_rounds(allowed)}", (REFERENCE,))
    if name in ("horizon", END):
        first, last = rows["horizon"].min(), rows["horizon"].max()
        takes = f" It takes {', '.join(allowed[:12])}{', ...' if allowed[12:] else ''}." if allowed else ""
        keys = "horizon or reference_date" if problem.horizon_offset is None else "horizon_offset or horizon"
        cure = f"This forecast has horizons {first} to {last}, one for each row. Change {keys}."
        return InputError(f"{fault.text}{takes} {cure}", ("horizon",))
    if name == problem.stratum and ours:
        return InputError(f"{fault.text} Name the model's strata as the hub does. {offer}", ("stratum",))
    if name not in ("location", "target") and allowed:
        cure = f'Write task_ids = {{ {name} = "{allowed[0]}" }}, or for a model\'s strata, stratum = "{name}".'
        return InputError(f"{fault.text} {offer if ours else cure}", ("task_ids",))
    return InputError(f"{fault.text} {offer}".strip(), ("location" if name == "location" else "hub",))


def _rounds(allowed: tuple[str, ...]) -> str:
    if not allowed:
        return "Check the hub's tasks."
    days = set(pd.to_datetime(list(allowed), errors="coerce", format="ISO8601").dropna().day_of_week)
    weekday = f', each a {(day := WEEKDAYS[days.pop()])}: write reference_date = "{day}"' if len(days) == 1 else ""
    return f"Its rounds run from {min(allowed)} to {max(allowed)}{weekday}. Keep the origins within them."
