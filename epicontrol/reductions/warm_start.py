"""A plan that starts from those of its neighbours in a scan, and is kept only if nothing at hand beats it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from epicontrol.nlp.solve import Attempt
from epicontrol.problems.description import Description
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving import optimum
from epicontrol.solving.check import Checker, Outcome
from epicontrol.solving.meshing import first_mesh
from epicontrol.solving.method import Context, Solve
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
from epicontrol.solving.optimiser import Optimiser, backend_for, coordinates_for, optimiser_for
from epicontrol.solving.solution import Solution

MOST_ITERATIONS = 40


class WarmStart:
    """The plan has neighbours in a scan, whose searches met no rival optimum. If starting from them fails, it is
    searched for afresh."""

    def applies(self, description: Description, context: Context) -> bool:
        near = context.neighbours
        covered = all(description.controls.keys() == each.trail.decisions.policy.keys() for each in near)
        agreed = all(each.trail.unrivalled for each in near) and not context.starts and not context.guesses
        return bool(near) and covered and agreed and not description.uncertain and not description.searched

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        trial = context.apart()
        found = _from_neighbours(description, trial)
        context.effort.iterations += trial.effort.iterations
        if found is None:
            return inner(description, context)
        context.effort.engine, context.effort.choice = trial.effort.engine, trial.effort.choice
        return found


def _from_neighbours(description: Description, context: Context) -> Solution | None:
    near, sides = context.neighbours, sides_of(context.neighbours)
    if shared := all(each.trail.shares_runs_with(description) for each in near):
        optimiser, constant = _inherited(Checker(description), context, sides)
    else:
        setup = optimum.prepare(description, context)
        optimiser, constant = setup.optimiser, setup.best
    answer = _best(optimiser, near, shared)
    if answer is None:
        return None
    margin = optimiser.accuracy.margin(answer.cost)
    # A plan may have two local optima, and a neighbour may lie in the better one.
    rivals = (_tried(optimiser.checker, each.trail, shared) for each in sides)
    beaten = any(rival.holds and rival.cost < answer.cost - margin for rival in rivals)
    if beaten or (constant.holds and constant.cost <= answer.cost + margin):
        return None
    return optimum.priced(answer, optimiser, constant.decisions)


def _best(optimiser: Optimiser, near: Sequence[Neighbour], shared: bool) -> Solution | None:
    """From the nearest family of optima; and from the one on the other side, unless its prices rule it out."""
    best: Solution | None = None
    for family in branches(optimiser.description, near):
        if best and shared and family[0].trail.promise(best.outcome) > best.cost:
            continue
        attempt = _attempt(optimiser, family, shared)
        resumed = replace(optimiser, warm=True).with_ipopt(origin="near" if attempt.multipliers else "neighbour")
        answer = resumed.promptly(attempt, MOST_ITERATIONS)
        if answer and (best is None or answer.cost < best.cost):
            best = answer
    return best


def _inherited(checker: Checker, context: Context, sides: Sequence[Neighbour]) -> tuple[Optimiser, Outcome]:
    """The nearest's optimiser; and the best constant policy among each side's best and the one between them."""
    theirs, nearest = [each.trail.constant for each in sides], sides[0].trail
    candidates = (blend(checker.description, shares, theirs) for shares in (weights(sides), *np.eye(len(sides))))
    constant = min(map(checker.glance, candidates), key=lambda outcome: outcome.rank)
    if not context.discretisation.automatic:
        return optimiser_for(checker, constant, nearest.accuracy, context), constant
    context.effort.switch_to(method := nearest.method)
    context.effort.choice = nearest.choice
    return Optimiser(checker, method, backend_for(method, context), nearest.accuracy, context.effort), constant


def _attempt(optimiser: Optimiser, near: Sequence[Neighbour], shared: bool) -> Attempt:
    description, nearest, sides = optimiser.description, near[0].trail, sides_of(near)
    start = blend(description, weights(near), [each.trail.decisions for each in near])
    inherits = shared and nearest.method == optimiser.method
    mesh = nearest.mesh if inherits else first_mesh(description, optimiser.checker.glance(start).run, optimiser.method)
    alike = [each for each in near if _same(each.trail.mesh, mesh)]
    if shared and len(alike) == len(near):
        size = optimiser.accuracy.size(weights(sides) @ [abs(each.trail.cost) for each in sides])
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
