"""Symbolic algebra on expressions: derivatives, linearity, signs and monotonicity, and the way back to text."""

from collections.abc import Mapping

from epicontrol.language.expression.tree import ACROSS_CASES, ONE, ZERO, Call, Expr, Name, Number, call

_SUM, _PRODUCT, _POWER, _ATOM = range(4)
CORNER = 1e-3
"""The width over which a derivative crosses a corner, as a share of the terms that meet there."""


def slope(expr: Expr, name: str) -> Expr | None:
    """b, where `expr` is a + b * name and neither a nor b reads the name. Otherwise None."""
    if name not in expr.names:
        return ZERO
    if not isinstance(expr, Call):
        return ONE
    reading = [i for i, arg in enumerate(expr.args) if name in arg.names]
    if not (expr.op in ("+", "neg") or (expr.op == "*" and len(reading) == 1) or (expr.op == "/" and reading == [0])):
        return None
    parts = [slope(arg, name) if i in reading or expr.op == "+" else arg for i, arg in enumerate(expr.args)]
    return None if None in parts else call(expr.op, *filter(None, parts))


def derivative(expr: Expr, name: str) -> Expr:
    """d(expr)/d(name). Across a corner of min, max or abs, it passes smoothly from one slope to the other."""
    if name not in expr.names:
        return ZERO
    if not isinstance(expr, Call):
        return ONE
    slopes = [derivative(arg, name) for arg in expr.args]
    if expr.op in ("+", "neg"):
        return call(expr.op, *slopes)
    a, b, da, db = expr.args[0], expr.args[-1], slopes[0], slopes[-1]
    if expr.op == "*":
        return da * b + a * db
    if expr.op == "/":
        return (ZERO if da == ZERO else da / b) - expr / b * db
    if expr.op == "^":
        return b * a ** (b - 1) * da + expr * call("log", a) * db
    if expr.op in ("min", "max"):
        return (da + db + _smooth_sign(a - b if expr.op == "max" else b - a) * (da - db)) / 2
    outer = {
        "exp": expr,
        "log": 1 / a,
        "sqrt": 0.5 / expr,
        "sin": call("cos", a),
        "cos": -call("sin", a),
        "tanh": 1 - expr**2,
        "abs": _smooth_sign(a),
    }
    return outer[expr.op] * da


def _smooth_sign(expr: Expr) -> Expr:
    """tanh in place of the sign of `expr`. A feedback law that jumped at a threshold would chatter there."""
    return call("tanh", expr / (CORNER * _magnitude(expr) + 1e-300))


def _magnitude(expr: Expr) -> Expr:
    """The sum of the absolute values of the terms of `expr`."""
    if isinstance(expr, Call) and expr.op in ("+", "neg"):
        return call("+", *map(_magnitude, expr.args))
    return call("abs", expr)


def negated(expr: Expr) -> Expr:
    """-expr, with no sign doubled."""
    if isinstance(expr, Call) and expr.op in ("+", "neg"):
        return expr.args[0] if expr.op == "neg" else call("+", *map(negated, expr.args))
    return -expr


def as_text(expr: Expr, within: int = _SUM) -> str:
    """Text that parses to the same value.

    It is bracketed if it binds less tightly than the operator that it is `within`.
    """
    if isinstance(expr, Name):
        return expr.name
    if isinstance(expr, Number):
        text, binds = repr(expr.value).removesuffix(".0"), _PRODUCT if expr.value < 0 else _ATOM
    else:
        assert isinstance(expr, Call)
        first, last = expr.args[0], expr.args[-1]
        if expr.op == "+":
            text, binds = " + ".join(map(as_text, expr.args)).replace("+ -", "- "), _SUM
        elif expr.op == "neg":
            text, binds = "-" + as_text(first, _PRODUCT), _PRODUCT
        elif expr.op in (".T", "at"):
            text, binds = as_text(first, _ATOM) + (".T" if expr.op == ".T" else as_text(last)), _ATOM
        elif expr.op == "list":
            text, binds = f"[{', '.join(map(as_text, expr.args))}]", _ATOM
        elif expr.op in ("*", "/", "@"):
            text, binds = f"{as_text(first, _PRODUCT)} {expr.op} {as_text(last, _POWER)}", _PRODUCT
        elif expr.op == "^":
            text, binds = f"{as_text(first, _ATOM)}^{as_text(last, _ATOM)}", _POWER
        else:
            text, binds = f"{expr.op}({', '.join(map(as_text, expr.args))})", _ATOM
    return text if binds >= within else f"({text})"


Sign = int | None
"""1 for never negative, -1 for never positive, 0 for zero, None for unknown."""


def direction(expr: Expr, name: str, signs: Mapping[str, int], like: Mapping[str, Expr]) -> Sign:
    """The sign of d(expr)/d(name), where the form of `expr` alone proves it.

    Each name has its sign in `signs`, or that of the expression that it stands for in `like`.
    """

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
    """The sign of `expr`, where its form and the `signs` of its names prove it."""
    return direction(expr * Name("(factor)"), "(factor)", signs, {})


def _times(*signs: Sign) -> Sign:
    if 0 in signs:
        return 0
    return None if None in signs else (-1) ** signs.count(-1)


def _plus(*signs: Sign) -> Sign:
    distinct = set(signs) - {0}
    return None if len(distinct) > 1 else next(iter(distinct), 0)
