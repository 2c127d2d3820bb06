"""A plan whose limits hold with a stated probability: the scenario approach, with the worst draws given up.

The plan is solved for a few draws, and run in a pool of many. The worst of the pool are given up, and those of the rest
that decide the plan join the few. Once the pool is content, fresh draws have the last word.
"""

import logging
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from itertools import compress, count
from typing import Any

import numpy as np

from epicontrol.inference.chances import HELD, PERIODS, Chances, Fared, chances, fare
from epicontrol.inference.worlds import Draws, Worlds
from epicontrol.language.steps import Steps
from epicontrol.language.wording import chance, percent
from epicontrol.problems.description import TOLERANCE, Decisions, Description
from epicontrol.solving.method import Context, Solve
from epicontrol.solving.solution import Solution

log = logging.getLogger("epicontrol")


DRAWS, FEWEST_BROKEN = 2000, 20
"""In a pool or a test; or more, so that this many may break a limit."""
AIM = 0.007
"""The excess at which the pool is content. It leaves a margin inside the 1% that counts as held."""
EDGE, ROOM = 0.0095, 0.003
"""A draw in which some excess cannot be helped may pass its limit by so much room more than that, up to this edge."""
CAUTIOUS = 0.02
"""A plan is eased if it holds in this share of the draws too many, or in half of those that it may give up."""
MAX_TURNS, EASINGS, RETRIES = 14, 3, 2
"""The most solves; and of those, the most that ease a plan, and that follow an infeasible one with nothing learnt."""
MOST_ADDED, SLACK = 5, 0.02
"""The most draws that join in a turn; and the room inside every limit at which one leaves."""
WEIGHTED, AGREEMENT = (4, 8, 16), 0.01
"""The draws that stand for the mean objective, and how near to the pool's they must bring it."""
SOON, NUDGE = 2, 0.25
"""If a limit breaks within so many periods, controls are moved by this share of their range to see what that helps."""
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
        solved, weighted, aim, reach = list[int](), iter(WEIGHTED), level, _Reach()
        standing, easings, retries, stalled = list[int](), EASINGS, RETRIES, False
        for turn in range(MAX_TURNS):
            if found.infeasible:
                threshold = reach.learn(found.outcome.decisions, fared, level, aim, solved)
                stuck = (_worst(fared)[solved] <= threshold).all()
                retries -= bool(turn and (stuck or threshold > EDGE))
                if retries < 0 or (turn and stuck and threshold > EDGE):
                    break
                if threshold <= EDGE and self._last:  # So strong a plan does not show which draws are dear to hold.
                    found, fared = self._last, fare(self.worlds, self.pool, self._last.outcome.decisions)
            excesses, threshold = reach.ranked(fared, aim)
            if not found.infeasible and (threshold <= AIM or stalled) and (turn > 0 or not _differ(fared.costs)):
                cautious = (
                    threshold < -TOLERANCE
                    and np.mean(excesses.max(axis=(0, 1), initial=-np.inf) <= AIM) > aim + min(CAUTIOUS, (1 - aim) / 2)
                    and (self._binds(found, fared) or (turn > 0 and self.worlds.description.searched))
                )
                if cautious and easings:
                    easings -= 1
                elif not self._mean_is_right(found, fared) and (more := next(weighted, None)):
                    standing = _standing_for(fared.costs, more)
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
            if not found.infeasible and _breaks_soon(excesses, threshold):
                excesses, threshold = reach.ranked(fared, aim, self._dearest(found, fared, excesses, threshold))
            standing = standing if turn else _standing_for(fared.costs, next(weighted))
            before, solved = solved, _deciding(excesses, threshold, solved)
            found = self._solve_for(solved, standing, found, reach)
            stalled = solved == before and not found.infeasible
            fared = fare(self.worlds, self.pool, found.outcome.decisions)
        return found if found.infeasible else self._finished(found, self._test(found, level), fared)

    def _dearest(self, found: Solution, fared: Fared, excesses: np.ndarray, threshold: float) -> np.ndarray:
        """The draws to give up, of those that break a limit. They are as many as have `excesses` past the `threshold`.

        A small excess in the first days, which a control can hardly change, may cost more to remove than a large one
        later on. So each is judged by the norm of the push that it needs until then, going by what a nudge does to it.
        """
        worst = excesses.max(axis=(0, 1))
        broken, nudged = np.flatnonzero(worst > AIM), _nudged(self.worlds.description, found.outcome.decisions)
        moved = fare(self.worlds, self.pool.only(broken), nudged).excesses[_varying(fared)]
        before, after = (np.log1p(own.clip(-0.99)) for own in (excesses[..., broken], moved))
        with np.errstate(all="ignore"):
            leverage = np.maximum.accumulate(np.nan_to_num(np.abs(after - before), posinf=0), axis=1)
            lasting = np.sqrt(np.arange(1, PERIODS + 1))[:, None]
            needed = (lasting * (before - np.log1p(AIM)) / (leverage + 1e-9)).max(axis=(0, 1))
        return broken[np.argsort(-needed, kind="stable")[: np.sum(worst > threshold)]]

    def safest(self, level: float, best: Solution, first: Fared, nearest: Solution) -> Solution:
        """The plan for the highest probability below `level` that can be reached, by bisection."""
        found, low, high = best, 0 if best.infeasible else first.probability, level
        start, fared = nearest, fare(self.worlds, self.pool, nearest.outcome.decisions)
        start, fared = (best, first) if first.probability > fared.probability else (start, fared)
        reached = min(float(np.mean(_worst(fared) <= AIM)), level)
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
        texts = {limit.text for limit in compress(self.worlds.description.limits, _varying(fared))}
        return any(own.limit.text in texts and own.excess > -AIM for own in found.outcome.readings)

    @staticmethod
    def _mean_is_right(found: Solution, fared: Fared) -> bool:
        mean = fared.costs[np.isfinite(fared.costs)].mean() if _differ(fared.costs) else found.outcome.cost
        return bool(abs(found.outcome.cost - mean) <= AGREEMENT * abs(mean))

    def _solve_for(self, limited: list[int], weighted: list[int], last: Solution, reach: "_Reach") -> Solution:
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


@dataclass
class _Reach:
    """What the `nearest` plan of an infeasible solve has shown of the pool's draws.

    Those that are `lost` are given up for good. Others pass a limit by less than counts as broken, whatever is done. A
    solver allows no excess, so `eased` gives the share by which it is to move that bound, by limit and then by draw.
    """

    nearest: Decisions | None = None
    lost: set[int] = field(default_factory=set)
    eased: dict[int, dict[int, float]] = field(default_factory=dict)

    def learn(self, nearest: Decisions, fared: Fared, level: float, aim: float, solved: list[int]) -> float:
        """From how it `fared`, if it holds at the `level`. It returns the worst excess in the draws that are kept."""
        worst = _worst(fared)
        worst[list(self.lost)] = np.inf
        if (least := _quantile(worst, level)) > HELD:
            return least
        self.nearest, threshold = nearest, min(_quantile(worst, aim), EDGE)
        if threshold <= 0:  # The worst that was solved for goes too, though the pool's coarser steps may let it pass.
            edge = np.clip(max(worst[solved], default=1) - 1e-9, threshold, 0)
            self.lost |= {*np.flatnonzero(worst > edge).tolist()}
        self.take_in(fared, first=0)
        return threshold

    def take_in(self, fared: Fared, first: int) -> None:
        """How the nearest plan `fared` in the draws that are numbered from the `first`."""
        self.lost |= {*(first + np.flatnonzero(_worst(fared) > EDGE)).tolist()}
        for limit in np.flatnonzero(_varying(fared)).tolist():
            shares = (fared.excesses[limit].max(axis=0) + ROOM).clip(0, EDGE) * np.sign(fared.worst[limit, 1])
            own = {first + draw: float(shares[draw]) for draw in np.flatnonzero(shares).tolist()}
            self.eased[limit] = self.eased.get(limit, {}) | own

    def easing(self, draws: np.ndarray) -> dict[int, np.ndarray]:
        """By limit, the share for each of these `draws`."""
        shares = {limit: np.array([own.get(draw, 0.0) for draw in draws]) for limit, own in self.eased.items()}
        return {limit: own for limit, own in shares.items() if own.any()}

    def ranked(self, fared: Fared, aim: float, given_up: Collection[int] = ()) -> tuple[np.ndarray, float]:
        """The excesses of the limits that differ between draws, and their worst in the share `aim` of the draws.

        Those that are lost or `given_up` rank last. The aim takes in none that is lost.
        """
        excesses = fared.excesses.copy()
        for limit, own in self.eased.items():
            excesses[limit][:, list(own)] -= EDGE - AIM
        excesses = excesses[_varying(fared)]
        excesses[:, :, [*self.lost, *given_up]] = np.inf
        worst = excesses.max(axis=(0, 1), initial=-np.inf)
        return excesses, _quantile(worst, min(aim, 1 - (len(self.lost) + 1) / len(worst)))


def _worst(fared: Fared) -> np.ndarray:
    """Each draw's worst excess over the limits that differ between draws."""
    return np.asarray(fared.excesses[_varying(fared)].max(axis=(0, 1), initial=-np.inf))


def _quantile(excesses: np.ndarray, share: float) -> float:
    return float(np.quantile(excesses, share, method="higher"))


def _breaks_soon(excesses: np.ndarray, threshold: float) -> bool:
    """Whether a draw whose `excesses` never pass the `threshold` breaks a limit over time in its first periods."""
    kept, over_time = excesses.max(axis=(0, 1), initial=-np.inf) <= threshold, (excesses[:, 1] > -np.inf).any(axis=1)
    return bool((excesses[over_time, :SOON][..., kept] > AIM).any())


def _nudged(description: Description, decisions: Decisions) -> Decisions:
    """With each control stronger, where its bounds allow. A small change would miss that its effect soon runs out."""
    policy, idle = dict(decisions.policy), description.idle
    for name in policy.keys() & idle.keys() & description.controls.keys():
        (lower, upper), steps = description.controls[name].bounds, policy[name]
        span = upper - lower if np.isfinite(upper - lower) else np.abs(steps.values).max()
        away = NUDGE * span * (1 if upper - idle[name] >= idle[name] - lower else -1)
        policy[name] = Steps.of(steps.times, (steps.values + away).clip(lower, upper))
    return replace(decisions, policy=policy)


def _differ(costs: np.ndarray) -> bool:
    finite = costs[np.isfinite(costs)]
    return bool(len(finite) and np.ptp(finite) > 1e-6 * np.abs(finite).max())


def _standing_for(costs: np.ndarray, count: int) -> list[int]:
    """Draws whose mean stands for all: of each of `count` equal groups by cost, the one nearest to the group's mean."""
    if not _differ(costs):
        return []
    groups = np.array_split(np.argsort(costs)[: np.isfinite(costs).sum()], count)
    return [int(own[np.abs(costs[own] - costs[own].mean()).argmin()]) for own in groups if len(own)]


def _deciding(excesses: np.ndarray, threshold: float, solved: list[int]) -> list[int]:
    """The draws to solve for, of those whose `excesses` never pass the `threshold`.

    They are the `solved` that come near it, and those that fare worst in some period where none of these stands for
    them.
    """
    worst, floor = excesses.max(axis=(0, 1), initial=-np.inf), min(threshold, 0)
    kept = (worst <= threshold) & (worst < np.inf)
    rows = np.where(kept, excesses.reshape(-1, len(kept)), -np.inf)
    found = [draw for draw in solved if kept[draw] and worst[draw] > floor - SLACK]
    tops, most = rows.max(axis=1), len(found) + MOST_ADDED
    # At first the plan has far to move, so periods with room to spare count too.
    near = np.maximum(AIM / 2, 0.25 * (tops - floor)) if solved else 0.1 * np.abs(1 + tops)
    uncovered = tops > (floor - AIM if solved else -1)
    while (uncovered := uncovered & (rows[:, found] < (tops - near)[:, None]).all(axis=1)).any() and len(found) < most:
        found.append(int(rows[np.where(uncovered, tops, -np.inf).argmax()].argmax()))
    return found


def _varying(fared: Fared) -> np.ndarray:
    """Which limits differ between the draws. One on the controls alone does not."""
    return np.asarray(np.ptp(fared.excesses.max(axis=1).clip(-1e9, 1e9), axis=1) > 1e-9)
