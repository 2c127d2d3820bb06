"""Each forecast's errors, weighted interval score and coverage; and their means."""

from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.hub_layout import levels_of
from epicontrol.methods.fits.misses import percentage_errors
from epicontrol.problems.model_names import OURS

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

    For a median and central intervals, this is the score of Bracher et al. (2021). scoringrules' own
    `weighted_interval_score` is not used: in version 0.10 it adds the median where it should add the median's error.
    """
    from scoringrules import quantile_score

    levels, values = quantiles.columns.to_numpy(float), quantiles.to_numpy(float)
    losses = quantile_score(observed.to_numpy(float)[:, None], values, levels)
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
