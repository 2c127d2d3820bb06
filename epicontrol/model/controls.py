"""A control as declared: its bounds, and what it does outside a plan."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, PlainValidator

from epicontrol.errors import InputError
from epicontrol.model.clock import Period
from epicontrol.model.declaration import Declaration, Formula, Positive, choice, formula, is_list, pair
from epicontrol.model.expression.tree import Expr
from epicontrol.model.steps import FromColumn, Steps, function_of_time

Reading = Annotated[str, choice("mean", "minimum")]
"""What a feedback law responds to, among the cases of an uncertain model."""


def cost(value: Any) -> float | str:
    """A list, with a value for each stratum, is kept as the text of one."""
    if is_list(value) and any(map(is_list, value)):
        raise InputError("Declare the matrix as a parameter, and write its name here.")
    return f"[{', '.join(str(formula(each)) for each in value)}]" if is_list(value) else formula(value)


class Law(Declaration):
    """u = idle - look_ahead * (the slope in u of the rate at which `perception` changes) / cost, within its bounds."""

    perception: Annotated[str, BeforeValidator(formula)]
    cost: Annotated[float | str, PlainValidator(cost)]
    look_ahead: Positive = 1.0
    active: Period | None = None
    on: Reading = "mean"


class ByFeedback(Declaration):
    feedback: Law

    def costing(self, cost: Expr) -> Self:
        """For one stratum's control."""
        return self.model_construct(feedback=Law.model_construct(**{**dict(self.feedback), "cost": cost}))


History = Steps | FromColumn | ByFeedback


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
    """`idle` is the value when nothing is done; `history` is what was done before the plan starts."""

    bounds: Annotated[tuple[Formula, Formula], BeforeValidator(lambda value: pair(value))]
    idle: Formula | None = None
    history: Annotated[History | tuple[History, ...], PlainValidator(_history)] | None = None
    per: Annotated[str, choice("stratum", "pair")] | None = None

    @property
    def law(self) -> Law | None:
        return self.history.feedback if isinstance(self.history, ByFeedback) else None
