"""The keys of `[model]`, each read and checked by itself: controls with their histories, and values by stratum."""

import unicodedata
from collections.abc import Callable, Mapping
from itertools import permutations
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field, PlainValidator, StrictBool

from epicontrol.data.parameters import NEEDS_STRATA, NO_STRATA, read_by_stratum
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.axes import Along, Axes, Labels, like
from epicontrol.language.clock import SECONDS, Period, Time, singular
from epicontrol.language.declaration import (
    AT_IMPORT,
    OR_FALSE,
    Declaration,
    Finite,
    FlatNamed,
    Formula,
    FrozenDict,
    Many,
    Named,
    NotNegative,
    Positive,
    Table,
    Whole,
    Written,
    choice,
    formula,
    is_list,
    or_table,
    pair,
    require_known,
)
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.parse import label, normalise
from epicontrol.language.expression.tree import Expr, labels_in, stem
from epicontrol.language.glossary import Glossary
from epicontrol.language.steps import FromColumn, MovingSteps, Steps, as_step, function_of_time, is_moving
from epicontrol.language.wording import listed
from epicontrol.model.strata import Extent, Strata, checked_labels

Reading = Annotated[str, choice("mean", "minimum")]
"""What a feedback law responds to, among the cases of an uncertain model."""
COST = Written(Formula, [Formula])


def cost(value: Any) -> float | str:
    """Validates a law's cost. A list, with a value for each stratum, becomes the text of that list."""
    if is_list(value) and any(map(is_list, value)):
        raise InputError("Declare the matrix as a parameter, and write its name here.")
    return f"[{', '.join(str(formula(each)) for each in value)}]" if is_list(value) else formula(value)


class Law(Declaration):
    """u = idle - look_ahead * (the slope in u of the rate at which `perception` changes) / cost, within its bounds.

    Args:
        perception: ψ, the expression of the compartments that the law reacts to.
        cost: κ, a number or an expression, or a list by stratum. It may name a parameter that a fit estimates.
        look_ahead: τ, in the model's unit of time.
        active: `[from, to]`. Outside it the control is idle.
        on: Under uncertainty, whether the law follows the "mean" of what the cases call for, or the "minimum".
    """

    perception: Annotated[str, BeforeValidator(formula)]
    cost: Annotated[float | str, PlainValidator(cost), COST]
    look_ahead: Positive = 1.0
    active: Period | None = None
    on: Reading = "mean"


class ByFeedback(Declaration):
    """A history that reacts to the state.

    Args:
        feedback: The law that the control follows.
    """

    feedback: Law

    def costing(self, cost: Expr) -> Self:
        """The same law at another `cost`: that of one stratum's control."""
        return self.model_construct(feedback=Law.model_construct(**{**dict(self.feedback), "cost": cost}))


History = Steps | FromColumn | ByFeedback
HISTORIES = Written(History, [Steps | FromColumn])


def _history(value: Any) -> History | tuple[History, ...]:
    if is_list(value) and len(value) and all(isinstance(each, Mapping | Steps) for each in value):
        return like(value, map(_steps, value))
    if isinstance(value, Mapping) and "feedback" in value:
        return ByFeedback(**value)
    return value if isinstance(value, ByFeedback) else _steps(value)


def _steps(value: Any) -> Steps | FromColumn:
    if isinstance(history := function_of_time(value), Steps) and history.linear:
        raise InputError("A control holds its value between steps. Remove this key.", ("linear",))
    return history


class ControlVariable(Declaration):
    """What a plan may choose.

    Args:
        bounds: `[lower, upper]`, as numbers or expressions of parameters.
        idle: The value when nothing is done. By default 0, or the bound nearest to 0.
        history: What it does in fits, in simulations and before a plan: `steps`, a `column` or a `feedback` law.
        per: With strata, one control for each "stratum" or each "pair"; or for each label of an axis, by its name.
            By default, or if false, one for all.
    """

    model_config = AT_IMPORT
    inheritable = ("bounds",)

    bounds: Annotated[tuple[Formula, Formula], BeforeValidator(lambda value: pair(value))]
    idle: Formula | None = None
    history: Annotated[History | tuple[History, ...], PlainValidator(_history), HISTORIES] | None = None
    per: Annotated[str | None, OR_FALSE, Written(Literal["stratum", "pair", False], str)] = None

    @property
    def law(self) -> Law | None:
        return self.history.feedback if isinstance(self.history, ByFeedback) else None


def is_table(value: Any) -> bool:
    """Whether this names a file or a data set."""
    return isinstance(value, Mapping) and bool(value.keys() & {"path", "dataset"})


def in_stratum_order(value: Any, labels: Labels) -> Any:
    """A value that has labels or an axis of its own, as lists in the order of the strata's `labels`.

    It may be a table by label or of `values`, a Series or a DataFrame, or name a file. With several axes, any list
    learns which it belongs to. Any other value is returned as it is.
    """
    if isinstance(value, Mapping) and any(label(str(key)) in labels.every for key in value.keys() - {"axis"}):
        return _by_label(value, labels)
    if isinstance(value, Mapping) and "values" in value and not hasattr(value["values"], "iloc"):
        require_known(value, ["values", "axis"])
        with at_key("axis"):
            axes = labels.named(value["axis"]) if "axis" in value else ()
        own = value["values"]
        return _on_axes(own, labels, axes) if is_list(own) else in_stratum_order(own, labels)
    if is_table(value) or hasattr(value, "iloc") or (isinstance(value, Mapping) and "values" in value):
        if not labels and not is_table(value):
            raise InputError(NO_STRATA)
        return read_by_stratum(value if isinstance(value, Mapping) else {"values": value}, labels)
    return _on_axes(value, labels, ()) if is_list(value) and bool(getattr(value, "ndim", True)) else value


def _by_label(table: Mapping[Any, Any], labels: Labels) -> Any:
    """A table from the labels of some axes. Each entry may be another, for the other axes."""
    given = {label(str(key)): own for key, own in table.items() if key != "axis" or key in labels.every}
    with at_key("axis"):
        choices = [labels.ordered(labels.named(table["axis"]))] if len(given) < len(table) else labels.subsets
    shared = {axes: len(given.keys() & labels.along(axes)) for axes in choices}
    axes, *rivals = (own for own in choices if shared[own] == max(shared.values()))
    if exact := [own for own in (axes, *rivals) if given.keys() == set(labels.along(own))]:
        if len(exact) > 1:
            raise InputError(f'These are the labels of more than one axis. Say which: add axis = "{exact[0][0]}".')
        axes = exact[0]
    own = labels.along(axes)
    if unknown := [key for key in given if key not in own]:
        raise InputError(f"'{unknown[0]}' is not a stratum. {nearest(unknown[0], own)}")
    if missing := [each for each in own if each not in given]:
        raise InputError(f"There is no value for {listed(missing)}. Give one for each stratum.")
    rest = labels.along(name for name in labels.axes if name not in axes)
    if rest and all(isinstance(each, Mapping) and set(map(str, each)) & rest.every.keys() for each in given.values()):
        return _on_axes([cell for each in own for cell in _by_label(given[each], rest)], labels, (*axes, *rest.axes))
    if rest and len(own) != len(rest) and all(is_list(each) and len(each) == len(rest) for each in given.values()):
        return _on_axes([cell for each in own for cell in given[each]], labels, (*axes, *rest.axes))
    return _on_axes([in_stratum_order(given[each], own) for each in own], labels, axes)


def _on_axes(values: Any, labels: Labels, axes: Axes) -> Any:
    """A list on the `axes` that it is given in, or that its shape shows; in the model's order of them.

    Lists that are nested one deep for each axis are a vector. A square list of lists on its axes is a matrix.
    """
    if not labels.crossed or (isinstance(values, Along) and not axes):
        return values
    cells = np.array(values, dtype=object)
    what = f"This is {' × '.join(map(str, cells.shape))}" if cells.ndim > 1 else f"This list has {len(cells)} values"
    tables = [
        own
        for own in ([axes] if axes else permutations(labels.axes, cells.ndim))
        if cells.shape == tuple(labels.size([a]) for a in own)
    ]
    square = cells.ndim == 2 and len(cells) == len(cells.T)
    if not axes:
        if cells.ndim > 1 and len(tables) > 1:
            both = ", ".join(f'"{name}"' for name in tables[0])
            matrix = f', or axis = "{tables[0][0]}" for a matrix' if square else ""
            raise InputError(
                f"{what}, which fits more than one axis. Write {{ values = ..., axis = [{both}] }} for a table{matrix}."
            )
        axes = (
            tables[0] if cells.ndim > 1 and tables else labels.of_length(len(cells) * (square or cells.ndim == 1), what)
        )
    size, copies = labels.size(axes), 2 if square and axes not in tables else 1
    if axes not in tables and cells.shape != (size,) * copies:
        raise InputError(f"{what}, but the axis {' by '.join(axes)} has {size:,} labels. Correct either.")
    order = [copy * len(axes) + axes.index(name) for copy in range(copies) for name in labels.ordered(axes)]
    cells = cells.reshape([labels.size([name]) for name in axes] * copies).transpose(order)
    return Along(cells.reshape((size,) * copies).tolist(), labels.ordered(axes))


def one_or_each(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """A validator of one value, a list or a matrix. `read` validates a value; a matrix holds only formulas."""

    def each(values: Any, read: Callable[[Any], Any]) -> tuple[Any, ...]:
        found = []
        for position, value in enumerate(values):
            with at_key(position):
                found.append(read(value))
        return like(values, found)

    def validate(value: Any) -> Any:
        if not is_list(value) or not getattr(value, "ndim", 1):
            return read(value)
        return each(value, (lambda row: each(row, formula)) if all(map(is_list, value)) else read)

    return validate


def for_each(form: Any) -> Written:
    """For the schema, the ways to write a value of this `form` by stratum: one, a list, a matrix or a table."""
    entry = Written(form, [Formula], {str: Formula})
    return Written(form, "ByStratum", [Written(form, [object])], {str: Written(entry, {str: object})})


def require_shape(value: Any, labels: Labels) -> None:
    """Refuse a list or a matrix that does not fit the strata with these `labels`."""
    if not isinstance(value, tuple):
        return
    count = labels.size(labels.named(value.axes)) if isinstance(value, Along) else len(labels)
    if not count:
        raise InputError(f"This must be a number, or an expression in quotes. A list is for strata. {NEEDS_STRATA}")
    widths = sorted({len(row) for row in value if isinstance(row, tuple)})
    if widths and (len(value), *widths) != (count, count):
        shape = f"{len(value)} × {listed(map(str, widths), 'or')}"
        raise InputError(f"This matrix is {shape}, but {count} strata need {count} × {count}. Correct either.")
    if len(value) != count:
        raise InputError(f"This list has {len(value)} values for {count} strata. Give one for each.")


def with_entries(declared: Mapping[str, Any], given: Mapping[str, Any], labels: Labels) -> dict[str, Any]:
    """`declared` with some values replaced. A name such as beta[65+] replaces those of the strata that it names."""
    found = {name: given.get(name, old) for name, old in declared.items()}
    for name, value in given.items():
        if (family := stem(name)) in found and family != name:
            old = in_stratum_order(found[family], labels)
            own = Extent(getattr(old, "axes", tuple(labels.axes)) if is_list(old) else ())
            strata, picked = Strata(labels), labels.positions(labels_in(name)[0], own.axes)
            wide = Extent(labels.ordered([*own.axes, *picked]))
            cells = strata.shaped(strata.fitted(strata.shaped(old if own.axes else [old], own), wide), wide).cells
            for index in np.ndindex(*(1 if axis in picked else labels.size([axis]) for axis in wide.axes)):
                cells[tuple(picked.get(axis, k) for axis, k in zip(wide.axes, index, strict=True))] = value
            found[family] = Along(cells.flat, wide.axes) if labels.crossed else tuple(cells.flat)
    return found


UNITS = Written(Literal[(*SECONDS, *(f"{unit}s" for unit in SECONDS))])


def _parameter(value: Any) -> float | str | Steps | MovingSteps | FromColumn:
    if is_moving(value := as_step(value)):
        return value if isinstance(value, MovingSteps) else MovingSteps(**value)
    return function_of_time(value) if isinstance(value, Mapping | Steps | FromColumn) else formula(value)


def _dynamics(value: Any) -> Any:
    if isinstance(value, str) and value != "continuous":
        raise InputError('This must be "continuous", or a step such as { euler = 1 }.')
    return None if value == "continuous" else value


class Euler(Declaration):
    """Discrete time.

    Args:
        euler: The step, in the model's unit of time.
    """

    euler: Positive


class KnownState(Declaration):
    """A state that a run takes up when it gets there.

    Args:
        time: When it holds.
        state: Every compartment's value then.
        others: Those of any auxiliary states and stages. One that is left out goes on as it was.
    """

    time: Time
    state: FlatNamed[NotNegative]
    others: Table[Finite] = FrozenDict()

    @property
    def values(self) -> dict[str, float]:
        return {**self.state, **self.others}


class Auxiliary(Declaration):
    """A state that is not people, such as debt or fatigue. It may be negative, and is no part of R0.

    Args:
        derivative: Its rate of change.
        initial: Its value at the start: a number, or an expression of parameters.
    """

    derivative: Formula
    initial: Formula = 0.0


MAX_LABEL = 200


def _label(text: str) -> str:
    """A label on one line, with single spaces."""
    text = " ".join(text.split())
    if not text or any(unicodedata.category(letter) in ("Cc", "Cs") or letter in "\ufffe\uffff" for letter in text):
        raise InputError('A label needs words that can be printed, such as "People in hospital". Write some.')
    if len(text) > MAX_LABEL:
        raise InputError(f"This label has {len(text):,} characters, and the limit is {MAX_LABEL}. Shorten it.")
    return text


class ModelKeys(Declaration):
    """The keys of a `Model`, each valid by itself. `Model` documents them, and checks that they fit together."""

    strata: Annotated[Labels, PlainValidator(checked_labels), Written([str | int], {str: [str | int]})] = Labels()
    shared: Annotated[tuple[Annotated[str, AfterValidator(normalise)], ...], Many] = ()
    compartments: Named[Annotated[Any, PlainValidator(one_or_each(formula)), for_each(Formula)]]
    parameters: Named[
        Annotated[Any, PlainValidator(one_or_each(_parameter)), for_each(Formula | Steps | MovingSteps | FromColumn)]
    ] = FrozenDict()
    uncertain: Named[Distribution] = FrozenDict()
    controls: Named[Annotated[ControlVariable, or_table("bounds")]] = FrozenDict()
    definitions: Named[Formula] = FrozenDict()
    flows: Table[Formula]
    stages: Named[Annotated[Whole, Field(ge=1)]] = FrozenDict()
    auxiliary: Named[Auxiliary] = FrozenDict()
    infections: tuple[Annotated[str, AfterValidator(normalise)], ...] | None = None
    start: Time | None = None
    time_unit: Annotated[str, choice(*SECONDS), BeforeValidator(singular), UNITS] = "day"
    dynamics: Annotated[Euler | None, BeforeValidator(_dynamics), Written(Literal["continuous"], Euler)] = None
    stochastic: StrictBool = False
    restart: KnownState | None = None
    labels: Named[Annotated[str, AfterValidator(_label)]] = FrozenDict()


def glossary_of(model: ModelKeys) -> Glossary:
    return model._remembered("glossary", lambda: Glossary.of(model.labels, model.strata.every))
