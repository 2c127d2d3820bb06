"""A table of a report."""

from typing import NamedTuple

NONE = "–"


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
