"""What the direct methods share. Each discretises a problem into one nonlinear program, and solves that."""

from typing import Annotated, Any, Literal

from pydantic import PlainValidator

from epicontrol.errors import InputError
from epicontrol.inference import constants, rates
from epicontrol.inference.rate_solver import ProgramSolver, RateSolver
from epicontrol.language.declaration import AT_IMPORT, Whole, Written, choice
from epicontrol.methods import SEARCH, as_method
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.fit import Fit
from epicontrol.problems.simulate import Simulate
from epicontrol.solving import optimum
from epicontrol.solving.check import Outcome
from epicontrol.solving.guess import Searching
from epicontrol.solving.meshing import AUTOMATIC, Discretisation
from epicontrol.solving.method import Context, Method
from epicontrol.solving.optimiser import Optimiser
from epicontrol.solving.solution import Solution


class Starter(Method):
    """A method that can be the `start` of a direct method's fit. It defines either of the two ways to help."""

    def require_as_start(self, problem: Fit) -> None:
        """As `require_fit`, where it is only to give the start."""
        self.require_fit(problem)

    def first_guess(self, problem: Fit, context: Context) -> Fit:
        """The problem with better declared values."""
        return problem

    def rate_solver(self, context: Context) -> RateSolver | None:
        """A solver whose answer is the start of each solve for varying rates."""
        return None


def _starter(start: Any) -> Starter | None:
    if (method := as_method(start)) is None or isinstance(method, Starter):
        return method
    lack = "needs a start itself" if method.discretisation else "gives no start"
    raise InputError(f'{method.name} {lack}. Name "gradient_flow" or "lasso_basis".')


STARTS = Written(Literal["gradient_flow", "lasso_basis"], "GradientFlow", "LassoBasis")


class Direct(Searching):
    """Its settings are those of a search, and the fields of a `Discretisation`."""

    tables = ("costates",)

    backend: str
    solver: Annotated[str, choice("ipopt", "cyipopt")] = "ipopt"
    max_iterations: Whole = 1000
    start: Annotated[Starter | None, PlainValidator(_starter), STARTS] = None

    @property
    def discretisation(self) -> Discretisation:
        return Discretisation(**{key: getattr(self, key) for key in type(self).model_fields if key not in SEARCH})

    def plan(self, description: Description, context: Context) -> Solution:
        return optimum.solve(description, context)

    def fit(self, problem: Fit, context: Context) -> Solution:
        problem, solver = _started(self.guessed(problem), context)
        return rates.fit(problem, solver, context.seed) if problem.varying else constants.fit(problem, context)

    def require_plan(self, problem: Control) -> None:
        if self.start:
            self.start.require(problem)

    def require_fit(self, problem: Fit) -> None:
        super().require_fit(problem)
        if self.start:
            self.start.require_as_start(problem)


class Automatic(Direct):
    """What serves where the user names no method: collocation, unless shooting should be far quicker."""

    model_config = AT_IMPORT
    name: str = "collocation"
    backend: str = "casadi"

    @property
    def discretisation(self) -> Discretisation:
        return AUTOMATIC

    def written(self) -> dict[str, Any]:
        return {key: own for key, own in super().written().items() if key != "name"}

    def require(self, problem: Simulate | Fit | Control) -> None:
        if self.model_fields_set:
            super().require(problem)
        elif isinstance(problem, Fit):
            self.require_fit(problem)


DEFAULT = Automatic()


def prepare_fit(problem: Fit, method: Direct, context: Context) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The program that a direct method's fit would solve last, where it would start, and the outcome there."""
    problem, solver = _started(method.guessed(problem), context)
    if problem.varying:
        return rates.prepare(problem, solver, context.seed)
    return constants.prepare(problem, context)


def _started(problem: Fit, context: Context) -> tuple[Fit, ProgramSolver]:
    start: Starter | None = context.discretisation.start
    if start is None:
        return problem, ProgramSolver(context)
    return start.first_guess(problem, context.apart()), ProgramSolver(context, start.rate_solver(context))
