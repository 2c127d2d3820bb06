import json
from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import ALBI, ROOT, albi, capped, cli, sir, warned

import epicontrol as ec

TIGHT = {"method": "DOP853", "rtol": 1e-10, "atol": 1e-12}


def lawful(cost="kappa", law=(), **keys):
    """The school's model, with u following the law for ψ = I. It is then β S I / (N κ)."""
    history = {"feedback": {"perception": "I", "cost": cost, **dict(law)}}
    parameters = {"kappa": 300, **keys.pop("parameters", {})}
    return sir(parameters=parameters, controls={"u": {"bounds": [0, 0.8], "history": history}}, **keys)


def closed_loop(times, kappa=lambda t: 300, since=0):
    """S, I and u, by SciPy."""

    def law(t, S, I):
        return np.minimum(1.8 * S * I / 763 / kappa(t), 0.8) * (t >= since)

    def rates(t, x):
        infection = 1.8 * (1 - law(t, *x)) * x[0] * x[1] / 763
        return [-infection, infection - 0.45 * x[1]]

    S, I = solve_ivp(rates, (0, times[-1]), [761, 2], t_eval=times, max_step=0.1, **TIGHT).y
    return S, I, law(times, S, I)


@pytest.mark.slow
@pytest.mark.parametrize(("q", "kappa", "until", "peak", "cost", "optimum"), [row[:6] for row in ALBI])
def test_the_law_and_the_optimum_of_test_1(q, kappa, until, peak, cost, optimum):
    plan = ec.solve(albi(q, kappa, until), ec.Feedback(look_ahead=1))
    assert (plan.status, plan.optimum.status, plan.optimum.method) == ("feasible", "optimal", "collocation")
    assert (plan.outcomes["peak"]["I"], plan.objective) == pytest.approx((peak, cost), rel=2e-3)
    assert plan.optimum.objective == pytest.approx(optimum, rel=2e-4)
    assert warned(plan, "Doing nothing is better") and warned(plan, "worse than the optimum")
    assert warned(plan, "not admissible") == (q == 1 and kappa == 1e-4)
    for each in (plan, plan.optimum):
        assert not each.policy.query(f"time < 0.4999 or time > {until - 1e-4}")["u"].any()


@pytest.mark.slow
@pytest.mark.parametrize("row", ALBI[3::4])
def test_the_tuned_law_beats_a_scan_but_never_the_optimum(row):
    plan = ec.solve(albi(*row[:3]), ec.Feedback(compare=False))
    assert row[5] < plan.objective < row[6] * 1.0001
    assert plan.optimum is None and not warned(plan, "Doing nothing")


@pytest.mark.slow
def test_the_study_in_days_gives_the_papers_law_and_reports_the_optimum(tmp_path):
    assert cli("run", ROOT / "formulations/feedback-test-1.toml", "--out", tmp_path).exit_code == 0
    found = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))["control"]
    assert (found["objective"], found["optimum"]["objective"]) == pytest.approx((0.2080, 0.087412), rel=3e-4)
    assert found["law"]["look_ahead"] == 100
    assert "0.0874 with the best plan found" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_given_perception_cost_and_window_replace_the_objectives():
    problem = ec.Control(sir(), horizon=20, step=0.05, minimize="peak(I) + integral(u)")
    plan = ec.solve(problem, ec.Feedback(perception="I", cost=600, look_ahead=2, active=[3, 20], compare=False))
    _, I, u = closed_loop(plan.policy["time"].to_numpy() + 0.025, since=3)
    assert plan.policy["u"].to_numpy() == pytest.approx(u, abs=2e-4)
    assert plan.outcomes["peak"]["I"] == pytest.approx(I.max(), rel=1e-3)


def test_the_law_is_the_same_for_a_control_that_falls_from_idle():
    flipped = sir(controls={"u": {"bounds": [0.2, 1], "idle": 1}}, flows={"S -> I": "beta * u * S * I / N"})
    method, keys = ec.Feedback(look_ahead=1, compare=False), {"horizon": 20, "step": 0.5}
    usual = ec.solve(ec.Control(sir(), minimize="integral(I + 150 * u**2 + 9 * u)", **keys), method)
    other = ec.solve(ec.Control(flipped, maximize="-integral(I + 150 * (1 - u)**2 + 9 * (1 - u))", **keys), method)
    assert usual.policy["u"].max() > 0.3
    assert other.policy["u"].to_numpy() == pytest.approx(1 - usual.policy["u"].to_numpy(), abs=1e-7)


def test_in_discrete_time_the_law_is_read_at_each_step():
    problem = ec.Control(sir(dynamics={"euler": 0.5}), horizon=15, minimize="integral(I + 150 * u**2)")
    plan = ec.solve(problem, ec.Feedback(look_ahead=1, compare=False))
    law = (1.8 * plan.trajectory["S"] * plan.trajectory["I"] / 763 / 300).clip(0, 0.8)
    assert plan.policy["u"].to_numpy() == pytest.approx(law.to_numpy()[:-1], abs=1e-12)


def test_the_law_for_pairs_is_the_papers_equation_13():
    beta, kappa = np.array([[1.2, 0.3], [0.45, 0.9]]), np.array([[0.02, 0.1], [0.05, 0.03]])
    law = {"perception": "sum(I)**2 / 2", "cost": "kappa"}
    model = ec.Model(
        strata=["young", "old"],
        compartments={"S": [0.6, 0.39], "I": [0.01, 0], "R": 0},
        parameters={"beta": beta, "kappa": kappa},
        controls={"u": {"bounds": [0, "beta"], "per": "pair", "history": {"feedback": law}}},
        flows={"S -> I": "S * ((beta - u) @ I)", "I -> R": "0.2 * I"},
    )

    def rates(_, x):
        infection = x[:2] * ((beta - np.minimum(np.outer(x[:2], x[2:]) * x[2:].sum() / kappa, beta)) @ x[2:])
        return np.concatenate([-infection, infection - 0.2 * x[2:]])

    exact = solve_ivp(rates, (0, 30), [0.6, 0.39, 0.01, 0], t_eval=np.arange(31), **TIGHT).y
    run = ec.solve(ec.Simulate(model, horizon=30))
    assert pytest.approx(exact[2:], abs=1e-8) == run.trajectory[["I[young]", "I[old]"]].to_numpy().T
    assert run.controls["u[old,young]"].to_numpy() == pytest.approx(exact[1] * exact[2] * exact[2:].sum(0) / 0.05)
    problem = ec.Control(model, horizon=30, minimize="integral(sum(I)**2 / 2 + sum(kappa * u**2) / 2)")
    plan = ec.solve(problem, ec.Feedback(look_ahead=1, compare=False))
    assert plan.outcomes["final"]["S[old]"] == pytest.approx(exact[1, -1], rel=1e-4)


SEIR = ec.Model(use="seir")


@pytest.mark.parametrize(
    ("problem", "settings", "reason"),
    [
        (capped(), {}, "a limit on the states"),
        (ec.Control(SEIR, horizon=99, minimize="integral(I + u**2)"), {}, "u has no direct effect"),
        (ec.Control(sir(), horizon=9, minimize="integral(u**2)"), {"perception": "S + I"}, "no direct effect"),
        (ec.Control(sir(), horizon=9, minimize="integral(u**2)"), {}, "no perception"),
        (ec.Control(sir(), horizon=9, minimize="integral(I + u)"), {}, "objective has none"),
        (ec.Control(sir(), horizon=9, minimize="integral(I) * integral(u**2)"), {}, "no such sum"),
    ],
)
def test_what_the_law_cannot_serve_names_collocation(problem, settings, reason):
    with pytest.raises(ec.InputError, match=f"{reason}.*collocation"):
        ec.solve(problem, ec.Feedback(**settings))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"perception": "J"}, "method.perception: 'J' is not declared"),
        ({"perception": "u * I"}, "reads the control u"),
        ({"cost": 0}, "method.cost: The cost must be above 0"),
        ({"active": [5, 1]}, "method.active: Write .from, to."),
        ({"active": [50, 60]}, "outside the plan"),
    ],
)
def test_bad_settings_are_named(settings, words):
    with pytest.raises(ec.InputError, match=words):
        ec.solve(ec.Control(sir(), horizon=9, minimize="integral(I + u**2)"), ec.Feedback(**settings))


@pytest.mark.slow
def test_a_history_follows_the_law_and_r0_ignores_it():
    run = ec.solve(ec.Simulate(lawful(law={"active": [3, 99]}, parameters={"kappa": 60}), horizon=20))
    _, I, u = closed_loop(np.arange(21.0), lambda t: 60, since=3)
    assert run.trajectory["I"].to_numpy() == pytest.approx(I, rel=1e-6)
    assert run.controls["u"].to_numpy() == pytest.approx(u, rel=1e-6)
    assert run.r0 == pytest.approx(4) and warned(run, "not admissible", "clipped")
    assert not ec.solve(ec.Simulate(lawful(), horizon=20)).warnings


def test_a_plan_takes_over_from_the_law():
    plan = ec.solve(capped(lawful(), start=4, subject_to=["I <= 200"]))
    S, I, _ = closed_loop(np.array([0, 4.0]))
    assert plan.trajectory.iloc[0][["S", "I"]].tolist() == pytest.approx([S[-1], I[-1]], rel=1e-7)
    assert plan.baseline["peak"]["I"] > 250


@pytest.mark.parametrize(
    ("law", "words"),
    [({"perception": "R"}, "no direct effect"), ({"cost": -1}, "above 0"), ({"cost": "I"}, "only on parameters")],
)
def test_a_history_that_has_no_law_is_refused(law, words):
    with pytest.raises(ec.InputError, match=f"history.feedback.*{words}"):
        ec.Simulate(lawful(law=law), horizon=5)


@pytest.mark.slow
def test_the_cost_of_a_history_is_recovered():
    times = np.arange(25.0)
    data = pd.DataFrame({"time": times, "ill": closed_loop(times, lambda t: 200)[1]})
    fit = ec.solve(ec.Fit(lawful(), data, observe={"ill": "I"}, estimate={"kappa": [1, 1e4]}))
    assert fit.parameters["kappa"] == pytest.approx(200, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("keys", [{"observe": {"ill": "I"}}, {"states": {"S": "well", "I": "ill", "R": "N - S - I"}}])
def test_the_sliding_window_follows_a_changing_cost(keys):
    times = np.arange(0, 10, 0.25)
    S, I, _ = closed_loop(times, lambda t: 150 + 10 * t)
    problem = ec.Fit(lawful(), pd.DataFrame({"time": times, "ill": I, "well": S}), varying={"kappa": [1, 1e4]}, **keys)
    fit = ec.solve(problem, ec.SlidingWindow(before=0.25, after=0.5))
    assert fit.status == "feasible"
    assert fit.rates["kappa"].to_numpy() == pytest.approx(150 + 10 * times, rel=0.02)


@pytest.mark.slow
def test_the_sliding_window_serves_any_rate_but_no_constant():
    times = np.arange(15.0)
    data = pd.DataFrame({"time": times, "ill": closed_loop(times, since=99)[1]})
    problem = ec.Fit(sir(parameters={"beta": 1}), data, observe={"ill": "I"}, varying={"beta": [0, 5]})
    assert ec.solve(problem, "sliding_window").rates["beta"].to_numpy() == pytest.approx(1.8, rel=1e-4)
    with pytest.raises(ec.InputError, match=r"Remove estimate.*collocation"):
        ec.solve(problem.replace(estimate={"gamma": [0, 1]}), "sliding_window")


@pytest.mark.slow
def test_test_2_finds_only_the_growth_before_the_lockdown(shared, tmp_path):
    assert cli("run", ROOT / "formulations/feedback-test-2-growth.toml", "--out", tmp_path).exit_code == 0
    found = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert found["fit"]["parameters"]["beta"] - found["fit"]["parameters"]["gamma"] == pytest.approx(0.2593, abs=5e-4)
    assert any("beta and gamma cannot be told apart" in warning for warning in found["warnings"])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["sliding_window", "collocation"])
@pytest.mark.parametrize(("q", "last"), [(1, 6.7e-3), (2, 1.21e-5)])
def test_test_2_fits_the_cost_of_the_lockdown(shared, q, last, method):
    model = ec.Model.from_toml((ROOT / "formulations/feedback-test-2.toml").read_text(encoding="utf-8"))
    data = ec.read(dataset="italy", end=date(2020, 4, 23))
    problem = ec.Fit(model.with_values(q=q), data, observe={"positives": "I"}, varying={"kappa": [1e-8, 1]})
    fit = ec.solve(problem, method)
    assert fit.varying["kappa"]["last"] == pytest.approx(last, rel=0.02)
    assert (fit.fitted["positives"] / fit.observed["positives"] - 1)[14:].abs().mean() <= 0.06


def test_a_threshold_holds_the_infected_at_it():
    run = ec.solve(ec.Simulate(lawful(law={"perception": "max(I - 50, 0)"}, cost=10), horizon=10))
    assert run.trajectory["I"][4:].to_numpy() == pytest.approx(50, rel=5e-3)


def test_a_law_that_never_acts_is_reported():
    assert warned(ec.solve(ec.Simulate(lawful(law={"perception": "S"}), horizon=10)), "never moves a control")


def test_each_control_may_have_its_own_cost():
    model = sir(controls={"v": [0, 1]}, flows={"I -> R": "(gamma + v) * I"})
    problem = ec.Control(model, horizon=9, minimize="integral(I + 300 * u**2 + 900 * v**2)")
    given = ec.solve(problem, ec.Feedback(cost={"u": 600, "v": 1800}, look_ahead=1, compare=False))
    assert given.objective == pytest.approx(ec.solve(problem, ec.Feedback(look_ahead=1, compare=False)).objective)


def test_a_window_is_cut_to_whole_steps_and_must_hold_one():
    problem = ec.Control(sir(), horizon=20, step=4, minimize="integral(I + 99 * u**2)")
    plan = ec.solve(problem.replace(policy={"u": {"active": [3, 13]}}))
    assert warned(plan, "u is active only from day 4 to day 12") and plan.policy["u"][[0, 3, 4]].sum() == 0
    with pytest.raises(ec.InputError, match="No whole step"):
        ec.solve(problem, ec.Feedback(active=[5, 11]))
