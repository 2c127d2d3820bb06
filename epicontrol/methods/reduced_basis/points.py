"""The rates that the data themselves imply, which the modes are fitted to."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epicontrol.errors import InputError
from epicontrol.inference.balance import OTHERWISE, Balance, RowSteps
from epicontrol.inference.outlook import Outlook
from epicontrol.language.expression.algebra import slope
from epicontrol.language.expression.tree import Expr
from epicontrol.language.steps import Steps
from epicontrol.language.wording import figure
from epicontrol.model.flows import Flow
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Description, Span

FEWEST = 3
CURVED, CORRECTIONS = 0.01, 6
"""Where averaging over a step is off by more than this share, as with weekly rows, it is corrected that often."""


@dataclass(frozen=True)
class Points:
    times: np.ndarray
    values: np.ndarray

    def exponential(self, times: np.ndarray) -> np.ndarray:
        """ξ exp(-ξ' t) for ξ = 1, from a line through the positive values' logarithms. If that rises, ξ' is 0."""
        above = self.values > 0
        rise = np.polyfit(self.times[above], np.log(self.values[above]), 1)[0] if above.sum() > 1 else 0
        return np.asarray(np.exp(min(rise, 0) * (times - times[0])))

    def held(self, bounds: Span) -> Steps:
        return Steps.of(self.times, self.values.clip(*bounds), linear=True)


def slopes_of(description: Description) -> dict[str, dict[Flow, Expr]]:
    """Each flow's slope in each varying rate."""
    found = {name: dict[Flow, Expr]() for name in description.rates}
    for flow, rate in description.structure.equations.rates.items():
        for name in sorted(rate.names & found.keys()):
            if (own := slope(rate, name)) is None or own.names & found.keys():
                raise InputError(
                    f'"{flow.key}" is not linear in the varying rates, which reduced_basis needs. '
                    f"Rewrite it, or {OTHERWISE}.",
                    ("varying", name),
                )
            found[name][flow] = own
    return found


def from_rows(bound: BoundFit) -> Mapping[str, Points]:
    """Eq. 3, over each step between rows. With travel, it solves for all the regions' rates together."""
    assert bound.states
    description, constants = bound.without_data, bound.declared().constants
    _require_positive(bound, states := bound.states.at(constants))
    steps = RowSteps(bound)
    balance = Balance(steps, description.structure.equations.rates, slopes_of(description))
    found, ends = {}, states.clip(0)[:, steps.ends]
    points = balance.points(ends, constants)
    if steps.averaged and _curved(bound, states):
        points = _corrected(bound, balance, ends, points)
    for name, values in points.items():
        if (known := np.isfinite(values)).sum() < FEWEST:
            raise InputError(
                f"Only {known.sum()} of the steps between complete rows give a value of {name}, and reduced_basis "
                f"needs {FEWEST}. Give more rows, or let fewer rates vary.",
                ("varying", name),
            )
        found[name] = Points(balance.times[known], values[known])
    return found


def _curved(bound: BoundFit, states: np.ndarray) -> bool:
    """Whether the trapezoid rule is off between some rows: its error is about a twelfth of the second difference."""
    structure = bound.without_data.structure
    infected = states[np.isin(structure.compartments, structure.infected)]
    return bool(np.any(np.abs(np.diff(infected, 2)) > 12 * CURVED * infected[:, 1:-1]))


def _corrected(
    bound: BoundFit, balance: Balance, ends: np.ndarray, seen: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Each step is simulated with its rates, which are then moved by what averaging gets wrong on that run."""
    outlook, constants, found = Outlook(bound), bound.declared().constants, dict(seen)
    for _ in range(CORRECTIONS):
        reached = ends.copy()
        for k, times in enumerate(balance.steps.times.T):
            held = {name: Steps.of(times[:1], np.nan_to_num(own[k : k + 1]), True) for name, own in found.items()}
            last = outlook.onward(times, ends[:, 0, k], Decisions(constants, held)).state(-1)[: len(ends)]
            reached[:, 1, k] = last if np.isfinite(last).all() else ends[:, 1, k]
        implied = balance.points(reached, constants)
        found = {name: own + np.nan_to_num(seen[name] - implied[name]) for name, own in found.items()}
    return found


def _require_positive(bound: BoundFit, states: np.ndarray) -> None:
    assert bound.states
    structure, clock = bound.without_data.structure, bound.without_data.clock
    divisors = {*structure.infected, *(flow.source for flow in structure.infections)}
    for name, values in zip(bound.states.exprs, states, strict=True):
        if (wrong := values <= 0 if name in divisors else values < -1e-9 * np.abs(states).max()).any():
            first, last = np.flatnonzero(wrong)[[0, -1]].tolist()
            again = f", and last on {clock.label(bound.states.times[last])}" if last > first else ""
            why = "The rates divide by it, so it must be above 0" if name in divisors else "That is fewer than nobody"
            raise InputError(
                f"The counts make {name} {figure(values[first])} on {clock.label(bound.states.times[first])}{again}. "
                f"{why}. Check this entry; or leave those rows out, with "
                "start, end or exclude in [data].",
                ("states", name),
            )
