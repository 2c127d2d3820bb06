"""CSV and its kin: the separator, the header, and rows that have too many cells."""

import csv
import io
import re
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.files import to_utf8
from epicontrol.data.grid import MAX_CELLS, Grid, from_rows, require_cells
from epicontrol.data.header import HEAD, header_row, is_value
from epicontrol.errors import InputError

# In order of preference: a comma or a space also turns up inside the cells of the others.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
LARGE = 500_000
"""Past this many bytes, Arrow reads the rows if they are regular."""
MAX_IRREGULAR_CELLS = 10_000_000


def read_delimited(raw: bytes, source: str) -> Grid:
    raw, encoding = to_utf8(raw, source)
    lines = list(islice(_lines(raw), HEAD))
    separator = _separator(lines, source)
    head = _rows(lines, separator, source)
    header = header_row(head, source)
    names = [text(cell) for cell in head[header]]
    if len(raw) > MAX_CELLS:
        require_cells(raw.count(b"\n") * len(names), MAX_CELLS, source)
    cells = _by_arrow(raw, lines, separator, header, len(names)) if len(raw) > LARGE else None
    if cells is None:
        require_cells(max(raw.count(b"\n"), raw.count(b"\r")) * len(names), MAX_IRREGULAR_CELLS, source)
        rows = _rows(_lines(raw), separator, source)[header + 1 :]
        _refuse_overflow(rows, header + 2, len(names), source)
        cells = from_rows(rows, len(names), header + 2)
    layout = f"text in {encoding} with {SEPARATORS[separator]}", f"names in row {header + 1}"
    return Grid(source, names, cells, layout, separator)


def _lines(raw: bytes) -> io.TextIOWrapper:
    return io.TextIOWrapper(io.BytesIO(raw), encoding="utf-8", newline="")


def _reader(lines: Any, separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _rows(lines: Any, separator: str, source: str) -> list[list[str]]:
    try:
        return list(_reader(lines, separator))
    except csv.Error:
        raise _unclosed(source) from None


def _separator(lines: list[str], source: str) -> str:
    """The first that cuts about as many rows as any other into the same number of cells, with a value among them."""
    scores = dict.fromkeys(SEPARATORS, 0)
    for separator in (separator for separator in SEPARATORS if any(separator in line for line in lines)):
        rows = _rows(lines, separator, source)
        widths = Counter(len(row) for row in rows if len(row) > 1 and any(is_value(text(cell)) for cell in row))
        scores[separator] = widths.total() + max(widths.values(), default=0)
    if not (best := max(scores.values())):
        raise InputError(
            f"{source} has no data. It needs a row of column names, then a row for each time, with the time and "
            "at least one value, and commas, semicolons or tabs between them."
        )
    return next(separator for separator, score in scores.items() if score >= 0.6 * best)


def _by_arrow(raw: bytes, lines: list[str], separator: str, header: int, width: int) -> pd.DataFrame | None:
    """Every cell as text; None where a row of data has another width, or the quoting is unusual."""
    import pyarrow as pa
    import pyarrow.csv

    if separator == " " or (b'"' in raw and f'{separator} "'.encode() in raw):
        return None
    reader = _reader(lines, separator)
    next(islice(reader, header, None))
    offset, names = len("".join(lines[: reader.line_num]).encode()), list(map(str, range(width)))

    def skip_notes(row: Any) -> str:
        is_note = "\n" not in row.text and not any(
            is_value(text(cell)) for cell in next(_reader([row.text], separator))
        )
        return "skip" if is_note else "error"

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
    if not table.num_rows or _swallowed(table[-1][-1].as_py()):
        return None
    cells = table.to_pandas(types_mapper=pd.ArrowDtype).set_axis(range(width), axis=1)
    return cells.set_axis(pd.RangeIndex(header + 2, header + 2 + len(cells)))


def _refuse_overflow(rows: list[list[str]], first: int, named: int, source: str) -> None:
    """In a row of data, an extra cell means that the others may be under the wrong names. A note may be any length."""
    usual = max(Counter(map(len, rows)).most_common(1)[0][0], named) if rows else named
    for number, row in enumerate(rows, first):
        if (len(row) > usual or any(map(text, row[named:]))) and sum(is_value(text(cell)) for cell in row) > 1:
            raise InputError(
                f"Row {number} of {source} has {len(row)} cells for {named} names. If a number or a text holds the "
                "separator, as 1,234 does, put it in quotes; otherwise name every column."
            )
    if rows and rows[-1] and _swallowed(rows[-1][-1]):
        raise _unclosed(source)


def _swallowed(last_cell: str) -> bool:
    """Whether the file's last cell is the rest of the file, after a quote that is never closed."""
    return len(last_cell.splitlines()) > 1 and any(
        is_value(text(word)) for word in re.split("[,;\t]", last_cell.splitlines()[1])
    )


def _unclosed(source: str) -> InputError:
    return InputError(f"A quote in {source} is never closed, so its rows run together. Close or remove it.")
