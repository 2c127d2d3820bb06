"""Solves a condensed program: by SQP alone, or by IPOPT on some of its rows, perhaps from a start that SQP finds."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from epicontrol.nlp.costs import MANY_DECISIONS
from epicontrol.nlp.ipopt import EXITS, Exit, Found, Ipopt, Multipliers
from epicontrol.nlp.single.condensed import Condensed
from epicontrol.nlp.single.sqp import solve_sqp, sqp_start

log = logging.getLogger("epicontrol")


class _DenseProgram:
    """A condensed program with only its `kept` rows, as the CasADi functions that IPOPT takes."""

    def __init__(self, condensed: Condensed, kept: np.ndarray, start: np.ndarray) -> None:
        self.start, self.lower, self.upper = start, condensed.lower, condensed.upper
        self.row_lower, self.row_upper = condensed.terms.row_lower[kept], condensed.terms.row_upper[kept]
        one, none, column, rows = (ca.Sparsity.dense(count) for count in (1, 0, len(start), len(kept)))
        reads = condensed.pattern[kept].T

        def jacobian(z: np.ndarray, _: Any) -> tuple[np.ndarray, np.ndarray]:
            return condensed.rows(z)[kept], condensed.jacobian(z, kept).T[reads]

        def hessian(z: np.ndarray, _: Any, sigma: np.ndarray, own: np.ndarray) -> list[np.ndarray]:
            multipliers = np.zeros(len(condensed.pattern))
            multipliers[kept] = own
            return [condensed.hessian(z, sigma[0], multipliers)[np.tri(len(z), dtype=bool)]]

        self._f = _Callback(lambda z: [condensed.cost(z)], [column], [one])
        self._g = _Callback(lambda z: [condensed.rows(z)[kept]], [column], [rows])
        self.z = ca.MX.sym("z", len(start))
        self.f, self.g = self._f(self.z), self._g(self.z)
        self.grad_f = _Callback(lambda z, _: (condensed.cost(z), condensed.gradient(z)), [column, none], [one, column])
        self.jac_g = _Callback(jacobian, [column, none], [rows, _sparsity(reads.T)])
        upper = ca.Sparsity.upper(len(start)) if condensed.size.newton else None
        self.hess_lag = _Callback(hessian, [column, none, one, rows], [upper]) if condensed.size.newton else None


class _Callback(ca.Callback):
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


ROWS, WARM_ROWS = 400, 50
"""About this many rows, spread evenly, are always kept: fewer from a start that shows which of them bind."""
NEAR, BROKEN = 0.02, 1e-6
"""A row this near its bound is kept next time. One this far past it calls for another solve."""


def _solve_screened(ipopt: Ipopt, condensed: Condensed, z: np.ndarray, warm: bool, near: Multipliers | None) -> Found:
    """As `Ipopt.find`, from z, by constraint generation. An answer that has not failed meets every row.

    Each row reads all the earlier decisions, and thousands of such rows would take IPOPT most of its time to factorise.
    So it is given a share of them, and solves again with those that its answer breaks.
    """
    spent = 0
    kept = _spread(condensed, WARM_ROWS if warm else ROWS) | (_wanted(condensed, z) & warm)
    while True:
        program = _DenseProgram(condensed, np.flatnonzero(kept), z)
        own = near and Multipliers(near.on_rows[kept], near.on_bounds)
        found = replace(ipopt, max_iterations=ipopt.max_iterations - spent).find(program, warm, own)
        z, spent, on_rows = found.z, spent + found.iterations, np.zeros(len(kept))
        on_rows[kept] = found.on_rows
        log.debug("%d of %d rows took %d iterations", kept.sum(), len(kept), found.iterations)
        found = found._replace(iterations=spent, on_rows=on_rows)
        worst = _excesses(condensed, z)[~kept].max(initial=0)
        if found.exit.status == "failed" or worst <= BROKEN:
            return found
        if spent >= ipopt.max_iterations:
            return found._replace(exit=EXITS["Maximum_Iterations_Exceeded"])
        kept, warm = kept | _wanted(condensed, z), worst < 0.1
        near = Multipliers(on_rows, found.on_bounds) if near and warm else None


def _excesses(condensed: Condensed, z: np.ndarray) -> np.ndarray:
    """How far each row is past its bounds."""
    rows, terms = condensed.rows(z), condensed.terms
    return np.nan_to_num(np.maximum(rows - terms.row_upper, terms.row_lower - rows), nan=np.inf)


def _wanted(condensed: Condensed, z: np.ndarray) -> np.ndarray:
    return _excesses(condensed, z) > -NEAR


def _spread(condensed: Condensed, count: int) -> np.ndarray:
    """A mask of about `count` rows: every equation, and evenly spaced rows of each other condition, with its last."""
    terms = condensed.terms
    kept = terms.row_lower == terms.row_upper
    stride, end = -(-len(kept) // count), len(kept)
    for turn, condition in enumerate(reversed(condensed.layout.conditions)):
        own = kept[end - condition.term.count : end]
        own[turn % stride :: stride] = own[-1] = True
        end -= condition.term.count
    return kept


MOST_FOR_BFGS = 600
"""With more decisions, a start by SQP costs more than it saves; with a curved cost, past `MANY_DECISIONS`."""
MAX_SENSITIVITIES = 150_000_000
"""IPOPT's derivatives come from a table of each state's derivative by each decision at every node."""
FAINT, LEAST_PUSH = 1e-3, 1e-8
"""A row binds if its multiplier is over this share of the largest; and the `push` that serves where few do."""

TOO_LARGE = Exit(
    -1,
    "failed",
    "cannot hold this many derivatives, and sequential quadratic programming did not converge; lengthen the step",
)


def solve_condensed(ipopt: Ipopt, condensed: Condensed, warm: bool, near: Multipliers | None) -> Found:
    """As `Ipopt.find`. The iterations of all the solvers share one budget."""
    z, spent, layout = condensed.start, 0, condensed.layout
    if condensed.size.adjoint_first(condensed.curved):
        alone = (rough := ipopt.stop != "optimum") and condensed.size.intertwined
        found = solve_sqp(condensed, ipopt.max_iterations // (1 if alone else 2), near, ipopt.verbose, rough)
        if found.exit.status == "converged" or alone:
            return found
        if layout.mesh.intervals * len(layout.states) * len(z) > MAX_SENSITIVITIES and not condensed.size.adjoint:
            return found._replace(exit=TOO_LARGE)
        spent = found.iterations
    most = MANY_DECISIONS if condensed.curved else MOST_FOR_BFGS
    if near and _binds_briefly(condensed, near):
        ipopt = replace(ipopt, push=LEAST_PUSH)
    elif len(z) <= most and len(condensed.terms.row_lower) > 2 * len(z):
        start, warm = sqp_start(condensed, (ipopt.max_iterations - spent) // 2)
        z, spent = start.z, spent + start.iterations
    found = _solve_screened(replace(ipopt, max_iterations=ipopt.max_iterations - spent), condensed, z, warm, near)
    return found._replace(iterations=spent + found.iterations)


def _binds_briefly(condensed: Condensed, near: Multipliers) -> bool:
    """Whether no more rows bind than there are conditions. Then there is no stretch along a cap for steps to jam on."""
    sizes = np.abs(near.on_rows)
    return int(np.sum(sizes > FAINT * sizes.max(initial=0))) <= len(condensed.layout.conditions)
