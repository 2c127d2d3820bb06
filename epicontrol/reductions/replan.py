"""A plan that will be made again: the best fit's, with a margin for only what later plans could not mend.

This is model predictive control with tightened limits. The margins come from draws, and not from a bound on the error.
"""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.inference.chances import fared_in, goal_names
from epicontrol.inference.worlds import Worlds
from epicontrol.language.clock import merge, subdivide
from epicontrol.language.expression.tree import Name, call
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions, Description, Limit
from epicontrol.problems.extensive_form import in_one_case
from epicontrol.problems.goals import Goals
from epicontrol.problems.policy import conformed, step_bounds
from epicontrol.simulation.ensemble import Runs
from epicontrol.solving.check import ROUGH, Checker, Outcome
from epicontrol.solving.feasibility import peaks_read
from epicontrol.solving.method import Context, Solve
from epicontrol.solving.solution import Solution
from epicontrol.solving.starts import constant_policies

log = logging.getLogger("epicontrol")

DRAWS, FEWEST_BEYOND = 1000, 5
"""The draws that give the margins; or more, so that this many lie beyond them."""
RISKS = 5
"""Each plan takes the risk that is allowed, over this: the plans' errors are alike, but they are not the same."""
UNMENDED = 2
"""The plans that are followed before an error is mended: this one, and the next, whose rows may not yet show it."""
REACH, WIDEST = 0.25, 0.5
"""A margin is at most this share of what the controls can change by its time, and this share of its limit."""
TURNS, SETTLED = 3, 0.1
"""The most solves with margins. They stop once no control that the margins rest on moves by this share of its range."""
BLENDS, BURSTS = 17, (1, 2, 4)
"""Under a budget, so many policies are tried from the safest down; also after so many periods of the safest."""
TRUE_EXCESS = 10
"""Where a budget must be shared out, passing a limit itself costs so many times as much as using up its margin."""
DEAR = 0.01
"""An excess of this share, from one plan to the next, costs as much as the dearest policy does over the cheapest."""

Margins = Mapping[int, Steps]
"""By the number of the limit, in its own units."""


class Replanning:
    """A new plan follows each `interval`. Over them all, the limits are to hold in the share `level` of the `worlds`.

    Without a level there are no margins. `description` is the problem in the best fit.
    """

    def __init__(self, worlds: Worlds, level: float | None, interval: float) -> None:
        self.worlds, self.level, self.interval = worlds, level, interval
        self.description = _peaks_at_all_times(worlds.description.map(in_one_case))

    def applies(self, description: Description, context: Context) -> bool:
        return True

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        """The margins depend a little on the plan, so the two are found in turn."""
        margins: Margins = {}
        found = None if context.start and self.level else self._within(margins, context, inner)
        for _ in range(TURNS if self.level and not (found and (found.infeasible or not self._open)) else 0):
            start = found.outcome.decisions if found else context.start
            assert start
            log.info("Solving with a margin for what later plans cannot mend")
            onward = replace(context, start=start, mesh=found.mesh if found else None, guesses=(), neighbours=())
            found = self._within(margins := self.margins(start), onward, inner)
            if found.infeasible or self._settled(start, found.outcome.decisions):
                break
        assert found
        outcome = Checker(description.map(in_one_case)).check(found.outcome.decisions, found.mesh)
        limits = self.description.limits
        found = found.reporting(margins={limits[k].text: own for k, own in margins.items()}, trail=None)
        return replace(found, outcome=outcome, alternatives=())

    def mendings(self, decisions: Decisions, since: float) -> Iterator[Decisions]:
        """`decisions`, and from some time on as near to the safest policy as the shapes and any budget allow.

        The first spreads a budget evenly. Any others spend some of it at once.
        """
        if not self._budgets:
            yield self._blended(decisions, self._safest, since, 1)
            return
        description, checker = self.description, Checker(self.description, ROUGH)
        strongest = min(self._constants, key=lambda own: self._danger(own, self._open)).decisions

        def affordable(first: Decisions, until: float) -> Decisions | None:
            blends = (self._blended(first, strongest, since, share, until) for share in np.linspace(1, 0, BLENDS))
            tried = ((own, checker.glance(own).readings) for own in blends)
            return next((own for own, readings in tried if all(readings[k].holds for k in self._budgets)), None)

        yield affordable(decisions, since) or self._blended(decisions, strongest, since, 0)
        idle = self._blended(decisions, description.doing_nothing(description.controls), since, 1)
        yield from filter(None, (affordable(idle, since + periods * self.interval) for periods in BURSTS))

    def _blended(
        self, first: Decisions, second: Decisions, since: float, share: float, until: float = -np.inf
    ) -> Decisions:
        """The `first`, moved from some time on to the `second`: all the way `until` another, and then by a share."""
        description, edges, policy = self.description, self.description.edges, {}
        middles = (edges[1:] + edges[:-1]) / 2
        for name, lower, upper in zip(description.controls, *step_bounds(description, edges), strict=True):
            shares, form = np.where(middles < until, 1, share) * (middles >= since), description.forms.get(name)
            values = (1 - shares) * first.policy[name].at(middles) + shares * second.policy[name].at(middles)
            policy[name] = Steps.of(edges[:-1], conformed(form, edges, values, lower, upper) if form else values)
        return Decisions(policy=policy)

    def margins(self, decisions: Decisions) -> Margins:
        """How much worse than in the best fit each limit may fare, though later plans do all that they can."""
        assert self.level
        if not self._open:
            return {}
        description, worlds, risk = self.description, self.worlds, (1 - self.level) / RISKS
        until = description.start + UNMENDED * self.interval
        drawn = worlds.best.joined(worlds.draw(max(DRAWS, 2 * round(FEWEST_BEYOND / 2 / risk)), 0))
        mended = next(self.mendings(decisions, until))
        runs = Runs.together([*worlds.runs(drawn, mended, goal_names(description), None, until)])
        ends = fared_in(description, runs).worst if any(not own.during for own in self._open.values()) else np.empty(0)
        found = {}
        for number, limit in self._open.items():
            over = runs.of(limit.value - limit.bound) if limit.during else (ends[number, 0] - ends[number, 1])[:, None]
            over = np.nan_to_num(over if limit.relation == "<=" else -over, nan=np.inf)
            beyond = np.quantile(over[1:], 1 - risk, axis=0, method="higher") - over[0]
            beyond = np.maximum.accumulate(beyond.clip(0, WIDEST * self._size(limit)))
            if limit.during:
                reach = np.ptp(
                    [
                        np.interp(self._knots, own.run.times, own.run.of(limit.value - limit.bound))
                        for own in self._constants
                    ],
                    axis=0,
                )
                values = np.minimum(np.interp(self._knots, runs.times, beyond), REACH * np.maximum.accumulate(reach))
            found[number] = Steps.of(self._knots, values, linear=True) if limit.during else Steps.constant(beyond[0])
        return found

    @cached_property
    def _open(self) -> dict[int, Limit]:
        """The limits on how the epidemic goes. One on the controls alone can always be kept."""
        description = self.description
        return {
            number: limit
            for number, limit in enumerate(description.limits)
            if limit.stated
            and limit.relation != "=="
            and description.system.feeding(
                limit.names.union(*(p.value.names for p in peaks_read(description, limit.names).values()))
            )
            & {*description.structure.system.states}
        }

    @cached_property
    def _budgets(self) -> list[int]:
        """The numbers of the other limits that were stated."""
        return [k for k, own in enumerate(self.description.limits) if k not in self._open and own.stated]

    @cached_property
    def _knots(self) -> np.ndarray:
        """The margins are straight between these. Each is a break in the mesh, so only the first steps are halved."""
        description, edges = self.description, self.description.edges
        early = edges[edges <= description.start + (UNMENDED + 1) * self.interval]
        return edges if description.system.euler or len(early) > 6 else merge(edges, subdivide(early, 2))

    @cached_property
    def _constants(self) -> list[Outcome]:
        """What a few constant policies lead to."""
        policies = constant_policies(self.description, self.worlds.seed)
        found = map(Checker(self.description, ROUGH).glances(policies), range(len(policies)))
        if not (sound := [own for own in found if own.run.finite and np.isfinite(own.cost)]):
            raise SolveError("The model cannot be run under any constant policy. Check its flows and the bounds.")
        return sound

    @cached_property
    def _safest(self) -> Decisions:
        every = range(len(self.description.limits))
        return min(self._constants, key=lambda own: self._danger(own, every)).decisions

    def _danger(self, outcome: Outcome, limits: Iterable[int]) -> tuple[float, float]:
        """How far these limits are broken; and to part policies that break them alike, how little room is left."""
        readings = [outcome.readings[number] for number in limits]
        broken = sum(reading.excesses.clip(0).mean() for reading in readings if not reading.holds)
        return broken, sum(outcome.readings[number].excesses.mean() for number in self._open)

    def _size(self, limit: Limit) -> float:
        return float(limit.sizes(self._constants[0].run).max())

    def _settled(self, old: Decisions, new: Decisions) -> bool:
        edges = self.description.edges
        times = edges[:-1][edges[:-1] < edges[0] + (UNMENDED - 1e-6) * self.interval]
        return all(
            np.abs(np.mean(new.policy[name].at(times) - old.policy[name].at(times))) <= SETTLED * np.ptp(own.bounds)
            for name, own in self.description.controls.items()
        )

    def _within(self, margins: Margins, context: Context, inner: Solve) -> Solution:
        """The best plan with these margins; or if there may be none, the one with the smallest and briefest excess."""
        description, limits = self.description, list(self.description.limits)
        inputs = {f"margin({number})": steps for number, steps in margins.items()}
        for number, name in zip(margins, inputs, strict=True):
            own = limits[number]
            limits[number] = replace(own, value=own.value + (Name(name) if own.relation == "<=" else -Name(name)))
        system = replace(description.system, inputs={**description.system.inputs, **inputs})
        tight = replace(description, system=system, limits=tuple(limits))
        if not self._open or Checker(tight, ROUGH).glance(self._safest).violation == 0:
            with suppress(SolveError):
                if not (found := inner(self._posed(tight), context)).infeasible or not self._open:
                    return found
        log.info("Seeking the smallest and briefest excess")
        goals, spread = Goals.beside(tight), float(np.ptp([own.cost for own in self._constants])) or 1.0
        prices = {k: spread / DEAR / (self.interval if own.during else 1) for k, own in self._open.items()}
        soft = [goals.softened(limits[k], price) for k, price in prices.items()]
        if self._budgets:
            soft += [goals.softened(self._open[k], TRUE_EXCESS * prices[k]) for k in margins]
        loose = replace(
            tight,
            system=goals.extend(system),
            objective=call("+", tight.objective, *(own.penalty * own.excess for own in soft)),
            limits=tuple(own for number, own in enumerate(limits) if number not in self._open),
            peaks=goals.peaks,
        )
        return inner(self._posed(loose), replace(context, mesh=None)).reporting(prices=None, relaxation=None)

    def _posed(self, description: Description) -> Description:
        """With the best fit's values in place of all that is drawn."""
        worlds = Worlds(description, self.worlds.fitted, self.worlds.seed)
        return worlds.posed(worlds.best, np.ones(1), np.ones(1, dtype=bool))


def _peaks_at_all_times(description: Description) -> Description:
    """With `peak(x) <= c` as `x <= c`. Otherwise an excess that cannot be helped would excuse later ones."""

    def restated(limit: Limit) -> Limit:
        peak = description.peaks.get(limit.value.name) if isinstance(limit.value, Name) else None
        plain = (
            peak and peak.during and limit.relation == "<=" and limit.bound.names <= description.system.constants.keys()
        )
        return replace(limit, value=peak.value, during=peak.during) if peak and plain else limit

    found = replace(description, limits=tuple(map(restated, description.limits)))
    read = [description.objective, *(side for limit in found.limits for side in (limit.value, limit.bound))]
    return replace(found, peaks=peaks_read(description, {name for expr in read for name in expr.names}))
