"""A description to a checked optimum by a nonlinear program: the choice of transcription, and retries."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from epicontrol.methods.direct import Transcribed
from epicontrol.nlp.ipopt import EXITS, Multipliers
from epicontrol.nlp.layout import has_corners, smoothed
from epicontrol.nlp.solve import Attempt, Backend, NlpResult
from epicontrol.problems.description import Decisions, Description
from epicontrol.simulation.schemes import Euler, Mesh
from epicontrol.solving.check import ROUGH, Checker, Outcome, disagreement, fault_in
from epicontrol.solving.effort import Effort
from epicontrol.solving.meshing import TooLarge, first_mesh, refined

log = logging.getLogger("epicontrol")


MAX_ROUNDS = 7
RESOLUTION = 1e-7
"""What IPOPT can tell apart, relative to the size of the cost."""
CORNERS = tuple(0.1 / 3**k for k in range(12))
CORNER_ALLOWANCE = 10
"""Corners lower a scheme's order, so with them the solver may be this many times further from the check."""
EXHAUSTED, MOST_EXHAUSTED = f"IPOPT {EXITS['Maximum_Iterations_Exceeded'].reason}", 4
BRIEF, PLAIN, SHARPENING = 100, 150, 300
"""IPOPT's iterations for a rough solve, for one without logarithms, and for each sharpening of corners."""


@dataclass(frozen=True)
class Accuracy:
    """How closely the NLP must agree with the check, relative to each state's size and to the cost.

    Differences in cost below `negligible` never matter. A cost is never scaled by less than `least_size`.
    """

    states: float
    cost: float
    negligible: float
    least_size: float

    def margin(self, cost: float) -> float:
        return self.cost * abs(cost) + self.negligible


class Round(NamedTuple):
    """How one solve was set up, and the multipliers that it found."""

    mesh: Mesh
    logarithms: bool
    multipliers: Multipliers


@dataclass(frozen=True)
class Answer:
    """A solution that passed its check. `disagreement` is the largest relative gap in any state."""

    outcome: Outcome
    solution: NlpResult
    mesh: Mesh
    disagreement: float
    refinements: int
    doubt: str | None = None
    """Why the answer cannot be called optimal."""
    first: Round | None = None
    """The solve before any refinement."""

    @property
    def cost(self) -> float:
        return self.outcome.cost + self.solution.added_cost


@dataclass(frozen=True)
class Optimiser:
    checker: Checker
    method: Transcribed
    backend: Backend
    accuracy: Accuracy
    effort: Effort
    warm: bool = False
    fallback: Transcribed | None = None
    """What takes over if `method`, which we chose, finds no answer."""
    mesh: Mesh | None = None
    """Where single shooting starts, if that is finer than its first mesh."""

    @property
    def description(self) -> Description:
        return self.checker.description

    def first_answer(self, starts: Iterable[Decisions]) -> Answer | None:
        """The first answer beyond doubt, trying each start in both coordinates; else the best doubtful one."""
        doubtful: list[Answer] = []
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
                    if answer.doubt is None:
                        return answer
                    doubtful.append(answer)
            if doubtful:
                break
        return min(doubtful, key=lambda answer: answer.cost, default=None)

    def rough(self, start: Decisions, mesh: Mesh | None = None) -> NlpResult | None:
        """One brief solve with no check, if it converges."""
        attempt = self.attempt(start, mesh)
        logarithms = coordinates_for(self.description, attempt)[0]
        solution = self._briefly(BRIEF).solve(replace(attempt, logarithms=logarithms, corner=CORNERS[0]))
        return None if solution.exit.status == "failed" else solution

    def continued(self, start: Decisions, mesh: Mesh) -> Answer | None:
        """The answer that follows from where a coarse solve paused, if it comes soon and is beyond doubt."""
        attempt = self._from(Checker(self.description, ROUGH).along(start, mesh), mesh)
        attempt = replace(attempt, warm=True, logarithms=coordinates_for(self.description, attempt)[0])
        earlier = len(self.effort.failures)
        capped = any(limit.stated and limit.during for limit in self.description.limits)
        onward = self._briefly(BRIEF).with_ipopt(origin="midway on a cap" if capped else "midway")
        answer = onward.converge(attempt) if attempt.guess.finite else None
        del self.effort.failures[earlier:]
        return answer if answer and not answer.doubt else None

    def attempt(self, start: Decisions, mesh: Mesh | None = None) -> Attempt:
        if mesh is None:
            mesh, known = first_mesh(self.description, self.checker.glance(start).run, self.method), self.mesh
            if known and known.single and mesh.single and np.array_equal(known.steps, mesh.steps):
                mesh = known if known.intervals > mesh.intervals else mesh
        return self._from(self.checker.along(start, mesh), mesh)

    def converge(self, attempt: Attempt) -> Answer | None:
        """Refine until a solution passes its check. Refining never follows a solve that failed."""
        refinements, passed, fault, doubt = 0, None, "the answer still moves", None
        first: Round | None = None
        if cornered := has_corners(self.description):
            attempt, doubt = self._sharpened(attempt)
        for _ in range(MAX_ROUNDS):
            solution, mesh, corner = self.solve(attempt, retry=refinements > 0), attempt.mesh, attempt.corner
            if solution.exit.status == "failed":
                self.effort.failures.append(f"IPOPT {solution.exit.reason}")
                return passed
            first = first or Round(mesh, attempt.logarithms, solution.multipliers)
            # The mesh is judged on the equations that the solver was given, and the answer on the exact ones.
            judge = Checker(smoothed(self.description, attempt.guess, corner)) if cornered else self.checker
            outcome = self.checker.check(solution.decisions, mesh)
            judged = judge.check(solution.decisions, mesh) if cornered else outcome
            shortfall = self._shortfall(solution, judged, attempt) / (CORNER_ALLOWANCE if cornered else 1)
            gap = disagreement(solution.run, outcome.run, self.description)
            if shortfall <= 1 and outcome.holds and np.isfinite(outcome.cost):
                stalled = None if solution.exit.status == "converged" else f"IPOPT {solution.exit.reason}"
                answer = Answer(outcome, solution, mesh, gap, refinements, stalled or doubt, first)
                if not self._poorly_scaled(attempt, answer):
                    return answer
                passed = replace(answer, doubt="the optimum is far smaller than its scale")
            else:
                fault, refinements = fault_in(outcome, gap, self.description), refinements + 1
                corner /= 3 if judged.holds and not outcome.holds else 1
                try:
                    if (shortfall > 1 or not judged.holds) and not isinstance(mesh.scheme, Euler):
                        mesh = refined(
                            judge, mesh, solution.run, solution.decisions, judged.readings, shortfall, self.method
                        )
                except TooLarge:
                    break
            attempt = replace(self.attempt(solution.decisions, mesh), warm=shortfall < 100, corner=corner)
            if not attempt.guess.finite:
                break
        self.effort.failures.append(f"after {refinements} refinements of the mesh, {fault}")
        return passed

    def solve(self, attempt: Attempt, retry: bool = False) -> NlpResult:
        log.info("Solving on %s intervals", f"{attempt.mesh.intervals:,}")
        solution = self.backend.solve(self.description, attempt)
        self.effort.iterations += solution.iterations
        self.effort.solver = solution.exit.solver
        log.debug("The solver %s in %d iterations", solution.exit.reason, solution.iterations)
        if solution.exit.status == "failed" and retry:
            return self.solve(replace(attempt, logarithms=not attempt.logarithms, warm=False, multipliers=None))
        return solution

    def _from(self, outcome: Outcome, mesh: Mesh) -> Attempt:
        size = max(abs(outcome.cost), self.accuracy.least_size)
        return Attempt(mesh, outcome.run, size if np.isfinite(size) else 1.0, warm=self.warm)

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

    def _shortfall(self, solution: NlpResult, outcome: Outcome, attempt: Attempt) -> float:
        """How many times further the solver's run is from the check's than it may be."""
        states = disagreement(solution.run, outcome.run, self.description) / self.accuracy.states
        cost = abs(solution.cost - outcome.cost) / (self.accuracy.margin(outcome.cost) + RESOLUTION * attempt.size)
        return float(np.nan_to_num(np.max([states, cost]), nan=1e6, posinf=1e6))

    def _poorly_scaled(self, attempt: Attempt, answer: Answer) -> bool:
        """IPOPT's tolerance is relative to the size of the cost at the start, which may have been huge."""
        return 0 < abs(answer.cost) < 1e-3 * attempt.size and self.accuracy.least_size < 1e-3 * attempt.size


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
    capped = description.controls and any(limit.during and limit.names & set(names) for limit in description.limits)
    return (False, True) if capped and np.max(infected) < 1e4 * infected[0] else (True, False)
