"""Whether a reduced basis can serve a fit, and a forecast from it."""

import math

from epicontrol.errors import InputError
from epicontrol.methods.reduced_basis.collapse import Collapse
from epicontrol.methods.reduced_basis.method import ReducedBasis
from epicontrol.methods.reduced_basis.points import from_rows, slopes_of
from epicontrol.methods.reduced_basis.span import reach_of, span_of
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast

OTHERWISE = 'use method = "collocation"'


def routine_of(problem: Fit, method: ReducedBasis) -> str:
    return method.routine or ("rates" if problem.states else "counts")


def require_served(problem: Fit, method: ReducedBasis) -> None:
    _require_keys(problem, method)
    bound = problem.bind()
    if problem.states:
        from_rows(bound)
    else:
        slopes_of(bound.without_data)
    span_of(method, bound)
    Collapse(method, bound.without_data)


def require_reach(problem: Forecast, method: ReducedBasis) -> None:
    fit, clock = problem.fit, problem.fit.clock
    follows = any((own.future or (*fit.future, "basis")[0]) == "basis" for own in fit.varying.values())
    if follows and problem.horizon > (reach := reach_of(method, clock)) * (1 + 1e-9):
        raise InputError(
            f"This is beyond the basis's reach: its modes end {clock.length(reach)} after the last row. Shorten it, "
            f'or fit with method = {{ name = "reduced_basis", reach = {problem.horizon:g} }}.',
            ("horizon",),
        )


def _require_keys(problem: Fit, method: ReducedBasis) -> None:
    for key in (key for key in ("validate", "smoothness") if getattr(problem, key)):
        raise InputError(
            f"reduced_basis has no setting to choose, and no smoothness. Remove this, or {OTHERWISE}.", (key,)
        )
    for name, own in problem.varying.items():
        for key in (key for key in ("basis", "smoothness") if getattr(own, key)):
            message = f"reduced_basis learns each rate's shape from the bank. Remove this, or {OTHERWISE}."
            raise InputError(message, ("varying", name, key))
        if method.reduction == "bounded_greedy" and not 0 < own.bounds[1] < math.inf:
            message = "bounded_greedy keeps a rate under its upper bound, and this has none. Write [0, upper]."
            raise InputError(message, ("varying", name))
    if not method.sizes[0] and not method.exponential:
        raise InputError("With no modes and no exponential, nothing is left to fit. Raise it.", ("method", "sizes"))
    if routine_of(problem, method) == "rates":
        if not problem.states:
            raise InputError(
                'The rates are read from every compartment. Give states, as in { I = "positives", R = "removed", '
                'S = "N - I - R" }; or use routine = "counts".',
                ("method", "routine"),
            )
        for key in (key for key in ("estimate", "subject_to") if getattr(problem, key)):
            message = 'The routine "rates" fits the varying rates alone. Remove this, or use routine = "counts".'
            raise InputError(message, (key,))
