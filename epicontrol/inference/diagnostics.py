"""Checks of any fit: its errors, its residuals, and which estimates its bounds set."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from epicontrol.errors import Check
from epicontrol.language.wording import figure, listed, percent
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Description, bounds_of
from epicontrol.problems.noise import EXACT, Binomial
from epicontrol.problems.observation import Column
from epicontrol.simulation.run import Run

NORMAL_95 = 1.959964
OPEN = 0.5
"""An estimate is open when its 95% range reaches further than this share of its mean size."""
UNSEEN = 1e-4
"""What is left of the effects of several estimates when they cancel."""

SEPARATION = "Separation"
SEPARATED = Check(SEPARATION, True, "The data tell the estimates apart.")
OFF_BOUNDS = Check("Bounds", True, "No estimate is on a bound.")


def unit_columns(matrix: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(matrix, axis=0)
    return matrix / np.where(norms > 0, norms, 1)


def bounds_check(bound: BoundFit, description: Description, decisions: Decisions) -> Check:
    if not (touching := list(_on_bounds(bound, description, decisions))):
        return OFF_BOUNDS
    cure = "Widen a bound, unless it is a real limit."
    return Check("Bounds", False, f"A bound, not the data, sets {listed(touching)}. {cure}")


def flat_checks(bound: BoundFit, decisions: Decisions) -> Iterator[Check]:
    """A basis whose terms all lean the wrong way ends up flat, since none of them may be subtracted."""
    for name, rate in bound.without_data.rates.items():
        values = decisions.policy[name].values
        one_way = rate.basis and not rate.basis.signed and np.ptp(rate.terms, axis=0).any()
        if one_way and np.ptp(values) < 1e-4 * values[0]:
            cure = "If it may move against its terms, as a falling line does, give it signed = true."
            yield Check("Basis", False, f"{name} comes out flat, with no coefficient allowed below 0. {cure}")


def _on_bounds(bound: BoundFit, description: Description, decisions: Decisions) -> Iterator[str]:
    for name, rate in description.rates.items():
        for edge in rate.bounds:
            if share := np.mean(np.abs(decisions.policy[name].values - edge) < 1e-3 * description.variables[name].size):
                yield f"{name} (at {figure(edge)} for {percent(share)} of the time)"
    for name, edges in bounds_of(description.constants).items():
        for edge in edges:
            if abs(decisions.constants[name] - edge) < 1e-3 * description.variables[name].size:
                yield f"{bound.names[name]} (at {figure(edge)})"


def autocorrelation(residuals: np.ndarray) -> float:
    """Between neighbours."""
    return float(residuals[1:] @ residuals[:-1] / (residuals @ residuals or 1))


def correlated(correlation: float, rows: int) -> bool:
    """Whether independent residuals would seldom have this much: once in a few hundred fits."""
    return bool(correlation > 2.5 / np.sqrt(rows))


def residual_correlation(column: Column, mean: np.ndarray, sd: float) -> float:
    """nan if the residuals are too few or too small to tell."""
    y = column.noise.y
    if len(y) < 4 or np.abs(y - mean).max() <= 10 * EXACT * np.abs(y).max():
        return np.nan
    return autocorrelation((y - mean) * (column.noise.half_widths == 0) / column.noise.scatter(mean, sd))


def correlation_check(column: Column, mean: np.ndarray, sd: float) -> Check:
    """Whether the model misses a clear pattern. A running total gets less benefit of the doubt."""
    y, name = column.noise.y, f"Residuals of {column.name}"
    if np.isnan(correlation := residual_correlation(column, mean, sd)):
        return Check(name, True, "The residuals are too few or too small to test for correlation.")
    running = column.kind == "total"
    if correlation <= (0 if running else 0.5) or not (running or correlated(correlation, len(y))):
        return Check(name, True, f"The correlation of neighbouring residuals is {correlation:.2f}.")
    cure = "The model misses a pattern in the data."
    if column.kind == "level":
        cure += " If the column is a running total, fit its increases with new(...)."
    if running:
        cure = "A running total carries each error into every later row: fit its increases with new(...)."
    return Check(
        name,
        False,
        f"The residuals of {column.name} are correlated ({correlation:.2f} between neighbours), so the rows say less "
        f"than their number suggests. {cure}",
    )


def noise_checks(column: Column, mean: np.ndarray, free_share: float) -> Iterator[Check]:
    noise, name = column.noise, f"Noise of {column.name}"
    if isinstance(noise, Binomial) and np.any((mean > 0.999 * noise.trials) & (noise.y < 0.9 * noise.trials)):
        detail = f"The model's chance for {column.name} reaches {figure(np.max(mean / noise.trials), 3)}."
        yield Check(name, False, f'{detail} With trials, value is the chance of each, as in "I / N".')
    elif noise.refuses and np.any((mean < noise.floor) & (noise.y > 0)):
        detail = f"The model gives 0 for a row where {column.name} is above 0, which distorts the fit."
        yield Check(name, False, f"{detail} Start the model earlier, or estimate its initial values.")
    elif not noise.has_spread and (excess := dispersion(column, mean, free_share)):
        kind = "binomial" if isinstance(noise, Binomial) else "Poisson"
        detail = f"{column.name} varies {figure(excess, 2)} times as much as {kind} noise allows"
        yield Check(name, False, f'{detail}, so its large counts weigh too much. Use "negative_binomial".')


def dispersion(column: Column, mean: np.ndarray, free_share: float) -> float:
    """How many times its declared variance a column has; or 0, where chance or an estimated spread explains that."""
    if column.estimates_spread or (dof := free_share * len(mean)) <= 0:
        return 0.0
    excess = float(np.sum(column.noise.residuals(mean, column.observation.sd or 0) ** 2) / dof)
    return excess if excess > 1.5 + 4 / np.sqrt(dof) else 0.0


def informative(column: Column, run: Run) -> Column:
    """Without any count where the model gives none at all, as at a start from 0. That says nothing of the noise."""
    noise, filled, mean = column.noise, column.filled.copy(), column.mean(run)
    if noise.refuses and (kept := mean > 1e-3 * noise.y - noise.floor).any():
        filled[filled], noise = kept, noise.only(kept)
    return replace(column, noise=noise, filled=filled)


def as_observed(column: Column, run: Run) -> Column:
    """With the noise that its rows show: no stated spread or weight, and no Poisson noise that they refute."""
    column = replace(informative(column, run), observation=column.observation.replace(sd=None, weight=1))
    return replace(column, noise=column.noise.overdispersed()) if dispersion(column, column.mean(run), 1) else column


ADRIFT = 0.25
"""The `share_missed` past which a whole run misleads."""


def percentage_errors(predicted: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """nan where the observed value is 0."""
    return np.asarray(100 * np.abs(predicted - observed) / np.where(observed != 0, np.abs(observed), np.nan))


def mean_percentage_error(predicted: np.ndarray, observed: np.ndarray) -> float | None:
    """Over the rows that are neither blank nor 0."""
    errors = percentage_errors(predicted, observed)[np.abs(observed) > 0]
    return float(errors.mean()) if len(errors) else None


def mean_share(columns: Iterable[tuple[np.ndarray, np.ndarray]], unit: float = np.inf) -> float:
    """The mean of total absolute error over total observed, for each column's predicted and observed values.

    In a column that is 0 throughout, each row counts as one `unit`.
    """
    shares = [np.abs(own - y).sum() / (np.abs(y).sum() or unit * max(len(y), 1)) for own, y in columns]
    return float(np.nan_to_num(np.mean(shares), nan=np.inf, posinf=np.inf))


def share_missed(bound: BoundFit, predicted: list[np.ndarray], after: float) -> float:
    """The `mean_share` of the fitted rows that come after a time."""
    columns = []
    for column, values in zip(bound.columns, predicted, strict=True):
        later = bound.times[column.filled] > after
        columns.append((values[column.filled][later], column.noise.y[later]))
    return mean_share(columns)


def rate_summary(bound: BoundFit, decisions: Decisions, name: str, future: str) -> dict[str, Any]:
    values, basis = decisions.policy[name].values, bound.without_data.rates[name].basis
    found: dict[str, Any] = {"future": future, "first": float(values[0]), "last": float(values[-1])}
    if basis:
        terms = {term: float(c) for term, c in zip(basis.names, bound.coefficients(decisions, name), strict=True) if c}
        found |= {"coefficients": terms, "degrees_of_freedom": float(len(terms))}
    return found
