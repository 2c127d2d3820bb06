"""The few measures and curves of a scenario or a group that are set beside the others', and how results give them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from epicontrol.forecast.scores import widest_interval
from epicontrol.forecast.sentences import column_label, interval_name, leading, rounded
from epicontrol.hub.layout import OURS, levels_of, model_words
from epicontrol.language.clock import Clock
from epicontrol.language.expression.tree import Expr, stem
from epicontrol.language.wording import figure
from epicontrol.model.structure import stems
from epicontrol.problems.analysis_results import Analysed, SensitivityResult
from epicontrol.problems.results import ClosedLoopResult, Fan, FitResult, ForecastResult, Plan, Result, Simulation
from epicontrol.report.closed_loop import fans_of
from epicontrol.report.figures import TimeAxis
from epicontrol.report.readings import (
    clock_of,
    extreme_label,
    forecast_lines,
    formula_in,
    look_up,
    middle,
    name_in,
    objective_label,
    r0_label,
    single_limits,
    sinks_of,
    structure_of,
)
from epicontrol.report.units import column_units, fit_units, units_of

OBJECTIVE, ERRORS = "control.objective", "forecast.mean_percentage_errors."
WIS, RATIOS = f"forecast.wis.{OURS}", "forecast.wis_ratios."
LAST, NAMED = "forecast.last.", ".outcomes.named."


class Outlook(NamedTuple):
    """A forecast's last row, in words. `interval` is blank if it has none."""

    target: str
    when: str
    value: str
    interval: str


class Measure(NamedTuple):
    """One number to compare, such as the objective or a peak.

    Of a `harm`, less is better. `against` is its value if nothing is done; or for a simulation, its value in the base
    study.
    """

    label: str
    value: float
    harm: bool = False
    against: float | None = None
    outlook: Outlook | None = None
    unit: str = ""

    @property
    def shown(self) -> str:
        if not (own := self.outlook):
            return figure(self.value)
        return f"{own.value} ({own.interval})" if own.interval else own.value


class Curve(NamedTuple):
    """`values` at `times`, which are in a plot's coordinates. `data` holds the times and values that were observed."""

    times: np.ndarray
    values: np.ndarray
    unit: str
    data: tuple[np.ndarray, np.ndarray] | None = None


@dataclass(frozen=True)
class Summary:
    """A scenario's or a group's answer, small enough to keep for hundreds of them.

    `measures` are keyed by their path in result.json, and `curves` by title. `point` holds a scan's values by their
    keys.
    """

    name: str
    folder: str
    changes: str = ""
    point: Mapping[str, Any] = field(default_factory=dict)
    refits: bool = True
    status: str = ""
    message: str = ""
    warnings: tuple[str, ...] = ()
    cautions: tuple[str, ...] = ()
    """Those of its warnings that come from solving it."""
    page: str | None = None
    clock: Clock | None = None
    measures: Mapping[str, Measure] = field(default_factory=dict)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    fans: Mapping[str, tuple[Fan, str]] = field(default_factory=dict)
    """A closed loop's, each with its unit."""
    named: Mapping[str, str] = field(default_factory=dict)
    """The key among `measures` of each named outcome. Where a plan and a simulation share a name, it is the plan's."""
    labels: Mapping[str, str] = field(default_factory=dict)

    @property
    def ok(self) -> bool:
        return self.status not in ("infeasible", "failed")

    @property
    def brief(self) -> str:
        """Its leading figures, or why it has none."""
        leading = (f"{own.label} = {own.shown}" for own in list(self.measures.values())[:2])
        return "; ".join(leading) + "." if (self.ok or self.fans) and self.measures else self.message

    def value(self, key: str) -> float | None:
        return self.measures[key].value if key in self.measures else None

    def averted(self, key: str) -> float | None:
        """By how much a harm is less than its `against`; None for any other measure."""
        own = self.measures.get(key)
        return own.against - own.value if own and own.harm and own.against is not None else None

    def beside(self, base: "Summary") -> Self:
        """With a simulation's outcomes set against the base's."""
        simulated = {k: m._replace(against=base.value(k)) for k, m in self.measures.items() if k.startswith("simulate")}
        return replace(self, measures={**self.measures, **simulated})

    def numbers(self) -> dict[str, float]:
        """The measures, and the harms averted, by their columns in scenarios.csv."""
        values = {"objective" if key == OBJECTIVE else key: own.value for key, own in self.measures.items()}
        values |= {name: values[key] for name, key in self.named.items() if key in values}
        averted = {key.replace(".outcomes.", ".averted.", 1): self.averted(key) for key in self.measures}
        return values | {key: value for key, value in averted.items() if value is not None}

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "folder": self.folder, "status": self.status, "message": self.message}


def summed_up(blank: Summary, results: Sequence[Result]) -> Summary:
    """The named but `blank` summary, filled in. Its status is that of the last result, unless another has no answer."""
    trial = next((own for own in results if isinstance(own, ClosedLoopResult) and own.ok), None)
    lead = min(reversed(results), key=lambda result: (result.ok, isinstance(result, Analysed), result is trial))
    measures, curves = dict[str, Measure](), dict[str, Curve]()
    for result in sorted(filter(_has_outcomes, reversed(results)), key=lambda own: isinstance(own, Analysed)):
        measures |= {f"{result.problem.section}.{key}": own for key, own in _measures(result)}
        if not isinstance(result, FitResult) or len(results) == 1:
            curves |= dict(_curves(result))
    blank = replace(
        blank, status=lead.status, message=lead.message, clock=clock_of(lead), labels=lead.problem.model.labels
    )
    cautions = tuple(text for result in results for text in result.warnings)
    problems = [result.problem for result in results if isinstance(result, Plan | Simulation)]
    named = {name: f"{problem.section}{NAMED}{name}" for problem in problems for name in problem.outcomes}
    fans = fans_of(trial) if trial else {}
    return replace(blank, measures=measures, curves=curves, fans=fans, cautions=cautions, named=named)


def _has_outcomes(result: Result) -> bool:
    """Whether it has an answer, or is a fixed policy, which has its outcomes even if it breaks a limit."""
    return result.ok or (isinstance(result, Plan) and result.search == "none" and result.outcomes is not None)


def _measures(result: Result) -> Iterator[tuple[str, Measure]]:
    """Each measure, by its path within the result's object in result.json."""
    if isinstance(result, Plan):
        ours, idle = (look_up(found, ("objective",)) for found in (result.outcomes, result.baseline))
        yield "objective", Measure(objective_label(result.problem), ours, against=idle)
        if result.horizon is not None and result.problem.free_end and result.problem.minimize != "final(t)":
            yield "horizon", Measure("Horizon", result.horizon)
        yield from (
            (f"chosen.{name}", Measure(name_in(result, name), value)) for name, value in (result.chosen or {}).items()
        )
        yield from _chance(result, as_asked=False)
    if isinstance(result, Plan | Simulation):
        for name, value in (result.outcomes or {}).get("named", {}).items():
            idle = look_up(getattr(result, "baseline", None), ("named", name))
            yield f"{NAMED[1:]}{name}", Measure(name, value, against=idle)
        units = units_of(result)
        limits = {limit.text: limit for limit in single_limits(result)}
        for path, label, harm in _outcomes(result):
            unit = units.of_limit(limits[path[1]]) if path[0] == "limits" else units.of_compartment(path[1])
            value, idle = (look_up(found, path) for found in (result.outcomes, getattr(result, "baseline", None)))
            yield ".".join(("outcomes", *path)), Measure(label, value, harm, idle, unit=unit)
    if isinstance(result, Plan):
        yield from _chance(result, as_asked=True)
        for text, price in (result.prices or {}).items():
            yield f"prices.{text}", Measure(f"Price of {text}", price)
    if isinstance(result, ForecastResult):
        yield from _interval_scores(result)
        for model, error in result.mean_percentage_errors.items():
            yield f"mean_percentage_errors.{model}", Measure(f"{model_words(model)}: error, %", error)
        yield from _last_rows(result)
    if isinstance(result, FitResult):
        yield from _estimates(result)
    if isinstance(result, ClosedLoopResult):
        yield from _in_worlds(result)
    if isinstance(result, SensitivityResult):
        yield from ((f"values.{name}", Measure(f"Sensitivity: {name}", own)) for name, own in result.values.items())


def _in_worlds(result: ClosedLoopResult) -> Iterator[tuple[str, Measure]]:
    limited = bool(result.problem.control.hard_limits)
    numbers = {
        "held": ("Share of worlds in which the limits held", result.held if limited else None),
        "cost_ratio": ("Median cost ÷ the optimum", result.cost_ratio),
        "excess.worst": ("Worst excess ÷ its limit", (result.excess or {}).get("worst", 0.0) if limited else None),
        "objective": ("Median objective", result.objective),
        "changes": ("Median number of changes", result.changes),
        "failed_solves": ("Failed solves", result.failed_solves if result.problem.control.replans else None),
    }
    if limited and result.held < 0.5:  # A scenario's line has the first two, and a cost says little of a broken limit.
        numbers = {key: numbers[key] for key in ("held", "excess.worst")} | numbers
    yield from ((key, Measure(label, value)) for key, (label, value) in numbers.items() if value is not None)


def _chance(plan: Plan, as_asked: bool) -> Iterator[tuple[str, Measure]]:
    """A plan's probability, if it is `as_asked` or else if it is not. One that was chosen to reach it tells little."""
    reached = plan.search != "none" and (plan.probability or 0) >= (plan.problem.level or np.inf)
    if plan.probability is not None and plan.problem.hard_limits and reached == as_asked and not plan.decision:
        nothing = (plan.baseline or {}).get("probability")
        yield "probability", Measure("Chance that the limits hold", plan.probability, against=nothing)


def _estimates(result: FitResult) -> Iterator[tuple[str, Measure]]:
    units = fit_units(result.problem)
    for name, value in result.parameters.items():
        yield f"parameters.{name}", Measure(name_in(result, name), value, unit=units.of(stem(name)))
    numbers = {
        "r0": ("R0 at the start" if result.varying else r0_label(result), result.r0),
        "rt": ("Rt at the end", result.rt),
    }
    for name, own in result.columns.items():
        for key, rows in (("percentage_error", "fitted"), ("test_percentage_error", "later")):
            numbers[f"columns.{name}.{key}"] = f"{name}: error on {rows} rows, %", own.get(key)
    yield from ((key, Measure(label, value)) for key, (label, value) in numbers.items() if value is not None)


def _outcomes(result: Plan | Simulation) -> Iterator[tuple[tuple[str, ...], str, bool]]:
    """The outcomes to compare, the most telling first: each one's path, its label, and whether it is a harm."""
    structure = structure_of(result)
    if isinstance(result, Plan):
        yield from (
            (("infections", own), f"Infections{structure.among(name_in(result, own))}", True)
            for own in structure.populations
        )
    harms, others = dict[str, tuple[str, ...]](), dict[str, tuple[str, ...]]()
    for limit in single_limits(result):
        if limit.during and limit.bound.names:  # Against a bound that moves, no one value can be compared.
            continue
        harm = limit.during and limit.relation == "<=" and not limit.value.names & structure.equations.bounds.keys()
        (harms if harm else others)[extreme_label(result, limit)] = "limits", limit.text, "value"
    spared = structure.reach([flow.source for flow in structure.infections], avoiding=structure.infections)
    after = stems(structure.reach(structure.infected) - spared)
    for name in reversed(sinks_of(structure)):
        (harms if name in after else others)[f"{name_in(result, name)} at the end"] = "final", name
    for name in reversed(stems(structure.infected) or list(structure.groups)):
        (harms if structure.infected else others).setdefault(f"Highest {name_in(result, name)}", ("peak", name))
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
    """Each column's forecast for the end of the horizon."""
    for name, target, own in forecast_lines(result):
        last, ends = own.iloc[-1], widest_interval(levels_of(own))
        interval = f"{interval_name(ends)} {' to '.join(rounded(last[end]) for end in ends)}" if ends else ""
        outlook = Outlook(target, clock_of(result).label(last["time"]), rounded(middle(own).iloc[-1]), interval)
        yield f"last.{name}", Measure(f"{target} on {outlook.when}", float(middle(own).iloc[-1]), outlook=outlook)


CURVE_POINTS = 400


def _curves(result: Result) -> Iterator[tuple[str, Curve]]:
    time = TimeAxis(clock_of(result))
    if isinstance(result, ForecastResult):
        yield from _forecast_curves(result)
    if isinstance(result, FitResult):
        units = column_units(result.problem)
        for name, (times, values) in result.curves.items():
            rows = result.observed[result.observed["time"] <= times[-1]]
            data = time(rows["time"]), rows[name].to_numpy()
            yield f"Fitted: {column_label(result.problem, name)}", Curve(time(times), values, units[name], data)
    if isinstance(result, Plan | Simulation) and (run := result.run):
        at = np.unique(
            np.append(np.linspace(0, len(run.times) - 1, CURVE_POINTS).astype(int), np.flatnonzero(run.side))
        )
        for title, (value, unit) in _plotted_values(result).items():
            yield title, Curve(time(run.times[at]), run.of(value)[at], unit)
    if isinstance(result, Plan) and result.description and result.ok:
        edges = np.repeat(time(np.append(result.policy["time"], result.description.end)), 2)[1:-1]
        for name, control in result.problem.model.controls.items():
            if not control.per:
                values = np.repeat(result.policy[name].to_numpy(), 2)
                yield f"Policy: {name_in(result, name)}", Curve(edges, values, units_of(result).of(name))


def _plotted_values(result: Plan | Simulation) -> dict[str, tuple[Expr, str]]:
    """What the limits bear on, and the number infected: each expression with its unit, by title."""
    structure, kind = structure_of(result), "Simulated: " if isinstance(result, Simulation) else ""
    units, limits = units_of(result), [limit for limit in single_limits(result) if limit.during]
    drawn = {formula_in(result, limit.subject): (limit.value, units.of_limit(limit)) for limit in limits}
    for each in structure.populations.values():
        if all(each.infected != limit.value for limit in limits):
            drawn[f"{kind or 'Infected: '}{formula_in(result, each.infected_names)}"] = each.infected, units.people
    return drawn or {kind + name_in(result, name): (structure.total(name), units.people) for name in structure.groups}


def _forecast_curves(result: ForecastResult) -> Iterator[tuple[str, Curve]]:
    fit, time = result.problem.fit, TimeAxis(clock_of(result))
    times = np.array([fit.clock.time(when) for when in fit.data.times])
    units = column_units(fit)
    for name, target, own in forecast_lines(result):
        near = np.abs(times - own["origin"].iloc[0]) <= result.problem.horizon
        data = time(times[near]), fit.data.numbers(name)[near]
        yield f"Forecast: {target}", Curve(time(own["time"]), middle(own).to_numpy(), units[name], data)
