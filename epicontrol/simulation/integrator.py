"""The adaptive integrator, which checks every answer: LSODA, or DOP853 between frequent jumps.

Also a model's run from its start, which takes up the known state at its `restart`.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
from scipy.integrate import odeint

from epicontrol.errors import InputError
from epicontrol.language.clock import every, locate, merge, resolution
from epicontrol.language.expression.evaluate import substitute
from epicontrol.language.expression.tree import TIME, Expr, Name
from epicontrol.language.steps import Steps
from epicontrol.language.wording import figure
from epicontrol.model.structure import Structure
from epicontrol.model.system import System
from epicontrol.simulation.dop853 import Dop853, worth_compiling
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Euler

RELATIVE_ERROR = 1e-10
SMALLEST = 1e-280
"""Infections are followed at full relative accuracy down to this share of the population."""
MAX_EULER_STEPS = 1_000_000


class Integrator:
    """Runs one system many times. The model's `structure` sets each state's tolerance."""

    def __init__(self, system: System, structure: Structure, relative: float = RELATIVE_ERROR) -> None:
        self.system = system
        self._population = structure.population
        self._relative = relative
        self._loose: float | np.ndarray = 1e-16 * structure.population
        self._multiplying = np.array([name in structure.multiplying for name in system.states])
        self._reads_time = any(TIME in rate.names for rate in system.rates.values())
        self._linear = [i for i, steps in enumerate(system.inputs.values()) if steps.linear]
        ramped = _with_ramps(system)
        self._given = np.zeros(len(ramped.given))
        self._function: Any = None
        self._rates, self._when_stiff = self._compiled(ramped)

    def _compiled(self, system: System) -> tuple[Callable[..., np.ndarray], dict[str, Any]]:
        """The rates for LSODA to call, and how it is to get their Jacobian."""
        size, self._function = len(system.states), system.function()
        slopes = cache(system.jacobian)

        def jacobian(state: np.ndarray, time: float, origin: float) -> np.ndarray:
            self._given[-1] = origin + time
            return np.asarray(slopes().dense(state[None], self._given[None])[0])

        return callback(self._function, self._given, size, (size,)), {"Dfun": jacobian}

    def run(
        self,
        times: np.ndarray,
        constants: Mapping[str, float] | None = None,
        inputs: Mapping[str, Steps] | None = None,
        state: np.ndarray | None = None,
    ) -> Run:
        """A run from `times[0]`, sampled at `times` and at every jump; for an Euler model, at every step."""
        system = self.system
        constants, inputs = {**system.constants, **(constants or {})}, system.under(inputs or {})
        state = system.initial_state(constants, inputs) if state is None else state
        times, side, states, given = self._advance(times, constants, inputs, state)
        return Run(times, side, {**dict(zip(system.states, states.T, strict=True)), **given}, system.states)

    def _advance(
        self, times: np.ndarray, constants: Mapping[str, float], inputs: Mapping[str, Steps], state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, dict[str, Any]]:
        """The samples' times and sides, as in a `Run`; the states (samples, states); and the other values by name."""
        self._given[len(inputs) : len(inputs) + len(constants)] = list(constants.values())
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("ignore")  # A failure shows as nan, and the caller explains it.
            advance = self._euler if self.system.euler else self._continuous
            times, side, states, held = advance(times, list(inputs.values()), state)
        values = dict(zip(inputs, held.T, strict=True))
        values |= {name: steps.at(times) for name, steps in inputs.items() if steps.linear}
        return times, side, states, {**values, **constants, TIME: times}

    def _euler(self, times: np.ndarray, inputs: list[Steps], state: np.ndarray) -> tuple[np.ndarray, ...]:
        assert self.system.euler
        times = euler_grid(self.system.euler, times[0], times[-1])
        held = _table(inputs, np.append(times[:-1], times[-2]))
        states = np.tile(state, (len(times), 1))
        scheme, lengths = Euler(), np.diff(times)

        def rates(state: np.ndarray, _: float) -> np.ndarray:
            return lengths[k] * self._rates(state, times[k])

        for k in range(len(lengths)):  # Not a Rollout, since an Ensemble's rates couple its cases.
            self._given[: len(inputs)] = held[k]
            states[k + 1] = scheme.step(rates, states[k])
        return times, np.zeros(len(times)), states, held

    def _continuous(self, times: np.ndarray, inputs: list[Steps], state: np.ndarray) -> tuple[np.ndarray, ...]:
        jumps = np.concatenate([times[[0, -1]], *(steps.jumps for steps in inputs)])
        times = merge(times, jumps)
        edges = np.unique(locate(times, jumps))
        middles = (times[edges[:-1]] + times[edges[1:]]) / 2
        given = np.tile(self._given, (len(middles), 1))
        given[:, : len(inputs)] = held = _table(inputs, middles)
        ramps = [middles, *(inputs[i].slope(middles) for i in self._linear)]
        given[:, -1 - len(ramps) : -1] = np.transpose(ramps)
        states = self._across(state, times, edges, given)
        while first := self._revival(states):
            piece, state = int(np.searchsorted(edges, first, side="right")) - 1, states[first].copy()
            state[self._underflowed(state)] = 0
            states[first:] = self._across(state, times[first:], (edges[piece:] - first).clip(0), given[piece:])
        samples = np.sort(np.concatenate([np.arange(len(times)), edges[1:-1]]))
        side = np.diff(samples, append=len(times)) - np.diff(samples, prepend=-1)
        return times[samples], side, states[samples], np.repeat(held, np.diff(edges) + 1, axis=0)

    def _underflowed(self, states: np.ndarray) -> np.ndarray:
        """A mask of the infected states that have underflowed: they are too small to follow, and yet not 0."""
        return np.asarray(self._multiplying & (states != 0) & (np.abs(states) < SMALLEST * self._population))

    def _revival(self, states: np.ndarray) -> int:
        """The first sample after the start whose underflowed infections later grow back or break the run; or 0.

        What grows is rounding error, so the run is repeated from there without them.
        """
        if np.all(states[1:].min(axis=0, initial=np.inf)[self._multiplying] >= SMALLEST * self._population):
            return 0
        if not (tiny := self._underflowed(states[1:])).any():
            return 0
        highest_ahead = np.maximum.accumulate(np.abs(states[:0:-1]))[::-1]
        returning = (tiny & ~(highest_ahead < np.sqrt(SMALLEST) * self._population)).any(axis=1)
        return int(returning.argmax()) + 1 if returning.any() else 0

    def _across(self, state: np.ndarray, times: np.ndarray, edges: np.ndarray, given: np.ndarray) -> np.ndarray:
        """The states (times, states). Piece k lies between `times[edges[k]]` and the next, and reads `given[k]`.

        LSODA takes the first piece, where empty states fill, and any that DOP853 cannot.
        """
        # A rate written in t may hide a short pulse, which long steps would miss.
        longest_step = (times[-1] - times[0]) / 1000 if self._reads_time else 0.0
        dop853 = None
        if self._function is not None and worth_compiling(self._function, len(given)):
            dop853 = Dop853(self._function, times, edges, given, self._allowed, longest_step)
        states, piece = np.full((len(times), len(state)), np.nan), 0
        states[0] = state
        while piece < len(given) and (not piece or np.isfinite(states[edges[piece]]).all()):
            if dop853 and piece and (reached := dop853.cross(piece, states)) > piece:
                piece = reached
                continue
            self._given[:], own = given[piece], slice(edges[piece], edges[piece + 1] + 1)
            states[own] = self._between_jumps(states[own.start].copy(), times[own], longest_step)
            piece += 1
        return states

    def _absolute(self, state: np.ndarray) -> np.ndarray:
        """Each state's absolute tolerance. Infections can grow back from very few, so theirs is all but 0."""
        return np.where(self._multiplying & (state > 0), SMALLEST * 1e-10 * self._population, self._loose)

    def _allowed(self, sizes: np.ndarray) -> np.ndarray:
        return np.asarray(self._absolute(sizes) + self._relative * sizes)

    def _between_jumps(self, state: np.ndarray, times: np.ndarray, longest_step: float) -> np.ndarray:
        """The states (times, states) within one piece, by LSODA. They are nan from where it fails."""
        loose = np.full(len(state), self._loose)
        begin, first = times[0], state
        if np.any(np.abs(state[self._multiplying]) < 1e4 * loose[0]):
            # No relative tolerance can be met from zero, so a short first stretch lets such states fill.
            begin += 1e-3 * (times[1] - times[0])
            reach = np.abs(state) + np.abs(self._rates(state, times[0])) * (begin - times[0])
            filling = np.where(self._multiplying, 1e-14 * reach[self._multiplying].max() or loose, loose)
            state = self._lsoda(state, np.array([times[0], begin]), filling, longest_step)[-1]
        times = np.concatenate([[begin], times[1:]])
        states = self._lsoda(state, times, self._absolute(state), longest_step)
        if np.isnan(states[-1]).any() and not self._underflowed(states[1:]).any():
            # A kink that refills a nearly empty state defeats the strict tolerance. Below the loose one, all is lost.
            states = self._lsoda(state, times, loose, longest_step)
            rounding = self._multiplying & (states != 0) & (np.abs(states) < 100 * loose)
            states[rounding] = SMALLEST * self._population / 2
        states[0] = first
        return states

    def _lsoda(self, state: np.ndarray, times: np.ndarray, error: np.ndarray, longest_step: float) -> np.ndarray:
        if not np.isfinite(state).all():
            return np.full((len(times), len(state)), np.nan)
        origin = times[0]  # LSODA counts from here, so that a tiny first step is not lost in rounding.
        states, info = odeint(
            self._rates,
            state,
            times - origin,
            args=(origin,),
            rtol=self._relative,
            atol=error,
            tcrit=times[-1:] - origin,
            hmax=longest_step,
            mxstep=20_000,
            full_output=True,
            **self._when_stiff,
        )
        if info["message"] != "Integration successful.":
            reached = np.logical_and.accumulate(info["tcur"] >= times[1:] - origin)
            states[1 + min(reached.sum(), len(reached) - 1) :] = np.nan
        return states


def euler_grid(step: float, start: float, end: float) -> np.ndarray:
    """The times of an Euler model's steps."""
    if (count := (end - start) / step) > MAX_EULER_STEPS:
        message = f"This takes {count:,.0f} Euler steps, and the limit is {MAX_EULER_STEPS:,}."
        raise InputError(f"{message} Lengthen the model's step, or shorten the run.")
    return every(step, start, end)


def ramps_of(system: System) -> dict[str, Expr]:
    """Each linear input as its value at the middle of a piece, plus a slope times the time from there."""
    linear = [name for name, steps in system.inputs.items() if steps.linear]
    return {name: Name(name) + Name(f"slope({name})") * (Name(TIME) - Name("(middle)")) for name in linear}


def _with_ramps(system: System) -> System:
    """The system with its linear inputs written out, so that all it is given is constant within a piece."""
    ramps = ramps_of(system)
    done: dict[Expr, Expr] = {}
    rates = {name: substitute(rate, ramps, done) for name, rate in system.rates.items()} if ramps else system.rates
    constants = {**system.constants, **dict.fromkeys(["(middle)", *(f"slope({name})" for name in ramps)], 0.0)}
    return replace(system, rates=rates, constants=constants)


def _table(inputs: list[Steps], times: np.ndarray) -> np.ndarray:
    return np.reshape([steps.at(times) for steps in inputs], (len(inputs), len(times))).T


def callback(function: Any, given: np.ndarray, size: int, shape: tuple[int, ...]) -> Callable[..., np.ndarray]:
    """The CasADi `function` (states, given) as (states, time) -> an array of this `shape`, for the integrator.

    It reads `given` in place, and overwrites its last result. That is some 50 times faster than a plain call.
    """
    state, result = np.zeros(size), np.zeros(shape)
    buffer, evaluate = function.buffer()
    buffer.set_arg(0, memoryview(state.data))
    buffer.set_arg(1, memoryview(given.data))
    buffer.set_res(0, memoryview(result.reshape(-1).data))

    def call(values: np.ndarray, time: float, origin: float = 0.0, _keep_alive: Any = buffer) -> np.ndarray:
        state[:] = values
        given[-1] = origin + time
        evaluate()
        return result

    return call


JUMP = 0.01
"""The change in a compartment at a restart, as a share of it, that earns a warning."""


def legs(structure: Structure, times: np.ndarray) -> list[Run]:
    """The run up to the restart and the run from it; or just one, where `times` do not reach a restart."""
    integrator, restart = Integrator(structure.system, structure), structure.equations.model.restart
    if not restart or (time := structure.equations.clock.time(restart.time)) > times[-1] + resolution(times):
        return [integrator.run(times)]
    before = integrator.run(merge(np.array([times[0], time]), times))
    last = structure.equations.restarted({name: before[name][-1] for name in before.values}, restart.values)
    after = Run(before.times[-1:], np.zeros(1), last, before.states)
    if time < times[-1] - resolution(times):
        state = np.array([last[name] for name in before.states])
        after = integrator.run(merge(np.array([time, times[-1]]), times), state=state)
    return [before, after]


def joined(runs: list[Run]) -> Run:
    """The `legs` as one run, with a jump at the restart."""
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
