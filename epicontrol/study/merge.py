"""A scenario's keys laid over a study's. Tables merge key by key, and anything else is replaced."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from epicontrol.errors import InputError, at_key
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.parse import normalise
from epicontrol.model.catalogue import override_flows

Place = tuple[str, ...]

SHORT: dict[Place, str] = {
    ("model", "controls", "*"): "bounds",
    ("fit", "estimate", "*"): "bounds",
    ("fit", "varying", "*"): "bounds",
    ("fit", "observe", "*"): "value",
}
"""Where a bare value stands for a table that holds it under one key."""
SOURCES = {"path", "dataset", "values"}
KINDS: dict[Place, set[str]] = {
    ("model", "parameters", "*"): {"steps", *SOURCES},
    ("model", "compartments", "*"): SOURCES,
    ("model", "controls", "*", "history"): {"steps", "column", "feedback"},
    ("model", "uncertain", "*"): set(Distribution.model_fields),
}
"""Keys that say what kind of thing a table is. A table of another kind takes the old one's place whole."""
RIVALS: dict[Place, set[str]] = {("control",): {"minimize", "maximize"}, ("data",): SOURCES}
"""Keys of which a table holds one."""


def merged(old: Any, new: Any, place: Place = ()) -> Any:
    if place[1:] == ("method",) and isinstance(new, Mapping):
        old = old if isinstance(old, Mapping) else {"name": old or "collocation"}
        old = old if new.get("name") in (None, old.get("name", "collocation")) else {}
    if old is not None and (key := _at(SHORT, place)):
        old, new = (value if isinstance(value, Mapping) else {key: value} for value in (old, new))
    if not isinstance(old, Mapping) or not isinstance(new, Mapping) or _replaces(old, new, place):
        return new
    if place == ("model", "flows"):
        with at_key("model"):
            return override_flows(dict(old), new)
    if place[:2] == ("control", "policy") and len(place) == 3:
        old, new = _reshaped(old, new)
    rivals, spelt = RIVALS.get(place, set()), {normalise(key): key for key in old}
    found = {key: value for key, value in old.items() if key not in rivals or key in new or not rivals & new.keys()}
    for key, value in new.items():
        key = spelt.get(normalise(key), key)
        found[key] = merged(old.get(key), value, (*place, key))
    return _certain(found, new) if place == ("model",) else found


def nested(table: Mapping[str, Any]) -> dict[str, Any]:
    """With each key such as "model.parameters.cap" written out as tables."""
    found: dict[str, Any] = {}
    for key, value in table.items():
        for part in reversed(parts(key)):
            value = {part: value}
        found = _joined(found, value, key)
    return found


def parts(key: str) -> Place:
    """A part that holds a dot is in quotes."""
    found = re.findall(r"""\s*(?:"([^"]*)"|'([^']*)'|([^.]+))\s*\.?""", key)
    return tuple("".join(groups).strip() for groups in found) or (key,)


def leaves(table: Mapping[str, Any], place: Place = ()) -> Iterator[tuple[Place, Any]]:
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from leaves(value, (*place, key))
        else:
            yield (*place, key), value


def words_in(values: list[Any]) -> set[str]:
    """Those of every value, however deep in tables, and of no key."""
    texts = (str(value) for _, value in leaves({str(place): value for place, value in enumerate(values)}))
    return {word for text in texts for word in re.findall(r"\w+", normalise(text))}


def _at(rules: Mapping[Place, Any], place: Place) -> Any:
    return rules.get((*place[:2], "*", *place[3:])) if len(place) > 2 else None


def _replaces(old: Mapping[str, Any], new: Mapping[str, Any], place: Place) -> bool:
    if not new:
        return place[:2] == ("control", "policy")
    kinds = _at(KINDS, place) or set()
    return bool(kinds & new.keys() - old.keys()) or ("steps" in old and "column" in new)


def _reshaped(old: Mapping[str, Any], new: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Without the keys of a shape that are set to false, or that the new ones contradict."""
    spells, gone = {"max_change", "min_duration", "min_gap"}, {key for key, own in new.items() if own is False}
    kept = {key: own for key, own in new.items() if key not in gone}
    gone |= {"fixed"} if kept.keys() - {"active"} else set()
    gone |= spells if "window" in kept else {"window"} if spells & kept.keys() else set()
    return {key: own for key, own in old.items() if key not in gone}, kept


def _certain(model: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """An uncertain parameter that is given a value is certain."""
    uncertain, given, again = model.get("uncertain"), changes.get("parameters"), changes.get("uncertain", {})
    if not all(isinstance(table, Mapping) for table in (uncertain, given, again)):
        return model
    gone = set(map(normalise, changes["parameters"])) - set(map(normalise, again))
    return model | {"uncertain": {name: own for name, own in model["uncertain"].items() if normalise(name) not in gone}}


def _joined(first: Any, second: Any, key: str) -> dict[str, Any]:
    if not isinstance(first, Mapping) or not isinstance(second, Mapping):
        raise InputError("Another key here sets this too. Keep one.", (key,))
    return {**first, **{name: _joined(first[name], own, key) if name in first else own for name, own in second.items()}}
