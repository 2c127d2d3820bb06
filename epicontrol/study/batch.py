"""Solves a study's scenarios on an executor. No answer depends on which worker found it, or when."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple, TypeVar

from epicontrol.errors import SolveError
from epicontrol.methods.neighbours import Neighbour, Trail
from epicontrol.problems.plan import Plan
from epicontrol.problems.results import FitResult, Result
from epicontrol.study.file import Study
from epicontrol.study.scenarios import Scenario
from epicontrol.study.sequence import solve_all, solve_fit
from epicontrol.study.waves import waves
from epicontrol.study.workers import gather, logged_as

log = logging.getLogger("epicontrol")

T = TypeVar("T")
Keep = Callable[[Scenario, list[Result]], T]


class _Lead(NamedTuple):
    """What an optimal plan leaves, and the iterations that plans near it took when they started afresh."""

    trail: Trail
    afresh: int


def solve_scenarios(
    base: Study, solved: list[Result], scenarios: Sequence[Scenario], executor: Executor, keep: Keep[T], verbose: bool
) -> list[T | SolveError]:
    """What `keep` makes of each scenario's results. It runs on the worker, so that they need not all be held here."""
    fits = dict(_fits(base, solved, scenarios, executor, verbose))
    found: dict[int, T | SolveError] = {}
    leads: dict[int, _Lead | None] = {}
    for wave in waves([scenario.point if "control" in base.methods else {} for scenario in scenarios]):
        tasks: dict[int, Callable[[], tuple[T, _Lead | None]]] = {}
        for number, offsets in wave.items():
            scenario = scenarios[number]
            if isinstance(fit := fits.get(_recipe(scenario.study)), SolveError):
                found[number] = fit
            elif scenario.same:
                tasks[number] = partial(_kept, scenario, solved, {}, keep)
            else:
                tasks[number] = partial(_solve, scenario, fit, _near(offsets, leads), keep, verbose)
        for number, answer in gather(executor, tasks):
            found[number], leads[number] = (answer, None) if isinstance(answer, SolveError) else answer
            log.info("%d of %d scenarios are done", len(found), len(scenarios))
    return [found[number] for number in range(len(scenarios))]


def _near(offsets: Mapping[int, float], leads: Mapping[int, _Lead | None]) -> dict[float, _Lead]:
    """By their offsets; or none at all, unless the next on each side is among them."""
    near = {offset: lead for number, offset in offsets.items() if (lead := leads.get(number))}
    sides = [[offset for offset in offsets.values() if sign * offset > 0] for sign in (-1, 1)]
    return near if all(side and min(side, key=abs) in near for side in sides) else {}


def _recipe(study: Study) -> Any:
    return study.fit, study.methods.get("fit"), study.seed


def _fits(
    base: Study, solved: list[Result], scenarios: Sequence[Scenario], executor: Executor, verbose: bool
) -> Iterator[tuple[Any, FitResult | SolveError]]:
    """Each distinct fit, solved once."""
    if isinstance(fit := solved[0], FitResult):
        yield _recipe(base), fit
    studies = {_recipe(each.study): each.study for each in scenarios if each.study.fit}
    studies.pop(_recipe(base), None)
    yield from gather(executor, {key: partial(solve_fit, study, verbose) for key, study in studies.items()})


def _solve(
    scenario: Scenario, fit: FitResult | None, near: Mapping[float, _Lead], keep: Keep[T], verbose: bool
) -> tuple[T, _Lead | None]:
    neighbours = tuple(Neighbour(offset, lead.trail) for offset, lead in near.items())
    with logged_as(scenario.name):
        return _kept(scenario, solve_all(scenario.study, verbose, fit, neighbours), near, keep)


def _kept(
    scenario: Scenario, results: list[Result], near: Mapping[float, _Lead], keep: Keep[T]
) -> tuple[T, _Lead | None]:
    """A plan that its neighbours did not help gives no lead, so those beside it start afresh."""
    lead = None
    if isinstance(plan := results[-1], Plan) and plan.status == "optimal" and plan.trail:
        afresh = max((each.afresh for each in near.values()), default=plan.iterations)
        lead = _Lead(plan.trail, afresh) if plan.iterations <= afresh else None
    return keep(scenario, results), lead
