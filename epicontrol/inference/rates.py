"""Fits rates: a start, the tuning, the choice among settings on any validation rows, and the solve."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from epicontrol.errors import SolveError
from epicontrol.inference.diagnostics import mean_share
from epicontrol.inference.identifiability import assessed
from epicontrol.inference.linearised import Tuning
from epicontrol.inference.outlook import Outlook
from epicontrol.inference.rate_solver import Judge, ProgramSolver, RateSolver
from epicontrol.inference.rate_start import Start, described, first_run
from epicontrol.inference.reml import needs_tuning, tuned
from epicontrol.language.wording import figure
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.fit import Fit
from epicontrol.problems.noise import OBSERVED
from epicontrol.problems.varying import FUTURES
from epicontrol.simulation.run import Run
from epicontrol.solving.check import Outcome
from epicontrol.solving.optimiser import Optimiser
from epicontrol.solving.solution import Solution

log = logging.getLogger("epicontrol")


def futures(problem: Fit, rule: str | None = None) -> dict[str, str]:
    """Each rate's own rule, or else this one, or else the fit's first."""
    return {name: own.future or rule or (problem.future or FUTURES)[0] for name, own in problem.varying.items()}


class Validation:
    """`trial` is the fit without the validation rows. `rules` are the futures to choose from, the default first."""

    def __init__(self, problem: Fit, trial: BoundFit) -> None:
        assert problem.validate
        self.problem, self.trial, self._outlook = problem, trial, Outlook(trial)
        undecided = any(own.future is None for own in problem.varying.values())
        sums = ("basis",) * all(own.basis or own.future for own in problem.varying.values())
        self.rules = (problem.future or (*FUTURES, *sums))[: None if undecided else 1]
        after = trial.without_data.clock.time(problem.before_validation)
        rows = trial.filled_rows_in(problem.data.until(problem.row_time(problem.validate[1])), after)
        self._rows = {name: own for name, own in rows.items() if len(own.times)}

    def errors(self, decisions: Decisions, run: Run) -> Mapping[str, float]:
        """For each rule, the `mean_share` by which it misses, in percent."""
        found = {}
        for rule in self.rules:
            continued = self.trial.continued(decisions, futures(self.problem, rule))
            predicted = self._outlook.predict(self._outlook.origin(run, continued), continued, self._rows)
            columns = [(predicted[name], rows.data[OBSERVED]) for name, rows in self._rows.items()]
            found[rule] = 100 * mean_share(columns, unit=1)
        return found

    def __call__(self, decisions: Decisions, run: Run) -> float:
        return min(self.errors(decisions, run).values())


FACTORS = (1, 0.1, 3, 10, 100)
"""With validation rows and no list to choose from, these multiples of the likeliest smoothness are tried."""

Smoothness = Mapping[str, float | None]


def fit(problem: Fit, solver: RateSolver, seed: int) -> Solution:
    """The estimates, with what the data leave open."""
    bound, tuner = problem.bind(), _Tuner(problem, solver, seed)
    if not problem.validate:
        found = tuner.solved(bound, tuner.stated(*problem.smoothness))
    else:
        found = tuner.validated(trial := problem.bind(problem.before_validation))
        if not found.solution.infeasible and trial.data != bound.data:
            log.info("Fitting all the rows with the chosen settings")
            tuner.solver = solver.like(found.solution)
            final = tuner.solved(bound, found.tuning.smoothness)
            found = final._replace(futures=found.futures, trials=found.trials)
    if found.solution.infeasible:
        return found.solution
    log.info("Working out what the data leave open")
    return assessed(problem, bound, *found, seed)


def prepare(problem: Fit, solver: ProgramSolver, seed: int) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The program that `fit` would solve last, where it would start, and the outcome there."""
    bound, tuner = problem.bind(), _Tuner(problem, solver, seed)
    fixed = tuner.stated(*problem.smoothness[:1])
    if problem.validate:
        chosen = tuner.validated(problem.bind(problem.before_validation))
        fixed = fixed if chosen.solution.infeasible else chosen.tuning.smoothness
    description, _, begin = tuner.posed(bound, tuner.start(bound, fixed), fixed)
    optimiser, outcome = solver.optimiser(description, begin := solver.begin(description, begin))
    return optimiser, [begin], outcome


class _Tuned(NamedTuple):
    """A solution with the settings that it was found for. `trials` are all that the validation rows judged."""

    solution: Solution
    description: Description
    tuning: Tuning
    futures: Mapping[str, str]
    trials: tuple[dict[str, Any], ...] = ()


def _holding(description: Description, tuning: Tuning) -> Description:
    return description.within({name: (value, value) for name, value in tuning.held.items()})


@dataclass
class _Tuner:
    """Settles what the user left open of the spreads and the smoothness. `held` constants are not estimated."""

    problem: Fit
    solver: RateSolver
    seed: int
    held: Mapping[str, float] = field(default_factory=dict)

    def stated(self, common: float | None = None) -> Smoothness:
        """Each rate's own smoothness, or else the `common` one. A basis is smooth already, and by default has 0."""
        return {
            name: next((m for m in (own.penalty, common) if m is not None), 0.0 if own.basis else None)
            for name, own in self.problem.varying.items()
        }

    def start(self, bound: BoundFit, fixed: Smoothness) -> Start:
        """A solver that sets out from the declared values needs a better start only for the tuning."""
        needless = self.solver.as_declared and not needs_tuning(bound, fixed)
        return first_run(bound, None if needless else self.solver)

    def posed(self, bound: BoundFit, start: Start, fixed: Smoothness) -> tuple[Description, Tuning, Decisions]:
        """The description with its spreads and smoothness settled, and where to start solving it."""
        tuning, near = tuned(bound, self.solver, start, fixed, self.seed)
        description, moved = described(bound, near, tuning), near if needs_tuning(bound, fixed) else None
        tuning = replace(tuning, held=self.held or tuning.held)
        if self.solver.as_declared:
            return description, tuning, bound.declared()
        return description, tuning, self.solver.outset(_holding(description, tuning), start.outcome.decisions, moved)

    def solved(
        self, bound: BoundFit, fixed: Smoothness, start: Start | None = None, judge: Judge | None = None
    ) -> _Tuned:
        description, tuning, begin = self.posed(bound, start or self.start(bound, fixed), fixed)
        log.info("Fitting the rates")
        begin = replace(begin, constants={**begin.constants, **tuning.held})
        solution = self.solver.solve(_holding(description, tuning), begin, judge)
        return _Tuned(solution, description, tuning, futures(self.problem))

    def validated(self, trial: BoundFit) -> _Tuned:
        """The fit of `trial` whose smoothness and future forecast the validation rows best."""
        problem, validation = self.problem, Validation(self.problem, trial)
        stated = self.stated(*problem.smoothness[:1])
        start = self.start(trial, stated)
        candidates = [self.stated(m) for m in problem.smoothness]
        candidates = [each for i, each in enumerate(candidates) if each not in candidates[:i]]
        if None in stated.values():
            tuning = tuned(trial, self.solver, start, stated, self.seed)[0]
            likeliest, self.held = tuning.smoothness, tuning.held
            candidates = [{n: f * likeliest[n] if m is None else m for n, m in stated.items()} for f in FACTORS]
        scored, trials, failure = [], list[dict[str, Any]](), ""
        for fixed in candidates or [stated]:
            log.info("Trying a smoothness of %s", figure(min(m or 0 for m in fixed.values()), 3))
            try:
                found = self.solved(trial, fixed, start, judge=validation)
            except SolveError as error:
                failure = str(error)
                trials.append({"smoothness": dict(fixed), "future": None, "error": None})
                continue
            if found.solution.infeasible:
                return found
            outcome = found.solution.outcome
            for rule, score in validation.errors(outcome.decisions, outcome.run).items():
                scored.append((score, found._replace(futures=futures(problem, rule))))
                trials.append({"smoothness": dict(fixed), "future": rule, "error": score})
        if not scored:
            raise SolveError(failure)
        return min(scored, key=lambda pair: pair[0])[1]._replace(trials=tuple(trials))
