"""Expressions over vectors and matrices, written out as one plain expression for each stratum or pair."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from epicontrol.errors import InputError, nearest
from epicontrol.language.declaration import is_list
from epicontrol.language.expression.parse import label
from epicontrol.language.expression.tree import (
    ACROSS_STRATA,
    ZERO,
    Call,
    Expr,
    Name,
    Number,
    call,
    labels_in,
    stem,
    subscripted,
)
from epicontrol.language.wording import figure

MAX_STRATA = 200
PER = {None: 0, "stratum": 1, "pair": 2}
RANKS = ("one value for all strata", "a value for each stratum", "a value for each pair of strata")

Values = np.ndarray
"""An array of `Expr`. Its rank is 0 for one value, 1 for one in each stratum, or 2 for one for each pair."""


def checked_labels(value: Any) -> tuple[str, ...]:
    if not is_list(value) or not all(isinstance(each, str | int | np.integer) for each in value):
        raise InputError('This must be a list of labels, as in ["0-19", "20-64", "65+"].')
    if len(value) > MAX_STRATA:
        raise InputError(f"A model may have {MAX_STRATA} strata, not {len(value):,}. Merge some.")
    labels = [label(str(each)) for each in value]
    for position, each in enumerate(labels):
        if not each or any(mark in each for mark in ("[", "]", ",", ":", "->", "→")):
            raise InputError(f"'{each}' cannot be a label. Use some text without [ ] , : or ->.", (position,))
        if each in labels[:position]:
            raise InputError(f"'{each}' is listed twice. Keep one.", (position,))
    return tuple(labels)


def by_stratum(names: Iterable[str], labels: Sequence[str]) -> dict[str, dict[str, str]]:
    """Names such as cases[65+], grouped as {"cases": {"65+": "cases[65+]", ...}}. A group needs two or more."""
    found: dict[str, dict[str, str]] = {}
    for name in names:
        if name.endswith("]") and (own := name[:-1].rpartition("[")[2]) in labels:
            found.setdefault(name.replace(f"[{own}]", ""), {})[own] = name
    return {family: {n: parts[n] for n in labels if n in parts} for family, parts in found.items() if len(parts) > 1}


def collapse_strata(names: Collection[str], labels: Sequence[str]) -> list[str]:
    """`names`, with those that differ only in their stratum replaced by the one name that they share."""
    family_of = {name: family for family, parts in by_stratum(names, labels).items() for name in parts.values()}
    return list(dict.fromkeys(family_of.get(name, name) for name in names))


def single(expr: Expr) -> Values:
    return np.array(expr, dtype=object)


class Strata:
    """Expands vector and matrix expressions over the strata with these `labels`, as NumPy broadcasts arrays.

    `meaning` gives a declared name's `Values`. With `lenient`, a single value may stand where a vector should, since a
    table that is yet to be read may make it one.
    """

    def __init__(
        self, labels: Sequence[str] = (), meaning: Callable[[str], Values] | None = None, lenient: bool = False
    ) -> None:
        self.labels, self._meaning, self._lenient = tuple(labels), meaning, lenient

    def places(self, rank: int) -> Iterator[tuple[str, ...]]:
        """The labels of each entry of a scalar, vector or matrix of this `rank`, in row-major order."""
        return product(self.labels, repeat=rank)

    def names(self, name: str, rank: int) -> Values:
        """The `Values` of this `rank` whose entries are `name` with each stratum's subscript."""
        return self.shaped([Name(subscripted(name, *place)) for place in self.places(rank)], rank)

    def shaped(self, exprs: Sequence[Expr], rank: int) -> Values:
        return np.array(exprs, dtype=object).reshape((len(self.labels),) * rank)

    def rank(self, name: str) -> int:
        return self.expand(Name(name)).ndim

    def flat_names(self, name: str) -> list[str]:
        """The plain names that a declared name stands for: I[0-19], I[20+] for I."""
        return [subscripted(name, *place) for place in self.places(self.rank(name))]

    def position(self, wanted: str) -> int:
        if wanted not in self.labels:
            raise InputError(f"'{wanted}' is not a stratum. {nearest(wanted, self.labels)}")
        return self.labels.index(wanted)

    def scalar(self, expr: Expr) -> Expr:
        """`expr` written out as one plain expression. A vector or a matrix is refused."""
        return self.fitted(self.expand(expr), 0).item() if self.labels and not isinstance(expr, Number) else expr

    def each(self, *exprs: Expr) -> Iterator[tuple[tuple[str, ...], list[Expr]]]:
        """The `exprs` broadcast together: for each stratum or pair, its labels and the entry of each."""
        arrays = np.broadcast_arrays(*map(self.expand, exprs))
        return zip(self.places(arrays[0].ndim), map(list, zip(*(a.flat for a in arrays), strict=True)), strict=True)

    def fitted(self, values: Values, rank: int) -> Values:
        """`values` broadcast to this `rank`. A higher rank is refused."""
        if values.ndim > rank:
            cure = "Multiply it by a vector with @." if rank else "Add it up with sum(...), or pick one"
            example = "" if rank else f', as in I["{self.labels[0]}"].'
            raise InputError(f"This has {RANKS[values.ndim]}, but needs {RANKS[rank]}. {cure}{example}")
        return np.broadcast_to(values, (len(self.labels),) * rank)

    def expand(self, expr: Expr, known: Mapping[str, Values] = {}) -> Values:
        """`expr` as `Values` of plain expressions. `known` gives names that are not the model's, such as columns."""
        if not self.labels or not self._meaning:
            return single(expr)
        if isinstance(expr, Name):
            if expr.name in known:
                return known[expr.name]
            return self._at(self._meaning(stem(expr.name)), labels_in(expr.name), stem(expr.name))
        if not isinstance(expr, Call) or expr.op == "first":
            return single(expr)
        if expr.op in ("new", "cumulative") and isinstance(inner := expr.args[0], Call) and inner.op == "sum":
            return self.expand(Call("sum", (Call(expr.op, inner.args),)), known)
        if expr.op == "at":
            return self._at(self.expand(expr.args[0], known), labels_in(min(expr.args[1].names)), "This")
        args = [self.expand(arg, known) for arg in expr.args]
        if expr.op in ACROSS_STRATA:
            return self._across(expr.op, args)
        columns = np.broadcast_arrays(*args)
        exprs = [call(expr.op, *own) for own in zip(*(column.flat for column in columns), strict=True)]
        return self.shaped(exprs, columns[0].ndim)

    def _at(self, values: Values, labels: list[str], name: str) -> Values:
        """`values` indexed by these `labels`. `name` is what a message calls them."""
        positions = tuple(map(self.position, labels))
        if len(labels) > values.ndim:
            if not self._lenient:
                raise InputError(f"{name} has {RANKS[values.ndim]}. Remove [{', '.join(labels)}].")
            return values
        return np.asarray(values[positions], dtype=object)

    def _across(self, op: str, args: list[Values]) -> Values:
        """One of the `ACROSS_STRATA` operations, on arguments that are already expanded."""
        if op == "list":
            if len(args) != len(self.labels):
                raise InputError(f"This list has {len(args)} values for {len(self.labels)} strata. Give one for each.")
            return self.shaped([self.fitted(arg, 0).item() for arg in args], 1)
        if op == "outer":
            a, b = (self.fitted(arg, 1) for arg in args)
            return self.shaped([x * y for x in a for y in b], 2)
        if op == "diag":
            return np.where(np.eye(len(self.labels), dtype=bool), self.fitted(args[0], 1), single(ZERO))
        if op == "shares":
            rows = [(row, call("+", *row)) for row in self.fitted(args[0], 2)]
            return self.shaped([cell if cell == ZERO else cell / total for row, total in rows for cell in row], 2)
        if not self._lenient and args[0].ndim < 2 and not all(arg.ndim for arg in args):
            cure = "To multiply by it, write '*'." if op == "@" else f"Remove {op}."
            raise InputError(f"{op} is for vectors and matrices, and this has {RANKS[0]}. {cure}")
        a, b = (self.fitted(arg, max(arg.ndim, 1)) for arg in (args[0], args[-1]))
        if op == "@":
            pairs = product(np.atleast_2d(a), np.atleast_2d(b.T))
            sums = [call("+", *map(partial(call, "*"), row, column)) for row, column in pairs]
            return self.shaped(sums, a.ndim + b.ndim - 2)
        return single(call("+", *a.flat)) if op == "sum" else a.T


ROUNDING = 2e-3


def fault_in_shares(name: str, matrix: np.ndarray, labels: Sequence[str]) -> str | None:
    """Why `matrix` is not row-stochastic, with the likely cure; None if it is, to within `ROUNDING`."""
    if matrix.min() < 0:
        row, column = divmod(int(matrix.argmin()), len(labels))
        return (
            f"{name} holds shares of people, but that from {labels[row]} to {labels[column]} is "
            f"{figure(matrix.min())}. Make it 0 or more."
        )
    sums = matrix.sum(axis=1)
    if abs(sums[worst := np.abs(sums - 1).argmax()] - 1) <= ROUNDING:
        return None
    if np.abs(matrix.sum(axis=0) - 1).max() <= ROUNDING:
        cure = "Its columns do, so it may be transposed: rows are where people live."
    elif np.abs(sums / 100 - 1).max() <= ROUNDING:
        cure = "Write percentages as fractions, such as 0.05."
    elif matrix.max() > 1:
        cure = (
            "If it counts travellers, call it counts, and give this the value "
            '"counts / outer(N, 1) + diag(1 - (counts @ 1) / N)": everyone else is then at home.'
        )
    else:
        cure = "Put those who stay at home on the diagonal."
    return f"Each row of {name} must add up to 1, but that of {labels[worst]} adds up to {sums[worst]:,.6g}. {cure}"
