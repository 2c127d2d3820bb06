"""The few figures and curves of a scenario or a group that are set beside the others'."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from epicontrol.hub.layout import OURS
from epicontrol.language.clock import Clock
from epicontrol.language.wording import figure

OBJECTIVE, ERRORS = "control.objective", "forecast.mean_percentage_errors."
WIS, RATIOS = f"forecast.wis.{OURS}", "forecast.wis_ratios."
LAST = "forecast.last."


class Outlook(NamedTuple):
    """A forecast's last row, in words. `interval` is blank if it has none."""

    target: str
    when: str
    value: str
    interval: str


class Measure(NamedTuple):
    """Of a `harm`, less is better. `against` is its value where nothing is done; or for a simulation, in the base."""

    label: str
    value: float
    harm: bool = False
    against: float | None = None
    outlook: Outlook | None = None
    unit: str = ""

    @property
    def shown(self) -> str:
        if not (own := self.outlook):
            return figure(self.value)
        return f"{own.value} ({own.interval})" if own.interval else own.value


class Curve(NamedTuple):
    """Times are as a plot has them. `data` holds the times and values that were observed."""

    times: np.ndarray
    values: np.ndarray
    unit: str
    data: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Summary:
    """`measures` are keyed by their path in result.json, and `curves` by title. `point` holds a scan's values."""

    name: str
    folder: str
    changes: str = ""
    point: Mapping[str, Any] = field(default_factory=dict)
    refits: bool = True
    status: str = ""
    message: str = ""
    warnings: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    """Those of its warnings that come from solving it."""
    page: str | None = None
    clock: Clock | None = None
    measures: Mapping[str, Measure] = field(default_factory=dict)
    curves: Mapping[str, Curve] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return self.status not in ("infeasible", "failed")

    @property
    def brief(self) -> str:
        """Its leading figures, or why it has none."""
        leading = (f"{own.label} = {own.shown}" for own in list(self.measures.values())[:2])
        return "; ".join(leading) + "." if self.ok and self.measures else self.message

    def value(self, key: str) -> float | None:
        return self.measures[key].value if key in self.measures else None

    def averted(self, key: str) -> float | None:
        own = self.measures.get(key)
        return own.against - own.value if own and own.harm and own.against is not None else None

    def beside(self, base: "Summary") -> Self:
        """With a simulation's outcomes set against the base's."""
        simulated = {k: m._replace(against=base.value(k)) for k, m in self.measures.items() if k.startswith("simulate")}
        return replace(self, measures={**self.measures, **simulated})

    def numbers(self) -> dict[str, float]:
        """As scenarios.csv has them."""
        values = {"objective" if key == OBJECTIVE else key: own.value for key, own in self.measures.items()}
        averted = {key.replace(".outcomes.", ".averted.", 1): self.averted(key) for key in self.measures}
        return values | {key: value for key, value in averted.items() if value is not None}

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "folder": self.folder, "status": self.status, "message": self.message}
