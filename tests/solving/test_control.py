import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import trapezoid
from support import TRANSCRIPTIONS, capped, replay, scipy_sir, sir, warned

import epicontrol as ec
from epicontrol.language.steps import Steps
from epicontrol.problems.description import Decisions
from epicontrol.solving.check import Checker

FRACTIONS = {"N": 1, "I0": 0.01, "beta": 0.5, "gamma": 0.25}
TANK = ec.Model(compartments={"X": 1}, controls={"u": [-0.9, 5]}, flows={"-> X": "u"})


def solved(problem, method=None):
    plan = ec.solve(problem, method)
    assert plan.status == "optimal", plan.message
    return plan


def effort(plan, horizon=40, power=1):
    return np.diff([*plan.policy["time"], horizon]) @ plan.policy["u"] ** power


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_a_regulator_has_its_closed_form(method):
    plan = solved(ec.Control(TANK, horizon=1, minimize="integral(X^2 + u^2)"), method)
    assert plan.objective == pytest.approx(np.tanh(1), rel=1e-5)
    assert plan.policy["u"].to_numpy() == pytest.approx(-np.sinh(0.995 - plan.policy["time"]) / np.cosh(1), abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_a_weekly_cap_holds_between_mesh_points(method):
    plan = solved(capped(step=7, subject_to=["I <= 150"]), method)
    assert plan.policy["time"].tolist() == [0, 7, 14, 21, 28, 35]
    times, _, infected, _ = replay(plan)
    assert 149.7 < infected.max() <= 150.15
    assert plan.objective == pytest.approx(effort(plan, power=2))
    assert plan.trajectory["I"].to_numpy() == pytest.approx(infected[np.isin(times, np.arange(41))], rel=1e-6)
    assert plan.baseline["peak"]["I"] == pytest.approx(scipy_sir(times)[1].max(), rel=1e-5)
    assert plan.baseline["limits"]["I <= 150"]["holds"] is False


@pytest.mark.slow
def test_a_coarser_policy_never_gains_by_slipping_between_points():
    model = sir(parameters=FRACTIONS, controls={"u": [0, 0.5]})
    fine, coarse = (
        solved(capped(model, horizon=100, step=step, minimize="integral(u)", subject_to="I <= 0.1"))
        for step in (0.1, 1)
    )
    assert fine.objective == pytest.approx(2.33804, abs=1e-4)
    assert replay(coarse, 100, **FRACTIONS)[2].max() <= 0.1001
    assert coarse.objective > 2.336  # With the cap held on whole days alone, it is 2.33437.


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_the_lowest_peak_for_a_budget_is_the_inverse_of_a_cap(method):
    budget = solved(capped()).objective
    plan = solved(capped(minimize="peak(I)", subject_to=[f"integral(u^2) <= {budget}"]), method)
    assert plan.objective == pytest.approx(replay(plan)[2].max(), rel=1e-5)
    assert plan.objective == pytest.approx(100, rel=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "limit",
    [
        "peak(I) <= 100",
        "100 >= I",
        "I - 100 <= 0",
        "I / N ≤ 100 / 763",
        "N - S - R <= 100",
        "-2 * peak(I) >= -200",
    ],
)
def test_one_limit_in_many_spellings(limit):
    assert solved(capped(subject_to=[limit])).objective == pytest.approx(solved(capped()).objective, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_arithmetic_in_an_objective(method):
    def loss(levels):
        s, i, _ = scipy_sir(np.linspace(0, 20, 4001), policy=list(zip([0, 10], levels, strict=True)))
        return -(np.log(s[-1]) - (10 * np.sum(levels**2)) ** 2 / 20 - i.max() / 100)

    best = optimize.minimize(loss, np.array([0.6, 0.4]), bounds=[(0, 0.8)] * 2, tol=1e-12)
    goal = "log(final(S)) - integral(u^2)^2 / 20 - peak(I) / 100"
    plan = solved(ec.Control(sir(), horizon=20, step=10, maximize=goal), method)
    assert plan.objective == pytest.approx(-best.fun, rel=1e-4)
    assert plan.policy["u"].to_numpy() == pytest.approx(best.x, abs=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_equalities_and_windows(method):
    limits = [
        "final(X) == 11",
        {"limit": "u == 0", "during": [2, 4]},
        {"limit": "integral(u) <= 1", "during": [6, 10]},
    ]
    plan = solved(ec.Control(TANK, horizon=10, step=1, minimize="integral(u^2)", subject_to=limits), method)
    assert plan.policy["u"].tolist() == pytest.approx([2.25] * 2 + [0] * 2 + [2.25] * 2 + [0.25] * 4, abs=1e-5)


def test_a_cap_during_a_window_alone():
    times, _, infected, _ = replay(solved(capped(subject_to=[{"limit": "I <= 20", "during": [0, 5.5]}])))
    assert infected[times <= 5.5].max() == pytest.approx(20, rel=1e-3)
    assert infected.max() > 250


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS[:2])
def test_a_cap_that_steps_up(method):
    model = sir(parameters={"beds": {"steps": [[0, 50], [10.5, 120]]}})
    times, _, infected, _ = replay(solved(capped(model, subject_to=["I <= beds"]), method))
    assert (infected[times <= 10.5].max(), infected.max()) == pytest.approx((50, 120), rel=1e-3)


@pytest.mark.parametrize("method", TRANSCRIPTIONS[:2])
def test_several_controls_share_a_limit(method):
    model = ec.Model(compartments={"X": 0}, controls={"a": [0, 1], "b": [0, 1]}, flows={"-> X": "3 * a + 4 * b"})
    plan = solved(ec.Control(model, horizon=4, step=2, maximize="final(X)", subject_to=["a^2 + b^2 <= 1"]), method)
    assert plan.policy[["a", "b"]].to_numpy().ravel() == pytest.approx([0.6, 0.8] * 2, abs=1e-5)


def test_a_limit_on_a_flow_holds_just_after_each_jump():
    model = ec.Model(compartments={"S": 1000, "V": 0}, controls={"v": [0, 1]}, flows={"doses: S -> V": "v * S"})
    plan = solved(ec.Control(model, horizon=10, step=5, maximize="final(V)", subject_to=["doses <= 50"]))
    assert plan.policy["v"].tolist() == pytest.approx([0.05, 0.05 * np.exp(0.25)], rel=1e-5)


def test_bounds_that_change_with_time():
    supply = {"steps": [[0, 0], [3, 2]]}
    model = TANK.replace(parameters={"supply": supply}, controls={"u": [0, "supply"]})
    plan = solved(ec.Control(model, horizon=6, step=2, maximize="final(X)"))
    assert plan.policy["u"].tolist() == [0, 0, 2]


@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_doses_stop_when_nobody_is_left(method):
    model = ec.Model(compartments={"S": 400, "V": 0}, controls={"doses": [0, 50]}, flows={"S -> V": "doses"})
    plan = solved(ec.Control(model, horizon=20, step=1, minimize="integral(S)"), method)
    assert plan.policy["doses"].tolist() == pytest.approx([50] * 8 + [0] * 12, abs=1e-4)
    assert plan.policy["doses"].sum() <= 400 + 1e-4
    assert plan.trajectory["S"].min() >= 0


@pytest.mark.slow
def test_a_drain_that_no_policy_can_stop():
    model = sir(compartments={"V": 0}, flows={"S -> V": 50})
    plan = ec.solve(capped(model))
    assert plan.status == "failed"
    assert "S falls below zero" in plan.message and '"S -> V"' in plan.message


def test_a_plan_starts_from_the_state_that_its_history_led_to():
    model = sir(start="2020-03-01", controls={"u": {"history": {"steps": [[1, 0.5]]}}})
    plan = solved(capped(model, start="2020-03-05", horizon=36, step=7, subject_to=["final(cumulative(I)) <= 600"]))
    assert plan.policy["time"].tolist() == [4, 11, 18, 25, 32, 39]
    assert str(plan.policy["date"][1].date()) == "2020-03-12"
    history = [(0, 0), (1, 0.5)]
    assert 763 - scipy_sir([40], policy=[*history, *plan.policy[["time", "u"]].to_numpy()])[0] == pytest.approx(
        600, rel=1e-4
    )
    assert plan.baseline["final"]["S"] == pytest.approx(scipy_sir([40], policy=[*history, (4, 0)])[0, 0])


@pytest.mark.slow
def test_doing_nothing_is_exactly_nothing_where_it_is_enough():
    plan = solved(capped(subject_to=["I <= 500"]))
    assert plan.objective == 0 and not plan.policy["u"].any()
    assert plan.message.startswith("No intervention is called for")


@pytest.mark.slow
@pytest.mark.parametrize("cost", ["u^2", "1.2 * u"])
def test_a_control_with_no_gradient_at_idle(cost):
    model = sir(flows={"S -> I": "beta * (1 - u^2) * S * I / N"})
    plan = solved(capped(model, minimize=f"integral({cost}) + final(R) / 8", subject_to=[]))
    assert plan.objective < 0.97 * plan.baseline["objective"]


@pytest.mark.slow
def test_a_huge_uncontrolled_run_does_not_set_the_scale():
    """With u costing 1e-6 of a case, the optimum suppresses the outbreak at once."""
    values = {"N": 1e10, "I0": 10, "beta": 0.5, "gamma": 0.2}
    plan = solved(
        capped(sir(parameters=values), horizon=365, step=5, minimize="integral(u^2 + 0.1 * I)", subject_to=[])
    )
    assert plan.baseline["objective"] > 1e7 * plan.objective
    assert plan.baseline["peak"]["I"] > 1e8 * plan.outcomes["peak"]["I"]

    def cost(levels):  # S stays at N, so I is exponential in each step.
        growth = 0.5 * (1 - levels) - 0.2
        starts = 10 * np.exp(np.append(0, np.cumsum(5 * growth[:-1])))
        return 5 * np.sum(levels**2) + 0.1 * np.sum(starts * np.expm1(5 * growth) / growth)

    best = optimize.minimize(cost, np.full(73, 0.7), bounds=[(0, 0.8)] * 73, method="SLSQP", tol=1e-12)
    assert plan.objective == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
@pytest.mark.parametrize("unit", [1, 1e-9])
def test_corners_are_smoothed_in_the_solver_but_exact_in_the_answer(method, unit):
    values = {"N": 763 * unit, "I0": 2 * unit}
    goal = f"integral(u^2 + max(I - {100 * unit}, 0) / {100 * unit} + abs(u - 0.1) / 10)"
    plan = solved(capped(sir(parameters=values), horizon=20, step=10, minimize=goal, subject_to=[]), method)

    def cost(levels):
        times = np.linspace(0, 20, 8001)
        over = np.maximum(scipy_sir(times, policy=list(zip([0, 10], levels, strict=True)))[1] - 100, 0)
        return 10 * np.sum(levels**2 + np.abs(levels - 0.1) / 10) + trapezoid(over, times) / 100

    assert plan.objective == pytest.approx(cost(plan.policy["u"].to_numpy()), rel=1e-6)
    assert plan.objective == pytest.approx(
        optimize.minimize(cost, np.array([0.4, 0.3]), method="Nelder-Mead").fun, rel=2e-4
    )


def test_a_postponed_wave_and_a_fragile_cap_are_reported():
    postponed = solved(capped(horizon=10, subject_to=["I <= 10"]))
    assert warned(postponed, "postponed", "against a limit of 10")
    plan = solved(capped())
    assert not warned(plan, "postponed")
    higher = replay(plan, beta=1.8 * 1.05)[2].max()
    assert warned(plan, "fragile", f"5% higher, I reaches {higher:.4g}")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"minimize": None}, "either minimize or maximize"),
        ({"maximize": "final(S)"}, "either minimize or maximize"),
        ({"minimize": "u**2"}, r"minimize: u changes with time.*integral"),
        ({"minimize": "3"}, "fixed number"),
        ({"minimize": "-peak(I)"}, "only where smaller is better"),
        ({"minimize": None, "maximize": "peak(S)"}, "only where smaller is better"),
        ({"minimize": "integral(peak(I))"}, "not inside another"),
        ({"minimize": "worst(integral(u))"}, "model.uncertain"),
        ({"subject_to": ["peak(I) >= 5"]}, "only where smaller is better"),
        ({"subject_to": ["I <= 9", "I < 100"]}, r"subject_to \(item 2\): .*Write '<='"),
        ({"subject_to": ["I"]}, "A limit needs"),
        ({"subject_to": ["1 <= I <= 100"]}, "two limits"),
        ({"subject_to": ["I <= 100,000"]}, "no commas"),
        ({"subject_to": ["I == 100"]}, "only for integrals"),
        ({"subject_to": ["I <= peak(R)"]}, "I changes with time"),
        ({"subject_to": ["N <= 100"]}, "Nothing that is chosen"),
        ({"subject_to": [{"limit": "I <= 9", "during": [50, 60]}]}, "between day 0 and day 40"),
        ({"start": -1}, "cannot start before the model"),
        ({"start": "2020-01-01"}, "no start date"),
        ({"step": 1e-7}, "step: This needs 400,000,000 policy steps, and the limit is 20,000"),
        ({"policy": {"v": {"active": [1, 2]}}}, "policy.v: 'v' is not one of the model's controls"),
        ({"model": sir(dynamics={"euler": 0.4})}, "step: .*whole number"),
        ({"model": TANK.replace(controls={}, parameters={"u": 1})}, "model.controls: A plan needs a control"),
    ],
)
def test_bad_plans(keys, message):
    with pytest.raises(ec.InputError, match=message):
        capped(**keys)


def test_a_mesh_past_the_size_limit_is_refused_before_it_is_built():
    model = ec.Model(use="sidarthe", strata=list("abcdefghij"))
    with pytest.raises(ec.InputError, match=r"the limit on casadi is 1,000,000.*lengthen the step"):
        ec.solve(capped(model, step=0.0025), "collocation")


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_a_state_that_rides_a_corner(method):
    """At this price an overflow never pays, so the answer is that of the cap."""
    model, keys = ec.Model(use="sir", parameters={"I0": 100}), {"horizon": 140, "step": 7}
    soft = solved(capped(model, minimize="integral(u^2 + max(I - 50000, 0) / 1e4)", subject_to=[], **keys), method)
    assert soft.objective == pytest.approx(solved(capped(model, subject_to=["I <= 50000"], **keys)).objective, rel=2e-3)


@pytest.mark.slow
def test_a_second_strain_that_arrives_later():
    arrival = {"steps": [[0, 0], [20, 1], [21, 0]]}
    flows = {"S -> J": "2 * beta * (1 - u) * S * J / N", "-> J": "arrival", "J -> R": "gamma * J"}
    plan = solved(
        capped(
            sir(compartments={"J": 0}, parameters={"arrival": arrival}, flows=flows), step=4, subject_to="I + J <= 60"
        )
    )
    assert plan.trajectory["J"][20] == 0 < plan.trajectory["J"][30]


@pytest.mark.slow
@pytest.mark.parametrize("problem", [capped(subject_to=[]), capped(sir(parameters={"I0": 0}))])
def test_nothing_to_do(problem):
    assert solved(problem).objective == 0


@pytest.mark.slow
def test_the_headline_claims_no_more_than_the_limits_do():
    limits = [{"limit": "I <= 50", "during": [0, 10]}, "I <= 100 + t"]
    message = solved(capped(subject_to=limits)).message
    assert "keeps I at or below 50 from day 0 to day 10" in message and 'meets "I <= 100 + t"' in message
    held = solved(capped(sir(controls={"u": [0.7, 0.8]})))
    assert held.message.endswith("if nothing is done (u = 0.7).")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("bounds", "limits", "cause"),
    [
        ([0, 0], [], "bounds allow nothing"),
        ([0, 0.8], ["u <= 0"], "u <= 0"),
    ],
)
def test_doing_nothing_is_not_advised_where_nothing_else_was_allowed(bounds, limits, cause):
    message = ec.solve(capped(sir(controls={"u": bounds}), minimize="integral(I + u^2)", subject_to=limits)).message
    assert cause in message and "No intervention" not in message and "at its best" not in message


def test_one_limit_twice():
    plan = solved(capped(subject_to=[{"limit": "I <= 50", "during": span} for span in ([0, 5], [20, 40])]))
    assert list(plan.outcomes["limits"]) == ["I <= 50", "I <= 50 #2"]


def test_mosquitoes_are_not_added_to_people():
    flows = {"S -> I": "(1 - u) * S * J / N", "M -> J": "0.2 * M * I / N", "J -> M": "0.1 * J"}
    plan = solved(capped(sir(compartments={"M": 5000, "J": 0}, flows=flows), step=10, subject_to="I <= 200"))
    assert plan.baseline["infections"]["S"] == pytest.approx(761 - plan.baseline["final"]["S"])
    assert list(plan.baseline["infections"]) == ["S", "M"]


def test_zero_infections_cannot_be_asked_for():
    with pytest.raises(ec.InputError, match="never reaches exactly 0"):
        capped(subject_to=["final(I) <= 0"])


@pytest.mark.parametrize("death", ["0.01 * I", "sqrt(0.5 - u) * I"], ids=["together", "one by one"])
def test_constant_policies_that_share_a_run_fare_as_they_do_alone(death):
    flows = {"S -> I": "beta * (1 - u) * S * I / N", "I -> R": "gamma * I", "I ->": death}
    checker = Checker(capped(sir(flows=flows)).describe())
    candidates = [Decisions(policy={"u": Steps.constant(level)}) for level in (0, 0.3, 0.8)]
    glance = checker.glances(candidates)
    for number, candidate in enumerate(candidates):
        assert glance(number).rank == pytest.approx(checker.glance(candidate).rank, rel=1e-6)
    assert glance(1).cost > 0
    assert (glance(2).fault is None) == ("sqrt" not in death)
