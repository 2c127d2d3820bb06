import numpy as np
import pytest
from support import TRANSCRIPTIONS, capped, replay, scipy_sir, sir

import epicontrol as ec


@pytest.mark.slow
def test_a_limit_broken_at_the_start():
    plan = ec.solve(capped(subject_to=["I <= 1"]))
    assert plan.status == "infeasible"
    assert '"I <= 1" is already broken at the start, where I is 2' in plan.message
    assert plan.nearest == {"I <= 1": pytest.approx(2, rel=1e-3)}
    assert plan.objective is None
    with pytest.raises(ec.SolveError, match="broken at the start"):
        _ = plan.policy


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_the_lowest_cap_that_can_be_met(method):
    weak = sir(controls={"u": [0, 0.2]})
    lowest = scipy_sir(np.linspace(0, 40, 8001), policy=[(0, 0.2)])[1].max()
    plan = ec.solve(capped(weak, subject_to=["I <= 20"]), method)
    assert plan.status == "infeasible"
    assert plan.nearest == {"I <= 20": pytest.approx(lowest, rel=1e-4)}
    assert f"lowest cap found for I is {lowest:.4g}" in plan.message
    assert ec.solve(capped(weak, subject_to=[f"I <= {0.997 * lowest}"]), method).status == "infeasible"
    assert ec.solve(capped(weak, subject_to=[f"I <= {1.001 * lowest}"]), method).status == "optimal"


@pytest.mark.slow
def test_limits_that_conflict_each_get_their_nearest_value():
    plan = ec.solve(capped(subject_to=["I <= 100", "integral(u) <= 2", "u <= 0.79"]))
    assert plan.status == "infeasible"
    budget = ec.solve(capped(minimize="integral(u)", subject_to=["I <= 100", "u <= 0.79"])).objective
    peak = ec.solve(capped(minimize="peak(I)", subject_to=["integral(u) <= 2", "u <= 0.79"])).objective
    expected = {
        "I <= 100": pytest.approx(peak, rel=2e-3),
        "integral(u) <= 2": pytest.approx(budget, rel=2e-3),
    }
    assert plan.nearest == {**expected, "u <= 0.79": None}


def test_a_problem_that_no_constant_policy_meets_is_still_solved():
    plan = ec.solve(capped(subject_to=["I <= 100", "integral(u) <= 6"]))
    assert plan.status == "optimal"
    assert replay(plan)[2].max() <= 100.1


@pytest.mark.slow
@pytest.mark.parametrize(
    ("limit", "nearest"), [("u >= 0.9", 0.8), ("integral(u) == 50", 32), ("final(S) >= 763", 753.9)]
)
def test_other_kinds_of_limit(limit, nearest):
    assert ec.solve(capped(subject_to=[limit])).nearest == {limit: pytest.approx(nearest, rel=1e-3)}


def test_running_out_of_iterations_is_not_infeasibility():
    plan = ec.solve(capped(), ec.Collocation(max_iterations=2))
    assert plan.status == "failed"
    assert "max_iterations" in plan.message
    assert plan.nearest is None


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "shooting"])
@pytest.mark.parametrize("share", [0.9996, 0.9993, 0.9991])
def test_a_cap_that_is_out_of_reach_by_less_than_the_tolerance_is_no_failure(share, method):
    model = ec.Model(use="seir", parameters={"I0": 1e4, "E0": 2e4, "beta": 0.5, "sigma": 1 / 3, "gamma": 0.2})
    hardest = model.with_values(beta=0.5 * (1 - 0.8))
    lowest = ec.solve(ec.Simulate(hardest, horizon=84, outcomes={"top": "peak(I)"})).outcomes["named"]["top"]
    limit = f"I <= {share * lowest:.2f}"
    plan = ec.solve(ec.Control(model, horizon=84, step=7, minimize="integral(u**2)", subject_to=limit), method)
    assert plan.ok or (plan.status == "infeasible" and plan.nearest[limit] == pytest.approx(lowest, rel=2e-4))
