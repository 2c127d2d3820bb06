"""A model's run from its start, which takes up the known state at its `restart`."""

from dataclasses import replace

import numpy as np

from epicontrol.model.clock import merge, resolution
from epicontrol.model.integrate import Integrator
from epicontrol.model.run import Run
from epicontrol.model.structure import Structure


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
