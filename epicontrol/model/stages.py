"""Stays that are not exponential: a compartment as a chain of stages, which gives an Erlang stay with the same mean.

The compartment stays a state, and holds the total. Each stage but the last is a hidden state, which holds its people
times the number of stages; the last is what they leave. So a compartment whose stages are evenly filled has its own
value in each, and its total decays as its last stage does, with no sum to drift.
"""

from collections.abc import Collection, Mapping
from itertools import pairwise
from typing import NamedTuple

from epicontrol.errors import InputError
from epicontrol.language.expression.tree import ONE, ZERO, Call, Expr, Name, call, stem
from epicontrol.model.flows import Flow


class Place(NamedTuple):
    """Where a person can be: in a hidden `stage` of a compartment, or else in its last or only one."""

    compartment: str
    stage: str | None = None


class Transition(NamedTuple):
    """A way from one place to another, with its rate in people. One between two stages belongs to no `flow`."""

    source: Place | None
    target: Place | None
    rate: Expr
    flow: Flow | None = None


class Stages:
    """The stages of the compartments in `counts`, given the flows' `rates` without any.

    A flow ends the stay if its rate for each person reads no compartment, unless it leads to another stratum of the
    same one. Those take people from the last stage alone. Any other, such as an infection, takes from all alike.
    """

    def __init__(self, counts: Mapping[str, int], rates: Mapping[Flow, Expr], compartments: Collection[str]) -> None:
        self.names = {
            name: [f"stage({name}, {number})" for number in range(1, counts[stem(name)])]
            for name in compartments
            if counts.get(stem(name), 1) > 1
        }
        self._each = {flow: _checked_per_head(flow, rate) for flow, rate in rates.items() if flow.source in self.names}
        self._ending = {
            flow: each
            for flow, each in self._each.items()
            if each.names.isdisjoint(compartments) and not _keeps_stage(flow)
        }
        if name := min({stem(n) for n in self.names} - {flow.kind[1] for flow in self._ending}, default=None):
            example = f'"{name} ->" = "gamma * {name}"'
            raise InputError(
                f"No flow ends a stay in {name}. Add one such as {example}, or remove this.", ("stages", name)
            )

    @property
    def rates(self) -> dict[Flow, Expr]:
        """Those of the flows that end a stay."""
        return {flow: each * self._last(flow.source or "") for flow, each in self._ending.items()}

    def _last(self, name: str) -> Expr:
        return (len(self.names[name]) + 1) * Name(name) - call("+", *map(Name, self.names[name]))

    def initial(self, compartments: Mapping[str, Expr]) -> dict[str, Expr]:
        """Those who are there at the start have just begun their stay."""
        return {
            stage: ZERO if number else (len(own) + 1) * compartments[name]
            for name, own in self.names.items()
            for number, stage in enumerate(own)
        }

    def slopes(self, rates: Mapping[Flow, Expr]) -> dict[str, Expr]:
        """The hidden states' rates of change, given those of all the flows."""
        found = {}
        for name, own in self.names.items():
            count, leaving = len(own) + 1, {flow: each for flow, each in self._each.items() if flow.source == name}
            pace = count * call("+", *(each for flow, each in leaving.items() if flow in self._ending))
            others = call("+", *(each for flow, each in leaving.items() if flow not in self._ending))
            entering = [flow for flow in rates if flow.target == name]
            arrivals = count * call("+", *(rates[flow] for flow in entering if not _keeps_stage(flow)))
            for number, stage in enumerate(own):
                moves = (self._each[f] * Name(self.names[f.source or ""][number]) for f in entering if _keeps_stage(f))
                found[stage] = call("+", arrivals, *moves) - (pace + others) * Name(stage)
                arrivals = pace * Name(stage)
        return found

    def places(self, name: str) -> list[Place]:
        """Those of a compartment, in the order in which people pass them."""
        return [Place(name, stage) for stage in (*self.names.get(name, ()), None)]

    def arrival(self, place: Place) -> dict[str, int]:
        """What one more person in this place adds to the states."""
        name, stage = place
        return {name: 1} | ({stage: len(self.names[name]) + 1} if stage else {})

    def transitions(self, rates: Mapping[Flow, Expr]) -> list[Transition]:
        """The flows with these `rates`, each split by the stage that it takes people from; and the moves in a stay."""
        found = []
        for flow, rate in rates.items():
            sources, targets = (list[Place | None](self.places(n) if n else [None]) for n in flow.route)
            if not flow.source or flow not in self._each or flow in self._ending:
                found.append(Transition(sources[-1], targets[0], rate, flow))
                continue
            for number, source in enumerate(self.places(flow.source)):
                people = (Name(source.stage) if source.stage else self._last(source.compartment)) / len(sources)
                found.append(Transition(source, targets[number * _keeps_stage(flow)], self._each[flow] * people, flow))
        for name, own in self.names.items():
            pace = call("+", *(each for flow, each in self._ending.items() if flow.source == name))
            found += (
                Transition(*pair, pace * Name(s)) for s, pair in zip(own, pairwise(self.places(name)), strict=True)
            )
        return found


def _keeps_stage(flow: Flow) -> bool:
    """Whether it leads to another stratum of the same compartment, as ageing and travel do."""
    return flow.kind[1] == flow.kind[2]


def _checked_per_head(flow: Flow, rate: Expr) -> Expr:
    assert flow.source
    if (each := _per_head(rate, Name(flow.source))) is None:
        message = f"{stem(flow.source)} has stages, so each flow out of it must be a rate for each person times it."
        raise InputError(f'{message} Write this as in "gamma * {stem(flow.source)}".', ("flows", flow.key))
    return each


def _per_head(rate: Expr, people: Name) -> Expr | None:
    """`rate` over `people`, if that is a factor of it."""
    if not isinstance(rate, Call):
        return ONE if rate == people else ZERO if rate == ZERO else None
    parts = [_per_head(arg, people) if people.name in arg.names else None for arg in rate.args]
    if rate.op in ("+", "neg"):
        return None if None in parts else call(rate.op, *filter(None, parts))
    for position in {"*": (0, 1), "/": (0,)}.get(rate.op, ()):
        if (part := parts[position]) is not None:
            return call(rate.op, *(part if i == position else arg for i, arg in enumerate(rate.args)))
    return None
