"""Forecasts in the hubverse's columns, and their errors."""

from typing import Any

import numpy as np
import pandas as pd

from epicontrol.methods.outlook import percentage_errors
from epicontrol.model.clock import Clock
from epicontrol.problems.results import OURS, moments


def hub_table(lines: pd.DataFrame, clock: Clock, location: str) -> pd.DataFrame:
    own = lines[lines["model"] == OURS].reset_index(drop=True)
    return pd.DataFrame(
        {
            "reference_date": moments(clock, own["origin"]),
            "target": own["target"],
            "horizon": own["horizon"],
            "location": location,
            "target_end_date": moments(clock, own["time"]),
            "output_type": "median",
            "output_type_id": np.nan,
            "value": own["predicted"],
        }
    )


def score_table(scored: pd.DataFrame, clock: Clock) -> pd.DataFrame:
    return scored[["origin", "target", "horizon", "model"]].assign(
        origin=moments(clock, scored["origin"]),
        target_end_date=moments(clock, scored["time"]),
        observed=scored["observed"],
        predicted=scored["predicted"],
        absolute_error=(scored["predicted"] - scored["observed"]).abs(),
        percentage_error=percentage_errors(scored["predicted"], scored["observed"]),
    )


def summary(scores: pd.DataFrame) -> dict[str, Any]:
    """Each model's mean errors by column. Its mean percentage error weighs the columns alike."""
    means = scores.groupby(["model", "target"], sort=False)[["absolute_error", "percentage_error"]].mean()
    found: dict[str, Any] = {
        f"{kind}s": {
            model: own.droplevel(0).dropna().to_dict() for model, own in means[kind].groupby(level=0, sort=False)
        }
        for kind in means
    }
    overall = {model: float(np.mean(list(own.values()))) for model, own in found["percentage_errors"].items() if own}
    return found | {"mean_percentage_errors": overall}
