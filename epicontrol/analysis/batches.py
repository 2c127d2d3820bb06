"""R0 and a simulation's outcomes for many values of the parameters, in batches."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epicontrol.inference.worlds import MOST_NUMBERS, as_runs
from epicontrol.language.clock import every, merge, resolution, subdivide
from epicontrol.language.expression.tree import Expr, Name
from epicontrol.model.r0_variation import r0_in_draws
from epicontrol.model.structure import Structure
from epicontrol.simulation.cases import Cases
from epicontrol.simulation.ensemble import Ensemble, Runs
from epicontrol.simulation.rollout import PerturbedRuns, nodes_for
from epicontrol.solving.outcomes import in_each_case

FIRST_STEPS, MAX_STEPS, ACCURACY = 100, 30_000, 5e-4
Drawn = Mapping[str, np.ndarray]
"""A value of each parameter for each run."""


def leg_nodes(structure: Structure, horizon: float) -> list[np.ndarray]:
    """The coarsest nodes of a simulation, with its jumps: those up to any restart, and those from it."""
    system, equations = structure.system, structure.equations
    edges = np.array([system.start, system.start + horizon])
    if (restart := equations.model.restart) and (at := equations.clock.time(restart.time)) < edges[1] - resolution(
        edges
    ):
        edges = merge(edges, [at])
    if system.euler:
        return [every(system.euler, *edges[leg : leg + 2]) for leg in range(len(edges) - 1)]
    breaks = [nodes_for(system, edges[leg : leg + 2]) for leg in range(len(edges) - 1)]
    return [subdivide(own, np.ceil(np.diff(own) / horizon * FIRST_STEPS - 1e-9).clip(1)) for own in breaks]


def _some(drawn: Drawn, numbers: np.ndarray) -> dict[str, np.ndarray]:
    return {name: own[numbers] for name, own in drawn.items()}


def _parts(drawn: Drawn, size: int) -> list[dict[str, np.ndarray]]:
    """The draws in batches that fit in memory, where each takes `size` numbers."""
    count = len(next(iter(drawn.values())))
    return [_some(drawn, own) for own in np.array_split(np.arange(count), min(1 + count * size // MOST_NUMBERS, count))]


def r0_in(structure: Structure, drawn: Drawn) -> np.ndarray:
    parts = _parts(drawn, 8 * len(structure.compartments) ** 2)
    return np.concatenate([r0_in_draws(structure, own) for own in parts])


def outcomes_in(
    structure: Structure, outcomes: Mapping[str, Expr], horizon: float, drawn: Drawn
) -> tuple[np.ndarray, bool]:
    """The outcomes (outcomes, runs), and whether they settled as the steps were halved.

    That is tested on the runs at the extremes of each parameter and of each outcome, and on any that are not finite.
    """
    legs, pieces = leg_nodes(structure, horizon), 1
    names = sorted({name for own in outcomes.values() for name in own.names} | {structure.system.states[0]})

    def run(drawn: Drawn, pieces: int) -> np.ndarray:
        nodes = [subdivide(own, pieces) for own in legs]
        parts = _parts(drawn, sum(map(len, nodes)) * (len(names) + 2) + 10 * len(structure.system.states))
        # The first run of a batch chooses its scheme, so every batch is led by the same one.
        led = ({name: np.append(drawn[name][0], own) for name, own in part.items()} for part in parts)
        each, euler = (_runs(structure, nodes, own, names) for own in led), bool(structure.system.euler)
        with np.errstate(all="ignore"):
            return np.hstack([[in_each_case(own, runs, euler)[1:] for own in outcomes.values()] for runs in each])

    if structure.system.euler:
        return run(drawn, 1), True
    values, tested = None, _extremes(np.array(list(drawn.values())))
    while True:
        few, needed = _some(drawn, tested), pieces
        coarse, fine = run(few, needed), run(few, 2 * needed)
        while not (settled := _agree(coarse, fine)) and 4 * needed * sum(map(len, legs)) < MAX_STEPS:
            coarse, fine, needed = fine, run(few, 4 * needed), 2 * needed
        if values is not None and (needed == pieces or not np.isfinite(fine).all()):
            return values, settled
        values, pieces = run(drawn, needed if np.isfinite(fine).all() else 1), needed
        if not settled:
            return values, False
        tested = _extremes(values)


def _extremes(rows: np.ndarray) -> np.ndarray:
    """The columns that hold each row's least and greatest value, or else its first nan; and the first few."""
    return np.unique([*range(min(8, rows.shape[1])), *rows.argmin(axis=1), *rows.argmax(axis=1)])


def _agree(coarse: np.ndarray, fine: np.ndarray) -> bool:
    with np.errstate(all="ignore"):
        allowed = ACCURACY * np.ptp(fine, axis=1, keepdims=True) + 1e-6 * np.abs(fine)
        return bool((np.abs(coarse - fine) <= allowed).all())


def _runs(structure: Structure, legs: list[np.ndarray], drawn: Drawn, names: list[str]) -> Runs:
    """The runs of `names`, with one step from each node to the next. Every run takes up a restart's state."""
    system, equations = structure.system, structure.equations
    starts = Ensemble.initial(system, Cases(weights=np.ones(len(next(iter(drawn.values())))), given=drawn)).T
    shifts = {name: (own - system.constants[name])[None] for name, own in drawn.items()}
    first = PerturbedRuns(system, legs[0], starts, shifts, {})
    if len(legs) == 1 or not (restart := equations.model.restart):
        needed = first.only(names)
        return as_runs(needed, needed.run(needed.in_steps(1), names))
    *_, last = first.stepping(first.in_steps(1))
    known = equations.restarted(dict(zip(system.states, last, strict=True)), restart.values)
    second = replace(first, nodes=legs[1], starts=np.array(np.broadcast_arrays(*known.values(), last[0])[:-1]))
    before, after = (as_runs(own, own.run(own.in_steps(1), names)) for own in (first, second))
    values = {name: np.hstack([own.of(Name(name)) for own in (before, after)]) for name in names}
    side = np.concatenate([before.side[:-1], [-1, 1], after.side[1:]])
    return replace(before, times=np.append(before.times, after.times), side=side, values=values)
