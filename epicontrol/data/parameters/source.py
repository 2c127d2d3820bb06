"""A parameter that has a value for each stratum, each pair of them or each group, read from a table."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import model_validator

from epicontrol.data.datasets import FLUSIGHT_LOCATIONS
from epicontrol.data.grid import Grid
from epicontrol.data.names import find
from epicontrol.data.parameters import commuting, contacts
from epicontrol.data.parameters.by_group import Group, as_block, one_value, own_rows
from epicontrol.data.parameters.table import Block, arrange, frame_block, read_block
from epicontrol.data.source import File, Source, Text
from epicontrol.data.strata import match
from epicontrol.errors import InputError, at_key
from epicontrol.language.declaration import Declaration, FrozenDict, Table, Written, choice
from epicontrol.model.arrays import GROUP, NEEDS_STRATA, NO_STRATA, PICK_A_ROW

_CREDITS = {
    "contacts": contacts.CREDIT,
    "italy-commuting": commuting.ITALY.credit,
    "flusight": FLUSIGHT_LOCATIONS.credit,
}
_OWN_TABLE = 'Give the populations from a table of your own, as in N = { path = "places.csv", column = "population" }.'
_GOES_WITH = {"country": ["dataset"], "setting": ["dataset"], "sheet": ["path"], "decimal": ["path", "values"]}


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
    """

    path: File | None = None
    dataset: Annotated[str, choice(*_CREDITS)] | None = None
    values: Annotated[Any, Written()] = None
    column: Text | None = None
    sheet: Text | None = None
    decimal: Annotated[str, choice(".", ",")] | None = None
    country: str | None = None
    setting: Annotated[str, choice("all", *contacts.SETTINGS)] | None = None
    where: Table[Text] = FrozenDict()

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if sum(given is not None for given in (self.path, self.dataset, self.values)) != 1:
            raise InputError('Name one table: path = "contacts.csv", or dataset = "contacts".')
        kind = "dataset" if self.dataset else "values" if self.path is None else "path"
        for key, kinds in _GOES_WITH.items():
            if getattr(self, key) is not None and kind not in kinds:
                raise InputError(f"This goes with {kinds[0]}, not with {kind}. Remove it.", (key,))
        for key in ("country", "setting") if self.dataset != "contacts" else ():
            if getattr(self, key) is not None:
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
        """A label in `where` takes the place of the group's in that column."""
        group = group.without(self.where)
        if self.dataset == "flusight" and (found := self._by_location(strata, group)) is not None:
            return found
        if not strata or self.dataset == "flusight":
            return np.array(self._one(group))
        if self.dataset == "italy-commuting":
            return commuting.population(strata) if self.column else commuting.matrix(strata)
        if self.country and self.column:
            return contacts.population(self.country, strata)
        if self.country:
            return contacts.matrix(self.country, self.setting or "all", strata)
        return arrange(self._of_group(group, strata) or self._block(strata), strata, self.column, self.decimal)

    def _one(self, group: Group) -> float:
        if self.country or (self.dataset and not self.column):
            raise InputError(f"This data set gives a value for each stratum, or each pair. {NEEDS_STRATA}")
        if not group.labels and not self.where:
            raise InputError(NO_STRATA)
        if self.dataset == "italy-commuting":
            return float(commuting.population([next(iter((self.where or group.labels).values()))])[0])
        grid = self._grid()
        if self.where and len(grid.cells) == 1:
            group = Group()
        return one_value(grid, group, self.column, self.decimal)

    def _by_location(self, strata: Sequence[str], group: Group) -> np.ndarray | None:
        """The populations of strata that are the hub's locations; None for strata such as ages."""
        grid = self._grid()
        known = {at for p in range(len(grid.names)) for at in match(grid.distinct(p)[1], strata)} - {None}
        if 2 * len(known) <= len(strata):
            if strata and not (group.labels or self.where):
                raise InputError(f"The strata are not locations of the hub, such as 06, CA or California. {PICK_A_ROW}")
            return None
        return np.array([one_value(grid, Group({"location": label}), self.column, ".") for label in strata])

    def _of_group(self, group: Group, strata: Sequence[str]) -> Block | None:
        """The group's rows; None if the table is the same for all groups."""
        if not group.labels and not self.where:
            return None
        try:
            grid = self._grid()
        except InputError:
            if self.where:
                raise
            return None  # A matrix with no names.
        kept, keys = own_rows(grid, group, self.column, strata)
        if kept.all() and not self.where:
            return None
        return as_block(grid, kept, [*keys.values(), *map(grid.position, self.where)])

    def _block(self, strata: Sequence[str]) -> Block:
        if self.path is None:
            return frame_block(self.values, "the table")
        return read_block(Path(self.path), self.sheet, strata)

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
                grid = grid.only(own_rows(grid, Group({name: label}), None, ())[0])
        return grid


def read_by_stratum(keys: Mapping[str, Any], strata: Sequence[str]) -> Any:
    """The number, vector or matrix that a parameter's table in a study names, in the order of `strata`."""
    keys = dict(keys)
    group = keys.pop(GROUP) if isinstance(keys.get(GROUP), Group) else Group()
    values = ByStratum(**keys).read(strata, group)
    if not values.ndim:
        return float(values)
    return tuple(values.tolist()) if values.ndim == 1 else tuple(map(tuple, values.tolist()))


def credit_for(keys: Mapping[str, Any]) -> str | None:
    """Whom to credit for a public data set."""
    return _CREDITS.get(keys.get("dataset", ""))
