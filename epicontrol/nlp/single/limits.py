"""A layout whose limits suit single shooting."""

from dataclasses import replace

import numpy as np

from epicontrol.language.expression.algebra import sign_of
from epicontrol.language.expression.tree import Call, Expr, Name, call
from epicontrol.nlp.layout import Condition, Layout, Term

FLOOR = 1e-6
"""Below this share of its cap, a value is as good as 0."""


class MarchedLayout(Layout):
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
