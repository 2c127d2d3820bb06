"""A model's values as tables: one of them all, and one of its vectors with a row for each stratum."""

from datetime import date
from typing import Any

from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import Number, stem
from epicontrol.language.steps import FromColumn, Steps
from epicontrol.language.wording import figure
from epicontrol.model.keys import ByFeedback
from epicontrol.model.model import Model
from epicontrol.problems.results import FitResult
from epicontrol.report.table import Table


def values(model: Model, fit: FitResult | None) -> Table:
    def parameter(name: str) -> list[str]:
        if fit and name in map(stem, fit.varying):
            return [name, "varying", "in rates.csv"]
        estimated = fit and name in map(stem, fit.parameters)
        return [name, "estimated" if estimated else "parameter", _declared(model.parameters[name])]

    rows = [["strata", "labels", ", ".join(model.strata)]] if model.strata else []
    rows += [parameter(name) for name in model.parameters if name not in model.uncertain]
    rows += [[name, "uncertain", own.words] for name, own in model.uncertain.items()]
    rows += [[name, "initial value", _declared(value)] for name, value in model.compartments.items()]
    for name, control in model.controls.items():
        history = f"; history: {shown(control.history)}" if control.history else ""
        kind = f"control for each {control.per}" if control.per else "control"
        rows.append([name, kind, f"{shown(control.bounds[0])} to {shown(control.bounds[1])}{history}"])
    return Table(["Name", "Kind", "Value"], rows)


def vectors(model: Model) -> Table | None:
    declared = {**model.parameters, **{f"{name} at the start": own for name, own in model.compartments.items()}}
    columns = {name: value for name, value in declared.items() if _is_vector(value)}
    rows = [[label, *(_cell(own[row]) for own in columns.values())] for row, label in enumerate(model.strata)]
    return Table(["Stratum", *columns], rows) if columns else None


def shown(value: Any) -> str:
    if isinstance(value, tuple):
        return f"a {len(value)} × {len(value)} matrix" if isinstance(value[0], tuple) else " | ".join(map(shown, value))
    if isinstance(value, ByFeedback):
        return f"feedback on {value.feedback.perception}, at the cost {shown(value.feedback.cost)}"
    if isinstance(value, FromColumn):
        return f"the column {value.column}"
    if isinstance(value, Steps):
        word = "at" if value.linear else "from"
        first = [
            f"{figure(level)} {word} {at if isinstance(at, date) else figure(at, 6)}" for at, level in value.steps[:6]
        ]
        return "; ".join(first) + ("; …" if value.steps[6:] else "")
    return value if isinstance(value, str) else figure(value, 6)


def _declared(value: Any) -> str:
    return "by stratum, below" if _is_vector(value) else shown(value)


def _is_vector(value: Any) -> bool:
    return isinstance(value, tuple) and not isinstance(value[0], tuple)


def _cell(entry: str | float) -> str:
    return figure(expr.value, 6) if isinstance(expr := parse(entry), Number) else str(entry)
