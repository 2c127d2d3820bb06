"""Solves a Fit. Spreads are held while the NLP is solved, and re-estimated between solves."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.methods.check import Checker, Outcome
from epicontrol.methods.choice import Settings
from epicontrol.methods.feasibility import Infeasible
from epicontrol.methods.guessing import Guess, Predictor, guesses
from epicontrol.methods.intervals import SEPARATION, assess, scales
from epicontrol.methods.optimise import Accuracy, Answer, Effort, Optimiser
from epicontrol.methods.search import search
from epicontrol.methods.simulation import extremes
from epicontrol.methods.verdict import as_warnings, common_checks, how_solved, status
from epicontrol.model.diagnose import model_warnings, run_warnings
from epicontrol.model.equations import Equations
from epicontrol.model.reproduction import reproduction_number
from epicontrol.model.structure import Structure
from epicontrol.model.wording import figure, listed
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult, table

log = logging.getLogger("epicontrol")

MAX_ROUNDS = 30


def prepare(problem: Fit, settings: Settings, effort: Effort) -> tuple[Optimiser, list[Decisions], Outcome]:
    """The optimiser, where it should start, and the outcome there."""
    predictor = Predictor(problem.bind())
    return _optimiser(predictor, _guesses(predictor, settings), settings, effort)


def fit(problem: Fit, settings: Settings) -> FitResult:
    predictor, effort = Predictor(problem.bind()), settings.effort()
    declared = Structure(Equations(predictor.fit.model))
    warnings = (*model_warnings(declared), *problem.data_warnings(predictor.fit.columns))
    found: dict[str, Any] = {"problem": problem, "warnings": warnings}
    try:
        starts = _guesses(predictor, settings)
        for _ in range(MAX_ROUNDS):
            optimiser, decisions, best = _optimiser(predictor, starts, settings, effort)
            verdict = search(optimiser, decisions, best)
            if isinstance(verdict, Infeasible):
                found |= {"message": verdict.message, "nearest": verdict.nearest}
                return FitResult(status="infeasible", **found, **how_solved(effort))
            answer, held = _onto_bounds(optimiser, verdict), starts[0].spreads
            starts = [predictor.guess(np.array(list(answer.outcome.decisions.constants.values())))]
            if np.allclose(list(held.values()), list(starts[0].spreads.values()), rtol=1e-3, atol=0):
                break
        else:
            answer = replace(answer, doubt="the spreads of the columns did not settle; fix them with sd")
    except SolveError as error:
        return FitResult(status="failed", message=str(error), **found, **how_solved(effort))
    return _solved(
        FitResult(status=status(answer), message="", **found, **how_solved(effort)), predictor, answer, starts[0]
    )


def _guesses(predictor: Predictor, settings: Settings) -> list[Guess]:
    log.info("Searching for a starting point")
    return guesses(predictor, settings.seed)


def _optimiser(
    predictor: Predictor, starts: list[Guess], settings: Settings, effort: Effort
) -> tuple[Optimiser, list[Decisions], Outcome]:
    first = starts[0]
    description = predictor.fit.describe(first.spreads)
    if not np.isfinite(first.cost):
        fault = Checker(description).check(predictor.decisions(first.values)).fault
        undefined = "An observed expression is undefined, or an initial value negative, at every guess tried."
        raise SolveError(fault or f"{undefined} Check them, and declare better first guesses.")
    sizes, curvature = scales(predictor, first.values, first.spreads)
    checker = Checker(replace(description, sizes=sizes))
    best = checker.check(predictor.decisions(first.values))
    # Near-exact data make the cost so steep that, scaled by its own size, its gradient would be all rounding.
    size = max(1, 1e-3 * curvature)
    accuracy = Accuracy(states=1e-5, cost=1e-5, negligible=max(0.01, 1e-8 * size), least_size=size)
    optimiser = replace(settings.optimiser(checker, best, accuracy, effort), warm=best.holds)
    return optimiser, [predictor.decisions(start.values) for start in starts], best


def _onto_bounds(optimiser: Optimiser, answer: Answer) -> Answer:
    """Move an estimate that is near a bound onto it, if that is no worse. IPOPT's barrier keeps it just inside."""
    description = optimiser.description
    for name, bounds in description.constants.items() if optimiser.backend.extend is None else ():
        constants = answer.outcome.decisions.constants
        for bound in bounds:
            if 0 < abs(constants[name] - bound) < 0.01 * description.sizes[name]:
                moved = optimiser.checker.check(Decisions({**constants, name: bound}), answer.mesh)
                if moved.rank <= answer.outcome.rank:
                    answer = replace(answer, outcome=moved)
    return answer


def _solved(result: FitResult, predictor: Predictor, answer: Answer, final: Guess) -> FitResult:
    log.info("Working out intervals")
    bound, run, clock = predictor.fit, answer.outcome.run, predictor.description.clock
    parameters = {bound.names[name]: value for name, value in answer.outcome.decisions.constants.items()}
    model = bound.model.with_values(**parameters)
    structure = Structure(Equations(model))
    assessment = assess(predictor, final.values, final.spreads)
    checks = (*common_checks(predictor.description, answer), *assessment.checks)
    fitted = {column.name: column.predict(run) for column in bound.columns}
    observed = {name: result.problem.data.numbers(name) for name in fitted}
    columns, curves = {}, {}
    for column in bound.columns:
        name, counts = column.name, column.observation.counts_new
        columns[name] = {
            "noise": column.observation.noise,
            "sd": final.spreads[name] or None,
            "rows": int(column.filled.sum()),
            "squared_error": float(np.nansum((fitted[name] - observed[name]) ** 2)),
        }
        curves[name] = (bound.times, fitted[name]) if counts else (run.times, run.of(column.every_row.loss))
    r0 = reproduction_number(structure)
    estimates = listed(f"{name} = {figure(value)}" for name, value in parameters.items())
    gives = f", which gives R0 = {figure(r0, 3)}" if r0 and "R0" not in parameters else ""
    if any(check.name == SEPARATION and not check.passed for check in checks):
        gives = ", but other values fit about as well"
    return replace(
        result,
        message=f"The model fits {listed(fitted)} best with {estimates}{gives}.",
        warnings=(*dict.fromkeys([*result.warnings, *run_warnings(structure, run)]), *as_warnings(checks)),
        checks=checks,
        r0=r0,
        tables={"observed": table(clock, bound.times, observed), "fitted": table(clock, bound.times, fitted)},
        objective=final.cost + answer.solution.added_cost,
        added=answer.solution.added,
        parameters=parameters,
        intervals=assessment.intervals,
        columns=columns,
        end_state=extremes(structure, run)["final"],
        fitted_model=model,
        curves=curves,
    )
