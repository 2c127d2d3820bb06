"""Refuses, before any solving, a problem that cannot mean what it says."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.errors import InputError
from epicontrol.language.clock import merge
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import TIME, stem
from epicontrol.language.wording import few, figure
from epicontrol.model.diagnose import IMPLAUSIBLE_R0, SIGNS, implausible_r0, never_starts
from epicontrol.model.flows import Flow
from epicontrol.model.reproduction import growth_rate, reproduction_number
from epicontrol.model.structure import Structure, stems
from epicontrol.model.system import System
from epicontrol.problems.description import Decisions, Description, Span, bounds_of
from epicontrol.problems.extensive_form import in_one_case
from epicontrol.simulation.cases import variables_of
from epicontrol.simulation.faults import negative_infection

PROBES = 256
MAX_E_FOLDS, MAX_IMPLAUSIBLE_E_FOLDS = 10_000, 1_000
"""The most e-folding times of the infection in a plan, and if R0 is implausible. Each takes an interval of the mesh."""
MAX_FORCED_E_FOLDS = 100_000
"""The most in a run whose rates are formulas in time, so that it never comes to rest."""


def require_runnable(structure: Structure, end: float, *key: str) -> None:
    """Refuse a run up to `end` in which an infection could be negative, or which would take too long to follow.

    Each control follows its history. `key` is the one that sets `end`.
    """
    system = structure.system
    _refuse_negative_infection(structure, system, _probes(structure, system, end), controls={})
    if any(TIME in rate.names for rate in system.rates.values()):
        span = system.start, end
        _require_few_e_folds(structure, _fastest_growth(structure, span), end - system.start, MAX_FORCED_E_FOLDS, *key)


def require_fittable(description: Description, guess: Decisions, seeded: bool) -> None:
    """Refuse a fit whose first `guess` makes an infection negative, or in which nobody can ever be infected.

    It is `seeded` if its states are read from the table.
    """
    structure, system = description.structure, description.system
    system = replace(system, constants={**system.constants, **guess.constants})
    _refuse_negative_infection(structure, system, _probes(structure, system, description.end), controls={})
    if not seeded and never_starts(structure) and not any(system.initial[name].names for name in structure.carriers):
        name = stem(structure.carriers[-1])
        cure = f"Give {name} an initial value above 0, or estimate it."
        raise InputError(
            f"Nobody is infected at the start, so no estimate can give an outbreak. {cure}",
            ("model", "compartments", name),
        )


def require_plannable(description: Description) -> None:
    """Refuse a plan whose controls could make an infection negative, or whose horizon no mesh could span."""
    structure, horizon = description.structure, description.end - description.start
    if description.start > structure.system.start:
        require_runnable(structure, description.start, "start")
    probes = _probes(structure, description.system, description.end)
    _refuse_negative_infection(
        structure, description.system, _with_policies(description, probes), bounds_of(description.controls)
    )
    growth = _fastest_growth(structure, (description.start, description.end))
    if (
        growth * horizon > MAX_IMPLAUSIBLE_E_FOLDS
        and IMPLAUSIBLE_R0 < (r0 := reproduction_number(structure)[0]) < np.inf
    ):
        raise InputError(implausible_r0(structure, r0, growth), ("model", "flows"))
    _require_few_e_folds(structure, growth, horizon, MAX_E_FOLDS, "horizon")


def _fastest_growth(structure: Structure, span: Span) -> float:
    """The fastest growth of infections over a span. In discrete time it is 0: the model's own steps are the mesh."""
    system, bounds = structure.system, structure.equations.bounds
    timed = {TIME, *system.inputs} - bounds.keys()
    constant = all(rate.names.isdisjoint(timed) for rate in system.rates.values())
    count = 1 if constant else 16 if len(structure.carriers) < 100 else 4
    return 0.0 if system.euler else growth_rate(structure, system, np.random.default_rng(0).uniform(*span, count))


def _require_few_e_folds(structure: Structure, growth: float, span: float, most: int, *key: str) -> None:
    if growth * span > most:
        length = structure.equations.clock.length
        doubling, longest = (float(f"{value / growth:.2g}") for value in (np.log(2), 0.9 * most))
        raise InputError(
            f"Infections can double in {length(doubling)}, which is too fast to follow for {length(span)}. "
            f"Shorten this to {length(longest)} or less; or, if they should not grow so fast, check the rates and "
            "that the infection is divided by the population.",
            key,
        )


def _probes(structure: Structure, system: System, end: float) -> dict[str, Any]:
    """Trial values of every name: the start with no compartment empty, at times up to `end`, in extreme cases."""
    random, start = np.random.default_rng(0), system.at_start()
    jumps = np.concatenate([[], *(steps.jumps for steps in system.inputs.values())])
    edges = merge(np.linspace(system.start, end, PROBES + 1), jumps)
    times = edges[:-1] + np.diff(edges) * random.uniform(0.01, 0.99, len(edges) - 1)
    probes = start | {name: max(start[name], 1e-6 * structure.population) for name in structure.compartments}
    probes |= {name: steps.at(times) for name, steps in system.inputs.items()} | {TIME: times}
    for name, variable in variables_of(structure.equations.model.uncertain, cut=True).items():
        if name in system.constants:
            probes[name] = random.choice(variable.value(variable.ends), len(times))
    return probes


def _with_policies(description: Description, probes: Mapping[str, Any]) -> dict[str, Any]:
    """`probes` with each control at a bound, a level or halfway.

    Those that break a limit on the controls are dropped.
    """
    random, times, values = np.random.default_rng(1), probes[TIME], dict(probes)
    for name, (lower, upper) in bounds_of(description.controls).items():
        levels = description.forms[name].levels if name in description.forms else ()
        values[name] = random.choice(levels or [lower, (lower + upper) / 2, upper], len(times))
    allowed = np.ones(len(times), dtype=bool)
    for limit in description.limits:
        if limit.during and not limit.names.isdisjoint(description.controls):
            broken = [numeric(in_one_case(excess), values) > 0 for excess in limit.excesses(1)]
            allowed &= (times < limit.during[0]) | (times > limit.during[1]) | ~np.any(broken, axis=0)
    return {name: own[allowed] if np.ndim(own) else own for name, own in values.items()}


def _refuse_negative_infection(
    structure: Structure, system: System, probes: Mapping[str, Any], controls: Mapping[str, Any]
) -> None:
    """Refuse an infection whose rate is negative at some probe. `controls` are those that a plan chooses.

    The error names the fewest values that keep it negative while all others are as at the start.
    """
    if not (found := negative_infection(structure, probes, 1e-12)):
        return
    (flow, probe), equations = found, structure.equations
    rate, values = equations.rates[flow], {name: own[probe] if np.ndim(own) else own for name, own in probes.items()}
    usual = system.at_start() | {name: equations.idle(name) for name in equations.bounds}
    culprits = {}
    for name in sorted(rate.names - {TIME, *system.states}):
        if numeric(rate, values | {name: usual[name]}) < 0:
            values[name] = usual[name]
        else:
            culprits[name] = float(values[name])
    raise _negative_infection_error(
        structure, flow, culprits, values[TIME], chosen=not controls.keys().isdisjoint(culprits)
    )


def _negative_infection_error(
    structure: Structure, flow: Flow, culprits: Mapping[str, float], time: float, chosen: bool
) -> InputError:
    """The error that blames the `culprits`' values. They are `chosen` if a plan's control is among them."""
    equations, model, names = structure.equations, structure.equations.model, stems(culprits)
    fault = f'the infection "{flow.key}" is negative, so it would run backwards and undo infections.'
    if not culprits:
        return InputError(f"On {equations.clock.label(time)} {fault} {SIGNS}", ("model", "flows"))
    controls = [name for name in culprits if name in model.controls]
    section = "controls" if controls else "uncertain" if names[0] in model.uncertain else "parameters"
    cure = f"Narrow the bounds of {few(stems(controls))}" if chosen else f"Change {few(names)}"
    if chosen and len(stems(controls)) > 1:
        cure += f', or add a limit such as "{" + ".join(stems(controls))} <= 1"'
    if section == "uncertain":
        cure = f"Narrow the distribution of {few(names)}; for a rate, lognormal and gamma stay above 0"
    largest = max(equations.value(equations.bounds[name][1]) for name in controls) if chosen else max(culprits.values())
    percent = f" Was {largest:g}% meant? Then write {largest / 100:g}." if 2 < largest <= 100 else ""
    values = few(f"{name} = {figure(value)}" for name, value in culprits.items())
    return InputError(f"With {values}, {fault} {cure}.{percent}", ("model", section, stem([*controls, *culprits][0])))
