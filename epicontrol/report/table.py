"""A table of a report."""

from typing import NamedTuple

NONE = "–"


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]

    def turned(self) -> "Table":
        """With its columns as rows."""
        header, *rows = map(list, zip(self.header, *self.rows, strict=True))
        return Table(header, rows)
