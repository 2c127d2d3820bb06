"""The settings of the regression."""

from typing import Annotated, Any

from pydantic import Field, PlainValidator

from epicontrol.errors import InputError
from epicontrol.language.declaration import (
    Declaration,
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

MAX_POINTS = 100_000


def _axis(value: Any) -> int | tuple[float, ...]:
    if is_list(value) and len(value):
        return tuple(sorted(set(map(number, value))))
    if is_list(value) or not 2 <= (count := whole(value)) <= MAX_POINTS:
        raise InputError(f"Give the number of evenly spaced values, from 2 to {MAX_POINTS:,}; or a list of values.")
    return count


class LassoBasis(Declaration):
    """Regression of each row's change on the model's flows, for a fit with `states` (Calafiore et al., 2020).

    It matches one step at a time and not a whole run, so its status is "feasible".

    Args:
        penalty: λ, the weight on the sum of the coefficients' sizes. A list is chosen from on the validation rows.
            By default 0, or with validation rows the best of a few that suit the data.
        forgetting: Each step's weight is this to the power of its age, in the model's unit of time.
        grid: For a constant that does not enter linearly, a number of evenly spaced values or a list. By default
            the values are log-spaced, and the best is refined.
        scale: An expression of the compartments that divides each step's errors, such as "I".
        solver: "nnls", SciPy's active-set method; or "ipopt" or "cyipopt" for the same problem.
    """

    name: Annotated[str, choice("lasso_basis")] = "lasso_basis"
    penalty: Annotated[tuple[NotNegative, ...], Many] = ()
    forgetting: Annotated[Positive, Field(le=1)] = 1.0
    grid: Named[Annotated[int | tuple[float, ...], PlainValidator(_axis), Written(int, [float])]] = FrozenDict()
    scale: str | None = None
    solver: Annotated[str, choice("nnls", "ipopt", "cyipopt")] = "nnls"

    @property
    def backend(self) -> str:
        return "scipy" if self.solver == "nnls" else "casadi"
