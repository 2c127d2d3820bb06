"""Finding the columns that hold one quantity for each stratum, such as cases[0-19] and cases[20+]."""

from collections.abc import Collection, Mapping, Sequence

from epicontrol.data.names import matching
from epicontrol.data.strata import date_hint, match, some
from epicontrol.errors import InputError


def stratified(
    column: str, strata: Sequence[str], names: Collection[str], source: str, aliases: Mapping[str, str]
) -> list[str] | None:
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
            f"{source} has no {family} for {some(missing)}. It has {some([*unread, *found.values()])}. {cure}"
        )
    return [families[family][found[position]] for position in range(len(strata))]


def in_spelling(column: str, strata: Sequence[str]) -> str:
    """A name such as cases[0 to 19], with its label as `strata` spell it. Any other name is left as it is."""
    for family, labels in _families({column: column}).items():
        if (position := match((label.strip("\"' ") for label in labels), strata)[0]) is not None:
            return f"{family}[{strata[position]}]"
    return column


def _families(names: Mapping[str, str]) -> dict[str, dict[str, str]]:
    """Columns by stem and label. Either may hold a bracket itself, so a name is cut at every one."""
    families: dict[str, dict[str, str]] = {}
    for written, name in names.items():
        for cut in (cut for cut, letter in enumerate(written) if letter == "[" and written.endswith("]")):
            families.setdefault(written[:cut].strip(), {})[written[cut + 1 : -1]] = name
    return families
