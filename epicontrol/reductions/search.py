"""Hands a plan to the search that its shapes call for, and explains limits that no plan of those shapes can meet."""

from collections.abc import Collection
from dataclasses import replace

from epicontrol.errors import SolveError
from epicontrol.language.expression.tree import Expr, Name, Number, call
from epicontrol.problems.description import Decisions, Description, Peak
from epicontrol.reductions import levels, windows
from epicontrol.solving import optimum
from epicontrol.solving.check import Checker, Outcome
from epicontrol.solving.effort import Effort
from epicontrol.solving.feasibility import Compromise, Infeasible, explain, peaks_read
from epicontrol.solving.settings import Settings
from epicontrol.solving.solution import Proposal


def has_schedules(description: Description) -> bool:
    return any(form.levels and not form.window for form in description.forms.values())


def solve(
    description: Description, settings: Settings, effort: Effort, start: Decisions | None = None
) -> Proposal | Infeasible:
    if not description.searched:
        return optimum.solve(description, settings, effort, start)
    search = levels.search if has_schedules(description) else windows.search
    if found := search(description, settings, effort, start):
        return found
    checker = Checker(description)
    idle = checker.glance(Decisions())

    def nearest(loosened: Collection[str]) -> Proposal | None:
        return search(_least_violation(description, idle, loosened), settings, effort, start)

    stated = [limit.text for limit in description.limits if limit.stated]
    if not stated or not (least := nearest(stated)):
        cause = f"{idle.fault} " if idle.fault else ""
        raise SolveError(
            f"{cause}No plan of this shape was found that can be simulated to its end with every compartment at or "
            "above 0. Lower the levels or the bounds, or loosen the shape."
        )

    def loosening(texts: Collection[str]) -> Compromise | None:
        return _compromise(checker, own) if (own := nearest(texts)) else None

    if (joint := _compromise(checker, least)).broken:
        why = explain(description, joint, loosening)
        caution = " The search was not exhaustive, so a nearer plan may exist." * (least.status != "optimal")
        return replace(why, message=why.message + caution, search=least.search)
    met = replace(least, outcome=joint.outcome).doubted("it was found by seeking only to meet the limits")
    return search(description, settings, effort, joint.outcome.decisions) or met


def _compromise(checker: Checker, proposal: Proposal) -> Compromise:
    outcome = checker.check(proposal.outcome.decisions)
    return Compromise(outcome, list(dict.fromkeys(r.limit.text for r in outcome.readings if not r.holds)))


def _least_violation(description: Description, sized: Outcome, loosened: Collection[str]) -> Description:
    """The plan whose cost is 1 plus the worst excesses of the `loosened` limits. As peaks, they suit every search."""
    peaks: dict[str, Peak] = {}
    for reading in (reading for reading in sized.readings if reading.limit.text in loosened):
        limit, size = reading.limit, reading.size if 0 < reading.size < float("inf") else 1.0
        values: tuple[Expr, ...] = peaks[key].values if (key := f"excess({limit.text})") in peaks else (Number(1.0),)
        peaks[key] = Peak((*values, *(1 + excess for excess in limit.excesses(size))), limit.during)
    limits = tuple(limit for limit in description.limits if limit.text not in loosened)
    read = [*(limit.names for limit in limits), *(value.names for peak in peaks.values() for value in peak.values)]
    objective = call("+", *map(Name, peaks), Number(1.0 - len(peaks)))
    peaks = peaks_read(description, frozenset().union(*read)) | peaks
    return replace(description, objective=objective, limits=limits, peaks=peaks, maximize=False)
