"""Fits constants. Gauss-Newton's answer stands if it is an optimum within the limits; otherwise it starts the NLP."""

import logging
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from epicontrol.errors import Check, SolveError
from epicontrol.inference.fit_search import Guesses, guesses
from epicontrol.inference.identifiability import open_compartments
from epicontrol.inference.intervals import assess, scales
from epicontrol.inference.linearised import LinearFit, Tuning
from epicontrol.inference.predictor import FINE, Guess, Predictor
from epicontrol.language.wording import listed
from epicontrol.nlp.layout import has_corners
from epicontrol.problems.description import Decisions, bounds_of
from epicontrol.problems.fit import Fit
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Euler, Mesh, RungeKutta
from epicontrol.solving.check import Checker, Outcome, disagreement
from epicontrol.solving.feasibility import search
from epicontrol.solving.meshing import COLLOCATION, first_mesh
from epicontrol.solving.method import Context, Effort, Engine
from epicontrol.solving.optimiser import Optimiser, optimiser_for
from epicontrol.solving.refine import Accuracy
from epicontrol.solving.solution import Solution, local_optimum, resimulation

log = logging.getLogger("epicontrol")


MAX_ROUNDS = 30
AGREEMENT, NEGLIGIBLE = 1e-5, 0.01
"""How closely a solver's states and cost must match the check's, and a difference in cost that never matters."""


def prepare(problem: Fit, context: Context) -> tuple[Optimiser, list[Decisions], Outcome]:
    predictor = Predictor(problem.bind())
    return _optimiser(
        predictor, list(map(predictor.guess, guesses(problem, predictor, context.starts).points)), context
    )


def fit(problem: Fit, context: Context) -> Solution:
    predictor = Predictor(bound := problem.bind())
    starts = guesses(problem, predictor, context.starts)
    context.effort.tally = starts.tally
    free = context.discretisation.automatic and context.extend is None
    descended = _descended(predictor, starts, context.effort) if free and starts.settled else None
    if (found := descended or _solved(predictor, starts, context)).infeasible:
        return found
    log.info("Working out what the data leave open")
    final = _reached(predictor, found.outcome)
    assessment = assess(predictor, final.values, final.spreads, found.outcome.run)
    checks = [*found.checks, *assessment.checks]
    if hidden := _left_open(predictor, final, found.outcome, context.seed) if assessment.open else []:
        checks.append(Check("Compartments", False, f"With those values, the size of {listed(hidden)} is open too."))
    outcome = replace(found.outcome, cost=final.cost - bound.offset(final.spreads))
    found = replace(found, outcome=outcome, checks=tuple(checks), spreads=final.spreads)
    return found.reporting(open=(*assessment.open, *hidden))


def _descended(predictor: Predictor, starts: Guesses, effort: Effort) -> Solution | None:
    """The first start as the answer, if it keeps every limit and passes the check that an NLP's would have to."""
    best, rollout = predictor.guess(starts.points[0]), predictor.rollout
    description = predictor.fit.describe(best.spreads)
    states, [nodes] = rollout.states(best.values[None, None], FINE)
    if nodes is None or has_corners(description):
        return None
    outcome = (checker := Checker(description)).check(predictor.decisions(best.values))
    claimed = Run.of_states(rollout.times, description.system.states, states[0, 0].T)
    gap, cost = disagreement(claimed, outcome.run, description), best.cost - predictor.fit.offset(best.spreads)
    if outcome.violation or not (gap <= AGREEMENT and abs(cost - outcome.cost) <= AGREEMENT * abs(cost) + NEGLIGIBLE):
        return None
    near = {name: 1e-5 * abs(description.system.constants[name]) for name in description.constants}
    outcome = _onto_bounds(checker, outcome, near, None, NEGLIGIBLE)
    effort.engine = Engine("shooting", "casadi", "gauss_newton")
    effort.choice = "Single shooting was chosen because Gauss-Newton alone finds an optimum that passes the check."
    effort.iterations += starts.steps
    mesh = Mesh(nodes, nodes, Euler() if description.system.euler else RungeKutta(1), single=True)
    optimum = local_optimum("Gauss-Newton reached a local optimum.")
    return Solution("optimal", outcome, (optimum, resimulation(mesh, 0, gap)), mesh)


def _solved(predictor: Predictor, first: Guesses, context: Context) -> Solution:
    """Spreads are held while the NLP is solved, and re-estimated between solves."""
    starts = list(map(predictor.guess, first.points))
    for _ in range(MAX_ROUNDS):
        optimiser, decisions, best = _optimiser(predictor, starts, context)
        if (answer := search(optimiser, decisions, best)).infeasible:
            return answer
        held = starts[0].spreads
        if context.extend is None:
            near = {name: 0.01 * own.size for name, own in optimiser.description.variables.items()}
            answer = replace(answer, outcome=_onto_bounds(optimiser.checker, answer.outcome, near, answer.mesh))
        starts = [_reached(predictor, answer.outcome)]
        if np.allclose(list(held.values()), list(starts[0].spreads.values()), rtol=1e-3, atol=0):
            return answer
    return answer.doubted("the spreads of the columns did not settle; fix them with sd")


def _reached(predictor: Predictor, outcome: Outcome) -> Guess:
    return predictor.guess(np.array(list(outcome.decisions.constants.values())), outcome.run)


def _left_open(predictor: Predictor, final: Guess, outcome: Outcome, seed: int) -> list[str]:
    bound = predictor.fit
    description = bound.describe(final.spreads).sized(scales(predictor, final.values, final.spreads)[0])
    mesh = first_mesh(description, outcome.run, COLLOCATION)
    linear = LinearFit(bound, description, mesh, Checker(description).check(outcome.decisions, mesh).run, seed)
    return open_compartments(linear, linear.errors(Tuning(final.spreads, {})))


def _optimiser(
    predictor: Predictor, starts: list[Guess], context: Context
) -> tuple[Optimiser, list[Decisions], Outcome]:
    first = starts[0]
    description = predictor.fit.describe(first.spreads)
    if not np.isfinite(first.cost):
        fault = Checker(description).check(predictor.decisions(first.values)).fault
        undefined = "An observed expression is undefined, or an initial value negative, at every guess tried."
        raise SolveError(fault or f"{undefined} Check them, and declare better first guesses.")
    sizes, curvature = scales(predictor, first.values, first.spreads)
    checker = Checker(description.sized(sizes))
    best = checker.check(predictor.decisions(first.values))
    # Near-exact data make the cost so steep that, scaled by its own size, its gradient would be all rounding.
    size = max(1, 1e-3 * curvature)
    accuracy = Accuracy(states=AGREEMENT, cost=AGREEMENT, negligible=max(NEGLIGIBLE, 1e-8 * size), least_size=size)
    optimiser = replace(optimiser_for(checker, best, accuracy, context), warm=best.holds)
    return optimiser, [predictor.decisions(start.values) for start in starts], best


def _onto_bounds(
    checker: Checker, outcome: Outcome, near: Mapping[str, float], mesh: Mesh | None, slack: float = 0
) -> Outcome:
    """Move each estimate that is `near` a bound onto it, unless that costs over `slack`. Solvers stop short."""
    for name, bounds in bounds_of(checker.description.constants).items():
        constants = outcome.decisions.constants
        for bound in bounds:
            if 0 < abs(constants[name] - bound) < near[name]:
                moved = checker.check(Decisions({**constants, name: bound}), mesh)
                violation, cost = outcome.rank
                if moved.rank <= (violation, cost + slack + 1e-8 * (1 + abs(cost))):  # The integrator's own error.
                    outcome = moved
    return outcome
