"""Finds the rows of two tables that are about the same thing, and says why when there are none."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.hub_layout import END, levels_of, task_ids
from epicontrol.errors import InputError
from epicontrol.forecast.scores import PAIRED, weighted_interval_score
from epicontrol.model.wording import few, listed


def shared_ids(first: pd.DataFrame, second: pd.DataFrame) -> list[str]:
    """An end date says more than a horizon, since teams count those from different rows."""
    ids = [name for name in task_ids(first) if name in second]
    return [name for name in ids if name != "horizon" or END not in ids]


def positions(wanted: pd.DataFrame, table: pd.DataFrame, ids: Sequence[str], name: str) -> np.ndarray:
    """Where in `table` each row of `wanted` is, or -1."""
    ours, theirs = _index(wanted, ids), _index(table, ids)
    again = theirs.duplicated()
    if theirs[again].isin(ours).any():
        apart = [key for key in task_ids(table) if key not in ids and table[key].nunique() > 1]
        apart = [key for key in apart if key not in ("horizon", "observed")] or ["spelling"]
        raise InputError(f"{name} has several rows for one forecast, which differ in {listed(apart)}. Keep one.")
    return np.append(np.flatnonzero(~again), -1)[theirs[~again].get_indexer(ours)]


def disjoint(first: pd.DataFrame, second: pd.DataFrame) -> bool:
    ids = shared_ids(first, second)
    return not _index(first, ids).isin(_index(second, ids)).any()


def difference(ours: pd.DataFrame, theirs: pd.DataFrame, ids: Sequence[str], whose: str = "the forecast's") -> str:
    """Why no row matches."""
    for key in ids:
        if not set(_keys(ours[key])) & set(_keys(theirs[key])):
            return f"Its {key} is {_values(theirs[key])}, and {whose} is {_values(ours[key])}."
    return f"It has some of the values of {listed(ids)}, but never together."


def beside(ours: pd.DataFrame, theirs: pd.DataFrame, name: str, observed: pd.Series) -> tuple[pd.DataFrame, list[str]]:
    """Another team's quantiles for the rows of `ours` that it has, at the levels that both give; and warnings.

    Where it lacks some of our levels, `paired_wis` is our own score at the rest, since only that is comparable.
    """
    ids, levels = shared_ids(ours, theirs), levels_of(ours)
    try:
        found = positions(ours, theirs, ids, f'"{name}"')
    except InputError as error:
        return pd.DataFrame(), [f"{error} Until then, it is not scored."]
    quantiles = theirs.iloc[found[found >= 0]][levels_of(theirs)].set_axis(ours.index[found >= 0])
    medians = quantiles.get(0.5, np.nan)
    if quantiles.empty:
        return quantiles, [f'"{name}" has none of the forecasts that are scored. {difference(ours, theirs, ids)}']
    own = ours.loc[quantiles.index, levels]
    shared = quantiles.reindex(columns=levels).where(own.notna())
    kept = shared.assign(predicted=medians)
    if not (shared.isna() & own.notna()).any(axis=None):
        return kept, []
    kept[PAIRED] = weighted_interval_score(observed[own.index], own.where(shared.notna()))
    return kept, [f'"{name}" lacks some of the levels, so its WIS and the ratio to it are over those that both give.']


def _index(table: pd.DataFrame, ids: Sequence[str]) -> pd.MultiIndex:
    return pd.MultiIndex.from_arrays([_keys(table[key]) for key in ids])


def _keys(column: pd.Series) -> np.ndarray:
    """As text. A spreadsheet drops a code's leading zero, so that does not count."""
    codes, cells = pd.factorize(column, use_na_sentinel=False)
    words = (text(round(cell, 6) if isinstance(cell, float) else cell) for cell in cells)
    return np.array([word.lstrip("0") or "0" if word.isdigit() else word for word in words], dtype=object)[codes]


def _values(column: pd.Series) -> str:
    if column.dtype.kind in "Mfi" and column.nunique() > 2:
        return f"{text(column.min())} to {text(column.max())}"
    return few(f"'{text(cell)}'" for cell in column.unique())
