"""Ready-made models, one TOML file each. Comments at its head list its rates, its durations and its shares."""

import re
import tomllib
from collections.abc import Mapping
from difflib import SequenceMatcher
from importlib.resources import files
from numbers import Real
from typing import Any

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.clock import SECONDS, singular
from epicontrol.language.declaration import one_or_more, words_in
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.parse import normalise, parse
from epicontrol.language.wording import figure
from epicontrol.model.flows import Flow, reach


def names() -> list[str]:
    return sorted(file.name.removesuffix(".toml") for file in files(__name__).iterdir() if file.name.endswith(".toml"))


def titles() -> dict[str, str]:
    return {name: tomllib.loads(_text(name))["title"] for name in names()}


def to_paste(name: str) -> str:
    """The model's own file. Its title becomes a comment, since the study may have one."""
    return re.sub(r'^title = "(.*)"', r"# \1", _text(name), count=1)


def _text(use: str) -> str:
    if (name := str(use).lower()) not in names():
        raise InputError(f"The catalogue has no model '{use}'. {nearest(name, names())}")
    return files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")


def _in_unit(use: str, unit: Any) -> dict[str, Any]:
    """The keys of a model, with its rates and durations converted from days. An unknown `unit` is left to the Model."""
    keys = tomllib.loads(_text(use))["model"]
    days = SECONDS.get(str(singular(unit)), SECONDS["day"]) / SECONDS["day"]
    if days == 1:
        return keys
    for heading, factor in (("Per day", days), ("In days", 1 / days)):
        for name in _names_after(use, heading):
            table = keys["parameters" if name in keys["parameters"] else "controls"]
            table[name] = _scaled(table[name], factor)
    return keys


def _names_after(use: str, heading: str) -> list[str]:
    """The names after one of the comments at the head of a model's file."""
    found = re.search(f"^# {heading}: (.*)", _text(use), flags=re.MULTILINE)
    return found[1].split(", ") if found else []


def _scaled(value: Any, factor: float) -> Any:
    if isinstance(value, list):
        return [_scaled(bound, factor) for bound in value]
    return float(f"{float(numeric(parse(str(value)), {})) * factor:.15g}")


def written_out(keys: Mapping[str, Any]) -> dict[str, Any]:
    """A model's keys, with those of the catalogue's model in place of any `use`."""
    own = {key: value for key, value in keys.items() if key != "use"}
    return own if keys.get("use") is None else _overridden(keys["use"], own)


def _overridden(use: str, keys: Mapping[str, Any]) -> dict[str, Any]:
    """The keys of the model called `use`, overridden by `keys`. Tables merge key by key."""
    with at_key("use"):
        base = _in_unit(use, keys.get("time_unit"))
    if isinstance(uncertain := keys.get("uncertain"), Mapping):
        base["parameters"] = {name: value for name, value in base["parameters"].items() if name not in uncertain}
    for key, value in keys.items():
        if not isinstance(value, Mapping) or not isinstance(base.get(key), Mapping):
            base[key] = value
        elif key == "flows":
            base[key] = override_flows(base[key], value)
        elif key == "controls":
            base[key] |= {name: _override_control(base[key].get(name), new) for name, new in value.items()}
        else:
            base[key] |= value
    given = {key: value for key, value in keys.items() if isinstance(value, Mapping)}
    if all(isinstance(base[key], Mapping) for key in ("compartments", "parameters", "flows")):
        _require_shares(use, given.get("parameters", {}))
        _require_one_way_in(base["flows"], given.get("flows", {}))
        _keep_population(base, given)
    return base


def _require_shares(use: str, parameters: Mapping[str, Any]) -> None:
    for name in _names_after(use, "Shares"):
        for value in one_or_more(parameters.get(name)):
            if isinstance(value, Real) and not 0 <= float(value) <= 1:
                percent = f" If {value:g}% is meant, write {value / 100:g}." if 1 < float(value) <= 100 else ""
                raise InputError(f"This is a share, from 0 to 1, not {value:g}.{percent}", ("parameters", name))


def _require_one_way_in(flows: Mapping[str, Any], given: Mapping[str, Any]) -> None:
    """Refuse a latent stage that is `given` beside the catalogue's infection, which would then count twice."""
    added = {Flow.read(key): "beta" in words_in(rate) for key, rate in given.items()}
    stages = [flow.route for flow, infects in added.items() if not infects]
    for old in map(Flow.read, flows):
        if old.name != "infection" or any(flow.route == old.route for flow in added):
            continue
        for flow, infects in added.items():
            if infects and flow.source == old.source and old.target in reach([flow.target], stages):
                cure = f'To replace it, call this "infection: {flow.arrow}". To have both, give it a rate too.'
                raise InputError(f'The catalogue\'s "{old.key}" would go on beside this. {cure}', ("flows", flow.key))


def _keep_population(keys: dict[str, Any], given: Mapping[str, Mapping[str, Any]]) -> None:
    """Take the people whom a study puts in other compartments out of S, so that all still add up to N."""
    own, shared = given.get("compartments", {}), one_or_more(keys.get("shared"))
    routes = [Flow.read(key).kind[1:] for key in keys["flows"]]
    joined = reach(["S"], [(a, b) for route in routes for a, b in (route, route[::-1])])
    hosts = [name for name in keys["compartments"] if name in joined and name not in ("S", *shared)]
    if "S" not in own and any(name in own and str(own[name]) not in ("0", "0.0") for name in hosts):
        population = keys["compartments"]["S"].partition(" - ")[0]
        keys["compartments"]["S"] = " - ".join([population, *hosts])
    formulas = [*keys["flows"].values(), *dict(keys.get("definitions", {})).values()]
    default = "N" not in {**given.get("parameters", {}), **given.get("uncertain", {})}
    if isinstance(own.get("S"), Real) and default and "N" in words_in(formulas):
        total = sum(float(value) for name, value in own.items() if isinstance(value, Real) and name in ("S", *hosts))
        if abs(total / keys["parameters"]["N"] - 1) > 0.01:
            raise InputError(
                f"The compartments hold {figure(total)} people, but the flows divide by N, which is a million unless "
                f"you give it. Add N = {total:.10g}.",
                ("parameters", "N"),
            )


def _override_control(bounds: list[Any] | None, new: Any) -> Any:
    return {"bounds": bounds, **new} if bounds and isinstance(new, Mapping) else new


def overrides(keys: Mapping[str, Any]) -> dict[str, str]:
    """The names that a model's `keys` set over a model from the catalogue, each with its table."""
    tables = ("compartments", "parameters", "uncertain", "definitions", "controls") if keys.get("use") else ()
    return {normalise(name): table for table in tables for name in keys.get(table, ())}


def override_flows(base: dict[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """`base` with the `given` flows. Each replaces the one of its name or, having none, the one on its route."""
    flows, catalogued = dict(base), [Flow.read(key) for key in base]
    for key, rate in given.items():
        with at_key("flows", key):
            new = Flow.read(key)
        old = next((f for f in catalogued if (f.name == new.name if new.name else f.route == new.route)), None)
        if old and old.route == new.route:
            key = old.key
        elif old:
            del flows[old.key]
        elif twin := next((f for f in catalogued if f.route == new.route and _is_misspelt(new.name, f.name)), None):
            cure = f"To replace that, write '{twin.name}'. To add to it, choose a name less like it."
            raise InputError(f'This would be a second flow beside "{twin.key}". {cure}', ("flows", key))
        flows[key] = rate
    return flows


def _is_misspelt(name: str | None, known: str | None) -> bool:
    """Whether a name looks like a slip for a `known` one. One that builds on it, as "infection2" does, is meant."""
    if not name or not known:
        return False
    name, known = name.casefold().removesuffix("s"), known.casefold().removesuffix("s")
    return name == known or (
        known not in name and name not in known and SequenceMatcher(a=name, b=known).ratio() > 0.85
    )
