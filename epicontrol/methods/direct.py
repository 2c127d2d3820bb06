"""The methods that discretise a problem into one NLP."""

import math
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PlainValidator

from epicontrol.errors import InputError
from epicontrol.language.declaration import AT_IMPORT, Declaration, Whole, Written, choice
from epicontrol.methods.lasso_basis.method import LassoBasis
from epicontrol.methods.settings import GradientFlow
from epicontrol.simulation.schemes import Radau, RungeKutta, Scheme

STARTS = Written(Literal["gradient_flow", "lasso_basis"], GradientFlow, LassoBasis)

DEGREE = 3


class Transcribed(Declaration):
    name: str
    backend: str
    solver: Annotated[str, choice("ipopt", "cyipopt")] = "ipopt"
    max_iterations: Whole = 1000
    start: Annotated[GradientFlow | LassoBasis | None, PlainValidator(lambda start: _starter(start)), STARTS] = None

    @property
    def single(self) -> bool:
        """Whether the states follow from the decisions, and are no unknowns of the program."""
        return False

    @property
    def flexible(self) -> bool:
        """Whether a plan's short intervals may be crossed by Lobatto's points."""
        return False

    def settled(self) -> Self:
        """With the points that both back ends share, for a program that the user will see."""
        return self.replace(degree=DEGREE) if self.flexible else self

    def scheme(self, stiffness: float, growth: float) -> Scheme:
        """How to cross an interval, given its length times the fastest rate and times the fastest growth."""
        raise NotImplementedError


class Collocation(Transcribed):
    """Collocation at Radau's points, also called Radau IIA. It is implicit, so very fast rates cost it little.

    Args:
        backend: "casadi", or "pyomo" for a pyomo.dae model. Given a `degree`, both give the same program.
        solver: "ipopt", the copy in CasADi's wheel, or "cyipopt".
        degree: The collocation points in each interval. The order of accuracy is 2 * degree - 1. By default 3;
            but on CasADi, a plan whose intervals are short for its rates takes Lobatto's points, which are quicker.
        max_iterations: IPOPT's budget for each solve.
        start: Another method, whose answer is the starting point of a fit.
    """

    model_config = AT_IMPORT
    name: Annotated[str, choice("collocation")] = "collocation"
    backend: Annotated[str, choice("casadi", "pyomo")] = "casadi"
    degree: Annotated[Whole, Field(ge=2, le=5)] | None = None

    @property
    def flexible(self) -> bool:
        return self.degree is None and self.backend == "casadi"

    def scheme(self, stiffness: float, growth: float) -> Scheme:
        return Radau(self.degree or DEGREE)


class Shooting(Transcribed):
    """Shooting with classical Runge-Kutta steps, of fourth order, on CasADi.

    It has fewer unknowns than collocation, but needs more steps the faster the model's fastest rate is.

    Args:
        kind: "multiple" keeps the states at the mesh's nodes as unknowns. "single" keeps only the decisions, which
            suits many states and few decisions; it is also called the sequential method. By default "single"
            for a plan with many states, and otherwise "multiple".
        backend: Only "casadi".
        solver: "ipopt", the copy in CasADi's wheel, or "cyipopt".
        max_iterations: IPOPT's budget for each solve.
        start: Another method, whose answer is the starting point of a fit.
    """

    name: Annotated[str, choice("shooting")] = "shooting"
    backend: Annotated[str, choice("casadi")] = "casadi"
    kind: Annotated[str, choice("multiple", "single")] | None = None

    @property
    def single(self) -> bool:
        return self.kind == "single"

    def scheme(self, stiffness: float, growth: float) -> Scheme:
        return RungeKutta(max(2, math.ceil(stiffness), math.ceil(8 * growth)))


def _starter(start: Any) -> GradientFlow | LassoBasis | None:
    from epicontrol.methods.names import as_method  # It lists the methods of this file.

    if not isinstance(method := as_method(start), GradientFlow | LassoBasis | None):
        lack = "needs a start itself" if isinstance(method, Transcribed) else "gives no start"
        raise InputError(f'{method.name} {lack}. Name "gradient_flow" or "lasso_basis".')
    return method
