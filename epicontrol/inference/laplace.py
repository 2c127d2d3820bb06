"""Laplace's approximation of a fit's posterior, whichever method made the fit.

The model is linearised about the fit, with each rate a random walk and each column's noise as declared. The walks'
variances, unless a `drift` states them, and the spreads are chosen by restricted maximum likelihood, whatever the fit
itself used. The error of the method's answer is then that of this linear fit, together with the gap between the two.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from epicontrol.errors import Check
from epicontrol.inference.diagnostics import as_observed, correlation_check
from epicontrol.inference.importance import covariance_root
from epicontrol.inference.linearised import LinearFit, Share, Tuning, variance_of
from epicontrol.inference.outlook import Sampled, past_run
from epicontrol.inference.posterior import POSTERIOR, Posterior, Seed, Variance, Variates, widening_checks
from epicontrol.inference.rate_start import described, sizes, usual_smoothness
from epicontrol.inference.reml import first_spreads, settled
from epicontrol.language.clock import locate
from epicontrol.language.expression.tree import TIME
from epicontrol.language.steps import Steps
from epicontrol.model.structure import Structure
from epicontrol.problems.bound import BoundFit, Fitted
from epicontrol.problems.description import Decisions, Description, Rate, bounds_of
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
"""The largest standard deviations of draws that are run onwards, as shares of size. Estimates that the data leave open
lie on a curve, and further out a straight line leaves it: such runs would not fit the data at all."""
LEAST_FREEDOM, REDRAWS = 1.3, 20


@dataclass(frozen=True)
class Laplace(Posterior):
    """It is centred on the method's answer.

    Half the draws add the gap from there to the likeliest, and half subtract it.

    The model is linearised about `decisions`, which may have as rates what the fit has as constants.
    """

    decisions: Decisions
    tuning: Tuning
    mesh: Mesh

    @cached_property
    def linear(self) -> LinearFit:
        return _linearised(self.bound, self.decisions, self.tuning, self.mesh, self.fitted.seed)

    @property
    def walks(self) -> dict[str, np.ndarray]:
        """The standard deviation of each rate's move from each knot to the next."""
        rates, smoothness = self.bound.without_data.rates, self.tuning.smoothness
        return {name: rate.pace * np.sqrt(np.diff(rate.knots) / smoothness[name]) for name, rate in rates.items()}

    @property
    def checks(self) -> Iterator[Check]:
        how = "It is Laplace's approximation, with each rate a random walk."
        if self.diagnostics["curvature"] <= 1:
            yield Check(POSTERIOR, True, f"{how} It is narrow enough for the model to be nearly linear across it.")
        else:
            yield Check(
                POSTERIOR,
                False,
                "The data leave more open than Laplace's approximation can follow, so the intervals are rough, and a "
                "forecast or a plan allows for only part of that. Fix an open estimate, or give it a prior.",
            )
        causes = [f"the residuals of {name} are correlated" for name in self.tuning.inflation]
        yield from widening_checks(self.diagnostics["inflation"], causes)

    def curvature(self, time: float) -> float:
        """The largest standard deviation in any direction, as a multiple of what a straight line can follow."""
        _, _, root, limits = self._moments(time)
        return float(np.linalg.norm(root / limits[:, None], 2))

    def variances(self) -> dict[str, float]:
        index = {name: self.linear.layout.index[name][-1] for name in self.fitted.decisions.constants}
        covariance = self.linear.covariance(self.tuning, np.array(list(index.values())))
        return dict(zip(index, covariance.diagonal().tolist(), strict=True))

    def paths(self, count: int, seed: Seed) -> Sampled:
        nodes, variates = self.fitted.bound.rows_and_knots, Variates(count, seed)
        run = past_run(self.bound, self.decisions, nodes)
        places = _places(self.linear, self.mesh, nodes)
        own = {name: run[name][run.index(times)] for name, (times, _) in places.items()}
        unknowns, ends = (
            np.concatenate([own for _, own in places.values()]),
            np.cumsum([len(each) for each in own.values()]),
        )
        gap = self.linear.optimum(self.tuning)[unknowns] - np.concatenate(list(own.values()))

        def fresh() -> dict[str, np.ndarray]:
            half = self.linear.draws(self.tuning, unknowns, count // 2, variates.random)
            errors = self._widening(variates) * np.hstack([half, -half]) + gap[:, None] * np.sign(variates.normal(1))
            by_name = dict(zip(places, np.split(errors, ends[:-1]), strict=True))
            drawn = self._within_bounds({name: each[:, None] for name, each in own.items()}, by_name)
            return {name: Sampled(places[name][0], drawn, count).between(name, nodes) for name in drawn}

        values = self._keeping_limits(fresh, nodes, variates.random)
        last = {name: np.broadcast_to(values[name][-1], values[name].shape) for name in self.fitted.decisions.constants}
        return Sampled(nodes, values | last, count)

    def _estimates(self, variates: Variates, leans: np.ndarray, time: float) -> dict[str, np.ndarray]:
        own, gap, root, limits = self._moments(time)
        root, gap = _narrowed(root, limits), _narrowed(gap[:, None], 2 * limits)

        def fresh() -> dict[str, np.ndarray]:
            errors = root @ (self._widening(variates) * variates.normal(root.shape[1])) + gap * np.sign(leans)
            return self._within_bounds(own, dict(zip(own, errors[:, None], strict=True)))

        return {name: each[0] for name, each in self._keeping_limits(fresh, np.array([time]), variates.random).items()}

    def _widening(self, variates: Variates) -> np.ndarray:
        return variates.student(sum(each.degrees_of_freedom for each in (self.drifts or self.noises).values()))

    @cached_property
    def _moments(self) -> Callable[[float], tuple[dict[str, float], np.ndarray, np.ndarray, np.ndarray]]:
        """A time -> the centre, the gap, a root of the covariance, and the largest deviations to run onwards."""

        @cache
        def at(time: float) -> tuple[dict[str, float], np.ndarray, np.ndarray, np.ndarray]:
            places, centre = _places(self.linear, self.mesh, np.array([time])), self.centre(time)
            unknowns = np.array([index[locate(times, time)] for times, index in places.values()])
            own = {name: centre[name] for name in places}
            gap = self.linear.optimum(self.tuning)[unknowns] - list(own.values())
            sizes = {name: each.size for name, each in self.linear.description.variables.items()}
            root = covariance_root(self.linear.covariance(self.tuning, unknowns))
            return own, gap, root, _limits(self.bound, sizes, own)

        return at

    def _within_bounds(self, values: Mapping[str, Any], errors: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Each value plus its errors, which bend so that they approach a bound and never pass it."""
        bent = {**errors, **_kept_positive(errors, values, self.bound.without_data.structure)}
        for name, (lower, upper) in bounds_of(self.bound.without_data.variables).items():
            room = np.where(errors[name] < 0, values[name] - lower, upper - values[name]).clip(1e-150, 1e150)
            bent[name] = room * np.tanh(errors[name] / room)
        return {name: values[name] + own for name, own in bent.items()}

    def _keeping_limits(
        self, fresh: Callable[[], dict[str, np.ndarray]], times: np.ndarray, random: np.random.Generator
    ) -> dict[str, np.ndarray]:
        """`fresh` draws (times, count), of which any that break the fit's limits at those times are drawn again."""
        drawn = fresh()
        for _ in range(REDRAWS):
            if (broken := self._broken(drawn, times)).mean() < 0.5:
                break
            again = fresh()
            drawn = {name: np.where(broken, again[name], own) for name, own in drawn.items()}
        if (broken := self._broken(drawn, times)).all() or not broken.any():
            return drawn
        kept = np.where(broken, random.choice(np.flatnonzero(~broken), len(broken)), np.arange(len(broken)))
        return {name: own[:, kept] for name, own in drawn.items()}

    def _broken(self, drawn: Mapping[str, np.ndarray], times: np.ndarray) -> np.ndarray:
        description, count = self.fitted.bound.without_data, next(iter(drawn.values())).shape[1]
        inputs = {name: steps.at(times)[:, None] for name, steps in description.system.inputs.items()}
        runs = Sampled(times, {TIME: times[:, None], **inputs, **drawn}, count)
        return np.any([np.zeros(count, dtype=bool), *(excess > 1 for excess in runs.excesses(description))], axis=0)


def _kept_positive(
    errors: Mapping[str, np.ndarray], values: Mapping[str, Any], structure: Structure
) -> dict[str, np.ndarray]:
    """The compartments' errors, so that none goes below zero. The infected rise in proportion too, as they grow."""
    bent, everyone = {}, sum(values[name] for name in structure.compartments)
    for name in errors.keys() & structure.compartments:
        state, error = np.maximum(values[name], 1e-300), errors[name]
        curved = state * np.expm1(error.clip(-50 * state, 2 * state) / state)
        rise = np.maximum(curved, error).clip(max=everyone - state) if name in structure.infected else error
        bent[name] = np.where(error < 0, curved, rise)
    return bent


def drifting(fitted: Fitted) -> Laplace | None:
    """For a fit of constants, the approximation in which they walk, if the rows suggest that they do."""
    bound, run = fitted.bound, past_run(fitted.bound, fitted.decisions, fitted.bound.rows_and_knots)
    if bound.states or not all(_independent(column, run) for column in bound.columns):
        return approximate(fitted, walking=True)
    if not bound.lasting or approximate(fitted, walking=False).diagnostics["curvature"] > 1:
        return None
    walking = approximate(fitted, walking=True)
    return walking if sum(own.degrees_of_freedom for own in walking.drifts.values()) >= EVIDENCE else None


def approximate(fitted: Fitted, walking: bool) -> Laplace:
    """If the fit has no rates and is `walking`, its constants are rates."""
    bound, decisions = _reference(
        fitted, past_run(fitted.bound, fitted.decisions, fitted.bound.rows_and_knots), walking
    )
    stated = {name: rate.drift**-2 for name, rate in bound.without_data.rates.items() if rate.drift}
    usual = {name: m for name, m in usual_smoothness(bound, sizes(bound, decisions)).items() if name not in stated}
    run = past_run(bound, decisions, bound.rows_and_knots)
    tuning = Tuning(first_spreads(bound, run), usual | stated)
    mesh = _mesh(described(bound, decisions, tuning), run)
    linear = _linearised(bound, decisions, tuning, mesh, fitted.seed)
    tuning, columns, rates = _retuned(linear, tuning, usual)
    rates |= {name: Share(0, KNOWN) for name in stated}
    drifts = {
        name: _drift(rate, tuning.smoothness[name], rates[name], usual.get(name, 0))
        for name, rate in bound.without_data.rates.items()
    }
    noises = {name: Variance(tuning.spreads[name], share.degrees_of_freedom) for name, share in columns.items()}
    if fitted.decisions.policy:
        tuning = _not_rigid(linear, tuning, usual, rates)
    tuning = replace(tuning, inflation=linear.inflation(tuning))
    diagnostics: dict[str, Any] = {"method": "laplace", "inflation": max(tuning.inflation.values(), default=1.0)}
    found = Laplace(fitted, bound, noises, drifts, diagnostics, decisions, tuning, mesh)
    vars(found)["linear"] = linear
    diagnostics["curvature"] = found.curvature(float(bound.times[-1]))
    return found


def _linearised(bound: BoundFit, decisions: Decisions, tuning: Tuning, mesh: Mesh, seed: int) -> LinearFit:
    run = past_run(bound, decisions, mesh.points)
    return LinearFit(bound, described(bound, decisions, tuning), mesh, run, seed, bool(bound.states))


def _mesh(description: Description, run: Run) -> Mesh:
    """Shooting has a third of the unknowns, and collocation serves any rate, however fast."""
    try:
        return first_mesh(description, run, MULTIPLE_SHOOTING)
    except TooLarge:
        return first_mesh(description, run, COLLOCATION)


def _places(linear: LinearFit, mesh: Mesh, times: np.ndarray) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Where each state at `times`, each constant and each rate's knots are among the unknowns, after their times."""
    index, description = linear.layout.index, linear.description
    places = {name: (times, index[name][locate(mesh.points, times)]) for name in linear.layout.states}
    places |= {name: (times[-1:], index[name][:1]) for name in description.constants}
    return places | {name: (rate.knots, index[name]) for name, rate in description.rates.items()}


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


def _not_rigid(linear: LinearFit, tuning: Tuning, usual: Mapping[str, float], rates: Mapping[str, Share]) -> Tuning:
    """With walks that are quick enough to take `LEAST_FREEDOM`, but no quicker than the `usual` for that.

    The likeliest walk is often none at all, though the rows could hide a slow one. Its intervals would be far too
    narrow.
    """
    for _ in range(4):
        freedom = sum(rates[name].degrees_of_freedom for name in usual)
        room = min((tuning.smoothness[name] / usual[name] for name in usual), default=1)
        if (factor := min((LEAST_FREEDOM / max(freedom, 0.1)) ** 1.5, room)) < 1.3:
            break
        tuning = replace(tuning, smoothness={n: m / factor if n in usual else m for n, m in tuning.smoothness.items()})
        rates = linear.shares(tuning)[1]
    return tuning


def _limits(bound: BoundFit, sizes: Mapping[str, float], values: Mapping[str, float]) -> np.ndarray:
    """The largest standard deviation that each of `values` may have."""
    description = bound.without_data
    read = {name for rate in description.system.rates.values() for name in rate.names}
    most = {name: CONSTANT * abs(values[name]) for name in read.intersection(description.structure.compartments)}
    most |= {name: INFECTED * abs(values[name]) for name in description.structure.infected}
    most |= {name: CONSTANT * sizes[name] for name in bound.lasting}
    most |= {name: RATE * sizes[name] for name in description.rates}
    return np.array([most.get(name) or np.inf for name in values])


def _narrowed(root: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """With each direction that passes the limits drawn in to them."""
    _, reaches, turn = np.linalg.svd(root / limits[:, None], full_matrices=False)
    return np.asarray(root @ turn.T / reaches.clip(1))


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
    columns = [as_observed(column, run) for column in bound.columns]
    names = {name: bound.names[name] for name in constants}
    return replace(bound, without_data=description, columns=columns, names=names), Decisions(constants, policy)


def _pace(rate: Rate, fitted: Steps, window: float) -> np.ndarray:
    """A rate that cannot be negative moves in proportion to its recent level, unless its drift is stated."""
    levels = fitted.at(rate.knots[1:, None] - np.linspace(0, window, 8)).mean(axis=1)
    if rate.drift or rate.bounds[0] < 0 or not levels.any():
        return np.ones(len(levels))
    return np.asarray((levels / levels.mean()).clip(SLOWEST))


def _independent(column: Column, run: Run) -> bool:
    column = as_observed(column, run)
    return correlation_check(column, mean := column.mean(run), column.spread(mean)).passed
