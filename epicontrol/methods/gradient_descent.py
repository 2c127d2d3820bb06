"""Two ways downhill. Each yields the decisions and their loss, once for every gradient that it takes."""

from collections import deque
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.linalg.blas import dtbsv

from epicontrol.nlp.reduced import Reduced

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
        names = [*description.rates, *description.constants, *description.peaks]
        self.sizes = np.array([description.sizes.get(n) or abs(layout.start[layout.index[n][0]]) or 1 for n in names])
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
    """Each step is one of Barzilai and Borwein's two, chosen as Zhou, Gao and Dai (2006) do; cut back if it fails."""
    x = space.start
    value, gradient = loss(x)
    yield x, value
    if value == np.inf:
        return
    metric = 1 / _curvatures(loss, space, gradient)
    move, step, before = space.move(metric * gradient), 0.1, deque([value], MEMORY)
    for _ in range(epochs):
        trial = space.project(x - step * move)
        value, slope = loss(trial)
        if not (moved := trial != x).any():
            return
        if value >= max(before):
            step /= 4
            yield x, before[-1]
            continue
        following, shift, turn = space.move(metric * slope), trial - x, (slope - gradient) * moved
        if (bend := shift @ turn) > 0:
            long, short = step * abs(shift @ gradient) / bend, bend / (abs(turn @ (following - move)) or np.inf)
            step = short if 0 < short < long / 2 else long
        else:
            step *= 2
        x, gradient, move = trial, slope, following
        before.append(value)
        yield x, value


def _curvatures(loss: Reduced, space: Space, gradient: np.ndarray) -> np.ndarray:
    """For each rate or constant, about the most that the loss bends along it. Steps then suit any units."""
    found = np.zeros(len(space.counts))
    for i, (first, count, size) in enumerate(zip(space.firsts, space.counts, space.sizes, strict=True)):
        shift = np.zeros(len(gradient))
        shift[first : first + count] = 1e-5 * size
        value, slope = loss(space.start + shift)
        found[i] = 1 / (count * size**2) + (abs(shift @ (slope - gradient)) / (shift @ shift) if value < np.inf else 0)
    found[: len(space.rates)] += [4 * rate.smoothness / np.median(np.diff(rate.knots)) for rate in space.rates]
    return np.repeat(found, space.counts)
