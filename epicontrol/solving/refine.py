"""Mesh refinement: solve on a mesh, check the answer independently, cut the mesh where the two differ, and repeat."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np

from epicontrol.errors import Check
from epicontrol.language.clock import subdivide
from epicontrol.problems.description import Decisions, Description
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Euler, Mesh
from epicontrol.solving.check import Checker, Outcome, disagreement
from epicontrol.solving.meshing import COLLOCATION, Discretisation, within_limit
from epicontrol.solving.solution import resimulation

MOST_PIECES = 8
"""Into which one round may cut an interval."""
RESOLUTION = 1e-7
"""What a solver can tell apart, relative to the size by which it scales the cost."""
CORNER_ALLOWANCE = 10
"""Corners lower a scheme's order, so with them the solver may be this many times further from the check."""


@dataclass(frozen=True)
class Accuracy:
    """How closely a solver must agree with the check, relative to each state's size and to the cost.

    Differences in cost below `negligible` never matter. A cost is scaled by no less than `least_size`, and by no more
    than `most_size`, since a constant in the objective would otherwise let the barrier hide all but one optimum.
    """

    states: float
    cost: float = np.inf
    negligible: float = 0.0
    least_size: float = 0.0
    most_size: float = np.inf
    typical: float = 1.0
    """A size for the cost where a start gives none."""

    def size(self, cost: float) -> float:
        return max(min(abs(cost), self.most_size), self.least_size) if np.isfinite(cost) else 1.0

    def margin(self, cost: float) -> float:
        return self.cost * abs(cost) + self.negligible


@dataclass(frozen=True)
class Candidate:
    """What a method found on one mesh: its `decisions`, and its own idea of their `run` and `cost`.

    With no cost, only the states are compared. With no run, nothing is, and the next mesh is twice as fine.
    """

    decisions: Decisions
    run: Run | None
    cost: float | None = None
    size: float = 0.0
    """By which the method scaled the cost."""
    smoothed: Checker | None = None
    """The equations that the method was given, if their corners were rounded. The mesh is judged on those."""
    detail: Any = None
    """Whatever else the method wants back."""


@dataclass(frozen=True)
class Checked:
    """A candidate beside the check's `outcome`. `judged` is the same on the equations that the method was given.

    `gap` is the largest relative difference in a state. `shortfall` is how many times too far apart the two are.
    """

    candidate: Candidate
    mesh: Mesh
    outcome: Outcome
    judged: Outcome
    gap: float
    shortfall: float
    refinements: int

    @property
    def passed(self) -> bool:
        return self.shortfall <= 1 and self.outcome.holds and bool(np.isfinite(self.outcome.cost))

    @property
    def check(self) -> Check:
        return resimulation(self.mesh, self.refinements, self.gap)


def refine(
    solve: Callable[[Mesh, Checked | None], Candidate | None],
    checker: Checker,
    mesh: Mesh,
    accuracy: Accuracy,
    rounds: int,
    method: Discretisation = COLLOCATION,
    limits: bool = True,
    spare: float = 5,
) -> Iterator[Checked]:
    """Each round's checked answer, on ever finer meshes, until the caller has one that it likes or `solve` has none.

    Args:
        solve: Gives a candidate on a mesh, and is told the round before.
        checker: Checks each candidate.
        mesh: The first.
        accuracy: How near the check a candidate must come.
        rounds: The most calls of `solve`.
        method: Its limits on size apply. A mesh that would pass them raises TooLarge.
        limits: Whether `solve` imposes the limits at the mesh's points, so that a finer mesh mends a broken one.
        spare: How many times inside the accuracy a refinement aims.
    """
    last, refinements = None, 0
    for _ in range(rounds):
        if last and (finer := _finer(checker, last, limits, spare)):
            mesh, refinements = within_limit(checker.description, finer, method), refinements + 1
        if (candidate := solve(mesh, last)) is None:
            return
        outcome = checker.check(candidate.decisions, mesh)
        judged = candidate.smoothed.check(candidate.decisions, mesh) if candidate.smoothed else outcome
        gap = disagreement(candidate.run, outcome.run, checker.description) if candidate.run else np.inf
        shortfall = _shortfall(candidate, judged, accuracy, checker.description)
        yield (last := Checked(candidate, mesh, outcome, judged, gap, shortfall, refinements))


def _shortfall(candidate: Candidate, judged: Outcome, accuracy: Accuracy, description: Description) -> float:
    if candidate.run is None:
        return np.inf
    ratios = [disagreement(candidate.run, judged.run, description) / accuracy.states]
    if candidate.cost is not None:
        margin = accuracy.margin(judged.cost) + RESOLUTION * candidate.size
        ratios.append(abs(candidate.cost - judged.cost) / margin if candidate.cost != judged.cost else 0)
    return float(np.nan_to_num(np.max(ratios), nan=1e6, posinf=1e6)) / (CORNER_ALLOWANCE if candidate.smoothed else 1)


def _finer(checker: Checker, last: Checked, limits: bool, spare: float) -> Mesh | None:
    """The last mesh, cut where its run errs and where a limit is broken. None if a finer one would not help."""
    mesh, candidate = last.mesh, last.candidate
    if candidate.run is None:
        return replace(mesh, nodes=subdivide(mesh.nodes, 2))
    if isinstance(mesh.scheme, Euler) or (last.shortfall <= 1 and (last.judged.holds or not limits)):
        return None
    pieces = np.ones(mesh.intervals)
    if last.shortfall > 1:
        errors = _local_errors(candidate.smoothed or checker, candidate.run, candidate.decisions)
        order = mesh.scheme.order
        # The cheapest mesh that cuts the sum of errors by a given factor makes the error of each piece equal.
        shares = errors ** (1 / (order + 1))
        pieces = np.ceil(shares * (spare * last.shortfall * shares.sum() / errors.sum()) ** (1 / order))
    for times, excesses in _overshoots(checker.description, last) if limits else ():
        intervals = np.clip(np.searchsorted(mesh.nodes, times) - 1, 0, mesh.intervals - 1)
        # An overshoot between points falls with the square of their spacing.
        needed = np.ceil(np.sqrt(3 * excesses.clip(0)))
        for shift in (-1, 0, 1):  # The solver would move the overshoot next door.
            np.maximum.at(pieces, np.clip(intervals + shift, 0, mesh.intervals - 1), needed)
    if pieces.max() <= 1:
        pieces += 1
    return replace(mesh, nodes=subdivide(mesh.nodes, pieces.clip(1, MOST_PIECES)))


def _overshoots(description: Description, last: Checked) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The times of each broken limit, and its excess there in tolerances.

    One on a peak is read at the end, but is broken wherever the run passes the height that the solver gave that peak.
    """
    run, claimed = last.judged.run, last.candidate.run
    for reading in (reading for reading in last.judged.readings if not reading.holds):
        yield reading.times, reading.excesses / reading.limit.tolerance
        for name, peak in description.peaks.items():
            if name in reading.limit.names and peak.during and claimed and name in claimed.values:
                at, height = run.between(*peak.during), claimed[name][0]
                yield run.times[at], (run.of(peak.value)[at] - height) / (abs(height) or 1) / reading.limit.tolerance


def _local_errors(checker: Checker, run: Run, decisions: Decisions) -> np.ndarray:
    """For each interval, how far the solver's step lands from the integrator's, as a share of each state's size."""
    system = checker.description.system
    claimed = np.reshape([run[name] for name in run.states], (-1, len(run.times)))
    sizes = np.abs(claimed).max(axis=1, keepdims=True) + np.zeros(claimed.shape)
    infected = np.isin(run.states, checker.description.structure.multiplying)
    sizes[infected] = np.abs(claimed[infected]).sum(axis=0)
    landed = claimed.copy()
    for k, times in enumerate(pairwise(run.times)):
        state = np.array([run[name][k] if name in run.states else 0.0 for name in system.states])
        held = {
            name: steps.of(times, run[name][k : k + 2], True) if steps.linear else steps.constant(run[name][k])
            for name, steps in system.inputs.items()
        }
        step = checker.integrator.run(np.array(times), decisions.constants, held, state)
        landed[:, k + 1] = [step[name][-1] for name in run.states]
    with np.errstate(all="ignore"):
        errors = np.where(landed == claimed, 0, np.abs(landed - claimed) / sizes)
    return np.nan_to_num(errors, nan=1).max(axis=0, initial=0)[1:].clip(1e-16, 1)
