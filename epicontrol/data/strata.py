"""The labels of strata, in the spellings that files give them."""

import math
import re
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import permutations

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.dates import month_number, written
from epicontrol.data.names import matching, slug
from epicontrol.errors import InputError
from epicontrol.language.axes import JOINT, Labels

Ages = tuple[int, float]
"""The first age of a band, and the first beyond it, which may be infinite."""

_DASH = re.compile("[‐‑‒–—―−]")
_UNIT = re.compile(r"^(aged?s?[_.]?|[xy]_?(?=\d|ge|lt))|(?<=[\d+])(years?(old)?|yrs?|y|ans|anni|anos|años|jahre)")
_CLOSED = re.compile(r"(\d{1,3})(?:-{1,2}|to|_|a|à|bis)(\d{1,3})")
_OPEN = re.compile(r"(\d{1,3})(?:\+|_?plus|(?:and|or|&)(?:over|older|above|more|up))|(?:>=|≥|ge)(\d{1,3})")
_UNDER = re.compile(r"(?:<|under|lt)(\d{1,3})")
_INTERVAL = re.compile(r"([\[(])(\d{1,3}|-inf)(?:\.0)?[,;](\d{1,3}|\+?inf)(?:\.0)?([\])])")
_MANGLED = re.compile(r"X(\d{1,3})\.(\d{0,3})")


def ages(label: str) -> Ages | None:
    """The whole years that a label such as "0-4", "0 to 4", "[0,5)" or "75+" covers."""
    if found := _MANGLED.fullmatch(label):  # R's read.csv makes X0.4 and X75. of the names 0-4 and 75+.
        return int(found[1]), int(found[2]) + 1 if found[2] else math.inf
    word = _UNIT.sub("", _without_spaces(label))
    if found := _CLOSED.fullmatch(word):
        return int(found[1]), int(found[2]) + 1
    if found := _OPEN.fullmatch(word):
        return int(found[1] or found[2]), math.inf
    if found := _UNDER.fullmatch(word):
        return 0, int(found[1])
    if found := _INTERVAL.fullmatch(word):
        first = int(found[2]) + (found[1] == "(") if found[2].isdigit() else 0
        return first, int(found[3]) + (found[4] == "]") if found[3].isdigit() else math.inf
    return None


def match(labels: Iterable[str], strata: Sequence[str]) -> list[int | None]:
    """Each label's position among `strata`, by the strictest spelling that fits one stratum and no other."""
    if isinstance(strata, Labels) and strata.crossed:
        return [_crossed_position(label, strata) for label in labels]
    tables, labels = _spellings(tuple(strata)), list(labels)
    found = {
        label: next((known[word] for spelling, known in tables if (word := spelling(label)) in known), None)
        for label in set(labels)
    }
    return [found[label] for label in labels]


def _crossed_position(label: str, strata: Labels) -> int | None:
    """That of a label with a part for each axis: in their order if it can be, and otherwise in any."""
    if len(parts := label.split(JOINT)) == len(axes := list(strata.axes.values())):
        for order in permutations(parts):
            places = [match([part.strip()], own)[0] for part, own in zip(order, axes, strict=True)]
            if None not in places:
                return int(np.ravel_multi_index(places, list(map(len, axes))))  # type: ignore[arg-type]
    return None


@lru_cache(maxsize=16)
def _spellings(strata: tuple[str, ...]) -> list[tuple[Callable[[str], object], dict[object, int]]]:
    """For each way to normalise a label, strictest first: that function, and the strata's positions by their forms."""
    tables: list[tuple[Callable[[str], object], dict[object, int]]] = []
    for spelling in (text, _without_spaces, _canonical):
        counts = Counter(spelt := [spelling(text(stratum)) for stratum in strata])
        tables.append((spelling, {word: position for position, word in enumerate(spelt) if counts[word] == 1}))
    return tables


def date_hint(labels: Iterable[str], strata: Sequence[str]) -> str:
    """A sentence on the first label that looks like an age band which a spreadsheet took for a date, if any does."""
    if not any(ages(text(stratum)) for stratum in strata) or not (dated := next(filter(_is_date, labels), None)):
        return ""
    return (
        f"'{dated}' looks like a date: a spreadsheet makes dates of labels such as 5-9 and 10-14. "
        'Format those cells as text and type them again, or write them as "5 to 9".'
    )


def quoted(labels: Sequence[str]) -> str:
    """The first few labels, in quotes, for a message."""
    first = ", ".join(f"'{label}'" for label in labels[:6])
    return f"{first} and {len(labels) - 6:,} more" if len(labels) > 6 else first


def _is_date(label: str) -> bool:
    parts = re.findall(r"\d+|[^\W\d_]+", label)
    with_month = len(parts) == 2 and any(map(str.isdigit, parts)) and any(map(month_number, parts))
    return bool(with_month or written(label) or re.fullmatch(r"[34]\d{4}", label))


def _without_spaces(label: str) -> str:
    return _DASH.sub("-", label).replace(" ", "").casefold()


def _canonical(label: str) -> object:
    """What a label means, whatever its spelling: a number, a band of ages, or a slug."""
    if re.fullmatch(r"[-+]?[0-9.]+", label):
        with suppress(ValueError):
            return float(label)
    # Beside digits, punctuation carries the meaning: <5 is not 5+.
    return ages(label) or (label if re.search(r"\d", label) else slug(label) or label)


def stratum_columns(
    column: str, strata: Sequence[str], names: Collection[str], source: str, aliases: Mapping[str, str]
) -> list[str] | None:
    """The names of the columns `column[label]`, in the order of `strata`; None if there are no such columns."""
    families = _families({**aliases, **{name: name for name in names}})
    if not (family := matching(column, families, source, {})):
        return None
    # An alias may spell the label of a column in a second way.
    labels, found = list({name: label for label, name in families[family].items()}.values()), dict[int, str]()
    positions = match(labels, strata)
    for label, position in zip(labels, positions, strict=True):
        if position is not None and (other := found.setdefault(position, label)) != label:
            raise InputError(f"'{other}' and '{label}' in {source} are both '{strata[position]}'. Spell it one way.")
    if not found and matching(column, names, source, aliases):
        return None
    if missing := [stratum for position, stratum in enumerate(strata) if position not in found]:
        unread = [label for label, position in zip(labels, positions, strict=True) if position is None]
        cure = date_hint(unread, strata) or "Give the table and strata the same labels."
        raise InputError(
            f"{source} has no {family} for {quoted(missing)}. It has {quoted([*unread, *found.values()])}. {cure}"
        )
    return [families[family][found[position]] for position in range(len(strata))]


def in_spelling(column: str, strata: Sequence[str]) -> str:
    """A name such as cases[0 to 19], with its label as `strata` spell it. Any other name is left as it is."""
    for family, labels in _families({column: column}).items():
        for own in map(strata.along, strata.subsets) if isinstance(strata, Labels) else [strata]:
            if (position := match((label.strip("\"' ") for label in labels), own)[0]) is not None:
                return f"{family}[{own[position]}]"
    return column


def _families(names: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Columns by stem and label. Either may hold a bracket itself, so a name is cut at every one."""
    families: dict[str, dict[str, str]] = {}
    for spelt, name in names.items():
        for cut, letter in enumerate(spelt):
            if letter == "[" and spelt.endswith("]"):
                families.setdefault(spelt[:cut].strip(), {})[spelt[cut + 1 : -1]] = name
    return families
