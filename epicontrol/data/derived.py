"""`[data.columns]`: columns computed from others, whose names need not be identifiers."""

import re
from collections.abc import Callable, Collection

import numpy as np

from epicontrol.data.cells import is_number, text
from epicontrol.errors import InputError
from epicontrol.language.expression.evaluate import numeric, substitute
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import NUMPY, OPERATORS, Call, Expr, Name

COLUMN = "`"
"""Begins a name that is known to be a column's."""


def derive(formula: str | float, names: Collection[str], numbers: Callable[[str], np.ndarray]) -> np.ndarray:
    expr = with_columns(formula, names)
    columns = {name: numbers(name.removeprefix(COLUMN)) for name in sorted(expr.names)}
    if not columns:
        raise InputError('This reads no column. Write it as "recovered + dead" is written.')
    values, blank = numeric(expr, columns), np.isnan(list(columns.values())).any(axis=0)
    return np.where(blank, np.nan, np.where(np.isfinite(values), values, np.inf))


def with_columns(formula: str | float, names: Collection[str], also: Collection[str] = ()) -> Expr:
    """A name may be in backticks or quotes, or stand bare; the longest that fits is meant. `also` are operations."""
    odd = sorted((n for n in names if n and not n.isidentifier()), key=len, reverse=True)
    bare = "|".join(map(re.escape, odd)) or "(?!)"
    written: dict[str, str] = {}

    def stand_in(found: re.Match[str]) -> str:
        if not (name := found["quoted"] or found["bare"]):
            return found[0]  # A stratum's label, in which a quote or a column's name means nothing.
        if found["bare"] and is_number(name):
            raise InputError(f"{name} could be the number or the column. Write `{name}` for the column, or {name}.0.")
        symbol = "_" + re.sub(r"\W", "_", name) + f"_{len(written)}"  # Much the same to read, in an error.
        written[symbol] = name
        return f" {symbol} "

    pattern = rf"(?P<quote>[`'\"])(?P<quoted>.+?)(?P=quote)|(?<![\w.])(?P<bare>{bare})(?![\w.])|(?<=[\w)`])\[[^\]]*\]"
    expr = parse(re.sub(pattern, stand_in, text(formula), flags=re.IGNORECASE))
    for node in expr.walk():
        if isinstance(node, Call) and node.op not in (*OPERATORS, *NUMPY, *also):
            raise InputError(f"{node.op}(...) is about a model, not about columns. Use it in the fit's observe.")
    return substitute(expr, {symbol: Name(COLUMN + name) for symbol, name in written.items()})
