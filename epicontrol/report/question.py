"""What a problem asks, in a sentence or two."""

from collections.abc import Iterator

import numpy as np

from epicontrol.language.clock import Clock
from epicontrol.language.wording import figure, listed
from epicontrol.model.equations import as_declared
from epicontrol.model.model import Model
from epicontrol.problems.control import Control
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result
from epicontrol.problems.shape import Shape
from epicontrol.problems.simulate import Simulate
from epicontrol.report.model_tables import shown
from epicontrol.report.readings import tightest_limits

ONE_LINE = "It is one line, and does not show its uncertainty."
WIS = (
    "The weighted interval score (WIS) is like an absolute error, in the counts' own units, for the whole spread of a "
    "forecast: less is better. Each ratio is over the forecasts that both made."
)


def question(result: Result) -> str:
    """What was asked, in a sentence."""
    problem = result.problem
    if isinstance(result, FitResult):
        return _fit_question(result)
    if isinstance(result, ForecastResult):
        return _forecast_question(result)
    assert isinstance(problem, Simulate | Control)
    clock = as_declared(problem.model).clock
    if not isinstance(problem, Control):
        return f"A run of {clock.length(problem.horizon)}.{_spread(problem.model)}"
    goal = f"Minimise {problem.minimize}" if problem.minimize else f"Maximise {problem.maximize}"
    stated = tightest_limits(result) if isinstance(result, Plan) and result.description else ()
    limits = "; ".join(problem.subject_to[limit.item].limit + limit.when for limit in stated)
    step = f" The policy may change every {clock.length(problem.step).removeprefix('1 ')}." if problem.step else ""
    for name, shape in problem.policy.items():
        step += f" {name} {listed(clauses)}." if (clauses := list(_shape_clauses(shape, clock))) else ""
    step += _spread(problem.model) + " A limit is read in its worst case." * bool(problem.model.uncertain and limits)
    return f"{goal} over {clock.length(problem.horizon)}{', subject to ' * bool(limits)}{limits}.{step}"


def _fit_question(result: FitResult) -> str:
    problem, by_rates = result.problem, result.matched == "rates"
    data, noises = problem.data, {each.noise.replace("_", " ") for each in problem.observed.values()}
    clock, rows = problem.clock, len(data.until(problem.end).times)
    until = f" up to {clock.label(clock.time(problem.end))}" if rows < len(data.times) else ""
    rows -= int(np.all([np.isnan(data.until(problem.end).numbers(name)) for name in problem.observed], axis=0).sum())
    how = "one step at a time" if result.matched == "steps" else f"with {' and '.join(sorted(noises))} noise"
    text = f"Fitted to {rows:,} rows of {data.source}{until}, {'through their rates' if by_rates else how}."
    if data.dating == "start":
        text += f" A row's {data.time} is the start of its period, and the results date each row by its end."
    elif problem.counts_new:
        text += f" Each count is for the period that ends at its row's {'date' if data.dated else 'time'}."
    if data.gaps == "zero":
        text += " An absent row is a count of 0."
    if lost := data.smooth // 2:
        text += f" Each is a centred mean of {data.smooth}, so they stop {lost} row{'s' * (lost > 1)} short."
    if problem.validate:
        text += f" The rows {clock.spell(*map(clock.time, problem.validate))} choose the settings."
    return text


def _forecast_question(result: ForecastResult) -> str:
    problem, clock = result.problem, result.problem.fit.clock
    times, ahead = problem.origin_times(), clock.length(problem.horizon)
    spread = "Its intervals are for the counts that will be reported." if problem.quantiles else ONE_LINE
    if problem.backtest and times[1:]:
        known = "the rows up to its origin" if problem.fit.data.as_of is None else "the counts as they stood then"
        text = f"A backtest of {ahead} ahead, {clock.spell(times[0], times[-1])}. Each forecast knows only {known}."
    else:
        text = f"A forecast of {ahead} from {clock.label(times[0])}. {spread}"
    text += f" {WIS}" * bool(result.wis)
    if result.percentage_errors and not problem.backtest and problem.fit.last_seen != problem.fit.end:
        text += f" Only rows after {clock.label(clock.time(problem.fit.last_seen))} are scored."
    return text


def _shape_clauses(shape: Shape, clock: Clock) -> Iterator[str]:
    if shape.active:
        yield f"is active {clock.spell(*map(clock.time, shape.active))}"
    if shape.fixed is not None:
        yield f"is fixed at {shown(shape.fixed)}"
        return
    if shape.window:
        yield f"acts in one block of {clock.length(shape.window)}"
    if shape.levels:
        yield f"is {listed(map(figure, shape.levels), 'or')}"
    if shape.min_duration:
        yield f"holds a level for at least {clock.length(shape.min_duration)}"
    if shape.min_gap:
        yield f"rests for at least {clock.length(shape.min_gap)} between spells"
    if shape.max_change:
        yield f"changes by at most {figure(shape.max_change)} a step"


def _spread(model: Model) -> str:
    return f" Lines and figures are means over {listed(model.uncertain)}." if model.uncertain else ""
