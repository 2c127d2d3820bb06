"""Many expressions as a few operations on whole vectors, in which a contact matrix is one product again."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, lru_cache
from math import prod
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from epicontrol.language.expression.tree import NUMPY, OPERATORS, Call, Expr, Name, Number

Layer = tuple[int, str]
"""A height above the leaves, and an operation. All the nodes of a layer are evaluated by one vector operation."""
Place = tuple[Layer, int]
"""A node's layer, and its position in it."""
NAMES, NUMBERS = (0, "names"), (0, "numbers")
PRODUCT, WIDE = "@", 6
"""Sums of this many terms have layers of their own, as the rows of a matrix product."""
CACHED = 400_000
"""About as many numbers as stay in the processor's cache."""


class _Gather(NamedTuple):
    """Some nodes, by their `positions` in the columns of these `layers`, one after another."""

    layers: list[Layer]
    positions: np.ndarray


class _Operation(NamedTuple):
    """What makes a layer: a function of its `arguments`, or for sums a `matrix` times the one of them."""

    arguments: list[_Gather]
    matrix: Any = None


class Cut(NamedTuple):
    """A matrix product that is taken out of a graph: the symbols `values` stand for `matrix` times `terms`."""

    values: Any
    matrix: Any
    terms: Any


class LayeredGraph:
    """Each distinct node is placed once. A layer of sums is one sparse matrix, which holds the terms' constant factors.

    `names` are those that the expressions read.
    """

    def __init__(self, exprs: Sequence[Expr]) -> None:
        self._places: dict[Expr, Place] = {}
        self._layers: dict[Layer, list[Any]] = defaultdict(list)
        self._results = self._gather([self._place(expr) for expr in exprs])
        self.names: list[str] = self._layers[NAMES]
        self._numbers = np.array(self._layers[NUMBERS], dtype=float)
        self._operations = {layer: self._operation(layer) for layer in sorted(self._layers) if layer[0]}
        del self._places

    @property
    def products(self) -> list[Layer]:
        return [layer for layer in self._operations if layer[1] == PRODUCT]

    @property
    def multiplications(self) -> int:
        """Those in the matrix products."""
        return sum(self._operations[layer].matrix.nnz for layer in self.products)

    @property
    def operations(self) -> int:
        """The scalar operations of one evaluation."""
        return sum(
            len(self._layers[layer]) if own.matrix is None else 2 * own.matrix.nnz
            for layer, own in self._operations.items()
        )

    def applied(self, column: Any, functions: Mapping[str, Callable[..., Any]], cuts: list[Cut] | None = None) -> Any:
        """The expressions' values as a column, given the SX or MX `column` of the values of `names`.

        With a list of `cuts`, each product is added to that, and new symbols take its place.
        """
        return self._picked(self._results, self._columns(column, functions, cuts), type(column))

    def of_products(self, column: Any, functions: Mapping[str, Callable[..., Any]]) -> Any:
        """The values of the products, one after another."""
        found = self._columns(column, functions, None)
        return ca.vertcat(*(found[layer] for layer in self.products))

    def on_arrays(self, values: Mapping[str, Any]) -> list[Any]:
        """Each expression's values, from those of the names, which are broadcast together."""
        shape = np.broadcast_shapes(*{np.shape(values[name]) for name in self.names})
        rows = np.empty((len(self.names), *shape))
        for row, name in enumerate(self.names):
            rows[row] = values[name]
        return list(self._on_rows(rows.reshape(len(rows), prod(shape))).reshape(-1, *shape))

    def _on_rows(self, rows: np.ndarray) -> np.ndarray:
        size, functions = sum(map(len, self._layers.values())), OPERATORS | NUMPY
        width, results = max(CACHED // size, 16), np.empty((len(self._results.positions), rows.shape[1]))
        for first in range(0, rows.shape[1], width):
            own = rows[:, first : first + width]
            table = np.empty((size, own.shape[1]))
            table[self._rows[NAMES]], table[self._rows[NUMBERS]] = own, self._numbers[:, None]
            for layer, (arguments, matrix) in self._on_table.items():
                values = [table] if matrix is not None else [table[positions] for positions in arguments]
                table[self._rows[layer]] = functions[layer[1]](*values) if matrix is None else matrix @ table
            results[:, first : first + width] = table[self._in_table(self._results)]
        return results

    @cached_property
    def _rows(self) -> dict[Layer, slice]:
        """Where each layer lies in one table of them all."""
        ends = np.cumsum([len(own) for own in self._layers.values()]).tolist()
        return {layer: slice(end - len(own), end) for (layer, own), end in zip(self._layers.items(), ends, strict=True)}

    def _in_table(self, gather: _Gather) -> np.ndarray:
        return np.asarray(np.r_[(slice(0), *(self._rows[layer] for layer in gather.layers))][gather.positions])

    @cached_property
    def _on_table(self) -> dict[Layer, tuple[list[np.ndarray], Any]]:
        found, size = {}, sum(map(len, self._layers.values()))
        for layer, (arguments, matrix) in self._operations.items():
            rows = list(map(self._in_table, arguments))
            if matrix is not None:
                matrix = sparse.csr_array(
                    (matrix.data, rows[0][matrix.indices], matrix.indptr), (matrix.shape[0], size)
                )
            found[layer] = rows, matrix
        return found

    def _columns(self, column: Any, functions: Mapping[str, Callable[..., Any]], cuts: list[Cut] | None) -> Any:
        found, kind = {NAMES: column, NUMBERS: ca.DM(self._numbers.tolist())}, type(column)
        for layer, (gathers, matrix) in self._operations.items():
            arguments = [self._picked(own, found, kind) for own in gathers]
            if matrix is None:
                found[layer] = functions[layer[1]](*arguments)
            elif cuts is not None and layer[1] == PRODUCT:
                found[layer] = kind.sym("product", matrix.shape[0])
                cuts.append(Cut(found[layer], matrix, arguments[0]))
            else:
                own = matrix.tocsc()
                pattern = ca.Sparsity(*own.shape, own.indptr.tolist(), own.indices.tolist())
                found[layer] = ca.densify(ca.mtimes(ca.DM(pattern, own.data.tolist()), arguments[0]))
        return found

    @staticmethod
    def _picked(gather: _Gather, found: Mapping[Layer, Any], kind: Any) -> Any:
        return kind(ca.vertcat(*(found[layer] for layer in gather.layers))[gather.positions.tolist(), 0])

    def _gather(self, places: Sequence[Place]) -> _Gather:
        layers = sorted({layer for layer, _ in places})
        starts = dict(zip(layers, np.cumsum([0, *(len(self._layers[n]) for n in layers)]).tolist(), strict=False))
        return _Gather(layers, np.array([starts[layer] + at for layer, at in places], dtype=int))

    def _operation(self, layer: Layer) -> _Operation:
        nodes = self._layers[layer]
        if layer[1] not in ("+", PRODUCT):
            return _Operation([self._gather(own) for own in zip(*nodes, strict=True)])
        terms: dict[Place, int] = {}
        columns = [terms.setdefault(place, len(terms)) for _, places in nodes for place in places]
        rows = np.repeat(np.arange(len(nodes)), [len(places) for _, places in nodes])
        matrix = sparse.csr_array(([each for factors, _ in nodes for each in factors], (rows, columns)))
        return _Operation([self._gather(list(terms))], matrix)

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
        op = PRODUCT if len(factors) >= WIDE else expr.op
        return (1 + max(places)[0][0], op), (factors, places) if factors else places


def _split_factor(term: Expr) -> tuple[float, Expr]:
    """A term as a constant factor and the rest."""
    if isinstance(term, Call) and term.op == "neg":
        return -1.0, term.args[0]
    if isinstance(term, Call) and term.op == "*" and isinstance(factor := term.args[0], Number):
        return factor.value, term.args[1]
    return 1.0, term


layered = lru_cache(maxsize=16)(LayeredGraph)
