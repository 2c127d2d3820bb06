"""A small hub, and a weekly outbreak to forecast for it."""

import numpy as np
import pandas as pd

import epicontrol as ec

LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
WEEKS = pd.date_range("2023-09-02", periods=12, freq="7D")
COUNTS = np.random.default_rng(1).poisson(900 * 0.85 ** np.arange(12))
DECAY = ec.Model(compartments={"X": 900}, parameters={"k": 0.02}, flows={"X ->": "k * X"})
FOR_HUB = {
    "horizon": 21,
    "quantiles": LEVELS,
    "targets": {"value": "hosp"},
    "location": "06",
    "reference_date": "Saturday",
}


def weekly(model=DECAY, data=None, **keys):
    data = {"date": WEEKS, "value": COUNTS} if data is None else data
    keys = {"observe": {"value": {"value": "X", "noise": "poisson"}}, "estimate": {"k": (0, 1)}, **keys}
    return ec.Fit(model, data, **keys)


def tasks(value=None, outputs=None, about=None, **ids):
    """In version 5 of the schema. A task id that is None is left out, and a list is optional.

    `about` adds to the target's metadata.
    """
    days = list(pd.date_range(WEEKS[0], periods=16, freq="7D").strftime("%Y-%m-%d"))
    ids = {
        "reference_date": days,
        "target": ["hosp"],
        "horizon": [0, 1, 2],
        "location": ["06", "08"],
        "target_end_date": days,
    } | ids
    value = {"type": "double", "minimum": 0} | (value or {})
    task = {
        "task_ids": {
            name: {"required": None, "optional": own} if isinstance(own, list) else own
            for name, own in ids.items()
            if own
        },
        "output_type": {"quantile": {"output_type_id": {"required": LEVELS}, "is_required": True, "value": value}}
        | (outputs or {}),
        "target_metadata": [{"target_id": "hosp", "is_step_ahead": True, "time_unit": "week"} | (about or {})],
    }
    return {
        "schema_version": "https://raw.githubusercontent.com/hubverse-org/schemas/main/v5.0.0/tasks-schema.json",
        "rounds": [{"round_id_from_variable": True, "round_id": "reference_date", "model_tasks": [task]}],
    }


def team(spread=1.0, weeks=range(6, 10), location="06"):
    """Quantiles about the count of the week before."""
    return pd.DataFrame(
        [
            (
                WEEKS[n],
                "hosp",
                h,
                location,
                WEEKS[n + h],
                "quantile",
                level,
                COUNTS[n - 1] * (1 + spread * (level - 0.5)),
            )
            for n in weeks
            for h in range(3)
            for level in LEVELS
        ],
        columns=[
            "reference_date",
            "target",
            "horizon",
            "location",
            "target_end_date",
            "output_type",
            "output_type_id",
            "value",
        ],
    )


def truth():
    return pd.DataFrame({"date": WEEKS, "location": "06", "value": COUNTS})


def bracher(rows):
    """Each forecast's WIS in the interval form of Bracher et al. (2021), for the five levels."""
    q = rows.pivot(index=["reference_date", "target_end_date"], columns="output_type_id", values="value")
    y = pd.Series(COUNTS, WEEKS).reindex(pd.to_datetime(q.index.get_level_values(1))).to_numpy()
    total = 0.5 * abs(y - q[0.5])
    for alpha, low, high in ((0.5, q[0.25], q[0.75]), (0.05, q[0.025], q[0.975])):
        total += alpha / 2 * (high - low + 2 / alpha * (np.maximum(low - y, 0) + np.maximum(y - high, 0)))
    return (total / 2.5).dropna()
