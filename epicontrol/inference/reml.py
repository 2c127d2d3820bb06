"""Chooses the spreads and the smoothness that the user left open, by restricted maximum likelihood.

Each is set so that its term's squared residuals equal their expected number: the update of Fellner and Schall, as in
Wood and Fasiolo (2017). It runs on the linearised fit, so that the method itself is called only a few times.
"""

import logging
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from epicontrol.inference.linearised import LinearFit, Share, Tuning
from epicontrol.inference.rate_solver import RateSolver
from epicontrol.inference.rate_start import Start, anchored, described, most_degrees_of_freedom
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions
from epicontrol.problems.observation import Column
from epicontrol.simulation.run import Run

log = logging.getLogger("epicontrol")


MAX_ROUNDS, MAX_UPDATES = 4, 20
POOLING = 2
"""The degrees of freedom that the other rates lend to each."""
REACH = 1e4
"""How far the likelihood may take a smoothness from the one that the fit started with, either way."""


def tuned(
    bound: BoundFit, solver: RateSolver, start: Start, fixed: Mapping[str, float | None], seed: int
) -> tuple[Tuning, Decisions]:
    """`fixed` is each rate's smoothness, or None. The decisions are roughly the optimum for the tuning."""
    mesh, outcome = start.mesh, start.outcome
    usual = {name: start.smoothness[name] for name, m in fixed.items() if m is None}
    tuning = Tuning(
        first_spreads(bound, outcome.run), {name: usual[name] if m is None else m for name, m in fixed.items()}
    )
    for number in range(MAX_ROUNDS if needs_tuning(bound, fixed) else 0):
        log.info("Choosing the smoothness and the spreads")
        linear = LinearFit(bound, described(bound, outcome.decisions, tuning), mesh, outcome.run, seed)
        before, (tuning, updates) = tuning, settled(linear, tuning, usual, bound.lasting)
        if number == MAX_ROUNDS - 1 or (number and (updates <= 1 or _near(before, tuning))):
            break
        description = described(bound, outcome.decisions, tuning)
        mesh, outcome = solver.rough(anchored(bound, description, outcome.run), outcome.decisions)
    if usual and bound.lasting:
        linear = LinearFit(bound, described(bound, outcome.decisions, tuning), mesh, outcome.run, seed)
        tuning = replace(tuning, held={name: outcome.decisions.constants[name] for name in linear.unheld(tuning)})
    return tuning, outcome.decisions


def first_spreads(bound: BoundFit, run: Run) -> dict[str, float]:
    spreads = {column.name: column.spread(column.mean(run)) for column in bound.columns}
    return spreads | {c.name: max(spreads[c.name], c.noise.least_spread) for c in bound.columns if c.estimates_spread}


def needs_tuning(bound: BoundFit, fixed: Mapping[str, float | None]) -> bool:
    return None in fixed.values() or any(column.estimates_spread for column in bound.columns)


def settled(
    linear: LinearFit, tuning: Tuning, usual: Mapping[str, float], fixed: Collection[str] = ()
) -> tuple[Tuning, int]:
    """The tuning that suits the linearised fit with the `fixed` constants held, and how many updates that took."""
    before: Mapping[str, Share] = {}
    for updates in range(MAX_UPDATES):
        columns, rates = linear.shares(tuning, fixed)
        spreads = {c.name: _spread(c, tuning.spreads[c.name], columns[c.name]) for c in linear.bound.columns}
        steady = all(
            abs(rates[name].degrees_of_freedom - old.degrees_of_freedom) < 0.02 * (1 + old.degrees_of_freedom)
            for name, old in before.items()
        )
        steady &= np.allclose(list(spreads.values()), list(tuning.spreads.values()), rtol=0.01, atol=0)
        tuning = Tuning(spreads, {**tuning.smoothness, **dict(_smoothness(linear, tuning.smoothness, rates, usual))})
        if before and steady:
            return tuning, updates
        before = rates
    return tuning, MAX_UPDATES


def _spread(column: Column, sd: float, share: Share) -> float:
    factor = np.sqrt(share.squares / column.observation.weight / max(share.degrees_of_freedom, 0.5))
    return float(max(sd * np.clip(factor, 0.1, 10), column.noise.least_spread)) if column.estimates_spread else sd


def _smoothness(
    linear: LinearFit, now: Mapping[str, float], shares: Mapping[str, Share], usual: Mapping[str, float]
) -> Iterator[tuple[str, float]]:
    """Each rate leans towards a common multiple of its `usual` smoothness, and takes that where the data are silent."""
    roughness = {name: shares[name].squares / now[name] + 1e-300 for name in usual}
    common = sum(shares[name].degrees_of_freedom for name in usual) / (sum(usual[n] * roughness[n] for n in usual) or 1)
    most = most_degrees_of_freedom(linear.bound)
    for name in usual:
        dof = shares[name].degrees_of_freedom
        likely = (dof + POOLING) / (roughness[name] + POOLING / (common * usual[name] or 1e-300))
        likely = np.clip(likely, usual[name] / REACH, usual[name] * REACH)
        # Degrees of freedom fall about as the fourth root of the smoothness.
        factor = np.clip(max(likely / now[name], min(dof / most, 10) ** 4), 0.03, 30)
        yield name, float(min(now[name] * factor, usual[name] * REACH**2))


def _near(a: Tuning, b: Tuning) -> bool:
    spreads = all(math.isclose(sd, b.spreads[name], rel_tol=0.05) for name, sd in a.spreads.items())
    return spreads and all(math.isclose(m, b.smoothness[name], rel_tol=0.25) for name, m in a.smoothness.items())
