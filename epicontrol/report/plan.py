"""A plan on the page, against doing nothing; and a simulation, which shares its plots and tables of compartments."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy.integrate import trapezoid

from epicontrol.forecast.sentences import rounded
from epicontrol.language.axes import Labels
from epicontrol.language.clock import Clock
from epicontrol.language.expression.tree import Expr, Name, call, subscripted
from epicontrol.language.wording import chance, figure, listed, percent
from epicontrol.model.equations import as_declared
from epicontrol.model.keys import glossary_of
from epicontrol.model.model import Model
from epicontrol.model.structure import Structure, stems
from epicontrol.problems.control import USUAL
from epicontrol.problems.description import TOLERANCE, Limit
from epicontrol.problems.results import Plan, Result, Simulation
from epicontrol.problems.shape import Shape
from epicontrol.report import figures
from epicontrol.report.decision import decided_until, decision_figures, next_time, shade_outlook
from epicontrol.report.figures import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PURPLE,
    TALL,
    VERMILION,
    Panel,
    Sheet,
    TimeAxis,
    in_unit,
    sheet_of,
)
from epicontrol.report.model import value_text
from epicontrol.report.readings import (
    Section,
    clock_of,
    extreme_label,
    flow_in,
    formula_in,
    look_up,
    name_in,
    objective_label,
    plan_name,
    sinks_of,
    tightest_limits,
)
from epicontrol.report.tables import NONE, KeyFigure, Table, cell, interval_words, key_value
from epicontrol.report.units import Units, units_of
from epicontrol.simulation.ensemble import Runs
from epicontrol.simulation.run import Run

MOST_CONTROLS = 40


OPTIMUM: dict[str, Any] = {"color": ORANGE, "lw": 1.4}
OTHERS: dict[str, dict[str, Any]] = {
    "Another strategy": OPTIMUM,
    "A third strategy": {"color": PURPLE, "lw": 1.2, "ls": (0, (4, 1.5))},
}


def plan_section(plan: Plan) -> Section:
    """An infeasible plan shows the nearest one that was found."""
    section = Section(plan, "The plan", _question(plan), _plan_sheet(plan) if plan.run else None, list(_tables(plan)))
    section = replace(section, key_figures=list(_key_figures(plan)))
    if not plan.ok:
        return section
    return replace(
        section,
        compartments=_compartments_sheet(plan),
        strata=_strata_sheet(plan) if plan.problem.model.strata else None,
        costates=_costates_sheet(plan) if plan.method == "sweep" and "costates" in plan.tables else None,
        schedule=_schedule_table(plan),
        next_time=list(next_time(plan)) if plan.decision else (),
        flows=_flows_table(plan, {plan_name(plan): plan.outcomes, "Doing nothing": plan.baseline}),
    )


def simulation_section(result: Simulation) -> Section:
    model, tables = result.problem.model, []
    if outcomes := result.outcomes:
        header = ["Highest mean", "Mean at the end"] if result.runs else ["Highest", "At the end"]
        rows = [
            [name_in(result, name), *(figure(outcomes[key][name]) for key in ("peak", "final"))]
            for name in model.compartments
        ]
        tables.append(Table(["Compartment", *header], rows))
        tables[:0] = _named_tables(result)
        if model.strata:
            tables.append(_strata_table(model, outcomes))
    return Section(
        result,
        "The simulation",
        f"A run of {clock_of(result).length(result.problem.horizon)}.{_about_means(model, model.stochastic)}",
        _compartments_sheet(result) if result.run else None,
        tables,
        strata=_strata_sheet(result) if result.ok and model.strata else None,
        flows=_flows_table(result, {"Total": outcomes}) if outcomes else None,
    )


def _question(plan: Plan) -> str:
    problem, clock = plan.problem, clock_of(plan)
    text = f"Minimise {problem.minimize}" if problem.minimize else f"Maximise {problem.maximize}"
    shortest = f"{figure(problem.horizon[0])} to " if isinstance(problem.horizon, tuple) else ""
    text += f" over {shortest}{clock.length(problem.longest)}"
    if limits := tightest_limits(plan) if plan.description else []:
        stated = ((problem.subject_to[limit.item], limit.when) for limit in limits)
        words = (
            f"{own.limit}{when}{f' (soft, at {figure(own.penalty)})' if own.penalty else ''}" for own, when in stated
        )
        text += ", subject to " + "; ".join(words)
    named = partial(name_in, plan)
    text += f", choosing {listed(map(named, problem.choose))} too." if problem.choose else "."
    if step := problem.step or problem.replan:
        text += f" The policy may change every {clock.length(step).removeprefix('1 ')}."
    for name, shape in problem.policy.items():
        if clauses := list(_shape_clauses(shape, clock)):
            text += f" {named(name)} {listed(clauses)}."
    if problem.replans:
        whose = ", in the best fit" if problem.fit else ", at the means" if problem.model.uncertain else ""
        return f"{text} Lines and figures take in the outlook{whose}, which later plans will revise."
    if level := _level(plan):
        drawn = listed([*(["the fit's posterior"] if problem.fit else []), *map(named, problem.model.uncertain)])
        text += f" Lines and figures are means over draws of {drawn}."
        return f"{text} A limit is read where {percent(level)} of the draws fare no worse." if limits else text
    text += _about_means(problem.model)
    if problem.model.uncertain and limits:
        text += " A limit is read in its worst case."
    return text


def _level(plan: Plan) -> float | None:
    """The probability that the plan was made for, if it was made for draws."""
    return (plan.uncertainty or {}).get("probability") or (plan.problem.level if plan.runs and not plan.ok else None)


def _shape_clauses(shape: Shape, clock: Clock) -> Iterator[str]:
    if shape.active:
        yield f"is active {clock.spell(*map(clock.time, shape.active))}"
    if shape.fixed is not None:
        yield f"is fixed at {value_text(shape.fixed)}"
        return
    if shape.is_rule:
        yield "follows a rule"
        return
    if shape.window:
        yield f"acts in one block of {clock.length(shape.window)}"
    if shape.levels:
        yield f"is {listed(map(figure, shape.levels), 'or')}"
    if shape.min_duration:
        yield f"holds a level for at least {clock.length(shape.min_duration)}"
    if shape.min_gap:
        yield f"rests for at least {clock.length(shape.min_gap)} between spells"
    if shape.max_change:
        yield f"changes by at most {figure(shape.max_change)} a step"


def _about_means(model: Model, by_chance: bool = False) -> str:
    if by_chance:
        return " Its flows are chance events among whole people. Lines and figures are means over the runs."
    return (
        f" Lines and figures are means over {listed(map(glossary_of(model).name, model.uncertain))}."
        if model.uncertain
        else ""
    )


def _key_figures(plan: Plan) -> Iterator[KeyFigure]:
    """The extremes that the limits bear on and the infections, against doing nothing; and any law's objective."""
    if plan.decision:
        yield from decision_figures(plan)
    elif plan.ok and plan.description:
        if plan.problem.free_end and plan.horizon:
            yield KeyFigure("The plan's length", clock_of(plan).rough_length(plan.horizon), "")
        yield from (
            KeyFigure(name_in(plan, name), key_value(own), "chosen")
            for name, own in list((plan.chosen or {}).items())[:3]
        )
        yield from _chance_figures(plan)
        structure, controls = plan.description.structure, set(plan.description.ranges)
        paths: dict[str, tuple[str, ...]] = {
            extreme_label(plan, limit): ("limits", limit.text, "value")
            for limit in tightest_limits(plan)
            if limit.during and limit.value.names - controls and not limit.bound.names
        }
        paths |= {
            f"Infections{structure.among(name_in(plan, label))}": ("infections", label)
            for label in structure.populations
        }
        for label, path in list(paths.items())[:5]:
            ours, idle = look_up(plan.outcomes, path), look_up(plan.baseline, path)
            if (level := _level(plan)) and path[0] == "limits":
                label += f", in {percent(level)} of draws"
            yield KeyFigure(label, key_value(ours), "" if idle is None else f"{key_value(idle)} if nothing is done")
    if plan.optimum and plan.objective is not None:
        note = f"{key_value(plan.optimum.objective or 0)} with the best plan found"
        yield KeyFigure("Objective", key_value(plan.objective), note)


def _chance_figures(plan: Plan) -> Iterator[KeyFigure]:
    if plan.probability is not None and plan.problem.hard_limits:
        idle = f"{chance(plan.baseline['probability'])} if nothing is done" if plan.baseline else ""
        short = plan.probability < (plan.problem.level or USUAL)
        yield KeyFigure("Chance that the limits hold", chance(plan.probability), idle, short)
    if plan.review_by is not None:
        clock = clock_of(plan)
        yield KeyFigure("Review by", clock.label(clock.time(plan.review_by)), "since the rates may drift")


def _safety_table(plan: Plan, best: Mapping[str, float]) -> Table:
    sides = {plan_name(plan): plan.outcomes, "A plan for the best fit alone": best, "Doing nothing": plan.baseline}
    rows = [[name, chance(own["probability"]), figure(own["objective"])] for name, own in sides.items() if own]
    return Table(["What safety costs", "Chance that the limits hold", "Objective"], rows)


def _named_tables(result: Plan | Simulation) -> list[Table]:
    if (table := result.tables.get("outcomes")) is None:
        return []
    columns = {"Outcome": table["name"], "Value": map(cell, table["value"])}
    if (table["lower"] < table["upper"]).any():
        columns["95% interval"] = map(interval_words, zip(table["lower"], table["upper"], strict=True))
    if "baseline" in table:
        columns["Doing nothing"] = map(cell, table["baseline"])
    return [Table(list(columns), list(map(list, zip(*columns.values(), strict=True))))]


def _flows_table(result: Result, sides: Mapping[str, Mapping[str, Any] | None]) -> Table:
    """A column for each of `sides`, which holds outcomes by their heading."""
    totals = {heading: own["flows"] for heading, own in sides.items() if own}
    rows = [
        [flow_in(result, name), *(figure(own[name]) for own in totals.values())] for name in next(iter(totals.values()))
    ]
    return Table(["Flow", *totals], rows)


def _tables(plan: Plan) -> Iterator[Table]:
    if plan.ok and plan.best_fit and plan.problem.hard_limits and plan.search != "none":
        yield _safety_table(plan, plan.best_fit)
    if plan.chosen:
        yield _chosen_table(plan, plan.chosen)
    yield from _named_tables(plan)
    if plan.outcomes or plan.baseline:
        best = {"The optimum": plan.optimum.outcomes} if plan.optimum else {}
        best |= {name: own["outcomes"] for name, own in zip(OTHERS, plan.alternatives, strict=False)}
        yield _outcomes_table(plan, {plan_name(plan): plan.outcomes, **best, "Doing nothing": plan.baseline})
    if plan.prices and (prices := _prices_table(plan, plan.prices)).rows:
        yield prices
    if plan.outcomes and plan.problem.model.strata:
        yield _strata_table(plan.problem.model, plan.outcomes)


def _chosen_table(plan: Plan, chosen: Mapping[str, float]) -> Table:
    """A price is the change in the objective for each unit that the bound rises, where the value is on one."""
    assert plan.description
    rows, outline, prices = [], plan.problem.outline(), plan.prices or {}
    for name, symbol in outline.structure.equations.held.items():
        bounds = " to ".join(map(figure, outline.controls[symbol].bounds))
        price = figure(prices[symbol], 3) if prices.get(symbol) else "not on a bound" if symbol in prices else NONE
        rows.append(
            [
                name_in(plan, symbol),
                figure(chosen[name]),
                bounds,
                figure(outline.system.inputs[symbol].values[0]),
                price,
            ]
        )
    return Table(
        ["Chosen", "Value", "Allowed", "If nothing is done", "Change in the objective, per unit of its bound"], rows
    )


def _schedule_table(plan: Plan) -> Table | None:
    """The policy, with a row only where it visibly changes; unless it has too many columns to read."""
    assert plan.description
    if not 0 < len(plan.description.ranges) <= MOST_CONTROLS:
        return None
    controls, rows = plan.description.ranges, list[list[str]]()
    for _, row in plan.policy.iterrows():
        levels = [
            figure(0 if abs(row[name]) < 1e-3 * (upper - lower) else row[name], 3)
            for name, (lower, upper) in controls.items()
        ]
        later = " (outlook)" if row["time"] >= decided_until(plan) else ""
        if not rows or rows[-1][1:] != levels or not rows[-1][0].endswith(later):
            rows.append([plan.description.clock.label(row["time"]) + later, *levels])
    table = Table(["From", *(name_in(plan, name) for name in controls)], rows)
    return table.transposed() if len(controls) > max(len(rows), 6) else table


def _outcomes_table(plan: Plan, sides: Mapping[str, Mapping[str, Any] | None]) -> Table:
    """A column for each of `sides`, which holds outcomes by their heading."""
    assert plan.description
    structure, problem = plan.description.structure, plan.problem

    def row(label: str, *path: str) -> list[str]:
        return [label, *(_outcome_cell(look_up(found, path)) for found in sides.values())]

    rows = [row(f"Limit: {limit.label}", "limits", limit.text) for limit in tightest_limits(plan)]
    rows += [
        row(f"Infections{structure.among(name_in(plan, label))}", "infections", label)
        for label in structure.populations
    ]
    highest = "Highest mean" if plan.runs else "Highest"
    rows += [row(f"{highest} {name_in(plan, name)}", "peak", name) for name in stems(structure.infected)]
    rows += [row(f"{name_in(plan, name)} at the end", "final", name) for name in sinks_of(structure)]
    return Table(["", *sides], [*rows, row(objective_label(problem), "objective")])


def _outcome_cell(found: Any) -> str:
    """A number; or a limit's reading, with whether it is met."""
    if isinstance(found, Mapping):
        value = figure(found["value"])
        near = value != figure(found["bound"]) and math.isclose(found["value"], found["bound"], rel_tol=TOLERANCE)
        if 0 < found.get("share_broken", 0) < 1:
            return f"{value} (broken in {percent(found['share_broken'])} of draws)"
        if found.get("cost") and not found["holds"]:
            return f"{value} (broken, at a cost of {figure(found['cost'], 3)})"
        return f"{value} ({'broken' if not found['holds'] else 'met to 0.1%' if near else 'met'})"
    return cell(found)


def _prices_table(plan: Plan, prices: Mapping[str, float]) -> Table:
    """The shadow price of each limit that binds, signed as the effect of easing it."""
    assert plan.description
    rows = []
    for limit in plan.description.limits:
        if price := prices.get(limit.text):
            direction, change = ("lower", -price) if limit.relation == ">=" else ("higher", price)
            eased = f"{limit.label}, with its bound {direction}{' at all times' if limit.during else ''}"
            rows.append([eased, f"{'+' if change > 0 else ''}{figure(change, 3)}"])
    return Table(["The price of each limit that binds", "Change in the objective, per unit"], rows)


def _strata_table(model: Model, outcomes: Mapping[str, Any]) -> Table:
    structure, named = Structure(as_declared(model)), glossary_of(model).name
    columns = [(f"Highest {named(name)}", "peak", name) for name in stems(structure.infected)]
    columns += [(f"{named(name)} at the end", "final", name) for name in sinks_of(structure)]
    columns = [column for column in columns if column[2] not in model.shared]
    rows = [[own, *(figure(outcomes[key][subscripted(name, own)]) for _, key, name in columns)] for own in model.strata]
    return Table(["Stratum", *(heading for heading, _, _ in columns)], rows)


def _plan_sheet(plan: Plan) -> Sheet:
    """What the limits bear on, or else the number infected; and then each control."""
    units = units_of(plan)
    panels = _outcome_panels(plan, units)
    for name in plan.problem.model.controls:
        panels += [in_unit(units.of(name), panel) for panel in _policy_panels(plan, name)]
    return sheet_of(panels, clock_of(plan), 1 if len(panels) < 4 else 2, _height(plan))


def _compartments_sheet(result: Plan | Simulation) -> Sheet:
    """Each compartment, summed over any strata; in a simulation, also each control that follows a law."""
    equations, units, panels = as_declared(result.problem.model), units_of(result), list[Panel]()
    for name in result.problem.model.compartments:
        total = call("+", *equations.strata.expand(Name(name)).flat)
        panels.append(
            in_unit(units.of_compartment(name), partial(_draw_compartment, result, name_in(result, name), total))
        )
    for name in result.problem.model.auxiliary:
        values = equations.strata.expand(Name(name))
        title, mean = (
            f"{name_in(result, name)}{' (mean)' if values.ndim else ''}",
            call("+", *values.flat) / values.cells.size,
        )
        panels.append(in_unit(units.of(name), partial(_draw_compartment, result, title, mean)))
    if isinstance(result, Simulation):
        for name, control in result.problem.model.controls.items():
            if control.law:
                values = equations.strata.expand(Name(name))
                title = f"{name_in(result, name)}, by feedback{' (mean)' if values.ndim else ''}"
                mean = call("+", *values.flat) / values.cells.size
                panels.append(in_unit(units.of(name), partial(_draw_compartment, result, title, mean)))
    return sheet_of(panels, equations.clock, 2 if len(panels) in (2, 4) else min(3, len(panels)))


def _costates_sheet(plan: Plan) -> Sheet:
    equations, found = as_declared(plan.problem.model), plan.costates
    unit = units_of(plan).per_head("Objective")
    times, panels = found["time"].to_numpy(), list[Panel]()
    for name in plan.problem.model.compartments:
        rows = found[equations.strata.flat_names(name)].to_numpy().T
        title = name_in(plan, name)
        several = partial(figures.strata_over_time, title, plan.problem.model.strata, times, rows)
        panels.append(in_unit(unit, several if len(rows) > 1 else partial(_draw_line, title, times, rows[0])))
    return sheet_of(panels, equations.clock, 2, _height(plan))


def _strata_sheet(result: Plan | Simulation) -> Sheet:
    """Each compartment that has strata, along each axis. A map shows shares, so that no large stratum washes it out."""
    model, run = result.problem.model, result.run
    assert run
    equations, labels, panels = as_declared(model), model.strata, dict[tuple[int, int], Panel]()
    names = [name for name in model.compartments if name not in model.shared]
    people = np.array([[run[own] for own in equations.strata.flat_names(name)] for name in names]).clip(0)
    for place, (axis, own) in enumerate(labels.axes.items()):
        values = np.array([_along(axis, labels, rows).sum(axis=1) for rows in people])
        many = len(own) > len(figures.COLOURS) and len(names) > 1
        values = 100 * values / values.sum(axis=0).clip(1e-300) if many else values
        unit = f"% of each {axis or 'stratum'}" if many else units_of(result).people
        for number, (name, rows) in enumerate(zip(names, values, strict=True)):
            title = name_in(result, name) + (f" by {axis}" if labels.crossed else "")
            panels[number, place] = in_unit(
                unit, partial(figures.strata_over_time, title, own, run.times, rows, axis=place)
            )
    return sheet_of([panels[key] for key in sorted(panels)], equations.clock, min(2, len(panels)), _height(result))


def _along(axis: str, labels: Labels, rows: np.ndarray) -> np.ndarray:
    """Strata × times, as the labels of one axis × the places on the others × times."""
    cells = rows.reshape(*map(len, labels.axes.values()), -1)
    return np.moveaxis(cells, [*labels.axes].index(axis), 0).reshape(len(labels.axes[axis]), -1, rows.shape[1])


def _height(result: Result) -> float:
    """With room for the labels of a map."""
    longest = max(map(len, result.problem.model.strata.axes.values()), default=0)
    return max(TALL, 0.12 * min(longest, figures.MOST_LABELS)) if longest else 0


def _policy_panels(plan: Plan, name: str) -> Iterator[Panel]:
    assert plan.run and plan.description
    model, run, control = plan.problem.model, plan.run, plan.problem.model.controls[name]
    rows = np.array([run[own] for own in plan.description.structure.equations.strata.flat_names(name)])
    title = f"Policy: {name_in(plan, name)}"
    if not control.per:
        yield partial(_draw_policy, plan, name)
    elif control.per == "stratum" and model.strata.crossed:
        first, *others = model.strata.axes
        for place, (axis, labels) in enumerate(model.strata.axes.items()):
            means = _along(axis, model.strata, rows).mean(axis=1)
            yield partial(figures.strata_over_time, f"{title}, mean by {axis}", labels, run.times, means, axis=place)
        table = trapezoid(_along(first, model.strata, rows), run.times) / np.ptp(run.times)
        sides = {" and ".join(others): model.strata.along(others), first: model.strata.axes[first]}
        yield partial(figures.strata_table, f"{title}, mean over time", sides, table.T)
    elif control.per != "pair":
        labels = model.strata.axes.get(control.per, model.strata)
        place = [*model.strata.axes, control.per].index(control.per) % len(model.strata.axes)
        yield partial(figures.strata_over_time, f"{title} in each {control.per}", labels, run.times, rows, axis=place)
    else:
        rows = rows.reshape(len(model.strata), len(model.strata), -1)
        yield partial(figures.strata_over_time, f"{title}, mean of each row", model.strata, run.times, rows.mean(1))
        mean = trapezoid(rows, run.times) / np.ptp(run.times)
        sides = dict.fromkeys(("The people at risk", "The people met"), model.strata)
        yield partial(figures.strata_table, f"{title}, mean over time", sides, mean)


def _outcome_panels(plan: Plan, units: Units) -> list[Panel]:
    """What the limits over time bear on; failing those, the number infected."""
    assert plan.description
    structure, limits = plan.description.structure, dict[Expr, list[Limit]]()
    for limit in tightest_limits(plan):
        if limit.during and limit.value.names - set(plan.description.ranges):
            limits.setdefault(limit.value, []).append(limit)
    panels = [
        in_unit(units.of_limit(own[0]), partial(_draw_against_idle, plan, formula_in(plan, own[0].subject), value, own))
        for value, own in limits.items()
    ]
    return panels or [
        in_unit(
            units.people,
            partial(_draw_against_idle, plan, f"Infected: {formula_in(plan, each.infected_names)}", each.infected, []),
        )
        for each in structure.populations.values()
    ]


def _draw_against_idle(plan: Plan, title: str, value: Expr, limits: list[Limit], axes: Axes, time: TimeAxis) -> None:
    """`value` under the plan, under any optimum and with nothing done, and the bounds of `limits`."""
    run, idle = plan.run, plan.idle_run
    assert run
    if idle:
        idle_curve = _mean(idle, plan.idle_runs, value)
        axes.plot(time(idle.times), idle_curve, color=GREY, lw=1.6, ls=(0, (1, 1.2)), label="Doing nothing")
    axes.plot(time(run.times), _mean(run, plan.runs, value), color=BLUE, label=plan_name(plan))
    if (best := plan.optimum) and best.run:
        axes.plot(time(best.run.times), _mean(best.run, best.runs, value), label="The optimum", **OPTIMUM)
    for (label, style), other in zip(OTHERS.items(), plan.alternative_runs, strict=False):
        axes.plot(time(other.times), other.of(value), label=label, **style)
    if runs := plan.drawn_runs or plan.runs:
        _draw_bands(runs, value, axes, time, until=decided_until(plan))
    if idle and plan.drawn_idle_runs:
        _draw_bands(plan.drawn_idle_runs, value, axes, time, idle=True)
    if plan.runs and plan.runs.cases.variables:
        rows = plan.runs.of(value)[plan.runs.cases.possible]
        if limits and np.ptp(rows, axis=0).any():
            worst = rows.min(axis=0) if limits[0].relation == ">=" else rows.max(axis=0)
            axes.plot(time(run.times), worst, color=BLUE, lw=0.8, label="The worst case")
    for limit in limits:
        at = run.between(*limit.during or (0, 0))
        axes.plot(
            time(run.times[at]), _mean(run, plan.runs, limit.bound)[at], color=VERMILION, lw=1.3, ls="--", label="Limit"
        )
        if (margin := plan.margins.get(limit.text)) and margin.values.any():
            kept = run.of(limit.bound)[at] - margin.at(run.times[at]) * (1 if limit.relation == "<=" else -1)
            axes.plot(time(run.times[at]), kept, color=VERMILION, lw=0.8, ls=":", label="With its margin")
    shade_outlook(plan, axes, time)
    top = max(np.max(line.get_ydata()) for line in axes.lines[1 if idle else 0 :])
    if idle and idle_curve.max() > 10 * top > 0:  # At full height, the plan would lie flat on the axis.
        axes.set_ylim(top=2.5 * top)
        note = f"Doing nothing\nreaches {rounded(idle_curve.max())}"
        box = {"facecolor": "white", "lw": 0, "pad": 1, "alpha": 0.85}
        axes.text(0.99, 0.97, note, transform=axes.transAxes, ha="right", va="top", size=8.5, bbox=box)
    axes.set_title(title)


def _draw_policy(plan: Plan, name: str, axes: Axes, time: TimeAxis) -> None:
    assert plan.run and plan.description
    times, values, idle = time(plan.run.times), plan.run[name], plan.description.idle[name]
    lower, upper = plan.description.ranges[name]
    changes = np.unique([0, *(np.flatnonzero(np.diff(values)) + 1), len(values) - 1])
    times, values = times[changes], values[changes]
    if plan.rule:
        edges = np.append((applied := plan.decisions.policy[name]).times, plan.description.end)
        times, values = time(edges), applied.at(edges)
    shade_outlook(plan, axes, time)
    axes.fill_between(times, idle, values, step="post", color=GREEN, alpha=0.18, lw=0)
    axes.step(times, values, where="post", color=GREEN)
    if (best := plan.optimum) and best.run:
        axes.step(time(best.run.times), best.run[name], where="post", label="The optimum", **OPTIMUM)
    for (label, style), other in zip(OTHERS.items(), plan.alternative_runs, strict=False):
        axes.step(time(other.times), other[name], where="post", label=label, **style)
    if (steps := plan.best_fit_policy.get(name)) and plan.problem.hard_limits:
        edges = np.append(steps.times.clip(plan.description.start), plan.description.end)
        axes.step(time(edges), steps.at(edges), where="post", label="For the best fit alone", **OPTIMUM)
    allowed = f"allowed {figure(lower)} to {figure(upper)}"
    if (form := plan.description.forms.get(name)) and 0 < len(form.levels) < 6:
        allowed = listed(map(figure, form.levels), "or")
    allowed = "fixed" if name in plan.description.fixed else allowed
    ruled = f"by rule{', in the best fit' if plan.problem.fit else ''}"
    axes.set_title(f"Policy: {name_in(plan, name)} ({ruled if name in plan.description.rules else allowed})")


def _draw_compartment(result: Result, name: str, total: Expr, axes: Axes, time: TimeAxis) -> None:
    if isinstance(result, Plan):
        _draw_against_idle(result, name, total, [], axes, time)
    elif isinstance(result, Simulation) and result.run:
        _draw_line(name, result.run.times, result.run.of(total), axes, time)
        if result.runs and total.names & set(result.runs.states):
            axes.lines[0].set_label("Mean")
            _draw_bands(result.runs, total, axes, time)


def _draw_line(title: str, times: np.ndarray, values: np.ndarray, axes: Axes, time: TimeAxis) -> None:
    axes.plot(time(times), values, color=BLUE)
    axes.set_title(title)


def _mean(run: Run, runs: Runs | None, value: Expr) -> np.ndarray:
    """`value` along the run; under uncertainty, its mean over the cases."""
    return runs.cases.weights @ runs.of(value) if runs else run.of(value)


def _draw_bands(runs: Runs, value: Expr, axes: Axes, time: TimeAxis, idle: bool = False, until: float = np.inf) -> None:
    """Doing nothing has one faint band, if it is `idle`."""
    at, floor = np.unique(np.linspace(0, len(runs.times) - 1, 400).astype(int)), min(runs.of(value).min(), 0)
    at = at[runs.times[at] <= until + 1e-6 * np.ptp(runs.times)]
    lowest, low, high, highest = runs.quantiles(value, (0.025, 0.25, 0.75, 0.975), at).clip(floor)
    each = "runs" if runs.jumping else "cases" if runs.cases.variables else "draws"
    bands = [(low, high, BLUE, 0.28, f"50% of {each}"), (lowest, highest, BLUE, 0.14, f"95% of {each}")]
    for lower, upper, colour, alpha, label in [(lowest, highest, GREY, 0.12, "")] if idle else bands:
        axes.fill_between(time(runs.times[at]), lower, upper, color=colour, alpha=alpha, lw=0, label=label)
