"""A plan by trigger rules. Their numbers are chosen by differential evolution, since the cost jumps as they move."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.optimize import differential_evolution

from epicontrol.errors import Check
from epicontrol.inference.chances import Chances, chances, fare
from epicontrol.inference.world import by_rule
from epicontrol.inference.worlds import Draws, Worlds
from epicontrol.language.steps import Steps
from epicontrol.language.wording import chance, listed, percent
from epicontrol.problems.description import TOLERANCE, Decisions, Description, bounds_of
from epicontrol.problems.extensive_form import across_cases, in_one_case
from epicontrol.reductions.chance import draws_for
from epicontrol.solving.check import Outcome
from epicontrol.solving.method import Context, Engine, Solve
from epicontrol.solving.solution import Solution, breaking, broken_limits, local_optimum, require_finite

log = logging.getLogger("epicontrol")

WORK, FEWEST, MOST = 2**19, 2**8, 2**14
"""Rules are first scattered at random: this many, over the operations in the model's rates, and within these."""
BRED, GENERATIONS = 64, 24
"""One in so many of those is bred, for so many generations."""
FEW_DRAWS, FINALISTS, FINAL_GENERATIONS = 100, 12, 8
"""Under a probability, rules are first ranked in a few draws. The best are then bred in all."""
CHECKS, ALONG, WIDE = 8, 257, 100
"""The most rules that are checked; the points along each number's range at which the best is centred; and the ratio
of positive bounds past which they are searched on logarithms."""


@dataclass(frozen=True)
class Rules:
    """The limits must hold in the share `level` of the `worlds`; or with no level, in their best fit.

    If that cannot be reached, a level that the user `stated` is infeasible, and any other gives the safest rule found.
    """

    worlds: Worlds
    level: float | None
    stated: bool

    def applies(self, description: Description, context: Context) -> bool:
        return True

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        context.effort.engine = Engine("simulation", "casadi", iteration=("run", "runs"))
        search, tried = _Search(self.worlds, self.level, context), list[Outcome]()
        for decisions in search.finalists(tried) if description.controls else [Decisions(by_rule=True)]:
            context.effort.iterations += 1
            outcome = by_rule(description.map(in_one_case), decisions)
            if self.level:
                drawn = self.worlds.draw(draws_for(self.level), 1 + len(tried))
                outcome = chances(self.worlds, drawn, outcome.decisions, self.level)
            tried.append(outcome)
            if not search.shortfall(outcome):
                break
        best = min(tried, key=search.shortfall)
        require_finite(best, "No rule of this form was found that avoids this.")
        found = self._short(description, best) if search.shortfall(best) else _solution(description, best)
        choice = "The rule's numbers were chosen by differential evolution." if description.controls else None
        return found.reporting(search="rule", choice=choice)

    def _short(self, description: Description, best: Outcome) -> Solution:
        """For a rule that does not keep the limits as surely as was asked."""
        reached = listed(broken_limits(best) or ["a limit"])
        which = "The safest rule that was found" if description.controls else "The rule"
        message = f"{which} breaks {reached}."
        if isinstance(best, Chances):
            if not self.stated and best.probability >= 0.5:
                safest = chances(self.worlds, best.drawn, best.decisions, best.probability)
                return Solution("feasible", safest)
            message = (
                f"{which} keeps the limits with a probability of {chance(best.probability)}, not {percent(best.level)}."
            )
        cure = "Switch on sooner, raise the level, read the rule more often, or loosen the limit."
        return breaking(best, f"{message} {cure}")


def _solution(description: Description, outcome: Outcome) -> Solution:
    check = Check("Re-simulation", True, "The rule was followed afresh, and every figure comes from that.")
    if not description.controls:
        return Solution("feasible", outcome, (check,))
    return Solution(
        "optimal", outcome, (local_optimum("This is the best rule that differential evolution found."), check)
    )


class _Search:
    """Points are the chosen numbers, each as a share of its range. One that breaks a limit has an excess above 0."""

    def __init__(self, worlds: Worlds, level: float | None, context: Context) -> None:
        self.worlds, self.level, self.effort = worlds, level, context.effort
        self.bounds, self.random = bounds_of(worlds.description.controls), np.random.default_rng([context.seed, 5])
        self.allowed = TOLERANCE / 2 if level is None else -np.sqrt(level * (1 - level) / draws_for(level))
        """The excess that a point may have. Under a probability, it is one standard error on the safe side."""
        self._seen: list[np.ndarray] = []

    def shortfall(self, outcome: Outcome) -> float:
        """By how much a checked rule misses the limits, or their probability."""
        if isinstance(outcome, Chances):
            return np.inf if outcome.fault else max(outcome.level - outcome.probability, 0)
        return 0.0 if outcome.holds else outcome.violation

    def finalists(self, tried: list[Outcome]) -> Iterator[Decisions]:
        """The best rule that was found; and each time that the last of those `tried` has fallen short, a safer one."""
        from scipy.stats.qmc import Sobol  # scipy.stats takes half a second to import.

        log.info("Searching for the rule's numbers")
        operations = self.worlds.description.system.operations
        count = 2 ** int(np.log2(np.clip(WORK / operations / (FEW_DRAWS if self.level else 1), FEWEST, MOST)))
        drawn = self.worlds.draw(draws_for(self.level), 0) if self.level else self.worlds.best
        few = drawn.only(np.arange(min(FEW_DRAWS, len(drawn))))
        points = Sobol(len(self.bounds), seed=self.random).random(count)
        bred = max(count // BRED, 3 * FINALISTS)
        points = self._bred(
            points[np.argsort(self._merits(points, few))[:bred]], few, GENERATIONS // (3 if self.level else 1)
        )
        if self.level:
            self._seen.clear()
            self._bred(points[:FINALISTS], drawn, FINAL_GENERATIONS)
        seen = np.vstack(self._seen)
        for _ in range(CHECKS):
            merits = self._merit(seen[:, -2], seen[:, -1])
            point, seen = seen[best := merits.argmin(), :-2], seen[merits != merits[best]]
            values = self._values((point if self.level else self._centred(point, drawn))[None])
            yield Decisions(policy={name: Steps.constant(own[0]) for name, own in values.items()}, by_rule=True)
            self.allowed -= min(self.shortfall(tried[-1]), 0.01 if self.level else TOLERANCE)
            if not len(seen):
                return

    def _bred(self, points: np.ndarray, drawn: Draws, generations: int) -> np.ndarray:
        """The last generation, best first."""
        found = differential_evolution(
            lambda columns: self._merits(columns.T, drawn),
            [(0, 1)] * len(self.bounds),
            strategy="randtobest1bin",
            maxiter=generations,
            tol=0,
            seed=self.random,
            polish=False,
            init=points,
            updating="deferred",
            vectorized=True,
        )
        return np.asarray(found.population[np.argsort(found.population_energies)])

    def _centred(self, point: np.ndarray, drawn: Draws) -> np.ndarray:
        """A threshold may move some way and change nothing. It is put at a round number near the middle of that."""
        for axis, name in enumerate(self.bounds):
            line = np.tile(point, (ALONG + 1, 1))
            line[:, axis] = np.sort(np.append(np.linspace(0, 1, ALONG), point[axis]))
            at, merits = int(np.searchsorted(line[:, axis], point[axis])), self._merits(line, drawn)
            unlike = np.flatnonzero(np.abs(merits - merits[at]) > 1e-9)
            first, last = unlike[unlike < at].max(initial=-1) + 1, unlike[unlike > at].min(initial=ALONG + 1) - 1
            values = self._values(line)[name]
            low, high = np.quantile(values[[first, last]], [0.25, 0.75])
            rounded = (float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18))
            point = line[at]
            point[axis] = self._share(name, next(own for own in rounded if low <= own <= high))
        return point

    def _values(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """To as many digits as matter: draws cannot tell rules apart by a fourth."""
        found = {}
        for (name, (lower, upper)), shares in zip(self.bounds.items(), points.T, strict=True):
            exact = lower * (upper / lower) ** shares if upper > WIDE * lower > 0 else lower + (upper - lower) * shares
            digits = (3 if self.level else 6) + max(int(np.log10(max(abs(lower), abs(upper)) / (upper - lower))), 0)
            found[name] = np.clip([float(f"{own:.{digits}g}") for own in exact], lower, upper)
        return found

    def _share(self, name: str, value: float) -> float:
        lower, upper = self.bounds[name]
        return float(
            np.log(value / lower) / np.log(upper / lower)
            if upper > WIDE * lower > 0
            else (value - lower) / (upper - lower)
        )

    def _merits(self, points: np.ndarray, drawn: Draws) -> np.ndarray:
        """Each point is run in all the draws. They share a batch, unless a goal reads a mean over it."""
        parts = np.array_split(points, len(points) if self._reads_across else 1 + len(points) * len(drawn) // MOST)
        costs, excesses = np.hstack([self._fared(own, drawn) for own in parts if len(own)])
        self._seen.append(np.column_stack([points, costs, excesses]))
        self.effort.iterations += len(points) * len(drawn)
        return self._merit(costs, excesses)

    def _fared(self, points: np.ndarray, drawn: Draws) -> np.ndarray:
        """Each one's mean cost, and its excess: in the limits, or under a probability in that."""
        each = drawn.only(np.arange(len(drawn)).repeat(len(points)))
        chosen = {name: np.tile(own, len(drawn)) for name, own in self._values(points).items()}
        fared = fare(self.worlds, replace(each, constants={**each.constants, **chosen}), Decisions(by_rule=True))
        costs = fared.costs.reshape(len(drawn), -1).mean(axis=0)
        worst = fared.excesses.max(axis=(0, 1), initial=-1).reshape(len(drawn), -1)
        if self.level is None:
            return np.array([costs, worst[0]])
        held = np.mean(fared.breaks.reshape(worst.shape) == np.inf, axis=0)
        return np.array([costs, self.level - held + (held == 0) * worst.min(axis=0)])

    def _merit(self, costs: np.ndarray, excesses: np.ndarray) -> np.ndarray:
        """Lower is better, and any point that keeps the limits is below any that does not."""
        over = np.nan_to_num(np.where(np.isfinite(costs), excesses - self.allowed, np.inf), nan=1e300, posinf=1e300)
        return np.where(over <= 0, np.sign(costs) * np.log1p(1e30 * np.abs(costs)), 1000 + np.log1p(over.clip(0)))

    @cached_property
    def _reads_across(self) -> bool:
        description = self.worlds.description
        return any(map(across_cases, description.goals()))
