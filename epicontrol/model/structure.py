"""What a model's flows imply: its populations, who in them is infected, and what can be drained.

Rates are arbitrary expressions, so these are read off by evaluating them at fixed, scattered points.
"""

from collections.abc import Collection, Iterable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from epicontrol.language.expression.evaluate import numeric, with_zero
from epicontrol.language.expression.tree import TIME, Expr, Name, call, stem
from epicontrol.model.equations import Equations
from epicontrol.model.feedback import gate_of
from epicontrol.model.flows import Flow, reach
from epicontrol.model.transmission import Transmission

PROBES = 64


class Population(NamedTuple):
    incidence: Expr
    infected: Expr
    infected_names: str


def stems(names: Iterable[str]) -> list[str]:
    """The names as declared, each once however many strata it has."""
    return list(dict.fromkeys(map(stem, names)))


class Structure:
    def __init__(self, equations: Equations) -> None:
        self.equations = equations
        self.system = equations.system()
        self.compartments = list(equations.model.compartments)
        at_start = self.system.at_start()
        self.population = float(sum(abs(at_start[name]) for name in self.compartments)) or 1.0
        self.probes = self._scatter()
        self.transmission = Transmission(equations, self.probes, self.population / len(self.compartments))
        equations.feedback.require_effects(self.probes)

    @cached_property
    def groups(self) -> dict[str, list[str]]:
        """Each compartment as declared, with its strata."""
        found: dict[str, list[str]] = {}
        for name in self.compartments:
            found.setdefault(stem(name), []).append(name)
        return found

    def total(self, group: str) -> Expr:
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
                for flow, rate in self.equations.rates.items()
                for name, sign in ((flow.source, 1), (flow.target, -1))
                if name and np.any(sign * with_zero(rate, name, probes, seen) > 0)
            ]

    @cached_property
    def drainable(self) -> list[str]:
        return list(dict.fromkeys(name for name, _ in self.drains))

    @cached_property
    def multiplying(self) -> list[str]:
        """Compartments that can grow back from next to nothing, so that their relative error matters."""
        return [name for name in self.carriers if name not in self.drainable]

    def outward(self, name: str) -> dict[str, Expr]:
        """The rate at which each flow takes from a compartment, by the flow's key."""
        rates = self.equations.rates.items()
        return {flow.key: rate if flow.source == name else -rate for flow, rate in rates if name in flow.route}

    def reach(self, origins: Iterable[str | None], avoiding: Collection[Flow] = ()) -> set[str]:
        """`origins`, and every compartment that people get to from there."""
        avoided = set(avoiding)
        return reach(origins, (flow.route for flow in self.equations.flows if flow not in avoided))

    def _scatter(self) -> dict[str, Any]:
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
        return probes | dict.fromkeys(map(gate_of, self.equations.laws), 0.0)
