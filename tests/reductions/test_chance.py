"""Plans that hold with a probability, re-simulated by SciPy in the fit's own draws."""

import pickle
from datetime import date

import numpy as np
import pandas as pd
import pytest
from outbreaks import SEIR, counts, varying
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import ROOT, capped, cli, flu_fit, sir, warned

import epicontrol as ec

GOALS = {"start": 0, "horizon": 40, "step": 4, "minimize": "integral(u**2)", "subject_to": ["I <= 100"]}


@pytest.fixture(scope="module")
def fit():
    return ec.solve(flu_fit())


@pytest.fixture(scope="module")
def plan(fit):
    return ec.solve(ec.Control(fit, **GOALS, outcomes={"ever": "N - final(S)", "day": "time_of_peak(I)"}))


def runs(policy, beta, gamma, I0, horizon=40):
    """S and I (draws, times) on a grid of 0.02 days."""
    beta, gamma, ill = np.broadcast_arrays(*(np.atleast_1d(own).astype(float) for own in (beta, gamma, I0)))
    state, found = np.concatenate([763 - ill, ill]), []

    def rates(_, x, u):
        s, i = x.reshape(2, -1)
        return np.concatenate([-(infection := beta * (1 - u) * s * i / 763), infection - gamma * i])

    for start, end, u in zip(policy["time"], [*policy["time"][1:], horizon], policy["u"], strict=True):
        times = np.linspace(start, end, 1 + round(50 * (end - start)))
        found.append(solve_ivp(rates, (start, end), state, t_eval=times, args=(u,), rtol=1e-8, atol=1e-10).y[:, 1:])
        state = found[-1][:, -1]
    return np.split(np.hstack(found), 2)


def in_draws(policy, fit):
    return runs(policy, *(fit.draws[name] for name in ("beta", "gamma", "I0")))


def held(policy, fit, cap=100):
    return np.mean(in_draws(policy, fit)[1].max(axis=1) <= 1.01 * cap)


@pytest.mark.slow
def test_by_default_a_plan_holds_in_95_percent_of_the_posterior(plan, fit):
    assert plan.status == "optimal" and 0.95 <= plan.probability < 0.975
    assert held(plan.policy, fit) == pytest.approx(plan.probability, abs=0.02)
    first = plan.message.split(". ")[0]
    assert f"probability of {plan.probability:.0%}, against under 0.1% if nothing is done" in first
    assert not warned(plan, "fragile") and plan.review_by is None


@pytest.mark.slow
def test_the_best_fits_plan_stands_beside_it_and_is_what_false_gives(plan, fit):
    plain, alone = ec.solve(ec.Control(fit.model, **GOALS)), ec.solve(ec.Control(fit, **GOALS, probability=False))
    assert plan.best_fit["objective"] == pytest.approx(plain.objective, rel=1e-4) == alone.objective
    assert alone.probability == pytest.approx(held(plain.policy, fit), abs=0.04)
    assert alone.probability < 0.5 and plain.probability is None and warned(alone, "chance that a limit is broken")
    assert alone.trajectory["I"].to_numpy() == pytest.approx(plain.trajectory["I"], rel=1e-3)


@pytest.mark.slow
def test_outcomes_and_bands_are_those_of_the_draws(plan, fit):
    s, i = in_draws(plan.policy, fit)
    table = plan.tables["outcomes"].set_index("name")
    for name, values in {"ever": 763 - s[:, -1], "day": 0.02 * (1 + i.argmax(axis=1))}.items():
        assert table.loc[name, "value"] == pytest.approx(values.mean(), abs=0.15 * values.std())
        assert [(values <= table.loc[name, end] + 0.02).mean() for end in ("lower", "upper")] == pytest.approx(
            [0.025, 0.975], abs=0.04
        )
    assert table.loc["ever", "baseline"] == pytest.approx(
        763 - in_draws(plan.policy.assign(u=0), fit)[0][:, -1].mean(), rel=2e-3
    )
    on_day_8 = plan.bands[plan.bands["time"] == 8]
    assert [(i[:, 399] <= value).mean() for value in on_day_8["I"]] == pytest.approx(on_day_8["quantile"], abs=0.05)
    assert plan.outcomes["flows"]["infection"] == pytest.approx(np.mean(763 - fit.draws["I0"] - s[:, -1]), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "method"),
    [
        ({"probability": 0.8}, {"name": "collocation", "backend": "pyomo"}),
        ({"probability": 0.3}, "shooting"),
        ({"policy": {"u": {"levels": [0, 0.4, 0.7]}}, "step": 8}, None),
        ({"policy": {"u": {"window": 24}}}, None),
        ({"minimize": "integral(u**2 + I / 500)"}, None),
    ],
    ids=["pyomo", "a low one", "levels", "a window", "a mean objective"],
)
def test_other_plans_hold_as_often_as_they_say(fit, keys, method):
    plan, level = ec.solve(ec.Control(fit, **GOALS | keys), method), keys.get("probability", 0.95)
    assert plan.ok and level <= plan.probability <= (1 if "policy" in keys else level + 0.4 * (1 - level))
    assert held(plan.policy, fit) == pytest.approx(plan.probability, abs=3.5 * np.sqrt(level * (1 - level) / 650))
    if "minimize" in keys:
        mean = 4 * np.sum(plan.policy["u"] ** 2) + 0.02 * in_draws(plan.policy, fit)[1].sum(axis=1).mean() / 500
        assert plan.objective == pytest.approx(mean, rel=0.005)


@pytest.mark.slow
def test_with_one_uncertain_rate_the_plan_is_the_closed_forms():
    """X decays at k * u, and must halve. So u is ln 2 over the 10% quantile of k."""
    keys = {"controls": {"u": [0, 5]}, "uncertain": {"k": {"uniform": [0.5, 1.5]}}}
    model = ec.Model(compartments={"X": 100}, flows={"X ->": "k * u * X"}, **keys)
    problem = ec.Control(model, horizon=1, step=0.25, minimize="integral(u**2)", subject_to=["final(X) <= 50"])
    plan = ec.solve(problem.replace(probability=0.9))
    assert plan.policy["u"].to_numpy() == pytest.approx(np.log(2) / 0.6, rel=0.012)
    assert plan.probability == pytest.approx(1.5 - np.log(100 / 50.5) / plan.policy["u"].mean(), abs=0.005)
    assert ec.solve(problem).policy["u"].to_numpy() == pytest.approx(np.log(2) / 0.5, rel=2e-3)


@pytest.mark.slow
def test_an_uncertain_effect_is_drawn_with_the_posterior():
    flows = {"infection: S -> I": "beta * (1 - effect * u) * S * I / N"}
    fit = ec.solve(flu_fit(sir(flows=flows, uncertain={"effect": {"uniform": [0.85, 1]}})))
    plan, effects = ec.solve(ec.Control(fit, **GOALS)), np.random.default_rng(0).uniform(0.85, 1, 1000)
    each = plan.policy.assign(u=[u * effects for u in plan.policy["u"]])
    assert held(each, fit) == pytest.approx(plan.probability, abs=0.025) and plan.probability >= 0.95


@pytest.mark.slow
def test_out_of_reach_by_default_it_is_the_safest_plan_and_if_stated_infeasible(fit):
    weak = fit.model.replace(controls={"u": [0, 0.535]})
    problem = ec.Control(fit, **GOALS).replace(model=weak)
    safest, refused = ec.solve(problem), ec.solve(problem.replace(probability=0.95))
    most = held(pd.DataFrame({"time": [0], "u": [0.535]}), fit)
    assert safest.status == "feasible" and most - 0.08 < safest.probability < 0.95 and most > 0.5
    assert f"{safest.probability:.0%}" in safest.message.split(". ")[0] and warned(
        safest, "chance that a limit is broken"
    )
    assert refused.status == "infeasible" and "95%" in refused.message and refused.nearest["I <= 100"] > 100
    assert list(refused.nearest_policy) == ["time", "date", "u"] and refused.plot().axes


@pytest.mark.slow
def test_a_fixed_policy_and_the_sweep_get_their_chances(fit):
    fixed = ec.solve(ec.Control(fit, **GOALS, policy={"u": {"fixed": 0.535}}))
    assert fixed.status == "feasible" and fixed.probability == pytest.approx(held(fixed.policy, fit), abs=0.05)
    goals = GOALS | {"minimize": "integral(u**2 + I / 100)", "subject_to": ["u <= 0.7"]}
    swept = ec.solve(ec.Control(fit, **goals), "sweep")
    assert swept.objective == pytest.approx(ec.solve(ec.Control(fit.model, **goals)).objective, rel=1e-3)
    assert swept.probability == 1 and "best fit alone" in swept.message


@pytest.mark.slow
def test_strata_each_have_their_cap():
    keys = {
        "strata": ["a", "b"],
        "compartments": {"S": 9990, "I": 10},
        "controls": {"u": {"bounds": [0, 1], "per": "stratum"}},
    }
    flows = {"infection: S -> I": "beta * (1 - u) * S * I / 1e4", "I ->": "0.2 * I"}
    model, days = ec.Model(parameters={"beta": [0.4, 0.5]}, flows=flows, start=0, **keys), np.arange(1, 11)
    ill = ec.solve(ec.Simulate(model, horizon=10, step=1)).trajectory[1:]
    noise = np.random.default_rng(0).lognormal(0, 0.2, (2, 10))
    data = {"day": days, "a": ill["I[a]"].to_numpy() * noise[0], "b": ill["I[b]"].to_numpy() * noise[1]}
    fit = ec.solve(
        ec.Fit(model, data, observe={"a": "I[a]", "b": "I[b]"}, noise="lognormal", estimate={"beta": (0, 2)})
    )
    plan = ec.solve(ec.Control(fit, horizon=30, step=10, minimize="integral(sum(u**2))", subject_to=["I <= 500"]))
    beta, highest = fit.draws[["beta[a]", "beta[b]"]].to_numpy().T, np.zeros((2, 1000))
    state = np.array([np.full(beta.shape, 9990.0), np.full(beta.shape, 10.0)])
    for u in [np.zeros(2), *plan.policy[["u[a]", "u[b]"]].to_numpy()]:
        for _ in range(4000):
            infection = beta * (1 - u[:, None]) * state[0] * state[1] / 1e4
            state = state + np.array([-infection, infection - 0.2 * state[1]]) / 400
            highest = np.maximum(highest, state[1])
    assert plan.policy["time"][0] == 10 and plan.probability >= 0.95
    assert np.mean(highest.max(axis=0) <= 505) == pytest.approx(plan.probability, abs=0.025)


@pytest.mark.slow
def test_rates_are_held_unless_their_future_is_stated_and_the_plan_says_when_to_look_again():
    rows, goals = counts(lambda t: 0.6 - t / 200, days=40), {"horizon": 70, "step": 7, "minimize": "integral(u**2)"}
    held, trend = (ec.solve(varying(rows, SEIR, **keys)) for keys in ({}, {"future": "trend"}))
    plan, hopeful = (ec.solve(ec.Control(fit, **goals, subject_to=["I <= 50000"])) for fit in (held, trend))
    assert plan.problem.model.parameters["beta"].at(100) == pytest.approx(held.varying["beta"]["last"])
    assert "beta to stay as on day 40" in plan.message and "stated future" in hopeful.message
    assert hopeful.objective < 0.5 * plan.objective and plan.probability >= 0.95
    assert 40 < plan.review_by < 110 and f"review it by day {plan.review_by:g}" in plan.message


@pytest.mark.slow
def test_the_time_for_review_is_when_a_walk_would_first_break_the_limit():
    """X is the integral of a rate that is known to be 1, and walks. So X(t) has a variance of drift² t³ / 3."""
    model = ec.Model(
        compartments={"X": 0}, parameters={"r": 1}, controls={"u": [0, 1]}, flows={"-> X": "r - u"}, start=0
    )
    data = {"day": np.arange(1, 21), "x": np.arange(1, 21) + np.random.default_rng(0).normal(0, 1e-3, 20)}
    fit = ec.solve(ec.Fit(model, data, observe={"x": "X"}, varying={"r": {"bounds": [-9, 9], "drift": 0.02}}))
    plan = ec.solve(
        ec.Control(fit, horizon=100, minimize="integral(u**2)", subject_to=["X <= 24"], policy={"u": {"fixed": 1}})
    )
    expected = (3 * (4.24 / 0.02 / stats.norm.ppf(0.95)) ** 2) ** (1 / 3)
    assert plan.probability > 0.99 and plan.review_by - 20 == pytest.approx(expected, abs=3)


@pytest.mark.slow
def test_lombardy_gets_a_plan_that_acts(shared, tmp_path):
    assert cli("run", shared / "faults/lombardy/study.toml", "--out", tmp_path).exit_code == 0
    assert pd.read_csv(tmp_path / "policy.csv")["u"][0] > 0.2
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.index("Fit and plan again") < page.index("Advice on the model") < page.index("The data leave open")


@pytest.mark.slow
def test_the_problem_is_a_value_and_its_program_can_be_handed_over(fit):
    problem = ec.Control(fit, horizon=7, minimize="integral(u**2)")
    assert problem.start == date(1978, 2, 4) and problem.replace(step=1).fit is fit
    assert pickle.loads(pickle.dumps(problem)).fit.intervals == fit.intervals
    assert ec.Fit.from_toml(problem.to_toml()) == fit.problem
    with pytest.raises(ec.InputError, match="must be solved first"):
        ec.Control.from_toml(problem.to_toml())
    handed = ec.to_casadi(ec.Control(fit, **GOALS))
    assert handed.opti.solve().value(handed.objective) == pytest.approx(
        ec.solve(ec.Control(fit, **GOALS)).objective, rel=1e-3
    )


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (0, "above 0 and below 1"),
        (1, "above 0 and below 1"),
        (-0.2, "such as 0.95"),
        (95, "write 0.95"),
        (0.99999, "above 0.999"),
        (np.nan, "probability"),
        ("high", "probability"),
    ],
)
def test_a_probability_that_is_none_is_refused(value, message):
    with pytest.raises(ec.InputError, match=message):
        capped(probability=value)


def test_a_probability_needs_something_uncertain():
    with pytest.raises(ec.InputError, match="Nothing here is uncertain"):
        ec.solve(capped(probability=0.9))


@pytest.mark.slow
def test_draws_that_start_over_the_cap_are_given_up_first():
    """X starts anywhere from 50 to 101, and grows by up to 10 unless u stops it."""
    keys = {"controls": {"u": [0, 1]}, "uncertain": {"X0": {"uniform": [50, 101]}, "r": {"uniform": [0, 10]}}}
    model = ec.Model(compartments={"X": "X0"}, flows={"-> X": "r * (1 - u)"}, **keys)
    plan = ec.solve(
        ec.Control(model, horizon=1, step=1, minimize="integral(u**2)", subject_to=["X <= 100"], probability=0.95)
    )
    first, rate = np.random.default_rng(0).uniform([[50], [0]], [[101], [10]], (2, 100_000))
    assert plan.status == "optimal" and 0.94 < np.mean(first + rate * (1 - plan.policy["u"][0]) <= 101) < 0.98


@pytest.mark.slow
def test_a_probability_is_sought_though_the_central_case_is_infeasible():
    """The mean of X0 is over the cap, but 70% of its draws are under it."""
    model = ec.Model(
        compartments={"X": "X0"},
        flows={"-> X": "1 - u"},
        controls={"u": [0, 1]},
        uncertain={"X0": {"lognormal": [3, 2]}},
    )
    plan = ec.solve(
        ec.Control(model, horizon=1, step=1, minimize="integral(u**2)", subject_to=["X <= 58"], probability=0.6)
    )
    assert plan.ok and plan.probability == pytest.approx(stats.norm.cdf((np.log(57.58) - 3) / 2), abs=0.02)


@pytest.mark.slow
def test_a_best_fit_plans_outcomes_carry_the_doubt_in_the_estimates_that_they_name(fit):
    plan = ec.solve(ec.Control(fit, **GOALS, probability=False, outcomes={"ratio": "beta / gamma"}))
    assert plan.tables["outcomes"].iloc[0, 1:4].tolist() == pytest.approx([fit.r0, *fit.r0_interval], rel=0.02)


@pytest.mark.slow
def test_a_plan_that_starts_after_the_data_end_takes_each_draw_there():
    fit = ec.solve(flu_fit(until="1978-01-29"))
    plan = ec.solve(ec.Control(fit, start=10, horizon=4, minimize="integral(u**2)"))
    ill = runs(pd.DataFrame({"time": [0], "u": [0]}), *fit.draws.to_numpy().T[:3], horizon=10)[1][:, -1]
    first = plan.bands[plan.bands["time"] == 10]
    assert [(ill <= value).mean() for value in first["I"]] == pytest.approx(first["quantile"], abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("probability", "seed"), [(0.8, 0), (0.8, 2), (0.95, 1), (0.95, 3)])
def test_just_under_a_cap_a_plan_costs_about_what_the_best_ramp_does(probability, seed):
    """Some draws pass the cap within days, almost whatever is done. To hold those would cost several times as much."""
    random = np.random.default_rng(0)
    ill, beta = random.normal(13_500, 550, 2000), random.normal(0.275, 0.018, 2000)

    def ramp(first):
        return first * np.linspace(1, 0.25, 12)

    def holds(policy):
        def rates(_, x, u):
            s, e, i = x.reshape(3, -1)
            return np.concatenate([-(new := beta * (1 - u) * s * i / 1e6), new - e / 3, e / 3 - i / 5])

        state, peak = np.concatenate([937_500 - ill, 2.6 * beta * ill, ill]), ill
        for u in policy:
            week = solve_ivp(rates, (0, 7), state, t_eval=np.linspace(0, 7, 29), args=(u,), rtol=1e-7).y
            state, peak = week[:, -1], np.maximum(peak, week[-2000:].max(axis=1))
        return np.mean(peak <= 1.01 * 15_000)

    model = ec.Model(
        compartments={"S": "937500 - I0", "E": "2.6 * beta * I0", "I": "I0", "R": 0},
        uncertain={"I0": {"normal": [13_500, 550]}, "beta": {"normal": [0.275, 0.018]}},
        controls={"u": [0, 0.8]},
        flows={"S -> E": "beta * (1 - u) * S * I / 1e6", "E -> I": "E / 3", "I -> R": "I / 5"},
    )
    goals = {"minimize": "integral(u**2)", "subject_to": "I <= 15000", "probability": probability}
    plan = ec.solve(ec.Control(model, horizon=84, step=7, **goals), seed=seed)
    simple = ramp(brentq(lambda first: holds(ramp(first)) - probability, 0.1, 0.8, xtol=1e-3))
    assert plan.status == "optimal" and holds(plan.policy["u"]) > probability - 0.02
    assert plan.objective < 1.25 * 7 * np.sum(simple**2)


def about_to_turn(cap, **keys):
    """Rt is near 0.9, and the cap is only a little above the number who are ill."""
    model = ec.Model(
        compartments={"S": "1e6 - I0", "I": "I0", "H": "H0", "R": 0},
        uncertain={"H0": {"normal": [776, 22]}, "beta": {"normal": [0.175, 0.014]}},
        parameters={"I0": 12_500},
        controls={"u": [0, 0.8]},
        flows={
            "S -> I": "beta * (1 - u) * S * I / 1e6",
            "I -> R": "0.194 * I",
            "I -> H": "0.006 * I",
            "H -> R": "H / 10",
        },
    )
    return ec.Control(model, horizon=84, step=7, minimize="integral(u**2)", subject_to=f"H <= {cap}", **keys)


@pytest.mark.slow
@pytest.mark.parametrize("cap", [790, 797, 804, 806])
@pytest.mark.parametrize("seed", [0, 1])
def test_at_the_edge_of_what_the_start_allows_a_plan_still_minds_its_cost(cap, seed):
    level = stats.norm(776, 22).cdf(1.01 * cap) - 0.02
    plan = ec.solve(about_to_turn(cap, probability=level), seed=seed)
    assert plan.probability >= level and not warned(plan, "seeking")
    assert plan.objective < 84 * 0.2**2, "a steady 0.2 keeps Rt under 1 in every draw"


@pytest.mark.slow
def test_the_safest_plan_is_about_as_safe_as_the_strongest_and_far_cheaper():
    model = ec.Model(use="seir", parameters={"E0": "I0", "sigma": 1 / 3, "gamma": 1 / 5})
    observe = {"new_cases": {"value": "0.3 * new(infection)", "noise": "negative_binomial"}}
    fit = ec.solve(
        ec.Fit(
            model, ROOT / "examples/cases.csv", observe=observe, estimate={"I0": (1, 1000)}, varying={"beta": (0, 2)}
        )
    )
    for cap in (9500, 9900):
        problem = ec.Control(fit, horizon=84, step=7, minimize="integral(u**2)", subject_to=f"I <= {cap}")
        plan, strongest = ec.solve(problem), ec.solve(problem.replace(policy={"u": {"fixed": 0.8}}))
        assert plan.probability > min(strongest.probability, 0.95) - 0.035 and not warned(plan, "seeking")
        assert plan.objective < 0.4 * 84 * 0.8**2


@pytest.mark.slow
def test_a_crest_just_after_a_sudden_start_counts():
    model = ec.Model(use="seir", parameters={"E0": 6600}, uncertain={"I0": {"normal": [9000, 100]}})
    model = model.with_values(beta=0.29, sigma=1 / 3, gamma=0.2)

    def top(ill):
        def rates(_, x):
            return [0.2 * 0.29 * (1 - (6600 + ill) / 1e6) * x[1] - x[0] / 3, x[0] / 3 - x[1] / 5]

        return solve_ivp(rates, (0, 5), [6600, ill], t_eval=np.linspace(0, 5, 501), rtol=1e-9).y[1].max()

    cap = top(9000) / 1.01
    goals = {
        "minimize": "integral(u)",
        "subject_to": f"I <= {cap}",
        "policy": {"u": {"fixed": 0.8}},
        "probability": 0.1,
    }
    plan = ec.solve(ec.Control(model, horizon=84, step=7, **goals))
    assert plan.probability == pytest.approx(0.5, abs=0.035)
