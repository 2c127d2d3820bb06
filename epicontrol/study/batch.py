"""Solves a study's scenarios on an executor. No answer depends on which worker found it, or when."""

import logging
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, TypeVar

from epicontrol.errors import SolveError
from epicontrol.problems.results import FitResult, Result
from epicontrol.study.file import Study
from epicontrol.study.scenarios import Scenario
from epicontrol.study.sequence import solve_all, solve_fit
from epicontrol.study.workers import gather, logged_as

log = logging.getLogger("epicontrol")

T = TypeVar("T")
Keep = Callable[[Scenario, list[Result]], T]


def solve_scenarios(
    base: Study, solved: list[Result], scenarios: Sequence[Scenario], executor: Executor, keep: Keep[T], verbose: bool
) -> list[T | SolveError]:
    """What `keep` makes of each scenario's results. It runs on the worker, so that they need not all be held here."""
    fits = dict(_fits(base, solved, scenarios, executor, verbose))
    found: dict[int, T | SolveError] = {}
    tasks: dict[int, Callable[[], T]] = {}
    for number, scenario in enumerate(scenarios):
        if isinstance(fit := fits.get(_recipe(scenario.study)), SolveError):
            found[number] = fit
        elif scenario.same:
            tasks[number] = partial(keep, scenario, solved)
        else:
            tasks[number] = partial(_solve, scenario, fit, keep, verbose)
    for number, kept in gather(executor, tasks):
        found[number] = kept
        log.info("%d of %d scenarios are done", len(found), len(scenarios))
    return [found[number] for number in range(len(scenarios))]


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


def _solve(scenario: Scenario, fit: FitResult | None, keep: Keep[T], verbose: bool) -> T:
    with logged_as(scenario.name):
        return keep(scenario, solve_all(scenario.study, verbose, fit))
