"""The keys of `[model.flows]`: "name: source -> target"."""

from dataclasses import dataclass

from epicontrol.errors import InputError
from epicontrol.model.declaration import flat_name
from epicontrol.model.expression.tree import stem


@dataclass(frozen=True)
class Flow:
    """A flow with no source enters the population, and one with no target leaves it."""

    key: str
    name: str | None
    source: str | None
    target: str | None

    @classmethod
    def read(cls, key: str) -> "Flow":
        name, _, route = key.replace("→", "->").rpartition(":")
        ends = [end.strip() for end in route.split("->")]
        if len(ends) != 2 or not any(ends):
            raise InputError('A flow is written "S -> I", "-> S" or "S ->", or with a name: "infection: S -> I".')
        source, target = (flat_name(end) if end else None for end in ends)
        if source == target:
            raise InputError(f"This flow leads from {source} back to {source}. Change one end.")
        return cls(key, flat_name(name) if name.strip() else None, source, target)

    @property
    def route(self) -> tuple[str | None, str | None]:
        return self.source, self.target

    @property
    def kind(self) -> tuple[str, ...]:
        """What the same flow in every stratum has in common."""
        return tuple(stem(part or "") for part in (self.name, *self.route))

    @property
    def arrow(self) -> str:
        return arrow(self.route)


def arrow(route: tuple[str | None, str | None]) -> str:
    return " -> ".join(end or "" for end in route).strip()
