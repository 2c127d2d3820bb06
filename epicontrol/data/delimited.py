"""CSV and its kin.

Arrow splits the text into cells; this finds the separator and the header, and refuses broken rows.
"""

import io
import re
from collections import Counter
from collections.abc import Mapping
from itertools import islice
from statistics import mode

import pandas as pd
import pyarrow as pa
from pyarrow import csv

from epicontrol.data.cells import text
from epicontrol.data.dates import is_dated, is_value
from epicontrol.data.files import to_utf8
from epicontrol.data.grid import HEAD_ROWS, MAX_CELLS, Grid, date_columns, find_header, from_rows, require_cells
from epicontrol.errors import InputError

# In order of preference: a comma or a space also turns up inside the cells of the others.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
MAX_RAGGED_CELLS = 10_000_000
"""The limit for rows that are not as wide as the others, which cost far more time and memory."""
BLOCK_BYTES = 4_000_000
"""Arrow reads this much at a time, and no row may be much longer."""
_COMMENT = re.compile(rb'(?<![^\r\n]) *#(?![,;|\t]|N/A|[A-Z/0]+[!?])[^"\r\n]*("[^"\r\n]*"[^"\r\n]*)*(?![^\r\n])')
"""A line that begins with #, unless that is a column's name, or a spreadsheet's error such as #REF!."""


def read_delimited(raw: bytes, source: str) -> Grid:
    raw, encoding = to_utf8(raw, source)
    raw = _without_comments(raw, source)
    first_lines = b"".join(_head(raw))
    if not (separator := _separator(first_lines, source) or _lone_dates_separator(first_lines)):
        raise InputError(
            f"{source} has no data. It needs a row of column names, then a row for each time, with the time and "
            "at least one value, and commas, semicolons or tabs between them."
        )
    head = _rows(first_lines, separator, source)
    header, names = find_header(_beside_row_names(head), source)
    width = max(mode([len(row) for row in head[header + 1 :] if any(row)] or [0]), len(names))
    if len(raw) > MAX_CELLS / width:
        require_cells(
            max((raw.count(end) for end in (b"\n", b"\r") if end in raw), default=1) * width, MAX_CELLS, source
        )
    cells, ragged = _cells(raw, separator, width, source)
    cells = cells.loc[header + 2 :]
    _refuse_misaligned(cells, ragged, len(names), b'"' in raw, separator, source)
    layout = f"text in {encoding} with {SEPARATORS[separator]}", f"names in row {header + 1}"
    return Grid(source, names, cells.iloc[:, : len(names)], layout, separator)


def delimited_rows(raw: bytes, source: str) -> tuple[list[list[str]], str | None]:
    """Every row, header or not, and the separator. A single column has none."""
    raw = to_utf8(raw, source)[0]
    separator = _separator(b"".join(_head(raw)), source)
    rows = _rows(raw, separator or "\t", source)
    if separator and any(_swallows_rows(cell, separator) for row in rows for cell in row if "\n" in cell):
        raise _unclosed(source)
    return rows, separator


def _head(raw: bytes) -> list[bytes]:
    """The first lines, with their endings."""
    return [line.encode() for line in islice(io.TextIOWrapper(io.BytesIO(raw), "utf-8", newline=""), HEAD_ROWS)]


def _split(raw: bytes, separator: str, width: int, source: str) -> tuple[pa.Table, dict[int, list[str]]]:
    """The rows that have `width` cells, as a table of text; and the cells of each other row, by its number from 1."""
    ragged: list[csv.InvalidRow] = []

    def set_aside(row: csv.InvalidRow) -> str:
        ragged.append(row)
        return "skip" if len(ragged) * width <= MAX_RAGGED_CELLS else "error"

    parsing = csv.ParseOptions(
        delimiter=separator, newlines_in_values=b'"' in raw, ignore_empty_lines=False, invalid_row_handler=set_aside
    )

    def parse(content: bytes, count: int) -> pa.Table:
        names = list(map(str, range(count)))
        return csv.read_csv(
            pa.py_buffer(content or b"\n"),
            csv.ReadOptions(column_names=names, use_threads=False, block_size=BLOCK_BYTES),  # Threads lose row numbers.
            parsing,
            csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )

    # Arrow would take the spaces before a cell for a part of it, or for more separators.
    if separator == " " or (parsing.newlines_in_values and b' "' in raw):
        raw = re.sub(rb'(?<![^%b\r\n])(?: *+("[^"]*+(?:""[^"]*+)*+")| ++)' % separator.encode(), rb"\1", raw)
    try:
        table = parse(raw, width)
    except pa.ArrowInvalid:
        require_cells(len(ragged) * width, MAX_RAGGED_CELLS, source)
        raise _unclosed(source) from None
    # Arrow reads rows of one width at a time, so the others are padded in front to the widest.
    widest = max((row.actual_columns for row in ragged), default=1)
    require_cells(len(ragged) * widest, MAX_RAGGED_CELLS, source)
    padded = parse("\n".join(separator * (widest - row.actual_columns) + row.text for row in ragged).encode(), widest)
    rows = zip(*(column.to_numpy().tolist() for column in padded.columns), strict=True)
    return table, {row.number: list(cells[-row.actual_columns :]) for row, cells in zip(ragged, rows, strict=False)}


def _rows(raw: bytes, separator: str, source: str) -> list[list[str]]:
    """The cells of every row of a short text."""
    single, others = _split(raw, separator, 1, source)
    cells = iter(single[0].to_pylist())
    return [others.get(number) or [next(cells)] for number in range(1, len(single) + len(others) + 1)]


def _cells(raw: bytes, separator: str, width: int, source: str) -> tuple[pd.DataFrame, dict[int, list[str]]]:
    """Every row, cut or padded to `width` and indexed by its number; and in full, those that are not that wide."""
    table, ragged = _split(raw, separator, width, source)
    cells = table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(range(width), axis=1)
    numbers = pd.RangeIndex(1, len(cells) + len(ragged) + 1)
    if not ragged:
        return cells.set_axis(numbers), ragged
    others = from_rows(ragged, width).astype(cells.dtypes)
    return pd.concat([cells.set_axis(numbers.drop(others.index)), others]).sort_index(), ragged


def _without_comments(raw: bytes, source: str) -> bytes:
    """With lines that begin with # emptied, so that rows keep their numbers.

    Where no other line has the names, they are on the last such line above the data, as NumPy writes them.
    """
    if b"#" not in raw or not _COMMENT.search(raw):
        return raw
    lines = _head(raw)
    plain = [_COMMENT.sub(b"", line) for line in lines]
    if not (separator := _separator(b"".join(plain), source)):
        return raw  # The first column holds labels such as #1.
    rows = ([text(cell) for cell in _rows(line, separator, source)[0]] for line in plain)
    number, first = next((n, row) for n, row in enumerate(rows) if sum(map(bool, row)) > 1)
    above = [n for n in range(number) if _COMMENT.match(lines[n])]
    if above and any(map(is_value, first)) and not date_columns(first):
        fitting = [n for n in above if len(_rows(lines[n].lstrip(b"# "), separator, source)[0]) == len(first)]
        if fitting:
            kept = lines[fitting[-1]].lstrip(b"# ") if separator == " " else lines[fitting[-1]]
            before, after = b"".join(lines[: fitting[-1]]), raw[sum(map(len, lines[: fitting[-1] + 1])) :]
            return _COMMENT.sub(b"", before) + kept + _COMMENT.sub(b"", after)
    return _COMMENT.sub(b"", raw)


def _beside_row_names(head: list[list[str]]) -> list[list[str]]:
    """`head` with a blank first name, if it is from R's `write.table`, which leaves its row numbers unnamed."""
    numbered = all(len(row) == len(head[0]) + 1 and row[0] == str(n) for n, row in enumerate(head[1:], 1))
    return [["", *head[0]], *head[1:]] if numbered and not any(is_value(cell) for cell in head[0]) else head


def _separator(head: bytes, source: str) -> str | None:
    """The separator of a file's first lines; None if they are one column.

    It is the first of `SEPARATORS` that cuts about as many rows as any other does into equally many cells, with a
    number or a date among them. CleverCSV's general rule may cut "1 Mar 2020;11 994" at its spaces.
    """
    scores = {}
    for separator in SEPARATORS:
        if separator.encode() in head:
            rows = _rows(head, separator, source)
            widths = Counter(len(row) for row in rows if len(row) > 1 and any(is_value(text(cell)) for cell in row))
            scores[separator] = widths.total() + max(widths.values(), default=0)
    best = max(scores.values(), default=0)
    return next((separator for separator, score in scores.items() if score and score >= 0.6 * best), None)


def _lone_dates_separator(head: bytes) -> str | None:
    """A separator for the barest line list: one column of dates, some of which repeat."""
    dates = [word for line in head.decode().splitlines() if is_dated(word := text(line).strip('"'))]
    return "\t" if len(set(dates)) < len(dates) else None


def _refuse_misaligned(
    cells: pd.DataFrame, ragged: Mapping[int, list[str]], named: int, quoted: bool, separator: str, source: str
) -> None:
    """Refuse a row of data whose cells may be under the wrong names, of which there are `named`.

    `cells` and `ragged` are what `_cells` gives, and `quoted` is whether the file has a quote. A note may have any
    number of cells.
    """
    suspect = cells.index.isin(list(ragged))
    for position, column in cells.items():
        if position >= named or separator == " ":
            suspect |= (column != "" if position >= named else column == "").to_numpy(bool)
        if quoted:
            suspect |= column.str.contains("\n", regex=False).to_numpy(bool)
    for number, padded in zip(cells.index[suspect], cells[suspect].to_numpy(object).tolist(), strict=True):
        row = ragged.get(number, padded)
        if any(_swallows_rows(cell, separator) for cell in row if "\n" in cell):
            raise _unclosed(source)
        extra = len(row) > cells.shape[1] or any(map(text, row[named:]))
        short = separator == " " and sum(map(bool, row)) < named  # Spaces cannot mark a blank.
        if (extra or short) and sum(is_value(text(cell)) for cell in row) > 1:
            cure = "If a number or a text holds the separator, as 1,234 does, put it in quotes; or name every column."
            raise InputError(
                f"Row {number} of {source} has {len(row)} cells for {named} names. "
                + (cure if extra else "Write NA for each missing value.")
            )


def _swallows_rows(cell: str, separator: str) -> bool:
    """Whether a cell holds rows of data, as it does after a stray quote."""
    lines = [[text(word) for word in line.split(separator)] for line in cell.splitlines()[1:] if separator in line]
    return any(any(map(is_dated, words)) or sum(map(is_value, words)) > 1 for words in lines)


def _unclosed(source: str) -> InputError:
    return InputError(f"A quote in {source} is never closed in its own row, so rows run together. Close or remove it.")
