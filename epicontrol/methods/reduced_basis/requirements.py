"""Whether a reduced basis can serve a fit, and a forecast from it."""

import math
from collections.abc import Iterable, Iterator

from epicontrol.errors import InputError, at_key
from epicontrol.inference.balance import OTHERWISE
from epicontrol.inference.rates import futures
from epicontrol.methods.reduced_basis.bank import Collapse
from epicontrol.methods.reduced_basis.method import ReducedBasis
from epicontrol.methods.reduced_basis.modes import reach_of, span_of
from epicontrol.methods.reduced_basis.points import from_rows, slopes_of
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import several_members
from epicontrol.problems.simulate import Simulate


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


def require_for_later(later: Iterable[Forecast | Simulate | Control], method: ReducedBasis) -> None:
    """Of the problems that follow the fit in a study."""
    for problem in later:
        if isinstance(problem, Forecast):
            with at_key("forecast"):
                require_reach(problem, method)
        elif len(method.sizes) > 1:
            raise InputError(f"{several_members(method.sizes)}.", (problem.section,))


def reach_warnings(fit: Fit, later: Iterable[Forecast | Simulate | Control], method: ReducedBasis) -> Iterator[str]:
    clock, bound = fit.clock, fit.bind()
    reach = span_of(method, bound).reach
    for problem in (problem for problem in later if not isinstance(problem, Forecast) and _follows_modes(fit)):
        start = getattr(problem, "start", None)
        if (bound.without_data.start if start is None else clock.time(start)) + problem.horizon > reach + 1e-9:
            yield (
                f"The basis reaches only to {clock.label(reach)}. From then on, [{problem.section}] holds the rates "
                "at their last values. Raise the method's reach to follow the modes further."
            )


def _follows_modes(fit: Fit) -> bool:
    return any(rule == "basis" for rule in rules_of(fit).values())


def rules_of(fit: Fit) -> dict[str, str]:
    return futures(fit, (*fit.future, "basis")[0])


def require_reach(problem: Forecast, method: ReducedBasis) -> None:
    clock = problem.fit.clock
    if _follows_modes(problem.fit) and problem.horizon > (reach := reach_of(method, clock)) * (1 + 1e-9):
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
