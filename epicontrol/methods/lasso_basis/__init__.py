"""The Lasso basis: a fit by regression, with its penalty chosen on any validation rows."""

import logging
from collections.abc import Iterator
from functools import partial
from typing import Any

from epicontrol.inference.outlook import data_run
from epicontrol.inference.rates import Validation, futures
from epicontrol.methods.lasso_basis.assessment import assessed
from epicontrol.methods.lasso_basis.regression import regress, regressor_of, require_keys, require_searchable
from epicontrol.methods.lasso_basis.settings import LassoSettings
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import Matched
from epicontrol.solving.method import Context, require_bases
from epicontrol.solving.solution import Solution

log = logging.getLogger("epicontrol")

SHARES = (0.01, 0.1, 1, 10)
"""With validation rows and no penalty given, it is tried at 0, and where it would be these shares of the loss."""


class LassoBasis(LassoSettings):
    """Regression of each row's change on the model's flows, for a fit with `states` (Calafiore et al., 2020).

    It matches one step at a time and not a whole run, so its status is "feasible".

    Args:
        penalty: λ, the weight on the sum of the coefficients' sizes. A list is chosen from on the validation rows.
            By default 0, or with validation rows the best of a few that suit the data.
        forgetting: Each step's weight is this to the power of its age, in the model's unit of time.
        grid: For a constant that does not enter linearly, a number of evenly spaced values or a list. By default
            the values are log-spaced, and the best is refined.
        scale: An expression of the compartments that divides each step's errors, such as "I".
        solver: "nnls", SciPy's active-set method; or "ipopt" or "cyipopt" for the same problem.
    """

    tables = ("rate_points", "profile")

    def require_fit(self, problem: Fit, starting: bool = False) -> None:
        require_bases(problem)
        require_keys(problem, self, starting=starting)
        require_searchable(regressor_of(problem, self, validating=True), self)

    def require_as_start(self, problem: Fit) -> None:
        self.require_fit(problem, starting=True)

    def matched(self, problem: Fit) -> Matched:
        return "steps"

    def fit(self, problem: Fit, context: Context) -> Solution:
        penalty, rule = (*self.penalty, 0.0)[0], None
        trials = tuple(self._trials(problem, context)) if problem.validate else ()
        if trials:
            best = min(trials, key=lambda trial: trial["error"])
            penalty, rule = best["penalty"], best["future"]
        log.info("Regressing")
        regressor = regressor_of(problem, self, validating=False)
        found = regress(regressor, self, penalty, context.effort, context.verbose)
        return assessed(regressor, found, self, futures(problem, rule), trials)

    def first_guess(self, problem: Fit, context: Context) -> Fit:
        """With a regression's estimates as the declared values. It reads no validation row."""
        regressor = regressor_of(problem, self, validating=True)
        found = regress(regressor, self, (*self.penalty, 0.0)[0], context.effort, False).decisions
        model = problem.model.replace(start=regressor.bound.model.start)
        return problem.replace(model=model.with_values(**found.constants, **found.policy))

    def _trials(self, problem: Fit, context: Context) -> Iterator[dict[str, Any]]:
        log.info("Choosing the penalty")
        regressor = regressor_of(problem, self, validating=True)
        trial, validation = regressor.bound, Validation(problem, regressor.bound)
        with_penalty = partial(regress, regressor, self, effort=context.effort, verbose=context.verbose)
        fits = [with_penalty(penalty) for penalty in self.penalty or (0.0,)]
        if not self.penalty and fits[0].size and any(own.basis for own in problem.varying.values()):
            fits += [with_penalty(share * fits[0].loss / fits[0].size) for share in SHARES]
        for each in fits:
            for rule, error in validation.errors(each.decisions, data_run(trial, each.decisions)).items():
                yield {"penalty": each.penalty, "future": rule, "error": error}
