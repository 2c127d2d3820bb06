"""What several parts of a page read from a result, and the `Section` that each kind of result fills in."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import groupby
from operator import getitem
from typing import TYPE_CHECKING, Any

import pandas as pd

from epicontrol.forecast.sentences import column_label
from epicontrol.hub.layout import OURS
from epicontrol.language.clock import Clock
from epicontrol.language.expression.tree import Name, stem
from epicontrol.model.equations import Equations, as_declared
from epicontrol.model.flat import at_means
from epicontrol.model.keys import glossary_of
from epicontrol.model.structure import Structure
from epicontrol.problems.control import Control
from epicontrol.problems.description import Limit
from epicontrol.problems.results import FitResult, ForecastResult, Plan, Result, Simulation
from epicontrol.report.tables import KeyFigure, Table

if TYPE_CHECKING:
    from epicontrol.report.figures import Sheet


@dataclass(frozen=True)
class Section:
    """What a page shows of one result. Its sheets are not yet drawn, and those that do not apply are None."""

    result: Result
    heading: str
    question: str
    """What was asked, in a sentence or two."""
    plot: "Sheet | None"
    """The main figure, which `Result.plot` gives too."""
    tables: Sequence[Table] = ()
    key_figures: Sequence[KeyFigure] = ()
    """They head the page if this result leads it."""
    rates: "Sheet | None" = None
    workings: Sequence[tuple[str, "Sheet"]] = ()
    """Figures of the method's own steps, each with its caption."""
    validation: Table | None = None
    flows: Table | None = None
    strata: "Sheet | None" = None
    compartments: "Sheet | None" = None
    costates: "Sheet | None" = None
    schedule: Table | None = None
    next_time: Sequence[tuple[str, str]] = ()
    """What to do before the next plan: each sentence, with any line for the study file."""


def answering(results: Sequence[Result]) -> Sequence[Result]:
    """A study's results, without a failed fit on all rows if a backtest has an answer without it."""
    if isinstance(results[0], FitResult) and not results[0].ok and any(result.ok for result in results):
        return results[1:]
    return results


def clock_of(result: Result) -> Clock:
    if isinstance(result, FitResult | ForecastResult):
        return (result.problem if isinstance(result, FitResult) else result.problem.fit).clock
    return as_declared(result.problem.model).clock


def structure_of(result: Plan | Simulation) -> Structure:
    if isinstance(result, Plan) and result.description:
        return result.description.structure
    return Structure(Equations(at_means(result.problem.model)))


def sinks_of(structure: Structure) -> list[str]:
    """The compartments that nobody leaves, other than for the same compartment in another stratum."""
    left = {stem(flow.source or "") for flow in structure.equations.flows if len(set(flow.kind[1:])) > 1}
    return [name for name in structure.groups if name not in left]


def r0_label(result: Result) -> str:
    """What a page calls its R0. That is not "R0" if the model has a parameter of that name with another value."""
    model = result.mean_model if isinstance(result, FitResult) else result.problem.model
    if "R0" not in {**model.parameters, **model.uncertain} or result.r0 is None:
        return "R0"
    equations = Equations(at_means(model))
    names = [name for name in equations.model.parameters if stem(name) == "R0"]
    same = all(math.isclose(equations.value(equations.resolve(Name(name))), result.r0, rel_tol=0.002) for name in names)
    return "R0" if same else "Reproduction number"


def plan_name(plan: Plan) -> str:
    if plan.rule:
        return "The rule"
    if plan.description and not plan.description.controls:
        return "The fixed policy"
    return "The nearest plan" if plan.status == "infeasible" else "The feedback law" if plan.law else "The plan"


def look_up(outcomes: Mapping[str, Any] | None, path: tuple[str, ...]) -> Any:
    """The value at `path` in nested `outcomes`; None if there are no outcomes."""
    return outcomes and reduce(getitem, path, outcomes)


def tightest_limits(plan: Plan) -> list[Limit]:
    """Each stated limit; of one that holds in each stratum, the stratum where it comes nearest to being broken."""
    assert plan.description
    found = (plan.outcomes or plan.baseline or {}).get("limits")

    def nearness(limit: Limit) -> float:
        value, bound = (found[limit.text][key] if found else 0.0 for key in ("value", "bound"))
        return (bound - value if limit.relation == ">=" else value - bound) / (abs(bound) or 1)

    limits = [*plan.description.limits, *(soft.limit for soft in plan.description.soft)]
    stated = groupby((limit for limit in limits if limit.stated), key=lambda limit: limit.item)
    return [max(own, key=nearness) for _, own in stated]


def single_limits(result: Plan | Simulation) -> list[Limit]:
    """A plan's stated limits, but for those that hold in each stratum and those that only bound a control."""
    if not isinstance(result, Plan) or not (description := result.description):
        return []
    stated = [limit for limit in description.limits if limit.stated and not description.is_bound(limit)]
    items = Counter(limit.item for limit in stated)
    return [limit for limit in stated if items[limit.item] == 1]


def name_in(result: Result, name: str) -> str:
    """What a page calls a declared name: its label, if it has one."""
    return glossary_of(result.problem.model).name(name)


def formula_in(result: Result, text: str) -> str:
    """An expression, or a limit's subject, with labels for its names."""
    return glossary_of(result.problem.model).formula(text)


def flow_in(result: Result, key: str) -> str:
    """A flow's name or arrow, with labels."""
    return " -> ".join(name_in(result, end.strip()) for end in key.split("->")).strip()


def extreme_label(result: Result, limit: Limit) -> str:
    """The label of the value that comes nearest to breaking a limit, such as "Highest I"."""
    subject = formula_in(result, limit.subject) + limit.when
    if not limit.during:
        return subject
    return f"{'Lowest' if limit.relation == '>=' else 'Highest'} {subject}"


def middle(rows: pd.DataFrame) -> pd.Series:
    """The median of each of a forecast's `rows`; or its one line, if it has no median."""
    return rows[0.5 if 0.5 in rows else "predicted"]


def forecast_lines(result: ForecastResult) -> list[tuple[str, str, pd.DataFrame]]:
    """Each forecast column's name, its target's name and our rows for it. It is empty if there are several origins."""
    assert result.lines is not None
    if len(result.origins) > 1:
        return []
    ours, targets = result.lines[result.lines["model"] == OURS], result.problem.target_names()
    targets = {name: column_label(result.problem.fit, target) for name, target in targets.items()}
    return [(name, targets[name], rows) for name, rows in ours.groupby("target", sort=False)]


def objective_label(problem: Control) -> str:
    soft = len(problem.hard_limits) < len(problem.subject_to)
    return f"Objective: {problem.minimize or problem.maximize}{', with the cost of soft limits' if soft else ''}"
