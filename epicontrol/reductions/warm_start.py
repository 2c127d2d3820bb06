"""A plan that starts from those of its neighbours in a scan, and is kept only if nothing at hand beats it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epicontrol.methods.direct import Transcribed
from epicontrol.nlp.solve import Attempt
from epicontrol.problems.description import Description
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving import optimum
from epicontrol.solving.check import Checker, Outcome
from epicontrol.solving.effort import Effort
from epicontrol.solving.meshing import first_mesh
from epicontrol.solving.neighbours import (
    Neighbour,
    Trail,
    blend,
    branches,
    multipliers_between,
    run_between,
    sides_of,
    weights,
)
from epicontrol.solving.optimiser import Answer, Optimiser, coordinates_for
from epicontrol.solving.settings import Settings
from epicontrol.solving.solution import Proposal

MOST_ITERATIONS = 40


def solve(description: Description, settings: Settings, effort: Effort) -> Proposal | None:
    """None if the plan is to be solved afresh. The iterations count either way."""
    near = settings.neighbours
    covered = all(description.controls.keys() == each.trail.decisions.policy.keys() for each in near)
    if description.uncertain or description.searched or not covered:
        return None
    sides, trial = sides_of(near), replace(effort, failures=[])
    if shared := all(each.trail.shares_runs_with(description) for each in near):
        optimiser, constant = _inherited(Checker(description), settings, sides, trial)
    else:
        optimiser, _, constant = optimum.prepare(description, settings, trial)
    answer = _best(optimiser, near, shared)
    effort.iterations = trial.iterations
    if answer is None:
        return None
    margin = optimiser.accuracy.margin(answer.cost)
    # A plan may have two local optima, and a neighbour may lie in the better one.
    rivals = (_tried(optimiser.checker, each.trail, shared) for each in sides)
    beaten = any(rival.holds and rival.cost < answer.cost - margin for rival in rivals)
    if beaten or (constant.holds and constant.cost <= answer.cost + margin):
        return None
    effort.method, effort.choice = trial.method, trial.choice
    return optimum.proposal_of(answer, optimiser, constant.decisions)


def _best(optimiser: Optimiser, near: Sequence[Neighbour], shared: bool) -> Answer | None:
    """From the nearest family of optima; and from the one on the other side, unless its prices rule it out."""
    best: Answer | None = None
    for family in branches(optimiser.description, near):
        if best and shared and family[0].trail.promise(best.outcome) > best.cost:
            continue
        attempt = _attempt(optimiser, family, shared)
        answer = _resumed(optimiser, attempt).converge(attempt) if attempt.guess.finite else None
        if answer and not answer.doubt and (best is None or answer.cost < best.cost):
            best = answer
    return best


def _inherited(
    checker: Checker, settings: Settings, sides: Sequence[Neighbour], effort: Effort
) -> tuple[Optimiser, Outcome]:
    """The nearest's optimiser; and the best constant policy among each side's best and the one between them."""
    theirs, nearest = [each.trail.constant for each in sides], sides[0].trail
    candidates = (blend(checker.description, shares, theirs) for shares in (weights(sides), *np.eye(len(sides))))
    constant = min(map(checker.glance, candidates), key=lambda outcome: outcome.rank)
    if settings.method or not isinstance(method := nearest.method, Transcribed):
        return settings.optimiser(checker, constant, nearest.accuracy, effort), constant
    effort.method, effort.choice = method, nearest.choice
    return Optimiser(checker, method, settings.backend(method), nearest.accuracy, effort), constant


def _resumed(optimiser: Optimiser, attempt: Attempt) -> Optimiser:
    most = min(optimiser.backend.ipopt.max_iterations, MOST_ITERATIONS)
    origin = "near" if attempt.multipliers else "neighbour"
    return replace(optimiser, warm=True).with_ipopt(max_iterations=most, origin=origin)


def _attempt(optimiser: Optimiser, near: Sequence[Neighbour], shared: bool) -> Attempt:
    description, nearest, sides = optimiser.description, near[0].trail, sides_of(near)
    start = blend(description, weights(near), [each.trail.decisions for each in near])
    inherits = shared and nearest.method == optimiser.method
    mesh = nearest.mesh if inherits else first_mesh(description, optimiser.checker.glance(start).run, optimiser.method)
    alike = [each for each in near if _same(each.trail.mesh, mesh)]
    if shared and len(alike) == len(near):
        size = max(weights(sides) @ [abs(each.trail.cost) for each in sides], optimiser.accuracy.least_size)
        attempt = Attempt(mesh, run_between(description, near, start), size, nearest.logarithms)
    else:
        attempt = optimiser.attempt(start, mesh)
        attempt = replace(attempt, logarithms=coordinates_for(description, attempt)[0])
    return replace(attempt, warm=True, multipliers=multipliers_between(alike) if alike else None)


def _same(mesh: Mesh, other: Mesh) -> bool:
    alike = (mesh.scheme, mesh.single) == (other.scheme, other.single)
    return alike and np.array_equal(mesh.nodes, other.nodes) and np.array_equal(mesh.steps, other.steps)


def _tried(checker: Checker, trail: Trail, shared: bool) -> Outcome:
    """A neighbour's policy, within this plan's bounds. It is simulated only if its run would be another."""
    own = blend(checker.description, np.ones(1), [trail.decisions])
    same = all(np.array_equal(steps.values, trail.decisions.policy[name].values) for name, steps in own.policy.items())
    return checker.judge(own, trail.run) if shared and same else checker.glance(own)
