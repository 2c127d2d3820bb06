"""The numbers of a starter study: its rows, its SIR model's parameters, what is fitted, and how far it forecasts."""

from collections.abc import Iterator
from functools import cached_property
from math import ceil, log
from typing import Any

import numpy as np

from epicontrol.data.cells import text
from epicontrol.data.spacing import spacing_of
from epicontrol.language.clock import SECONDS
from epicontrol.language.wording import counted
from epicontrol.study.starter.counts import Counts
from epicontrol.study.starter.outbreak import MOST_ROWS, first_row, is_closed_outbreak

GENERATION_DAYS = 5
HORIZON_DAYS = 28
LEAST_SHARE = 0.02
"""An outbreak that reached less of a known population than this did not end for want of susceptible people."""


def rounded(value: float, digits: int = 3) -> float:
    return float(f"{value:.{digits}g}")


class Draft:
    """A study of these `counts`. One closed outbreak has constant rates; any other curve has a varying `beta`.

    Attributes:
        unit: The model's unit of time, if the table has one.
        spacing, generation: The time between rows, and the generation time that is assumed, in that unit.
        row_days: The days between rows, or None if that is unknown or too long to show a generation of days.
        closed: Whether the rows are one closed outbreak.
        rows: Those that are fitted, and `values` their counts.
    """

    def __init__(self, counts: Counts) -> None:
        self.counts, data, values = counts, counts.data, counts.values
        self.unit, self.spacing = "day" if data.dated else data.time_unit, spacing_of(data).usual
        days = self.spacing * SECONDS[self.unit] / SECONDS["day"] if self.unit else np.inf
        self.row_days = days if days <= 31 else None
        self.generation = self.spacing * (GENERATION_DAYS / self.row_days if self.row_days else 3)
        first, end = first_row(values, self.generation / self.spacing), np.flatnonzero(~np.isnan(values))[-1] + 1
        self.closed = (
            "by" not in counts.keys
            and is_closed_outbreak(values[first:end], counts.is_new, daily=days <= 1)
            and self._cases(values) >= LEAST_SHARE * (self._known_population or 0)
        )
        end = min(end, np.flatnonzero(values > 0)[-1] + MOST_ROWS // 2)  # Reports that stopped may go on as zeros.
        self.rows = slice(first if self.closed else max(first, end - MOST_ROWS), end)
        self.values = values[self.rows]

    def _cases(self, values: np.ndarray) -> float:
        """About how many people fell ill in these rows."""
        if self.counts.is_new:
            return float(np.nansum(np.maximum(values, 0)))
        return float(max(np.nansum(values) * self.spacing / self.generation, np.nanmax(values)))

    @cached_property
    def _known_population(self) -> float | None:
        name = self.counts.population
        return float(np.nanmax(self.counts.data.values[name])) if name else None

    @cached_property
    def _population(self) -> tuple[float | str, str]:
        """N, and a sentence on it."""
        cases, name, known = self._cases(self.values), self.counts.population, self._known_population
        if self.closed:
            return rounded(1.2 * cases), "The population N is estimated, as those at risk who would be counted."
        if name and known and known > 2 * cases:
            if "by" not in self.counts.keys:
                return known, f"The population is N = {known:,.0f}, from the column {name}."
            if name.isidentifier():
                return f"first({name})", f"Each group's population N is read from the column {name}."
        size = rounded(100 * cases, 1)
        return size, (
            f"The population is N = {size:,.0f}, so large that hardly anyone becomes immune. "
            "Write the true one before you plan."
        )

    @cached_property
    def _seeds(self) -> float:
        """A guess of the number who are infectious at the start.

        New cases are beta I0 exp(r t) at first, with beta = gamma + r. The first two spans of rows give the growth r.
        """
        if not self.counts.is_new:
            return float(self.values[self.values > 0][0])
        rows = max(min(ceil(1.4 * self.generation / self.spacing), len(self.values) // 2), 1)  # For days, a week.
        first, second = np.nansum(np.maximum(self.values[: 2 * rows], 0).reshape(2, rows), axis=1)
        floor, span, gamma = self.values[self.values > 0].min() / 2, rows * self.spacing, 1 / self.generation
        growth = np.clip(log((second + floor) / (first + floor)) / span, -gamma / 2, 3 * gamma)
        return float(max(first, floor) / ((gamma + growth) * span * np.exp(growth * span / 2)))

    def data_keys(self) -> dict[str, Any]:
        keys, data = dict(self.counts.keys), self.counts.data
        first = self.rows.start - (self.counts.column in data.differenced)  # A difference needs the row before.
        times = data.as_written(data.times)
        keys |= {"start": times[first]} if first > 0 else {}
        return keys | ({"end": times[self.rows.stop - 1]} if self.rows.stop < len(times) else {})

    def parameters(self) -> dict[str, Any]:
        seeds = min(self._seeds, self._cases(self.values) / 10) if self.closed else self._seeds
        beta = (2 if self.closed else 1.2) / self.generation
        gamma = rounded(1 / self.generation) if "gamma" in self.unknowns()["estimate"] else f"1 / {self.generation:.3g}"
        return {"N": self._population[0], "I0": rounded(seeds), "beta": rounded(beta), "gamma": gamma}

    def unknowns(self) -> dict[str, dict[str, Any]]:
        """The keys `varying` and `estimate` of `[fit]`."""
        cases, rate = self._cases(self.values), 1 / self.generation
        if not self.closed:
            return {"varying": {"beta": [0, rounded(10 * rate)]}, "estimate": {"I0": self._seeds_estimate()}}
        estimate = {"beta": [0, 30 * rate], "I0": [0, cases / 5], "N": [cases / 2, 20 * cases]}
        estimate |= {} if self.counts.is_new else {"gamma": [0, 10 * rate]}
        return {"estimate": {name: list(map(rounded, bounds)) for name, bounds in estimate.items()}}

    def _seeds_estimate(self) -> Any:
        """I0 beside a varying beta. New cases show only the product of the two, so I0 has a prior near its guess."""
        if "by" in self.counts.keys:  # One prior would not suit groups of every size.
            return [0, rounded(self._cases(self.values), 1)]
        prior = {"prior": {"lognormal": [rounded(log(self._seeds)), 0.4]}} if self.counts.is_new else {}
        return {"bounds": [0, rounded(100 * self._seeds, 1)], **prior}

    def forecast(self) -> dict[str, Any]:
        """Four weeks or four rows ahead, whichever is further, but at most half as many rows as are fitted."""
        rows = max(4, round(HORIZON_DAYS / self.row_days)) if self.row_days else 4
        horizon = min(rows, max(len(self.values) // 2, 1)) * self.spacing
        keys: dict[str, Any] = {"horizon": ceil(horizon) if self.spacing >= 1 else rounded(horizon, 6)}
        return keys | ({"origins": {"last": 1}} if "as_of" in self.counts.keys else {})

    def assumptions(self) -> Iterator[str]:
        counts, data = self.counts, self.counts.data
        kind = "the new cases in each row's period" if counts.is_new else "those who are ill at the time"
        yield f"{counts.column} counts {kind}."
        first, *_, last = map(text, data.as_written(data.times[self.rows]))
        span = f"{counted(len(self.values), 'row')} from {first} to {last}"
        if self.closed:
            yield f"The {span} are one outbreak that has run its course, so the rates are constant."
        else:
            yield f"The transmission rate beta varies over the {span}, which gives Rt."
        yield self._population[1]
        if counts.is_new and not self.closed and "by" not in counts.keys:
            yield f"About {rounded(self._seeds, 2):,.10g} are infectious at the start, as the first rows suggest."
        if "gamma" in self.unknowns()["estimate"]:
            yield "The generation time, 1 / gamma, is estimated as the time for which people stay ill."
        else:
            length = f"{GENERATION_DAYS} days" if self.row_days else "three rows"
            yield f"The generation time, 1 / gamma, is {length}. R0 and Rt depend on it, so write your disease's."
