"""Runs of a model whose flows are chance events among whole people.

It is the tau-leaping of Cao, Gillespie and Petzold (2005), with rates read at the middle of a leap. An event that
touches a compartment with few people is drawn alone, as in Gillespie's algorithm, so a small outbreak is exact.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.language.clock import locate, merge, subdivide
from epicontrol.language.expression.evaluate import Tape
from epicontrol.language.expression.tree import NUMPY, Expr, Name
from epicontrol.model.reproduction import effective_numbers
from epicontrol.model.stages import Place, Transition
from epicontrol.model.structure import Structure
from epicontrol.simulation.cases import Cases
from epicontrol.simulation.ensemble import Ensemble, Runs
from epicontrol.simulation.integrator import Integrator
from epicontrol.simulation.rollout import BatchRates, Rollout, stacked

FEW, LEAP = 20, 0.05
"""Events that touch fewer people than this come one by one. In a leap, this share of any others may come and go."""
MAX_LEAPS, MOST_DAYS = 200_000, 20_000


class Events:
    """The scheme, for a batch of runs. Reservoirs and auxiliary states are not people, and move by their equations.

    So do any `integrals`, which are further states, with their rates.
    """

    def __init__(self, structure: Structure, random: np.random.Generator, integrals: Mapping[str, Expr] = {}) -> None:
        equations, self._random, self._leaps = structure.equations, random, 0
        self._states = states = [*structure.system.states, *integrals]
        others = {**equations.auxiliary, **integrals}
        stages, moves = equations.stages, equations.stages.transitions(equations.rates)
        people = [name for name in structure.compartments if name not in structure.transmission.reservoirs]
        places = [place for name in people for place in stages.places(name)]
        self._arrival = np.transpose([self._column(stages.arrival(place)) for place in places])
        self._heads = np.linalg.pinv(self._arrival)
        self._sources, self._targets = (
            np.array([[getattr(move, end) == place for move in moves] for place in places], dtype=float)
            for end in ("source", "target")
        )
        of_flow = dict(zip(equations.rates, equations.stoichiometry(states).T, strict=True))

        def effect(move: Transition) -> np.ndarray:
            found = of_flow[move.flow] if move.flow else np.zeros(len(states))
            return np.asarray(found + in_stage(move.target) - in_stage(move.source))

        def in_stage(place: Place | None) -> np.ndarray:
            return self._column({place.stage: stages.arrival(place)[place.stage]} if place and place.stage else {})

        self._effects = np.transpose([*map(effect, moves), *(self._column({n: 1}) for n in others)])
        self._tape = Tape([*(move.rate for move in moves), *others.values()], NUMPY)
        self._sources, self._targets = (
            np.pad(own, ((0, 0), (0, len(others)))) for own in (self._sources, self._targets)
        )
        self._touches = self._sources + self._targets
        self._whole = self._touches.sum(axis=0)[:, None] > 0
        self._smooth = [states.index(name) for name in (*structure.transmission.reservoirs, *equations.auxiliary)]

    def _column(self, values: Mapping[str, float]) -> np.ndarray:
        return np.array([values.get(name, 0.0) for name in self._states])

    def rounded(self, states: np.ndarray) -> np.ndarray:
        """With whole people. Each count is rounded up or down at random, so that its mean and any whole total stay."""
        heads = (self._heads @ states).clip(0)
        totals = np.floor(heads.cumsum(axis=0).round(6) + self._random.random(states.shape[1]))
        return np.where(
            self._arrival.sum(axis=1, keepdims=True) > 0, self._arrival @ np.diff(totals, axis=0, prepend=0), states
        )

    def step(self, rates: BatchRates, first: np.ndarray) -> np.ndarray:
        """Each run crosses the interval by leaps of its own. Whatever changes with time is read at its middle."""
        states, given, left = first.copy(), rates.given(0.5), np.full(first.shape[1], rates.length)
        speeds = np.abs(np.diag(rates.jacobian(first))[self._smooth]) if self._smooth else np.zeros(0)
        longest = rates.length / max(1, speeds.max(initial=0) / (2 * LEAP))
        while (going := np.flatnonzero(left > 0)).size:
            self._leaps += 1
            if self._leaps > MAX_LEAPS:
                cure = "Shorten the horizon, take out the fastest compartment, or remove stochastic."
                raise SolveError(f"A run takes more than {MAX_LEAPS:,} steps of chance events. {cure}")
            own = {name: value[going] if np.ndim(value) else value for name, value in given.items()}
            states[:, going], lengths = self._leap(states[:, going], own, left[going].clip(max=longest))
            left[going] -= lengths
        return states

    def _leap(self, states: np.ndarray, given: dict[str, Any], longest: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The states after one leap, and its length. It ends at the first of the events that come one by one."""
        heads, runs = np.rint(self._heads @ states), np.arange(states.shape[1])
        rates, critical = self._rates(states, heads, given), self._touches.T @ (heads < FEW) > 0
        singly, many = (np.abs(rates) * critical).cumsum(axis=0), rates * ~critical
        traffic = self._touches @ np.abs(many)
        lengths = np.minimum(longest, np.where(traffic > 0, LEAP * heads / traffic, np.inf).min(axis=0))
        waits = self._random.exponential(size=len(runs)) / singly[-1]
        lengths, counts = np.minimum(lengths, waits), np.zeros(rates.shape)
        if many.any():
            means = lengths * ~critical * self._rates(states + self._effects @ many * lengths / 2, heads, given)
            counts = np.where(self._whole, np.sign(means) * self._random.poisson(np.abs(means) * self._whole), means)
        which = (singly > self._random.random(len(runs)) * singly[-1]).argmax(axis=0)
        counts[which, runs] += np.sign(rates[which, runs]) * (waits <= lengths)
        return states + self._effects @ counts, lengths

    def _rates(self, states: np.ndarray, heads: np.ndarray, given: dict[str, Any]) -> np.ndarray:
        """(transitions, runs). A negative one runs backwards, and none takes anybody from where there is nobody."""
        values, empty = given | dict(zip(self._states, states, strict=True)), heads < 1
        rates = stacked(self._tape(values), (self._effects.shape[1], states.shape[1]))
        rates[np.where(rates < 0, self._targets.T @ empty, self._sources.T @ empty) > 0] = 0
        if not np.isfinite(rates).all():
            raise SolveError(
                "In some run a flow is no finite number. Look for a division by a compartment that can be empty."
            )
        return rates


def chance_runs(structure: Structure, cases: Cases, times: np.ndarray, seed: int) -> Runs:
    """One run of each case, sampled at `times`. All take up a `restart`'s state."""
    system, equations = structure.system, structure.equations
    restart, clock = equations.model.restart, equations.clock
    known_at = clock.time(restart.time) if restart else np.inf
    frame = Integrator(system, structure).run(merge(times, [known_at]))
    kept = np.unique(frame.times)
    day = max(clock.days(1), np.ptp(times) / MOST_DAYS)
    nodes = subdivide(kept, np.ceil(np.diff(kept) / day - 1e-9).clip(1))
    events, drawn = Events(structure, np.random.default_rng([seed, 9])), cases.values
    rollout, states = Rollout(system, nodes, drawn, events), events.rounded(Ensemble.initial(system, cases).T)
    found, ends = [states], locate(nodes, kept)
    for time, first, last in zip(kept[1:], ends, ends[1:], strict=False):
        *_, states = rollout.batch(states, lambda *_: drawn.values(), range(first, last))
        if restart and np.isclose(time, known_at, rtol=1e-12, atol=0):
            taken = equations.restarted(dict(zip(system.states, states, strict=True)), restart.values)
            states = events.rounded(np.array([np.broadcast_to(taken[name], len(cases)) for name in system.states]))
        found.append(states)
    paths = np.stack([found[at] for at in locate(kept, frame.times)], axis=-1)
    values = {**frame.values, **dict(zip(system.states, paths, strict=True))}
    values |= {name: own[:, None] for name, own in drawn.items()}
    return Runs(cases, frame.times, frame.side, values, system.states, jumping=True)


def endings(structure: Structure, runs: Runs, r0: float | None) -> dict[str, np.ndarray]:
    """For each run, whether the infection is `gone` at the end, and whether it `died_out` and did not run its course.

    It did if it went while each case could still cause more than one other, or if it could never have spread.
    """
    infected = sum(runs.of(Name(name)) for name in structure.infected) > np.zeros((1, 1))
    gone, count = ~infected[:, -1], len(runs.cases)
    if r0 is None:
        return {"gone": gone}
    rows, since = np.arange(count), (len(runs.times) - infected[:, ::-1].argmax(axis=1)) % len(runs.times)
    first, then = ({name: runs.of(Name(name))[rows, at] for name in runs.values} for at in (0, since))
    before, after = (effective_numbers(structure, values, count) for values in (first, then))
    return {"gone": gone, "died_out": gone & ((after > 1) | (before <= 1))}
