"""TOML text to a table, with the cure for the usual slips."""

import re
import tomllib
from typing import Any

from epicontrol.errors import InputError

_CURES = [
    ("^```", "Remove the lines of backticks around the study."),
    ("[“”‘’]", 'Replace the curly quotes with straight ones (").'),
    (r"^\s*[^\"'=#]*->", 'Put a flow in quotes: "S -> I" = "beta * S * I / N".'),
    (r"(^|[{,])\s*\w*[^\x00-\x7f]\w*\s*=", 'Put a name with letters beyond A to Z in quotes: "β" = 0.5.'),
    (r"=\s*\d+,\d", "Write numbers with a decimal point and no commas."),
    (r"=\s*-?\.\d", "Write a digit before the decimal point: 0.5."),
    (r"\\", "Write a path with forward slashes."),
    (r"=\s*([A-Za-z_(]|[\d.]+\s*[*/])", 'Put text and expressions in quotes: gamma = "1/14".'),
]
MAX_KEY_PARTS = 50
_LONG_KEY = re.compile(rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{MAX_KEY_PARTS}}}""")
"""tomllib's time and memory grow with the square of a dotted key's parts."""


def parse_toml(text: str) -> dict[str, Any]:
    text = re.sub("[\u00a0\u202f]", " ", text)  # Text copied from a page has no-break spaces.
    if found := _LONG_KEY.search(text):
        number = text.count("\n", 0, found.start()) + 1
        raise InputError(
            f"A key on line {number} has over {MAX_KEY_PARTS} parts, and no study has such a key. Remove it."
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("This TOML is nested too deeply. Remove the extra brackets.") from None
    except ValueError as error:
        found = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1].strip() if found else ""
        cure = next((cure for pattern, cure in _CURES if re.search(pattern, line)), "")
        if re.search("overwrite|twice|Duplicate", str(error)):
            cure = "A key may appear once. Give two flows between the same compartments a name each."
        shown = f"\n    {line[:120]}\n" if line else " "
        raise InputError(
            f"This is not valid TOML: {error}.{shown}{cure or 'Check the quotes, commas and brackets there.'}"
        ) from None
