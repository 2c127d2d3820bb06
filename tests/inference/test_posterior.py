"""Draws from a fit's posterior, against closed forms."""

from datetime import date

import numpy as np
import pandas as pd
import posteriors
import pytest
from outbreaks import counts, varying
from scipy import signal, stats
from scipy.integrate import solve_ivp
from scipy.special import softmax
from support import ESTIMATE, FLU, IN_BED, flu_fit, sir, warned

import epicontrol as ec
from epicontrol.inference import posterior_of
from epicontrol.inference.posterior import sd_of

DAYS = np.arange(1, 21)


def line(rate, parameters, estimate, errors=None, observe="X", **keys):
    """X grows at this rate, which is truly 4, and is seen with normal noise."""
    model = ec.Model(compartments={"X": 100}, parameters=parameters, flows={"-> X": rate}, start=0)
    errors = np.random.default_rng(1).normal(0, 2, len(DAYS)) if errors is None else errors
    days = np.arange(1, len(errors) + 1)
    data = pd.DataFrame({"day": days, "x": 100 + 4 * days + errors})
    return data["x"] - 100, ec.solve(ec.Fit(model, data, observe={"x": observe}, estimate=estimate, **keys))


def least_squares(rise):
    slope = rise @ DAYS / (DAYS @ DAYS)
    return stats.t(19, slope, np.sqrt(np.sum((rise - slope * DAYS) ** 2) / 19 / (DAYS @ DAYS)))


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "laplace", "mcmc"])
def test_a_slope_has_the_t_distribution_of_least_squares_and_the_state_follows_it(method):
    rise, fit = line("r", {"r": 3}, {"r": (0, 10)}, posterior=method)
    exact, posterior = least_squares(rise), posterior_of(fit.solution)
    assert fit.posterior["method"] == (method or "laplace") and list(fit.draws) == ["r"] and len(fit.draws) == 1000
    assert exact.cdf(fit.intervals["r"]) == pytest.approx([0.025, 0.975], abs=0.012)
    assert stats.kstest(fit.draws["r"], exact.cdf).statistic < 0.05
    assert list(fit.flows["-> X"].values()) == pytest.approx(20 * np.array([exact.mean(), *fit.intervals["r"]]))
    draws = posterior.with_spreads(posterior.draw(4000, 0, 20), 0)
    assert draws["X"] == pytest.approx(100 + 20 * draws["r"])
    assert np.mean(draws[sd_of("x")] ** -2) == pytest.approx(1 / (exact.args[2] ** 2 * DAYS @ DAYS), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys", [{"estimate": {"r": (0, 4)}}, {"subject_to": ["final(X) <= 180"]}], ids=["bound", "limit"]
)
def test_a_bound_or_a_limit_cuts_the_distribution(keys):
    rise, fit = line(
        "r", {"r": 3}, **{"estimate": {"r": (0, 10)}, **keys}, errors=np.random.default_rng(1).normal(0, 20, 20)
    )
    exact = least_squares(rise)
    assert 0.1 < exact.cdf(4) < 0.9 and fit.draws["r"].max() < 4.01
    assert stats.kstest(exact.cdf(fit.draws["r"]) / exact.cdf(4), "uniform").statistic < 0.06


@pytest.mark.slow
def test_two_constants_that_are_known_only_by_their_product_are_sampled_along_its_curve():
    """With flat priors and a * b = c, the density of a is as 1 / a, so its logarithm is uniform."""
    _, fit = line("a * b", {"a": 2, "b": 1.5}, {"a": (1, 3), "b": (0.5, 8)})
    assert set(fit.open) == {"a", "b"} and fit.posterior["method"] == "mcmc"
    assert fit.posterior["rhat"] <= 1.05 and fit.posterior["ess"] >= 400
    assert stats.kstest(np.log(fit.draws["a"]), stats.uniform(0, np.log(3)).cdf).statistic < 0.06
    assert (fit.draws["a"] * fit.draws["b"]).to_numpy() == pytest.approx(4, abs=0.25)


@pytest.mark.slow
def test_a_sampler_that_has_not_converged_gives_no_figure():
    """Exact rows leave a circle that is far too thin to explore."""
    estimate = dict.fromkeys("abc", (-3, 3))
    _, fit = line("a**2 + b**2 + c**2", {"a": 1, "b": 1, "c": 1}, estimate, np.zeros(20))
    assert (
        fit.ok
        and fit.intervals is None
        and not fit.posterior["converged"]
        and "not converged" in fit.posterior["message"]
    )
    with pytest.raises(ec.SolveError, match="give it a prior"):
        _ = fit.draws
    problem = ec.Control(
        fit.model.replace(controls={"u": [0, 1]}), fit=fit, start=20, horizon=5, minimize="integral(u**2)"
    )
    plan, alone = ec.solve(problem), ec.solve(problem.replace(probability=False))
    assert plan.status == "failed" and "probability = false" in plan.message
    assert alone.ok and alone.probability is None and warned(alone, "not known")
    assert "not converged" in ec.solve(ec.Forecast(fit, horizon=2)).message


@pytest.mark.slow
def test_correlated_errors_widen_the_interval_until_it_covers():
    random, held = np.random.default_rng(0), []
    for _ in range(40):
        _, fit = line("r", {"r": 3}, {"r": (0, 10)}, signal.lfilter([1], [1, -0.7], random.normal(0, 6, 80)))
        held.append(fit.intervals["r"][0] < 4 < fit.intervals["r"][1])
    assert sum(held) >= 34 and 2 < fit.posterior["inflation"] < 12 and "correlated" in fit.posterior["message"]


@pytest.mark.slow
def test_a_small_outbreak_is_widened_for_its_chance_events():
    """Unwidened, about half of these intervals miss."""
    assert sum(posteriors.held("chance: cases, Poisson; beta", seed)["beta"] for seed in range(20)) >= 17


def school(model, estimate):
    return ec.solve(
        ec.Fit(
            model.replace(start=date(1978, 1, 21)),
            FLU,
            observe={"in_bed": "I"},
            noise="negative_binomial",
            estimate=estimate,
        )
    )


@pytest.mark.slow
def test_the_boarding_school_has_the_posterior_of_grinsztajn_and_others():
    estimate = {
        "beta": {"bounds": [0, 10], "prior": {"normal": [2, 1]}},
        "gamma": {"bounds": [0, 5], "prior": {"normal": [0.4, 0.5]}},
    }
    fit = school(sir(parameters={"I0": 1}), estimate)
    assert [*fit.intervals["beta"], *fit.intervals["gamma"]] == pytest.approx([1.64, 1.85, 0.45, 0.64], abs=0.015)
    assert fit.r0_interval == pytest.approx((2.74, 3.83), abs=0.05)
    assert fit.draws["R0"].to_numpy() == pytest.approx(fit.draws["beta"] / fit.draws["gamma"])


@pytest.mark.slow
def test_the_schools_aic_prefers_a_latent_stage_whose_beta_has_a_skewed_profile():
    estimate = {"beta": (0, 10), "gamma": (0, 5)}
    seir = school(ec.Model(use="seir", parameters={"N": 763, "I0": 1, "E0": 0}), {**estimate, "sigma": (0, 50)})
    assert (school(sir(parameters={"I0": 1}), estimate).aic, seir.aic) == pytest.approx((127.67, 120.83), abs=0.01)
    profile = seir.profile("beta")
    signed = np.sign(profile["beta"] - seir.parameters["beta"]) * np.sqrt(profile["deviance"])
    assert np.interp([-1.96, 1.96], signed, profile["beta"]) == pytest.approx([2.1, 5.3], abs=0.06)
    assert list(profile["inside"]) == list(signed.abs() < 1.96)
    with pytest.raises(ec.InputError, match="Did you mean 'beta'"):
        seir.profile("bta")


@pytest.mark.slow
def test_r0_is_drawn_at_each_draws_own_equilibrium():
    flows = {"-> S": "0.01 * 763", "S ->": "0.01 * S", "I ->": "0.01 * I", "R ->": "0.01 * R", "S -> R": "v * S"}
    estimate = {"beta": (0, 5), "v": {"prior": {"uniform": [0.005, 0.02]}}}
    fit = ec.solve(flu_fit(sir(flows=flows, parameters={"v": 0.01}), estimate=estimate))
    beta, v, r0 = fit.draws.to_numpy().T
    assert r0 == pytest.approx(beta / 0.46 * 0.01 / (0.01 + v), rel=1e-5)


@pytest.mark.slow
def test_a_few_knots_can_be_sampled_and_agree_with_the_approximation():
    problem = varying(counts(days=40), step=10)
    near, sampled = (ec.solve(problem.replace(posterior=method)) for method in (None, "mcmc"))
    assert (near.posterior["method"], sampled.posterior["method"]) == ("laplace", "mcmc")
    assert list(near.draws) == ["Rt"] and near.rt_interval == tuple(near.rates[["Rt_lower", "Rt_upper"]].iloc[-1])
    ends = ["beta_lower", "beta_upper", "Rt_lower", "Rt_upper"]
    assert near.rates[ends].to_numpy() == pytest.approx(sampled.rates[ends].to_numpy(), rel=0.1)


@pytest.mark.slow
def test_italys_rt_is_that_of_coris_method_six_days_later(shared):
    """That reads the week of cases before each date, with the same generation time."""
    rows = ec.read(dataset="italy", start="2020-09-01", end="2020-11-30")
    model = ec.Model(use="seir", parameters={"N": 60.4e6, "I0": 2e4, "E0": 2e4, "sigma": 1 / 3, "gamma": 1 / 3.5})
    keys = {"noise": "negative_binomial", "varying": {"beta": (0, 2)}, "estimate": {"I0": (100, 1e6)}}
    fit = ec.solve(ec.Fit(model, rows, observe={"new_cases": "0.3 * new(I)"}, **keys))
    found = fit.rates.set_index("date").loc[pd.to_datetime(["2020-10-12", "2020-10-26", "2020-11-02"])]
    cori = np.array([1.78, 1.53, 1.25])
    assert found["Rt"].to_numpy() == pytest.approx(cori, abs=0.05)
    assert ((found["Rt_lower"] < cori) & (cori < found["Rt_upper"]) & (found["Rt_upper"] < 1.3 * cori)).all()


def test_the_fits_noise_serves_each_column_that_states_none():
    problem = flu_fit(
        data=FLU.assign(other=IN_BED),
        observe={"in_bed": "I", "other": {"value": "I", "noise": "normal"}},
        noise="poisson",
    )
    for own in (problem, ec.Fit.from_toml(problem.to_toml())):
        assert [each.noise for each in own.observed.values()] == ["poisson", "normal"]


@pytest.mark.slow
def test_a_forecast_from_four_rows_is_that_of_the_exact_posterior():
    """The best fit has no recovery at all, but any rate fits as well. The reference weighs draws from the bounds."""
    random = np.random.default_rng(0)
    beta, gamma, ill = (random.uniform(*ESTIMATE[name], 300_000) for name in ("beta", "gamma", "I0"))

    def slopes(_, x):
        s, i = x.reshape(2, -1)
        return np.concatenate([-beta * s * i / 763, beta * s * i / 763 - gamma * i])

    run = solve_ivp(slopes, (0, 7), np.concatenate([763 - ill, ill]), t_eval=[0, 1, 2, 3, 7], rtol=1e-4)
    ill = run.y[len(beta) :]
    weights = softmax(stats.poisson.logpmf(IN_BED[:4], ill[:, :4]).sum(axis=1))
    counts = random.poisson(random.choice(ill[:, -1], 20_000, p=weights))

    fit, levels = flu_fit(until="1978-01-25", observe={"in_bed": {"value": "I", "noise": "poisson"}}), [0.1, 0.5, 0.9]
    found = ec.solve(ec.Forecast(fit, horizon=4, quantiles=levels)).forecast["value"].to_numpy()[-3:]
    assert (counts <= found[:, None]).mean(axis=1) == pytest.approx(levels, abs=0.05)
