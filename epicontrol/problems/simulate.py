"""Simulate: a plain run."""

import math
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, model_validator

from epicontrol.errors import InputError, at_key
from epicontrol.language.clock import every
from epicontrol.language.declaration import Positive, Whole
from epicontrol.language.expression.tree import Expr
from epicontrol.model.equations import Equations, in_any_case
from epicontrol.model.structure import Structure
from epicontrol.model.system import System
from epicontrol.problems.goals import Goals
from epicontrol.problems.onward import Onward
from epicontrol.problems.plausibility import require_runnable
from epicontrol.problems.problem import require_on_grid, require_size, require_span, structure_of
from epicontrol.simulation.ensemble import MAX_VALUES

MAX_ROWS = 1_000_000
RUNS, SAMPLES_OF_MANY = 1000, 500
"""A stochastic model's runs by default; and the times besides the rows at which each of many runs is sampled."""


class Simulate(Onward):
    """Run a model from its start, with each control following its history.

    Args:
        model: A `Model`; or a fit's result, whose posterior then gives the `outcomes` their intervals.
        fit: That result, if one was given.
        horizon: The length of the run, in the model's unit of time.
        step: The time between rows of the result. It does not affect accuracy.
        runs: How many runs a `stochastic` model gets; by default 1,000.
        outcomes: Figures to report, by name, such as `{"peak_day": "time_of_peak(I)", "deaths": "final(D)"}`.
    """

    section = "simulate"

    horizon: Positive
    step: Positive | None = None
    runs: Annotated[Whole, Field(ge=1)] | None = None

    def __init__(self, /, model: Any, **keys: Any) -> None:
        super().__init__(model, **keys)

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        self.outcomes_in(equations := in_any_case(self.model))
        structure = structure_of(equations)
        with at_key("horizon"):
            require_span(structure.equations, structure.system.start, self.horizon)
        require_runnable(structure, structure.system.start + self.horizon, "horizon")
        if self.step:
            with at_key("step"):
                require_size(self.horizon / self.step, MAX_ROWS, "rows", "Lengthen the step.")
                require_on_grid(self.model, self.step, "The step")
        if self.model.stochastic:
            self._require_whole_people(structure)
        elif self.runs:
            raise InputError(
                "Every run of this model is the same. Give it stochastic = true, or remove this.", ("runs",)
            )
        return self

    def _require_whole_people(self, structure: Structure) -> None:
        system, key = structure.system, ("model", "stochastic")
        if system.euler:
            raise InputError("Chance events happen in continuous time. Remove dynamics, or this.", key)
        if structure.population < 2:
            raise InputError("This needs whole people, and these compartments hold shares. Write them as counts.", key)
        with at_key("runs"):
            size = (self.runs or RUNS) * len(system.states) * (len(self.rows(system)) + SAMPLES_OF_MANY)
            require_size(size, MAX_VALUES, "numbers in all the runs", "Ask for fewer runs, or a longer step.")

    def rows(self, system: System) -> np.ndarray:
        """The times of the result's rows."""
        span = system.start, system.start + self.horizon
        return every(self.step, *span) if self.step else row_times(*span, system.euler)

    def outcomes_in(self, equations: Equations) -> dict[str, Expr]:
        """The `outcomes`, resolved. Any running totals that they read are added to the `equations`."""
        return Goals(equations, (equations.start, equations.start + self.horizon)).outcomes(self.outcomes)


def row_times(start: float, end: float, euler: float | None) -> np.ndarray:
    """The default rows of a table: each Euler step; else each unit of time, unless that is too few or many."""
    span = end - start
    return every(euler or (1 if 10 <= span <= 20_000 else 10 ** (math.floor(math.log10(span)) - 2)), start, end)
