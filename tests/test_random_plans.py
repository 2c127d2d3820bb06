"""A few of the problems that `solvers/random_plans.py` draws by the hundred."""

import numpy as np
import pytest
from random_plans import Case, judge


@pytest.mark.parametrize("seed", range(8))
def test_a_random_plan_is_confirmed_by_scipy_or_rightly_refused(seed):
    verdict, reason = judge(Case.draw(np.random.default_rng([2, seed])))
    assert verdict in ("solved", "refused"), reason
