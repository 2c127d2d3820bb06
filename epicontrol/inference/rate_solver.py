"""What a solver of varying rates must do, and the one that makes them unknowns of a nonlinear program."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from epicontrol.errors import Check
from epicontrol.inference.posterior import Tuning
from epicontrol.language.expression.evaluate import numeric
from epicontrol.methods.direct import Collocation
from epicontrol.nlp.solve import Backend
from epicontrol.problems.description import Decisions, Description
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.check import Checker, Outcome
from epicontrol.solving.effort import Effort
from epicontrol.solving.feasibility import Infeasible, search
from epicontrol.solving.meshing import first_mesh, rough_mesh, speeds_along
from epicontrol.solving.optimiser import Accuracy, Answer, Optimiser
from epicontrol.solving.settings import Settings
from epicontrol.solving.solution import limit_checks, solver_checks, status

Judge = Callable[[Decisions, Run], float]
"""The error on the validation rows of some decisions, given their run up to there."""


@dataclass(frozen=True)
class Found:
    """A checked answer. `epochs` is where a descent was best, and `curve` its losses."""

    status: str
    outcome: Outcome
    mesh: Mesh
    checks: tuple[Check, ...]
    added_cost: float = 0.0
    added: Mapping[str, float] = field(default_factory=dict)
    epochs: int | None = None
    curve: pd.DataFrame | None = None

    @classmethod
    def of(cls, description: Description, answer: Answer) -> Self:
        checks, solution = (*solver_checks(answer), *limit_checks(description, answer.outcome)), answer.solution
        return cls(status(answer), answer.outcome, answer.mesh, checks, solution.added_cost, solution.added)


@dataclass(frozen=True)
class RateFit:
    """`trials` has a row for each setting that was tried on the validation rows."""

    found: Found
    description: Description
    tuning: Tuning
    futures: Mapping[str, str]
    trials: tuple[dict[str, Any], ...] = ()


class Solver(Protocol):
    def rough(self, description: Description, start: Decisions) -> tuple[Mesh, Outcome]:
        """Decisions nearer the optimum, cheaply and with no guarantee, with their run at a mesh's points."""

    def approach(self, description: Description, start: Decisions) -> tuple[Mesh, Outcome]:
        """As `rough`, from a start that is far out. It may be rougher still."""

    def solve(self, description: Description, start: Decisions, judge: Judge | None) -> Found | Infeasible:
        """A checked answer; or SolveError."""


LARGE, FEWEST, STRIDE = 5000, 30, 5
"""The unknowns from which a copy pays, the rows that it keeps at least, and of how many it keeps one at most.

The stride stays under 7, so that no day of the week is favoured.
"""


def thinned(description: Description) -> Description | None:
    """With every few rows, each counting for those left out, and the knots among them. None if that saves little."""
    breaks, rates = description.breaks(), description.rates
    stride = min(len(breaks) // FEWEST, STRIDE)
    if stride < 3 or len(breaks) * (3 * len(description.system.rates) + len(rates)) < LARGE:
        return None
    kept, series = np.append(breaks[0], breaks[:0:-stride]), []
    for own in description.series:
        rows = np.isin(own.times, kept)
        rows |= rows.sum() < FEWEST / 2
        series.append(replace(own.only(rows), loss=own.loss * (len(rows) / int(rows.sum()))))
    knots = {name: rate.knots[np.isin(rate.knots, kept)] for name, rate in rates.items() if not rate.basis}
    fewer = {
        name: replace(rates[name], knots=np.union1d(own, rates[name].knots[[0, -1]]))
        for name, own in knots.items()
        if len(own) >= FEWEST
    }
    copy = replace(description, series=tuple(series), rates={**rates, **fewer})
    copy = replace(copy, system=replace(copy.system, inputs=at_knots(copy, Decisions({}, copy.system.inputs)).policy))
    return copy if len(copy.breaks()) < 0.6 * len(breaks) else None


def at_knots(description: Description, decisions: Decisions) -> Decisions:
    """The same rates, straight between the knots of this description."""
    policy = {name: rate.through(decisions.policy[name].at(rate.knots)) for name, rate in description.rates.items()}
    return replace(decisions, policy={**decisions.policy, **policy})


ROUGH_ITERATIONS = 80
ROUNDING = 3e-9
"""A number's rounding error over IPOPT's tolerance. A steep cost is scaled down so that its gradient can meet that."""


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
        least = max(rows, ROUNDING * len(checker.breaks) * _steepness(description, best.run))
        accuracy = Accuracy(states=1e-4, cost=1e-4, negligible=0.01, least_size=least)
        return replace(self.settings.optimiser(checker, best, accuracy, self.effort), warm=best.holds), best

    def rough(self, description: Description, start: Decisions, coarse: bool = False) -> tuple[Mesh, Outcome]:
        """It only finds a start and the settings, so it takes the back end that is quicker to build."""
        optimiser, best = self.optimiser(description, start)
        ipopt = optimiser.backend.ipopt
        loose = replace(ipopt, stop="roughly", max_iterations=min(ROUGH_ITERATIONS, ipopt.max_iterations))
        coarse = coarse and not description.system.euler
        mesh = rough_mesh(description, speeds_along(description, best.run), optimiser.method) if coarse else None
        attempt = optimiser.attempt(start, mesh)
        solution = replace(optimiser, backend=Backend("casadi", loose)).solve(attempt)
        found = optimiser.checker.check(solution.decisions, attempt.mesh)
        if found.fault or (not found.cost < description.cost(attempt.guess) and solution.exit.status == "failed"):
            found = optimiser.checker.check(start, attempt.mesh)
        return attempt.mesh, found

    def approach(self, description: Description, start: Decisions) -> tuple[Mesh, Outcome]:
        if not (near := self.on_a_copy(description, start)):
            return self.rough(description, start)
        checker = Checker(description)
        mesh = first_mesh(description, checker.glance(near).run, Collocation())
        return mesh, checker.check(near, mesh)

    def on_a_copy(self, description: Description, start: Decisions) -> Decisions | None:
        """A rough answer from a thinned copy, if the fit is large enough to have one."""
        if not (copy := thinned(description)):
            return None
        return at_knots(description, self.rough(copy, at_knots(copy, start), coarse=True)[1].decisions)

    def begin(self, description: Description, start: Decisions) -> Decisions:
        first = self.starter.solve(description, start, None) if self.starter else None
        return first.outcome.decisions if isinstance(first, Found) else start

    def solve(self, description: Description, start: Decisions, judge: Judge | None) -> Found | Infeasible:
        optimiser, best = self.optimiser(description, start := self.begin(description, start))
        answer = search(optimiser, [start], best)
        return answer if isinstance(answer, Infeasible) else Found.of(description, answer)


def _steepness(description: Description, run: Run) -> float:
    """The largest curvature of a row's loss in a state's logarithm. A small count from a large total makes it huge."""
    found = 0.0
    for series in description.series:
        values = series.values(run)
        for name in series.loss.names & description.system.rates.keys():
            nudged = (values | {name: values[name] * (1 + nudge)} for nudge in (-1e-7, 0, 1e-7))
            below, at, above = (numeric(series.loss, own) for own in nudged)
            found = max(found, np.nan_to_num(below - 2 * at + above, posinf=0).max() / 1e-14)
    return found
