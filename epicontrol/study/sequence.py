"""Solves a study's problems in order, and then its scenarios'. No answer depends on which worker found it, or when."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import pairwise
from math import isfinite
from numbers import Real
from typing import Any, NamedTuple, TypeVar, cast

from epicontrol.errors import InputError, SolveError, explained
from epicontrol.language.wording import spelt
from epicontrol.problems.control import Control
from epicontrol.problems.fit import Fit
from epicontrol.problems.forecast import Forecast
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result
from epicontrol.problems.simulate import Simulate
from epicontrol.solving.neighbours import Neighbour, Trail
from epicontrol.solving.settings import Settings
from epicontrol.study.file import Asked, Study, in_section
from epicontrol.study.scenarios import Scenario
from epicontrol.study.solve import backtested, lost, solved
from epicontrol.work.jobs import Job, Named, answered, piece, run

T = TypeVar("T")
log = logging.getLogger("epicontrol")


class Begun(NamedTuple):
    """What is solved from a study's data alone. The rest follows from the fit."""

    fit: FitResult | None = None
    backtest: ForecastResult | None = None

    @property
    def results(self) -> list[Result]:
        return [result for result in self if result]


def backtest_of(study: Study) -> Forecast | None:
    return next((problem for problem in study.problems if isinstance(problem, Forecast) and problem.backtest), None)


def solve_all(study: Study, verbose: bool = False) -> list[Result]:
    """In this process. Without a backtest, an exception is not made into a result."""
    if backtest_of(study):
        return run(solving(study, verbose))
    fit = _fit(study.fit, _settings(study, study.fit, verbose)) if study.fit else None
    return solve_rest(study, Begun(fit), verbose)


def solving(study: Study, verbose: bool) -> Job[list[Result]]:
    """Whatever befalls a piece, but for bad input, becomes a failed result."""
    begun = yield from beginning(study, verbose)
    if not (rest := list(_rest(study, begun))):
        return begun.results
    try:
        return (yield from piece(solve_rest, study, begun, verbose))
    except InputError:
        raise
    except Exception as error:
        return [*begun.results, *(lost(problem, _settings(study, problem, verbose), error) for problem in rest)]


def beginning(study: Study, verbose: bool, fit: FitResult | None = None) -> Job[Begun]:
    """`fit` is the study's own, where that is already solved."""
    jobs: dict[str, Job[Result]] = {"fit": fitting(study, verbose)} if study.fit and not fit else {}
    if problem := backtest_of(study):
        jobs["backtest"] = _backtest(study, problem, verbose)
    answers = yield jobs.values()
    return Begun(fit)._replace(**dict(zip(jobs, map(answered, answers), strict=True)))


def fitting(study: Study, verbose: bool) -> Job[Result]:
    assert study.fit
    settings = _settings(study, study.fit, verbose)
    try:
        return (yield from piece(_fit, study.fit, settings))
    except InputError:
        raise
    except Exception as error:
        return lost(study.fit, settings, error)


def solve_rest(study: Study, begun: Begun, verbose: bool, neighbours: tuple[Neighbour, ...] = ()) -> list[Result]:
    """All of the study's results. Its plan may start from its `neighbours` in a scan."""
    results, rest = begun.results, list(_rest(study, begun))
    fit = study.later.result(begun.fit) if rest and begun.fit and study.later else begun.fit
    for problem in rest:
        if isinstance(problem, Simulate):
            log.info("Simulating")
        with in_section(problem.section):
            results.append(solved(_after(fit, study, problem), _settings(study, problem, verbose, neighbours)))
    return results


def _rest(study: Study, begun: Begun) -> Iterator[Asked]:
    yield from study.problems[len(begun.results) :] if not begun.fit or begun.fit.ok else ()


def _after(fit: FitResult | None, study: Study, problem: Asked) -> Asked:
    if fit and study.later and isinstance(problem, Control):
        return study.later.plan(problem, fit)
    return (
        problem.replace(**{"fit": fit} if isinstance(problem, Forecast) else {"model": fit.model}) if fit else problem
    )


def _fit(problem: Fit, settings: Settings) -> FitResult:
    with in_section("fit"):
        return cast(FitResult, solved(problem, settings))


def _backtest(study: Study, problem: Forecast, verbose: bool) -> Job[Result]:
    with in_section("forecast"):
        adjust = study.later.result if study.later else None
        return (yield from backtested(problem, _settings(study, problem, verbose), adjust))


def _settings(study: Study, problem: Asked, verbose: bool, neighbours: tuple[Neighbour, ...] = ()) -> Settings:
    method = study.methods["fit" if isinstance(problem, Forecast) else problem.section]
    return Settings(method, None, verbose, study.seed, neighbours if isinstance(problem, Control) else ())


Wave = dict[int, dict[int, float]]
"""For each point, by its number: those that are solved before it on its line, and how far off each one is."""


def scan_order(points: Sequence[Mapping[str, Any]]) -> list[Wave]:
    """First the ends of each line, then its middle, then its quarters, and so on. The points alone settle this."""
    found: list[Wave] = [{number: {} for number in range(len(points))}]
    for line in _lines(points):
        numbers, solved = sorted(line, key=line.__getitem__), [0, len(line) - 1]
        for depth in range(1, len(line)):
            middles = {(low + high) // 2: at for at, (low, high) in enumerate(pairwise(solved)) if high - low > 1}
            found += [{}] * (bool(middles) and depth == len(found))
            for middle, at in middles.items():
                own, near = numbers[middle], (numbers[place] for place in solved[max(at - 1, 0) : at + 3])
                del found[0][own]
                found[depth][own] = {other: line[other] - line[own] for other in near}
            solved = sorted([*solved, *middles])
    return found


def _lines(points: Sequence[Mapping[str, Any]]) -> Iterator[dict[int, float]]:
    """Points that differ only in the key with the most numbers, each with its own."""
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


HINDERED = 1.5
"""Times the iterations of a fresh start. A far start may save none, and the nearer ones after it many."""
Keep = Callable[[Scenario, list[Result]], T]


class _Lead(NamedTuple):
    """What an optimal plan leaves, and the iterations that plans near it took when they started afresh."""

    trail: Trail
    afresh: int


def solve_scenarios(
    base: Study, solved: list[Result], scenarios: Sequence[Scenario], keep: Keep[T], verbose: bool
) -> Job[list[T | SolveError]]:
    """What `keep` makes of each scenario's results. It runs on the worker, so that they need not all be held here."""
    fits = yield from _fits(base, solved, scenarios, verbose)
    found: dict[int, T | SolveError] = {}
    leads: dict[int, _Lead | None] = {}

    def one(number: int, near: Mapping[float, _Lead]) -> Job[None]:
        scenario = scenarios[number]
        try:
            if scenario.same:
                found[number], leads[number] = yield from piece(_kept, scenario, solved, {}, keep)
            else:
                begun = yield from beginning(scenario.study, verbose, answered(fits.get(_recipe(scenario.study))))
                found[number], leads[number] = yield from piece(_solve, scenario, begun, near, keep, verbose)
        except Exception as error:
            found[number] = explained(error)
        log.info("%d of %d scenarios are done", len(found), len(scenarios))

    for wave in scan_order([scenario.point if "control" in base.methods else {} for scenario in scenarios]):
        yield (Named(scenarios[number].name, one(number, _near(offsets, leads))) for number, offsets in wave.items())
    return [found[number] for number in range(len(scenarios))]


def _near(offsets: Mapping[int, float], leads: Mapping[int, _Lead | None]) -> dict[float, _Lead]:
    """By their offsets; or none at all, unless the next on each side is among them."""
    near = {offset: lead for number, offset in offsets.items() if (lead := leads.get(number))}
    sides = [[offset for offset in offsets.values() if sign * offset > 0] for sign in (-1, 1)]
    return near if all(side and min(side, key=abs) in near for side in sides) else {}


def _recipe(study: Study) -> Any:
    return study.fit, study.methods.get("fit"), study.seed


def _fits(
    base: Study, solved: list[Result], scenarios: Sequence[Scenario], verbose: bool
) -> Job[dict[Any, FitResult | Exception]]:
    """Each distinct fit, solved once."""
    known = {_recipe(base): fit} if isinstance(fit := solved[0], FitResult) else {}
    studies = {key: each.study for each in scenarios if each.study.fit and (key := _recipe(each.study)) not in known}
    answers = yield (fitting(study, verbose) for study in studies.values())
    return known | dict(zip(studies, answers, strict=True))


def _solve(
    scenario: Scenario, begun: Begun, near: Mapping[float, _Lead], keep: Keep[T], verbose: bool
) -> tuple[T, _Lead | None]:
    neighbours = tuple(Neighbour(offset, lead.trail) for offset, lead in near.items())
    return _kept(scenario, solve_rest(scenario.study, begun, verbose, neighbours), near, keep)


def _kept(
    scenario: Scenario, results: list[Result], near: Mapping[float, _Lead], keep: Keep[T]
) -> tuple[T, _Lead | None]:
    """A plan that its neighbours hindered gives no lead, so those beside it start afresh."""
    lead = None
    if isinstance(plan := results[-1], Plan) and plan.status == "optimal" and plan.trail:
        afresh = max((each.afresh for each in near.values()), default=plan.iterations)
        lead = _Lead(plan.trail, afresh) if plan.iterations <= HINDERED * afresh else None
    return keep(scenario, results), lead
