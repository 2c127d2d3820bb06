"""The bank: scenarios of detailed models, and the small model's rates in each."""

import logging
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, lru_cache

import casadi as ca
import numpy as np

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.inference.balance import OTHERWISE, without
from epicontrol.language.clock import SECONDS, locate
from epicontrol.language.expression.buffered import Buffered
from epicontrol.language.expression.evaluate import rewrite, symbolic, symbols
from epicontrol.language.expression.tree import ONE, Expr, Name, Number, call, labels_in, stem
from epicontrol.language.wording import listed
from epicontrol.methods.reduced_basis.modes import Span
from epicontrol.methods.reduced_basis.settings import MOST_FAMILIES, Family, ReducedBasisSettings, ready_made
from epicontrol.model.equations import Equations, in_any_case
from epicontrol.model.flows import Flow, arrow
from epicontrol.model.structure import Structure, stems
from epicontrol.problems.description import Description
from epicontrol.simulation.cases import Cases, draws, variables_of
from epicontrol.simulation.ensemble import Ensemble

log = logging.getLogger("epicontrol")


ACCURACY = 1e-8

Route = tuple[str | None, str | None]


@dataclass(frozen=True, eq=False)
class Scenarios:
    """A family's runs. `states` and `flows` are each (cases, times), as shares of the population at the start."""

    cases: Cases
    states: Mapping[str, np.ndarray]
    flows: Mapping[Route, np.ndarray]


def route_of(flow: Flow, groups: Mapping[str, str] = {}) -> Route:
    """A flow's source and target with no strata, each replaced by its group if it has one."""
    source, target = (end and groups.get(stem(end), stem(end)) for end in flow.route)
    return source, target


def groups_of(family: Family) -> dict[str, str]:
    return {name: group for group, names in family.collapse.items() for name in names}


@lru_cache(maxsize=MOST_FAMILIES)
def simulated(family: Family, seed: tuple[int, int], step: float, steps: int, unit: str) -> Scenarios:
    """Run a family's scenarios. `step` and the flows are in the small model's `unit`. Origins share the cache."""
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


BLOCK = 64
"""Rates are worked out this many steps at a time, so that a backtest's origins share them."""


@dataclass(frozen=True)
class Readout:
    """How to read a varying rate off a scenario: the flow along `route` is `known` + `slope` times that rate.

    The flow and the compartments that both expressions read are shares of the population.
    """

    route: Route
    known: Expr
    slope: Expr


class Collapse:
    """A bank that has been checked to collapse onto a fit's model. Every stratum takes the scenario's state."""

    def __init__(self, method: ReducedBasisSettings, description: Description) -> None:
        self._description, structure = description, description.structure
        self.families = tuple(_renamed(family, structure) for family in method.bank or _default())
        # A scenario is the same in every stratum, so a rate that varies in only some is read off them all.
        model, wholes = structure.equations.model, stems(description.rates)
        self._varying = {name for name in model.parameters if stem(name) in wholes}
        partly = self._varying != description.rates.keys()
        self._flows = (Equations(model, self._varying) if partly else structure.equations).rates
        self.readouts = {name: self._readout(name) for name in stems(description.rates)}
        for position, family in enumerate(self.families):
            with at_key("method", "bank", position, "collapse"):
                self._require_fit(family)

    def rates(self, span: Span, seed: int) -> dict[str, np.ndarray]:
        """Each declared rate's values (scenarios, steps)."""
        clock, found = self._description.clock, {name: list[np.ndarray]() for name in self.readouts}
        for position, family in enumerate(self.families):
            with at_key("method", "bank", position):
                scenarios = simulated(family, (seed, position), span.step, span.steps, clock.unit)
                for name, readout in self.readouts.items():
                    blocks = [_block(scenarios, readout, first) for first in range(0, span.columns, BLOCK)]
                    rates = np.hstack(blocks)[:, : span.columns]
                    if (unsound := ~(np.isfinite(rates) & (rates >= -1e-9 * np.abs(rates[:, :1])))).any():
                        case, step = np.argwhere(unsound)[0]
                        raise InputError(
                            f"With {scenarios.cases.label(case)}, {name} is {rates[case, step]:.3g} after "
                            f"{clock.length(step * span.step)}. Each compartment that it multiplies must hold someone "
                            "from the start, and no flow may run backwards. Change the initial values or the ranges."
                        )
                    found[name].append(rates.clip(0))
        return {name: np.vstack(own) for name, own in found.items()}

    def _readout(self, name: str) -> Readout:
        routes = dict[Route, list[Expr]]()
        for flow, rate in self._flows.items():
            routes.setdefault(route_of(flow), []).append(rate)
        for route, rates in routes.items():
            read = (total := call("+", *rates)).names & self._varying
            if stems(read) == [name] and len(set(route)) > 1:
                known = self._in_shares(without(total, frozenset(read)))
                return Readout(route, known, self._in_shares(total) - known)
        raise InputError(
            f"reduced_basis reads each rate off a flow that has no other varying rate in it, and {name} has none. "
            f"Give it a flow of its own, or {OTHERWISE}.",
            ("varying", name),
        )

    def _in_shares(self, expr: Expr) -> Expr:
        """`expr` in shares of the population, with varying rates at 1, controls idle and all else as at the start."""
        structure = self._description.structure
        values = structure.system.at_start() | {
            name: structure.equations.idle(name) for name in structure.equations.bounds
        }
        people = defaultdict[str, float](float)
        for name in structure.compartments:
            people[stratum_of(name)] += float(values[name])
        people[""] = structure.population

        def meaning(node: Expr) -> Expr | None:
            if not isinstance(node, Name):
                return None
            if node.name in structure.compartments:
                return people[stratum_of(node.name)] * Name(stem(node.name))
            return ONE if node.name in self._varying else Number(float(values[node.name]))

        return rewrite(expr, meaning, {}) / structure.population

    def _require_fit(self, family: Family) -> None:
        """Refuse a family whose groups and flows are not those of the fitted model."""
        structure = self._description.structure
        if unknown := [group for group in family.collapse if group not in structure.groups]:
            hint = nearest(unknown[0], structure.groups)
            raise InputError(f"'{unknown[0]}' is not a compartment of the fitted model. {hint}")
        if left := [group for group in structure.groups if group not in family.collapse]:
            raise InputError(f"Nothing collapses onto {listed(left)}. Give each compartment of the fitted model a sum.")
        theirs = {route_of(flow, groups_of(family)): flow for flow in in_any_case(family.model).flows}
        ours = set(map(route_of, structure.equations.flows))
        for route, flow in theirs.items():
            if len(set(route)) > 1 and route not in ours:
                message = f'"{flow.key}" becomes "{arrow(route)}", and the fitted model has no such flow.'
                raise InputError(f"{message} Group the compartments otherwise, or add that flow.")
        for name, readout in self.readouts.items():
            if readout.route not in theirs:
                message = f'No flow of the detailed model becomes "{arrow(readout.route)}", so it gives no {name}.'
                raise InputError(f"{message} Group the compartments otherwise, or do not let {name} vary.")


def stratum_of(name: str) -> str:
    return ",".join(labels_in(name))


def _roles(structure: Structure) -> tuple[str, ...]:
    """An SIR model's own names for S, I and R."""
    infections, routes = (set(map(route_of, own)) for own in (structure.infections, structure.equations.flows))
    for source, target in infections if len(structure.groups) == 3 and len(infections) == 1 else ():
        for last in structure.groups.keys() - {source, target}:
            if source and target and (target, last) in routes:
                return source, target, last
    raise InputError(
        f"The ready-made bank collapses onto SIR, and this model has {listed(structure.groups)}. Declare a collapse, "
        'as in bank = [{ model = "sei5chrd", collapse = { S = "S + E", R = "R", D = "D", I = "Ip + Ia + ..." } }].',
        ("method",),
    )


def _renamed(family: Family, structure: Structure) -> Family:
    """The family, with a ready-made collapse's S, I and R under the fitted model's own names."""
    if not any(family.collapse == ready.collapse for ready in _default()):
        return family
    return family.replace(collapse=dict(zip(_roles(structure), family.collapse.values(), strict=True)))


@cache
def _default() -> tuple[Family, ...]:
    return tuple(Family(model=name) for name in ready_made())


@lru_cache(maxsize=64)
def _block(scenarios: Scenarios, readout: Readout, first: int) -> np.ndarray:
    """A rate's values (cases, steps) in the block from step `first`. CasADi computes what strata share once."""
    flow = scenarios.flows[readout.route][:, first : first + BLOCK]
    column, states = symbols(list(scenarios.states))
    parts = ca.Function(
        "parts", [column], [ca.densify(symbolic([readout.known, readout.slope], states))], {"cse": True}
    )
    shares = np.stack([own[:, first : first + BLOCK].ravel() for own in scenarios.states.values()], axis=1)
    known, slope = Buffered(parts.map(flow.size))(shares)[0].reshape(-1, 2).T
    with np.errstate(all="ignore"):
        return np.asarray((flow - known.reshape(flow.shape)) / slope.reshape(flow.shape))
