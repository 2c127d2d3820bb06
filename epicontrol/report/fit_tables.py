"""The tables of a fit and of a forecast, as rows of text."""

from collections.abc import Iterator, Mapping

from epicontrol.hub.layout import OURS, model_words
from epicontrol.language.expression.algebra import as_text
from epicontrol.language.expression.evaluate import rewrite
from epicontrol.language.expression.parse import parse
from epicontrol.language.expression.tree import Expr, Number, call
from epicontrol.language.wording import figure, percent
from epicontrol.model.strata import by_stratum
from epicontrol.problems.fit import Fit
from epicontrol.problems.results import FitResult, ForecastResult
from epicontrol.report import score_tables
from epicontrol.report.table import NONE, Table


def of_fit(result: FitResult) -> Iterator[Table]:
    if result.parameters:
        intervals = result.intervals or {}
        rows = [
            [name, figure(value), _interval(*intervals[name]) if name in intervals else "not given"]
            for name, value in result.parameters.items()
        ]
        yield Table(["Parameter", "Estimate", "95% interval"], rows)
    if result.varying:
        labels = {"first": "At the start", "last": "At the end", "smoothness": "Smoothness"}
        labels["degrees_of_freedom"] = "Degrees of freedom"
        keys = [key for key in labels if any(key in own for own in result.varying.values())]
        rows = [
            [name, *(figure(own[key], 3) if key in own else NONE for key in keys), own["future"]]
            for name, own in result.varying.items()
        ]
        yield Table(["Rate", *map(labels.__getitem__, keys), "Future"], rows)
    if sums := [[name, _sum(own["coefficients"])] for name, own in result.varying.items() if "coefficients" in own]:
        yield Table(["Rate", "As a sum of its terms"], sums)
    clock = result.problem.clock
    events = {"r0_below_1": "The rates bring R0 below 1", "growth_stops": "The number infected stops growing"}
    if days := [[events[key], clock.label(own["time"])] for key, own in result.turning.items() if own]:
        yield Table(["Turning point, with no new wave in the later fitted rows", "On"], days)
    spans = {"percentage_error": "Fitted rows", "test_percentage_error": "Later rows"}
    errors = {label: {n: own[key] for n, own in result.columns.items() if key in own} for key, label in spans.items()}
    if result.varying or result.problem.states or errors["Later rows"]:
        yield _errors(
            result.problem, list(result.problem.observed), {label: own for label, own in errors.items() if own}
        )


def of_forecast(result: ForecastResult, published: Mapping[str, float]) -> Iterator[Table]:
    """`published` holds figures by their path in result.json. Those for our errors get a row beside ours."""
    ours = "This ensemble" if result.members else model_words(OURS)
    yield from score_tables.tables(result.to_dict(), ours=ours)
    if errors := {
        ours if model == OURS else model_words(model): own for model, own in result.percentage_errors.items()
    }:
        names, prefix = list(result.problem.column_ids()), f"forecast.percentage_errors.{OURS}."
        if theirs := {name: published[prefix + name] for name in names if prefix + name in published}:
            errors["Published"] = theirs
        yield _errors(result.problem.fit, names, errors)


def validation(result: FitResult) -> Table | None:
    """The error of each setting that was tried: a row for each smoothness or penalty, and a column for each future."""
    rules = list(dict.fromkeys(trial["future"] for trial in result.validation if trial["future"]))
    rows: dict[str, dict[str, float]] = {}
    for trial in result.validation:
        values = trial["smoothness"].values() if "smoothness" in trial else [trial["penalty"]]
        low, high = (figure(end(values), 3) for end in (min, max))
        rows.setdefault(low if low == high else f"{low} to {high}", {})[trial["future"]] = trial["error"]
    cells = [[label, *(_percent(own.get(rule)) for rule in rules)] for label, own in rows.items()]
    return Table(["Smoothness" if result.penalty is None else "Penalty", *rules], cells) if rows else None


def _interval(lower: float, upper: float) -> str:
    digits = next((count for count in (3, 4, 5) if figure(lower, count) != figure(upper, count)), 3)
    return f"{figure(lower, digits)} to {figure(upper, digits)}"


def _errors(problem: Fit, names: list[str], errors: Mapping[str, Mapping[str, float | None]]) -> Table:
    """With strata, the columns are too many to stand side by side."""
    rows = []
    for label, own in errors.items():
        known = [error for error in own.values() if error is not None]
        mean = [sum(known) / len(known) if known else None] * (len(names) > 1)
        rows.append([label, *map(_percent, [*map(own.get, names), *mean])])
    table = Table(["Mean percentage error", *names, *["Mean"] * (len(names) > 1)], rows)
    return table.turned() if by_stratum(names, problem.model.strata) else table


def _sum(coefficients: Mapping[str, float]) -> str:
    terms = [call("*", float(f"{c:.4g}"), rewrite(parse(term), _rounded)) for term, c in coefficients.items()]
    return as_text(call("+", *terms))


def _rounded(node: Expr) -> Expr | None:
    return Number(float(f"{node.value:.4g}")) if isinstance(node, Number) else None


def _percent(error: float | None) -> str:
    return NONE if error is None else percent(error / 100)
