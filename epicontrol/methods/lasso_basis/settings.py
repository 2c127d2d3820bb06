"""The settings of the Lasso basis."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator

from epicontrol.errors import InputError
from epicontrol.language.declaration import (
    FrozenDict,
    Many,
    Named,
    NotNegative,
    Positive,
    Written,
    choice,
    is_list,
    number,
    whole,
)
from epicontrol.methods.direct import Starter

MAX_POINTS = 100_000


def _axis(value: Any) -> int | tuple[float, ...]:
    if is_list(value) and len(value):
        return tuple(sorted(set(map(number, value))))
    if is_list(value) or not 2 <= (count := whole(value)) <= MAX_POINTS:
        raise InputError(f"Give the number of evenly spaced values, from 2 to {MAX_POINTS:,}; or a list of values.")
    return count


class LassoSettings(Starter):
    """The fields of `LassoBasis`, whose docstring describes them."""

    name: Annotated[str, choice("lasso_basis")] = "lasso_basis"
    penalty: Annotated[tuple[NotNegative, ...], Many] = ()
    forgetting: Annotated[Positive, Field(le=1)] = 1.0
    grid: Named[Annotated[int | tuple[float, ...], PlainValidator(_axis), Written(int, [float])]] = FrozenDict()
    scale: str | None = None
    solver: Annotated[str, choice("nnls", "ipopt", "cyipopt")] = "nnls"

    @property
    def backend(self) -> str:
        return "scipy" if self.solver == "nnls" else "casadi"
