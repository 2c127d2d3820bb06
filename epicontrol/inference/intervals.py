"""How well the data determine a fit of constants, by its Fisher information."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from epicontrol.errors import Check
from epicontrol.inference.diagnostics import (
    OFF_BOUNDS,
    SEPARATED,
    SEPARATION,
    UNSEEN,
    correlation_check,
    noise_checks,
    unit_columns,
)
from epicontrol.inference.predictor import Predictor
from epicontrol.language.wording import figure, listed
from epicontrol.simulation.run import Run

WEAK = 0.03
"""What is left of the effects of several estimates when they nearly cancel."""


def sensitivities(predictor: Predictor, values: np.ndarray, spreads: Mapping[str, float]) -> np.ndarray:
    """d(mean)/d(estimate) for each observed cell, in standard deviations of that cell, by central differences."""
    bounds, declared = predictor.bounds, predictor.description.system.constants
    found, pending = np.zeros((len(values), sum(len(c.noise.y) for c in predictor.fit.columns))), np.arange(len(values))
    usual = [
        abs(declared[name]) or min(high - low, 1) for name, low, high in zip(predictor.names, *bounds, strict=True)
    ]
    # A value that has gone to zero says nothing of its scale, so a step that has no effect is enlarged.
    for sizes in (np.abs(values), usual):
        low, high = (np.clip(values + sign * 1e-4 * np.diag(sizes)[pending], *bounds) for sign in (-1, 1))
        means = [own[0] for own in predictor.around(np.vstack([values, low, high])[None])]
        pairs = zip(predictor.fit.columns, means, strict=True)
        scatter = [c.noise.scatter(own[0], spreads[c.name]) / np.sqrt(c.observation.weight) for c, own in pairs]
        below, above = np.split(np.hstack(means)[1:], 2)
        change, steps = np.nan_to_num(above - below), (high - low).sum(axis=1, keepdims=True)
        found[pending] = change / np.concatenate(scatter) / np.where(steps, steps, 1)
        if not len(pending := pending[~(np.abs(change).max(axis=1) > 1e-8 * np.abs(below).max(axis=1))]):
            break
    return found.T


def scales(predictor: Predictor, values: np.ndarray, spreads: Mapping[str, float]) -> tuple[dict[str, float], float]:
    """Each estimate's size, and the cost's largest curvature in those units.

    A size is the estimate's value, or the change that the data would just notice if that is larger.
    """
    norms = np.linalg.norm(sensitivities(predictor, values, spreads), axis=0)
    with np.errstate(divide="ignore"):
        noticed = np.minimum(1 / norms, predictor.bounds[1] - predictor.bounds[0])
    sizes = np.maximum(np.abs(values), np.where(np.isfinite(noticed), noticed, 1))
    return dict(zip(predictor.names, map(float, sizes), strict=True)), float(np.max(norms * sizes) ** 2)


@dataclass(frozen=True)
class Assessment:
    checks: list[Check]
    open: list[str]


def assess(predictor: Predictor, values: np.ndarray, spreads: Mapping[str, float], run: Run) -> Assessment:
    """Which estimates are open, and the checks of the bounds and the residuals."""
    fit, bounds = predictor.fit, predictor.bounds
    names = [fit.names[name] for name in predictor.names]
    cells = sum(len(column.noise.y) for column in fit.columns)
    sensitivity = sensitivities(predictor, values, spreads)
    dof = cells - int(np.linalg.matrix_rank(unit_columns(sensitivity), tol=UNSEEN))
    estimated = any(spreads[c.name] and not c.observation.sd for c in fit.columns)
    inflation, tails = (np.sqrt(cells / dof), dof) if estimated and dof > 0 else (1.0, np.inf)
    design = np.vstack([sensitivity / inflation, np.diag(np.sqrt(predictor.prior_derivatives(values[None])[1][0]))])
    norms = np.linalg.norm(design, axis=0)
    _, strengths, directions = np.linalg.svd(unit_columns(design), full_matrices=False)
    # An estimate's slight share in a direction that the data do not see is rounding, and must not widen its interval.
    directions[(strengths < UNSEEN)[:, None] & (np.abs(directions) < UNSEEN)] = 0
    root = (directions / np.maximum(strengths, 1e-15)[:, None] / np.where(norms > 0, norms, 1)).T
    root[norms == 0] = np.inf
    half_widths = stdtrit(tails, 0.975) * np.linalg.norm(root, axis=1)
    means = [column.mean(run) for column in fit.columns]
    residuals = [correlation_check(c, mean, spreads[c.name]) for c, mean in zip(fit.columns, means, strict=True)]
    if estimated and dof <= 0:
        detail = (
            f"There are only {cells} observations for {len(values)} estimates, so none is left to measure the noise."
        )
        residuals.append(Check("Observations", False, f"{detail} Add data, or estimate less."))
    groups = _inseparable(names, norms, strengths, directions, vague=half_widths > np.abs(values))
    checks = [*_bounds(names, values, bounds), *_separation(groups), *residuals]
    for column, mean in zip(fit.columns, means, strict=True):
        checks += noise_checks(column, mean, dof / cells)
    unknown = [name for name in names if any(name in group for group in groups)]
    return Assessment(checks, unknown)


def _bounds(names: list[str], values: np.ndarray, bounds: np.ndarray) -> Iterator[Check]:
    sides = [
        (n, side, v)
        for side, edge in zip(("lower", "upper"), bounds, strict=True)
        for n, v, e in zip(names, values, edge, strict=True)
        if v == e
    ]
    for name, side, value in sides:
        yield Check(
            "Bounds",
            False,
            f"{name} is on its {side} bound, {figure(value)}: the bound sets it, not the data. "
            "Widen the bound, unless it is a real limit.",
        )
    if not sides:
        yield OFF_BOUNDS


def _inseparable(
    names: list[str], norms: np.ndarray, strengths: np.ndarray, directions: np.ndarray, vague: np.ndarray
) -> list[tuple[str, ...]]:
    """Each estimate that has no effect, and each group whose effects on the data can all but cancel."""
    groups: list[tuple[str, ...]] = [(name,) for name, norm in zip(names, norms, strict=True) if not norm]
    for strength, direction in zip(strengths, directions, strict=True):
        involved = (np.abs(direction) > 0.05 * np.abs(direction).max()) & (norms > 0)
        if involved.sum() > 1 and (strength < UNSEEN or (strength < WEAK and vague[involved].any())):
            groups.append(tuple(name for name, inside in zip(names, involved, strict=True) if inside))
    return list(dict.fromkeys(groups))


def _separation(groups: list[tuple[str, ...]]) -> Iterator[Check]:
    for group in groups:
        detail = f"The data say nothing about {group[0]}: it does not affect what is observed. Do not estimate it."
        if len(group) > 1:
            detail = f"{listed(group)} cannot be told apart by these data: other values fit about as well. "
            detail += "Fix one from other evidence, give it a prior, or add data."
        yield Check(SEPARATION, False, detail)
    if not groups:
        yield SEPARATED
