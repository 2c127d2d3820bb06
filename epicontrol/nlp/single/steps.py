"""The first and second derivatives of every step of a march at once.

CasADi differentiates only the model's rates. The chain rule through a step's stages is left to products of dense
matrices, which for a large model run far faster than CasADi's own derivative of the step.
"""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.model.system import Buffered
from epicontrol.nlp.march import March
from epicontrol.nlp.single.groups import grouped

BATCH = 30_000


class StepDerivatives:
    """Arrays are indexed by interval, then by group. A group has `size` places: its states, padding, and last its
    share of the running cost. A matrix's columns are those places and then the interval's inputs.

    State i is at `place[i]` in `group[i]`.
    """

    def __init__(self, march: March) -> None:
        self.march, count = march, march.states.shape[1]
        self._symbols = x, inputs, data = march.rates.sx_in()
        self._slopes, self._both = march.rates(x, inputs, data), ca.vertcat(x, inputs)
        jacobian = ca.jacobian(self._slopes, self._both)
        rows, columns = _triplet(jacobian)
        links = np.hstack([[rows, columns], _triplet(ca.hessian(self._slopes[-1], x)[0])])
        self.group, self.place = grouped(count, links[:, links.max(axis=0, initial=0) < count])
        self.groups, self.size = self.group.max(initial=0) + 1, self.place.max(initial=-1) + 2
        self._width = self.size + inputs.numel()
        self._group_of = np.append(self.group, np.zeros(inputs.numel() + 1, int))
        self._column_of = np.append(self.place, np.arange(self.size, self._width))
        group = self._group_of[np.where(rows < count, rows, columns)]
        place = np.append(self.place, self.size - 1)[rows]
        self._entries = (group * self.size + place) * self._width + self._column_of[columns]
        self._jacobians = self._everywhere(jacobian)
        shape = (len(march.offsets), len(march.lengths), self.groups, self.size, self._width)
        self._rates, self._moved, self._moves = np.zeros(shape), np.zeros(shape), np.zeros(shape[1:])
        self._batches = batches(len(march.lengths), self.groups * self._width**2)

    def jacobians(self, values: np.ndarray, stages: np.ndarray) -> np.ndarray:
        """d(the states after each step) / d(those before it, and its inputs)."""
        march, size = self.march, self.size
        self._at = stages, np.repeat(values[march.inputs], len(march.offsets), axis=0), march.data
        found = self._jacobians(*self._at)[0].reshape(*stages.shape[:2], -1)
        for batch in self._batches:
            total, lengths = self._moves[batch], march.lengths[batch, None]
            for stage, (rates, moved) in enumerate(zip(self._rates[:, batch], self._moved[:, batch], strict=True)):
                rates.reshape(len(rates), -1)[:, self._entries] = found[batch, stage] * lengths
                if not stage:
                    np.multiply(march.weights[0], change := rates, out=total)
                    continue
                _add_identity(np.multiply(march.offsets[stage], change, out=moved))
                change = rates[..., :size] @ moved
                change[..., size:] += rates[..., size:]
                total += march.weights[stage] * change
            _add_identity(total)
        return self._moves

    def hessians(self, costates: np.ndarray) -> np.ndarray:
        """The second derivative of `costates` times the states after each step, where `jacobians` was last taken."""
        size, (evaluate, halves, totals) = self.size, self._second
        found = evaluate(*self._at, self._pulls(costates))[0].reshape(len(totals), len(self._rates), -1)
        room = np.zeros(totals[self._batches[0]].shape)
        for batch in self._batches:
            total = totals[batch]
            curvature = room[: len(total)]
            for stage, moved in enumerate(self._moved[:, batch]):
                for half in halves:
                    curvature.reshape(len(total), -1)[:, half] = found[batch, stage]
                if not stage:
                    total[:] = curvature
                    continue
                right = curvature[..., :size] @ moved
                right[..., size:] += curvature[..., size:]
                total += moved.swapaxes(-1, -2) @ right[..., :size, :]
                total[..., size:, :] += right[..., size:, :]
        return totals

    def _pulls(self, costates: np.ndarray) -> np.ndarray:
        """d(`costates` times the states after a step) / d(each rate), by interval and stage."""
        march, size = self.march, self.size
        pulls = np.multiply.outer(march.weights, costates)
        for stage in range(len(pulls) - 1, 0, -1):
            back = pulls[stage, :, :, None] @ self._rates[stage, ..., :size]
            pulls[stage - 1] += march.offsets[stage] * back[:, :, 0]
        by_rate = pulls[..., np.append(self.group, 0), np.append(self.place, size - 1)]
        return np.swapaxes(by_rate * march.lengths[:, None], 0, 1)

    @cached_property
    def _second(self) -> tuple[Buffered, list[np.ndarray], np.ndarray]:
        """The upper triangle of the rates' weighted Hessian, where each half of it goes, and room for the result."""
        pull, width = ca.SX.sym("pull", self._slopes.numel()), self._width
        hessian = ca.triu(ca.hessian(ca.dot(pull, self._slopes), self._both)[0])
        rows, columns = _triplet(hessian)
        first, one, other = self._group_of[rows] * width, self._column_of[rows], self._column_of[columns]
        halves = [(first + one) * width + other, (first + other) * width + one]
        return self._everywhere(hessian, pull), halves, np.zeros((len(self.march.lengths), self.groups, width, width))

    def _everywhere(self, matrix: Any, *more: Any) -> Buffered:
        function = ca.Function("derivative", [*self._symbols, *more], [matrix], {"cse": True})
        return Buffered(function.map(len(self.march.offsets) * len(self.march.lengths)))


def batches(count: int, numbers: int) -> list[slice]:
    """`count` intervals of so many `numbers` each, in batches that stay in the processor's cache."""
    length = max(1, BATCH // numbers)
    return [slice(first, min(first + length, count)) for first in range(0, count, length)]


def _triplet(matrix: Any) -> np.ndarray:
    return np.array(matrix.sparsity().get_triplet(), dtype=int)


def _add_identity(matrices: np.ndarray) -> None:
    diagonal = np.arange(matrices.shape[-2])
    matrices[..., diagonal, diagonal] += 1
