"""Rates that a fit lets change with time: where they may bend, and how they go on after the data end."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import PlainValidator, StrictBool, model_validator

from epicontrol.errors import InputError
from epicontrol.language.clock import Clock, every, merge, subdivide
from epicontrol.language.declaration import Bounds, Declaration, NotNegative, Positive, choice
from epicontrol.language.steps import Steps
from epicontrol.model.equations import Equations
from epicontrol.problems.basis import TERMS, Basis, entries
from epicontrol.problems.description import Span
from epicontrol.problems.problem import require_on_grid, require_size

FUTURES = ("damped", "hold", "mean", "trend")
MAX_KNOTS = 20_000
HALVINGS = 8
BENT, MOST_PIECES = 2e-3, 16
"""Knots of a basis are cut, up to that many times, until no term is further than this from a line between them."""

Future = Annotated[str, choice(*FUTURES, "basis")]


class Varying(Declaration):
    """A rate that changes with time, and is linear between its knots.

    Args:
        bounds: `[lower, upper]`.
        step: The time between knots. By default the fit's.
        smoothness: m in the penalty m/2 ∫ (d rate/dt)² dt. By default the fit's.
        drift: The standard deviation of its change in one unit of time, which a forecast's quantiles then assume.
        future: How it goes on after the fitted rows. By default the fit's.
        basis: Terms whose weighted sum gives its values at the knots: expressions of `t`, or tables of `each`,
            `polynomial`, `exponential` or `logistic`.
        signed: Whether the terms' coefficients may be negative.
        per: With "stratum", one in each stratum, though it is declared as one number.
    """

    bounds: Bounds = (0.0, math.inf)
    step: Positive | None = None
    smoothness: NotNegative | None = None
    drift: Positive | None = None
    future: Future | None = None
    basis: Annotated[tuple[Any, ...], PlainValidator(entries), TERMS] = ()
    signed: StrictBool = False
    per: Annotated[str, choice("stratum")] | None = None

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        if not self.bounds[0] < self.bounds[1]:
            raise InputError("Write [lower, upper], with lower below upper. To fix a rate, do not let it vary.")
        if self.drift and not 1e-100 < self.drift < 1e100:
            raise InputError("Write the rate's typical change in one unit of time, such as 0.01.", ("drift",))
        if self.signed and not self.basis:
            raise InputError("This is about the coefficients of a basis. Give one, or remove it.", ("signed",))
        return self

    @property
    def penalty(self) -> float | None:
        """The smoothness that is stated, or that of a random walk with the stated drift."""
        return self.drift**-2 if self.drift and self.smoothness is None and not self.basis else self.smoothness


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


def finer(knots: np.ndarray, basis: Basis, euler: float | None) -> np.ndarray:
    """`knots`, close enough to follow the terms."""
    if euler:
        return subdivide(knots, np.round(np.diff(knots) / euler))
    values, middles = basis.at(knots), basis.at((knots[1:] + knots[:-1]) / 2)
    with np.errstate(all="ignore"):
        bent = np.nan_to_num(np.abs(middles - (values[1:] + values[:-1]) / 2) / np.abs(values).max(axis=0)).max(axis=1)
    return subdivide(knots, np.ceil(np.sqrt(bent.clip(max=1) / BENT)).clip(1, MOST_PIECES))


def followed(rate: Steps, basis: Basis, coefficients: np.ndarray, bounds: Span, year: float) -> Steps:
    """A fitted rate that goes on as its sum of terms, within `bounds`, for a year or as long again; then it holds."""
    times = rate.times
    step = float(np.median(np.diff(times)))
    ahead = times[-1] + step * np.arange(1, min(max(year, np.ptp(times)) / step, MAX_KNOTS) + 1)
    used = coefficients != 0
    with np.errstate(all="ignore"):
        later = (basis.at(ahead, used) @ coefficients[used]).clip(*bounds)
    sound = np.logical_and.accumulate(np.isfinite(later))
    return Steps.of(np.append(times, ahead[sound]), np.append(rate.values, later[sound]), linear=True)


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
