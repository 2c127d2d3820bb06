"""What comes back from an analysis of sensitivity, or of cost-effectiveness."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from epicontrol.problems.cost_effectiveness import CostEffectiveness
from epicontrol.problems.results import Result
from epicontrol.problems.sensitivity import Sensitivity

INDEX_NAMES = {"elasticity": "elasticity", "prcc": "PRCC", "sobol": "total Sobol index"}
"""What each method ranks the parameters by."""


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SensitivityResult(Result):
    """What `solve` returns for a `Sensitivity`. Its status is "solved" or "failed"."""

    saved = ("status", "message", "seconds", "method", "runs", "values", "indices")

    problem: Sensitivity  # type: ignore[assignment]
    values: Mapping[str, float] = field(default_factory=dict)
    """Each quantity: at the declared parameters, or its mean over the sample."""
    indices: Mapping[str, Mapping[str, Mapping[str, float]]] = field(default_factory=dict)
    """By quantity and parameter, the numbers of `table`. Sobol adds `total_lower` and `total_upper`."""

    @property
    def method(self) -> str:
        """As it was asked for."""
        return self.problem.method

    @property
    def runs(self) -> int:
        """How many times the model was evaluated."""
        return self.problem.runs

    @property
    def table(self) -> pd.DataFrame:
        """`of`, `parameter`, `index`, `lower` and `upper`, with the strongest first. Sobol adds `total`."""
        return self._table("sensitivity")


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class CostEffectivenessResult(Result):
    """What `solve` returns for a `CostEffectiveness`. Its status is "solved" or "failed"."""

    saved = ("status", "message", "seconds", "frontier", "draws", "strategies")

    problem: CostEffectiveness  # type: ignore[assignment]
    frontier: tuple[str, ...] = ()
    """The strategies that are best at some price, from the cheapest."""
    draws: int = 0
    """The number of draws over which costs and burdens are means; 0 if nothing is uncertain."""
    strategies: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    """By name, the numbers of `table`, and each one's `burden`, `status`, `message` and `warnings`."""

    @property
    def table(self) -> pd.DataFrame:
        """`strategy`, `cost`, `averted`, `icer` and `dominated`, in order of cost."""
        return self._table("cost_effectiveness")

    @property
    def acceptability(self) -> pd.DataFrame:
        """The `probability` that each `strategy` is the best, at each `price` of a unit averted."""
        why = "Nothing here is uncertain, so one strategy is best at each price. Read the table's icer."
        return self._table("acceptability", why)

    @property
    def policies(self) -> pd.DataFrame:
        """The policy of each `strategy` that has one."""
        return self._table("strategy_policies")


Analysed = SensitivityResult | CostEffectivenessResult
