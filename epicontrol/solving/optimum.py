"""The optimum of a plan's description, by a method that builds a nonlinear program."""

import logging
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions, Description
from epicontrol.simulation.run import Run
from epicontrol.solving.check import ROUGH, Checker, Outcome, by_text
from epicontrol.solving.feasibility import least_violation, search
from epicontrol.solving.method import Context
from epicontrol.solving.multistart import SAME, MultiStart
from epicontrol.solving.neighbours import Trail, frame_of
from epicontrol.solving.optimiser import Optimiser, optimiser_for
from epicontrol.solving.refine import Accuracy
from epicontrol.solving.solution import Solution
from epicontrol.solving.starts import inside, ranked_constants, starting_policies

log = logging.getLogger("epicontrol")


BINDING, NO_WORTH = 2e-3, 1e-6
"""A limit binds within this share of its size, unless easing it by its whole size would gain under that of the cost."""


LEAST_SIZE = 1e-6
"""A cost is never scaled by less than this share of a typical one."""
FEWEST, NEAR_MISS = 8, 0.25
"""The fewest starts before limits are called infeasible; twice as many if they are missed by under this share, and
twice that if by a tenth of it."""


@dataclass(frozen=True)
class Setup:
    """What every solve of a plan begins with. `best` is the simple policy that an answer must beat.

    `constant` is the best constant policy, and `starts` are it and some others. `runs` are those of all that were
    tried.
    """

    optimiser: Optimiser
    starts: list[Decisions]
    best: Outcome
    constant: Decisions
    runs: list[Run]


def prepare(description: Description, context: Context) -> Setup:
    log.info("Simulating constant policies")
    checker = Checker(description)
    ranked = ranked_constants(Checker(description, ROUGH), context.seed)
    # A candidate on the edge of a limit may break it between the samples of a glance; then the next will do.
    checked = (checker.check(outcome.decisions) for outcome in ranked if not outcome.violation)
    best = next((outcome for outcome in checked if outcome.holds), None) or checker.check(ranked[0].decisions)
    starts = starting_policies(description, best.decisions)
    # The smallest cost on offer sets what counts as none: the largest may be off by many powers of ten.
    costs = [outcome.cost for outcome in ranked if np.isfinite(outcome.cost)] or [0.0]
    smallest = min((abs(cost) for cost in costs if cost), default=1.0)
    spread = 2 * float(np.ptp(costs)) if np.ptp(costs) > LEAST_SIZE * smallest else np.inf
    typical = min(smallest, spread)
    # If a policy that costs nothing keeps the limits, ever smaller costs would only chase the scale down to rounding.
    least = typical if best.holds and best.cost == 0 else LEAST_SIZE * typical
    accuracy = Accuracy(1e-4, 1e-4, negligible=1e-4 * least, least_size=least, most_size=spread, typical=typical)
    optimiser = optimiser_for(checker, best, accuracy, context)
    return Setup(optimiser, starts, best, best.decisions, [best.run, *(outcome.run for outcome in ranked)])


def solve(description: Description, context: Context) -> Solution:
    """The local optimum that the context's start leads to."""
    return from_starts(prepare(description, context), [context.start] if context.start else [], context)


def from_starts(setup: Setup, starts: Sequence[Decisions], context: Context) -> Solution:
    """The first answer from any of `starts`, or failing those from simple policies."""
    optimiser = setup.optimiser
    starts = [*(inside(optimiser.description, start) for start in starts), *setup.starts]
    found = search(optimiser, starts, setup.best, partial(_least_broken, setup, context))
    return found if found.infeasible else priced(found, optimiser, setup.constant)


def _least_broken(
    setup: Setup, context: Context, optimiser: Optimiser, starts: Sequence[Decisions], loosened: Collection[str]
) -> Iterator[Decisions]:
    """The policies that break the `loosened` limits least, by the search that finds the cheapest.

    It pauses at one that seems to keep them, and goes on if asked for more.
    """
    checker = Checker(least_violation(optimiser.description, setup.best, loosened), ROUGH)
    accuracy = Accuracy(states=1e-4, least_size=LEAST_SIZE)
    thorough = replace(context, starts=context.starts if (context.starts or 0) > 2 * FEWEST else None)
    search = MultiStart(replace(optimiser, checker=checker, accuracy=accuracy), setup.runs, thorough)
    if not search.mesh:
        return
    joint = loosened == [limit.text for limit in optimiser.description.limits if limit.stated]
    if joint or not search.large:
        search.explore(starts[:1], enough=1 + SAME)
    else:  # The start is where the search for all the limits at once has ended.
        search.follow(starts[:1], 1.0)
    given = [own for own in search.optima[:1] if own.cost <= 1 + SAME]
    yield from (own.decisions for own in given)
    near = bool(search.optima) and search.optima[0].cost < 1 + NEAR_MISS
    if joint and search.optima:
        search.explore(fewest=FEWEST * (4 if search.optima[0].cost < 1 + NEAR_MISS / 10 else 2 if near else 1))
    winners = search.winners()[: None if near else 1]
    if joint:
        context.effort.tally = search.tally(winners[:1])
    yield from (own.decisions for own in winners if own not in given)


def priced(found: Solution, optimiser: Optimiser, constant: Decisions) -> Solution:
    """An optimum with the price of each limit, and its trail. `constant` is the best constant policy."""
    if not found.optimal:
        return found
    description, prices = optimiser.description, {}
    for text, reading in by_text(found.outcome).items():
        # The barrier leaves a small multiplier on a limit that does not bind, and that is dropped.
        slope = found.restart.prices.get(text, 0.0)
        binds = reading.excess > -BINDING and abs(slope) * reading.size > NO_WORTH * abs(found.cost) > 0
        if reading.limit.stated:
            prices[text] = description.stated(slope if binds else 0.0)
    for name in (name for name in description.held if name in description.controls):
        on_bound = found.outcome.decisions.policy[name].values[0] in description.controls[name].bounds
        prices[name] = description.stated(found.restart.prices.get(name, 0.0) * on_bound)
    return found.reporting(prices=prices, trail=_trail(found, optimiser, constant))


def _trail(found: Solution, optimiser: Optimiser, constant: Decisions) -> Trail:
    assert found.mesh
    description, run, restart = optimiser.description, found.outcome.run, found.restart
    kept = np.isin(run.times, run.times[run.index(restart.mesh.points)])
    steps, policy = found.mesh.steps[:-1], found.outcome.decisions.policy
    fell_back = optimiser.fallback if not found.mesh.single else None
    return Trail(
        decisions=Decisions(policy={name: Steps.of(steps, policy[name].at(steps)) for name in description.controls}),
        constant=constant,
        cost=found.cost,
        prices={text: (own.bound, restart.prices.get(text, 0.0)) for text, own in by_text(found.outcome).items()},
        run=Run(run.times[kept], run.side[kept], {name: run[name][kept] for name in run.values}, run.states),
        mesh=restart.mesh,
        logarithms=restart.logarithms,
        multipliers=restart.multipliers,
        accuracy=optimiser.accuracy,
        method=fell_back or optimiser.method,
        choice=optimiser.effort.choice,
        system=description.system,
        frame=frame_of(description),
    )
