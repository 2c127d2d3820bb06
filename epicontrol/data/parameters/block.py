"""A small table that has no times: its rows, found among titles and notes, and its header if it has one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import median_low
from typing import Any

import pandas as pd

from epicontrol.data.binary import kind_of, parquet_frame, workbook_rows
from epicontrol.data.cells import is_number, refuse_uncomputed, text
from epicontrol.data.delimited import delimited_rows
from epicontrol.data.files import read_bytes
from epicontrol.data.grid import require_cells
from epicontrol.data.names import slug
from epicontrol.data.strata import match
from epicontrol.errors import InputError

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
TOTALS = frozenset({"total", "totals", "grand_total", "sum", "all", "all_ages", "totale", "gesamt", "insgesamt"})


@dataclass(frozen=True)
class Block:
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


def read_block(path: Path, sheet: str | None, strata: Sequence[str]) -> Block:
    raw = read_bytes(path, MAX_BYTES)
    match kind_of(raw, path.name, sheet):
        case "workbook":
            return _from_rows(*workbook_rows(raw, path.name, sheet), None, strata)
        case "parquet":
            return frame_block(parquet_frame(raw, path.name), path.name)
        case "text":
            rows, separator = delimited_rows(raw, path.name)
            return _from_rows(rows, path.name, separator, strata)


def frame_block(table: Any, source: str) -> Block:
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
    return Block(source, names, columns, list(range(1, len(frame) + 1)))


def is_counting(labels: Sequence[str]) -> bool:
    """Whether these are what programs write for want of labels: 0, 1, 2; or V1, V2, V3; or nothing."""
    bare = [re.sub(r"^(V|X|Var|\.\.\.)|[\[\],]", "", label) for label in labels]
    return not any(labels) or any(bare == [str(first + n) for n in range(len(bare))] for first in (0, 1))


def _from_rows(rows: Sequence[Sequence[Any]], source: str, separator: str | None, strata: Sequence[str]) -> Block:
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
    return Block(source, [header[p] for p in used], columns, [n + 1 for n in body], separator)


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
