"""What is amiss in quantiles that can still be scored. A table has a row for each forecast, as `widened` gives."""

from collections.abc import Iterator

import pandas as pd

from epicontrol.data.hub_layout import described, levels_of, task_ids
from epicontrol.model.wording import few


def crossing(table: pd.DataFrame, name: str) -> Iterator[str]:
    values = table[sorted(levels_of(table))]
    if len(crossed := table[(values < values.cummax(axis=1)).any(axis=1)]):
        yield (
            f"The quantiles cross in {_some(crossed, table, name)}: a higher level has a lower value. "
            "They are scored as they stand, so the coverage misleads. Sort each forecast's values."
        )


def lacking(table: pd.DataFrame, name: str) -> Iterator[str]:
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
    return f'{len(rows):,} of the {len(table):,} forecasts of "{name}" ({"first " * (len(rows) > 1)}for {place})'
