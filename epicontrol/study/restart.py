"""A scenario's plan may keep the base study's limits too, and cost less there. The base then starts from it."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import cast

import numpy as np

from epicontrol.inference.chances import chances
from epicontrol.inference.worlds import Worlds
from epicontrol.methods.direct import DEFAULT
from epicontrol.problems.description import Decisions, Description
from epicontrol.problems.results import Plan
from epicontrol.reductions.chance import DRAWS
from epicontrol.solving.candidates import Efforts
from epicontrol.solving.check import ROUGH, Checker
from epicontrol.solving.guess import Searching
from epicontrol.solving.method import Settings
from epicontrol.solving.neighbours import blend
from epicontrol.solving.uncertain import examine
from epicontrol.study.solve import solved

log = logging.getLogger("epicontrol")

GAIN, GAIN_IN_DRAWS = 1e-3, 0.02
"""The share of the cost that is worth a restart. A plan for a probability varies by more with its draws."""
MOST = 2


def restarted(plan: Plan, policies: Sequence[Decisions], settings: Settings) -> Plan | None:
    """The base study's `plan`, solved again from any of the scenarios' `policies` that beat it; if that helps."""
    searches = isinstance(settings.method or DEFAULT, Searching)
    if not searches or not (better := _better_policies(plan, policies, settings.seed)):
        return None
    log.info("A scenario's plan beats the base study's, so that starts again from it")
    again = cast(Plan, solved(plan.problem, replace(settings, guesses=tuple(better))))
    if not again.ok or (plan.ok and again.cost >= plan.cost):
        return None
    note = "A scenario's plan did better here than the first search, so this plan was solved again from it."
    return replace(
        again,
        choice=" ".join(filter(None, (again.choice, note))),
        iterations=plan.iterations + again.iterations,
        seconds=plan.seconds + again.seconds,
    )


def _better_policies(base: Plan, policies: Sequence[Decisions], seed: int) -> list[Decisions]:
    """The best few of `policies` that beat the `base` plan on its own terms, or that keep limits which it could not."""
    if not (description := base.description) or not description.controls or base.problem.adapts:
        return []
    problem = base.problem
    bar = base.cost - (GAIN_IN_DRAWS if problem.level else GAIN) * abs(base.cost) if base.ok else float("inf")
    plain = problem.plain.describe()
    efforts = Efforts(description) if description.step else None
    own = [each for each in policies if description.controls.keys() <= each.policy.keys()]
    own = [efforts.nearest(each) if efforts else blend(description, np.ones(1), [each]) for each in own]
    if not plain.uncertain:
        glances = sorted(map(Checker(plain, ROUGH).glance, own), key=lambda outcome: outcome.rank[1])
        own = [outcome.decisions for outcome in glances if outcome.holds and outcome.cost < bar]

    outcomes = _holding(base, description, own, seed) if own else ()
    return list(islice((policy for policy, cost in outcomes if cost < bar), MOST))


def _holding(
    base: Plan, description: Description, policies: Sequence[Decisions], seed: int
) -> Iterator[tuple[Decisions, float]]:
    """Those that keep the `base` plan's limits, with its probability if it has one; each with its cost."""
    if level := base.problem.level:
        worlds = Worlds(description, base.problem.fitted, seed)
        drawn = worlds.draw(DRAWS, 0)
        for policy in policies:
            if (tested := chances(worlds, drawn, policy, level)).probability >= level:
                yield policy, tested.cost
    else:
        for policy in policies:
            if (outcome := examine(description, policy, seed)).holds:
                yield policy, outcome.cost
