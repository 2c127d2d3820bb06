"""Gradient flow on a fit's varying rates (Zugarini et al., 2020)."""

import logging
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, Self

import casadi as ca
import numpy as np
import pandas as pd
from pydantic import Field, StrictBool, model_validator
from scipy.linalg.blas import dtbsv

from epicontrol.errors import Check, InputError, SolveError
from epicontrol.inference import rates
from epicontrol.inference.rate_solver import Judge, RateSolver
from epicontrol.language.declaration import Bound, NotNegative, Positive, Whole, choice
from epicontrol.language.expression.buffered import Buffered
from epicontrol.language.wording import figure
from epicontrol.methods.direct import Starter
from epicontrol.nlp.collocation import block
from epicontrol.nlp.layout import Layout, Term
from epicontrol.nlp.single.sensitivities import StateMap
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


UNROLLED = 1_000_000
"""Up to this many operations the steps are written out one by one, which runs faster and takes more memory."""


class Reduced:
    """The reduced cost: a function of the `decided` unknowns of a complete layout, with the states from a rollout.

    Limits cannot be projected on, so they become `penalty` times the squares of their relative excesses. The
    penalty begins `margin` inside each, so that it holds a descent within them.
    """

    def __init__(self, layout: Layout, penalty: float, margin: float) -> None:
        self.layout, description = layout, layout.description
        names = [*description.variables, *description.peaks]
        self.decided = np.concatenate([layout.index[name] for name in names])
        decisions, state_map = ca.MX.sym("decisions", len(self.decided)), StateMap(layout)
        values = ca.MX(ca.DM(layout.start))
        values[self.decided.tolist()] = decisions
        values, running = _stepped(layout, state_map, values)
        cost = running + ca.sum1(ca.vertcat(*(_each(term, values) for term in layout.costs())))
        excesses = ca.vertcat(-1.0, *self._excesses(values))
        function = ca.Function("loss", [decisions], [cost + penalty * ca.sumsqr(ca.fmax(excesses + margin, 0))])
        if layout.mesh.intervals * len(state_map.scheme.offsets) * state_map.rollout.rates.n_instructions() < UNROLLED:
            function = function.expand()
        x = function.sx_in(0) if function.is_a("SXFunction") else decisions
        loss = ca.cse(function.call([x], True)[0])
        self._descend = Buffered(ca.Function("descend", [x], [ca.densify(ca.vertcat(loss, ca.gradient(loss, x)))]))
        self._values = ca.Function("values", [decisions], [values])

    def __call__(self, decisions: np.ndarray) -> tuple[float, np.ndarray]:
        """The loss, which is the cost and the penalty, and its gradient. Where either is undefined the loss is inf."""
        found = self._descend(decisions)[0]
        return float(found[0]) if np.isfinite(found).all() else np.inf, found[1:].copy()

    def outcome(self, decisions: np.ndarray) -> tuple[Decisions, Run]:
        values = self._values(decisions).full().ravel()
        return self.layout.decisions(values, np.zeros(len(values))), self.layout.run(values)

    def _excesses(self, values: Any) -> list[Any]:
        """How far each condition and each bound on a state is broken, as a share of its size."""
        layout, found = self.layout, []
        for condition in layout.conditions:
            excess = _each(condition.term, values) / condition.sizes
            found += {"<=": [excess], ">=": [-excess]}.get(condition.relation, [excess, -excess])
        for name in layout.states:
            index = layout.index[name][0 if layout.description.system.initial[name].names else 1 :]
            for sign, bounds in ((-1, layout.lower), (1, layout.upper)):
                if len(at := index[np.isfinite(bounds[index])]):
                    sizes = np.where(bounds[at] != 0, np.abs(bounds[at]), np.abs(layout.start[index]).max() or 1)
                    found.append(sign * (values[at.tolist()] - bounds[at]) / sizes)
        return found


def stepped_run(layout: Layout) -> Run:
    """The run that the scheme makes of the layout's guess."""
    return layout.run(_stepped(layout, StateMap(layout), ca.DM(layout.start))[0].full().ravel())


def _stepped(layout: Layout, state_map: StateMap, values: Any) -> tuple[Any, Any]:
    """The CasADi column `values` with the states that its decisions lead to; and the running cost's integral."""
    initial, start = layout.description.system.initial, np.zeros(1, int)
    first = ca.vertcat(*(_each(layout.term(initial[name], start, start), values) for name in layout.states), 0)
    states = state_map.rollout.symbolic(first, _gather(values, state_map.inputs.T))
    values[state_map.states.ravel().tolist()] = ca.vec(states[:-1, :])
    return values, states[-1, -1]


def _gather(values: Any, variables: np.ndarray) -> Any:
    return ca.reshape(values[variables.T.ravel().tolist(), 0], *variables.shape)


def _each(term: Term, values: Any) -> Any:
    """The term at each of its places, as a CasADi column."""
    rows = block(term)
    return ca.vec(rows.function.map(term.count)(_gather(values, rows.variables), rows.data)[1])


Descent = Iterator[tuple[np.ndarray, float]]

MEMORY = 50
"""A step may raise the loss, so long as it stays under the highest of this many before. Long steps need that."""


class Space:
    """The decisions, one rate or constant after another, and the paper's map from a gradient to a move."""

    def __init__(self, loss: Reduced, method: "GradientFlow") -> None:
        layout, description = loss.layout, loss.layout.description
        self.start, self.lower, self.upper = (each[loss.decided] for each in (layout.start, layout.lower, layout.upper))
        self.rates = list(description.rates.values())
        constants = len(self.start) - sum(len(rate.knots) for rate in self.rates)
        self.counts = np.array([*(len(rate.knots) for rate in self.rates), *[1] * constants])
        self.firsts = np.cumsum(self.counts) - self.counts
        names = [*description.variables, *description.peaks]
        known = {name: variable.size for name, variable in description.variables.items()}
        self.sizes = np.array([known.get(n) or abs(layout.start[layout.index[n][0]]) or 1 for n in names])
        t = np.concatenate([*(rate.knots - description.start for rate in self.rates), np.zeros(constants)])
        self._pace = 1 / (1 + method.a * t)
        carried = np.zeros(len(t)) if method.steepness is None else 1 / (1 + np.exp(-method.steepness * t))
        carried[self.firsts] = 0
        self._bands = np.asfortranarray([np.ones(len(t)), np.append(-carried[1:], 0)])

    def move(self, gradient: np.ndarray) -> np.ndarray:
        """Eq. 13, d(i) = π(i) g(i) + ω(i) d(i - 1), for π0 = 1. The recurrence is a bidiagonal system."""
        return np.asarray(dtbsv(1, self._bands, self._pace * gradient, lower=1))

    def project(self, decisions: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(decisions, self.lower), self.upper)


def scheduled(loss: Reduced, space: Space, method: "GradientFlow") -> Descent:
    """The paper's scheme. Constants, which it does not have, move in units of their own size."""
    assert method.pi0
    units = np.repeat(np.where(np.arange(len(space.sizes)) < len(space.rates), 1, space.sizes), space.counts)
    x, clip = space.start, method.clip or 20.0
    for epoch in range(method.epochs + 1):
        value, gradient = loss(x)
        yield x, value
        if value == np.inf:
            return
        gradient *= units
        with np.errstate(divide="ignore", over="ignore"):
            shares = np.minimum(1, clip / np.sqrt(np.add.reduceat(gradient**2, space.firsts)))
        step = method.pi0 * (1 if method.decay is False else 1 - epoch / method.epochs)
        x = space.project(x - step * units * space.move(gradient * np.repeat(shares, space.counts)))


def spectral(loss: Reduced, space: Space, epochs: int) -> Descent:
    """Spectral projected gradient, with Zhou, Gao and Dai's (2006) choice between Barzilai and Borwein's two steps."""
    x = space.start
    value, gradient = loss(x)
    yield x, value
    if value == np.inf:
        return
    metric = 1 / _curvatures(loss, space, gradient)
    move, step, before = space.move(metric * gradient), 0.1, deque([value], MEMORY)
    for _ in range(epochs):
        trial = space.project(x - step * move)
        value, new_gradient = loss(trial)
        if not (moved := trial != x).any():
            return
        if value >= max(before):
            step /= 4
            yield x, before[-1]
            continue
        following, shift, turn = space.move(metric * new_gradient), trial - x, (new_gradient - gradient) * moved
        if (bend := shift @ turn) > 0:
            long, short = step * abs(shift @ gradient) / bend, bend / (abs(turn @ (following - move)) or np.inf)
            step = short if 0 < short < long / 2 else long
        else:
            step *= 2
        x, gradient, move = trial, new_gradient, following
        before.append(value)
        yield x, value


def _curvatures(loss: Reduced, space: Space, gradient: np.ndarray) -> np.ndarray:
    """A diagonal preconditioner: the loss's curvature along each rate or constant, by a finite difference."""
    found = np.zeros(len(space.counts))
    for i, (first, count, size) in enumerate(zip(space.firsts, space.counts, space.sizes, strict=True)):
        shift = np.zeros(len(gradient))
        shift[first : first + count] = 1e-5 * size
        value, shifted = loss(space.start + shift)
        found[i] = 1 / (count * size**2) + (
            abs(shift @ (shifted - gradient)) / (shift @ shift) if value < np.inf else 0
        )
    found[: len(space.rates)] += [4 * rate.smoothness / np.median(np.diff(rate.knots)) for rate in space.rates]
    return np.repeat(found, space.counts)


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
    return Check("Descent", sound, detail + (" It makes no claim to be the optimum." if sound else ""))
