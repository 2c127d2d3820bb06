"""Which way an expression moves with one of its names, where its form alone proves it."""

from collections.abc import Mapping

from epicontrol.model.expression.tree import ACROSS_CASES, Call, Expr, Name, Number

Sign = int | None
"""1 for never negative, -1 for never positive, 0 for zero, None for unknown."""


def direction(expr: Expr, name: str, signs: Mapping[str, int], like: Mapping[str, Expr]) -> Sign:
    """The sign of d(expr)/d(name). Names have their `signs`, or the sign of the expression in `like`."""

    def sign(node: Expr) -> Sign:
        if isinstance(node, Number):
            return (node.value > 0) - (node.value < 0)
        if isinstance(node, Name):
            return sign(like[node.name]) if node.name in like else signs.get(node.name)
        assert isinstance(node, Call)
        parts = [sign(arg) for arg in node.args]
        if node.op in ("exp", "sqrt", "abs") or (node.op == "max" and (1 in parts or 0 in parts)):
            return 1
        if node.op == "^":
            even = isinstance(node.args[1], Number) and node.args[1].value % 2 == 0
            return 1 if even or parts[0] == 1 else None
        if node.op in ("*", "/", "neg"):
            return _times(-1, *parts) if node.op == "neg" else _times(*parts)
        return _plus(*parts) if node.op in ("+", "min", "max", "tanh", *ACROSS_CASES) else None

    def slope(node: Expr) -> Sign:
        if name not in node.names:
            return 0
        if not isinstance(node, Call):
            return 1
        slopes, first, last = [slope(arg) for arg in node.args], sign(node.args[0]), sign(node.args[-1])
        if node.op in ("+", "min", "max", "exp", "log", "sqrt", "tanh", *ACROSS_CASES):
            return _plus(*slopes)
        if node.op in ("*", "/"):
            return _plus(_times(slopes[0], last), _times(1 if node.op == "*" else -1, first, slopes[1]))
        if node.op == "^" and first == 1 and slopes[1] == 0:
            return _times(slopes[0], last)
        return _times({"neg": -1, "abs": first}.get(node.op), slopes[0])

    return slope(expr)


def sign_of(expr: Expr, signs: Mapping[str, int]) -> Sign:
    return direction(expr * Name("(factor)"), "(factor)", signs, {})


def _times(*signs: Sign) -> Sign:
    if 0 in signs:
        return 0
    return None if None in signs else (-1) ** signs.count(-1)


def _plus(*signs: Sign) -> Sign:
    distinct = set(signs) - {0}
    return None if len(distinct) > 1 else next(iter(distinct), 0)
