"""A table as its file holds it, before any cell is interpreted: finding its header, and turning a wide one long."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise, zip_longest
from typing import Any, Self

import numpy as np
import pandas as pd

from epicontrol.data.cells import as_words, distinct, is_missing, is_number, text
from epicontrol.data.dates import is_dated, is_value
from epicontrol.data.names import is_time_name, position_of
from epicontrol.errors import InputError

MAX_CELLS = 50_000_000


@dataclass(frozen=True)
class Grid:
    """A table of raw cells.

    Attributes:
        source: What messages call it.
        names: The names of its columns. They may be blank, or repeat.
        cells: A column for each name, by position, indexed by the file's row numbers.
        layout: Phrases that say how the file was understood.
        separator: That of a text file.
        aliases: Other names for its columns.
        cure: What to do about a missing row, if the user cannot add one.
    """

    source: str
    names: list[str]
    cells: pd.DataFrame
    layout: tuple[str, ...] = ()
    separator: str | None = None
    aliases: Mapping[str, str] = field(default_factory=dict)
    cure: str = ""
    _distinct: dict[int, tuple[np.ndarray, list[str]]] = field(default_factory=dict, init=False, repr=False)

    def position(self, wanted: str) -> int:
        return position_of(wanted, self.names, self.source, self.aliases)

    def only(self, rows: np.ndarray) -> Self:
        return replace(self, cells=self.cells.iloc[rows])

    def distinct(self, position: int) -> tuple[np.ndarray, list[str]]:
        """Each row's code in a column, and the text of each code. It is worked out once, so do not change it."""
        if position not in self._distinct:
            self._distinct[position] = distinct(self.cells[position])
        return self._distinct[position]

    def words(self, position: int) -> np.ndarray:
        return as_words(self.cells[position])

    def sample(self, position: int, count: int = 300) -> list[str]:
        """Cells as text, from all along a column."""
        return [text(cell) for cell in self.cells[position].iloc[:: max(1, len(self.cells) // count)]]


def from_rows(rows: Mapping[int, Sequence[Any]], width: int) -> pd.DataFrame:
    """Rows of uneven length, keyed by their numbers, as cells that are cut or padded to `width`."""
    padded = [[*row[:width], *[""] * (width - len(row))] for row in rows.values()]
    return pd.DataFrame(padded, index=list(rows), columns=range(width), dtype=object)


def from_frame(frame: pd.DataFrame, source: str, *layout: str) -> Grid:
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        frame = frame.reset_index(allow_duplicates=True)
    names = [" ".join(map(text, name)).strip() if isinstance(name, tuple) else text(name) for name in frame.columns]
    cells = frame.set_axis(range(len(names)), axis=1).set_axis(pd.RangeIndex(1, len(frame) + 1))
    return Grid(source, names, cells, layout)


def require_cells(count: float, limit: int, source: str) -> None:
    if count > limit:
        raise InputError(f"{source} has more cells than the limit of {limit:,}. Cut it down to what you need.")


HEAD_ROWS = 200
"""How many of the first rows are searched for the header."""
FOOTER_ROWS = 30
"""How many of the last rows are searched for a footer."""


def date_columns(names: Sequence[str]) -> list[int]:
    """The positions of a wide table's dates. A table that is not wide has none."""
    dated = [position for position, name in enumerate(names) if is_dated(name)]
    years = [position for position, name in enumerate(names) if re.fullmatch(r"(18|19|20)\d\d", name)]
    in_a_row = all(int(names[b]) == int(names[a]) + 1 for a, b in pairwise(years))
    if not dated and years and in_a_row and not any(map(is_time_name, names)):  # Beside a week, years are just names.
        dated = years
    return dated if len(dated) >= 2 else []


def find_header(head: Sequence[Sequence[Any]], source: str) -> tuple[int, list[str]]:
    """The position of the header among a file's `head` rows, and the names. Of a header in two rows, the lower."""
    rows = [[text(cell) for cell in row] for row in head]
    number = _header_row(rows, source)
    names = rows[number]
    above, below = ((rows[n] if 0 <= n < len(rows) else []) for n in (number - 1, number + 1))
    lacking = [position for position, name in enumerate(names) if not name or names.count(name) > 1]
    if not any(map(is_value, below)) and any(below[position] for position in lacking if position < len(below)):
        number, names = number + 1, _two_row_names(names, below, range(len(names)))
    elif lacking and sum(map(bool, above)) > 1 and not any(map(is_value, above)):
        names = _two_row_names(above, names, lacking)[: len(names)]
    # The first column may be an index. Any other with no name gets one, so that its values are not lost.
    used = {position for row in rows[number + 1 :] for position, word in enumerate(row) if word} - {0}
    return number, [name or (f"column {p + 1}" if p in used else "") for p, name in enumerate(names)]


def _two_row_names(groups: list[str], parts: list[str], where: Collection[int]) -> list[str]:
    """Names from a row of `groups` over a row of `parts`, as "Cases" over "Male" and "Female".

    They are joined at the positions `where`. A group's name spans the blanks to its right.
    """
    names, group = [], ""
    for position, (own, part) in enumerate(zip_longest(groups, parts, fillvalue="")):
        group = own or group
        names.append(f"{group if part else own} {part}".strip() if position in where else part)
    return names


def _header_row(rows: list[list[str]], source: str) -> int:
    dates = Counter(position for row in rows for position, word in enumerate(row) if is_dated(word))
    wide = _wide_header_row(rows, dates)
    return _long_header_row(rows, dates, source) if wide is None else wide


def _wide_header_row(rows: list[list[str]], dates: Counter[int]) -> int | None:
    """The position of the header if the table is wide, with dates for names. `dates` counts those in each column."""
    for number, row in enumerate(rows):
        dated = date_columns(row)
        if dated and not is_dated(row[dated[0]]) and (dates or any(map(is_number, row[: dated[0]]))):
            continue  # Counts that happen to look like years.
        holds_the_dates = 2 * len(dated) > len(dates) and all(dates[position] <= 1 for position in dated[1:])
        if holds_the_dates and _has_numbers_below(rows, number, dated):
            return number
    return None


def _long_header_row(rows: list[list[str]], dates: Counter[int], source: str) -> int:
    """The position of the header of a long table: the likeliest row above its data.

    Rows of data are known by the `anchor`: the column that most often holds a date or, failing that, a number.
    """
    numbers = Counter(position for row in rows for position, word in enumerate(row) if is_number(word))
    if dates and 2 * max(dates.values()) >= max(numbers.values(), default=0):
        anchor, is_data = dates.most_common(1)[0][0], is_dated
    elif numbers:
        anchor, is_data = min(p for p in numbers if 2 * numbers[p] >= max(numbers.values())), is_number
    else:
        raise InputError(f"{source} has no data. It needs a row of column names, then a row for each time.")
    data = [n for n, row in enumerate(rows) if anchor < len(row) and is_data(row[anchor])]
    above = [n for n in range(data[len(data) // 2]) if n not in data and any(rows[n])]
    if not above:
        raise InputError(f"{source} has no column names, or only numbers for them. Name each with a word or a date.")
    width = max(len(rows[n]) for n in data)
    return max(above, key=lambda n: (_could_be_header(rows[n], anchor, width), _header_score(rows[n], anchor)))


def _has_numbers_below(rows: list[list[str]], number: int, dated: list[int]) -> bool:
    return any(is_number(row[position]) for row in rows[number + 1 :] for position in dated if position < len(row))


def _could_be_header(row: list[str], anchor: int, width: int) -> bool:
    """Whether a row could be the names. A title that holds the separator may have more cells than the data do."""
    names_time = anchor < len(row) and len(row[anchor].split()) < 3 and is_time_name(row[anchor])
    return sum(map(bool, row)) > 1 and (names_time or not any(row[width:]))


def _header_score(row: list[str], anchor: int) -> tuple[float, bool, int]:
    """How much a row looks like names. They are many and distinct; a title is one cell, and units and groups repeat."""
    words = set(row) - {""}
    timely = anchor < len(row) and is_time_name(row[anchor])
    return sum(0.6 if is_value(word) else 1 for word in words), timely, -sum(word[0] in "([" for word in words)


def melted(grid: Grid) -> Grid:
    """A wide table with a row for each of its rows and dates: its labels, then `date` or `year`, then `value`."""
    dated = date_columns(grid.names)
    others = _beside_dates(grid, dated)
    cells = _with_values(grid, dated)
    long = cells.loc[cells.index.repeat(len(dated)), others].set_axis(range(len(others)), axis=1)
    long[len(others)] = np.tile(np.array([grid.names[position] for position in dated], dtype=object), len(cells))
    long[len(others) + 1] = cells[dated].to_numpy(dtype=object).ravel()
    names = [*(grid.names[position] for position in others), _time_name(grid, dated), "value"]
    return replace(grid, names=names, cells=long, layout=(*grid.layout, "wide, with dates as columns"))


def _beside_dates(grid: Grid, dated: list[int]) -> list[int]:
    others = [position for position in range(len(grid.names)) if position not in dated]
    if name := next((grid.names[p] for p in others if p > dated[0] and re.search(r"\d\D+\d", grid.names[p])), None):
        raise InputError(f"The column '{name}' of {grid.source} is among the dates, but is not one. Correct its name.")
    return others


def _with_values(grid: Grid, dated: list[int]) -> pd.DataFrame:
    return grid.cells[[any(not is_missing(text(cell)) for cell in row) for row in grid.cells[dated].to_numpy()]]


def _time_name(grid: Grid, dated: list[int]) -> str:
    return "year" if all(grid.names[position].isdigit() for position in dated) else "date"


def lengthen(grid: Grid, stratum: int | None) -> Grid:
    """A wide table transposed, so that it has a row for each date.

    Each of its rows becomes a column, named by the labels that tell it from the others. The column at `stratum` gives
    those names a subscript.
    """
    dated = date_columns(grid.names)
    others, cells = _beside_dates(grid, dated), _with_values(grid, dated)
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
    time = _time_name(grid, dated)
    return replace(
        grid, names=[time, *names], cells=turned.set_axis([p + 1 for p in dated]), aliases=aliases, layout=layout
    )
