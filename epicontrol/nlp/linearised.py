"""A description to first order about a run, for least squares under its dynamics in time linear in the mesh."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from epicontrol.errors import SolveError
from epicontrol.model.expression.tree import ZERO
from epicontrol.model.run import Run
from epicontrol.nlp.casadi_backend import block, dynamics
from epicontrol.nlp.layout import Layout
from epicontrol.nlp.program import Program
from epicontrol.nlp.scaling import Scaling
from epicontrol.nlp.schemes import Mesh
from epicontrol.problems.description import Description, Series


class Linearised:
    """`slopes` are those of the rows of `readings`, one series after another, by the unknowns of `layout`.

    `run` is sampled at the mesh's points. The limits and the objective play no part.
    """

    def __init__(self, description: Description, readings: Sequence[Series], mesh: Mesh, run: Run) -> None:
        bare = replace(description, objective=ZERO, series=tuple(readings), limits=(), peaks={})
        self.layout = layout = Layout(bare, mesh, run, complete=True)
        scaling = Scaling.of(layout, logarithms=True)
        blocks = [block(layout.rows(series), sizes=1.0) for series in readings]
        blocks += [dynamics(layout), *(block(term) for _, term in layout.initial_conditions())]
        blocks += [block(basis.term) for basis in layout.conditions]
        program = Program(blocks, scaling, layout.start, np.array([layout.lower, layout.upper]), 1.0)
        jacobian = sparse.csr_array(program.jac_g(program.start, [])[1].sparse())
        jacobian.data = np.nan_to_num(jacobian.data, posinf=0, neginf=0)
        count, self._scale = sum(len(series.times) for series in readings), scaling.scale
        self.slopes, self._equations = jacobian[:count] @ sparse.diags_array(1 / self._scale), jacobian[count:]

    def solver(self, design: sparse.csr_array, held: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        """From columns of targets to the changes that bring `design @ change` nearest. The `held` do not change."""
        free = np.flatnonzero(~held & (self.layout.lower < self.layout.upper))
        spread = sparse.diags_array(self._scale).tocsc()[:, free]
        scaled, equations = design @ spread, self._equations[:, free]
        normal = scaled.T @ scaled
        size = np.sqrt(normal.diagonal().max())
        try:
            factors = splu(sparse.block_array([[normal / size, equations.T], [equations, None]], format="csc"))
        except RuntimeError:
            raise SolveError(
                "The data do not settle the estimates at all. Fit less, or declare better guesses."
            ) from None

        def solve(targets: np.ndarray) -> np.ndarray:
            sides = np.vstack([scaled.T @ targets / size, np.zeros((equations.shape[0], targets.shape[1]))])
            return np.asarray(spread @ factors.solve(sides)[: len(free)])

        return solve
