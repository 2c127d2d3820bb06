"""Fixed steps of a system by a scheme: one run on CasADi, its gradient by the discrete adjoint, or a batch on NumPy.

Optimisers use these, since their results are smooth in the decisions. The check uses the adaptive `Integrator`.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import chain, compress
from typing import Any, NamedTuple, Self

import casadi as ca
import numpy as np

from epicontrol.errors import SolveError
from epicontrol.language.clock import locate, merge, subdivide
from epicontrol.language.expression.buffered import Buffered
from epicontrol.language.expression.evaluate import in_layers, on_arrays, symbolic, symbols, vectorised
from epicontrol.language.expression.tree import TIME, Expr
from epicontrol.model.linearisation import extreme_eigenvalues
from epicontrol.model.system import System
from epicontrol.simulation.schemes import Euler, Explicit, Rosenbrock, RungeKutta, Stepping

LARGE = 1000
"""Rates that take more scalar operations than this run quicker as CasADi's operations on whole vectors."""
MANY_RUNS = 256
"""NumPy pays for each operation once for all runs. With fewer runs than this, CasADi's `map` is quicker."""

Inputs = Callable[[int, float], Iterable[Any]]
"""(interval, fraction of it) -> the value of each free name there: a number, or an array with one for each run."""


class Gradient(NamedTuple):
    """Derivatives of one function of a run.

    `costates` (nodes, states) are those by the state at each node, with the later states following it. `inputs` is
    (intervals, free). `rates` (intervals, stages, states) are those by each rate at each stage of the scheme.
    """

    costates: np.ndarray
    inputs: np.ndarray
    rates: np.ndarray


class Rollout:
    """One step of `scheme` from each of `nodes` to the next. By default that is RK4, or an Euler model's own step.

    The caller gives the values of the `free` names, such as controls or constants that differ between runs. The other
    names are `known` from the system. The nodes must include their jumps, unless the system is in discrete time.
    """

    def __init__(
        self, system: System, nodes: np.ndarray, free: Iterable[str] = (), scheme: Stepping | None = None
    ) -> None:
        self.system, self.nodes, self.lengths, self.free = system, nodes, np.diff(nodes), tuple(free)
        self.scheme: Any = scheme or (Euler() if system.euler else RungeKutta(1))
        self.known = tuple(name for name in system.given if name not in self.free)
        self._first, self._changes = np.zeros((2, len(self.lengths), len(self.known)))
        self._moving: list[int] = []
        held_at = nodes[:-1] if system.euler else nodes[:-1] + self.lengths / 2
        for column, name in enumerate(self.known):
            steps = system.inputs.get(name)
            if name == TIME or (steps and steps.linear):
                values = steps.at(nodes) if steps else nodes
                self._first[:, column], self._changes[:, column] = values[:-1], np.diff(values)
                self._moving.append(column)
            else:
                self._first[:, column] = steps.at(held_at) if steps else system.constants[name]
        self._table = np.column_stack([self._first, self._changes[:, self._moving], self.lengths])
        self._mapped: dict[int, Buffered] = {}

    def known_at(self, fraction: float, intervals: int | slice = slice(None)) -> np.ndarray:
        """The known values at this fraction of each interval: (intervals, known)."""
        return np.asarray(self._first[intervals] + fraction * self._changes[intervals])

    @property
    def rates(self) -> Any:
        """The CasADi SX function (states, free, known) -> rates."""
        return _rates(tuple(self.system.rates.items()), self.free, self.known)

    @cached_property
    def tape(self) -> Callable[[Mapping[str, Any]], list[Any]]:
        """The rates, on arrays."""
        return on_arrays(tuple(self.system.rates.values()))

    def run(self, start: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """The states (nodes, states). `inputs` (intervals, free) hold throughout each interval; one row serves all."""
        states = np.empty((len(self.nodes), len(start)))
        states[0], states.reshape(-1)[len(start) :] = start, self._forward(start, self._each(inputs), self._table)[0]
        return states

    def runs(self, starts: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """`run` for each column of `starts` and of `inputs`, which hold throughout: (nodes, states, runs)."""
        return np.stack([self.run(start, own) for start, own in zip(starts.T, inputs.T, strict=True)], axis=-1)

    def symbolic(self, start: Any, inputs: Any) -> Any:
        """`run` as a CasADi expression, with a column for each node. `inputs` has a column for each interval."""
        return ca.horzcat(start, self._step.forward.mapaccum(len(self.lengths))(start, inputs, self._table.T))

    def stages(self, states: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """Where an explicit scheme of one step to an interval read the rates: (intervals, stages, states)."""
        found = self._stages(states[:-1], self._each(inputs), self._table)[0]
        return found.reshape(len(self.lengths), -1, states.shape[1]).copy()

    def gradient(self, states: np.ndarray, inputs: np.ndarray, cotangent: np.ndarray) -> Gradient:
        """The exact derivatives of `sum(cotangent * states)`, where `states` is the run under `inputs`.

        This is the discrete adjoint. It costs about three runs, however many inputs there are.
        """
        count, size = len(self.lengths), states.shape[1]
        backwards = (each[::-1] for each in (cotangent[:-1], states[:-1], self._each(inputs), self._table))
        costates, by_inputs, by_rates = self._backward(cotangent[-1], *backwards)
        return Gradient(
            np.vstack([costates.reshape(count, size)[::-1], cotangent[-1]]),
            by_inputs.reshape(count, len(self.free))[::-1].copy(),
            by_rates.reshape(count, -1, size)[::-1].copy(),
        )

    def batch(
        self, starts: np.ndarray, inputs: np.ndarray | Inputs, intervals: Iterable[int] | None = None
    ) -> Iterator[np.ndarray]:
        """Many runs at once. It yields the states (states, runs) after each of the `intervals`, by default all.

        `inputs` is an array (intervals, free, runs), or a function, whose values may also move within an interval.
        A run that fails becomes nan or inf, in silence.
        """
        states = starts
        for interval in range(len(self.lengths)) if intervals is None else intervals:
            with np.errstate(all="ignore"):
                states = self.scheme.step(BatchRates(self, interval, inputs), states)
            yield states

    def mapped(self, count: int) -> Buffered:
        """`rates` for `count` runs in one call, which share the known values."""
        if count not in self._mapped:
            self._mapped[count] = Buffered(
                _quickest(tuple(self.system.rates.items()), self.free, self.known).map(
                    count, [False, False, True], [False]
                )
            )
        return self._mapped[count]

    def _each(self, inputs: np.ndarray) -> np.ndarray:
        return inputs if inputs.ndim == 2 else inputs[None].repeat(len(self.lengths), axis=0)

    @cached_property
    def _step(self) -> "_Step":
        return _compiled(tuple(self.system.rates.items()), self.free, self.known, tuple(self._moving), self.scheme)

    @cached_property
    def _forward(self) -> Buffered:
        return self._repeated(self._step.forward)

    @cached_property
    def _backward(self) -> Buffered:
        return self._repeated(self._step.backward)

    def _repeated(self, step: Any) -> Buffered:
        """CasADi nests its loops by default, which for a large model takes far longer to build."""
        flat = not step.is_a("SXFunction") and len(self.lengths) < 1000
        return Buffered(step.mapaccum("steps", len(self.lengths), {"base": -1} if flat else {}))

    @cached_property
    def _stages(self) -> Buffered:
        return Buffered(self._step.stages.map(len(self.lengths)))


class BatchRates:
    """The `Rates` that a batch hands to its scheme for one interval. A scheme that needs more may read the rest."""

    def __init__(self, rollout: Rollout, interval: int, inputs: np.ndarray | Inputs) -> None:
        self.rollout, self.length = rollout, rollout.lengths[interval]
        self._interval, self._inputs = interval, inputs

    def given(self, fraction: float) -> dict[str, Any]:
        """The value of every name but the states, at this fraction of the interval."""
        values = chain(self._free(fraction), self.rollout.known_at(fraction, self._interval))
        return dict(zip(self.rollout.free + self.rollout.known, values, strict=True))

    def __call__(self, states: np.ndarray, fraction: float) -> np.ndarray:
        rollout, count = self.rollout, states.shape[1]
        if 0 < count < MANY_RUNS:
            free = stacked(self._free(fraction), (len(rollout.free), count))
            rates = rollout.mapped(count)(states.T, free.T, rollout.known_at(fraction, self._interval))[0]
            return np.asarray(self.length * rates.reshape(count, -1).T)
        values = self.given(fraction) | dict(zip(rollout.system.rates, states, strict=True))
        changes = stacked(rollout.tape(values), states.shape)
        return np.multiply(changes, self.length, out=changes)

    def jacobian(self, states: np.ndarray) -> np.ndarray:
        """d(rates times the length) / d(states) in the first run, at the interval's start."""
        system, given = self.rollout.system, self.given(0.0)
        found = system.jacobian().dense(states.T[:1], np.array([[np.ravel(given[n])[0] for n in system.given]]))[0]
        return np.asarray(self.length * np.nan_to_num(found, posinf=0, neginf=0))

    def _free(self, fraction: float) -> Iterable[Any]:
        return self._inputs(self._interval, fraction) if callable(self._inputs) else self._inputs[self._interval]


def stacked(rows: Iterable[Any], shape: tuple[int, ...]) -> np.ndarray:
    """An array of these rows, each of which may be one number."""
    found = np.empty(shape)
    for i, row in enumerate(rows):
        found[i] = row
    return found


@lru_cache(maxsize=4)
def _rates(rates: tuple[tuple[str, Expr], ...], free: tuple[str, ...], known: tuple[str, ...]) -> Any:
    columns, named = zip(*map(symbols, ([name for name, _ in rates], list(free), list(known))), strict=True)
    values = symbolic([rate for _, rate in rates], named[0] | named[1] | named[2])
    return ca.Function("rates", list(columns), [ca.cse(ca.densify(values))])


@lru_cache(maxsize=4)
def _quickest(rates: tuple[tuple[str, Expr], ...], free: tuple[str, ...], known: tuple[str, ...]) -> Any:
    """The function of `_rates`, or for a large model the same in operations on whole vectors."""
    exprs = [rate for _, rate in rates]
    if not in_layers(exprs) and _rates(rates, free, known).n_instructions() <= LARGE:
        return _rates(rates, free, known)
    return vectorised(exprs, [name for name, _ in rates], list(free), list(known))


class _Step:
    """CasADi functions of one step. Each takes the states, the free values and a row of the rollout's table.

    That row holds the known values at the interval's start, the changes in those that are `moving`, and its length.
    """

    def __init__(
        self,
        rates: tuple[tuple[str, Expr], ...],
        free: tuple[str, ...],
        known: tuple[str, ...],
        moving: Sequence[int],
        scheme: Stepping,
    ) -> None:
        self._scheme, self._quick = scheme, _quickest(rates, free, known)
        kind = self._kind = ca.SX if self._quick.is_a("SXFunction") else ca.MX
        self._x, self._free = kind.sym("x", len(rates)), kind.sym("free", len(free))
        self._row = kind.sym("row", len(known) + len(moving) + 1)
        self._first, changes, self._length = ca.vertsplit(self._row, [0, *np.cumsum([len(known), len(moving), 1])])
        self._changes = ca.sparsify(ca.DM(np.eye(len(known))[:, list(moving)])) @ changes
        self._arguments = [self._x, self._free, self._row]

    def _stretched(self, x: Any, fraction: float) -> Any:
        known = self._first + fraction * self._changes if fraction else self._first
        return self._length * self._quick.call([x, self._free, known], True)[0]

    @cached_property
    def forward(self) -> Any:
        """To the states after the step."""
        later = ca.densify(self._scheme.step(self._stretched, self._x))
        return ca.Function("step", self._arguments, [later], {"cse": True})

    @cached_property
    def stages(self) -> Any:
        """To the states at each stage, in columns."""
        assert isinstance(self._scheme, Explicit)
        points = self._scheme.stages(self._stretched, self._x)[0]
        return ca.Function("stages", self._arguments, [ca.densify(ca.horzcat(*points))])

    @cached_property
    def backward(self) -> Any:
        """(the costate after the step, the cotangent before it, ...) -> one interval's rows of a `Gradient`."""
        costate, cotangent = (self._kind.sym(name, self._x.numel()) for name in ("costate", "cotangent"))
        nudges: list[Any] = []  # Zeros that are added to each stage's rates, to differentiate by.

        def nudged(x: Any, fraction: float) -> Any:
            nudges.append(self._kind.sym("nudge", x.numel()))
            return self._stretched(x, fraction) + self._length * nudges[-1]

        after = self._scheme.step(nudged, self._x)
        by_x, by_free, *by_rates = ca.reverse([after], [self._x, self._free, *nudges], [[costate]])[0]
        found = [ca.densify(each) for each in (by_x + cotangent, by_free, ca.vertcat(*by_rates))]
        found = ca.substitute(found, nudges, [self._kind.zeros(self._x.numel())] * len(nudges))
        return ca.Function("adjoint", [costate, cotangent, *self._arguments], found)


_compiled = lru_cache(maxsize=4)(_Step)
"""Meshes, origins and scenarios share their steps."""


MAX_STEPS, ACCURACY, TRIED = 20_000, 1e-3, 32
STIFF = 500
"""Past this many of the fastest rate's time constants, explicit steps cost more than implicit ones."""


def nodes_for(system: System, times: np.ndarray) -> np.ndarray:
    """`times`, with the jumps that a rollout must stop at."""
    return merge(times, np.concatenate([[], *(steps.jumps for steps in system.inputs.values() if not system.euler)]))


@dataclass(frozen=True)
class PerturbedRuns:
    """A batch of runs, such as draws from a posterior, each with its own start and its own shifts to some names.

    `starts` is (states, runs). A shift is added to a constant or an input, within any `bounds`. It is (nodes, runs)
    and linear between the nodes, or (1, runs) and constant.
    """

    system: System
    nodes: np.ndarray
    starts: np.ndarray
    shifts: Mapping[str, np.ndarray]
    bounds: Mapping[str, tuple[float, float]]

    def rollout(self) -> Rollout:
        """Its steps are halved until a few of the runs converge.

        It serves any runs of the same system, on the same nodes, that shift the same names.
        """
        gaps = np.diff(self.nodes)
        if euler := self.system.euler:
            return self.in_steps(np.round(gaps / euler).clip(1))
        shifts, shares = {name: own[:, :TRIED] for name, own in self.shifts.items()}, gaps / gaps.max()
        few = replace(self, starts=self.starts[:, :TRIED], shifts=shifts)
        coarse = few.run(coarser := self.in_steps(1), self.system.states)
        for halvings in range(1, max(int(np.log2(MAX_STEPS / shares.sum())), 2) + 1):
            fine = few.run(finer := self.in_steps(np.ceil(shares * 2**halvings - 1e-9)), self.system.states)
            for rollout, accuracy in ((coarser, ACCURACY), (finer, 16 * ACCURACY)):
                if all(_agree(coarse[name], own, accuracy) for name, own in fine.items()):
                    return rollout
            coarse, coarser = fine, finer
        raise SolveError(
            "The runs of the posterior's draws did not settle: a fast rate differs too much among them, or a flow is "
            "undefined. Shorten the horizon; or do without them, by quantiles = false or probability = false."
        )

    def run(self, rollout: Rollout, names: Collection[str]) -> dict[str, np.ndarray]:
        """The value (nodes, runs) of each of `names`, which are states or anything else that the rates read."""
        rows = {name: row for row, name in enumerate(self.system.rates) if name in names}
        states = self._states(rollout, list(rows.values()))
        found = {name: states[:, position] for position, name in enumerate(rows)}
        return {name: found[name] if name in found else self._along(name) for name in names}

    def only(self, names: Iterable[str]) -> Self:
        """Without the states that these names do not depend on."""
        system = self.system
        needed = system.feeding(names)
        rows = [row for row, name in enumerate(system.rates) if name in needed]
        rates = {name: system.rates[name] for name in np.take(system.states, rows).tolist()}
        return replace(self, system=replace(system, rates=rates), starts=self.starts[rows]) if rows else self

    def in_steps(self, pieces: np.ndarray | int) -> Rollout:
        """With this many steps from each node to the next."""
        return Rollout(self.system, subdivide(self.nodes, pieces), self.shifts, self._scheme)

    def _states(self, rollout: Rollout, rows: list[int]) -> np.ndarray:
        """Some of the states: (nodes, rows, runs)."""
        count, held = self.starts.shape[1], self._held()
        if held is not None and count < MANY_RUNS and not isinstance(rollout.scheme, Rosenbrock):
            return rollout.runs(self.starts, held)[locate(rollout.nodes, self.nodes)][:, rows]
        found = np.empty((len(self.nodes), len(rows), count))
        for node, states in enumerate(self.stepping(rollout)):
            found[node] = states[rows]
        return found

    def _held(self) -> np.ndarray | None:
        """The shifted names' values (names, runs), if all are constant."""
        if not all(name in self.system.constants and len(own) == 1 for name, own in self.shifts.items()):
            return None
        return stacked((self._along(name)[0] for name in self.shifts), (len(self.shifts), self.starts.shape[1]))

    def stepping(self, rollout: Rollout) -> Iterator[np.ndarray]:
        """The states (states, runs) at each node. An input's shift is read afresh after each, so it can be steered."""
        grid, held, ends = rollout.nodes, self._held(), locate(rollout.nodes, self.nodes)
        gaps = np.arange(len(ends) - 1).repeat(np.diff(ends))

        @lru_cache(maxsize=1)
        def inputs(interval: int, fraction: float) -> Iterable[Any]:
            since, node = grid[interval], gaps[interval]
            time = since + fraction * (grid[interval + 1] - since)
            return [self._value(name, time, since, node) for name in self.shifts] if held is None else held

        every = chain([self.starts], rollout.batch(self.starts, inputs))
        return compress(every, np.isin(np.arange(len(grid)), ends))

    def at_node(self, name: str, node: int) -> Any:
        """A name that is no state, from that node on."""
        return self._value(name, self.nodes[node], self.nodes[node], node)

    def _along(self, name: str) -> np.ndarray:
        """A name that is no state: (nodes, runs)."""
        steps = self.system.inputs.get(name)
        values = self.nodes if name == TIME else steps.at(self.nodes) if steps else [self.system.constants[name]]
        column = np.reshape(values, (-1, 1))
        if name in self.shifts:
            column = np.clip(column + self.shifts[name], *self.bounds.get(name, (-np.inf, np.inf)))
        return np.broadcast_to(column, (len(self.nodes), self.starts.shape[1]))

    @cached_property
    def _scheme(self) -> Stepping | None:
        """Rosenbrock's if the first run is stiff at its start; otherwise the default."""
        if self.system.euler:
            return None
        start, whole = self.nodes[0], Rollout(self.system, self.nodes[[0, -1]], self.system.given)
        rates = BatchRates(whole, 0, lambda *_: [self._value(name, start, start, 0) for name in whole.free])
        return Rosenbrock() if np.abs(extreme_eigenvalues(rates.jacobian(self.starts))).max() > STIFF else None

    def _value(self, name: str, time: float, since: float, node: int) -> Any:
        """A name at `time`, from `node` to the next. An input that jumps has the value that holds from `since`."""
        if name == TIME:
            return time
        steps = self.system.inputs.get(name)
        value = steps.at(time if steps.linear else since) if steps else self.system.constants[name]
        if (rows := self.shifts.get(name)) is None:
            return value
        shift, elapsed = rows[min(node, len(rows) - 1)], time - self.nodes[node]
        if len(rows) > 1 and elapsed > 0:
            shift = shift + elapsed / (self.nodes[node + 1] - self.nodes[node]) * (rows[node + 1] - shift)
        return np.clip(value + shift, *self.bounds.get(name, (-np.inf, np.inf)))


def _agree(coarse: np.ndarray, fine: np.ndarray, accuracy: float) -> bool:
    """Whether halving the steps left most runs unchanged. A wild one may fail at any step."""
    with np.errstate(all="ignore"):
        close = np.abs(coarse - fine) <= accuracy * np.ptp(fine, axis=0) + 1e-9 * np.abs(fine).max(axis=0)
    return bool(close.all(axis=0).mean() >= 0.9)
