"""The tables of a result, as rows of text."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

from epicontrol.language.expression.tree import subscripted
from epicontrol.language.wording import figure, percent
from epicontrol.model.equations import as_declared
from epicontrol.model.model import Model
from epicontrol.model.structure import Structure, stems
from epicontrol.problems.description import TOLERANCE
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result, Simulation
from epicontrol.report import fit_tables
from epicontrol.report.readings import look_up, plan_name, sinks_of, tightest_limits
from epicontrol.report.table import NONE, Table

MOST_CONTROLS = 40


def tables(result: Result, published: Mapping[str, float]) -> Iterator[Table]:
    if isinstance(result, FitResult) and result.ok:
        yield from fit_tables.of_fit(result)
    if isinstance(result, ForecastResult):
        yield from fit_tables.of_forecast(result, published)
    if isinstance(result, Plan) and (result.outcomes or result.baseline):
        best = {"The optimum": result.optimum.outcomes} if result.optimum else {}
        yield _outcomes(result, {plan_name(result): result.outcomes, **best, "Doing nothing": result.baseline})
    if isinstance(result, Plan) and result.prices and any(result.prices.values()):
        yield _prices(result, result.prices)
    if isinstance(result, Simulation) and (found := result.outcomes):
        names = result.problem.model.compartments
        rows = [[name, figure(found["peak"][name]), figure(found["final"][name])] for name in names]
        yield Table(
            ["Compartment", *(["Highest mean", "Mean at the end"] if result.runs else ["Highest", "At the end"])], rows
        )
    if isinstance(result, Plan | Simulation) and result.outcomes and result.problem.model.strata:
        yield _by_stratum(result.problem.model, result.outcomes)


def schedule(plan: Plan) -> Table | None:
    """The policy, with a row only where it visibly changes; unless it has too many columns to read."""
    assert plan.description
    if len(plan.description.ranges) > MOST_CONTROLS:
        return None
    controls, rows = plan.description.ranges, list[list[str]]()
    for _, row in plan.policy.iterrows():
        levels = [
            figure(0 if abs(row[name]) < 1e-3 * (upper - lower) else row[name], 3)
            for name, (lower, upper) in controls.items()
        ]
        if not rows or rows[-1][1:] != levels:
            rows.append([plan.description.clock.label(row["time"]), *levels])
    table = Table(["From", *controls], rows)
    return table.turned() if len(controls) > max(len(rows), 6) else table


def _outcomes(plan: Plan, sides: Mapping[str, Mapping[str, Any] | None]) -> Table:
    assert plan.description
    structure, problem = plan.description.structure, plan.problem

    def row(label: str, *path: str) -> list[str]:
        return [label, *(_cell(look_up(found, path)) for found in sides.values())]

    rows = [row(f"Limit: {limit.label}", "limits", limit.text) for limit in tightest_limits(plan)]
    rows += [row(f"Infections{structure.among(label)}", "infections", label) for label in structure.populations]
    rows += [row(f"Highest {'mean ' * bool(plan.runs)}{name}", "peak", name) for name in stems(structure.infected)]
    rows += [row(f"{name} at the end", "final", name) for name in sinks_of(structure)]
    return Table(["", *sides], [*rows, row(f"Objective: {problem.minimize or problem.maximize}", "objective")])


def _cell(found: Any) -> str:
    if isinstance(found, Mapping):
        value = figure(found["value"])
        near = value != figure(found["bound"]) and math.isclose(found["value"], found["bound"], rel_tol=TOLERANCE)
        if 0 < found.get("share_broken", 0) < 1:
            return f"{value} (broken in {percent(found['share_broken'])} of draws)"
        return f"{value} ({'broken' if not found['holds'] else 'met to 0.1%' if near else 'met'})"
    return NONE if found is None else figure(found)


def _prices(plan: Plan, prices: Mapping[str, float]) -> Table:
    """A limit over time is eased at all times at once."""
    assert plan.description
    rows = []
    for limit in (limit for limit in plan.description.limits if prices.get(limit.text)):
        change, sign = ("lower", -1) if limit.relation == ">=" else ("higher", 1)
        eased = f"{limit.label}, with its bound {change}" + " at all times" * bool(limit.during)
        rows.append([eased, f"{'+' * (sign * prices[limit.text] > 0)}{figure(sign * prices[limit.text], 3)}"])
    return Table(["The price of each limit that binds", "Change in the objective, per unit"], rows)


def _by_stratum(model: Model, outcomes: Mapping[str, Any]) -> Table:
    structure = Structure(as_declared(model))
    columns = [(f"Highest {name}", "peak", name) for name in stems(structure.infected)]
    columns += [(f"{name} at the end", "final", name) for name in sinks_of(structure)]
    columns = [column for column in columns if column[2] not in model.shared]
    rows = [[own, *(figure(outcomes[key][subscripted(name, own)]) for _, key, name in columns)] for own in model.strata]
    return Table(["Stratum", *(heading for heading, _, _ in columns)], rows)
