"""Solves a Simulate."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from epicontrol.errors import InputError, SolveError
from epicontrol.inference.worlds import replayed
from epicontrol.language.clock import every, merge
from epicontrol.language.expression.tree import Expr, Name
from epicontrol.language.wording import counted, figure
from epicontrol.model.diagnose import model_warnings, r0_warnings
from epicontrol.model.equations import Equations, in_any_case
from epicontrol.model.flat import at_means
from epicontrol.model.reproduction import reported_r0
from epicontrol.model.structure import Structure
from epicontrol.problems.results import Simulation, table
from epicontrol.problems.simulate import RUNS, SAMPLES_OF_MANY, Simulate
from epicontrol.simulation.cases import Cases, draws, variables_of
from epicontrol.simulation.ensemble import Runs, history
from epicontrol.simulation.events import chance_runs, endings
from epicontrol.simulation.faults import backwards_fault, run_fault, run_warnings
from epicontrol.simulation.integrator import joined, jump_warnings, legs
from epicontrol.simulation.run import COARSE, FINE, Run, resolved
from epicontrol.solving.admissibility import admissibility
from epicontrol.solving.check import SAMPLES, extremes, summit, trajectory
from epicontrol.solving.method import Method
from epicontrol.solving.outcomes import (
    ENDS,
    exact_interval,
    outcomes_table,
    sampled_outcomes,
    totals_and_named,
    undefined,
)
from epicontrol.solving.solution import as_warnings
from epicontrol.solving.uncertain import Settled, settle, spread

DRAWS = 1000


def simulate(problem: Simulate, method: Method | None = None, seed: int = 0) -> Simulation:
    named = problem.outcomes_in(equations := Equations(at_means(problem.model)))
    structure, uncertain = Structure(equations), problem.model.uncertain
    system = structure.system
    span = system.start, system.start + problem.horizon
    rows = problem.rows(system)
    r0 = reported_r0(structure)
    warnings = (*r0_warnings(structure, r0["r0"]), *model_warnings(structure))
    result = Simulation(problem=problem, status="solved", message="", warnings=warnings, **r0)
    if problem.model.stochastic:
        if method:
            raise InputError("Each run of a stochastic model draws its own parameters. Remove this.", ("method",))
        return _by_chance(result, merge(rows, np.linspace(*span, SAMPLES_OF_MANY + 1)), rows, seed)
    if uncertain:
        return _uncertain(result, merge(rows, np.linspace(*span, SAMPLES_OF_MANY + 1)), rows, method, seed)
    runs = resolved(system, partial(legs, structure), merge(rows, np.linspace(*span, SAMPLES + 1)), joined, FINE)
    run = joined(runs)
    result = replace(result, warnings=(*warnings, *jump_warnings(structure, runs)))
    fault = run_fault(structure, run) or backwards_fault(structure, run)
    return _summed_up(result, structure, Runs.of_one(run), rows, fault, named, seed)


def _uncertain(result: Simulation, times: np.ndarray, rows: np.ndarray, method: Method | None, seed: int) -> Simulation:
    model = result.problem.model
    named = result.problem.outcomes_in(equations := in_any_case(model))
    structure = Structure(equations)
    sampling = method.sampling(len(model.uncertain)) if method else None

    def settled(times: np.ndarray) -> Settled:
        return settle(partial(history, structure, times=times), structure, model.uncertain, sampling, seed, cut=False)

    found = resolved(structure.system, settled, times, lambda found: found.runs.mean, COARSE)
    runs = found.runs
    if (fault := runs.fault(structure)) and runs.cases.modes is not None and not runs.mean.finite:
        fault = 'The polynomials went below zero and diverged. Use method = "quadrature", or a higher degree.'
    if not (result := _summed_up(result, structure, runs, rows, fault, named, seed)).ok:
        return result
    checks, name = (found.check, *found.tail_checks()), structure.lead
    at = runs.mean.of(total := structure.total(name)).argmax(axis=0, keepdims=True)
    low, high = (figure(value, 3) for value in runs.quantiles(total, ENDS, at).ravel().clip(0))
    notes = as_warnings(checks)
    if model.restart and (known := structure.equations.clock.time(model.restart.time)) <= times[-1]:
        notes.append(
            f"On {structure.equations.clock.label(known)} the state is known, so every case takes it up there."
        )
    return replace(
        result,
        message=f"The mean of {result.message} At that peak, 95% of cases lie from {low} to {high}.",
        warnings=(*result.warnings, *notes),
        checks=(*result.checks, *checks),
        uncertainty=found.summary,
        runs=runs,
        tables={**result.tables, **spread(structure, runs, rows)},
    )


def _by_chance(result: Simulation, times: np.ndarray, rows: np.ndarray, seed: int) -> Simulation:
    problem, model, count = result.problem, result.problem.model, result.problem.runs or RUNS
    named = problem.outcomes_in(equations := Equations(at_means(model), model.uncertain))
    structure, alike = Structure(equations), Cases.equally_likely(count)
    cases = draws(variables_of(model.uncertain, cut=False), count, seed) if model.uncertain else alike
    try:
        runs = chance_runs(structure, cases, times, seed)
    except SolveError as error:
        return replace(result, status="failed", message=str(error))
    result = _summed_up(result, structure, runs, rows, None, named, seed)
    ends = endings(structure, runs, result.r0) if structure.infected else {}
    shares = {key: float(own.mean()) for key, own in ends.items()}
    each = [{"run": np.arange(1, count + 1)}, sampled_outcomes(named, runs, False), cases.values]
    each.append({key: own.astype(int) for key, own in ends.items()})
    table = pd.concat(map(pd.DataFrame, each), axis=1)
    notes = ["These runs are of the best fit, and leave out what the fit does not know."] if problem.fit else []
    return replace(
        result,
        message=f"{_endings_sentence(shares, count)}Over {counted(count, 'run')}, the mean of {result.message}",
        warnings=(*result.warnings, *notes),
        outcomes={**(result.outcomes or {}), **shares},
        runs=runs,
        tables={**result.tables, **spread(structure, runs, rows), "runs": table.loc[:, ~table.columns.duplicated()]},
    )


def _endings_sentence(shares: Mapping[str, float], count: int) -> str:
    if (share := shares.get("died_out")) is None:
        return f"The infection is gone by the end in {shares['gone']:.1%} of the runs. " if shares else ""
    low, high = exact_interval(round(share * count), count)
    return f"The outbreak dies out by itself in {share:.1%} of the runs (95% interval {low:.1%} to {high:.1%}). "


def _summed_up(
    result: Simulation,
    structure: Structure,
    runs: Runs,
    rows: np.ndarray,
    fault: str | None,
    named: Mapping[str, Expr],
    seed: int,
) -> Simulation:
    if fault:
        return replace(result, status="failed", message=fault)
    equations, run = structure.equations, runs.mean
    outcomes, tables = extremes(structure, run), {"simulation": trajectory(structure, run, rows)}
    outcomes |= totals_and_named(structure, named, runs)
    if named:
        drawn, notes = _drawn_outcomes(result.problem, seed)
        tables["outcomes"] = outcomes_table(
            outcomes["named"], drawn or sampled_outcomes(named, runs, bool(structure.system.euler))
        )
        if notes:
            tables["outcomes"][["lower", "upper"]] = np.nan
            result = replace(result, warnings=(*result.warnings, *notes))
    checks = tuple(admissibility(equations.laws, runs, equations.clock, "The history's feedback law"))
    if controls := {name: run.of(equations.resolve(Name(name))) for name in equations.laws}:
        tables["controls"] = table(equations.clock, rows, {n: own[run.index(rows)] for n, own in controls.items()})
    return replace(
        result,
        message=_course(structure, run, outcomes),
        warnings=(
            *result.warnings,
            *undefined(outcomes),
            *([] if runs.jumping else run_warnings(structure, run)),
            *as_warnings(checks),
        ),
        checks=checks,
        tables=tables,
        outcomes=outcomes,
        run=replace(run, values={**run.values, **controls}),
    )


def _drawn_outcomes(problem: Simulate, seed: int) -> tuple[dict[str, np.ndarray], list[str]]:
    """After a fit, each named outcome in draws of its posterior; or why there are none."""
    if not problem.fitted or problem.model.stochastic:
        return {}, []
    equations = Equations(at_means(problem.model), [*problem.model.uncertain, *problem.drawn])
    named, start, euler = problem.outcomes_in(equations), equations.start, equations.system().euler
    end = start + problem.horizon
    times = every(euler, start, end) if euler else np.linspace(start, end, SAMPLES_OF_MANY + 1)
    try:
        batches = replayed(
            Structure(equations), problem.fitted, merge(times, problem.fitted.bound.times[-1:]), DRAWS, seed
        )
        each = [sampled_outcomes(named, runs, bool(euler)) for runs in batches]
    except SolveError as error:
        return {}, [str(error)]
    return {name: np.concatenate([own[name] for own in each]) for name in named}, []


def _course(structure: Structure, run: Run, outcomes: dict[str, Any]) -> str:
    name, clock = structure.lead, structure.equations.clock
    peak, final = (figure(outcomes[key][name]) for key in ("peak", "final"))
    if peak == final:
        return f"{name} ends at its highest, {final}, on {clock.label(run.times[-1])}."
    time, _ = summit(run, run.of(structure.total(name)), np.arange(len(run.times)), not structure.system.euler)
    if time == run.times[0]:
        return f"{name} never rises above its first value, {peak}, and ends at {final}."
    return f"{name} peaks at {peak} on {clock.label(time)} and ends at {final}."
