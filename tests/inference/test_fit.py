from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import ESTIMATE, FLU, IN_BED, ROUTES, TRANSCRIPTIONS, available, flu_fit, scipy_sir, sir, warned
from towns import DAYS, TOWN, estimates, town_cases, town_fit

import epicontrol as ec
from epicontrol.inference import fit_search, predictor
from epicontrol.nlp.searches import gauss_newton
from epicontrol.problems.noise import NOISES


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, *ROUTES])
def test_the_boarding_school(method):
    fit = ec.solve(flu_fit(), method and available(method))
    assert estimates(fit) == pytest.approx([1.788, 0.4557, 2.093], rel=3e-4)
    assert np.sum((fit.fitted["in_bed"] - IN_BED) ** 2) == pytest.approx(3589.85, abs=0.005)
    assert fit.columns["in_bed"]["squared_error"] == pytest.approx(3589.85, abs=0.005)
    assert fit.fitted["in_bed"].to_numpy() == pytest.approx(scipy_sir(DAYS, **fit.parameters)[1], rel=1e-7)
    assert fit.end_state["I"] == pytest.approx(fit.fitted["in_bed"].iloc[-1])
    assert not fit.warnings


@pytest.mark.slow
@pytest.mark.parametrize("guess", [(0.01, 1.9, 19), (5, 0.01, 0.1), (0, 0, 1)])
def test_a_bad_first_guess_does_not_matter(guess):
    fit = ec.solve(flu_fit(sir(parameters=dict(zip(ESTIMATE, guess, strict=True)))))
    assert estimates(fit) == pytest.approx([1.788, 0.4557, 2.093], rel=3e-4)


LIKELIHOODS = {
    "normal": lambda mean, sd: stats.norm.logpdf(IN_BED, mean, sd),
    "lognormal": lambda mean, sd: stats.lognorm.logpdf(IN_BED, sd, scale=mean),
    "poisson": lambda mean, sd: stats.poisson.logpmf(IN_BED, mean),
    "negative_binomial": lambda mean, sd: stats.nbinom.logpmf(IN_BED, sd**-2, 1 / (1 + mean * sd**2)),
}


@pytest.mark.parametrize("name", NOISES)
def test_each_noise_draws_with_its_own_scatter_and_finds_that_spread_again(name):
    mean, sd = np.full(20_000, 50.0), 0.05 * NOISES[name].has_spread
    kind = partial(NOISES[name].of, trials=np.full(len(mean), 80))
    noise = kind(kind(mean).draw(mean, np.full(len(mean), sd), np.random.default_rng(0)))
    assert noise.y.std() == pytest.approx(noise.scatter(mean, sd)[0], rel=0.03)
    assert noise.spread(mean) == pytest.approx(sd, rel=0.1)


def most_likely(surprise, start):
    found = optimize.minimize(lambda z: surprise(*np.exp(z)), np.log(start), method="BFGS", jac="3-point")
    return np.exp(found.x), found.fun


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, *TRANSCRIPTIONS[:2]])
@pytest.mark.parametrize("noise", LIKELIHOODS)
def test_each_noise_gives_scipys_maximum_likelihood(noise, method):
    def surprise(beta, gamma, I0, sd):
        return -LIKELIHOODS[noise](scipy_sir(DAYS, beta, gamma, I0)[1], sd).sum()

    best, value = most_likely(surprise, [1.8, 0.5, 2, 15 if noise == "normal" else 0.3])
    fit = ec.solve(flu_fit(observe={"in_bed": {"value": "I", "noise": noise}}), method)
    assert estimates(fit) == pytest.approx(best[:3], rel=5e-4)
    assert fit.objective == pytest.approx(value, abs=1e-4)
    assert fit.columns["in_bed"]["sd"] == (None if noise == "poisson" else pytest.approx(best[3], rel=1e-3))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("prior", "density"),
    [
        ({"normal": [0.3, 0.02]}, stats.norm(0.3, 0.02)),
        ({"lognormal": [-1.2, 0.1]}, stats.lognorm(0.1, scale=np.exp(-1.2))),
        ({"gamma": [100, 0.003]}, stats.gamma(100, scale=0.003)),
        ({"beta": [60, 140]}, stats.beta(60, 140)),
        ({"uniform": [0.1, 0.6]}, stats.uniform(0.1, 0.5)),
    ],
)
def test_priors_weights_and_a_fixed_spread(prior, density):
    def surprise(gamma):
        return -2 * LIKELIHOODS["normal"](scipy_sir(DAYS, gamma=gamma)[1], 30).sum() - density.logpdf(gamma)

    best = optimize.minimize_scalar(surprise, bounds=(0.2, 0.55), options={"xatol": 1e-8})
    observe = {"in_bed": {"value": "I", "sd": 30, "weight": 2}}
    fit = ec.solve(flu_fit(sir(), observe=observe, estimate={"gamma": {"bounds": [0, 2], "prior": prior}}))
    assert (*estimates(fit), fit.objective) == pytest.approx((best.x, best.fun), rel=1e-5)


def test_an_estimate_on_its_bound():
    fit = ec.solve(flu_fit(estimate=ESTIMATE | {"beta": (0, 1)}))
    assert fit.parameters["beta"] == 1
    assert warned(fit, "beta is on its upper bound")
    assert ec.Model.from_toml(fit.model.to_toml()) == fit.model


def test_an_initial_value_whose_best_is_zero():
    data = {"day": DAYS, "in_bed": scipy_sir(DAYS)[1], "over": scipy_sir(DAYS)[2] - 5}
    model = sir(compartments={"R": 10})
    fit = ec.solve(
        flu_fit(model, data=data, observe={"in_bed": "I", "over": "R"}, estimate={"R": (0, 100), "beta": (0, 5)})
    )
    assert fit.parameters["R"] == 0
    assert fit.model.compartments["R"] == 0
    assert warned(fit, "R is on its lower bound")


def test_weekly_counts_are_weekly_sums_and_the_first_counts():
    data = pd.DataFrame(
        {"date": pd.date_range("2020-03-08", periods=12, freq="7D"), "cases": town_cases(7 * np.arange(13))}
    )
    fit = town_fit(data)
    assert estimates(fit) == pytest.approx([0.4, 20], rel=1e-4)
    assert str(fit.model.start) == "2020-03-01"
    assert fit.fitted["time"].tolist() == list(range(7, 85, 7))
    assert fit.fitted["cases"].to_numpy() == pytest.approx(data["cases"], rel=1e-4)


def test_calendar_months_follow_on_from_each_other():
    days = pd.date_range("2020-12-31", periods=7, freq="ME")
    cases = town_cases((days - days[0]).days.to_numpy(), beta=0.3)
    assert estimates(town_fit({"date": days[1:], "cases": cases})) == pytest.approx([0.3, 20], rel=1e-4)


def test_blank_cells_are_skipped():
    cases = town_cases(np.arange(61))
    cases[[20, 33]] = np.nan
    fit = town_fit({"day": np.arange(1, 61), "cases": cases})
    assert estimates(fit) == pytest.approx([0.4, 20], rel=1e-4)
    assert fit.observed["cases"].isna().sum() == 2


@pytest.mark.parametrize("drop_rows", [False, True])
def test_weekends_added_to_mondays(drop_rows):
    cases = town_cases(np.arange(65))
    for monday in range(7, 64, 7):
        cases[monday], cases[monday - 2 : monday] = cases[monday - 2 : monday + 1].sum(), np.nan
    table = pd.DataFrame({"day": np.arange(1, 65), "cases": cases})
    fit = town_fit(ec.read(table.dropna() if drop_rows else table, gaps="accumulate"))
    assert estimates(fit) == pytest.approx([0.4, 20], rel=1e-4)


@pytest.mark.parametrize(("value", "offset"), [("cumulative(I)", 20), ("cumulative(infection)", 0)])
def test_cumulative_counts(value, offset):
    total = offset + np.append(0, np.cumsum(town_cases(np.arange(60))))
    fit = town_fit({"day": 100 + np.arange(60), "total": total}, observe={"total": value})
    assert estimates(fit) == pytest.approx([0.4, 20], rel=1e-4)
    assert fit.model.start == 100


def test_a_stated_lockdown_gives_back_the_unlocked_rate():
    cases = town_cases(np.arange(61), policy=[(0, 0), (22, 0.6)])
    model = sir(parameters=TOWN | {"beta": 1}, controls={"u": {"history": {"steps": [["2020-03-23", 0.6]]}}})
    data = {"date": pd.date_range("2020-03-02", periods=60), "cases": 0.3 * cases}
    fit = town_fit(data, model, observe={"cases": {"value": "0.3 * new(infection)", "noise": "poisson"}})
    assert estimates(fit) == pytest.approx([0.4, 20], rel=1e-4)


def test_small_deaths_count_beside_large_cases():
    """Deaths alone settle `fatal`; and being the more exact, they also pull beta away from the biased cases."""
    random, days = np.random.default_rng(1), np.arange(81)
    cases = 3 * town_cases(days, beta=0.41) + random.normal(0, 500, 80)
    deaths = 0.003 * np.diff(scipy_sir(days, **TOWN)[2]) + random.normal(0, 0.02, 80)
    fit = town_fit(
        {"day": days[1:], "cases": cases, "deaths": deaths},
        sir(parameters=TOWN | {"fatal": 0.01}),
        observe={"cases": "3 * new(I)", "deaths": "fatal * new(R)"},
        estimate={"beta": (0, 3), "fatal": (0, 1)},
    )
    assert estimates(fit) == pytest.approx([0.4, 0.003], rel=3e-3)


def test_tied_parameters_move_together():
    model = sir(parameters={"beta": "R0 * gamma", "R0": 2, "gamma": "1 / 3"})
    fit = ec.solve(flu_fit(model, estimate={"R0": (1, 20), "gamma": (0, np.inf), "I": (0.1, 20)}))
    assert fit.parameters["R0"] == pytest.approx(fit.r0 * 763 / (761 + fit.parameters["I"]))
    assert fit.parameters["gamma"] == pytest.approx(0.4557, rel=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("method", TRANSCRIPTIONS)
def test_a_limit_on_a_state(method):
    """The free fit ends with S near 19, so the limit binds, and settles beta once the others are given."""

    def beta(gamma, I0):
        return optimize.brentq(lambda beta: scipy_sir([13], beta, gamma, I0)[0, 0] - 76.3, 0.5, 3, xtol=1e-12)

    def residuals(others):
        return scipy_sir(DAYS, beta(*others), *others)[1] - IN_BED

    best = optimize.least_squares(residuals, [0.45, 12], diff_step=1e-5, ftol=1e-12, xtol=1e-8).x
    fit = ec.solve(flu_fit(subject_to=["S >= 0.1 * N"]), method)
    assert estimates(fit) == pytest.approx([beta(*best), *best], rel=1e-3)


def test_gauss_newton_answers_unless_a_limit_binds():
    free, bound = (ec.solve(flu_fit(subject_to=[f"I <= {beds}"])) for beds in (400, 280))
    assert (free.method, free.solver, bound.method, bound.solver) == (
        "shooting",
        "gauss_newton",
        "collocation",
        "ipopt",
    )
    assert "Gauss-Newton" in free.choice and bound.choice is None
    assert estimates(free) == pytest.approx([1.788, 0.4557, 2.093], rel=3e-4)
    assert scipy_sir(np.linspace(0, 13, 1000), **bound.parameters)[1].max() == pytest.approx(280, rel=1e-3)


@pytest.mark.slow
def test_points_too_many_for_one_batch_have_their_own_costs():
    t = np.arange(2000.0)
    decay = ec.Model(compartments={"A": 1, "B": 0}, parameters={"k": 1e-3}, flows={"A -> B": "k * A"})
    observe = {"y": {"value": "A", "sd": 1}}
    fit = ec.Fit(decay, {"day": t, "y": np.exp(-t / 1000)}, observe=observe, estimate={"k": (0, 1)})
    rates = np.linspace(0, 0.002, 1300)[:, None]
    expected = -stats.norm.logpdf(np.exp(-t / 1000), np.exp(-rates * t)).sum(axis=1)
    assert predictor.Predictor(fit.bind()).costs(rates, predictor.FINE) == pytest.approx(expected, rel=1e-7)


def test_a_descent_that_is_cut_short_is_no_answer(monkeypatch):
    monkeypatch.setattr(
        fit_search,
        "gauss_newton",
        lambda expand, starts, bounds, steps, **keys: gauss_newton(expand, starts, bounds, 1, **keys),
    )
    fit = ec.solve(flu_fit())
    assert fit.solver == "ipopt" and estimates(fit) == pytest.approx([1.788, 0.4557, 2.093], rel=3e-4)


@pytest.mark.parametrize("rate", [0.3, 8, 1e5], ids=["slow", "fast", "stiff"])
def test_quick_runs_match_a_closed_form(rate):
    """People leave A at `rate`, and B at a rate that rises in a straight line, plus one that jumps."""
    ramp, jump = {"steps": [[0, 0], [10, 0.5]], "linear": True}, {"steps": [[0, 0], [4, 0.2]]}
    flows = {"A -> C": "k * A", "B -> C": "(ramp + jump + t / 100) * B"}
    model = ec.Model(
        compartments={"A": 1, "B": 1, "C": 0}, parameters={"k": 1, "ramp": ramp, "jump": jump}, flows=flows
    )
    t = np.arange(11.0)
    fit = ec.Fit(model, {"day": t, "y": t}, observe={"y": "A + B + k"}, estimate={"k": (0, 1e6)})
    exact = np.exp(-rate * t) + np.exp(-0.03 * t**2 - 0.2 * (t - 4).clip(0))
    assert predictor.Predictor(fit.bind()).means(np.full((1, 1, 1), rate))[0][0, 0] - rate == pytest.approx(
        exact, rel=1e-6
    )


def test_limits_that_no_estimates_can_meet():
    fit = ec.solve(flu_fit(subject_to=["S >= N"]))
    assert fit.status == "infeasible"
    assert fit.nearest == {"S >= N": pytest.approx(762.9, abs=1e-3)}
    with pytest.raises(ec.SolveError, match="infeasible"):
        _ = fit.model


@pytest.mark.parametrize("method", [None, *TRANSCRIPTIONS[:2]])
def test_a_discrete_model(method):
    truth = sir(dynamics={"euler": 0.5})
    data = ec.solve(ec.Simulate(truth, horizon=13, step=1)).trajectory.rename(columns={"I": "in_bed"})
    fit = ec.solve(flu_fit(truth.with_values(beta=1, gamma=1), data=data), method)
    assert estimates(fit) == pytest.approx([1.8, 0.45, 2], rel=1e-5)


def test_the_same_seed_gives_the_same_digits():
    assert ec.solve(flu_fit(), seed=3).parameters == ec.solve(flu_fit(), seed=3).parameters


@pytest.mark.slow
def test_the_plague_at_eyam(shared):
    """Raggett's classic data: two columns, uneven times, and a rate with no division by the population."""
    table = pd.read_csv(shared / "data/outbreaks/plague_eyam_1666.csv")

    def surprise(beta, gamma):
        residuals = scipy_sir(table["time"], beta * 261, gamma, 7, 261)[:2] - table[["S", "I"]].to_numpy().T
        return np.log(np.sum(residuals**2, axis=1)).sum()

    model = sir(parameters={"N": 261, "I0": 7, "beta": 0.01}, flows={"S -> I": "beta * S * I"}, time_unit="month")
    estimate = {"beta": (0, 1), "gamma": (0, 30)}
    fit = ec.solve(
        ec.Fit(
            model,
            shared / "data/outbreaks/plague_eyam_1666.csv",
            observe={"S": "S", "I": "I"},
            estimate=estimate,
        )
    )
    assert estimates(fit) == pytest.approx(most_likely(surprise, [0.018, 2.8])[0], rel=1e-4)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observe": {"in_bed": "J"}}, "observe.in_bed: 'J' is not declared"),
        ({"observe": {"in_bed": "new(S)"}}, "nothing does"),
        ({"observe": {"in_bed": {"value": "I", "noise": "poison"}}}, "Did you mean 'poisson'"),
        ({"observe": {"in_bed": {"value": "I", "noise": "poisson", "sd": 1}}}, "no spread to fix"),
        (
            {"observe": {"in_bed": {"value": "I", "noise": "poisson"}}, "data": FLU.replace(26, -3)},
            "in_bed is -3 in the data, in the row for date 1978-01-24.*leave it blank",
        ),
        (
            {"observe": {"in_bed": {"value": "I", "noise": "lognormal"}}, "data": FLU.replace(26, 0)},
            "in_bed is 0 in .* 1978-01-24.*negative_binomial",
        ),
        ({"estimate": {"betta": (0, 5)}}, "estimate.betta: .*Did you mean 'beta'"),
        ({"estimate": {"beta": (5, 0)}}, "lower below upper"),
        ({"estimate": {}}, "Name what to estimate"),
        ({"estimate": {"beta": {"prior": {"normal": [1, 0]}}}}, "sd above 0"),
        ({"estimate": {"beta": {"bounds": [2, 3], "prior": {"beta": [2, 2]}}}}, "no weight"),
        ({"model": sir(parameters={"beta": "1 + t"})}, "estimate is for constants. Move it to varying"),
        ({"model": sir(start="1978-01-25")}, "model.start: .*none before it"),
        ({"model": sir(start=5)}, "must be a date too"),
        ({"model": sir(start="1978-01-22"), "observe": {"in_bed": "new(I)"}}, "Move the start earlier"),
        ({"model": sir(dynamics={"euler": 0.3})}, "whole number of the model's Euler steps"),
        ({"varing": {}}, "varing: This key is unknown. Did you mean 'varying'"),
    ],
)
def test_bad_fits(keys, message):
    with pytest.raises(ec.InputError, match=message):
        flu_fit(**keys)


def test_a_prior_too_wide_to_have_any_slope():
    estimate = ESTIMATE | {"gamma": {"bounds": [0, 2], "prior": {"normal": [0.5, 1e300]}}}
    assert estimates(ec.solve(flu_fit(estimate=estimate))) == pytest.approx([1.788, 0.4557, 2.093], rel=3e-4)
