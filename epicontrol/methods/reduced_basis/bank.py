"""Simulates a family's scenarios in one batch, and adds them up by the small model's compartments."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from epicontrol.errors import InputError
from epicontrol.methods.reduced_basis.family import Family
from epicontrol.methods.reduced_basis.method import MOST_FAMILIES
from epicontrol.model.cases import Cases, draws, variables_of
from epicontrol.model.clock import SECONDS, locate
from epicontrol.model.ensemble import Ensemble
from epicontrol.model.equations import in_any_case
from epicontrol.model.expression.tree import Expr, Name, call, stem
from epicontrol.model.flows import Flow
from epicontrol.model.structure import Structure

log = logging.getLogger("epicontrol")

ACCURACY = 1e-8

Route = tuple[str | None, str | None]


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A row for each case and a column for each time. `states` and `flows` are shares of the first population."""

    cases: Cases
    states: Mapping[str, np.ndarray]
    flows: Mapping[Route, np.ndarray]


def route_of(flow: Flow, groups: Mapping[str, str] = {}) -> Route:
    """Its ends as declared, with no strata; or the groups that those are in."""
    source, target = (end and groups.get(stem(end), stem(end)) for end in flow.route)
    return source, target


def groups_of(family: Family) -> dict[str, str]:
    return {name: group for group, names in family.collapse.items() for name in names}


@lru_cache(maxsize=MOST_FAMILIES)
def simulated(family: Family, seed: tuple[int, int], step: float, steps: int, unit: str) -> Scenarios:
    """`step` and the flows are in the small model's `unit`. It is kept, so that a backtest's origins share it."""
    log.info("Simulating %s scenarios", f"{family.count:,}")
    equations = in_any_case(family.model)
    structure, groups = Structure(equations), groups_of(family)
    cases = draws(variables_of(family.model.uncertain, cut=True), family.count, list(seed))
    own_units = SECONDS[unit] / SECONDS[family.model.time_unit]
    times = equations.start + own_units * step * np.arange(steps + 1)
    runs = Ensemble(structure.system, structure, cases, relative=ACCURACY).runs(times)
    if fault := runs.fault(structure):
        raise InputError(f"A scenario cannot be run. {fault}", ("ranges",))
    at, people = locate(runs.times, times), runs.of(call("+", *map(Name, structure.compartments)))[:, :1]

    def shares(terms: list[Expr]) -> np.ndarray:
        return np.asarray(runs.of(call("+", *terms))[:, at] / people)

    crossing: dict[Route, list[Expr]] = {}
    for flow, rate in equations.rates.items():
        if len(set(route := route_of(flow, groups))) > 1:
            crossing.setdefault(route, []).append(rate)
    states = {group: shares([*map(structure.total, names)]) for group, names in family.collapse.items()}
    return Scenarios(cases, states, {route: own_units * shares(rates) for route, rates in crossing.items()})
