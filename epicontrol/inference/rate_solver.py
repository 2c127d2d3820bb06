"""What a solver of varying rates must do, and the one that makes them unknowns of a nonlinear program."""

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from epicontrol.language.expression.evaluate import numeric
from epicontrol.nlp.solve import Attempt, Backend
from epicontrol.problems.description import Decisions, Description
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.check import Checker, Outcome
from epicontrol.solving.feasibility import not_beaten, search
from epicontrol.solving.meshing import COLLOCATION, first_mesh, rough_mesh, speeds_along
from epicontrol.solving.method import Context, Tally
from epicontrol.solving.optimiser import Optimiser, optimiser_for
from epicontrol.solving.refine import Accuracy
from epicontrol.solving.solution import Solution

log = logging.getLogger("epicontrol")

Judge = Callable[[Decisions, Run], float]
"""The error on the validation rows of some decisions, given their run up to there."""


class RateSolver(ABC):
    """Solves a fit of varying rates whose spreads and smoothness are given. `rates.fit` chooses those."""

    @abstractmethod
    def solve(self, description: Description, start: Decisions, judge: Judge | None) -> Solution:
        """A checked answer, with its mesh; or SolveError."""

    @abstractmethod
    def rough(self, description: Description, start: Decisions) -> tuple[Mesh, Outcome]:
        """Decisions nearer the optimum, cheaply and with no guarantee, with their run at a mesh's points."""

    def approach(self, description: Description, start: Decisions) -> tuple[Mesh, Outcome]:
        """As `rough`, from a start that is far out. It may be rougher still."""
        return self.rough(description, start)

    @property
    def as_declared(self) -> bool:
        """Whether `solve` is to set out from the declared values, and not from `outset`."""
        return False

    def outset(self, description: Description, first: Decisions, tuned: Decisions | None) -> Decisions:
        """Where `solve` is to start, given the `first` run near the data, and where any tuning ended."""
        return first

    def like(self, chosen: Solution) -> Self:
        """The solver for all the rows, given the solution that did best on the validation rows."""
        return self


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


ROUGH_ITERATIONS, PLAIN_ITERATIONS = 80, 40
CLEARLY = 0.03
"""Another start takes the place of the first if its rough cost is lower by this share."""
ROUNDING = 3e-9
"""A number's rounding error over IPOPT's tolerance. A steep cost is scaled down so that its gradient can meet that."""


@dataclass(frozen=True)
class ProgramSolver(RateSolver):
    """By a nonlinear program. If there is a `starter`, its answer is the starting point."""

    context: Context
    starter: RateSolver | None = None

    @property
    def as_declared(self) -> bool:
        return bool(self.starter and self.starter.as_declared)

    def outset(self, description: Description, first: Decisions, tuned: Decisions | None) -> Decisions:
        if self.starter:
            return self.starter.outset(description, first, tuned)
        # One rate follows from its rows. Several may share out the same fit in quite different ways.
        if (starts := self.context.starts or min(len(description.rates), 2)) > 1:
            return self._best_start(description, tuned or first, starts) or tuned or first
        return tuned or self._on_a_copy(description, first) or first  # `first` has met only the forgiving loss.

    def _best_start(self, description: Description, first: Decisions, starts: int) -> Decisions | None:
        """The best rough optimum from `first`, from the middle of the rates' bounds, and then from random levels.

        The other starts keep the states of the first's answer, since their own runs would be far from the data.
        """
        log.info("Trying other starts")
        copy = thinned(description) or description
        optimiser, attempt = self._rough(copy, at_knots(copy, first), coarse=True)
        found, random = [optimiser.solve(attempt)], np.random.default_rng(self.context.seed)
        near = optimiser.attempt(found[0].decisions, attempt.mesh)
        near = near if near.guess.finite and found[0].exit.status != "failed" else attempt
        for number in range(1, starts):
            values = dict(near.guess.values)
            for name, rate in copy.rates.items():
                ends = np.where(
                    np.isfinite(rate.bounds), rate.bounds, near.guess[name].mean() + rate.size * np.array([-2, 2])
                )
                values[name] = np.interp(0.5 if number == 1 else random.random(), [0, 1], ends) + 0 * near.guess.times
            other = replace(near, guess=replace(near.guess, values=values), logarithms=False, warm=True)
            found.append(optimiser.with_ipopt(origin="centre").solve(other))
        costs = np.array([np.inf if own.exit.status == "failed" else own.cost for own in found])
        equal = costs <= costs.min() + CLEARLY * abs(costs.min()) + 0.1
        self.context.effort.tally = Tally(0, starts, int(np.sum(equal & np.isfinite(costs))))
        best = found[int(equal.argmax())].decisions
        outcome = optimiser.checker.glance(best)
        return at_knots(description, best) if np.isfinite(costs.min()) and not outcome.fault else None

    def optimiser(self, description: Description, start: Decisions) -> tuple[Optimiser, Outcome]:
        checker = Checker(description)
        best = checker.check(start)
        # Noisy rows cost about a half each. Scaled by a far smaller cost, the gradient would be all rounding.
        rows = sum(len(series.times) for series in description.series)
        least = max(rows, ROUNDING * len(checker.breaks) * _steepness(description, best.run))
        accuracy = Accuracy(states=1e-4, cost=1e-4, negligible=0.01, least_size=least)
        return replace(optimiser_for(checker, best, accuracy, self.context), warm=best.holds), best

    def rough(self, description: Description, start: Decisions, coarse: bool = False) -> tuple[Mesh, Outcome]:
        optimiser, attempt = self._rough(description, start, coarse)
        solution = None
        if coarse and len(description.rates) > 1:  # As in `solve`, plain sizes are the quicker if they work at all.
            solution = optimiser.with_ipopt(origin="midway on a cap").solve(replace(attempt, logarithms=False))
        if solution is None or solution.exit.status == "failed":
            solution = optimiser.solve(attempt)
        found = optimiser.checker.check(solution.decisions, attempt.mesh)
        if found.fault or (not found.cost < description.cost(attempt.guess) and solution.exit.status == "failed"):
            found = optimiser.checker.check(start, attempt.mesh)
        return attempt.mesh, found

    def _rough(self, description: Description, start: Decisions, coarse: bool) -> tuple[Optimiser, Attempt]:
        """It only finds a start and the settings, so it takes the back end that is quicker to build."""
        optimiser, best = self.optimiser(description, start)
        ipopt = optimiser.backend.ipopt
        loose = replace(ipopt, stop="roughly", max_iterations=min(ROUGH_ITERATIONS, ipopt.max_iterations))
        coarse = coarse and not description.system.euler
        mesh = rough_mesh(description, speeds_along(description, best.run), optimiser.method) if coarse else None
        return replace(optimiser, backend=Backend("casadi", loose)), optimiser.attempt(start, mesh)

    def approach(self, description: Description, start: Decisions) -> tuple[Mesh, Outcome]:
        if not (near := self._on_a_copy(description, start)):
            return self.rough(description, start)
        checker = Checker(description)
        mesh = first_mesh(description, checker.glance(near).run, COLLOCATION)
        return mesh, checker.check(near, mesh)

    def _on_a_copy(self, description: Description, start: Decisions) -> Decisions | None:
        """A rough answer from a thinned copy, if the fit is large enough to have one."""
        if not (copy := thinned(description)):
            return None
        return at_knots(description, self.rough(copy, at_knots(copy, start), coarse=True)[1].decisions)

    def begin(self, description: Description, start: Decisions) -> Decisions:
        return self.starter.solve(description, start, None).outcome.decisions if self.starter else start

    def solve(self, description: Description, start: Decisions, judge: Judge | None) -> Solution:
        optimiser, best = self.optimiser(description, start := self.begin(description, start))
        if len(description.rates) > 1 and best.run.finite and not optimiser.backend.extend:
            # Several rates let an unseen compartment all but empty, and its logarithm then slows IPOPT down.
            attempt = replace(optimiser.attempt(start), logarithms=False, warm=True)
            if answer := optimiser.with_ipopt(origin="rough").promptly(attempt, PLAIN_ITERATIONS):
                return not_beaten(optimiser, answer, best)
        return search(optimiser, [start], best)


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
