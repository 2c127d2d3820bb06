"""R0 and Rt by the next-generation matrix (van den Driessche and Watmough, 2002).

F is the derivative of the new infections by the infected compartments and the reservoirs, and F - V that of their whole
rates. Shedding into a reservoir moves an infection on, so it belongs to V. The number is the spectral radius of F V⁻¹.
"""

import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypedDict

import numpy as np
from scipy.integrate import odeint
from scipy.sparse.csgraph import connected_components

from epicontrol.language.expression.buffered import Buffered
from epicontrol.language.expression.evaluate import numeric, numeric_all, substitute
from epicontrol.language.expression.tree import TIME, Expr, Name, Number, call
from epicontrol.model.equations import Equations
from epicontrol.model.feedback import gate_of
from epicontrol.model.linearisation import extreme_eigenvalues, linearisation
from epicontrol.model.structure import Structure
from epicontrol.model.system import System

TRACE = 1e-30
"""The share of the population that is infected where derivatives are taken. At 0, max(0, I) would have half a slope."""
SETTLING_DAYS = 365e5
"""How long births and deaths are given to reach an equilibrium: over a thousand human lifetimes."""
BALANCE = 0.05
"""Births and deaths that differ by less than this share are meant to be equal."""


class DiseaseFree(NamedTuple):
    """The value of every name with nobody infected. `at` is "equilibrium" if births and deaths set it, else "start"."""

    values: dict[str, Any]
    at: str


class Reported(TypedDict):
    """R0 as a result holds it."""

    r0: float | None
    r0_at: str | None


def reproduction_number(structure: Structure, system: System | None = None) -> tuple[float, str]:
    """R0 with the controls idle, and where it is taken. It is nan if undefined, and inf if an infection never ends.

    `system` is the structure's own with other constants and inputs, such as a fit's.
    """
    if not structure.carriers:
        return np.nan, "start"
    values, at = disease_free(structure, system)
    return spectral_number(structure, values), at


def reported_r0(structure: Structure, system: System | None = None) -> Reported:
    value, at = reproduction_number(structure, system)
    return Reported(r0=value, r0_at=at) if np.isfinite(value) else Reported(r0=None, r0_at=None)


def growth_rate(structure: Structure, system: System, times: np.ndarray) -> float:
    """The fastest that infections grow at any of these times, in the population of the start with nobody immune.

    The controls are idle. It is nan where it is not defined.
    """
    if not structure.carriers:
        return np.nan
    inputs = {name: steps.at(times) for name, steps in system.inputs.items()} | idle_values(structure)
    f, v = next_generation(structure, never_infected(structure, system) | inputs | {TIME: times}, len(times))
    return max(float(extreme_eigenvalues(own).real.max()) for own in f - v) if np.isfinite([f, v]).all() else np.nan


def effective_numbers(structure: Structure, values: Mapping[str, Any], count: int) -> np.ndarray:
    """Rt where every name has `count` of these values; nan where it is not defined.

    It is R0's matrix, with the people, rates and controls of each moment. F's rows are scaled to give the infections
    that the infected then cause, so that a living population, or saturating contact, counts as it stands.
    """
    if not structure.carriers:
        return np.full(count, np.nan)
    f, v = next_generation(structure, values, count)
    nobody = {**values, **dict.fromkeys(structure.carriers, 0.0)}
    x = as_columns([values[name] for name in structure.carriers], count)
    new = new_infections(structure)
    caused = as_columns(numeric_all(new, values), count) - as_columns(numeric_all(new, nobody), count)
    with np.errstate(all="ignore"):
        scaling = caused / np.einsum("kij,kj->ki", f, x)
    f = f * np.where(np.isfinite(scaling) & (scaling >= 0), scaling, 1)[:, :, None]
    return spectral_numbers(structure, values, f, v)


def spectral_numbers(structure: Structure, values: Mapping[str, Any], f: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The reproduction number of each F and V in a stack, which are for these `values`."""
    radii = _spectral_radii(f, v)
    for k in np.flatnonzero(np.isinf(radii)):
        radii[k] = spectral_number(structure, {name: own[k] if np.ndim(own) else own for name, own in values.items()})
    return radii


def disease_free(structure: Structure, system: System | None = None) -> DiseaseFree:
    """Each species at the equilibrium to which its births and deaths lead, if they do; otherwise as at the start."""
    settled, at = settled_states(structure, values := never_infected(structure, system))
    return DiseaseFree(values | settled, at)


def settled_states(structure: Structure, values: Mapping[str, Any]) -> tuple[dict[str, float], str]:
    """The compartments that come to an equilibrium from these `values`, and `DiseaseFree.at`."""
    demography, susceptible, at = demography_of(structure, values), set(structure.transmission.susceptible), "start"
    read = {name for carrier in structure.carriers for name in structure.mean_slopes[carrier].names}
    settled: dict[str, float] = {}
    for names in structure.species.values():
        if own := [name for name in names if name in read and name in demography.rates]:
            found = equilibrium_of(structure, demography, own)
            if hosts := susceptible.intersection(own):
                if sum(found.get(name, 0) for name in hosts) < 1e-9 * sum(values[name] for name in hosts) or not found:
                    found = equilibrium_of_shares(structure, demography, own, names)
                at = "equilibrium" if found else at
            settled |= {name: found[name] for name in own if found}
    return settled, at


def never_infected(structure: Structure, system: System | None) -> dict[str, Any]:
    return without_infection(structure, (system or structure.system).at_start())


def without_infection(structure: Structure, start: dict[str, Any]) -> dict[str, Any]:
    """`start` with idle controls, empty reservoirs, and all who are or were infected back among the susceptible."""
    values = start | dict.fromkeys([*structure.carriers, *structure.transmission.homes], 0.0)
    for name, homes in structure.transmission.homes.items():
        total = sum(start[home] for home in homes)
        for home in homes:
            values[home] = values[home] + start[name] * (start[home] + 1 * (total == 0)) / (
                total + len(homes) * (total == 0)
            )
    return values | idle_values(structure)


def idle_values(structure: Structure) -> dict[str, float]:
    """Each control's idle value, with every feedback law switched off."""
    equations = structure.equations
    idle = {name: equations.idle(name) for name in equations.bounds}
    idle |= {name: idle[control] for name, (control, _) in structure.system.delays.items()}
    return idle | dict.fromkeys(map(gate_of, equations.laws), 0.0)


def demography_of(structure: Structure, values: Mapping[str, Any]) -> System:
    """The equations of the species that have births, with no infection. All else keeps its `values`, time included."""
    carriers, now = set(structure.carriers), {TIME: Number(values[TIME])}
    rates = {
        flow: rate for flow, rate in structure.equations.exponential.rates.items() if carriers.isdisjoint(flow.route)
    }
    born = {flow.target for flow in rates if not flow.source}
    moving = [name for own in structure.species.values() if born.intersection(own) for name in own]
    terms: dict[str, list[Expr]] = {name: [] for name in moving if name not in carriers}
    for flow, rate in rates.items():
        for name, sign in zip(flow.route, (-1, 1), strict=True):
            if name in terms:
                terms[name].append(sign * substitute(rate, now))
    return System(
        rates={name: call("+", *own) for name, own in terms.items()},
        initial={name: Number(float(values[name])) for name in terms},
        inputs={},
        constants={name: float(value) for name, value in values.items() if name not in terms and name != TIME},
        start=0.0,
        euler=None,
    )


def equilibrium_of(structure: Structure, demography: System, names: list[str]) -> dict[str, float]:
    """The steady state of the compartments `names`, and of all that they depend on; empty if they reach none.

    It is found by integrating `demography` for `SETTLING_DAYS`, so that it is the one to which the start leads.
    """
    feeding = demography.feeding(names)
    system = replace(demography, rates={name: rate for name, rate in demography.rates.items() if name in feeding})
    start = system.at_start()
    if not any(numeric(rate, start) for rate in system.rates.values()):
        return {name: start[name] for name in system.states}
    rates, given = Buffered(system.function()), np.array([start[name] for name in system.given])
    times = structure.equations.clock.days(SETTLING_DAYS) * np.array([0, 0.5, 1])
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):  # A population may grow without end.
        (_, halfway, end), info = odeint(
            lambda state, _: rates(state, given)[0],
            [start[name] for name in system.states],
            times,
            rtol=1e-10,
            atol=1e-16 * structure.population,
            mxstep=20_000,
            full_output=True,
        )
    finished = info["message"] == "Integration successful." and np.isfinite(end).all()
    if finished and np.allclose(halfway, end, rtol=1e-7, atol=1e-12 * structure.population):
        return dict(zip(system.states, end.clip(0).tolist(), strict=True))
    return {}


def equilibrium_of_shares(
    structure: Structure, demography: System, names: list[str], species: list[str]
) -> dict[str, float]:
    """The equilibrium of a `species` whose births match its deaths only as closely as rounded rates do; else empty.

    Its total is held at that of the start, while its shares settle.
    """
    feeding = sorted(demography.feeding(names) & demography.rates.keys())
    living = [name for name in feeding if name in species or not demography.feeding([name]).isdisjoint(names)]
    growth, total = call("+", *(demography.rates[name] for name in living)), call("+", *map(Name, living))
    held = {name: demography.rates[name] - Name(name) * growth / total for name in living}
    if not (found := equilibrium_of(structure, replace(demography, rates={**demography.rates, **held}), names)):
        return {}
    values = structure.system.at_start() | demography.at_start() | found
    births = [
        rate
        for flow, rate in structure.equations.exponential.rates.items()
        if not flow.source and flow.target in living
    ]
    return found if abs(numeric(growth, values)) < BALANCE * numeric(call("+", *births), values) else {}


def new_infections(structure: Structure, growth: bool = False, equations: Equations | None = None) -> list[Expr]:
    """The rate of new infections into each carrier. With `growth`, a pathogen's growth in its reservoir counts too.

    `equations` may be the structure's own with other names left free.
    """
    rates, reservoirs = (
        (equations or structure.equations.exponential).rates,
        structure.transmission.reservoirs if growth else [],
    )
    new = {flow: structure.transmission.incidence(flow, rates[flow]) for flow in structure.infections}
    new |= {flow: rate for flow, rate in rates.items() if flow.target in reservoirs and flow.target in rate.names}
    into = defaultdict[str | None, list[Expr]](list)
    for flow, rate in new.items():
        into[flow.target].append(rate)
    return [call("+", *into[name]) for name in structure.carriers]


def spectral_number(structure: Structure, values: Mapping[str, Any]) -> float:
    """The reproduction number at these `values`.

    If a pathogen outgrows its losses in a reservoir, that growth joins F.
    """
    [f], [v] = next_generation(structure, values, 1)
    if (radius := spectral_radius(f, v)) == np.inf and structure.transmission.reservoirs:
        [f], [v] = next_generation(structure, values, 1, growth=True)
        return spectral_radius(f, v)
    return radius


def next_generation(
    structure: Structure, values: Mapping[str, Any], count: int, growth: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """F and V in the limit of no infection, each (count × carriers × carriers), where each name has `count` `values`.

    An entry of F is nan if it has no limit, as with I^0.9. All are, if infection passes through an auxiliary state.
    """
    carriers, totals = structure.carriers, [structure.mean_slopes[name] for name in structure.carriers]
    exprs = [*new_infections(structure, growth), *totals]
    others = sorted(frozenset[str]().union(*(rate.names for rate in exprs)).difference(carriers))
    slopes, given = linearisation(exprs, carriers, others), as_columns([values[name] for name in others], count)

    def at(share: float) -> list[np.ndarray]:
        return np.split(slopes.dense(np.full((count, len(carriers)), share * structure.population), given), 2, axis=1)

    (nearly, _), (f, f_less_v) = at(TRACE), at(TRACE**2)
    with np.errstate(invalid="ignore"):
        vanishing = np.abs(f) < 0.999 * np.abs(nearly)
        unbounded = np.abs(f) > 1.001 * np.abs(nearly) + 1e-9 * np.abs(f).max(axis=(1, 2), keepdims=True)
        f = np.where(vanishing, 0, np.where(unbounded, np.nan, f)) * (np.nan if structure.auxiliary_reservoirs else 1)
        return f, f - f_less_v


def as_columns(values: list[Any], count: int) -> np.ndarray:
    """A (count × len(values)) array. Each of `values` is one number, or `count` of them."""
    return np.reshape([np.broadcast_to(value, count) for value in values], (-1, count)).T.astype(float)


def _spectral_radii(f: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The spectral radius of each F V⁻¹ in a stack; inf where an infection would last without any new one."""
    radii = np.full(len(f), np.nan)
    finite = np.flatnonzero(np.isfinite(f).all(axis=(1, 2)) & np.isfinite(v).all(axis=(1, 2)))
    ending = finite[np.linalg.eigvals(v[finite]).real.min(axis=1) > 1e-13 * np.abs(v[finite]).max(axis=(1, 2))]
    radii[finite] = np.inf
    radii[ending] = np.abs(np.linalg.eigvals(np.linalg.solve(v[ending], f[ending]))).max(axis=1)
    return radii


def spectral_radius(f: np.ndarray, v: np.ndarray) -> float:
    """One spectral radius. A compartment that nobody leaves makes it infinite only if it is on a cycle of infection."""
    if (radius := float(_spectral_radii(f[None], v[None])[0])) != np.inf:
        return radius
    count, labels = connected_components((f != 0) | (v != 0), connection="strong")
    cycles = [np.ix_(labels == label, labels == label) for label in range(count)]
    return float(max((_spectral_radii(f[own][None], v[own][None])[0] for own in cycles if f[own].any()), default=0))
