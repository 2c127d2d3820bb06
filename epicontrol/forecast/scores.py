"""Each forecast's errors, weighted interval score and coverage, against the rows that it is about; and their means."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.cells import text
from epicontrol.errors import InputError
from epicontrol.hub.layout import END, OURS, described, levels_of, task_ids
from epicontrol.inference.diagnostics import percentage_errors
from epicontrol.language.wording import few, listed

INTERVALS = {"50": (0.25, 0.75), "95": (0.025, 0.975)}
MEASURES = ["observed", "predicted", "absolute_error", "percentage_error", "wis", *(f"coverage_{n}" for n in INTERVALS)]
PAIRED = "paired_wis"
"""In the rows of a model that lacks some levels, the subject's WIS at the levels that it has."""
SPLITS = ("horizon", "location", "target")


def measures(rows: pd.DataFrame) -> pd.DataFrame:
    """`rows` have `observed`, `predicted`, and a column for each level, which is blank where a model gives none."""
    observed, predicted, levels = rows["observed"], rows["predicted"], levels_of(rows)
    found = rows[["observed", "predicted"]].assign(
        absolute_error=(predicted - observed).abs(), percentage_error=percentage_errors(predicted, observed)
    )
    if levels:
        found["wis"] = weighted_interval_score(observed, rows[levels])
        for name, ends in INTERVALS.items():
            low, high = (rows.get(end, np.nan) for end in ends)
            inside = (low <= observed) & (observed <= high)
            found[f"coverage_{name}"] = inside.astype("Int64").mask(pd.isna(low + high + observed))
    return found.join(rows.filter([PAIRED]))


def weighted_interval_score(observed: pd.Series, quantiles: pd.DataFrame) -> pd.Series:
    """Twice the mean quantile score over the levels that are given.

    For a median and central intervals, this is the score of Bracher et al. (2021).
    """
    levels, errors = quantiles.columns.to_numpy(float), observed.to_numpy(float)[:, None] - quantiles.to_numpy(float)
    losses = np.maximum(levels * errors, (levels - 1) * errors)
    return 2 * pd.DataFrame(losses, quantiles.index).mean(axis=1)


def summary(scores: pd.DataFrame, subject: str = OURS) -> dict[str, Any]:
    """The fields of a `ForecastResult` that sum up `scores`, which may hold several locations."""
    found = _errors(scores)
    if "wis" not in scores or not len(scored := scores[scores["wis"].notna()]) or subject not in set(scored["model"]):
        return found
    ids = [name for name in scored if name not in ("model", PAIRED, *MEASURES)]
    task = scored.groupby(ids, dropna=False, sort=False).ngroup()
    own = scored["wis"].where(scored["model"] == subject).groupby(task).transform("first")
    own = scored[PAIRED].fillna(own) if PAIRED in scored else own
    paired = scored.assign(own=own)[own.notna()]
    found |= _means(paired, subject)
    for split in (split for split in SPLITS if split in paired and paired[split].nunique() > 1):
        parts = paired.groupby(split, sort=split != "target")
        found[f"by_{split}"] = {_label(label): _means(part, subject) for label, part in parts}
    return found


def _errors(scores: pd.DataFrame) -> dict[str, Any]:
    """Each model's mean errors by column. Its mean percentage error weighs the columns alike."""
    target = scores.get("target", pd.Series("", scores.index))
    column = scores["column"].fillna(target) if "column" in scores else target
    means = scores.groupby(["model", column], sort=False)[["absolute_error", "percentage_error"]].mean()
    found: dict[str, Any] = {
        f"{kind}s": {
            model: own.droplevel(0).dropna().to_dict() for model, own in means[kind].groupby(level=0, sort=False)
        }
        for kind in means
    }
    overall = {model: float(np.mean(list(own.values()))) for model, own in found["percentage_errors"].items() if own}
    return found | {"mean_percentage_errors": overall}


def _means(paired: pd.DataFrame, subject: str) -> dict[str, Any]:
    """Each model's, over the forecasts that the subject made too. `own` is the subject's score."""
    models = paired.groupby("model", sort=False)
    means = models[["own", "wis", *(f"coverage_{name}" for name in INTERVALS)]].mean().astype(float)
    others = means[(means.index != subject) & (means["wis"] > 0)]
    covered = means.filter(like="coverage_").rename(columns=lambda name: name.removeprefix("coverage_"))
    return {
        "scored": models.size().to_dict(),
        "wis": means["wis"].to_dict(),
        "wis_ratios": (others["own"] / others["wis"]).to_dict(),
        "coverage": {model: own.dropna().to_dict() for model, own in covered.iterrows()},
    }


def _label(value: Any) -> str:
    return value if isinstance(value, str) else f"{value:g}"


def widest_interval(levels: list[float]) -> tuple[float, float] | None:
    """The 95% interval, or failing that the outermost levels."""
    if set(INTERVALS["95"]) <= set(levels):
        return INTERVALS["95"]
    return (min(levels), max(levels)) if levels[1:] else None


def crossing_warnings(table: pd.DataFrame, name: str) -> Iterator[str]:
    values = table[sorted(levels_of(table))]
    if len(crossed := table[(values < values.cummax(axis=1)).any(axis=1)]):
        yield (
            f"The quantiles cross in {_some(crossed, table, name)}: a higher level has a lower value. "
            "They are scored as they stand, so the coverage misleads. Sort each forecast's values."
        )


def missing_level_warnings(table: pd.DataFrame, name: str) -> Iterator[str]:
    """A forecast should have the levels of the others of its target, a median, and both ends of each interval."""
    for _, own in table.groupby("target", dropna=False) if "target" in table else [("", table)]:
        used = levels_of(own.dropna(axis=1, how="all"))
        blank = own.reindex(columns=sorted({0.5, *used, *(round(1 - level, 10) for level in used)})).isna()
        if len(short := own[blank.any(axis=1)]):
            levels = few(f"{level:g}" for level in blank.columns[blank.any()])
            yield (
                f"The level {levels} is missing from {_some(short, own, name)}. Such a forecast's WIS is over the "
                "levels that it has. Add the missing rows."
            )


def _some(rows: pd.DataFrame, table: pd.DataFrame, name: str) -> str:
    place = described(rows.iloc[0], task_ids(rows))
    return f'{len(rows):,} of the {len(table):,} forecasts of "{name}" ({"first " if len(rows) > 1 else ""}for {place})'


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
