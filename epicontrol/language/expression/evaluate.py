"""The one evaluator. NumPy, CasADi and Pyomo differ only in the table of functions that they hand it."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import lru_cache
from itertools import chain
from operator import add
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from epicontrol.language.expression.tree import NUMPY, OPERATORS, Call, Expr, Name, Number, call

Layer = tuple[int, str]
"""A height above the leaves, and an operation. All the nodes of a layer are evaluated by one vector operation."""
Place = tuple[Layer, int]
"""A node's layer, and its position in it."""
NAMES, NUMBERS = (0, "names"), (0, "numbers")


class _LayeredGraph:
    """Many expressions as a few vector operations, which CasADi builds much sooner than one operation for each node.

    Each distinct node is placed once. A layer of sums is one sparse matrix, which absorbs the terms' constant factors.
    """

    def __init__(self, exprs: Sequence[Expr]) -> None:
        self._places: dict[Expr, Place] = {}
        self._layers: dict[Layer, list[Any]] = defaultdict(list)
        self._results = [self._place(expr) for expr in exprs]
        self.names: list[str] = self._layers.pop(NAMES, [])
        self._numbers: list[float] = self._layers.pop(NUMBERS, [])

    def applied(self, column: Any, functions: Mapping[str, Callable[..., Any]]) -> Any:
        """The expressions' values as a column, given the SX or MX `column` of the values of `names`."""
        found = {NAMES: column, NUMBERS: ca.DM(self._numbers)}
        for layer in sorted(self._layers):
            nodes = self._layers[layer]
            if layer[1] == "+":
                found[layer] = _sparse_sums(nodes, found)
            else:
                found[layer] = functions[layer[1]](*(_gather(own, found) for own in zip(*nodes, strict=True)))
        return type(column)(_gather(self._results, found))

    def _place(self, expr: Expr) -> Place:
        if (place := self._places.get(expr)) is None:
            layer, node = self._node(expr)
            place = self._places[expr] = layer, len(self._layers[layer])
            self._layers[layer].append(node)
        return place

    def _node(self, expr: Expr) -> tuple[Layer, Any]:
        """The layer of `expr`, and its entry there: a name, a number, its arguments' places, or (factors, places)."""
        if isinstance(expr, Name):
            return NAMES, expr.name
        if isinstance(expr, Number):
            return NUMBERS, expr.value
        assert isinstance(expr, Call)
        factors, args = zip(*map(_split_factor, expr.args), strict=True) if expr.op == "+" else ((), expr.args)
        places = [self._place(arg) for arg in args]
        return (1 + max(places)[0][0], expr.op), (factors, places) if expr.op == "+" else places


def _split_factor(term: Expr) -> tuple[float, Expr]:
    """A term as a constant factor and the rest."""
    if isinstance(term, Call) and term.op == "neg":
        return -1.0, term.args[0]
    if isinstance(term, Call) and term.op == "*" and isinstance(factor := term.args[0], Number):
        return factor.value, term.args[1]
    return 1.0, term


def _sparse_sums(nodes: list[Any], found: Mapping[Layer, Any]) -> Any:
    """A layer of sums as a sparse matrix times its terms. `found` holds the column of each lower layer."""
    terms: dict[Place, int] = {}
    columns = [terms.setdefault(place, len(terms)) for _, places in nodes for place in places]
    rows = np.repeat(np.arange(len(nodes)), [len(places) for _, places in nodes])
    matrix = sparse.csc_array((np.concatenate([factors for factors, _ in nodes]), (rows, columns)))
    pattern = ca.Sparsity(*matrix.shape, matrix.indptr.tolist(), matrix.indices.tolist())
    return ca.densify(ca.mtimes(ca.DM(pattern, matrix.data.tolist()), _gather(list(terms), found)))


def _gather(places: Sequence[Place], found: Mapping[Layer, Any]) -> Any:
    """The values at these places as one column. `found` holds the column of each layer."""
    layers = sorted({layer for layer, _ in places})
    starts = dict(zip(layers, np.cumsum([0, *(found[layer].numel() for layer in layers)]).tolist(), strict=False))
    return ca.vertcat(*(found[layer] for layer in layers))[[starts[layer] + at for layer, at in places], 0]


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
MANY_NODES = 1000
"""From this size, expressions reach CasADi sooner in layers than node by node."""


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
    arrays = {name: np.asarray(values[name], dtype=float) for name in expr.names}
    with np.errstate(all="ignore"):
        return np.asarray(evaluate(expr, arrays, NUMPY))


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
    layers = _layered(tuple(exprs))
    column = ca.vertcat(ca.SX(0, 1), *(values[name] for name in layers.names))
    return layers.applied(ca.densify(column), {**OPERATORS, **CASADI})


def vectorised(exprs: list[Expr], *arguments: list[str]) -> Any:
    """A CasADi function of `exprs`, with one column argument for each list of names.

    It is built of vector operations.
    """
    layers, columns = _layered(tuple(exprs)), [ca.MX.sym("v", len(names)) for names in arguments]
    position = {name: i for i, name in enumerate(chain(*arguments))}
    column = ca.vertcat(*columns)[[position[name] for name in layers.names], 0]
    return ca.Function("vectorised", columns, [layers.applied(column, {**OPERATORS, **CASADI})])


_layered = lru_cache(maxsize=4)(_LayeredGraph)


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


def substitute(expr: Expr, replacements: Mapping[str, Expr]) -> Expr:
    return rewrite(expr, lambda node: replacements.get(node.name) if isinstance(node, Name) else None)
