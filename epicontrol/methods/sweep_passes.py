"""Passes that move a policy until it minimises the Hamiltonian."""

from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.language.expression.evaluate import symbolic, symbols
from epicontrol.model.system import Buffered
from epicontrol.problems.description import Description, bounds_of
from epicontrol.problems.policy import step_bounds
from epicontrol.simulation.rollout import Rollout
from epicontrol.simulation.schemes import Explicit, Mesh
from epicontrol.solving.method import Effort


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

    def __init__(self, description: Description, mesh: Mesh, method: Any, effort: Effort, verbose: bool) -> None:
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
