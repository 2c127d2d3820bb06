"""A few of the problems that `solvers/random_plans.py` and `random_ends.py` draw by the hundred."""

import numpy as np
import pytest
import random_ends
from random_plans import Case, judge

pytestmark = pytest.mark.slow


def test_deep_troughs_between_waves():
    """In plain coordinates this one wanders, until each step takes minutes."""
    case = Case(189.3, 4.377, 0.603, 2.258, 1.006, 1 / 180, 0.796, horizon=320, step=None, power=1, cap=0.489)
    assert judge(case)[0] == "solved"


@pytest.mark.parametrize("seed", range(8))
def test_a_random_plan_is_confirmed_by_scipy_or_rightly_refused(seed):
    verdict, reason = judge(Case.draw(np.random.default_rng([2, seed])))
    assert verdict in ("solved", "refused"), reason


@pytest.mark.parametrize("seed", range(6))
def test_a_random_minimum_time_is_confirmed_by_scipy(seed):
    verdict, reason = random_ends.judge(random_ends.Case.draw(np.random.default_rng([3, seed])))
    assert verdict == "solved", reason
