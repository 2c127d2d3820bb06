"""Exact derivatives of R0 by a model's constants.

With l and r the left and right eigenvectors of V⁻¹F for R0, dR0 = lᵀV⁻¹(dF - R0 dV) r / lᵀr. F and V also move with the
disease-free state, whose derivative is that of the start, or of the equilibrium by the implicit function theorem.
"""

from collections.abc import Mapping
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import null_space

from epicontrol.language.expression.evaluate import symbolic, symbols
from epicontrol.model import reproduction as ngm
from epicontrol.model.structure import Structure

REPEATED = 1e-9
"""Eigenvalues that differ by less than this share are one that is repeated."""


def r0_gradient(structure: Structure, names: list[str]) -> np.ndarray:
    """The derivatives of R0 by these of the constants. All are nan if R0 is infinite or a repeated eigenvalue."""
    values, carriers = ngm.disease_free(structure).values, structure.carriers
    [f], [v] = ngm._next_generation(structure, values, 1)
    if growth := ngm._spectral_radius(f, v) == np.inf:
        [f], [v] = ngm._next_generation(structure, values, 1, growth=True)
    if not 0 < (r0 := ngm._spectral_radius(f, v)) < np.inf:
        return np.full(len(names), np.nan)
    live = np.flatnonzero(f.any(axis=0) | v.any(axis=0))  # One that neither infects nor ends has no part in R0.
    left, sizes, right = np.linalg.svd((f - r0 * v)[np.ix_(live, live)])
    if len(live) > 1 and sizes[-2] < REPEATED * np.abs(f).max():
        return np.full(len(names), np.nan)
    w, r = np.zeros((2, len(carriers)))
    w[live], r[live] = left[:, -1], right[-1]  # w is V⁻ᵀl.

    (x, infected), (z, others) = symbols(carriers), symbols([name for name in values if name not in carriers])
    new = symbolic(ngm._new_infections(structure, growth), infected | others)
    whole = symbolic([structure.mean_slopes[name] for name in carriers], infected | others)
    residual = ca.jtimes(ca.dot(w, new - r0 * (new - whole)), x, ca.SX(ca.DM(r)))
    slopes = ca.Function("slopes", [x, z], [ca.gradient(residual, z)])
    by_others = slopes(ngm.TRACE**2 * structure.population, [float(values[name]) for name in others]).full().ravel()
    moves = _disease_free_slopes(structure, names)
    moved = np.array([moves[name] for name in others])
    return np.asarray(np.where(moved != 0, by_others[:, None] * moved, 0).sum(axis=0) / (w @ v @ r))


def _disease_free_slopes(structure: Structure, names: list[str]) -> dict[str, np.ndarray]:
    """The derivatives of every name's disease-free value by the constants `names`."""
    system, (p, constants) = structure.system, symbols(names)
    start = {name: ca.SX(float(own)) for name, own in system.at_start().items()} | constants
    start |= zip(system.states, ca.vertsplit(symbolic([system.initial[n] for n in system.states], start)), strict=True)
    free = ngm._without_infection(structure, start)
    jacobian = ca.Function("start", [p], [ca.jacobian(ca.vertcat(*free.values()), p)])
    slopes = dict(zip(free, jacobian([system.constants[name] for name in names]).full(), strict=True))
    values = ngm._never_infected(structure, None)
    demography, settled = ngm._demography(structure, values), ngm._settled(structure, values)[0]
    for species in structure.species.values():
        if own := [name for name in species if name in settled]:
            found = ngm._equilibrium(structure, demography, own)
            if not found or not np.allclose([found[name] for name in own], [settled[name] for name in own]):
                found = ngm._equilibrium_of_shares(structure, demography, own, species)
            moves = _equilibrium_slopes({name: demography.rates[name] for name in found}, values | found, slopes)
            slopes = slopes | {name: moves[name] for name in own}
    return slopes


def _equilibrium_slopes(
    rates: Mapping[str, Any], values: Mapping[str, Any], slopes: Mapping[str, np.ndarray]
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
