"""Pontryagin's forward-backward sweep."""

import logging
from contextlib import suppress
from dataclasses import replace
from typing import Annotated, ClassVar

import numpy as np
import pandas as pd
from pydantic import Field

from epicontrol.errors import Check, InputError, SolveError
from epicontrol.language.declaration import Positive, Whole, choice
from epicontrol.language.steps import Steps
from epicontrol.language.wording import percent
from epicontrol.methods.sweep_passes import SLOW, Sweeper, Swept
from epicontrol.model.feedback import INSTEAD
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.results import table
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.check import Checker
from epicontrol.solving.meshing import MULTIPLE_SHOOTING, TooLarge, first_mesh
from epicontrol.solving.method import Context, Method, require_no_limits
from epicontrol.solving.refine import Accuracy, Candidate, Checked, refine
from epicontrol.solving.solution import Solution, local_optimum, require_holds
from epicontrol.solving.starts import ranked_constants, starting_policies

log = logging.getLogger("epicontrol")


AGREEMENT, ROUNDS = 1e-4, 6
STARTS = 3
"""Passes are cheap, and a weak and a strong start often lead to different optima."""


class Sweep(Method):
    """Pontryagin's forward-backward sweep, with the adjoint derived from the model. The plan has `costates` too.

    Each pass runs the states forward and the costates backward, and moves the policy towards the one that minimises
    the Hamiltonian, backtracking until the objective falls. It serves no limit but the controls' own bounds.

    Args:
        tolerance: It stops when minimising the Hamiltonian promises less than this share of the objective.
        max_iterations: The most passes.
    """

    backend: ClassVar[str] = "casadi"
    tables = ("costates",)
    iteration = ("pass", "passes")

    name: Annotated[str, choice("sweep")] = "sweep"
    tolerance: Annotated[Positive, Field(le=1e-3)] = 1e-8
    max_iterations: Annotated[Whole, Field(ge=1)] = 2000

    def require_plan(self, problem: Control) -> None:
        super().require_plan(problem)
        require_no_limits(self, problem)
        if problem.outline().peaks:
            raise InputError(f"sweep cannot serve peak(...), a limit on the states. Plan with {INSTEAD}.", ("method",))

    def plan(self, description: Description, context: Context) -> Solution:
        checker = Checker(description)
        best = ranked_constants(checker, context.seed)[0]
        if not best.run.finite:
            raise SolveError(best.fault or "")
        simple = starting_policies(description, best.decisions)[:STARTS]

        def sweep(mesh: Mesh, last: Checked | None) -> Candidate:
            log.info("Sweeping on %s intervals", f"{mesh.intervals:,}")
            starts = [last.candidate.decisions] if last else simple
            rows = [np.array([steps.at(mesh.steps[:-1]) for steps in start.policy.values()]) for start in starts]
            swept = _best(Sweeper(description, mesh, self, context.effort, context.verbose), rows)
            return _candidate(description, mesh, swept)

        mesh = first_mesh(description, best.run, MULTIPLE_SHOOTING)
        accuracy = Accuracy(AGREEMENT, AGREEMENT, negligible=1e-10 * abs(best.cost))
        with suppress(TooLarge):
            for checked in refine(sweep, checker, mesh, accuracy, ROUNDS, MULTIPLE_SHOOTING, limits=False):
                require_holds(checked.outcome, "The sweep")
                if checked.passed:
                    swept = checked.candidate.detail
                    tables = {"costates": _costates(description, checked.mesh, swept)}
                    found = Solution("feasible", checked.outcome, (checked.check,), checked.mesh, tables)
                    return found.judged(_verdict(swept))
        gap = percent(checked.gap)
        raise SolveError(f"The sweep's run and the check's still differ by {gap}. Plan with {INSTEAD}.")


def _candidate(description: Description, mesh: Mesh, swept: Swept) -> Candidate:
    system = description.system
    policy = {
        name: Steps.of(mesh.steps[:-1], row) for name, row in zip(description.controls, swept.policy, strict=True)
    }
    run = Run.of_states(mesh.nodes, system.states, swept.states)
    inputs = {name: steps.at(mesh.nodes) for name, steps in {**system.inputs, **policy}.items()}
    return Candidate(Decisions(policy=policy), replace(run, values={**run.values, **inputs}), swept.cost, detail=swept)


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
