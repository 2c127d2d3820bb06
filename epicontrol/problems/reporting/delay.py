"""The delay from an event to its report, as a convolution of the states that a row reads."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from epicontrol.errors import InputError
from epicontrol.language.declaration import is_list, not_negative
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.evaluate import substitute
from epicontrol.language.expression.tree import Name, call
from epicontrol.model.equations import Equations
from epicontrol.problems.description import Series, at_any_time, earlier
from epicontrol.simulation.cases import RandomVariable

MAX_ROWS, FINE_LAGS = 120, 40
"""The rows that a delay may span; and the lags up to which a row is divided, to follow a delay that is short."""
TAIL, QUANTILES = 0.002, 20_000
"""The share of the longest delays that is left out; and the points over which the rest is averaged."""


def as_delay(value: Any) -> Distribution | tuple[float, ...] | None:
    """Validates `delay`: a distribution, or shares that add up to 1."""
    if value is None or isinstance(value, Distribution):
        return value
    if isinstance(value, Mapping):
        return Distribution(**value)
    if not is_list(value):
        cure = "or the shares that are reported 0, 1, 2... rows later, as in [0.2, 0.5, 0.3]"
        raise InputError(f"Write a distribution, as in {{ gamma = [4, 1.5] }}; {cure}.")
    shares = tuple(map(not_negative, value))
    if abs(sum(shares) - 1) > 0.025:
        cure = "Make them add up to 1, and put any share that is never reported in value."
        raise InputError(f"These shares add up to {sum(shares):g}. {cure}")
    return shares


@dataclass(frozen=True)
class Delay:
    """The `shares` of events that are reported 0, 1, 2... times `step` later.

    Besides its totals, the model has these `states`, and begins at `start`.
    """

    shares: np.ndarray
    step: float
    start: float
    states: frozenset[str]

    @classmethod
    def of(cls, declared: Distribution | tuple[float, ...], spacing: float, equations: Equations) -> Self:
        """For rows that are `spacing` apart. The lags may fall between them, unless the model is discrete.

        A delay between two lags is shared between them in proportion. That keeps its mean, and is exact for events
        that are spread evenly through each step.
        """
        model = equations.start, frozenset([*equations.model.compartments, *equations.other_states])
        if not isinstance(declared, Distribution):
            _require_short(len(declared) - 1)
            return cls(np.trim_zeros(np.array(declared), "b") / sum(declared), spacing, *model)
        variable = RandomVariable(declared, cut=False)
        delays = variable.value(variable.at_share((np.arange(QUANTILES) + 0.5) / QUANTILES))
        if (early := np.mean(delays < 0)) > 0.05:
            raise InputError(f"This makes {early:.0%} of the delays negative. Use a gamma or a lognormal distribution.")
        delays = delays.clip(0, longest := max(np.quantile(delays, 1 - TAIL), 1e-9 * spacing))
        _require_short(longest / spacing)
        wanted = np.ceil(2 * spacing / max(delays.std(), 1e-9 * spacing) - 0.5)
        step = spacing / (1 if equations.model.dynamics else max(min(wanted, 7, FINE_LAGS * spacing // longest), 1))
        lags = np.arange(np.ceil(longest / step) + 1)
        return cls((1 - np.abs(delays / step - lags[:, None])).clip(0).mean(axis=1), step, *model)

    @property
    def lags(self) -> np.ndarray:
        return self.step * np.arange(len(self.shares))

    def applied(self, rows: Series) -> Series:
        """`rows`, with each state that they read replaced by its mean over the lags."""
        lagged: list[np.ndarray] = []

        def at(state: str, times: np.ndarray) -> Name:
            times = np.maximum(times, self.start)
            for lag, known in enumerate(lagged, 1):
                if np.allclose(known, times, rtol=0, atol=1e-6 * self.step):
                    return Name(earlier(state, lag))
            lagged.append(times)
            return Name(earlier(state, len(lagged)))

        states = sorted(n for n in at_any_time(rows.loss.names) if n in self.states or n.startswith("cumulative("))
        used = [(float(share), lag) for share, lag in zip(self.shares, self.lags, strict=True) if share]
        means = {
            key: call("+", *(share * at(state, times - lag) for share, lag in used))
            for key, (state, times) in rows.reads(states).items()
        }
        return replace(rows, loss=substitute(rows.loss, means), lagged=tuple(lagged))

    def covered(self, rows: Series, counts: np.ndarray) -> np.ndarray:
        """The share of each row's count that comes from events after the model's start.

        It is 1 if nothing happened before then, and the `counts` rise from next to nothing as their reports come in.
        Otherwise the events are taken to have grown as the first rows do. The two cases are compared by Poisson
        regressions on those rows, each with a steady growth of its own.
        """
        inside = ((rows.times - self.lags[:, None] - self.start) / (rows.times - rows.since).clip(1e-300)).clip(0, 1)
        steady = (self.shares @ inside).clip(1e-9)
        first = np.flatnonzero(counts >= 0)[: max(2 * int(np.sum(steady < 0.9)), 4)]
        if len(first) < 3:
            return np.ones(len(counts))
        times = rows.times[first] - rows.times[first[0]]
        growths = np.linspace(-6, 6, 241) / times[-1]
        means = np.exp(np.outer(growths, times)) * np.array([np.ones(len(first)), steady[first]])[:, None]
        under_way, from_nothing = np.log(means / means.sum(axis=2, keepdims=True)) @ counts[first]
        shares = self.shares * np.exp(-growths[under_way.argmax()] * self.lags.clip(max=times[-1]))
        return shares @ inside / shares.sum() if under_way.max() > from_nothing.max() else np.ones(len(counts))


def _require_short(rows: float) -> None:
    if rows > MAX_ROWS:
        cure = "Check that it is in the model's unit of time, or add up the rows into longer periods."
        raise InputError(f"This delay reaches over {rows:,.0f} rows, and the limit is {MAX_ROWS}. {cure}")
