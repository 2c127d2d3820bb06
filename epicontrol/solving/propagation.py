"""Means over uncertain parameters: cases are added until the compartments' means and deviations settle."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import Check
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.tree import Name
from epicontrol.language.wording import listed, percent
from epicontrol.methods.propagation import Propagation, usual
from epicontrol.model.structure import Structure
from epicontrol.problems.results import table
from epicontrol.simulation.cases import TAIL, Cases, gauss, variables_of
from epicontrol.simulation.ensemble import Runs, TooMany

log = logging.getLogger("epicontrol")


SETTLED, ROUGH = 1e-4, 1e-2
"""Changes, as a share of a compartment's highest mean: too small to go on for, and large enough to warn of."""
MOST_CLIPPED = 13
"""Where Galerkin's polynomials must be clipped, higher degrees gain little and take minutes."""


@dataclass(frozen=True)
class Settled:
    """`change` is how far the last rise in the method's `level` moved the answer."""

    runs: Runs
    method: Propagation
    level: int
    change: float

    @property
    def cut(self) -> list[str]:
        return [name for name, own in self.runs.cases.variables.items() if own.is_cut]

    @property
    def summary(self) -> dict[str, Any]:
        return {"method": self.method.name, self.method.setting: self.level, "change": self.change, "cut": self.cut}

    @property
    def check(self) -> Check:
        method = self.method
        how = f"Means are by {method.name.replace('_', ' ')}, with {method.setting} = {self.level:,}."
        how += " Where a polynomial went below zero, the rates read it as 0." * self.runs.cases.clipped
        moved = f"A coarser run moves them, and the deviations, by {percent(max(self.change, 1e-8))} of their peak."
        if self.change <= ROUGH:
            return Check("Means", True, f"{how} {moved}")
        other = "" if method.setting == "draws" else ', or use method = "monte_carlo"'
        return Check("Means", False, f"{how} {moved} To be surer, raise the {method.setting}{other}.")

    def tail_checks(self) -> Iterator[Check]:
        if self.cut:
            yield Check(
                "Tails",
                False,
                f"Far in the tails of {listed(self.cut)}, a compartment goes below zero or cannot be computed, so "
                f"{percent(TAIL)} was cut from either end. For a rate, use lognormal or gamma, which stay above 0.",
            )


def settle(
    run: Callable[[Cases], Runs],
    structure: Structure,
    uncertain: Mapping[str, Distribution],
    method: Propagation | None,
    seed: int,
    cut: bool,
) -> Settled:
    """Unless `cut`, unbounded distributions keep their tails for as long as the model makes sense there."""
    method, variables = method or usual(len(uncertain)), variables_of(uncertain, cut)
    tailed = not cut and any(own.is_cut for own in variables_of(uncertain, True).values())
    found, moments = None, np.empty(0)
    for level in method.levels(len(variables)):
        log.info("Simulating uncertain cases, with %s = %d", method.setting, level)
        try:
            runs = run(cases := method.cases(variables, level, seed).with_corners())
            if cases.modes is not None and not runs.mean.finite:  # Mass action on a negative number runs away.
                runs = run(replace(cases, clipped=True))
        except TooMany:
            if found is None or method.given:
                raise
            break
        # A polynomial may be negative in the tails where the model is not, so the model's own runs decide.
        suspect = tailed and _spoilt(runs, structure)
        if suspect and (cases.modes is None or _spoilt(run(gauss(variables, len(cases.grid[0]))), structure)):
            return settle(run, structure, uncertain, method, seed, cut=True)
        before, moments = moments, _moments(runs, structure)
        sizes = np.abs(moments[0]).max(axis=1, keepdims=True).clip(1e-300)
        change = np.max(np.abs(moments - before) / sizes) if before.size else 1
        if runs.mean.finite or found is None or method.given:
            found = Settled(runs, method, level, float(np.fmin(change, 1)))
        if change <= SETTLED or (runs.cases.clipped and level >= MOST_CLIPPED and not method.given):
            break
    assert found
    return found


def _moments(runs: Runs, structure: Structure) -> np.ndarray:
    names = structure.compartments
    return np.array([[runs.mean[name] for name in names], [runs.deviation(Name(name)) for name in names]])


def _spoilt(runs: Runs, structure: Structure) -> bool:
    """Whether cases far in the tails, where the model makes no sense, have a say in the means."""
    if not runs.mean.finite:
        return True
    weights = runs.cases.weights * (runs.negative(structure) & ~runs.cases.possible)
    return any(
        (weights @ np.abs(runs.values[name])).max() > 10 * SETTLED * np.abs(runs.mean[name]).max()
        for name in structure.compartments
    )


QUANTILES = (0.025, 0.05, 0.25, 0.5, 0.75, 0.95, 0.975)


def spread(structure: Structure, runs: Runs, times: np.ndarray) -> dict[str, pd.DataFrame]:
    at, clock, names = runs.mean.index(times), structure.equations.clock, structure.compartments
    bands = {name: runs.quantiles(Name(name), QUANTILES, at).T.ravel().clip(0) for name in names}
    levels = {"quantile" if "quantile" not in bands else "(quantile)": np.tile(QUANTILES, len(times))}
    return {
        "bands": table(clock, np.repeat(times, len(QUANTILES)), levels | bands),
        "deviations": table(clock, times, {name: runs.deviation(Name(name))[at] for name in names}),
    }
