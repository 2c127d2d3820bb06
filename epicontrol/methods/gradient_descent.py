"""The loss of gradient flow, and two kinds of projected gradient descent on it.

Each descent yields the decisions and their loss, once for every gradient that it takes.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg.blas import dtbsv

from epicontrol.model.system import Buffered
from epicontrol.nlp.collocation import block
from epicontrol.nlp.layout import Layout, Term
from epicontrol.nlp.single.sensitivities import StateMap
from epicontrol.problems.description import Decisions
from epicontrol.simulation.run import Run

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

    def __init__(self, loss: Reduced, method: Any) -> None:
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


def scheduled(loss: Reduced, space: Space, method: Any) -> Descent:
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
