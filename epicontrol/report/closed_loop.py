"""A closed loop on the page: how its strategy fared, and a fan of the worlds."""

from collections.abc import Iterator
from functools import partial
from typing import Literal

import numpy as np
from matplotlib.axes import Axes

from epicontrol.language.wording import counted, listed, percent
from epicontrol.problems.results import ClosedLoopResult, Fan
from epicontrol.report.figures import BLUE, GREEN, VERMILION, TimeAxis, in_unit, sheet_of
from epicontrol.report.readings import Section, clock_of, formula_in, name_in
from epicontrol.report.tables import KeyFigure, Table, cell, key_value
from epicontrol.report.units import units_of

COLUMNS = {
    "objective": "Objective",
    "clairvoyant": "The optimum, with the world known",
    "excess": "Excess over the limits, %",
    "changes": "Changes of policy",
}
COUNTS = ("world", "held", "failed_solves")


def closed_loop_section(result: ClosedLoopResult) -> Section:
    if not result.ok:
        return Section(result, "In simulated worlds", _question(result), None)
    panels = [in_unit(unit, partial(draw_fan, title, fan)) for title, (fan, unit) in fans_of(result).items()]
    sheet = sheet_of(panels, clock_of(result), 1 if len(panels) < 4 else 2)
    return Section(
        result, "In simulated worlds", _question(result), sheet, [_table(result)], list(_key_figures(result))
    )


def fans_of(result: ClosedLoopResult) -> dict[str, tuple[Fan, str]]:
    """Each with its unit, by its title."""
    assert result.plan and result.plan.description
    units, controls = units_of(result.plan), result.problem.model.controls
    description = result.plan.description
    limits = {
        own.subject: units.of_limit(own)
        for own in (*description.limits, *(soft.limit for soft in description.soft))
        if own.stated
    }
    return {
        f"Policy: {name_in(result, name)}" if name in controls else formula_in(result, name): (
            fan,
            units.of(name) if name in controls else limits.get(name, units.people),
        )
        for name, fan in result.fans.items()
    }


def draw_fan(title: str, fan: Fan, axes: Axes, time: TimeAxis) -> None:
    is_policy = title.startswith("Policy: ")
    times, colour = time(fan.times), GREEN if is_policy else BLUE
    step: Literal["post"] | None = "post" if is_policy else None
    for row, alpha, words in ((2, 0.3, "50% of"), (1, 0.16, "95% of"), (0, 0.08, "All")):
        label = "" if is_policy else f"{words} worlds"
        axes.fill_between(
            times, fan.quantiles[row], fan.quantiles[-1 - row], color=colour, alpha=alpha, lw=0, label=label, step=step
        )
    style = "steps-post" if is_policy else "default"
    axes.plot(times, fan.quantiles[3], color=colour, lw=1.6, ds=style, label="" if is_policy else "Median")
    if fan.limit is not None:
        axes.plot(times, fan.limit, color=VERMILION, lw=1.3, ls="--", label="Limit")
    if 0 < ceiling(fan) < fan.quantiles.max():
        axes.set_ylim(top=ceiling(fan))
    axes.set_title(title)


def ceiling(fan: Fan) -> float:
    """How high its panel must go. A few wild worlds may leave it, so that the limit can still be seen."""
    if fan.limit is None:
        return float(fan.quantiles.max())
    return float(max(min(fan.quantiles.max(), 2.5 * max(fan.limit.max(), fan.quantiles[4].max())), fan.limit.max()))


def _question(result: ClosedLoopResult) -> str:
    problem, control = result.problem, result.problem.control
    model = problem.in_worlds(problem.model)
    sources = [*(["the fit's posterior"] if control.fit else []), *(name_in(result, name) for name in model.uncertain)]
    text = f"Each of {counted(problem.worlds, 'world')} has its own draw of {listed(sources)}." if sources else ""
    text += " Its flows are chance events among whole people." if model.stochastic else ""
    if others := [key for key in problem.world if key not in ("stochastic", "uncertain")]:
        text += f" The worlds differ from the planner's model in their {listed(others)}."
    if control.replans:
        sees = (
            "only the rows that each world reports, and fits them afresh"
            if control.fit
            else "each world's state exactly"
        )
        text += f" The planner sees {sees}."
    return f"{text} A limit has held if it was broken by 1% at most.".strip()


def _key_figures(result: ClosedLoopResult) -> Iterator[KeyFigure]:
    if result.problem.control.hard_limits and result.held is not None:
        short = any(check.name == "Limits" and not check.passed for check in result.checks)
        yield KeyFigure(
            "Worlds in which the limits held", percent(result.held), f"of {result.count:,} simulated", short
        )
    if result.cost_ratio and np.isfinite(result.cost_ratio):
        yield KeyFigure(
            "Cost in the worlds", f"{key_value(result.cost_ratio)} ×", "the optimum with the world known, at the median"
        )


def _table(result: ClosedLoopResult) -> Table:
    worlds = result.worlds.drop(columns=list(COUNTS)).assign(excess=100 * result.worlds["excess"].round(4))
    names = [*COLUMNS, *(name for name in worlds if name not in COLUMNS)]
    rows = [
        [
            COLUMNS.get(name) or name_in(result, name),
            *map(cell, worlds[name].quantile([0.5, 0, 1]).replace({np.nan: None})),
        ]
        for name in names
    ]
    return Table(["Over the worlds", "Median", "Least", "Most"], rows)
