"""The regression of each step's change on the flows, and the search over the constants that are not linear."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from epicontrol.data.columns import COLUMN
from epicontrol.errors import InputError, nearest
from epicontrol.inference.balance import OTHERWISE, Balance, RowSteps
from epicontrol.language.expression.algebra import slope
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.parse import normalise
from epicontrol.language.expression.tree import Expr
from epicontrol.language.wording import figure, listed
from epicontrol.methods.lasso_basis.settings import MAX_POINTS, LassoSettings
from epicontrol.model.flat import flat
from epicontrol.model.flows import Flow
from epicontrol.nlp.ipopt import Ipopt
from epicontrol.nlp.lasso import Lasso, Region
from epicontrol.nlp.searches import Point, profile
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions, Rate, Span
from epicontrol.problems.fit import Fit
from epicontrol.problems.problem import require_size
from epicontrol.solving.method import Effort

MOST_SEARCHED = 3


@dataclass(frozen=True)
class Form:
    """`slopes` are those of the flows in each linear unknown."""

    slopes: dict[str, dict[Flow, Expr]]
    searched: list[str]


def require_keys(problem: Fit, method: LassoSettings, starting: bool) -> None:
    """Where it is only `starting` another method, that one takes care of what a regression cannot."""
    if not problem.states:
        seen = {normalise(each.value) for each in problem.observe.values()}
        hidden = [name for name in flat(problem.model).compartments if name not in seen]
        which = f"observe leaves {listed(hidden)} hidden" if hidden else "this fit has observe"
        raise InputError(
            f"lasso_basis reads every compartment from the data, and {which}. Give them all in states, "
            f'as in {{ I = "positives", S = "N - I - R", ... }}; or {OTHERWISE}.',
            ("method",),
        )
    if len(method.penalty) > 1 and not problem.validate:
        raise InputError(
            "A list is to choose from. Add validate = [from, to], or give one value.", ("method", "penalty")
        )
    unserved: dict[str, list[tuple[str, ...]]] = {
        "limits": ([("subject_to",)] if problem.subject_to else []),
        "priors": [("estimate", name, "prior") for name, own in problem.estimate.items() if own.prior],
        "smoothness, only a basis or a step": ([("smoothness",)] if problem.smoothness else [])
        + [("varying", name, "smoothness") for name, own in problem.varying.items() if own.smoothness],
    }
    for what, keys in () if starting else unserved.items():
        if key := next(iter(keys), None):
            raise InputError(f"lasso_basis takes no {what}. Remove this, or {OTHERWISE}.", key)


def form_of(bound: BoundFit, method: LassoSettings) -> Form:
    assert bound.states
    description, flows = bound.without_data, bound.without_data.structure.equations.rates
    if name := min(method.grid.keys() - description.constants.keys(), default=None):
        raise InputError(f"{name} is not in estimate. {nearest(name, description.constants)}", ("method", "grid", name))
    in_states = {name for expr in bound.states.exprs.values() for name in expr.names}
    slopes, searched = dict[str, dict[Flow, Expr]](), list[str]()
    for name in description.variables:
        key = "varying" if name in description.rates else "estimate", name
        found = {flow: slope(rate, name) for flow, rate in flows.items() if name in rate.names}
        bent = [flow.key for flow, own in found.items() if own is None]
        if bent and name in description.rates:
            raise InputError(
                f'"{bent[0]}" is not linear in {name}, which lasso_basis needs. Rewrite it, or {OTHERWISE}.', key
            )
        if not found and name not in in_states:
            raise InputError(
                f"Neither the flows nor states read {name}, so a regression cannot see it. Remove it.", key
            )
        if bent or name in in_states or name in method.grid:
            _require_not_a_scale(bound, name)
            searched.append(name)
        else:
            slopes[name] = {flow: own for flow, own in found.items() if own}
    _require_no_product(slopes, bound)
    if not slopes:
        raise InputError(
            f"No flow is linear in {listed(searched, 'or')}, so nothing can be regressed on. "
            f"Estimate a rate too, or {OTHERWISE}.",
            ("estimate",),
        )
    if len(searched) > MOST_SEARCHED:
        raise InputError(
            f"{listed(searched)} must each be searched for, and the limit is {MOST_SEARCHED}. "
            f"Fix some, or {OTHERWISE}.",
            ("estimate",),
        )
    return Form(slopes, searched)


def _require_no_product(slopes: dict[str, dict[Flow, Expr]], bound: BoundFit) -> None:
    for name, own in slopes.items():
        for flow, expr in own.items():
            if other := min(expr.names & slopes.keys(), default=None):
                constants = [each for each in (other, name) if each in bound.names]
                search = f"search for one with grid = {{ {constants[0]} = 50 }} in the method, " if constants else ""
                raise InputError(
                    f'"{flow.key}" has the product of {name} and {other}, and lasso_basis needs flows that are linear '
                    f"in the fitted rates. Fit their product as one rate, {search}or {OTHERWISE}.",
                    ("method",),
                )


def _require_not_a_scale(bound: BoundFit, name: str) -> None:
    """The search would just make the compartments, and so their errors, as small as it could."""
    assert bound.states
    for compartment, expr in bound.states.exprs.items():
        for column in (column for column in expr.names if column.startswith(COLUMN) and name in expr.names):
            if name in (slope(expr, column) or expr).names:
                message = f"{name} scales the column {column.removeprefix(COLUMN)}, and the regression's errors with it"
                raise InputError(
                    f"{message}, so lasso_basis cannot estimate it. Fix it, or {OTHERWISE}.", ("states", compartment)
                )


ROWS_BETWEEN_KNOTS = 7
"""For a rate that has neither a basis nor a step."""


@dataclass(frozen=True)
class Unknown:
    """A linear unknown's terms: at a rate's knots, and at both ends of each step. `bounds` are each coefficient's."""

    at_knots: np.ndarray
    at_ends: np.ndarray
    bounds: Span


class Regressor:
    def __init__(self, problem: Fit, bound: BoundFit, method: LassoSettings) -> None:
        self.bound, self.form, description = bound, form_of(bound, method), bound.without_data
        self.steps = steps = RowSteps(bound, method.forgetting, method.scale)
        self.balance = Balance(steps, description.structure.equations.rates, self.form.slopes)
        self.unknowns = {
            name: _rate(description.rates[name], bool(problem.varying[name].step or problem.step), steps.times)
            if name in description.rates
            else Unknown(np.ones((1, 1)), np.ones((*steps.times.shape, 1)), description.constants[name].bounds)
            for name in self.form.slopes
        }
        counts = [own.at_knots.shape[1] for own in self.unknowns.values()]
        self._require_rows(sum(counts) + len(self.form.searched))
        for name, rate in description.rates.items():
            if steps.averaged and not rate.basis and self.unknowns[name].at_knots.shape[1] > 0.6 * steps.count + 1:
                raise InputError(
                    f"lasso_basis averages {name} over two rows, so knots this close leave it free to zigzag. Make the "
                    f"step two rows or more, or {OTHERWISE}.",
                    ("varying", name, "step") if problem.varying[name].step else ("step",),
                )
        # Only the columns that the searched constants can change are worked out more than once.
        moved = {*self.form.searched, *(n for n, e in steps.readings.exprs.items() if e.names & {*self.form.searched})}
        self._moving = {name for name, own in self.form.slopes.items() if any(e.names & moved for e in own.values())}
        self._blocks: dict[str, np.ndarray] = {}
        self._splits = np.cumsum(counts)[:-1]
        self.region = Region(
            *np.repeat([own.bounds for own in self.unknowns.values()], counts, axis=0).T, *self._limits()
        )

    def ends(self, searched: Mapping[str, float]) -> np.ndarray | None:
        """Each compartment at both ends of each step; or None if one is negative in any row."""
        states = self.steps.readings.at(searched)
        return states.clip(0)[:, self.steps.ends] if np.all(states >= -1e-9 * np.abs(states).max()) else None

    def at(self, searched: Mapping[str, float], penalty: float) -> Lasso | None:
        """None where a compartment would be negative, or a flow undefined."""
        if (ends := self.ends(searched)) is None:
            return None
        values = self.steps.values(ends, searched)
        roots = self.steps.roots(values)
        for name, own in self.unknowns.items():
            if name in self._moving or name not in self._blocks:
                self._blocks[name] = np.einsum("sek,ekj->skj", self.balance.effect(name, values), own.at_ends)
        target = (self.balance.change(ends, values) * roots).ravel()
        design = (np.concatenate([*self._blocks.values()], axis=2) * roots[:, None]).reshape(len(target), -1)
        return Lasso(design, target, penalty, self.region) if np.isfinite(design.sum() + target.sum()) else None

    def decisions(self, searched: Mapping[str, float], lasso: Lasso, x: np.ndarray) -> Decisions:
        description, constants, policy, coefficients = self.bound.without_data, dict(searched), {}, {}
        parts = zip(np.split(x, self._splits), np.split(lasso.design.any(axis=0), self._splits), strict=True)
        for (name, own), (part, seen) in zip(self.unknowns.items(), parts, strict=True):
            if not (rate := description.rates.get(name)):
                constants[name] = float(part[0])
                continue
            if rate.basis:
                coefficients[name] = part
            elif seen.any():  # A knot that no step reads takes after its neighbours.
                part = np.interp(np.arange(len(part)), np.flatnonzero(seen), part[seen])
            policy[name] = rate.through(own.at_knots @ part)
        return Decisions({name: constants[name] for name in description.constants}, policy, coefficients)

    def _limits(self) -> Iterator[np.ndarray]:
        """The rows that keep each sum of terms within its rate's bounds, and those bounds."""
        rates, blocks, bounds = self.bound.without_data.rates, [], []
        for name, own in self.unknowns.items():
            blocks.append(own.at_knots if name in rates and rates[name].basis else own.at_knots[:0])
            bounds += [rates[name].bounds] * len(blocks[-1]) if name in rates else []
        yield block_diag(*blocks)
        yield from np.reshape(bounds, (-1, 2)).T

    def _require_rows(self, unknowns: int) -> None:
        each = int(np.linalg.matrix_rank(list(self.balance.effects.values()))) if self.steps.compared else 0
        if self.steps.count * each > unknowns:
            return
        if not each:
            raise InputError(
                f"Every entry that a flow changes moves with time itself. Instead, {OTHERWISE}.", ("states",)
            )
        raise InputError(
            f"There are too few rows: {unknowns:,} coefficients need at least {unknowns // each + 2:,} complete rows "
            f"in succession, and there are {self.steps.count + 1:,}. Add rows or fit fewer terms; or {OTHERWISE}, "
            "which can lean on priors and smoothness.",
            ("data",),
        )


def regressor_of(problem: Fit, method: LassoSettings, validating: bool) -> Regressor:
    """For the fitted rows, or if `validating` for those before any validation rows. It is made once."""
    end = problem.before_validation if validating and problem.validate else problem.end
    return problem._remembered((end, method), lambda: Regressor(problem, problem.bind(end), method))


def _rate(rate: Rate, stepped: bool, times: np.ndarray) -> Unknown:
    knots, bounds = rate.knots, rate.bounds
    if rate.basis:
        terms, bounds = rate.terms, (-math.inf if rate.basis.signed else 0.0, math.inf)
    else:
        corners = knots if stepped or not times.size else _every_few(np.unique(times), knots)
        terms = np.transpose([np.interp(knots, corners, unit) for unit in np.eye(len(corners))])
    return Unknown(terms, np.stack([np.interp(times, knots, term) for term in terms.T], axis=-1), bounds)


def _every_few(rows: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The knots at the first and the last of `rows`, and at every few between."""
    count = math.ceil((len(rows) - 1) / ROWS_BETWEEN_KNOTS) + 1
    chosen = rows[np.linspace(0, len(rows) - 1, count).round().astype(int)]
    return np.unique(knots[np.abs(knots[:, None] - chosen).argmin(axis=0)])


POINTS = (12, 12, 9)
"""Along each axis of a log-spaced grid, for one, two or three searched constants."""


@dataclass(frozen=True)
class Regressed:
    """`size` is the coefficients' L1 norm, `ranges` where each constant was sought, and `profile` what was tried."""

    decisions: Decisions
    penalty: float
    size: float
    loss: float
    ranges: Mapping[str, Span]
    profile: pd.DataFrame


def regress(regressor: Regressor, method: LassoSettings, penalty: float, effort: Effort, verbose: bool) -> Regressed:
    names, answers = regressor.form.searched, dict[Point, np.ndarray]()
    ipopt = None if method.solver == "nnls" else Ipopt(method.solver, 3000, verbose)
    ranges, axes = _grid(regressor, method)

    def loss(point: Point) -> float:
        if not (lasso := regressor.at(dict(zip(names, point, strict=True)), penalty)):
            return math.inf
        answers[point], iterations = lasso.solve(ipopt)
        effort.iterations += iterations
        return lasso.value(answers[point])

    tried = profile(loss, axes, [name not in method.grid for name in names])
    best = min(tried, key=tried.__getitem__)
    searched = dict(zip(names, best, strict=True))
    if not (lasso := regressor.at(searched, penalty)):
        raise _impossible(regressor, {name: float(axis[-1]) for name, axis in zip(names, axes, strict=True)})
    rows = sorted((*point, value) for point, value in tried.items() if value < math.inf)
    table = pd.DataFrame(np.array(rows), columns=[*names, "loss (computed)" if "loss" in names else "loss"])
    x = answers[best]
    return Regressed(
        regressor.decisions(searched, lasso, x), penalty, float(np.abs(x).sum()), tried[best], ranges, table
    )


def require_searchable(regressor: Regressor, method: LassoSettings) -> None:
    """Before any solve. With constants to search for, whether the rows make sense depends on their values."""
    _grid(regressor, method)
    if not regressor.form.searched and not regressor.at({}, 0.0):
        raise _impossible(regressor, {})


def _grid(regressor: Regressor, method: LassoSettings) -> tuple[dict[str, Span], list[np.ndarray]]:
    """Where each searched constant is sought, and its first values."""
    ranges = {name: _range(regressor, name) for name in regressor.form.searched}
    axes = [_axis(name, span, method, POINTS[len(ranges) - 1]) for name, span in ranges.items()]
    require_size(math.prod(map(len, axes)), MAX_POINTS, "regressions", "Use a coarser grid.", "method", "grid")
    return ranges, axes


def _range(regressor: Regressor, name: str) -> Span:
    """The constant's bounds, made finite, and narrowed to where no compartment is negative: the paper's q_min."""
    description, readings = regressor.bound.without_data, regressor.steps.readings
    lower, upper = description.constants[name].bounds
    for expr in readings.exprs.values():
        if expr.names & set(regressor.form.searched) == {name} and (rise := slope(expr, name)):
            a, b = np.broadcast_arrays(*(numeric(each, {**readings.known, name: 0.0}) for each in (expr, rise)))
            lower, upper = np.max(-a[b > 0] / b[b > 0], initial=lower), np.min(-a[b < 0] / b[b < 0], initial=upper)
    if lower > upper:
        raise _impossible(
            regressor,
            {**description.system.constants, name: float(np.clip(lower, *description.constants[name].bounds))},
        )
    reach = 1000 * max(
        abs(end) for end in (description.system.constants[name] or 1, lower, upper) if math.isfinite(end)
    )
    return float(max(lower, -reach)), float(min(upper, reach))


def _axis(name: str, span: Span, method: LassoSettings, count: int) -> np.ndarray:
    """By default, log-spaced in the distance from the lower end. The best is often just above it."""
    (lower, upper), own = span, method.grid.get(name)
    if isinstance(own, tuple):
        if not (inside := [value for value in own if lower <= value <= upper]):
            message = f"None of these is from {figure(lower)} to {figure(upper)}, as the bounds and the data require."
            raise InputError(message, ("method", "grid", name))
        return np.array(inside)
    if own or lower < 0 or lower == upper:
        return np.linspace(lower, upper, own or count)
    nearest = min(lower or upper / 100, upper - lower) / 1000
    return np.concatenate([[lower], lower + np.geomspace(nearest, upper - lower, count - 1)[:-1], [upper]])


def _impossible(regressor: Regressor, constants: Mapping[str, float]) -> InputError:
    steps, clock, searched = regressor.steps, regressor.bound.without_data.clock, regressor.form.searched
    states = steps.readings.at(constants)
    for row, index in np.argwhere(~(-1e-9 * np.nanmax(np.abs(states)) <= states.T)):
        name, when = list(steps.readings.exprs)[index], clock.label(steps.readings.times[row])
        own = sorted(steps.readings.exprs[name].names & set(searched))
        cure = f"Widen the bounds of {listed(own)}, or correct" if own else "Correct"
        return InputError(
            f"{name} would be {figure(states[index, row])} on {when}. {cure} the entry or that row.", ("states", name)
        )
    values = steps.values(states.clip(0)[:, steps.ends], constants)
    parts = [
        *regressor.balance.known.items(),
        *(pair for own in regressor.form.slopes.values() for pair in own.items()),
    ]
    for flow, expr in parts:
        for time in steps.times[~np.isfinite(steps.counted(expr, values))]:
            message = f"This is undefined at the data's state on {clock.label(time)}. Leave that row out with exclude."
            return InputError(message, ("model", "flows", flow.key))
    return InputError("No value on the grid gives a state that the flows can use. Change the grid.", ("method", "grid"))
