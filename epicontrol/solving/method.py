"""The contract between a problem and whatever solves it: `Method`, `Reduction`, and the `Context` of both."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

from epicontrol.errors import InputError
from epicontrol.language.declaration import Declaration
from epicontrol.model.diagnose import never_starts
from epicontrol.model.feedback import INSTEAD
from epicontrol.nlp.solve import Extend
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.policy import key_of
from epicontrol.problems.problem import Problem
from epicontrol.problems.results import Matched, Plan
from epicontrol.problems.simulate import Simulate
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.meshing import COLLOCATION, Discretisation
from epicontrol.solving.neighbours import Neighbour
from epicontrol.solving.solution import Solution
from epicontrol.solving.uncertain import Sampling

P = TypeVar("P", bound=Problem)
Map = Callable[[Callable[[Any], Any], Sequence[Any]], Iterable[Any]]

ALONE = 'Use "collocation" or "shooting" alone.'


class Engine(NamedTuple):
    """What a result says solved it. `iteration` is what its iterations count, as one and as several, if no solver."""

    method: str
    backend: str
    solver: str | None = None
    iteration: tuple[str, str] = ("iteration", "iterations")


class Tally(NamedTuple):
    """What a search did: the `candidates` that it ranked, the starts that it `tried`, and those that `reached` the
    best.
    """

    candidates: int
    tried: int
    reached: int


@dataclass
class Effort:
    """What all the solves of one problem have taken so far, and why those that failed did so."""

    engine: Engine
    iterations: int = 0
    failures: list[str] = field(default_factory=list)
    choice: str | None = None
    """Why the method is not the usual one, where we chose it."""
    tally: Tally | None = None

    def switch_to(self, method: Discretisation) -> None:
        self.engine = Engine(method.name, method.backend, method.solver)

    def reported(self) -> dict[str, Any]:
        """Its fields of a result."""
        starts = self.tally._asdict() if self.tally else None
        return {**self.engine._asdict(), "iterations": self.iterations, "choice": self.choice, "starts": starts}


@dataclass(frozen=True)
class Context:
    """All that a solve is given besides its problem. Methods add what they spend to its `effort`."""

    effort: Effort
    seed: int = 0
    verbose: bool = False
    discretisation: Discretisation = COLLOCATION
    """For any nonlinear program that is built on the way."""
    extend: Extend | None = None
    start: Decisions | None = None
    """A policy that is thought to be near the optimum."""
    mesh: Mesh | None = None
    """One on which single shooting has passed the check of a like problem."""
    neighbours: tuple[Neighbour, ...] = ()
    """The optimal plans that lie near this one in a scan."""
    starts: int | None = None
    """How many starts a search is to try, where that is not left to it."""
    guesses: tuple[Decisions, ...] = ()
    """Starts that it must try."""
    provisional: bool = False
    """Whether the problem is likely to be solved again with more cases, so that only its best optimum is finished."""
    map: Map = map
    """How it makes calls that do not depend on each other. They can be pickled."""

    def apart(self, **keys: Any) -> Self:
        """For a solve on the side, whose effort is counted separately."""
        return replace(self, effort=Effort(self.effort.engine), **keys)


class Method(Declaration):
    """A way to solve a problem. Its fields are its settings, and its docstring is their reference.

    A method defines `plan`, `fit` or `sampling`, for the problems that it serves. All else has a default. It may name a
    `backend` and a `solver`, as fields or as class variables.
    """

    name: str = ""

    tables: ClassVar[tuple[str, ...]] = ()
    """The stems of the files that its solutions may add."""
    iteration: ClassVar[tuple[str, str]] = Engine._field_defaults["iteration"]
    plans_for_cases: ClassVar[bool] = False
    """Whether `plan` itself serves a model with uncertain parameters."""

    def plan(self, description: Description, context: Context) -> Solution:
        """The best policy that it finds, with an outcome from the `Checker`; or SolveError."""
        raise NotImplementedError

    def fit(self, problem: Fit, context: Context) -> Solution:
        """The estimates that it finds, with an outcome from the `Checker`; or SolveError."""
        raise NotImplementedError

    def sampling(self, dimensions: int) -> Sampling:
        """How a simulation is to take its means over this many uncertain parameters; or InputError."""
        raise NotImplementedError

    @classmethod
    def sections(cls) -> list[str]:
        """The tables of a study that may name it."""
        hooks = {"control": "plan", "fit": "fit", "simulate": "sampling"}
        return [section for section, hook in hooks.items() if getattr(cls, hook) is not getattr(Method, hook)]

    def written(self) -> dict[str, Any]:
        """As a study's `method` holds it: by its name, and with any other that it starts from."""
        starts = {key: own.written() for key, own in self if isinstance(own, Method)}
        return {"name": self.name, **self.to_dict(), **starts}

    @property
    def discretisation(self) -> Discretisation | None:
        """How it states a problem as one nonlinear program, if it does. Reductions and `extend` need that."""
        return None

    @property
    def engine(self) -> Engine:
        return Engine(self.name, getattr(self, "backend", "scipy"), getattr(self, "solver", None), self.iteration)

    def require(self, problem: Simulate | Fit | Control) -> None:
        """Raise InputError, before any solving, if it cannot serve the problem. The message names one that can."""
        if isinstance(problem, Simulate) and not problem.model.uncertain:
            message = "A simulation takes a method only if the model has uncertain parameters. Leave it out."
            raise InputError(message, ("method",))
        if problem.section not in self.sections():
            raise InputError(self._not_for(problem.section), ("method",))
        if isinstance(problem, Simulate):
            self.sampling(len(problem.model.uncertain))
        elif isinstance(problem, Fit):
            if problem.posterior == "mcmc" and self.matched(problem) != "run":
                message = f"{self.name} fits no whole run here, so it has no likelihood to sample."
                raise InputError(f"{message} Leave this out, or fit with {INSTEAD}.", ("posterior",))
            self.require_fit(problem)
        else:
            self.require_plan(self.restated(problem))

    def require_fit(self, problem: Fit) -> None:
        """The part of `require` for a fit. By default, what a fit of one whole run needs."""
        require_bases(problem)
        require_first_case(problem.bind())

    def require_plan(self, problem: Control) -> None:
        """The part of `require` for a plan. By default it refuses what only a reduction can serve."""
        description = problem.outline()
        if description.rules:
            raise InputError(
                f"The controls follow rules, so {self.name} has nothing to choose. Leave it out.", ("method",)
            )
        if not description.controls:
            message = f"Every control is fixed, so {self.name} has nothing to choose. Leave it out."
            raise InputError(message, ("method",))
        if description.held or problem.free_end:
            what, key = ("sets no constants", "choose") if description.held else ("needs a fixed end", "horizon")
            raise InputError(f"{self.name} {what}. Plan with {INSTEAD}.", (key,))
        if description.delayed:
            raise InputError(f"{self.name} cannot follow the delay of a control. Plan with {INSTEAD}.", ("method",))
        if description.forms:
            name, form = next(iter(description.forms.items()))
            key = "window" if form.window else "levels" if form.levels else "max_change"
            message = f"{self.name} sets each step freely within the bounds, so it cannot keep this shape."
            raise InputError(f"{message} Plan with {INSTEAD}.", ("policy", key_of(name, problem.policy), key))
        if description.uncertain and not self.plans_for_cases:
            message = f"{self.name} follows one run, and this model is uncertain. Plan with {INSTEAD}."
            raise InputError(message, ("method",))

    def guesses(self, description: Description) -> tuple[Decisions, ...]:
        """The policies that the user gave it to start from."""
        return ()

    def matched(self, problem: Fit) -> Matched:
        """What its fit brings near the data."""
        return "run"

    def restated(self, problem: P) -> P:
        """The problem with whatever the method's settings add to it. Restating it again changes nothing."""
        return problem

    def require_after(self, fit: Fit, problem: Forecast | Simulate | Control) -> list[str]:
        """Raise InputError if `problem` cannot go on from its fit. Otherwise, any warnings about that."""
        return []

    def finished(self, plan: Plan, by_default: Callable[[Decisions | None], Plan]) -> Plan:
        """A last word on its plan. `by_default` solves the same problem by the default method, from a start."""
        return plan

    def _not_for(self, section: str) -> str:
        if section == "simulate":
            return f'{self.name} does not simulate. Use "quadrature", "galerkin" or "monte_carlo".'
        if "simulate" in self.sections():
            return f"{self.name} takes the means of a simulation. Leave it out here: a plan chooses its own cases."
        if section == "fit":
            return f"{self.name} makes plans. Fit with {INSTEAD}."
        return f"{self.name} learns rates from data, and a plan has none to learn. {ALONE}"


def require_no_limits(method: Method, problem: Control) -> None:
    """For a method that has no multipliers: refuse any limit that does more than bound one control."""
    description = problem.outline()
    for limit in description.limits:
        if limit.stated and not description.is_bound(limit):
            on_states = limit.during and limit.names & set(description.system.states)
            kind = "a limit on the states" if on_states else "more than a bound on one control"
            message = f'{method.name} cannot keep "{problem.subject_to[limit.item].limit}", which is {kind}.'
            raise InputError(f"{message} Plan with {INSTEAD}.", ("subject_to", limit.item))


def require_free_rates(method: Method, problem: Fit) -> None:
    """For a method that learns varying rates knot by knot."""
    if not problem.varying:
        message = f"{method.name} learns rates that change with time, and this fit has none in varying."
        raise InputError(f"{message} {ALONE}", ("method",))
    if any(rate.basis for rate in problem.varying.values()):
        raise InputError(f"{method.name} moves each knot freely, so it takes no basis. {ALONE}", ("method",))


def require_bases(problem: Fit) -> None:
    """For a method that has no basis of its own to carry a rate into the future."""
    for name, own in problem.varying.items():
        if not own.basis and "basis" in ([own.future] if own.future else problem.future):
            raise InputError('future = "basis" needs a basis. Give one, or another future.', ("varying", name))


def require_first_case(bound: BoundFit) -> None:
    """For a whole run that takes its first state from the table."""
    structure = bound.without_data.structure
    if bound.states and bound.states.times[0] > structure.system.start:
        early = bound.times[0] > structure.system.start
        first, begins = map(structure.equations.clock.label, (bound.states.times[0], structure.system.start))
        raise InputError(
            f"A whole run takes its first state from the table, which has no complete row on {begins}. "
            f'Start on {first}; or use observe, or method = "lasso_basis".',
            ("model" if early else "data", "start"),
        )
    if bound.states and never_starts(structure):
        first = bound.states.times[bound.states.first_case(structure.system.constants, structure.infected)]
        raise InputError(
            "Nobody is infected in the first row, so a whole run from there has no outbreak. Start the data "
            f'at the first case, on {structure.equations.clock.label(first)}; or use method = "lasso_basis".',
            ("data", "start"),
        )


Solve = Callable[[Description, Context], Solution]


class Reduction(Protocol):
    """Restates a plan as others that `inner` can solve, and maps their solutions back. The term is CVXPY's."""

    def applies(self, description: Description, context: Context) -> bool: ...

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution: ...


@dataclass(frozen=True)
class Settings:
    """How the user asks for a problem to be solved. Unlike a `Context`, it can be pickled."""

    method: Method | None = None
    extend: Extend | None = None
    verbose: bool = False
    seed: int = 0
    neighbours: tuple[Neighbour, ...] = ()
    guesses: tuple[Decisions, ...] = ()
    """Policies to start from, beside the method's own."""
    map: Map = map

    def context(self, method: Method) -> Context:
        """A fresh one for `method`, which is the user's or the default."""
        discretisation, effort = method.discretisation or COLLOCATION, Effort(method.engine)
        return Context(
            effort,
            self.seed,
            self.verbose,
            discretisation,
            self.extend,
            neighbours=self.neighbours,
            starts=getattr(method, "starts", None),
            guesses=self.guesses,
            map=self.map,
        )
