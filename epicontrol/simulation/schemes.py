"""Ways to cross one interval of a mesh: collocation, explicit Runge-Kutta steps, and a linearly implicit step.

A scheme sees only `Rates`, so the same code serves CasADi's symbols and NumPy's arrays. Its `step` gives the states at
the interval's end, for a `Rollout`. Its `equations` give the defects that a nonlinear program drives to zero: from the
states at the start and at each of its `fractions` of the interval, one for each fraction and one for the whole.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from operator import add, mul
from typing import Any, ClassVar, Protocol

import casadi as ca
import numpy as np

Rates = Callable[[Any, float], Any]
"""(states, fraction of the interval) -> rates times the interval's length."""


@dataclass(frozen=True)
class Radau:
    """Collocation at the `degree` points of Radau IIA. It is L-stable, so it suits fast rates."""

    degree: int

    @property
    def order(self) -> int:
        return 2 * self.degree - 1

    @cached_property
    def fractions(self) -> tuple[float, ...]:
        return tuple(ca.collocation_points(self.degree, "radau"))

    @property
    def weights(self) -> np.ndarray:
        """Those of the quadrature rule on the same points."""
        return np.ravel(ca.collocation_coeff(list(self.fractions))[2].full())

    def equations(self, rates: Rates, first: Any, points: list[Any]) -> tuple[list[Any], Any]:
        differentiation = ca.collocation_coeff(list(self.fractions))[0]
        at_points = ca.horzcat(*(rates(x, at) for x, at in zip(points, self.fractions, strict=True)))
        defects = ca.horzcat(first, *points) @ differentiation - at_points
        return ca.horzsplit(defects), points[-1] - first - at_points @ self.weights


@dataclass(frozen=True)
class Lobatto:
    """Collocation at an interval's ends and middle, also called Hermite-Simpson. The middle follows from the ends,
    so it has a third of the unknowns of Radau's three points. It does not damp rates that are fast for the interval.
    """

    order = 4
    fractions = (1.0,)

    def equations(self, rates: Rates, first: Any, points: list[Any]) -> tuple[list[Any], Any]:
        before, after = rates(first, 0.0), rates(last := points[0], 1.0)
        middle = rates((first + last) / 2 + (before - after) / 8, 0.5)
        defect = last - first - (before + 4 * middle + after) / 6
        return [defect], defect


class Explicit:
    """An explicit Runge-Kutta method in which each stage reads only the one before.

    `offsets` are the nodes of its Butcher tableau, and so its subdiagonal too. `weights` are the tableau's last row.
    """

    order: ClassVar[int]
    offsets: ClassVar[tuple[float, ...]]
    weights: ClassVar[tuple[float, ...]]
    fractions = (1.0,)

    def stages(self, rates: Rates, first: Any) -> tuple[list[Any], list[Any], Any]:
        """The states at each stage of one step, the rates there, and the states at its end."""
        points, changes = [first], [rates(first, 0.0)]
        for offset in self.offsets[1:]:
            points.append(first + offset * changes[-1])
            changes.append(rates(points[-1], offset))
        return points, changes, reduce(add, map(mul, self.weights, changes), first)

    def step(self, rates: Rates, first: Any) -> Any:
        return self.stages(rates, first)[2]

    def equations(self, rates: Rates, first: Any, points: list[Any]) -> tuple[list[Any], Any]:
        defect = points[0] - self.step(rates, first)
        return [defect], defect


@dataclass(frozen=True)
class Euler(Explicit):
    """Forward Euler. For a model in discrete time it is the model itself, not an approximation."""

    order = 1
    offsets, weights = (0.0,), (1.0,)


@dataclass(frozen=True)
class Heun(Explicit):
    """Heun's method, the explicit trapezoid rule."""

    order = 2
    offsets, weights = (0.0, 1.0), (1 / 2, 1 / 2)


@dataclass(frozen=True)
class RungeKutta(Explicit):
    """The classical fourth-order method, RK4, taken `steps` times in each interval."""

    steps: int
    order = 4
    offsets, weights = (0.0, 1 / 2, 1 / 2, 1.0), (1 / 6, 1 / 3, 1 / 3, 1 / 6)

    def step(self, rates: Rates, first: Any) -> Any:
        if self.steps == 1:
            return super().step(rates, first)
        for k in range(self.steps):
            first = super().step(partial(self._within, rates, k), first)
        return first

    def _within(self, rates: Rates, k: int, states: Any, fraction: float) -> Any:
        return rates(states, (k + fraction) / self.steps) * (1 / self.steps)


@dataclass(frozen=True)
class Rosenbrock:
    """ROS2 (Verwer et al., 1999), for stiff runs in a batch.

    It is of second order with any matrix in place of the Jacobian, so that of one run serves them all.
    """

    def step(self, rates: Any, first: np.ndarray) -> np.ndarray:
        damping = np.linalg.inv(np.eye(len(first)) - (1 + 0.5**0.5) * rates.jacobian(first))
        change = damping @ rates(first, 0.0)
        return np.asarray(first + 1.5 * change + 0.5 * damping @ (rates(first + change, 1.0) - 2 * change))


class Stepping(Protocol):
    """All that a `Rollout` asks of its scheme."""

    def step(self, rates: Any, first: Any) -> Any: ...


Scheme = Radau | Lobatto | Explicit
"""Those that a mesh can have."""


@dataclass(frozen=True)
class Mesh:
    """`steps` are the times between which a policy is constant. Refining the `nodes` leaves them alone.

    On a `single` mesh the states are not left to the solver, but follow from the start by one step to an interval.
    """

    nodes: np.ndarray
    steps: np.ndarray
    scheme: Scheme
    single: bool = False

    @property
    def intervals(self) -> int:
        return len(self.nodes) - 1

    @property
    def stages(self) -> int:
        return len(self.scheme.fractions)

    @cached_property
    def points(self) -> np.ndarray:
        """Every time at which the states are unknowns. Node k is point k * stages."""
        fractions = np.array([0, *self.scheme.fractions[:-1]])
        return np.append(self.nodes[:-1, None] + np.diff(self.nodes)[:, None] * fractions, self.nodes[-1])

    @property
    def onward(self) -> np.ndarray:
        """For each point, the interval whose inputs hold from it onwards. The last point keeps the last interval."""
        return np.minimum(np.arange(len(self.points)) // self.stages, self.intervals - 1)

    @property
    def middles(self) -> np.ndarray:
        return (self.nodes[1:] + self.nodes[:-1]) / 2

    @property
    def input_times(self) -> np.ndarray:
        """When each interval reads an input that jumps. Only an Euler step can span a jump, and it reads its start."""
        return self.nodes[:-1] if isinstance(self.scheme, Euler) else self.middles
