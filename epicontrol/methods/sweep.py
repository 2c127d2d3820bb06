"""Pontryagin's forward-backward sweep."""

import logging
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import casadi as ca
import numpy as np
from pydantic import Field

from epicontrol.errors import Check, InputError, SolveError
from epicontrol.language.declaration import Positive, Whole, choice
from epicontrol.language.expression.buffered import Buffered
from epicontrol.language.expression.evaluate import symbolic, symbols
from epicontrol.language.steps import Steps
from epicontrol.language.wording import percent
from epicontrol.model.feedback import INSTEAD
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions, Description, bounds_of
from epicontrol.problems.policy import step_bounds
from epicontrol.simulation.rollout import Rollout
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Explicit, Mesh
from epicontrol.solving.candidates import Efforts, Pool, coarsened
from epicontrol.solving.check import Checker
from epicontrol.solving.guess import Searching
from epicontrol.solving.meshing import MULTIPLE_SHOOTING, TooLarge, first_mesh, speeds_along
from epicontrol.solving.method import Context, Effort, Tally, require_no_limits
from epicontrol.solving.multistart import SAME
from epicontrol.solving.refine import Accuracy, Candidate, Checked, refine
from epicontrol.solving.solution import Solution, costates_table, local_optimum, require_holds
from epicontrol.solving.starts import ranked_constants, starting_policies

log = logging.getLogger("epicontrol")


@dataclass(frozen=True)
class Derivatives:
    """What a backward pass gives. `costates` is (states, nodes).

    `gradient` and `curvature` (controls, steps) are the Hamiltonian's first and second derivatives by each control,
    summed over each step of the policy.
    """

    costates: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class Passes:
    """The forward and the backward pass. A `policy` is (controls, steps), and `states` is (states, nodes)."""

    def __init__(self, description: Description, mesh: Mesh) -> None:
        system = description.system
        assert isinstance(mesh.scheme, Explicit)
        self._rollout = rollout = Rollout(system, mesh.nodes, description.controls, mesh.scheme)
        (x, states), (u, chosen), (p, known) = map(symbols, (system.states, [*rollout.free], [*rollout.known]))
        cost, costate = symbolic([description.objective], states | chosen | known), ca.SX.sym("costate", x.numel())
        self._end = ca.Function("end", [x, u, p], [cost, ca.gradient(cost, x), ca.gradient(cost, u)])
        curvature = ca.densify(ca.diag(ca.hessian(ca.dot(costate, rollout.rates(x, u, p)), u)[0]))
        self._curvature = Buffered(ca.Function("curvature", [x, u, p, costate], [curvature]).map(mesh.intervals))
        self._steps = np.searchsorted(mesh.steps, mesh.middles) - 1
        self._start, self._known_at_end = system.initial_state({}, system.inputs), rollout.known_at(1, -1)

    def forward(self, policy: np.ndarray) -> tuple[np.ndarray, float]:
        """The states, and the objective."""
        states = self._rollout.run(self._start, policy.T[self._steps]).T
        return states, float(self._end(states[:, -1], policy[:, -1], self._known_at_end)[0])

    def backward(self, policy: np.ndarray, states: np.ndarray) -> Derivatives:
        rollout, inputs, cotangent = self._rollout, policy.T[self._steps], np.zeros(states.T.shape)
        _, by_states, by_controls = self._end(states[:, -1], policy[:, -1], self._known_at_end)
        cotangent[-1] = by_states.full().ravel()
        found = rollout.gradient(states.T, inputs, cotangent)
        weights = rollout.lengths[:, None] * found.costates[1:]
        bends = self._curvature(states.T[:-1], inputs, rollout.known_at(0), weights)[0].reshape(inputs.shape)
        firsts = np.flatnonzero(np.diff(self._steps, prepend=-1))
        gradient, curvature = (np.add.reduceat(part, firsts).T for part in (found.inputs, bends))
        gradient[:, -1:] += by_controls.full()
        return Derivatives(found.costates.T, gradient, curvature)


SUFFICIENT, HALVINGS = 1e-4, 40
"""A move is kept if it gains this share of what its gradient promises. Otherwise it is halved, at most so often."""
PATIENCE, SLOW, STALLED = 50, 1e-6, 1e-4
"""The sweep stops once so many passes gain so small a share. It has then converged if it promises under the last."""


@dataclass(frozen=True)
class Swept:
    """`promise` is what minimising the Hamiltonian would still gain, as a share of the objective."""

    policy: np.ndarray
    states: np.ndarray
    cost: float
    slopes: Derivatives
    promise: float
    converged: bool


class Sweeper:
    """The forward-backward sweep, with a proximal term (Sakawa and Shindo, 1980) and Armijo's line search.

    Where the Hamiltonian is linear in a control its minimum is a bound, and plain passes would jump between the two.
    The proximal term's weight, `drag`, is the curvature that the last pass's secant showed to be missing.
    """

    def __init__(self, description: Description, mesh: Mesh, method: "Sweep", effort: Effort, verbose: bool) -> None:
        self.method, self.effort, self.verbose = method, effort, verbose
        self.passes, self.bounds = Passes(description, mesh), step_bounds(description, mesh.steps)
        widths = np.ptp(list(bounds_of(description.controls).values()), axis=1)[:, None]
        self.measure = np.diff(mesh.steps) / np.ptp(mesh.steps) / np.where(widths > 0, widths, 1) ** 2

    def sweep(self, policy: np.ndarray) -> Swept | None:
        """From a `policy` (controls, steps). None if its run or its gradient cannot be computed."""
        passes, method, policy = self.passes, self.method, policy.clip(*self.bounds)
        states, cost = passes.forward(policy)
        slopes, drag, costs = passes.backward(policy, states), 0.0, [cost]
        if not np.isfinite([cost, slopes.gradient.sum()]).all():
            return None
        for number in range(method.max_iterations + 1):
            size = max(abs(cost), 1e-6 * abs(costs[0])) or 1.0
            convex = np.nan_to_num(slopes.curvature, posinf=0).clip(0)
            wanted = self._move(policy, slopes.gradient, convex, 1e-12 * size)
            promise = -float(np.sum(wanted * (slopes.gradient + convex * wanted / 2))) / size
            if self.verbose:
                print(f"pass {number:5d}  objective {cost:.10g}  promised {promise:.2e}")
            if promise <= method.tolerance or number == method.max_iterations:
                break
            costs.append(cost)
            if number >= PATIENCE and costs[-PATIENCE] - cost < SLOW * size:
                return Swept(policy, states, cost, slopes, promise, promise <= STALLED)
            self.effort.iterations += 1
            move = self._move(policy, slopes.gradient, convex, max(drag, 1e-12 * size))
            if not (kept := self._backtracked(policy, move, cost, slopes.gradient)):
                return Swept(policy, states, cost, slopes, promise, promise <= STALLED)
            move, states, cost = kept
            policy, before = (policy + move).clip(*self.bounds), slopes
            slopes = passes.backward(policy, states)
            missing = np.sum(move * (slopes.gradient - before.gradient - convex * move))
            drag = float(missing / np.sum(self.measure * move**2))
        return Swept(policy, states, cost, slopes, promise, promise <= method.tolerance)

    def _backtracked(
        self, policy: np.ndarray, move: np.ndarray, cost: float, gradient: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, float] | None:
        """As much of `move` as gains enough, with the states and the cost that it leads to."""
        for _ in range(HALVINGS):
            states, lowered = self.passes.forward(policy + move)
            if lowered < cost + SUFFICIENT * np.sum(move * gradient):
                return move, states, lowered
            move = move / 2
        return None

    def _move(self, policy: np.ndarray, gradient: np.ndarray, convex: np.ndarray, drag: float) -> np.ndarray:
        """The move that minimises the Hamiltonian's quadratic model plus the proximal term, within the bounds."""
        return np.asarray((policy - gradient / (convex + drag * self.measure)).clip(*self.bounds) - policy)


AGREEMENT, ROUNDS = 1e-4, 6
STARTS = 4
"""The best constant policy, and the best candidates that differ in kind."""


class Sweep(Searching):
    """Pontryagin's forward-backward sweep, with the adjoint derived from the model. The plan has `costates` too.

    Each pass runs the states forward and the costates backward, and moves the policy towards the one that minimises
    the Hamiltonian, backtracking until the objective falls. It serves no limit but the controls' own bounds.

    Args:
        tolerance: It stops when minimising the Hamiltonian promises less than this share of the objective.
        max_iterations: The most passes.
        starts: From how many policies it sweeps. By default 4.
        guess: One of those, as for `Collocation`.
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
        best = (ranked := ranked_constants(checker, context.seed))[0]
        if not best.run.finite:
            raise SolveError(best.fault or "")
        speeds, count = speeds_along(description, best.run), context.starts or STARTS
        runs = [own.run for own in ranked]
        pool = Pool(Efforts(coarsened(description, speeds.growth), runs), speeds, runs, context.seed)
        constants = starting_policies(description, best.decisions)
        simple = [*context.guesses, constants[0], *pool.take(count - 1), *constants[1:]][:count]

        def sweep(mesh: Mesh, last: Checked | None) -> Candidate:
            log.info("Sweeping on %s intervals", f"{mesh.intervals:,}")
            starts = [last.candidate.decisions] if last else simple
            rows = [np.array([steps.at(mesh.steps[:-1]) for steps in start.policy.values()]) for start in starts]
            swept, reached = _best(Sweeper(description, mesh, self, context.effort, context.verbose), rows)
            context.effort.tally = context.effort.tally if last else Tally(pool.simulated, len(rows), reached)
            return _candidate(description, mesh, swept)

        mesh = first_mesh(description, best.run, MULTIPLE_SHOOTING)
        accuracy = Accuracy(AGREEMENT, AGREEMENT, negligible=1e-10 * abs(best.cost))
        with suppress(TooLarge):
            for checked in refine(sweep, checker, mesh, accuracy, ROUNDS, MULTIPLE_SHOOTING, limits=False):
                require_holds(checked.outcome, "The sweep")
                if checked.passed:
                    swept = checked.candidate.detail
                    costates = dict(zip(description.system.states, swept.slopes.costates, strict=True))
                    tables = {"costates": costates_table(description, checked.mesh.nodes, costates)}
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


def _best(sweeper: Sweeper, starts: list[np.ndarray]) -> tuple[Swept, int]:
    """The cheapest, and among equals one that converged; and how many starts reached it."""
    if not (found := list(filter(None, map(sweeper.sweep, starts)))):
        raise SolveError(f"The sweep's steps or their slopes cannot be computed here. Plan with {INSTEAD}.")
    least = min(swept.cost for swept in found)
    best = max((own for own in found if own.cost <= least + SLOW * abs(least)), key=lambda own: own.converged)
    return best, sum(own.cost <= least + SAME * abs(least) for own in found)


def _verdict(swept: Swept) -> Check:
    if swept.converged:
        return local_optimum("The policy minimises the Hamiltonian at every step: a local optimum.")
    detail = f"This may not be the best: the sweep stopped while it still promised to gain {percent(swept.promise)}."
    cure = f"Its passes ran out, or stalled at a corner. Raise max_iterations, or plan with {INSTEAD}."
    return Check("Optimum", False, f"{detail} {cure}")
