"""How R0 varies with a model's constants: its exact derivatives, and its value in many draws at once.

With l and r the left and right eigenvectors of V⁻¹F for R0, dR0 = lᵀV⁻¹(dF - R0 dV) r / lᵀr. F and V also move with the
disease-free state, whose derivative is that of the start, or of the equilibrium by the implicit function theorem.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from epicontrol.language.expression.evaluate import numeric, numeric_all, symbolic, symbols
from epicontrol.language.expression.tree import Expr
from epicontrol.model import reproduction as ngm
from epicontrol.model.linearisation import linearisation
from epicontrol.model.structure import Structure
from epicontrol.model.system import System

NEWTON_STEPS, CHECKED = 20, 4
REPEATED = 1e-9
"""Eigenvalues that differ by less than this share are one that is repeated."""


def r0_gradient(structure: Structure, names: list[str]) -> np.ndarray:
    """The derivatives of R0 by these of the constants; nan where there is none.

    If R0 is a repeated eigenvalue, there is one only where all its eigenvectors agree. Two random pairs test that.
    """
    values, carriers = ngm.disease_free(structure).values, structure.carriers
    [f], [v] = ngm.next_generation(structure, values, 1)
    if growth := ngm.spectral_radius(f, v) == np.inf:
        [f], [v] = ngm.next_generation(structure, values, 1, growth=True)
    if not 0 < (r0 := ngm.spectral_radius(f, v)) < np.inf:
        return np.full(len(names), np.nan)
    left, sizes, right = np.linalg.svd(f - r0 * v)
    null = sizes <= max(REPEATED * np.abs(f).max(), sizes[-1])

    (x, infected), (z, others) = symbols(carriers), symbols([name for name in values if name not in carriers])
    new = symbolic(ngm.new_infections(structure, growth), infected | others)
    whole = symbolic([structure.mean_slopes[name] for name in carriers], infected | others)
    at = ngm.TRACE**2 * structure.population, [float(values[name]) for name in others]
    moves = _disease_free_slopes(structure, names)
    moved, random = np.array([moves[name] for name in others]), np.random.default_rng(0)

    def along(w: np.ndarray, r: np.ndarray) -> np.ndarray:
        """`w` is V⁻ᵀl."""
        residual = ca.jtimes(ca.dot(w, new - r0 * (new - whole)), x, ca.SX(ca.DM(r)))
        by_others = ca.Function("slopes", [x, z], [ca.gradient(residual, z)])(*at).full()
        return np.asarray(np.where(moved != 0, by_others * moved, 0).sum(axis=0) / (w @ v @ r))

    weights = random.normal(size=(2, 2, null.sum()))
    first, second = (along(left[:, null] @ a, b @ right[null]) for a, b in weights)
    constants = np.abs([structure.system.constants[name] for name in names])
    return np.where(np.isclose(first * constants, second * constants, 1e-6, 1e-8 * r0), first, np.nan)


def r0_in_draws(structure: Structure, drawn: Mapping[str, np.ndarray], system: System | None = None) -> np.ndarray:
    """R0 for each draw of some constants and inputs of the `system`, which is as in `reproduction_number`.

    Newton's method finds all their equilibria at once, from the system's own. A draw is taken alone if it reaches no
    stable one; and all are, if the first few are not those to which their starts lead.
    """
    system, count = system or structure.system, len(next(iter(drawn.values())))
    start = system.at_start() | dict(drawn)
    start |= {name: numeric(system.initial[name], start) for name in system.states}
    values, sound = ngm.without_infection(structure, start), np.ones(count, dtype=bool)
    for own, rates, found in _equilibria(structure, system):
        states, reached = _newton(rates, found, values, count)
        values, sound = values | {name: states[name] for name in own}, sound & reached
    numbers = ngm.spectral_numbers(structure, values, *ngm.next_generation(structure, values, count))

    def slowly(some: np.ndarray) -> np.ndarray:
        each = ({**system.constants, **{name: float(own[at]) for name, own in drawn.items()}} for at in some)
        return np.array([ngm.reproduction_number(structure, replace(system, constants=own))[0] for own in each])

    if not np.allclose(numbers[few := np.flatnonzero(sound)[:CHECKED]], slowly(few), 1e-6, equal_nan=True):
        sound[:] = False
    numbers[~sound] = slowly(np.flatnonzero(~sound))
    return numbers


def _equilibria(structure: Structure, system: System) -> Iterator[tuple[list[str], dict[str, Expr], dict[str, float]]]:
    """For each species that settles: the compartments that R0 reads; and the rates and levels of all that they need."""
    values = ngm.never_infected(structure, system)
    demography, settled = ngm.demography_of(structure, values), ngm.settled_states(structure, values)[0]
    for species in structure.species.values():
        if own := [name for name in species if name in settled]:
            found = ngm.equilibrium_of(structure, demography, own)
            if not found or not np.allclose([found[name] for name in own], [settled[name] for name in own]):
                found = ngm.equilibrium_of_shares(structure, demography, own, species)
            yield own, {name: demography.rates[name] for name in found}, found


def _newton(
    rates: Mapping[str, Expr], near: Mapping[str, float], values: Mapping[str, Any], count: int
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Each draw's steady state, which keeps any total that the `rates` conserve; and whether it is a stable one."""
    others = sorted({name for rate in rates.values() for name in rate.names} - rates.keys())
    slopes = linearisation(list(rates.values()), list(rates), others)
    given, start = (ngm.as_columns([values[name] for name in names], count) for names in (others, rates))
    x = np.tile([near[name] for name in rates], (count, 1))
    totals = null_space(np.nan_to_num(slopes.dense(x[:1], given[:1])[0]).T, rcond=1e-9).T
    with np.errstate(all="ignore"):
        for _ in range(NEWTON_STEPS):
            f = ngm.as_columns(
                numeric_all(list(rates.values()), {**values, **dict(zip(rates, x.T, strict=True))}), count
            )
            jacobian = np.nan_to_num(slopes.dense(x, given), posinf=0, neginf=0)
            speed, size = np.abs(jacobian).max(axis=(1, 2)).clip(1e-300), np.abs(x).max(axis=1)
            residual = np.hstack([f / speed[:, None], (x - start) @ totals.T])
            if (converged := np.abs(residual).max(axis=1) <= 1e-12 * size).all():
                break
            matrix = np.hstack([jacobian / speed[:, None, None], np.tile(totals, (count, 1, 1))])
            x = x - np.einsum("kij,kj->ki", np.linalg.pinv(matrix), residual)
    stable = np.linalg.eigvals(jacobian).real.max(axis=1) <= 1e-9 * speed
    alive = (x.min(axis=1) >= -1e-9 * size) & (size > 1e-6 * max(near.values()))
    return dict(zip(rates, x.clip(0).T, strict=True)), converged & stable & alive


def _disease_free_slopes(structure: Structure, names: list[str]) -> dict[str, np.ndarray]:
    """The derivatives of every name's disease-free value by the constants `names`."""
    system, (p, constants) = structure.system, symbols(names)
    start = {name: ca.SX(float(own)) for name, own in system.at_start().items()} | constants
    start |= zip(system.states, ca.vertsplit(symbolic([system.initial[n] for n in system.states], start)), strict=True)
    free = ngm.without_infection(structure, start)
    jacobian = ca.Function("start", [p], [ca.jacobian(ca.vertcat(*free.values()), p)])
    slopes = dict(zip(free, jacobian([system.constants[name] for name in names]).full(), strict=True))
    values = ngm.never_infected(structure, None)
    for own, rates, found in _equilibria(structure, system):
        moves = _equilibrium_slopes(rates, values | found, slopes)
        slopes |= {name: moves[name] for name in own}
    return slopes


def _equilibrium_slopes(
    rates: Mapping[str, Expr], values: Mapping[str, Any], slopes: Mapping[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """The derivatives of the steady state `values` of some `rates`, from the `slopes` of the start and of all else.

    Where births balance deaths, the Jacobian is singular. The total then stays that of the start while the shares
    settle, so the Jacobian is bordered by each such total, and by a rate of growth for it.
    """
    (x, states), (z, others) = symbols(list(rates)), symbols([name for name in values if name not in rates])
    f, at = (
        symbolic(list(rates.values()), states | others),
        [[float(values[n]) for n in own] for own in (states, others)],
    )
    linearised = ca.Function("linearised", [x, z], [f, ca.jacobian(f, x), ca.jacobian(f, z)])
    (drift, by_x, by_z), living = (own.full() for own in linearised(*at)), np.array(at[0]).clip(1e-300)
    by_x -= np.eye(len(living)) * drift.sum() / living.sum()  # Rounded rates may leave a slow growth.
    totals = null_space(by_x.T, rcond=1e-9).T
    bordered = np.block([[by_x, (totals * living / living.max()).T], [totals, np.zeros((len(totals),) * 2)]])
    known = np.vstack([-np.nan_to_num(by_z) @ [slopes[name] for name in others], totals @ [slopes[n] for n in states]])
    return dict(zip(rates, np.linalg.lstsq(bordered, known)[0][: len(rates)], strict=True))
