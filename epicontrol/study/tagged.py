"""Values as JSON and back, exactly. What JSON lacks is an object with one key, its tag, as in {"$date": "2020-03-01"}.

Only the types that are listed here can be made, and nothing is imported or evaluated. The tags, and the fields of
`RECORDS`, are part of a stored fit: add to them, and rename none.
"""

import json
import math
from collections.abc import Callable, Mapping
from dataclasses import fields
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.data.table import Data
from epicontrol.errors import Check
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions
from epicontrol.simulation.run import Run

RECORDS: dict[str, Any] = {"$data": Data, "$decisions": Decisions, "$run": Run}
READERS: dict[str, Callable[[Any], Any]] = {
    "$float": float,
    "$date": date.fromisoformat,
    "$dates": lambda texts: tuple(map(date.fromisoformat, texts)),
    "$datetime": datetime.fromisoformat,
    "$tuple": tuple,
    "$set": frozenset,
    "$pairs": dict,
    "$array": np.array,
    "$check": lambda own: Check(*own),
    "$steps": lambda own: Steps.of(*own),
    "$table": lambda columns: pd.concat([pd.Series(**own) for own in columns], axis=1),
}


def dumps(value: Any) -> str:
    """On one line, so that a change of line endings leaves its checksum as it is."""
    return json.dumps(_tagged(value), separators=(",", ":"), allow_nan=False)


def loads(text: str | bytes) -> Any:
    return json.loads(text, object_hook=_untagged)


def _untagged(own: dict[str, Any]) -> Any:
    if len(own) != 1 or not (tag := next(iter(own))).startswith("$"):
        return own
    return RECORDS[tag](**own[tag]) if tag in RECORDS else READERS[tag](own[tag])


def _tagged(value: Any) -> Any:
    match value:
        case np.generic():
            return _tagged(value.item())
        case float() if not math.isfinite(value):
            return {"$float": str(value)}
        case None | str() | int() | float():
            return value
        case date():
            return {"$datetime" if isinstance(value, datetime) else "$date": value.isoformat()}
        case Mapping() if all(isinstance(key, str) and not key.startswith("$") for key in value):
            return {key: _tagged(own) for key, own in value.items()}
        case Mapping():
            return {"$pairs": [_tagged(list(pair)) for pair in value.items()]}
        case list():
            return list(map(_tagged, value))
        case Check():
            return {"$check": _tagged(list(value))}
        case tuple() if value and all(type(own) is date for own in value):
            return {"$dates": [own.isoformat() for own in value]}
        case tuple():
            return {"$tuple": _tagged(list(value))}
        case frozenset():
            return {"$set": _tagged(sorted(value, key=str))}
        case np.ndarray():
            return {"$array": value.tolist() if np.isfinite(value).all() else _tagged(value.tolist())}
        case Steps():
            return {"$steps": _tagged([value.times, value.values, value.linear])}
        case pd.DataFrame():
            return {"$table": [_tagged(_column(own)) for _, own in value.items()]}
    tag = {kind: tag for tag, kind in RECORDS.items()}[type(value)]
    return {tag: {each.name: _tagged(getattr(value, each.name)) for each in fields(value)}}


def _column(own: pd.Series) -> dict[str, Any]:
    """The keywords that make it again. Only times have a type that their values do not show."""
    return {"name": own.name, "data": own.tolist()} | ({"dtype": str(own.dtype)} if own.dtype.kind == "M" else {})
