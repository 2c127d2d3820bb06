"""The optimum of a plan's description, by a method that builds a nonlinear program."""

import logging
from dataclasses import replace

import numpy as np

from epicontrol.problems.description import Decisions, Description
from epicontrol.solving.check import ROUGH, Checker, Outcome, by_text
from epicontrol.solving.effort import Effort
from epicontrol.solving.feasibility import Infeasible, search
from epicontrol.solving.neighbours import Trail
from epicontrol.solving.optimiser import Accuracy, Answer, Optimiser
from epicontrol.solving.settings import Settings
from epicontrol.solving.solution import Proposal, solver_checks, status
from epicontrol.solving.starts import best_burst, coarse_start, inside, ranked_constants, starting_policies

log = logging.getLogger("epicontrol")


BINDING, NO_WORTH = 2e-3, 1e-6
"""A limit binds within this share of its size, unless easing it by its whole size would gain under that of the cost."""


def prepare(description: Description, settings: Settings, effort: Effort) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The optimiser, where it should start, and the best constant policy."""
    log.info("Simulating constant policies")
    checker = Checker(description)
    ranked = ranked_constants(Checker(description, ROUGH), settings.seed)
    # A candidate on the edge of a limit may break it between the samples of a glance; then the next will do.
    checked = (checker.check(outcome.decisions) for outcome in ranked if not outcome.violation)
    best = next((outcome for outcome in checked if outcome.holds), None) or checker.check(ranked[0].decisions)
    starts = starting_policies(description, best.decisions)
    # The smallest cost on offer sets what counts as none: the largest may be off by many powers of ten.
    smallest = min((abs(outcome.cost) for outcome in ranked if 0 < abs(outcome.cost) < np.inf), default=1.0)
    accuracy = Accuracy(states=1e-4, cost=1e-4, negligible=1e-10 * smallest, least_size=1e-6 * smallest)
    return settings.optimiser(checker, best, accuracy, effort), starts, best


def solve(
    description: Description, settings: Settings, effort: Effort, start: Decisions | None = None
) -> Proposal | Infeasible:
    """`start` is a policy that is thought to be near the optimum."""
    optimiser, starts, best = prepare(description, settings, effort)
    if not start and (scouted := coarse_start(optimiser, starts[:2])):
        start = scouted.decisions
        found = optimiser.continued(start, scouted.fine) if scouted.fine else None
        if found and found.cost < best.cost:
            return proposal_of(_better_than_nothing(optimiser, found, best), optimiser, best.decisions)
    if start:
        starts = [inside(description, start), *starts]
    if isinstance(answer := search(optimiser, starts, best), Infeasible):
        return answer
    return proposal_of(_better_than_nothing(optimiser, answer, best), optimiser, best.decisions)


def proposal_of(answer: Answer, optimiser: Optimiser, constant: Decisions) -> Proposal:
    checks = tuple(solver_checks(answer))
    outcome = replace(answer.outcome, cost=answer.cost)
    solution, mesh = answer.solution, answer.mesh
    found = Proposal(
        status(answer), outcome, mesh.steps, checks, solution.added, added_cost=solution.added_cost, mesh=mesh
    )
    if answer.doubt:
        return found
    return replace(found, slopes=_slopes(answer), trail=Trail.of(answer, optimiser, constant))


def _slopes(answer: Answer) -> dict[str, float]:
    """Each stated limit's. The barrier leaves a small multiplier on a limit that does not bind, and that is dropped."""
    slopes: dict[str, float] = {}
    for text, reading in by_text(answer.outcome).items():
        slope = answer.solution.slopes.get(text, 0.0)
        binds = reading.excess > -BINDING and abs(slope) * reading.size > NO_WORTH * abs(answer.cost) > 0
        slopes |= {text: slope if binds else 0.0} if reading.limit.stated else {}
    return slopes


def _better_than_nothing(optimiser: Optimiser, answer: Answer, constant: Outcome) -> Answer:
    """Doing nothing is a local optimum wherever a little effort has no effect. Look once more, further off."""
    if answer.cost < constant.cost - 20 * optimiser.accuracy.margin(constant.cost):
        return answer
    idle = Checker(optimiser.description, ROUGH).glance(Decisions())
    margin = optimiser.accuracy.margin(idle.cost)
    if abs(answer.cost - idle.cost) > 10 * margin or not idle.holds:
        return answer
    other = replace(optimiser, warm=True).first_answer([best_burst(optimiser.checker)])
    return other if other and other.cost < answer.cost - margin else answer
