"""Rounds the corners of `min`, `max` and `abs`, for Newton's method. Both back ends get the same result."""

import numpy as np

from epicontrol.language.expression.evaluate import numeric, rewrite
from epicontrol.language.expression.tree import Call, Expr, call, calls_in
from epicontrol.problems.description import Description
from epicontrol.simulation.run import Run


def has_corners(description: Description) -> bool:
    known, exprs = _known(description), [*description.system.rates.values(), *description.goals()]
    return any(_is_corner(node, known) for node in calls_in(exprs))


def smoothed(description: Description, run: Run, width: float) -> Description:
    """Each corner rounded over `width` times the size of its arguments along `run`, so units do not matter."""
    known = _known(description)
    initial = calls_in(description.system.initial.values())
    if not has_corners(description) and not any(_is_corner(node, known) for node in initial):
        return description
    samples = [run.values, *(series.values(run) for series in description.series)]

    def size(expr: Expr) -> float:
        values = next(values for values in samples if expr.names <= values.keys())
        return float(np.nan_to_num(np.abs(numeric(expr, values)), posinf=0).max())

    def rule(node: Expr) -> Expr | None:
        if not isinstance(node, Call) or not _is_corner(node, known):
            return None
        radius = width * min((size(arg) for arg in node.args if size(arg)), default=1e-6)
        a, *b = (rewrite(arg, rule) for arg in node.args)
        if not b:
            return call("sqrt", a**2 + radius**2)
        distance = call("sqrt", (a - b[0]) ** 2 + radius**2)
        return (a + b[0] + (distance if node.op == "max" else -distance)) / 2

    return description.map(
        lambda expr: rewrite(expr, rule) if any(_is_corner(node, known) for node in calls_in([expr])) else expr
    )


def _known(description: Description) -> set[str]:
    return set(description.system.given) - description.unknowns


def _is_corner(node: Call, known: set[str]) -> bool:
    """A corner in time alone is a plain number at each point, and needs no rounding."""
    return node.op in ("min", "max", "abs") and not node.names <= known
