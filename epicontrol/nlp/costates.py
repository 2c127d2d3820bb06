"""A plan's costates, the cost to go's slopes by the states at each node, from the multipliers of its program."""

from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from epicontrol.language.expression.buffered import Buffered
from epicontrol.nlp.collocation import dynamics
from epicontrol.nlp.ipopt import Multipliers
from epicontrol.nlp.layout import Layout
from epicontrol.nlp.program import Program

Costates = Callable[[], dict[str, np.ndarray]]
"""They are worked out only for an answer that stands."""

_gradients: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def by_name(layout: Layout, costates: np.ndarray) -> dict[str, np.ndarray]:
    """From those (nodes, states) of the layout's states. One whose rate became a running cost gets its weight back."""
    found, nil = dict(zip(layout.states, costates.T, strict=True)), np.zeros(len(costates))
    return {name: found.get(name, nil) + layout.weights.get(name, 0) for name in layout.description.system.states}


def from_defects(layout: Layout, values: np.ndarray, on_rows: np.ndarray) -> dict[str, np.ndarray]:
    """The slope of each interval's part of the Lagrangian by its first states; and at the end, against its last.

    `on_rows` begins with the multipliers of the CasADi back end's defects, in the user's units.
    """
    block, count = dynamics(layout), len(layout.states)
    if (gradient := _gradients.get(block.function)) is None:
        (x, data), weights = block.function.sx_in(), ca.SX.sym("weights", block.function.numel_out(1))
        cost, rows = block.function(x, data)
        slopes = ca.densify(ca.gradient(cost + ca.dot(weights, rows), x))
        gradient = _gradients[block.function] = ca.Function("costates", [x, data, weights], [slopes])
    defects = on_rows[: len(block.each_row(0))]
    found = Buffered(gradient.map(block.count))(values[block.variables].T, block.data.T, defects)[0]
    found, last = found.reshape(block.count, -1), count * layout.mesh.stages
    return by_name(layout, np.vstack([found[:, :count], -found[-1, last : last + count]]))


def on_defects(layout: Layout, program: Program, z: np.ndarray, known: Multipliers) -> np.ndarray:
    """The multipliers of the defects of the CasADi back end's `program`, given those of its last rows and its bounds.

    They make the Lagrangian stationary in the states. All are in the user's units.
    """
    units, block = program.multiplier_units(z), dynamics(layout)
    jacobian, count = sparse.csr_array(program.jac_g(z, [])[1].sparse()), len(block.each_row(0))
    last = slice(jacobian.shape[0] - len(known.on_rows), None)
    slopes = program.grad_f(z, [])[1].full().ravel() + known.on_bounds / units[1]
    slopes += (known.on_rows / units[0][last]) @ jacobian[last]
    owned = block.variables[list(block.owners.values())].T.ravel()
    return np.asarray(spsolve(jacobian[:count][:, owned].T.tocsc(), -slopes[owned]) * units[0][:count])
