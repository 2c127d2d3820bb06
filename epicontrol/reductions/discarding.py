"""Which of a pool's draws a plan is solved for, and which it gives up: the discarding of the scenario approach."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from epicontrol.inference.chances import HELD, PERIODS, Fared, fare
from epicontrol.inference.worlds import Draws, Worlds
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions, Description

AIM = 0.007
"""The excess at which the pool is content. It leaves a margin inside the 1% that counts as held."""
EDGE, ROOM = 0.0095, 0.003
"""A draw in which some excess cannot be helped may pass its limit by so much room more than that, up to this edge."""
MOST_ADDED, SLACK = 5, 0.02
"""The most draws that join in a turn; and the room inside every limit at which one leaves."""
SOON, NUDGE = 2, 0.25
"""If a limit breaks within so many periods, controls are moved by this share of their range to see what that helps."""


@dataclass
class Reach:
    """What the `nearest` plan of an infeasible solve has shown of the pool's draws.

    Those that are `lost` are given up for good. Others pass a limit by less than counts as broken, whatever is done. A
    solver allows no excess, so `eased` gives the share by which it is to move that bound, by limit and then by draw.
    """

    nearest: Decisions | None = None
    lost: set[int] = field(default_factory=set)
    eased: dict[int, dict[int, float]] = field(default_factory=dict)

    def learn(self, nearest: Decisions, fared: Fared, level: float, aim: float, solved: list[int]) -> float:
        """From how it `fared`, if it holds at the `level`. It returns the worst excess in the draws that are kept."""
        worst = worst_excesses(fared)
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
        self.lost |= {*(first + np.flatnonzero(worst_excesses(fared) > EDGE)).tolist()}
        for limit in np.flatnonzero(varying(fared)).tolist():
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
        excesses = excesses[varying(fared)]
        excesses[:, :, [*self.lost, *given_up]] = np.inf
        worst = excesses.max(axis=(0, 1), initial=-np.inf)
        return excesses, _quantile(worst, min(aim, 1 - (len(self.lost) + 1) / len(worst)))


def worst_excesses(fared: Fared) -> np.ndarray:
    """Each draw's worst excess over the limits that differ between draws."""
    return np.asarray(fared.excesses[varying(fared)].max(axis=(0, 1), initial=-np.inf))


def _quantile(excesses: np.ndarray, share: float) -> float:
    return float(np.quantile(excesses, share, method="higher"))


def breaks_soon(excesses: np.ndarray, threshold: float) -> bool:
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


def differ(costs: np.ndarray) -> bool:
    """Whether the draws' costs do, by more than rounding."""
    finite = costs[np.isfinite(costs)]
    return bool(len(finite) and np.ptp(finite) > 1e-6 * np.abs(finite).max())


def standing_for(costs: np.ndarray, count: int) -> list[int]:
    """Draws whose mean stands for all: of each of `count` equal groups by cost, the one nearest to the group's mean."""
    if not differ(costs):
        return []
    groups = np.array_split(np.argsort(costs)[: np.isfinite(costs).sum()], count)
    return [int(own[np.abs(costs[own] - costs[own].mean()).argmin()]) for own in groups if len(own)]


def deciding(excesses: np.ndarray, threshold: float, solved: list[int]) -> list[int]:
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


def varying(fared: Fared) -> np.ndarray:
    """Which limits differ between the draws. One on the controls alone does not."""
    return np.asarray(np.ptp(fared.excesses.max(axis=1).clip(-1e9, 1e9), axis=1) > 1e-9)


def dearest(
    worlds: Worlds, pool: Draws, decisions: Decisions, fared: Fared, excesses: np.ndarray, threshold: float
) -> np.ndarray:
    """The draws to give up, of those that break a limit. They are as many as have `excesses` past the `threshold`.

    A small excess in the first days, which a control can hardly change, may cost more to remove than a large one
    later on. So each is judged by the norm of the push that it needs until then, going by what a nudge does to it.
    """
    worst = excesses.max(axis=(0, 1))
    broken, nudged = np.flatnonzero(worst > AIM), _nudged(worlds.description, decisions)
    moved = fare(worlds, pool.only(broken), nudged).excesses[varying(fared)]
    before, after = (np.log1p(own.clip(-0.99)) for own in (excesses[..., broken], moved))
    with np.errstate(all="ignore"):
        leverage = np.maximum.accumulate(np.nan_to_num(np.abs(after - before), posinf=0), axis=1)
        lasting = np.sqrt(np.arange(1, PERIODS + 1))[:, None]
        needed = (lasting * (before - np.log1p(AIM)) / (leverage + 1e-9)).max(axis=(0, 1))
    return broken[np.argsort(-needed, kind="stable")[: np.sum(worst > threshold)]]
