"""What solving one problem took."""

from dataclasses import dataclass, field
from typing import Any

from epicontrol.methods.names import Method


@dataclass
class Effort:
    """What all the solves of one problem took, and why those that failed did so."""

    method: Method
    iterations: int = 0
    failures: list[str] = field(default_factory=list)
    choice: str | None = None
    """Why the method is not the usual one, where we chose it."""
    solver: str | None = None
    """What did the last solve, if not the method's own solver."""


def how_solved(effort: Effort) -> dict[str, Any]:
    method = effort.method
    named = {"method": method.name, "backend": method.backend, "solver": effort.solver or method.solver}
    return named | {"iterations": effort.iterations, "choice": effort.choice}
