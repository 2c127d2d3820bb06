"""Pontryagin's forward-backward sweep."""

import logging

import numpy as np
import pandas as pd

from epicontrol.errors import Check, SolveError
from epicontrol.language.steps import Steps
from epicontrol.language.wording import percent
from epicontrol.methods.direct import Shooting
from epicontrol.methods.settings import Sweep
from epicontrol.methods.sweep_passes import SLOW, Sweeper, Swept
from epicontrol.model.feedback import INSTEAD
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.results import table
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.check import Checker, disagreement
from epicontrol.solving.effort import Effort
from epicontrol.solving.meshing import first_mesh, halved
from epicontrol.solving.solution import Proposal, local_optimum, require_holds, resimulation
from epicontrol.solving.starts import ranked_constants, starting_policies

log = logging.getLogger("epicontrol")


AGREEMENT, MAX_REFINEMENTS = 1e-4, 5
STARTS = 3
"""Passes are cheap, and a weak and a strong start often lead to different optima."""


def solve(description: Description, method: Sweep, seed: int, effort: Effort, verbose: bool) -> Proposal:
    checker = Checker(description)
    best = ranked_constants(checker, seed)[0]
    if not best.run.finite:
        raise SolveError(best.fault or "")
    mesh = first_mesh(description, best.run, Shooting())
    starts = [
        np.array([steps.at(mesh.steps[:-1]) for steps in start.policy.values()])
        for start in starting_policies(description, best.decisions)[:STARTS]
    ]
    for refinements in range(MAX_REFINEMENTS + 1):
        log.info("Sweeping on %s intervals", f"{mesh.intervals:,}")
        swept = _best(Sweeper(description, mesh, method, effort, verbose), starts)
        rows = zip(description.controls, swept.policy, strict=True)
        outcome = checker.check(Decisions(policy={name: Steps.of(mesh.steps[:-1], row) for name, row in rows}), mesh)
        require_holds(outcome, "The sweep")
        gap = disagreement(Run.of_states(mesh.nodes, description.system.states, swept.states), outcome.run, description)
        margin = AGREEMENT * abs(outcome.cost) + 1e-10 * abs(best.cost)
        if gap <= AGREEMENT and abs(swept.cost - outcome.cost) <= margin:
            checks = (_verdict(swept), resimulation(mesh, refinements, gap))
            tables = {"costates": _costates(description, mesh, swept)}
            return Proposal("optimal" if swept.converged else "feasible", outcome, mesh.steps, checks, tables=tables)
        mesh, starts = halved(mesh), [swept.policy]
    raise SolveError(f"The sweep's run and the check's still differ by {percent(gap)}. Plan with {INSTEAD}.")


def _best(sweeper: Sweeper, starts: list[np.ndarray]) -> Swept:
    """The cheapest; and among equals, one that converged."""
    if not (found := list(filter(None, map(sweeper.sweep, starts)))):
        raise SolveError(f"The sweep's steps or their slopes cannot be computed here. Plan with {INSTEAD}.")
    least = min(swept.cost for swept in found)
    return max((own for own in found if own.cost <= least + SLOW * abs(least)), key=lambda own: own.converged)


def _costates(description: Description, mesh: Mesh, swept: Swept) -> pd.DataFrame:
    """Those of the model's own states, for the objective as it was stated."""
    sign, shown = description.stated(1), description.structure.system.states
    costates = {name: sign * row + 0.0 for name, row in zip(shown, swept.slopes.costates, strict=False)}
    return table(description.clock, mesh.nodes, costates)


def _verdict(swept: Swept) -> Check:
    if swept.converged:
        return local_optimum("The policy minimises the Hamiltonian at every step: a local optimum.")
    detail = f"This may not be the best: the sweep stopped while it still promised to gain {percent(swept.promise)}."
    cure = f"Its passes ran out, or stalled at a corner. Raise max_iterations, or plan with {INSTEAD}."
    return Check("Optimum", False, f"{detail} {cure}")
