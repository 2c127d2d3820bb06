"""The tables of a fit and of a forecast, as rows of text."""

from collections.abc import Iterator, Mapping

from epicontrol.model.wording import figure, percent
from epicontrol.problems.results import OURS, FitResult, ForecastResult, model_words
from epicontrol.report.table import NONE, Table


def of_fit(result: FitResult) -> Iterator[Table]:
    if result.parameters:
        intervals = result.intervals or {}
        rows = [
            [name, figure(value), " to ".join(figure(end, 3) for end in intervals.get(name, ())) or "not given"]
            for name, value in result.parameters.items()
        ]
        yield Table(["Parameter", "Estimate", "95% interval"], rows)
    if result.varying:
        keys = ("first", "last", "smoothness", "degrees_of_freedom")
        rows = [[name, *(figure(own[key], 3) for key in keys), own["future"]] for name, own in result.varying.items()]
        yield Table(["Rate", "At the start", "At the end", "Smoothness", "Degrees of freedom", "Future"], rows)
    spans = {"percentage_error": "Fitted rows", "test_percentage_error": "Later rows"}
    errors = {label: {n: own[key] for n, own in result.columns.items() if key in own} for key, label in spans.items()}
    if result.varying or errors["Later rows"]:
        yield _errors(list(result.columns), {label: own for label, own in errors.items() if own})


def of_forecast(result: ForecastResult, published: Mapping[str, float]) -> Iterator[Table]:
    """`published` holds figures by their path in result.json. Those for our errors get a row beside ours."""
    if errors := {model_words(model): own for model, own in result.percentage_errors.items()}:
        names, prefix = list(result.problem.fit.observe), f"forecast.percentage_errors.{OURS}."
        if theirs := {name: published[prefix + name] for name in names if prefix + name in published}:
            errors["Published"] = theirs
        yield _errors(names, errors)


def validation(result: FitResult) -> Table | None:
    """The error of each setting that was tried: a row for each smoothness, and a column for each future."""
    rules = list(dict.fromkeys(trial["future"] for trial in result.validation if trial["future"]))
    rows: dict[str, dict[str, float]] = {}
    for trial in result.validation:
        low, high = (figure(end(trial["smoothness"].values()), 3) for end in (min, max))
        rows.setdefault(low if low == high else f"{low} to {high}", {})[trial["future"]] = trial["error"]
    cells = [[label, *(_percent(own.get(rule)) for rule in rules)] for label, own in rows.items()]
    return Table(["Smoothness", *rules], cells) if rows else None


def _errors(names: list[str], errors: Mapping[str, Mapping[str, float | None]]) -> Table:
    rows = []
    for label, own in errors.items():
        known = [error for error in own.values() if error is not None]
        mean = [sum(known) / len(known) if known else None] * (len(names) > 1)
        rows.append([label, *map(_percent, [*map(own.get, names), *mean])])
    return Table(["Mean percentage error", *names, *["Mean"] * (len(names) > 1)], rows)


def _percent(error: float | None) -> str:
    return NONE if error is None else percent(error / 100)
