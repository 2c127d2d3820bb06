"""What a plan that will be made again reports: its decision, its outlook marked as such, and what is left to mend."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import groupby

import numpy as np

from epicontrol.errors import Check
from epicontrol.inference.chances import chances, fare
from epicontrol.language.clock import resolution
from epicontrol.language.steps import Steps
from epicontrol.language.wording import chance, few, figure, listed, percent
from epicontrol.problems.control import USUAL, Control
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.results import Plan
from epicontrol.reductions.chance import draws_for
from epicontrol.reductions.replan import Replanning
from epicontrol.solving.check import Checker, Outcome, Reading, tightest
from epicontrol.solving.headline import actions
from epicontrol.solving.solution import as_warnings
from epicontrol.solving.uncertain import spread

OUTLOOK = "outlook"


def with_outlook(plan: Plan, outcome: Outcome, replanning: Replanning | None, in_doubt: bool) -> Plan:
    """`plan`, whose `outcome` is that of the best fit. Its draws are run only if something is `in_doubt`."""
    description, problem, policy = plan.description, plan.problem, plan.policy
    assert description and problem.replan
    clock, until = description.clock, description.start + problem.replan
    later = policy["time"].to_numpy() > until - 1e3 * resolution(description.edges)
    decided = {name: Steps.of(policy["time"][~later], policy[name][~later]) for name in description.ranges}
    outlook = {name: Steps.of(policy["time"][later], policy[name][later]) for name in description.ranges}
    readings = Checker(replanning.description).judge(outcome.decisions, outcome.run).readings if replanning else []
    checks = [_excess(description, own, in_doubt) for own in tightest(readings) if not own.holds]
    sentences = [f"Until {clock.label(until)}, {_decision(description, decided)}, and then plan again."]
    sentences += [check.detail for check in checks]
    if replanning and in_doubt and problem.hard_limits:
        plan = _with_draws(plan, outcome.decisions, replanning, until)
        assert plan.probability is not None
        theirs = chance((plan.baseline or {}).get("probability", plan.probability))
        idle = f", against {theirs} if nothing is done until then" if theirs != chance(plan.probability) else ""
        detail = f"The chance that later plans can then still keep every limit is {chance(plan.probability)}{idle}."
        enough = plan.probability >= (problem.level or USUAL)
        sentences.append(detail)
        checks.append(Check("Probability", enough, detail + ("" if enough else " Prepare for more than the limit.")))
    acts = listed(actions(description, outlook, 1e-3) or ["every control idle"])
    sentences.append(f"The outlook, which those plans will revise, has {acts}{''.join(_margins(plan, readings))}.")
    sentences += _past(problem)
    marked = policy.copy()
    marked.insert(len(policy.columns), OUTLOOK if OUTLOOK not in policy else f"({OUTLOOK})", later.astype(int))
    return replace(
        plan,
        status="feasible" if any(not own.holds for own in readings) else plan.status,
        message=" ".join(sentences),
        decision={name: float(own.values[0]) for name, own in decided.items()},
        review_by=clock.moment(until),
        checks=(*checks, *plan.checks),
        warnings=(*as_warnings(checks), *plan.warnings),
        tables={**plan.tables, "policy": marked},
    )


def _decision(description: Description, decided: dict[str, Steps]) -> str:
    def words(name: str) -> str:
        least = 1e-3 * np.ptp(description.ranges[name])
        levels = [own for own, _ in groupby(figure(own * (abs(own) >= least), 3) for own in decided[name].values)]
        return f"{name} to {', then '.join(levels) if len(levels) <= 3 else f'{levels[0]} at first'}"

    return "set " + few(map(words, decided))


def _past(problem: Control) -> Iterator[str]:
    """Rows that came in under measures would be misread if the study did not record those."""
    controls = problem.observing.model.controls if problem.observing else {}
    if silent := [name for name, own in controls.items() if own.history is None and not own.law]:
        yield f"With no history given, {few(silent)} {'are' if silent[1:] else 'is'} taken to have been idle so far."


def _excess(description: Description, reading: Reading, in_doubt: bool) -> Check:
    limit, over = reading.limit, np.flatnonzero(reading.excesses > reading.limit.tolerance)
    when = ""
    if limit.during:
        span = description.clock.spell(*np.round(reading.times[over[[0, -1]]], 1))
        when = f", and is past it {'at times ' if (np.diff(over) > 1).any() else ''}{span}"
    return Check(
        limit.label,
        False,
        f'"{limit.label}" can no longer be kept{" in the best fit" if in_doubt else ""}. '
        "With the smallest and briefest excess that was found, "
        f"{limit.subject} reaches {figure(reading.value)}{when}.",
    )


def _margins(plan: Plan, readings: list[Reading]) -> Iterator[str]:
    shares = {
        r.limit.subject: np.max(own.values) / r.size
        for r in tightest(readings)
        if r.holds and (own := plan.margins.get(r.limit.text))
    }
    if kept := [f"{percent(share)} on {subject}" for subject, share in shares.items() if share > 1e-3]:
        yield f", and aims at a margin of up to {few(kept, 3)}"


def _with_draws(plan: Plan, decisions: Decisions, replanning: Replanning, until: float) -> Plan:
    """The bands end with the decision, since what follows depends on rows that are yet to come."""
    worlds, level = replanning.worlds, plan.problem.level or USUAL
    description, drawn = worlds.description, worlds.draw(draws_for(level), 1)
    tries = (chances(worlds, drawn, own, level, until) for own in replanning.mendings(decisions, until))
    tested, nothing = max(tries, key=lambda own: own.probability), description.doing_nothing(description.controls)
    idle = max(fare(worlds, drawn, own, until).probability for own in replanning.mendings(nothing, until))
    rows = plan.trajectory["time"].to_numpy()
    return replace(
        plan,
        probability=tested.probability,
        outcomes={**(plan.outcomes or {}), "probability": tested.probability},
        baseline=plan.baseline and {**plan.baseline, "probability": idle},
        tables={
            **plan.tables,
            **spread(description.structure, tested.runs, rows[rows <= until + 1e3 * resolution(rows)]),
        },
        drawn_runs=tested.runs,
    )
