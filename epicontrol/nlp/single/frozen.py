"""Rough slopes of many rows, from the model's Jacobian held still over a few steps at a time."""

from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from epicontrol.model.system import Buffered
from epicontrol.nlp.march import March

SPARSE = 0.02
"""A Jacobian with less than this share of entries, as many copies of a model have, is not written out in full."""


class Frozen:
    """A stretch is a run of steps with one length and the same inputs. One matrix stands for each of its steps."""

    def __init__(self, march: March) -> None:
        self._march = march
        x, inputs, data = march.rates.sx_in()
        jacobian = ca.jacobian(march.rates(x, inputs, data)[:-1, 0], ca.vertcat(x, inputs))
        starts, rows = jacobian.sparsity().get_ccs()
        self._matrix = sparse.csc_array((np.zeros(len(rows)), rows, starts), jacobian.shape)
        self._jacobian = Buffered(ca.Function("jacobian", [x, inputs, data], [jacobian]))
        changes = np.diff(march.inputs, axis=0).any(axis=1) | ~np.isclose(march.lengths[1:], march.lengths[:-1], atol=0)
        self._edges = [0, *np.flatnonzero(changes) + 1, len(march.lengths)]

    def through(self, values: np.ndarray, slopes: sparse.csr_array, decided: np.ndarray, longest: int) -> np.ndarray:
        """Rows of derivatives by all the unknowns, as derivatives by the `decided` once the states follow those.

        No stretch has more steps than `longest`.
        """
        march, count = self._march, self._march.states.shape[1]
        column = np.zeros(len(values), int)
        column[decided] = np.arange(len(decided))
        found, felt = slopes[:, decided].toarray(), slopes[:, march.states[1:].ravel()].tocoo()
        steps, states = np.divmod(felt.col, max(count, 1))
        order = np.argsort(steps, kind="stable")
        rows, states, sizes = felt.row[order], states[order], felt.data[order]
        edges = np.searchsorted(steps[order], np.arange(len(march.lengths) + 1))
        last = np.full(len(found), -1)
        last[rows] = steps[order]
        ranked = np.argsort(-last, kind="stable")  # The rows that a step can affect then come first.
        rows, live = np.argsort(ranked)[rows], np.searchsorted(-last[ranked], -np.arange(len(edges)), "right")
        costates, carried = np.zeros((len(found), count)), np.zeros(found.shape)
        for first, end in reversed(self._stretches(longest)):
            if not live[first]:
                continue
            move, on_inputs = self._move(values, first, end), np.zeros((live[first], march.inputs.shape[1]))
            for k in reversed(range(first, end)):
                own = slice(edges[k], edges[k + 1])
                costates[rows[own], states[own]] += sizes[own]
                back = costates[: live[k]] @ move
                costates[: live[k]] += back[:, :count]
                on_inputs[: live[k]] += back[:, count:]
            carried[: live[first], column[march.inputs[first]]] += on_inputs
        chosen = np.isin(march.states[0], decided)
        carried[:, column[march.states[0, chosen]]] += costates[:, chosen]
        found[ranked] += carried
        return np.asarray(found)

    def _stretches(self, longest: int) -> list[tuple[int, int]]:
        cuts = (np.linspace(a, b, 1 - (a - b) // longest).round().astype(int) for a, b in pairwise(self._edges))
        return [stretch for own in cuts for stretch in pairwise(own.tolist())]

    def _move(self, values: np.ndarray, first: int, end: int) -> Any:
        """d(the change in the states over one step of a stretch) / d(the states before it, and its inputs)."""
        march = self._march
        last = end - (len(march.offsets) == 1)  # An Euler step reads only the states at its start.
        middle = [(first + last) // 2, (first + last + 1) // 2]
        state, data = values[march.states[middle]].mean(axis=0), march.data[middle[0], 0]
        found = self._jacobian(state, values[march.inputs[first]], data)[0]
        self._matrix.data[:] = march.lengths[first] * found
        move = rates = self._matrix if len(found) < SPARSE * len(state) ** 2 else self._matrix.toarray()
        for order in range(len(march.offsets), 1, -1):
            move = rates + rates[:, : len(state)] @ move / order
        return move
