"""The optimum of a plan's description, by a method that builds a nonlinear program."""

import logging
from dataclasses import replace

import numpy as np

from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions, Description
from epicontrol.simulation.run import Run
from epicontrol.solving.check import ROUGH, Checker, Outcome, by_text
from epicontrol.solving.feasibility import search
from epicontrol.solving.method import Context
from epicontrol.solving.neighbours import Trail, frame_of
from epicontrol.solving.optimiser import Optimiser, optimiser_for
from epicontrol.solving.refine import Accuracy
from epicontrol.solving.solution import Solution
from epicontrol.solving.starts import best_burst, coarse_start, inside, ranked_constants, starting_policies

log = logging.getLogger("epicontrol")


BINDING, NO_WORTH = 2e-3, 1e-6
"""A limit binds within this share of its size, unless easing it by its whole size would gain under that of the cost."""


def prepare(description: Description, context: Context) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The optimiser, where it should start, and the best constant policy."""
    log.info("Simulating constant policies")
    checker = Checker(description)
    ranked = ranked_constants(Checker(description, ROUGH), context.seed)
    # A candidate on the edge of a limit may break it between the samples of a glance; then the next will do.
    checked = (checker.check(outcome.decisions) for outcome in ranked if not outcome.violation)
    best = next((outcome for outcome in checked if outcome.holds), None) or checker.check(ranked[0].decisions)
    starts = starting_policies(description, best.decisions)
    # The smallest cost on offer sets what counts as none: the largest may be off by many powers of ten.
    smallest = min((abs(outcome.cost) for outcome in ranked if 0 < abs(outcome.cost) < np.inf), default=1.0)
    accuracy = Accuracy(states=1e-4, cost=1e-4, negligible=1e-10 * smallest, least_size=1e-6 * smallest)
    return optimiser_for(checker, best, accuracy, context), starts, best


def solve(description: Description, context: Context) -> Solution:
    """From the context's start, or else the best coarse plan; and failing those, from simple policies."""
    optimiser, starts, best = prepare(description, context)
    start = context.start
    if not start and (coarse := coarse_start(optimiser, starts[:2])):
        start = coarse.decisions
        found = optimiser.continued(start, coarse.fine) if coarse.fine else None
        if found and found.cost < best.cost:
            return priced(_better_than_nothing(optimiser, found, best), optimiser, best.decisions)
    if start:
        starts = [inside(description, start), *starts]
    if (found := search(optimiser, starts, best)).infeasible:
        return found
    return priced(_better_than_nothing(optimiser, found, best), optimiser, best.decisions)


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


def _better_than_nothing(optimiser: Optimiser, answer: Solution, constant: Outcome) -> Solution:
    """Doing nothing is a local optimum wherever a little effort has no effect. Look once more, further off."""
    if answer.cost < constant.cost - 20 * optimiser.accuracy.margin(constant.cost):
        return answer
    idle = Checker(optimiser.description, ROUGH).glance(Decisions())
    margin = optimiser.accuracy.margin(idle.cost)
    if abs(answer.cost - idle.cost) > 10 * margin or not idle.holds:
        return answer
    other = replace(optimiser, warm=True).first_answer([best_burst(optimiser.checker)])
    return other if other and other.cost < answer.cost - margin else answer
