"""What a shaped plan reports beyond any other: that its table has the shape, and what the shape costs."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from epicontrol.errors import SolveError
from epicontrol.methods.plans.proposal import Proposal
from epicontrol.model.clock import resolution
from epicontrol.model.steps import Steps
from epicontrol.model.wording import figure
from epicontrol.problems.description import Description
from epicontrol.problems.results import Check

SEARCHES = {
    "none": "Every control is fixed, so there was nothing to search for.",
    "enumeration": "The levels were chosen by enumeration: every schedule of this shape was simulated.",
    "bonmin": "The levels were chosen by Bonmin's branch and bound, which set out to beat rounded schedules.",
    "window": "Each window was placed by trying starts across the plan, and refining the best.",
}


def spells(steps: Steps, end: float) -> list[tuple[float, float, float]]:
    """The start, the end and the level of each run of rows that hold one value."""
    rows = zip(steps.times.tolist(), steps.values.tolist(), strict=True)
    firsts = [next(alike) for _, alike in groupby(rows, key=lambda row: row[1])]
    ends = [*(time for time, _ in firsts[1:]), end]
    return [(start, until, level) for (start, level), until in zip(firsts, ends, strict=True)]


def shape_checks(description: Description, policy: Mapping[str, Steps]) -> Iterator[Check]:
    """Reads the shapes afresh from the table's rows, so that no search has to be trusted."""
    for name in description.forms:
        for key in (key for key, kept in _kept(description, name, policy[name]).items() if not kept):
            raise SolveError(f"The plan that was found breaks the {key} of {name}. This is a fault in epicontrol.")
    if description.forms:
        yield Check("Shape", True, "Every control has its shape exactly, as read back from the rows of the policy.")


def _kept(description: Description, name: str, steps: Steps) -> dict[str, bool]:
    form, step = description.forms[name], description.step or 0
    close, runs = 1e3 * resolution(description.edges), spells(steps, description.end)
    acting = [(start, end, level) for start, end, level in runs if level != form.idle]
    continues = runs[0][2] == form.before and (form.before == form.idle or form.owed is not None)
    owed = min((form.owed or 0) * step, description.end - description.start)
    paid = (runs[0][1] - runs[0][0] if continues else 0) >= owed - close
    begun = [(end - start, level) for start, end, level in runs[continues:]]
    change = np.abs(np.diff(steps.values, prepend=form.before)).max()
    return {
        "active": all(form.span[0] - close <= start and end <= form.span[1] + close for start, end, _ in acting),
        "max_change": not form.max_change or change <= form.max_change * (1 + 1e-9),
        "window": not form.window or (len(acting) < 2 and all(abs(b - a - form.window) <= close for a, b, _ in acting)),
        "levels": not form.levels or all(level in form.levels for _, _, level in acting),
        "min_duration": all(length >= form.duration * step - close for length, level in begun if level != form.idle),
        "min_gap": all(length >= form.gap * step - close for length, level in begun[:-1] if level == form.idle),
        "spell or gap begun in the history": paid,
    }


def windows(description: Description, policy: Mapping[str, Steps]) -> dict[str, dict[str, Any]] | None:
    """Each window's start, end and level. One that is best left idle has no times."""
    found = {}
    for name, form in ((name, form) for name, form in description.forms.items() if form.window):
        acting = [spell for spell in spells(policy[name], description.end) if spell[2] != form.idle]
        start, end, level = acting[0] if acting else (None, None, form.idle)
        found[name] = {"start": start, "end": end, "level": level}
    return found or None


def how_searched(description: Description, search: str | None) -> dict[str, Any]:
    """The result's keys for a search. One that builds no program is not put down to the method that was named."""
    if not search:
        return {}
    own = {"search": search, "choice": SEARCHES[search]}
    if search == "bonmin" or (search == "window" and len(description.searched) < len(description.controls)):
        return own
    return {**own, "method": "simulation", "backend": "casadi" if search == "enumeration" else "scipy", "solver": None}


def with_relaxation(proposal: Proposal, relaxation: Proposal | None) -> Proposal:
    """A relaxation that costs more than the plan was only a poor local optimum, and says nothing."""
    cost, margin = proposal.outcome.cost, 1e-4 * abs(proposal.outcome.cost)
    if relaxation is None or relaxation.outcome.cost > cost + margin:
        return proposal
    proposal = replace(proposal, relaxation=min(relaxation.outcome.cost, cost))
    unbeaten = relaxation.status == "optimal" and relaxation.outcome.cost >= cost - margin
    if proposal.status == "optimal" or not (unbeaten and proposal.outcome.holds):
        return proposal
    check = Check("Optimum", True, "The plan is as good as a local optimum that may take any value between the levels.")
    return replace(proposal, status="optimal", checks=(check, *proposal.checks[1:]))


def beside_relaxation(description: Description, proposal: Proposal) -> str:
    """A sentence to follow the headline, if there is a relaxation."""
    if proposal.relaxation is None:
        return ""
    ours, free = (figure(description.stated(cost)) for cost in (proposal.outcome.cost, proposal.relaxation))
    return f" Its objective is {ours}, against {free} if any value between the levels were allowed."
