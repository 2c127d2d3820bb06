"""Reading a user's files."""

import codecs
import csv
import io
from pathlib import Path

from epicontrol.errors import InputError, nearest

MAX_BYTES = 50_000_000


def read_text(path: Path, max_bytes: int) -> str:
    """The text of a file in UTF-8, in UTF-16 with its mark, or else in Windows-1252."""
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except FileNotFoundError:
        siblings = [sibling.name for sibling in path.parent.glob(f"*{path.suffix}")]
        hint = nearest(path.name, siblings) if siblings else "Check its name and folder."
        raise InputError(f"There is no file '{path}'. {hint}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", error)
        raise InputError(f"'{path}' cannot be read: {reason}. Name a file that you can open.") from None
    if len(raw) > max_bytes:
        raise InputError(f"'{path}' is larger than the limit of {max_bytes / 1e6:g} MB. Cut it down.")
    utf16 = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    for encoding in ["utf-16"] if utf16 else ["utf-8-sig", "cp1252"]:
        try:
            text = raw.decode(encoding)
        except UnicodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise InputError(f"'{path}' is not a text file. Save it as plain text in UTF-8; a table as CSV.")


def read_csv(path: Path, max_rows: int) -> dict[str, list[str]]:
    """The columns of a file with commas between cells and names in its first row."""
    reader = csv.reader(io.StringIO(read_text(path, MAX_BYTES)), skipinitialspace=True)
    rows: list[list[str]] = []
    try:
        for row in filter(lambda row: any(text.strip() for text in row), reader):
            rows.append(row)
            if len(rows[0]) < 2 or len(row) != len(rows[0]):
                raise InputError(
                    f"Line {reader.line_num} of {path.name} does not fit a table: it begins "
                    f"'{','.join(row)[:40]}'. The first row must name the columns, and every row needs "
                    "one cell for each, with commas between."
                )
            if len(rows) > max_rows + 1:
                raise InputError(f"{path.name} has more rows than the limit of {max_rows:,}. Cut it down.")
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num} of {path.name} is not CSV: {error}. Check its quotes.") from None
    if len(rows) < 2:
        raise InputError(f"{path.name} has no data. It needs a row of column names, then a row for each time.")
    columns: dict[str, list[str]] = {}
    for name, *cells in zip(*rows, strict=True):
        if name in columns:
            raise InputError(f"Two columns of {path.name} are called '{name}'. Rename one.")
        if name.strip():
            columns[name] = cells
    return columns
