"""What a single cell looks like, and what a column of numbers holds: decimal marks, thousands and missing values."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError
from epicontrol.language.expression.parse import normalise

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", ".", "..", "...", "x", "-", "--", "–", "—"}
)
"""The words for a missing number or time, in lower case. They do not apply to labels: in `where`, NA is Namibia."""

UNCOMPUTED = "the formula in "
"""A workbook's formula whose value was never saved is read as this, followed by the cell's address."""

_NUMBER = re.compile(r"[-+−]?([0-9][0-9.,' ’]*|[.,][0-9]+)([eE][-+]?[0-9]+)?")


def text(cell: Any) -> str:
    """A cell as text, in one spelling. A whole number has no decimals, and a date is ISO."""
    if isinstance(cell, str):
        plain = cell if cell.isascii() else normalise(cell.replace("\ufeff", "").replace("\u200b", ""))
        return " ".join(plain.split())
    if pd.isna(cell) is True:
        return ""
    if isinstance(cell, pd.Period):
        cell = cell.end_time.floor("s")
    if isinstance(cell, np.datetime64):
        cell = pd.Timestamp(cell)
    if isinstance(cell, date):
        return cell.isoformat().removesuffix("T00:00:00") if isinstance(cell, datetime) else cell.isoformat()
    return repr(float(cell)).removesuffix(".0") if is_native(cell) else str(cell)


def distinct(column: pd.Series) -> tuple[np.ndarray, list[str]]:
    """A column factorised: each row's code, and the `text` of the cell that each code stands for."""
    try:
        codes, cells = pd.factorize(column, use_na_sentinel=False)
    except TypeError:  # Cells such as lists.
        codes, cells = pd.factorize(column.map(text))
    return codes, [text(cell) for cell in cells]


def as_words(column: pd.Series) -> np.ndarray:
    """The `text` of every cell, worked out once for each that differs."""
    codes, words = distinct(column)
    return np.array(words, dtype=object)[codes]


def is_native(cell: Any) -> bool:
    """Whether the file itself says that this is a number, as a workbook does."""
    return isinstance(cell, Real | Decimal) and not isinstance(cell, bool)


def is_missing(word: str) -> bool:
    return word.casefold() in MISSING


def is_number(word: str) -> bool:
    return bool(_NUMBER.fullmatch(word))


def is_uncomputed(word: str) -> bool:
    return word.startswith(UNCOMPUTED)


def uncomputed_fault(word: str, source: str) -> str:
    return (
        f"Cell {word.removeprefix(UNCOMPUTED)} of {source} is a formula whose value was never computed, as happens "
        "when a program writes a workbook. Open it in a spreadsheet, recalculate it, and save it again."
    )


def refuse_uncomputed(words: Iterable[str], source: str) -> None:
    if word := next(filter(is_uncomputed, words), None):
        raise InputError(uncomputed_fault(word, source))


DECIMAL_MARKS = (".", ",")


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9][0-9]{{0,2}}(?P<mark>[{thousands}' ’])([0-9]{{2,3}}(?P=mark))*[0-9]{{3}}"
    return re.compile(rf"[-+]?(({grouped}|[0-9]+)([{decimal}][0-9]*)?|[{decimal}][0-9]+)([eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def to_number(word: str, decimal: str) -> float | None:
    """`word` with `decimal` as its decimal mark; None if it cannot be read so."""
    if not (found := _PATTERNS[decimal].fullmatch(word := word.replace("−", "-"))):
        return None
    value = float((word.replace(found["mark"], "") if found["mark"] else word).replace(",", "."))
    return value if np.isfinite(value) else None


@dataclass(frozen=True)
class NumberColumn:
    """Reads one column's `cells` as numbers, and decides its decimal mark.

    `place` gives the words for where a row is, by its position, for messages.
    """

    name: str
    cells: Any
    place: Callable[[int], str]

    @cached_property
    def words(self) -> dict[str, str]:
        """The `text` of each distinct cell that is a string, and is not missing."""
        spelt = {cell: text(cell) for cell in dict.fromkeys(c for c in self.cells if isinstance(c, str))}
        return {cell: word for cell, word in spelt.items() if not is_missing(word)}

    @cached_property
    def readings(self) -> dict[str, list[float | None]]:
        """For each decimal mark, the value of each of `words`, or None where it is no number with that mark."""
        return {mark: [to_number(word, mark) for word in self.words.values()] for mark in DECIMAL_MARKS}

    @property
    def is_text(self) -> bool:
        """Whether the column plainly holds labels: none of its first cells is a number."""
        return not any(is_number(word) or is_uncomputed(word) for word in map(text, self.cells[:200]))

    @property
    def proven_mark(self) -> str | None:
        """The decimal mark, if only one fits every cell."""
        fitting = [mark for mark in DECIMAL_MARKS if None not in self.readings[mark]]
        return fitting[0] if len(fitting) == 1 else None

    def mark(self, table_mark: Callable[[], str | None], separator: str | None) -> str:
        """The decimal mark that reads the most cells.

        If both read the same cells, but differently, the file's `separator` and `table_mark()` decide. That is the mark
        that other columns prove, if any.
        """
        points, commas = self.readings["."], self.readings[","]
        if points != commas and all((a is None) == (b is None) for a, b in zip(points, commas, strict=True)):
            return self._ambiguous_mark(table_mark(), separator)
        return min(DECIMAL_MARKS, key=lambda mark: self.readings[mark].count(None))

    def read(self, mark: str) -> np.ndarray:
        """The values with this decimal `mark`, and nan for missing. A cell that is no number is refused."""
        values = self.values_or_inf(mark)
        if len(bad := np.flatnonzero(np.isinf(values))):
            raise InputError(self.fault(bad[0], mark, self.place(bad[0])))
        return values

    def values_or_inf(self, mark: str) -> np.ndarray:
        """As `read`, but with infinity for a cell that is no number."""
        read = dict(zip(self.words, self.readings[mark], strict=True))
        values = [read.get(cell, np.nan) if isinstance(cell, str) else _native_number(cell) for cell in self.cells]
        return np.array([np.inf if value is None else value for value in values], dtype=float)

    def fault(self, row: int, mark: str, place: str) -> str:
        """The message for the cell in `row`, which is no number with this `mark`."""
        word, cure = text(self.cells[row]), "Correct it, leave it blank, or leave that row out with exclude."
        if any(to_number(word, other) is not None for other in DECIMAL_MARKS):
            cure = f"The column is read with '{mark}' as its decimal mark. Correct the cell, or set decimal."
        return f"{self.name} is '{word[:40]}' in {place}, which is not a number. {cure}"

    def _ambiguous_mark(self, table_mark: str | None, separator: str | None) -> str:
        """The decimal mark of a column such as 1.234, where it could separate thousands.

        Refused if nothing settles it.
        """
        points, commas = self.readings["."], self.readings[","]
        pairs = [(word, a, b) for word, a, b in zip(self.words.values(), points, commas, strict=True) if a and b]
        marked = [(word, min(abs(a), abs(b))) for word, a, b in pairs if a != b]
        bare = [abs(a) for _, a, b in pairs if a == b] + [abs(cell) for cell in self.cells if is_native(cell)]
        mark, other = DECIMAL_MARKS if "." in marked[0][0] else DECIMAL_MARKS[::-1]
        largest = np.fmax.reduce(np.array([0, *bare], dtype=float))
        if table_mark == other or (mark == separator == "," and not table_mark and largest < 1000):
            return other
        # Whole numbers that run up to 999 and go on with 1.234 are a sign of thousands, whatever else is known.
        like_thousands = 10 * min(value for _, value in marked) < largest < 1000
        if not like_thousands and (table_mark == mark or (mark == "." and separator != ";")):
            return mark
        word = marked[0][0]
        row = next(row for row, cell in enumerate(self.cells) if text(cell) == word)
        raise InputError(
            f"{self.name} is '{word}' in {self.place(row)}, which could mean {to_number(word, '.'):g} or "
            f"{to_number(word, ','):g}. Say which mark the file uses for decimals: "
            'decimal = "." or decimal = ",".'
        )


def proven_mark_of(columns: Iterable[NumberColumn]) -> str | None:
    """The decimal mark of a whole table, if some columns prove one and none the other."""
    marks = {column.proven_mark for column in columns} - {None}
    return marks.pop() if len(marks) == 1 else None


def _native_number(cell: Any) -> float | None:
    """A cell that is not text, as a number: nan if it is missing, and None if it is no finite number."""
    if pd.isna(cell) is True:
        return np.nan
    return float(cell) if is_native(cell) and np.isfinite(float(cell)) else None
