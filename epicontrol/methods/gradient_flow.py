"""Gradient flow on a fit's varying rates (Zugarini et al., 2020)."""

import logging
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import Field, StrictBool, model_validator

from epicontrol.errors import Check, InputError, SolveError
from epicontrol.inference import rates
from epicontrol.inference.rate_solver import Judge, RateSolver
from epicontrol.language.declaration import Bound, NotNegative, Positive, Whole, choice
from epicontrol.language.wording import figure
from epicontrol.methods.direct import Starter
from epicontrol.methods.gradient_descent import Reduced, Space, scheduled, spectral, stepped_run
from epicontrol.nlp.layout import Layout
from epicontrol.problems.description import TOLERANCE, Decisions, Description
from epicontrol.problems.fit import Fit
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Euler, Mesh
from epicontrol.solving.check import Checker, Outcome, fault_in
from epicontrol.solving.meshing import explicit_mesh
from epicontrol.solving.method import Context, Effort, require_free_rates
from epicontrol.solving.refine import Accuracy, Candidate, Checked, refine
from epicontrol.solving.solution import Solution

log = logging.getLogger("epicontrol")


MAX_EPOCHS = 1_000_000


class GradientFlow(Starter):
    """Projected gradient descent on a fit's varying rates, through Heun steps (Zugarini et al., eqs. 12 to 14).

    It minimises the same objective as collocation, and stops short of the optimum, so its status is "feasible".

    Args:
        pi0: The paper's step π0, in the rates' own units. If omitted, each epoch's step comes from the change in
            the gradient (Barzilai and Borwein), which needs no tuning.
        a: The step at time t is π0 / (1 + a t).
        b: Each knot also takes 1 / (1 + exp(-b t)) of the move of the knot before. By default 0.1.
        momentum: Whether it does so. By default only with `pi0` or `b`.
        clip: With `pi0`, the largest norm of each rate's gradient. By default 20, and inf for no clipping.
        decay: With `pi0`, whether the step falls evenly to 0 over the epochs, as it does by default.
        epochs: The most gradients to take in one descent.
        patience: With validation rows, stop this many epochs after the one that forecast them best.
    """

    backend: ClassVar[str] = "casadi"
    tables = ("loss",)
    iteration = ("epoch", "epochs")

    name: Annotated[str, choice("gradient_flow")] = "gradient_flow"
    pi0: Positive | None = None
    a: NotNegative = 0.0
    b: NotNegative | None = None
    momentum: StrictBool | None = None
    clip: Annotated[Bound, Field(gt=0)] | None = None
    decay: StrictBool | None = None
    epochs: Annotated[Whole, Field(ge=1, le=MAX_EPOCHS)] = 5000
    patience: Annotated[Whole, Field(ge=1)] = 2000

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        for key in ("clip", "decay"):
            if getattr(self, key) is not None and self.pi0 is None:
                raise InputError("This shapes a fixed step. Give pi0 too, as in pi0 = 3e-5, or remove it.", (key,))
        if self.b is not None and self.momentum is False:
            raise InputError("b sets the momentum, which is switched off. Remove either.", ("b",))
        return self

    @property
    def steepness(self) -> float | None:
        """b, or None for no momentum."""
        wanted = self.pi0 is not None or self.b is not None if self.momentum is None else self.momentum
        return (0.1 if self.b is None else self.b) if wanted else None

    def require_fit(self, problem: Fit) -> None:
        super().require_fit(problem)
        require_free_rates(self, problem)

    def fit(self, problem: Fit, context: Context) -> Solution:
        return rates.fit(problem, self.rate_solver(context), context.seed)

    def rate_solver(self, context: Context) -> RateSolver:
        return FlowSolver(self, context.effort, context.verbose)


AGREEMENT = 2e-3
"""How near the Heun steps must come to the check, relative to each state's peak."""
SPARE = 1.5
"""Every sub-step is paid for in every epoch, so a refinement aims only this many times inside the agreement."""
MAX_ROUNDS = 5
ROUGH_EPOCHS = 1000
STALL = 300
"""A descent that chooses its own steps ends when this many epochs gain next to nothing."""
BAR = 20


@dataclass(frozen=True)
class Descended:
    """`decisions` are those of epoch `kept`, and `run` their Heun steps. `ending` says why the descent ended."""

    decisions: Decisions
    run: Run
    kept: int
    curve: pd.DataFrame
    ending: str


@dataclass(frozen=True)
class FlowSolver(RateSolver):
    method: GradientFlow
    effort: Effort
    verbose: bool

    @property
    def as_declared(self) -> bool:
        return self.method.pi0 is not None

    def like(self, chosen: Solution) -> Self:
        """It stops at the epoch that forecast the validation rows best. The paper's schedule runs its course."""
        return self if self.method.pi0 else replace(self, method=self.method.replace(epochs=max(chosen.restart, 1)))

    def rough(self, description: Description, start: Decisions) -> tuple[Mesh, Outcome]:
        checker = Checker(description)
        mesh, outcome = self._mesh(checker, start, 10 * AGREEMENT)
        loss = Reduced(Layout(description, mesh, outcome.run, complete=True), _penalty(description), TOLERANCE)
        found = self._descend(loss, GradientFlow(epochs=ROUGH_EPOCHS), None, gain=1e-3)
        return mesh, min(checker.check(found.decisions, mesh), outcome, key=lambda each: not each.run.finite)

    def solve(self, description: Description, start: Decisions, judge: Judge | None) -> Solution:
        checker, penalty = Checker(description), _penalty(description)

        def descend(mesh: Mesh, last: Checked | None) -> Candidate:
            nonlocal penalty
            if last and last.mesh is mesh:  # The steps were short enough, so a limit is broken.
                penalty *= 30
            layout = Layout(description, mesh, checker.check(start, mesh).run, complete=True)
            found = self._descend(Reduced(layout, penalty, TOLERANCE), self.method, judge, gain=1e-6)
            return Candidate(found.decisions, found.run, detail=found)

        mesh, _ = self._mesh(checker, start, AGREEMENT)
        for checked in refine(descend, checker, mesh, Accuracy(AGREEMENT), MAX_ROUNDS, limits=False, spare=SPARE):
            if checked.passed:
                found = checked.candidate.detail
                checks, tables = (_descent_check(found), checked.check), {"loss": found.curve}
                return Solution("feasible", checked.outcome, checks, checked.mesh, tables, restart=found.kept)
        raise SolveError(
            f"Gradient flow found no checked answer: after {MAX_ROUNDS} descents, "
            f'{fault_in(checked.outcome, checked.gap, description)}. Use method = "collocation", which imposes limits '
            "exactly and says whether they can be met."
        )

    def _mesh(self, checker: Checker, start: Decisions, agreement: float) -> tuple[Mesh, Outcome]:
        """Steps that are short enough at the start, which saves most descents from being run twice."""
        description = checker.description

        def step(mesh: Mesh, _: Checked | None) -> Candidate:
            layout = Layout(description, mesh, checker.along(start, mesh).run, complete=True)
            return Candidate(start, stepped_run(layout))

        mesh = explicit_mesh(description, checker.glance(start).run)
        if isinstance(mesh.scheme, Euler):
            return mesh, checker.check(start, mesh)
        for checked in refine(step, checker, mesh, Accuracy(agreement), MAX_ROUNDS + 1, limits=False, spare=SPARE):
            if not checked.gap > agreement:
                break
        return checked.mesh, checked.outcome

    def _descend(self, loss: Reduced, method: GradientFlow, judge: Judge | None, gain: float) -> Descended:
        space = Space(loss, method)
        steps = scheduled(loss, space, method) if method.pi0 else spectral(loss, space, method.epochs)
        losses, lowest, errors = list[float](), list[float](), dict[int, float]()
        best = kept = (0, space.start)
        ending = "it could go no lower"

        def consult(epoch: int) -> None:
            nonlocal kept
            if judge:
                errors[epoch] = judge(*loss.outcome(best[1]))
            if not judge or errors[epoch] <= min(errors.values()):
                kept = best

        for epoch, (x, value) in enumerate(steps):
            best = (epoch, x) if not lowest or value < lowest[-1] else best
            losses.append(value)
            lowest.append(losses[best[0]])
            if epoch in (0, 10, 20, 50) or not epoch % 100:
                consult(epoch)
                self._show(epoch, method.epochs, lowest[-1])
            if value == np.inf:
                ending = "the loss became infinite; use a smaller pi0"
            elif epoch == method.epochs:
                ending = "its epochs ran out"
            elif errors and epoch >= min(errors, key=errors.__getitem__) + method.patience:
                ending = "the validation rows were forecast no better"
                break
            elif not method.pi0 and epoch >= STALL and lowest[-STALL] - lowest[-1] < gain * (1 + abs(lowest[-1])):
                break
        consult(epoch)
        self.effort.iterations += epoch
        curve = pd.DataFrame({"epoch": np.arange(len(losses)), "loss": losses})
        curve = curve.assign(validation_error=pd.Series(errors)) if judge else curve
        return Descended(*loss.outcome(kept[1]), kept[0], curve, ending)

    def _show(self, epoch: int, epochs: int, loss: float) -> None:
        done = BAR * epoch // epochs
        line = f"[{'#' * done}{'.' * (BAR - done)}] epoch {epoch:,} of {epochs:,}, loss {figure(loss)}"
        log.debug(line)
        if self.verbose and not epoch % max(100, 100 * (epochs // 1000)):
            print(line)


def _penalty(description: Description) -> float:
    return 100.0 * sum(len(series.times) for series in description.series)


def _descent_check(found: Descended) -> Check:
    losses = found.curve["loss"]
    detail = (
        f"Gradient flow took the loss from {figure(losses[0])} to {figure(losses[found.kept])} at epoch "
        f"{found.kept:,}, and ended at epoch {len(losses) - 1:,} because {found.ending}."
    )
    sound = bool(np.isfinite(losses).all())
    return Check("Descent", sound, detail + " It makes no claim to be the optimum." * sound)
