"""The job that tries a strategy in every world, one piece for each, and sums up how it fared."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from epicontrol import planning
from epicontrol.closed_loop.planner import Planner
from epicontrol.closed_loop.truths import BLOCK, Truth, block_of
from epicontrol.errors import Check, InputError, SolveError, explained
from epicontrol.inference.chances import HELD
from epicontrol.inference.world import World
from epicontrol.language.clock import every, merge
from epicontrol.language.expression.tree import Expr, stem
from epicontrol.language.steps import Steps
from epicontrol.language.wording import counted, figure, percent
from epicontrol.methods.direct import DEFAULT
from epicontrol.problems.closed_loop import ClosedLoop
from epicontrol.problems.control import USUAL, Control
from epicontrol.problems.description import Description
from epicontrol.problems.extensive_form import in_one_case
from epicontrol.problems.policy import value_before
from epicontrol.problems.results import ClosedLoopResult, Fan, Plan, table
from epicontrol.simulation.ensemble import Runs
from epicontrol.solving.check import Outcome
from epicontrol.solving.method import Settings
from epicontrol.solving.outcomes import exact_interval, means_of
from epicontrol.solving.solution import as_warnings
from epicontrol.work.jobs import Job, answered, piece

log = logging.getLogger("epicontrol")

POINTS, MOST_CURVES = 120, 4
"""Of each world's curves, which are all that is kept of its run."""
CHANGE = 0.01
"""A control has changed if it has moved by this share of its range."""


@dataclass(frozen=True)
class Lived:
    """How one world went. `figures` are its columns of worlds.csv, and `failures` say why any solve gave no plan."""

    figures: Mapping[str, float]
    policy: pd.DataFrame
    curves: Mapping[str, np.ndarray]
    failures: Sequence[str]


def trial(problem: ClosedLoop, plan: Plan, settings: Settings) -> Job[ClosedLoopResult]:
    """Every world begins with the study's own `plan`; or if that breaks a limit, with the nearest that was found."""
    if plan.status == "failed":
        return ClosedLoopResult(problem=problem, status="failed", message=f"There is no plan to try. {plan.message}")
    problem, settings = problem.replace(control=plan.problem), replace(settings, verbose=False)
    first, done = plan.decisions.policy, 0

    def world(truth: Truth) -> Job[Lived]:
        nonlocal done
        try:
            return (yield from piece(live, problem, first, truth, settings))
        finally:
            log.info("%d of %d worlds are done", done := done + 1, problem.worlds)

    try:
        blocks = yield (partial(block_of, problem, settings.seed, k) for k in range(-(-problem.worlds // BLOCK)))
        truths = [truth for block in blocks for truth in answered(block)]
    except SolveError as error:
        return ClosedLoopResult(problem=problem, status="failed", message=f"No worlds can be drawn. {error}")
    return _summed_up(problem, plan, truths, (yield map(world, truths)))


def live(problem: ClosedLoop, first: Mapping[str, Steps], truth: Truth, settings: Settings) -> Lived:
    """One world, from the `first` plan to the end."""
    control, model, failures = problem.control, truth.model(problem), list[str]()
    known = problem.known(model)
    description = known.as_world()
    policy = {name: own for name, own in first.items() if name not in description.rules}
    world = World(description, policy, control.fitted, [settings.seed, 8, truth.number], model.stochastic)
    if description.rules:
        world.follow_rules()
    elif control.replan and control.replans:
        planner = Planner(control, settings)
        for now in every(control.replan, description.start, description.end)[1:-1]:
            world.advance(now)
            try:
                world.adopt(planner.plan(now, world.policy, world.observer, world.state).policy)
            except (InputError, SolveError) as error:
                failures.append(f"On {description.clock.label(now)}: {error}")
    if world.reached < len(world.nodes) - 1:
        world.advance(description.end)
    if (outcome := world.outcome()).fault:
        raise SolveError(outcome.fault)
    applied = _applied(description, world.policy)
    excess = max((own.excess for own in outcome.readings if own.limit.stated), default=0)
    figures = {
        "objective": description.stated(outcome.cost),
        "held": int(excess <= HELD),
        "clairvoyant": _clairvoyant(known.freed, settings),
        "excess": max(excess, 0),
        "changes": _changes(description, applied),
        "failed_solves": len(failures),
    }
    runs = replace(Runs.of_one(outcome.run), jumping=model.stochastic)
    named = means_of(description.outcomes, runs, bool(description.system.euler))
    return Lived(_beside(figures, named), applied, _curves(description, outcome), failures)


def _clairvoyant(problem: Control, settings: Settings) -> float:
    """The optimum with the world known; nan if no plan can keep its limits."""
    method = settings.method if settings.method and settings.method.discretisation else DEFAULT
    with suppress(InputError, SolveError):
        description = problem.describe()
        if not (found := planning.solution(problem, method, description, settings.context(method))).infeasible:
            return description.stated(found.cost)
    return np.nan


def _applied(description: Description, policy: Mapping[str, Steps]) -> pd.DataFrame:
    times = merge(description.edges, np.concatenate([[], *(policy[name].jumps for name in description.ranges)]))[:-1]
    return table(description.clock, times, {name: policy[name].at(times) for name in description.ranges})


def _changes(description: Description, applied: pd.DataFrame) -> int:
    """The times at which some control moves, from its value before the plan on."""
    moved = [
        np.abs(np.diff(applied[name], prepend=value_before(description, name))) > CHANGE * (upper - lower)
        for name, (lower, upper) in description.ranges.items()
    ]
    return int(np.any(moved, axis=0).sum())


def _beside(figures: Mapping[str, float], others: Mapping[str, float]) -> dict[str, float]:
    """A name of the user's that is also one of ours is put in brackets."""
    return {**figures, **{f"({name})" if name in (*figures, "world") else name: own for name, own in others.items()}}


def _watched(description: Description) -> dict[str, tuple[Expr, Expr | None]]:
    """What the limits bear on, with its bound; or else the number infected. Of strata, only the first few."""
    limits = [*description.limits, *(own.limit for own in description.soft)]
    found: dict[str, tuple[Expr, Expr | None]] = {
        own.subject: (own.value, own.bound)
        for own in limits
        if own.stated and own.during and not description.is_bound(own)
    }
    infected = {each.infected_names: (each.infected, None) for each in description.structure.populations.values()}
    return dict(list((found or infected).items())[:MOST_CURVES])


def _times(description: Description) -> np.ndarray:
    return np.linspace(description.start, description.end, POINTS + 1)


def _curves(description: Description, outcome: Outcome) -> dict[str, np.ndarray]:
    """Each watched value, and each control's mean over any strata."""
    run, times, strata = outcome.run, _times(description), description.structure.equations.strata
    found = {title: np.interp(times, run.times, run.of(value)) for title, (value, _) in _watched(description).items()}
    for name in dict.fromkeys(map(stem, description.ranges)):
        found[name] = np.mean([run[own][run.index(times)] for own in strata.flat_names(name)], axis=0)
    return {title: own.astype(np.float32) for title, own in found.items()}


def _summed_up(
    problem: ClosedLoop, plan: Plan, truths: Sequence[Truth], answers: Sequence[Lived | Exception]
) -> ClosedLoopResult:
    """A world that could not be run counts as one in which the limits did not hold."""
    lived = {truth.number: own for truth, own in zip(truths, answers, strict=True) if isinstance(own, Lived)}
    lost = [str(explained(own)) for own in answers if isinstance(own, Exception)]
    if not lived:
        return ClosedLoopResult(problem=problem, status="failed", message=f"No world could be run. {lost[0]}")
    blank = dict.fromkeys(next(iter(lived.values())).figures, np.nan) | {"held": 0}
    rows = []
    for truth in truths:
        figures = lived[truth.number].figures if truth.number in lived else blank
        drawn = {name: own for name, own in _beside(figures, truth.drawn(problem)).items() if name not in figures}
        rows.append({"world": truth.number, **drawn, **figures})
    worlds, policies = pd.DataFrame(rows), pd.concat([own.policy for own in lived.values()], ignore_index=True)
    policies.insert(
        0, "world", np.repeat(list(lived), [len(own.policy) for own in lived.values()]), allow_duplicates=True
    )
    count, held, ratios = len(worlds), int(worlds["held"].sum()), _ratios(worlds)
    broken = worlds["excess"][worlds["excess"] > HELD]
    failures = [text for own in lived.values() for text in own.failures]
    assert plan.description and plan.run
    result = ClosedLoopResult(
        problem=problem,
        status="solved",
        message="",
        tables={"worlds": worlds, "world_policies": policies},
        count=count,
        held=held / count,
        held_interval=exact_interval(held, count),
        cost_ratio=float(ratios.median()) if len(ratios) else None,
        objective=float(worlds["objective"].median()),
        excess={"median": float(broken.median()), "worst": float(broken.max())} if len(broken) else None,
        changes=float(worlds["changes"].median()),
        failed_solves=len(failures),
        failed_worlds=len(lost),
        fans=_fans(plan, list(lived.values())),
        plan=plan,
    )
    checks = tuple(_checks(result, failures, lost))
    return replace(result, message=_message(result), checks=checks, warnings=tuple(as_warnings(checks)))


def _ratios(worlds: pd.DataFrame) -> pd.Series:
    """Where the optimum costs nothing, a strategy has the ratio 1 if it is free too, and otherwise an infinite one."""
    ours, best = worlds["objective"], worlds["clairvoyant"]
    nil = 1e-6 * ours.abs().max()
    return (ours / best).where(best.abs() > nil, np.where(ours.abs() > nil, np.inf, 1))[best.notna()]


def _fans(plan: Plan, lived: Sequence[Lived]) -> dict[str, Fan]:
    assert plan.description and plan.run
    times, found = _times(plan.description), {}
    bounds = {title: bound for title, (_, bound) in _watched(plan.description.map(in_one_case)).items()}
    for title in lived[0].curves:
        curves, bound = np.array([own.curves[title] for own in lived]), bounds.get(title)
        limit = None if bound is None else np.interp(times, plan.run.times, plan.run.of(bound))
        found[title] = Fan(times, np.quantile(curves, (0, 0.025, 0.25, 0.5, 0.75, 0.975, 1), axis=0), limit)
    return found


def _message(result: ClosedLoopResult) -> str:
    worlds, ratio = counted(result.count, "simulated world"), result.cost_ratio
    text = f"{result.strategy} was followed in {worlds}."
    if result.problem.control.hard_limits:
        held, (lower, upper) = round(result.held * result.count), map(percent, result.held_interval)
        interval = f" (95% interval {lower} to {upper})" if _differ(result.problem) else ""
        text = f"{result.strategy} kept the limits in {held:,} of {worlds}{interval}."
    if result.excess:
        median, worst = (percent(result.excess[key]) for key in ("median", "worst"))
        sizes = worst if median == worst else f"{median} at the median and {worst} at worst"
        text += f" Where it did not, the excess was {sizes}."
    text += f" At the median, the objective was {figure(result.objective, 3)}"
    text += f", or {figure(ratio, 3)} times the optimum with the world known" if ratio and np.isfinite(ratio) else ""
    return f"{text}, and the policy changed {counted(round(result.changes), 'time')}."


def _differ(problem: ClosedLoop) -> bool:
    model = problem.in_worlds(problem.model)
    return bool(problem.control.fit or model.uncertain or model.stochastic)


def _checks(result: ClosedLoopResult, failures: Sequence[str], lost: Sequence[str]) -> Iterator[Check]:
    problem, worlds = result.problem, result.worlds
    if problem.control.hard_limits:
        level = problem.control.level or USUAL
        enough = result.held_interval[1] >= level
        verdict = "agrees with" if enough else "falls short of"
        surer = " raise the probability," if problem.control.fit or problem.model.uncertain else ""
        cure = "" if enough else f" Plan more often,{surer} or put what the worlds differ in into the model."
        yield Check(
            "Limits",
            enough,
            f"The limits held in {percent(result.held)} of the worlds, which {verdict} {percent(level)}.{cure}",
        )
    if problem.control.replans:
        solves = problem.size // problem.worlds * (result.count - len(lost)) - (result.count - len(lost))
        detail = (
            f"{len(failures):,} of {solves:,} later plans failed, and each time the last plan was kept. {failures[0]}"
            if failures
            else f"All {solves:,} later plans were found."
        )
        yield Check("Solves", not failures, detail)
    if lost:
        yield Check(
            "Worlds",
            False,
            f"{counted(len(lost), 'world')} could not be run, and each counts as a broken limit. {lost[0]}",
        )
    if hopeless := int((worlds["clairvoyant"].isna() & worlds["objective"].notna()).sum()):
        detail = f"In {counted(hopeless, 'world')}, no plan was found that keeps the limits even with that world known."
        yield Check("Optimum", False, f"{detail} The cost ratio leaves those out.")
    if result.count > 1 and not _differ(problem):
        yield Check(
            "Worlds",
            False,
            "Nothing is uncertain, so every world is the same. Add a fit or uncertain parameters, or write worlds = 1.",
        )
