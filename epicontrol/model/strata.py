"""Expressions over vectors and matrices, written out as one plain expression for each stratum or pair."""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from math import prod
from typing import Any, NamedTuple

import numpy as np

from epicontrol.data.parameters import NEEDS_STRATA
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.axes import JOINT, NO_LABELS, Axes, Labels, every_label
from epicontrol.language.declaration import is_list, named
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
from epicontrol.language.wording import figure, listed

MAX_STRATA, MAX_AXES, MAX_ENTRIES = 1000, 6, 250_000
"""The most strata, axes, and entries in a matrix or a product, counting its copies along the other axes."""
PER = ("stratum", "pair")
RANKS = ("one value for all strata", "a value for each stratum", "a value for each pair of strata")


class Extent(NamedTuple):
    """A value varies along some `axes`. A matrix also has columns `across` some of those, and acts along them."""

    axes: Axes = ()
    across: Axes = ()

    @property
    def rank(self) -> int:
        """0 for one value, 1 for a vector, and 2 for a matrix."""
        return bool(self.axes) + bool(self.across)

    def __str__(self) -> str:
        """Such as "a value for each region"."""
        axes = self.across or self.axes
        if not all(axes) or not axes:
            return RANKS[self.rank]
        return f"a {'matrix over' if self.across else 'value for each'} {listed(axes)}"


@dataclass(frozen=True, eq=False)
class Values:
    """An array of `Expr`, with a dimension for each of its extent's `axes`, and then for each that it is `across`."""

    cells: np.ndarray
    extent: Extent

    @property
    def ndim(self) -> int:
        return self.extent.rank

    @property
    def flat(self) -> list[Any]:
        return list(self.cells.flat)


def checked_labels(value: Any) -> Labels:
    """From a list of labels, or a table of such a list for each axis."""
    if isinstance(value, Labels):
        return value
    if not isinstance(value, Mapping):
        axes = {"": own} if (own := _axis_labels(value)) else {}
    elif len(value) > MAX_AXES:
        raise InputError(f"A model may have {MAX_AXES} axes of strata, not {len(value):,}. Merge some.")
    else:
        axes = {}
        for name, own in named(value).items():
            with at_key(name):
                if name in PER:
                    raise InputError(f"'{name}' is a word of per. Give this axis another name.")
                if not (axes.setdefault(name, _axis_labels(own))):
                    raise InputError("An axis needs at least one label.")
    if (count := prod(map(len, axes.values()))) > MAX_STRATA:
        raise InputError(f"A model may have {MAX_STRATA:,} strata, not {count:,}. Merge some.")
    return Labels(axes)


def _axis_labels(value: Any) -> tuple[str, ...]:
    if not is_list(value) or not all(isinstance(each, str | int | np.integer) for each in value):
        raise InputError('This must be a list of labels, as in ["0-19", "20-64", "65+"].')
    labels: dict[str, None] = {}
    for position, each in enumerate(label(str(each)) for each in value[: 10 * MAX_STRATA]):
        if not each or any(mark in each for mark in ("[", "]", ",", JOINT, "->", "→")):
            raise InputError(f"'{each}' cannot be a label. Use some text without [ ] , : or ->.", (position,))
        if each in labels:
            raise InputError(f"'{each}' is listed twice. Keep one.", (position,))
        labels[each] = None
    return (*labels, *map(str, value[len(labels) :]))


def labels_per(labels: Labels, per: str | None, what: str) -> Labels:
    """Those that `per` names, once it is checked. `what` opens a message."""
    if per and per not in (options := [*PER[: 1 if labels.crossed else 2], *filter(None, labels.axes)]):
        why = "A pair needs strata on one axis." if per == "pair" else f"'{per}' is not an option."
        raise InputError(f"{why} {nearest(per, options)}")
    if per and not labels:
        raise InputError(f"{what} for each {per}. {NEEDS_STRATA}")
    return labels if per in PER else labels.along(filter(None, [per]))


def by_stratum(names: Iterable[str], labels: Sequence[str]) -> dict[str, dict[str, str]]:
    """Names such as cases[65+], grouped as {"cases": {"65+": "cases[65+]", ...}}. A group needs two or more."""
    found, known = dict[str, dict[str, str]](), every_label(labels)
    for name in names:
        if name.endswith("]") and (own := name[:-1].rpartition("[")[2]) in known:
            found.setdefault(name.replace(f"[{own}]", ""), {})[own] = name
    return {family: {n: parts[n] for n in known if n in parts} for family, parts in found.items() if len(parts) > 1}


def collapse_strata(names: Collection[str], labels: Sequence[str]) -> list[str]:
    """`names`, with those that differ only in their stratum replaced by the one name that they share."""
    family_of = {name: family for family, parts in by_stratum(names, labels).items() for name in parts.values()}
    return list(dict.fromkeys(family_of.get(name, name) for name in names))


def single(expr: Any) -> Values:
    cells = np.empty((), dtype=object)
    cells[()] = expr
    return Values(cells, Extent())


class Strata:
    """Expands vector and matrix expressions over the strata with these `labels`, as NumPy broadcasts arrays.

    With several axes, a matrix acts along its own, and does so separately at each place on the others.

    `meaning` gives a declared name's `Values`. With `lenient`, a single value may stand where a vector should, since a
    table that is yet to be read may make it one.
    """

    def __init__(
        self, labels: Labels = NO_LABELS, meaning: Callable[[str], Values] | None = None, lenient: bool = False
    ) -> None:
        self.labels, self._meaning, self._lenient = labels, meaning, lenient
        self.vector = Extent(tuple(labels.axes))
        """That of a value for each stratum."""

    def per(self, word: str | None) -> Extent:
        """The extent that a control's `per` names."""
        if word in (None, *PER):
            return Extent(*[self.vector.axes] * (PER.index(word) + 1 if word else 0))
        return Extent(self.labels.named(word))

    def places(self, extent: Extent) -> Iterator[tuple[str, ...]]:
        """The labels of each entry, in row-major order: none, a stratum's, or those of a row and a column."""
        axes = self.labels.axes
        for row in product(*(axes[name] for name in extent.axes)):
            if not extent.across:
                yield (JOINT.join(row),) if row else ()
                continue
            columns = (
                axes[name] if name in extent.across else [own] for name, own in zip(extent.axes, row, strict=True)
            )
            yield from ((JOINT.join(row), JOINT.join(column)) for column in product(*columns))

    def names(self, name: str, extent: Extent) -> Values:
        """The `Values` whose entries are `name` with each stratum's subscript."""
        return self.shaped([Name(subscripted(name, *place)) for place in self.places(extent)], extent)

    def shaped(self, exprs: Sequence[Any], extent: Extent) -> Values:
        return Values(np.fromiter(exprs, object, len(exprs)).reshape(self._shape(extent)), extent)

    def extent(self, name: str) -> Extent:
        return self.expand(Name(name)).extent

    def rank(self, name: str) -> int:
        return self.extent(name).rank

    def flat_names(self, name: str) -> list[str]:
        """The plain names that a declared name stands for: I[0-19], I[20+] for I."""
        return [subscripted(name, *place) for place in self.places(self.extent(name))]

    def scalar(self, expr: Expr) -> Expr:
        """`expr` written out as one plain expression. A vector or a matrix is refused."""
        return self.fitted(self.expand(expr), Extent())[0] if self.labels and not isinstance(expr, Number) else expr

    def each(self, *exprs: Expr) -> Iterator[tuple[tuple[str, ...], list[Expr]]]:
        """The `exprs` broadcast together: for each stratum or pair, its labels and the entry of each."""
        extent = self.common(values := list(map(self.expand, exprs)))
        entries = zip(*(self.fitted(own, extent) for own in values), strict=True)
        return zip(self.places(extent), map(list, entries), strict=True)

    def entry(self, values: Values, place: Sequence[str], extent: Extent) -> Expr:
        """That of one `place`, for something of this `extent`."""
        spread = Values(self._spread(values, extent), extent)
        found: Expr = (self._at(spread, list(place), "This") if place else spread).flat[0]
        return found

    def fitted(self, values: Values, extent: Extent) -> list[Any]:
        """The entries of `values` at each of the places of an `extent`. One that varies in more ways is refused."""
        return list(self._spread(values, extent).flat)

    def common(self, args: Sequence[Values]) -> Extent:
        """The extent of arithmetic on these."""
        matrices = list(dict.fromkeys(own.extent.across for own in args if own.extent.across))
        if len(matrices) > 1:
            one, other = (listed(own) for own in matrices[:2])
            cure = "Apply them in turn, as in C @ (travel @ x)."
            raise InputError(f"A matrix over the axis {one} cannot be combined with one over {other}. {cure}")
        return Extent(self.labels.ordered(name for own in args for name in own.extent.axes), *matrices)

    def expand(self, expr: Expr, known: Mapping[str, Values] = {}, along: Axes = ()) -> Values:
        """`expr` as `Values` of plain expressions. `known` gives names that are not the model's, such as columns.

        A matrix that is made of vectors is `along` the axes of those that it is combined with.
        """
        if not self.labels or not self._meaning:
            return single(expr)
        if isinstance(expr, Name):
            if expr.name in known:
                return known[expr.name]
            return self._at(self._meaning(stem(expr.name)), labels_in(expr.name), stem(expr.name))
        if not isinstance(expr, Call) or expr.op == "first":
            return single(expr)
        if expr.op in ("new", "cumulative") and isinstance(inner := expr.args[0], Call) and inner.op == "sum":
            return self.expand(Call("sum", (Call(expr.op, inner.args[:1]), *inner.args[1:])), known)
        if expr.op == "at":
            return self._at(self.expand(expr.args[0], known), labels_in(min(expr.args[1].names)), "This")
        if expr.op == "sum":
            return self._sum(self.expand(expr.args[0], known), [min(axis.names) for axis in expr.args[1:]])
        inside = self._matrix_axes(expr, known) or along if expr.op not in ("@", "outer", "diag") else ()
        args = [self.expand(arg, known, inside) for arg in expr.args]
        if expr.op in ACROSS_STRATA:
            return self._across(expr.op, args, along)
        extent = self.common(args)
        return self.shaped(
            [call(expr.op, *own) for own in zip(*(self.fitted(arg, extent) for arg in args), strict=True)], extent
        )

    def _matrix_axes(self, expr: Expr, known: Mapping[str, Values]) -> Axes:
        """Those of the matrices that `expr` names, if they agree and it makes another."""
        if not self.labels.crossed or not any(getattr(node, "op", "") in ("outer", "diag") for node in expr.walk()):
            return ()
        names = filter(stem, expr.names - self.labels.axes.keys())
        found = {self.expand(Name(name), known).extent.across for name in names} - {()}
        return found.pop() if len(found) == 1 else ()

    def _shape(self, extent: Extent) -> tuple[int, ...]:
        shape = tuple(len(self.labels.axes[name]) for name in (*extent.axes, *extent.across))
        if prod(shape) > MAX_ENTRIES:
            cure = "Give each axis a matrix of its own, or merge some strata."
            raise InputError(
                f"This has {prod(shape):,} entries over all strata, and the limit is {MAX_ENTRIES:,}. {cure}"
            )
        return shape

    def _spread(self, values: Values, extent: Extent) -> np.ndarray:
        """The cells, broadcast to an `extent`. Beside a matrix, a vector goes along each row."""
        own = values.extent
        if own == extent:
            return values.cells
        if not set(own.axes) <= set(extent.axes) or own.across not in ((), extent.across):
            raise InputError(f"This has {own}, but needs {extent}. {self._cure(own, extent)}")
        wanted = [*((name, False) for name in extent.axes), *((name, True) for name in extent.across)]
        has = [
            *((name, name in extent.across and not own.across) for name in own.axes),
            *((name, True) for name in own.across),
        ]
        cells = values.cells.transpose([has.index(each) for each in wanted if each in has])
        return np.broadcast_to(
            cells[(*(slice(None) if each in has else None for each in wanted), ...)], self._shape(extent)
        )

    def _cure(self, own: Extent, needed: Extent) -> str:
        if not needed.axes:
            return f'Add it up with sum(...), or pick one, as in I["{self.labels.along(own.axes)[0]}"].'
        if own.across:
            return "Multiply it by a vector with @."
        axis = min(set(own.axes) - set(needed.axes))
        return f'Pick one {axis}, as in x["{self.labels.axes[axis][0]}"]; or add them up, with sum(x, {axis}).'

    def _at(self, values: Values, labels: list[str], name: str) -> Values:
        """`values` indexed by these `labels`, which may leave some axes free. `name` is what a message calls them."""
        if not labels:
            return values
        axes, across = values.extent
        picked = [self.labels.positions(own, axes) for own in labels]
        if len(labels) > values.ndim:
            if not self._lenient:
                joint = values.ndim and self.labels.crossed and len({axis for own in picked for axis in own}) > 1
                cure = f'Write ["{JOINT.join(labels)}"].' if joint else f"Remove [{', '.join(labels)}]."
                raise InputError(f"{name} has {values.extent}. {cure}")
            return values
        rows, columns = picked[0], picked[1] if picked[1:] else {}
        index = (*(rows.get(axis, slice(None)) for axis in axes), *(columns.get(axis, slice(None)) for axis in across))
        cells, axes, across = (
            values.cells[(*index, ...)],
            tuple(a for a in axes if a not in rows),
            tuple(a for a in across if a not in columns),
        )
        if set(across) <= set(axes):
            return Values(cells, Extent(axes, across))
        if not set(across).isdisjoint(axes):
            raise InputError(f"Name the row of {name} on every axis, as in {self.labels[0]}.")
        left = self.labels.ordered([*axes, *across])
        return Values(cells.transpose([[*axes, *across].index(axis) for axis in left]), Extent(left))

    def _blocks(self, values: Values, extent: Extent) -> np.ndarray:
        """As a stack of square matrices, one for each place on the axes that the `extent` is not across."""
        size = self.labels.size(extent.across)
        return self._spread(values, extent).transpose(_stacked(extent)).reshape(-1, size, size)

    def _of_blocks(self, entries: Sequence[Expr], extent: Extent, vector: bool = False) -> Values:
        """The inverse, from the entries in order; or for a `vector`, from one for each row."""
        order, result = _stacked(extent), Extent(extent.axes) if vector else extent
        order = order[: len(shape := self._shape(result))]
        cells = np.fromiter(entries, object, len(entries)).reshape([shape[each] for each in order])
        return Values(cells.transpose(np.argsort(order)), result)

    def _sum(self, values: Values, names: list[str]) -> Values:
        """Over the axes that are named, or else over all that the values have."""
        self._require_vectors("sum", [values])
        if not names:
            return single(call("+", *self.fitted(values, values.extent if values.ndim else self.vector)))
        axes, across = values.extent if values.ndim else self.vector
        for name in self.labels.named(names):
            if across or name not in axes:
                raise InputError(f"sum(x, {name}) needs a value for each {name}, and this has {values.extent}.")
        left = Extent(tuple(name for name in axes if name not in names))
        cells = self._spread(values, Extent(axes)).transpose([axes.index(name) for name in (*left.axes, *names)])
        return self.shaped([call("+", *row) for row in cells.reshape(-1, self.labels.size(names))], left)

    def _require_vectors(self, op: str, args: list[Values]) -> None:
        if not self._lenient and args[0].ndim < 2 and not all(arg.ndim for arg in args):
            cure = "To multiply by it, write '*'." if op == "@" else f"Remove {op}."
            raise InputError(f"{op} is for vectors and matrices, and this has {RANKS[0]}. {cure}")

    def _across(self, op: str, args: list[Values], along: Axes) -> Values:
        """One of the other `ACROSS_STRATA` operations, on arguments that are already expanded."""
        if op == "list":
            return self.shaped([self.fitted(arg, Extent())[0] for arg in args], self.of_length(len(args)))
        extent = self.common(args)
        if op in ("outer", "diag"):
            vectors = [Values(self._spread(arg, Extent(extent.axes)), Extent(extent.axes)) for arg in args]
            across = along or extent.axes or self.vector.axes
            extent = Extent(self.labels.ordered([*extent.axes, *across]), across)
            a, b = (self._blocks(own, extent)[:, 0] for own in (vectors[0], vectors[-1]))
            pairs = (pair for own in zip(a, b, strict=True) for pair in product(*map(enumerate, own)))
            return self._of_blocks(
                [x * y if op == "outer" else x if i == j else ZERO for (i, x), (j, y) in pairs], extent
            )
        if op == "shares":
            extent = extent if extent.across else self.per("pair")
            rows = [(row, call("+", *row)) for block in self._blocks(args[0], extent) for row in block]
            return self._of_blocks(
                [cell if cell == ZERO else cell / total for row, total in rows for cell in row], extent
            )
        self._require_vectors(op, args)
        if op == ".T":
            return (
                self._of_blocks(list(self._blocks(args[0], extent).swapaxes(1, 2).flat), extent)
                if extent.across
                else args[0]
            )
        return self._product(args[0], args[1], extent if extent.axes else self.vector)

    def _product(self, a: Values, b: Values, extent: Extent) -> Values:
        if not extent.across:
            return single(_dot(self.fitted(a, extent), self.fitted(b, extent)))
        left, right = self._blocks(a, extent), self._blocks(b, extent)
        if a.ndim == b.ndim:
            self._require_terms(left.size * len(left[0]))
            pairs = (pair for x, y in zip(left, right, strict=True) for pair in product(x, y.T))
            return self._of_blocks([_dot(*pair) for pair in pairs], extent)
        matrices, vectors = (left, right) if a.ndim == 2 else (right.swapaxes(1, 2), left)
        sums = [_dot(row, vector[0]) for matrix, vector in zip(matrices, vectors, strict=True) for row in matrix]
        return self._of_blocks(sums, extent, vector=True)

    def _require_terms(self, count: int) -> None:
        if count > (most := 40 * MAX_ENTRIES):
            cure = "Apply one matrix and then the other, as in A @ (B @ x)."
            raise InputError(f"This product of matrices has {count:,} terms, and the limit is {most:,}. {cure}")

    def of_length(self, length: int) -> Extent:
        """That of a list with so many values."""
        if self.labels.crossed:
            return Extent(self.labels.of_length(length, f"This list has {length} values"))
        if length != len(self.labels):
            raise InputError(f"This list has {length} values for {len(self.labels)} strata. Give one for each.")
        return self.vector

    def matrices(self, values: Values) -> np.ndarray:
        """A matrix as a stack of square ones: one for each place on its other axes."""
        return self._blocks(values, values.extent)


def _stacked(extent: Extent) -> list[int]:
    """The dimensions of a matrix's cells in another order: the other axes, the rows, and the columns."""
    rows = sorted(range(len(extent.axes)), key=lambda each: extent.axes[each] in extent.across)
    return [*rows, *range(len(rows), len(rows) + len(extent.across))]


def _dot(row: Iterable[Expr], column: Iterable[Expr]) -> Expr:
    return call("+", *(call("*", a, b) for a, b in zip(row, column, strict=True)))


ROUNDING = 2e-3


def fault_in_shares(name: str, values: Values, strata: Strata, number: Callable[[Any], Any]) -> str | None:
    """Why a matrix is not row-stochastic, with the likely cure; None if it is, to within `ROUNDING`.

    `number` gives a cell's value.
    """
    matrices, labels = np.vectorize(number, [float])(strata.matrices(values)), strata.labels.along(values.extent.across)
    return next(filter(None, (_fault_in_rows(name, matrix, labels) for matrix in matrices)), None)


def _fault_in_rows(name: str, matrix: np.ndarray, labels: Sequence[str]) -> str | None:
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
