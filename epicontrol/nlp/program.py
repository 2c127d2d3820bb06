"""The scaled nonlinear program, assembled from blocks.

A block is one small function, applied to many sets of unknowns: each interval of the mesh, say. Only the small
function is differentiated, and sparse sums scatter its derivatives into place, so building costs next to nothing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np

from epicontrol.language.expression.buffered import Buffered
from epicontrol.nlp.layout import Layout


@dataclass(frozen=True)
class Scaling:
    """Coordinates z in which every unknown is near 1, whatever units the user chose.

    An unknown is `scale * exp(z)` where `log` is 1, and `scale * z` where it is 0.
    """

    scale: np.ndarray
    log: np.ndarray

    @classmethod
    def of(cls, layout: Layout, logarithms: bool) -> Self:
        """Logarithms for infected compartments wherever they are positive, if asked; each one's size for the rest."""
        description = layout.description
        scale, log = np.ones(layout.size), np.zeros(layout.size)
        for name, index in layout.index.items():
            size = description.variables[name].size if name in description.variables else 0.0
            if name in description.controls:
                lower, upper = description.controls[name].bounds
                size = upper - lower or abs(upper)
            elif name in layout.states or not size:
                size = np.abs(layout.start[index]).max() or size
            elif name in description.objective.names and description.kind == "plan":
                # The slack on a limit may start at hundreds of times its size, and would come down by ones.
                size = max(size, np.abs(layout.start[index]).max())
            scale[index] = size or (description.structure.population if name in layout.states else 1.0)
            if name in description.structure.multiplying and not (values := layout.start[index]).any():
                scale[index] = 1e-30 * description.structure.population  # An outbreak that never starts.
            elif name in description.structure.multiplying and logarithms and values.min() >= 0:
                scale[index] = np.where(values > 0, values, values[values > 0][0])
                log[index[1:]] = (values > 0)[1:] & (layout.upper[index] > 0)[1:]
                scale[index[0]] = max(scale[index[:2]])
        return cls(scale, log)

    def extended(self, sizes: np.ndarray) -> Self:
        return type(self)(np.append(self.scale, sizes), np.append(self.log, np.zeros(len(sizes))))

    def to_solver(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore", over="ignore"):
            scaled = values / self.scale
            return np.where(self.log, np.log(np.maximum(scaled, 0)), scaled)

    def derivative(self, values: np.ndarray) -> np.ndarray:
        """d(each unknown) / d(its z), at these values."""
        return np.where(self.log, values.clip(1e-300), self.scale)

    def to_user(self, z: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore", invalid="ignore"):
            return self.scale * np.where(self.log, np.exp(z * self.log), z)


def unscaled(z: Any, scale: Any, log: Any) -> Any:
    """`Scaling.to_user` on CasADi expressions."""
    return scale * (log * ca.exp(log * z) + (1 - log) * z)


class Nonzeros(NamedTuple):
    """The function that gives a matrix's nonzeros, and where each of them lies."""

    function: Any
    rows: np.ndarray
    columns: np.ndarray


class Derivatives:
    """A block's cost, rows, gradient, Jacobian and Hessian in the solver's coordinates, as functions of (z, numbers).

    `logarithms` has, for each unknown, 1 if it is a logarithm in every place, 0 if in none, and nan if it is `mixed`.
    `numbers` are the scales of z, a flag for each mixed unknown, and the block's data.
    """

    def __init__(self, function: Any, logarithms: np.ndarray, owners: dict[int, int]) -> None:
        self.mixed = np.flatnonzero(np.isnan(logarithms))
        z, scale = (ca.SX.sym(name, len(logarithms)) for name in ("z", "scale"))
        flags, data = ca.SX.sym("log", len(self.mixed)), ca.SX.sym("data", function.numel_in(1))
        log = ca.SX(ca.DM(np.nan_to_num(logarithms)))
        if len(self.mixed):
            log[self.mixed.tolist()] = flags
        cost, rows = function(unscaled(z, scale, log), data)
        if owners:
            owned, at = list(owners), list(owners.values())
            rows[owned] *= ca.exp(-log[at] * z[at])
        self._inputs, self._cost, self._rows = [z, ca.vertcat(scale, flags, data)], cost, rows
        self.cost, self.rows = self._function(cost), self._function(rows)
        self.gradient, self.jacobian = self._nonzeros(ca.jacobian(cost, z).T), self._nonzeros(ca.jacobian(rows, z))

    @cached_property
    def hessian(self) -> Nonzeros:
        """One triangle of the Lagrangian's. Its function also takes the cost's weight and the rows' multipliers."""
        sigma, multipliers = ca.SX.sym("sigma"), ca.SX.sym("multipliers", self._rows.numel())
        whole = ca.hessian(sigma * self._cost + ca.dot(multipliers, self._rows), self._inputs[0])[0]
        return self._nonzeros(ca.triu(whole), sigma, multipliers)

    def _nonzeros(self, matrix: Any, *more: Any) -> Nonzeros:
        rows, columns = (np.array(index, dtype=int) for index in matrix.sparsity().get_triplet())
        return Nonzeros(self._function(ca.sparsity_cast(matrix, ca.Sparsity.dense(len(rows))), *more), rows, columns)

    def _function(self, expr: Any, *more: Any) -> Any:
        """None if there is nothing to work out."""
        return ca.Function("part", [*self._inputs, *more], [ca.densify(expr)], {"cse": True}) if expr.numel() else None


_derived: WeakKeyDictionary[Any, dict[Any, Derivatives]] = WeakKeyDictionary()
KEPT = 3
"""How many sets of coordinates have their derivatives cached, for each function."""


def derivatives(function: Any, log: np.ndarray, owners: dict[int, int]) -> Derivatives:
    """Those of a block, given its flags `log` (unknowns, places). They are cached for as long as `function` lives."""
    logarithms = np.where((log == log[:, :1]).all(axis=1), log[:, 0], np.nan)
    kept, key = _derived.setdefault(function, {}), (logarithms.tobytes(), *owners.items())
    if (found := kept.get(key)) is None:
        if len(kept) >= KEPT:
            kept.clear()
        found = kept[key] = Derivatives(function, logarithms, owners)
    return found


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
        """`values`, broadcast to one for each row in each place."""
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
        gradient = ca.densify(_summed(_joined([part.gradient for part in parts]), (len(start), 1), weight))
        lower, upper, sizes = (
            np.concatenate([block.each_row(getattr(block, key)) for block in blocks])
            for key in ("lower", "upper", "sizes")
        )
        entries = _joined([part.jacobian for part in parts])
        factors = 1 / np.where(sizes > 0, sizes, _row_sizes(entries, rows, z, self.start))
        self.row_lower, self.row_upper = lower * factors, upper * factors
        g = ca.vertcat(*(part.rows for part in parts)) * factors
        jacobian = _summed(entries, (rows, len(start)), factors[entries.rows])
        self.f, self.g, self._parts, self._factors = cost, g, parts, factors
        self.grad_f = ca.Function("grad_f", [z, p], [cost, gradient])
        self.jac_g = ca.Function("jac_g", [z, p], [g, jacobian])

    def multiplier_units(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The factors at z that turn the multipliers of the rows and of the bounds into the user's units."""
        logarithms = self.scaling.log * z
        divisors = np.concatenate([part.divisors(logarithms) for part in self._parts])
        derivative = self.scaling.derivative(self.scaling.to_user(z))
        return 1 / divisors * self._factors / self.weight, 1 / (derivative * self.weight)

    @cached_property
    def hess_lag(self) -> Any:
        p, sigma, multipliers = ca.MX.sym("p", 0), ca.MX.sym("sigma"), ca.MX.sym("multipliers", len(self._factors))
        weights = sigma * self.weight, multipliers * self._factors
        upper = _summed(_joined([part.hessian(*weights) for part in self._parts]), (len(self.start), len(self.start)))
        return ca.Function("hess_lag", [self.z, p, sigma, multipliers], [upper])


class _Entries(NamedTuple):
    """Values of a sparse matrix, with their rows and columns."""

    values: Any
    rows: np.ndarray
    columns: np.ndarray


class _Part:
    """One block's derivatives, applied in each of its places."""

    def __init__(self, block: Block, scaling: Scaling, z: Any, first_row: int) -> None:
        self.block, variables = block, block.variables
        self._own = own = derivatives(block.function, log := scaling.log[variables], block.owners)
        numbers = np.vstack([scaling.scale[variables], log[own.mixed], block.data])
        self._args = [ca.reshape(z[variables.T.ravel().tolist()], *variables.shape), ca.DM(numbers)]
        self._row_numbers = first_row + np.arange(len(block.each_row(0))).reshape(block.count, -1).T
        self._first_row = first_row
        self.cost, self.rows = self._everywhere(own.cost), self._everywhere(own.rows)
        function, at, _ = own.gradient
        self.gradient = _Entries(self._everywhere(function), variables[at], 0 * variables[at])
        function, row, at = own.jacobian
        self.jacobian = _Entries(self._everywhere(function), self._row_numbers[row], variables[at])

    def divisors(self, logarithms: np.ndarray) -> np.ndarray:
        """What each row is divided by, given the coordinates that are logarithms and 0 for the rest."""
        exponents, owners = np.zeros(self._row_numbers.shape), self.block.owners
        exponents[list(owners)] = logarithms[self.block.variables[list(owners.values())]]
        return np.exp(exponents.T.ravel())

    def hessian(self, sigma: Any, multipliers: Any) -> _Entries:
        """The upper triangle of the Lagrangian's second derivative."""
        (function, i, j), numbers = self._own.hessian, self._row_numbers
        own = ca.reshape(multipliers[self._first_row : self._first_row + numbers.size, 0], *numbers.shape)
        values, one, other = self._everywhere(function, sigma, own), self.block.variables[i], self.block.variables[j]
        # Where two of a block's unknowns are the same one, both triangles land on the diagonal.
        if (twice := (one == other) & (i != j)[:, None]).any():
            values *= 1.0 + twice.T.ravel()
        return _Entries(values, np.minimum(one, other), np.maximum(one, other))

    def _everywhere(self, function: Any, *more: Any) -> Any:
        """The function's values in each of the block's places, stacked in one column."""
        return ca.vec(function.map(self.block.count)(*self._args, *more)) if function else ca.MX(0, 1)


def _joined(entries: list[_Entries]) -> _Entries:
    rows, columns = (np.concatenate([entry[axis].T.ravel() for entry in entries]) for axis in (1, 2))
    return _Entries(ca.vertcat(*(entry.values for entry in entries)), rows, columns)


def _summed(entries: _Entries, shape: tuple[int, int], weights: np.ndarray | float = 1.0) -> Any:
    """The sparse matrix that is the sum of the entries, each times its weight."""
    if not (count := len(entries.rows)):
        return ca.MX(*shape)
    places, targets = np.unique(entries.columns * shape[0] + entries.rows, return_inverse=True)
    starts = np.searchsorted(places // shape[0], np.arange(shape[1] + 1))
    pattern = ca.Sparsity(*shape, starts.tolist(), (places % shape[0]).tolist())
    adder = ca.DM(ca.Sparsity(len(places), count, list(range(count + 1)), targets.tolist()), weights)
    return ca.sparsity_cast(ca.mac(adder, entries.values, ca.MX.zeros(len(places))), pattern)


def _row_sizes(jacobian: _Entries, count: int, z: Any, start: np.ndarray) -> np.ndarray:
    """The largest entry in each row of the Jacobian at the start, or 1 where that is 0 or undefined."""
    sizes = np.zeros(count)
    np.fmax.at(sizes, jacobian.rows, np.abs(Buffered(ca.Function("at", [z], [jacobian.values]))(start)[0]))
    return np.where(np.isfinite(sizes) & (sizes > 0), sizes, 1.0)
