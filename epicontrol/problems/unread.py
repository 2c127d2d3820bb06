"""Names that are declared and never read. Over a catalogue model, such a name is usually a misspelt override."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

from epicontrol.errors import nearest
from epicontrol.model.declaration import is_list, one_or_more, plain
from epicontrol.model.expression.parse import normalise
from epicontrol.problems.problem import SHARED, Problem


def unread_warnings(problems: Sequence[Problem], written: Collection[str] = ()) -> Iterator[str]:
    """Names those `written` in a whole study's own text, and any other that looks mistaken.

    The others may be read by another problem, or be a catalogue model's, which the user cannot remove.
    """
    model = problems[0].model
    own = [plain(value) for problem in problems for key, value in problem if key not in SHARED]
    in_model = _words(model.to_dict())
    read = in_model | _words(own)
    used = [name for name in model.parameters if name in read]
    for name in (name for name in {**model.parameters, **model.uncertain} if name not in read):
        alike = get_close_matches(name.casefold(), [other.casefold() for other in used], cutoff=0.75)
        matrix = any(map(is_list, one_or_more(model.parameters.get(name))))  # No catalogue model brings one.
        if alike or matrix or name in (*written, *model.uncertain) or name.casefold() == "r0":
            cure = nearest(name, used) if alike else "Use it in a flow or in another parameter, or remove it."
            yield f"Nothing reads the parameter {name}, so it has no effect. {cure}"
    for name in (name for name in model.controls if name not in in_model):
        yield f"No flow reads the control {name}, so it cannot change the epidemic. Put it in a flow."


def _words(value: Any) -> set[str]:
    """The words in every text among these values."""
    if isinstance(value, str):
        return set(re.findall(r"\w+", normalise(value)))
    items = value.values() if isinstance(value, Mapping) else value if isinstance(value, list) else ()
    return {word for item in items for word in _words(item)}
