"""What a single cell looks like. What it means is decided for its whole column, in `numbers` and `dates`."""

import re
from collections.abc import Iterable
from datetime import date, datetime
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError
from epicontrol.model.expression.parse import normalise

MISSING = frozenset(
    {"", "na", "n/a", "#n/a", "n.a.", "nan", "null", "none", ".", "..", "...", "x", "-", "--", "–", "—"}
)
"""In a column of numbers or times. In `where`, NA is Namibia."""

UNCOMPUTED = "the formula in "
"""With a cell's address, this stands for a workbook's formula whose value was never saved."""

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
    """Each row's number among a column's distinct cells, and those cells as text."""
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
