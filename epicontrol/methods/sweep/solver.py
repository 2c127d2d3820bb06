"""Sweeps from a few starts; then checks the best policy, and takes finer steps if need be."""

import logging
from dataclasses import replace

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.methods import policies
from epicontrol.methods.check import Checker
from epicontrol.methods.meshing import first_mesh
from epicontrol.methods.optimise import Effort, disagreement
from epicontrol.methods.proposal import Proposal
from epicontrol.methods.sweep.descent import SLOW, Sweeper, Swept
from epicontrol.methods.sweep.method import Sweep
from epicontrol.methods.transcribed import Shooting
from epicontrol.methods.verdict import resimulation
from epicontrol.model.clock import subdivide
from epicontrol.model.feedback import INSTEAD
from epicontrol.model.run import Run
from epicontrol.model.steps import Steps
from epicontrol.model.wording import percent
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.results import Check, table

log = logging.getLogger("epicontrol")

AGREEMENT, MAX_REFINEMENTS = 1e-4, 5
STARTS = 3
"""Passes are cheap, and a weak and a strong start often lead to different optima."""


def solve(description: Description, method: Sweep, seed: int, effort: Effort, verbose: bool) -> Proposal:
    checker = Checker(description)
    best = policies.ranked_constants(checker, seed)[0]
    if not best.run.finite:
        raise SolveError(best.fault or "")
    mesh = first_mesh(description, best.run, Shooting())
    starts = [
        np.array([steps.at(mesh.steps[:-1]) for steps in start.policy.values()])
        for start in policies.starts(description, best.decisions)[:STARTS]
    ]
    for refinements in range(MAX_REFINEMENTS + 1):
        log.info("Sweeping on %s intervals", f"{mesh.intervals:,}")
        sweeper = Sweeper(description, mesh, method, effort, verbose)
        if not (found := list(filter(None, map(sweeper.sweep, starts)))):
            raise SolveError(f"The sweep's steps or their slopes cannot be computed here. Plan with {INSTEAD}.")
        least = min(swept.cost for swept in found)
        swept = max((s for s in found if s.cost <= least + SLOW * abs(least)), key=lambda swept: swept.converged)
        starts = [policy := swept.policy]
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
    return Check(
        "Optimum",
        False,
        f"{detail} Its passes ran out, or stalled at a corner. Raise max_iterations, or plan with {INSTEAD}.",
    )
