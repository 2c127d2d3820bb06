"""What can be known before solving about whether a hub will take a forecast."""

from __future__ import annotations

import json
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.hub_layout import END, KIND, LEVEL, REFERENCE, lengthened
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.model.clock import moments
from epicontrol.problems.hub_rules import REPEATED, Fault, faults, tasks_of
from epicontrol.problems.task_ids import WEEKDAYS, labelled

if TYPE_CHECKING:
    from epicontrol.problems.forecast import Forecast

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
