"""Values that differ by stratum, as a Model declares them: lists, matrices, tables by label, and files."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from epicontrol.errors import InputError, at_key
from epicontrol.language.declaration import Formula, Written, formula, is_list
from epicontrol.language.expression.parse import label
from epicontrol.language.expression.tree import labels_in, stem
from epicontrol.language.wording import listed
from epicontrol.model.strata import Strata

NEEDS_STRATA = 'Add strata to the model, as in strata = ["0-19", "20-64", "65+"].'
PICK_A_ROW = 'To read one row, give [data] a by or a where; or write here, say, where = { location = "06" }.'
NO_STRATA = f"A table here gives a value for each stratum, or each pair. {NEEDS_STRATA} {PICK_A_ROW}"
GROUP = "group"
"""The key under which a study tells a parameter's table whose data it has."""


def is_table(value: Any) -> bool:
    """Whether this names a file or a data set."""
    return isinstance(value, Mapping) and bool(value.keys() & {"path", "dataset"})


def in_order(value: Any, labels: Sequence[str]) -> Any:
    """What has labels of its own, as lists in the order of the strata. A Model holds the numbers, not the file."""
    if is_table(value) or hasattr(value, "iloc"):
        if not labels and not is_table(value):
            raise InputError(NO_STRATA)
        from epicontrol.data.parameters.source import read_by_stratum

        return read_by_stratum(value if is_table(value) else {"values": value}, labels)
    if isinstance(value, Mapping) and (given := {label(str(key)): own for key, own in value.items()}).keys() & labels:
        for key in given:
            Strata(labels).position(key)
        if missing := [each for each in labels if each not in given]:
            raise InputError(f"There is no value for {listed(missing)}. Give one for each stratum.")
        return [in_order(given[each], labels) for each in labels]
    return value


def one_or_each(read: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """`read`, for one value or for each in a list. A matrix holds numbers and expressions."""

    def each(values: Any, read: Callable[[Any], Any]) -> tuple[Any, ...]:
        found = []
        for position, value in enumerate(values):
            with at_key(position):
                found.append(read(value))
        return tuple(found)

    def validate(value: Any) -> Any:
        if not is_list(value) or not getattr(value, "ndim", 1):
            return read(value)
        return each(value, (lambda row: each(row, formula)) if all(map(is_list, value)) else read)

    return validate


def for_each(form: Any) -> Written:
    """What `in_order` and then `one_or_each` read."""
    entry = Written(form, [Formula], {str: Formula})
    return Written(form, "ByStratum", [Written(form, [Formula])], {str: entry})


def require_shape(value: Any, count: int) -> None:
    if not isinstance(value, tuple):
        return
    if not count:
        raise InputError(f"This must be a number, or an expression in quotes. A list is for strata. {NEEDS_STRATA}")
    widths = sorted({len(row) for row in value if isinstance(row, tuple)})
    if widths and (len(value), *widths) != (count, count):
        shape = f"{len(value)} × {listed(map(str, widths), 'or')}"
        raise InputError(f"This matrix is {shape}, but {count} strata need {count} × {count}. Correct either.")
    if len(value) != count:
        raise InputError(f"This list has {len(value)} values for {count} strata. Give one for each.")


def with_entries(declared: Mapping[str, Any], given: Mapping[str, Any], labels: Sequence[str]) -> dict[str, Any]:
    """`declared` with some values replaced. A name such as beta[65+] replaces one stratum's."""
    found = {name: given.get(name, old) for name, old in declared.items()}
    for name, value in given.items():
        if (whole := stem(name)) in found and whole != name:
            entries = list(old) if is_list(old := in_order(found[whole], labels)) else [old] * len(labels)
            entries[labels.index(labels_in(name)[0])] = value
            found[whole] = tuple(entries)
    return found
