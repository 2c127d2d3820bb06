"""A plan that starts from those of its neighbours in a scan, and is kept only if nothing at hand beats it."""

from dataclasses import replace
from typing import Any

from epicontrol.methods import optimum
from epicontrol.methods.choice import Settings
from epicontrol.methods.neighbours import between
from epicontrol.methods.optimise import Answer, Effort, Optimiser, coordinates_for
from epicontrol.methods.proposal import Proposal
from epicontrol.nlp.ipopt import Ipopt
from epicontrol.problems.description import Decisions, Description

MOST_ITERATIONS = 40


class _Resumed(Ipopt):
    def options(self, warm: bool) -> dict[str, Any]:
        # A cap binds at other times than it did for the neighbours. Under a lower barrier, steps jam on it.
        return super().options(warm) | ({"mu_init": 1e-3, "bound_push": 1e-3, "bound_frac": 1e-3} if warm else {})


def solve(description: Description, settings: Settings, effort: Effort) -> Proposal | None:
    """None if the plan is to be solved afresh. The iterations count either way."""
    near = settings.neighbours
    covered = all(description.controls.keys() <= each.policy.keys() for each in near)
    if description.uncertain or description.searched or not covered:
        return None
    optimiser, _, constant = optimum.prepare(description, settings, trial := replace(effort, failures=[]))
    answer = _from(between(description, near), optimiser)
    effort.iterations = trial.iterations
    if answer is None or answer.doubt:
        return None
    margin, nearest = optimiser.accuracy.margin(answer.cost), sorted(near, key=lambda each: abs(each.offset))[:2]
    # A plan may have two local optima, and a neighbour may lie in the better one.
    rivals = (optimiser.checker.glance(between(description, [each])) for each in nearest)
    beaten = any(rival.holds and rival.cost < answer.cost - margin for rival in rivals)
    if beaten or (constant.holds and constant.cost <= answer.cost + margin):
        return None
    effort.method, effort.choice = trial.method, trial.choice
    return optimum.proposal_of(answer)


def _from(start: Decisions, optimiser: Optimiser) -> Answer | None:
    old = optimiser.backend.ipopt
    ipopt = _Resumed(old.solver, min(old.max_iterations, MOST_ITERATIONS), old.verbose)
    optimiser = replace(optimiser, warm=True, backend=replace(optimiser.backend, ipopt=ipopt))
    if not (attempt := optimiser.attempt(start)).guess.finite:
        return None
    return optimiser.converge(replace(attempt, logarithms=coordinates_for(optimiser.description, attempt)[0]))
