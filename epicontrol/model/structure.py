"""What a model's flows imply: its populations, who in them is infected, and what can be drained.

Rates are arbitrary expressions, so what they depend on is found by evaluating them at fixed random points, the probes.
`Transmission` sorts the flows and compartments as the next-generation method needs them.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property
from itertools import compress
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from epicontrol.language.expression.evaluate import (
    evaluate_at_zero,
    numeric,
    numeric_all,
    substitute,
    symbolic,
    symbols,
)
from epicontrol.language.expression.tree import TIME, ZERO, Call, Expr, Name, call, stem
from epicontrol.model.equations import Equations
from epicontrol.model.feedback import gate_of
from epicontrol.model.flows import Flow, Route, distances, onward_of, reach

PROBES = 64


class Population(NamedTuple):
    """One host species: its rate of new infections, its number infected, and that sum in words, such as "E + I"."""

    incidence: Expr
    infected: Expr
    infected_names: str


def stems(names: Iterable[str]) -> list[str]:
    """The names as declared, each once however many strata it has."""
    return list(dict.fromkeys(map(stem, names)))


class Structure:
    """What solvers, checks and reports need to know of a model, inferred from its `equations`.

    `population` is the total at the start, which sets the scale of tolerances. `probes` holds `PROBES` trial values of
    each name.
    """

    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.system = equations.system()
        self.compartments = list(equations.model.compartments)
        at_start = self.system.at_start()
        self.population = float(sum(abs(at_start[name]) for name in self.compartments)) or 1.0
        self.probes = self._random_probes()
        self.transmission = Transmission(equations.exponential, self.probes, self.population / len(self.compartments))
        equations.feedback.require_effects(self.probes)

    @cached_property
    def mean_slopes(self) -> Mapping[str, Expr]:
        """The states' rates of change if each stay were exponential, with the same mean."""
        return self.equations.exponential.slopes() if self.equations.stages.names else self.system.rates

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """Each compartment as declared, with its strata."""
        found: dict[str, list[str]] = {}
        for name in self.compartments:
            found.setdefault(stem(name), []).append(name)
        return found

    def total(self, group: str) -> Expr:
        """The sum over the strata of the compartment that is declared as `group`."""
        return call("+", *map(Name, self.groups[group]))

    @property
    def infections(self) -> list[Flow]:
        return self.transmission.infections

    @cached_property
    def infected(self) -> list[str]:
        return self.transmission.infected

    @cached_property
    def carriers(self) -> list[str]:
        """The infected compartments and the reservoirs: all that must be empty for the disease to be gone."""
        return [*self.infected, *self.transmission.reservoirs]

    @cached_property
    def auxiliary_reservoirs(self) -> list[str]:
        """The auxiliary states that the infected drive, and that infect without them. R0 cannot follow those."""
        if not (auxiliary := self.equations.auxiliary):
            return []
        system, incidence = self.system, call("+", *(self.equations.exponential.rates[f] for f in self.infections))
        nobody = system.at_start() | dict.fromkeys(self.carriers, 0.0)
        driven = [name for name in auxiliary if system.feeding([name]).intersection(self.carriers)]
        with np.errstate(all="ignore"):
            return [n for n in driven if numeric(incidence, nobody | {n: 1.0}) > numeric(incidence, nobody | {n: 0.0})]

    @cached_property
    def species(self) -> dict[str, list[str]]:
        """The compartments in sets that no flow joins, such as people, mosquitoes and water, by the first of each."""
        links = [flow.kind[1:] for flow in self.equations.flows]
        both_ways = {(a, b) for link in links for a, b in (link, link[::-1])}
        found: dict[str, list[str]] = {}
        for label, (first, *_) in self.groups.items():
            if not any(first in names for names in found.values()):
                joined = reach([label], both_ways)
                found[label] = [name for name in self.compartments if stem(name) in joined]
        return found

    @cached_property
    def populations(self) -> dict[str, Population]:
        """The `species` that have infections."""
        found: dict[str, Population] = {}
        for label, names in self.species.items():
            members = set(names)
            if rates := [self.transmission.incidence(flow) for flow in self.infections if flow.target in members]:
                infected = [name for name in self.infected if name in members]
                found[label] = Population(
                    call("+", *rates), call("+", *map(Name, infected)), " + ".join(stems(infected))
                )
        return found

    @property
    def lead(self) -> str:
        """The compartment that sums a run up: the last of the infected, in the first population that has any."""
        infected = next((own.infected.names for own in self.populations.values() if own.infected.names), ())
        return stems([name for name in self.compartments if name in infected] or self.compartments)[-1]

    def among(self, population: str) -> str:
        """Words that say which population is meant, where there are several."""
        return f" among {population}" if len(self.populations) > 1 else ""

    @cached_property
    def drains(self) -> list[tuple[str, Flow]]:
        """Each compartment and flow such that the flow can go on taking from it when it is empty."""
        probes, seen = {name: np.asarray(value, float) for name, value in self.probes.items()}, dict[Expr, Any]()
        with np.errstate(all="ignore"):
            return [
                (name, flow)
                for flow, rate in self.equations.exponential.rates.items()
                for name, sign in ((flow.source, 1), (flow.target, -1))
                if name and np.any(sign * evaluate_at_zero(rate, name, probes, seen) > 0)
            ]

    @cached_property
    def drainable(self) -> list[str]:
        """The compartments that some flow can take below 0."""
        return list(dict.fromkeys(name for name, _ in self.drains))

    @cached_property
    def multiplying(self) -> list[str]:
        """Compartments and stages that can grow back from next to nothing, so that their relative error matters."""
        names, stages = [name for name in self.carriers if name not in self.drainable], self.equations.stages.names
        return [*names, *(stage for name in names for stage in stages.get(name, ()))]

    def outward(self, name: str) -> dict[str, Expr]:
        """The rate at which each flow takes from a compartment, by the flow's key."""
        rates = self.equations.rates.items()
        return {flow.key: rate if flow.source == name else -rate for flow, rate in rates if name in flow.route}

    def reach(self, origins: Iterable[str | None], avoiding: Collection[Flow] = ()) -> set[str]:
        """`origins`, and every compartment that people get to from there."""
        avoided = set(avoiding)
        return reach(origins, (flow.route for flow in self.equations.flows if flow not in avoided))

    def _random_probes(self) -> dict[str, Any]:
        """Trial values of every name: states over seven orders of magnitude, and inputs at their extremes."""
        random, system = np.random.default_rng(0), self.system
        share = 1 / len(self.compartments)
        probes: dict[str, Any] = {
            name: self.population * share * 10 ** random.uniform(-7, 0, PROBES) for name in system.states
        }
        probes |= {name: value or 1e-3 for name, value in system.constants.items()}
        probes[TIME] = system.start + 10 ** random.uniform(-1, 2.5, PROBES)
        for name, steps in system.inputs.items():
            extremes = [steps.values.min(), steps.values.max()]
            probes[name] = random.choice(extremes, PROBES)
            if name in self.equations.varying and not any(extremes):
                probes[name] = 1e-3
        for name, bounds in self.equations.bounds.items():
            lower, upper = (numeric(bound, probes) for bound in bounds)
            chosen = lower + (upper - lower) * random.choice([0, 0.5, 1], PROBES)
            probes[name] = np.where(random.random(PROBES) < 0.25, probes[name], chosen)
        probes |= {name: probes[control] for name, (control, _) in system.delays.items()}
        probes |= {stage: probes[name] for name, own in self.equations.stages.names.items() for stage in own}
        probes |= {name: system.at_start()[name] for name in self.equations.auxiliary}
        return probes | dict.fromkeys(map(gate_of, self.equations.laws), 0.0)


FIRST_PROBES = 8
ALONE, AT_ONCE = 150, 128
"""A rate with up to so many nodes is probed by itself; and so many compartments are emptied in one evaluation."""
CONTAGIOUS = 3
"""One full compartment multiplies a contagion's rate by more than this. It at most doubles one that follows a total."""


class _Force(NamedTuple):
    """A flow's force of infection: how its rate depends on compartments other than its source, with all of one size.

    `drivers` are those that raise it on their own, and `gains` what each adds. `imported` is the rate with none of
    them.
    """

    drivers: frozenset[str]
    gains: np.ndarray
    imported: float


class Transmission:
    """The infections of a model, and the part that each compartment plays in them.

    `probes` holds an array of trial values for each name, and `size` is a typical size of a compartment.
    """

    def __init__(self, equations: Equations, probes: Mapping[str, Any], size: float) -> None:
        self._equations, self._probes, self._size = equations, probes, size
        self._compartments = list(equations.initial)
        self._first_probes = {name: value[:FIRST_PROBES] if np.ndim(value) else value for name, value in probes.items()}
        self._known_raisers: dict[Flow, set[str]] = {}
        self._forces: dict[Flow, _Force] = {}

    @cached_property
    def infections(self) -> list[Flow]:
        """The flows of new infections: by contact, from outside the population, and at birth."""
        if self._equations.model.infections is not None:
            return self._equations.named_infections
        entries, hosts = {flow.target for flow in self._contagions}, set(self.infected)

        def infects(flow: Flow) -> bool:
            if flow.source:
                return flow.source in self.susceptible and flow.target in entries
            return flow.target in hosts & self._after_infection and bool(self._infected_parents(flow) & hosts)

        return [flow for flow in self._equations.flows if flow in self._contagions or infects(flow)]

    def incidence(self, flow: Flow, rate: Expr | None = None) -> Expr:
        """The new infections in one of the `infections`.

        That is its whole rate, unless it also moves the infected on of their own accord, as reactivation does beside
        reinfection in "L -> I" = "(k + beta * I) * L". `rate` may be the flow's with other names left free.
        """
        rate = rate or self._equations.rates[flow]
        if flow.source in self._carriers and self._raisers(flow) and self._force(flow).imported:
            return rate - substitute(rate, dict.fromkeys(self._force(flow).drivers, ZERO))
        return rate

    @cached_property
    def infected(self) -> list[str]:
        """The hosts' compartments, from the moment of infection to the last that can pass it on."""
        hosts = self._after_infection if any(flow.source for flow in self._contagions) else self._carriers
        return [name for name in self._compartments if name in self._carriers and name in hosts]

    @cached_property
    def reservoirs(self) -> list[str]:
        """The compartments, such as water, into which the infected shed and from which others are infected."""
        return [name for name in self._compartments if name in self._carriers and name not in self.infected]

    @cached_property
    def susceptible(self) -> list[str]:
        """The compartments that can be infected and that hold people who never were.

        With waning, the flows alone cannot tell these from the partly immune. Those that births reach and the most
        easily infected come first, and whatever can be reached from them only through an infection is left out.
        """
        risks = self._risks
        entries, infectious = {flow.target for flow in self._contagions}, self._infectious(self._contagions)
        routes, healthy = onward_of(self._routes), onward_of(route for route in self._routes if route[1] not in entries)
        born = reach(healthy.get(None, ()), healthy)

        def order(name: str) -> tuple[bool, bool, float, bool]:
            return name in entries or name in infectious, name not in born, -risks[name], name in self._after_infection

        found, reached, spared = set(), set[str](), set[str]()
        for name in sorted(risks, key=order):
            if name in spared or name not in reached:
                found.add(name)
            if name not in reached:
                reached |= reach([name], routes)
                spared |= reach([name], healthy)
        return [name for name in self._compartments if name in found]

    @cached_property
    def homes(self) -> dict[str, list[str]]:
        """For each compartment of those who are or were infected, the nearest susceptible ones upstream.

        R0 puts its people back there. One that the vaccinated enter too counts only if the infected enter it directly.
        """
        infected, susceptible = set(self.infected), set(self.susceptible)
        spared = reach(susceptible, (route for route in self._routes if route[1] not in infected))
        after = self._after_infection - spared | {target for source, target in self._routes if source in infected}
        routes, steps = onward_of(self._routes), defaultdict[str, dict[str, int]](dict)
        for home in self.susceptible:
            for name, count in distances([home], routes).items():
                steps[name][home] = count
        found = {}
        for name in self._compartments:
            if name in after and name not in susceptible:
                nearest = min(steps[name].values(), default=0)
                homes = [home for home, count in steps[name].items() if count == nearest]
                found[name] = [
                    home for home in homes if not any(self._is_protected_part_of(home, other) for other in homes)
                ]
        return found

    def _is_protected_part_of(self, name: str, other: str) -> bool:
        """Whether the susceptible compartment `name` holds the protected of `other`, as V does of S."""
        if self._risks[name] >= self._risks[other] or name.removeprefix(stem(name)) != other.removeprefix(stem(other)):
            return False
        ours, theirs = ({f.target for f, source in self._contagions.items() if source == own} for own in (name, other))
        return bool(ours & theirs) or (other, name) in self._routes

    @cached_property
    def _risks(self) -> dict[str, float]:
        """How fast each compartment that can be infected is, with all compartments of one size."""
        risks: dict[str, float] = {}
        for flow, source in self._contagions.items():
            if source:
                risks[source] = risks.get(source, 0) + self._force(flow).gains.sum()
        return risks

    @cached_property
    def _contagions(self) -> dict[Flow, str | None]:
        """The flows by which infection spreads, each with the compartment that it depletes, if there is one."""
        flows = self._equations.flows
        if self._equations.model.infections is not None:
            return {flow: self._depleted(flow) for flow in self._equations.named_infections}
        moves = [flow for flow in flows if all(flow.route) and flow.kind[1] != flow.kind[2]]
        driven = {flow: self._force(flow) for flow in moves if self._raisers(flow)}
        contagious = [flow for flow, own in driven.items() if own.gains.max() >= (CONTAGIOUS - 1) * own.imported]
        found = self._self_sustaining(contagious) or self._self_sustaining(driven) or self._sourceless_infections()
        infectious = self._infectious(found)
        entries = {flow.target for flow in found if flow.source not in infectious}
        # Contacts may move the infectious on too, as tracing does. Only catching another strain is an infection.
        found = self._self_sustaining(flow for flow in found if flow.target in entries) or found
        kinds = {flow.kind for flow in found}  # In a stratum that passes nothing on, it is an infection all the same.
        return found | {flow: flow.source for flow in driven if flow.kind in kinds}

    def _self_sustaining(self, candidates: Iterable[Flow]) -> dict[Flow, str | None]:
        """The largest set of `candidates` that can keep an epidemic going, each with the compartment that it depletes.

        A flow stays if those whom it infects progress to a compartment that drives some flow of the set.
        """
        found = {flow: self._depleted(flow) for flow in candidates}
        while True:
            leading = reach(
                self._infectious(found), ((target, source) for source, target in self._progression_routes(found))
            )
            if all(flow.target in leading for flow in found):
                return found
            found = {flow: source for flow, source in found.items() if flow.target in leading}

    def _sourceless_infections(self) -> dict[Flow, str | None]:
        """Infections that have no source, as "-> x" = "a * y * (1 - x)" has: the inflows that are not linear.

        One that subtracts may hold recoveries too, and the two cannot be told apart.
        """
        flows, rates = self._equations.flows, self._equations.rates
        inflows = [flow for flow in flows if not flow.source and self._raisers(flow)]
        curved = [flow for flow in inflows if not _is_linear(rates[flow], self._compartments)]
        depleted, left = set(map(self._depleted, curved)), {flow.source for flow in flows}
        found = self._self_sustaining(flow for flow in curved if flow.target in left - depleted)
        return {} if any(_subtracts(rates[flow]) for flow in found) else found

    def _depleted(self, flow: Flow) -> str | None:
        """A flow's source; or for one that has none, the compartment that loses people by the same contacts."""
        if flow.source:
            return flow.source
        drivers = self._raisers(flow)
        losses = (own for own in self._equations.flows if not own.target and own.source in drivers - {flow.target})
        return next((own.source for own in losses if self._raisers(own) & drivers), None)

    @cached_property
    def _routes(self) -> list[Route]:
        return [(self._contagions.get(flow, flow.source), flow.target) for flow in self._equations.flows]

    @cached_property
    def _after_infection(self) -> set[str]:
        """Every compartment that people can reach once they are infected."""
        return reach((flow.target for flow in self._contagions), self._routes)

    @cached_property
    def _carriers(self) -> set[str]:
        """The compartments on the way from an infection to the next: van den Driessche and Watmough's infected."""
        susceptible = set(self.susceptible)
        course = [route for route in self._progression_routes(self._contagions) if route[1] not in susceptible]
        after = reach((flow.target for flow in self._contagions), course)
        leading = reach(self._infectious(self._contagions), ((target, source) for source, target in course))
        kinds = set(map(stem, after & leading))
        return {name for name in after if stem(name) in kinds}

    def _progression_routes(self, contagions: Mapping[Flow, str | None]) -> list[Route]:
        """The routes by which an infection moves on with no contact: with its host, or shed into a reservoir."""
        healthy = set(contagions.values()) - self._infectious(contagions)
        routes: list[Route] = []
        for flow in self._equations.flows:
            if flow.source and (flow not in contagions or (self._raisers(flow) and self._force(flow).imported)):
                routes.append(flow.route)
            elif flow not in contagions and not (drivers := self._raisers(flow)) & healthy:
                routes += [(driver, flow.target) for driver in drivers]
        return routes

    def _infected_parents(self, flow: Flow) -> set[str]:
        """The compartments that give rise to an inflow, as in vertical transmission; none if the susceptible do too."""
        return set() if self._raisers(flow).intersection(self.susceptible) else self._raisers(flow)

    def _infectious(self, contagions: Iterable[Flow]) -> set[str]:
        """The compartments that drive these flows."""
        return {name for flow in contagions for name in self._force(flow).drivers}

    def _raisers(self, flow: Flow) -> set[str]:
        """The compartments, other than its source, without which a flow would be slower at some probe."""
        if flow not in self._known_raisers:
            flows, compartments = self._alongside(flow), self._equations.initial.keys()
            rates = [self._equations.rates[own] for own in flows]
            names = [rate.names & compartments - {own.source} for own, rate in zip(flows, rates, strict=True)]
            plain = _names_raising(rates, names, self._first_probes)  # Most show at once, which spares the rest.
            rest = [own - found for own, found in zip(names, plain, strict=True)]
            if len(flows) * FIRST_PROBES >= PROBES:  # The strata have tried each compartment often enough.
                shown = set(map(stem, set().union(*plain)))
                hidden = {name for name in set().union(*rest) if stem(name) in shown}
                rest = [own & hidden for own in rest]
            more = _names_raising(rates, rest, self._probes)
            self._known_raisers |= dict(zip(flows, map(set.union, plain, more), strict=True))
        return self._known_raisers[flow]

    def _alongside(self, flow: Flow) -> list[Flow]:
        """A flow and those of its kind in the other strata, if they are large enough to be probed together."""
        return self._kinds[flow.kind] if self._equations.rates[flow].size > ALONE else [flow]

    @cached_property
    def _kinds(self) -> dict[Any, list[Flow]]:
        found = defaultdict(list)
        for flow in self._equations.flows:
            found[flow.kind].append(flow)
        return found

    def _force(self, flow: Flow) -> _Force:
        """The flow's `_Force`. A compartment that only adds to a total, as R does in S I N / (K + N), is no driver."""
        if flow not in self._forces:
            rates = self._equations.rates
            raisers = {own: self._raisers(own) - {self._depleted(own)} for own in self._alongside(flow)}
            names = set[str]().union(*raisers.values())
            # Another stratum's raisers may be emptied too, if they are of the same compartments as a flow's own.
            others = ((own, rates[own].names & names - found, stems(found)) for own, found in raisers.items())
            if any(self._depleted(own) in rest or not {*stems(rest)} <= {*kinds} for own, rest, kinds in others):
                raisers, names = {flow: raisers[flow]}, raisers[flow]
            order, probes = (
                np.array(sorted(names), dtype=object),
                self._first_probes if len(raisers) > 1 else self._probes,
            )
            alone = self._size * np.eye(len(names) + 1)[:, :, None]  # Each row fills one, and the last none.
            values = {
                **probes,
                **dict.fromkeys(self._compartments, self._size),
                **dict(zip(order, alone, strict=False)),
            }
            for own, found in zip(raisers, numeric_all([rates[own] for own in raisers], values), strict=True):
                sizes = np.atleast_2d(np.nan_to_num(np.abs(found))).mean(axis=1)
                gains = (sizes[:-1] - sizes[-1]).clip(0)
                drivers = frozenset(compress(order, gains > 1e-9 * sizes[-1])) & raisers[own]
                self._forces[own] = _Force(drivers or frozenset(raisers[own]), gains, float(sizes[-1]))
        return self._forces[flow]


def _names_raising(rates: list[Expr], names: list[Any], probes: Mapping[str, Any]) -> list[set[str]]:
    """For each rate, those of its `names` whose emptying lowers it at some probe."""
    found, every = [set[str]() for _ in rates], sorted(set().union(*names))
    for first in range(0, len(every), AT_ONCE):
        some = every[first : first + AT_ONCE]
        kept = ~np.eye(len(some) + 1, dtype=bool)[:, :, None]  # Each row empties one, and the last none.
        emptied = {name: probes[name] * own for name, own in zip(some, kept, strict=False)}
        for own, allowed, sizes in zip(
            found, names, map(np.abs, numeric_all(rates, {**probes, **emptied})), strict=True
        ):
            if sizes.ndim == 2:
                own.update(allowed.intersection(compress(some, np.any(sizes[-1] > sizes[:-1] * (1 + 1e-9), axis=1))))
    return found


def _is_linear(rate: Expr, compartments: list[str]) -> bool:
    (x, states), (_, others) = symbols(compartments), symbols(sorted(rate.names - set(compartments)))
    return bool(ca.is_linear(symbolic([rate], states | others), x))


def _subtracts(rate: Expr) -> bool:
    terms = rate.args if isinstance(rate, Call) and rate.op == "+" else ()
    return any(isinstance(term, Call) and term.op == "neg" for term in terms)
