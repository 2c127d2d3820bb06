"""The keys of a fit, written out for each stratum. The rest of a fit then sees only plain names and columns."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from epicontrol.data.derived import COLUMN, with_columns
from epicontrol.data.table import Data
from epicontrol.errors import InputError, at_key, nearest
from epicontrol.model.arrays import NEEDS_STRATA
from epicontrol.model.expression.algebra import as_text
from epicontrol.model.expression.parse import parse
from epicontrol.model.expression.tree import Name, labels_in, stem
from epicontrol.model.flat import flat
from epicontrol.model.model import Model
from epicontrol.model.strata import RANKS, Strata, Values, single
from epicontrol.problems.observation import Observation


def with_own_values(model: Model, section: str, unknowns: Mapping[str, Any]) -> Model:
    """`model` with a first guess in each stratum, for each parameter that is one number and is fitted `per` stratum."""
    lists = {}
    for name in (name for name, own in unknowns.items() if own.per):
        if not model.strata:
            raise InputError(f"This asks for an estimate in each stratum. {NEEDS_STRATA}", (section, name, "per"))
        if name in model.parameters and name in flat(model).parameters:
            lists[name] = [model.parameters[name]] * len(model.strata)
    with at_key("model"):
        return model.with_values(**lists) if lists else model


def unknowns(model: Model, section: str, declared: Mapping[str, Any]) -> dict[str, Any]:
    """A vector's name stands for each of its values. An entry for one stratum overrides it there."""
    strata, found, known = flat(model).strata, dict[str, Any](), [*model.parameters, *model.compartments]
    for name, own in declared.items():
        with at_key(section, name):
            if name not in known:
                if not labels_in(name) and name not in model.uncertain and name not in model.controls:
                    raise InputError(f"'{name}' is not one of the model's parameters. {nearest(name, known)}")
                found[name] = own
            elif strata.rank(name) == 2:
                raise InputError(f"{name} is a matrix. Multiply it by a number or a vector, and estimate that.")
            else:
                found |= {each: own.replace(per=None) for each in strata.flat_names(name) if each not in found}
    return found


def observations(model: Model, data: Data, observe: Mapping[str, Observation]) -> dict[str, Observation]:
    strata, found = flat(model).strata, {}
    for name, own in observe.items():
        with at_key("observe", name):
            values, columns = strata.expand(parse(own.value)), data.by_stratum(name, model.strata)
            if values.ndim and not columns:
                data.numbers(name)
                cure = f'Write "sum({own.value})" for the total, or read a long table with stratum = "age".'
                raise InputError(f"{name} is one column, but {own.value} has {RANKS[values.ndim]}. {cure}")
            if columns and not values.ndim and name not in data.values:
                cure = "Remove any sum(...), or add a column of totals to the table."
                raise InputError(f"{name} has a column for each stratum, but {own.value} has {RANKS[0]}. {cure}")
            if not columns or not values.ndim:
                found[name] = own
                continue
            for position, (column, value) in enumerate(zip(columns, strata.fitted(values, 1), strict=True)):
                scale = own.scale and _in_stratum(own.scale, position, strata, data)
                found[column] = own.replace(value=as_text(value), scale=scale)
    return found


def states(model: Model, data: Data, entries: Mapping[str, float | str]) -> dict[str, float | str]:
    strata, found = flat(model).strata, dict[str, float | str]()
    declared = {"t", "pi", *model.uncertain, *model.compartments, *model.parameters, *model.definitions}
    for name, entry in entries.items():
        if name not in model.compartments:
            found[name] = entry
            continue
        with at_key("states", name):
            expr = with_columns(entry, [*data.values, *data.aliases])
            columns = [n for n in expr.names if n == name or stem(n) not in declared]
            values = strata.expand(expr, dict(_columns(columns, strata, data)))
            for own, value in zip(strata.flat_names(name), strata.fitted(values, strata.rank(name)).flat, strict=True):
                found.setdefault(own, as_text(value))
    return found


def _in_stratum(formula: str, position: int, strata: Strata, data: Data) -> str:
    """An expression of the columns, with those of one stratum."""
    expr = with_columns(formula, [*data.values, *data.aliases])
    return as_text(strata.fitted(strata.expand(expr, dict(_columns(expr.names, strata, data))), 1)[position])


def _columns(names: Iterable[str], strata: Strata, data: Data) -> Iterator[tuple[str, Values]]:
    for name in names:
        own = data.by_stratum(plain := name.removeprefix(COLUMN), strata.labels)
        yield name, strata.shaped(list(map(Name, own)), 1) if own else single(Name(plain))
