"""The tree of an expression: numbers, names and calls. Nodes are immutable, and strata share most of theirs."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

OPERATORS: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: reduce(operator.add, terms),
    "neg": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
    "^": operator.pow,
}
NUMPY: dict[str, Callable[..., Any]] = {
    "exp": np.exp,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
    "tanh": np.tanh,
    "abs": np.abs,
    "min": np.minimum,
    "max": np.maximum,
}


@dataclass(frozen=True)
class Expr:
    if TYPE_CHECKING:  # Each node has these from birth. They are not its fields.

        @property
        def names(self) -> frozenset[str]:
            """Every name that the expression reads."""

        @property
        def size(self) -> int:
            """The number of nodes, counting a shared one each time that it appears."""

        @property
        def depth(self) -> int: ...

        @property
        def finite(self) -> bool:
            """Whether every number in it is."""

    else:
        names, size, depth, finite = frozenset(), 1, 1, True

    def walk(self) -> Iterator[Expr]:
        """Every node, from the top down. A shared one comes each time that it appears; `calls_in` gives it once."""
        yield self
        if isinstance(self, Call):
            for arg in self.args:
                yield from arg.walk()

    def __add__(self, other: Expr | float) -> Expr:
        return call("+", self, other)

    def __radd__(self, other: float) -> Expr:
        return call("+", other, self)

    def __sub__(self, other: Expr | float) -> Expr:
        return call("+", self, call("neg", other))

    def __rsub__(self, other: float) -> Expr:
        return call("+", other, -self)

    def __neg__(self) -> Expr:
        return call("neg", self)

    def __mul__(self, other: Expr | float) -> Expr:
        return call("*", self, other)

    def __rmul__(self, other: float) -> Expr:
        return call("*", other, self)

    def __truediv__(self, other: Expr | float) -> Expr:
        return call("/", self, other)

    def __rtruediv__(self, other: float) -> Expr:
        return call("/", other, self)

    def __pow__(self, other: Expr | float) -> Expr:
        return call("^", self, other)


@dataclass(frozen=True)
class Number(Expr):
    value: float

    @property
    def finite(self) -> bool:
        return math.isfinite(self.value)


@dataclass(frozen=True)
class Name(Expr):
    name: str

    def __post_init__(self) -> None:
        self.__dict__["names"] = frozenset([self.name])


@dataclass(frozen=True)
class Call(Expr):
    """An operator or a function. A sum has any number of terms, and `a - b` is `a + neg(b)`."""

    op: str
    args: tuple[Expr, ...]

    def __post_init__(self) -> None:
        names, size, depth, finite = [], 1, 0, True
        for arg in self.args:
            if arg.names:
                names.append(arg.names)
            size, depth, finite = size + arg.size, max(depth, arg.depth), finite and arg.finite
        read = names[0] if len(names) == 1 else frozenset().union(*names)
        self.__dict__.update(names=read, size=size, depth=depth + 1, finite=finite, hash=hash((self.op, self.args)))

    def __hash__(self) -> int:
        return self.__dict__["hash"]

    def __reduce__(self) -> tuple[Any, ...]:
        return Call, (self.op, self.args)  # Another process hashes text differently.


ZERO, ONE = Number(0.0), Number(1.0)

TIME = "(t)"
"""Time's name once names are resolved. It is no identifier, so users are free to declare their own `t`."""


ACROSS_STRATA = ("sum", "outer", "diag", "shares", "@", ".T", "list", "at")
"""Operations on vectors and matrices. They are written out, stratum by stratum, before anything is evaluated."""


BUILT_IN = ("t", "pi", "year")
"""The names that need no declaration. One that is declared wins."""

ACROSS_CASES = ("mean", "worst")
"""Summaries over the cases of an uncertain model. Only a plan's objective and limits hold them."""


def subscripted(name: str, *labels: str) -> str:
    """The name of one stratum's value, or one pair's: I[65+], u[0-19,65+]."""
    return f"{name}[{','.join(labels)}]" if labels else name


def stem(name: str) -> str:
    """A name without its strata: I for I[65+]."""
    return name.partition("[")[0]


def labels_in(name: str) -> list[str]:
    """The strata in a name: ["0-19", "65+"] for u[0-19,65+], and none for a plain name."""
    return name.partition("[")[2][:-1].split(",") if name.endswith("]") else []


def call(op: str, *operands: Expr | float) -> Expr:
    """`op` applied to `operands`, simplified where that is trivial."""
    args = [arg if isinstance(arg, Expr) else Number(float(arg)) for arg in operands]
    values = [arg.value if isinstance(arg, Number) else None for arg in args]
    if args and None not in values and (function := OPERATORS.get(op) or NUMPY.get(op)):
        with np.errstate(all="ignore"):
            return Number(float(function(*map(np.float64, values))))
    if op == "+":
        args = [arg for arg, value in zip(args, values, strict=True) if value != 0]
        if len(args) < 2:
            return args[0] if args else ZERO
    elif op == "*" and 0 in values:
        return ZERO
    elif op == "*" and values[0] == 1:
        return args[1]
    elif op == "^" and values[1] == 0:
        return ONE
    elif op in ("*", "/", "^") and values[1] == 1:
        return args[0]
    return Call(op, tuple(args))


def calls_in(exprs: Iterable[Expr]) -> Iterator[Call]:
    """Every `Call` in these expressions, in no set order. One that is shared comes once."""
    pending, seen = list(exprs), dict[int, Call]()
    while pending:
        if isinstance(node := pending.pop(), Call) and id(node) not in seen:
            seen[id(node)] = node
            pending += node.args
            yield node
