"""Forecasts as a hub wants them, and the check that they are."""

import numpy as np
import pandas as pd

from epicontrol.hub.config import Hub, Task
from epicontrol.hub.files import Forecasts
from epicontrol.hub.layout import KIND, OUTPUT, REFERENCE
from epicontrol.hub.rules import Fault, faults, maxima, tasks_of
from epicontrol.language.wording import listed
from epicontrol.problems.results import Check

NAME, MOST_FAULTS = "The hub's tasks", 4


def fitted_to(hub: Hub, kind: str, ids: pd.DataFrame, values: pd.DataFrame, centres: pd.Series) -> pd.DataFrame:
    """`values`, a row for each forecast in `ids`, within the hub's bounds; and whole for an integer or a count.

    No outcome lies beyond a bound, so a quantile that does is that bound. A forecast whose centre does too is left as
    it is for the check to refuse, since its units are likely to be wrong.
    """
    tasks = tasks_of(hub, kind, ids)
    low, high = np.transpose([task.outputs[kind].bounds if task else (-np.inf, np.inf) for task in tasks])
    high = np.min([high, *(maxima(own, ids) for own in hub.ceilings)], axis=0)
    whole = _are_whole(tasks, kind)
    low[whole], high[whole] = np.ceil(low[whole]), np.floor(high[whole])
    found = values.to_numpy(float, copy=True)
    found[whole] = found[whole].round()
    inside = ((low <= centres) & (centres <= high)).to_numpy()
    found[inside] = found[inside].clip(low[inside, None], high[inside, None])
    return pd.DataFrame(found, values.index, values.columns)


def _are_whole(tasks: list[Task | None], kind: str) -> np.ndarray:
    return np.array([bool(task and (task.counts or task.outputs[kind].integer)) for task in tasks])


def as_submitted(hub: Hub, rows: pd.DataFrame) -> pd.DataFrame:
    """With the hub's own columns, under its names."""
    names, kind = hub.names, rows[KIND].iloc[0]
    if _are_whole(tasks_of(hub, kind, rows), kind).all():
        rows = rows.astype({"value": "int64"})
    ids = dict.fromkeys([*(name for name in rows if name in names), *names])
    return rows.reindex(columns=[*ids, *OUTPUT]).rename(columns=names)


def of_study(hub: Hub, rows: pd.DataFrame) -> Check:
    """`rows` are under our names. Other studies or groups may give the locations that the hub also requires."""
    found = (
        own._replace(tolerated=True) if own.lacking and own.column == "location" else own for own in faults(hub, rows)
    )
    return _check(hub, Forecasts(rows, []), list(found))


def of_file(hub: Hub, file: Forecasts) -> Check:
    """Of its rows of other types, only the type is read."""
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
    if texts := list(dict.fromkeys(fault.text for fault in found if not fault.tolerated)):
        if len(texts) > MOST_FAULTS + 1:
            texts[MOST_FAULTS:] = [f"There are {len(texts) - MOST_FAULTS} more faults."]
        return Check(NAME, False, " ".join(["The hub would refuse these forecasts.", *texts]))
    rows = file.rows
    texts = [f"All {len(rows):,} {rows[KIND].iloc[0]} rows are valid."]
    if (rounds := rows[REFERENCE].nunique()) > 1:
        texts.append(f"They are for {rounds} rounds, and a hub takes one file for each.")
    texts += list(dict.fromkeys(fault.text for fault in found))[:MOST_FAULTS]
    if file.others:
        texts.append(f"Its {listed(file.others)} rows were not checked.")
    return Check(NAME, True, " ".join([*texts, _unchecked(hub)]))


def _unchecked(hub: Hub) -> str:
    never = ["the deadline", "the file's name", "the model's metadata"]
    if hub.unchecked is None:
        own = "any rules in the hub's validations.yml, such as on end dates or populations"
        return f"Not checked: {listed([*never, own])}. To apply those, name the hub's whole folder."
    own_checks = [f"the hub's own {listed(hub.unchecked)}"] if hub.unchecked else []
    return f"Not checked: {listed([*never, *own_checks])}."
