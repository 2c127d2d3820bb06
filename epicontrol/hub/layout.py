"""The hubverse's columns, the names in a `model` column, and the long and the wide form of a table of quantiles."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.cells import text
from epicontrol.language.wording import listed

REFERENCE, END, KIND, LEVEL = "reference_date", "target_end_date", "output_type", "output_type_id"
IDS = (REFERENCE, "target", "horizon", "location", END)
OUTPUT = (KIND, LEVEL, "value")
SYNONYMS = {"origin_date": REFERENCE, "forecast_date": REFERENCE, "target_date": END}
"""What some hubs call our columns."""


def widened(rows: pd.DataFrame) -> pd.DataFrame:
    """Long `rows`, one for each quantile, as a row for each forecast. Each level's column is named by the float."""
    ids = task_ids(rows)
    numbers = rows.groupby(ids, sort=False, dropna=False).ngroup()
    values = rows.assign(number=numbers).pivot(index="number", columns=LEVEL, values="value")
    return pd.concat([rows.loc[~numbers.duplicated(), ids].reset_index(drop=True), values.rename_axis(None)], axis=1)


def lengthened(table: pd.DataFrame) -> pd.DataFrame:
    """The reverse of `widened`. A table with `predicted` in place of levels gives median rows."""
    if not (levels := sorted(levels_of(table))):
        rows = table.drop(columns="predicted").assign(output_type="median", output_type_id=np.nan)
        return rows.assign(value=table["predicted"]).reset_index(drop=True)
    rows = table[task_ids(table)].iloc[np.repeat(np.arange(len(table)), len(levels))]
    values = table[levels].to_numpy(float).ravel()
    rows = rows.assign(output_type="quantile", output_type_id=np.tile(levels, len(table)), value=values)
    return rows[~np.isnan(values)].reset_index(drop=True)


def task_ids(table: pd.DataFrame) -> list[str]:
    """The columns that say what a forecast is of, such as its target and its horizon."""
    return [name for name in table if isinstance(name, str) and name not in OUTPUT]


def levels_of(table: pd.DataFrame) -> list[float]:
    """The quantile levels of a wide table."""
    return [name for name in table if isinstance(name, float)]


def value_columns(table: pd.DataFrame) -> list[Any]:
    """The columns that go to a hub: the levels, or failing those the one line."""
    return [*levels_of(table)] or ["predicted"]


def described(row: Any, ids: Sequence[str]) -> str:
    """A row by its task `ids`, for a message: "horizon 1 and location 06"."""
    return listed([f"{name} {text(row[name])}" for name in ids if text(row[name])] or ["one forecast"])


OURS = "epicontrol"
"""The fitted model."""
NAIVE = ("last_value", "log_linear_trend", "held_rates")
WITH_VALIDATION = "_with_validation"
"""Ends the name of a baseline that has read the validation rows too."""
MEMBER = "member: "
"""Begins the name of an ensemble's member."""


def is_naive(model: str) -> bool:
    return model.removesuffix(WITH_VALIDATION) in NAIVE


def model_words(model: str) -> str:
    """A forecast's model, as a heading."""
    if model != OURS and not is_naive(model):
        return model.replace(MEMBER, MEMBER.capitalize(), 1) if model.startswith(MEMBER) else model
    words = model.replace(WITH_VALIDATION, " with the validation rows").replace("log_", "log-").replace("_", " ")
    return "The model" if model == OURS else words.capitalize()
