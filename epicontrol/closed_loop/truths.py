"""The truth of each world: a model in which nothing is left in doubt, which the planner never sees."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicontrol.inference.worlds import Draws, Worlds
from epicontrol.language.clock import merge
from epicontrol.language.expression.tree import stem
from epicontrol.language.steps import Steps
from epicontrol.model.equations import as_declared
from epicontrol.model.model import Model
from epicontrol.model.structure import Structure
from epicontrol.problems.closed_loop import ClosedLoop
from epicontrol.problems.simulate import row_times
from epicontrol.simulation.cases import draws, variables_of
from epicontrol.simulation.integrator import legs

BLOCK, FIRST_STREAM = 100, 1000
"""Worlds are drawn so many at a time, so each is the same however many there are; and not as any plan's draws are."""


@dataclass(frozen=True)
class Truth:
    """One world. It has `constants` of the planner's model, and its `own` values of those that only the worlds draw.

    After a fit, it has a `state` at the plan's start, and a path for each of the varying `rates`.
    """

    number: int
    constants: Mapping[str, float]
    own: Mapping[str, float]
    rates: Mapping[str, Steps]
    state: Mapping[str, float]

    def drawn(self, problem: ClosedLoop) -> dict[str, float]:
        """The constants that hold in it."""
        return {n: own for n, own in self.constants.items() if stem(n) not in problem.overridden} | dict(self.own)

    def model(self, problem: ClosedLoop) -> Model:
        model = problem.in_worlds(problem.model.with_values(**self.constants, **self.rates))
        model = model.with_values(**self.own) if self.own else model
        equations, start = as_declared(model), problem.control.outline().start
        if not self.state or "restart" in problem.world or start <= equations.start:
            return model
        known = {name: self.state[name] for name in (*equations.initial, *equations.auxiliary) if name in self.state}
        known |= {
            n: self.state[n] for n in equations.other_states if n in self.state and model.stages == problem.model.stages
        }
        if extra := equations.initial.keys() - known.keys():
            run = legs(Structure(equations), np.array([equations.start, start]))[-1]
            known |= {name: max(float(run[name][-1]), 0) for name in extra}
        state = {name: known.pop(name) for name in equations.initial}
        return model.replace(restart={"time": start, "state": state, "others": known})


def block_of(problem: ClosedLoop, seed: int, block: int) -> list[Truth]:
    """The truths of one block of the worlds."""
    control, description = problem.control, problem.control.describe()
    worlds, random = Worlds(description, control.fitted, seed), np.random.default_rng([seed, 6, block])
    drawn = worlds.draw(BLOCK, FIRST_STREAM + block)
    uncertain = {n: own for n, own in problem.in_worlds(problem.model).uncertain.items() if n in problem.overridden}
    own, order = (
        draws(variables_of(uncertain, cut=True), BLOCK, [seed, 7, block]).values if uncertain else {},
        random.permutation(BLOCK),
    )
    names = {symbol: name for name, symbol in description.structure.equations.free.items()}
    rates = list(_rates(worlds, drawn, random))
    return [
        Truth(
            block * BLOCK + k + 1,
            {names[symbol]: float(values[k]) for symbol, values in drawn.constants.items()},
            {name: float(values[order[k]]) for name, values in own.items()},
            rates[k],
            dict(zip(description.system.states, drawn.starts[:, k].tolist(), strict=True)) if control.fit else {},
        )
        for k in range(min(BLOCK, problem.worlds - block * BLOCK))
    ]


def _rates(worlds: Worlds, drawn: Draws, random: np.random.Generator) -> Iterator[dict[str, Any]]:
    """Each draw's varying rates: as they were fitted, and from the plan's start with its error and its own drift."""
    description, system = worlds.description, worlds.description.system
    times = merge(
        np.array([worlds.known, description.end]), row_times(description.start, description.end, system.euler)
    )
    paths = worlds.rate_paths(drawn, times, random)
    for k in range(len(drawn)):
        yield {
            name: Steps(steps=system.inputs[name].then(Steps.of(times, own[:, k])).steps, linear=True)
            for name, own in paths.items()
        }
