"""Fits by regression: the choice among settings on any validation rows, and then the search."""

import logging
from collections.abc import Iterator
from typing import Any

from epicontrol.inference.outlook import data_run
from epicontrol.inference.rates import Validation, futures
from epicontrol.methods.lasso_basis.assessment import assessed
from epicontrol.methods.lasso_basis.method import LassoBasis
from epicontrol.methods.lasso_basis.regression import regress, regressor_of
from epicontrol.model.model import Model
from epicontrol.problems.fit import Fit
from epicontrol.solving.effort import Effort
from epicontrol.solving.solution import Estimates

log = logging.getLogger("epicontrol")

SHARES = (0.01, 0.1, 1, 10)
"""With validation rows and no penalty given, it is tried at 0, and where it would be these shares of the loss."""


def fit(problem: Fit, method: LassoBasis, effort: Effort, verbose: bool) -> Estimates:
    penalty, rule = (*method.penalty, 0.0)[0], None
    trials = tuple(_trials(problem, method, effort, verbose)) if problem.validate else ()
    if trials:
        best = min(trials, key=lambda trial: trial["error"])
        penalty, rule = best["penalty"], best["future"]
    log.info("Regressing")
    regressor = regressor_of(problem, method, validating=False)
    found = regress(regressor, method, penalty, effort, verbose)
    return assessed(regressor, found, method, futures(problem, rule), trials)


def first_guess(problem: Fit, method: LassoBasis, effort: Effort) -> Model:
    """The model with a regression's estimates as its declared values. It reads no validation row."""
    regressor = regressor_of(problem, method, validating=True)
    found = regress(regressor, method, (*method.penalty, 0.0)[0], effort, False).decisions
    return problem.model.replace(start=regressor.bound.model.start).with_values(**found.constants, **found.policy)


def _trials(problem: Fit, method: LassoBasis, effort: Effort, verbose: bool) -> Iterator[dict[str, Any]]:
    log.info("Choosing the penalty")
    regressor = regressor_of(problem, method, validating=True)
    trial, validation = regressor.bound, Validation(problem, regressor.bound)
    fits = [regress(regressor, method, penalty, effort, verbose) for penalty in method.penalty or (0.0,)]
    if not method.penalty and fits[0].size and any(own.basis for own in problem.varying.values()):
        fits += [regress(regressor, method, share * fits[0].loss / fits[0].size, effort, verbose) for share in SHARES]
    for each in fits:
        for rule, error in validation.errors(each.decisions, data_run(trial, each.decisions)).items():
            yield {"penalty": each.penalty, "future": rule, "error": error}
