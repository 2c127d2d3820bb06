"""Where a table of forecasts breaks a hub's rules, as the hubverse's validator, hubValidations, applies them."""

from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from epicontrol.data.cells import as_words, is_missing, text
from epicontrol.hub.config import Ceiling, Hub, Task
from epicontrol.hub.layout import END, KIND, LEVEL, OUTPUT, REFERENCE, described, task_ids
from epicontrol.language.wording import few, figure, listed

REPEATED = "all"
"""Stands for the column of a fault in which two rows are alike."""
STEPS = {"day": "days", "week": "weeks", "month": "months"}


class Fault(NamedTuple):
    """A broken rule, as a sentence about one `column`. `allowed` is what the hub takes there, if that is known.

    It is `lacking` if more rows would mend it, and `tolerated` if the hub is not known to refuse it.
    """

    column: str
    text: str
    allowed: tuple[str, ...] = ()
    lacking: bool = False
    tolerated: bool = False


def faults(hub: Hub, rows: pd.DataFrame, others: Collection[str] = ()) -> Iterator[Fault]:
    """Every rule that `rows` break. They are long, under our column names, and of one output type.

    They need no `value`. `others` are the output types of any other rows that are submitted with them.
    """
    rows = rows[[name for name in rows if name in (REFERENCE, *hub.names, *OUTPUT)]]
    kind, words = rows[KIND].iloc[0], _as_text(rows)
    if not (tasks := hub.taking(kind)):
        kinds = tuple(dict.fromkeys(own for task in hub.tasks for own in task.outputs))
        yield Fault(KIND, f"The hub takes no {kind} rows, only {listed(kinds)}.", kinds)
        return
    numbers = _first_matching_task(tasks, words)
    if (numbers < 0).any():
        yield from _task_id_faults(tasks, words[numbers < 0])
    for number in np.unique(numbers[numbers >= 0]):
        task, own = tasks[number], numbers == number
        yield from _level_faults(task, kind, words[own])
        yield from _date_faults(task, rows[own])
        if "value" in rows:
            yield from _value_faults(hub, task, kind, rows[own])
        yield from _missing_output_types(task, {kind, *others})
    forecasts = words[numbers >= 0].drop(columns=LEVEL)
    rounds = np.array([task.round for task in tasks])[numbers[numbers >= 0]]
    for (round, _), file in forecasts.groupby([rounds, forecasts[REFERENCE]]):
        for task in hub.tasks:
            if task.round == round:
                yield from _missing_rows(task, kind, others, file.drop_duplicates())


def tasks_of(hub: Hub, kind: str, rows: pd.DataFrame) -> list[Task | None]:
    """The task that takes each row's target, reference date and location; or failing that, its target."""
    tasks, words = hub.taking(kind), _as_text(rows[["target", REFERENCE, "location"]])

    def matched(names: Collection[str]) -> np.ndarray:
        own = [task._replace(ids={name: task.ids[name] for name in names if name in task.ids}) for task in tasks]
        return _first_matching_task(own, words)

    numbers = np.where((close := matched(list(words))) >= 0, close, matched(["target"]))
    return [tasks[number] if number >= 0 else None for number in numbers]


def maxima(ceiling: Ceiling, rows: pd.DataFrame) -> pd.Series:
    """Each row's highest value under a ceiling. It is infinite where that does not apply."""
    if isinstance(ceiling.maximum, float | int):
        found = pd.Series(float(ceiling.maximum), rows.index)
    else:
        found = rows.get("location", pd.Series("", rows.index)).map(dict(ceiling.maximum)).astype(float)
    if ceiling.targets and "target" in rows:
        found = found.where(rows["target"].isin(ceiling.targets))
    return found.fillna(np.inf)


def end_date(reference: pd.Timestamp, horizon: float, unit: str) -> pd.Timestamp:
    return reference + pd.DateOffset(**{STEPS[unit]: int(horizon)})


def _as_text(rows: pd.DataFrame) -> pd.DataFrame:
    """The task ids and the level as text, as the hub's are."""
    names = rows.columns.drop([KIND, "value"], errors="ignore")
    return pd.DataFrame({name: as_words(rows[name]) for name in names}, index=rows.index)


def _is_allowed(task: Task, name: str, words: pd.DataFrame) -> np.ndarray:
    """For each row, whether `task` takes its value of the task id `name`. One that lists no values must be blank."""
    column = words[name] if name in words else pd.Series("", words.index)
    return np.asarray(column.isin(task.ids[name].allowed or [*filter(is_missing, column.unique())]))


def _first_matching_task(tasks: Sequence[Task], words: pd.DataFrame) -> np.ndarray:
    """The position of the first task that takes each row, or -1."""
    found = np.full(len(words), -1)
    for number, task in reversed(list(enumerate(tasks))):
        found[np.all([np.ones(len(words), bool), *(_is_allowed(task, name, words) for name in task.ids)], axis=0)] = (
            number
        )
    return found


def _task_id_faults(tasks: Sequence[Task], words: pd.DataFrame) -> Iterator[Fault]:
    """Why no task takes these rows, judged by the tasks of each one's target.

    An end date is blamed only if nothing else is.
    """
    names = dict.fromkeys(name for task in tasks for name in task.ids)
    by_target = words.groupby("target", sort=False) if "target" in words else [("", words)]
    for target, own in by_target:
        near = [task for task in tasks if "target" not in task.ids or target in task.ids["target"].allowed]
        blamed, suspects = False, sorted(names, key=lambda name: name == END) if near else ["target"]
        for name in suspects:
            having = [task for task in near or tasks if name in task.ids]
            wrong = ~np.any([_is_allowed(task, name, own) for task in having], axis=0)
            if having and wrong.any() and not (blamed and name == END):
                blamed, allowed = True, tuple(dict.fromkeys(v for task in having for v in task.ids[name].allowed))
                values = [f"'{word}'" for word in own.loc[wrong, name] if word] if name in own else []
                what = f"does not take the {name} {few(values)}" if values else f"needs a value for {name}"
                yield Fault(name, f"The hub {what}.", allowed)
        if not blamed:
            yield Fault("target", f"No one task of the hub takes {described(own.iloc[0], task_ids(own))}.")


def _level_faults(task: Task, kind: str, words: pd.DataFrame) -> Iterator[Fault]:
    """Repeated rows, and quantile levels that are not allowed or are missing."""
    ids, levels = task_ids(words), task.outputs[kind].ids
    if len(again := words[words.duplicated()]):
        yield Fault(REPEATED, f"The hub's columns cannot tell apart the forecasts for {described(again.iloc[0], ids)}.")
    if kind != "quantile":
        return
    if len(extra := words.loc[~words[LEVEL].isin(levels.allowed), LEVEL]):
        yield Fault(LEVEL, f"The hub does not take the level {few(extra)}.", levels.allowed)
    counts = words[LEVEL].isin(levels.required).groupby([words[name] for name in ids]).transform("sum")
    if len(short := words[counts < len(levels.required)]):
        has = set(short.loc[(short[ids] == short[ids].iloc[0]).all(axis=1), LEVEL])
        where = "" if len(short) == len(words) else f" for {described(short.iloc[0], ids)}"
        missing = few(level for level in levels.required if level not in has)
        yield Fault(LEVEL, f"The hub requires the level {missing}{where}.", levels.allowed)


def _date_faults(task: Task, rows: pd.DataFrame) -> Iterator[Fault]:
    """An end date that does not follow from the reference date and the horizon. Only a hub that opts in refuses one.

    Where that is unknown, it is taken to refuse dates that no one way of counting would give.
    """
    if task.unit not in STEPS or not {REFERENCE, "horizon", END} <= set(rows) or rows[END].dtype.kind != "M":
        return
    dates = rows[[REFERENCE, "horizon", END]].drop_duplicates().dropna()
    lags: dict[pd.Timedelta, tuple[pd.Timestamp, float, pd.Timestamp]] = {}
    for start, horizon, end in dates.itertuples(index=False):
        due = end_date(start, horizon, task.unit)
        month_end = task.unit == "month" and start.is_month_end and due + pd.offsets.MonthEnd(0) == end
        lags.setdefault(pd.Timedelta(0) if month_end else end - due, (start, horizon, end))
    usual = next(iter(lags), None) if task.lag is None else pd.Timedelta(days=task.lag)
    if odd := [lag for lag in lags if lag != usual]:
        start, horizon, end = lags[odd[0]]
        due = end_date(start, horizon, task.unit) + usual
        span = f"From {text(start)}, horizon {horizon:g} in the hub's {STEPS[task.unit]} ends on {text(due)}"
        refused = len(lags) > 1 if task.checks_ends is None else task.checks_ends
        yield Fault(END, f"{span}, but its {END} is {text(end)}.", tolerated=not refused)


def _value_faults(hub: Hub, task: Task, kind: str, rows: pd.DataFrame) -> Iterator[Fault]:
    """Values that are out of bounds, not whole where they must be, or falling with the level."""
    output, ids = task.outputs[kind], task_ids(rows)
    rows = rows.reset_index(drop=True).sort_values(LEVEL, kind="stable")
    values, (low, high) = rows["value"], output.bounds
    for wrong, words in (
        (~np.isfinite(values), "is not a number"),
        (values < low, f"is below the hub's minimum of {low:g}"),
        (values > high, f"is above the hub's maximum of {high:g}"),
        *((values > maxima(own, rows), f"is not {own.rule}, as the hub requires") for own in hub.ceilings),
        ((values % 1 > 0) & output.integer, "is not whole, as the hub requires"),
        (rows.groupby(ids, dropna=False)["value"].diff() < 0, "is below that of a lower level, so the quantiles cross"),
    ):
        if wrong.any():
            row, more = rows[wrong].iloc[0], f" Likewise {wrong.sum() - 1:,} more." if wrong.sum() > 1 else ""
            yield Fault("value", f"The value {figure(row['value'], 7)} {words}, for {described(row, ids)}.{more}")


def _missing_output_types(task: Task, given: Collection[str]) -> Iterator[Fault]:
    for kind, output in task.outputs.items():
        if output.required and kind not in given:
            yield Fault(KIND, f"The hub requires {kind} rows too. Add them before you submit.", lacking=True)


def _missing_rows(task: Task, kind: str, others: Collection[str], file: pd.DataFrame) -> Iterator[Fault]:
    """The required values of a task that one round's forecasts lack, for any combination of the other ids' values."""
    if REFERENCE in task.ids and not _is_allowed(task, REFERENCE, file).any():
        return
    ids = [name for name in task.ids if name not in (REFERENCE, END, *task.derived)]
    required = {name: task.ids[name].required for name in ids if task.ids[name].required}
    held = file[_first_matching_task([task], file) == 0] if kind in task.outputs else file[:0]
    if held.empty and task.mandatory:
        yield from _missing_output_types(task, {kind, *others})
        if kind in task.outputs and task.outputs[kind].required:
            yield from _missing_task(required, file)
    if held.empty:
        return
    for name, values in required.items():
        rest = [other for other in ids if other != name and other in held]
        groups = held.groupby(rest, sort=False) if rest else [((), held)]
        short = [(own, gaps) for _, own in groups if (gaps := [v for v in values if v not in set(own[name])])]
        if short:
            (own, gaps), alike = short[0], len(short) == len(groups) and all(g == short[0][1] for _, g in short)
            where = "" if alike else f" for {described(own.iloc[0], [REFERENCE, *rest])}"
            yield Fault(name, f"The hub also requires the {name} {few(map(repr, gaps))}{where}.", lacking=True)


def _missing_task(required: dict[str, tuple[str, ...]], file: pd.DataFrame) -> Iterator[Fault]:
    """The fault of a required task with no row. It names a task id whose value is missing: the target, if possible."""
    gaps = {name: [value for value in own if value not in set(file.get(name, ()))] for name, own in required.items()}
    if names := sorted(required, key=lambda name: (not gaps[name], name != "target")):
        values = gaps[names[0]] or required[names[0]]
        yield Fault(names[0], f"The hub also requires the {names[0]} {few(map(repr, values))}.", lacking=True)
