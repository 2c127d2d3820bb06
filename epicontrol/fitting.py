"""Solves a Fit by its method, and finishes the result."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any, cast

import numpy as np
import pandas as pd

from epicontrol.errors import Check, InputError, SolveError
from epicontrol.inference.diagnostics import mean_percentage_error
from epicontrol.inference.outliers import with_outliers_named
from epicontrol.inference.outlook import Outlook, rate_table, rt_name, turning_points
from epicontrol.inference.profile import profile
from epicontrol.inference.summary import summary_of
from epicontrol.language.expression.tree import Name, stem
from epicontrol.language.wording import figure, listed
from epicontrol.methods.direct import DEFAULT
from epicontrol.model.diagnose import IMPLAUSIBLE_R0, model_warnings, r0_warnings
from epicontrol.model.equations import as_declared
from epicontrol.model.reproduction import reported_r0
from epicontrol.model.strata import collapse_strata
from epicontrol.model.structure import Structure, stems
from epicontrol.problems.bound import BoundFit, Fitted
from epicontrol.problems.description import Description, Limit
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult, Inference, Recipe, table
from epicontrol.simulation.faults import backwards_fault, run_warnings
from epicontrol.simulation.run import Run
from epicontrol.solving.check import Outcome
from epicontrol.solving.method import Method, Settings
from epicontrol.solving.solution import Solution, as_warnings, limit_checks


def fit(problem: Fit, settings: Settings) -> FitResult:
    """The fit as its user is to see it, with any rows that decide it named."""
    result = persistent_fit(problem, settings)
    return (
        with_outliers_named(result, partial(plain_fit, settings=replace(settings, verbose=False)))
        if result.ok
        else result
    )


def persistent_fit(problem: Fit, settings: Settings) -> FitResult:
    """One solve; and if a fit of rates fails, others that start from its answers to fewer rows."""
    result = plain_fit(problem, settings)
    if result.status == "failed" and problem.varying:
        for earlier in earlier_fits(problem, settings):
            with suppress(InputError):
                guessed = problem.replace(model=problem.model.with_values(**earlier.estimates))
                if (again := plain_fit(guessed, settings)).ok:
                    return replace(again, problem=problem)
    return result


LEFT_OUT = (1, 4)


def earlier_fits(problem: Fit, settings: Settings) -> Iterator[FitResult]:
    """The fits that succeed when the newest few rows are left out, the fullest first."""
    rows = problem.bind().data.rows
    for count in LEFT_OUT:
        with suppress(InputError):  # Too few rows may be left.
            if len(rows) > 4 * count and (found := plain_fit(problem.replace(until=rows[-1 - count]), settings)).ok:
                yield found


def plain_fit(problem: Fit, settings: Settings) -> FitResult:
    """One solve."""
    method = settings.method or DEFAULT
    problem, context = method.restated(problem), settings.context(method)
    recipe = Recipe(settings.method, settings.seed, extended=settings.extend is not None)
    bound, warnings = problem.bind(), foreseen(problem)
    result = partial(FitResult, problem=problem, warnings=warnings, recipe=recipe, matched=method.matched(problem))
    try:
        found = method.fit(problem, context)
        if found.infeasible:
            return result(status=found.status, **found.reported, **context.effort.reported())
        blank = result(status=found.status, message="", inference=_inference(settings), **context.effort.reported())
        return _finished(blank, bound, found)
    except SolveError as error:
        return result(status="failed", message=str(error), **context.effort.reported())


def restored(problem: Fit, recipe: Recipe, found: Solution, told: Mapping[str, Any]) -> FitResult:
    """The result of a solution that was stored. `told` are the fields that say how it was found, such as its checks."""
    settings = Settings(cast(Method | None, recipe.method), seed=recipe.seed)
    matched, inference = (settings.method or DEFAULT).matched(problem), _inference(settings)
    blank = FitResult(problem=problem, recipe=recipe, matched=matched, status=found.status, inference=inference, **told)
    return replace(_finished(blank, problem.bind(), found), **told)


def _inference(settings: Settings) -> Inference:
    return Inference(summary_of, partial(_profile, replace(settings, extend=None, verbose=False)))


def _profile(settings: Settings, result: FitResult, name: str, values: Iterable[float] | None) -> pd.DataFrame:
    if result.recipe.extended:
        raise InputError("This fit was solved with extend, which a profile cannot repeat. Write that in subject_to.")
    return profile(result, name, values, partial(plain_fit, settings=settings))


def _aic(result: FitResult, bound: BoundFit, found: Solution) -> float | None:
    if not found.spreads or not all("degrees_of_freedom" in own for own in result.varying.values()):
        return None
    losses = sum(column.series(found.spreads[column.name]).along(found.outcome.run).sum() for column in bound.columns)
    count = len(bound.names) + sum(column.estimates_spread for column in bound.columns)
    count += sum(own["degrees_of_freedom"] for own in result.varying.values())
    return float(2 * (losses + bound.offset(found.spreads) + count))


def foreseen(problem: Fit) -> tuple[str, ...]:
    """The warnings that depend on no answer."""
    bound = problem.bind()
    declared = bound.without_data.structure if problem.states else Structure(as_declared(bound.model))
    warnings = (*model_warnings(declared, seeded=True), *problem.data_warnings(bound))
    equations = declared.equations
    if held := [f"{n} at {figure(equations.value(equations.resolve(Name(n))))}" for n in problem.model.uncertain]:
        warnings += (f"The fit and any forecast hold {listed(held)}. Only simulations and plans are uncertain.",)
    return warnings


def _finished(result: FitResult, bound: BoundFit, found: Solution) -> FitResult:
    """`result` with what the method reports, and all that follows from its solution."""
    description, outlook = bound.without_data, Outlook(bound)
    decisions, run = found.outcome.decisions, found.outcome.run
    if fault := backwards_fault(description.structure, run):
        raise SolveError(f"The closest fit makes no sense. {fault}")
    members = {size: _finished(replace(result, status=own.status), bound, own) for size, own in found.members.items()}
    result = replace(result, **found.reported)
    if not found.stepwise and found.reach is None:
        decisions = bound.continued(decisions, {name: own["future"] for name, own in result.varying.items()})
        run = outlook.through_blanks(run, decisions)
    origin, end = outlook.origin(run, decisions), bound.data.times[-1]
    end_state = {name: max(float(origin[name][-1]), 0.0) for name in description.structure.compartments}
    parameters = {bound.names[name]: value for name, value in decisions.constants.items()}
    structure, binding = description.structure, dict(_binding(description, found.outcome))
    fitted = replace(
        structure.system, constants=decisions.constants, inputs={**structure.system.inputs, **decisions.policy}
    )
    replaced = {check.name for check in binding.values()}
    checks = (*found.checks, *limit_checks(description, found.outcome))
    checks = (*(check for check in checks if check.name not in replaced), *binding.values())
    checks += tuple(check for column in bound.columns for check in column.reporting.checks(column.name))
    solutions = tuple(member.solution for member in members.values() if member.solution)
    tables, rt, turning, r0 = dict(found.tables), None, {}, reported_r0(structure, fitted)
    if description.rates:
        tables["rates"] = rates = rate_table(description, run, bound.rows_and_knots)
        if structure.infected:
            rt = float(rates[rt_name(description)].to_numpy()[-1])
            turning = turning_points(description, fitted, run, bound.times)
            checks += tuple(_implausible(description, rates))
    result = replace(
        result,
        warnings=(
            *r0_warnings(structure, None if description.rates else r0["r0"], fitted),
            *dict.fromkeys([*result.warnings, *(() if found.stepwise else run_warnings(structure, run))]),
            *as_warnings(checks),
        ),
        checks=checks,
        **r0,
        rt=rt if rt is not None and np.isfinite(rt) else None,
        tables=tables,
        objective=found.cost + (bound.offset(found.spreads) if found.spreads else 0),
        loss=found.cost,
        aic=_aic(result, bound, found),
        parameters=parameters,
        binding=tuple(limit.text for limit in binding),
        turning=turning,
        end=end,
        end_state=end_state,
        members=members,
        found=_bare(found),
        solution=Fitted(
            bound,
            decisions,
            origin,
            solutions,
            found.rivals,
            np.inf if found.reach is None else found.reach,
            spreads=found.spreads,
            posterior=result.problem.posterior,
            seed=result.recipe.seed,
        ),
    )
    return replace(_with_rows(result, found.stepwise or run, found.spreads, outlook), message=_message(result, found))


def _bare(found: Solution) -> Solution:
    """Without what only a solver or a check needs, since a result travels between workers."""
    members, outcome = {size: _bare(own) for size, own in found.members.items()}, replace(found.outcome, readings=[])
    return replace(
        found, outcome=outcome, members=members, mesh=None, restart=None, alternatives=(), leads=(), posed=None
    )


def _with_rows(result: FitResult, run: Run, spreads: Mapping[str, float], outlook: Outlook) -> FitResult:
    """Every row of the data beside the model's value, and the errors. Rows after the fit's end are forecast."""
    assert result.solution
    problem, bound = result.problem, result.solution.bound
    clock, count = bound.without_data.clock, len(bound.times)
    times = np.array([clock.time(when) for when in problem.data.times])
    observed = {column.name: problem.data.numbers(column.name) for column in bound.columns}
    fitted = {column.name: column.predict(run) for column in bound.columns}
    columns, curves = {}, {}
    for column in bound.columns:
        name = column.name
        known = ~np.isnan(fitted[name])
        columns[name] = {
            "noise": column.observation.noise if spreads else None,
            "sd": spreads.get(name) or None,
            "rows": int(column.filled.sum()),
            "squared_error": float(np.nansum((fitted[name] - observed[name][:count]) ** 2)),
            "percentage_error": mean_percentage_error(fitted[name][known], observed[name][:count][known]),
            **column.reporting.summary(),
        }
        if shares := column.reporting.completeness:
            columns[name]["nowcast"] = (fitted[name][::-1][: len(shares)] / shares[:count]).tolist()
        curves[name] = (run.times, run.of(column.value)) if column.is_direct else (bound.times, fitted[name])
    if len(times) > count:
        rows = bound.rows_in(problem.data, bound.times[-1], result.solution.reach)
        for name, later in outlook.read(outlook.ahead(result.solution, rows.values()), rows).items():
            fitted[name] = np.concatenate([fitted[name], later, np.full(len(times) - count - len(later), np.nan)])
            unseen = (times > clock.time(problem.last_seen)) & (np.arange(len(times)) < count + len(later))
            columns[name]["test_percentage_error"] = mean_percentage_error(fitted[name][unseen], observed[name][unseen])
    tables = {"observed": table(clock, times, observed), "fitted": table(clock, times, fitted), **result.tables}
    return replace(result, tables=tables, columns=columns, curves=curves)


def _binding(description: Description, outcome: Outcome) -> Iterator[tuple[Limit, Check]]:
    for reading in outcome.readings:
        limit, near = reading.limit, reading.excesses > -2 * reading.limit.tolerance
        if limit.during and description.settled_at_start(limit) and reading.times[0] == description.start:
            near[: near.argmin()] = False  # It starts there whatever is fitted.
        if limit.stated and near.any():
            when = f", first on {description.clock.label(reading.times[near][0])}" if limit.during else ""
            detail = f'The limit "{limit.label}" binds{when}: it shapes this fit, and another bound would give another.'
            yield limit, Check(limit.label, False, f"{detail} Make sure that evidence supports it.")


def _implausible(description: Description, rates: pd.DataFrame) -> Iterator[Check]:
    """Rt divides by the rates at which the infected leave, so one that is next to nothing sends it sky-high."""
    rt = rt_name(description)
    if (worst := rates.iloc[int(rates[rt].fillna(0).argmax())])[rt] > IMPLAUSIBLE_R0:
        least = min(description.rates, key=worst.__getitem__)
        detail = f"Rt reaches {figure(worst[rt], 3)} on {description.clock.label(worst['time'])}"
        cure = "If that is a rate of recovery, give it a lower bound above 0, or start the data later."
        yield Check("Rt", False, f"{detail}, which is implausible. {least} is then {figure(worst[least], 3)}. {cure}")


def _estimate(group: str, parameters: Mapping[str, float]) -> str:
    own = {name: value for name, value in parameters.items() if stem(name) == group}
    if len(own) > 1:
        return f"{group} from {figure(min(own.values()))} to {figure(max(own.values()))} across the strata"
    return " = ".join([*own, *map(figure, own.values())])


def _message(result: FitResult, found: Solution) -> str:
    assert result.solution
    bound = result.solution.bound
    names = [column.name for column in bound.columns]
    columns, rates = (
        listed(collapse_strata(names, bound.model.strata)),
        collapse_strata(result.varying, bound.model.strata),
    )
    estimates = [_estimate(group, result.parameters) for group in stems(result.parameters)]
    doubt = ", but other values fit about as well" if result.open else ""
    how = " one step ahead" if found.stepwise else ""
    if not rates:
        gives = f", which gives R0 = {figure(result.r0, 3)}" if result.r0 and "R0" not in result.parameters else ""
        best = " best" if result.status == "optimal" else ""
        return f"The model fits {columns}{how or best} with {listed(estimates)}{doubt or gives}."
    changing = f"{listed(rates) if len(rates) < 4 else f'{len(rates)} rates'} changing over time"
    message = f"The model fits {columns}{how} with {listed([*estimates, changing])}{doubt}."
    end = bound.without_data.clock.label(bound.times[-1])
    whose = ", which the worst strata set," if bound.model.strata else ""
    return message if result.rt is None else f"{message} Rt{whose} is {figure(result.rt, 3)} on {end}."
