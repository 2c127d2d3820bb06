"""A layout's cost and conditions as functions of its decisions alone, with exact derivatives."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from epicontrol.model.system import Buffered
from epicontrol.nlp.casadi_backend import terms
from epicontrol.nlp.layout import Layout
from epicontrol.nlp.march import March
from epicontrol.nlp.program import Program
from epicontrol.nlp.scaling import Scaling
from epicontrol.nlp.single.adjoint import Adjoint
from epicontrol.nlp.single.curvature import balanced, cost_curvature
from epicontrol.nlp.single.frozen import Frozen
from epicontrol.nlp.single.sensitivities import Sensitivities, in_order_of_acting

MOST_FOR_NEWTON = 1200
"""With more decisions than this, a dense Hessian takes too long to form and factorise, so IPOPT estimates it."""


class Condensed:
    """Functions of the scaled decisions z. `terms` is the program of all but the dynamics, in all the unknowns.

    An initial value that is being chosen is a decision too, tied to its formula by a row.
    `newton` says whether to use the Hessian, and `curved` whether the running cost curves upwards in a decision.
    """

    def __init__(self, layout: Layout, weight: float) -> None:
        self.layout, self.weight, self._march = layout, weight, March(layout)
        self.scale = Scaling.of(layout, logarithms=True).scale
        self.scale[self._march.states[1:]] = 1
        self.newton = layout.size - self._march.states.size <= MOST_FOR_NEWTON
        self.curved = bool((curvature := cost_curvature(self._march, layout.start)).any())
        if not self.newton:
            self.scale = balanced(self.scale, curvature)
        bounds = np.array([layout.lower, layout.upper])
        self.terms = Program(terms(layout), Scaling(self.scale, np.zeros(layout.size)), layout.start, bounds, weight)
        self._decided = in_order_of_acting(layout, self._march)[0]
        self.curvature = (weight * curvature * self.scale**2)[self._decided]
        self.start, self.lower, self.upper = (np.vstack([layout.start, bounds]) / self.scale)[:, self._decided]
        self._cost, self._rows = Buffered(self.terms.grad_f), Buffered(self.terms.jac_g)
        self._as_jacobian = _filler(self.terms.jac_g.sparsity_out(1))
        self._at, self._differentiated = np.full(len(self.start), np.nan), False

    @cached_property
    def pattern(self) -> np.ndarray:
        """Which decisions each row reads."""
        reads, sensitivities = self._as_jacobian(np.ones(self.terms.jac_g.nnz_out(1))), self._sensitivities
        reach = np.zeros((reads.shape[0], 1), int)
        np.maximum.at(reach[:, 0], reads.row, sensitivities.reach[reads.col])
        return (np.arange(len(self.start)) < reach) | ((reads @ sensitivities.to_decisions).toarray() > 0)

    def values(self, z: np.ndarray) -> np.ndarray:
        """All the layout's unknowns, in the user's units."""
        self._move_to(z)
        return self._values

    def on_unknowns(self, on_bounds: np.ndarray) -> np.ndarray:
        """The multipliers of the decisions' bounds, as those of all the layout's unknowns in the user's units."""
        multipliers = np.zeros(self.layout.size)
        multipliers[self._decided] = on_bounds
        return multipliers / (self.scale * self.weight)

    def worths(self) -> tuple[np.ndarray, np.ndarray]:
        """What a multiplier of 1 on each row and on each decision's bound comes to in the user's units."""
        on_rows, on_bounds = self.terms.worths(self.terms.start)
        return on_rows, on_bounds[self._decided]

    def cost(self, z: np.ndarray) -> float:
        self._move_to(z)
        return self._total

    def rows(self, z: np.ndarray) -> np.ndarray:
        self._move_to(z)
        return self._row_values

    def gradient(self, z: np.ndarray) -> np.ndarray:
        self._differentiate(z)
        own = self._sensitivities.through(sparse.csr_array(self._gradient[None]))[0]
        return np.asarray(own + self.weight * self._sensitivities.running)

    def jacobian(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        self._differentiate(z)
        return self._sensitivities.through(self._jacobian[rows])

    def lagrangian_gradient(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The gradient of cost + multipliers * rows, which is far cheaper than the Jacobian."""
        self._move_to(z)
        slopes = (self._gradient + multipliers @ self._as_jacobian(self._slopes)) / self.scale
        return (self._adjoint.gradient(self._values, self._stages, self.weight, slopes) * self.scale)[self._decided]

    def rough_jacobian(self, z: np.ndarray, rows: np.ndarray, longest: int) -> np.ndarray:
        """With the model's own Jacobian held still over the `longest` so many steps."""
        self._move_to(z)
        slopes = self._as_jacobian(self._slopes).tocsr()[rows]
        slopes.data /= self.scale[slopes.indices]
        found = self._frozen.through(self._values, slopes, self._decided, longest)
        return np.asarray(found * self.scale[self._decided])

    def hessian(self, z: np.ndarray, sigma: float, multipliers: np.ndarray) -> np.ndarray:
        """The second derivative of sigma * cost + multipliers * rows. Only its lower triangle is right."""
        self._differentiate(z)
        evaluate, as_matrix = self._second
        upper = as_matrix(evaluate(self._scaled, [], sigma, multipliers)[0])
        gradient = sigma * self._gradient + multipliers @ self._jacobian
        return self._sensitivities.hessian(sigma * self.weight, gradient, (upper + sparse.triu(upper, 1).T).tocoo())

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        return Sensitivities(self.layout, self._march, self.scale)

    @cached_property
    def _adjoint(self) -> Adjoint:
        return Adjoint(self._march)

    @cached_property
    def _frozen(self) -> Frozen:
        return Frozen(self._march)

    @cached_property
    def _second(self) -> tuple[Buffered, Callable[[np.ndarray], sparse.coo_array]]:
        return Buffered(self.terms.hess_lag), _filler(self.terms.hess_lag.sparsity_out(0))

    def _move_to(self, z: np.ndarray) -> None:
        if np.array_equal(z, self._at):
            return
        values = self.layout.start.copy()
        values[self._decided] = z * self.scale[self._decided]
        self._values, running, self._stages = self._march.run(values)
        self._scaled = self._values / self.scale
        cost, self._gradient = self._cost(self._scaled, [])
        rows, self._slopes = self._rows(self._scaled, [])
        self._total, self._row_values = self.weight * running + float(cost.sum()), rows.copy()
        self._at, self._differentiated = z.copy(), False

    def _differentiate(self, z: np.ndarray) -> None:
        self._move_to(z)
        if not self._differentiated:
            self._jacobian = self._as_jacobian(self._slopes).tocsr()
            self._sensitivities.update(self._values, self._stages)
            self._differentiated = True


def _filler(pattern: Any) -> Callable[[np.ndarray], sparse.coo_array]:
    """From the nonzeros of a CasADi sparsity pattern to a matrix."""
    rows, columns = np.array(pattern.get_triplet(), dtype=int)
    return lambda nonzeros: sparse.coo_array((nonzeros, (rows, columns)), shape=pattern.shape)
