"""Sums up a study's results in a `Summary`: its status, and the figures that are compared."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from epicontrol.forecast.scores import widest_interval
from epicontrol.forecast.sentences import interval_name, leading, rounded
from epicontrol.hub.layout import OURS, levels_of, model_words
from epicontrol.language.expression.tree import stem
from epicontrol.model.structure import stems
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result, Simulation
from epicontrol.report.curves import curves_of
from epicontrol.report.readings import (
    clock_of,
    extreme,
    forecast_lines,
    look_up,
    middle,
    r0_label,
    single_limits,
    sinks_of,
    structure_of,
)
from epicontrol.report.summary import Curve, Measure, Outlook, Summary
from epicontrol.report.units import fit_units, units_of


def summed_up(blank: Summary, results: Sequence[Result]) -> Summary:
    """The last result that was asked for leads, unless another has no answer."""
    lead = min(reversed(results), key=lambda result: result.ok)
    measures, curves = dict[str, Measure](), dict[str, Curve]()
    for result in (result for result in reversed(results) if result.ok or _only_run(result)):
        measures |= {f"{result.problem.section}.{key}": own for key, own in _measures(result)}
        if not isinstance(result, FitResult) or len(results) == 1:
            curves |= dict(curves_of(result))
    blank = replace(blank, status=lead.status, message=lead.message, clock=clock_of(lead))
    cautions = tuple(text for result in results for text in result.warnings)
    return replace(blank, measures=measures, curves=curves, cautions=cautions)


def _only_run(result: Result) -> bool:
    """A fixed policy has its outcomes even if it breaks a limit."""
    return isinstance(result, Plan) and result.search == "none" and result.outcomes is not None


def _measures(result: Result) -> Iterator[tuple[str, Measure]]:
    if isinstance(result, Plan):
        ours, idle = (look_up(found, ("objective",)) for found in (result.outcomes, result.baseline))
        goal = result.problem.minimize or result.problem.maximize
        yield "objective", Measure(f"Objective: {goal}", ours, against=idle)
    if isinstance(result, Plan | Simulation):
        units = units_of(result)
        limits = {limit.text: limit for limit in single_limits(result)}
        for path, label, harm in _outcomes(result):
            unit = units.of_limit(limits[path[1]]) if path[0] == "limits" else units.of_compartment(path[1])
            value, idle = (look_up(found, path) for found in (result.outcomes, getattr(result, "baseline", None)))
            yield ".".join(("outcomes", *path)), Measure(label, value, harm, idle, unit=unit)
    if isinstance(result, Plan):
        for text, price in (result.prices or {}).items():
            yield f"prices.{text}", Measure(f"Price of {text}", price)
    if isinstance(result, ForecastResult):
        yield from _interval_scores(result)
        for model, error in result.mean_percentage_errors.items():
            yield f"mean_percentage_errors.{model}", Measure(f"{model_words(model)}: error, %", error)
        yield from _last_rows(result)
    if isinstance(result, FitResult):
        yield from _estimates(result)


def _estimates(result: FitResult) -> Iterator[tuple[str, Measure]]:
    units = fit_units(result.problem)
    for name, value in result.parameters.items():
        yield f"parameters.{name}", Measure(name, value, unit=units.of(stem(name)))
    numbers = {
        "r0": ("R0 at the start" if result.varying else r0_label(result), result.r0),
        "rt": ("Rt at the end", result.rt),
    }
    for name, own in result.columns.items():
        for key, rows in (("percentage_error", "fitted"), ("test_percentage_error", "later")):
            numbers[f"columns.{name}.{key}"] = f"{name}: error on {rows} rows, %", own.get(key)
    yield from ((key, Measure(label, value)) for key, (label, value) in numbers.items() if value is not None)


def _outcomes(result: Plan | Simulation) -> Iterator[tuple[tuple[str, ...], str, bool]]:
    """Each one's path, its label, and whether it is a harm. The most telling come first."""
    structure = structure_of(result)
    if isinstance(result, Plan):
        yield from ((("infections", own), f"Infections{structure.among(own)}", True) for own in structure.populations)
    harms, others = dict[str, tuple[str, ...]](), dict[str, tuple[str, ...]]()
    for limit in (limit for limit in single_limits(result) if not (limit.during and limit.bound.names)):
        harm = limit.during and limit.relation == "<=" and not limit.value.names & structure.equations.bounds.keys()
        (harms if harm else others)[extreme(limit)] = "limits", limit.text, "value"
    spared = structure.reach([flow.source for flow in structure.infections], avoiding=structure.infections)
    after = stems(structure.reach(structure.infected) - spared)
    for name in reversed(sinks_of(structure)):
        (harms if name in after else others)[f"{name} at the end"] = "final", name
    for name in reversed(stems(structure.infected) or list(structure.groups)):
        (harms if structure.infected else others).setdefault(f"Highest {name}", ("peak", name))
    yield from ((path, label, label in harms) for label, path in (harms | others).items())


def _interval_scores(result: ForecastResult) -> Iterator[tuple[str, Measure]]:
    if not result.wis:
        return
    ratios = [
        (f"wis_ratios.{m}", Measure(f"WIS ÷ {model_words(m)}", result.wis_ratios[m]))
        for m in leading(result.wis_ratios)
    ]
    yield f"wis.{OURS}", Measure("Mean WIS", result.wis[OURS])
    yield from ratios[:1]
    for name, share in result.coverage[OURS].items():
        yield f"coverage.{OURS}.{name}", Measure(f"{name}% coverage", share)
    yield from ratios[1:]


def _last_rows(result: ForecastResult) -> Iterator[tuple[str, Measure]]:
    for name, target, own in forecast_lines(result):
        last, ends = own.iloc[-1], widest_interval(levels_of(own))
        interval = f"{interval_name(ends)} {' to '.join(rounded(last[end]) for end in ends)}" if ends else ""
        outlook = Outlook(target, clock_of(result).label(last["time"]), rounded(middle(own).iloc[-1]), interval)
        yield f"last.{name}", Measure(f"{target} on {outlook.when}", float(middle(own).iloc[-1]), outlook=outlook)
