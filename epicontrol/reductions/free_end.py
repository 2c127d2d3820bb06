"""A plan whose end is free: solved with its time stretched, until nothing that has a date has moved with the end."""

import logging
from dataclasses import replace

import numpy as np

from epicontrol.language.clock import merge, resolution
from epicontrol.language.expression.tree import TIME
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions, Description, Span
from epicontrol.problems.extensive_form import in_one_case
from epicontrol.problems.free_end import HORIZON, Stretch, ended
from epicontrol.simulation.run import Run
from epicontrol.solving.check import ROUGH, Checker
from epicontrol.solving.method import Context, Solve
from epicontrol.solving.solution import Solution
from epicontrol.solving.starts import constant_policies

log = logging.getLogger("epicontrol")

MAX_TURNS, SAMPLES = 25, 200
FURTHEST = 6
"""One solve seeks the end no further than this many times the last, since its mesh must suit the longest."""
SQUEEZE, SETTLED = 1e-3, 1e-7
"""The shortest that a stretch may become, as a share of itself; and a move of the end that counts as none."""


def with_free_end(longest: Description, bounds: Span, context: Context, inner: Solve) -> tuple[Description, Solution]:
    """The description up to the best end within the `bounds`, and its solution in real time.

    That solution's outcome is still the stretched run's, for the caller to find afresh. At first all of the time is
    stretched. If that moves any dates, it is solved again with fewer after the anchor, and at last with none.
    """
    start, dates = longest.start, longest.breaks()[1:-1]
    horizon, guess = _first_end(longest, bounds, context.seed)
    # If only the time counts, no end that is later than a constant policy's can be the best.
    further = 1.1 if guess and longest.objective.names == {TIME} and not longest.maximize else FURTHEST
    context, reach, settled = replace(context, neighbours=()), np.inf, list[tuple[float, Solution]]()
    walls: dict[float, float] = {}  # For each end that could be no earlier, the date that stopped it.
    passed: set[float] = set()  # Those dates before which an end has since been sought.
    for _ in range(MAX_TURNS):
        end = start + horizon
        stretch = Stretch(
            ended(longest, horizon), max(dates[dates < end - reach - resolution(np.array([start, end]))], default=start)
        )
        floor = stretch.anchor - start + SQUEEZE * (end - stretch.anchor)
        span = max(bounds[0], floor), min(bounds[1], max(floor + further * (end - stretch.anchor), floor))
        log.info("Seeking the end from %s", longest.clock.spell(start + span[0], start + span[1]))
        found = inner(stretch.posed(span), _with_horizon(context, horizon))
        last, (horizon, found) = horizon, _in_real_time(stretch, found)
        margin = 1e-4 * (span[1] - span[0])
        hemmed = [abs(horizon - edge) <= margin and edge != bound for edge, bound in zip(span, bounds, strict=True)]
        moved = np.any((dates > stretch.anchor) & (dates < start + max(horizon, last)))
        if exact := not moved or abs(horizon - last) <= SETTLED * last:
            again = not found.infeasible and any(abs(horizon - own) <= 10 * margin for own, _ in settled)
            settled += [] if found.infeasible else [(horizon, found)]
            if hemmed[0] and not found.infeasible:
                walls[horizon] = stretch.anchor
            if again or not any(hemmed):
                if not settled or (best := min(settled, key=lambda pair: pair[1].cost))[0] not in walls:
                    break
                if (wall := walls[best[0]]) in passed:
                    break  # The best end is on a date, and has been reached from both sides.
                passed.add(wall)
                horizon, reach = wall - start, 0
                context = replace(context, start=best[1].outcome.decisions, guesses=())
                continue
        # An end that is hemmed in by the anchor goes on past it, with twice as much stretched.
        reach = 2 * (end - stretch.anchor) if hemmed[0] else 0 if exact else min(abs(horizon - last), reach) / 2
        further = FURTHEST
        context = replace(context, start=found.outcome.decisions, guesses=())
    else:
        settled = [(own, each.doubted("its end had not settled")) for own, each in settled]
    horizon, found = min(settled, key=lambda pair: pair[1].cost, default=(horizon, found))
    return ended(longest, horizon), _with_advice(found, longest) if found.infeasible else found


def _with_horizon(context: Context, horizon: float) -> Context:
    def each(start: Decisions) -> Decisions:
        return Decisions(policy={**start.policy, HORIZON: Steps.constant(horizon)})

    return replace(context, start=context.start and each(context.start), guesses=tuple(map(each, context.guesses)))


def _in_real_time(stretch: Stretch, found: Solution) -> tuple[float, Solution]:
    """Another strategy has another end, and a scan's next plan another stretch, so neither is kept."""
    horizon, decisions = stretch.unstretched(found.outcome.decisions)
    steps = stretch.real(stretch.description.edges, horizon)
    found = replace(found, outcome=replace(found.outcome, decisions=decisions), mesh=None, steps=steps, alternatives=())
    if policy := found.reported.get("best_fit_policy"):
        found = found.reporting(best_fit_policy=stretch.unstretched(Decisions(policy=policy))[1].policy)
    if prices := found.reported.get("prices"):
        found = found.reporting(prices={name: price for name, price in prices.items() if name != HORIZON})
    return horizon, found.reporting(trail=None)


def _with_advice(found: Solution, longest: Description) -> Solution:
    length = longest.clock.length(longest.end - longest.start)
    advice = f"That is so for any end up to the longest horizon, {length}: a longer one may do."
    return found.reporting(message=f"{found.reported['message']} {advice}")


def _first_end(longest: Description, bounds: Span, seed: int) -> tuple[float, Decisions | None]:
    """The best horizon for any constant policy, and that policy; or the longest, if none keeps the limits."""
    description = longest.map(in_one_case)
    checker, shortest = Checker(description, ROUGH), max(bounds[0], SQUEEZE**2 * bounds[1])
    ends = description.start + np.union1d(
        *(space(shortest, bounds[1], SAMPLES) for space in (np.linspace, np.geomspace))
    )
    best: tuple[float, float, Decisions | None] = np.inf, bounds[1], None
    for policy in constant_policies(description, seed) if description.controls else [Decisions()]:
        run = checker.integrator.run(merge(checker.breaks, ends), inputs=policy.policy)
        costs = _costs_by_end(description, run)[run.index(ends)]
        if costs.min() < best[0]:
            best = costs.min(), float(np.clip(ends[costs.argmin()] - description.start, shortest, bounds[1])), policy
    return best[1:]


def _costs_by_end(description: Description, run: Run) -> np.ndarray:
    """What the run would cost if it ended at each sample; infinite where it would break a limit."""

    def highest(values: np.ndarray, during: Span | None) -> np.ndarray:
        return np.maximum.accumulate(np.where(run.between(*during), values, -np.inf)) if during else values

    with np.errstate(all="ignore"):
        for name, peak in description.peaks.items():
            run = replace(run, values={**run.values, name: highest(run.of(peak.value), peak.during)})
        holds = np.isfinite(costs := run.of(description.objective))
        for limit in description.limits:
            for excess in limit.excesses(1):
                holds = holds & (
                    highest(run.of(excess) / limit.sizes(run), limit.during) <= limit.tolerance * bool(limit.during)
                )
    return np.where(holds, costs, np.inf)
