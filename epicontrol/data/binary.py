"""Workbooks and Parquet files. Both are compressed, so their size is checked before they are unpacked."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from itertools import chain
from typing import Any, Literal, NamedTuple

from epicontrol.data.cells import UNCOMPUTED, is_number, refuse_uncomputed, text
from epicontrol.data.grid import HEAD_ROWS, MAX_CELLS, Grid, date_columns, find_header, from_rows, require_cells
from epicontrol.data.names import slug
from epicontrol.data.times import time_columns
from epicontrol.errors import InputError, nearest

MAX_UNPACKED_WORKBOOK = 100_000_000
MAX_UNPACKED_PARQUET = 1_000_000_000
MAX_SHEET_CELLS = 5_000_000
_UNSAVED = re.compile(rb"(</(\w+:)?f>|<(\w+:)?f\b[^<>]*/>)(?!\s*<(\w+:)?v>(?!0?<))")
"""In a sheet's XML, a formula that is not followed by a value other than 0."""
_RECALCULATE = re.compile(rb'fullCalcOnLoad="(1|true)"')


class SeveralSheets(InputError):
    """More than one sheet could be meant. `first` is the first of them."""

    first = ""


class _Worksheet(NamedTuple):
    """One sheet, as openpyxl reads its saved `values`; and again as its `formulas`, if any may lack a value.

    It is `uncalculated` if the workbook asks to be calculated on opening, as one does that no spreadsheet has saved.
    """

    values: Any
    formulas: Any
    uncalculated: bool


def kind_of(raw: bytes, source: str, sheet: str | None) -> Literal["workbook", "parquet", "text"]:
    """The format of a file, from its first bytes, whatever its name ends in."""
    if raw.startswith(b"PK\3\4"):
        return "workbook"
    if sheet:
        raise InputError(f"{source} is not a workbook, so it has no sheets. Remove this key.", ("sheet",))
    return "parquet" if raw.startswith(b"PAR1") else "text"


def read_workbook(raw: bytes, source: str, sheet: str | None, time: tuple[str, ...]) -> Grid:
    with _open_sheets(raw, source, sheet) as sheets:
        return _only_table(sheets, source, time) if sheet is None else _sheet_grid(sheets.popitem()[1], source)


def workbook_rows(raw: bytes, source: str, sheet: str | None) -> tuple[list[Any], str]:
    """Every row of the named sheet, or of the only one with numbers; and what to call it."""
    with _open_sheets(raw, source, sheet) as sheets:
        pages = {title: _sheet_rows(page, source) for title, page in sheets.items()}
        numeric = [title for title, rows in pages.items() if any(is_number(text(c)) for c in chain(*rows.values()))]
        first, *others = numeric or pages
    if others and numeric:
        raise InputError(
            f'{source} has several sheets. Name the one to read, as in sheet = "{first}". {nearest("", numeric)}',
            ("sheet",),
        )
    rows = pages[first]
    return [rows.get(number, []) for number in range(1, max(rows, default=0) + 1)], f"{source} (sheet {first})"


@contextmanager
def _open_sheets(raw: bytes, source: str, sheet: str | None) -> Iterator[dict[str, _Worksheet]]:
    """The named sheet, or else all that are visible, by title."""
    import openpyxl

    with _reporting_damage(source, "an xlsx workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About formatting that is not read.
        archive = zipfile.ZipFile(io.BytesIO(raw))
        _require_unpacked_size(sum(part.file_size for part in archive.infolist()), MAX_UNPACKED_WORKBOOK, source)
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        parts = [name for name in archive.namelist() if name.endswith(".xml")]
        may_be_unsaved = any(_UNSAVED.search(archive.read(name)) for name in parts)
        formulas = openpyxl.load_workbook(io.BytesIO(raw), read_only=True) if may_be_unsaved else None
        uncalculated = any(_RECALCULATE.search(archive.read(name)) for name in parts if name.endswith("workbook.xml"))
        sheets = {
            text(own.title): _Worksheet(own, formulas and formulas[own.title], uncalculated) for own in book.worksheets
        }
        if sheet is None:
            yield {title: page for title, page in sheets.items() if page.values.sheet_state == "visible"}
            return
        title = next((title for title in sheets if title.casefold() == text(sheet).casefold()), None)
        if title is None:
            raise InputError(f"{source} has no sheet '{sheet}'. {nearest(sheet, sheets)}", ("sheet",))
        yield {title: sheets[title]}


def _only_table(sheets: dict[str, _Worksheet], source: str, time: tuple[str, ...]) -> Grid:
    """The grid of the first sheet that has times. It is refused if another such sheet has a column of the same name."""
    usable: dict[str, set[str]] = {}
    for title, page in sheets.items():
        with suppress(InputError):
            grid = _sheet_grid(page, source, HEAD_ROWS)
            times = date_columns(grid.names) or time_columns(grid, time)
            usable[title] = {slug(name) for position, name in enumerate(grid.names) if position not in times} - {""}
    first, *others = usable or sheets
    if usable and (alike := [title for title in others if usable[title] & usable[first]]):
        error = SeveralSheets(
            f"The sheets '{first}' and '{alike[0]}' of {source} have columns of the same name. "
            f'Name the one to read, as in sheet = "{first}".',
            ("sheet",),
        )
        error.first = first
        raise error
    grid = _sheet_grid(sheets[first], source)
    unread = [f"other sheets, for the key sheet: {', '.join(others)}"] if others else []
    return replace(grid, layout=(*grid.layout, *unread))


def _sheet_rows(sheet: _Worksheet, source: str, count: int | None = None) -> dict[int, list[Any]]:
    """The cells of the first `count` rows, by row number. Empty rows are left out, since there may be a million."""
    from openpyxl.utils import get_column_letter

    rows = {number: list(row) for number, row in _numbered_rows(sheet.values, source, count, values_only=True)}
    if sheet.formulas:
        for number, position in _uncomputed(sheet, source, count):
            rows[number][position] = f"{UNCOMPUTED}{get_column_letter(position + 1)}{number}"
    return rows


def _numbered_rows(page: Any, source: str, count: int | None, values_only: bool = False) -> Iterator[tuple[int, Any]]:
    seen = 0
    page.reset_dimensions()  # Some programs write a wrong size.
    for number, row in enumerate(page.iter_rows(max_row=count, values_only=values_only), 1):
        if row:
            require_cells(seen := seen + len(row), MAX_SHEET_CELLS, source)
            yield number, row


def _uncomputed(sheet: _Worksheet, source: str, count: int | None) -> list[tuple[int, int]]:
    """The row's number and the position of each formula that has no value. Some programs save a 0 for every one."""
    both = zip(_numbered_rows(sheet.formulas, source, count), _numbered_rows(sheet.values, source, count), strict=True)
    saved = {
        (number, position): cell
        for (number, formulas), (_, cells) in both
        for position, cell in enumerate(cells)
        if formulas[position].data_type == "f"
    }
    if sheet.uncalculated and all(cell.value in (0, None) for cell in saved.values()):
        return list(saved)
    return [place for place, cell in saved.items() if cell.value is None and cell.data_type != "str"]  # Or empty text.


def _sheet_grid(sheet: _Worksheet, source: str, count: int | None = None) -> Grid:
    source = f"{source} (sheet {sheet.values.title})"
    rows = _sheet_rows(sheet, source, count)
    head = [rows.get(number, []) for number in range(1, HEAD_ROWS + 1)]
    filled = {position for row in head for position, cell in enumerate(row) if cell is not None}
    used = sorted({*range(min(max(filled, default=0), HEAD_ROWS)), *filled})  # A stray cell may be 16,000 columns out.

    def cut(row: list[Any]) -> list[Any]:
        return [row[position] if position < len(row) else None for position in used]

    try:
        header, names = find_header(list(map(cut, head)), source)
    except InputError:
        refuse_uncomputed((text(cell) for row in head for cell in cut(row)), source)
        raise
    refuse_uncomputed(names, source)
    rows = {number: row for number, row in rows.items() if number > header + 1}
    require_cells(len(rows) * len(used), MAX_SHEET_CELLS, source)
    cells = from_rows({number: cut(row) for number, row in rows.items()}, len(names))
    return Grid(source, names, cells, ("a workbook", f"names in row {header + 1}"))


def parquet_frame(raw: bytes, source: str) -> Any:
    import pyarrow.parquet

    with _reporting_damage(source, "a Parquet file"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(raw))
        about = file.metadata
        require_cells(about.num_rows * about.num_columns, MAX_CELLS, source)
        size = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        _require_unpacked_size(size, MAX_UNPACKED_PARQUET, source)
        return file.read().to_pandas()


def _require_unpacked_size(size: int, limit: int, source: str) -> None:
    if size > limit:
        raise InputError(
            f"{source} unpacks to {size / 1e6:,.0f} MB, and the limit is {limit / 1e6:,.0f} MB. "
            "Save the rows and columns that you need as a file of their own."
        )


@contextmanager
def _reporting_damage(source: str, kind: str) -> Iterator[None]:
    """Turn any exception into an InputError, since the libraries report a damaged file with those of every type."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(f"{source} cannot be read as {kind} ({error}). Save it again, as xlsx or CSV.") from None
