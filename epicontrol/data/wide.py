"""Tables with dates as columns."""

import re
from dataclasses import replace

import pandas as pd

from epicontrol.data.cells import is_missing, is_number, text
from epicontrol.data.grid import Grid
from epicontrol.data.header import date_columns
from epicontrol.errors import InputError


def lengthen(grid: Grid, stratum: int | None) -> Grid:
    """A wide table turned round. Each row becomes a column, named by the labels that tell it from the others."""
    dated = date_columns(grid.names)
    others = [position for position in range(len(grid.names)) if position not in dated]
    for name in (grid.names[p] for p in others if p > dated[0] and len(re.findall(r"\d+", grid.names[p])) > 1):
        raise InputError(f"The column '{name}' of {grid.source} is among the dates, but is not one. Correct its name.")
    cells = grid.cells[[any(not is_missing(text(cell)) for cell in row) for row in grid.cells[dated].to_numpy()]]
    labels = {position: [text(cell) for cell in cells[position]] for position in others}
    strata = None if stratum is None else [text(cell) for cell in cells[stratum]]
    worded = [p for p, words in labels.items() if not all(is_number(word) or not word for word in words)] or others
    telling = [position for position in worded if len(set(labels[position])) > 1] or worded
    if strata:  # Beside the stratum, only labels that tell one stratum's rows apart.
        telling = [p for p in worded if len(set(zip(strata, labels[p], strict=True))) > len(set(strata))]
    names = [", ".join(filter(None, (labels[p][row] for p in telling))) or "value" for row in range(len(cells))]
    if strata:
        names = [f"{name}[{label}]" for name, label in zip(names, strata, strict=True)]
    turned = pd.DataFrame([[grid.names[p] for p in dated], *cells[dated].to_numpy()], dtype=object).T
    aliases = dict.fromkeys(["value", *(labels[p][0] for p in worded)], names[0]) if len(names) == 1 else {}
    layout = (*grid.layout, "wide, with dates as columns")
    time = "year" if all(grid.names[position].isdigit() for position in dated) else "date"
    return replace(
        grid, names=[time, *names], cells=turned.set_axis([p + 1 for p in dated]), aliases=aliases, layout=layout
    )
