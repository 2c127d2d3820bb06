"""A model's run from its start, which takes up the known state at its `restart`."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from epicontrol.model.clock import merge, resolution
from epicontrol.model.integrate import Integrator
from epicontrol.model.run import Run
from epicontrol.model.structure import Structure
from epicontrol.model.wording import figure

JUMP = 0.01
"""The change in a compartment at a restart, as a share of it, that earns a warning."""


def legs(structure: Structure, times: np.ndarray) -> list[Run]:
    """The run up to the restart and the run from it; or just one, where `times` do not reach a restart."""
    integrator, restart = Integrator(structure.system, structure), structure.equations.model.restart
    if not restart or (time := structure.equations.clock.time(restart.time)) > times[-1] + resolution(times):
        return [integrator.run(times)]
    before = integrator.run(merge(np.array([times[0], time]), times))
    last = {name: restart.state.get(name, before[name][-1]) for name in before.values}
    after = Run(before.times[-1:], np.zeros(1), last, before.states)
    if time < times[-1] - resolution(times):
        state = np.array([last[name] for name in before.states])
        after = integrator.run(merge(np.array([time, times[-1]]), times), state=state)
    return [before, after]


def joined(runs: list[Run]) -> Run:
    if len(runs) == 1:
        return runs[0]
    before, after = runs
    return replace(
        before,
        times=np.append(before.times, after.times),
        side=np.concatenate([before.side[:-1], [-1, 1], after.side[1:]]),
        values={name: np.append(before[name], after[name]) for name in before.values},
    )


def jump_warnings(structure: Structure, runs: list[Run]) -> Iterator[str]:
    if len(runs) == 2:
        values = {name: (runs[0][name][-1], runs[1][name][0]) for name in structure.compartments}
        shares = {name: abs(new - old) / (max(abs(old), abs(new)) or 1) for name, (old, new) in values.items()}
        if shares[name := max(shares, key=shares.__getitem__)] > JUMP:
            yield (
                f"On {structure.equations.clock.label(runs[1].times[0])} the run takes up the known state in the "
                f"model's restart, so {name} jumps from {figure(values[name][0])} to {figure(values[name][1])}."
            )


def early_start_warnings(structure: Structure, start: float) -> Iterator[str]:
    clock, restart = structure.equations.clock, structure.equations.model.restart
    if restart and start < (known := clock.time(restart.time)) - resolution(np.array([start, known])):
        yield (
            f"The plan starts before {clock.label(known)}, when the state is known, so it rests on one run from the "
            "model's start. To go on from the data, start it then."
        )
