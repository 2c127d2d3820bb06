"""The scaled nonlinear program, assembled from blocks.

A block is one small function, applied to many sets of unknowns: each interval of the mesh, say. Only the small
function is differentiated, and sparse sums scatter its derivatives into place, so building costs next to nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.nlp.scaling import Scaling, unscaled


@dataclass(frozen=True)
class Block:
    """`function(unknowns, data) -> (cost, rows)` in the user's units, applied to each column of `variables`.

    Rows lie between `lower` and `upper`. A row with an `owner`, a position in a column of `variables`, is that
    unknown's equation: it is divided by the unknown if that is a logarithm. A row with no `sizes` is scaled by
    its gradient.
    """

    function: Any
    variables: np.ndarray
    data: np.ndarray
    lower: np.ndarray | float = 0.0
    upper: np.ndarray | float = 0.0
    owners: dict[int, int] = field(default_factory=dict)
    sizes: np.ndarray | float = 0.0

    @property
    def count(self) -> int:
        return int(self.variables.shape[1])

    def cost(self, values: np.ndarray) -> float:
        return float(ca.sum2(self.function.map(self.count)(values[self.variables], self.data)[0]))

    def each_row(self, values: np.ndarray | float) -> np.ndarray:
        return np.broadcast_to(values, self.count * self.function.numel_out(1))


@dataclass(frozen=True)
class Transcription:
    """Blocks, over the layout's unknowns and any that the user `added`: a name to (start, lower, upper).

    `conditions` numbers the rows of the layout's conditions, in their order.
    """

    blocks: list[Block]
    added: dict[str, tuple[float, float, float]] = field(default_factory=dict)
    conditions: Sequence[int] = ()


class Program:
    """Minimise f(z) with lower <= z <= upper and row_lower <= g(z) <= row_upper. f is the cost times `weight`."""

    def __init__(
        self, blocks: list[Block], scaling: Scaling, start: np.ndarray, bounds: np.ndarray, weight: float
    ) -> None:
        self.scaling, self.weight = scaling, weight
        self.start, self.lower, self.upper = (scaling.to_solver(values) for values in (start, *bounds))
        self.z = z = ca.MX.sym("z", len(start))
        counts = [len(block.each_row(0)) for block in blocks]
        offsets, rows = np.cumsum([0, *counts]), sum(counts)
        parts = [_Part(block, scaling, z, first) for block, first in zip(blocks, offsets, strict=False)]
        p = ca.MX.sym("p", 0)

        cost = weight * ca.sum1(ca.vertcat(*(part.cost for part in parts)))
        gradient = weight * ca.densify(_scatter([part.gradient for part in parts], len(start), 1))
        jacobian = _scatter([part.jacobian for part in parts], rows, len(start))
        lower, upper, sizes = (
            np.concatenate([block.each_row(getattr(block, key)) for block in blocks])
            for key in ("lower", "upper", "sizes")
        )
        factors = 1 / np.where(sizes > 0, sizes, _row_sizes(ca.Function("at", [z], [jacobian])(self.start)))
        self.row_lower, self.row_upper = lower * factors, upper * factors
        g = ca.vertcat(*(part.rows for part in parts)) * factors
        jacobian = ca.diag(ca.DM(factors)) @ jacobian
        self.f, self.g, self._parts, self._factors = cost, g, parts, factors
        self.grad_f = ca.Function("grad_f", [z, p], [cost, gradient])
        self.jac_g = ca.Function("jac_g", [z, p], [g, jacobian])

    def in_users_units(self, on_rows: np.ndarray) -> np.ndarray:
        """The multipliers that the rows would have if neither they nor the cost were scaled."""
        return np.asarray(on_rows * self._factors / self.weight)

    def worths(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """At z, what a multiplier of 1 on each row and on each bound comes to in the user's units."""
        logarithms = self.scaling.log * z
        divisors = np.concatenate([part.divisors(logarithms) for part in self._parts])
        slopes = self.scaling.slopes(self.scaling.to_user(z))
        return self.in_users_units(1 / divisors), 1 / (slopes * self.weight)

    @cached_property
    def hess_lag(self) -> Any:
        p, sigma, multipliers = ca.MX.sym("p", 0), ca.MX.sym("sigma"), ca.MX.sym("multipliers", len(self._factors))
        hessians = [part.hessian(sigma * self.weight, multipliers * self._factors) for part in self._parts]
        return ca.Function("hess_lag", [self.z, p, sigma, multipliers], [_scatter(hessians, *2 * self.start.shape)])


Entries = tuple[Any, np.ndarray, np.ndarray]
"""Values of a sparse matrix, with their rows and columns. A row of -1 drops the value."""


class _Part:
    """One block in the solver's coordinates, with its derivatives."""

    def __init__(self, block: Block, scaling: Scaling, z: Any, first_row: int) -> None:
        self.block, variables = block, block.variables
        local = ca.SX.sym("z", len(variables))
        known, varying, numbers = _fold(np.vstack([scaling.scale[variables], scaling.log[variables], block.data]))
        scale, log, data = ca.vertsplit(known, [0, len(variables), 2 * len(variables), known.numel()])
        cost, rows = block.function(unscaled(local, scale, log), data)
        if block.owners:
            owned, owners = list(block.owners), list(block.owners.values())
            rows[owned] *= ca.exp(-log[owners] * local[owners])
        self._local, self._cost, self._rows, self._inputs = local, cost, rows, [local, varying]
        self._args = [ca.reshape(z[variables.T.ravel().tolist()], *variables.shape), ca.DM(numbers)]
        self._row_numbers = first_row + np.arange(block.count * rows.numel()).reshape(block.count, -1).T
        self.cost, self.rows = self._everywhere(cost), self._everywhere(rows)
        gradient, at, _ = _nonzeros(ca.jacobian(cost, local).T)
        self.gradient = (self._everywhere(gradient), variables[at], 0 * variables[at])
        jacobian, row, column = _nonzeros(ca.jacobian(rows, local))
        self.jacobian = (self._everywhere(jacobian), self._row_numbers[row], variables[column])

    def divisors(self, logarithms: np.ndarray) -> np.ndarray:
        """What each row is divided by, given the coordinates that are logarithms and 0 for the rest."""
        exponents, owners = np.zeros(self._row_numbers.shape), self.block.owners
        exponents[list(owners)] = logarithms[self.block.variables[list(owners.values())]]
        return np.exp(exponents.T.ravel())

    def hessian(self, sigma: Any, multipliers: Any) -> Entries:
        """The upper triangle of the Lagrangian's second derivative."""
        s, m = ca.SX.sym("s"), ca.SX.sym("m", self._rows.numel())
        values, i, j = _nonzeros(ca.hessian(s * self._cost + ca.dot(m, self._rows), self._local)[0])
        own = ca.reshape(multipliers[self._row_numbers.T.ravel().tolist(), 0], *self._row_numbers.shape)
        rows, columns = self.block.variables[i], self.block.variables[j]
        return self._everywhere(values, (s, sigma), (m, own)), np.where(rows <= columns, rows, -1), columns

    def _everywhere(self, expr: Any, *more: tuple[Any, Any]) -> Any:
        """`expr` for each column of the block's variables, one after another."""
        if not expr.numel():
            return ca.MX(0, 1)
        function = ca.Function(
            "part", [*self._inputs, *(symbol for symbol, _ in more)], [ca.densify(expr)], {"cse": True}
        )
        return ca.vec(function.map(self.block.count)(*self._args, *(value for _, value in more)))


def _fold(table: np.ndarray) -> tuple[Any, Any, np.ndarray]:
    """A table's rows as one SX column, in which a row that never changes is a number and simplifies away."""
    changes = np.flatnonzero(np.any(table != table[:, :1], axis=1)).tolist()
    known, varying = ca.SX(ca.DM(table[:, 0])), ca.SX.sym("data", len(changes))
    if changes:
        known[changes] = varying
    return known, varying, table[changes]


def _nonzeros(matrix: Any) -> Entries:
    rows, columns = (np.array(index, dtype=int) for index in matrix.sparsity().get_triplet())
    return ca.sparsity_cast(matrix, ca.Sparsity.dense(len(rows))), rows, columns


def _scatter(entries: list[Entries], *shape: int) -> Any:
    """The sparse matrix that is the sum of all the entries."""
    rows, columns = (np.concatenate([entry[axis].T.ravel() for entry in entries]) for axis in (1, 2))
    kept = rows >= 0
    if not kept.any():
        return ca.MX(*shape)
    places, targets = np.unique(columns[kept] * shape[0] + rows[kept], return_inverse=True)
    starts = np.searchsorted(places // shape[0], np.arange(shape[1] + 1))
    pattern = ca.Sparsity(*shape, starts.tolist(), (places % shape[0]).tolist())
    adder = ca.Sparsity(len(places), len(kept), np.append(0, np.cumsum(kept)).tolist(), targets.tolist())
    return ca.sparsity_cast(ca.densify(ca.DM(adder, 1.0) @ ca.vertcat(*(entry[0] for entry in entries))), pattern)


def _row_sizes(jacobian: Any) -> np.ndarray:
    sizes = np.zeros(jacobian.size1())
    np.fmax.at(sizes, np.array(jacobian.row(), dtype=int), np.abs(jacobian.nonzeros()))
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
