"""Many structured policies, simulated at once, from which a search takes its starts.

A candidate is an intention, such as to wait and then act, and a safety filter: wherever the intention would pass a
limit over time, the candidate does just enough more to ride that limit.
"""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epicontrol.language.expression.tree import Expr, stem
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions, Description, Span, bounds_of
from epicontrol.problems.policy import conformed, step_bounds
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.batch import Batch
from epicontrol.solving.check import Checker
from epicontrol.solving.meshing import Speeds, batch_mesh
from epicontrol.solving.starts import FEW

log = logging.getLogger("epicontrol")

MOST_SWITCHES = 6
STEPS, MOST_STEPS, FOLDS = 25, 400, 2
"""A coarse policy has this many steps, or more if infections could grow by so many powers of e in one."""
KEPT = 106
"""A policy with no more steps than this, as two years of weeks, keeps its own."""
MOST, FEWEST, WORK = 400, 16, 1e8
"""Candidates that are simulated at once; and the operations that one stage of all their steps may take."""
LARGE, MOST_IF_LARGE = 400, 64
"""Rates of so many operations are too slow on NumPy, so they get a number of candidates that CasADi can run."""
HUGE = 3000
"""Past this many, they get ever fewer."""
HARM = 0.1
"""A control is turned round if its whole range raises the logarithm of the peak by this much."""
KIND = 0.15
"""Policies at this distance are different strategies."""
PENALTY, NEARLY = 1.0, 0.02
"""What an excess adds to a candidate's merit, as a share of the cost; and one that hardly matters."""


@dataclass(frozen=True)
class Candidates:
    """`efforts` (candidates, steps, controls), each one's cost, and its worst excess over any limit or else 0."""

    efforts: np.ndarray
    costs: np.ndarray
    excesses: np.ndarray


class _Load(NamedTuple):
    """A positive amount that may be ridden `during` a span, at a level from `lowest` to `highest`."""

    value: Expr
    during: Span
    lowest: float
    highest: float


class Efforts:
    """Policies as arrays (steps, controls) in which 0 is at `rest`, and 1 the bound at which a control does the most.

    A control rests where it is idle, and does the most at the further bound. If the `runs` of constant policies show
    that this raises infections, as a multiplier of contacts does, it is turned round.
    """

    def __init__(self, description: Description, runs: Sequence[Run] = ()) -> None:
        self.description, self.edges = description, description.edges
        self.middles = (self.edges[1:] + self.edges[:-1]) / 2
        lowest, highest = np.transpose(list(bounds_of(description.controls).values()))
        idle = np.clip([description.system.inputs[name].values[0] for name in description.controls], lowest, highest)
        upwards = highest - idle >= idle - lowest
        turned = _effects(description, runs) * (highest - lowest) * np.where(upwards, 1, -1) > HARM
        most, least = np.where(upwards != turned, [highest, lowest], [lowest, highest])
        self.rest = np.where(turned, least, idle)
        self.reach = np.where(highest > lowest, most - self.rest, 1)
        self.least = (least - self.rest) / self.reach
        self.lower, self.upper = (side.T for side in step_bounds(description, self.edges))
        self.held = np.isin(list(description.controls), description.held)
        self.lower[:, self.held], self.upper[:, self.held] = self.lower.max(0)[self.held], self.upper.min(0)[self.held]

    def of(self, decisions: Decisions) -> np.ndarray:
        values = [decisions.policy[name].at(self.middles) for name in self.description.controls]
        return np.asarray((np.transpose(values) - self.rest) / self.reach)

    def values(self, efforts: np.ndarray, step: int | slice = slice(None)) -> np.ndarray:
        """The controls' values in a step, or in all, within their bounds there."""
        return np.asarray(np.clip(self.rest + efforts * self.reach, self.lower[step], self.upper[step]))

    def nearest(self, decisions: Decisions) -> Decisions:
        """Any policy, moved onto these steps and within the controls' bounds and shapes."""
        return self.decisions(self.of(decisions))

    def decisions(self, efforts: np.ndarray) -> Decisions:
        """The nearest policy that has the controls' shapes."""
        policy, forms = {}, self.description.forms
        columns = zip(self.values(efforts).T, self.lower.T, self.upper.T, strict=True)
        for name, own in zip(self.description.controls, columns, strict=True):
            policy[name] = Steps.of(
                self.edges[:-1], conformed(forms[name], self.edges, *own) if name in forms else own[0]
            )
        return Decisions(policy=policy)


def _effects(description: Description, runs: Sequence[Run]) -> np.ndarray:
    """The slope in each control of the logarithm of the peak of infections, by least squares over `runs`."""
    peaks = np.array([np.max(sum(run[name] for name in description.structure.infected)) for run in runs])
    levels = [[1, *(run[name].mean() for name in description.controls)] for run in runs]
    if not (known := np.isfinite(peaks) & (peaks > 0)).any():
        return np.zeros(len(description.controls))
    sizes = np.abs(levels).max(axis=0).clip(1e-300)
    return np.asarray(np.linalg.lstsq((levels / sizes)[known], np.log(peaks[known]), rcond=1e-6)[0] / sizes)[1:]


def distances(efforts: np.ndarray, other: np.ndarray) -> np.ndarray:
    """How far each of `efforts` (..., steps, controls) differs in kind from the `other`, from 0 to about 1.

    It is the widest gap between their running totals, as a share of the larger total. The logarithm of infections
    follows such a total, and takes little notice of how effort is shared between neighbouring steps.
    """
    gaps = np.abs(np.cumsum(efforts - other, axis=-2)).max(axis=-2).sum(axis=-1)
    totals = np.maximum(np.abs(efforts).sum(axis=(-2, -1)), np.abs(other).sum())
    return np.asarray(gaps / np.maximum(totals, 0.02 * len(other)))


def coarsened(description: Description, growth: float) -> Description:
    """With steps that are long enough for a search, given the fastest `growth`."""
    span, own = description.end - description.start, description.step or description.system.euler
    step = span / min(max(STEPS, span * growth / FOLDS), MOST_STEPS)
    if own:
        kept = span / own <= min(max(KEPT, span * growth), MOST_STEPS) and not description.step_is_default
        step = own if kept else own * math.ceil(step / own)
    longer = step / (description.step or step)
    forms = {n: replace(f, max_change=f.max_change * longer) for n, f in description.forms.items() if f.max_change}
    return replace(description, step=step, forms=forms)


class Pool:
    """Candidates in order of merit, which are handed out so that each differs in kind from those before.

    `runs` are those of constant policies, the best first. `size` is that of the best candidate's cost, without any
    constant in it; and `holds` whether any keeps the limits. The pool is empty if the model is too large to be run so
    many times.
    """

    def __init__(self, efforts: Efforts, speeds: Speeds, runs: Sequence[Run], seed: int) -> None:
        log.info("Simulating candidate policies")
        description, mesh = efforts.description, batch_mesh(efforts.description, speeds)
        self._efforts, self._taken, self.simulated = efforts, list[np.ndarray](), 0
        operations = description.system.operations
        most = MOST if operations < LARGE else int(np.clip(MOST_IF_LARGE * HUGE / operations, FEWEST, MOST_IF_LARGE))
        self._count = min(most, int(WORK / mesh.intervals / operations))
        self._simulator = _Simulator(efforts, mesh, runs, seed) if self._count >= FEWEST else None
        self.holds, self._ranked = False, np.empty((0, *efforts.lower.shape))
        cost = Checker(description).judge(Decisions(), runs[0]).cost
        self.size = abs(cost) if np.isfinite(cost) else 1.0
        if self._simulator and np.isfinite((drawn := self._simulator.drawn(self._count)).costs).any():
            self.holds = bool((drawn.excesses == 0).any())
            nearest = drawn.excesses <= drawn.excesses.min() + NEARLY
            finite = drawn.costs[np.isfinite(drawn.costs)]
            self.size = min(abs(drawn.costs[nearest].min()), 2 * np.ptp(finite) or np.inf)
            self._ranked = self._by_merit(drawn)

    def take(self, count: int, known: Sequence[np.ndarray] = ()) -> list[Decisions]:
        """The next best, which also differ from the `known` efforts."""
        return self._differing(self._ranked, count, known, 2 * KIND)

    def breed(self, count: int, parents: Sequence[np.ndarray], known: Sequence[np.ndarray]) -> list[Decisions]:
        """The best of many changes to the `parents`."""
        if not self._simulator:
            return []
        return self._differing(self._by_merit(self._simulator.bred(parents, self._count)), count, known, KIND / 2)

    def _by_merit(self, drawn: Candidates) -> np.ndarray:
        """A solver soon mends a small excess, so that only adds to the cost."""
        self.simulated += len(drawn.costs)
        merits = drawn.costs + (self.size or 1) * PENALTY * np.log1p(drawn.excesses)
        return np.asarray(drawn.efforts[np.argsort(merits, kind="stable")[: np.isfinite(merits).sum()]])

    def _differing(self, ranked: np.ndarray, count: int, known: Sequence[np.ndarray], apart: float) -> list[Decisions]:
        """The first that lie so far `apart`; or where none is left that does, the furthest."""
        gaps, found = np.full(len(ranked), np.inf), list[Decisions]()
        for other in (*self._taken, *known):
            gaps = np.minimum(gaps, distances(ranked, other))
        while len(found) < count and gaps.max(initial=0) > 0:
            self._taken.append(chosen := ranked[np.argmax(gaps >= min(apart, 0.8 * gaps.max()))])
            gaps = np.minimum(gaps, distances(ranked, chosen))
            found.append(self._efforts.decisions(chosen))
        return found


class _Simulator:
    """Draws candidates and runs them on a `mesh`. `runs` size the limits, and show how high a peak may be."""

    def __init__(self, efforts: Efforts, mesh: Mesh, runs: Sequence[Run], seed: int) -> None:
        self.efforts, self.description, self.random = efforts, efforts.description, np.random.default_rng([seed, 7])
        self.batch, self._loads = Batch(self.description, runs[0], mesh), list(_loads(self.description, runs))
        names = list(self.description.controls)
        self._groups = np.unique(names if len(names) <= FEW else list(map(stem, names)), return_inverse=True)[1]

    def drawn(self, count: int) -> Candidates:
        return self.run(self._intentions(count))

    def bred(self, parents: Sequence[np.ndarray], count: int) -> Candidates:
        """The `parents`, each with a stretch that is shifted, rotated, left idle, or taken from another policy."""
        random, steps = self.random, np.arange(len(self.efforts.middles))
        own, other = (np.array(parents)[random.integers(len(parents), size=count)] for _ in range(2))
        shifts = np.ceil(len(steps) / 2 * random.random(count) ** 3) * random.choice([-1, 1], count)
        first, last = (np.sort(random.uniform(-0.3, 1.3, (2, count, 1)), axis=0).clip(0, 1) * len(steps)).astype(int)
        earlier = steps - shifts[:, None].astype(int)
        sources = (earlier, first + (earlier - first) % (last - first).clip(1))
        moved, turned = (own[np.arange(count)[:, None], source.clip(0, steps[-1])] for source in sources)
        donors = [moved, turned, turned, 0 * own, other, self._intentions(count)]
        donor = np.choose(random.integers(len(donors), size=(count, 1, 1)), donors)
        return self.run(np.where(((first <= steps) & (steps < last))[..., None], donor, own))

    def _intentions(self, count: int) -> np.ndarray:
        shape = (count, len(self.efforts.middles), self._groups.max() + 1)
        found, held = _intentions(self.random, shape, self.efforts.least.min())[..., self._groups], self.efforts.held
        found[..., held] = self.random.uniform(self.efforts.least[held], 1, (count, 1, held.sum()))
        return found

    def run(self, intentions: np.ndarray) -> Candidates:
        """What comes of these intentions (candidates, steps, controls) under the safety filter."""
        batch, efforts, random, count = self.batch, self.efforts, self.random, len(intentions)
        rows, found = batch.first.repeat(count, axis=0), np.empty(intentions.shape)
        ranges = np.log(np.reshape([(own.lowest, own.highest) for own in self._loads], (-1, 2, 1)))
        levels = ranges[:, 0] + (ranges[:, 1] - ranges[:, 0]) * random.random(count) ** 2
        foresight = random.uniform(0, 1.2, count)
        pushes = (random.random((count, self._groups.max() + 1)) < 0.75)[:, self._groups]
        pushes = (pushes | ~pushes[:, ~efforts.held].any(axis=1, keepdims=True)) & ~efforts.held
        intentions = np.where(efforts.held, intentions[:, :1], intentions)
        forms = [self.description.forms.get(name) for name in self.description.controls]
        most = np.array([(form and form.max_change) or np.inf for form in forms])
        last = np.array([form.before if form else 0.0 for form in forms])
        for step in range(intentions.shape[1]):
            wanted = (intentions[:, step], np.where(pushes, 1, intentions[:, step]))
            mild, strong = (np.clip(efforts.values(own, step), last - most, last + most) for own in wanted)
            last, rows = self._filtered(rows, mild, strong, step, levels, foresight)
            found[:, step] = (last - efforts.rest) / efforts.reach
        costs, excesses = batch.results(rows, last)
        return Candidates(found, costs, excesses.clip(0))

    def _filtered(
        self,
        rows: np.ndarray,
        mild: np.ndarray,
        strong: np.ndarray,
        step: int,
        levels: np.ndarray,
        foresight: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The controls between `mild` and `strong` that just keep the loads at their `levels`, and the rows after.

        A load's logarithm is carried on for `foresight` steps more, and is taken to be linear in the controls.
        """
        batch, middle = self.batch, self.efforts.middles[step]
        ahead = middle + 2 * (self.efforts.edges[1] - self.efforts.edges[0])
        active = [i for i, own in enumerate(self._loads) if own.during[0] < ahead and middle < own.during[1]]
        if not active:
            return mild, batch.advance(rows, mild, step)
        loads, both, twice = [self._loads[i].value for i in active], np.vstack([mild, strong]), np.vstack([rows, rows])
        later = batch.advance(twice, both, step)
        with np.errstate(all="ignore"):
            before, after = (
                np.log(batch.read(loads, own, both, step, end).clip(1e-300)).reshape(len(loads), 2, -1)
                for own, end in ((twice, False), (later, True))
            )
            rising = foresight * (after - before).clip(0, 3)
            weak, firm = (after + rising - levels[active, None]).max(axis=0)
            shares = np.where((weak > 0) & (firm < weak), weak / (weak - firm), 0).clip(0, 1)
        controls = mild + np.nan_to_num(shares)[:, None] * (strong - mild)
        later = np.where(shares[:, None] == 1, later[len(rows) :], later[: len(rows)])
        if (between := (shares > 0) & (shares < 1)).any():
            later[between] = batch.advance(rows[between], controls[between], step)
        return controls, later


def _loads(description: Description, runs: Sequence[Run]) -> Iterator[_Load]:
    """Each limit on the states, as a share of its bound; and each peak, between the heights that it has in `runs`."""
    for limit in description.limits:
        if limit.during and limit.names & set(description.system.states) and not limit.names & set(description.peaks):
            for excess in limit.excesses(float(limit.sizes(runs[0]).max())):
                yield _Load(1 + excess, limit.during, 1, 1)
    for peak in description.peaks.values():
        if peak.during and not peak.value.names & set(description.peaks):
            for value in (value for value in peak.values if value.names):
                tops = [float(run.of(peak.value).max()) for run in runs if run.finite]
                if min(tops, default=0) > 0:
                    yield _Load(value, peak.during, min(tops), max(tops))


def _intentions(random: np.random.Generator, shape: tuple[int, int, int], least: float) -> np.ndarray:
    """Efforts (candidates, steps, controls) of each kind in turn. A random level is from `least` to 1."""
    count, steps, width = shape
    times = ((np.arange(steps) + 0.5) / steps)[:, None]

    def draw(*more: int) -> np.ndarray:
        """Uniform numbers, which in half of the candidates are the same for every control."""
        own = random.random((*more, count, 1, width))
        return np.where(random.random((count, 1, 1)) < 0.5, own[..., :1], own)

    level, start, length = np.minimum(1.2 * draw(), 1), draw(), draw() ** 2
    switches = np.where(draw(MOST_SWITCHES) < 0.6, draw(MOST_SWITCHES), 1)
    levels = np.clip(least + (1 - least) * (1.7 * draw(MOST_SWITCHES + 1) - 0.5), least, 1)
    period = 0.04 + 0.46 * draw()
    kinds = [
        level * (times > start),  # Wait, then act.
        level * (times < start),  # Act, then release.
        level * (times < start),
        level * (times > start**2) * (times < start**2 + length),  # One spell.
        level * (times > start**2) * (times < start**2 + length / 3),
        level * ((times / period + start) % 1 < draw()),  # Pulses.
        np.take_along_axis(levels, (switches < times).sum(axis=0)[None], axis=0)[0],  # Random switches.
        level * draw() + 0 * times,  # A constant.
    ]
    found = np.choose((np.arange(count) % len(kinds))[:, None, None], kinds)
    found[0] = 0  # Only ride the limit.
    return np.asarray(found)
