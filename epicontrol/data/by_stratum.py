"""A parameter that has a value for each stratum, or each pair of them, read from a table."""

from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, model_validator

from epicontrol.data.arrange import arrange
from epicontrol.data.block import frame_block, read_block
from epicontrol.data.cells import text
from epicontrol.errors import InputError
from epicontrol.model.declaration import Declaration, choice


class ByStratum(Declaration):
    path: Annotated[str, BeforeValidator(lambda path: str(path) if isinstance(path, PathLike) else path)] | None = None
    values: Any = None
    column: Annotated[str, BeforeValidator(text)] | None = None
    sheet: Annotated[str, BeforeValidator(text)] | None = None
    decimal: Annotated[str, choice(".", ",")] | None = None

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if sum(given is not None for given in (self.path, self.values)) != 1:
            raise InputError('Name one table: path = "contacts.csv".')
        return self

    def read(self, strata: Sequence[str]) -> np.ndarray:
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
    return None
