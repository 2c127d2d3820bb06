"""Transcribes a layout into blocks of CasADi expressions."""

from typing import Any

import casadi as ca
import numpy as np

from epicontrol.model.expression.evaluate import symbolic, symbols
from epicontrol.model.expression.tree import TIME
from epicontrol.nlp.layout import Layout, Term
from epicontrol.nlp.program import Block

RANGES = {"<=": (-np.inf, 0.0), ">=": (0.0, np.inf), "==": (0.0, 0.0)}


def blocks(layout: Layout) -> list[Block]:
    return [dynamics(layout), *terms(layout)]


def terms(layout: Layout) -> list[Block]:
    """Everything but the dynamics. The conditions' rows come last."""
    found = [block(term, is_cost=True) for term in layout.costs()]
    found += [block(term) for _, term in layout.initial_conditions()]
    for condition in layout.conditions:
        lower, upper = RANGES[condition.relation]
        found.append(block(condition.term, lower=lower, upper=upper, sizes=condition.sizes))
    return found


def block(term: Term, is_cost: bool = False, **keys: Any) -> Block:
    (variables, unknown), (data, known) = symbols(list(term.variables)), symbols(list(term.data))
    value = symbolic([term.expr], unknown | known)
    function = ca.Function("term", [variables, data], [value, ca.SX(0, 1)] if is_cost else [0, value])
    return Block(function, _rows(term.variables, term.count).astype(int), _rows(term.data, term.count), **keys)


def dynamics(layout: Layout) -> Block:
    """The scheme's equations for one interval, applied to each. The running cost rides along as one more state."""
    mesh, states = layout.mesh, layout.states
    rates = [*(layout.description.system.rates[name] for name in states), layout.running_cost]
    rates = [layout.lowered(rate) for rate in rates]
    intervals = np.arange(mesh.intervals)
    others = frozenset({TIME}).union(*(rate.names for rate in rates)) - set(states)
    variables, data = layout.sources(others, intervals * mesh.stages, intervals)
    data["(length)"] = np.diff(mesh.nodes)
    (decided, unknown), (numbers, known) = symbols(list(variables)), symbols(list(data))

    def stretched(x: Any, fraction: float) -> Any:
        now = {TIME: known[TIME] + fraction * known["(length)"], **{name: x[i] for i, name in enumerate(states)}}
        return known["(length)"] * symbolic(rates, unknown | known | now)

    x = ca.SX.sym("x", len(states), mesh.stages + 1)
    first, *points = ca.horzsplit(ca.vertcat(x, ca.SX.zeros(1, mesh.stages + 1)))
    defects, whole = mesh.scheme.equations(stretched, first, points)
    rows: dict[int, Any] = {}  # By the position in vec(x) of the unknown that each settles.
    for i, name in enumerate(states):
        own = {mesh.stages: whole} if name in layout.passive else dict(enumerate(defects, 1))
        rows |= {stage * len(states) + i: column[i] for stage, column in own.items()}
    at_points = [layout.index[name][intervals * mesh.stages + j] for j in range(mesh.stages + 1) for name in states]
    inputs = [ca.vertcat(ca.vec(x), decided), numbers]
    return Block(
        ca.Function("dynamics", inputs, [-whole[-1], ca.vertcat(ca.SX(0, 1), *rows.values())]),
        np.reshape([*at_points, *variables.values()], (-1, mesh.intervals)).astype(int),
        _rows(data, mesh.intervals),
        owners=dict(enumerate(rows)),
    )


def _rows(table: Any, count: int) -> np.ndarray:
    return np.reshape(list(table.values()), (len(table), count))
