"""Each distribution's orthogonal polynomials and Gauss rule: Hermite, Legendre, Jacobi or Laguerre.

They are polynomials in a standard variable, which for a lognormal or loguniform parameter is its logarithm.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import betaincinv, gammaincinv, ndtri, roots_legendre

from epicontrol.model.distribution import Distribution

TAIL = 0.005
"""The share of a distribution that is cut from either end, for a plan."""


@dataclass(frozen=True)
class Rule:
    """Gauss `nodes` in the standard variable. `modes[m, q]` is the m-th orthonormal polynomial at node q, times the
    root of that node's weight."""

    nodes: np.ndarray
    modes: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return np.asarray(self.modes[0] ** 2)


@dataclass(frozen=True)
class Variable:
    """An uncertain parameter. If `cut`, and its distribution is unbounded, it has lost its tails."""

    distribution: Distribution
    cut: bool

    @property
    def is_cut(self) -> bool:
        return self.cut and not np.isfinite(self.distribution.support).all()

    @property
    def ends(self) -> np.ndarray:
        """The range that counts as possible: all of a uniform one, and otherwise all but the tails."""
        return self._quantile(np.array([0.0, 1.0] if self.distribution.level else [TAIL, 1 - TAIL]))

    def at_share(self, shares: np.ndarray) -> np.ndarray:
        """The standard variable, where these shares of the distribution lie below it."""
        return self._quantile(TAIL + (1 - 2 * TAIL) * shares if self.is_cut else shares)

    def value(self, standard: np.ndarray) -> np.ndarray:
        family, a, b = self.distribution.chosen
        if family in ("normal", "lognormal"):
            return a + b * standard if family == "normal" else np.exp(a + b * standard)
        if family == "loguniform":
            return a * (b / a) ** standard
        return {"uniform": a + (b - a) * standard, "gamma": b * standard}.get(family, standard)

    def rule(self, count: int) -> Rule:
        """By Golub and Welsch's method, from the polynomials' three-term recurrence."""
        centres, links = self._measured(count) if self.is_cut else self._classical(count)
        nodes, modes = eigh_tridiagonal(centres, links)
        return Rule(nodes, modes * np.where(modes[0] < 0, -1, 1))

    def _quantile(self, shares: np.ndarray) -> np.ndarray:
        family, a, b = self.distribution.chosen
        if family in ("beta", "gamma"):
            return np.asarray(betaincinv(a, b, shares) if family == "beta" else gammaincinv(a, shares))
        return shares if self.distribution.level else np.asarray(ndtri(shares))

    def _classical(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        family, a, b = self.distribution.chosen
        k = np.arange(1.0, count)
        if family in ("normal", "lognormal"):
            return np.zeros(count), np.sqrt(k)
        if family == "gamma":
            return 2 * np.arange(count) + a, np.sqrt(k * (k + a - 1))
        a, b = (1, 1) if self.distribution.level else (a, b)
        s = 2 * k + a + b - 2
        centres = np.append(a / (a + b), (1 + (a - b) * (a + b - 2) / (s * (s + 2))) / 2)
        ratio = np.append(1, (k + a + b - 2)[1:] / (s - 1)[1:])[: count - 1]
        return centres, np.sqrt(k * (k + a - 1) * (k + b - 1) * ratio / (s**2 * (s + 1)))

    def _measured(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """A cut distribution has no named family, so Stieltjes's procedure finds its recurrence."""
        shares, weights = roots_legendre(max(200, 8 * count))
        points, before, now = self.at_share((shares + 1) / 2), np.zeros(len(shares)), np.sqrt(weights / 2)
        centres, links = [], [0.0]
        for _ in range(count):
            centres.append(points @ now**2)
            following = (points - centres[-1]) * now - links[-1] * before
            links.append(float(np.linalg.norm(following)))
            before, now = now, following / links[-1]
        return np.array(centres), np.array(links[1:-1])
