"""Hard cases from the audit in solvers/search.py. SciPy judges each answer."""

import pytest
from audit import fits, plans

import epicontrol as ec

pytestmark = pytest.mark.slow


def test_a_twin_optimum_along_a_ridge_is_not_taken_for_the_best():
    case = fits.Case.draw(1052)
    study = case.study()
    fit = ec.solve(ec.Fit(ec.Model(**study["model"]), study["data"], **study["fit"]))
    assert case.judge(dict(fit.parameters)) <= case.judge(case.truth)


@pytest.mark.parametrize(
    ("seed", "limit"), [(1155, 0.08854), (1194, 381.84)], ids=["a limit on a peak", "met only by a rare strategy"]
)
def test_a_limit_just_above_the_best_cost_is_met(seed, limit):
    case = plans.Case.draw(seed)
    study = case.study()
    control = study["control"] | {"minimize": "integral(u^2)"}
    control["subject_to"].append(f"{case.cost} <= {limit}")
    plan = ec.solve(ec.Control(ec.Model(**study["model"]), **control))
    cost, holds = case.judge(plan.policy.drop(columns="time").to_numpy())
    assert holds and cost <= 1.0011 * limit
