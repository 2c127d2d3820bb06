"""Plans whose controls have a shape: the fixed policy, and what the searches for levels and for windows share."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from epicontrol.errors import Check, SolveError
from epicontrol.language.clock import merge, resolution
from epicontrol.language.expression.tree import Name, Number
from epicontrol.language.steps import Steps
from epicontrol.language.wording import listed
from epicontrol.problems.description import Decisions, Description, Limit
from epicontrol.solving import optimum
from epicontrol.solving.check import Checker, Outcome
from epicontrol.solving.feasibility import Compromise, explain, least_violation
from epicontrol.solving.method import Context, Engine, Solve
from epicontrol.solving.solution import Solution, breaking, broken_limits, require_finite
from epicontrol.solving.starts import inside
from epicontrol.solving.uncertain import examine

Search = Callable[[Description, Context], Solution | None]
"""The best checked plan of a shape that it finds, if any. The context's start is one that is thought to be good."""


class FixedPolicy:
    """Every control is fixed. Nothing is chosen: the policy is simulated, and its limits are read."""

    def applies(self, description: Description, context: Context) -> bool:
        return not description.controls

    def solve(self, description: Description, context: Context, inner: Solve) -> Solution:
        context.effort.iterations += 1
        outcome = examine(description, Decisions(), context.seed)
        require_finite(outcome, "Every control is fixed, so no plan can avoid this.")
        if broken := broken_limits(outcome):
            message = f"The fixed policy breaks {listed(broken)}. Change it, leave a control free, or loosen the limit."
            return found_by("none", description, breaking(outcome, message))
        detail = "Every control is fixed, so nothing was optimised. Every figure comes from simulating that policy."
        return found_by("none", description, Solution("feasible", outcome, (Check("Fixed policy", True, detail),)))


def searched(search: Search, description: Description, context: Context) -> Solution:
    """What `search` finds; or failing that, how near a plan of this shape can come to the limits."""
    if found := search(description, context):
        return found
    checker = Checker(description)
    idle = checker.glance(Decisions())

    def nearest(loosened: Collection[str]) -> Solution | None:
        return search(least_violation(description, idle, loosened), context)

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
        caution = "" if least.optimal else " The search was not exhaustive, so a nearer plan may exist."
        return why.reporting(**least.reported, message=why.reported["message"] + caution)
    met = replace(least, outcome=joint.outcome).doubted("it was found by seeking only to meet the limits")
    return search(description, replace(context, start=joint.outcome.decisions)) or met


def _compromise(checker: Checker, solution: Solution) -> Compromise:
    outcome = checker.check(solution.outcome.decisions)
    return Compromise(outcome, list(dict.fromkeys(r.limit.text for r in outcome.readings if not r.holds)))


def remainder(description: Description, decisions: Decisions, starts: Mapping[str, float]) -> Description:
    """Each control with levels fixed as in `decisions`, and each other window held at one level from its start."""
    given = {name: decisions.policy[name] for name, form in description.forms.items() if form.levels}
    forms = {name: form for name, form in description.forms.items() if name not in given}
    limits, close = list(description.limits), resolution(description.edges)
    for name, form in forms.items():
        if form.window:
            first, last = span = starts[name], min(starts[name] + form.window, description.end)
            forms[name] = replace(form, span=span, window=None, held=True)
            rests = [("==", form.idle, during) for during in ((description.start, first), (last, description.end))]
            limits += [
                Limit(f"the window of {name}", Name(name), relation, Number(bound), during, stated=False)
                for relation, bound, during in (*rests, (">=", form.bounds[0], span), ("<=", form.bounds[1], span))
                if during[1] - during[0] > close
            ]
    return replace(
        description,
        system=replace(description.system, inputs=description.system.under(given)),
        controls={name: own for name, own in description.controls.items() if name not in given},
        fixed={**description.fixed, **{name: description.controls[name].bounds for name in given}},
        forms=forms,
        limits=tuple(limits),
    )


def completed(
    description: Description, decisions: Decisions, starts: Mapping[str, float], context: Context
) -> Solution | None:
    """The best checked plan with these levels and starts, if there is one. It has yet to be given its verdict."""
    rest, checker = remainder(description, decisions, starts), Checker(description)
    if not rest.controls:
        return simulated(description, checker.check(decisions))
    with suppress(SolveError):
        optimiser = optimum.prepare(rest, context).optimiser
        if answer := optimiser.first_answer([inside(rest, decisions)]):
            policy = {**decisions.policy, **answer.outcome.decisions.policy}
            assert answer.mesh
            outcome = checker.check(Decisions(policy=policy), answer.mesh)
            checks = tuple(check for check in answer.checks if check.name != "Optimum")
            steps = merge(answer.mesh.steps, np.concatenate([own.jumps for own in policy.values()]))
            return Solution("feasible", outcome, checks, steps=steps) if outcome.holds else None
    return None


def simulated(description: Description, outcome: Outcome) -> Solution | None:
    """A plan that was found by simulation alone, if it passed its check."""
    if not outcome.holds or not np.isfinite(outcome.cost):
        return None
    how = "the model's own Euler steps" if description.system.euler else "an adaptive integrator"
    check = Check("Re-simulation", True, f"The answer was simulated afresh by {how}. Every figure comes from that run.")
    jumps = np.concatenate([steps.jumps for steps in outcome.decisions.policy.values()])
    return Solution("feasible", outcome, (check,), steps=merge(description.edges, jumps))


SEARCHES = {
    "none": "Every control is fixed, so there was nothing to search for.",
    "enumeration": "The levels were chosen by enumeration: every schedule of this shape was simulated.",
    "bonmin": "The levels were chosen by Bonmin's branch and bound, which set out to beat rounded schedules.",
    "window": "Each window was placed by trying starts across the plan, and refining the best.",
}


def found_by(search: str, description: Description, solution: Solution) -> Solution:
    """With the name of its search. One that builds no program is not put down to the method that was named."""
    solution = solution.reporting(search=search, choice=SEARCHES[search])
    if search == "bonmin" or (search == "window" and len(description.searched) < len(description.controls)):
        return solution
    engine = Engine("simulation", "casadi" if search == "enumeration" else "scipy", iteration=("run", "runs"))
    return solution.reporting(**engine._asdict())


def spells(steps: Steps, end: float) -> list[tuple[float, float, float]]:
    """The start, the end and the level of each run of rows that hold one value."""
    rows = zip(steps.times.tolist(), steps.values.tolist(), strict=True)
    firsts = [next(alike) for _, alike in groupby(rows, key=lambda row: row[1])]
    ends = [*(time for time, _ in firsts[1:]), end]
    return [(start, until, level) for (start, level), until in zip(firsts, ends, strict=True)]


def shape_checks(description: Description, policy: Mapping[str, Steps]) -> Iterator[Check]:
    """Reads the shapes afresh from the table's rows, so that no search has to be trusted."""
    for name in description.forms:
        for key, kept in _kept(description, name, policy[name]).items():
            if not kept:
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


def windows_found(description: Description, policy: Mapping[str, Steps]) -> dict[str, dict[str, Any]] | None:
    """Each window's start, end and level. One that is best left idle has no times."""
    found = {}
    for name, form in ((name, form) for name, form in description.forms.items() if form.window):
        acting = [spell for spell in spells(policy[name], description.end) if spell[2] != form.idle]
        start, end, level = acting[0] if acting else (None, None, form.idle)
        found[name] = {"start": start, "end": end, "level": level}
    return found or None
