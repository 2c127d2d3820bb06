"""A layout's states as a function of its decisions, and their forward derivatives, to second order.

CasADi differentiates only the model's rates. The chain rule through the steps is left to products of dense matrices,
which for a large model run far faster than CasADi's own Jacobian of a step.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from epicontrol.language.expression.buffered import Buffered
from epicontrol.language.expression.tree import TIME
from epicontrol.language.steps import Steps
from epicontrol.nlp.layout import Layout
from epicontrol.simulation.rollout import Gradient, Rollout
from epicontrol.simulation.schemes import Explicit

COST = "(running cost)"


class StateMap:
    """The control-to-state map of a layout, on a mesh whose scheme is explicit.

    `rollout` has the layout's states, and last the integral of the running cost. `states` (nodes, states) numbers the
    layout's unknowns that are states, and `inputs` (intervals, free) the other unknowns that each interval reads.
    """

    def __init__(self, layout: Layout) -> None:
        mesh, system, intervals = layout.mesh, layout.description.system, np.arange(layout.mesh.intervals)
        assert isinstance(mesh.scheme, Explicit)
        rates = {name: layout.lowered(system.rates[name]) for name in layout.states}
        rates[COST] = layout.lowered(layout.running_cost)
        others = frozenset[str]().union(*(rate.names for rate in rates.values())) - {TIME, *layout.states}
        variables, data = layout.sources(others, intervals, intervals)
        known = {name: Steps.of(mesh.nodes[:-1], values) for name, values in data.items()}
        system = replace(system, rates=rates, inputs=known, constants=dict.fromkeys(variables, np.nan))
        self.scheme, self.rollout = mesh.scheme, Rollout(system, mesh.nodes, variables, mesh.scheme)
        self.states = _columns([layout.index[name] for name in layout.states], mesh.intervals + 1)
        self.inputs = _columns(list(variables.values()), mesh.intervals)

    def run(self, values: np.ndarray) -> np.ndarray:
        """The rollout's states (nodes, states + 1), from the initial states and the decisions among `values`."""
        return self.rollout.run(np.append(values[self.states[0]], 0), values[self.inputs])

    def gradient(self, values: np.ndarray, run: np.ndarray, weight: float, partials: np.ndarray) -> Gradient:
        """That of `weight` times the running cost, plus a function with these `partials` by each unknown."""
        cotangent = np.zeros(run.shape)
        cotangent[:, :-1], cotangent[-1, -1] = partials[self.states], weight
        return self.rollout.gradient(run, values[self.inputs], cotangent)

    def symbols(self) -> tuple[Any, Any, list[Any]]:
        """As CasADi SX: the rates, the layout's states among their arguments, and those (states, free, known)."""
        arguments = self.rollout.rates.sx_in()
        return self.rollout.rates(*arguments), arguments[0][:-1, 0], arguments


def _columns(columns: list[np.ndarray], count: int) -> np.ndarray:
    return np.ascontiguousarray(np.reshape(columns, (len(columns), count)).T, dtype=int)


def in_order_of_acting(layout: Layout, state_map: StateMap) -> tuple[np.ndarray, np.ndarray]:
    """The unknowns that are decisions, by when each first acts; and how many have acted by each interval's end."""
    count, initial = len(state_map.inputs), layout.description.system.initial
    first = np.full(layout.size, count)
    np.minimum.at(first, state_map.inputs, np.arange(count)[:, None])
    chosen = state_map.states[0, [bool(initial[name].names) for name in layout.states]]
    first[chosen] = -1
    decided = np.append(chosen, np.delete(np.arange(layout.size), state_map.states.ravel()))
    decided = decided[np.argsort(first[decided], kind="stable")]
    return decided, np.searchsorted(first[decided], np.arange(count), side="right")


SMALLEST_GROUP = 12
"""A product of smaller matrices takes no less time, so smaller groups are packed together."""
CACHED = 30_000
"""About as many numbers as stay in the processor's cache."""


class StepDerivatives:
    """The Jacobian and the Hessian of every step of a rollout, as dense blocks.

    States that do not read each other, such as copies of a model, go in separate groups: state i is at `place[i]` in
    `group[i]`. A group has `size` places: its states, padding, and last its share of the running cost. A block's
    `width` columns are those places, and then the interval's inputs.
    """

    def __init__(self, state_map: StateMap) -> None:
        self._rollout, self._scheme, count = state_map.rollout, state_map.scheme, state_map.states.shape[1]
        self._rates, x, self._symbols = state_map.symbols()
        inputs, lengths = self._symbols[1], self._rollout.lengths
        self._both = ca.vertcat(x, inputs)
        jacobian = ca.jacobian(self._rates, self._both)
        rows, columns = _triplet(jacobian)
        links = np.hstack([[rows, columns], _triplet(ca.hessian(self._rates[-1], x)[0])])
        self.group, self.place = _grouped(count, links[:, links.max(axis=0, initial=0) < count])
        self.groups, self.size = self.group.max(initial=0) + 1, self.place.max(initial=-1) + 2
        self.width = self.size + inputs.numel()
        self._group_of = np.append(self.group, np.zeros(inputs.numel() + 1, int))
        self._column_of = np.append(self.place, np.arange(self.size, self.width))
        group = self._group_of[np.where(rows < count, rows, columns)]
        place = np.append(self.place, self.size - 1)[rows]
        self._entries = (group * self.size + place) * self.width + self._column_of[columns]
        self._jacobian = self._at_each_stage(jacobian)
        self._known = np.stack([self._rollout.known_at(offset) for offset in self._scheme.offsets], axis=1)
        shape = (len(self._scheme.offsets), len(lengths), self.groups, self.size, self.width)
        self._of_rates, self._of_stages, self._of_steps = np.zeros(shape), np.zeros(shape), np.zeros(shape[1:])
        self._batches = _batches(len(lengths), self.groups * self.width**2)

    def jacobians(self, run: np.ndarray, inputs: np.ndarray) -> np.ndarray:
        """d(the states after each step) / d(those before it, and its inputs): (intervals, groups, size, width)."""
        offsets, weights, size = self._scheme.offsets, self._scheme.weights, self.size
        self._at = self._rollout.stages(run, inputs), np.repeat(inputs, len(offsets), axis=0), self._known
        found = self._jacobian(*self._at)[0].reshape(len(inputs), len(offsets), -1)
        for batch in self._batches:
            total, lengths = self._of_steps[batch], self._rollout.lengths[batch, None]
            by_stage = zip(self._of_rates[:, batch], self._of_stages[:, batch], strict=True)
            for stage, (of_rates, of_stage) in enumerate(by_stage):
                of_rates.reshape(len(of_rates), -1)[:, self._entries] = found[batch, stage] * lengths
                if not stage:
                    np.multiply(weights[0], change := of_rates, out=total)
                    continue
                _add_identity(np.multiply(offsets[stage], change, out=of_stage))
                change = of_rates[..., :size] @ of_stage
                change[..., size:] += of_rates[..., size:]
                total += weights[stage] * change
            _add_identity(total)
        return self._of_steps

    def hessians(self, weights: np.ndarray) -> np.ndarray:
        """Each step's part (intervals, groups, width, width) of a function's Hessian, where `jacobians` was last taken.

        `weights` are that function's derivatives by each stage's rates, from the adjoint.
        """
        size, (evaluate, triangles, totals) = self.size, self._second
        found = evaluate(*self._at, weights)[0].reshape(len(totals), len(self._of_rates), -1)
        room = np.zeros(totals[self._batches[0]].shape)
        for batch in self._batches:
            total = totals[batch]
            hessian = room[: len(total)]
            for stage, of_stage in enumerate(self._of_stages[:, batch]):
                for triangle in triangles:
                    hessian.reshape(len(total), -1)[:, triangle] = found[batch, stage]
                if not stage:
                    total[:] = hessian
                    continue
                right = hessian[..., :size] @ of_stage
                right[..., size:] += hessian[..., size:]
                total += of_stage.swapaxes(-1, -2) @ right[..., :size, :]
                total[..., size:, :] += right[..., size:, :]
        return totals

    @cached_property
    def _second(self) -> tuple[Buffered, list[np.ndarray], np.ndarray]:
        """The upper triangle of the rates' weighted Hessian, its places in both triangles, and room for the result."""
        weights, width = ca.SX.sym("weights", self._rates.numel()), self.width
        hessian = ca.triu(ca.hessian(ca.dot(weights, self._rates), self._both)[0])
        rows, columns = _triplet(hessian)
        first, one, other = self._group_of[rows] * width, self._column_of[rows], self._column_of[columns]
        triangles = [(first + one) * width + other, (first + other) * width + one]
        return self._at_each_stage(hessian, weights), triangles, np.zeros((*self._of_steps.shape[:2], width, width))

    def _at_each_stage(self, matrix: Any, *more: Any) -> Buffered:
        function = ca.Function("derivative", [*self._symbols, *more], [matrix], {"cse": True})
        return Buffered(function.map(len(self._scheme.offsets) * len(self._rollout.lengths)))


def _grouped(count: int, links: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's group, and its place in it: connected components of the `links` (2, pairs), packed by first fit."""
    graph = sparse.coo_array((np.ones(links.shape[1]), tuple(links)), shape=(count, count))
    parts = connected_components(graph, directed=False)[1]
    sizes = np.bincount(parts)
    room = max(SMALLEST_GROUP, sizes.max(initial=0))
    group, place, filled = np.zeros(count, int), np.zeros(count, int), list[int]()
    for part in np.argsort(-sizes, kind="stable"):
        home = next((i for i, used in enumerate(filled) if used + sizes[part] <= room), len(filled))
        if home == len(filled):
            filled.append(0)
        group[parts == part], place[parts == part] = home, filled[home] + np.arange(sizes[part])
        filled[home] += sizes[part]
    if len(filled) * room**2 >= count**2:  # Groups are padded to one size, which can cost more than it saves.
        return np.zeros(count, int), np.arange(count)
    return group, place


def _batches(count: int, numbers: int) -> list[slice]:
    """`count` intervals of so many `numbers` each, in batches that stay in the processor's cache."""
    length = max(1, CACHED // numbers)
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]


def _triplet(matrix: Any) -> np.ndarray:
    return np.array(matrix.sparsity().get_triplet(), dtype=int)


def _add_identity(matrices: np.ndarray) -> None:
    diagonal = np.arange(matrices.shape[-2])
    matrices[..., diagonal, diagonal] += 1


class Sensitivities:
    """Forward sensitivities: a table (nodes, groups, size, decisions) of each state's derivative by each decision.

    It turns derivatives by all of a layout's unknowns into derivatives by z: those that are `decided`, over `scale`.
    z is ordered by when each decision first acts, so a state depends on only the first few of them.
    """

    def __init__(self, layout: Layout, state_map: StateMap, scale: np.ndarray) -> None:
        self._steps = steps = StepDerivatives(state_map)
        states, inputs = state_map.states, state_map.inputs
        self.decided, self._live = in_order_of_acting(layout, state_map)
        column = np.full(layout.size, -1)
        column[self.decided] = np.arange(len(self.decided))
        self._inputs, self._input_scale = column[inputs], scale[inputs]
        self._table = np.zeros((len(states), steps.groups, steps.size, len(self.decided)))
        self._flat = self._table.reshape(-1, len(self.decided))
        self._slot = np.full(layout.size, -1)  # Each state's row of the flat table.
        self._slot[states] = (np.arange(len(states))[:, None] * steps.groups + steps.group) * steps.size + steps.place
        chosen = np.intersect1d(self.decided, states[0])
        self._flat[self._slot[chosen], column[chosen]] = scale[chosen]
        self._slot[states[0]] = -1
        self._to_slots = _selection(self._slot, len(self._flat))
        self.to_decisions = _selection(column, len(self.decided))

    def update(self, run: np.ndarray, inputs: np.ndarray) -> None:
        """Fill in the table along the rollout's `run` under these `inputs`."""
        self._jacobians = jacobians = self._steps.jacobians(run, inputs)
        size, table = self._steps.size, self._table
        by_states, by_inputs = jacobians[..., :size], jacobians[..., size:] * self._input_scale[:, None, None]
        for k, (live, columns) in enumerate(zip(self._live, self._input_columns, strict=True)):
            after = np.matmul(by_states[k], table[k, ..., :live], out=table[k + 1, ..., :live])
            if isinstance(columns, slice):
                after[..., columns] += by_inputs[k]
            else:  # A decision can be two of a step's inputs: as it is, and delayed.
                np.add.at(after.T, columns, by_inputs[k].T)

    @property
    def running(self) -> np.ndarray:
        """The gradient of the running cost's integral."""
        return np.asarray(self._table[-1, :, -1].sum(axis=0))

    def through(self, partials: sparse.csr_array) -> np.ndarray:
        """The chain rule, from `partials` (rows, unknowns) to (rows, z).

        The partials are by stepped states in the user's units, and by scaled decisions.
        """
        return np.asarray((partials @ self._to_slots) @ self._flat + (partials @ self.to_decisions).toarray())

    def hessian(self, adjoint: Gradient, direct: sparse.coo_array) -> np.ndarray:
        """The lower triangle of a function's Hessian by z, by the second-order adjoint method.

        `adjoint` is the function's gradient along the rollout, and `direct` its Hessian by the layout's unknowns.
        """
        size, table, blocks = self._steps.size, self._table, self._steps.hessians(adjoint.rates)
        rest = self._folded(direct, blocks)
        total, on_states = self.through(self.to_decisions.T.tocsr() @ rest), self._to_slots.T.tocsr() @ rest
        touched = np.flatnonzero(np.diff(on_states.indptr))
        sources, (nodes, places) = self.through(on_states[touched]), np.divmod(touched, self._steps.groups * size)
        edges, transposed = np.searchsorted(nodes, np.arange(len(table) + 1)), self._jacobians.swapaxes(-1, -2)
        back = np.zeros(table.shape[1:])  # The costates' derivatives by z.
        for batch, columns, gather in reversed(self._batches):
            live, inputs = self._live[batch.stop - 1], self._inputs[batch]
            products, back = blocks[batch, ..., :size] @ table[batch, ..., :live], back[..., :live]
            by_inputs = blocks[batch, ..., size:] * self._input_scale[batch, None, None]
            for place, own in enumerate(inputs.T):
                products[np.arange(len(inputs)), :, :, own] += by_inputs[..., place]
            for k in reversed(range(batch.start, batch.stop)):
                if (at := slice(edges[k + 1], edges[k + 2])).start < at.stop:
                    back[np.divmod(places[at], size)] += sources[at, :live]
                here = products[k - batch.start]
                here += transposed[k] @ back
                back = here[:, :size]
            total[columns, :live] += gather @ products[:, :, size:].sum(axis=1).reshape(inputs.size, live)
        total[:, :live] += np.tensordot(table[0], back, ([0, 1], [0, 1]))
        return total

    def _folded(self, direct: sparse.coo_array, blocks: np.ndarray) -> sparse.csr_array:
        """Add the entries of `direct` within one group at one node to the next step's `blocks`, and give the rest."""
        (first, row), (second, column) = (np.divmod(self._slot[index], self._steps.size) for index in direct.coords)
        blocks = blocks.reshape(-1, *blocks.shape[2:])
        near = (first == second) & (first >= 0) & (first < len(blocks))
        blocks[first[near], row[near], column[near]] += direct.data[near]
        return sparse.csr_array((direct.data[~near], tuple(index[~near] for index in direct.coords)), direct.shape)

    @cached_property
    def _input_columns(self) -> list[slice | np.ndarray]:
        """Each interval's inputs among z; as slices where they can be, which are quicker to index with."""
        return [slice(own[0], own[-1] + 1) if own.size and np.all(np.diff(own) == 1) else own for own in self._inputs]

    @cached_property
    def _batches(self) -> list[tuple[slice, np.ndarray, np.ndarray]]:
        """Batches of intervals, each with the decisions that it reads and the matrix that sums its inputs into them."""
        found = []
        for batch in _batches(len(self._inputs), self._table[0].size // 2):
            columns = np.unique(inputs := self._inputs[batch].ravel())
            found.append((batch, columns, (columns[:, None] == inputs) * self._input_scale[batch].ravel()))
        return found


def _selection(targets: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that sends each unknown to its target among `count`, or nowhere if that is -1."""
    rows = np.flatnonzero(targets >= 0)
    return sparse.csr_array((np.ones(len(rows)), (rows, targets[rows])), shape=(len(targets), count))
