"""Controls that act in one window. The cost has many dips along its start, so starts are tried throughout the plan."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import pairwise
from operator import attrgetter
from typing import NamedTuple

import numpy as np

from epicontrol.errors import Check
from epicontrol.language.clock import every, locate
from epicontrol.nlp.layout import SNAP
from epicontrol.nlp.searches import within_limits
from epicontrol.problems.description import Decisions, Description, Limit
from epicontrol.problems.shape import Form
from epicontrol.reductions.shapes import completed, found_by, remainder, searched, simulated
from epicontrol.simulation.run import Run
from epicontrol.solving import optimum
from epicontrol.solving.check import Checker, Outcome, highest, samples
from epicontrol.solving.method import Context, Effort, Solve
from epicontrol.solving.solution import Solution, doubt
from epicontrol.solving.starts import inside

log = logging.getLogger("epicontrol")


class Windows:
    """Some control acts for one spell of a given length, whose start is to be chosen."""

    def applies(self, description: Description, context: Context) -> bool:
        return bool(description.searched)

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        return searched(_search, description, context)


MET, SAMPLES, STEPS = 1e-6, 1500, 60
"""The excess that counts as none, the samples of a trial's run, and SLSQP's budget."""


class Window(NamedTuple):
    start: float
    level: float


Blocks = Mapping[str, Window]


@dataclass(frozen=True)
class Trial:
    """`rank` is the violation of the limits, the cost, and the worst excess. `converged` is a local optimum's claim."""

    blocks: Blocks
    decisions: Decisions
    rank: tuple[float, ...]
    converged: bool = False


def decisions_of(description: Description, blocks: Blocks) -> Decisions:
    return Decisions(policy={name: description.forms[name].block(*block) for name, block in blocks.items()})


class Simulated:
    """Where every chosen control is a window, so few numbers are sought that the check's own runs can guide SLSQP."""

    def __init__(self, description: Description, effort: Effort) -> None:
        self.description, self.checker, self.effort = description, Checker(description), effort
        self._times = self.checker.evenly(SAMPLES)

    def glance(self, blocks: Blocks) -> Trial:
        self.effort.iterations += 1
        return _trial(blocks, self.checker.glance(decisions_of(self.description, blocks)))

    def tuned(self, blocks: Blocks, moving: bool = False) -> Trial:
        """With the best levels near these; if `moving`, the best starts too. Each peak is one more unknown.

        SLSQP's unknowns `z` are the moves of the starts and levels that are free, in `units`, and then the peaks.
        """
        description, forms = self.description, [self.description.forms[name] for name in blocks]
        first = self.checker.check(decisions_of(description, blocks))
        given, (lower, upper) = np.ravel(list(blocks.values())), _ranges(description, blocks, moving)
        if not (free := lower < upper).any() or not np.isfinite(first.violation):
            return replace(_trial(blocks, first), converged=True)
        units = np.minimum(np.ravel([(form.window or 0, np.inf) for form in forms]), upper - lower)[free]
        peaks = {name: abs(first.run[name][0]) or 1.0 for name in description.peaks}
        sizes = [float(limit.sizes(first.run).max()) for limit in description.all_limits]

        def placed(z: np.ndarray, snap: float = 0) -> Blocks:
            values, near = given.copy(), snap * (upper - lower)
            values[free] += z[: len(units)] * units
            values = np.where(values <= lower + near, lower, np.where(values >= upper - near, upper, values))
            return {name: Window(*own) for name, own in zip(blocks, values.reshape(-1, 2).tolist(), strict=True)}

        def values(z: np.ndarray) -> np.ndarray:
            tops = dict(zip(peaks, z[len(units) :] * list(peaks.values()), strict=True))
            cost, *rows = self._read(placed(z), tops, sizes)
            return np.array([cost / (abs(first.cost) or 1), *rows])

        z = np.append(np.zeros(len(units)), [first.run[name][0] / size for name, size in peaks.items()])
        moves = (np.array([lower, upper]) - given)[:, free] / units
        bounds = np.hstack([moves, np.tile([[-np.inf], [np.inf]], len(peaks))])
        z, converged = within_limits(values, z, bounds, STEPS)
        found = _trial(moved := placed(z, SNAP / 100), self.checker.check(decisions_of(description, moved)))
        before = _trial(blocks, first)
        no_worse = found.rank[:2] <= (before.rank[0], before.rank[1] + 10 * MET * abs(first.cost))
        return replace(found, converged=converged) if no_worse else before

    def _read(self, blocks: Blocks, peaks: Mapping[str, float], sizes: list[float]) -> list[float]:
        """The cost, and each limit's excess before, in and after each window: apart, they are smooth."""
        description = self.description
        self.effort.iterations += 1
        run = self.checker.integrator.run(self._times, inputs=decisions_of(description, blocks).policy)
        run = replace(run, values={**run.values, **peaks})
        ends = [start + (description.forms[name].window or 0) for name, (start, _) in blocks.items()]
        edges = np.sort([description.start, *(start for start, _ in blocks.values()), *ends, description.end])
        rows = [float(run.of(description.objective)[-1])]
        for limit, size in zip(description.all_limits, sizes, strict=True):
            spells = self._spells(run, limit, edges)
            for excess in map(run.of, limit.excesses(size)):
                rows += [highest(run, excess, at, not description.system.euler) for at in spells]
        return rows

    def _spells(self, run: Run, limit: Limit, edges: np.ndarray) -> list[np.ndarray]:
        """The samples at which a limit applies, between each two edges; or the nearest, where there are none."""
        whole = samples(self.checker.description, run, limit.during, limit.names)
        if not limit.during:
            return [whole]
        spells = [(whole[run.between(*span)[whole]], span[0]) for span in pairwise(edges)]
        return [at if at.size else whole[[np.abs(run.times[whole] - time).argmin()]] for at, time in spells]


class Solved:
    """Where other controls are chosen beside the windows, each trial is a brief solve of the nonlinear program."""

    def __init__(self, description: Description, context: Context) -> None:
        self.description = description
        setup = optimum.prepare(description, context)
        self._optimiser, self._others, self._least = setup.optimiser, setup.starts[0].policy, np.inf

    def tuned(self, blocks: Blocks) -> Trial:
        start = Decisions(policy={**self._others, **decisions_of(self.description, blocks).policy})
        rest = remainder(self.description, start, {name: block.start for name, block in blocks.items()})
        if not (solution := replace(self._optimiser, checker=Checker(rest)).rough(inside(rest, start))):
            return Trial(blocks, start, (np.inf, np.inf))
        policy = {**start.policy, **solution.decisions.policy}
        if solution.cost < self._least:
            self._others, self._least = policy, solution.cost
        found = {name: Window(start, float(policy[name].at(start))) for name, (start, _) in blocks.items()}
        return Trial(found, Decisions(policy=policy), (0, solution.cost))

    glance = tuned


def _ranges(description: Description, blocks: Blocks, moving: bool) -> np.ndarray:
    """The least and the most that each block's start and level may be."""
    ranges = []
    for name, (start, level) in blocks.items():
        form = description.forms[name]
        assert form.window
        ranges += [(form.span[0], max(form.span[0], form.span[1] - form.window)) if moving else (start, start)]
        ranges += [(level, level) if form.levels else form.bounds]
    return np.transpose(ranges)


def _trial(blocks: Blocks, outcome: Outcome) -> Trial:
    excesses = [reading.excess for reading in outcome.readings]
    broken = sum(excess for excess in excesses if excess > MET) or float(outcome.fault is not None)
    rank = (broken, float(f"{outcome.cost:.9g}"), max(excesses, default=0))
    return Trial(blocks, outcome.decisions, rank if np.isfinite(outcome.violation) else (np.inf, np.inf))


SIMULATED, SOLVED = (40, 200), (12, 40)
"""The fewest and the most starts to try first, where a trial is a run and where it is a solve."""
EFFORTS = np.array([0.05, 0.25, 0.5, 0.75, 1])
DIPS = 3
FINEST = 0.005
"""How closely solves place a start that has no grid, as a share of the window's length."""

rank = attrgetter("rank")


def _search(description: Description, context: Context) -> Solution | None:
    log.info("Trying the starts of each window")
    alone = len(description.searched) == len(description.controls)
    trials = Simulated(description, context.effort) if alone else Solved(description, context)
    finder = _Search(description, trials)
    dips = finder.dips() + ([trials.glance(finder.blocks_in(context.start))] if context.start else [])
    found = sorted(map(finder.refined, dips), key=rank)
    tried = f"{sum(map(len, finder.starts.values())):,} starts were tried across the plan, and the best were refined"
    if isinstance(trials, Simulated):
        close = [own for own in found if own.rank[:2] <= (0, found[0].rank[1] + 1e-5 * abs(found[0].rank[1]))]
        best = next((own for own in close if own.converged), found[0])
        solution = simulated(description, trials.checker.check(best.decisions))
        sure = best.converged and not best.rank[0]
        detail = f"{tried} to a local optimum." if sure else f"This may not be the best: {tried}, but did not settle."
        return solution and found_by("window", description, solution.judged(Check("Optimum", sure, detail)))
    for trial in (trial for trial in found if not trial.rank[0]):
        starts = {name: block.start for name, block in trial.blocks.items()}
        if solution := completed(description, trial.decisions, starts, context):
            return found_by("window", description, solution.judged(doubt(f"{tried}, on brief solves only")))
    return None


class _Search:
    def __init__(self, description: Description, trials: Simulated | Solved) -> None:
        self.forms, self.trials, self.step = description.searched, trials, description.step or description.system.euler
        edges = every(self.step, description.start, description.end) if self.step else None
        self._grids = {name: form.starts(edges) for name, form in self.forms.items() if edges is not None}
        self.starts = {name: self._spread(name, form) for name, form in self.forms.items()}

    def dips(self) -> list[Trial]:
        """The best of the local minima along a start. Several windows take turns, twice, with the others held."""
        blocks = {name: Window(own[len(own) // 2], self._levels(name)[-1]) for name, own in self.starts.items()}
        for name in [*self.forms] * min(len(self.forms), 2):
            along = [
                min((self.trials.glance({**blocks, name: Window(start, own)}) for own in self._levels(name)), key=rank)
                for start in self.starts[name].tolist()
            ]
            blocks = dict(min(along, key=rank).blocks)
        dips = [trial for i, trial in enumerate(along) if min(along[max(i - 1, 0) : i + 2], key=rank) is trial]
        dips = sorted(dips, key=rank)[: DIPS if isinstance(self.trials, Simulated) else DIPS - 1]
        return [dip for dip in dips if np.isfinite(dip.rank[0])] or dips[:1]

    def blocks_in(self, decisions: Decisions) -> Blocks:
        blocks = {}
        for name, form in self.forms.items():
            steps = decisions.policy[name]
            acting = steps.times[steps.values != form.idle]
            start = self._nearest(name, acting[0] if acting.size else form.span[0])
            blocks[name] = Window(start, float(steps.at(start)))
        return blocks

    def refined(self, trial: Trial) -> Trial:
        """Move to a better neighbour while there is one, and then look half as far."""
        if not np.isfinite(trial.rank[0]):
            return trial
        if isinstance(self.trials, Simulated) and not self.step:
            trial = self.trials.tuned(trial.blocks, moving=True)
            return trial if trial.converged else self.trials.tuned(trial.blocks, moving=True)
        strides = {name: np.diff(own).max(initial=0) for name, own in self.starts.items()}
        finest = {name: self.step or FINEST * (form.window or 0) for name, form in self.forms.items()}
        best = self.trials.tuned(trial.blocks) if isinstance(self.trials, Simulated) else trial
        seen = {self._key(best.blocks)}
        while True:
            strides = {name: max(stride / 2, finest[name]) for name, stride in strides.items()}
            while fresh := {k: own for own in self._near(best.blocks, strides) if (k := self._key(own)) not in seen}:
                seen |= fresh.keys()
                best = min([best, *map(self.trials.tuned, fresh.values())], key=rank)
            if strides == finest:
                return best

    def _near(self, blocks: Blocks, strides: dict[str, float]) -> Iterator[Blocks]:
        for name, (start, level) in blocks.items():
            starts = [self._nearest(name, start + sign * strides[name]) for sign in (-1, 1)]
            yield from ({**blocks, name: Window(own, level)} for own in starts)
            yield from ({**blocks, name: Window(start, own)} for own in self.forms[name].levels)

    def _key(self, blocks: Blocks) -> tuple[str, ...]:
        """What tells two trials apart: a free level is tuned anyway."""
        return tuple(f"{start:.12g} {self.forms[name].levels and level}" for name, (start, level) in blocks.items())

    def _nearest(self, name: str, start: float) -> float:
        if self.step:
            return float(self._grids[name][locate(self._grids[name], start)])
        form = self.forms[name]
        return float(max(min(start, form.span[1] - (form.window or 0)), form.span[0]))

    def _spread(self, name: str, form: Form) -> np.ndarray:
        """Starts half a window apart, within the budget."""
        assert form.window
        budget = SIMULATED if isinstance(self.trials, Simulated) else SOLVED
        count = np.clip(2 * np.ptp(form.span) / form.window, *budget)
        evenly = np.linspace(form.span[0], form.span[1] - form.window, int(count))
        return np.unique([self._nearest(name, start) for start in evenly])

    def _levels(self, name: str) -> list[float]:
        """Idle is left out, since no start would then be better than another."""
        form = self.forms[name]
        if form.levels:
            return list(form.levels)
        rest = np.clip(form.idle, *form.bounds)
        levels = [rest + EFFORTS * (bound - rest) for bound in form.bounds if bound != rest] or [[rest]]
        return np.concatenate(levels).tolist() if isinstance(self.trials, Simulated) else [float(np.mean(form.bounds))]
