"""Uncertain parameters: means over them, and the check of a plan at Gauss nodes, at the corners and at fresh draws."""

import logging
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epicontrol.errors import Check
from epicontrol.language.distribution import Distribution
from epicontrol.language.expression.evaluate import rewrite
from epicontrol.language.expression.tree import Expr, Name
from epicontrol.language.steps import Steps
from epicontrol.language.wording import listed, percent
from epicontrol.model.feedback import Response
from epicontrol.model.structure import Structure
from epicontrol.problems.description import Decisions, Description, Peak
from epicontrol.problems.extensive_form import across_cases
from epicontrol.problems.results import table
from epicontrol.simulation.cases import TAIL, Cases, RandomVariables, draws, gauss, variables_of
from epicontrol.simulation.ensemble import Ensemble, Runs, TooMany, history
from epicontrol.simulation.integrator import RELATIVE_ERROR
from epicontrol.simulation.run import COARSE, resolved
from epicontrol.solving.check import Checker, Outcome, Reading

log = logging.getLogger("epicontrol")


USUAL_CASES, USUAL_DRAWS = 2000, 1000
SETTLED, ROUGH = 1e-4, 1e-2
"""Changes, as a share of a compartment's highest mean: too small to go on for, and large enough to warn of."""
MOST_CLIPPED = 13
"""Where Galerkin's polynomials must be clipped, higher degrees gain little and take minutes."""


class Sampling(NamedTuple):
    """A way to choose the cases over which means are taken.

    `cases` gives them for each of the `levels` of its `setting`, which are tried in turn until the means settle.
    If the user has `given` the last level, they are all run.
    """

    name: str
    setting: str
    levels: list[int]
    given: bool
    cases: Callable[[RandomVariables, int, int], Cases]


def levels_up_to(given: int | None, ladder: Mapping[int, int], dimensions: int) -> list[int]:
    """A `given` level and the one below it; or else those of a `ladder`, from level to nodes, that are not too many."""
    if given:
        return [given - 1, given] if given > 1 else [given]
    return [level for step, (level, nodes) in enumerate(ladder.items()) if step < 2 or nodes**dimensions <= USUAL_CASES]


def by_quadrature(dimensions: int, nodes: int | None = None) -> Sampling:
    levels = levels_up_to(nodes, {level: level for level in (3, 5, 6, 8, 12, 18, 27, 40, 60, 90)}, dimensions)
    return Sampling("quadrature", "nodes", levels, bool(nodes), lambda variables, level, _: gauss(variables, level))


def by_monte_carlo(count: int = USUAL_DRAWS) -> Sampling:
    def cases(variables: RandomVariables, level: int, seed: int) -> Cases:
        return draws(variables, level, [seed, level])

    return Sampling("monte_carlo", "draws", [count // 2, count], True, cases)


def usual_sampling(dimensions: int) -> Sampling:
    """Quadrature, while five nodes for each parameter are few enough."""
    return by_quadrature(dimensions) if 5**dimensions <= USUAL_CASES else by_monte_carlo()


@dataclass(frozen=True)
class Settled:
    """`change` is how far the last rise in the method's `level` moved the answer."""

    runs: Runs
    method: Sampling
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
        if self.runs.cases.clipped:
            how += " Where a polynomial went below zero, the rates read it as 0."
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
    method: Sampling | None,
    seed: int,
    cut: bool,
) -> Settled:
    """Unless `cut`, unbounded distributions keep their tails for as long as the model makes sense there."""
    method, variables = method or usual_sampling(len(uncertain)), variables_of(uncertain, cut)
    tailed = not cut and any(own.is_cut for own in variables_of(uncertain, True).values())
    found, moments = None, np.empty(0)
    for level in method.levels:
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


DRAWS, SAMPLES = 200, 1000


@dataclass(frozen=True)
class Outcomes(Outcome):
    """`run` and `cost` are means, and each of `readings` is that of the case in which its limit fares worst.

    `by_case` has each limit's reading in every case that is possible. `drawn` numbers the fresh draws among them.
    """

    runs: Runs
    by_case: list[dict[int, Reading]]
    drawn: range = range(0)
    settled: Settled | None = None

    def share_broken(self, item: int) -> float:
        """The share of the draws in which one of the user's limits is broken, in any stratum."""
        own = [each for each, reading in zip(self.by_case, self.readings, strict=True) if reading.limit.item == item]
        return float(np.mean([any(not each[case].holds for each in own if case in each) for case in self.drawn]))


class Together:
    """Runs a plan's description in some cases, each from the state that it reaches at the plan's start."""

    def __init__(
        self,
        description: Description,
        cases: Cases,
        laws: Mapping[str, Response] = {},
        relative: float = RELATIVE_ERROR,
    ) -> None:
        self.description, self.cases = description, cases
        self.ensemble = Ensemble(description.system, description.structure, cases, laws, relative)
        self.starts = starting_states(description, cases)
        self._reader = Checker(description)

    def runs(self, times: np.ndarray, inputs: Mapping[str, Steps]) -> Runs:
        starts = self.description.starts_under(inputs, self.starts.T, self.cases.values).T
        return self.ensemble.runs(times, inputs, starts)

    def evenly(self, count: int) -> np.ndarray:
        return self._reader.evenly(count)

    def outcome(self, runs: Runs, decisions: Decisions) -> Outcomes:
        description, reader, named = self.description, self._reader, dict[Expr, Expr]()
        values = dict(runs.values)
        runs = replace(runs, values=values)

        def plain(expr: Expr) -> Expr:
            """With each `mean` and `worst` as a name, which a single case's run can read."""
            for node in across_cases(expr):
                name = named.setdefault(node, Name(f"across({len(named)})"))
                values[min(name.names)] = runs.of(node)[0]
            return rewrite(expr, named.get) if named else expr

        with np.errstate(all="ignore"):
            for name, peak in description.peaks.items():
                peak = Peak((plain(peak.value),), peak.during)
                values[name] = np.array([[reader.peak(peak, runs.case(k))] for k in range(len(self.cases))])
            limits = [replace(it, value=plain(it.value), bound=plain(it.bound)) for it in description.limits]
            each = {k: runs.case(k) for k in np.flatnonzero(self.cases.possible).tolist()} if limits else {}
            by_case = [{k: reader.read(limit, run) for k, run in each.items()} for limit in limits]
        worst = [max(own.values(), key=lambda reading: reading.excess) for own in by_case]
        readings = [replace(reading, limit=limit) for reading, limit in zip(worst, description.limits, strict=True)]
        cost = float(self.cases.weights @ runs.of(description.objective)[:, -1])
        return Outcomes(decisions, runs.mean, cost, readings, runs.fault(description.structure), runs, by_case)


def starting_states(description: Description, cases: Cases) -> np.ndarray:
    """A row for each case."""
    structure, system = description.structure, description.system
    if description.start == structure.system.start:
        return Ensemble.initial(system, cases)
    states = history(structure, cases, np.array([structure.system.start, description.start])).last
    states[:, : len(structure.compartments)] = states[:, : len(structure.compartments)].clip(0)
    return np.pad(states, ((0, 0), (0, len(system.states) - states.shape[1])))


def settled(description: Description, decisions: Decisions, seed: int) -> Settled:
    def run(cases: Cases) -> Runs:
        return (together := Together(description, cases)).runs(together.evenly(200), decisions.policy)

    return settle(run, description.structure, description.uncertain, None, seed, cut=True)


def examine(
    description: Description, decisions: Decisions, seed: int, turn: int = 0, solved: np.ndarray | None = None
) -> Outcome:
    """What some decisions lead to. Each `turn` has its own draws, and the points of `solved` cases come before them."""
    if not description.uncertain:
        return Checker(description).check(decisions)
    means = settled(description, decisions, seed)
    cases = means.runs.cases if solved is None else means.runs.cases.beside(solved)
    return replace(on_draws(description, decisions, cases, seed, turn), settled=means)


def on_draws(
    description: Description, decisions: Decisions, cases: Cases, seed: int, turn: int, relative: float = RELATIVE_ERROR
) -> Outcomes:
    """In `cases`, which give any means, and in this turn's draws."""
    together = Together(description, cases.beside(draws(cases.variables, DRAWS, [seed, 1, turn]).points), {}, relative)
    run_at = partial(together.runs, inputs=decisions.policy)
    runs = resolved(description.system, run_at, together.evenly(SAMPLES), lambda runs: runs.mean, COARSE)
    outcome = together.outcome(runs, decisions)
    return replace(outcome, drawn=range(len(cases), len(together.cases)))
