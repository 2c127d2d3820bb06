"""A fit's varying rates over time, with Rt and the moments at which the epidemic turns."""

from typing import Any

import numpy as np
import pandas as pd

from epicontrol.model.expression.tree import Expr, Name, call
from epicontrol.model.reproduction import disease_free, effective_numbers
from epicontrol.model.run import Run
from epicontrol.model.system import System
from epicontrol.problems.description import Description
from epicontrol.problems.results import table

WAVE = 1.25
"""A rise in the number infected by more than this factor is a new wave."""


def rate_table(description: Description, run: Run, times: np.ndarray) -> pd.DataFrame:
    """The varying rates, the parameters that are tied to them, and Rt."""
    structure, at = description.structure, run.index(times)
    equations = structure.equations
    tied = [name for name, value in equations.model.parameters.items() if isinstance(value, str | Expr)]
    resolved = {name: equations.resolve(Name(name)) for name in [*description.rates, *tied, *equations.laws]}
    columns = {name: run.of(expr)[at] for name, expr in resolved.items() if expr.names & description.rates.keys()}
    if structure.infected:
        rt = effective_numbers(structure, {name: run[name][at] for name in run.values}, len(times))
        columns[rt_name(description)] = rt
    return table(description.clock, times, columns)


def turning_points(
    description: Description, fitted: System, run: Run, times: np.ndarray
) -> dict[str, dict[str, Any] | None]:
    """The first of `times` from which the rates give an R0 of 1 or less, and from which the infected do not grow.

    Only a turn that lasts counts: it holds in the last row, and no new wave comes in between.
    """
    structure, at = description.structure, run.index(times)
    values, nobody = {name: run[name][at] for name in run.values}, disease_free(structure, fitted).values
    r0 = effective_numbers(structure, values | {name: nobody[name] for name in structure.compartments}, len(times))
    hosts = next(iter(structure.populations.values())).infected.names
    growth = run.of(call("+", *(description.system.rates[name] for name in sorted(hosts))))[at]
    infected = np.sum([values[name] for name in sorted(hosts)], axis=0)
    before_a_wave = np.maximum.accumulate(infected[::-1])[::-1] > WAVE * infected
    lasting = ~np.logical_or.accumulate(before_a_wave[::-1])[::-1]
    found: dict[str, dict[str, Any] | None] = {}
    for key, above in (("r0_below_1", r0 > 1), ("growth_stops", growth > 0)):
        turns = times[1:][above[:-1] & ~above[1:] & lasting[1:] & ~above[-1]].tolist()
        found[key] = _moment(description, turns[0]) if turns else None
    return found


def _moment(description: Description, time: float) -> dict[str, Any]:
    return {"time": time, "date": description.clock.moment(time)} if description.clock.origin else {"time": time}


def rt_name(description: Description) -> str:
    return "Rt (computed)" if "Rt" in description.structure.equations.model.parameters else "Rt"
