"""Rates as unknowns of one NLP."""

from dataclasses import dataclass, replace

from epicontrol.methods.check import Checker, Outcome
from epicontrol.methods.choice import Settings
from epicontrol.methods.feasibility import Infeasible
from epicontrol.methods.optimise import Accuracy, Effort, Optimiser
from epicontrol.methods.rates.found import Found, Judge, Solver
from epicontrol.methods.search import search
from epicontrol.methods.verdict import common_checks, status
from epicontrol.nlp.schemes import Mesh
from epicontrol.nlp.solve import Backend
from epicontrol.problems.description import Decisions, Description

ROUGH_ITERATIONS = 80


@dataclass(frozen=True)
class ProgramSolver:
    """`starter` is a method whose answer is the starting point."""

    settings: Settings
    effort: Effort
    starter: Solver | None = None

    def optimiser(self, description: Description, start: Decisions) -> tuple[Optimiser, Outcome]:
        checker = Checker(description)
        best = checker.check(start)
        # Noisy rows cost about a half each. Scaled by a far smaller cost, the gradient would be all rounding.
        rows = sum(len(series.times) for series in description.series)
        accuracy = Accuracy(states=1e-4, cost=1e-4, negligible=0.01, least_size=rows)
        return replace(self.settings.optimiser(checker, best, accuracy, self.effort), warm=best.holds), best

    def rough(self, description: Description, start: Decisions) -> tuple[Mesh, Outcome]:
        """It only finds a start and the settings, so it takes the back end that is quicker to build."""
        optimiser, _ = self.optimiser(description, start)
        ipopt = optimiser.backend.ipopt
        loose = replace(ipopt, loose=True, max_iterations=min(ROUGH_ITERATIONS, ipopt.max_iterations))
        attempt = optimiser.attempt(start)
        solution = replace(optimiser, backend=Backend("casadi", loose)).solve(attempt)
        found = optimiser.checker.check(solution.decisions, attempt.mesh)
        if found.fault or (not found.cost < description.cost(attempt.guess) and solution.exit.status == "failed"):
            found = optimiser.checker.check(start, attempt.mesh)
        return attempt.mesh, found

    def begin(self, description: Description, start: Decisions) -> Decisions:
        first = self.starter.solve(description, start, None) if self.starter else None
        return first.outcome.decisions if isinstance(first, Found) else start

    def solve(self, description: Description, start: Decisions, judge: Judge | None) -> Found | Infeasible:
        optimiser, best = self.optimiser(description, start := self.begin(description, start))
        if isinstance(answer := search(optimiser, [start], best), Infeasible):
            return answer
        checks, solution = tuple(common_checks(description, answer)), answer.solution
        return Found(status(answer), answer.outcome, answer.mesh, checks, solution.added_cost, solution.added)
