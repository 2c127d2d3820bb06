"""Sweeps until the policy minimises the Hamiltonian; then checks it, and takes finer steps if need be."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.methods import policies
from epicontrol.methods.check import Checker
from epicontrol.methods.meshing import first_mesh
from epicontrol.methods.optimise import Effort, disagreement
from epicontrol.methods.proposal import Proposal
from epicontrol.methods.sweep.adjoint import Passes, Slopes
from epicontrol.methods.sweep.method import Sweep
from epicontrol.methods.transcribed import Shooting
from epicontrol.methods.verdict import resimulation
from epicontrol.model.clock import subdivide
from epicontrol.model.feedback import INSTEAD
from epicontrol.model.run import Run
from epicontrol.model.steps import Steps
from epicontrol.model.wording import percent
from epicontrol.nlp.schemes import Mesh
from epicontrol.problems.allowed import step_bounds
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.results import Check, table

log = logging.getLogger("epicontrol")

AGREEMENT, MAX_REFINEMENTS = 1e-4, 5
SUFFICIENT, HALVINGS = 1e-4, 40
"""A move is kept if it gains this share of what its slope promises. Otherwise it is halved, at most so often."""
STALLED = 1e-5
"""Where no move gains anything, a promise below this share of the objective is rounding."""


@dataclass(frozen=True)
class Swept:
    """`promise` is what minimising the Hamiltonian would still gain, as a share of the objective."""

    policy: np.ndarray
    states: np.ndarray
    cost: float
    slopes: Slopes
    promise: float
    converged: bool


def solve(description: Description, method: Sweep, seed: int, effort: Effort, verbose: bool) -> Proposal:
    checker = Checker(description)
    best = policies.ranked_constants(Checker(replace(description, limits=())), seed)[0]
    if not best.run.finite:
        raise SolveError(best.fault or "")
    mesh, start = first_mesh(description, best.run, Shooting()), policies.inside(description, best.decisions).policy
    policy = np.array([steps.at(mesh.steps[:-1]) for steps in start.values()])
    for refinements in range(MAX_REFINEMENTS + 1):
        log.info("Sweeping on %s intervals", f"{mesh.intervals:,}")
        swept = _sweep(description, mesh, policy, method, effort, verbose)
        policy = swept.policy
        steps = {name: Steps.of(mesh.steps[:-1], row) for name, row in zip(description.controls, policy, strict=True)}
        outcome, names = checker.check(Decisions(policy=steps), mesh), description.system.states
        if not outcome.holds:
            cause = outcome.fault or "No value of a control meets all of its bounds."
            raise SolveError(f"{cause} The sweep heeds no limit on the states: plan with {INSTEAD}.")
        claimed = Run(mesh.nodes, np.zeros(len(mesh.nodes)), dict(zip(names, swept.states, strict=True)), names)
        gap = disagreement(claimed, outcome.run, description)
        if gap <= AGREEMENT and abs(swept.cost - outcome.cost) <= AGREEMENT * abs(outcome.cost) + 1e-10 * abs(
            best.cost
        ):
            checks = (_verdict(swept), resimulation(mesh, refinements, gap))
            sign, shown = -1 if description.maximize else 1, description.structure.system.states
            costates = {name: sign * row + 0.0 for name, row in zip(shown, swept.slopes.costates, strict=False)}
            tables = {"costates": table(description.clock, mesh.nodes, costates)}
            return Proposal("optimal" if swept.converged else "feasible", outcome, mesh.steps, checks, tables=tables)
        mesh = replace(mesh, nodes=subdivide(mesh.nodes, 2))
    raise SolveError(f"The sweep's run and the check's still differ by {percent(gap)}. Plan with {INSTEAD}.")


def _verdict(swept: Swept) -> Check:
    if swept.converged:
        detail = "The policy minimises the Hamiltonian at every step: a local optimum."
        return Check("Optimum", True, f"{detail} A better one elsewhere is not ruled out.")
    detail = f"This may not be the best: the sweep stopped while it still promised to gain {percent(swept.promise)}."
    return Check("Optimum", False, f"{detail} Raise max_iterations, or plan with {INSTEAD}.")


def _sweep(
    description: Description, mesh: Mesh, policy: np.ndarray, method: Sweep, effort: Effort, verbose: bool
) -> Swept:
    """Where the Hamiltonian is linear in a control its minimum is a bound, and passes would jump between the two.

    So a cost on moving is added to it (Sakawa and Shindo, 1980), of the size that the last pass showed to be missing.
    """
    passes, (lower, upper) = Passes(description, mesh), step_bounds(description, mesh.steps)
    widths = np.ptp(list(description.controls.values()), axis=1)[:, None]
    measure = np.diff(mesh.steps) / np.ptp(mesh.steps) / np.where(widths > 0, widths, 1) ** 2
    policy = policy.clip(lower, upper)
    states, cost = passes.forward(policy)
    slopes, drag, first = passes.backward(policy, states), 0.0, abs(cost)
    if not np.isfinite([cost, slopes.gradient.sum(), slopes.curvature.sum()]).all():
        raise SolveError(f"The sweep's steps or their slopes cannot be computed for this model. Plan with {INSTEAD}.")
    for number in range(method.max_iterations + 1):
        size, convex = max(abs(cost), 1e-6 * first) or 1.0, slopes.curvature.clip(0)
        wanted = (policy - slopes.gradient / (convex + 1e-12 * size * measure)).clip(lower, upper) - policy
        promise = -float(np.sum(wanted * (slopes.gradient + convex * wanted / 2))) / size
        if verbose:
            print(f"pass {number:5d}  objective {cost:.10g}  promised {promise:.2e}")
        if promise <= method.tolerance or number == method.max_iterations:
            break
        effort.iterations += 1
        move = (policy - slopes.gradient / (convex + max(drag, 1e-12 * size) * measure)).clip(lower, upper) - policy
        for _ in range(HALVINGS):
            trial, lowered = passes.forward(policy + move)
            if lowered < cost + SUFFICIENT * np.sum(move * slopes.gradient):
                break
            move = move / 2
        else:
            return Swept(policy, states, cost, slopes, promise, promise <= STALLED)
        policy, states, cost, before = (policy + move).clip(lower, upper), trial, lowered, slopes
        slopes = passes.backward(policy, states)
        drag = float(np.sum(move * (slopes.gradient - before.gradient - convex * move)) / np.sum(measure * move**2))
    return Swept(policy, states, cost, slopes, promise, promise <= method.tolerance)
