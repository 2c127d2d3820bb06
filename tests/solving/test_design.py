"""Plans with a free end, design constants, chosen times, delays and soft limits."""

import numpy as np
import pytest
from scipy import optimize
from scipy.integrate import solve_ivp
from support import TRANSCRIPTIONS, available, flu_fit

import epicontrol as ec

SINGLE = {"name": "shooting", "kind": "single", "solver": "ipopt"}
METHODS = [
    None,
    *(pytest.param(own, marks=pytest.mark.slow) for own in (SINGLE, *(own.values[0] for own in TRANSCRIPTIONS))),
]


def solved(problem, method=None):
    plan = ec.solve(problem, method and available(method))
    assert plan.status == "optimal", plan.message
    return plan


def isolation(r0, **keys):
    flows = {"S -> I": f"{r0 * 5 / 2000} * S * I", "I -> R": "(5 + u) * I"}
    model = ec.Model(compartments={"S": 2000, "I": 1, "R": 0}, controls={"u": [0, 1]}, flows=flows)
    return ec.Control(model, **{"horizon": (0.1, 20), "minimize": "final(t)", "subject_to": "final(I) <= 0.5", **keys})


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("r0", "time", "switch"), [(2, 3.518495, 1.8257), (4, 2.058234, 0.6840)])
def test_the_quickest_eradication_by_isolation(r0, time, switch, method):
    plan = solved(isolation(r0), method)
    assert plan.horizon == plan.objective == pytest.approx(time, rel=1e-4)
    assert plan.policy["time"].to_numpy() == pytest.approx(np.arange(100) * plan.horizon / 100)
    assert plan.horizon * (1 - plan.policy["u"].mean()) == pytest.approx(switch, abs=0.01)
    assert plan.trajectory.iloc[-1][["time", "I"]].to_list() == pytest.approx([plan.horizon, 0.5], rel=1e-3)


def test_a_target_that_the_longest_horizon_cannot_reach():
    plan = ec.solve(isolation(2, horizon=(0.1, 3)))
    assert plan.status == "infeasible" and "the longest horizon, 3 days" in plan.message


def filling(rate, **keys):
    return ec.Model(compartments={"X": 0}, controls={"u": [0, 1]}, flows={"-> X": rate}, **keys)


@pytest.mark.parametrize(
    ("pace", "target", "end"),
    [
        ({"steps": [[0, 1], [10, 4], [30, 0.5]]}, 50, 20),
        ({"steps": [[0, 1], [10, 4], [30, 0.5]]}, 95, 40),
        ({"steps": [[day, 1 + day % 2] for day in range(90)]}, 31.5, 21.25),
        ({"steps": [[0, 0], [100, 10]], "linear": True}, 45, 30),
        ("t / 10", 45, 30),
    ],
)
def test_inputs_stay_on_their_dates(pace, target, end):
    problem = ec.Control(
        filling("pace * u", parameters={"pace": pace}),
        horizon=(1, 80),
        minimize="final(t)",
        subject_to=f"final(X) >= {target}",
    )
    assert solved(problem).horizon == pytest.approx(end, rel=1e-4)


@pytest.mark.parametrize("step", [None, 7])
def test_an_end_that_trades_time_against_effort_across_a_date(step):
    """The best effort is in proportion to the pace, which costs 400 / ∫ pace², and that is 4 T - 42 after day 14.

    One of a hundred equal steps straddles that day, and so cannot quite do that.
    """
    model = filling("pace * u", parameters={"pace": {"steps": [[0, 1], [14, 2]]}})
    keys = {"minimize": "integral(u^2 + 0.25)", "subject_to": "final(X) >= 20", "step": step}
    plan = solved(ec.Control(model, horizon=(1, 200), **keys))
    assert plan.horizon == pytest.approx(30.5, rel=1e-3) and plan.objective == pytest.approx(
        12.625, rel=1e-5 if step else 1e-3
    )
    assert not step or list(plan.policy["time"]) == pytest.approx([0, 7, 14, 21, 28])


def box(cap):
    s = optimize.brentq(lambda s: 1 - s + np.log(s / 0.999) / 3 - cap, 1 / 3, 0.999)
    return (s - 1 / 3 - np.log(3 * s) / 3) / (0.1 * cap)


SHARES = ec.Model(
    compartments={"S": 0.999, "I": 0.001, "R": 0},
    parameters={"beds": 0.05},
    controls={"u": [0, 1]},
    flows={"S -> I": "0.3 * (1 - u) * S * I", "I -> R": "0.1 * I"},
)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, TRANSCRIPTIONS[1]])
def test_the_size_of_the_box_is_chosen_with_the_distancing_that_fills_it(method):
    best = optimize.minimize_scalar(lambda cap: box(cap) + 300 * cap, bounds=(0.02, 0.25), options={"xatol": 1e-9})
    keys = {"minimize": "integral(u) + 300 * beds", "subject_to": "I <= beds", "choose": {"beds": (0, 0.5)}}
    plan = solved(ec.Control(SHARES, horizon=200, **keys), method)
    assert plan.objective == pytest.approx(best.fun, rel=1e-4) and plan.chosen["beds"] == pytest.approx(
        best.x, rel=0.01
    )
    assert plan.prices["beds"] == 0 and list(plan.policy) == ["time", "u"]


@pytest.mark.parametrize("method", METHODS)
def test_a_chosen_initial_value_and_the_price_of_a_bound(method):
    """X(10) = X(0) + 10 k must reach 30. With k at its bound of 1, the rest costs X(0)² / 2."""
    model = ec.Model(compartments={"X": 0, "Y": "100 - X"}, parameters={"k": 0}, flows={"Y -> X": "k"})
    keys = {"minimize": "(final(X) - 10 * k)^2 / 2 + k", "subject_to": "final(X) >= 30"}
    plan = solved(ec.Control(model, horizon=10, choose={"X": (0, 50), "k": (0, 1)}, **keys), method)
    assert plan.chosen == pytest.approx({"X": 20, "k": 1}, rel=1e-5) and plan.trajectory["Y"][0] == pytest.approx(80)
    assert plan.prices["k"] == pytest.approx(-199, rel=1e-3)


def test_a_controls_bound_may_be_chosen():
    model = filling("u", parameters={"most": 0.1}).replace(controls={"u": [0, "most"]})
    keys = {"minimize": "most", "subject_to": "final(X) >= 6", "choose": {"most": (0, 2)}, "step": 1}
    assert solved(ec.Control(model, horizon=10, **keys)).chosen["most"] == pytest.approx(0.6, rel=1e-5)


def test_a_constant_for_each_stratum():
    model = ec.Model(
        strata=["a", "b"], compartments={"X": 0}, parameters={"k": [0, 0], "w": [1, 3]}, flows={"-> X": "k"}
    )
    keys = {"minimize": "sum(w * k^2)", "subject_to": "final(sum(X)) >= 8", "choose": {"k": (0, 9)}}
    assert solved(ec.Control(model, horizon=2, **keys)).chosen == pytest.approx({"k[a]": 3, "k[b]": 1}, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, TRANSCRIPTIONS[1]])
def test_the_latest_lockdown_that_keeps_a_cap(method):
    parameters = {"t1": 500, "lockdown": {"steps": [[0, 0], ["t1", 1]]}}
    model = SHARES.replace(
        parameters=parameters, controls={}, flows={**SHARES.flows, "S -> I": "0.3 * (1 - 0.8 * lockdown) * S * I"}
    )

    def full(t, x):
        return x[1] - 0.05

    free = solve_ivp(
        lambda t, x: [-0.3 * x[0] * x[1], (0.3 * x[0] - 0.1) * x[1]],
        (0, 40),
        [0.999, 0.001],
        events=full,
        rtol=1e-10,
        atol=1e-12,
    )
    plan = solved(ec.Control(model, horizon=100, choose={"t1": (0, 90)}, maximize="t1", subject_to="I <= 0.05"), method)
    assert plan.chosen["t1"] == pytest.approx(free.t_events[0][0], abs=0.005)
    assert plan.baseline["peak"]["I"] == pytest.approx(0.3, rel=0.01)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("lag", "step"), [(4, None), (4.5, 1), (0.25, 1)])
def test_a_delayed_control_acts_later_and_first_shows_its_history(lag, step, method):
    """What is done in the last `lag` comes too late, so a step's effort is in proportion to the share that counts."""
    controls = {"u": {"bounds": [0, 1], "history": {"steps": [[-10, 0.5]]}}}
    model = filling(f"delay(u, {lag})").replace(controls=controls)
    problem = ec.Control(model, start=2, horizon=20, step=step, minimize="integral(u^2)", subject_to="final(X) >= 9")
    plan, whole, part = solved(problem, method), (20 - lag) // 1, (20 - lag) % 1
    assert plan.objective == pytest.approx((8 - lag / 2) ** 2 / (whole + part**2), rel=1e-4)
    assert plan.baseline["final"]["X"] == pytest.approx(1 + lag / 2)


def test_a_delay_with_a_free_end():
    keys = {"minimize": "final(t)", "subject_to": "final(X) >= 9"}
    assert solved(ec.Control(filling("delay(u, 14)"), horizon=(1, 100), **keys)).horizon == pytest.approx(23, rel=1e-4)


@pytest.mark.parametrize("method", METHODS[:3])
def test_a_soft_limit_over_time_costs_the_integral_of_its_excess(method):
    """With one step, X = u t passes 5 from t = 5 / u, and its share of excess adds up to (10 u - 5)² / (10 u)."""
    best = optimize.minimize_scalar(
        lambda u: 2 * (10 * u - 5) ** 2 / (10 * u) - 10 * u, bounds=(0.5, 1), options={"xatol": 1e-9}
    )
    keys = {"maximize": "final(X)", "subject_to": [{"limit": "X <= 5", "penalty": 2}], "step": 10}
    plan = solved(ec.Control(filling("u"), horizon=10, **keys), method)
    reading = plan.outcomes["limits"]["X <= 5"]
    assert plan.objective == pytest.approx(-best.fun, rel=1e-4) and 'breaks the soft limit "X <= 5"' in plan.message
    assert (
        reading["excess"] == pytest.approx((reading["value"] - 5) ** 2 / reading["value"], rel=1e-4)
        and not reading["holds"]
    )


@pytest.mark.parametrize(("penalty", "reached"), [(4, 2.5), (100, 8)])
def test_a_soft_limit_at_the_end_holds_if_its_penalty_is_high(penalty, reached):
    keys = {"minimize": "integral(u^2)", "subject_to": [{"limit": "final(X) >= 8", "penalty": penalty}]}
    plan = solved(ec.Control(filling("u"), horizon=10, **keys))
    assert plan.outcomes["final"]["X"] == pytest.approx(reached, rel=1e-4)
    assert plan.objective == pytest.approx(reached**2 / 10 + penalty * (1 - reached / 8), rel=1e-4)


@pytest.mark.slow
def test_a_dear_soft_cap_gives_the_hard_caps_plan():
    keys = {"horizon": 200, "step": 7, "minimize": "integral(u^2)"}
    hard, soft = (
        solved(ec.Control(SHARES, subject_to=[{"limit": "I <= 0.1", **own}], **keys)) for own in ({}, {"penalty": 100})
    )
    assert soft.objective == pytest.approx(hard.objective, rel=5e-3)


def test_an_auxiliary_state_in_a_plan():
    model = filling("u", auxiliary={"debt": {"initial": -3, "derivative": "2 * u"}})
    plan = solved(ec.Control(model, horizon=10, maximize="final(X)", subject_to="debt <= 5"))
    assert plan.objective == pytest.approx(4, rel=1e-4) and plan.trajectory["debt"][0] == -3


@pytest.mark.slow
def test_each_serves_every_case_of_an_uncertain_model():
    model = filling("pace * delay(u, 2)", uncertain={"pace": {"uniform": [1, 2]}})
    keys = {"minimize": "final(t) + (final(X) - integral(pace * delay(u, 2)))^2", "subject_to": "final(X) >= 9"}
    plan = solved(ec.Control(model, horizon=(1, 30), choose={"X": (0, 5)}, **keys))
    assert [plan.horizon, plan.chosen["X"]] == pytest.approx([10.5, 0.5], rel=2e-3)


@pytest.mark.slow
def test_a_free_end_and_a_chosen_cap_hold_with_a_fits_probability():
    problem = flu_fit()
    fit = ec.solve(problem.replace(model=problem.model.replace(parameters={**problem.model.parameters, "beds": 50})))
    keys = {
        "minimize": "final(t) + beds / 10",
        "subject_to": ["I <= beds", "final(I) <= 1"],
        "choose": {"beds": (5, 400)},
    }
    plan = solved(ec.Control(fit, start=2, horizon=(1, 60), **keys))
    best = solved(ec.Control(fit, start=2, horizon=(1, 60), probability=False, **keys))
    assert plan.probability >= 0.95 > best.probability and best.objective < plan.objective
    assert plan.trajectory["time"].iloc[-1] == pytest.approx(2 + plan.horizon)


def test_pyomo_has_the_end_as_a_variable():
    model = ec.to_pyomo(isolation(2))
    assert model.horizon.value == pytest.approx(3.518495, rel=1e-4) and not model.horizon.fixed


@pytest.mark.parametrize(
    ("keys", "method", "words"),
    [
        ({"horizon": (5, 2)}, None, "the shortest first"),
        ({"horizon": (-1, 2)}, None, "horizon"),
        ({"choose": {"bed": (0, 1)}}, None, "Did you mean 'beds'"),
        ({"choose": {"beds": (0, 1)}}, None, "Nothing reads beds"),
        ({"choose": {"beds": (0, np.inf)}}, None, "both finite"),
        ({"choose": {"u": (0, 1)}}, None, "is a control"),
        ({"choose": {"R": (0, 0.5)}, "start": 5}, None, "past when the plan starts"),
        ({"horizon": (1, 9), "step": 1, "policy": {"u": {"levels": [0, 1]}}}, None, "need a fixed end"),
        ({"horizon": (1, 9)}, "sweep", "needs a fixed end"),
        ({"choose": {"R": (0, 0.5)}}, "sweep", "sets no constants"),
        ({"minimize": "integral(delay(u, 2)^2 + I)"}, "sweep", "cannot follow the delay"),
    ],
)
def test_what_is_refused(keys, method, words):
    with pytest.raises(ec.InputError, match=words):
        ec.solve(ec.Control(SHARES, **{"horizon": 50, "minimize": "integral(u^2 + I)", **keys}), method)


def test_a_step_that_comes_too_late_to_act_is_idle():
    plan = solved(ec.Control(filling("delay(u, 14)"), horizon=28, step=7, maximize="final(X)"))
    assert list(plan.policy["u"]) == pytest.approx([1, 1, 0, 0]) and "to day 14" in plan.message


@pytest.mark.slow
def test_a_free_end_does_not_stop_at_the_edge_of_a_step():
    model = ec.Model(
        compartments={"S": 9900, "I": 100, "R": 0},
        controls={"u": [0, 0.8]},
        stages={"I": 2},
        auxiliary={"f": {"derivative": "(u - f) / 60"}},
        flows={"S -> I": "3e-5 * (1 - delay(u, 5) * (1 - f)) * S * I", "I -> R": "0.2 * I"},
    )
    limits = ["final(I) <= 5", {"limit": "I <= 150", "penalty": 1}]
    keys = {"step": 7, "minimize": "final(t) + 20 * integral(u^2)", "subject_to": limits}
    free, fixed = (solved(ec.Control(model, horizon=own, **keys)) for own in ((10, 200), 97))
    assert free.objective <= fixed.objective * (1 + 1e-5) and set(free.prices) == {"final(I) <= 5"}


@pytest.mark.slow
def test_a_plan_that_only_chose_a_value_serves_as_a_guess():
    model = ec.Model(use="sir", parameters={"N": 763, "I0": 2, "beta": 1.8, "gamma": 0.45, "beds": 10})
    model = model.replace(controls={}, parameters={**model.parameters, "u": 0})
    problem = ec.Control(model, horizon=30, choose={"beds": [0, 763]}, minimize="beds", subject_to="I <= beds")
    first = ec.solve(problem)
    method = ec.Collocation(guess=first)
    assert method.guess == first.chosen and ec.solve(problem, method).chosen == pytest.approx(first.chosen, rel=1e-3)
