"""Jacobians that keep a model's matrix products as factors, and the eigenvalues that set its pace.

With contacts by age and travel by region, every infection reads every stratum. The Jacobian is then dense, though its
factors are sparse.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property, lru_cache
from itertools import pairwise
from threading import get_ident
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs

from epicontrol.language.expression.buffered import Buffered
from epicontrol.language.expression.evaluate import CASADI, in_layers, symbolic, symbols
from epicontrol.language.expression.layers import Cut, layered
from epicontrol.language.expression.tree import OPERATORS, Expr

WORTH_FACTORS = 1500
"""With fewer multiplications in the products, the Jacobian is written out."""
MOST_FOR_ALL_EIGENVALUES = 100

Names = tuple[str, ...]


class Linearisation:
    """The derivatives of `exprs` by the names `by`, which may also read the `others`.

    CasADi differentiates only what lies between the products. That is the local Jacobian: its rows are the `exprs` and
    then each product's terms, and its columns are `by` and then each product's values.
    """

    def __init__(self, exprs: tuple[Expr, ...], by: Names, others: Names) -> None:
        (x, named), (p, known) = symbols(list(by)), symbols(list(others))
        self.shape, self._cuts = (len(exprs), len(by)), list[Cut]()
        if in_layers(exprs) and layered(exprs).multiplications > WORTH_FACTORS:
            layers, functions, position = (
                layered(exprs),
                {**OPERATORS, **CASADI},
                {n: k for k, n in enumerate(by + others)},
            )
            read = [position[name] for name in layers.names]
            values = layers.applied(ca.vertcat(x, p)[read, 0], functions, self._cuts)
            products = ca.vertcat(*(cut.values for cut in self._cuts))
            local = ca.jacobian(ca.vertcat(values, *(cut.terms for cut in self._cuts)), ca.vertcat(x, products))
            between, (x, p) = (
                ca.Function("local", [x, p, products], [local]),
                (ca.MX.sym("v", len(n)) for n in (by, others)),
            )
            local = between(x, p, layers.of_products(ca.vertcat(x, p)[read, 0], functions))
        else:
            local = ca.jacobian(symbolic(list(exprs), named | known), x)
        self._function = ca.Function("jacobian", [x, p], [local])
        self._entries = Buffered(self._function)
        self._starts, self._rows = (np.array(own, dtype=np.int32) for own in local.sparsity().get_ccs())
        self._terms = _slices(len(exprs), *(cut.matrix.shape[1] for cut in self._cuts))
        self._values = _slices(len(by), *(cut.matrix.shape[0] for cut in self._cuts))

    @property
    def factored(self) -> bool:
        return bool(self._cuts)

    @property
    def entries(self) -> int:
        """Those of all its factors."""
        return len(self._rows) + sum(cut.matrix.nnz for cut in self._cuts)

    def move_to(self, values: Any, others: Any) -> None:
        """Take the derivatives at this point, for `transposed_times`."""
        self._entries(values, others)

    def transposed_times(self, columns: np.ndarray) -> np.ndarray:
        """The Jacobian's transpose times (exprs, any), by a reverse sweep through its factors."""
        blocks, matrices = self._transposed
        weights = np.zeros((self._terms[-1].stop, *columns.shape[1:]))
        weights[self._terms[0]] = columns
        for k in range(len(self._cuts), 0, -1):
            weights[self._terms[k]] = matrices[k - 1] @ (blocks[k] @ weights)
        return np.asarray(blocks[0] @ weights)

    def dense(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The Jacobians (points, exprs, by), from a row of each argument for each point."""
        found = np.zeros((count := len(values), *self.shape))
        each = self._entries if count == 1 else Buffered(self._function.map(count))
        entries = each(values, others)[0].reshape(count, len(self._rows))
        if not self._cuts:
            found[:, self._rows, np.arange(self.shape[1]).repeat(np.diff(self._starts))] = entries
        for whole, own in zip(found, entries, strict=True) if self._cuts else ():
            local = sparse.csc_array((own, self._rows, self._starts), (self._terms[-1].stop, self._values[-1].stop))
            local, slopes = local.tocsr(), np.eye(self._values[-1].stop, self.shape[1])
            for cut, terms, rows in zip(self._cuts, self._terms[1:], self._values[1:], strict=True):
                slopes[rows] = cut.matrix @ (local[terms] @ slopes)
            whole[:] = local[self._terms[0]] @ slopes
        return found

    def modes(self, values: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The `extreme_eigenvalues` at all these points, as one array. An undefined slope counts as 0."""
        if (size := self.shape[0]) <= MOST_FOR_ALL_EIGENVALUES:
            return np.ravel(np.linalg.eigvals(np.nan_to_num(self.dense(values, others), posinf=0, neginf=0)))
        found = []
        for point in zip(values, others, strict=True):
            np.nan_to_num(self._entries(*point)[0], copy=False, posinf=0, neginf=0)
            found.append(extreme_eigenvalues(LinearOperator((size, size), self.transposed_times, dtype=float)))
        return np.concatenate(found)

    @cached_property
    def _transposed(self) -> tuple[list[Any], list[Any]]:
        """Each set of the local Jacobian's columns, which share its buffer; and each product's matrix."""
        entries, blocks = self._entries.results[0], []
        for columns in self._values:
            starts = self._starts[columns.start : columns.stop + 1]
            own, shape = slice(starts[0], starts[-1]), (len(starts) - 1, self._terms[-1].stop)
            blocks.append(sparse.csr_array((entries[own], self._rows[own], starts - starts[0]), shape))
            blocks[-1].data = entries[own]
        dense = [10 * cut.matrix.nnz > np.prod(cut.matrix.shape) for cut in self._cuts]
        return blocks, [
            c.matrix.T.toarray() if d else c.matrix.T.tocsr() for c, d in zip(self._cuts, dense, strict=True)
        ]


def _slices(*lengths: int) -> list[slice]:
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *lengths]).tolist())]


@lru_cache(maxsize=16)
def _linearisation(exprs: tuple[Expr, ...], by: Names, others: Names, thread: int) -> Linearisation:
    return Linearisation(exprs, by, others)


def linearisation(exprs: Sequence[Expr], by: Sequence[str], others: Sequence[str]) -> Linearisation:
    """It is cached, since a solve's meshes and runs share equations; but for each thread, since it holds a point."""
    return _linearisation(tuple(exprs), tuple(by), tuple(others), get_ident())


def extreme_eigenvalues(matrix: Any) -> np.ndarray:
    """Of a matrix or an operator. If that is large, only the largest and the rightmost are found, to about 1%."""
    if (size := matrix.shape[0]) > MOST_FOR_ALL_EIGENVALUES:
        keys = {"k": 1, "v0": np.random.default_rng(0).random(size), "maxiter": 40, "return_eigenvectors": False}
        with suppress(ArpackError):
            shift = 2 * np.abs(largest := eigs(matrix, which="LM", tol=1e-2, **keys)).max()
            shifted = LinearOperator(matrix.shape, lambda column: matrix @ column + shift * column, dtype=float)
            return np.append(largest, eigs(shifted, which="LR", tol=1e-3, **keys) - shift)
    return np.asarray(np.linalg.eigvals(matrix @ np.eye(size)))
