"""What a method hands back, and the checks that every method reports in the same words."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from epicontrol.errors import Check, SolveError
from epicontrol.language.wording import figure, percent
from epicontrol.model.feedback import INSTEAD
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.results import table
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Euler, Mesh
from epicontrol.solving.check import Outcome, tightest


@dataclass(frozen=True)
class Solution:
    """A fit's or a plan's answer, with the `outcome` of its independent check.

    The status is "optimal", "feasible" or "infeasible". An infeasible solution's outcome is the least bad one found.
    A method that finds nothing at all raises SolveError instead.
    """

    status: str
    outcome: Outcome
    checks: tuple[Check, ...] = ()
    mesh: Mesh | None = None
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    """The method's own, by the stem of each file."""
    reported: Mapping[str, Any] = field(default_factory=dict)
    """Fields of the result that the method fills, such as `open` or `prices`; if infeasible, its `message`."""
    added_cost: float = 0.0
    """What the user's `extend` adds to the objective."""
    restart: Any = None
    """What the solver that found this needs to go on from it, such as IPOPT's multipliers."""

    steps: np.ndarray | None = None
    """A plan's policy is constant between these times. By default they are the mesh's steps, or else the plan's."""
    alternatives: tuple[Solution, ...] = ()
    """Other strategies that a search found to cost little more."""
    leads: tuple[Decisions, ...] = ()
    """Other local optima, roughly, which may be the best of a like problem."""
    posed: Description | None = None
    """The last problem that was solved, where a reduction chose what that should be."""

    spreads: Mapping[str, float] = field(default_factory=dict)
    """A fit's noise in each column, if its cost is a likelihood."""
    stepwise: Run | None = None
    """If a fit matches one step at a time, each row as run from the row before."""
    members: Mapping[int, Solution] = field(default_factory=dict)
    """If a fit is a mean of several, each of those by its size."""
    rivals: Mapping[str, Decisions] = field(default_factory=dict)
    """Other rates, whose forecasts are to be scored beside the fit's."""
    reach: float | None = None
    """If a fit's rates come with their own future, the time at which that ends."""

    @property
    def cost(self) -> float:
        return self.outcome.cost + self.added_cost

    @property
    def optimal(self) -> bool:
        return self.status == "optimal"

    @property
    def infeasible(self) -> bool:
        return self.status == "infeasible"

    def reporting(self, **fields: Any) -> Self:
        return replace(self, reported={**self.reported, **fields})

    def judged(self, claim: Check) -> Self:
        """With this check of the "Optimum" in place of any other. It is optimal if that passed."""
        others = (check for check in self.checks if check.name != claim.name)
        return replace(self, status="optimal" if claim.passed else "feasible", checks=(claim, *others))

    def doubted(self, reason: str) -> Self:
        """With no claim to be the best, and so no prices. A doubt that it already has stands."""
        kept = {key: value for key, value in self.reported.items() if key != "prices"}
        return replace(self, reported=kept).judged(doubt(reason)) if self.optimal else self


def require_finite(outcome: Outcome, ending: str) -> None:
    """For a policy that was only simulated. The `ending` says why no other would serve."""
    if outcome.fault or not np.isfinite(outcome.cost):
        cause = outcome.fault or "The objective is not a finite number. Look for a log, root or division at zero."
        raise SolveError(f"{cause} {ending}")


def broken_limits(outcome: Outcome) -> list[str]:
    """Each in words, with how far it goes."""
    broken = (own for own in tightest(outcome.readings) if not own.holds)
    return [f'"{own.limit.label}" ({own.limit.subject} reaches {figure(own.value)})' for own in broken]


def breaking(outcome: Outcome, message: str) -> Solution:
    """A policy that was only simulated, and that breaks a limit."""
    nearest = {own.limit.text: None if own.holds else own.value for own in outcome.readings if own.limit.stated}
    return infeasible(outcome, message, nearest)


def infeasible(outcome: Outcome, message: str, nearest: Mapping[str, float | None]) -> Solution:
    """`nearest` holds the best value found for each limit, by its text."""
    return Solution("infeasible", outcome, reported={"message": message, "nearest": nearest})


def costates_table(description: Description, times: np.ndarray, costates: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Those of the model's own states, for the objective as it was stated. With stages, they are a new arrival's."""
    sign, stages = description.stated(1), description.structure.equations.stages
    hidden = {stage for own in stages.names.values() for stage in own}
    found = {
        name: sign * sum(count * costates[state] for state, count in stages.arrival(stages.places(name)[0]).items())
        for name in description.structure.system.states
        if name not in hidden
    }
    return table(description.clock, times, {name: own + 0.0 for name, own in found.items()})


def local_optimum(evidence: str) -> Check:
    return Check("Optimum", True, f"{evidence} A better one elsewhere is not ruled out.")


def doubt(reason: str) -> Check:
    return Check("Optimum", False, f"This answer passed its check but may not be the best: {reason}.")


def resimulation(mesh: Mesh, refinements: int, gap: float) -> Check:
    """`gap` is the largest relative difference between the solver's states and the check's."""
    euler = isinstance(mesh.scheme, Euler)
    how = "by the model's own Euler steps" if euler else "by an adaptive integrator that shares no mesh with the solver"
    refined = {0: "", 1: ", after 1 refinement"}.get(refinements, f", after {refinements} refinements")
    return Check(
        "Re-simulation",
        True,
        f"The answer was simulated afresh {how}, and every figure here comes from that run. The solver's run, "
        f"on {mesh.intervals:,} intervals{refined}, agrees with it to within {percent(max(gap, 1e-6))}.",
    )


def limit_checks(description: Description, outcome: Outcome) -> Iterator[Check]:
    """One for each stated limit that the outcome keeps."""
    for reading in outcome.readings:
        if (limit := reading.limit).stated and reading.holds:
            value, bound = figure(reading.value, 6), figure(reading.bound, 6)
            when = f"comes nearest on {description.clock.label(reading.time)}, at" if limit.during else "is"
            yield Check(
                limit.label,
                True,
                f"Holds to {percent(limit.tolerance)}: {limit.subject} {when} {value} against {bound}.",
            )


def require_holds(outcome: Outcome, method: str) -> None:
    """For a method of planning that keeps only the controls' own bounds."""
    if not outcome.holds:
        cause = outcome.fault or "No value of a control meets all of its bounds."
        raise SolveError(f"{cause} {method} heeds no limit on the states: plan with {INSTEAD}.")


def as_warnings(checks: Iterable[Check]) -> list[str]:
    return [check.detail for check in checks if not check.passed]
