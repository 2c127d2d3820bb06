"""What one cell holds. Anything that is not plainly a number or an ISO date stays text."""

import math
import re
from contextlib import suppress
from datetime import date
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError
from epicontrol.model.clock import moment

Cell = float | date | str

_BLANKS = ("", "NA", "NaN", "nan")
_NUMBER = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][+-]?[0-9]+)?")
_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}([T ].+)?")


def cell(value: Any) -> Cell:
    if isinstance(value, str):
        return _from_text(value.strip())
    if pd.isna(value) is True:
        return ""
    if isinstance(value, pd.Period):
        value = value.end_time.floor("s")
    if isinstance(value, date | np.datetime64):
        return moment(value)
    if isinstance(value, Real | Decimal) and not isinstance(value, bool) and math.isfinite(value):
        return float(value)
    return str(value)


def _from_text(text: str) -> Cell:
    if text in _BLANKS:
        return ""
    if _NUMBER.fullmatch(text) and math.isfinite(float(text)):
        return float(text)
    if _DATE.fullmatch(text):
        with suppress(InputError):
            return moment(text)
    return text
