"""Times each way to solve a plan as its strata grow. The limits in epicontrol/nlp/costs.py are where they cross.

    python solvers/ways.py

The plan is that of solvers/country.py, in some of Italy's ages and regions. Each solve has a fresh process and one
thread. The run fails if the default is ever over twice as slow as the quickest way, or if their costs differ.
"""

import sys
from unittest.mock import patch

import numpy as np
from country import Timed, apart, italy, plan
from peers.country import Country

NEVER = 10**9
WAYS = {
    "collocation": ({"MANY_STATES": NEVER}, 16),
    "forward": ({"MANY_STATES": 0, "MANY_COUPLED": NEVER, "MOST_COUPLED": NEVER, "MANY_DECISIONS": NEVER}, 32),
    "adjoint": ({"MANY_STATES": 0, "MANY_COUPLED": 0, "MOST_COUPLED": 0}, NEVER),
    "default": ({}, NEVER),
}
"""The limits that force each, and the most strata at which it is worth the wait."""


def some_of(strata: int) -> Country:
    """Up to 16 ages, from the middle on, with as many contacts each; and then more regions."""
    whole, kept = italy(-(-strata // 16)), np.s_[4 : 4 + strata] if strata < 12 else np.s_[:]
    contacts = whole.contacts[kept, kept]
    return whole._replace(
        ages=whole.ages[kept],
        people=whole.people[kept],
        contacts=contacts * np.linalg.eigvals(whole.contacts).real.max() / np.linalg.eigvals(contacts).real.max(),
        in_hospital=whole.in_hospital[kept] * whole.in_hospital.mean() / whole.in_hospital[kept].mean(),
    )


def forced(way: str, country: Country, per: str | None) -> Timed:
    from epicontrol.nlp import costs

    with patch.dict(vars(costs), WAYS[way][0]):
        return plan(country, per)


def main() -> int:
    print(f"| strata | control | {' | '.join(WAYS)} |")
    passed = True
    for strata, per in ((strata, per) for strata in (2, 4, 8, 16, 32, 64) for per in (None, "stratum")):
        found = {way: apart(forced, way, some_of(strata), per) for way, (_, most) in WAYS.items() if strata <= most}
        cells = (found[way].fault or f"{found[way].seconds:.2f}" if way in found else "" for way in WAYS)
        print(f"| {strata} | {'one for each' if per else 'one'} | {' | '.join(cells)} |", flush=True)
        seconds, costs = np.transpose([(own.seconds, own.cost) for own in found.values()])
        passed &= bool(seconds[-1] <= 2 * seconds.min() and np.ptp(costs) < 1e-3 * costs.min())
    return int(not passed)


if __name__ == "__main__":
    sys.exit(main())
