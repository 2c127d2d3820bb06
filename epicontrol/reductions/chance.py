"""A plan whose limits hold with a stated probability: the scenario approach, with the worst draws given up.

The plan is solved for a few draws, and run in a pool of many. The worst of the pool are given up, and those of the rest
that decide the plan join the few. Once the pool is content, fresh draws have the last word.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import compress, count
from typing import Any

import numpy as np

from epicontrol.inference.chances import Chances, Fared, chances, fare
from epicontrol.inference.worlds import Draws, Worlds
from epicontrol.language.wording import chance, percent
from epicontrol.problems.description import TOLERANCE, Description
from epicontrol.reductions.discarding import (
    AIM,
    EDGE,
    Reach,
    breaks_soon,
    dearest,
    deciding,
    differ,
    standing_for,
    varying,
    worst_excesses,
)
from epicontrol.solving.method import Context, Solve
from epicontrol.solving.solution import Solution

log = logging.getLogger("epicontrol")


DRAWS, FEWEST_BROKEN = 2000, 20
"""In a pool or a test; or more, so that this many may break a limit."""
CAUTIOUS = 0.02
"""A plan is eased if it holds in this share of the draws too many, or in half of those that it may give up."""
MAX_TURNS, EASINGS, RETRIES = 14, 3, 2
"""The most solves; and of those, the most that ease a plan, and that follow an infeasible one with nothing learnt."""
WEIGHTED, AGREEMENT = (4, 8, 16), 0.01
"""The draws that stand for the mean objective, and how near to the pool's they must bring it."""
HOPELESS = 0.05
"""If the nearest plan for an infeasible best fit holds in fewer draws, the default is not sought."""
LOWER_LEVELS, CLOSE = 4, 0.03
"""The most probabilities that are tried below one that is out of reach, and how closely they bracket the highest."""


def draws_for(level: float) -> int:
    return max(DRAWS, 2 * round(FEWEST_BROKEN / 2 / (1 - level)))


@dataclass(frozen=True)
class ChanceConstraint:
    """The limits must hold together in the share `level` of the `worlds`.

    If that cannot be reached, a level that the user `stated` is infeasible, and any other gives the safest plan found.
    """

    worlds: Worlds
    level: float
    stated: bool

    def applies(self, description: Description, context: Context) -> bool:
        return True

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        search = _Search(self.worlds, replace(context, neighbours=()), inner, draws_for(self.level))
        best, first = search.best_fit()
        beside: dict[str, Any] = {}
        if not best.infeasible:
            beside["best_fit"] = {"objective": description.stated(best.cost), "probability": first.probability}
            beside["best_fit_policy"] = best.outcome.decisions.policy
        hopeless = best.infeasible and not self.stated and first.probability < HOPELESS
        if not hopeless and not (found := search.at(self.level, best, first)).infeasible:
            return found.reporting(**beside)
        if self.stated:
            message = f"No plan was found that keeps the limits with a probability of {percent(self.level)}."
            worst = f"For the worst draws that this would have to cover: {found.reported['message']}"
            found = search.tested(found.reporting(message=f"{message} {worst} Or lower the probability."), self.level)
            assert isinstance(found.outcome, Chances)
            if found.outcome.probability < self.level:
                return found
            blind = "it was found by seeking only to meet the limits, whatever the cost; try a lower probability"
            return _as_feasible(found).doubted(blind).reporting(**beside)
        if best.infeasible and first.probability < 0.5:
            return search.tested(best.reporting(message=f"For the best fit: {best.reported['message']}"), self.level)
        return search.safest(self.level, best, first, found).reporting(**beside)


class _Search:
    """The pool, and the solves for some of its draws."""

    def __init__(self, worlds: Worlds, context: Context, inner: Solve, size: int) -> None:
        self.worlds, self.context, self.inner, self.size = worlds, context, inner, size
        self._streams, self._given = count(), context.guesses
        self.pool = self._fresh()
        self._last: Solution | None = None
        """The latest plan that was solved for its cost."""

    def best_fit(self) -> tuple[Solution, Fared]:
        found = self._solve(self.worlds.best, np.ones(1), np.ones(1, dtype=bool), self.context)
        return found, fare(self.worlds, self.pool, found.outcome.decisions)

    def tested(self, found: Solution, level: float) -> Solution:
        """With its outcome in fresh draws."""
        return _with_test(found, self._test(found, level))

    def at(self, level: float, found: Solution, fared: Fared, promised: bool = True) -> Solution:
        """The cheapest plan that holds at this `level`, from an earlier one and how that `fared` in the pool.

        If none is found, it is infeasible: the nearest plan for the last draws, which spares no cost. A level that is
        not `promised` need hold only in the pool.
        """
        solved, weighted, aim, reach = list[int](), iter(WEIGHTED), level, Reach()
        standing, easings, retries, stalled = list[int](), EASINGS, RETRIES, False
        for turn in range(MAX_TURNS):
            if found.infeasible:
                threshold = reach.learn(found.outcome.decisions, fared, level, aim, solved)
                stuck = (worst_excesses(fared)[solved] <= threshold).all()
                retries -= bool(turn and (stuck or threshold > EDGE))
                if retries < 0 or (turn and stuck and threshold > EDGE):
                    break
                if threshold <= EDGE and self._last:  # So strong a plan does not show which draws are dear to hold.
                    found, fared = self._last, fare(self.worlds, self.pool, self._last.outcome.decisions)
            excesses, threshold = reach.ranked(fared, aim)
            if not found.infeasible and (threshold <= AIM or stalled) and (turn > 0 or not differ(fared.costs)):
                cautious = (
                    threshold < -TOLERANCE
                    and np.mean(excesses.max(axis=(0, 1), initial=-np.inf) <= AIM) > aim + min(CAUTIOUS, (1 - aim) / 2)
                    and (self._binds(found, fared) or (turn > 0 and self.worlds.description.searched))
                )
                if cautious and easings:
                    easings -= 1
                elif not self._mean_is_right(found, fared) and (more := next(weighted, None)):
                    standing = standing_for(fared.costs, more)
                elif (test := self._test(found, level)).probability >= level:
                    return self._finished(found, test, fared)
                elif not promised:
                    lower = chances(self.worlds, test.drawn, test.decisions, test.probability)
                    return self._finished(found, lower, fared)
                else:
                    if reach.nearest:
                        reach.take_in(fare(self.worlds, test.drawn, reach.nearest), first=len(self.pool))
                    self.pool, fared, easings = self.pool.joined(test.drawn), fared.joined(test.fared), 0
                    aim += min(level - test.probability + 0.1 * (1 - aim), 0.3 * (1 - aim))
                    excesses, threshold = reach.ranked(fared, aim)
            if not found.infeasible and breaks_soon(excesses, threshold):
                given_up = dearest(self.worlds, self.pool, found.outcome.decisions, fared, excesses, threshold)
                excesses, threshold = reach.ranked(fared, aim, given_up)
            standing = standing if turn else standing_for(fared.costs, next(weighted))
            before, solved = solved, deciding(excesses, threshold, solved)
            found = self._solve_for(solved, standing, found, reach)
            stalled = solved == before and not found.infeasible
            fared = fare(self.worlds, self.pool, found.outcome.decisions)
        return found if found.infeasible else self._finished(found, self._test(found, level), fared)

    def safest(self, level: float, best: Solution, first: Fared, nearest: Solution) -> Solution:
        """The plan for the highest probability below `level` that can be reached, by bisection."""
        found, low, high = best, 0 if best.infeasible else first.probability, level
        start, fared = nearest, fare(self.worlds, self.pool, nearest.outcome.decisions)
        start, fared = (best, first) if first.probability > fared.probability else (start, fared)
        reached = min(float(np.mean(worst_excesses(fared) <= AIM)), level)
        trial = reached - 0.01 if reached > low + CLOSE else (low + high) / 2
        for _ in range(LOWER_LEVELS if self.worlds.description.controls else 0):
            if high - low < CLOSE:
                break
            log.info("Trying a probability of %s", percent(trial))
            if (other := self.at(trial, start, fared, promised=False)).infeasible:
                high = trial
            else:
                found, low = other, trial
            trial = (low + high) / 2
        test = found.outcome if isinstance(found.outcome, Chances) else self._test(found, 0.5)
        return replace(_with_test(_as_feasible(found), test), status="feasible").reporting(prices=None)

    def _test(self, found: Solution, level: float) -> Chances:
        return chances(self.worlds, self._fresh(), found.outcome.decisions, level)

    def _finished(self, found: Solution, test: Chances, fared: Fared) -> Solution:
        if test.probability < test.level:
            found = found.doubted(f"after {MAX_TURNS} solves its probability is still only {chance(test.probability)}")
        elif not self._mean_is_right(found, fared):
            found = found.doubted("the draws that it was solved for give another objective than the mean over all")
        return _with_test(found, test)

    def _binds(self, found: Solution, fared: Fared) -> bool:
        """Whether a limit that differs between the draws holds the plan back."""
        texts = {limit.text for limit in compress(self.worlds.description.limits, varying(fared))}
        return any(own.limit.text in texts and own.excess > -AIM for own in found.outcome.readings)

    @staticmethod
    def _mean_is_right(found: Solution, fared: Fared) -> bool:
        mean = fared.costs[np.isfinite(fared.costs)].mean() if differ(fared.costs) else found.outcome.cost
        return bool(abs(found.outcome.cost - mean) <= AGREEMENT * abs(mean))

    def _solve_for(self, limited: list[int], weighted: list[int], last: Solution, reach: Reach) -> Solution:
        """The objective is the mean over the `weighted` draws; with none, it is the same in all."""
        numbers = np.array(list(dict.fromkeys([*weighted, *limited])) or [0])
        weights = np.isin(numbers, weighted or numbers[:1]) / (len(set(weighted)) or 1)
        context = replace(
            self.context,
            start=last.outcome.decisions,
            mesh=last.mesh,
            guesses=(*self._given, *last.leads),
            provisional=True,
        )
        self._given = ()
        log.info("Solving for %d draws", len(numbers))
        held = np.isin(numbers, limited or numbers[:1])
        return self._solve(self.pool.only(numbers), weights, held, context, reach.easing(numbers))

    def _solve(
        self,
        drawn: Draws,
        weights: np.ndarray,
        limited: np.ndarray,
        context: Context,
        eased: Mapping[int, np.ndarray] = {},
    ) -> Solution:
        found = self.inner(posed := self.worlds.posed(drawn, weights, limited, eased), context)
        found = replace(found, posed=posed).reporting(uncertainty={"cases": len(drawn)})
        self._last = self._last if found.infeasible else found
        return found

    def _fresh(self) -> Draws:
        return self.worlds.draw(self.size, next(self._streams))


def _with_test(found: Solution, test: Chances) -> Solution:
    """Without what is true only of the few draws that were solved for."""
    return replace(found, outcome=test).reporting(trail=None, relaxation=None)


def _as_feasible(found: Solution) -> Solution:
    """The nearest plan for some draws, where it does well enough in all."""
    if not found.infeasible:
        return found
    reported = {key: own for key, own in found.reported.items() if key not in ("message", "nearest")}
    return replace(found, status="optimal", reported=reported)
