"""The rows of a parameter's table that are for one group, such as a location."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epicontrol.data.cells import Cells, is_number, proven_by, text
from epicontrol.data.grid import Grid
from epicontrol.data.names import matching, slug
from epicontrol.data.parameters.table import Block
from epicontrol.data.strata import match
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.wording import listed

CODE_NAME = re.compile(r"fips|geo|loc|cod[ei]|(^|_)id$")
INDEX_NAME = re.compile(r"|index|row|x|unnamed_\d+|column_\d+")


@dataclass(frozen=True)
class Group:
    """The one label that the data have in each column of `where`, and in the column `by`."""

    labels: Mapping[str, str] = field(default_factory=dict)
    by: str | None = None

    def without(self, columns: Iterable[str]) -> "Group":
        gone = set(map(slug, columns))
        labels = {name: label for name, label in self.labels.items() if slug(name) not in gone}
        return Group(labels, self.by if self.by in labels else None)

    def __str__(self) -> str:
        return listed(f"{name} '{label}'" for name, label in self.labels.items() if self.by in (None, name))


def own_rows(grid: Grid, group: Group, column: str | None, strata: Sequence[str]) -> tuple[np.ndarray, dict[str, int]]:
    """Which rows have the group's labels, and the column in which each was found. A label may have none."""
    with at_key("column"):
        value = None if column is None else grid.position(column)
    kept, keys = np.ones(len(grid.cells), dtype=bool), dict[str, int]()
    for name, label in group.labels.items():
        if found := _key(grid, name, label, [value, *keys.values()], strata):
            keys[name], kept = found[0], kept & found[1]
    if not kept.any():
        raise InputError(f"No row of {grid.source} is for {Group(group.labels)}. {grid.cure or 'Add one.'}")
    return kept, keys


def one_value(grid: Grid, group: Group, column: str | None, decimal: str | None) -> float:
    kept, keys = own_rows(grid, group, column, ())
    if group.labels and (group.by not in keys if group.by else not keys):
        cure = f"Add one, with the label in a column called {group.by or listed(group.labels, 'or')}."
        raise InputError(f"No row of {grid.source} is for {group}. {grid.cure or cure}")
    rows, numbers = np.flatnonzero(kept), grid.cells.index
    if len(rows) > 1:
        raise InputError(
            f"Rows {numbers[rows[0]]} and {numbers[rows[1]]} of {grid.source} are both for {str(group) or 'this'}. "
            "Remove one, or pick one with a where here."
        )
    columns = [
        Cells(name, grid.cells[p].to_numpy(dtype=object), lambda row: f"row {numbers[row]} of {grid.source}")
        for p, name in enumerate(grid.names)
    ]
    cells = columns[grid.position(column) if column else _only_numbers(grid, columns, list(keys.values()))]
    mark = decimal or cells.mark(lambda: proven_by(columns), grid.separator)
    value = cells.attempt(mark)[row := int(rows[0])]
    if not np.isfinite(value):
        found = f"'{text(cells.cells[row])[:40]}'" if text(cells.cells[row]) else "blank"
        raise InputError(f"{cells.name} is {found} in {cells.place(row)}. Write a number there.")
    return float(value)


def as_block(grid: Grid, kept: np.ndarray, without: Sequence[int]) -> Block:
    cells = grid.cells[kept]
    used = [position for position in range(len(grid.names)) if position not in without]
    columns = [cells[position].tolist() for position in used]
    return Block(grid.source, [grid.names[p] for p in used], columns, cells.index.tolist(), grid.separator)


def _key(
    grid: Grid, name: str, label: str, taken: list[int | None], strata: Sequence[str]
) -> tuple[int, np.ndarray] | None:
    """The column of that name, or else the one that holds the label; and the rows in which it does."""
    if match([label], strata) != [None]:
        return None
    named = grid.position(name) if matching(name, grid.names, grid.source, grid.aliases) else None
    if named is not None and (rows := _holding(grid, named, label)).any():
        return named, rows
    others = [p for p in range(len(grid.names)) if p not in taken and not _is_of_strata(grid, p, strata)]
    if is_number(label):
        others = _codes(grid, others, guess=named is None and not strata)
    found = [(position, rows) for position in others if (rows := _holding(grid, position, label)).any()]
    for position in (position for position, rows in found if (rows != found[0][1]).any()):
        both = f"{grid.names[found[0][0]]} and {grid.names[position]} of {grid.source}"
        raise InputError(f"The columns {both} both hold '{label}'. Rename the one that is meant to {name}.")
    if not found and named is not None:
        hint = "" if is_number(label) else f" {nearest(label, filter(None, grid.distinct(named)[1]))}"
        raise InputError(f"No row of {grid.source} is for {name} '{label}'. {grid.cure or 'Add one.'}{hint}")
    return found[0] if found else None


def _holding(grid: Grid, position: int, label: str) -> np.ndarray:
    """The rows with the label as it is spelt; or else in another spelling, as 6 is of 06."""
    codes, words = grid.distinct(position)
    exact = np.array([word.casefold() == label.casefold() for word in words], dtype=bool)
    return (exact if exact.any() else np.array([at == 0 for at in match(words, [label])], dtype=bool))[codes]


def _is_of_strata(grid: Grid, position: int, strata: Sequence[str]) -> bool:
    return bool(strata) and any(at is not None for at in match([grid.names[position], *grid.sample(position)], strata))


def _codes(grid: Grid, positions: list[int], guess: bool) -> list[int]:
    """Where a label that is a number may be, so that a count which happens to equal it is never taken for it."""
    numeric = {p: words for p in positions if any(map(is_number, words := grid.distinct(p)[1]))}
    named = [p for p in numeric if not INDEX_NAME.fullmatch(slug(grid.names[p]))]
    coded = [p for p in named if CODE_NAME.search(slug(grid.names[p]))]
    padded = [p for p, words in numeric.items() if any(re.fullmatch(r"0\d+", word) for word in words)]
    return padded or coded or named[: int(guess)]


def _only_numbers(grid: Grid, columns: list[Cells], keys: list[int]) -> int:
    found = [p for p, own in enumerate(columns) if own.name and p not in keys and not own.is_text]
    if len(found) != 1:
        names = [grid.names[position] for position in found] or list(filter(None, grid.names))
        raise InputError(f'Name the column of {grid.source} to read: column = "...". {nearest("", names)}', ("column",))
    return found[0]
