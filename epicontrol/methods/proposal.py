"""What a method of planning hands back."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.methods.check import Outcome
from epicontrol.problems.results import Check


@dataclass(frozen=True)
class Proposal:
    """A checked policy, which is constant from each of `steps` to the next. `checks` are the method's own.

    `cases` counts those of an uncertain model that it was solved for, and `law` holds a feedback law's settings.
    """

    status: str
    outcome: Outcome
    steps: np.ndarray
    checks: tuple[Check, ...]
    added: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    cases: int | None = None
    law: Mapping[str, Any] | None = None
