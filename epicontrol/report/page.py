"""The report: one HTML page that needs no network. All that the user wrote is escaped."""

import base64
import io
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib import rc_context
from matplotlib.figure import Figure

from epicontrol._version import __version__
from epicontrol.model.diagnose import IMPLAUSIBLE_R0
from epicontrol.model.wording import figure
from epicontrol.problems.results import FitResult, Optimised, Plan, Result, Simulation
from epicontrol.report import content, plots

HEADINGS = {Plan: "The plan", FitResult: "The fit", Simulation: "The simulation"}


@dataclass(frozen=True)
class Published:
    citation: str
    table: content.Table


def page(title: str, results: list[Result], warned: list[str], published: Published | None, credit: str | None) -> str:
    """`results` are in the order solved. The last is the answer, unless an earlier one failed."""
    lead = next((result for result in results if not result.ok), results[-1])
    fit = next((result for result in results if isinstance(result, FitResult) and result.ok), None)
    model = fit.model if fit else lead.problem.model
    return (
        _templates()
        .get_template("report.html")
        .render(
            title=title,
            lead=lead,
            figures=_key_figures(lead, fit.r0 if fit else lead.r0),
            warnings=warned,
            sections=[_section(result) for result in [lead, *(other for other in results if other is not lead)]],
            model=model,
            equations=list(content.equations(model)),
            values=content.values(model, fit.parameters if fit else {}),
            published=published,
            credit=credit,
            version=__version__,
        )
    )


def notebook_view(result: Result) -> str:
    return _templates().get_template("notebook.html").render(section=_section(result))


def _section(result: Result) -> dict[str, Any]:
    solved_plan = result if isinstance(result, Plan) and result.ok else None
    return {
        "result": result,
        "heading": HEADINGS[type(result)],
        "question": content.question(result),
        "plot": _image(plots.plot(result)) if plots.can_plot(result) else None,
        "summary": content.summary(result),
        "compartments": solved_plan and _image(plots.compartments(result)),
        "schedule": solved_plan and content.schedule(solved_plan),
        "how": _how(result) if isinstance(result, Optimised) else None,
    }


def _how(result: Optimised) -> str:
    backend = {"casadi": "CasADi", "pyomo": "pyomo.dae"}[result.backend]
    solver = {"ipopt": "IPOPT", "cyipopt": "IPOPT through cyipopt"}[result.solver]
    return f"Status: {result.status}. By {result.method} on {backend}, in {result.iterations:,} iterations of {solver}."


def _key_figures(lead: Result, r0: float | None) -> list[Mapping[str, Any]]:
    figures: list[Mapping[str, Any]] = []
    if isinstance(lead, Plan) and lead.outcomes and lead.description:
        ours, theirs = lead.outcomes, lead.baseline or {}

        def add(label: str, value: float, against: float | None) -> None:
            note = "" if against is None else f"{figure(against, 3)} if nothing is done"
            figures.append({"label": label, "value": figure(value, 3), "note": note})

        for limit in [each for each in lead.description.limits if each.stated and each.during][:2]:
            if limit.value.names - set(lead.description.controls):
                label = f"{'Highest' if limit.relation == '<=' else 'Lowest'} {limit.subject}"
                add(
                    label,
                    ours["limits"][limit.text]["value"],
                    theirs["limits"][limit.text]["value"] if theirs else None,
                )
        if ours["infections"] is not None:
            add("Infections during the plan", ours["infections"], theirs.get("infections"))
    if r0 is not None:
        doubt = r0 > IMPLAUSIBLE_R0
        note = (
            "implausibly high: see the warnings" if doubt else "people infected by one case, when all are susceptible"
        )
        figures.append({"label": "R0", "value": figure(r0, 3), "note": note, "doubt": doubt})
    return figures


def _image(canvas: Figure) -> str:
    buffer = io.BytesIO()
    with rc_context(plots.STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        canvas.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(buffer.getvalue()).decode()


@cache
def _templates() -> Environment:
    loader = PackageLoader("epicontrol.report")
    return Environment(loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
