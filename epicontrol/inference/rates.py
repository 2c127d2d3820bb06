"""Fits rates: a start, the tuning, the choice among settings on any validation rows, and the solve."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from epicontrol.errors import SolveError
from epicontrol.inference.diagnostics import mean_share
from epicontrol.inference.identifiability import assessed
from epicontrol.inference.outlook import Outlook
from epicontrol.inference.posterior import Tuning
from epicontrol.inference.rate_solver import Judge, ProgramSolver, RateFit, Solver
from epicontrol.inference.rate_start import Start, described, first_run
from epicontrol.inference.reml import needs_tuning, tuned
from epicontrol.language.wording import figure
from epicontrol.methods.gradient_flow import FlowSolver
from epicontrol.methods.settings import GradientFlow
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.fit import Fit
from epicontrol.problems.noise import OBSERVED
from epicontrol.problems.varying import FUTURES
from epicontrol.simulation.run import Run
from epicontrol.solving.check import Outcome
from epicontrol.solving.effort import Effort
from epicontrol.solving.feasibility import Infeasible
from epicontrol.solving.optimiser import Optimiser
from epicontrol.solving.settings import Settings
from epicontrol.solving.solution import Estimates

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


class Driver:
    def __init__(self, problem: Fit, settings: Settings, effort: Effort) -> None:
        self.problem, self.settings = problem, settings
        method = settings.method
        flow = next((m for m in (method, getattr(method, "start", None)) if isinstance(m, GradientFlow)), None)
        starter = FlowSolver(flow, effort, settings.verbose) if flow else None
        self.solver: Solver = starter if starter and flow is method else ProgramSolver(settings, effort, starter)
        self.flow = flow
        self._held: Mapping[str, float] = {}

    def fit(self, bound: BoundFit) -> Estimates | Infeasible:
        if isinstance(fit := self._fit(bound), Infeasible):
            return fit
        log.info("Working out what the data leave open")
        return assessed(self.problem, bound, fit, self.settings.seed)

    def prepare(self, bound: BoundFit) -> tuple[Optimiser, list[Decisions], Outcome]:
        """The program that `fit` would solve last, where it would start, and the outcome there."""
        assert isinstance(self.solver, ProgramSolver)
        fixed = self._stated(*self.problem.smoothness[:1])
        if self.problem.validate:
            chosen = self._choose(self.problem.bind(self.problem.before_validation))
            fixed = fixed if isinstance(chosen, Infeasible) else chosen.tuning.smoothness
        description, _, begin = self._prepared(bound, self._start(bound, fixed), fixed)
        optimiser, outcome = self.solver.optimiser(description, begin := self.solver.begin(description, begin))
        return optimiser, [begin], outcome

    def _fit(self, bound: BoundFit) -> RateFit | Infeasible:
        problem = self.problem
        if not problem.validate:
            fixed = self._stated(*problem.smoothness)
            return self._solve(bound, self._start(bound, fixed), fixed)
        trial = problem.bind(problem.before_validation)
        if isinstance(chosen := self._choose(trial), Infeasible) or trial.data == bound.data:
            return chosen
        if isinstance(self.solver, FlowSolver) and not self.solver.method.pi0:
            stopped = self.solver.method.replace(epochs=max(chosen.found.epochs or 0, 1))
            self.solver = replace(self.solver, method=stopped)
        log.info("Fitting all the rows with the chosen settings")
        final = self._solve(bound, self._start(bound, chosen.tuning.smoothness), chosen.tuning.smoothness)
        return final if isinstance(final, Infeasible) else replace(final, futures=chosen.futures, trials=chosen.trials)

    def _prepared(self, bound: BoundFit, start: Start, fixed: Smoothness) -> tuple[Description, Tuning, Decisions]:
        """The description with its spreads and smoothness settled, and where to start solving it."""
        tuning, near = tuned(bound, self.solver, start, fixed, self.settings.seed)
        begin = near
        if self.flow:
            begin = bound.declared() if self.flow.pi0 else start.outcome.decisions
        description = described(bound, near, tuning)
        if isinstance(self.solver, ProgramSolver) and not self.flow and not needs_tuning(bound, fixed):
            begin = self.solver.on_a_copy(description, begin) or begin  # So far it has met only the forgiving loss.
        return description, replace(tuning, held=self._held or tuning.held), begin

    def _stated(self, common: float | None = None) -> Smoothness:
        """A basis is smooth already, so by default it has no penalty."""
        return {
            name: next((m for m in (own.penalty, common) if m is not None), 0.0 if own.basis else None)
            for name, own in self.problem.varying.items()
        }

    def _start(self, bound: BoundFit, fixed: Smoothness) -> Start:
        """The paper's scheme sets out from the declared values, so it needs a better start only to be tuned."""
        as_declared = self.flow and self.flow.pi0 and not needs_tuning(bound, fixed)
        return first_run(bound, None if as_declared else self.solver)

    def _solve(
        self, bound: BoundFit, start: Start, fixed: Smoothness, judge: Judge | None = None
    ) -> RateFit | Infeasible:
        description, tuning, begin = self._prepared(bound, start, fixed)
        log.info("Fitting the rates")
        constants = {**description.constants, **{name: (value, value) for name, value in tuning.held.items()}}
        begin = replace(begin, constants={**begin.constants, **tuning.held})
        found = self.solver.solve(replace(description, constants=constants), begin, judge)
        return found if isinstance(found, Infeasible) else RateFit(found, description, tuning, futures(self.problem))

    def _choose(self, trial: BoundFit) -> RateFit | Infeasible:
        problem, validation = self.problem, Validation(self.problem, trial)
        stated = self._stated(*problem.smoothness[:1])
        start = self._start(trial, stated)
        candidates = [self._stated(m) for m in problem.smoothness]
        candidates = [each for i, each in enumerate(candidates) if each not in candidates[:i]]
        if None in stated.values():
            tuning = tuned(trial, self.solver, start, stated, self.settings.seed)[0]
            likeliest, self._held = tuning.smoothness, tuning.held
            candidates = [{n: f * likeliest[n] if m is None else m for n, m in stated.items()} for f in FACTORS]
        scored, trials, failure = [], list[dict[str, Any]](), ""
        for fixed in candidates or [stated]:
            log.info("Trying a smoothness of %s", figure(min(m or 0 for m in fixed.values()), 3))
            try:
                fit = self._solve(trial, start, fixed, judge=validation)
            except SolveError as error:
                failure = str(error)
                trials.append({"smoothness": dict(fixed), "future": None, "error": None})
                continue
            if isinstance(fit, Infeasible):
                return fit
            for rule, score in validation.errors(fit.found.outcome.decisions, fit.found.outcome.run).items():
                scored.append((score, replace(fit, futures=futures(problem, rule))))
                trials.append({"smoothness": dict(fixed), "future": rule, "error": score})
        if not scored:
            raise SolveError(failure)
        return replace(min(scored, key=lambda pair: pair[0])[1], trials=tuple(trials))
