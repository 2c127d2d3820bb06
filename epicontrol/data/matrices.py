"""A small table that has no times, as a vector or a matrix in the order of a model's strata."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from statistics import median_low
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.binary import kind_of, parquet_frame, workbook_rows
from epicontrol.data.cells import (
    DECIMAL_MARKS,
    NumberColumn,
    is_missing,
    is_number,
    proven_mark_of,
    refuse_uncomputed,
    text,
    to_number,
)
from epicontrol.data.delimited import delimited_rows
from epicontrol.data.files import read_bytes
from epicontrol.data.grid import require_cells
from epicontrol.data.names import position_of, slug
from epicontrol.data.strata import date_hint, match, quoted
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.axes import JOINT, Labels
from epicontrol.language.wording import counted

MAX_BYTES = 20_000_000
MAX_CELLS = 2_000_000
TOTALS = frozenset({"total", "totals", "grand_total", "sum", "all", "all_ages", "totale", "gesamt", "insgesamt"})


@dataclass(frozen=True)
class StrataTable:
    """A small table of raw cells, held by column.

    `columns` are the cells below `names`, which are blank if it has no header. `rows` are the file's row numbers.
    """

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
            return _table_from_rows(*workbook_rows(raw, path.name, sheet), None, strata)
        case "parquet":
            return table_from_frame(parquet_frame(raw, path.name), path.name)
        case "text":
            rows, separator = delimited_rows(raw, path.name)
            return _table_from_rows(rows, path.name, separator, strata)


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


def _are_default_labels(labels: Sequence[str]) -> bool:
    """Whether these are what programs write for want of labels: 0, 1, 2; or V1, V2, V3; or nothing."""
    bare = [re.sub(r"^(V|X|Var|\.\.\.)|[\[\],]", "", label) for label in labels]
    return not any(labels) or any(bare == [str(first + n) for n in range(len(bare))] for first in (0, 1))


def _table_from_rows(
    rows: Sequence[Sequence[Any]], source: str, separator: str | None, strata: Sequence[str]
) -> StrataTable:
    """The header and the body among a file's `rows`, without any title, notes or empty columns."""
    require_cells(len(rows) * max(map(len, rows), default=0), MAX_CELLS, source)
    words = {n: own for n, row in enumerate(rows) if any(own := [text(cell) for cell in row])}
    words = {n: own for n, own in words.items() if not own[0].startswith("#")}
    # A total that was never computed is not needed.
    totals = {p for own in words.values() for p, word in enumerate(own) if slug(word) in TOTALS and p > _indent(own)}
    for own in words.values():
        if slug(own[_indent(own)]) not in TOTALS:
            refuse_uncomputed((word for position, word in enumerate(own) if position not in totals), source)
    body = _body_rows(words, source, strata)
    header = _header_row({n: own for n, own in words.items() if n < body[0]}, _extent(words[body[-1]]), strata)
    if sum(map(bool, header)) < 2 and _has_numbers_for_names([words[n] for n in body], strata):
        header, body = words[body[0]], body[1:]
    width = max(_extent(words[n]) for n in body)
    if header and header[0] and len(header) == width - 1 == min(_extent(words[n]) for n in body) - 1:
        header = ["", *header]  # R's write.table gives the column of labels no cell in the header.
    header = [*header, *[""] * width]
    used = [p for p in range(len(header)) if header[p] or any(p < len(words[n]) and words[n][p] for n in body)]
    columns = [[rows[n][p] if p < len(rows[n]) else "" for n in body] for p in used]
    return StrataTable(source, [header[p] for p in used], columns, [n + 1 for n in body], separator)


def _body_rows(words: dict[int, list[str]], source: str, strata: Sequence[str]) -> list[int]:
    """The positions of the rows of data, given the `words` of each row that is not empty.

    They are the rows that begin with a stratum's label, with any rows of numbers next to them; or if labels are few,
    all rows of numbers.
    """
    counts = {n: sum(map(is_number, row)) for n, row in words.items()}
    if not any(counts.values()):
        raise _no_numbers(source)
    usual = median_low(count for count in counts.values() if count)
    numeric = {n for n in words if 2 * counts[n] > usual}
    found = {n: [position is not None for position in match(filter(None, row), strata)] for n, row in words.items()}
    most = max(sum(found[n]) for n in numeric)  # A row with more labels than this is a header.
    margin = _indent(words[max(numeric)])
    labelled = {
        n for n in words if found[n][0] and (counts[n] or (sum(found[n]) <= most and _indent(words[n]) <= margin))
    }
    data = labelled if 2 * len(labelled) > len(numeric) and not all(map(is_number, strata)) else labelled | numeric
    first, last = min(data), max(data)
    while first - 1 in numeric:
        first -= 1
    while last + 1 in numeric:
        last += 1
    return [n for n in words if first <= n <= last]


def _header_row(above: dict[int, list[str]], width: int, strata: Sequence[str]) -> list[str]:
    """The header among the rows `above` the body: the one with the most strata, or else the fullest."""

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
    return len(names) == len(others) > 1 and (labelled or _are_default_labels(names))


def _indent(row: list[str]) -> int:
    """How many blank cells it begins with."""
    return next(position for position, word in enumerate(row) if word)


def _extent(row: list[str]) -> int:
    return max((position + 1 for position, word in enumerate(row) if word), default=0)


def _no_numbers(source: str) -> InputError:
    return InputError(f"{source} has no numbers. It needs a row for each stratum, with its label and its values.")


CONTACTED = frozenset({"contact", "contacts", "contacted", "contactee", "cotactee", "cnt"})
"""What surveys call the person met. Prem et al. spell it cotactee."""


def arrange(table: StrataTable, strata: Sequence[str], column: str | None, decimal: str | None) -> np.ndarray:
    """The table's numbers in the order of `strata`: a vector (n), or a matrix (n × n).

    `column` names the one to read, and `decimal` its mark. A matrix may be square, or long with two columns of labels.
    """
    table = _without_totals(table, strata, column)
    labels, values = _labels_and_values(table, strata, column)
    fitting = [p for p in labels if _share_of_strata(table.words(p), strata) > 0.5]
    if len(fitting) == 2 and len(table.rows) > len(strata) and table.words(fitting[0]) != table.words(fitting[1]):
        _require_one_column(table, values)
        return _matrix_from_pairs(table, fitting, values[0], strata, decimal)
    label = max(
        labels,
        key=lambda p: (_share_of_strata(table.words(p), strata), not _are_default_labels(table.words(p))),
        default=None,
    )
    row_labels = table.words(label) if label is not None else []
    column_labels = [table.names[p] for p in values] if len(values) > 1 else []
    if len(table.rows) > 1 and _are_quantities(row_labels, column_labels, strata):
        _require_one_column(table, values)
    _require_shape(table.source, (len(table.rows), len(values)), row_labels, column_labels, strata)
    if len(table.rows) == 1 and len(strata) > 1:
        row_labels = []
    rows = _stratum_order(row_labels, strata, lambda row: f"row {table.rows[row]} of {table.source}")
    columns = _stratum_order(
        column_labels, strata, lambda n: f"the heading of column {values[n] + 1} of {table.source}"
    )
    numbers, order = _numbers(table, values, decimal), rows or columns or list(range(len(strata)))
    if 1 in numbers.shape:
        return numbers.ravel()[order]
    return numbers[np.ix_(order, columns or order)]  # A side with no labels is in the order of the other.


def joined(table: StrataTable, strata: Labels, column: str | None) -> tuple[StrataTable, Labels, str | None]:
    """What `arrange` needs, for a table that gives each of several axes a column of labels, or one of them its header.

    Any other table stays as it is.
    """
    places, wide = dict[str, int](), dict[str, list[int]]()
    for axis, labels in strata.axes.items():
        free = [p for p in range(len(table.names)) if p not in places.values() and table.names[p] != column]
        fitting = [p for p in free if _share_of_strata([*filter(None, table.words(p))], labels) > 0.5]
        fitting = fitting or [p for p in free if slug(table.names[p]) == slug(axis)]
        headed = [p for p in free if _share_of_strata([table.names[p]], labels)]
        if fitting and (len(headed) < len(labels) or set(fitting) - set(headed)):
            places[axis] = max(fitting, key=lambda p: (slug(table.names[p]) == slug(axis), -p))
        elif headed:
            wide[axis] = headed
    plain = not places and not wide and not any(table.names) and column is None
    if plain and (len(table.rows), len(table.names)) == tuple(map(len, strata.axes.values())):
        flat = [own[row] for row in range(len(table.rows)) for own in table.columns]
        return (
            replace(table, names=[""], columns=[flat], rows=np.repeat(table.rows, len(table.names)).tolist()),
            strata,
            None,
        )
    if len(places) + len(wide) < len(strata.axes) or len(wide) > 1:
        return table, strata, column
    words = {axis: table.words(position) for axis, position in places.items()}
    if len(words) > 1:  # A label may be written once for each block of rows.
        words = {axis: list(accumulate(own, _filled)) for axis, own in words.items()}
    rows = [
        r for r in range(len(table.rows)) if not any(_is_total(words[axis][r], strata.axes[axis]) for axis in words)
    ]

    def label(row: int, position: int) -> str:
        return JOINT.join(words[axis][row] if axis in words else table.names[position] for axis in strata.axes)

    if wide:
        cells = [(row, position) for row in rows for position in next(iter(wide.values()))]
        columns = [[label(*cell) for cell in cells], [table.columns[position][row] for row, position in cells]]
        return replace(table, names=["", ""], columns=columns, rows=[table.rows[row] for row, _ in cells]), strata, None
    index = [0] if not table.names[0] and _are_default_labels(table.words(0)) else []
    others = [position for position in range(len(table.names)) if position not in (*places.values(), *index)]
    columns = [[label(row, 0) for row in rows], *([table.columns[p][row] for row in rows] for p in others)]
    names = ["", *(table.names[position] for position in others)]
    return replace(table, names=names, columns=columns, rows=[table.rows[row] for row in rows]), strata, column


def _filled(above: str, word: str) -> str:
    return word or above


def _is_total(word: str, strata: Sequence[str]) -> bool:
    return word[:1].isalpha() and slug(word) in TOTALS and match([word], strata) == [None]


def _labels_and_values(table: StrataTable, strata: Sequence[str], column: str | None) -> tuple[list[int], list[int]]:
    """The positions of the columns of labels, and of those to read."""
    with at_key("column"):
        chosen = None if column is None else position_of(column, table.names, table.source, {})
    used = [p for p, name in enumerate(table.names) if any(table.words(p)) or _share_of_strata([name], strata)]
    labels = [p for p in used if p != chosen and _is_label_column(table, p, strata)]
    values = [p for p in used if p not in labels] if chosen is None else [chosen]
    if not values:
        raise InputError(f"{table.source} has no column of numbers. Give each stratum a label and a number.")
    return labels, values


def _without_totals(table: StrataTable, strata: Sequence[str], column: str | None) -> StrataTable:
    """The table without any row of totals; nor a column of them, where the others are headed by strata."""
    labels = [own for own in map(table.words, range(len(table.names))) if _share_of_strata(own, strata) > 0.4]
    rows = [row for row in range(len(table.rows)) if not any(_is_total(own[row], strata) for own in labels)]
    margin = column is None and _share_of_strata(table.names, strata) > 0
    kept = [position for position, name in enumerate(table.names) if not (margin and _is_total(name, strata))]
    columns = [[table.columns[position][row] for row in rows] for position in kept]
    return replace(table, names=[table.names[p] for p in kept], columns=columns, rows=[table.rows[r] for r in rows])


def _share_of_strata(words: Sequence[str], strata: Sequence[str]) -> float:
    """The share of `words` that are the labels of strata."""
    return 1 - match(words, strata).count(None) / max(len(words), 1)


def _is_label_column(table: StrataTable, position: int, strata: Sequence[str]) -> bool:
    """Whether a column holds labels: text that no stratum heads, or leading numbers that count rows or name strata."""
    words, name, width = table.words(position), table.names[position], len(table.names)
    first, last, under_a_label = position == 0, position == width - 1, match([name], strata) != [None]
    if under_a_label and not first:
        return False
    if 2 * sum(not is_number(word) and not is_missing(word) for word in words) > len(words):
        return first or not last or not any(map(is_number, words))
    square = width == len(table.rows) and (
        _are_default_labels(table.names) or _share_of_strata(table.names, strata) > 0.5
    )
    if square or last or under_a_label or len(words) == 1:
        return False
    is_index = (not name and any(table.names)) or (_are_default_labels(words) and width == len(words) + 1)
    if first and is_index:
        return True
    named = set(match(words, strata)) - {None}
    leading = first or (any(table.names) and not _are_default_labels(table.names[1:])) or len(words) > width
    return leading and _share_of_strata(words, strata) > 0.5 and 2 * len(named) > len(strata)


def _are_quantities(row_labels: list[str], column_labels: list[str], strata: Sequence[str]) -> bool:
    """Whether the columns are things such as population and beds, of which one must be chosen."""
    named_otherwise = not _are_default_labels(column_labels) and not _share_of_strata(column_labels, strata)
    return named_otherwise and (len(column_labels) != len(strata) or _share_of_strata(row_labels, strata) == 1)


def _require_one_column(table: StrataTable, values: list[int]) -> None:
    if len(values) > 1:
        names = [table.names[position] for position in values]
        raise InputError(
            f"{table.source} has {len(table.rows)} rows and {len(values)} columns of numbers. Head each column with "
            f'its stratum for a matrix, or name the one to read: column = "{names[0]}". {nearest("", names)}'
        )


def _require_shape(
    source: str, shape: tuple[int, int], row_labels: list[str], column_labels: list[str], strata: Sequence[str]
) -> None:
    size = len(strata)
    if shape in ((size, size), (size, 1), (1, size)):
        return
    has, needs = f"is {shape[0]} × {shape[1]}", f"{size} × {size}"
    if 1 in shape:
        has, needs = f"has {counted(max(shape), 'value')}", str(size)
    labels = row_labels if shape[0] != size and shape[0] > 1 else column_labels
    found = match(labels, strata)
    extra = [label for label, position in zip(labels, found, strict=True) if position is None]
    twice = [label for n, label in enumerate(labels) if found[n] is not None and found[n] in found[:n]]
    missing = [stratum for position, stratum in enumerate(strata) if position not in found]
    faults = {"Not among the strata": extra, "Repeated": twice, "Missing": missing}
    details = "".join(
        f" {fault}: {quoted(own)}." for fault, own in faults.items() if own and not _are_default_labels(labels)
    )
    count = counted(size, "stratum", "strata")
    raise InputError(
        f"{source} {has}, but the model has {count} and needs {needs}.{details} Correct the table, or strata."
    )


def _stratum_positions(labels: list[str], strata: Sequence[str], place: Callable[[int], str]) -> list[int]:
    found = match(labels, strata)
    if None in found:
        label = labels[at := found.index(None)]
        unused = [stratum for position, stratum in enumerate(strata) if position not in found]
        cure = date_hint([label], strata) or nearest(label, unused or strata)
        if not label:
            raise InputError(f"There is no label in {place(at)}. {cure}")
        raise InputError(f"'{label[:40]}' in {place(at)} is not one of the strata. {cure}")
    return [position for position in found if position is not None]


def _stratum_order(labels: list[str], strata: Sequence[str], place: Callable[[int], str]) -> list[int] | None:
    """The position of each stratum among `labels`; None if they are only default labels."""
    if not labels or (_are_default_labels(labels) and None in match(labels, strata)):
        return None
    found = _stratum_positions(labels, strata, place)
    for at, position in enumerate(found):
        if position in found[:at]:
            missing = [stratum for position, stratum in enumerate(strata) if position not in found]
            raise InputError(
                f"'{labels[at]}' is repeated in {place(at)}, and {quoted(missing)} is missing. Correct it."
            )
    return [found.index(position) for position in range(len(strata))]


def _matrix_from_pairs(
    table: StrataTable, labels: list[int], value: int, strata: Sequence[str], decimal: str | None
) -> np.ndarray:
    """A matrix in long form. The first column of labels gives the row, unless it alone is named for the contact."""
    labels = sorted(labels, key=lambda position: bool(CONTACTED & set(slug(table.names[position]).split("_"))))

    def positions(position: int) -> list[int]:
        return _stratum_positions(table.words(position), strata, lambda row: table.place(row, position))

    def pair(i: int, j: int) -> str:
        return f"'{strata[i]}' and '{strata[j]}'"

    rows = np.full((len(strata), len(strata)), -1)
    for row, (i, j) in enumerate(zip(*map(positions, labels), strict=True)):
        if rows[i, j] >= 0:
            both = f"Rows {table.rows[rows[i, j]]} and {table.rows[row]} of {table.source}"
            raise InputError(f"{both} are both for {pair(i, j)}. Keep one row for each pair of strata.")
        rows[i, j] = row
    if len(absent := np.argwhere(rows < 0)):
        raise InputError(
            f"{table.source} has {len(table.rows)} pairs, but {len(strata)} × {len(strata)} are needed. "
            f"Add a row for {pair(*absent[0])}, with 0 if that is meant."
        )
    return _numbers(table, [value], decimal).ravel()[rows]


def _numbers(table: StrataTable, values: list[int], decimal: str | None) -> np.ndarray:
    """The cells of the columns at `values`, as an array (rows × columns). One decimal mark serves them all."""

    def place(at: int) -> str:
        return table.place(at // len(values), values[at % len(values)])

    def elsewhere() -> str | None:
        return proven_mark_of(NumberColumn("", column, str) for column in table.columns)

    cells = [table.columns[position][row] for row in range(len(table.rows)) for position in values]
    for at, word in enumerate(map(text, cells)):
        if all(to_number(word, mark) is None for mark in DECIMAL_MARKS):
            found = f"'{word[:40]}', which is not a number" if word else "blank"
            raise InputError(f"The value in {place(at)} is {found}. Write a number there, or 0 if that is meant.")
    column = NumberColumn("The value", cells, place)
    return column.read(decimal or column.mark(elsewhere, table.separator)).reshape(-1, len(values))
