"""Where a fit of rates starts. A first guess held for months is off by powers of ten, or runs out of susceptibles."""

import logging
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.inference.linearised import Tuning
from epicontrol.inference.rate_solver import RateSolver
from epicontrol.language.expression.tree import Name, call
from epicontrol.model.reproduction import effective_numbers
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Description, bounds_of
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.check import Checker, Outcome
from epicontrol.solving.meshing import COLLOCATION, first_mesh

log = logging.getLogger("epicontrol")


NEAR = 0.5
"""A guess whose forgiving loss is under this for each row needs no improving."""
FAR, RETRIES = 4, 3
"""A brief solve that ends this many times further out may have been cut short, so it goes on while that helps."""


@dataclass(frozen=True)
class Start:
    """A run that is near the data, at the points of `mesh`, and the smoothness with which it was found."""

    mesh: Mesh
    outcome: Outcome
    smoothness: Mapping[str, float]


def described(bound: BoundFit, near: Decisions, tuning: Tuning) -> Description:
    return bound.describe(tuning.spreads, tuning.smoothness).sized(sizes(bound, near))


def usual_smoothness(bound: BoundFit, sizes: Mapping[str, float]) -> dict[str, float]:
    """A walk that moves by a fifth of the rate's size in the time over which a trend is read."""
    return {name: bound.window / (0.2 * sizes[name]) ** 2 for name in bound.without_data.rates}


def most_degrees_of_freedom(bound: BoundFit) -> float:
    """The degrees of freedom that a rate may take: one in seven rows, or one a week if that is more; less three.

    Likelihood alone would interpolate a series that is already smooth, or bend the rate to hide a fault of the model.
    The three are for the ends, where few rows hold the rate, and each new row would swing it.
    """
    rows = max(len(column.noise.y) for column in bound.columns)
    weeks = (bound.times[-1] - bound.times[0]) / bound.without_data.clock.days(7)
    return min(0.75 * rows, max(rows / 7 - 3, weeks - 3, 5))


def anchored(bound: BoundFit, description: Description, near: Run) -> Description:
    """With a pull on each lasting constant towards its prior's mean or its first guess, while a smoothness is chosen.

    The penalty is less where a rate swings less, so it drags along any constant that the data do not hold. The
    smoothness would follow, and the two run away together. For each factor of e, the drag is twice the penalty, and
    that is at least half the degrees of freedom. This pull is just above it, so data that know better overcome it.
    """
    centres = {**bound.declared().constants, **{name: prior.moments[0] for name, prior in bound.priors.items()}}
    pull, terms = 1.5 * max(most_degrees_of_freedom(bound), 2 * description.penalty(near)), []
    for name in bound.lasting:
        if (centre := centres[name]) > 0 <= description.constants[name].bounds[0]:
            distance = call("log", (Name(name) + centre / 100) / (1.01 * centre))
            terms.append(pull * call("sqrt", distance**2 + 0.03**2))
    return replace(description, objective=call("+", description.objective, *terms))


def sizes(bound: BoundFit, near: Decisions) -> dict[str, float]:
    """Each unknown's value; or, where that has gone to nothing, a little of its first guess or of its range.

    One that may have either sign, as a logarithm may, is not small for being near 0.
    """
    description, declared, found = bound.without_data, bound.declared(), {}
    spans = bounds_of(description.variables)
    for name, (lower, upper) in spans.items():
        now, first = (
            abs(each.constants[name]) if name in each.constants else np.abs(each.policy[name].values).mean()
            for each in (near, declared)
        )
        span = min((upper - lower) / 10, 1) if lower < 0 < upper else min(upper - lower, 1) / 100
        found[name] = float(max(now, 0.1 * first or span, span * (-np.inf < lower < 0 < upper < np.inf)))
    return found


def first_run(bound: BoundFit, solver: RateSolver | None) -> Start:
    """The better of the declared guess and a level one, brought near the data on a forgiving loss by `solver`."""
    log.info("Searching for a starting point")
    checker = Checker(bound.describe(None, dict.fromkeys(bound.without_data.rates, 0.0)))
    outcomes = [checker.glance(guess) for guess in (bound.declared(), *(_level(bound) if solver else ()))]
    best = min(outcomes, key=lambda outcome: (outcome.fault is not None, outcome.rank[1]))
    if best.fault or not np.isfinite(best.cost):
        undefined = "An observed expression is undefined at the first guess."
        raise SolveError(f"{best.fault or undefined} The declared values are the first guess: declare better ones.")
    size, description = sizes(bound, best.decisions), checker.description
    smoothness = usual_smoothness(bound, size)
    near = NEAR * sum(len(column.noise.y) for column in bound.columns)
    if solver and best.cost > near:
        forgiving = anchored(bound, bound.describe(None, smoothness).sized(size), best.run)
        mesh, best = solver.approach(forgiving, best.decisions)
        for _ in range(RETRIES):
            if best.cost < FAR * near:
                break
            before, (mesh, best) = best, solver.rough(forgiving, best.decisions)
            if best.cost > 0.9 * before.cost:
                break
        return Start(mesh, best, smoothness)
    mesh = first_mesh(description, best.run, COLLOCATION)
    return Start(mesh, checker.check(best.decisions, mesh), smoothness)


def _level(bound: BoundFit) -> Iterator[Decisions]:
    """Constant rates, with those of transmission scaled so that infections at first neither grow nor shrink."""
    description, declared = bound.without_data, bound.declared()
    structure, rates = description.structure, description.rates
    levels = {
        name: float(steps.values.mean()) or sizes(bound, declared)[name] for name, steps in declared.policy.items()
    }
    infecting = {name for flow in structure.infections for name in structure.equations.rates[flow].names} & set(rates)
    factors = np.geomspace(1e-3, 1e3, 601)
    tried = {n: np.clip(v * factors ** (n in infecting), *rates[n].bounds) for n, v in levels.items()}
    rt = effective_numbers(structure, {**description.system.at_start(), **declared.constants, **tried}, len(factors))
    best = int(np.nanargmin(np.abs(rt - 1))) if infecting and np.isfinite(rt).any() else len(factors) // 2
    yield replace(declared, policy={name: rates[name].near(values[best]) for name, values in tried.items()})
