"""A result's sentences in the words of its model's labels."""

from dataclasses import replace
from typing import Any, TypeVar

from epicontrol.language.expression.tree import stem
from epicontrol.model.keys import glossary_of
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result

R = TypeVar("R", bound=Result)


def with_labels(result: R) -> R:
    """With labels for the symbols in its message, warnings and checks. Names of checks, keys and tables keep theirs."""
    if not result.problem.model.labels:
        return result
    told = glossary_of(result.problem.model).without(_other_quantities(result)).sentence
    changed: dict[str, Any] = {
        "message": told(result.message),
        "warnings": tuple(map(told, result.warnings)),
        "checks": tuple(check._replace(detail=told(check.detail)) for check in result.checks),
    }
    if isinstance(result, Plan):
        changed["optimum"] = result.optimum and with_labels(result.optimum)
        changed["alternatives"] = tuple(
            {**own, "message": told(own["message"]), "warnings": list(map(told, own["warnings"]))}
            for own in result.alternatives
        )
    return replace(result, **changed)


def _other_quantities(result: Result) -> set[str]:
    """The observed columns that are not what their names are in the model, such as a column H of `new(H)`."""
    if not isinstance(result, FitResult | ForecastResult):
        return set()
    fit = result.problem if isinstance(result, FitResult) else result.problem.fit
    return {stem(name) for name, own in fit.observed.items() if own.value != name}
