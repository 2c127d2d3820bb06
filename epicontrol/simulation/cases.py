"""Finite sets of values for uncertain parameters: Gauss nodes, polynomial chaos, random draws and corners."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from itertools import product
from typing import Self

import numpy as np
from scipy.linalg import eigh_tridiagonal
from scipy.special import betaincinv, gammaincinv, ndtri, roots_legendre

from epicontrol.language.distribution import Distribution
from epicontrol.language.wording import figure, listed

TAIL = 0.005
"""The share of a distribution that is cut from either end, for a plan."""


@dataclass(frozen=True)
class Rule:
    """A Gauss quadrature rule, with its `nodes` in the standard variable.

    `modes[m, q]` is the m-th orthonormal polynomial at node q, times the root of that node's weight.
    """

    nodes: np.ndarray
    modes: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return np.asarray(self.modes[0] ** 2)


@dataclass(frozen=True)
class RandomVariable:
    """An uncertain parameter, as a function of a standard variable: normal, uniform, gamma or beta.

    If `cut`, an unbounded distribution is truncated by `TAIL` at each end.
    """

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
        """The quantile function of the standard variable, after any truncation."""
        return self._quantile(TAIL + (1 - 2 * TAIL) * shares if self.is_cut else shares)

    def value(self, standard: np.ndarray) -> np.ndarray:
        """The parameter, from the standard variable."""
        family, a, b = self.distribution.chosen
        if family in ("normal", "lognormal"):
            return a + b * standard if family == "normal" else np.exp(a + b * standard)
        if family == "loguniform":
            return a * (b / a) ** standard
        return {"uniform": a + (b - a) * standard, "gamma": b * standard}.get(family, standard)

    def rule(self, count: int) -> Rule:
        """The rule with `count` nodes, by Golub and Welsch's method from the polynomials' three-term recurrence."""
        diagonal, off_diagonal = self._stieltjes(count) if self.is_cut else self._classical(count)
        nodes, modes = eigh_tridiagonal(diagonal, off_diagonal)
        return Rule(nodes, modes * np.where(modes[0] < 0, -1, 1))

    def _quantile(self, shares: np.ndarray) -> np.ndarray:
        family, a, b = self.distribution.chosen
        if family in ("beta", "gamma"):
            return np.asarray(betaincinv(a, b, shares) if family == "beta" else gammaincinv(a, shares))
        return shares if self.distribution.level else np.asarray(ndtri(shares))

    def _classical(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The Jacobi matrix's two diagonals, for Hermite's, Laguerre's or Jacobi's polynomials."""
        family, a, b = self.distribution.chosen
        k = np.arange(1.0, count)
        if family in ("normal", "lognormal"):
            return np.zeros(count), np.sqrt(k)
        if family == "gamma":
            return 2 * np.arange(count) + a, np.sqrt(k * (k + a - 1))
        a, b = (1, 1) if self.distribution.level else (a, b)
        s = 2 * k + a + b - 2
        diagonal = np.append(a / (a + b), (1 + (a - b) * (a + b - 2) / (s * (s + 2))) / 2)
        ratio = np.append(1, (k + a + b - 2)[1:] / (s - 1)[1:])[: count - 1]
        return diagonal, np.sqrt(k * (k + a - 1) * (k + b - 1) * ratio / (s**2 * (s + 1)))

    def _stieltjes(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """The same for a truncated distribution, which has no named family, by Stieltjes's procedure."""
        shares, weights = roots_legendre(max(200, 8 * count))
        points, before, now = self.at_share((shares + 1) / 2), np.zeros(len(shares)), np.sqrt(weights / 2)
        diagonal, off_diagonal = [], [0.0]
        for _ in range(count):
            diagonal.append(points @ now**2)
            following = (points - diagonal[-1]) * now - off_diagonal[-1] * before
            off_diagonal.append(float(np.linalg.norm(following)))
            before, now = now, following / off_diagonal[-1]
        return np.array(diagonal), np.array(off_diagonal[1:-1])


NEGLIGIBLE = 1e-13
"""A Gauss node with less weight lies over seven deviations out, where a rate may well be negative. It is dropped."""
BAND_DRAWS = 2048
MOST_CORNERS = 64

RandomVariables = Mapping[str, RandomVariable]


def variables_of(uncertain: Mapping[str, Distribution], cut: bool) -> dict[str, RandomVariable]:
    return {name: RandomVariable(own, cut) for name, own in uncertain.items()}


@dataclass(frozen=True)
class Cases:
    """`points` has a row for each case and a column for each standard variable. Means are taken with `weights`.

    If there is a `grid`, the first cases are its tensor product. Galerkin's method has `modes`: the orthonormal
    polynomials at those cases, each times the root of its weight. If `clipped`, its rates read a compartment that is
    below zero as empty.
    """

    variables: RandomVariables = field(default_factory=dict)
    points: np.ndarray = field(default_factory=lambda: np.empty((1, 0)))
    weights: np.ndarray = field(default_factory=lambda: np.ones(1))
    grid: tuple[np.ndarray, ...] = ()
    modes: np.ndarray | None = None
    clipped: bool = False
    given: Mapping[str, np.ndarray] = field(default_factory=dict)
    """Other names that have a value for each case, such as a control's level."""
    limited: np.ndarray | None = None
    """The cases in which a plan's limits must hold, if not all that are possible."""

    def __len__(self) -> int:
        return len(self.weights)

    @cached_property
    def values(self) -> dict[str, np.ndarray]:
        columns = zip(self.variables.items(), self.points.T, strict=True)
        return {**{name: own.value(column) for (name, own), column in columns}, **self.given}

    @cached_property
    def possible(self) -> np.ndarray:
        """Which cases lie within every variable's ends, and are `limited`."""
        if self.limited is not None:
            return self.limited
        lower, upper = np.reshape([own.ends for own in self.variables.values()], (-1, 2)).T
        return np.asarray(((self.points >= lower) & (self.points <= upper)).all(axis=1))

    def label(self, case: int) -> str:
        return listed(f"{name} = {figure(values[case])}" for name, values in self.values.items())

    def beside(self, points: np.ndarray) -> Self:
        """With more cases, which have no weight."""
        weights = np.pad(self.weights, (0, len(points)))
        return replace(self, points=np.vstack([self.points, points]), weights=weights)

    def with_corners(self) -> Self:
        """With the corners of the variables' ranges too. Extremes often lie there, beyond every node and draw."""
        ends = [own.ends for own in self.variables.values()]
        return self.beside(np.array(list(product(*ends)))) if 2 ** len(ends) <= MOST_CORNERS else self

    @cached_property
    def projection(self) -> tuple[np.ndarray, np.ndarray] | None:
        """Two matrices: from values in the cases to Galerkin's coefficients, and back."""
        if self.modes is None:
            return None
        count = self.modes.shape[1]
        roots = np.sqrt(self.weights[:count])
        on_grid = (self.modes / roots).T
        back = np.vstack([on_grid, self._interpolation(self.points[count:]) @ on_grid])
        return np.pad(self.modes * roots, ((0, 0), (0, len(self) - count))), back

    @classmethod
    def equally_likely(cls, count: int) -> Self:
        """So many cases, with no random variable to tell them apart."""
        return cls(points=np.empty((count, 0)), weights=np.full(count, 1 / count))

    def sample(self, values: np.ndarray) -> np.ndarray:
        """Equally likely rows, from a row for each case. Those between Gauss nodes are read off a polynomial."""
        if not self.grid:
            return np.asarray(values[self.weights > 0])
        return np.asarray(self._to_draws @ values[: self._to_draws.shape[1]])

    @cached_property
    def _to_draws(self) -> np.ndarray:
        return self._interpolation(draws(self.variables, BAND_DRAWS, 0).points)

    def _interpolation(self, points: np.ndarray) -> np.ndarray:
        """The matrix (points, grid's cases) of Lagrange interpolation from the grid."""
        rows = np.ones((len(points), 1))
        for nodes, column in zip(self.grid, points.T, strict=True):
            own = np.eye(len(nodes), dtype=bool)
            factors = (column[:, None, None] - nodes) / (nodes[:, None] - nodes + own)
            lagrange = np.where(own, 1, factors).prod(axis=2)
            rows = (rows[:, :, None] * lagrange[:, None, :]).reshape(len(points), rows.shape[1] * len(nodes))
        return rows


def gauss(variables: RandomVariables, nodes: int) -> Cases:
    """The tensor product of Gauss rules, with so many `nodes` for each variable."""
    rules = [own.rule(nodes) for own in variables.values()]
    kept = [rule.weights > NEGLIGIBLE for rule in rules]
    grid = tuple(rule.nodes[own] for rule, own in zip(rules, kept, strict=True))
    weights = _tensor(rule.weights[own] for rule, own in zip(rules, kept, strict=True))
    return Cases(variables, np.array(list(product(*grid))), weights / weights.sum(), grid)


def galerkin_nodes(degree: int) -> int:
    """Enough to project exactly a rate that is a parameter times two states, as mass action is."""
    return (3 * degree + 3) // 2


def galerkin(variables: RandomVariables, degree: int) -> Cases:
    """The cases of stochastic Galerkin, with the polynomials up to a total `degree`."""
    rules = [own.rule(galerkin_nodes(degree)) for own in variables.values()]
    orders = [each for each in product(range(degree + 1), repeat=len(rules)) if sum(each) <= degree]
    modes = np.array([_tensor(rule.modes[m] for rule, m in zip(rules, each, strict=True)) for each in orders])
    grid = tuple(rule.nodes for rule in rules)
    return Cases(variables, np.array(list(product(*grid))), modes[0] ** 2, grid, modes)


def draws(variables: RandomVariables, count: int, seed: int | list[int]) -> Cases:
    """A randomly scrambled Halton sequence: each draw has the right distribution, and together they leave no gaps."""
    from scipy.stats.qmc import Halton  # scipy.stats takes half a second to import.

    shares = Halton(len(variables), seed=np.random.default_rng(seed)).random(count)
    points = np.transpose([own.at_share(column) for own, column in zip(variables.values(), shares.T, strict=True)])
    return Cases(variables, points, np.full(count, 1 / count))


def _tensor(factors: Iterable[np.ndarray]) -> np.ndarray:
    return np.asarray(reduce(np.kron, factors))
