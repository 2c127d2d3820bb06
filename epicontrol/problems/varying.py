"""Rates that a fit lets change with time: where they may bend, and how they go on after the data end."""

import math
from typing import Annotated, Self

import numpy as np
from pydantic import model_validator

from epicontrol.errors import InputError
from epicontrol.model.clock import Clock, every, merge, subdivide
from epicontrol.model.declaration import Bounds, Declaration, NotNegative, Positive, choice
from epicontrol.model.equations import Equations
from epicontrol.model.steps import Steps
from epicontrol.problems.description import Span
from epicontrol.problems.problem import require_on_grid, require_size

FUTURES = ("damped", "hold", "mean", "trend")
MAX_KNOTS = 20_000
HALVINGS = 8

Future = Annotated[str, choice(*FUTURES)]


class Varying(Declaration):
    """A rate that is linear between knots `step` apart. `smoothness` is m in m/2 ∫ (d rate/dt)² dt."""

    bounds: Bounds = (0.0, math.inf)
    step: Positive | None = None
    smoothness: NotNegative | None = None
    future: Future | None = None

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if not self.bounds[0] < self.bounds[1]:
            raise InputError("Write [lower, upper], with lower below upper. To fix a rate, do not let it vary.")
        return self


def knots(equations: Equations, rows: np.ndarray, spacing: float, step: float | None) -> np.ndarray:
    """From the model's start to the last row: every `step`, or else at each row and as often across any gap."""
    start, end, model = equations.start, rows[-1], equations.model
    require_size((end - start) / (step or spacing), MAX_KNOTS, "knots", "Lengthen the step.")
    if step:
        require_on_grid(model, step, "The step")
        return every(step, start, end)
    times = merge(np.array([start, end]), rows)
    times = subdivide(times, np.round(np.diff(times) / spacing).clip(1))
    if euler := model.dynamics and model.dynamics.euler:
        times = merge(times[[0, -1]], start + euler * np.round((times - start) / euler))
    return times


def recent(clock: Clock, spacing: float) -> float:
    """How far back a trend is read: two weeks, or three rows if that is longer."""
    return max(clock.days(14), 3 * spacing)


def continued(rate: Steps, future: str, bounds: Span, window: float) -> Steps:
    """A fitted rate with its future, within `bounds`. Its mean and its slope are those of the last `window`."""
    end, last, (lower, upper) = rate.times[-1], rate.values[-1], bounds
    back = np.linspace(-window, 0, 57)
    values = rate.at(end + back)
    mean, slope = values.mean(), np.polyfit(back, values - last, 1)[0]
    ahead: np.ndarray = np.empty(0)
    later: np.ndarray = np.empty(0)
    if future == "mean":
        ahead, later = np.array([window / 14]), np.array([mean])
    elif future == "trend" and slope:
        ahead = np.array([min(((upper if slope > 0 else lower) - last) / slope, 1000 * window)])
        later = last + slope * ahead
    elif future == "damped" and slope:
        halvings = np.arange(1, HALVINGS + 1)
        ahead, change = window / 2 * halvings, slope * window / 2 * (1 - 0.5**halvings)
        # A fall is in proportion, so that a rate which has just dropped does not run on to nothing.
        falling = slope < 0 and math.isfinite(lower)
        later = lower + (last - lower) * np.exp(change / (mean - lower)) if falling else last + change
    kept = ahead > 1e-6 * window
    return Steps.of([*rate.times, *(end + ahead[kept])], [*rate.values, *later[kept].clip(lower, upper)], linear=True)
