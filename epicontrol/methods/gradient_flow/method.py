"""The settings of gradient flow."""

from typing import Annotated, ClassVar, Self

from pydantic import Field, StrictBool, model_validator

from epicontrol.errors import InputError
from epicontrol.model.declaration import Bound, Declaration, NotNegative, Positive, Whole, choice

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
