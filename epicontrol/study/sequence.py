"""Solves a study's problems in order, and then its scenarios'. No answer depends on which worker found it, or when."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import partial
from itertools import pairwise
from math import isfinite
from numbers import Real
from time import perf_counter
from typing import Any, NamedTuple, TypeVar, cast

from epicontrol.errors import InputError, SolveError, explained
from epicontrol.language.wording import spelt
from epicontrol.problems.control import Control
from epicontrol.problems.description import Decisions
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result
from epicontrol.problems.simulate import Simulate
from epicontrol.solving.method import Settings
from epicontrol.solving.neighbours import Neighbour, Trail
from epicontrol.study.file import Asked, Study, in_section
from epicontrol.study.restart import restarted
from epicontrol.study.scenarios import Scenario, ranks_scenarios
from epicontrol.study.solve import backtested, compared, lost, solved, tried
from epicontrol.work.jobs import Job, Named, answered, piece, spread_over

T = TypeVar("T")
log = logging.getLogger("epicontrol")


class FromData(NamedTuple):
    """The results that are solved from a study's data alone. The others follow from the fit."""

    fit: FitResult | None = None
    backtest: ForecastResult | None = None

    @property
    def results(self) -> list[Result]:
        return [result for result in self if result]


def backtest_of(study: Study) -> Forecast | None:
    return next((problem for problem in study.problems if isinstance(problem, Forecast) and problem.backtest), None)


def has_many_pieces(study: Study) -> bool:
    return bool(backtest_of(study) or study.closed_loop or study.cost_effectiveness)


def plan_in(results: Sequence[Result]) -> Plan | None:
    return next((own for own in results if isinstance(own, Plan)), None)


def solve_all(study: Study, verbose: bool = False, executor: Executor | None = None) -> list[Result]:
    """The study's results, solved in this process, but for the starts of a plan's search if there is an `executor`.

    It is for a study without many pieces. An exception is raised, not made a result.
    """
    fit = _fit(study.fit, _settings(study, study.fit, verbose)) if study.fit else None
    return _solve_remaining(study, FromData(fit), verbose, map=spread_over(executor))


def solving(study: Study, verbose: bool) -> Job[list[Result]]:
    """The job that solves a study's problems. Any exception but bad input becomes a failed result."""
    from_data = yield from _from_data_job(study, verbose)
    if not (rest := _remaining(study, from_data)):
        return from_data.results
    try:
        results = yield from piece(_solve_remaining, study, from_data, verbose)
    except InputError:
        raise
    except Exception as error:
        results = [*from_data.results, *(lost(problem, _settings(study, problem, verbose), error) for problem in rest)]
    return (yield from _after_plan(study, results))


def _after_plan(study: Study, results: list[Result]) -> Job[list[Result]]:
    """The `results` up to the plan, and then those of any closed loop and any comparison of all its controls."""
    if not (plan := plan_in(results)):
        return results
    results, settings = results[: results.index(plan) + 1], _settings(study, plan.problem, False)
    if study.closed_loop:
        with in_section("closed_loop"):
            results.append((yield from tried(study.closed_loop.replace(control=plan), settings)))
    if study.cost_effectiveness and not ranks_scenarios(study):
        with in_section("cost_effectiveness"):
            results.append((yield from compared(study.cost_effectiveness.replace(control=plan), settings)))
    return results


def _from_data_job(study: Study, verbose: bool, fit: FitResult | None = None) -> Job[FromData]:
    """The job that solves the fit and any backtest side by side. `fit` is given if it is solved already."""
    jobs: dict[str, Job[Result]] = {"fit": _fit_job(study, verbose)} if study.fit and not fit else {}
    if problem := backtest_of(study):
        jobs["backtest"] = _backtest_job(study, problem, verbose)
    answers = yield jobs.values()
    return FromData(fit)._replace(**dict(zip(jobs, map(answered, answers), strict=True)))


def _fit_job(study: Study, verbose: bool) -> Job[Result]:
    assert study.fit
    settings = _settings(study, study.fit, verbose)
    try:
        fit = study.borrowed[None].applied(study.fit) if study.borrowed else study.fit
        return (yield from piece(_fit, fit, settings))
    except InputError:
        raise
    except Exception as error:
        return lost(study.fit, settings, error)


def _solve_remaining(study: Study, from_data: FromData, verbose: bool, **for_plan: Any) -> list[Result]:
    """All of the study's results, solving those that follow its fit. `for_plan` are more of its plan's `Settings`."""
    results, rest = from_data.results, _remaining(study, from_data)
    fit = (
        study.post_fit_overrides.result(from_data.fit)
        if rest and from_data.fit and study.post_fit_overrides
        else from_data.fit
    )
    for problem in rest:
        if isinstance(problem, Simulate):
            log.info("Simulating")
        with in_section(problem.section):
            settings = replace(_settings(study, problem, verbose), **(for_plan if isinstance(problem, Control) else {}))
            results.append(solved(_after_fit(fit, study, problem), settings))
    return results


def _remaining(study: Study, from_data: FromData) -> list[Asked]:
    """The problems that are still to solve: none, if the fit has failed."""
    return study.problems[len(from_data.results) :] if not from_data.fit or from_data.fit.ok else []


def _after_fit(fit: FitResult | None, study: Study, problem: Asked) -> Asked:
    """`problem`, going on from the `fit` if there is one."""
    if not fit:
        return problem
    if study.post_fit_overrides and isinstance(problem, Control):
        return study.post_fit_overrides.plan(problem, fit)
    return problem.replace(fit=fit) if isinstance(problem, Forecast) else problem.replace(model=fit)


def _fit(problem: Fit, settings: Settings) -> FitResult:
    with in_section("fit"):
        began = perf_counter()
        fit = cast(FitResult, solved(problem, settings)).with_posterior()
        return replace(fit, seconds=perf_counter() - began)


def _backtest_job(study: Study, problem: Forecast, verbose: bool) -> Job[Result]:
    with in_section("forecast"):
        adjust = study.post_fit_overrides.result if study.post_fit_overrides else None
        return (yield from backtested(problem, _settings(study, problem, verbose), adjust, study.borrowed))


def _settings(study: Study, problem: Asked, verbose: bool) -> Settings:
    method = study.methods["fit" if isinstance(problem, Forecast) else problem.section]
    return Settings(method, None, verbose, study.seed)


Round = dict[int, dict[int, float]]
"""The points of a scan that are solved at once, by number.

Each maps the earlier points that it may start from to their signed distances along the scanned key.
"""


def scan_order(points: Sequence[Mapping[str, Any]]) -> list[Round]:
    """The rounds in which to solve a scan's `points`, by bisection: the ends of each line, its middle, its quarters...

    The order depends on the points alone, so that every run starts each plan from the same neighbours.
    """
    found: list[Round] = [{number: {} for number in range(len(points))}]
    for line in _scan_lines(points):
        numbers, solved = sorted(line, key=line.__getitem__), [0, len(line) - 1]
        for depth in range(1, len(line)):
            middles = {(low + high) // 2: at for at, (low, high) in enumerate(pairwise(solved)) if high - low > 1}
            if middles and depth == len(found):
                found.append({})
            for middle, at in middles.items():
                own, near = numbers[middle], (numbers[place] for place in solved[max(at - 1, 0) : at + 3])
                del found[0][own]
                found[depth][own] = {other: line[other] - line[own] for other in near}
            solved = sorted([*solved, *middles])
    return found


def _scan_lines(points: Sequence[Mapping[str, Any]]) -> Iterator[dict[int, float]]:
    """The lines of a scan: its points that differ only in the numeric key with the most values.

    Each line maps its points' numbers to their values of that key.
    """
    scanned = {number: point for number, point in enumerate(points) if point}
    values = {key: [point[key] for point in scanned.values()] for key in next(iter(scanned.values()), ())}
    counts = {
        key: len(set(own)) for key, own in values.items() if all(isinstance(v, Real) and isfinite(v) for v in own)
    }
    if not counts:
        return
    along, lines = max(counts, key=counts.__getitem__), dict[str, dict[int, float]]()
    for number, point in scanned.items():
        lines.setdefault(spelt({**point, along: None}), {})[number] = float(point[along])
    yield from lines.values()


MOST_EFFORT = 1.5
"""A plan that took more than this multiple of a cold start's iterations is no warm start for others.

It is above 1 because a distant warm start may save nothing, and the nearer ones after it much.
"""
Keep = Callable[[Scenario, list[Result]], T]


class _WarmStart(NamedTuple):
    """The solver's state at an optimal plan, and the iterations that nearby plans took from a cold start."""

    trail: Trail
    cold_iterations: int


def solve_scenarios(
    base: Study, solved: list[Result], scenarios: Sequence[Scenario], keep: Keep[T], verbose: bool
) -> Job[tuple[list[Result], list[T | SolveError]]]:
    """The job that solves the scenarios, given the `base` study's `solved` results.

    Its answer is those results, with a better plan if a scenario led to one; and what `keep` makes of each scenario's
    results, or why it has none. `keep` runs on the worker, so that the results need not all be held here.
    """
    fits = yield from _distinct_fits_job(base, solved, scenarios, verbose)
    found: dict[int, T | SolveError] = {}
    warm_starts: dict[int, _WarmStart | None] = {}
    policies: dict[int, Decisions | None] = {}

    def one(number: int, near: Mapping[float, _WarmStart]) -> Job[None]:
        scenario = scenarios[number]
        try:
            if scenario.same:
                found[number], warm_starts[number], policies[number] = yield from piece(
                    _kept_with_start, scenario, solved, {}, keep
                )
            else:
                from_data = yield from _from_data_job(
                    scenario.study, verbose, answered(fits.get(fit_key(scenario.study)))
                )
                found[number], warm_starts[number], policies[number] = yield from _scenario_job(
                    scenario, from_data, near, keep, verbose
                )
        except Exception as error:
            found[number] = explained(error)
        log.info("%d of %d scenarios are done", len(found), len(scenarios))

    for batch in scan_order([scenario.point if "control" in base.methods else {} for scenario in scenarios]):
        yield (
            Named(scenarios[number].name, one(number, _neighbouring_starts(offsets, warm_starts)))
            for number, offsets in batch.items()
        )
    others = [own for number in sorted(policies) if (own := policies[number]) and not scenarios[number].same]
    if others and (plan := plan_in(solved)):
        (better,) = yield [partial(restarted, plan, others, _settings(base, plan.problem, verbose))]
        if isinstance(better, Plan):
            solved = yield from _after_plan(base, [*solved[: solved.index(plan)], better])
            yield (Named(each.name, one(number, {})) for number, each in enumerate(scenarios) if each.same)
    return solved, [found[number] for number in range(len(scenarios))]


def _neighbouring_starts(
    offsets: Mapping[int, float], warm_starts: Mapping[int, _WarmStart | None]
) -> dict[float, _WarmStart]:
    """The warm starts at these `offsets`, by offset; none at all, unless the nearest on each side has one."""
    near = {offset: start for number, offset in offsets.items() if (start := warm_starts.get(number))}
    sides = [[offset for offset in offsets.values() if sign * offset > 0] for sign in (-1, 1)]
    return near if all(side and min(side, key=abs) in near for side in sides) else {}


def fit_key(study: Study) -> Any:
    """What makes two studies' fits the same."""
    return study.fit, study.methods.get("fit"), study.seed


def _distinct_fits_job(
    base: Study, solved: list[Result], scenarios: Sequence[Scenario], verbose: bool
) -> Job[dict[Any, FitResult | Exception]]:
    """The job that solves each distinct fit among the scenarios once. Its answer is keyed by `fit_key`."""
    known = {fit_key(base): fit} if isinstance(fit := solved[0], FitResult) else {}
    studies = {key: each.study for each in scenarios if each.study.fit and (key := fit_key(each.study)) not in known}
    answers = yield (_fit_job(study, verbose) for study in studies.values())
    return known | dict(zip(studies, answers, strict=True))


def _scenario_job(
    scenario: Scenario, from_data: FromData, near: Mapping[float, _WarmStart], keep: Keep[T], verbose: bool
) -> Job[tuple[T, _WarmStart | None, Decisions | None]]:
    """One piece, so that the results stay on their worker; unless worlds or strategies must be spread."""
    if not (scenario.study.closed_loop or scenario.study.cost_effectiveness):
        return (yield from piece(_solve_scenario, scenario, from_data, near, keep, verbose))
    results = yield from piece(_solve_remaining, scenario.study, from_data, verbose)
    return (yield from piece(_kept_with_start, scenario, (yield from _after_plan(scenario.study, results)), {}, keep))


def _solve_scenario(
    scenario: Scenario, from_data: FromData, near: Mapping[float, _WarmStart], keep: Keep[T], verbose: bool
) -> tuple[T, _WarmStart | None, Decisions | None]:
    neighbours = tuple(Neighbour(offset, start.trail) for offset, start in near.items())
    return _kept_with_start(
        scenario, _solve_remaining(scenario.study, from_data, verbose, neighbours=neighbours), near, keep
    )


def _kept_with_start(
    scenario: Scenario, results: list[Result], near: Mapping[float, _WarmStart], keep: Keep[T]
) -> tuple[T, _WarmStart | None, Decisions | None]:
    """What `keep` makes of a scenario's results, the warm start that its plan gives to its neighbours, and its policy.

    It gives no warm start if it is not optimal, or if starting from `near` made it slower than a cold start.
    """
    start = None
    if (plan := plan_in(results)) and plan.status == "optimal" and plan.trail:
        cold_iterations = max((each.cold_iterations for each in near.values()), default=plan.iterations)
        start = _WarmStart(plan.trail, cold_iterations) if plan.iterations <= MOST_EFFORT * cold_iterations else None
    return keep(scenario, results), start, plan.decisions if plan and plan.ok else None
