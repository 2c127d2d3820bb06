"""The profile likelihood of one estimate: the best fit with it held at each of several values."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError, at_key, nearest
from epicontrol.language.declaration import number
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult

INSIDE, FAR = 3.841459, 8.0
"""The deviance at the ends of a 95% interval, and that at which a profile stops."""
STRIDE, MOST_STEPS = 0.2, 30
"""How far each step aims to raise the root of the deviance, and the most steps to either side."""

Refit = Callable[[Fit], FitResult]


def profile(result: FitResult, name: str, values: Iterable[float] | None, refit: Refit) -> pd.DataFrame:
    """A row for each of `values`; by default, for enough to pass both ends of the 95% interval, or to reach a bound."""
    if not isinstance(name, str) or name not in result.parameters:
        raise InputError(
            f"'{name}' is not one of the fit's estimated constants. {nearest(str(name), result.parameters)}"
        )
    if result.aic is None:
        raise InputError(f'{result.method} maximises no likelihood, so it has no profile. Fit with "collocation".')
    lower, upper = result.problem.estimate[name].range
    if values is None:
        fits = [result, *_outwards(result, name, lower, refit), *_outwards(result, name, upper, refit)]
    else:
        with at_key("values"):
            values = [number(value) for value in (values if isinstance(values, Iterable) else [values])]
        if outside := [value for value in values if not lower <= value <= upper]:
            raise InputError(f"{outside[0]:g} is outside the bounds of {name}, {lower:g} to {upper:g}. Leave it out.")
        fits = [fit for value in values if (fit := refit(_held(result, name, value))).ok]
    rows = [{name: fit.parameters[name], "objective": fit.objective, **fit.parameters} for fit in fits]
    table = pd.DataFrame(rows, columns=list(dict.fromkeys([name, "objective", *result.parameters])))
    deviance = 2 * (table["objective"] - np.fmin(result.objective or 0, table["objective"].min()))
    table.insert(2, "deviance", deviance, allow_duplicates=True)
    table.insert(3, "inside", deviance <= INSIDE, allow_duplicates=True)
    return table.sort_values(name, ignore_index=True)


def _outwards(result: FitResult, name: str, edge: float, refit: Refit) -> Iterator[FitResult]:
    """Fits from the estimate towards an `edge` of its bounds, each starting from the last."""
    assert result.objective is not None
    last, value, height = result, result.parameters[name], 0.0
    step = np.sign(edge - value) * 0.01 * (abs(value) or min(abs(edge), 1))
    for _ in range(MOST_STEPS):
        if value == edge or height**2 > FAR:
            return
        ahead = edge if abs(step) >= abs(edge - value) else value + step
        fit = refit(_held(last, name, ahead))
        reached = np.inf if fit.objective is None else np.sqrt(2 * max(fit.objective - result.objective, 0))
        step = (ahead - value) * np.clip(STRIDE / max(abs(reached - height), 1e-9), 0.1, 3)
        if reached - height < 3 * STRIDE:
            last, value, height = fit, ahead, reached
            yield fit


def _held(near: FitResult, name: str, value: float) -> Fit:
    """The problem with `name` pinned by its bounds, the estimates of `near` as first guesses, and its smoothness."""
    problem = near.problem
    upper, sliver = problem.estimate[name].range[1], 1e-10 * (abs(value) or 1e-3)
    bounds = (value, value + sliver) if value + sliver <= upper else (value - sliver, value)
    keys: dict[str, Any] = {"estimate": {**problem.estimate, name: problem.estimate[name].replace(bounds=bounds)}}
    if problem.varying:
        keys["varying"] = {
            n: own.replace(smoothness=near.varying[n]["smoothness"]) for n, own in problem.varying.items()
        }
    return problem.replace(model=problem.model.with_values(**{**near.parameters, name: value}), **keys)
