"""How a problem is discretised, and its first mesh, which follows from the model's rates. `refine` goes on from it."""

import math
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from epicontrol.errors import InputError
from epicontrol.language.clock import every, subdivide
from epicontrol.nlp.costs import FEW_CONTROLS, MOST_FOR_NEWTON, Size
from epicontrol.nlp.single.solver import MAX_SENSITIVITIES, ROWS
from epicontrol.problems.description import Description, bounds_of
from epicontrol.simulation.integrator import euler_grid
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Euler, Heun, Lobatto, Mesh, Radau, RungeKutta, Scheme

DEGREE = 3
MAX_UNKNOWNS = {"casadi": 1_000_000, "pyomo": 100_000}
MAX_RUNGE_KUTTA_STEPS = 200
MAX_HEUN_STEPS = 50_000
MAX_SINGLE_STEPS = 20_000
UNSTORED = 10
"""A plan with many controls keeps no table of slopes, and so may need this many times more."""
FREE_STEPS = 100
"""The fewest intervals where a policy has no `step` of its own."""
MAX_ROUGH = 20_000
SLOW, MILD, ROUGHLY_MILD = 0.3, 1, 6
"""The most growth and decay in an interval for which Lobatto's points are accurate; and decay, on a rough mesh."""
STIFF = 20
"""A decay that is this many times faster than any growth is stepped implicitly in a batch."""
COSTLY_EIGENVALUES = 40
"""From this many states, the rates are sampled at fewer times."""


@dataclass(frozen=True)
class Discretisation:
    """How a problem becomes a nonlinear program, and what solves that. The fields are those of the direct methods.

    If it is `automatic`, the user named no method, and the optimiser may choose another.
    """

    name: str = "collocation"
    backend: str = "casadi"
    solver: str = "ipopt"
    max_iterations: int = 1000
    degree: int | None = None
    kind: str | None = None
    start: Any = field(default=None, compare=False)
    automatic: bool = field(default=False, compare=False)

    @property
    def single(self) -> bool:
        """Whether the states follow from the decisions, and are no unknowns of the program."""
        return self.kind == "single"

    @property
    def flexible(self) -> bool:
        """Whether a plan's short intervals may be crossed by Lobatto's points."""
        return self.name == "collocation" and self.degree is None and self.backend == "casadi"

    def shared(self) -> Self:
        """For a program that the user will see: with its states, at the points that both back ends have."""
        if self.name == "shooting":
            return replace(self, kind="multiple")
        return replace(self, degree=DEGREE) if self.flexible else self

    def scheme(self, stiffness: float, growth: float) -> Scheme:
        """How to cross an interval, given its length times the fastest rate and times the fastest growth."""
        if self.name == "collocation":
            return Radau(self.degree or DEGREE)
        return RungeKutta(max(2, math.ceil(stiffness), math.ceil(8 * growth)))


COLLOCATION, AUTOMATIC = Discretisation(), Discretisation(automatic=True)
MULTIPLE_SHOOTING, SINGLE_SHOOTING = (Discretisation("shooting", kind=kind) for kind in ("multiple", "single"))


class Speeds(NamedTuple):
    """The size of the largest eigenvalue, and the fastest growth or oscillation."""

    fastest: float
    growth: float


class TooLarge(InputError):
    """The program would pass a stated limit. For a first mesh, that is the user's to put right."""


def first_mesh(description: Description, run: Run, method: Discretisation, speeds: Speeds | None = None) -> Mesh:
    """Intervals short enough for the fastest growth that any policy allows, and for all but stiff decay.

    `speeds` are those along `run`, if they are known already.
    """
    if description.system.euler:
        return _euler_mesh(description, method)
    span, breaks = description.end - description.start, description.breaks()
    fastest, growth = speeds or speeds_along(description, run)
    fewest = FREE_STEPS if description.kind == "plan" and not description.step else 20
    per_growth = 1.0 if description.kind == "plan" or description.rates else 2.5
    count = max(fewest, span * growth * per_growth, min(span * fastest / 1.5, 200))
    pieces = _pieces(breaks, count)
    _require_size(description, pieces.sum(), 1, method)
    nodes = subdivide(breaks, pieces)
    if method.single:
        # A fast decay is followed closely if that is cheap, and otherwise only kept stable.
        count = max(count, span * growth * 5, min(span * fastest / 0.6, 400), span * fastest / 2)
        return _single_mesh(description, nodes, count, method)
    longest = np.diff(nodes).max()
    if description.kind == "plan" and method.flexible and longest * growth <= SLOW and longest * fastest <= MILD:
        return _mesh(description, nodes, Lobatto(), method)
    return _mesh(description, nodes, method.scheme(longest * fastest, longest * growth), method)


def _euler_mesh(description: Description, method: Discretisation) -> Mesh:
    assert description.system.euler
    return _mesh(description, euler_grid(description.system.euler, description.start, description.end), Euler(), method)


def _single_mesh(description: Description, nodes: np.ndarray, count: float, method: Discretisation) -> Mesh:
    """At least `count` Runge-Kutta steps. A policy with no `step` changes at the `nodes`, as in other methods."""
    mesh, edges = _mesh(description, nodes, RungeKutta(1), method), description.breaks() if description.step else nodes
    pieces = _pieces(edges, count)
    _require_single_size(description, pieces.sum(), len(mesh.steps) - 1)
    return replace(mesh, nodes=subdivide(edges, pieces))


def explicit_mesh(description: Description, run: Run) -> Mesh:
    """The fewest Heun steps that are stable: one from each break to the next, unless a rate is too fast for that."""
    if description.system.euler:
        return first_mesh(description, run, COLLOCATION)
    breaks = description.breaks()
    pieces = _pieces(breaks, (description.end - description.start) * speeds_along(description, run).fastest / 1.5)
    _require_heun_steps(pieces.sum())
    return _mesh(description, subdivide(breaks, pieces), Heun(), COLLOCATION)


def _require_heun_steps(count: float) -> None:
    if count > MAX_HEUN_STEPS:
        raise TooLarge(
            f"The model's fastest rate needs {count:,.0f} Heun steps, and the limit is {MAX_HEUN_STEPS:,}. "
            'Use method = "collocation", which suits such rates.'
        )


def rough_mesh(description: Description, speeds: Speeds, method: Discretisation) -> Mesh | None:
    """A mesh that follows growth and nothing else; None where even that is too large to solve on in passing."""
    breaks, span = description.breaks(), description.end - description.start
    fastest, growth = speeds
    if description.system.euler:
        with suppress(TooLarge):
            mesh = _euler_mesh(description, method)
            return mesh if mesh.intervals * len(description.system.states) <= MAX_ROUGH else None
        return None
    if method.single:
        try:
            mesh = _single_mesh(description, breaks, max(20, span * max(2 * growth, fastest / 1.5)), method)
        except TooLarge:
            return None
        return mesh if (len(mesh.steps) - 1) * len(description.controls) <= MOST_FOR_NEWTON else None
    pieces = _pieces(breaks, max(20, span * growth))
    if pieces.sum() * len(description.system.states) > MAX_ROUGH:
        return None
    nodes = subdivide(breaks, pieces)
    scheme: Scheme = Lobatto() if np.diff(nodes).max() * fastest <= ROUGHLY_MILD else Radau(3)
    return _mesh(description, nodes, scheme, COLLOCATION)


def batch_mesh(description: Description, speeds: Speeds) -> Mesh:
    """The longest steps by which runs can be ranked.

    Its scheme is Radau's where a fast decay calls for implicit ones.
    """
    breaks, span = description.breaks(), description.end - description.start
    if euler := description.system.euler:
        return Mesh(euler_grid(euler, description.start, description.end), description.edges, Euler(), single=True)
    stiff = speeds.fastest > STIFF * max(speeds.growth, len(breaks) / span)
    count = span * (5 * speeds.growth if stiff else max(speeds.growth / 1.2, speeds.fastest / 2))
    nodes = subdivide(breaks, _pieces(breaks, min(max(20, count), MAX_SINGLE_STEPS)))
    return Mesh(nodes, description.edges, Radau(1) if stiff else RungeKutta(1), single=True)


def _pieces(breaks: np.ndarray, count: float) -> np.ndarray:
    """How to cut each gap between breaks, so that none is longer than 1 / `count` of the whole."""
    return np.ceil(np.diff(breaks) / (breaks[-1] - breaks[0]) * count - 1e-6).clip(1)


def _mesh(description: Description, nodes: np.ndarray, scheme: Scheme, method: Discretisation) -> Mesh:
    steps = every(description.step, description.start, description.end) if description.step else nodes
    return within_limit(description, Mesh(nodes, steps, scheme, method.single), method)


def speeds_along(description: Description, run: Run) -> Speeds:
    """The highest along `run`, with its own controls and at the controls' bounds."""
    system, controls = description.system, bounds_of(description.controls)
    count = 16 if len(system.rates) < COSTLY_EIGENVALUES else 5 if len(system.rates) < 10 * COSTLY_EIGENVALUES else 3
    samples = np.unique(np.linspace(0, len(run.times) - 1, count).astype(int))
    states, given = (np.transpose([run[name][samples] for name in names]) for names in (system.states, system.given))
    decided, corners = [system.given.index(name) for name in controls], [given]
    for bounds in zip(*controls.values(), strict=True):
        corners.append(given.copy())
        corners[-1][:, decided] = bounds
        for name, (control, _) in description.delayed.items():
            corners[-1][:, system.given.index(name)] = corners[-1][:, system.given.index(control)]
    eigenvalues = system.jacobian().modes(np.vstack([states] * len(corners)), np.vstack(corners))
    return Speeds(np.abs(eigenvalues).max(), max(eigenvalues.real.max(), np.abs(eigenvalues.imag).max()))


def within_limit(description: Description, mesh: Mesh, method: Discretisation) -> Mesh:
    """`mesh`, unless its program would pass a stated limit."""
    _require_size(description, mesh.intervals, mesh.stages, method)
    if mesh.single:
        _require_single_size(description, mesh.intervals, len(mesh.steps) - 1)
    if isinstance(mesh.scheme, Heun):
        _require_heun_steps(mesh.intervals)
    if isinstance(mesh.scheme, RungeKutta) and mesh.scheme.steps > MAX_RUNGE_KUTTA_STEPS:
        raise TooLarge(
            f"The model's fastest rate needs {mesh.scheme.steps:,} Runge-Kutta steps in each interval, and the "
            f'limit is {MAX_RUNGE_KUTTA_STEPS}. Use method = "collocation", which suits such rates.'
        )
    return mesh


def size_of(description: Description, steps: int) -> Size:
    """With so many steps in its policy."""
    system, controls = description.system, len(description.controls)
    decisions = steps * controls + sum(len(rate.knots) for rate in description.rates.values())
    states = system.feeding(description.read_names()) & system.rates.keys()
    return Size(system, states, decisions + len(description.constants), controls)


def _require_single_size(description: Description, intervals: float, steps: int) -> None:
    """Forward derivatives keep a state's slope by each decision at every node; adjoint ones keep the run and rows."""
    size = size_of(description, steps)
    states, decisions, controls = len(size.states), size.decisions, size.controls
    numbers = intervals * (states + 1) * (decisions + min(states, 50) * 10 + controls * 10)
    if numbers > MAX_SENSITIVITIES and size.adjoint:
        numbers = 50 * intervals * states + 10 * ROWS * decisions
    most = MAX_SENSITIVITIES * (UNSTORED if controls > FEW_CONTROLS and decisions > MOST_FOR_NEWTON else 1)
    if intervals > MAX_SINGLE_STEPS or numbers > most:
        raise TooLarge(
            f"Single shooting needs {intervals:,.0f} Runge-Kutta steps and {numbers:,.0f} derivatives for "
            f"{decisions:,} decisions, and its limits are {MAX_SINGLE_STEPS:,} and {most:,}. "
            'Use method = "collocation", which suits fast rates and many decisions, or lengthen the step.'
        )


def _require_size(description: Description, intervals: float, stages: int, method: Discretisation) -> None:
    unknowns = intervals * (stages * len(description.system.states) + len(description.controls))
    if unknowns > (limit := MAX_UNKNOWNS[method.backend]):
        raise TooLarge(
            f"This needs {intervals:,.0f} intervals and at least {unknowns:,.0f} unknowns, and the limit on "
            f"{method.backend} is {limit:,}. Shorten the horizon, lengthen the step, or look for a rate that "
            "is far too fast, such as an infection that is not divided by the population."
        )
