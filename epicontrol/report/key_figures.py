"""The figures at the head of a page."""

from collections.abc import Iterator, Mapping
from typing import Any

from epicontrol.language.wording import figure
from epicontrol.model.diagnose import IMPLAUSIBLE_R0
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result
from epicontrol.report import score_tables
from epicontrol.report.readings import extreme, look_up, r0_label, tightest_limits

MULTIPLY = "how cases multiply in a generation"
WHERE = {
    "equilibrium": "at the disease-free equilibrium to which births and deaths lead",
    "start": "with the population and the rates of the start, had nobody been infected",
}


def of_lead(lead: Result) -> list[Mapping[str, Any]]:
    figures = list(score_tables.key_figures(lead.to_dict())) if isinstance(lead, ForecastResult) else []
    if isinstance(lead, Plan) and lead.ok and lead.description:
        structure, controls = lead.description.structure, set(lead.description.ranges)
        paths: dict[str, tuple[str, ...]] = {
            extreme(limit): ("limits", limit.text, "value")
            for limit in tightest_limits(lead)
            if limit.during and limit.value.names - controls and not limit.bound.names
        }
        paths |= {f"Infections{structure.among(label)}": ("infections", label) for label in structure.populations}
        for label, path in list(paths.items())[:5]:
            ours, theirs = (look_up(found, path) for found in (lead.outcomes, lead.baseline))
            note = "" if theirs is None else f"{_rounded(theirs)} if nothing is done"
            figures.append({"label": label, "value": _rounded(ours), "note": note})
    if isinstance(lead, Plan) and lead.optimum and lead.objective is not None:
        note = f"{_rounded(lead.optimum.objective or 0)} with the best plan found"
        figures.append({"label": "Objective", "value": _rounded(lead.objective), "note": note})
    return figures


def reproduction(result: Result) -> Iterator[Mapping[str, Any]]:
    """R0; or where a fit's rates vary, and so there is no one R0, the latest Rt."""
    if isinstance(result, FitResult) and result.varying:
        if result.rt is not None and result.end is not None:
            when = result.problem.clock.label(result.problem.clock.time(result.end))
            yield {"label": f"Rt on {when}", "value": _rounded(result.rt), "note": f"{MULTIPLY}, as things then stand"}
    elif result.r0 is not None:
        label, doubt = r0_label(result), result.r0 > IMPLAUSIBLE_R0
        note = f"{MULTIPLY}, {WHERE[str(result.r0_at)]}"
        if label != "R0":
            note += "; the model's parameter R0 is another figure"
        yield {
            "label": label,
            "value": _rounded(result.r0),
            "note": "implausibly high" if doubt else note,
            "doubt": doubt,
        }


def _rounded(value: float) -> str:
    return figure(float(f"{value:.3g}") if abs(value) >= 10_000 else value, 3)
