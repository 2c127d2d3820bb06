"""The search among a plan's local optima: coarse solves from the best candidates that differ in kind.

It stops after one round if the starts agree. Otherwise it goes on, for longer the more optima it meets, and breeds
further candidates from the best of them. Rounds do not depend on who solves them, so neither does the answer.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from epicontrol.nlp.solve import Backend
from epicontrol.problems.description import Decisions, Description
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.candidates import KIND, Efforts, Pool, coarsened, distances
from epicontrol.solving.check import ROUGH, Checker
from epicontrol.solving.meshing import Discretisation, rough_mesh, speeds_along
from epicontrol.solving.method import Context, Effort, Engine, Tally
from epicontrol.solving.optimiser import Optimiser
from epicontrol.solving.refine import Accuracy
from epicontrol.solving.starts import inside

log = logging.getLogger("epicontrol")


ROUND, MOST_STARTS, PER_OPTIMUM = 4, 56, 6
"""The starts in a round, the most in all, and how many more each further optimum calls for."""
SURE = 8
"""The search also ends once so many starts have reached the best."""
WORK, LARGE = 60_000, 3_000
"""In states times intervals: what all the coarse solves may add up to, and one from which a round is half as long."""
SAME = 1e-3
"""Coarse costs that differ by less than this share are equal."""
CONTENDING, MOST_WINNERS = 0.06, 3
"""An optimum is finished if its coarse cost is within this share of the best, since a finer mesh may change the order.
"""
PARENTS, SINGLE_ITERATIONS = 3, 40


@dataclass(eq=False)
class Optimum:
    """A local optimum of the coarse problem, and how many starts `reached` it."""

    decisions: Decisions
    efforts: np.ndarray
    cost: float
    reached: int = 1


class Reached(NamedTuple):
    """Where one coarse solve ended. It has no `decisions` if it failed."""

    iterations: int
    decisions: Decisions | None = None
    cost: float = np.inf


@dataclass(frozen=True)
class CoarseSolve:
    """A brief solve from a start, as a call that can be sent to a worker.

    All starts scale the cost by one `size`, so that they meet the same barrier and those in one basin end together.
    """

    description: Description
    method: Discretisation
    backend: Backend
    accuracy: Accuracy
    mesh: Mesh
    size: float

    def __call__(self, start: Decisions) -> Reached:
        effort = Effort(Engine(self.method.name, self.backend.name))
        optimiser = Optimiser(Checker(self.description, ROUGH), self.method, self.backend, self.accuracy, effort)
        found = optimiser.rough(inside(self.description, start), self.mesh, self.size)
        return Reached(effort.iterations, found.decisions, found.cost) if found else Reached(effort.iterations)


class MultiStart:
    """Searches the `optimiser`'s problem. `runs` are those of constant policies, the best first.

    If the problem is too large for coarse solves, its `mesh` is None, and `starts` are left to be solved in full.
    """

    def __init__(self, optimiser: Optimiser, runs: Sequence[Run], context: Context) -> None:
        self.optimiser, self.context, self._runs = optimiser, context, runs
        self.speeds = speeds_along(optimiser.description, runs[0])
        self.efforts = Efforts(coarsened(optimiser.description, self.speeds.growth), runs)
        self.mesh = rough_mesh(self.efforts.description, self.speeds, optimiser.method)
        work = self.mesh.intervals * len(optimiser.description.system.states) if self.mesh else WORK
        self.large = work >= LARGE
        self._round = ROUND // 2 if self.large else ROUND
        affordable = int(np.clip(WORK / work, ROUND // 2, MOST_STARTS)) // 2 * 2 if self.mesh else 1
        self._most = context.starts or affordable
        self.optima: list[Optimum] = []
        self.tried = 0

    @cached_property
    def pool(self) -> Pool:
        return Pool(self.efforts, self.speeds, self._runs, self.context.seed)

    def starts(self, guesses: Sequence[Decisions]) -> list[Decisions]:
        """The `guesses`, and then the best candidates that differ from them."""
        count = self._most - (len(guesses) if self.context.starts else 0)
        return [*guesses, *self.pool.take(count, list(map(self.efforts.of, guesses)))]

    def follow(self, starts: Sequence[Decisions], size: float) -> None:
        """Solve coarsely from each of `starts`, and add where they end to the `optima`."""
        assert self.mesh
        optimiser, efforts = self.optimiser, self.efforts
        ipopt = replace(optimiser.backend.ipopt, stop="midway")
        if self.mesh.single:  # SQP comes first there, so a solve that takes longer than this seldom ends at all.
            ipopt = replace(ipopt, stop="roughly", max_iterations=min(ipopt.max_iterations, SINGLE_ITERATIONS))
        size = optimiser.accuracy.size(size) if size > optimiser.accuracy.least_size else optimiser.accuracy.typical
        solve = CoarseSolve(
            efforts.description, optimiser.method, Backend("casadi", ipopt), optimiser.accuracy, self.mesh, size
        )
        for reached in self.context.map(solve, list(map(efforts.nearest, starts))):
            self.tried += 1
            optimiser.effort.iterations += reached.iterations
            if reached.decisions:
                self._add(Optimum(reached.decisions, efforts.of(reached.decisions), reached.cost))

    def explore(self, guesses: Sequence[Decisions] = (), fewest: int = 0, enough: float = -np.inf) -> None:
        """Follow the `guesses`, and then at least the `fewest` starts; but stop at a cost that is `enough`."""
        while (count := min(self._wanted(fewest) - self.tried, self._round)) > 0 or guesses:
            if self.optima and self.optima[0].cost <= enough:
                break
            log.info("Solving coarsely%s", f", after {self.tried} starts" if self.tried else "")
            known = [*map(self.efforts.of, guesses), *(optimum.efforts for optimum in self.optima)]
            count -= len(guesses) if self.context.starts else 0
            parents = [optimum.efforts for optimum in self.optima[:PARENTS]] if len(self.optima) > 1 else []
            bred = self.pool.breed(count // 2, parents, known) if parents and count > 1 else []
            if not (starts := [*guesses, *bred, *self.pool.take(count - len(bred), known)]):
                break
            self.follow(starts, self.pool.size)
            guesses = ()

    def winners(self) -> list[Optimum]:
        """The best, and those that come near it. An optimum that differs in kind comes before one that does not."""
        near = [own for own in self.optima if own.cost <= self.optima[0].cost + self._share(CONTENDING)]
        kinds = [own for i, own in enumerate(near) if all(distances(own.efforts, o.efforts) > KIND for o in near[:i])]
        alike = [own for own in near if own.cost <= near[0].cost + self._share(CONTENDING / 5)]
        most = 1 if self.context.provisional else MOST_WINNERS
        return [*kinds, *(own for own in alike if own not in kinds)][:most]

    def differ(self, one: Decisions, other: Decisions) -> bool:
        """Whether two policies are different strategies."""
        return bool(distances(self.efforts.of(one), self.efforts.of(other)) > KIND)

    def tally(self, best: Sequence[Optimum], direct: int = 0) -> Tally:
        """`best` are the optima that gave the answer. So many more starts were solved `direct`ly, in full."""
        equal = [own for own in self.optima if any(abs(own.cost - o.cost) <= self._share(SAME) for o in best)]
        return Tally(self.pool.simulated, self.tried + direct, max(sum(own.reached for own in equal), 1))

    def _wanted(self, fewest: int) -> int:
        """The starts that are called for in all. One that fails says nothing, so another takes its place."""
        if self.context.starts:
            return self._most
        if self.optima and self.optima[0].reached >= SURE:
            return min(fewest, self._most)
        failed = self.tried - sum(optimum.reached for optimum in self.optima)
        wanted = self._round + min(failed, 2 * self._round) + PER_OPTIMUM * max(len(self.optima) - 1, 0)
        return min(max(fewest, self._round * math.ceil(wanted / self._round)), self._most)

    def _add(self, found: Optimum) -> None:
        for known in self.optima:
            if abs(known.cost - found.cost) <= self._share(SAME) and distances(found.efforts, known.efforts) < KIND:
                known.reached += 1
                return
        self.optima = sorted([*self.optima, found], key=lambda optimum: optimum.cost)

    def _share(self, share: float) -> float:
        """Of the best cost; or of a typical one, where that is all but 0."""
        return share * max(self.optimiser.accuracy.size(self.optima[0].cost), 0.01 * self.optimiser.accuracy.typical)
