"""The planner in one world. It knows the study, its own decisions, and the rows that the world has reported."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from epicontrol import fitting, planning
from epicontrol.data.table import Data
from epicontrol.errors import SolveError
from epicontrol.inference.observer import Observer
from epicontrol.language.steps import Steps
from epicontrol.methods.direct import DEFAULT
from epicontrol.model.equations import as_declared
from epicontrol.model.model import Model
from epicontrol.problems.bound import BoundFit
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.problems.noise import usual_trials
from epicontrol.problems.results import FitResult
from epicontrol.solving.guess import Searching
from epicontrol.solving.method import Method, Settings


class Planner:
    """Each fit sets out from the last estimates, and each plan from the last plan."""

    def __init__(self, control: Control, settings: Settings) -> None:
        self._control, self._settings, self._model = control, settings, control.model

    def plan(
        self, now: float, applied: Mapping[str, Steps], observer: Observer, state: Mapping[str, float]
    ) -> Decisions:
        """The plan from `now` on. `applied` is what has been done, and was to be done next.

        It reads the `observer`'s rows; or if there is no fit, and so no rows, the `state` itself.
        """
        first, method = self._control, self._settings.method or DEFAULT
        model = _with_history(self._model, first.outline().start, now, applied)
        if first.fitted:
            fit = self._fitted(model, table_at(first.fitted.bound, observer, now))
            problem = first.replace(model=fit, start=first.start)
            self._model = problem.model
        else:
            problem = first.replace(model=model)
        rest = problem.rest(now, {} if first.fit else state)
        steps = rest.edges[:-1]
        start = Decisions(policy={name: Steps.of(steps, applied[name].at(steps)) for name in rest.controls})
        context = replace(self._settings.context(method), start=start, starts=None)
        if (found := planning.solution(problem, method, rest, context, seen=not first.fit)).infeasible:
            raise SolveError(found.reported["message"])
        return found.outcome.decisions

    def _fitted(self, model: Model, data: Data) -> FitResult:
        first: FitResult = self._control.fit
        assert first.solution
        problem: Fit = first.problem
        shares = {own.name: own.reporting.completeness for own in first.solution.bound.columns}
        fit = problem.replace(
            model=model,
            data=data,
            observe={n: own.replace(incomplete=shares[n]) if shares[n] else own for n, own in problem.observe.items()},
            estimate={n: own.replace(pool=False) for n, own in problem.estimate.items() if n in first.parameters},
            varying={name: own for name, own in problem.varying.items() if name in first.varying},
            until=data.rows[-1],
        )
        if not (found := fitting.plain_fit(fit, Settings(_warm(first.recipe.method), seed=first.recipe.seed))).ok:
            raise SolveError(found.message)
        return found


def _warm(method: Any) -> Method:
    method = method or DEFAULT
    return method.replace(starts=1, guess=None) if isinstance(method, Searching) else method


def _with_history(model: Model, start: float, now: float, applied: Mapping[str, Steps]) -> Model:
    """With what was `applied` from `start` until `now` added to each control's history."""
    equations = as_declared(model)

    def history(name: str) -> Steps:
        steps = applied[name]
        times = np.append(start, steps.times[(steps.times > start) & (steps.times < now)])
        whole = equations.system().inputs[name].then(Steps.of(times, steps.at(times)))
        return Steps(steps=whole.steps[1:])

    each = {name: tuple(map(history, equations.strata.flat_names(name))) for name in model.controls}
    return model.replace(
        controls={n: own.replace(history=each[n] if own.per else each[n][0]) for n, own in model.controls.items()}
    )


def table_at(bound: BoundFit, observer: Observer, now: float) -> Data:
    """The `bound` fit's table, with the rows that a world has reported by `now`.

    The newest are as unfinished as the real ones were. A column that is not observed keeps its last value.
    """
    data, description = bound.data, observer.description
    symbols = {own.column: symbol for symbol, own in description.reported.items()}
    grid = description.reported[symbols[bound.columns[0].name]]
    count, real = grid.count(now), len(data.rows)
    rows = (*data.rows, *map(description.clock.moment if data.dated else float, grid.rows.times[real:count]))
    values = {name: np.pad(own, (0, count - real), "edge") for name, own in data.values.items()}
    censored = {name: np.pad(own, (0, count - real)) for name, own in data.censored.items()}
    for column in bound.columns:
        name, made = data.column(column.name), slice(len(description.reported[symbols[column.name]].known), None)
        shares = np.append(column.reporting.completeness, np.ones(count))[:count][::-1]
        cells = observer.rows(symbols[column.name], range(count))[:, 0] * shares
        values[name][made] = cells[made].round() if column.noise.counts else cells[made]
        censored.get(name, np.empty(0))[made] = 0
        if trials := column.observation.trials:
            values[data.column(trials)][made] = (usual_trials(column.noise.trials) * shares[made]).round()
    firsts = dict(data.first_days)
    for last, when in pairwise(rows[real - 1 :]) if firsts else ():
        firsts[when] = last + (data.first_days[data.rows[-1]] - data.rows[-2])
    newest = data.versions[-1]
    return replace(newest, rows=rows, values=values, censored=censored, first_days=firsts, as_of=None, newest=None)
