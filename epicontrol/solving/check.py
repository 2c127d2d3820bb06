"""The independent check: decisions are re-simulated, and every reported figure is read from that run."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.language.clock import merge, subdivide
from epicontrol.language.wording import percent
from epicontrol.model.structure import Structure
from epicontrol.problems.description import Decisions, Description, Limit, Peak, Span
from epicontrol.problems.results import table
from epicontrol.simulation.cases import Cases
from epicontrol.simulation.ensemble import Ensemble, TooMany
from epicontrol.simulation.faults import run_fault
from epicontrol.simulation.integrator import RELATIVE_ERROR, Integrator
from epicontrol.simulation.run import COARSE, Run, resolved
from epicontrol.simulation.schemes import Mesh

SAMPLES, GLANCES = 2000, 200
SAMPLES_IN_INTERVAL = 8
MOST_ABREAST = 400
"""States, in all. With more, calls from Python are no longer most of a run's cost."""
ROUGH = 1e-6
"""The accuracy of runs that only choose where to start."""


@dataclass(frozen=True)
class Reading:
    """How a limit fares along a run. `excesses` are relative to its size, and negative where it holds."""

    limit: Limit
    times: np.ndarray
    excesses: np.ndarray
    value: float
    bound: float
    time: float
    size: float

    @property
    def excess(self) -> float:
        return float(self.excesses.max())

    @property
    def holds(self) -> bool:
        return self.excess <= self.limit.tolerance


@dataclass(frozen=True)
class Outcome:
    """What some decisions lead to. `fault` says why the run is no answer, where it is none."""

    decisions: Decisions
    run: Run
    cost: float
    readings: list[Reading]
    fault: str | None

    @property
    def holds(self) -> bool:
        return self.fault is None and all(reading.holds for reading in self.readings)

    @property
    def violation(self) -> float:
        """The sum of the limits' excesses. It is 0 only if all of them hold with no tolerance to spare."""
        if not np.isfinite(self.cost) or not self.run.finite:
            return np.inf
        return sum(r.excess for r in self.readings if r.excess > 1e-9) or float(self.fault is not None)

    @property
    def rank(self) -> tuple[float, float]:
        return self.violation, self.cost if np.isfinite(self.cost) else np.inf


class Checker:
    def __init__(self, description: Description, relative: float = RELATIVE_ERROR) -> None:
        self.description, self._relative = description, relative
        self.integrator = Integrator(description.system, description.structure, relative)
        self.breaks = replace(description, step=None).breaks()

    def glance(self, decisions: Decisions) -> Outcome:
        """An outcome from few samples: enough to rank candidates."""
        return self._outcome(decisions, self._few)

    def glances(self, candidates: Sequence[Decisions]) -> Callable[[int], Outcome]:
        """Gives the glance at any of them, by its number. Constant policies for a small model share one run."""
        system, policies = self.description.system, [each.policy for each in candidates]
        constant = all(len(steps.values) == 1 for policy in policies for steps in policy.values())
        if constant and not self.description.delayed and len(candidates) * len(system.states) <= MOST_ABREAST:
            levels = {name: np.array([policy[name].values[0] for policy in policies]) for name in policies[0]}
            cases = Cases(weights=np.ones(len(candidates)), given=levels)
            with suppress(TooMany):
                runs = Ensemble(system, self.description.structure, cases, relative=self._relative).runs(self._few)
                if np.isfinite(runs.last).all():  # One run that fails takes the others with it.
                    return lambda number: self.judge(candidates[number], runs.case(number))
        return lambda number: self.glance(candidates[number])

    @cached_property
    def _few(self) -> np.ndarray:
        return self.evenly(GLANCES if self.description.all_limits else 2)

    def check(self, decisions: Decisions, mesh: Mesh | None = None) -> Outcome:
        """An outcome sampled densely, and many times within each interval of `mesh`."""
        times = self.evenly(SAMPLES)
        if mesh:
            return self._outcome(
                decisions, merge(merge(mesh.points, subdivide(mesh.nodes, SAMPLES_IN_INTERVAL)), times)
            )
        run_at = partial(self.integrator.run, constants=decisions.constants, inputs=decisions.policy)
        return self.judge(decisions, resolved(self.description.system, run_at, times, lambda run: run, COARSE))

    def along(self, decisions: Decisions, mesh: Mesh) -> Outcome:
        """A glance that is sampled at the points of `mesh` too: enough for a solver to start from."""
        return self._outcome(decisions, merge(mesh.points, self.evenly(GLANCES)))

    def evenly(self, count: int) -> np.ndarray:
        return merge(self.breaks, np.linspace(self.breaks[0], self.breaks[-1], count + 1))

    def _outcome(self, decisions: Decisions, times: np.ndarray) -> Outcome:
        return self.judge(decisions, self.integrator.run(times, decisions.constants, decisions.policy))

    def judge(self, decisions: Decisions, run: Run) -> Outcome:
        """The outcome of a run that these decisions are known to lead to."""
        description = self.description
        with np.errstate(all="ignore"):
            for name, peak in description.peaks.items():
                run = replace(run, values={**run.values, name: self.peak(peak, run)})
            readings = [self.read(limit, run) for limit in description.limits]
            return Outcome(decisions, run, description.cost(run), readings, run_fault(description.structure, run))

    @property
    def _smooth(self) -> bool:
        return not self.description.system.euler

    def peak(self, peak: Peak, run: Run) -> float:
        return max(
            highest(run, run.of(e), samples(self.description, run, peak.during, e.names), self._smooth)
            for e in peak.values
        )

    def read(self, limit: Limit, run: Run) -> Reading:
        at = samples(self.description, run, limit.during, limit.names)
        values, bounds, sizes = run.of(limit.value)[at], run.of(limit.bound)[at], limit.sizes(run)[at]
        excesses = (values - bounds) / sizes
        excesses = {"<=": excesses, ">=": -excesses, "==": np.abs(excesses)}[limit.relation]
        excesses = np.where(np.isnan(excesses), np.inf, excesses)
        worst = int(excesses.argmax())
        value, bound, time, size = (float(column[worst]) for column in (values, bounds, run.times[at], sizes))
        if sign := {"<=": 1, ">=": -1}.get(limit.relation):
            over = highest(run, sign * run.of(limit.value - limit.bound), at, self._smooth, at[worst])
            value, excesses[worst] = bound + sign * over, max(excesses[worst], over / size)
        return Reading(limit, run.times[at], excesses, value, bound, time, size)


def samples(description: Description, run: Run, span: Span | None, names: frozenset[str]) -> np.ndarray:
    """Those at which an expression of these names is read, over a span or at the end."""
    if span is None:
        return np.array([len(run.times) - 1])
    found = np.flatnonzero(run.between(*span))
    # In discrete time, the controls at a span's last moment belong to the step after it.
    return found[:-1] if description.system.euler and names & {*description.controls, *description.fixed} else found


def highest(run: Run, values: np.ndarray, at: np.ndarray, smooth: bool, top: int | None = None) -> float:
    return summit(run, values, at, smooth, top)[1]


def summit(run: Run, values: np.ndarray, at: np.ndarray, smooth: bool, top: int | None = None) -> tuple[float, float]:
    """The time and size of the maximum of `values[at]`, or of the one near sample `top`.

    Between samples, a parabola finds it.
    """
    top = at[values[at].argmax()] if top is None else top
    if not smooth or top in (at[0], at[-1]) or run.side[top] or not np.isfinite(values[at]).all():
        return float(run.times[top]), float(values[top])
    (t0, t1, t2), (y0, y1, y2) = run.times[top - 1 : top + 2], values[top - 1 : top + 2]
    rise, fall = (y1 - y0) / (t1 - t0), (y2 - y1) / (t2 - t1)
    if not rise > 0 > fall:
        return float(t1), float(y1)
    curvature = (fall - rise) / (t2 - t0)
    slope = rise + curvature * (t1 - t0)
    return float(t1 - slope / (2 * curvature)), float(y1 - slope**2 / (4 * curvature))


def tightest(readings: Iterable[Reading]) -> list[Reading]:
    """A limit on every stratum, or in every case, is read where it comes nearest to being broken."""
    stated = groupby((reading for reading in readings if reading.limit.stated), key=lambda reading: reading.limit.item)
    return [max(own, key=lambda reading: reading.excess) for _, own in stated]


def by_text(outcome: Outcome) -> dict[str, Reading]:
    """The copies of a limit in several cases share its text, and the worst stands for them."""
    texts = groupby(outcome.readings, key=lambda reading: reading.limit.text)
    return {text: max(own, key=lambda reading: reading.excess) for text, own in texts}


def disagreement(claimed: Run, run: Run, description: Description) -> float:
    """The largest gap in any state, relative to its peak. The infected compartments share one."""
    infected = description.structure.infected
    at, sizes = run.index(claimed.times), {name: np.abs(run[name]).max() for name in run.states}
    sizes |= dict.fromkeys(infected, max((sizes[name] for name in infected), default=0))
    with np.errstate(all="ignore"):
        gaps = [np.abs(claimed[n] - run[n][at]).max() / (sizes[n] or np.inf) for n in claimed.states]
    return float(np.max(gaps, initial=0))


def fault_in(outcome: Outcome, gap: float, description: Description) -> str:
    broken = next((reading for reading in outcome.readings if not reading.holds), None)
    if outcome.fault:
        return outcome.fault.rstrip(".")
    if broken:
        when = description.clock.label(broken.time)
        return f'"{broken.limit.text}" is still broken by {percent(broken.excess)} on {when}'
    return f"the solver's run and the check's still differ, by {percent(gap)} in the states"


def trajectory(structure: Structure, run: Run, times: np.ndarray) -> pd.DataFrame:
    """The compartments and auxiliary states at `times`. What a checked run leaves of people below zero is rounding."""
    at = run.index(times)
    columns = {name: run[name][at].clip(0) for name in structure.compartments}
    return table(structure.equations.clock, times, columns | {n: run[n][at] for n in structure.equations.auxiliary})


def extremes(structure: Structure, run: Run) -> dict[str, Any]:
    """For each compartment; with strata, first for its total and then in each."""
    everywhere, smooth = np.arange(len(run.times)), not structure.system.euler
    curves = {name: run.of(structure.total(name)) for name in structure.groups}
    curves |= {name: run[name] for name in structure.compartments}
    others = {name: run[name] for name in structure.equations.auxiliary}
    return {
        "peak": {name: highest(run, values, everywhere, smooth) for name, values in (curves | others).items()},
        "final": {name: max(float(values[-1]), 0.0) for name, values in curves.items()}
        | {name: float(values[-1]) for name, values in others.items()},
    }
