"""Solves a CostEffectiveness: plans each strategy, runs them all in the same draws, and ranks them."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from epicontrol import planning
from epicontrol.analysis.dominance import acceptability, prices_around, ranking
from epicontrol.errors import InputError, SolveError, explained
from epicontrol.inference.worlds import Worlds
from epicontrol.language.wording import counted, few, figure, listed
from epicontrol.methods.direct import DEFAULT
from epicontrol.problems.analysis_results import CostEffectivenessResult
from epicontrol.problems.control import Control
from epicontrol.problems.cost_effectiveness import NOTHING, CostEffectiveness
from epicontrol.problems.description import Decisions
from epicontrol.problems.results import Plan
from epicontrol.simulation.ensemble import Runs
from epicontrol.solving.check import Checker
from epicontrol.solving.method import Settings
from epicontrol.solving.outcomes import in_each_case
from epicontrol.work.jobs import Job, Named, piece

DRAWS, STREAM = 1000, 90
"""No plan is made for this stream's draws."""
COLUMNS = ["strategy", "cost", "averted", "icer", "dominated"]


@dataclass(frozen=True)
class Appraisal:
    """A strategy's plan, reduced to what the comparison needs.

    `values` is (2, draws): its cost and its burden, with one column if nothing is uncertain. It is None if there is no
    plan. `drawn` holds each drawn constant's first value, which shows whether two strategies met the same draws.
    """

    status: str
    message: str
    values: np.ndarray | None = None
    warnings: tuple[str, ...] = ()
    policy: pd.DataFrame | None = None
    drawn: Mapping[str, float] = field(default_factory=dict)
    maybe_suboptimal: bool = False


def comparison(
    problem: CostEffectiveness, settings: Settings, others: Mapping[str, Appraisal] | None = None
) -> Job[CostEffectivenessResult]:
    """The job of the analysis. `others` take the place of the problem's strategies, if they are solved already."""
    own = problem.result or problem.control
    asked: Mapping[str, Any] = problem.combinations() if problem.strategies == "all" else problem.strategies
    asked = {} if others is not None else asked or {"the plan": own}
    bare = problem.replace(control=problem.control, strategies=None)
    every = tuple(problem.model.controls)
    jobs = (
        Named(name, piece(_solved, bare, own if isinstance(each, tuple) and each == every else each, settings))
        for name, each in asked.items()
    )
    answers = yield [partial(_idle, bare, settings.seed), *jobs]
    found = [Appraisal("failed", str(explained(each))) if isinstance(each, Exception) else each for each in answers]
    return _compared(problem, dict(zip([NOTHING, *asked], found, strict=True)) | dict(others or {}))


def _solved(problem: CostEffectiveness, strategy: tuple[str, ...] | Control | Plan, settings: Settings) -> Appraisal:
    """A strategy is the controls that it uses, a problem, or a plan."""
    try:
        strategy = problem.using(strategy) if isinstance(strategy, tuple) else strategy
        if isinstance(strategy, Control):
            (settings.method or DEFAULT).require(strategy)
            strategy = planning.plan(strategy, settings)
    except InputError as error:
        return Appraisal("failed", str(error))
    return appraised(problem, strategy, settings.seed)


def appraised(problem: CostEffectiveness, plan: Plan, seed: int) -> Appraisal:
    if not plan.ok:
        return Appraisal(plan.status, plan.message)
    found = Appraisal(plan.status, plan.message, warnings=plan.warnings, policy=plan.policy)
    found = replace(found, maybe_suboptimal=plan.status == "feasible" and plan.search not in ("none", "rule"))
    if plan.problem.fit or plan.problem.model.uncertain:
        return _in_draws(found, problem, plan.problem, plan.decisions, seed)
    named = (plan.outcomes or {})["named"]
    return _with_values(found, np.array([[named[problem.cost]], [named[problem.burden]]]))


def _idle(problem: CostEffectiveness, seed: int) -> Appraisal:
    """Doing nothing, with a warning if that breaks a limit; under uncertainty, in the best fit or at the means."""
    control = problem.control
    description = control.describe()
    nothing = description.doing_nothing(description.fixed)
    outcome, found = Checker(description).check(nothing), Appraisal("solved", "Every control is idle.")
    if outcome.fault:
        return Appraisal("failed", outcome.fault)
    if broken := [own.limit.text for own in outcome.readings if own.limit.stated and not own.holds]:
        found = replace(found, warnings=(f"Doing nothing breaks {few(broken)}, but is the comparator all the same.",))
    if control.fit or control.model.uncertain:
        return _in_draws(found, problem, control, nothing, seed)
    runs, euler = Runs.of_one(outcome.run), bool(description.system.euler)
    values = [in_each_case(description.outcomes[name], runs, euler) for name in (problem.cost, problem.burden)]
    return _with_values(found, np.array(values))


def _in_draws(
    found: Appraisal, problem: CostEffectiveness, control: Control, decisions: Decisions, seed: int
) -> Appraisal:
    try:
        description = control.describe()
        worlds, euler = Worlds(description, control.fitted, seed), bool(description.system.euler)
        exprs, drawn = [description.outcomes[n] for n in (problem.cost, problem.burden)], worlds.draw(DRAWS, STREAM)
        batches = worlds.runs(drawn, decisions, {description.system.states[0], *exprs[0].names, *exprs[1].names})
        values = np.hstack([[in_each_case(expr, runs, euler) for expr in exprs] for runs in batches])
    except SolveError as error:
        return Appraisal("failed", str(error))
    return _with_values(replace(found, drawn={name: float(own[0]) for name, own in drawn.constants.items()}), values)


def _with_values(found: Appraisal, values: np.ndarray) -> Appraisal:
    if np.isfinite(values).all(axis=0).mean() < 0.95:
        return Appraisal("failed", "Its cost or its burden is not a finite number. Look for a division by zero.")
    return replace(found, values=values)


def _compared(problem: CostEffectiveness, found: Mapping[str, Appraisal]) -> CostEffectivenessResult:
    """`found` begins with doing nothing."""
    solved = {name: own.values for name, own in found.items() if own.values is not None}
    blank = dict.fromkeys(("cost", "averted", "icer", "burden"))
    rows = {name: blank | {"dominated": own.status} for name, own in found.items() if name not in solved}
    told = {n: {"status": own.status, "message": own.message, "warnings": own.warnings} for n, own in found.items()}
    if NOTHING not in solved or len(solved) == 1:
        name = next(iter(rows))
        message = f'There is nothing to compare. For "{name}": {found[name].message}'
        return CostEffectivenessResult(problem=problem, status="failed", message=message, strategies=told)
    names, values = list(solved), np.array(np.broadcast_arrays(*solved.values()))
    sound = np.isfinite(values).all(axis=(0, 1))
    costs, burdens = values[..., sound].transpose(1, 0, 2)
    cost, burden = costs.mean(axis=1), burdens.mean(axis=1)
    ranked = ranking(cost, burden)
    rows = {
        names[at]: {
            "cost": float(cost[at]),
            "averted": float(burden[0] - burden[at]),
            "icer": None if np.isnan(ranked.icers[at]) else float(ranked.icers[at]),
            "burden": float(burden[at]),
            "dominated": ranked.dominated[at],
        }
        for at in ranked.order
    } | rows
    table = pd.DataFrame([{"strategy": name, **own} for name, own in rows.items()])[COLUMNS].astype({"icer": float})
    tables = {"cost_effectiveness": table, "strategy_policies": _policies(found)}
    if draws := costs.shape[1] if len(sound) > 1 else 0:
        distinct = [at for at in ranked.order if ranked.dominated[at] != "tie"]
        with np.errstate(all="ignore"):
            prices = prices_around(ranked.icers if ranked.frontier[1:] else np.ptp(cost) / np.ptp([burden], axis=1))
        shares = acceptability(costs[distinct], burdens[distinct], prices)
        index = pd.MultiIndex.from_product([prices, [names[at] for at in distinct]], names=["price", "strategy"])
        tables["acceptability"] = pd.DataFrame({"probability": shares.ravel()}, index).reset_index()
    frontier = tuple(names[at] for at in ranked.frontier)
    return CostEffectivenessResult(
        problem=problem,
        status="solved",
        message=_headline(problem, frontier, rows, draws),
        warnings=tuple(_warnings({problem.called(name): own for name, own in found.items()}, int((~sound).sum()))),
        frontier=frontier,
        draws=draws,
        strategies={name: own | told[name] for name, own in rows.items()},
        tables=tables,
    )


def _policies(found: Mapping[str, Appraisal]) -> pd.DataFrame:
    policies = {name: own.policy for name, own in found.items() if own.policy is not None}
    return pd.concat(policies, names=["strategy"]).reset_index(0, allow_duplicates=True).reset_index(drop=True)


def _headline(
    problem: CostEffectiveness, frontier: tuple[str, ...], rows: Mapping[str, Mapping[str, Any]], draws: int
) -> str:
    frontier, rows = tuple(map(problem.called, frontier)), {problem.called(name): own for name, own in rows.items()}
    means = f"On the means of {counted(draws, 'draw')}, the" if draws else "The"
    if len(frontier) == 1:
        return (
            f'{means} best strategy at any price is "{frontier[0]}": none costs less, or averts more {problem.burden}.'
        )
    steps = [f'"{dearer}" from {figure(rows[dearer]["icer"], 3)}' for _, dearer in pairwise(frontier)]
    beaten = sum(own["dominated"] in ("strict", "extended") for own in rows.values())
    rest = f" Of {len(rows)} strategies, {beaten} {'is' if beaten == 1 else 'are'} dominated." if beaten else ""
    return (
        f"{means} best strategy depends on what it is worth to lower {problem.burden} by one: "
        f'"{frontier[0]}" at the lowest prices, then {few(steps, 6)}.{rest}'
    )


def _warnings(found: Mapping[str, Appraisal], unsound: int) -> Iterator[str]:
    yield from found[NOTHING].warnings
    if names := [f'"{name}"' for name, own in found.items() if own.status == "infeasible"]:
        yield f"The ranking leaves out {few(names, 8)}, for which no way to meet the limits was found."
    for name, own in found.items():
        if own.status == "failed":
            yield f'The ranking leaves out "{name}", which has no answer. {own.message}'
    if names := [f'"{name}"' for name, own in found.items() if own.maybe_suboptimal]:
        yield f"The plan is not known to be optimal for {few(names, 8)}."
    first = found[NOTHING].drawn
    if names := [f'"{n}"' for n, own in found.items() if any(first.get(k, v) != v for k, v in own.drawn.items())]:
        yield f"Other distributions or another fit give {listed(names)} other draws, so the chances are only rough."
    if unsound:
        yield f"The comparison leaves out {counted(unsound, 'draw')} in which some strategy could not be run."
