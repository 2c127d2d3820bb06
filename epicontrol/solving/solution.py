"""What a method hands back, and the checks that it reports."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from epicontrol.errors import Check, SolveError
from epicontrol.language.wording import figure, percent
from epicontrol.model.feedback import INSTEAD
from epicontrol.problems.description import Decisions, Description
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Euler, Mesh
from epicontrol.solving.check import Outcome
from epicontrol.solving.neighbours import Trail
from epicontrol.solving.optimiser import Answer


def status(answer: Answer) -> str:
    return "feasible" if answer.doubt else "optimal"


def solver_checks(answer: Answer) -> Iterator[Check]:
    if answer.doubt:
        yield doubt(answer.doubt)
    else:
        solver = (answer.solution.exit.solver or "ipopt").upper()
        yield local_optimum(f"{solver} converged to a local optimum.")
    yield resimulation(answer.mesh, answer.refinements, answer.disagreement)


def local_optimum(evidence: str) -> Check:
    return Check("Optimum", True, f"{evidence} A better one elsewhere is not ruled out.")


def doubt(reason: str) -> Check:
    return Check("Optimum", False, f"This answer passed its check but may not be the best: {reason}.")


def resimulation(mesh: Mesh, refinements: int, gap: float) -> Check:
    euler = isinstance(mesh.scheme, Euler)
    how = "by the model's own Euler steps" if euler else "by an adaptive integrator that shares no mesh with the solver"
    refined = f", after {refinements} refinement{'s' * (refinements > 1)}" if refinements else ""
    return Check(
        "Re-simulation",
        True,
        f"The answer was simulated afresh {how}, and every figure here comes from that run. The solver's run, "
        f"on {mesh.intervals:,} intervals{refined}, agrees with it to within {percent(max(gap, 1e-6))}.",
    )


def limit_checks(description: Description, outcome: Outcome) -> Iterator[Check]:
    for reading in outcome.readings:
        if (limit := reading.limit).stated:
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


@dataclass(frozen=True)
class Proposal:
    """A checked policy, which is constant from each of `steps` to the next. `checks` are the method's own.

    `cases` counts those of an uncertain model that it was solved for, and `law` holds a feedback law's settings.
    `slopes` are the cost's in each limit's bound. A shaped plan has its `search`, and its `relaxation`'s cost.
    """

    status: str
    outcome: Outcome
    steps: np.ndarray
    checks: tuple[Check, ...]
    added: Mapping[str, float] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    cases: int | None = None
    law: Mapping[str, Any] | None = None
    added_cost: float = 0.0
    slopes: Mapping[str, float] | None = None
    search: str | None = None
    relaxation: float | None = None
    trail: Trail | None = None
    mesh: Mesh | None = None

    def doubted(self, reason: str) -> Self:
        """With no claim to be the best. A doubt that it already has stands."""
        if self.status != "optimal":
            return self
        checks = tuple(doubt(reason) if check.name == "Optimum" else check for check in self.checks)
        return replace(self, status="feasible", checks=checks, slopes=None)


@dataclass(frozen=True)
class Estimates:
    """`loss` is the objective less that of a perfect fit. Most other fields are those of `FitResult`.

    A regression has no `spreads`. Its outcome has the rates' futures and the data's own run, and `stepwise` has
    each row run from the one before. A fit with a `reach` has its rates' futures too; see `Fitted` for the rest.
    """

    status: str
    outcome: Outcome
    spreads: Mapping[str, float]
    loss: float
    checks: tuple[Check, ...]
    intervals: Mapping[str, tuple[float, float]] | None = None
    open: tuple[str, ...] = ()
    added: Mapping[str, float] = field(default_factory=dict)
    varying: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    validation: tuple[Mapping[str, Any], ...] = ()
    bands: Mapping[str, np.ndarray] = field(default_factory=dict)
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    stepwise: Run | None = None
    penalty: float | None = None
    members: Mapping[int, "Estimates"] = field(default_factory=dict)
    rivals: Mapping[str, Decisions] = field(default_factory=dict)
    reach: float | None = None
