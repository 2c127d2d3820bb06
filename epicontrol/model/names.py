"""The names that a model declares, and how their definitions are followed, with strata or without."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.expression.tree import stem
from epicontrol.model.flows import Flow

if TYPE_CHECKING:
    from epicontrol.model.flat import Flat

MAX_CHAIN = 40


def read_flows(model: Flat) -> Iterator[Flow]:
    seen = set()
    for key in model.flows:
        with at_key("flows", key):
            flow = Flow.read(key)
            for end in flow.route:
                if end and end not in model.compartments and stem(end) not in model.compartments:
                    raise InputError(f"'{end}' is not a compartment. {nearest(end, model.compartments)}")
            if (flow.name, flow.route) in seen:
                raise InputError("This flow is declared twice. Keep one, or give each its own name.")
        seen.add((flow.name, flow.route))
        yield flow


def declarations(model: Flat, flows: list[Flow]) -> dict[str, tuple[str, str]]:
    """Each declared name, with its section and key."""
    sections = ("compartments", "parameters", "controls", "definitions")
    places = [(name, (section, name)) for section in sections for name in getattr(model, section)]
    declared: dict[str, tuple[str, str]] = {}
    for name, place in [*places, *((flow.name, ("flows", flow.key)) for flow in flows if flow.name)]:
        if name in declared:
            raise InputError(f"'{name}' is already declared in {declared[name][0]}. Rename one of them.", place)
        if name in ("time", "date") and place[0] in ("compartments", "controls"):
            raise InputError(f"'{name}' is the name of a column in every output table. Choose another.", place)
        declared[name] = place
    return declared


class Chain(list[str]):
    """The names whose definitions are being followed."""

    @contextmanager
    def following(self, name: str) -> Iterator[None]:
        if name in self:
            circle = " -> ".join([*self[self.index(name) :], name])
            raise InputError(f"These are defined in a circle: {circle}. Give one of them a value of its own.")
        if len(self) >= MAX_CHAIN:
            raise InputError(f"More than {MAX_CHAIN} definitions rest on one another. Merge some of them.")
        self.append(name)
        try:
            yield
        finally:
            self.pop()


@contextmanager
def blaming(key: tuple[str, ...]) -> Iterator[None]:
    """Give an error the key of the innermost declaration in which it arose."""
    try:
        yield
    except InputError as error:
        error.key = error.key or key
        raise
