"""Solve, check, refine; and after a failure, other coordinates and other starts."""

import logging
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from epicontrol.methods.check import Checker, Outcome
from epicontrol.methods.meshing import TooLarge, first_mesh, refined
from epicontrol.methods.transcribed import Transcribed
from epicontrol.model.run import Run
from epicontrol.model.wording import percent
from epicontrol.nlp.schemes import Euler, Mesh
from epicontrol.nlp.smoothing import has_corners
from epicontrol.nlp.solve import Attempt, Backend, Solution
from epicontrol.problems.description import Decisions, Description

log = logging.getLogger("epicontrol")

MAX_ROUNDS = 7
BLUNT = (0.1, 0.01)
BRIEF = 100
"""IPOPT's iterations for a rough solve."""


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


@dataclass(frozen=True)
class Answer:
    """A solution that passed its check. `disagreement` is the largest relative gap in any state."""

    outcome: Outcome
    solution: Solution
    mesh: Mesh
    disagreement: float
    refinements: int
    doubt: str | None = None
    """Why the answer cannot be called optimal."""

    @property
    def cost(self) -> float:
        return self.outcome.cost + self.solution.added_cost


@dataclass
class Effort:
    """What all the solves of one problem took, and why those that failed did so."""

    method: Transcribed
    iterations: int = 0
    failures: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Optimiser:
    checker: Checker
    method: Transcribed
    backend: Backend
    accuracy: Accuracy
    effort: Effort
    warm: bool = False

    @property
    def description(self) -> Description:
        return self.checker.description

    def first_answer(self, starts: Iterable[Decisions]) -> Answer | None:
        """The first answer beyond doubt, trying each start in both coordinates; else the best doubtful one."""
        doubtful: list[Answer] = []
        for start in starts:
            attempt = self.attempt(start)
            for logarithms in _coordinates(self.description, attempt.guess):
                if answer := self.converge(replace(attempt, logarithms=logarithms)):
                    if answer.doubt is None:
                        return answer
                    doubtful.append(answer)
            if doubtful:
                break
        return min(doubtful, key=lambda answer: answer.cost, default=None)

    def rough(self, start: Decisions, mesh: Mesh | None = None) -> Solution | None:
        """One brief solve with no check, if it converges."""
        ipopt = replace(self.backend.ipopt, max_iterations=min(BRIEF, self.backend.ipopt.max_iterations))
        attempt = self.attempt(start, mesh)
        attempt = replace(attempt, logarithms=_coordinates(self.description, attempt.guess)[0], corner=BLUNT[0])
        solution = replace(self, backend=replace(self.backend, ipopt=ipopt)).solve(attempt)
        return None if solution.exit.status == "failed" else solution

    def attempt(self, start: Decisions, mesh: Mesh | None = None) -> Attempt:
        mesh = mesh or first_mesh(self.description, self.checker.glance(start).run, self.method)
        outcome = self.checker.check(start, mesh)
        size = max(abs(outcome.cost), self.accuracy.least_size)
        return Attempt(mesh, outcome.run, size if np.isfinite(size) else 1.0, warm=self.warm)

    def converge(self, attempt: Attempt) -> Answer | None:
        """Refine until a solution passes its check. Refining never follows a solve that failed."""
        refinements, passed, fault = 0, None, "the answer still moves"
        cornered = has_corners(self.description)
        attempt = self._eased(attempt) if cornered and not attempt.warm else attempt
        for _ in range(MAX_ROUNDS):
            solution = self.solve(attempt, retry=refinements > 0)
            if solution.exit.status == "failed":
                self.effort.failures.append(f"IPOPT {solution.exit.reason}")
                return passed
            outcome = self.checker.check(solution.decisions, attempt.mesh)
            disagreement = _disagreement(solution, outcome, self.description.structure.infected)
            gap = abs(solution.cost - outcome.cost) / (self.accuracy.margin(outcome.cost) or np.inf)
            shortfall = np.nan_to_num(max(disagreement / self.accuracy.states, gap), nan=1e6, posinf=1e6)
            mesh = attempt.mesh
            if shortfall <= 1 and outcome.holds and np.isfinite(outcome.cost):
                doubt = None if solution.exit.status == "converged" else f"IPOPT {solution.exit.reason}"
                answer = Answer(outcome, solution, mesh, disagreement, refinements, doubt)
                if not self._poorly_scaled(attempt, answer):
                    return answer
                passed = replace(answer, doubt="the optimum is far smaller than its scale")
            else:
                fault = _fault(outcome, disagreement, self.description)
                refinements += 1
                try:
                    if not isinstance(mesh.scheme, Euler):
                        # Where corners are rounded, much of the gap is theirs and no mesh would close it.
                        blamed = min(shortfall, 5) if cornered else shortfall
                        mesh = refined(self.checker, mesh, solution, outcome, blamed, self.method)
                except TooLarge:
                    break
            following = self.attempt(solution.decisions, mesh)
            if not following.guess.finite:
                break
            corner = max(attempt.corner / 10, 1e-7) if not passed else attempt.corner
            attempt = replace(following, warm=shortfall < 100, corner=corner)
        self.effort.failures.append(f"after {refinements} refinements of the mesh, {fault}")
        return passed

    def solve(self, attempt: Attempt, retry: bool = False) -> Solution:
        log.info("Solving on %s intervals", f"{attempt.mesh.intervals:,}")
        solution = self.backend.solve(self.description, attempt)
        self.effort.iterations += solution.iterations
        log.debug("IPOPT %s in %d iterations", solution.exit.reason, solution.iterations)
        if solution.exit.status == "failed" and retry:
            return self.solve(replace(attempt, logarithms=not attempt.logarithms, warm=False))
        return solution

    def _eased(self, attempt: Attempt) -> Attempt:
        """Start from the optimum with blunter corners. From afar, Newton's method rattles around a sharp one."""
        for corner in BLUNT:
            solution = self.solve(replace(attempt, corner=corner))
            following = self.attempt(solution.decisions, attempt.mesh) if solution.exit.status != "failed" else None
            if following and following.guess.finite:
                attempt = replace(following, logarithms=attempt.logarithms, warm=True)
        return attempt

    def _poorly_scaled(self, attempt: Attempt, answer: Answer) -> bool:
        """IPOPT's tolerance is relative to the size of the cost at the start, which may have been huge."""
        return max(abs(answer.cost), self.accuracy.least_size) < 1e-3 * attempt.size


def _coordinates(description: Description, guess: Run) -> tuple[bool, ...]:
    """Whether the infected compartments are logarithms, in the order to try.

    Plain sizes take fewer iterations along a cap, but only logarithms can follow many powers of ten.
    """
    if not (names := description.structure.multiplying):
        return (False,)
    infected = np.sum([guess[name] for name in names], axis=0)
    capped = description.controls and any(limit.during and limit.names & set(names) for limit in description.limits)
    return (False, True) if capped and np.max(infected) < 1e4 * infected[0] else (True, False)


def _disagreement(solution: Solution, outcome: Outcome, infected: list[str]) -> float:
    """The largest gap in any state, relative to its peak. The infected compartments share one."""
    claimed, run = solution.run, outcome.run
    at, sizes = run.index(claimed.times), {name: np.abs(run[name]).max() for name in run.states}
    sizes |= dict.fromkeys(infected, max((sizes[name] for name in infected), default=0))
    with np.errstate(all="ignore"):
        gaps = [np.abs(claimed[n] - run[n][at]).max() / (sizes[n] or np.inf) for n in claimed.states]
    return float(np.max(gaps, initial=0))


def _fault(outcome: Outcome, disagreement: float, description: Description) -> str:
    broken = next((reading for reading in outcome.readings if not reading.holds), None)
    if outcome.fault:
        return outcome.fault.rstrip(".")
    if broken:
        when = description.clock.label(broken.time)
        return f'"{broken.limit.text}" is still broken by {percent(broken.excess)} on {when}'
    return f"the solver's run and the check's still differ, by {percent(disagreement)} in the states"
