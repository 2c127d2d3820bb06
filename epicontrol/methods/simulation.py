"""Solves a Simulate, and sums up any run."""

from typing import Any

import numpy as np
import pandas as pd

from epicontrol.methods.check import SAMPLES, highest
from epicontrol.model.clock import every, merge
from epicontrol.model.diagnose import model_warnings, run_fault, run_warnings
from epicontrol.model.equations import Equations
from epicontrol.model.history import joined, jump_warnings, legs
from epicontrol.model.reproduction import reproduction_number
from epicontrol.model.run import Run
from epicontrol.model.structure import Structure, stems
from epicontrol.model.wording import figure
from epicontrol.problems.results import Simulation, table
from epicontrol.problems.simulate import Simulate, row_times


def simulate(problem: Simulate) -> Simulation:
    structure = Structure(Equations(problem.model))
    system, clock = structure.system, structure.equations.clock
    span = system.start, system.start + problem.horizon
    rows = every(problem.step, *span) if problem.step else row_times(*span, system.euler)
    run = joined(runs := legs(structure, merge(rows, np.linspace(*span, SAMPLES + 1))))
    warnings, r0 = tuple(model_warnings(structure)), reproduction_number(structure)
    if fault := run_fault(structure, run):
        return Simulation(problem=problem, status="failed", message=fault, warnings=warnings, r0=r0)
    outcomes = extremes(structure, run)
    name = stems(structure.infected or structure.compartments)[-1]
    when = clock.label(run.times[run.of(structure.total(name)).argmax()])
    peak, final = (figure(outcomes[key][name]) for key in ("peak", "final"))
    return Simulation(
        problem=problem,
        status="solved",
        message=f"{name} peaks at {peak} on {when} and ends at {final}.",
        warnings=(*warnings, *jump_warnings(structure, runs), *run_warnings(structure, run)),
        r0=r0,
        tables={"simulation": trajectory(structure, run, rows)},
        outcomes=outcomes,
        run=run,
    )


def trajectory(structure: Structure, run: Run, times: np.ndarray) -> pd.DataFrame:
    """The compartments at `times`. What is left below zero in a run that passed its check is rounding."""
    at = run.index(times)
    return table(structure.equations.clock, times, {name: run[name][at].clip(0) for name in structure.compartments})


def extremes(structure: Structure, run: Run) -> dict[str, Any]:
    """For each compartment; with strata, first for its total and then in each."""
    everywhere, smooth = np.arange(len(run.times)), not structure.system.euler
    curves = {name: run.of(structure.total(name)) for name in structure.groups}
    curves |= {name: run[name] for name in structure.compartments}
    return {
        "peak": {name: highest(run, values, everywhere, smooth) for name, values in curves.items()},
        "final": {name: max(float(values[-1]), 0.0) for name, values in curves.items()},
    }
