"""A model's equilibria and their stability, by root finding from many starts."""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import combinations
from typing import Literal, NamedTuple

import numpy as np
from scipy.integrate import odeint
from scipy.linalg import null_space
from scipy.optimize import least_squares

from epicontrol.errors import InputError
from epicontrol.language.expression.buffered import Buffered
from epicontrol.language.expression.evaluate import numeric
from epicontrol.model.flows import reach
from epicontrol.model.reproduction import SETTLING_DAYS, disease_free, spectral_number
from epicontrol.model.structure import Structure

MOST_STATES, MANY_STATES = 1500, 60
STARTS, FEW_STARTS, MOST_SETS = 24, 3, 15
"""The starts for each set of strains, in a small model and one with many states; and the most such sets."""
ROUNDING, SAME = 1e-9, 1e-5


class Equilibrium(NamedTuple):
    """A state that does not change, and how a small disturbance of it fares."""

    state: dict[str, float]
    """Each state's value. It is nan for one that only gathers others, such as the dead, where that is open."""
    disease_free: bool
    """Whether nobody is infected."""
    stability: Literal["stable", "unstable", "neutral"]
    """It is "neutral" if a disturbance neither grows nor dies away, as where a whole line of states is at rest."""
    eigenvalues: np.ndarray
    """The Jacobian's, the rightmost first, without the zero of each total that is conserved."""
    reproduction_number: float
    """If it is disease-free, the infections that one case would cause there. Otherwise nan."""

    @property
    def stable(self) -> bool:
        """Whether every small disturbance dies away."""
        return self.stability == "stable"


def equilibria(structure: Structure) -> list[Equilibrium]:
    """With the controls idle and time at the start, by the number infected. Conserved totals are those of the start."""
    if (count := len(structure.system.states)) > MOST_STATES:
        raise InputError(f"Equilibria are sought in up to {MOST_STATES:,} states, not {count:,}. Merge some strata.")
    search, found = _Search(structure), list[np.ndarray]()
    with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
        for state in search.candidates():
            if search.at_rest(state) and not any(search.same(state, other) for other in found):
                found.append(state)
        return [search.judged(state) for state in sorted(found, key=lambda own: own[search.carriers].sum())]


def _through_auxiliary(structure: Structure) -> tuple[dict[str, str], set[str]]:
    """Where an auxiliary state passes infection on: each host, with where it is infected from; and those states."""
    equations, homes, reservoirs = structure.equations, dict[str, str](), set[str]()
    for flow, rate in equations.exponential.rates.items():
        for name in rate.names & equations.auxiliary.keys() if flow.source and flow.target else ():
            onward = [own.route for own in equations.flows if own.target != flow.source]
            after = reach([flow.target], onward)
            shedding = after & equations.auxiliary[name].names
            values = structure.system.at_start() | dict.fromkeys(after, 0.0)
            if shedding and numeric(rate, values | {name: 1.0}) > numeric(rate, values | {name: 0.0}) and flow.source:
                homes |= dict.fromkeys(after & reach(shedding, [own[::-1] for own in onward]), flow.source)
                reservoirs.add(name)
    return homes, reservoirs


class _Search:
    """States are in the system's order. Those that are not `active` feed no rate, and so need not come to rest."""

    def __init__(self, structure: Structure) -> None:
        self.structure, system = structure, structure.system
        values, names = disease_free(structure).values, system.states
        stages, (homes, reservoirs) = structure.equations.stages.names, _through_auxiliary(structure)
        carriers = [*structure.carriers, *homes, *reservoirs]
        for name, home in homes.items():
            values[home] += values[name]
        values |= dict.fromkeys(carriers, 0.0)
        values |= {stage: values[name] / len(own) for name, own in stages.items() for stage in own}
        self._values, self._function = values, Buffered(system.function())
        self._given = np.array([values[name] for name in system.given], float)
        self.first = system.initial_state(system.constants, system.inputs)
        self.free = np.array([values[name] for name in names], float)
        read = frozenset[str]().union(*(rate.names for rate in system.rates.values()))
        self.active = np.isin(names, [*read, *stages])
        self.carriers = np.isin(names, [*carriers, *(stage for name in carriers for stage in stages.get(name, ()))])
        self.signed = np.isin(names, [*structure.equations.auxiliary.keys() - reservoirs])
        self._random = np.random.default_rng(0)
        self.sizes = np.where(self.signed, np.maximum(np.abs(self.first), 1), structure.population / len(names))
        self._generic = self.sizes * self._random.uniform(0.2, 1, (len(names) + 4, len(names)))
        changes = np.nan_to_num([self.rates(own)[self.active] for own in self._generic])
        self._scale = np.abs(changes).max(axis=0).clip(1e-300)
        conserved = null_space(changes / self._scale, 1e-10).T / self._scale
        self._conserved = np.linalg.qr(conserved.T)[0].T

    def rates(self, state: np.ndarray) -> np.ndarray:
        return self._function(state, self._given)[0].copy()

    def jacobian(self, state: np.ndarray) -> np.ndarray:
        return np.asarray(self.structure.system.jacobian().dense(state[None], self._given[None])[0])

    def candidates(self) -> Iterator[np.ndarray]:
        """Where runs end, from no infection and from the start; and roots with each strain present."""
        yield self._settled(self.free)
        yield self._settled(self.first)
        starts = STARTS if len(self.first) < MANY_STATES else FEW_STARTS
        for present in self._strains():
            alive = self._alive(present)
            for start in range(starts):
                shares = 10 ** self._random.uniform(-5 if start else -3, 0 if start else -3, 2)
                near = (
                    np.where(self.carriers, shares[0], shares[1])
                    * self.sizes
                    * 10 ** self._random.uniform(-1, 0, len(alive))
                )
                yield self._root(np.where(self.signed, self.first, near + self.free * self._random.random()), alive)

    def at_rest(self, state: np.ndarray) -> bool:
        """Whether each rate is lost in the rounding of its own terms."""
        gross = np.abs(np.nan_to_num(self.jacobian(np.nan_to_num(state)), posinf=0, neginf=0)) @ np.abs(
            np.nan_to_num(state)
        )
        return bool(np.all((np.abs(self.rates(state)) <= ROUNDING * gross)[self.active]))

    def same(self, one: np.ndarray, other: np.ndarray) -> bool:
        return bool(np.allclose(one[self.active], other[self.active], SAME, 1e-14 * self.structure.population))

    def judged(self, state: np.ndarray) -> Equilibrium:
        system, active = self.structure.system, self.active
        near = np.where(self.carriers & (state == 0), 1e-30 * self.sizes, np.nan_to_num(state))
        basis = null_space(self._conserved) if len(self._conserved) else np.eye(active.sum())
        slopes = np.nan_to_num(self.jacobian(near)[np.ix_(active, active)])
        modes = np.linalg.eigvals(basis.T @ slopes @ basis)
        growth = (np.abs(1 + system.euler * modes) - 1) / system.euler if system.euler else modes.real
        top, nil = growth.max(initial=-np.inf), 1e-11 * np.abs(modes).max(initial=0)
        shown = [*self.structure.compartments, *self.structure.equations.auxiliary]
        values = dict(
            zip(
                system.states,
                np.where(active | (self.rates(near) < 1e-20 * self.sizes), state, np.nan).tolist(),
                strict=True,
            )
        )
        free, there = not state[self.carriers].any(), dict(zip(system.states, np.nan_to_num(state), strict=True))
        return Equilibrium(
            {name: values[name] for name in shown},
            free,
            "unstable" if top > nil else "stable" if top < -nil else "neutral",
            modes[np.argsort(-growth, kind="stable")],
            spectral_number(self.structure, self._values | there) if free and self.structure.carriers else np.nan,
        )

    def _strains(self) -> Iterator[np.ndarray]:
        """Masks of carriers that can be present while the others stay empty: all, and some of the smaller sets.

        Those are what each carrier leads to by itself, and their unions, if they are few.
        """
        yield self.carriers
        alone: set[frozenset[int]] = set()
        for carrier in np.flatnonzero(self.carriers):
            filled = self._filled(np.arange(len(self.carriers)) == carrier)
            alone.add(frozenset(np.flatnonzero(filled & self.carriers).tolist()))
            if len(alone) > MOST_SETS:
                return
        unions = (frozenset[int]().union(*own) for size in (1, 2, 3) for own in combinations(alone, size))
        smaller = sorted(
            {own for own in unions if len(own) < self.carriers.sum()}, key=lambda own: (len(own), *sorted(own))
        )
        yield from (np.isin(np.arange(len(self.carriers)), list(own)) for own in smaller[:MOST_SETS])

    def _filled(self, present: np.ndarray) -> np.ndarray:
        """The states that people come into, from the disease-free state with these carriers."""
        alive = present | (~self.carriers & ((self.free > 0) | self.signed))
        while (filling := ~alive & (self.rates(self._generic[0] * alive) > 0)).any():
            alive = alive | filling
        return np.asarray(alive)

    def _alive(self, present: np.ndarray) -> np.ndarray:
        """The active states that are not empty where these carriers are: those that fill, and that stay filled."""
        alive, point = self._filled(present), self._generic[0]
        while True:
            slopes, rates = np.nan_to_num(self.jacobian(point * alive)), self.rates(point * alive)
            alone = np.abs(rates - np.diag(slopes) * point) <= ROUNDING * np.abs(rates)
            cannot_grow = np.all(
                [
                    self.rates(own * alive) < 0
                    for own in (*self._generic[:4], point * 1e-6, np.where(self.carriers, 1e-9, 1e3) * point)
                ],
                axis=0,
            )
            if not (emptying := alive & alone & cannot_grow & ~self.signed & ~self.carriers).any():
                return np.asarray(alive & self.active)
            alive = alive & ~emptying

    def _settled(self, start: np.ndarray) -> np.ndarray:
        """Where a run from `start` ends."""
        if self.at_rest(start):
            return start
        times = self.structure.equations.clock.days(SETTLING_DAYS) * np.array([0, 1])
        end = odeint(
            lambda x, _: self.rates(x),
            start,
            times,
            Dfun=lambda x, _: self.jacobian(x),
            rtol=1e-9,
            atol=1e-18 * self.sizes,
            mxstep=5000,
        )[-1]
        end = np.where(np.abs(end) < 1e-13 * self.sizes, 0, end)
        return (
            end
            if self.at_rest(end)
            else np.where(self.active, self._root(end, self.active & (self.signed | (end > 0))), end)
        )

    def _root(self, start: np.ndarray, alive: np.ndarray) -> np.ndarray:
        """By least squares on the logarithms and the rates per head, in which an empty state is no root."""
        signed, active, conserved = self.signed[alive], self.active, self._conserved
        totals, pace = conserved @ self.first[active], (self._scale / self.sizes[active]).max()
        weights = 1 / (np.abs(conserved) @ self.sizes[active])

        def state(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            found = np.where(active, 0.0, np.nan)
            found[alive] = self.sizes[alive] * np.where(signed, z, np.exp(z))
            return found, np.where(signed, self.sizes[alive], found[alive])

        def residuals(z: np.ndarray) -> np.ndarray:
            x, sizes = state(z)
            return np.append(self.rates(x)[alive] / sizes / pace, weights * (conserved @ x[active] - totals))

        def slopes(z: np.ndarray) -> np.ndarray:
            x, sizes = state(z)
            own = self.jacobian(x)[np.ix_(alive, alive)] * sizes / sizes[:, None] - np.diag(
                self.rates(x)[alive] / sizes * ~signed
            )
            return np.nan_to_num(np.vstack([own / pace, weights[:, None] * conserved[:, alive[active]] * sizes]))

        z = np.where(signed, start[alive] / self.sizes[alive], np.log(np.abs(start[alive]) / self.sizes[alive]))
        with suppress(ValueError, IndexError, np.linalg.LinAlgError):
            found = least_squares(residuals, z, slopes, xtol=1e-14, ftol=1e-10, gtol=None, max_nfev=120)
            if np.abs(found.fun).max() < 1e-12 and found.x[~signed].min(initial=0) > -30:
                return state(found.x)[0]
        return np.full(len(start), np.nan)
