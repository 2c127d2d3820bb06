"""What the page adds for a plan that will be made again: the decision, the outlook's mark, and what to do next time."""

import json
from collections.abc import Iterator
from datetime import date

import numpy as np
from matplotlib.axes import Axes

from epicontrol.language.declaration import one_or_more
from epicontrol.language.steps import FromColumn, Steps
from epicontrol.language.wording import chance, figure
from epicontrol.model.equations import as_declared
from epicontrol.problems.results import Plan
from epicontrol.report.figures import GREY, TimeAxis
from epicontrol.report.readings import clock_of, name_in
from epicontrol.report.tables import KeyFigure


def decided_until(plan: Plan) -> float:
    """Where the outlook begins; never, for a plan that stands."""
    return clock_of(plan).time(plan.review_by) if plan.decision and plan.review_by is not None else np.inf


def shade_outlook(plan: Plan, axes: Axes, time: TimeAxis) -> None:
    if plan.decision and plan.description:
        first, last = time([decided_until(plan), plan.description.end])
        axes.axvspan(first, last, color=GREY, alpha=0.1, lw=0, label="Outlook, to be revised")


def decision_figures(plan: Plan) -> Iterator[KeyFigure]:
    assert plan.decision and plan.description
    clock, passed = clock_of(plan), all(check.passed for check in plan.checks if check.name == "Probability")
    if len(plan.decision) <= 3:
        for name in plan.decision:
            yield KeyFigure(
                f"Set {name_in(plan, name)} to",
                figure(_rounded(plan, name)[0], 3),
                f"from {clock.label(plan.description.start)}",
            )
    yield KeyFigure(
        "Plan again on",
        clock.label(decided_until(plan)),
        "with the rows that have come in by then" if plan.problem.fit else "",
    )
    if plan.probability is not None:
        idle = f"{chance(plan.baseline['probability'])} if nothing is done until then" if plan.baseline else ""
        yield KeyFigure("Chance that the limits can still be kept", chance(plan.probability), idle, not passed)


def next_time(plan: Plan) -> Iterator[tuple[str, str]]:
    """How to add the decision to each control's history, as the study declared that."""
    assert plan.description
    problem, clock = plan.problem, clock_of(plan)
    times, until = plan.policy["time"].to_numpy(), decided_until(plan)
    onward = "add the new rows to the data" if problem.observing else "move the plan's start there"
    yield f"On {clock.label(until)}, {onward}, record what was really done, and run the study again.", ""
    for name, control in (problem.observing or problem).model.controls.items():
        if column := next((own.column for own in one_or_more(control.history) if isinstance(own, FromColumn)), None):
            yield f"The history of {name} is the column {column}, so fill that in for the new rows.", ""
        elif not control.law and control.per != "pair":
            pasts, tables = one_or_more(control.history) or [None], []
            for place, own in enumerate(as_declared(problem.model).strata.flat_names(name)):
                past = pasts[place % len(pasts)]
                rows = [row for row in (past.steps if isinstance(past, Steps) else ()) if clock.time(row[0]) < times[0]]
                rows += zip(
                    map(clock.moment, times[times < until - 1e-6 * (until - times[0])]),
                    _rounded(plan, own),
                    strict=False,
                )
                tables.append(
                    f"{{ steps = [{', '.join(f'[{_toml(when)}, {_toml(value)}]' for when, value in rows)}] }}"
                )
            bounds, history = (
                ", ".join(map(_toml, control.bounds)),
                f"[{', '.join(tables)}]" if control.per else tables[0],
            )
            others = "".join(
                f", {key} = {_toml(own)}" for key in ("idle", "per") if (own := getattr(control, key)) is not None
            )
            key = name if name.isascii() else f'"{name}"'
            yield (
                f"If it was as decided, declare {name} among the model's controls as:",
                f"{key} = {{ bounds = [{bounds}]{others}, history = {history} }}",
            )


def _rounded(plan: Plan, name: str) -> list[float]:
    """A control's values to four digits, with next to nothing as 0."""
    assert plan.description
    least = 1e-3 * np.ptp(plan.description.ranges[name])
    return [float(f"{value:.4g}") if abs(value) > least else 0.0 for value in plan.policy[name]]


def _toml(value: float | str | date) -> str:
    return (
        value.isoformat()
        if isinstance(value, date)
        else json.dumps(value, ensure_ascii=False)
        if isinstance(value, str)
        else f"{value:.12g}"
    )
