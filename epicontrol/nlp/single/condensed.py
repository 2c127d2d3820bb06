"""Condensing: a layout's cost and conditions as functions of its decisions alone, with their derivatives."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from epicontrol.language.expression.algebra import sign_of
from epicontrol.language.expression.buffered import Buffered
from epicontrol.language.expression.evaluate import symbolic, symbols
from epicontrol.language.expression.tree import Call, Expr, Name, call
from epicontrol.nlp.collocation import terms
from epicontrol.nlp.costs import Size
from epicontrol.nlp.layout import Condition, Layout, Term
from epicontrol.nlp.program import Program, Scaling
from epicontrol.nlp.single.adjoint import AdjointJacobian
from epicontrol.nlp.single.sensitivities import COST, Sensitivities, StateMap, in_order_of_acting
from epicontrol.simulation.rollout import Gradient

FLOOR = 1e-6
"""Below this share of its cap, a value is as good as 0."""


class ShootingLayout(Layout):
    """States follow from the decisions, so they can have no bounds: a limit on one is a condition like any other."""

    def takes_bounds(self, name: str) -> bool:
        return name not in self.states


def as_logarithm(layout: Layout, condition: Condition) -> Condition:
    """A cap on a positive amount of the states as log(amount / cap) <= 0. Any other condition stays as it is.

    Infections grow exponentially with a lack of effort, so their logarithm is nearly linear in the decisions.
    """
    term, signs = condition.term, _signs(layout, condition.term)
    if condition.relation == "==":
        return condition
    parts = _parts(term.expr, negated=condition.relation == ">=")
    sides = [sign_of(part, signs) for part in parts]
    amount = call("+", *(part for part, side in zip(parts, sides, strict=True) if side == 1))
    cap = call("+", *(-part for part, side in zip(parts, sides, strict=True) if side == -1))
    if None in sides or not amount.names & set(layout.states) or not replace(term, expr=cap).at(layout.start).all():
        return condition
    floor = Name("(floor)")
    expr = call("log", amount + floor) - call("log", cap + floor)
    data = {**term.data, "(floor)": FLOOR * condition.sizes}
    give = replace(term, expr=(1 if condition.relation == "<=" else -1) / (cap + floor), data=data)
    return Condition(condition.text, replace(term, expr=expr, data=data), "<=", np.ones(term.count), give)


def _parts(expr: Expr, negated: bool) -> list[Expr]:
    """The terms of a sum, each with its sign."""
    if isinstance(expr, Call) and expr.op in ("+", "neg"):
        return [part for arg in expr.args for part in _parts(arg, negated != (expr.op == "neg"))]
    return [-expr if negated else expr]


def _signs(layout: Layout, term: Term) -> dict[str, int]:
    """The names that are never negative. A peak of a positive amount is one."""
    description = layout.description
    structure = description.structure
    names = [name for name in structure.compartments if name not in structure.drainable]
    names += [name for name in description.peaks if layout.start[layout.index[name]] > 0]
    names += [name for name, at in term.variables.items() if name not in layout.states and min(layout.lower[at]) >= 0]
    names += [name for name, values in term.data.items() if values.min() >= 0]
    return dict.fromkeys(names, 1)


WIDEST = 100


def _cost_curvature(state_map: StateMap, values: np.ndarray) -> np.ndarray:
    """The diagonal of the running cost's Hessian by the unknowns, with the states held at `values`; 0 if negative."""
    rollout, inputs = state_map.rollout, state_map.inputs
    function = _curvature(rollout.system.rates[COST], tuple(rollout.system.states), rollout.free, rollout.known)
    along = Buffered(function.map(len(inputs)))
    found = along(np.pad(values[state_map.states[:-1]], ((0, 0), (0, 1))), values[inputs], rollout.known_at(0))[0]
    curvature = np.zeros(len(values))
    np.add.at(curvature, inputs, found.reshape(inputs.shape) * rollout.lengths[:, None])
    return np.asarray(np.nan_to_num(curvature, posinf=0).clip(0))


@lru_cache(maxsize=4)
def _curvature(cost: Expr, *names: tuple[str, ...]) -> Any:
    arguments, named = zip(*(symbols(list(own)) for own in names), strict=True)
    hessian = ca.hessian(symbolic([cost], named[0] | named[1] | named[2]), arguments[1])[0]
    return ca.Function("curvature", list(arguments), [ca.densify(ca.diag(hessian))])


def _balanced(scale: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """`scale`, stretched so that the cost curves alike in each decision. An estimated Hessian starts that way."""
    own, curved, stretch = curvature * scale**2, curvature > 0, np.ones(len(scale))
    if curved.any():
        stretch[curved] = np.sqrt(np.median(own[curved]) / own[curved]).clip(1 / WIDEST, WIDEST)
    return np.asarray(scale * stretch)


class Condensed:
    """Functions of the scaled decisions z. `terms` is the program of all but the dynamics, in all the unknowns.

    An initial value that is being chosen is a decision too, tied to its formula by a row.
    `curved` says whether the running cost curves upwards in a decision.
    """

    def __init__(self, layout: Layout, weight: float) -> None:
        self.layout, self.weight, self._map = layout, weight, StateMap(layout)
        self.scale = Scaling.of(layout, logarithms=True).scale
        self.scale[self._map.states[1:]] = 1
        description = layout.description
        self.size = Size(
            description.system, layout.states, layout.size - self._map.states.size, len(description.controls)
        )
        self.curved = bool((curvature := _cost_curvature(self._map, layout.start)).any())
        if not self.size.newton:
            self.scale = _balanced(self.scale, curvature)
        bounds = np.array([layout.lower, layout.upper])
        self.terms = Program(terms(layout), Scaling(self.scale, np.zeros(layout.size)), layout.start, bounds, weight)
        self._decided, self._live = in_order_of_acting(layout, self._map)
        self.curvature = (weight * curvature * self.scale**2)[self._decided]
        self.start, self.lower, self.upper = (np.vstack([layout.start, bounds]) / self.scale)[:, self._decided]
        self._cost, self._rows = Buffered(self.terms.grad_f), Buffered(self.terms.jac_g)
        self._as_jacobian = _filler(self.terms.jac_g.sparsity_out(1))
        self._at, self._differentiated = np.full(len(self.start), np.nan), False

    @cached_property
    def pattern(self) -> np.ndarray:
        """The Jacobian's sparsity: a mask (rows, z) of the decisions that each row reads."""
        reads, acted = self._as_jacobian(np.ones(self.terms.jac_g.nnz_out(1))), np.zeros(self.layout.size, int)
        reach, acted[self._map.states[1:]] = np.zeros((reads.shape[0], 1), int), self._live[:, None]
        np.maximum.at(reach[:, 0], reads.row, acted[reads.col])
        return np.asarray((np.arange(len(self.start)) < reach) | (reads.tocsr()[:, self._decided].toarray() > 0))

    def values(self, z: np.ndarray) -> np.ndarray:
        """All the layout's unknowns, in the user's units."""
        self._move_to(z)
        return self._values

    def on_unknowns(self, on_bounds: np.ndarray) -> np.ndarray:
        """The multipliers of the decisions' bounds, as those of all the layout's unknowns in the user's units."""
        multipliers = np.zeros(self.layout.size)
        multipliers[self._decided] = on_bounds
        return multipliers / (self.scale * self.weight)

    def multiplier_units(self) -> tuple[np.ndarray, np.ndarray]:
        """The factors that turn the multipliers of the rows and of the decisions' bounds into the user's units."""
        on_rows, on_bounds = self.terms.multiplier_units(self.terms.start)
        return on_rows, on_bounds[self._decided]

    def cost(self, z: np.ndarray) -> float:
        self._move_to(z)
        return float(self._total)

    def rows(self, z: np.ndarray) -> np.ndarray:
        self._move_to(z)
        return self._row_values

    def gradient(self, z: np.ndarray) -> np.ndarray:
        if self.size.adjoint:
            return self.lagrangian_gradient(z, np.zeros(len(self.terms.row_lower)))
        self._differentiate(z)
        own = self._sensitivities.through(sparse.csr_array(self._gradient[None]))[0]
        return np.asarray(own + self.weight * self._sensitivities.running)

    def jacobian(self, z: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The exact Jacobian (rows, z) of the rows with these numbers."""
        if self.size.adjoint:
            return self.adjoint_jacobian(z, rows, 0)
        self._differentiate(z)
        return self._sensitivities.through(self._jacobian[rows])

    def lagrangian_gradient(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """The gradient of cost + multipliers * rows. By the adjoint, it is far cheaper than the Jacobian."""
        found, adjoint = self._swept(z, multipliers)
        found[self._map.states[0]] = adjoint.costates[0, :-1]
        found += np.bincount(self._map.inputs.ravel(), adjoint.inputs.ravel(), len(found))
        return np.asarray(found * self.scale)[self._decided]

    def costates(self, z: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
        """(nodes, states), in the user's units. A limit at a node counts before that node, unless it is the last."""
        partials, adjoint = self._swept(z, multipliers)
        found = adjoint.costates[:, :-1].copy()
        found[:-1] -= partials[self._map.states[:-1]]
        return found / self.weight

    def _swept(self, z: np.ndarray, multipliers: np.ndarray) -> tuple[np.ndarray, Gradient]:
        """The Lagrangian's partial derivatives by each unknown, and its adjoint."""
        self._move_to(z)
        partials = (self._gradient + multipliers @ self._as_jacobian(self._partials)) / self.scale
        return partials, self._map.gradient(self._values, self._run, self.weight, partials)

    def adjoint_jacobian(self, z: np.ndarray, rows: np.ndarray, longest: int) -> np.ndarray:
        """As `jacobian`, with the model's own Jacobian frozen over up to `longest` steps; exact if that is 0."""
        self._move_to(z)
        partials = self._as_jacobian(self._partials).tocsr()[rows]
        partials.data /= self.scale[partials.indices]
        found = self._adjoint.through(self._values, partials, self._decided, longest)
        return np.asarray(found * self.scale[self._decided])

    def hessian(self, z: np.ndarray, sigma: float, multipliers: np.ndarray) -> np.ndarray:
        """The Hessian (z, z) of sigma * cost + multipliers * rows. Only its lower triangle is right."""
        self._differentiate(z)
        evaluate, as_matrix = self._second
        upper = as_matrix(evaluate(self._scaled, [], sigma, multipliers)[0])
        partials = sigma * self._gradient + multipliers @ self._jacobian
        adjoint = self._map.gradient(self._values, self._run, sigma * self.weight, partials)
        return self._sensitivities.hessian(adjoint, (upper + sparse.triu(upper, 1).T).tocoo())

    @cached_property
    def _sensitivities(self) -> Sensitivities:
        return Sensitivities(self.layout, self._map, self.scale)

    @cached_property
    def _adjoint(self) -> AdjointJacobian:
        return AdjointJacobian(self._map)

    @cached_property
    def _second(self) -> tuple[Buffered, Callable[[np.ndarray], sparse.coo_array]]:
        return Buffered(self.terms.hess_lag), _filler(self.terms.hess_lag.sparsity_out(0))

    def _move_to(self, z: np.ndarray) -> None:
        if np.array_equal(z, self._at):
            return
        self._values = values = self.layout.start.copy()
        values[self._decided] = z * self.scale[self._decided]
        self._run = self._map.run(values)
        values[self._map.states] = self._run[:, :-1]
        self._scaled = self._values / self.scale
        cost, self._gradient = self._cost(self._scaled, [])
        rows, self._partials = self._rows(self._scaled, [])
        self._total, self._row_values = self.weight * self._run[-1, -1] + cost.sum(), rows.copy()
        self._at, self._differentiated = z.copy(), False

    def _differentiate(self, z: np.ndarray) -> None:
        self._move_to(z)
        if not self._differentiated:
            self._jacobian = self._as_jacobian(self._partials).tocsr()
            self._sensitivities.update(self._run, self._values[self._map.inputs])
            self._differentiated = True


def _filler(pattern: Any) -> Callable[[np.ndarray], sparse.coo_array]:
    """From the nonzeros of a CasADi sparsity pattern to a matrix."""
    rows, columns = np.array(pattern.get_triplet(), dtype=int)
    return lambda nonzeros: sparse.coo_array((nonzeros, (rows, columns)), shape=pattern.shape)
