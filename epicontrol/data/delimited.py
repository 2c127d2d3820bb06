"""CSV and its kin: the separator, the header, and rows that have too many cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.dates import is_dated, is_value
from epicontrol.data.files import to_utf8
from epicontrol.data.grid import (
    FOOTER_ROWS,
    HEAD_ROWS,
    MAX_CELLS,
    Grid,
    date_columns,
    find_header,
    from_rows,
    require_cells,
)
from epicontrol.errors import InputError

# In order of preference: a comma or a space also turns up inside the cells of the others.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
LARGE = 500_000
"""Past this many bytes, Arrow reads the rows if they are regular."""
MAX_IRREGULAR_CELLS = 10_000_000
_COMMENT = re.compile(rb'(?<![^\r\n]) *#(?![,;|\t]|N/A|[A-Z/0]+[!?])[^"\r\n]*("[^"\r\n]*"[^"\r\n]*)*(?![^\r\n])')
"""A line that begins with #, unless that is a column's name, or a spreadsheet's error such as #REF!."""


def read_delimited(raw: bytes, source: str) -> Grid:
    raw, encoding = to_utf8(raw, source)
    raw = _without_comments(raw, source)
    lines = list(islice(_lines(raw), HEAD_ROWS))
    if not (separator := _separator(lines, source)):
        raise InputError(
            f"{source} has no data. It needs a row of column names, then a row for each time, with the time and "
            "at least one value, and commas, semicolons or tabs between them."
        )
    head = _rows(lines, separator, source)
    header, names = find_header(_beside_row_names(head), source)
    if len(raw) > MAX_CELLS:
        require_cells(raw.count(b"\n") * len(names), MAX_CELLS, source)
    cells = _by_arrow(raw, lines, separator, header, len(names)) if len(raw) > LARGE else None
    if cells is None:
        require_cells(max(raw.count(b"\n"), raw.count(b"\r")) * len(names), MAX_IRREGULAR_CELLS, source)
        rows = _rows(_lines(raw), separator, source)[header + 1 :]
        _refuse_misaligned(rows, header + 2, len(names), separator, source)
        cells = from_rows(rows, len(names), header + 2)
    layout = f"text in {encoding} with {SEPARATORS[separator]}", f"names in row {header + 1}"
    return Grid(source, names, cells, layout, separator)


def delimited_rows(raw: bytes, source: str) -> tuple[list[list[str]], str | None]:
    """Every row, header or not, and the separator. A single column has none."""
    lines = list(_lines(to_utf8(raw, source)[0]))
    separator = _separator(lines[:HEAD_ROWS], source)
    rows = _rows(lines, separator or "\t", source)
    if separator and any("\n" in cell and _swallows_rows(cell, separator) for row in rows for cell in row):
        raise _unclosed(source)
    return rows, separator


def _without_comments(raw: bytes, source: str) -> bytes:
    """With lines that begin with # emptied, so that rows keep their numbers.

    Where no other line has the names, they are on the last such line above the data, as NumPy writes them.
    """
    if b"#" not in raw or not _COMMENT.search(raw):
        return raw
    lines = [line.encode() for line in islice(_lines(raw), HEAD_ROWS)]
    plain = [_COMMENT.sub(b"", line).decode() for line in lines]
    if not (separator := _separator(plain, source)):
        return raw  # The first column holds labels such as #1.
    rows = [[text(cell) for cell in _rows([line], separator, source)[0]] for line in plain]
    number, first = next((n, row) for n, row in enumerate(rows) if sum(map(bool, row)) > 1)
    above = [n for n in range(number) if _COMMENT.match(lines[n])]
    if above and any(map(is_value, first)) and not date_columns(first):
        fitting = [n for n in above if len(_rows([lines[n].decode().lstrip("# ")], separator, source)[0]) == len(first)]
        if fitting:
            kept = lines[fitting[-1]].lstrip(b"# ") if separator == " " else lines[fitting[-1]]
            before, after = b"".join(lines[: fitting[-1]]), raw[sum(map(len, lines[: fitting[-1] + 1])) :]
            return _COMMENT.sub(b"", before) + kept + _COMMENT.sub(b"", after)
    return _COMMENT.sub(b"", raw)


def _lines(raw: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8", newline="")


def _reader(lines: Any, separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(lines: Any, separator: str, source: str) -> list[list[str]]:
    try:
        return list(_reader(lines, separator))
    except csv.Error:
        raise _unclosed(source) from None


def _beside_row_names(head: list[list[str]]) -> list[list[str]]:
    """R's `write.table` numbers the rows, and leaves that column out of the header."""
    numbered = all(len(row) == len(head[0]) + 1 and row[0] == str(n) for n, row in enumerate(head[1:], 1))
    return [["", *head[0]], *head[1:]] if numbered and not any(is_value(cell) for cell in head[0]) else head


def _separator(lines: list[str], source: str) -> str | None:
    """The first that cuts about as many rows as any other into the same number of cells, with a value among them."""
    scores = dict.fromkeys(SEPARATORS, 0)
    for separator in (separator for separator in SEPARATORS if any(separator in line for line in lines)):
        rows = _rows(lines, separator, source)
        widths = Counter(len(row) for row in rows if len(row) > 1 and any(is_value(text(cell)) for cell in row))
        scores[separator] = widths.total() + max(widths.values(), default=0)
    best = max(scores.values())
    return next((separator for separator, score in scores.items() if score and score >= 0.6 * best), None)


def _by_arrow(raw: bytes, lines: list[str], separator: str, header: int, width: int) -> pd.DataFrame | None:
    """Every cell as text; None where a row of data has another width, or the quoting is unusual."""
    import pyarrow as pa
    import pyarrow.compute
    import pyarrow.csv

    if separator == " " or (b'"' in raw and f'{separator} "'.encode() in raw):
        return None
    last = _rows(raw[-20_000:].decode(errors="ignore").splitlines()[1:][-FOOTER_ROWS:], separator, "the file")
    valued = [any(is_value(text(cell)) for cell in row) for row in last]
    if any(any(row) and len(row) != width and any(valued[n + 1 :]) for n, row in enumerate(last)):
        return None  # Arrow would drop a note that parts a footer from the data.
    reader = _reader(lines, separator)
    next(islice(reader, header, None))
    offset, names = len("".join(lines[: reader.line_num]).encode()), list(map(str, range(width)))

    def skip_notes(row: Any) -> str:
        if "\n" in row.text or any(is_value(text(cell)) for cell in next(_reader([row.text], separator))):
            return "error"
        return "skip"

    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(raw).slice(offset),
            pyarrow.csv.ReadOptions(column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=separator,
                newlines_in_values=b'"' in raw,
                ignore_empty_lines=False,
                invalid_row_handler=skip_notes,
            ),
            pyarrow.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid:
        return None
    multiline = (c.filter(pyarrow.compute.match_substring(c, "\n")).to_pylist() for c in table.columns if b'"' in raw)
    if not table.num_rows or any(_swallows_rows(cell, separator) for cells in multiline for cell in cells):
        return None
    cells = table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(range(width), axis=1)
    return cells.set_axis(pd.RangeIndex(header + 2, header + 2 + len(cells)))


def _refuse_misaligned(rows: list[list[str]], first: int, named: int, separator: str, source: str) -> None:
    """Refuse a row of data whose cells may be under the wrong names. A note may be any length."""
    usual = max(Counter(map(len, rows)).most_common(1)[0][0], named) if rows else named
    for number, row in enumerate(rows, first):
        if any("\n" in cell and _swallows_rows(cell, separator) for cell in row):
            raise _unclosed(source)
        extra = len(row) > usual or any(map(text, row[named:]))
        short = separator == " " and len([cell for cell in row if cell]) < named  # Spaces cannot mark a blank.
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
