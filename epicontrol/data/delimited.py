"""CSV and its kin: the separator, the header, and rows that have too many cells."""

import csv
import io
from collections import Counter
from itertools import islice

import pandas as pd

from epicontrol.data.cells import text
from epicontrol.data.files import decode
from epicontrol.data.grid import MAX_CELLS, Grid, from_rows, require_cells
from epicontrol.data.header import HEAD, header_row, is_value
from epicontrol.errors import InputError

# In order of preference: a comma or a space also turns up inside the cells of the others.
SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
OPENING = 500_000
"""How many characters are looked at for the separator and the header."""


def read_delimited(raw: bytes, source: str) -> Grid:
    content, encoding = decode(raw, source)
    opening = content if len(content) < OPENING else content[: content.find("\n", OPENING) + 1 or None]
    separator = _separator(opening, source)
    head = _rows(opening, separator, source, HEAD)
    header = header_row(head, source)
    names, below = [text(cell) for cell in head[header]], head[header + 1 :]
    width = max(
        len(names),
        Counter(len(row) for row in below if len(row) > 1).most_common(1)[0][0] if any(row[1:] for row in below) else 0,
    )
    require_cells(content.count("\n") * width, MAX_CELLS, source)
    regular = all(len(row) <= width for row in below) and width == len(names)
    cells = _quickly(content, separator, header, width, source) if regular else None
    if cells is None:
        rows = _rows(content, separator, source)[header + 1 :]
        _refuse_overflow(rows, header + 2, len(names), width, source)
        cells = from_rows(rows, len(names), header + 2)
    layout = f"text in {encoding} with {SEPARATORS[separator]}", f"names in row {header + 1}"
    return Grid(source, names, cells, layout, separator)


def _rows(content: str, separator: str, source: str, count: int | None = None) -> list[list[str]]:
    reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True)
    try:
        return list(islice(reader, count))
    except csv.Error:
        raise _unclosed(source) from None


def _separator(opening: str, source: str) -> str:
    """The first that cuts about as many rows as any other into the same number of cells, with a value among them."""
    scores = {}
    for separator in SEPARATORS:
        rows = _rows(opening, separator, source, HEAD) if separator in opening else []
        widths = Counter(len(row) for row in rows if len(row) > 1 and any(is_value(text(cell)) for cell in row))
        scores[separator] = widths.total() + max(widths.values(), default=0)
    if not (best := max(scores.values())):
        raise InputError(
            f"{source} has no data. It needs a row of column names, then a row for each time, with the time and "
            "at least one value, and commas, semicolons or tabs between them."
        )
    return next(separator for separator, score in scores.items() if score >= 0.6 * best)


def _quickly(content: str, separator: str, header: int, width: int, source: str) -> pd.DataFrame | None:
    """Every cell as text, by pandas; None if some row is too long for that."""
    try:
        cells = pd.read_csv(
            io.BytesIO(content.encode()),
            sep=separator,
            header=None,
            names=range(width),
            skiprows=header + 1,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        if "EOF inside string" in str(error):
            raise _unclosed(source) from None
        return None
    cells.index += header + 2
    return cells


def _refuse_overflow(rows: list[list[str]], first: int, named: int, usual: int, source: str) -> None:
    """In a row of data, an extra cell means that the others may be under the wrong names. A note may be any length."""
    for number, row in enumerate(rows, first):
        if (len(row) > usual or any(map(text, row[named:]))) and sum(is_value(text(cell)) for cell in row) > 1:
            raise InputError(
                f"Row {number} of {source} has {len(row)} cells for {named} names. If a number or a text holds the "
                "separator, as 1,234 does, put it in quotes; otherwise name every column."
            )
    if rows and rows[-1] and "\n" in rows[-1][-1].strip("\n") and rows[-1][-1].endswith("\n"):
        raise _unclosed(source)


def _unclosed(source: str) -> InputError:
    return InputError(f"A quote in {source} is never closed, so its rows run together. Close or remove it.")
