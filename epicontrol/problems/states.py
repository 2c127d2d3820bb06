"""`states`: every compartment read from a table, and so the columns as expressions of the compartments."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from epicontrol.data.columns import COLUMN, derive_ranges, with_columns
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.declaration import Declaration, Whole, Written, formula, require_table
from epicontrol.language.expression.algebra import as_text, negated, slope
from epicontrol.language.expression.evaluate import numeric, rewrite, substitute
from epicontrol.language.expression.tree import TIME, ZERO, Expr, Name, Number
from epicontrol.language.wording import listed
from epicontrol.model.equations import Equations
from epicontrol.model.flat import Flat
from epicontrol.model.model import Model
from epicontrol.problems.observation import Observation

HALVINGS = 20
"""Starts further back than this would together weigh under a millionth."""

Formulas = Mapping[str, float | str]


class LastRows(Declaration):
    """The end state is the mean of runs from the last few rows.

    Args:
        last: How many rows.
    """

    last: Annotated[Whole, Field(ge=1)]


RESTARTS = Written(Literal["last", "halving"], LastRows)


def entry(value: Any) -> float | str:
    """Validates an entry of `states`.

    Text is parsed later, once the table's names, which may hold spaces, are known.
    """
    return value if isinstance(value, str) else formula(value)


def restart_rule(value: Any) -> str | LastRows | None:
    if isinstance(value, str) and value not in ("last", "halving"):
        raise InputError(f"""'{value}' is not an option. Write "last", {{ last = 3 }} or "halving".""")
    return value if isinstance(value, str | LastRows | None) else LastRows(**require_table(value))


def restart_weights(rule: str | LastRows, rows: int) -> np.ndarray:
    """The weights of the runs from the last few rows, the latest last. Halving is eq. 25 of Calafiore et al. (2020)."""
    if rule == "halving":
        weights = 0.5 ** np.arange(min(rows, HALVINGS), 0, -1)
        return np.append(2 * weights[0], weights[1:])
    count = min(rows, rule.last if isinstance(rule, LastRows) else 1)
    return np.full(count, 1 / count)


@dataclass(frozen=True)
class TableStates:
    """The compartments as the table gives them, at the `times` of its complete rows.

    `exprs` are each one's expression of the estimated constants and of `known`, which holds columns and inputs at those
    times. `weights` are the `restart_weights`.
    """

    exprs: Mapping[str, Expr]
    times: np.ndarray
    known: Mapping[str, np.ndarray]
    weights: np.ndarray

    def at(self, constants: Mapping[str, float]) -> np.ndarray:
        """The states (compartments × times), given the estimated `constants`."""
        values, found = {**self.known, **constants}, np.empty((len(self.exprs), len(self.times)))
        for row, expr in zip(found, self.exprs.values(), strict=True):
            row[:] = numeric(expr, values)
        return found

    def first_case(self, constants: Mapping[str, float], infected: list[str]) -> int:
        """The first of the rows in which anyone is infected; or 0."""
        states = self.at(constants)[[name in infected for name in self.exprs]]
        return int((states > 0).any(axis=0).argmax())


def declared_names(model: Model | Flat) -> set[str]:
    """The names that an entry does not take for columns."""
    return {"t", "pi", *model.compartments, *model.parameters, *model.definitions, *model.controls}


def _parsed(states: Formulas, model: Flat, data: Data) -> dict[str, Expr]:
    """Each entry as an expression, with `COLUMN` before its columns: the undeclared names, and the entry's own."""
    if name := min(states.keys() - model.compartments.keys(), default=None):
        raise InputError(f"'{name}' is not a compartment. {nearest(name, model.compartments)}", ("states", name))
    if hidden := [name for name in model.compartments if name not in states]:
        raise InputError(
            f'This leaves {listed(hidden)} hidden. Read every compartment from the columns, as in S = "N - I - R". '
            'If the data do not give them all, use observe in place of states, with method = "collocation".',
            ("states",),
        )
    declared, found = declared_names(model), {}
    for name in model.compartments:
        with at_key("states", name):
            expr = with_columns(states[name], [n for n in (*data.values, *data.aliases) if n not in declared])
            own = [n for n in expr.names if n == name or not (n in declared or n.startswith(COLUMN))]
            found[name] = substitute(expr, {column: Name(COLUMN + column) for column in own})
            for column in _column_names(found[name]):
                data.numbers(column.removeprefix(COLUMN))
    return found


def with_sums(states: Formulas, model: Flat, data: Data) -> Data:
    """`data` with a column for each entry whose own columns cannot be worked back, such as "recovered + dead"."""
    exprs = _parsed(states, model, data)
    solved = _solved_for_columns(exprs)
    for name, expr in exprs.items():
        only_columns = set(_column_names(expr)) == expr.names
        if only_columns and expr.names - solved.keys():
            data = data.with_column(str(states[name]).strip(), *derive_ranges(states[name], data))
    return data


def observations(states: Formulas, model: Flat, data: Data) -> dict[str, Observation]:
    """What each column measures, found by solving the entries for their columns."""
    exprs = _parsed(states, model, data)
    if not (solved := _solved_for_columns(exprs)):
        raise InputError('No entry is a column, or a sum of them. Write one as I = "positives".', ("states",))
    order = dict.fromkeys(column for expr in exprs.values() for column in _column_names(expr) if column in solved)
    return {column.removeprefix(COLUMN): Observation(value=as_text(solved[column])) for column in order}


def first_values(states: Formulas, model: Flat, data: Data) -> dict[str, str]:
    """The initial values that the first row gives; none if it has a blank."""
    exprs = _parsed(states, model, data)
    first = {name: Number(float(values[0])) for name, values in _column_numbers(exprs, data).items()}
    if not np.isfinite([number.value for number in first.values()]).all():
        return {}
    return {name: as_text(substitute(expr, first)) for name, expr in exprs.items()}


def bind_states(
    states: Formulas, rule: str | LastRows, data: Data, times: np.ndarray, equations: Equations
) -> TableStates:
    written, exprs = _parsed(states, equations.model, data), dict[str, Expr]()
    inputs = {name: steps for name, steps in equations.known_inputs().items() if name not in equations.varying}

    def state(name: str, chain: tuple[str, ...] = ()) -> Expr:
        def meaning(node: Expr) -> Expr | None:
            if not isinstance(node, Name) or node.name.startswith(COLUMN):
                return None
            resolved = equations.resolve(node)
            return substitute(resolved, {n: state(n, (*chain, name)) for n in resolved.names & written.keys()})

        if name in chain:
            circle = " -> ".join([*chain, name])
            raise InputError(f"These are read from each other: {circle}. Read one from a column.", ("states", name))
        if name not in exprs:
            exprs[name] = rewrite(written[name], meaning)
        return exprs[name]

    columns = _column_numbers(written, data)
    for name in written:
        if other := min(state(name).names - {*columns, *inputs, *equations.free, TIME}, default=None):
            cure = "An entry may read columns, other entries, and parameters that are not in varying."
            raise InputError(f"This reads {other}, which the table does not give. {cure}", ("states", name))
    complete = ~np.isnan(list(columns.values())).any(axis=0)
    if not complete.any():
        raise InputError("No row has all of these columns filled. Fill some in, or use observe.", ("states",))
    known = {**columns, **{name: steps.at(times) for name, steps in inputs.items()}, TIME: times}
    known = {name: values[complete] for name, values in known.items()}
    return TableStates(
        {n: exprs[n] for n in written}, times[complete], known, restart_weights(rule, int(complete.sum()))
    )


def _column_names(expr: Expr) -> list[str]:
    names = (node.name for node in expr.walk() if isinstance(node, Name))
    return list(dict.fromkeys(name for name in names if name.startswith(COLUMN)))


def _column_numbers(exprs: Mapping[str, Expr], data: Data) -> dict[str, np.ndarray]:
    return {name: data.numbers(name.removeprefix(COLUMN)) for expr in exprs.values() for name in _column_names(expr)}


def _solved_for_columns(exprs: Mapping[str, Expr]) -> dict[str, Expr]:
    """Each column that can be written as an expression of the compartments, by substitution.

    At each step the simplest entry that is linear in its one unsolved column is solved for it.
    """
    solved: dict[str, Expr] = {}
    for _ in exprs:
        for name, expr in sorted(exprs.items(), key=lambda entry: entry[1].size):
            left = [column for column in _column_names(expr) if column not in solved]
            if len(left) == 1 and (factor := slope(expr := substitute(expr, solved), left[0])) not in (None, ZERO):
                assert factor
                solved[left[0]] = (Name(name) + negated(substitute(expr, {left[0]: ZERO}))) / factor
                break
    return solved
