"""What a forecast hub takes, from its `tasks.json` and `validations.yml`. The schema is read from version 2 on."""

import json
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from datetime import date
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

from epicontrol.data.cells import text
from epicontrol.data.files import read_text
from epicontrol.errors import InputError
from epicontrol.hub.files import populations
from epicontrol.hub.layout import END, REFERENCE, SYNONYMS

MAX_BYTES = 20_000_000
WEDNESDAY, SUNDAY, RESPICAST_LAG = 2, 6, -10
"""In ECDC's RespiCast hubs a round is a Wednesday, and horizon 1 is the week that ended on the Sunday before."""
AFTER_THE_REFERENCE = re.compile(r"\[horizon\] \w+ after the reference_date")
"""How FluSight, and the hubs that follow it, describe a target's end date."""


class Allowed(NamedTuple):
    """The values, as text, that a hub takes for a task id or an output type's id. `allowed` includes the `required`."""

    required: tuple[str, ...]
    allowed: tuple[str, ...]


class Output(NamedTuple):
    """An output type, such as quantile. If it is `required`, a forecast of its task must give it."""

    ids: Allowed
    required: bool
    integer: bool
    bounds: tuple[float, float]


class Task(NamedTuple):
    """One of a round's model tasks. `ids` are keyed by our name for the column, and `names` hold the hub's."""

    round: int
    ids: Mapping[str, Allowed]
    names: Mapping[str, str]
    outputs: Mapping[str, Output]
    unit: str | None
    """What a horizon counts, such as "week"."""
    lag: int | None
    """The days from the reference date to the end date of horizon 0, or None if the hub does not show them."""
    checks_ends: bool | None
    """Whether the hub refuses an end date that is not the reference date plus the horizon; None if that is unknown."""
    derived: frozenset[str]
    """The ids that follow from the others."""
    counts: bool
    """Whether its targets are counts."""

    @property
    def mandatory(self) -> bool:
        """Whether every submission must hold it. It may be left out if any of its ids has only optional values."""
        free = (own for name, own in self.ids.items() if name not in (REFERENCE, *self.derived))
        return all(own.required or not own.allowed for own in free)


class Ceiling(NamedTuple):
    """The highest value that a hub takes, for some `targets` or with none for all. `rule` says so in words."""

    rule: str
    targets: list[str]
    maximum: float | Mapping[str, float]
    """One number, or one for each location."""


@dataclass(frozen=True)
class Hub:
    """A hub's rules. `config` is what they were read from, as JSON, without the nulls that TOML could not hold.

    `unchecked` names the hub's own validations that are not applied here. It is None if their file was not at hand.
    """

    config: str = field(compare=False, repr=False)
    tasks: tuple[Task, ...] = field(hash=False, repr=False)
    ceilings: tuple[Ceiling, ...] = field(hash=False, repr=False)
    unchecked: tuple[str, ...] | None = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return dict(json.loads(self.config))

    @property
    def names(self) -> dict[str, str]:
        """The hub's name for each of its task ids, by ours."""
        return {ours: theirs for task in self.tasks for ours, theirs in task.names.items()}

    def taking(self, kind: str) -> list[Task]:
        """The tasks that take the output type `kind`."""
        return [task for task in self.tasks if kind in task.outputs]


def as_hub(given: Any) -> Hub | None:
    """A `Hub` from the path of its `tasks.json` or of its folder, or from the contents of that file."""
    if given is None or isinstance(given, Hub):
        return given
    if isinstance(given, str | PathLike):
        given = _read_config(Path(given))
    elif not isinstance(given, Mapping):
        raise InputError('This must be the path of the hub\'s tasks, in quotes: "hub-config/tasks.json".')
    try:
        config = _without_nulls(given)
        if tasks := tuple(_tasks(config)):
            kept = {key: config[key] for key in ("rounds", "derived_task_ids", "validations") if key in config}
            own = config.get("validations", {})
            ceilings = tuple(Ceiling(**each) for each in own.get("ceilings", ()))
            return Hub(json.dumps(kept, default=str), tasks, ceilings, tuple(own["unchecked"]) if own else None)
        fault = "it lists no task"
    except KeyError as error:
        fault = f"it lacks the key {error}"
    except (TypeError, AttributeError, ValueError, RecursionError):
        fault = "a value is of the wrong kind"
    raise InputError(f"This is not a hub's tasks, in version 2 or later: {fault}. Name its hub-config/tasks.json.")


def _read_config(path: Path) -> Any:
    if path.is_dir():
        path = path / "tasks.json" if (path / "tasks.json").exists() else path / "hub-config" / "tasks.json"
    try:
        config = json.loads(read_text(path, MAX_BYTES))
    except (json.JSONDecodeError, RecursionError) as error:
        raise InputError(f"'{path}' is not JSON ({error}). Copy the hub's raw tasks.json afresh.") from None
    if isinstance(config, dict) and any(path.with_name(name).is_file() for name in ("validations.yml", "admin.json")):
        config["validations"] = _validations(path.with_name("validations.yml"))
    return config


def _validations(path: Path) -> dict[str, Any]:
    """What a hub's validations.yml adds to the standard checks of hubValidations.

    That is whether it checks `end_dates`, its `ceilings`, and the names of the rest, which stay `unchecked`.
    """
    import yaml

    found: dict[str, Any] = {"end_dates": False, "ceilings": [], "unchecked": []}
    content = read_text(path, MAX_BYTES) if path.is_file() else ""
    try:
        for scope, stages in (yaml.load(content, yaml.BaseLoader) or {}).items():  # It reads R's !expr as text.
            for name, check in ((stages or {}).get("validate_model_data") or {}).items():
                function, args = check["fn"] if scope == "default" else "", check.get("args") or {}
                if function == "opt_check_tbl_horizon_timediff":
                    found["end_dates"] = True
                elif ceiling := _ceiling(function, args, path.resolve().parents[1]):
                    found["ceilings"].append(ceiling._asdict())
                else:
                    found["unchecked"].append(name)
    except InputError:
        raise
    except (yaml.YAMLError, KeyError, TypeError, AttributeError, ValueError, RecursionError):
        raise InputError(f"'{path}' is not a hub's list of validations. Copy the hub's raw file afresh.") from None
    return found


def _ceiling(function: str, args: Mapping[str, Any], hub: Path) -> Ceiling | None:
    """The ceiling that a validation `function` sets: counts below the population, or FluSight's two maxima.

    Else None.
    """
    targets = _target_names(args.get("targets", ""))
    if function == "cstm_check_tbl_value_max":
        return Ceiling(f"at most {args['max_value']}", targets, float(args["max_value"]))
    table = hub / args.get("popn_file_path", "auxiliary-data/locations.csv")
    if function not in ("opt_check_tbl_counts_lt_popn", "cstm_check_tbl_value_max_popn_frac") or not table.is_file():
        return None
    sizes = populations(table, args.get("location_col", "location"), args.get("popn_col", "population"))
    if "popn_frac" not in args:
        return Ceiling("below the population", targets, {place: math.nextafter(n, 0) for place, n in sizes.items()})
    share = float(args["popn_frac"])
    return Ceiling(f"at most {100 * share:g}% of the population", targets, {at: share * n for at, n in sizes.items()})


def _target_names(given: Any) -> list[str]:
    """The targets that a validation names, in YAML or in R, as in `list(target = 'wk inc flu hosp')`."""
    if not isinstance(given, str):
        return [
            name for own in (given.values() if isinstance(given, Mapping) else given) for name in _target_names(own)
        ]
    if given.startswith(("list(", "c(")):
        return [name for _, name in re.findall(r"(['\"])(.*?)\1", given)]
    return [] if given in ("", "null", "NULL", "~") else [given]


def _without_nulls(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _without_nulls(own) for key, own in value.items() if own is not None}
    return [_without_nulls(own) for own in value if own is not None] if isinstance(value, list) else value


def _tasks(config: Mapping[str, Any]) -> Iterator[Task]:
    for number, each in enumerate(config["rounds"]):
        for task in each["model_tasks"]:
            given = task["task_ids"]
            names = {name if SYNONYMS.get(name) in given else SYNONYMS.get(name, name): name for name in given}
            ids = {ours: _allowed(given[theirs]) for ours, theirs in names.items()}
            outputs = {kind: _output(kind, own) for kind, own in task["output_type"].items()}
            targets = task.get("target_metadata", ())
            units = {own.get("time_unit") for own in targets}
            unit = units.pop() if len(units) == 1 else None
            checks_ends = config.get("validations", {}).get("end_dates")
            lag = 0 if checks_ends or unit != "week" else _weekly_lag(ids)
            if checks_ends is None and lag != 0:
                checks_ends = False
            elif checks_ends is None and any(AFTER_THE_REFERENCE.search(t.get("description", "")) for t in targets):
                checks_ends = True
            listed = each.get("derived_task_ids", config.get("derived_task_ids", ()))
            derived = frozenset(ours for ours, theirs in names.items() if theirs in listed)
            counts = {own.get("target_units") for own in targets} == {"count"}
            yield Task(number, ids, names, outputs, unit, lag, checks_ends, derived, counts)


def _weekly_lag(ids: Mapping[str, Allowed]) -> int | None:
    """The days from the reference date to the end of horizon 0. No key of a hub's tasks states them.

    They follow from its lists, if the first and the last end date agree. Otherwise the weekdays may show them.
    """
    try:
        starts, ends = ([date.fromisoformat(day) for day in ids[name].allowed] for name in (REFERENCE, END))
        horizons = list(map(int, ids["horizon"].allowed))
        first, last = ((end(ends) - end(starts)).days - 7 * end(horizons) for end in (min, max))
    except (KeyError, ValueError):  # It has no horizons, or no dates.
        return 0
    if first == last and len(horizons) > 1:
        return first
    start_days, end_days = ({day.weekday() for day in days} for days in (starts, ends))
    if start_days & end_days:
        return 0
    return RESPICAST_LAG if (start_days, end_days) == ({WEDNESDAY}, {SUNDAY}) else None


def _allowed(given: Mapping[str, Any]) -> Allowed:
    lists = (given.get(key, []) for key in ("required", "optional"))
    required, optional = (tuple(map(text, own if isinstance(own, list) else [own])) for own in lists)
    return Allowed(required, (*required, *optional))


def _output(kind: str, given: Mapping[str, Any]) -> Output:
    """The rules of one output type. Before version 4 of the schema, it was required if any of its ids was."""
    samples, value = given.get("output_type_id_params"), given["value"]
    ids = _allowed(given["output_type_id"] if kind == "quantile" else given.get("output_type_id", {}))
    required = given.get("is_required", samples.get("is_required") if samples else ids.required)
    bounds = float(value.get("minimum", -math.inf)), float(value.get("maximum", math.inf))
    return Output(ids, bool(required), value.get("type") == "integer", bounds)
