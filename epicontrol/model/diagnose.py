"""What is suspect about a model as it is declared."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from epicontrol.language.clock import SECONDS, on_grid
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import labels_in, stem
from epicontrol.language.wording import figure
from epicontrol.model.reproduction import growth_rate
from epicontrol.model.structure import Structure
from epicontrol.model.system import System

IMPLAUSIBLE_R0 = 100
IMPLAUSIBLE_GROWTH = 2
"""Of infections, for each day."""
IMPLAUSIBLE_MOVES = 10
"""Between two strata, for each person and day."""
LOPSIDED = 3
"""A matrix is suspect if i has this many times more contacts with j in all than j has with i."""
MOST_ASYMMETRY_LEFT, LEAST_ASYMMETRY_CUT = 0.7, 0.125
"""No estimated matrix is quite reciprocal. Its transpose is better if its asymmetry is both at most the first share of
what it was, and lower by the second."""
MANY_STRATA = 6
"""From this many strata on, it is enough that transposing makes the mean pair clearly more reciprocal, and all roughly
so.

The bounds are such that no matrix of Prem et al. (2021) draws the warning.
"""
SIGNS = "Check its signs, and that each share is from 0 to 1, not a percentage."


def model_warnings(structure: Structure, seeded: bool = False) -> Iterator[str]:
    """Sentences on likely mistakes. A model is `seeded` if it is being fitted, and so need declare no infection."""
    equations = structure.equations
    if not seeded and never_starts(structure):
        yield f"Nobody is infected at the start. Give {stem(structure.infected[-1])} an initial value above 0."
    for name in {stem(name): None for name in structure.auxiliary_reservoirs}:
        yield f"Infection passes through the auxiliary state {name}, so there is no R0. Make it a compartment."
    yield from _transposed_warnings(structure)
    yield from _travel_warnings(structure)
    for name, flow in {(stem(name), flow.kind): (name, flow) for name, flow in structure.drains}.values():
        if flow.source != name:
            yield f'The flow "{flow.key}" can be negative, and would then run backwards. {SIGNS}'
        elif not equations.rates[flow].names & {*equations.model.controls, *structure.system.delays}:
            yield (
                f'The flow "{flow.key}" goes on when {name} is empty. Flows are in people for each '
                f"{equations.clock.unit}: if this one is a rate per head, multiply it by {name}."
            )
    if step := structure.system.euler:
        for name, steps in structure.system.inputs.items():
            if not steps.linear and not all(on_grid(time - equations.start, step) for time in steps.jumps):
                yield f"{name} changes between two Euler steps. The change takes effect from the next step."


def r0_warnings(structure: Structure, r0: float | None, system: System | None = None) -> Iterator[str]:
    """A warning if `r0` is implausibly high. `system` is the structure's own with a fit's estimates."""
    if r0 and r0 > IMPLAUSIBLE_R0:
        system = system or structure.system
        yield implausible_r0(structure, r0, growth_rate(structure, system, np.array([system.start])))


def implausible_r0(structure: Structure, r0: float, growth: float) -> str:
    """The figure and its likely cause. A missing division multiplies R0, and the `growth` rate, by the population."""
    opening, clock = f"R0 is {figure(r0)}, far above that of any common disease.", structure.equations.clock
    if r0 > 0.01 * structure.population and growth * clock.days(1) > IMPLAUSIBLE_GROWTH:
        flow = structure.infections[0].key
        return f'{opening} The likely cause is that "{flow}" is not divided by the population: add "/ N".'
    return f"{opening} Check the rates of infection and of recovery, and that each is for one {clock.unit}."


def _travel_warnings(structure: Structure) -> Iterator[str]:
    """Of a flow between strata that is so fast that its matrix probably counts people, where rates should be."""
    equations, at_start = structure.equations, structure.system.at_start()
    days = SECONDS[equations.clock.unit] / SECONDS["day"]
    moves = {
        flow.key: float(numeric(rate, at_start)) / at_start[flow.source] / days
        for flow, rate in equations.rates.items()
        if flow.source and flow.target and stem(flow.source) == stem(flow.target) and at_start[flow.source]
    }
    if moves and moves[key := max(moves, key=moves.__getitem__)] > IMPLAUSIBLE_MOVES:
        yield (
            f'The flow "{key}" moves each person {figure(moves[key])} times a day. If its matrix counts people, '
            'divide each row by its population, as in "counts / outer(N, 1)".'
        )


def _transposed_warnings(structure: Structure) -> Iterator[str]:
    """Of a contact matrix that breaks reciprocity, N_i C_ij = N_j C_ji, where its transpose would keep it."""
    model, at_start = structure.equations.model, structure.system.at_start()
    everyone, people = model.strata.labels, Counter[str]()
    for name in structure.compartments if model.matrices else ():
        people[",".join(labels_in(name))] += at_start[name]
    for name, (matrix, axes) in model.matrices.items():
        labels, others = everyone.along(axes), tuple(k for k, axis in enumerate(everyone.axes) if axis not in axes)
        sizes = (
            np.reshape([people[own] for own in everyone], list(map(len, everyone.axes.values()))).sum(others).ravel()
        )
        if (ratios := reciprocity_ratios(matrix, sizes)).max() >= LOPSIDED:
            a, b = (labels[position] for position in np.unravel_index(ratios.argmax(), ratios.shape))
            yield (
                f"{name} may be transposed. Its rows should be the people at risk, but so read, {a} has "
                f"{figure(ratios.max(), 2)} times as many contacts with {b} in all as {b} has with {a}. "
                f"{name}.T would fit the sizes of the strata."
            )


def reciprocity_ratios(matrix: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """N_i C_ij / N_j C_ji for the strata's `sizes` N, where transposing `matrix` would mend it; elsewhere 0."""
    given, transposed = sizes[:, None] * matrix, sizes[:, None] * matrix.T
    explained = matrix.min() >= 0 and _is_more_reciprocal(transposed, given, matrix)
    with np.errstate(all="ignore"):
        return np.where(explained & (given.T > 0) & (LOPSIDED * transposed > transposed.T), given / given.T, 0)


def _is_more_reciprocal(transposed: np.ndarray, given: np.ndarray, matrix: np.ndarray) -> bool:
    """Whether `transposed` is clearly more symmetric than `given`. Both are total contacts, from `matrix`."""
    # Two strata make one pair, which could nearly agree by chance.
    exactly = np.allclose(transposed, transposed.T, rtol=0.05 if len(transposed) > 2 else 1e-4, atol=0)
    if exactly or _asymmetry(transposed) < min(
        MOST_ASYMMETRY_LEFT * _asymmetry(given), _asymmetry(given) - LEAST_ASYMMETRY_CUT
    ):
        return True
    # Narrow strata are alike in size, so turning changes less. But their many pairs do not agree by chance.
    weights = np.sqrt(matrix * matrix.T) * (1 - np.eye(len(matrix)))
    if len(matrix) < MANY_STRATA or not weights.any():
        return False
    before, after = (np.abs(own - own.T) / np.fmax(own + own.T, 1e-300) for own in (given, transposed))
    was, now = (np.average(own, weights=weights) for own in (before, after))
    return bool(now < min(0.85 * was, was - 0.04) and np.mean(before**2) > 0.065 and np.mean(after**2) < 0.2)


def _asymmetry(contacts: np.ndarray) -> float:
    """The share of all `contacts` that are not returned, from 0 to 1."""
    return float(np.abs(contacts - contacts.T).sum() / (2 * np.abs(contacts).sum() or 1))


def never_starts(structure: Structure) -> bool:
    """Whether nobody is infected at the start, and nothing brings an infection in later."""
    at_start, carriers = structure.system.at_start(), structure.carriers
    if not structure.multiplying or any(at_start[name] for name in carriers):
        return False
    nobody = structure.probes | dict.fromkeys(carriers, 0.0)
    return not any(np.any(numeric(structure.system.rates[name], nobody) > 0) for name in carriers)
