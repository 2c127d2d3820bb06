"""Presents a condensed program, with some of its rows, to IPOPT as CasADi functions."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from epicontrol.nlp.single.condensed import Condensed


class DenseProgram:
    def __init__(self, condensed: Condensed, kept: np.ndarray, start: np.ndarray) -> None:
        self.start, self.lower, self.upper = start, condensed.lower, condensed.upper
        self.row_lower, self.row_upper = condensed.terms.row_lower[kept], condensed.terms.row_upper[kept]
        one, none, column, rows = (ca.Sparsity.dense(count) for count in (1, 0, len(start), len(kept)))
        reads = condensed.pattern[kept].T

        def slopes(z: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
            return condensed.rows(z)[kept], condensed.jacobian(z, kept).T[reads]

        def curvature(z: np.ndarray, _: Any, sigma: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
            multipliers = np.zeros(len(condensed.pattern))
            multipliers[kept] = own
            return [condensed.hessian(z, sigma[0], multipliers)[np.tri(len(z), dtype=bool)]]

        self._f = _Function(lambda z: [condensed.cost(z)], [column], [one])
        self._g = _Function(lambda z: [condensed.rows(z)[kept]], [column], [rows])
        self.z = ca.MX.sym("z", len(start))
        self.f, self.g = self._f(self.z), self._g(self.z)
        self.grad_f = _Function(lambda z, _: (condensed.cost(z), condensed.gradient(z)), [column, none], [one, column])
        self.jac_g = _Function(slopes, [column, none], [rows, _sparsity(reads.T)])
        upper = ca.Sparsity.upper(len(start)) if condensed.newton else None
        self.hess_lag = _Function(curvature, [column, none, one, rows], [upper]) if condensed.newton else None


class _Function(ca.Callback):
    """A Python function of arrays of nonzeros."""

    def __init__(self, function: Callable[..., Sequence[Any]], inputs: list[Any], outputs: list[Any]) -> None:
        super().__init__()
        self.function, self.inputs, self.outputs = function, inputs, outputs
        self.construct("condensed", {})

    def get_n_in(self) -> int:
        return len(self.inputs)

    def get_n_out(self) -> int:
        return len(self.outputs)

    def get_sparsity_in(self, number: int) -> Any:
        return self.inputs[number]

    def get_sparsity_out(self, number: int) -> Any:
        return self.outputs[number]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: Any, results: Any) -> int:
        pairs = zip(arguments, self.inputs, strict=True)
        with np.errstate(all="ignore"):  # IPOPT shortens a step that leads to nan.
            found = self.function(*(np.frombuffer(given) if given else np.zeros(own.nnz()) for given, own in pairs))
        for result, values in zip(results, found, strict=True):
            if result:
                np.frombuffer(result)[:] = values
        return 0


def _sparsity(mask: np.ndarray) -> Any:
    pattern = sparse.csc_array(mask)
    return ca.Sparsity(*mask.shape, pattern.indptr.tolist(), pattern.indices.tolist())
