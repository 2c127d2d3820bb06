"""How a policy fares in many worlds: the probability that its limits hold, and its outcomes."""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from epicontrol.inference.worlds import Draws, Worlds
from epicontrol.language.clock import subdivide
from epicontrol.language.wording import percent
from epicontrol.problems.description import Decisions, Description, Limit, Span
from epicontrol.problems.simulate import row_times
from epicontrol.simulation.ensemble import Runs
from epicontrol.simulation.run import Run
from epicontrol.solving.check import Outcome, Reading, samples

HELD = 0.01
"""A limit has held in a world if it was broken by no more than this share."""
PERIODS = 24
"""The parts of a limit's span, for each of which its worst excess is kept."""
SHOWN, FEWEST_SHOWN, MOST_NUMBERS = 1000, 40, 3_000_000
"""The most and fewest runs that are kept whole, for the means and the bands, and about how many numbers they hold."""


@dataclass(frozen=True)
class Fared:
    """A policy in each of some draws, which are along the last axis of every array.

    `excesses` is (limits, periods, draws), and `worst` (limits, 3, draws) holds the value, the bound and the time where
    each limit fares worst. `breaks` is when a limit is first broken, and infinite where none is.
    """

    costs: np.ndarray
    excesses: np.ndarray
    worst: np.ndarray
    breaks: np.ndarray

    @property
    def probability(self) -> float:
        return float(np.mean(self.breaks == np.inf))

    def joined(self, other: "Fared") -> "Fared":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Fared(*(np.concatenate(pair, axis=-1) for pair in pairs))

    def reading(self, number: int, limit: Limit, level: float) -> Reading:
        """In the draw that the share `level` of them fare no worse than."""
        excesses = self.excesses[number].max(axis=0)
        draw = np.argsort(excesses)[max(int(np.ceil(level * len(excesses) - 1e-9)) - 1, 0)]
        value, bound, time = self.worst[number, :, draw].tolist()
        return Reading(
            replace(limit, tolerance=HELD), np.array([time]), excesses[[draw]], value, bound, time, abs(bound)
        )


def fare(worlds: Worlds, drawn: Draws, decisions: Decisions, drift_until: float = -np.inf) -> Fared:
    description = worlds.description
    batches = worlds.runs(drawn, decisions, goal_names(description), None, drift_until)
    return reduce(Fared.joined, (fared_in(description, runs) for runs in batches))


def goal_names(description: Description) -> set[str]:
    """What a run must hold for `fared_in`."""
    exprs = [*description.goals(), *(peak.value for peak in description.peaks.values())]
    return {name for expr in exprs for name in expr.names} - description.peaks.keys()


def fared_in(description: Description, runs: Runs) -> Fared:
    values, count = dict(runs.values), len(runs.cases)
    runs, smooth = replace(runs, values=values), not description.system.euler
    for name, peak in description.peaks.items():
        at = _samples(description, runs, peak.during, peak.value.names)
        values[name] = _crests(runs.of(peak.value)[:, at], runs.side[at], smooth).max(axis=1, keepdims=True)
    limits, each = description.limits, np.arange(count)
    excesses, worst = np.full((len(limits), PERIODS, count), -np.inf), np.empty((len(limits), 3, count))
    breaks = np.full(count, np.inf)
    for number, limit in enumerate(limits):
        at = _samples(description, runs, limit.during, limit.names)
        value, bound = runs.of(limit.value), runs.of(limit.bound)
        sizes = (
            np.maximum(np.abs(bound), 0.01 * np.abs(bound).max(axis=1, keepdims=True))
            if limit.bound.names
            else np.abs(bound[:1])
        )
        sizes = sizes if sizes.all() else np.where(sizes > 0, sizes, np.abs(value).max(axis=1, keepdims=True) + 1e-300)
        sign = -1 if limit.relation == ">=" else 1
        with np.errstate(all="ignore"):
            over = sign * (value[:, at] - bound[:, at]) / sizes[:, at]
            over = _crests(np.abs(over) if limit.relation == "==" else over, runs.side[at], smooth)
        over[np.isnan(over)] = np.inf
        firsts = np.unique(np.linspace(0, len(at), PERIODS, endpoint=False).astype(int))
        excesses[number, : len(firsts)] = np.maximum.reduceat(over, firsts, axis=1).T
        top = over.argmax(axis=1)
        there, size = bound[each, at[top]], np.broadcast_to(sizes, value.shape)[each, at[top]]
        reached = value[each, at[top]] if limit.relation == "==" else there + sign * size * over[each, top]
        worst[number] = reached, there, runs.times[at[top]]
        breaks = np.minimum(
            breaks, np.where(over[each, top] > HELD, runs.times[at[(over > HELD).argmax(axis=1)]], np.inf)
        )
    return Fared(runs.of(description.objective)[:, -1], excesses, worst, breaks)


def _samples(description: Description, runs: Runs, span: Span | None, names: frozenset[str]) -> np.ndarray:
    return samples(description, Run(runs.times, runs.side, {}, []), span, names)


def _crests(rows: np.ndarray, side: np.ndarray, smooth: bool) -> np.ndarray:
    """With each local maximum raised to the top of the parabola through its neighbours.

    One at the start or at a jump has both on one side, and the top may lie between it and the first of them.
    """
    rows = np.array(rows)
    if smooth and rows.shape[1] > 2:
        rises, inner = np.diff(rows), side[1:-1] == 0
        up, down = rises[:, :-1], rises[:, 1:]
        firsts = np.flatnonzero(inner & ~np.append(False, inner[:-1]))
        runs, which = np.nonzero((up[:, firsts] <= 0) & (3 * up[:, firsts] > down[:, firsts]))
        at = firsts[which]
        rows[runs, at] = rows[runs, at + 1] + _above_middle(up[runs, at], down[runs, at])
        runs, at = np.nonzero((up > 0) & (down < 0) & inner)
        rows[runs, at + 1] += _above_middle(up[runs, at], down[runs, at])
    return rows


def _above_middle(up: np.ndarray, down: np.ndarray) -> np.ndarray:
    """How far a parabola's top is above the second of three even samples, with these rises between them."""
    return np.asarray((up + down) ** 2 / (8 * (up - down)))


@dataclass(frozen=True)
class Chances(Outcome):
    """What a policy leads to in fresh draws. `run` and `cost` are means, and `runs` are some of the draws' own.

    Each of `readings` is that of the draw that the share `level` of them fare no worse than.
    """

    runs: Runs
    fared: Fared
    drawn: Draws
    level: float

    @property
    def probability(self) -> float:
        return self.fared.probability

    def share_broken(self, item: int) -> float:
        """The share of the draws in which one of the user's limits is broken, in any stratum."""
        own = [reading.limit.item == item for reading in self.readings]
        return float(np.mean(self.fared.excesses[own].max(axis=(0, 1)) > HELD))


def chances(worlds: Worlds, drawn: Draws, decisions: Decisions, level: float, drift_until: float = -np.inf) -> Chances:
    description, system = worlds.description, worlds.description.system
    fared = fare(worlds, drawn, decisions, drift_until)
    rows = row_times(description.start, description.end, system.euler)
    rows = rows if system.euler else subdivide(rows, np.ceil(150 / len(rows)))
    shown = int(np.clip(MOST_NUMBERS / len(rows) / len(system.states), FEWEST_SHOWN, SHOWN))
    sound = np.flatnonzero(np.isfinite(fared.costs) & (fared.excesses < np.inf).all(axis=(0, 1)))
    runs = Runs.together(
        [
            *worlds.runs(
                drawn.only(sound[:shown] if len(sound) else np.arange(2)),
                decisions,
                system.states + system.given,
                rows,
                drift_until,
            )
        ]
    )
    readings = [fared.reading(number, limit, level) for number, limit in enumerate(description.limits)]
    fault = None
    if len(sound) < 0.95 * len(drawn) or not runs.mean.finite:
        fault = f"The model cannot be run in {percent(max(1 - len(sound) / len(drawn), 1 / shown))} of the draws."
    cost = float(fared.costs[sound].mean()) if len(sound) else np.nan
    return Chances(decisions, runs.mean, cost, readings, fault, runs, fared, drawn, level)


def review_time(worlds: Worlds, found: Chances) -> float:
    """The last time up to which the limits hold with the probability `found.level`, though the rates drift.

    A limit that is read at the end must hold if they drift until then, and no further.
    """
    description, level = worlds.description, min(found.level, found.probability)
    times = row_times(description.start, description.end, description.system.euler)
    breaks = fare(worlds, found.drawn, found.decisions, description.end).breaks
    times = times[: max(int(np.searchsorted(times, np.quantile(breaks, 1 - level, method="higher"))), 1)]
    at_end = [number for number, limit in enumerate(description.limits) if limit.stated and not limit.during]

    def broken(time: float) -> bool:
        fared = fare(worlds, found.drawn, found.decisions, time)
        return bool(np.mean((breaks <= time) | (fared.excesses[at_end].max(axis=(0, 1)) > HELD)) > 1 - level + 1e-9)

    return float(times[max(bisect_left(times, True, key=broken) - 1, 0)] if at_end else times[-1])
