"""A parameter that has a value for each stratum, or each pair of them, read from a table."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from epicontrol.data import commuting, contacts
from epicontrol.data.arrange import arrange
from epicontrol.data.block import frame_block, read_block
from epicontrol.data.cells import text
from epicontrol.data.names import find
from epicontrol.errors import InputError, at_key
from epicontrol.model.declaration import Declaration, choice

_CREDITS = {"contacts": contacts.CREDIT, "italy-commuting": commuting.ITALY.credit}
_GOES_WITH = {"country": ["dataset"], "setting": ["dataset"], "sheet": ["path"], "decimal": ["path", "values"]}


class ByStratum(Declaration):
    path: Annotated[str, BeforeValidator(lambda path: str(path) if isinstance(path, PathLike) else path)] | None = None
    dataset: Annotated[str, choice(*_CREDITS)] | None = None
    values: Any = None
    column: Annotated[str, BeforeValidator(text)] | None = None
    sheet: Annotated[str, BeforeValidator(text)] | None = None
    decimal: Annotated[str, choice(".", ",")] | None = None
    country: str | None = None
    setting: Annotated[str, choice("all", *contacts.SETTINGS)] | None = None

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
        if self.dataset and self.column is not None:
            with at_key("column"):
                find(self.column, ["population"], f"the data set {self.dataset}", {})
            if self.setting:
                raise InputError("A population has no setting. Remove this key, or column.", ("setting",))
        return self

    def read(self, strata: Sequence[str]) -> np.ndarray:
        if self.dataset == "italy-commuting":
            return commuting.population(strata) if self.column else commuting.matrix(strata)
        if self.country and self.column:
            return contacts.population(self.country, strata)
        if self.country:
            return contacts.matrix(self.country, self.setting or "all", strata)
        if self.path is None:
            return arrange(frame_block(self.values, "the table"), strata, self.column, self.decimal)
        return arrange(read_block(Path(self.path), self.sheet, strata), strata, self.column, self.decimal)


def read_by_stratum(
    keys: Mapping[str, Any], strata: Sequence[str]
) -> tuple[float, ...] | tuple[tuple[float, ...], ...]:
    """The vector or matrix that a parameter's table in a study names, in the order of `strata`."""
    values = ByStratum(**keys).read(strata)
    return tuple(values.tolist()) if values.ndim == 1 else tuple(map(tuple, values.tolist()))


def credit_for(keys: Mapping[str, Any]) -> str | None:
    """Whom to credit for a public data set."""
    return _CREDITS.get(keys.get("dataset", ""))
