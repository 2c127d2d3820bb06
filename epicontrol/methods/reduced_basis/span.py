"""The stretch of the scenarios that a fit reads."""

import math
from dataclasses import dataclass

import numpy as np

from epicontrol.errors import InputError
from epicontrol.methods.reduced_basis.method import ReducedBasis
from epicontrol.model.clock import Clock
from epicontrol.problems.bound import BoundFit

REACH, LENGTH = 28, 365
"""The defaults, in days."""
FEWEST_STEPS, MOST_STEPS = 100, 730


@dataclass(frozen=True)
class Span:
    """The scenarios have `steps` of `step`. A mode covers the model's `times`, after any of `shifts` steps."""

    step: float
    steps: int
    times: np.ndarray
    shifts: range
    reach: float
    """The last time to which the modes go."""

    @property
    def columns(self) -> int:
        return len(self.times) + self.shifts[-1]


def reach_of(method: ReducedBasis, clock: Clock) -> float:
    return method.reach or clock.days(REACH)


def span_of(method: ReducedBasis, bound: BoundFit) -> Span:
    """It depends on no row's value, and the scenarios' own grid on no row at all."""
    clock, start = bound.without_data.clock, bound.without_data.start
    length, reach = method.length or clock.days(LENGTH), clock.time(bound.data.rows[-1]) + reach_of(method, clock)
    if (needed := method.shift + reach - start) > length * (1 + 1e-9):
        raise InputError(
            f"The rows, the reach and the shift take {clock.length(needed)}, but the scenarios run for "
            f"{clock.length(length)}. Start the data later, at the last wave; or raise this.",
            ("method", "length"),
        )
    step = float(np.clip(clock.days(1), length / MOST_STEPS, length / FEWEST_STEPS))
    steps, covered = (math.ceil(each / step - 1e-9) for each in (length, reach - start))
    return Span(step, steps, start + step * np.arange(covered + 1), range(int(method.shift / step + 1e-9) + 1), reach)
