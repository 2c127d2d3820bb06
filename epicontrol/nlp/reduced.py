"""The program with its states stepped forward from the decisions, and its gradient by reverse mode."""

from typing import Any

import casadi as ca
import numpy as np

from epicontrol.model.system import Buffered
from epicontrol.nlp.casadi_backend import block, dynamics
from epicontrol.nlp.layout import Layout, Term
from epicontrol.nlp.program import Block
from epicontrol.problems.description import Decisions
from epicontrol.simulation.run import Run

UNROLLED = 1_000_000
"""Up to this many operations the steps are written out one by one, which runs faster and takes more memory."""


class Reduced:
    """The cost of the `decided` unknowns of a complete layout, on a mesh whose scheme is explicit.

    Limits cannot be projected on, so they become `penalty` times the squares of their relative excesses. The
    penalty begins `margin` inside each, so that it holds a descent within them.
    """

    def __init__(self, layout: Layout, penalty: float, margin: float) -> None:
        self.layout, description = layout, layout.description
        names = [*description.rates, *description.constants, *description.peaks]
        self.decided = np.concatenate([layout.index[name] for name in names])
        decisions, step = ca.MX.sym("decisions", len(self.decided)), dynamics(layout)
        values = ca.MX(ca.DM(layout.start))
        values[self.decided.tolist()] = decisions
        values = _stepped(layout, step, values)
        cost = ca.sum1(ca.vertcat(*(_each(term, values) for term in layout.costs())))
        cost += ca.sum2(step.function.map(step.count)(_gather(values, step.variables), step.data)[0])
        excesses = ca.vertcat(-1.0, *self._excesses(values))
        function = ca.Function("loss", [decisions], [cost + penalty * ca.sumsqr(ca.fmax(excesses + margin, 0))])
        if step.count * step.function.n_instructions() < UNROLLED:
            function = function.expand()
        x = function.sx_in(0) if function.is_a("SXFunction") else decisions
        loss = ca.cse(function.call([x], True)[0])
        self._descend = Buffered(ca.Function("descend", [x], [ca.densify(ca.vertcat(loss, ca.gradient(loss, x)))]))
        self._values = ca.Function("values", [decisions], [values])

    def __call__(self, decisions: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, which is the cost and the penalty, and its gradient. Where either is undefined the loss is inf."""
        found = self._descend(decisions)[0]
        return float(found[0]) if np.isfinite(found).all() else np.inf, found[1:].copy()

    def outcome(self, decisions: np.ndarray) -> tuple[Decisions, Run]:
        values = self._values(decisions).full().ravel()
        return self.layout.decisions(values, np.zeros(len(values))), self.layout.run(values)

    def _excesses(self, values: Any) -> list[Any]:
        layout, found = self.layout, []
        for condition in layout.conditions:
            excess = _each(condition.term, values) / condition.sizes
            found += {"<=": [excess], ">=": [-excess]}.get(condition.relation, [excess, -excess])
        for name in layout.states:
            index = layout.index[name][0 if layout.description.system.initial[name].names else 1 :]
            for sign, bounds in ((-1, layout.lower), (1, layout.upper)):
                if len(at := index[np.isfinite(bounds[index])]):
                    sizes = np.where(bounds[at] != 0, np.abs(bounds[at]), np.abs(layout.start[index]).max() or 1)
                    found.append(sign * (values[at.tolist()] - bounds[at]) / sizes)
        return found


def stepped_run(layout: Layout) -> Run:
    """The run that the scheme makes of the layout's guess."""
    return layout.run(_stepped(layout, dynamics(layout), ca.DM(layout.start)).full().ravel())


def _stepped(layout: Layout, interval: Block, values: Any) -> Any:
    """`values` with the states that they lead to. An explicit scheme's defect is the end state less the step."""
    defects, variables, data = interval.function, interval.variables, interval.data
    count, initial = len(layout.states), layout.description.system.initial
    x, others, numbers = ca.SX.sym("x", count), ca.SX.sym("v", len(variables) - 2 * count), ca.SX.sym("d", len(data))
    step = ca.Function("step", [x, others, numbers], [-defects(ca.vertcat(x, 0 * x, others), numbers)[1]])
    first = ca.vertcat(*(_each(layout.term(initial[name], *np.zeros((2, 1), int)), values) for name in layout.states))
    later = step.mapaccum(variables.shape[1])(first, _gather(values, variables[2 * count :]), data)
    values[np.concatenate([layout.index[name] for name in layout.states]).tolist()] = ca.vec(ca.horzcat(first, later).T)
    return values


def _gather(values: Any, variables: np.ndarray) -> Any:
    return ca.reshape(values[variables.T.ravel().tolist(), 0], *variables.shape)


def _each(term: Term, values: Any) -> Any:
    rows = block(term)
    return ca.vec(rows.function.map(term.count)(_gather(values, rows.variables), rows.data)[1])
