"""Gradient flow on a fit's varying rates (Zugarini et al., 2020)."""

import logging
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epicontrol.errors import Check, SolveError
from epicontrol.inference.rate_solver import Found, Judge
from epicontrol.language.wording import figure
from epicontrol.methods.gradient_descent import Space, scheduled, spectral
from epicontrol.methods.settings import GradientFlow
from epicontrol.nlp.layout import Layout
from epicontrol.nlp.reduced import Reduced, stepped_run
from epicontrol.problems.description import TOLERANCE, Decisions, Description
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Euler, Mesh
from epicontrol.solving.check import Checker, Outcome, disagreement, fault_in
from epicontrol.solving.effort import Effort
from epicontrol.solving.meshing import explicit_mesh, refined
from epicontrol.solving.solution import limit_checks, resimulation

log = logging.getLogger("epicontrol")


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
class FlowSolver:
    method: GradientFlow
    effort: Effort
    verbose: bool

    def rough(self, description: Description, start: Decisions) -> tuple[Mesh, Outcome]:
        checker = Checker(description)
        mesh, outcome = self._mesh(checker, start, 10 * AGREEMENT)
        loss = Reduced(Layout(description, mesh, outcome.run, complete=True), _penalty(description), TOLERANCE)
        found = self._descend(loss, GradientFlow(epochs=ROUGH_EPOCHS), None, gain=1e-3)
        return mesh, min(checker.check(found.decisions, mesh), outcome, key=lambda each: not each.run.finite)

    approach = rough

    def solve(self, description: Description, start: Decisions, judge: Judge | None) -> Found:
        checker, penalty, refinements = Checker(description), _penalty(description), 0
        mesh, _ = self._mesh(checker, start, AGREEMENT)
        for _ in range(MAX_ROUNDS):
            layout = Layout(description, mesh, checker.check(start, mesh).run, complete=True)
            found = self._descend(Reduced(layout, penalty, TOLERANCE), self.method, judge, gain=1e-6)
            outcome = checker.check(found.decisions, mesh)
            gap = disagreement(found.run, outcome.run, description)
            if gap <= AGREEMENT and outcome.holds and np.isfinite(outcome.cost):
                checks = (
                    _descent_check(found),
                    resimulation(mesh, refinements, gap),
                    *limit_checks(description, outcome),
                )
                return Found("feasible", outcome, mesh, checks, epochs=found.kept, curve=found.curve)
            if gap <= AGREEMENT or isinstance(mesh.scheme, Euler):
                penalty *= 30
            else:
                shortfall = np.nan_to_num(gap / AGREEMENT, nan=1e3)
                mesh = refined(checker, mesh, found.run, found.decisions, [], shortfall, self.method, SPARE)
                refinements += 1
        raise SolveError(
            f"Gradient flow found no checked answer: after {MAX_ROUNDS} descents, "
            f'{fault_in(outcome, gap, description)}. Use method = "collocation", which imposes limits exactly '
            "and says whether they can be met."
        )

    def _mesh(self, checker: Checker, start: Decisions, agreement: float) -> tuple[Mesh, Outcome]:
        """Steps that are short enough at the start, which saves most descents from being run twice."""
        description = checker.description
        mesh = explicit_mesh(description, checker.glance(start).run, self.method)
        outcome = checker.check(start, mesh)
        for _ in range(0 if isinstance(mesh.scheme, Euler) else MAX_ROUNDS):
            run = stepped_run(Layout(description, mesh, outcome.run, complete=True))
            if not (shortfall := disagreement(run, outcome.run, description) / agreement) > 1:
                break
            mesh = refined(checker, mesh, run, start, [], shortfall, self.method, SPARE)
            outcome = checker.check(start, mesh)
        return mesh, outcome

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
