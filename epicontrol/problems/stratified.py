"""The keys of a fit, written out for each stratum. The rest of a fit then sees only plain names and columns."""

import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from epicontrol.data.columns import COLUMN, with_columns
from epicontrol.data.strata import in_spelling
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.axes import Along
from epicontrol.language.expression.algebra import as_text
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import ACROSS_STRATA, Expr, Name, labels_in, stem
from epicontrol.model.flat import flat
from epicontrol.model.model import Model
from epicontrol.model.strata import RANKS, Extent, Strata, Values, by_stratum, labels_per, single
from epicontrol.problems.observation import Observation
from epicontrol.problems.states import declared_names

TOTAL = re.compile(r"\s*sum\s*\((.+)\)\s*")


def with_own_values(model: Model, section: str, unknowns: Mapping[str, Any]) -> Model:
    """`model` with a first guess in each stratum, for each parameter that is one number and is fitted by stratum."""
    lists: dict[str, Any] = {}
    for name, own in unknowns.items():
        with at_key(section, name, "per"):
            if own.per == "pair":
                raise InputError('A matrix cannot be estimated. Write "stratum", or the name of an axis.')
            axes = {*labels_per(model.strata, own.per, "This asks for an estimate").axes}
        if (family := stem(name)) != name and model.strata:
            with at_key(section, name):
                axes |= model.strata.positions(
                    labels_in(name)[0], getattr(model.parameters.get(family), "axes", ())
                ).keys()
        if axes and family in model.parameters and (extent := flat(model).strata.extent(family)).rank < 2:
            wider = model.strata.ordered([*axes, *extent.axes, *getattr(lists.get(family), "axes", ())])
            if wider != extent.axes:
                strata, value = flat(model).strata, model.parameters[family]
                values = (
                    strata.shaped(value, Extent(getattr(value, "axes", extent.axes)))
                    if isinstance(value, tuple)
                    else single(value)
                )
                entries = strata.fitted(values, Extent(wider))
                lists[family] = Along(entries, wider) if model.strata.crossed else entries
    with at_key("model"):
        return model.with_values(**lists) if lists else model


def unknowns(model: Model, section: str, declared: Mapping[str, Any], others: Collection[str]) -> dict[str, Any]:
    """The `declared` entries of the `section` "estimate" or "varying", by their plain names.

    A vector's name stands for each of its values, but for those with an entry of their own, here or in `others`.
    """
    strata, found, known = flat(model).strata, dict[str, Any](), [*model.parameters, *model.compartments]
    for name, own in declared.items():
        with at_key(section, name):
            if stem(name) in known and strata.rank(stem(name)) == 2:
                raise InputError(f"{stem(name)} is a matrix. Multiply it by a number or a vector, and estimate that.")
            if name in known:
                for each in strata.flat_names(name):
                    if each == name or each not in others:
                        found[each] = declared.get(each, own).replace(per=None)
            elif labels_in(name) or name in model.uncertain or name in model.controls:
                found.setdefault(name, own)
            else:
                raise InputError(f"'{name}' is not one of the model's parameters. {nearest(name, known)}")
    return found


def with_totals(model: Model, data: Data, observe: Iterable[str]) -> Data:
    """`data` with the sum over the strata, for each key such as "sum(cases)". It is blank where any stratum is."""
    for name in observe:
        with at_key("observe", name):
            if name in data.values or not (total := TOTAL.fullmatch(name)):
                continue
            if not (columns := data.along_axes(total[1], model.strata)):
                data.numbers(total[1])
                raise InputError(f"{total[1]} is one column, so there is nothing to add up. Remove sum(...) here.")
            values = np.array([data.unsmoothed(column) for column in columns])
            data = data.with_column(name, values.sum(axis=0), np.sum([*map(data.unsmoothed_half_widths, columns)], 0))
            if data.gaps == "accumulate" and not np.isnan(values[:, np.isnan(data.values[name])]).all():
                raise InputError(
                    f"The strata of {total[1]} are blank in different rows, so their counts cover different spans "
                    "and cannot be added. Observe each stratum."
                )
    return data


def observations(model: Model, data: Data, observe: Mapping[str, Observation]) -> dict[str, Observation]:
    """`observe` by the table's own columns.

    A name stands for its column in each stratum, unless one has its own entry.
    """
    strata, found = flat(model).strata, dict[str, Observation]()
    for name, own in observe.items():
        with at_key("observe", name):
            values, columns = strata.expand(parse(own.value)), data.along_axes(name, model.strata)
            if columns and values.ndim:
                for place, column in zip(strata.places(extent := Extent(columns.axes)), columns, strict=True):
                    found.setdefault(column, _observed_in(own, values, place, extent, strata, data))
                continue
            if columns and name not in data.values:
                raise InputError(
                    f"{name} has a column for each stratum, but {own.value} has {RANKS[0]}. "
                    f'In its place, write "sum({name})" for their total, or "{columns[-1]}" for one of them.'
                )
            data.numbers(column := in_spelling(name, model.strata))
            if stratum := next(iter(set(labels_in(column)) & model.strata.every.keys()), None):
                extent = Extent(model.strata.ordered(model.strata.positions(stratum, values.extent.axes)))
                found[column] = _observed_in(own, values, (stratum,), extent, strata, data)
            elif values.ndim:
                cure = f'Write "sum({own.value})" for the total, or read a long table with stratum = "age".'
                raise InputError(f"{name} is one column, but {own.value} has {values.extent}. {cure}")
            else:
                found[name] = own
    return found


def states(model: Model, data: Data, entries: Mapping[str, float | str]) -> dict[str, float | str]:
    """The `entries` of `states`, with one for each stratum's compartment."""
    strata, found = flat(model).strata, dict[str, float | str]()
    declared = {*declared_names(model), *model.uncertain}
    for name, entry in entries.items():
        if stem(name) not in model.compartments:
            found[name] = entry
            continue
        with at_key("states", name):
            expr = _parse_with_columns(entry, strata, data, declared)
            columns = [n for n in expr.names if n == stem(name) or stem(n) not in declared]
            values = strata.expand(expr, dict(_column_values(columns, strata, data, declared)))
            if (rank := strata.rank(name)) and columns and not values.ndim and len(model.strata) > 1:
                cure = 'Read a long table with stratum = "age", or multiply by a vector of shares.'
                raise InputError(f"{name} has {RANKS[rank]}, but this reads one column for them all. {cure}")
            if not rank and not values.ndim and not any(getattr(n, "op", "") in ACROSS_STRATA for n in expr.walk()):
                found[name] = entry
            elif labels_in(name):
                found[name] = as_text(strata.entry(values, labels_in(name), strata.vector))
            else:
                for own, value in zip(strata.flat_names(name), strata.fitted(values, strata.extent(name)), strict=True):
                    found.setdefault(own, as_text(value))
    return found


def _observed_in(
    own: Observation, values: Values, place: tuple[str, ...], extent: Extent, strata: Strata, data: Data
) -> Observation:
    """An observation whose expression has these `values`, for one `place` among rows of this `extent`."""
    with at_key("scale"):
        scale = own.scale and as_text(strata.entry(_of_columns(own.scale, strata, data), place, extent))
    with at_key("trials"):
        columns = own.trials and data.along_axes(own.trials, strata.labels)
        trials = strata.entry(strata.shaped(columns, Extent(columns.axes)), place, extent) if columns else own.trials
    value = as_text(strata.entry(values, place, extent)) if values.ndim else own.value
    return own.replace(value=value, scale=scale, trials=trials)


def _of_columns(formula: str, strata: Strata, data: Data) -> Values:
    expr = _parse_with_columns(formula, strata, data)
    return strata.expand(expr, dict(_column_values(expr.names, strata, data)))


def _parse_with_columns(formula: float | str, strata: Strata, data: Data, declared: Collection[str] = ()) -> Expr:
    names = [*data.values, *data.aliases, *by_stratum(data.values, strata.labels)]
    return with_columns(formula, [name for name in names if stem(name) not in declared], also=ACROSS_STRATA)


def _column_values(
    names: Iterable[str], strata: Strata, data: Data, declared: Collection[str] = ()
) -> Iterator[tuple[str, Values]]:
    """Each of the columns `names` with its `Values`: a vector, if the table has it for each stratum."""

    def written(column: str) -> Name:
        """Backticks keep a column apart from what the model calls by the same name."""
        return Name(f"{COLUMN}{column}{COLUMN}" if stem(column) in declared else column)

    for name in names:
        own = data.along_axes(plain := name.removeprefix(COLUMN), strata.labels)
        yield name, strata.shaped(list(map(written, own)), Extent(own.axes)) if own else single(written(plain))
