"""A parameter whose value for each stratum, each pair of them or each group is read from a table that has no times."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import model_validator

from epicontrol.data import mixing
from epicontrol.data.cells import NumberColumn, is_number, proven_mark_of, text
from epicontrol.data.datasets import FLUSIGHT_LOCATIONS
from epicontrol.data.grid import Grid
from epicontrol.data.matrices import StrataTable, arrange, joined, table_from_file, table_from_frame
from epicontrol.data.names import find, matching, slug
from epicontrol.data.source import File, Source, Text
from epicontrol.data.strata import match
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.axes import Along, Axes, Labels
from epicontrol.language.declaration import Declaration, FrozenDict, Many, Table, Written, choice
from epicontrol.language.wording import listed

NEEDS_STRATA = 'Add strata to the model, as in strata = ["0-19", "20-64", "65+"].'
PICK_A_ROW = 'To read one row, give [data] a by or a where; or write here, say, where = { location = "06" }.'
NO_STRATA = f"A table here gives a value for each stratum, or each pair. {NEEDS_STRATA} {PICK_A_ROW}"
GROUP = "group"
"""The key under which a study tells a parameter's table whose data it has."""
_CREDITS = {
    "contacts": mixing.CONTACTS_CREDIT,
    "italy-commuting": mixing.ITALY_COMMUTING.credit,
    "flusight": FLUSIGHT_LOCATIONS.credit,
}
_OWN_TABLE = 'Give the populations from a table of your own, as in N = { path = "places.csv", column = "population" }.'
_GOES_WITH = {"country": ["dataset"], "setting": ["dataset"], "sheet": ["path"], "decimal": ["path", "values"]}
CODE_NAME = re.compile(r"fips|geo|loc|cod[ei]|(^|_)id$")
INDEX_NAME = re.compile(r"|index|row|x|unnamed_\d+|column_\d+")


@dataclass(frozen=True)
class Group:
    """Whose rows to read: the one label that the study's data have in each column of `where` and `by`."""

    labels: Mapping[str, str] = field(default_factory=dict)
    by: str | None = None

    def without(self, columns: Iterable[str]) -> "Group":
        gone = set(map(slug, columns))
        labels = {name: label for name, label in self.labels.items() if slug(name) not in gone}
        return Group(labels, self.by if self.by in labels else None)

    def __str__(self) -> str:
        return listed(f"{name} '{label}'" for name, label in self.labels.items() if self.by in (None, name))


class ByStratum(Declaration):
    """A value for each stratum, pair or group, read from a table.

    Args:
        path: A file. In a study, it is relative to the study file.
        dataset: A public data set, in place of `path`.
        column: The column that holds the values. With a data set, "population".
        sheet: A workbook's sheet.
        decimal: The decimal mark.
        country: Whose contacts, or population, to take from the data set contacts.
        setting: Where those contacts take place. By default all.
        where: Keeps the rows that have this label in each named column.
        values: The numbers themselves, as a list or a list of lists.
        axis: With several axes of strata, the one that the values belong to, or a list. By default their labels or
            their number show it.
    """

    path: File | None = None
    dataset: Annotated[str, choice(*_CREDITS)] | None = None
    values: Annotated[Any, Written([object])] = None
    axis: Annotated[tuple[str, ...], Many] = ()
    column: Text | None = None
    sheet: Text | None = None
    decimal: Annotated[str, choice(".", ",")] | None = None
    country: str | None = None
    setting: Annotated[str, choice("all", *mixing.SETTINGS)] | None = None
    where: Table[Text] = FrozenDict()

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if sum(given is not None for given in (self.path, self.dataset, self.values)) != 1:
            raise InputError('Name one table: path = "contacts.csv", or dataset = "contacts".')
        kind = "dataset" if self.dataset else "values" if self.path is None else "path"
        for key, kinds in _GOES_WITH.items():
            if getattr(self, key) is not None and kind not in kinds:
                raise InputError(f"This goes with {kinds[0]}, not with {kind}. Remove it.", (key,))
        for key in ("country", "setting"):
            if getattr(self, key) is not None and self.dataset != "contacts":
                raise InputError(f"This goes with the data set contacts, not with {self.dataset}. Remove it.", (key,))
        if self.dataset == "contacts" and not self.country:
            raise InputError('Name a country, as in country = "Italy".', ("country",))
        if self.dataset == "contacts" and self.where:
            raise InputError("The data set contacts is picked by country. Remove this key.", ("where",))
        if self.dataset == "flusight" and self.column is None:
            raise InputError('This data set gives a parameter one thing: write column = "population".', ("column",))
        if self.dataset and self.column is not None:
            with at_key("column"):
                find(self.column, ["population"], f"the data set {self.dataset}", {})
            if self.setting:
                raise InputError("A population has no setting. Remove this key, or column.", ("setting",))
        return self

    def read(self, strata: Sequence[str], group: Group) -> np.ndarray:
        """The number, vector or matrix for this `group`.

        A label in `where` takes the place of the group's in that column.
        """
        group = group.without(self.where)
        if self.dataset == "flusight" and (found := self._by_location(strata, group)) is not None:
            return found
        if not strata or self.dataset == "flusight":
            return np.array(self._scalar(group))
        if self.dataset == "italy-commuting":
            return mixing.area_populations(strata) if self.column else mixing.commuting_matrix(strata)
        if self.country and self.column:
            return mixing.age_populations(self.country, strata)
        if self.country:
            return mixing.contact_matrix(self.country, self.setting or "all", strata)
        if isinstance(strata, Labels) and strata.crossed:
            known = [*strata, *dict.fromkeys(label for own in strata.axes.values() for label in own)]
            table = self._group_table(group, known) or self._table(known)
            return arrange(*joined(table, strata, self.column), self.decimal)
        return arrange(self._group_table(group, strata) or self._table(strata), strata, self.column, self.decimal)

    def on_axes(self, strata: Labels, group: Group) -> tuple[np.ndarray, Axes]:
        """`read`, for whichever of several axes the table has the labels or the length of."""
        with at_key("axis"):
            choices = [strata.ordered(strata.named(self.axis))] if self.axis else strata.subsets
        if self.path and self.axis and self.axis != choices[0] and not self._named(strata, choices[0]) > 0:
            raise InputError(
                "A file with no labels has its axes in the model's order. Label it, or turn it round.", ("axis",)
            )
        found, faults = dict[Axes, np.ndarray](), dict[Axes, InputError]()
        for axes in choices:
            try:
                found[axes] = self.read(strata.along(axes), group)
            except InputError as error:
                faults[axes] = error
        if len(found) == 1 and not (self.axis or self.column or self.dataset):
            self._require_no_heading_of(
                strata.along(axis for axis in strata.axes if axis not in next(iter(found))),
                strata.along(next(iter(found))),
            )
        if len(found) == 1 or (found and not next(iter(found.values())).ndim):
            return next((values, axes) for axes, values in found.items())
        if found:
            either = listed((" by ".join(axes) for axes in found), "or")
            raise InputError(f'This fits the axis {either}. Say which, as in axis = "{[*found][-1][0]}".')
        if len({error.message for error in faults.values()}) == 1:
            raise faults[choices[0]]
        meant = max(choices, key=lambda axes: self._named(strata, axes))
        if self._named(strata, meant) <= 0:
            causes = " ".join(f"For {' by '.join(axes)}: {error.message}" for axes, error in reversed(faults.items()))
            raise InputError(f"This fits no axis of the strata. {causes}")
        raise InputError(
            f"This has labels of the axis {' by '.join(meant)}, but does not fit it. {faults[meant].message}"
        )

    def _require_no_heading_of(self, others: Labels, own: Sequence[str]) -> None:
        """A table by age and region that has lost all regions but one would otherwise pass for one by age."""
        names = self._table([*others.every]).names if others else []
        names = [name for name in names if not name.isdigit() and not set(match([name], own)) - {None}]
        for axis, labels in others.axes.items():
            if name := next((n for n, at in zip(names, match(names, labels), strict=True) if at is not None), None):
                cure = f'Fill in a column for each; or to use this one for all, write column = "{name}".'
                raise InputError(f"This has a column for the {axis} {name}, but no numbers for the others. {cure}")

    def _named(self, strata: Labels, axes: Axes) -> int:
        """How many of these axes the table has some labels of, less how many it has none of."""
        if self.dataset:
            return 0
        table = self._table([*strata.every])
        words = [*table.names, *(word for position in range(len(table.names)) for word in table.words(position))]
        return sum(1 if set(match(words, strata.axes[axis])) - {None} else -1 for axis in axes)

    def _scalar(self, group: Group) -> float:
        if self.country or (self.dataset and not self.column):
            raise InputError(f"This data set gives a value for each stratum, or each pair. {NEEDS_STRATA}")
        if not group.labels and not self.where:
            raise InputError(NO_STRATA)
        if self.dataset == "italy-commuting":
            return float(mixing.area_populations([next(iter((self.where or group.labels).values()))])[0])
        grid = self._grid()
        if self.where and len(grid.cells) == 1:
            group = Group()
        return _group_value(grid, group, self.column, self.decimal)

    def _by_location(self, strata: Sequence[str], group: Group) -> np.ndarray | None:
        """The populations of strata that are the hub's locations; None for strata such as ages."""
        grid = self._grid()
        known = {at for p in range(len(grid.names)) for at in match(grid.distinct(p)[1], strata)} - {None}
        if 2 * len(known) <= len(strata):
            if strata and not (group.labels or self.where):
                raise InputError(f"The strata are not locations of the hub, such as 06, CA or California. {PICK_A_ROW}")
            return None
        return np.array([_group_value(grid, Group({"location": label}), self.column, ".") for label in strata])

    def _group_table(self, group: Group, strata: Sequence[str]) -> StrataTable | None:
        """The group's rows; None if the table is the same for all groups."""
        if not group.labels and not self.where:
            return None
        try:
            grid = self._grid()
        except InputError:
            if self.where:
                raise
            return None  # A matrix with no names.
        kept, keys = _group_rows(grid, group, self.column, strata)
        if kept.all() and not self.where:
            return None
        return _as_strata_table(grid, kept, [*keys.values(), *map(grid.position, self.where)])

    def _table(self, strata: Sequence[str]) -> StrataTable:
        if self.path is None:
            return table_from_frame(self.values, "the table")
        return table_from_file(Path(self.path), self.sheet, strata)

    def _grid(self) -> Grid:
        """The rows that `where` keeps."""
        if self.dataset:
            with at_key("dataset"):
                grid = replace(FLUSIGHT_LOCATIONS.grid(self.dataset), cure=_OWN_TABLE)
        else:
            grid = Source(path=self.path, values=self.values, sheet=self.sheet).grid()
        for name, label in self.where.items():
            with at_key("where", name):
                grid.position(name)
                grid = grid.only(_group_rows(grid, Group({name: label}), None, ())[0])
        return grid


def read_by_stratum(keys: Mapping[str, Any], strata: Labels) -> Any:
    """The number, vector or matrix that a parameter's table in a study names, in the order of `strata`."""
    keys = dict(keys)
    group = keys.pop(GROUP) if isinstance(keys.get(GROUP), Group) else Group()
    table = ByStratum(**keys)
    values, axes = table.on_axes(strata, group) if strata.crossed or table.axis else (table.read(strata, group), ())
    if not values.ndim:
        return float(values)
    rows = values.tolist() if values.ndim == 1 else map(tuple, values.tolist())
    return Along(rows, axes) if strata.crossed else tuple(rows)


def credit_for(keys: Mapping[str, Any]) -> str | None:
    """Whom to credit for a public data set."""
    return _CREDITS.get(keys.get("dataset", ""))


def _group_rows(
    grid: Grid, group: Group, column: str | None, strata: Sequence[str]
) -> tuple[np.ndarray, dict[str, int]]:
    """A mask of the rows that have the group's labels, and the position of the column in which each label was found."""
    with at_key("column"):
        value = None if column is None else grid.position(column)
    kept, keys = np.ones(len(grid.cells), dtype=bool), dict[str, int]()
    for name, label in group.labels.items():
        if found := _label_column(grid, name, label, [value, *keys.values()], strata):
            keys[name], kept = found[0], kept & found[1]
    if not kept.any():
        raise InputError(f"No row of {grid.source} is for {Group(group.labels)}. {grid.cure or 'Add one.'}")
    return kept, keys


def _group_value(grid: Grid, group: Group, column: str | None, decimal: str | None) -> float:
    """The one number that `grid` has for a group, in the `column` named or else in its only column of numbers."""
    kept, keys = _group_rows(grid, group, column, ())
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
        NumberColumn(name, grid.cells[p].to_numpy(dtype=object), lambda row: f"row {numbers[row]} of {grid.source}")
        for p, name in enumerate(grid.names)
    ]
    cells = columns[grid.position(column) if column else _only_number_column(grid, columns, list(keys.values()))]
    mark = decimal or cells.mark(lambda: proven_mark_of(columns), grid.separator)
    value = cells.values_or_inf(mark)[row := int(rows[0])]
    if not np.isfinite(value):
        found = f"'{text(cells.cells[row])[:40]}'" if text(cells.cells[row]) else "blank"
        raise InputError(f"{cells.name} is {found} in {cells.place(row)}. Write a number there.")
    return float(value)


def _as_strata_table(grid: Grid, kept: np.ndarray, without: Sequence[int]) -> StrataTable:
    cells = grid.cells[kept]
    used = [position for position in range(len(grid.names)) if position not in without]
    columns = [cells[position].tolist() for position in used]
    return StrataTable(grid.source, [grid.names[p] for p in used], columns, cells.index.tolist(), grid.separator)


def _label_column(
    grid: Grid, name: str, label: str, taken: list[int | None], strata: Sequence[str]
) -> tuple[int, np.ndarray] | None:
    """The position of the column that holds a group's `label`, and a mask of its rows; None if there is none.

    That is the column called `name`, or else any that is not `taken` and holds no strata.
    """
    if match([label], strata) != [None]:
        return None
    named = grid.position(name) if matching(name, grid.names, grid.source, grid.aliases) else None
    if named is not None and (rows := _rows_with_label(grid, named, label)).any():
        return named, rows
    others = [p for p in range(len(grid.names)) if p not in taken and not _is_of_strata(grid, p, strata)]
    if is_number(label):
        others = _code_columns(grid, others, guess=named is None and not strata)
    found = [(position, rows) for position in others if (rows := _rows_with_label(grid, position, label)).any()]
    if rivals := [position for position, rows in found if (rows != found[0][1]).any()]:
        both = f"{grid.names[found[0][0]]} and {grid.names[rivals[0]]} of {grid.source}"
        raise InputError(f"The columns {both} both hold '{label}'. Rename the one that is meant to {name}.")
    if not found and named is not None:
        hint = "" if is_number(label) else f" {nearest(label, filter(None, grid.distinct(named)[1]))}"
        raise InputError(f"No row of {grid.source} is for {name} '{label}'. {grid.cure or 'Add one.'}{hint}")
    return found[0] if found else None


def _rows_with_label(grid: Grid, position: int, label: str) -> np.ndarray:
    """The rows with the label as it is spelt; or else in another spelling, as 6 is of 06."""
    codes, words = grid.distinct(position)
    exact = np.array([word.casefold() == label.casefold() for word in words], dtype=bool)
    return (exact if exact.any() else np.array([at == 0 for at in match(words, [label])], dtype=bool))[codes]


def _is_of_strata(grid: Grid, position: int, strata: Sequence[str]) -> bool:
    return bool(strata) and any(at is not None for at in match([grid.names[position], *grid.sample(position)], strata))


def _code_columns(grid: Grid, positions: list[int], guess: bool) -> list[int]:
    """Those of `positions` that may hold numeric labels, so that a count is never taken for one.

    They are zero-padded, or named as codes are. Failing those, with `guess`, it is the first column of numbers.
    """
    numeric = {p: words for p in positions if any(map(is_number, words := grid.distinct(p)[1]))}
    named = [p for p in numeric if not INDEX_NAME.fullmatch(slug(grid.names[p]))]
    coded = [p for p in named if CODE_NAME.search(slug(grid.names[p]))]
    padded = [p for p, words in numeric.items() if any(re.fullmatch(r"0\d+", word) for word in words)]
    return padded or coded or named[: int(guess)]


def _only_number_column(grid: Grid, columns: list[NumberColumn], keys: list[int]) -> int:
    found = [p for p, own in enumerate(columns) if own.name and p not in keys and not own.is_text]
    if len(found) != 1:
        names = [grid.names[position] for position in found] or list(filter(None, grid.names))
        raise InputError(f'Name the column of {grid.source} to read: column = "...". {nearest("", names)}', ("column",))
    return found[0]
