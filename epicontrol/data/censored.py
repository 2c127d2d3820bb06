"""Interval-censored counts, such as `<5` and `1-4`. Each is held as the midpoint and the half-width of its range."""

import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from epicontrol.data.cells import DECIMAL_MARKS, is_missing, is_native, text, to_number
from epicontrol.data.names import AGE_NAME, words_of

_BELOW = re.compile(r"(?:(?P<strict><)|<=|≤|⩽) ?([0-9]{1,9})")
_BETWEEN = re.compile(r"([0-9]{1,9}) ?(?:[-‐‑‒–—−]|to) ?([0-9]{1,9})")


def count_range(word: str) -> tuple[int, int] | None:
    """The least and the greatest count that `word` allows: (0, 4) for "<5". None if it is no range of counts."""
    if found := _BELOW.fullmatch(word):
        low, high = 0, int(found[2]) - bool(found["strict"])
    elif found := _BETWEEN.fullmatch(word):
        low, high = int(found[1]), int(found[2])
    else:
        return None
    return (low, high) if low <= high else None


def holds_counts(name: str, words: Iterable[str]) -> bool:
    """Whether ranges among a column's distinct `words` are censored counts, and not labels such as age bands.

    Its numbers must be whole, and at least as many as its other words. A bound such as "<5" is neither.
    """
    if any(AGE_NAME.fullmatch(word) for word in words_of(name)) and not re.search(r"(?i)\d|all.?age", name):
        return False
    numbers = others = 0
    for word in words:
        if readings := [value for mark in DECIMAL_MARKS if (value := to_number(word, mark)) is not None]:
            if all(value % 1 for value in readings):
                return False
            numbers += 1
        elif not is_missing(word) and not _BELOW.fullmatch(word):
            others += 1
    return numbers >= others


def split_ranges(cells: np.ndarray, are_counts: Callable[[], bool]) -> tuple[np.ndarray, np.ndarray | None]:
    """`cells` with each range replaced by its midpoint, and each cell's half-width; None if none is a range.

    A pair of numbers, [low, high], is always a range. Text is one only if `are_counts()`.
    """
    words = dict.fromkeys(cell for cell in cells if isinstance(cell, str))
    written = {cell: bounds for cell in words if not cell.isdigit() and (bounds := count_range(text(cell)))}
    if written and not are_counts():
        written = {}
    if not written and not {list, tuple} & set(map(type, cells)):
        return cells, None
    midpoints, half_widths = cells.copy(), np.zeros(len(cells))
    for row, cell in enumerate(cells):
        if bounds := written.get(cell) if isinstance(cell, str) else _pair(cell):
            midpoints[row], half_widths[row] = (bounds[0] + bounds[1]) / 2, (bounds[1] - bounds[0]) / 2
    return midpoints, half_widths


def _pair(cell: Any) -> Any:
    is_pair = isinstance(cell, list | tuple) and len(cell) == 2 and all(map(is_native, cell))
    return cell if is_pair and cell[0] <= cell[1] else None


def as_cells(values: np.ndarray, half_widths: np.ndarray) -> list[Any]:
    """A column as `split_ranges` reads it back: a number for an exact cell, and [low, high] for a censored one."""
    pairs = zip(values.tolist(), half_widths.tolist(), strict=True)
    return [[value - half, value + half] if half else value for value, half in pairs]
