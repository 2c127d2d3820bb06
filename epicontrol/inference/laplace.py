"""Laplace's approximation of a fit's posterior, whichever method made the fit.

The model is linearised about the fit, with each rate a random walk and each column's noise as declared. The walks'
variances, unless a `drift` states them, and the spreads are chosen by restricted maximum likelihood, whatever the fit
itself used. The error of the method's answer is then that of this linear fit, together with the gap between the two.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epicontrol.inference.diagnostics import correlation_check, overdispersion
from epicontrol.inference.linearised import LinearFit, Share, Tuning, variance_of
from epicontrol.inference.outlook import data_run
from epicontrol.inference.posterior import Gaussian, Posterior, Variance, Variates
from epicontrol.inference.rate_start import described, sizes, usual_smoothness
from epicontrol.inference.reml import first_spreads, settled
from epicontrol.language.clock import locate
from epicontrol.language.steps import Steps
from epicontrol.model.structure import Structure
from epicontrol.problems.bound import BoundFit, Fitted
from epicontrol.problems.description import Decisions, Description, Rate
from epicontrol.problems.noise import NegativeBinomial
from epicontrol.problems.observation import Column
from epicontrol.simulation.run import Run
from epicontrol.simulation.schemes import Mesh
from epicontrol.solving.meshing import COLLOCATION, MULTIPLE_SHOOTING, TooLarge, first_mesh

KNOWN, EVIDENCE = 1e6, 1.0
"""The degrees of freedom of a variance that is stated; and those that the walks must take to be believed."""
SLOWEST, WILDEST = 0.1, 2.5
"""A rate's least pace; and its most drift, as a multiple of the usual. Hidden rates would otherwise mimic the noise."""
INFECTED, RATE, CONSTANT = 1.0, 0.5, 0.25
"""The largest standard deviations, as shares of size. Estimates that the data leave open lie on a curve, and further
out a straight line leaves it: such runs would not fit the data at all."""


@dataclass(frozen=True)
class Laplace(Posterior):
    """`gaussian` is centred on the method's answer, and the column `gap` leads from there to the likeliest one.

    Half the draws add the gap and half subtract it. Where the data leave estimates open, the covariance is narrowed,
    and `wide` is its root before that.
    """

    gaussian: Gaussian
    gap: np.ndarray
    wide: np.ndarray | None

    def _estimates(self, variates: Variates, leans: np.ndarray) -> dict[str, np.ndarray]:
        errors = self.gaussian.errors(variates, self.gap * np.sign(leans))
        errors |= _kept_positive(errors, self.centre, self.bound.without_data.structure)
        return {name: self.centre[name] + own for name, own in errors.items()}


def _kept_positive(
    errors: Mapping[str, np.ndarray], values: Mapping[str, float], structure: Structure
) -> dict[str, np.ndarray]:
    """The compartments' errors, so that none goes below zero. The infected rise in proportion too, as they grow."""
    bent, everyone = {}, sum(values[name] for name in structure.compartments)
    for name in errors.keys() & structure.compartments:
        state, error = max(values[name], 1e-300), errors[name]
        curved = state * np.expm1(error.clip(-50 * state, 2 * state) / state)
        rise = np.maximum(curved, error).clip(max=everyone - state) if name in structure.infected else error
        bent[name] = np.where(error < 0, curved, rise)
    return bent


def approximate(fitted: Fitted, time: float, seed: int) -> Laplace:
    """At `time`, which is one of those of the fit's run. In a fit of constants, they walk if the rows suggest so."""
    bound, run = fitted.bound, _past(fitted.bound, fitted.decisions, fitted.bound.rows_and_knots)
    if bound.without_data.rates or bound.states or not all(_independent(column, run) for column in bound.columns):
        return _laplace(fitted, *_reference(fitted, run, walking=True), time, seed)
    steady = _laplace(fitted, *_reference(fitted, run, walking=False), time, seed)
    if steady.wide is not None or not bound.lasting:
        return steady
    walking = _laplace(fitted, *_reference(fitted, run, walking=True), time, seed)
    return walking if sum(own.degrees_of_freedom for own in walking.drifts.values()) >= EVIDENCE else steady


def _laplace(fitted: Fitted, bound: BoundFit, decisions: Decisions, time: float, seed: int) -> Laplace:
    """`bound` and `decisions` are the reference fit's, about which the model is linearised."""
    stated = {name: rate.drift**-2 for name, rate in bound.without_data.rates.items() if rate.drift}
    usual = {name: m for name, m in usual_smoothness(bound, sizes(bound, decisions)).items() if name not in stated}
    run = _past(bound, decisions, bound.rows_and_knots)
    tuning = Tuning(first_spreads(bound, run), usual | stated)
    description = described(bound, decisions, tuning)
    mesh = _mesh(description, run)
    linear = LinearFit(bound, description, mesh, _past(bound, decisions, mesh.points), seed, bool(bound.states))
    tuning, columns, rates = _retuned(linear, tuning, usual)
    rates |= {name: Share(0, KNOWN) for name in stated}

    places = _places(linear, description, mesh, time)
    own = {name: fitted.run[name][fitted.run.index(time)] for name in linear.layout.states}
    own |= {name: decisions.constants[name] for name in description.constants}
    own |= {name: decisions.policy[name].at(time) for name in description.rates}
    best, covariance = linear.moments(tuning, np.array(list(places.values())))
    limits = _limits(bound, {name: each.size for name, each in description.variables.items()}, own)
    root, narrowed = _narrowed(wide := _root(covariance), limits)
    gap, _ = _narrowed((best - list(own.values()))[:, None], 2 * limits)

    drifts = {
        name: _drift(rate, tuning.smoothness[name], rates[name], usual.get(name, 0))
        for name, rate in description.rates.items()
    }
    noises = {name: Variance(tuning.spreads[name], share.degrees_of_freedom) for name, share in columns.items()}
    bounds = {name: fitted.bound.without_data.constants[name].bounds for name in fitted.bound.lasting}
    gaussian = Gaussian(own, root, bounds, sum(each.degrees_of_freedom for each in (drifts or noises).values()))
    return Laplace(bound, own, noises, drifts, gaussian, gap, wide if narrowed else None)


def _mesh(description: Description, run: Run) -> Mesh:
    """Shooting has a third of the unknowns, and collocation serves any rate, however fast."""
    try:
        return first_mesh(description, run, MULTIPLE_SHOOTING)
    except TooLarge:
        return first_mesh(description, run, COLLOCATION)


def _places(linear: LinearFit, description: Description, mesh: Mesh, time: float) -> dict[str, int]:
    """Where each state, constant and rate at `time` is among the unknowns."""
    index = linear.layout.index
    places = {name: index[name][locate(mesh.points, time)] for name in linear.layout.states}
    places |= {name: index[name][0] for name in description.constants}
    return places | {name: index[name][locate(rate.knots, time)] for name, rate in description.rates.items()}


def _drift(rate: Rate, smoothness: float, share: Share, usual: float) -> Variance:
    """The variance of a rate's walk over one unit of time, at its last pace.

    A rate that was held to fewer degrees of freedom than it would take has moved further than its smoothness implies.
    """
    smoothness /= max(1, variance_of([share]))
    return Variance(
        float(np.ravel(rate.pace)[-1] / np.sqrt(max(smoothness, usual / WILDEST**2))), share.degrees_of_freedom
    )


def _retuned(
    linear: LinearFit, first: Tuning, usual: Mapping[str, float]
) -> tuple[Tuning, dict[str, Share], dict[str, Share]]:
    """Squared residuals overrate a count where the model gives next to none, so the likeliest spread sets a ceiling."""
    tuning, _ = settled(linear, first, usual)
    (columns, rates), spreads = linear.shares(tuning), dict(tuning.spreads)
    for column in (column for column in linear.bound.columns if isinstance(column.noise, NegativeBinomial)):
        name, rows = column.name, len(column.noise.y)
        most = max(first.spreads[name], 0.5) * np.sqrt(rows / max(columns[name].degrees_of_freedom, 1))
        spreads[name] = min(spreads[name], most)
    return replace(tuning, spreads=spreads), columns, rates


def _limits(bound: BoundFit, sizes: Mapping[str, float], values: Mapping[str, float]) -> np.ndarray:
    """The largest standard deviation that each of `values` may have."""
    description = bound.without_data
    read = {name for rate in description.system.rates.values() for name in rate.names}
    most = {name: CONSTANT * abs(values[name]) for name in read.intersection(description.structure.compartments)}
    most |= {name: INFECTED * abs(values[name]) for name in description.structure.infected}
    most |= {name: CONSTANT * sizes[name] for name in bound.lasting}
    most |= {name: RATE * sizes[name] for name in description.rates}
    return np.array([most.get(name) or np.inf for name in values])


def _root(covariance: np.ndarray) -> np.ndarray:
    sds = np.sqrt(covariance.diagonal().clip(0))
    units = np.where(sds > 0, sds, 1)
    variances, axes = np.linalg.eigh(covariance / units / units[:, None])
    return np.asarray(sds[:, None] * axes * np.sqrt(variances.clip(0)))


def _narrowed(root: np.ndarray, limits: np.ndarray) -> tuple[np.ndarray, bool]:
    """With each direction that passes the limits drawn in to them, and whether any did."""
    _, reaches, turn = np.linalg.svd(root / limits[:, None], full_matrices=False)
    return root @ turn.T / reaches.clip(1), bool(reaches[0] > 1)


def _reference(fitted: Fitted, run: Run, walking: bool) -> tuple[BoundFit, Decisions]:
    """The fit with no basis, weight or stated spread. If it has no rates and is `walking`, its constants are rates."""
    bound, decisions, description = fitted.bound, fitted.decisions, fitted.bound.without_data
    rates = {name: replace(rate, basis=None) for name, rate in description.rates.items()}
    if walking and not rates:
        rates = {name: Rate(description.constants[name].bounds, knots=bound.rows_and_knots) for name in bound.lasting}
    policy = {n: own.through(run[n][run.index(own.knots)]) for n, own in rates.items()}
    rates = {name: replace(rate, pace=_pace(rate, policy[name], bound.window)) for name, rate in rates.items()}
    constants = {name: value for name, value in decisions.constants.items() if name not in rates}
    system = replace(description.system, constants=constants, inputs={**description.system.inputs, **policy})
    kept = {name: description.constants[name] for name in constants}
    description = replace(description, system=system, rates=rates, constants=kept, limits=(), peaks={})
    columns = [_plain(column, run) for column in bound.columns]
    names = {name: bound.names[name] for name in constants}
    return replace(bound, without_data=description, columns=columns, names=names), Decisions(constants, policy)


def _pace(rate: Rate, fitted: Steps, window: float) -> np.ndarray:
    """A rate that cannot be negative moves in proportion to its recent level, unless its drift is stated."""
    levels = fitted.at(rate.knots[1:, None] - np.linspace(0, window, 8)).mean(axis=1)
    if rate.drift or rate.bounds[0] < 0 or not levels.any():
        return np.ones(len(levels))
    return np.asarray((levels / levels.mean()).clip(SLOWEST))


def _independent(column: Column, run: Run) -> bool:
    column = _plain(column, run)
    return correlation_check(column, mean := column.mean(run), column.spread(mean)).passed


def _plain(column: Column, run: Run) -> Column:
    """A count where the model gives none at all, as at a start from 0, says nothing of the noise, and is left out."""
    noise, filled, mean = column.noise, column.filled.copy(), column.mean(run)
    if noise.refuses and (kept := mean > 1e-3 * noise.y - noise.floor).any():
        filled[filled], noise = kept, type(noise)(noise.y[kept])
    column = replace(column, observation=column.observation.replace(sd=None, weight=1), noise=noise, filled=filled)
    return replace(column, noise=NegativeBinomial(noise.y)) if overdispersion(column, column.mean(run), 1) else column


def _past(bound: BoundFit, decisions: Decisions, times: np.ndarray) -> Run:
    if bound.states:
        return data_run(bound, decisions, times)
    return bound.integrator.run(times, decisions.constants, decisions.policy)
