"""Passes that move a policy until it minimises the Hamiltonian."""

from dataclasses import dataclass

import casadi as ca
import numpy as np

from epicontrol.language.expression.evaluate import symbolic, symbols
from epicontrol.methods.settings import Sweep
from epicontrol.problems.description import Description
from epicontrol.problems.policy import step_bounds
from epicontrol.simulation.schemes import Mesh, given_at, stepped
from epicontrol.solving.effort import Effort


@dataclass(frozen=True)
class Slopes:
    """`costates` has a column for each node. The Hamiltonian's `gradient` and `curvature` in each control are summed
    over each step of the policy."""

    costates: np.ndarray
    gradient: np.ndarray
    curvature: np.ndarray


class Passes:
    """A policy has a row for each control, and a column for each of the mesh's steps."""

    def __init__(self, description: Description, mesh: Mesh) -> None:
        system, controls = description.system, list(description.controls)
        known = [name for name in system.given if name not in controls]
        (x, states), (u, chosen), (p, given) = map(symbols, (system.states, controls, known))
        names = states | chosen | given
        rates = ca.Function("rates", [x, u, p], [ca.densify(symbolic(list(system.rates.values()), names))])
        cost = symbolic([description.objective], names)
        self._end = ca.Function("end", [x, u, p], [cost, ca.gradient(cost, x), ca.gradient(cost, u)])

        first, last = (ca.SX.sym(end, len(known)) for end in ("first", "last"))
        h, costate = ca.SX.sym("h"), ca.SX.sym("costate", x.numel())
        landed = stepped(mesh.scheme, lambda y, at: h * rates(y, u, first + at * (last - first)), x)
        hamiltonian = ca.dot(costate, h * rates(x, u, first))
        back = [ca.jtimes(landed, x, costate, True), ca.jtimes(landed, u, costate, True)]
        back.append(ca.diag(ca.hessian(hamiltonian, u)[0]))
        count, data = mesh.intervals, [u, first, last, h]
        self._forward = ca.Function("forward", [x, *data], [ca.densify(landed)]).mapaccum(count)
        self._backward = ca.Function("backward", [costate, x, *data], list(map(ca.densify, back))).mapaccum(count)

        ends = [given_at(system, known, mesh, times) for times in (mesh.nodes[:-1], mesh.nodes[1:])]
        self._data = [*ends, np.diff(mesh.nodes)[None]]
        self._steps = np.searchsorted(mesh.steps, mesh.middles) - 1
        self._start = system.initial_state({}, system.inputs)

    def forward(self, policy: np.ndarray) -> tuple[np.ndarray, float]:
        """The states at each node, and the objective."""
        states = np.column_stack([self._start, self._forward(self._start, policy[:, self._steps], *self._data).full()])
        return states, float(self._end(states[:, -1], policy[:, -1], self._data[1][:, -1])[0])

    def backward(self, policy: np.ndarray, states: np.ndarray) -> Slopes:
        _, final, direct = (own.full() for own in self._end(states[:, -1], policy[:, -1], self._data[1][:, -1]))
        along = [states[:, :-1], policy[:, self._steps], *self._data]
        costates, *parts = (own.full()[:, ::-1] for own in self._backward(final, *(own[:, ::-1] for own in along)))
        firsts = np.flatnonzero(np.diff(self._steps, prepend=-1))
        gradient, curvature = (np.add.reduceat(part, firsts, axis=1) for part in parts)
        gradient[:, -1:] += direct
        return Slopes(np.hstack([costates, final]), gradient, curvature)


SUFFICIENT, HALVINGS = 1e-4, 40
"""A move is kept if it gains this share of what its slope promises. Otherwise it is halved, at most so often."""
PATIENCE, SLOW, STALLED = 50, 1e-6, 1e-4
"""The sweep stops once so many passes gain so small a share. It has then converged if it promises under the last."""


@dataclass(frozen=True)
class Swept:
    """`promise` is what minimising the Hamiltonian would still gain, as a share of the objective."""

    policy: np.ndarray
    states: np.ndarray
    cost: float
    slopes: Slopes
    promise: float
    converged: bool


class Sweeper:
    """Where the Hamiltonian is linear in a control its minimum is a bound, and passes would jump between the two.

    So a drag on moving is added to it (Sakawa and Shindo, 1980), of the size that the last pass showed to be missing.
    """

    def __init__(self, description: Description, mesh: Mesh, method: Sweep, effort: Effort, verbose: bool) -> None:
        self.method, self.effort, self.verbose = method, effort, verbose
        self.passes, self.bounds = Passes(description, mesh), step_bounds(description, mesh.steps)
        widths = np.ptp(list(description.controls.values()), axis=1)[:, None]
        self.measure = np.diff(mesh.steps) / np.ptp(mesh.steps) / np.where(widths > 0, widths, 1) ** 2

    def sweep(self, policy: np.ndarray) -> Swept | None:
        """None if the start's run or its slopes cannot be computed."""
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
        """To the least, within the bounds, of the Hamiltonian's parabola plus the drag."""
        return np.asarray((policy - gradient / (convex + drag * self.measure)).clip(*self.bounds) - policy)
