"""The settings of four methods."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, Field, PlainValidator, StrictBool, model_validator

from epicontrol.errors import InputError
from epicontrol.language.clock import Period
from epicontrol.language.declaration import (
    Bound,
    Declaration,
    FrozenDict,
    NotNegative,
    Positive,
    Whole,
    Written,
    choice,
    formula,
    named,
)
from epicontrol.model.keys import COST, Reading, cost
from epicontrol.problems.control import Control
from epicontrol.problems.shape import Shape


class Sweep(Declaration):
    """Pontryagin's forward-backward sweep, with the adjoint derived from the model. The plan has `costates` too.

    Each pass runs the states forward and the costates backward, and moves the policy towards the one that minimises
    the Hamiltonian, backtracking until the objective falls. It serves no limit but the controls' own bounds.

    Args:
        tolerance: It stops when minimising the Hamiltonian promises less than this share of the objective.
        max_iterations: The most passes.
    """

    backend: ClassVar[str] = "casadi"
    solver: ClassVar[None] = None

    name: Annotated[str, choice("sweep")] = "sweep"
    tolerance: Annotated[Positive, Field(le=1e-3)] = 1e-8
    max_iterations: Annotated[Whole, Field(ge=1)] = 2000


MAX_EPOCHS = 1_000_000


class GradientFlow(Declaration):
    """Projected gradient descent on a fit's varying rates, through Heun steps (Zugarini et al., eqs. 12 to 14).

    It minimises the same objective as collocation, and stops short of the optimum, so its status is "feasible".

    Args:
        pi0: The paper's step π0, in the rates' own units. If omitted, each epoch's step comes from the change in
            the gradient (Barzilai and Borwein), which needs no tuning.
        a: The step at time t is π0 / (1 + a t).
        b: Each knot also takes 1 / (1 + exp(-b t)) of the move of the knot before. By default 0.1.
        momentum: Whether it does so. By default only with `pi0` or `b`.
        clip: With `pi0`, the largest norm of each rate's gradient. By default 20, and inf for no clipping.
        decay: With `pi0`, whether the step falls evenly to 0 over the epochs, as it does by default.
        epochs: The most gradients to take in one descent.
        patience: With validation rows, stop this many epochs after the one that forecast them best.
    """

    backend: ClassVar[str] = "casadi"
    solver: ClassVar[None] = None

    name: Annotated[str, choice("gradient_flow")] = "gradient_flow"
    pi0: Positive | None = None
    a: NotNegative = 0.0
    b: NotNegative | None = None
    momentum: StrictBool | None = None
    clip: Annotated[Bound, Field(gt=0)] | None = None
    decay: StrictBool | None = None
    epochs: Annotated[Whole, Field(ge=1, le=MAX_EPOCHS)] = 5000
    patience: Annotated[Whole, Field(ge=1)] = 2000

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        for key in ("clip", "decay"):
            if getattr(self, key) is not None and self.pi0 is None:
                raise InputError("This shapes a fixed step. Give pi0 too, as in pi0 = 3e-5, or remove it.", (key,))
        if self.b is not None and self.momentum is False:
            raise InputError("b sets the momentum, which is switched off. Remove either.", ("b",))
        return self

    @property
    def steepness(self) -> float | None:
        """b, or None for no momentum."""
        wanted = self.pi0 is not None or self.b is not None if self.momentum is None else self.momentum
        return (0.1 if self.b is None else self.b) if wanted else None


def _costs(value: Any) -> Any:
    if isinstance(value, Mapping):
        return FrozenDict({name: cost(own) for name, own in named(value).items()})
    return cost(value)


class Feedback(Declaration):
    """The instantaneous law of Albi, Pareschi and Zanella: u = idle - look_ahead * (∂/∂u)(dψ/dt) / κ, within bounds.

    It reacts to the present state alone, so its status is "feasible", and it serves no limit on states.

    Args:
        perception: ψ, an expression of the compartments. By default, the part of the objective that they set.
        cost: κ, a number or an expression, which may have a value for each stratum; or a table of them by control.
            By default the objective's own, as in κ/2 * u**2.
        look_ahead: τ, in the model's unit of time. By default, the one that gives the best objective.
        active: `[from, to]`. Outside it the controls are idle.
        on: Under uncertainty, whether the law follows the "mean" of what the cases call for, or the "minimum".
        compare: Whether to find the true optimum too, and report the law's objective beside it.
    """

    backend: ClassVar[str] = "scipy"
    solver: ClassVar[None] = None

    name: Annotated[str, choice("feedback")] = "feedback"
    perception: Annotated[str, BeforeValidator(formula)] | None = None
    cost: (
        Annotated[float | str | Mapping[str, float | str], PlainValidator(_costs), Written(COST, {str: COST})] | None
    ) = None
    look_ahead: Positive | None = None
    active: Period | None = None
    on: Reading = "mean"
    compare: StrictBool = True

    def applied_to(self, problem: Control) -> Control:
        """The problem with this window, so that the optimum to compare with has it too."""
        if not self.active:
            return problem
        if any(shape.active and shape.fixed is None for shape in problem.policy.values()):
            raise InputError("A control has its own window in policy. Keep one of them.", ("method", "active"))
        shapes = dict.fromkeys(problem.model.controls, Shape()) | dict(problem.policy)
        policy = {key: own.replace(active=self.active) if own.fixed is None else own for key, own in shapes.items()}
        try:
            return problem.replace(policy=policy)
        except InputError as error:
            raise InputError(error.message, ("method", "active")) from None


ROWS_BEFORE, ROWS_AFTER = 3, 5


class SlidingWindow(Declaration):
    """Each knot of the varying rates is the constant that best fits the rows near it (Albi et al., eq. 28).

    Each window's run sets out from the data. Nothing is optimised over the whole run, so the status is "feasible".

    Args:
        before: How far the window reaches back from the knot, in the model's unit. By default three rows.
        after: How far it reaches ahead. By default five rows.
    """

    backend: ClassVar[str] = "scipy"
    solver: ClassVar[None] = None

    name: Annotated[str, choice("sliding_window")] = "sliding_window"
    before: NotNegative | None = None
    after: NotNegative | None = None

    def reach(self, spacing: float) -> tuple[float, float]:
        """`before` and `after`, for rows that are this far apart."""
        before = ROWS_BEFORE * spacing if self.before is None else self.before
        after = ROWS_AFTER * spacing if self.after is None else self.after
        if before + after < spacing:
            raise InputError("A window must span at least two rows. Raise before or after.", ("method",))
        return before, after
