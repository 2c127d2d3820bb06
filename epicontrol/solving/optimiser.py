"""A description to a checked optimum by a nonlinear program: the choice of transcription, and retries."""

import logging
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from epicontrol.nlp.costs import MANY_UNKNOWNS, STIFF
from epicontrol.nlp.ipopt import EXITS, Ipopt, Multipliers
from epicontrol.nlp.layout import has_corners, smoothed
from epicontrol.nlp.solve import Attempt, Backend, NlpResult
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.free_end import HORIZON
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.check import ROUGH, Checker, Outcome, fault_in
from epicontrol.solving.meshing import (
    COLLOCATION,
    DEGREE,
    MULTIPLE_SHOOTING,
    SINGLE_SHOOTING,
    Discretisation,
    Speeds,
    TooLarge,
    first_mesh,
    size_of,
    speeds_along,
)
from epicontrol.solving.method import Context, Effort
from epicontrol.solving.refine import CORNER_ALLOWANCE, Accuracy, Candidate, Checked, refine
from epicontrol.solving.solution import Solution, costates_table, local_optimum

log = logging.getLogger("epicontrol")


MAX_ROUNDS = 7
CORNERS = tuple(0.1 / 3**k for k in range(12))
EXHAUSTED, MOST_EXHAUSTED = f"IPOPT {EXITS['Maximum_Iterations_Exceeded'].reason}", 4
BRIEF, PLAIN, SHARPENING = 100, 150, 300
"""IPOPT's iterations for a rough solve, for one without logarithms, and for each sharpening of corners."""


class Restart(NamedTuple):
    """What IPOPT leaves with a solution: how its solve before any refinement was set up, and the multipliers there.

    `prices` are from its last solve: the slope of the cost in each limit's bound, by the limit's text.
    """

    mesh: Mesh
    logarithms: bool
    multipliers: Multipliers
    prices: Mapping[str, float]


@dataclass(frozen=True)
class Optimiser:
    """Solves one description as a nonlinear program, to an `accuracy`. If `warm`, its starts keep the limits."""

    checker: Checker
    method: Discretisation
    backend: Backend
    accuracy: Accuracy
    effort: Effort
    warm: bool = False
    fallback: Discretisation | None = None
    """What takes over if `method`, which we chose, finds no answer."""
    mesh: Mesh | None = None
    """Where single shooting starts, if that is finer than its first mesh."""

    @property
    def description(self) -> Description:
        return self.checker.description

    def first_answer(self, starts: Iterable[Decisions]) -> Solution | None:
        """The first answer beyond doubt, trying each start in both coordinates; else the best doubtful one."""
        doubtful: list[Solution] = []
        earlier = len(self.effort.failures)
        # Plain sizes either converge quickly or wander, where infections fall very low between waves.
        plain = self._briefly(PLAIN) if self.description.structure.multiplying else self
        for start in starts:
            attempt = self.attempt(start)
            for logarithms in coordinates_for(self.description, attempt):
                if self.effort.failures[earlier:].count(EXHAUSTED) >= MOST_EXHAUSTED:
                    break
                trying = self if logarithms else plain
                if answer := trying.converge(replace(attempt, logarithms=logarithms)):
                    if answer.optimal:
                        return answer
                    doubtful.append(answer)
            if doubtful:
                break
        return min(doubtful, key=lambda answer: answer.cost, default=None)

    def rough(self, start: Decisions, mesh: Mesh | None = None, size: float = 0) -> NlpResult | None:
        """One brief solve with no check, if it converges. By default the cost is scaled by its `size` at the start.

        It takes logarithms, since the infections may have far to go.
        """
        attempt = self.attempt(start, mesh)
        if not attempt.guess.finite:
            return None
        solution = self._briefly(BRIEF).solve(replace(attempt, size=size or attempt.size, corner=CORNERS[0]))
        return None if solution.exit.status == "failed" else solution

    def continued(self, start: Decisions, mesh: Mesh) -> Solution | None:
        """The answer that follows from where a coarse solve paused, if it comes soon and is beyond doubt."""
        attempt = self._from(Checker(self.description, ROUGH).along(start, mesh), mesh)
        attempt = replace(attempt, warm=True, logarithms=coordinates_for(self.description, attempt)[0])
        capped = any(limit.stated and limit.during for limit in self.description.limits)
        return self.with_ipopt(origin="midway on a cap" if capped else "midway").promptly(attempt, BRIEF)

    def promptly(self, attempt: Attempt, iterations: int) -> Solution | None:
        """The answer, if it is beyond doubt and no solve takes more `iterations`. A failure leaves no trace."""
        earlier = len(self.effort.failures)
        answer = self._briefly(iterations).converge(attempt) if attempt.guess.finite else None
        del self.effort.failures[earlier:]
        return answer if answer and answer.optimal else None

    def attempt(self, start: Decisions, mesh: Mesh | None = None) -> Attempt:
        """A solve that sets out from the run of `start`, by default on the first mesh."""
        if mesh is None:
            mesh, known = first_mesh(self.description, self.checker.glance(start).run, self.method), self.mesh
            if known and known.single and mesh.single and np.array_equal(known.steps, mesh.steps):
                mesh = known if known.intervals > mesh.intervals else mesh
        return self._from(self.checker.along(start, mesh), mesh)

    def converge(self, attempt: Attempt) -> Solution | None:
        """Refine the mesh until a solution passes its check. A solve that fails ends the refining."""
        doubt, failures = None, len(self.effort.failures)
        if has_corners(self.description):
            attempt, doubt = self._sharpened(attempt)
        rounds, poorly_scaled = list[Checked](), None
        solve = partial(self._candidate, attempt)
        with suppress(TooLarge):
            for checked in refine(solve, self.checker, attempt.mesh, self.accuracy, MAX_ROUNDS, self.method):
                rounds.append(checked)
                if checked.passed:
                    found = self._solution(rounds[0], checked, doubt)
                    if not self._poorly_scaled(checked.candidate.size, found.cost):
                        return found
                    poorly_scaled = found.doubted("the optimum is far smaller than its scale")
        if len(self.effort.failures) == failures:
            faults = [fault_in(own.outcome, own.gap, self.description) for own in rounds if not own.passed]
            fault = faults[-1] if faults else "the answer still moves"
            self.effort.failures.append(f"after {rounds[-1].refinements} refinements of the mesh, {fault}")
        return poorly_scaled

    def _candidate(self, attempt: Attempt, mesh: Mesh, last: Checked | None) -> Candidate | None:
        """One solve for `refine`: `attempt` itself, or one that goes on from the `last` round on this mesh."""
        if last:
            before, _ = last.candidate.detail
            corner = before.corner / (3 if last.judged.holds and not last.outcome.holds else 1)
            attempt = replace(self.attempt(last.candidate.decisions, mesh), warm=last.shortfall < 100, corner=corner)
            if not attempt.guess.finite:
                return None
        result = self.solve(attempt, retry=last is not None and (last.refinements > 0 or not last.passed))
        if result.exit.status == "failed":
            self.effort.failures.append(f"IPOPT {result.exit.reason}")
            return None
        rounded = has_corners(self.description)
        judge = Checker(smoothed(self.description, attempt.guess, attempt.corner)) if rounded else None
        return Candidate(result.decisions, result.run, result.cost, attempt.size, judge, detail=(attempt, result))

    def _solution(self, first: Checked, last: Checked, doubt: str | None) -> Solution:
        (attempt, earliest), (_, result) = first.candidate.detail, last.candidate.detail
        claim = local_optimum(f"{(result.exit.solver or 'ipopt').upper()} converged to a local optimum.")
        found = Solution(
            "optimal",
            last.outcome,
            (claim, last.check),
            last.mesh,
            reported={"added": result.added},
            added_cost=result.added_cost,
            restart=Restart(first.mesh, attempt.logarithms, earliest.multipliers, result.slopes),
        )
        if self._has_costates and (costates := result.costates()):
            found = replace(found, tables={"costates": costates_table(self.description, last.mesh.nodes, costates)})
        doubt = doubt if result.exit.status == "converged" else f"IPOPT {result.exit.reason}"
        return found.doubted(doubt) if doubt else found

    @property
    def _has_costates(self) -> bool:
        """Whether it is a plan in the model's own states and time."""
        description = self.description
        own = description.structure.system.rates.keys() <= description.system.rates.keys()
        return description.kind == "plan" and own and not description.constants and HORIZON not in description.controls

    def solve(self, attempt: Attempt, retry: bool = False) -> NlpResult:
        """One call of the back end, with no check. With `retry`, a failure is tried again in the other coordinates."""
        log.info("Solving on %s intervals", f"{attempt.mesh.intervals:,}")
        solution = self.backend.solve(self.description, attempt)
        self.effort.iterations += solution.iterations
        self.effort.engine = self.effort.engine._replace(solver=solution.exit.solver or self.method.solver)
        log.debug("The solver %s in %d iterations", solution.exit.reason, solution.iterations)
        if solution.exit.status == "failed" and retry:
            return self.solve(replace(attempt, logarithms=not attempt.logarithms, warm=False, multipliers=None))
        return solution

    def _from(self, outcome: Outcome, mesh: Mesh) -> Attempt:
        return Attempt(mesh, outcome.run, self.accuracy.size(outcome.cost), warm=self.warm)

    def with_ipopt(self, **keys: Any) -> "Optimiser":
        return replace(self, backend=replace(self.backend, ipopt=replace(self.backend.ipopt, **keys)))

    def _briefly(self, iterations: int) -> "Optimiser":
        return self.with_ipopt(max_iterations=min(iterations, self.backend.ipopt.max_iterations))

    def _sharpened(self, attempt: Attempt) -> tuple[Attempt, str | None]:
        """Sharpen the corners step by step until the exact cost settles; with a doubt if it never does.

        Newton's method rattles around a sharp corner unless it starts very near.
        """
        before = np.inf
        for corner in CORNERS[3 if attempt.warm else 0 :]:
            solution = self._briefly(SHARPENING).solve(replace(attempt, corner=corner))
            if solution.exit.status == "failed":
                break
            outcome = self.checker.check(solution.decisions, attempt.mesh)
            if not outcome.run.finite:
                break
            attempt = replace(
                self._from(outcome, attempt.mesh), logarithms=attempt.logarithms, warm=True, corner=corner
            )
            cost = outcome.cost + solution.added_cost
            if abs(cost - before) <= CORNER_ALLOWANCE * self.accuracy.margin(cost) / 2 and corner < 0.02:
                return attempt, None
            before = cost
        return attempt, "it still moved when the corners of min, max or abs were made sharper"

    def _poorly_scaled(self, size: float, cost: float) -> bool:
        """IPOPT's tolerance is relative to the `size` of the cost at the start, which may have been huge."""
        return 0 < abs(cost) < 1e-3 * size and self.accuracy.least_size < 1e-3 * size


def coordinates_for(description: Description, attempt: Attempt) -> tuple[bool, ...]:
    """Whether the infected compartments are logarithms, in the order to try.

    Plain sizes take fewer iterations along a cap, but only logarithms can follow many powers of ten.
    Single shooting has no states to change, and takes the logarithms of its caps.
    """
    if attempt.mesh.single:
        return (True, False) if description.all_limits else (True,)
    if not (names := description.structure.multiplying):
        return (False,)
    infected = np.sum([attempt.guess[name] for name in names], axis=0)
    capped = description.kind == "plan" and any(
        limit.during and limit.names & set(names) for limit in description.limits
    )
    return (False, True) if capped and np.max(infected) < 1e4 * infected[0] else (True, False)


def optimiser_for(checker: Checker, start: Outcome, accuracy: Accuracy, context: Context) -> Optimiser:
    """With the context's discretisation; or where that leaves us the choice, the one that should be quickest."""
    description, run, effort, asked = checker.description, start.run, context.effort, context.discretisation
    speeds = cache(lambda: speeds_along(description, run))
    method = _keeping_states(description, run, speeds) if asked.automatic else asked
    method = method.shared() if context.extend else method
    optimiser = Optimiser(checker, method, backend_for(method, context), accuracy, effort, mesh=context.mesh)
    undecided = asked.automatic or (asked.name == "shooting" and asked.kind is None)
    if undecided and not context.extend and (reason := _for_single_shooting(description, run, speeds)):
        single = replace(method, name="shooting", kind="single")
        optimiser, effort.choice = replace(optimiser, method=single, fallback=method), reason
    elif asked.automatic and method == MULTIPLE_SHOOTING:
        effort.choice = f"Multiple shooting was chosen because collocation needs over {MANY_UNKNOWNS:,} unknowns."
    elif effort.engine.method != method.name:  # An earlier solve's reason was for another method.
        effort.choice = None
    effort.switch_to(optimiser.method)
    return optimiser


def backend_for(method: Discretisation, context: Context) -> Backend:
    return Backend(method.backend, Ipopt(method.solver, method.max_iterations, context.verbose), context.extend)


def _keeping_states(description: Description, run: Run, speeds: Callable[[], Speeds]) -> Discretisation:
    """The better of the methods whose unknowns include the states."""
    if description.system.euler:
        return COLLOCATION
    with suppress(TooLarge):
        intervals = first_mesh(description, run, COLLOCATION, speeds()).intervals
        if intervals * DEGREE * len(description.system.states) <= MANY_UNKNOWNS:
            return COLLOCATION
    with suppress(TooLarge):
        first_mesh(description, run, MULTIPLE_SHOOTING, speeds())
        return MULTIPLE_SHOOTING
    return COLLOCATION


def _for_single_shooting(description: Description, run: Run, speeds: Callable[[], Speeds]) -> str | None:
    """Why it should be far quicker, if it should. A fit stays with methods whose states can start on the data."""
    system = description.system
    if description.kind == "fit" or not size_of(description, 0).shooting:
        return None
    try:
        mesh = first_mesh(description, run, SINGLE_SHOOTING, speeds())
    except TooLarge:
        return None
    if not (size := size_of(description, len(mesh.steps) - 1)).shooting:
        return None
    with suppress(TooLarge):  # Then collocation is no rival.
        collocated = None if system.euler else first_mesh(description, run, Discretisation(degree=2), speeds())
        if collocated and mesh.intervals > STIFF * collocated.intervals:
            return None
    return (
        f"Single shooting was chosen because it solves for the {size.decisions:,} decisions alone, "
        f"and not for {size.acting:,} states at every time as well."
    )
