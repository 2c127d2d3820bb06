"""The default future of transmission: growth fades, as the rates tend to where they give an Rt of 1.

People respond to a wave, and ease off after one. A rate that is held gives growth that compounds until the susceptibles
run out, and forecasts that lose to a flat line. The figures here were chosen on Italy's cases in 2020 and 2021.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.steps import Steps
from epicontrol.model.reproduction import effective_numbers
from epicontrol.problems.description import Description

GROWTH, DECLINE = 0.5, 1.5
"""The times over which growth and decline fade, as multiples of the span over which a trend is read."""
SEEN = 2
"""A decline may be lasting, as after immunity. So a rate rises no further than it was in this many of those spans."""
MOVES = np.linspace(-4, 4, 161)
TIMES = np.append(np.linspace(0, 2, 11)[1:], [2.5, 3, 4, 5, 7])
"""A fading rate's knots, as multiples of its time."""


@dataclass(frozen=True)
class Fade:
    """Each rate's distance from its level in `levels` falls by a factor of e in this `time`."""

    levels: Mapping[str, float]
    time: float = 0.0
    generation: float = 0.0
    """How long an infection lasts."""

    def continued(self, name: str, rate: Steps, since: float) -> Steps:
        """`rate`, which holds its last value until `since`, and then fades."""
        last, held = rate.values[-1], ([since] if since > rate.times[-1] + 1e-6 * self.time else [])
        later = self.levels[name] + (last - self.levels[name]) * np.exp(-TIMES)
        times = [*rate.times, *held, *(since + self.time * TIMES)]
        return Steps.of(times, [*rate.values, *[last] * len(held), *later], linear=True)


def fade(description: Description, now: Mapping[str, Any], rates: Mapping[str, Steps], span: float) -> Fade:
    """For the fitted `rates` that an infection reads; or if it reads none, for any that move Rt. They move together.

    `now` has each name's last value. Nothing fades faster than in a generation, since fewer contacts would then cut
    the new cases at once.
    """
    structure = description.structure
    read = {name for flow in structure.infections for name in structure.equations.rates[flow].names}
    tried = {name: _raising_rt(description, now, name) for name in rates}
    tried = {name: own for name, own in tried.items() if len(own) and (name in read or read.isdisjoint(rates))}
    rt = effective_numbers(structure, {**now, **tried}, len(MOVES))
    if not tried or not np.isfinite(last := rt[len(MOVES) // 2]):
        return Fade({})
    sound = np.isfinite(rt)
    levels = {name: float(np.interp(1, rt[sound], values[sound])) for name, values in tried.items()}
    for name in levels if last < 1 else ():
        seen = rates[name].at(rates[name].times[-1] - np.linspace(0, SEEN * span, 57))
        levels[name] = float(np.clip(levels[name], seen.min(), seen.max()))
    generation = _generation(description, now)
    return Fade(levels, max((DECLINE if last < 1 else GROWTH) * span, generation), generation)


def _raising_rt(description: Description, now: Mapping[str, Any], name: str) -> np.ndarray:
    """Values of a rate about its last, in the order in which they raise Rt; none if they do not move it."""
    (lower, upper), last = description.rates[name].bounds, now[name]
    values = np.clip(last * np.exp(MOVES) if lower >= 0 else last + max(abs(last), 1) * MOVES, lower, upper)
    below, above = effective_numbers(
        description.structure, {**now, name: values[len(MOVES) // 2 + np.array([-1, 1])]}, 2
    )
    return np.asarray(values[::-1] if above < below else values if above > below else [])


def _generation(description: Description, now: Mapping[str, Any]) -> float:
    """How long an infection lasts: the number infected, over the rate at which they cease to be."""
    hosts = next(iter(description.structure.populations.values()))
    growth = sum(numeric(description.system.rates[name], now) for name in hosts.infected.names)
    ending = numeric(hosts.incidence, now) - growth
    return float(numeric(hosts.infected, now) / ending) if ending > 0 else 0.0
