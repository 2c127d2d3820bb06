"""A fit as linear least squares about one of its runs: how many degrees of freedom it uses, and what it leaves open.

The penalty m/2 ∫ (d rate/dt)² is the log density of a random walk whose variance grows by 1/m in each unit of time.
Fitting pure noise with the same weights then draws from the posterior, and shows how much of the noise each term
absorbs. Every step is a sparse solve, so the cost is linear in the number of days.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from epicontrol.errors import SolveError
from epicontrol.inference.diagnostics import autocorrelation, correlated
from epicontrol.language.expression.tree import ZERO
from epicontrol.nlp.collocation import block, dynamics
from epicontrol.nlp.layout import Layout, terms_of
from epicontrol.nlp.program import Block, Program, Scaling
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Description, Series
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh

CHUNK = 32
MOST_INNER = 60
"""The most unknowns inside an interval that are worth eliminating. It fills in what strata leave sparse."""
UNSETTLED = "The data do not settle the estimates at all. Fit less, or declare better guesses."


class Linearised:
    """`slopes` are those of the rows of `readings`, one series after another, by the unknowns of `layout`.

    `run` is sampled at the mesh's points. The limits and the objective play no part.
    """

    def __init__(self, description: Description, readings: Sequence[Series], mesh: Mesh, run: Run) -> None:
        bare = replace(description, objective=ZERO, series=tuple(readings), limits=(), peaks={})
        self.layout = layout = Layout(bare, mesh, run, complete=True)
        scaling = Scaling.of(layout, logarithms=True)
        blocks = [block(layout.rows(series), sizes=1.0) for series in readings]
        blocks += [steps := dynamics(layout), *(block(term) for _, term in layout.initial_conditions())]
        blocks += [block(basis.term) for basis in layout.conditions]
        program = Program(blocks, scaling, layout.start, np.array([layout.lower, layout.upper]), 1.0)
        values, slopes = program.jac_g(program.start, [])
        jacobian = sparse.csr_array(slopes.sparse())
        jacobian.data = np.nan_to_num(jacobian.data, posinf=0, neginf=0)
        count, unscale = sum(len(series.times) for series in readings), sparse.diags_array(scaling.scale)
        self.slopes, equations = jacobian[:count] @ sparse.diags_array(1 / scaling.scale), jacobian[count:]
        defects = np.nan_to_num((values.full().ravel() - program.row_lower)[count:], posinf=0, neginf=0)
        # No row of data reads the states inside an interval, and its own equations give them from the rest.
        rows, self._inner, inverse = _inside(steps, len(layout.states) * mesh.stages, equations)
        unit = sparse.eye_array(layout.size, format="csc")
        follow, others = unit[:, self._inner] @ inverse, np.delete(np.arange(len(defects)), rows)
        spread, shift = unit - follow @ equations[rows], -(follow @ defects[rows])
        self._equations, self._defects = (equations[others] @ spread).tocsc(), (defects + equations @ shift)[others]
        self._spread, self._shift = (unscale @ spread).tocsc(), scaling.scale * shift

    def solver(self, design: sparse.csr_array, held: np.ndarray, mend: bool = False) -> "LeastSquares":
        """The `held` do not change. With `mend`, the run need not obey the dynamics: the change makes it do so."""
        free = ~held & (self.layout.lower < self.layout.upper)
        free[self._inner] = False
        spread = self._spread[:, free]
        return LeastSquares(design @ spread, self._equations[:, free], spread, mend * self._defects, mend * self._shift)


def _inside(steps: Block, end: int, equations: Any) -> tuple[np.ndarray, np.ndarray, Any]:
    """The rows and the unknowns that come before position `end` in each interval, and their matrix's inverse."""
    own = {row: position for row, position in steps.owners.items() if position < end}
    if not 0 < len(own) <= MOST_INNER:
        return np.empty(0, int), np.empty(0, int), sparse.csr_array((0, 0))
    rows = (len(steps.owners) * np.arange(steps.count)[:, None] + list(own)).ravel()
    unknowns = steps.variables[list(own.values())].T.ravel()
    matrix = equations[rows][:, unknowns].tobsr((len(own), len(own)))
    try:
        matrix.data = np.linalg.inv(matrix.data)
    except np.linalg.LinAlgError:
        raise SolveError(UNSETTLED) from None
    return rows, unknowns, matrix.tocsr()


class LeastSquares:
    """In scaled unknowns, which `spread` turns into the layout's. Mending the `defects` also moves those by `shift`."""

    def __init__(self, design: Any, equations: Any, spread: Any, defects: np.ndarray, shift: np.ndarray) -> None:
        normal = design.T @ design
        self._design, self._spread, self._defects, self._shift = design, spread.tocsr(), defects, shift
        self._size = np.sqrt(normal.diagonal().max())
        try:
            matrix = sparse.block_array([[normal / self._size, equations.T], [equations, None]], format="csc")
            self._factors = splu(matrix, relax=1, panel_size=4)  # A narrow band has no wide blocks to gain from.
        except RuntimeError:
            raise SolveError(UNSETTLED) from None

    def __call__(self, targets: np.ndarray) -> np.ndarray:
        """The changes that bring `design @ change` nearest to each column. Only the first mends the dynamics."""
        changes = self._spread @ self._solved(self._design.T @ targets, self._defects)
        changes[:, 0] += self._shift
        return np.asarray(changes)

    def covariance(self, unknowns: np.ndarray) -> np.ndarray:
        """Of the changes in these, when each target has a variance of 1."""
        rows = self._spread[unknowns]
        chunks = (rows[first : first + CHUNK].T.toarray() for first in range(0, len(unknowns), CHUNK))
        return np.hstack([rows @ self._solved(chunk, 0.0) for chunk in chunks])

    def _solved(self, pulls: np.ndarray, defects: np.ndarray | float) -> np.ndarray:
        sides = np.zeros((len(pulls) + len(self._defects), pulls.shape[1]), order="F")
        sides[: len(pulls)] = pulls / self._size
        sides[len(pulls) :, 0] -= defects
        return np.asarray(self._factors.solve(sides)[: len(pulls)])


@dataclass(frozen=True)
class Tuning:
    """What is held during a solve: each column's spread, and each rate's smoothness."""

    spreads: Mapping[str, float]
    smoothness: Mapping[str, float]
    held: Mapping[str, float] = field(default_factory=dict)
    """The constants that only the chosen smoothness would set, with the values at which they stay."""
    inflation: Mapping[str, float] = field(default_factory=dict)
    """What multiplies the variance of each column whose residuals are correlated, in a covariance or a draw."""


@dataclass(frozen=True)
class Share:
    """One column's or rate's part in the least squares: its sum of squared residuals, and their expected number."""

    squares: float
    degrees_of_freedom: float


@dataclass(frozen=True)
class Errors:
    """The standard errors `of` each rate at its knots, each compartment at the mesh's points, and each constant.

    `root` is a square root of the constants' covariance. `factor` multiplied every variance.
    """

    of: Mapping[str, np.ndarray]
    root: np.ndarray
    columns: Mapping[str, Share]
    rates: Mapping[str, Share]
    factor: float


def variance_of(shares: Collection[Share]) -> float:
    return sum(share.squares for share in shares) / max(sum(share.degrees_of_freedom for share in shares), 1)


class LinearFit:
    """The Gauss-Newton model of a fit about `run`: its rows, penalties and priors as one weighted least squares.

    With `mend`, `run` is read from the data, and does not obey the dynamics.
    """

    def __init__(
        self, bound: BoundFit, description: Description, mesh: Mesh, run: Run, seed: int, mend: bool = False
    ) -> None:
        self.bound, self.description, self.seed, self._mend = bound, description, seed, mend
        self.means = [column.mean(run) for column in bound.columns]
        self._linear = Linearised(description, [column.readings for column in bound.columns], mesh, run)
        self.layout = layout = self._linear.layout
        self._unit = sparse.eye_array(layout.size, format="csr")
        self._differences = {
            name: sparse.diags_array(np.diff(rate.knots) ** -0.5 / rate.pace)
            @ (self._unit[layout.index[name][1:]] - self._unit[layout.index[name][:-1]])
            for name, rate in description.rates.items()
        }

    def shares(self, tuning: Tuning, fixed: Collection[str] = ()) -> tuple[dict[str, Share], dict[str, Share]]:
        """The columns' and the rates', at the linear optimum. The `fixed`, and what is on a bound, are held."""
        held, (design, targets) = self._held(fixed), self._weighted(tuning)
        # A difference between two knots that are both held has no freedom, and must not count as having some.
        moving = abs(design) @ ~held > 0
        moving[: sum(map(len, self.means))] = True
        sides = np.column_stack([targets, self._noise(len(targets), 48) * moving[:, None]])
        return self._split(sides - design @ self._linear.solver(design, held, self._mend)(sides))

    def optimum(self, tuning: Tuning) -> np.ndarray:
        """All the unknowns at the linear optimum."""
        design, targets = self._weighted(tuning)
        solve = self._linear.solver(design, self._held(()), self._mend)
        return np.asarray(self.layout.start + solve(targets[:, None])[:, 0])

    def inflation(self, tuning: Tuning) -> dict[str, float]:
        """For each column whose residuals at the linear optimum are correlated, how many of its rows count as one."""
        design, targets = self._weighted(tuning)
        residuals = np.split(
            targets - design @ (self.optimum(tuning) - self.layout.start), np.cumsum([*map(len, self.means)])
        )
        found = {}
        for column, own in zip(self.bound.columns, residuals, strict=False):
            if correlated(rho := autocorrelation(own), len(own)) and own @ own > 1e-4 * len(own):
                found[column.name] = min((1 + rho) / (1 - rho), len(own))
        return found

    def covariance(self, tuning: Tuning, unknowns: np.ndarray) -> np.ndarray:
        return self._free(tuning)[0].covariance(unknowns)

    def draws(self, tuning: Tuning, unknowns: np.ndarray, count: int, random: np.random.Generator) -> np.ndarray:
        """Their errors (unknowns, count), from fits to pure noise."""
        solve, rows = self._free(tuning)
        sizes = np.diff([*range(0, count, 4 * CHUNK), count])
        return np.hstack([solve(random.standard_normal((rows, size)))[unknowns] for size in sizes])

    def _free(self, tuning: Tuning) -> tuple[LeastSquares, int]:
        """The least squares in which nothing is held, and its number of rows."""
        design, _ = self._weighted(tuning, inflated=True)
        return self._linear.solver(design, np.zeros(self.layout.size, dtype=bool)), design.shape[0]

    def errors(self, tuning: Tuning, factor: float | None = None, priors: bool = True) -> Errors:
        """`factor` multiplies every variance. By default it is what the columns, or all the terms, ask for.

        It falls below 1 only where `sd` is stated, since that may be no more than a weight.
        """
        layout, (design, targets) = self.layout, self._weighted(tuning, priors)
        solve, noise = self._linear.solver(design, np.zeros(layout.size, dtype=bool)), self._noise(len(targets), 200)
        draws = solve(noise)
        columns, rates = self._split(np.column_stack([targets, noise - design @ draws]))
        if factor is None:
            stated = all(column.observation.sd for column in self.bound.columns)
            factor = max(variance_of(columns.values()), variance_of([*columns.values(), *rates.values()]), not stated)
        sds = np.sqrt(factor * np.mean(draws**2, axis=1))
        root = np.sqrt(factor / draws.shape[1]) * draws[[layout.index[name][0] for name in self.description.constants]]
        return Errors({name: sds[index] for name, index in layout.index.items()}, root, columns, rates, float(factor))

    def unheld(self, tuning: Tuning) -> dict[str, np.ndarray]:
        """The lasting constants that the data would not hold if the rates were rougher, with their sd then."""
        if not self.bound.lasting:
            return {}
        usual = self.errors(tuning, priors=False)
        rougher = Tuning(tuning.spreads, {name: m / 100 for name, m in tuning.smoothness.items()})
        sds = self.errors(rougher, usual.factor, priors=False).of
        return {
            name: sds[name]
            for name in self.bound.lasting
            if sds[name] > max(2 * usual.of[name], np.abs(self.layout.start[self.layout.index[name]]) / 4)
        }

    def _held(self, fixed: Collection[str]) -> np.ndarray:
        layout = self.layout
        held = np.zeros(layout.size, dtype=bool)
        room = np.minimum(layout.start - layout.lower, layout.upper - layout.start)
        for name in self.description.variables:
            index = layout.index[name]
            held[index] = (room[index] < 1e-3 * self.description.variables[name].size) | (name in fixed)
        return held

    def _noise(self, rows: int, draws: int) -> np.ndarray:
        return np.random.default_rng(self.seed).choice([-1.0, 1.0], (rows, draws))

    def _weighted(
        self, tuning: Tuning, priors: bool = True, inflated: bool = False
    ) -> tuple[sparse.csr_array, np.ndarray]:
        """The design and its targets: the observed rows, the rates' differences, and the priors."""
        weights, targets = [], []
        for column, mean in zip(self.bound.columns, self.means, strict=True):
            root, sd = np.sqrt(column.observation.weight), tuning.spreads[column.name]
            root /= np.sqrt(tuning.inflation.get(column.name, 1) if inflated else 1)
            weights.append(root / column.noise.scatter(mean, sd))
            targets.append(root * column.noise.residuals(mean, sd))
        rows = [sparse.diags_array(np.concatenate(weights)) @ self._linear.slopes]
        for name, differences in self._differences.items():
            rows.append(np.sqrt(tuning.smoothness[name]) * differences)
            targets.append(-(rows[-1] @ self.layout.start))
        for name in self.description.variables:
            index = self.layout.index[name]
            # Without a prior, the bounds are a weak one. It keeps finite what the data say nothing about.
            width = min((self.layout.upper - self.layout.lower)[index[0]], 100 * self.description.variables[name].size)
            centre, sd = self.layout.start[index], width
            if priors and (prior := self.bound.priors.get(name)) and not prior.uniform:
                centre, sd = prior.moments
            sd *= np.sqrt(len(index))
            rows.append(self._unit[index] / sd)
            targets.append((centre - self.layout.start[index]) / sd)
        for name in (name for name, rate in self.description.rates.items() if rate.basis):
            index = self.layout.index[terms_of(name)]
            rows.append(self._unit[index] / (100 * self.description.variables[name].size))
            targets.append(np.zeros(len(index)))
        return sparse.vstack(rows, format="csr"), np.concatenate(targets)

    def _split(self, residuals: np.ndarray) -> tuple[dict[str, Share], dict[str, Share]]:
        """The first column is the fit's residuals, and the others what is left of pure noise."""
        counts = [*map(len, self.means), *(each.shape[0] for each in self._differences.values())]
        blocks = np.split(residuals**2, np.cumsum(counts))[:-1]
        shares = iter(Share(float(block[:, 0].sum()), float(block[:, 1:].sum(axis=0).mean())) for block in blocks)
        return {c.name: next(shares) for c in self.bound.columns}, {name: next(shares) for name in self._differences}
