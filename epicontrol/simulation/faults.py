"""What went wrong in a run, or is suspect about it."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from epicontrol.language.expression.evaluate import numeric_all
from epicontrol.language.wording import figure, listed
from epicontrol.model.diagnose import SIGNS
from epicontrol.model.flows import Flow
from epicontrol.model.reproduction import effective_numbers
from epicontrol.model.structure import Structure, stems
from epicontrol.simulation.integrator import SMALLEST
from epicontrol.simulation.run import Run

UNDERSHOOT = 1e-5
"""A compartment is drained when it is below zero by this share of its largest size."""


def negative_infection(structure: Structure, values: Mapping[str, Any], tolerance: float) -> tuple[Flow, int] | None:
    """An infection that is below zero by over `tolerance` times the largest, and where in `values` it is lowest."""
    rates = [structure.equations.rates[flow] for flow in structure.infections]
    found = [np.nan_to_num(np.atleast_1d(own)) for own in numeric_all(rates, values)]
    rounding = tolerance * max((np.abs(own).max(initial=0) for own in found), default=0)
    pairs = zip(structure.infections, found, strict=True)
    return next(((flow, int(own.argmin())) for flow, own in pairs if own.min(initial=0) < -rounding), None)


def backwards_fault(structure: Structure, run: Run) -> str | None:
    """Why a run is no answer, if an infection in it is negative."""
    if not (found := negative_infection(structure, run.values, UNDERSHOOT)):
        return None
    flow, sample = found
    return (
        f'The infection "{flow.key}" is negative on {structure.equations.clock.label(run.times[sample])}, so it runs '
        "backwards and undoes infections. Narrow the bounds that allow this, or write it as max(0, ...)."
    )


def run_fault(structure: Structure, run: Run) -> str | None:
    """Why the run is no answer: it drains a compartment, or cannot be computed. None if it is sound."""
    clock, names = structure.equations.clock, structure.compartments
    states = np.array([run[name] for name in names])
    negative = np.flatnonzero(np.fmin.reduce(states, axis=1) < 0)
    sizes = np.fmax.accumulate(np.fmax(states[negative], 1e-9 * structure.population), axis=1)
    if (drained := states[negative] < -UNDERSHOOT * sizes).any():
        sample = int(drained.any(axis=0).argmax())
        return _drain(structure, run, names[negative[drained[:, sample].argmax()]], sample)
    if not run.finite:
        broken = ~np.isfinite([run[name] for name in run.values]).all(axis=0)
        time = run.times[max(int(broken.argmax()) - 1, 0)]
        return (
            f"The equations cannot be followed past {clock.label(time)}: a rate becomes infinite, undefined or too "
            "fast to follow. "
            "Look for a division by zero, the root or logarithm of a negative number, or growth without limit."
        )
    return None


def _drain(structure: Structure, run: Run, name: str, sample: int) -> str:
    """The message for a compartment that is below zero at this sample: when it emptied, and by which flow."""
    equations, values = structure.equations, run[name]
    last = int(max(np.flatnonzero(values[:sample] >= 0), default=0))
    time = np.interp(0, -values[last : last + 2], run.times[last : last + 2])
    outward = structure.outward(name)
    key = max(outward, key=lambda key: np.nan_to_num(run.of(outward[key])[last]))
    cure = f"Make the flow stop as {name} empties: multiply it by {name}, or write min(rate, 10 * {name})."
    if any(flow.key == key and flow.target == name for flow in equations.flows):
        cure = f"That flow is negative there. {SIGNS}"
    elif name not in structure.drainable:
        cure = "Shorten the Euler step." if structure.system.euler else "Check that no rate can be negative."
    return f'{name} falls below zero on {equations.clock.label(float(time))}, drained by the flow "{key}". {cure}'


def run_warnings(structure: Structure, run: Run) -> Iterator[str]:
    """Waves that grow from less than one person, which a real population would not have."""
    if not structure.infected:
        return
    clock, names = structure.equations.clock, listed(stems(structure.infected), "+")
    infected = np.sum([run[name] for name in structure.infected], axis=0)
    was_one = np.maximum.accumulate(infected) >= 1
    will_be_one = np.maximum.accumulate(infected[::-1])[::-1] >= 1
    trough = np.where(was_one & will_be_one, infected, np.inf)
    if structure.population > 10 and trough.min() < 1:  # Smaller populations are shares, not people.
        yield (
            f"{names} falls below one person (to {figure(trough.min())} on "
            f"{clock.label(run.times[trough.argmin()])}) and then returns. A real outbreak would have died "
            "out, so the later wave needs infection from outside."
        )
    lost = (infected < SMALLEST * structure.population) & (np.maximum.accumulate(infected) > 0)
    if lost.any() and _could_return(structure, run, int(lost.argmax())):
        yield (
            f"{names} becomes too small to follow on {clock.label(run.times[lost.argmax()])}, and is taken to have "
            "died out. A trace could grow again later, so the lack of a new wave cannot be trusted. To have one, add "
            "a small flow of imported infections."
        )


def _could_return(structure: Structure, run: Run, first: int) -> bool:
    """Whether Rt may pass 1 from a sample on, so that a trace of infection could grow."""
    at = np.unique(np.linspace(first, len(run.times) - 1, 200).astype(int))
    return not np.all(effective_numbers(structure, {name: run[name][at] for name in run.values}, len(at)) <= 1)
