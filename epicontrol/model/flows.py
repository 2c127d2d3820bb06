"""The keys of `[model.flows]`, "name: source -> target", and the graph of compartments that they make."""

import re
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass

from epicontrol.errors import InputError
from epicontrol.language.declaration import flat_name
from epicontrol.language.expression.tree import stem

Route = tuple[str | None, str | None]


@dataclass(frozen=True)
class Flow:
    """A flow with no source enters the population, and one with no target leaves it."""

    key: str
    name: str | None
    source: str | None
    target: str | None

    @classmethod
    def read(cls, key: str) -> "Flow":
        *name, route = re.split(r":(?![^\[\]]*\])", key.replace("→", "->"))  # A label may hold a colon too.
        ends = [end.strip() for end in route.split("->")]
        if len(ends) != 2 or not any(ends):
            raise InputError('A flow is written "S -> I", "-> S" or "S ->", or with a name: "infection: S -> I".')
        source, target = (flat_name(end) if end else None for end in ends)
        if source == target:
            raise InputError(f"This flow leads from {source} back to {source}. Change one end.")
        return cls(key, flat_name(named) if (named := ":".join(name).strip()) else None, source, target)

    @property
    def route(self) -> Route:
        return self.source, self.target

    @property
    def kind(self) -> tuple[str, ...]:
        """Its name, source and target without their strata, which its copies in all strata share."""
        return tuple(stem(part or "") for part in (self.name, *self.route))

    @property
    def arrow(self) -> str:
        return arrow(self.route)


def arrow(route: Route) -> str:
    return " -> ".join(end or "" for end in route).strip()


Onward = dict[str | None, list[str | None]]
"""The targets of each source, for routes that are searched many times."""


def onward_of(routes: Iterable[Route]) -> Onward:
    found: Onward = {}
    for source, target in routes:
        found.setdefault(source, []).append(target)
    return found


def distances(origins: Iterable[str | None], routes: Iterable[Route] | Onward) -> dict[str, int]:
    """Breadth-first search: the fewest `routes`, each (source, target), from `origins` to each compartment reached."""
    onward = routes if isinstance(routes, dict) else onward_of(routes)
    found, pending = dict[str, int](), deque((name, 0) for name in origins)
    while pending:
        name, steps = pending.popleft()
        if name and name not in found:
            found[name] = steps
            pending += [(target, steps + 1) for target in onward.get(name, ())]
    return found


def reach(origins: Iterable[str | None], routes: Iterable[Route] | Onward) -> set[str]:
    """`origins`, and every compartment that the `routes` lead to from there."""
    return set(distances(origins, routes))
