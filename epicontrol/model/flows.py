"""The keys of `[model.flows]`: "name: source -> target"."""

from dataclasses import dataclass

from epicontrol.errors import InputError
from epicontrol.model.declaration import identifier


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
        source, target = (identifier(end) if end else None for end in ends)
        if source == target:
            raise InputError(f"This flow leads from {source} back to {source}. Change one end.")
        return cls(key, identifier(name) if name.strip() else None, source, target)

    @property
    def route(self) -> tuple[str | None, str | None]:
        return self.source, self.target

    @property
    def arrow(self) -> str:
        return f"{self.source or ''} -> {self.target or ''}".strip()
