"""A scenario's plan may keep the base study's limits too, and cost less there. The base then starts from it."""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np

from epicontrol.inference.chances import chances
from epicontrol.inference.worlds import Worlds
from epicontrol.problems.description import Decisions
from epicontrol.problems.results import Plan
from epicontrol.solving.candidates import Efforts
from epicontrol.solving.check import ROUGH, Checker, Outcome
from epicontrol.solving.neighbours import blend
from epicontrol.solving.uncertain import examine

GAIN, GAIN_IN_DRAWS, DRAWS = 1e-3, 0.02, 2000
"""The share of the cost that is worth a restart. A plan for a probability varies by more with its draws."""
MOST = 2


def better_policies(base: Plan, policies: Sequence[Decisions], seed: int) -> list[Decisions]:
    """The best few of `policies` that beat the `base` plan on its own terms, or that keep limits which it could not."""
    if not (description := base.description) or not description.controls:
        return []
    problem = base.problem
    bar = base.cost - (GAIN_IN_DRAWS if problem.level else GAIN) * abs(base.cost) if base.ok else float("inf")
    plain = problem.plain.describe()
    efforts = Efforts(description) if description.step else None
    own = [each for each in policies if description.controls.keys() <= each.policy.keys()]
    own = [efforts.decisions(efforts.of(each)) if efforts else blend(description, np.ones(1), [each]) for each in own]
    if not plain.uncertain:
        glances = sorted(map(Checker(plain, ROUGH).glance, own), key=lambda outcome: outcome.rank[1])
        own = [outcome.decisions for outcome in glances if outcome.holds and outcome.cost < bar]

    def confirmed() -> Iterator[Decisions]:
        worlds = Worlds(description, problem.fitted, seed) if problem.level and own else None
        for each in own:
            if worlds and problem.level:
                outcome: Outcome = (tested := chances(worlds, worlds.draw(DRAWS, 0), each, problem.level))
                holds = tested.probability >= problem.level
            else:
                holds = (outcome := examine(description, each, seed)).holds
            if holds and outcome.cost < bar:
                yield each

    return list(islice(confirmed(), MOST))
