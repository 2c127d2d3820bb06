"""A control as declared: its bounds, and what it does outside a plan."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, PlainValidator

from epicontrol.errors import InputError
from epicontrol.language.clock import Period
from epicontrol.language.declaration import (
    AT_IMPORT,
    OR_FALSE,
    Declaration,
    Formula,
    Positive,
    Written,
    choice,
    formula,
    is_list,
    pair,
)
from epicontrol.language.expression.tree import Expr
from epicontrol.language.steps import FromColumn, Steps, function_of_time

Reading = Annotated[str, choice("mean", "minimum")]
"""What a feedback law responds to, among the cases of an uncertain model."""
COST = Written(Formula, [Formula])


def cost(value: Any) -> float | str:
    """A list, with a value for each stratum, is kept as the text of one."""
    if is_list(value) and any(map(is_list, value)):
        raise InputError("Declare the matrix as a parameter, and write its name here.")
    return f"[{', '.join(str(formula(each)) for each in value)}]" if is_list(value) else formula(value)


class Law(Declaration):
    """u = idle - look_ahead * (the slope in u of the rate at which `perception` changes) / cost, within its bounds.

    Args:
        perception: ψ, the expression of the compartments that the law reacts to.
        cost: κ, a number or an expression, or a list by stratum. It may name a parameter that a fit estimates.
        look_ahead: τ, in the model's unit of time.
        active: `[from, to]`. Outside it the control is idle.
        on: Under uncertainty, whether the law follows the "mean" of what the cases call for, or the "minimum".
    """

    perception: Annotated[str, BeforeValidator(formula)]
    cost: Annotated[float | str, PlainValidator(cost), COST]
    look_ahead: Positive = 1.0
    active: Period | None = None
    on: Reading = "mean"


class ByFeedback(Declaration):
    """A history that reacts to the state.

    Args:
        feedback: The law that the control follows.
    """

    feedback: Law

    def costing(self, cost: Expr) -> Self:
        """For one stratum's control."""
        return self.model_construct(feedback=Law.model_construct(**{**dict(self.feedback), "cost": cost}))


History = Steps | FromColumn | ByFeedback
HISTORIES = Written(History, [Steps | FromColumn])


def _history(value: Any) -> History | tuple[History, ...]:
    if is_list(value) and len(value) and all(isinstance(each, Mapping | Steps) for each in value):
        return tuple(map(_steps, value))
    if isinstance(value, Mapping) and "feedback" in value:
        return ByFeedback(**value)
    return value if isinstance(value, ByFeedback) else _steps(value)


def _steps(value: Any) -> Steps | FromColumn:
    if isinstance(history := function_of_time(value), Steps) and history.linear:
        raise InputError("A control holds its value between steps. Remove this key.", ("linear",))
    return history


class ControlVariable(Declaration):
    """What a plan may choose.

    Args:
        bounds: `[lower, upper]`, as numbers or expressions of parameters.
        idle: The value when nothing is done. By default 0, or the bound nearest to 0.
        history: What it does in fits, in simulations and before a plan: `steps`, a `column` or a `feedback` law.
        per: With strata, one control for each "stratum" or each "pair". By default, or if false, one for all.
    """

    model_config = AT_IMPORT
    inheritable = ("bounds",)

    bounds: Annotated[tuple[Formula, Formula], BeforeValidator(lambda value: pair(value))]
    idle: Formula | None = None
    history: Annotated[History | tuple[History, ...], PlainValidator(_history), HISTORIES] | None = None
    per: Annotated[
        Annotated[str, choice("stratum", "pair")] | None, OR_FALSE, Written(Literal["stratum", "pair", False])
    ] = None

    @property
    def law(self) -> Law | None:
        return self.history.feedback if isinstance(self.history, ByFeedback) else None
