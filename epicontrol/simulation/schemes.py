"""For the methods that cross a mesh by explicit steps of their own, with no program."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from epicontrol.language.expression.tree import TIME
from epicontrol.model.system import System

Rates = Callable[[Any, float], Any]
"""(states, fraction of the interval) -> rates times the interval's length."""


@dataclass(frozen=True)
class Radau:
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
        slopes = ca.collocation_coeff(list(self.fractions))[0]
        at_points = ca.horzcat(*(rates(x, at) for x, at in zip(points, self.fractions, strict=True)))
        defects = ca.horzcat(first, *points) @ slopes - at_points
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


@dataclass(frozen=True)
class RungeKutta:
    """Steps of the classical fourth-order method."""

    steps: int
    order = 4
    fractions = (1.0,)

    def equations(self, rates: Rates, first: Any, points: list[Any]) -> tuple[list[Any], Any]:
        x, h = first, 1 / self.steps
        for k in range(self.steps):
            k1 = rates(x, k * h)
            k2 = rates(x + h / 2 * k1, (k + 0.5) * h)
            k3 = rates(x + h / 2 * k2, (k + 0.5) * h)
            k4 = rates(x + h * k3, (k + 1) * h)
            x = x + h / 6 * (k1 + 2 * (k2 + k3) + k4)
        return [points[0] - x], points[0] - x


@dataclass(frozen=True)
class Heun:
    """One step of Heun's method, the explicit trapezoid rule."""

    order = 2
    fractions = (1.0,)

    def equations(self, rates: Rates, first: Any, points: list[Any]) -> tuple[list[Any], Any]:
        k1 = rates(first, 0.0)
        defect = points[0] - first - (k1 + rates(first + k1, 1.0)) / 2
        return [defect], defect


@dataclass(frozen=True)
class Euler:
    """The step of a model in discrete time. It is the model itself, not an approximation."""

    order = 1
    fractions = (1.0,)

    def equations(self, rates: Rates, first: Any, points: list[Any]) -> tuple[list[Any], Any]:
        defect = points[0] - first - rates(first, 0.0)
        return [defect], defect


Scheme = Radau | Lobatto | RungeKutta | Heun | Euler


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


def stepped(scheme: Scheme, rates: Rates, first: Any) -> Any:
    """The states at an interval's end. An explicit scheme's defect is the end state less this."""
    return -scheme.equations(rates, first, [0])[1]


def given_at(system: System, names: Sequence[str], mesh: Mesh, times: np.ndarray) -> np.ndarray:
    """A row for each name, at one time in each interval. An input that jumps has the value that holds inside."""
    inputs = {name: steps.at(times if steps.linear else mesh.input_times) for name, steps in system.inputs.items()}
    known: dict[str, Any] = {**inputs, **system.constants, TIME: times}
    return np.array([np.broadcast_to(known[name], times.shape) for name in names])
