"""The one evaluator. NumPy, CasADi and Pyomo differ only in the table of functions that they hand it."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from operator import add
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.language.expression.layers import layered
from epicontrol.language.expression.tree import NUMPY, OPERATORS, Call, Expr, Name, Number, call

Functions = Mapping[str, Callable[..., Any]]

CASADI: Functions = {
    "exp": ca.exp,
    "log": ca.log,
    "sqrt": ca.sqrt,
    "sin": ca.sin,
    "cos": ca.cos,
    "tanh": ca.tanh,
    "abs": ca.fabs,
    "min": ca.fmin,
    "max": ca.fmax,
}
SHARING, MANY_NODES, VERY_MANY_NODES = 2000, 1000, 10_000
"""From these sizes, an expression is searched for parts that repeat; and it goes in layers to CasADi, and to NumPy."""


def evaluate(expr: Expr, values: Mapping[str, Any], functions: Functions) -> Any:
    """`expr`, with `values` for its names and `functions` for exp, log and the rest."""
    if isinstance(expr, Call):
        args = [evaluate(arg, values, functions) for arg in expr.args]
        return (OPERATORS.get(expr.op) or functions[expr.op])(*args)
    if isinstance(expr, Name):
        return values[expr.name]
    assert isinstance(expr, Number)
    return expr.value


def numeric(expr: Expr, values: Mapping[str, Any]) -> np.ndarray:
    """`expr` on numbers or arrays. Overflow and undefined results give inf and nan, in silence."""
    if isinstance(expr, Name):
        return np.asarray(values[expr.name], dtype=float)
    if in_layers([expr]):
        return np.asarray(numeric_all([expr], values)[0])
    arrays = {name: np.asarray(values[name], dtype=float) for name in expr.names}
    with np.errstate(all="ignore"):
        return np.asarray(evaluate(expr, arrays, NUMPY) if expr.size < SHARING else _memoised(expr, arrays, NUMPY, {}))


def numeric_all(exprs: Sequence[Expr], values: Mapping[str, Any]) -> list[Any]:
    """`numeric` for several expressions that may share much."""
    names = layered(tuple(exprs)).names if in_layers(exprs) else {name for expr in exprs for name in expr.names}
    with np.errstate(all="ignore"):
        return on_arrays(tuple(exprs))({name: np.asarray(values[name], dtype=float) for name in names})


def in_layers(exprs: Iterable[Expr]) -> bool:
    """Whether they are so large that vectors and matrices stay whole, wherever they are evaluated."""
    return sum(expr.size for expr in exprs) >= VERY_MANY_NODES


@lru_cache(maxsize=32)
def on_arrays(exprs: tuple[Expr, ...]) -> Callable[[Mapping[str, Any]], list[Any]]:
    """The function from each name's array to each expression's."""
    return layered(exprs).on_arrays if in_layers(exprs) else Tape(exprs, NUMPY)


class Tape:
    """Several expressions as one list of operations. A subexpression that they share, as strata do, comes once."""

    def __init__(self, exprs: Iterable[Expr], functions: Functions) -> None:
        self._slots: dict[Expr, int] = {}
        self._functions, self._steps = functions, list[tuple[int, Callable[..., Any], list[int]]]()
        self._results = list(map(self._slot, exprs))
        self._blank = [node.value if isinstance(node, Number) else None for node in self._slots]
        self._names = [(slot, node.name) for node, slot in self._slots.items() if isinstance(node, Name)]

    def __call__(self, values: Mapping[str, Any]) -> list[Any]:
        found: list[Any] = self._blank.copy()
        for slot, name in self._names:
            found[slot] = values[name]
        for slot, function, args in self._steps:
            found[slot] = function(*[found[arg] for arg in args])
        return [found[slot] for slot in self._results]

    def _slot(self, expr: Expr) -> int:
        if (slot := self._slots.get(expr)) is None:
            args = list(map(self._slot, expr.args)) if isinstance(expr, Call) else []
            slot = self._slots[expr] = len(self._slots)
            if isinstance(expr, Call):
                pair = expr.op == "+" and len(args) == 2
                self._steps.append((slot, add if pair else OPERATORS.get(expr.op) or self._functions[expr.op], args))
        return slot


def evaluate_all(exprs: Iterable[Expr], values: Mapping[str, Any], functions: Functions) -> list[Any]:
    """`evaluate` for several expressions that may share much."""
    return Tape(exprs, functions)(values)


def evaluate_at_zero(expr: Expr, name: str | None, values: Mapping[str, Any], seen: dict[Expr, Any]) -> Any:
    """`expr` on arrays, with `name` set to 0. `seen` caches the subexpressions that do not read it, between calls."""
    if name not in expr.names:
        return _memoised(expr, values, NUMPY, seen)
    if not isinstance(expr, Call):
        return np.float64(0)
    return (OPERATORS.get(expr.op) or NUMPY[expr.op])(*[evaluate_at_zero(arg, name, values, seen) for arg in expr.args])


def _memoised(expr: Expr, values: Mapping[str, Any], functions: Functions, seen: dict[Expr, Any]) -> Any:
    if not isinstance(expr, Call):
        return evaluate(expr, values, functions)
    if (found := seen.get(expr)) is None:
        args = [_memoised(arg, values, functions, seen) for arg in expr.args]
        found = seen[expr] = (OPERATORS.get(expr.op) or functions[expr.op])(*args)
    return found


def symbolic(exprs: list[Expr], values: Mapping[str, Any]) -> Any:
    """`exprs` as one column of CasADi SX."""
    if sum(expr.size for expr in exprs) < MANY_NODES:
        return ca.vertcat(ca.SX(0, 1), *evaluate_all(exprs, values, CASADI))
    layers = layered(tuple(exprs))
    column = ca.vertcat(ca.SX(0, 1), *(values[name] for name in layers.names))
    return layers.applied(ca.densify(column), {**OPERATORS, **CASADI})


def vectorised(exprs: list[Expr], *arguments: list[str]) -> Any:
    """A CasADi function of `exprs`, with one column argument for each list of names.

    It is built of vector operations.
    """
    layers, columns = layered(tuple(exprs)), [ca.MX.sym("v", len(names)) for names in arguments]
    position = {name: i for i, name in enumerate(chain(*arguments))}
    column = ca.vertcat(*columns)[[position[name] for name in layers.names], 0]
    return ca.Function("vectorised", columns, [layers.applied(column, {**OPERATORS, **CASADI})])


def symbols(names: list[str]) -> tuple[Any, dict[str, Any]]:
    """A column of fresh SX symbols, and the same by name."""
    column = ca.SX.sym("v", len(names))
    return column, dict(zip(names, ca.vertsplit(column) if names else (), strict=True))


def rewrite(expr: Expr, rule: Callable[[Expr], Expr | None], done: dict[Expr, Expr] | None = None) -> Expr:
    """Replace, from the top down, each node for which `rule` has a replacement. `done` remembers across calls."""
    if done is not None and isinstance(expr, Call) and (known := done.get(expr)) is not None:
        return known
    if (replacement := rule(expr)) is not None:
        return replacement
    if not isinstance(expr, Call):
        return expr
    result = call(expr.op, *[rewrite(arg, rule, done) for arg in expr.args])
    if done is not None:
        done[expr] = result
    return result


def substitute(expr: Expr, replacements: Mapping[str, Expr], done: dict[Expr, Expr] | None = None) -> Expr:
    """`expr` with other expressions for some names. `done` remembers across calls with the same `replacements`."""

    def rule(node: Expr) -> Expr | None:
        if isinstance(node, Name):
            return replacements.get(node.name)
        return node if node.size > 50 and replacements.keys().isdisjoint(node.names) else None

    return rewrite(expr, rule, done)
