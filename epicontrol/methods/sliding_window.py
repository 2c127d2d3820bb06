"""The sliding window: each knot of the varying rates is fitted on the rows near it."""

import logging
from collections.abc import Callable
from functools import partial
from typing import Annotated

import numpy as np

from epicontrol.errors import Check, InputError, SolveError
from epicontrol.inference.diagnostics import bounds_check, rate_summary
from epicontrol.inference.rate_start import sizes
from epicontrol.inference.rates import futures
from epicontrol.language.clock import locate, merge
from epicontrol.language.declaration import NotNegative, choice
from epicontrol.language.expression.algebra import slope
from epicontrol.language.expression.evaluate import numeric
from epicontrol.language.expression.tree import Number
from epicontrol.language.steps import Steps
from epicontrol.model.feedback import INSTEAD, gate_of
from epicontrol.nlp.searches import descend
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.solving.check import Checker
from epicontrol.solving.method import Context, Effort, Method, require_free_rates
from epicontrol.solving.solution import Solution

log = logging.getLogger("epicontrol")


ROWS_BEFORE, ROWS_AFTER = 3, 5


class SlidingWindow(Method):
    """Each knot of the varying rates is the constant that best fits the rows near it (Albi et al., eq. 28).

    Each window's run sets out from the data. Nothing is optimised over the whole run, so the status is "feasible".

    Args:
        before: How far the window reaches back from the knot, in the model's unit. By default three rows.
        after: How far it reaches ahead. By default five rows.
    """

    iteration = ("window", "windows")

    name: Annotated[str, choice("sliding_window")] = "sliding_window"
    before: NotNegative | None = None
    after: NotNegative | None = None

    def require_fit(self, problem: Fit) -> None:
        super().require_fit(problem)
        require_free_rates(self, problem)
        for key in ("estimate", "smoothness", "validate", "subject_to"):
            if getattr(problem, key):
                message = "sliding_window fits the varying rates alone, one window at a time."
                raise InputError(f"{message} Remove {key}, or fit with {INSTEAD}.", (key,))
        if name := next((name for name, own in problem.observe.items() if own.delay), None):
            message = "sliding_window sets each window out from the rows, which a delay ties to earlier ones."
            raise InputError(f"{message} Remove it, or fit with {INSTEAD}.", ("observe", name, "delay"))
        self.reach(problem.bind().spacing)

    def fit(self, problem: Fit, context: Context) -> Solution:
        return _fit(problem, self, context.effort)

    def reach(self, spacing: float) -> tuple[float, float]:
        """`before` and `after`, for rows that are this far apart."""
        before = ROWS_BEFORE * spacing if self.before is None else self.before
        after = ROWS_AFTER * spacing if self.after is None else self.after
        if before + after < spacing:
            raise InputError("A window must span at least two rows. Raise before or after.", ("method",))
        return before, after


STEPS = 30
NO_EFFECT = 1e-9


def _fit(problem: Fit, method: SlidingWindow, effort: Effort) -> Solution:
    log.info("Fitting each window")
    bound = problem.bind()
    windows = _Windows(bound, method)
    decisions = windows.fitted(effort)
    flat = dict.fromkeys(bound.without_data.rates, 0.0)
    run = bound.integrator.run(bound.rows_and_knots, inputs=decisions.policy)
    spreads = {column.name: column.spread(np.nan_to_num(column.mean(run))) for column in bound.columns}
    description = bound.describe(spreads, flat).sized(sizes(bound, decisions))
    if (outcome := Checker(description).check(decisions)).fault:
        raise SolveError(f"With the rates of the windows, {outcome.fault}")
    rules = futures(problem)
    varying = {name: rate_summary(bound, decisions, name, rules[name]) for name in description.rates}
    before, after = map(description.clock.length, (windows.before, windows.after))
    detail = (
        f"Each knot was fitted on the rows from {before} before it to {after} after, with a run that sets out from "
        "the data. The errors here are those of one whole run with the rates so found."
    )
    checks = (Check("Windows", True, detail), bounds_check(bound, description, decisions))
    return Solution("feasible", outcome, checks, spreads=spreads, reported={"varying": varying})


class _Windows:
    def __init__(self, bound: BoundFit, method: SlidingWindow) -> None:
        self.bound, self.description = bound, bound.without_data
        self.before, self.after = method.reach(bound.spacing)
        self.rates = self.description.rates
        self.knots = np.unique(np.concatenate([rate.knots for rate in self.rates.values()]))
        # A window's value holds from its knot to the next, so the line of a rate meets it half way.
        self.middles = np.append((self.knots[1:] + self.knots[:-1]) / 2, self.knots[-1])
        self.starts = merge(np.array([self.description.start, self.description.end]), bound.times)
        # Rows from before a law is active say nothing about its cost, so no window spans that moment.
        gates = [self.description.system.inputs[gate_of(name)] for name in self.description.structure.equations.laws]
        self.openings = {time for gate in gates for time in gate.jumps[:1]}

    def fitted(self, effort: Effort) -> Decisions:
        """A rate has no value of its own where it has no effect, as before a law is active. It takes the nearest."""
        system, bounds = self.description.system, np.transpose([rate.bounds for rate in self.rates.values()])
        values = np.array([system.inputs[name].at(self.knots) for name in self.rates])
        declared, known = values.copy(), np.zeros(values.shape, dtype=bool)
        time, state = system.start, system.initial_state({}, system.inputs)
        for k, knot in enumerate(self.knots):
            opened = max((moment for moment in self.openings if moment <= knot), default=-np.inf)
            begin = self.starts[locate(self.starts, min(max(knot - self.before, opened), self.starts[-2]))]
            if begin > time:
                policy = {name: Steps.of(self.middles, row, True) for name, row in zip(self.rates, values, strict=True)}
                state = self.bound.integrator.run(np.array([time, begin]), inputs=policy, state=state).state(-1)
            time, state = begin, self._from_data(begin, state)
            end = min([knot + self.after, *(moment for moment in self.openings if moment > knot)])
            residuals = partial(self._residuals, time, state, end)
            # The last window's answer may lie where a rate has no effect any more, as where a control is clipped.
            guesses = [values[:, k].copy(), declared[:, k]]
            known[:, k] = np.any([_felt(residuals, guess, bounds) for guess in guesses], axis=0)
            if known[:, k].any():
                effort.iterations += 1
                found = [descend(residuals, guess, bounds, STEPS) for guess in guesses]
                errors = np.nan_to_num([np.sum(residuals(own) ** 2) for own in found], nan=np.inf)
                values[:, k:] = found[errors.argmin()][:, None]
        for name, own in zip(self.rates, known, strict=True):
            if not own.any():
                raise SolveError(f"{name} has no effect on the observed columns in any window. Check its first guess.")
        return Decisions(
            policy={
                name: rate.through(np.interp(rate.knots, self.middles[own], row[own]))
                for (name, rate), row, own in zip(self.rates.items(), values, known, strict=True)
            }
        )

    def _from_data(self, time: float, state: np.ndarray) -> np.ndarray:
        """`state`, with each compartment that the table gives at this time set to that."""
        state, names, readings = state.copy(), self.description.system.states, self.bound.states
        if readings and time in readings.times:
            state[: len(readings.exprs)] = readings.at({})[:, readings.times == time].ravel().clip(0)
        for column in () if readings else self.bound.columns:
            rows = column.readings
            name = min(rows.loss.names, default="")
            factor = slope(rows.loss, name) if rows.loss.names == {name} and name in names else None
            if time in rows.times and isinstance(factor, Number) and factor.value:
                value = column.noise.y[rows.times == time][0] - numeric(rows.loss, {name: 0.0})
                state[names.index(name)] = max(value / factor.value, 0)
        return state

    def _residuals(self, begin: float, state: np.ndarray, end: float, values: np.ndarray) -> np.ndarray:
        """Each column's errors as shares of its size in the window."""
        close, found = 1e-6 * self.bound.spacing, [np.zeros(1)]
        times = self.starts[(self.starts >= begin) & (self.starts <= end + close)]
        if len(times) < 2:
            return found[0]
        inputs = {name: Steps.of([begin], [value], True) for name, value in zip(self.rates, values, strict=True)}
        run = self.bound.integrator.run(times, inputs=inputs, state=state)
        for column in self.bound.columns:
            rows = column.readings
            inside = (rows.times > begin) & (rows.moments.min(axis=0) >= begin - close) & (rows.times <= times[-1])
            if inside.any():
                y = column.noise.y[inside]
                size = column.observation.sd or np.sqrt(np.mean(y**2)) or 1.0
                found.append(np.sqrt(column.observation.weight) * (rows.only(inside).along(run) - y) / size)
        return np.concatenate(found)


def _felt(residuals: Callable[[np.ndarray], np.ndarray], guess: np.ndarray, bounds: np.ndarray) -> list[bool]:
    """For each rate, whether the window's rows change with it."""
    usual, unit = residuals(guess), np.eye(len(guess))
    steps = np.where(guess != 0, np.abs(guess), np.minimum(bounds[1] - bounds[0], 1)) / 2
    steps = np.where(guess + steps <= bounds[1], steps, -steps)
    return [not np.abs(residuals(guess + own * steps) - usual).max() <= NO_EFFECT for own in unit]
