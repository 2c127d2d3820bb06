"""lasso_basis, states and restart, on data that SciPy or a plain loop simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import lsq_linear, minimize
from support import available, capped, warned

import epicontrol as ec

N = 1e5
SIRSV = ec.Model(
    compartments={"S": "N - 50", "I": 50, "R": 0, "V": 0},
    parameters={"N": N, "beta": 1, "gamma": 1, "omega": 1, "v": 1},
    controls={"u": (0, 0.9)},
    flows={
        "S -> I": "beta * (1 - u) * S * I / N",
        "I -> R": "gamma * I",
        "R -> S": "omega * R",
        "V -> S": "omega * V",
        "S -> V": "v * S",
    },
)
TRUE = {"beta": 0.35, "gamma": 0.12, "omega": 0.01, "v": 0.004}
STATES = {"S": "N - I - R - V", "I": "ill", "R": "immune", "V": "vaccinated"}
FREE = dict.fromkeys(TRUE, (0, 5))
OTHERS = dict.fromkeys(("gamma", "omega", "v"), (0, 5))


def slope(t, x, beta, gamma, omega, v):
    s, i, r, vaccinated = x
    infection = (beta(t) if callable(beta) else beta) * s * i / N
    return np.array(
        [
            omega * (r + vaccinated) - infection - v * s,
            infection - gamma * i,
            gamma * i - omega * r,
            v * s - omega * vaccinated,
        ]
    )


def run(times, start=(N - 50, 50, 0, 0), **rates):
    rates = tuple({**TRUE, **rates}.values())
    return solve_ivp(slope, times[[0, -1]], start, "DOP853", times, args=rates, rtol=1e-11, atol=1e-9).y


def counts(days=80, every=1, noise=0.0, **rates):
    times = np.arange(0.0, days + 1, every)
    states = run(times, **rates)[1:]
    states = states * np.random.default_rng(0).lognormal(0, noise, states.shape)
    return pd.DataFrame({"day": times, **dict(zip(["ill", "immune", "vaccinated"], states, strict=True))})


def fit(data=None, model=SIRSV, **keys):
    return ec.Fit(model, counts() if data is None else data, **{"states": STATES, "estimate": FREE, **keys})


def summed(basis, data=None, bounds=(0, 5), **keys):
    rate = {"bounds": bounds, "basis": basis, "signed": keys.pop("signed", False)}
    return fit(counts(beta=fading) if data is None else data, varying={"beta": rate}, **{"estimate": OTHERS, **keys})


def fading(t):
    return 0.15 + 0.35 * np.exp(-t / 20)


def state_of(table):
    known = table[["ill", "immune", "vaccinated"]].to_numpy().T
    return np.vstack([N - known.sum(axis=0), known])


def test_another_model_recovers_its_rates():
    result = ec.solve(fit(), "lasso_basis")
    assert result.status == "feasible" and not result.warnings
    assert result.parameters == pytest.approx(TRUE, rel=0.005)
    assert result.tables["rate_points"]["beta"].isna().all()  # One step has three equations for four rates.
    points = ec.solve(
        fit(model=SIRSV.with_values(v=0.004), estimate={n: FREE[n] for n in list(FREE)[:3]}), "lasso_basis"
    )
    assert points.tables["rate_points"]["beta"].to_numpy() == pytest.approx(0.35, rel=0.006)


def test_an_euler_model_gets_forward_differences():
    x, rows = np.array([N - 50, 50, 0, 0]), []
    for day in range(40):
        rows.append([day, *x[1:]])
        x = x + slope(day, x, *TRUE.values())
    data = pd.DataFrame(rows, columns=["day", "ill", "immune", "vaccinated"])
    exact = ec.solve(fit(data, SIRSV.replace(dynamics={"euler": 1})), "lasso_basis")
    assert exact.parameters == pytest.approx(TRUE, rel=1e-9)
    assert ec.solve(fit(data), "lasso_basis").parameters["gamma"] < 0.99 * TRUE["gamma"]


def by_hand(data, terms, forgetting):
    """The design and the target for beta's terms, then gamma, omega and v."""
    x, t, count = state_of(data), data["day"].to_numpy(), len(data) - 1
    columns = [slope(t, x, term, 0, 0, 0) for term in terms] + [slope(t, x, 0, *unit) for unit in np.eye(3)]
    roots = np.sqrt(forgetting ** (t[-1] - t[:-1]) / count)
    return np.transpose([((c[:, 1:] + c[:, :-1]) / 2 * roots).ravel() for c in columns]), (np.diff(x) * roots).ravel()


def test_bounded_least_squares_with_forgetting():
    data = counts(noise=0.01)
    design, target = by_hand(data, [1.0], 0.95)
    found = lsq_linear(design, target, ([0, 0.15, -np.inf, 0], [0.3, 5, np.inf, 5]), "bvls")
    estimate = {"beta": (0, 0.3), "gamma": (0.15, 5), "omega": (-np.inf, np.inf), "v": (0, 5)}
    result = ec.solve(fit(data, estimate=estimate), ec.LassoBasis(forgetting=0.95))
    assert list(result.parameters.values()) == pytest.approx(found.x, rel=1e-6, abs=1e-9)
    assert result.objective == pytest.approx(2 * found.cost, rel=1e-7) and warned(result, "bound", "gamma (at 0.15)")


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["nnls", "ipopt", "cyipopt"])
@pytest.mark.parametrize(("signed", "upper"), [(False, 5), (False, 0.3), (True, 5)])
def test_the_lasso_has_slsqps_optimum(solver, signed, upper):
    data, penalty = counts(noise=0.01, beta=fading), 2e4
    terms = [lambda t: 1 + 0 * t, lambda t: t / 80, lambda t: np.exp(-t / 5), lambda t: np.exp(-t / 40)]
    (design, target), shapes = by_hand(data, terms, 1), np.transpose([term(data["day"]) for term in terms])
    split = np.hstack([np.eye(7), -np.eye(7)[:, : 4 * signed]])
    rates, a = shapes @ split[:4], design @ split / 1e3
    found = minimize(
        lambda z: np.sum((a @ z - target / 1e3) ** 2) + penalty / 1e6 * z.sum(),
        np.full(split.shape[1], 0.01),
        jac=lambda z: 2 * a.T @ (a @ z - target / 1e3) + penalty / 1e6,
        bounds=[(0, None)] * split.shape[1],
        constraints={"type": "ineq", "fun": lambda z: np.append(upper - rates @ z, rates @ z)},
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 1000},
    )
    problem = summed(["1", "t / 80", {"exponential": [5, 40]}], data, (0, upper), signed=signed)
    result = ec.solve(problem, available({"name": "lasso_basis", "penalty": penalty, "solver": solver}))
    assert result.objective == pytest.approx(1e6 * found.fun, rel=1e-6)
    assert result.rates["beta"][result.rates["time"] % 1 == 0].to_numpy() == pytest.approx(rates @ found.x, rel=2e-3)


@pytest.mark.slow
def test_the_right_terms_are_picked_and_followed():
    basis = ["1", {"each": "exp(-t / tau)", "tau": {"from": 10, "to": 40, "count": 4}}, {"polynomial": 2}]
    result = ec.solve(summed(basis, counts(beta=fading, days=100, every=0.1), until=60, future="basis"), "lasso_basis")
    terms = result.varying["beta"]["coefficients"]
    assert (terms["1"], terms["exp(-t / 20)"]) == pytest.approx((0.15, 0.35), rel=0.01)
    assert result.columns["ill"]["test_percentage_error"] < 0.5


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "keys"),
    [
        (
            lambda t: 0.45 - 0.3 / (1 + np.exp(-(t - 25) / 3)),
            {"basis": [{"logistic": {"at": [15, 25], "width": [3, 9]}}]},
        ),
        (lambda t: 0.5 - 0.004 * t, {"basis": [{"polynomial": 3}], "signed": True}),
        (lambda t: 0.3 + 0.1 * np.sin(t / 9), {"basis": ["1", "sin(t / 9)"]}),
    ],
    ids=["logistic", "signed", "expression"],
)
@pytest.mark.parametrize("method", ["lasso_basis", "collocation"])
def test_families(beta, keys, method):
    rates = ec.solve(summed(data=counts(beta=beta, every=0.25 if method == "lasso_basis" else 1), **keys), method).rates
    assert rates["beta"].to_numpy() == pytest.approx(beta(rates["time"]), rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("step", [None, 2, 10])
def test_a_rate_with_no_basis_is_straight_between_knots(step):
    rates = ec.solve(
        fit(counts(beta=fading), varying={"beta": (0, 5)}, estimate=OTHERS, step=step), "lasso_basis"
    ).rates
    assert rates["beta"].to_numpy() == pytest.approx(fading(rates["time"]), rel=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("method", [{"backend": "casadi"}, {"backend": "pyomo"}, {"name": "shooting"}], ids=str)
def test_a_basis_in_an_nlp_needs_no_states(method):
    data = counts(beta=fading, days=40).assign(ill=lambda table: np.random.default_rng(0).poisson(table["ill"]))
    observe, model = {"ill": {"value": "I", "noise": "poisson"}}, SIRSV.with_values(**TRUE)
    result = ec.solve(ec.Fit(model, data, observe=observe, varying={"beta": {"basis": ["1", "exp(-t / 20)"]}}), method)

    def surprise(c):
        ill = run(np.arange(41.0), beta=lambda t: c[0] + c[1] * np.exp(-t / 20))[1]
        return np.sum(ill - data["ill"] * np.log(ill))

    found = minimize(surprise, [0.15, 0.35], method="Nelder-Mead", options={"xatol": 1e-6})
    assert result.status == "optimal"
    assert list(result.varying["beta"]["coefficients"].values()) == pytest.approx(found.x, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("problem", [fit(counts(every=7)), summed(["1", "exp(-t / 20)"], counts(every=7, beta=fading))])
def test_a_regression_can_start_an_nlp_that_removes_its_bias(problem):
    regressed, solved = ec.solve(problem, "lasso_basis"), ec.solve(problem, {"start": "lasso_basis"})
    assert warned(regressed, "too far apart") and regressed.parameters["omega"] != pytest.approx(0.01, rel=2e-3)
    assert solved.status == "optimal" and solved.parameters["omega"] == pytest.approx(0.01, rel=2e-3)


@pytest.mark.slow
def test_the_start_is_the_regressions_answer():
    problem = summed(["1", "exp(-t / 20)"])
    nlp = ec.to_pyomo(problem.replace(observe={}), {"start": "lasso_basis"})
    assert nlp.omega.value == pytest.approx(0.01, rel=0.01)


def test_a_share_is_found_by_the_outer_search():
    model = SIRSV.replace(parameters={**SIRSV.parameters, "q": 0.5, "N": "q * 7e6"})
    problem = fit(model=model, estimate={**FREE, "q": (0, 1)})
    free, even = ec.solve(problem, "lasso_basis"), ec.solve(problem, ec.LassoBasis(grid={"q": 11}))
    assert free.parameters == pytest.approx({**TRUE, "q": N / 7e6}, rel=0.005) and not free.open
    lowest = (N - state_of(counts())[0].min()) / 7e6
    assert even.tables["profile"]["q"].to_numpy() == pytest.approx(np.linspace(lowest, 1, 11))


@pytest.mark.slow
def test_two_constants_are_searched_together():
    parameters = {**SIRSV.parameters, "tau": 5, "beta": "b0 + b1 * exp(-t / tau)", "b0": 1, "b1": 1}
    estimate = {**OTHERS, "b0": (0, 1), "b1": (0, 1), "tau": (1, 100), "N": (0, 1e7)}
    result = ec.solve(fit(counts(beta=fading), SIRSV.replace(parameters=parameters), estimate=estimate), "lasso_basis")
    assert [result.parameters[name] for name in ("tau", "b1", "N")] == pytest.approx([20, 0.35, N], rel=0.02)


def test_a_share_that_changes_with_time():
    """The paper's q(t), with the pool's growth as a flow into S."""

    def pool(t):
        return 1e6 * (0.05 + 0.95 / (1 + np.exp(-(t - 60) / 10)))

    def change(t, x):
        s = pool(t) - x.sum()
        return [0.3 * s * x[0] / (s + x[0]) - 0.11 * x[0], 0.1 * x[0], 0.01 * x[0]]

    t = np.arange(61)
    data = dict(zip("IRD", solve_ivp(change, (0, 60), [500, 0, 0], t_eval=t, rtol=1e-10).y, strict=True))
    model = ec.Model(
        use="sird-pool", parameters={"rise": "1 / (1 + exp(-(t - 60) / 10))", "share": "rise + q * (1 - rise)"}
    )
    states = {"S": "share * N - I - R - D", "I": "I", "R": "R", "D": "D"}
    estimate = dict.fromkeys(["q", "beta", "gamma", "nu"], (0, 1))
    result = ec.solve(ec.Fit(model, {"t": t, **data}, states=states, estimate=estimate), "lasso_basis")
    assert result.parameters == pytest.approx({"q": 0.05, "beta": 0.3, "gamma": 0.1, "nu": 0.01}, rel=0.02)


def test_a_product_can_be_searched_for_on_request():
    model = SIRSV.replace(parameters={**SIRSV.parameters, "cut": 0, "shut": {"steps": [[0, 0], [30.5, 1]]}})
    model = model.replace(flows={**model.flows, "S -> I": "beta * (1 - cut * shut) * S * I / N"})
    problem = fit(counts(beta=lambda t: 0.35 * (1 - 0.6 * (t >= 30.5))), model, estimate={**FREE, "cut": (0, 1)})
    with pytest.raises(ec.InputError, match=r"product of beta and cut.*grid = \{ cut = 50 \}.*collocation"):
        ec.solve(problem, "lasso_basis")
    assert ec.solve(problem, ec.LassoBasis(grid={"cut": 21})).parameters == pytest.approx(
        {**TRUE, "cut": 0.6}, rel=0.01
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("restart", "weights"),
    [("last", [1]), ({"last": 3}, [1 / 3] * 3), ("halving", [2**-30, *2.0 ** -np.arange(30, 0, -1)])],
)
def test_forecasts_and_plans_restart_from_the_data(restart, weights):
    data = counts(days=30, noise=0.02)
    result = ec.solve(fit(data, restart=restart), "lasso_basis")
    starts = zip(data["day"][-len(weights) :], state_of(data).T[-len(weights) :], strict=True)
    runs = [run(np.arange(day, 41.0), state, **result.parameters)[:, -11:] for day, state in starts]
    expected = np.average(runs, axis=0, weights=weights)
    assert list(result.end_state.values()) == pytest.approx(expected[:, 0], rel=1e-6)
    forecast = ec.solve(ec.Forecast(result, horizon=10, quantiles=False)).forecast
    assert forecast["value"].to_numpy() == pytest.approx(expected[1:, 1:].ravel(), rel=1e-3)
    plan = ec.solve(capped(result.model, start=result.end, horizon=10, subject_to=["I <= 20000"]))
    assert plan.trajectory.iloc[0, 1:].to_numpy() == pytest.approx(expected[:, 0], rel=1e-6)
    simulated = ec.solve(ec.Simulate(ec.Model.from_toml(result.model.to_toml()), horizon=40)).trajectory
    assert simulated["I"][30:].to_numpy() == pytest.approx(expected[1], rel=1e-3)


def test_fitted_rows_are_one_step_ahead_across_blanks():
    data = counts(days=30, noise=0.02)
    holed = data.assign(ill=data["ill"].mask(data["day"].isin([0, 10, 11, 30])))
    result = ec.solve(fit(holed), "lasso_basis")
    for before, day in [(4, 5), (9, 12), (29, 30)]:
        expected = run(np.array([before, day], float), state_of(data)[:, before], **result.parameters)[:, -1]
        assert result.fitted["ill"][day] == pytest.approx(expected[1], rel=1e-7)
    assert list(result.end_state.values()) == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("entries", "targets"),
    [
        ({"I": "total - immune - vaccinated"}, {"total": [1, 1, 1], "immune": [0, 1, 0], "vaccinated": [0, 0, 1]}),
        ({"I": "2 * half ill"}, {"half ill": [0.5, 0, 0], "immune": [0, 1, 0], "vaccinated": [0, 0, 1]}),
        ({"R": "a + b"}, {"ill": [1, 0, 0], "a + b": [0, 1, 0], "vaccinated": [0, 0, 1]}),
    ],
    ids=["difference", "odd-name", "sum"],
)
def test_the_columns_that_states_names_are_forecast(entries, targets):
    data = counts(days=40)
    data = data.assign(total=data.iloc[:, 1:].sum(axis=1), a=data["immune"] / 4, b=0.75 * data["immune"])
    problem = fit(data.assign(**{"half ill": data["ill"] / 2}), states=STATES | entries, until=35)
    assert ec.Fit.from_toml(problem.to_toml()) == problem
    last = (
        ec.solve(ec.Forecast(problem, horizon=5, quantiles=False), "lasso_basis")
        .forecast.groupby("target")["value"]
        .last()
    )
    assert last.to_dict() == pytest.approx(
        {name: row @ state_of(data)[1:, -1] for name, row in targets.items()}, rel=2e-3
    )


@pytest.mark.slow
def test_the_penalty_is_chosen_on_validation_rows():
    data, basis = counts(noise=0.01, beta=fading), ["1", {"exponential": [5, 10, 20, 40]}]
    problem = summed(basis, data, validate=[61, 70], future="basis")
    result = ec.solve(problem, ec.LassoBasis(penalty=[1e9, 1, 1e7]))
    errors = [ec.solve(problem, ec.LassoBasis(penalty=each)).validation[0]["error"] for each in (1e9, 1, 1e7)]
    assert [trial["error"] for trial in result.validation] == errors and result.penalty == 1 and result.end == 60
    assert len({trial["penalty"] for trial in ec.solve(problem, "lasso_basis").validation}) == 5


@pytest.mark.slow
def test_rows_after_an_origin_do_not_change_a_regressions_forecast():
    data = counts(noise=0.01, beta=fading)
    changed = data.assign(ill=data["ill"].mask(data["day"] > 50, 9000))
    first, second = (
        ec.solve(
            ec.Forecast(
                summed(["1", "exp(-t / 20)"], each, estimate={**OTHERS, "N": (0, 1e6)}),
                horizon=5,
                origins=[50],
                quantiles=False,
            ),
            "lasso_basis",
        )
        for each in (data, changed)
    )
    pd.testing.assert_frame_equal(first.forecast, second.forecast)


def test_scale_weighs_the_steps():
    data = counts(noise=0.01)
    design, target = by_hand(data, [1.0], 1)
    scale = np.tile(data["ill"][:-1], 4)
    found = lsq_linear(design / scale[:, None], target / scale, (0, 5), "bvls")
    assert list(ec.solve(fit(data), ec.LassoBasis(scale="I")).parameters.values()) == pytest.approx(found.x, rel=1e-6)


def test_rates_that_only_appear_as_a_sum_are_open():
    model = SIRSV.replace(
        parameters={**SIRSV.parameters, "cure": 0}, flows={**SIRSV.flows, "I -> R": "(gamma + cure) * I"}
    )
    result = ec.solve(fit(model=model, estimate={**FREE, "cure": (0, 1)}), "lasso_basis")
    assert result.open == ("gamma", "cure") and result.tables["rate_points"]["cure"].isna().all()


def test_a_regression_that_is_no_better_than_the_last_row_says_so():
    assert warned(ec.solve(fit(estimate={**FREE, "gamma": (1, 5)}), "lasso_basis"), "worse than repeating")


def with_flow(rate):
    return SIRSV.replace(flows={**SIRSV.flows, "I -> R": rate})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "method", "message"),
    [
        ({"states": {"S": "N - I", "I": "ill", "R": 0}}, {}, "leaves V hidden.*collocation"),
        ({"states": {}, "observe": {"ill": "I"}}, {}, "leaves S, R and V hidden.*collocation"),
        ({"model": with_flow("gamma * cumulative(I)")}, {}, r"cumulative\(I\) is hidden.*collocation"),
        ({"model": with_flow("gamma * omega * I")}, {}, "product of gamma and omega.*collocation"),
        ({"model": with_flow("I / gamma"), "varying": {"gamma": (1, 9)}, "estimate": {}}, {}, "not linear in gamma"),
        ({"model": with_flow("I / gamma"), "estimate": {"gamma": (1, 9)}}, {}, "nothing can be regressed"),
        ({"data": counts(days=1)}, {}, "too few rows: 4 coefficients need at least 3.*collocation"),
        ({"states": STATES | {"I": "ill / omega"}}, {}, "omega scales the column ill"),
        ({"states": STATES | {"S": "6e4 - I - R - V"}}, {}, "states.S: S would be -.* on day"),
        ({"estimate": {**FREE, "N": (0, 6e4)}}, {}, "Widen the bounds of N"),
        ({"states": STATES | {"I": "il"}}, {}, "states.I: .*Did you mean 'ill'"),
        ({"states": STATES | {"I": "N - S"}}, {}, "circle|each other"),
        ({"states": STATES | {"X": 0}}, {}, "not a compartment"),
        ({"observe": {"ill": "I"}}, {}, "in place of observe"),
        ({"varying": {"beta": (0, 1)}, "estimate": {}, "step": 1}, {}, "step: .*zigzag"),
        ({"restart": "mean"}, {}, "not an option"),
        ({"restart": {"last": 0}}, {}, "restart.last"),
        ({"subject_to": ["S >= 1"]}, {}, "subject_to: .*no limits.*collocation"),
        ({"estimate": {"I": (0, 9)}}, {}, "reads I from the table"),
        ({}, {"penalty": [1, 2]}, "Add validate"),
        ({}, {"forgetting": 1.5}, "forgetting"),
        ({}, {"grid": {"q": 5}}, "not in estimate"),
        ({}, {"grid": {"beta": [7]}}, "None of these"),
        ({}, {"scale": "R"}, "not above 0 on day 0"),
    ],
)
def test_what_a_regression_cannot_serve(keys, method, message):
    with pytest.raises(ec.InputError, match=message):
        ec.solve(fit(**keys), {"name": "lasso_basis", **method})


@pytest.mark.parametrize(
    ("basis", "message"),
    [
        ([], "at least one term"),
        (["1 / t"], "not a finite number on day 0"),
        (["I"], "but not I"),
        (["exp(-gamma * t)"], "but not gamma"),
        (["max(t - 900, 0)"], "0 at every fitted row"),
        ([{"each": "t^k", "j": [1]}], "j: This key is unknown"),
        ([{"each": "t^k"}], "'k' is not declared"),
        ([{"exponentail": 3}], "Did you mean 'exponential'"),
        ([{"exponential": {"from": 1, "to": 2}}], "count = 20"),
        ([{"logistic": {"at": 3}}], "width: Give a value"),
        ([{"polynomial": 1e6}], "the limit is 500"),
    ],
)
def test_bad_bases(basis, message):
    with pytest.raises(ec.InputError, match=message):
        summed(basis)


def test_other_misuses():
    with pytest.raises(ec.InputError, match="needs a basis"):
        ec.solve(fit(varying={"beta": (0, 1)}, estimate={}, future="basis"))
    with pytest.raises(ec.InputError, match="takes no basis"):
        ec.solve(summed(["1"]), "gradient_flow")
    with pytest.raises(ec.InputError, match="a plan has none"):
        ec.solve(capped(), "lasso_basis")
    assert "No sum of the basis" in ec.solve(summed(["t"], bounds=(0.1, 1)), "lasso_basis").message


def falling(t):
    return 0.4 - 0.004 * t


@pytest.mark.parametrize("thinned", ["rows", "one column"])
def test_weekly_rows_after_daily_ones_are_read(thinned):
    data = counts(days=84, beta=falling)
    kept = (data["day"] <= 42) | (data["day"] % 7 == 0)
    data = data[kept] if thinned == "rows" else data.assign(immune=data["immune"].where(kept))
    result = ec.solve(fit(data, varying={"beta": (0, 5)}, estimate=OTHERS), "lasso_basis")
    assert result.varying["beta"]["last"] == pytest.approx(falling(84), abs=0.02)
    assert not warned(result, "No row is complete")


def test_a_gap_is_left_out_and_named():
    data = counts()
    result = ec.solve(fit(data[~data["day"].between(21, 39)]), "lasso_basis")
    assert result.parameters == pytest.approx(TRUE, rel=0.005)
    assert warned(result, "No row is complete from day 20 to day 40")


def test_a_whole_run_needs_a_complete_first_row():
    data = counts()[10:]
    with pytest.raises(ec.InputError, match=r"data\.start: .*no complete row on day 10\. Start on day 11"):
        ec.solve(fit(data.assign(ill=data["ill"].mask(data["day"] == 10)), SIRSV.replace(start=10)))
    with pytest.raises(ec.InputError, match=r"model\.start: .*Start on day 10"):
        ec.solve(fit(data, SIRSV.replace(start=0)))


@pytest.mark.slow
def test_runs_that_do_not_begin_at_the_restart_say_so():
    model = ec.solve(fit(counts(days=30, noise=0.05)), "lasso_basis").model
    assert warned(ec.solve(ec.Simulate(model, horizon=40)), "On day 30", "jumps from")
    assert not warned(ec.solve(ec.Simulate(model, horizon=20)), "jumps")
    for start in (20, 30):
        plan = ec.solve(capped(model, start=start, horizon=15, subject_to=["I <= 20000"]))
        assert warned(plan, "starts before day 30") == (start == 20)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["lasso_basis", "collocation"])
def test_a_basis_that_leans_the_wrong_way_points_to_signed(method):
    data = counts(days=40, beta=falling)
    assert warned(ec.solve(summed([{"polynomial": 1}], data), method), "beta comes out flat", "signed = true")


def test_a_penalty_that_empties_a_rate_is_named():
    assert warned(ec.solve(fit(), ec.LassoBasis(penalty=1e15)), "penalty", "nothing is left of beta")


def test_a_method_in_the_wrong_place(study):
    with pytest.raises(ec.InputError, match=r"solve\(problem, method\)"):
        fit(method="lasso_basis")
    assert 'name = "lasso_basis", forgetting' in study.edit("[fit]", "[fit]\nforgetting = 0.9").run().output
