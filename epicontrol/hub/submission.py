"""A forecast as a hub wants it: the task ids of its rows, its values within the hub's bounds, and the check of both.

`Submission` holds the keys of `[forecast]` that name the rows, and words each of the hub's refusals as the key to
change.
"""

from __future__ import annotations

import json
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import Check, InputError, nearest
from epicontrol.hub.config import Hub, Task
from epicontrol.hub.files import Forecasts
from epicontrol.hub.layout import END, IDS, KIND, LEVEL, OUTPUT, REFERENCE, SYNONYMS
from epicontrol.hub.rules import REPEATED, Fault, faults, maxima, tasks_of
from epicontrol.language.axes import every_label
from epicontrol.language.clock import WEEKDAYS, Clock, moment
from epicontrol.language.expression.tree import stem
from epicontrol.language.wording import listed
from epicontrol.model.strata import collapse_strata

DAYS_IN = {"day": 1, "week": 7, "month": 30.4}
OUR_COLUMNS = {*IDS, *OUTPUT, *SYNONYMS, "origin", "model", "column", "time", "observed", "predicted", "wis"}
"""Those that epicontrol writes itself, in a forecast or in its scores."""


def as_label(value: Any) -> str:
    """Validates a location or another task id. A number is refused, since 06 would become 6."""
    if isinstance(value, Real) and not isinstance(value, bool):
        raise InputError(f'A number would lose a leading zero. Write it in quotes, as the hub does: "{value:02}".')
    if not isinstance(value, str):
        raise InputError("This must be text in quotes.")
    return value


def as_reference(value: Any) -> str | float | date | None:
    """Validates `reference_date`: a time, or a weekday's name in full."""
    if not isinstance(value, str) or any(map(str.isdigit, value)):
        return None if value is None else moment(value)
    word = value.strip().title()
    if len(word) > 2 and (days := [day for day in WEEKDAYS if day.startswith(word)]):
        return days[0]
    raise InputError(f"'{value}' is neither a date, such as 2023-10-14, nor a weekday. {nearest(value, WEEKDAYS)}")


@dataclass(frozen=True)
class Submission:
    """How a forecast's rows are labelled. `observed` are the fit's columns, and the rest are keys of `Forecast`."""

    observed: Collection[str]
    strata: Sequence[str]
    output_type: str
    targets: Mapping[str, str]
    location: str
    stratum: str | None
    task_ids: Mapping[str, str]
    horizon_offset: int | None
    hub: Hub | None

    @cached_property
    def column_ids(self) -> dict[str, dict[str, str]]:
        """The target, location and other task ids of each column that is forecast."""
        if name := min(self.task_ids.keys() & OUR_COLUMNS, default=None):
            cure = "Set it as a key of the forecast." if name in (REFERENCE, "horizon", "location") else "Leave it out."
            raise InputError(f"epicontrol writes this column itself. {cure}", ("task_ids", name))
        targets, known = self.targets, set(self.observed)
        found: dict[str, dict[str, str]] = {}
        for name in self.observed:
            label = next((label for label in every_label(self.strata) if name.endswith(f"[{label}]")), None)
            known.add(family := name if label is None else name.replace(f"[{label}]", ""))
            if not targets or name in targets or family in targets:
                suffix = f"[{label}]" if label and not self.stratum else ""
                target = targets.get(name, targets.get(family, family) + suffix) if targets or self.stratum else name
                blank = {self.stratum: ""} if self.stratum else {}
                found[name] = {"target": target, **blank, "location": self.location, **self.task_ids}
                if self.stratum and label:
                    found[name][self.stratum] = label
        if unknown := sorted(targets.keys() - known):
            hint = nearest(unknown[0], collapse_strata(self.observed, self.strata))
            raise InputError(f"The fit observes no such column. {hint}", ("targets", unknown[0]))
        self._require_distinct(found)
        return found

    def _require_distinct(self, column_ids: Mapping[str, Mapping[str, str]]) -> None:
        if self.stratum and not any(ids[self.stratum] in every_label(self.strata) for ids in column_ids.values()):
            raise InputError("No column that is forecast is one stratum's. Remove this key.", ("stratum",))
        if self.stratum in OUR_COLUMNS - {"location"}:
            raise InputError('Name the column for the strata, such as "location" or "age_group".', ("stratum",))
        first: dict[tuple[str, ...], str] = {}
        for name, ids in column_ids.items():
            if not ids["target"].strip():
                raise InputError("A target needs a name.", ("targets", name))
            if (other := first.setdefault(tuple(ids.values()), name)) != name:
                message = f"{other} and {name} would both be '{ids['target']}'. Give each its own."
                raise InputError(message, ("targets",))

    def horizon_offsets(self, ids: pd.DataFrame) -> int | list[int]:
        """What to add to the horizon of each row of `ids`, which is 1 for the first row after the reference date."""
        if self.horizon_offset is not None or not self.hub:
            return self.horizon_offset or 0
        tasks = tasks_of(self.hub, self.output_type, ids)
        if any(task and task.lag is None for task in tasks):
            raise InputError(
                "The hub's weeks do not end on its reference dates, and its tasks do not show which week is horizon 1. "
                "Write horizon_offset = 0 if that is the first to end after the reference date, or 1 if it is the last "
                "to end before.",
                ("horizon_offset",),
            )
        return [-task.lag // 7 if task and task.lag else 0 for task in tasks]

    def require_taken(self, rows: pd.DataFrame, clock: Clock, spacing: float) -> None:
        """Refuse keys that give `rows` which the hub would not take. The rows have no values, and are `spacing` apart.

        Other studies may give the locations, targets and output types that this one lacks.
        """
        assert self.hub
        for fault in faults(self.hub, rows):
            if fault.column == "horizon" if fault.lacking else not fault.tolerated:
                raise self._refusal(fault, rows)
        if clock.origin is None:
            return
        days = spacing / clock.days(1)
        for task in filter(None, tasks_of(self.hub, self.output_type, rows)):
            if "horizon" in task.ids and task.unit in DAYS_IN and not 0.9 < days / DAYS_IN[task.unit] < 1.1:
                raise InputError(
                    f"The hub's horizons count {task.unit}s, but the rows are {clock.length(spacing)} apart. "
                    f"Give the data a row for each {task.unit}.",
                    ("hub",),
                )

    def _refusal(self, fault: Fault, rows: pd.DataFrame) -> InputError:
        """The `fault`, with the key that would mend it and how."""
        name, allowed = fault.column, fault.allowed
        ours = next((word for word in rows.get(name, ()) if isinstance(word, str) and word not in allowed), "")
        key, cure = "location" if name == "location" else "hub", nearest(ours, allowed) if allowed else ""
        if name == REPEATED:
            key, cure = "targets", "Name fewer targets, or one of the hub's columns in stratum."
        elif name == LEVEL:
            key, cure = "quantiles", f"Write quantiles = [{', '.join(allowed)}]."
        elif name == KIND and {"quantile", "median"} & set(allowed):
            key, cure = "quantiles", f"Write quantiles = {str('quantile' in allowed).lower()}."
        elif name == KIND:
            key, cure = "quantiles", "epicontrol gives quantiles or a median."
        elif name == "target" and self.strata and not self.stratum and stem(ours) in allowed:
            key, cure = "stratum", 'Name the column for the strata, as in stratum = "location".'
        elif name == "target" and allowed:
            example = f"targets = {{ {stem(next(iter(self.observed)))} = {json.dumps(allowed[0])} }}"
            key, cure = "targets", cure if self.targets else f"Name each column's target, as in {example}."
        elif name == REFERENCE:
            key, cure = REFERENCE, _rounds_advice(allowed)
        elif name in ("horizon", END):
            takes = f"It takes {', '.join(allowed[:12])}{', ...' if allowed[12:] else ''}. " if allowed else ""
            span = f"{rows['horizon'].min()} to {rows['horizon'].max()}"
            keys = "horizon or reference_date" if self.horizon_offset is None else "horizon_offset or horizon"
            key, cure = "horizon", f"{takes}This forecast has horizons {span}, one for each row. Change {keys}."
        elif name == self.stratum and ours:
            key, cure = "stratum", f"Name the model's strata as the hub does. {cure}"
        elif name not in ("location", "target") and allowed:
            example = f'Write task_ids = {{ {name} = "{allowed[0]}" }}, or for a model\'s strata, stratum = "{name}".'
            key, cure = "task_ids", cure if ours else example
        return InputError(f"{fault.text} {cure}".strip(), (key,))


def _rounds_advice(rounds: tuple[str, ...]) -> str:
    """A sentence on the reference dates that the hub takes, and their weekday if they share one."""
    if not rounds:
        return "Check the hub's tasks."
    days = set(pd.to_datetime(list(rounds), errors="coerce", format="ISO8601").dropna().day_of_week)
    weekday = f', each a {(day := WEEKDAYS[days.pop()])}: write reference_date = "{day}"' if len(days) == 1 else ""
    return f"Its rounds run from {min(rounds)} to {max(rounds)}{weekday}. Keep the origins within them."


CHECK_NAME, MOST_FAULTS = "The hub's tasks", 4


def within_hub_bounds(hub: Hub, kind: str, ids: pd.DataFrame, values: pd.DataFrame, centres: pd.Series) -> pd.DataFrame:
    """`values`, a row for each forecast in `ids`, within the hub's bounds; and whole for an integer or a count.

    No outcome lies beyond a bound, so a quantile that does is that bound. A forecast whose centre does too is left as
    it is for the check to refuse, since its units are likely to be wrong.
    """
    tasks = tasks_of(hub, kind, ids)
    low, high = np.transpose([task.outputs[kind].bounds if task else (-np.inf, np.inf) for task in tasks])
    high = np.min([high, *(maxima(own, ids) for own in hub.ceilings)], axis=0)
    integer = _are_integer(tasks, kind)
    low[integer], high[integer] = np.ceil(low[integer]), np.floor(high[integer])
    found = values.to_numpy(float, copy=True)
    found[integer] = found[integer].round()
    inside = ((low <= centres) & (centres <= high)).to_numpy()
    found[inside] = found[inside].clip(low[inside, None], high[inside, None])
    return pd.DataFrame(found, values.index, values.columns)


def _are_integer(tasks: list[Task | None], kind: str) -> np.ndarray:
    return np.array([bool(task and (task.counts or task.outputs[kind].integer)) for task in tasks])


def as_submitted(hub: Hub, rows: pd.DataFrame) -> pd.DataFrame:
    """Long `rows` with just the hub's columns, under its names for them."""
    names, kind = hub.names, rows[KIND].iloc[0]
    if _are_integer(tasks_of(hub, kind, rows), kind).all():
        rows = rows.astype({"value": "int64"})
    ids = dict.fromkeys([*(name for name in rows if name in names), *names])
    return rows.reindex(columns=[*ids, *OUTPUT]).rename(columns=names)


def check_forecast(hub: Hub, rows: pd.DataFrame) -> Check:
    """Check a study's `rows`, under our column names. Other studies or groups may give the locations that they lack."""
    found = (
        own._replace(tolerated=True) if own.lacking and own.column == "location" else own for own in faults(hub, rows)
    )
    return _check(hub, Forecasts(rows, []), list(found))


def check_file(hub: Hub, file: Forecasts) -> Check:
    """Check a whole submission, its column names and its format too.

    Of rows that are not quantiles, only the type is read.
    """
    names = hub.names | {name: name for name in OUTPUT}
    texts = [f"The hub has no column {name}. Remove it." for name in (*file.rows, *file.unused) if name not in names]
    texts += [
        f"Rename the column '{heading}' to {names[name]}."
        for name, heading in file.headings
        if heading != names.get(name, heading)
    ]
    texts += [f"The hub takes no {kind} rows. Remove them." for kind in file.others if not hub.taking(kind)]
    layout = [Fault("", text) for text in (*texts, *file.misprints)]
    return _check(hub, file, [*faults(hub, file.rows, file.others), *layout])


def _check(hub: Hub, file: Forecasts, found: list[Fault]) -> Check:
    """The faults that were `found`, as one check. If it passes, it says what was not checked."""
    if texts := list(dict.fromkeys(fault.text for fault in found if not fault.tolerated)):
        if len(texts) > MOST_FAULTS + 1:
            texts[MOST_FAULTS:] = [f"There are {len(texts) - MOST_FAULTS} more faults."]
        return Check(CHECK_NAME, False, " ".join(["The hub would refuse these forecasts.", *texts]))
    rows = file.rows
    texts = [f"All {len(rows):,} {rows[KIND].iloc[0]} rows are valid."]
    if (rounds := rows[REFERENCE].nunique()) > 1:
        texts.append(f"They are for {rounds} rounds, and a hub takes one file for each.")
    texts += list(dict.fromkeys(fault.text for fault in found))[:MOST_FAULTS]
    if file.others:
        texts.append(f"Its {listed(file.others)} rows were not checked.")
    return Check(CHECK_NAME, True, " ".join([*texts, _unchecked_sentence(hub)]))


def _unchecked_sentence(hub: Hub) -> str:
    never = ["the deadline", "the file's name", "the model's metadata"]
    if hub.unchecked is None:
        own = "any rules in the hub's validations.yml, such as on end dates or populations"
        return f"Not checked: {listed([*never, own])}. To apply those, name the hub's whole folder."
    own_checks = [f"the hub's own {listed(hub.unchecked)}"] if hub.unchecked else []
    return f"Not checked: {listed([*never, *own_checks])}."
