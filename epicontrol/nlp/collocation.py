"""Direct collocation and multiple shooting on CasADi: a layout's defects, costs and conditions as blocks."""

from functools import lru_cache
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.language.expression.evaluate import symbolic, symbols
from epicontrol.language.expression.tree import TIME, Expr
from epicontrol.nlp.layout import Layout, Term
from epicontrol.nlp.program import Block
from epicontrol.simulation.schemes import Scheme

RANGES = {"<=": (-np.inf, 0.0), ">=": (0.0, np.inf), "==": (0.0, 0.0)}
LENGTH = "(length)"

Names = tuple[str, ...]


def blocks(layout: Layout) -> list[Block]:
    """The whole program."""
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
    """A term as a row in each of its places, or as a cost."""
    function = _term(term.expr, tuple(term.variables), tuple(term.data), is_cost)
    return Block(function, _rows(term.variables, term.count).astype(int), _rows(term.data, term.count), **keys)


@lru_cache(maxsize=32)
def _term(expr: Expr, unknowns: tuple[str, ...], knowns: tuple[str, ...], is_cost: bool) -> Any:
    (variables, unknown), (data, known) = symbols(list(unknowns)), symbols(list(knowns))
    value = symbolic([expr], unknown | known)
    return ca.Function("term", [variables, data], [value, ca.SX(0, 1)] if is_cost else [0, value])


def dynamics(layout: Layout) -> Block:
    """The scheme's defects in each interval. The running cost is integrated as one more state, and is the cost."""
    mesh, states = layout.mesh, layout.states
    rates = [*(layout.description.system.rates[name] for name in states), layout.running_cost]
    rates = [layout.lowered(rate) for rate in rates]
    intervals = np.arange(mesh.intervals)
    others = frozenset({TIME}).union(*(rate.names for rate in rates)) - set(states)
    variables, data = layout.sources(others, intervals * mesh.stages, intervals)
    data[LENGTH] = np.diff(mesh.nodes)
    names: list[Names] = [tuple(each) for each in (states, layout.passive, variables, data)]
    function, owners = _interval(mesh.scheme, tuple(rates), *names)
    at_points = [layout.index[name][intervals * mesh.stages + j] for j in range(mesh.stages + 1) for name in states]
    places = np.reshape([*at_points, *variables.values()], (-1, mesh.intervals)).astype(int)
    return Block(function, places, _rows(data, mesh.intervals), owners=owners)


@lru_cache(maxsize=3)
def _interval(
    scheme: Scheme, rates: tuple[Expr, ...], states: Names, passive: Names, unknowns: Names, knowns: Names
) -> tuple[Any, dict[int, int]]:
    """The function of one interval's defects and running cost, and the unknown that each defect settles.

    It is cached, since meshes, scenarios and origins share it and its derivatives.
    """
    (decided, unknown), (numbers, known), stages = symbols(list(unknowns)), symbols(list(knowns)), len(scheme.fractions)
    now, own = symbols(list(states))
    change = ca.Function("change", [now, decided, numbers], [known[LENGTH] * symbolic([*rates], own | unknown | known)])
    clock = known[LENGTH] * ca.DM([name == TIME for name in knowns])

    def stretched(x: Any, fraction: float) -> Any:
        return change(x[:-1, 0], decided, numbers + fraction * clock)

    x = ca.SX.sym("x", len(states), stages + 1)
    first, *points = ca.horzsplit(ca.vertcat(x, ca.SX.zeros(1, stages + 1)))
    defects, whole = scheme.equations(stretched, first, points)
    rows: dict[int, Any] = {}  # By the position in vec(x) of the unknown that each settles.
    for i, name in enumerate(states):
        columns = {stages: whole} if name in passive else dict(enumerate(defects, 1))
        rows |= {stage * len(states) + i: column[i] for stage, column in columns.items()}
    inputs, outputs = [ca.vertcat(ca.vec(x), decided), numbers], [-whole[-1], ca.vertcat(ca.SX(0, 1), *rows.values())]
    return ca.Function("dynamics", inputs, outputs), dict(enumerate(rows))


def _rows(table: Any, count: int) -> np.ndarray:
    return np.reshape(list(table.values()), (len(table), count))
