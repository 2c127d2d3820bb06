"""The check of a plan for an uncertain model: it is simulated at Gauss nodes, at the corners and at fresh draws."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epicontrol.language.expression.evaluate import rewrite
from epicontrol.language.expression.tree import Expr, Name
from epicontrol.language.steps import Steps
from epicontrol.model.feedback import Response
from epicontrol.problems.description import Decisions, Description, Peak
from epicontrol.problems.extensive_form import across_cases
from epicontrol.simulation.cases import Cases, draws
from epicontrol.simulation.ensemble import Ensemble, Runs, history
from epicontrol.simulation.integrator import RELATIVE_ERROR
from epicontrol.simulation.run import COARSE, resolved
from epicontrol.solving.check import Checker, Outcome, Reading
from epicontrol.solving.propagation import Settled, settle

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
        return self.ensemble.runs(times, inputs, self.starts)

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
