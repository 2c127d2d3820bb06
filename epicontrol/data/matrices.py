"""A small table that has no times, as a vector or a matrix in the order of a model's strata."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.binary import kind_of, parquet_frame, workbook_rows
from epicontrol.data.cells import MARKS, Cells, is_missing, is_number, proven_by, refuse_uncomputed, text, to_number
from epicontrol.data.delimited import delimited_rows
from epicontrol.data.files import read_bytes
from epicontrol.data.grid import require_cells
from epicontrol.data.names import position_of, slug
from epicontrol.data.strata import date_hint, match, some
from epicontrol.errors import InputError, at_key, nearest

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
TOTALS = frozenset({"total", "totals", "grand_total", "sum", "all", "all_ages", "totale", "gesamt", "insgesamt"})


@dataclass(frozen=True)
class StrataTable:
    """`columns` hold the cells below `names`, which are blank where there are none. `rows` are the file's numbers."""

    source: str
    names: list[str]
    columns: list[list[Any]]
    rows: list[int]
    separator: str | None = None

    def words(self, position: int) -> list[str]:
        return [text(cell) for cell in self.columns[position]]

    def place(self, row: int, position: int) -> str:
        column = f"'{self.names[position]}'" if self.names[position] else position + 1
        return f"row {self.rows[row]}, column {column} of {self.source}"


def table_from_file(path: Path, sheet: str | None, strata: Sequence[str]) -> StrataTable:
    raw = read_bytes(path, MAX_BYTES)
    match kind_of(raw, path.name, sheet):
        case "workbook":
            return _from_rows(*workbook_rows(raw, path.name, sheet), None, strata)
        case "parquet":
            return table_from_frame(parquet_frame(raw, path.name), path.name)
        case "text":
            rows, separator = delimited_rows(raw, path.name)
            return _from_rows(rows, path.name, separator, strata)


def table_from_frame(table: Any, source: str) -> StrataTable:
    if not isinstance(table, pd.DataFrame | pd.Series):
        raise InputError("This must be a pandas DataFrame or Series.")
    frame = pd.DataFrame(table)
    require_cells(frame.size, MAX_CELLS, source)
    if frame.empty:
        raise _no_numbers(source)
    names, columns = list(map(text, frame.columns)), [column.tolist() for _, column in frame.items()]
    if any(frame.index.names) or not frame.index.equals(pd.RangeIndex(len(frame))):
        names = [*map(text, frame.index.names), *names]
        columns = [*(frame.index.get_level_values(level).tolist() for level in range(frame.index.nlevels)), *columns]
    return StrataTable(source, names, columns, list(range(1, len(frame) + 1)))


def is_counting(labels: Sequence[str]) -> bool:
    """Whether these are what programs write for want of labels: 0, 1, 2; or V1, V2, V3; or nothing."""
    bare = [re.sub(r"^(V|X|Var|\.\.\.)|[\[\],]", "", label) for label in labels]
    return not any(labels) or any(bare == [str(first + n) for n in range(len(bare))] for first in (0, 1))


def _from_rows(rows: Sequence[Sequence[Any]], source: str, separator: str | None, strata: Sequence[str]) -> StrataTable:
    require_cells(len(rows) * max(map(len, rows), default=0), MAX_CELLS, source)
    words = {n: own for n, row in enumerate(rows) if any(own := [text(cell) for cell in row])}
    words = {n: own for n, own in words.items() if not own[0].startswith("#")}
    # A total that was never computed is not needed.
    totals = {p for own in words.values() for p, word in enumerate(own) if slug(word) in TOTALS and p > _margin(own)}
    for own in (own for own in words.values() if slug(own[_margin(own)]) not in TOTALS):
        refuse_uncomputed((word for position, word in enumerate(own) if position not in totals), source)
    body = _body(words, source, strata)
    header = _header({n: own for n, own in words.items() if n < body[0]}, _extent(words[body[-1]]), strata)
    if sum(map(bool, header)) < 2 and _has_numbers_for_names([words[n] for n in body], strata):
        header, body = words[body[0]], body[1:]
    width = max(_extent(words[n]) for n in body)
    if header and header[0] and len(header) == width - 1 == min(_extent(words[n]) for n in body) - 1:
        header = ["", *header]  # R's write.table gives the column of labels no cell in the header.
    header = [*header, *[""] * width]
    used = [p for p in range(len(header)) if header[p] or any(p < len(words[n]) and words[n][p] for n in body)]
    columns = [[rows[n][p] if p < len(rows[n]) else "" for n in body] for p in used]
    return StrataTable(source, [header[p] for p in used], columns, [n + 1 for n in body], separator)


def _body(words: dict[int, list[str]], source: str, strata: Sequence[str]) -> list[int]:
    """The rows with labels and the numbers next to them; or, with few labels, all that have their share of numbers."""
    counts = {n: sum(map(is_number, row)) for n, row in words.items()}
    if not any(counts.values()):
        raise _no_numbers(source)
    usual = median_low(count for count in counts.values() if count)
    numeric = {n for n in words if 2 * counts[n] > usual}
    found = {n: [position is not None for position in match(filter(None, row), strata)] for n, row in words.items()}
    most = max(sum(found[n]) for n in numeric)  # A row with more labels than this is a header.
    margin = _margin(words[max(numeric)])
    labelled = {
        n for n in words if found[n][0] and (counts[n] or (sum(found[n]) <= most and _margin(words[n]) <= margin))
    }
    data = labelled if 2 * len(labelled) > len(numeric) and not all(map(is_number, strata)) else labelled | numeric
    first, last = min(data), max(data)
    while first - 1 in numeric:
        first -= 1
    while last + 1 in numeric:
        last += 1
    return [n for n in words if first <= n <= last]


def _header(above: dict[int, list[str]], width: int, strata: Sequence[str]) -> list[str]:
    """The row with the most labels; else the last with the most names, if it is too wide for a title."""

    def merit(row: list[str]) -> tuple[int, int]:
        return len(set(match(row, strata)) - {None}), len(set(row[: width + 1]) - {""})

    best = max(reversed(above.values()), key=merit, default=[])
    too_wide_for_a_title = _extent(best) >= min(width, max(width - 1, 2)) or len(best) == width - 1
    return best if merit(best)[0] > 1 or too_wide_for_a_title else []


def _has_numbers_for_names(body: list[list[str]], strata: Sequence[str]) -> bool:
    """Whether the first row is a header, though it holds numbers: strata 1, 2 and 3, or a column for each year."""
    first, *others = ([word for word in row if word] for row in body)
    if not others or (len(body) == len(first) == len(strata) and all(map(is_number, first))):
        return False
    if len(body) == len(strata) and None not in match((row[0] for row in [first, *others]), strata):
        return False
    if first == ["0"] and not body[0][0]:  # What pandas calls a series that has no name.
        return True
    if None not in match((row[0] for row in others), strata) and match(first[:1], strata) == [None]:
        return len(first) > 2 or len(others) == len(strata)
    names = first[-len(others) :]
    labelled = len(set(match(names, strata)) - {None}) == len(names)
    return len(names) == len(others) > 1 and (labelled or is_counting(names))


def _margin(row: list[str]) -> int:
    """How many blank cells it begins with."""
    return next(position for position, word in enumerate(row) if word)


def _extent(row: list[str]) -> int:
    return max((position + 1 for position, word in enumerate(row) if word), default=0)


def _no_numbers(source: str) -> InputError:
    return InputError(f"{source} has no numbers. It needs a row for each stratum, with its label and its values.")


CONTACTED = frozenset({"contact", "contacts", "contacted", "contactee", "cotactee", "cnt"})
"""What surveys call the person met. Prem et al. spell it cotactee."""


def arrange(block: StrataTable, strata: Sequence[str], column: str | None, decimal: str | None) -> np.ndarray:
    block = _without_totals(block, strata, column)
    labels, values = _labels_and_values(block, strata, column)
    fitting = [p for p in labels if _matched(block.words(p), strata) > 0.5]
    if len(fitting) == 2 and len(block.rows) > len(strata) and block.words(fitting[0]) != block.words(fitting[1]):
        _require_one(block, values)
        return _from_pairs(block, fitting, values[0], strata, decimal)
    label = max(labels, key=lambda p: (_matched(block.words(p), strata), not is_counting(block.words(p))), default=None)
    down = block.words(label) if label is not None else []
    across = [block.names[p] for p in values] if len(values) > 1 else []
    if len(block.rows) > 1 and _are_quantities(down, across, strata):
        _require_one(block, values)
    _require_shape(block.source, (len(block.rows), len(values)), down, across, strata)
    if len(block.rows) == 1 and len(strata) > 1:
        down = []
    rows = _order(down, strata, lambda row: f"row {block.rows[row]} of {block.source}")
    columns = _order(across, strata, lambda n: f"the heading of column {values[n] + 1} of {block.source}")
    numbers, order = _numbers(block, values, decimal), rows or columns or list(range(len(strata)))
    if 1 in numbers.shape:
        return numbers.ravel()[order]
    return numbers[np.ix_(order, columns or order)]  # A side with no labels is in the order of the other.


def _labels_and_values(block: StrataTable, strata: Sequence[str], column: str | None) -> tuple[list[int], list[int]]:
    """The positions of the columns of labels, and of those to read."""
    with at_key("column"):
        chosen = None if column is None else position_of(column, block.names, block.source, {})
    used = [p for p, name in enumerate(block.names) if any(block.words(p)) or _matched([name], strata)]
    labels = [p for p in used if p != chosen and _is_labels(block, p, strata)]
    values = [p for p in used if p not in labels] if chosen is None else [chosen]
    if not values:
        raise InputError(f"{block.source} has no column of numbers. Give each stratum a label and a number.")
    return labels, values


def _without_totals(block: StrataTable, strata: Sequence[str], column: str | None) -> StrataTable:
    """A row of totals is left out; and a column of them, where the others are headed by strata."""

    def is_total(word: str) -> bool:
        return word[:1].isalpha() and slug(word) in TOTALS and match([word], strata) == [None]

    labels = [own for own in map(block.words, range(len(block.names))) if _matched(own, strata) > 0.4]
    rows = [row for row in range(len(block.rows)) if not any(is_total(own[row]) for own in labels)]
    margin = column is None and _matched(block.names, strata) > 0
    kept = [position for position, name in enumerate(block.names) if not (margin and is_total(name))]
    columns = [[block.columns[position][row] for row in rows] for position in kept]
    return replace(block, names=[block.names[p] for p in kept], columns=columns, rows=[block.rows[r] for r in rows])


def _matched(words: Sequence[str], strata: Sequence[str]) -> float:
    """The share of `words` that are the labels of strata."""
    return 1 - match(words, strata).count(None) / max(len(words), 1)


def _is_labels(block: StrataTable, position: int, strata: Sequence[str]) -> bool:
    """Text is labels, unless it is under one. So are leading numbers that count the rows, or name the strata."""
    words, name, width = block.words(position), block.names[position], len(block.names)
    first, last, under_a_label = position == 0, position == width - 1, match([name], strata) != [None]
    if under_a_label and not first:
        return False
    if 2 * sum(not is_number(word) and not is_missing(word) for word in words) > len(words):
        return first or not last or not any(map(is_number, words))
    square = width == len(block.rows) and (is_counting(block.names) or _matched(block.names, strata) > 0.5)
    if square or last or under_a_label or len(words) == 1:
        return False
    is_index = (not name and any(block.names)) or (is_counting(words) and width == len(words) + 1)
    if first and is_index:
        return True
    named = set(match(words, strata)) - {None}
    leading = first or (any(block.names) and not is_counting(block.names[1:])) or len(words) > width
    return leading and _matched(words, strata) > 0.5 and 2 * len(named) > len(strata)


def _are_quantities(down: list[str], across: list[str], strata: Sequence[str]) -> bool:
    """Whether the columns are things such as population and beds, of which one must be chosen."""
    named_otherwise = not is_counting(across) and not _matched(across, strata)
    return named_otherwise and (len(across) != len(strata) or _matched(down, strata) == 1)


def _require_one(block: StrataTable, values: list[int]) -> None:
    if len(values) > 1:
        names = [block.names[position] for position in values]
        raise InputError(
            f"{block.source} has {len(block.rows)} rows and {len(values)} columns of numbers. Head each column with "
            f'its stratum for a matrix, or name the one to read: column = "{names[0]}". {nearest("", names)}'
        )


def _require_shape(
    source: str, shape: tuple[int, int], down: list[str], across: list[str], strata: Sequence[str]
) -> None:
    size = len(strata)
    if shape in ((size, size), (size, 1), (1, size)):
        return
    has, needs = f"is {shape[0]} × {shape[1]}", f"{size} × {size}"
    if 1 in shape:
        has, needs = f"has {max(shape)} value{'s' * (max(shape) > 1)}", str(size)
    labels = down if shape[0] != size and shape[0] > 1 else across
    found = match(labels, strata)
    extra = [label for label, position in zip(labels, found, strict=True) if position is None]
    twice = [label for n, label in enumerate(labels) if found[n] is not None and found[n] in found[:n]]
    missing = [stratum for position, stratum in enumerate(strata) if position not in found]
    faults = {"Not among the strata": extra, "Repeated": twice, "Missing": missing}
    details = "".join(f" {fault}: {some(own)}." for fault, own in faults.items() if own and not is_counting(labels))
    count = f"{size} strata" if size > 1 else "1 stratum"
    raise InputError(
        f"{source} {has}, but the model has {count} and needs {needs}.{details} Correct the table, or strata."
    )


def _positions(labels: list[str], strata: Sequence[str], place: Callable[[int], str]) -> list[int]:
    found = match(labels, strata)
    if None in found:
        label = labels[at := found.index(None)]
        unused = [stratum for position, stratum in enumerate(strata) if position not in found]
        cure = date_hint([label], strata) or nearest(label, unused or strata)
        if not label:
            raise InputError(f"There is no label in {place(at)}. {cure}")
        raise InputError(f"'{label[:40]}' in {place(at)} is not one of the strata. {cure}")
    return [position for position in found if position is not None]


def _order(labels: list[str], strata: Sequence[str], place: Callable[[int], str]) -> list[int] | None:
    """Where each stratum is among `labels`; None if they are no labels."""
    if not labels or (is_counting(labels) and None in match(labels, strata)):
        return None
    found = _positions(labels, strata, place)
    for at, position in enumerate(found):
        if position in found[:at]:
            missing = [stratum for position, stratum in enumerate(strata) if position not in found]
            raise InputError(f"'{labels[at]}' is repeated in {place(at)}, and {some(missing)} is missing. Correct it.")
    return [found.index(position) for position in range(len(strata))]


def _from_pairs(
    block: StrataTable, labels: list[int], value: int, strata: Sequence[str], decimal: str | None
) -> np.ndarray:
    """A matrix in long form. The first column of labels gives the row, unless it alone is named for the contact."""
    labels = sorted(labels, key=lambda position: bool(CONTACTED & set(slug(block.names[position]).split("_"))))

    def positions(position: int) -> list[int]:
        return _positions(block.words(position), strata, lambda row: block.place(row, position))

    def pair(i: int, j: int) -> str:
        return f"'{strata[i]}' and '{strata[j]}'"

    rows = np.full((len(strata), len(strata)), -1)
    for row, (i, j) in enumerate(zip(*map(positions, labels), strict=True)):
        if rows[i, j] >= 0:
            both = f"Rows {block.rows[rows[i, j]]} and {block.rows[row]} of {block.source}"
            raise InputError(f"{both} are both for {pair(i, j)}. Keep one row for each pair of strata.")
        rows[i, j] = row
    if len(absent := np.argwhere(rows < 0)):
        raise InputError(
            f"{block.source} has {len(block.rows)} pairs, but {len(strata)} × {len(strata)} are needed. "
            f"Add a row for {pair(*absent[0])}, with 0 if that is meant."
        )
    return _numbers(block, [value], decimal).ravel()[rows]


def _numbers(block: StrataTable, values: list[int], decimal: str | None) -> np.ndarray:
    """One decimal mark serves all the cells."""

    def place(at: int) -> str:
        return block.place(at // len(values), values[at % len(values)])

    def elsewhere() -> str | None:
        return proven_by(Cells("", column, str) for column in block.columns)

    cells = [block.columns[position][row] for row in range(len(block.rows)) for position in values]
    for at, word in enumerate(map(text, cells)):
        if all(to_number(word, mark) is None for mark in MARKS):
            found = f"'{word[:40]}', which is not a number" if word else "blank"
            raise InputError(f"The value in {place(at)} is {found}. Write a number there, or 0 if that is meant.")
    column = Cells("The value", cells, place)
    return column.read(decimal or column.mark(elsewhere, block.separator)).reshape(-1, len(values))
