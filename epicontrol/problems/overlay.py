"""How some keys of a study are laid over others. Tables merge key by key, and anything else is replaced."""

from collections.abc import Iterator, Mapping
from typing import Any

from epicontrol.errors import at_key
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.parse import normalise
from epicontrol.model.catalogue import override_flows
from epicontrol.problems.shape import NO_RULE, RULE

Place = tuple[str, ...]
"""The path of a key in a study, such as ("model", "parameters", "beta"). In a rule, "*" stands for any name."""

SHORTHANDS: dict[Place, str] = {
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
EXCLUSIVE: dict[Place, set[str]] = {("control",): {"minimize", "maximize"}, ("data",): SOURCES}
"""Keys of which a table holds one."""


def overlay(old: Any, new: Any, place: Place = ()) -> Any:
    """The `new` value laid over the `old`, at `place` in a study."""
    if place[1:] == ("method",) and isinstance(new, Mapping):
        old = old if isinstance(old, Mapping) else {"name": old} if old else {}
        old = old if new.get("name") in (None, old.get("name", "collocation")) else {}
    if old is not None and (key := _rule_at(SHORTHANDS, place)):
        old, new = (value if isinstance(value, Mapping) else {key: value} for value in (old, new))
    if not isinstance(old, Mapping) or not isinstance(new, Mapping) or _replaces(old, new, place):
        return new
    if place == ("model", "flows"):
        with at_key("model"):
            return override_flows(dict(old), new)
    if place[:2] == ("control", "policy") and len(place) == 3:
        old, new = _shapes_to_merge(old, new)
    exclusive, spelt = EXCLUSIVE.get(place, set()), {normalise(key): key for key in old}
    found = {
        key: value for key, value in old.items() if key not in exclusive or key in new or not exclusive & new.keys()
    }
    for key, value in new.items():
        key = spelt.get(normalise(key), key)
        found[key] = overlay(old.get(key), value, (*place, key))
    return _without_settled_uncertainty(found, new) if place == ("model",) else found


def _rule_at(rules: Mapping[Place, Any], place: Place) -> Any:
    return rules.get((*place[:2], "*", *place[3:])) if len(place) > 2 else None


def _replaces(old: Mapping[str, Any], new: Mapping[str, Any], place: Place) -> bool:
    """Whether the `new` table is of another kind than the `old`, and so replaces it whole."""
    if not new:
        return place[:2] == ("control", "policy")
    kinds = _rule_at(KINDS, place) or set()
    return bool(kinds & new.keys() - old.keys()) or ("steps" in old and "column" in new)


def _shapes_to_merge(old: Mapping[str, Any], new: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A control's `old` and `new` shape, without the keys that are set to false or that the new ones contradict."""
    spells, gone = {"max_change", "min_duration", "min_gap"}, {key for key, own in new.items() if own is False}
    kept = {key: own for key, own in new.items() if key not in gone}
    gone |= {"fixed"} if kept.keys() - {"active"} else set()
    gone |= set(NO_RULE) if "on" in kept else set(RULE) if kept.keys() & set(NO_RULE) else set()
    gone |= spells if "window" in kept else {"window"} if spells & kept.keys() else set()
    return {key: own for key, own in old.items() if key not in gone}, kept


def _without_settled_uncertainty(model: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """The merged `model`, in which a parameter that `changes` gives a value is no longer uncertain."""
    uncertain, given, again = model.get("uncertain"), changes.get("parameters"), changes.get("uncertain", {})
    if not all(isinstance(table, Mapping) for table in (uncertain, given, again)):
        return model
    gone = set(map(normalise, changes["parameters"])) - set(map(normalise, again))
    return model | {"uncertain": {name: own for name, own in model["uncertain"].items() if normalise(name) not in gone}}


def leaves(table: Mapping[str, Any], place: Place = ()) -> Iterator[tuple[Place, Any]]:
    """Each value in nested tables that is not itself a table with keys, with its place."""
    for key, value in table.items():
        if isinstance(value, Mapping) and value:
            yield from leaves(value, (*place, key))
        else:
            yield (*place, key), value
