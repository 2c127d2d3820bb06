"""A forecast's quantiles. The references are textbook prediction intervals, and outbreaks that SciPy simulates."""

import intervals
import numpy as np
import pandas as pd
import pytest
from outbreaks import counts, varying
from scipy import stats
from support import FLU, flu_fit, warned

import epicontrol as ec
from epicontrol.forecast.issuing import random_walk

LEVELS = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
FILLING = {"compartments": {"X": 1000}, "parameters": {"r": 5}, "flows": {"-> X": "r", "X ->": "0 * X"}}
DECAY = ec.Model(compartments={"X": 1000}, parameters={"k": 0.05}, flows={"X ->": "k * X"})


def fan(fit, horizon, method=None, target=None, **keys):
    """A row for each time, and a column for each level."""
    table = ec.solve(ec.Forecast(fit, horizon=horizon, **{"quantiles": LEVELS, **keys}), method).forecast
    table = table[table["target"] == (target or table["target"][0])]
    return table.pivot(index="target_end_date", columns="output_type_id", values="value").to_numpy()


def assert_close(found, expected, share):
    """To within a share of each row's 95% interval."""
    assert (np.abs(found - expected) / np.ptp(expected, axis=1, keepdims=True)).max() < share


@pytest.mark.slow
@pytest.mark.parametrize("dynamics", [None, {"euler": 0.5}])
def test_a_straight_line_has_the_prediction_interval_of_least_squares(dynamics):
    t, ahead = np.arange(12), np.arange(12, 24)
    y = 1000 + 5 * t + np.random.default_rng(0).normal(0, 10, 12)
    model = ec.Model(**FILLING, dynamics=dynamics)
    fit = ec.Fit(model, {"day": t, "y": y}, observe={"y": "X"}, estimate={"r": (-50, 50), "X": (0, 1e4)})
    line = np.polyfit(t, y, 1)
    sd = np.sqrt(np.sum((y - np.polyval(line, t)) ** 2) / 10 * (1 + 1 / 12 + (ahead - t.mean()) ** 2 / (12 * t.var())))
    assert_close(fan(fit, 12), stats.t.ppf(LEVELS, 10, np.polyval(line, ahead)[:, None], sd[:, None]), 0.05)


@pytest.mark.slow
def test_a_stated_drift_spreads_as_a_random_walk_does():
    t, ahead, drift = np.arange(40), np.arange(1, 11), 0.5
    rate = 100 + drift * np.random.default_rng(0).normal(size=40).cumsum()
    keys = {"observe": {"y": "r"}, "varying": {"r": {"drift": drift, "future": "hold"}}}
    fit = ec.solve(ec.Fit(ec.Model(**FILLING), {"day": t, "y": rate + 2 * (-1.0) ** t}, **keys))
    assert fit.varying["r"]["smoothness"] == pytest.approx(drift**-2)
    # Kalman's filter for a local level, in its steady state.
    noise = fit.columns["y"]["sd"] ** 2
    now = (np.sqrt(drift**4 + 4 * drift**2 * noise) - drift**2) / 2
    sd = np.sqrt(now + drift**2 * ahead + noise)[:, None]
    assert_close(fan(fit, 10), stats.norm.ppf(LEVELS, fit.varying["r"]["last"], sd), 0.05)


@pytest.mark.slow
def test_a_walk_that_is_seen_closely_spreads_at_its_own_pace():
    """The fit has one degree of freedom in seven rows, and so is much smoother than the walk."""
    t, drift = np.arange(300), 0.5
    rate = 100 + drift * np.random.default_rng(0).normal(size=300).cumsum()
    fit = ec.Fit(ec.Model(**FILLING), {"day": t, "y": rate}, observe={"y": "r"}, varying={"r": {"future": "hold"}})
    low, *_, high = fan(fit, 50)[-1]
    assert high - low == pytest.approx(2 * 1.96 * drift * np.sqrt(50), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["poisson", "negative_binomial", "lognormal", "scale"])
def test_with_many_rows_the_noise_is_all_that_is_left(noise):
    random, mean = np.random.default_rng(1), 1000 * np.exp(-0.002 * np.arange(1003))

    def law(mean):
        return {
            "poisson": stats.poisson(mean),
            "negative_binomial": stats.nbinom(10, 10 / (10 + mean)),
            "lognormal": stats.lognorm(0.3, scale=mean),
            "scale": stats.norm(mean, 0.02 * mean),
        }[noise]

    column = {"value": "X", "scale": "y"} if noise == "scale" else {"value": "X", "noise": noise}
    data = {"day": range(1000), "y": law(mean[:1000]).rvs(random_state=random)}
    found = fan(ec.Fit(DECAY, data, observe={"y": column}, estimate={"k": (0, 1)}), 3)
    assert_close(found, law(mean[1000:, None]).ppf(LEVELS), 0.12)


def test_counts_that_vary_more_than_poisson_get_wider_intervals():
    mean = 1000 * np.exp(-0.01 * np.arange(101))
    data = {"day": range(100), "y": stats.nbinom(10, 10 / (10 + mean[:100])).rvs(random_state=0)}
    found = fan(ec.Fit(DECAY, data, observe={"y": {"value": "X", "noise": "poisson"}}, estimate={"k": (0, 1)}), 1)
    assert_close(found, stats.nbinom(10, 10 / (10 + mean[100:, None])).ppf(LEVELS), 0.2)


@pytest.mark.slow
def test_intervals_cover_simulated_outbreaks():
    shares = pd.DataFrame([intervals.covered("walk, held", seed) for seed in range(8)], columns=[0.5, 0.95])
    assert shares.notna().all(axis=None)
    assert all(abs(own.mean() - level) < 3 * own.sem() for level, own in shares.items())


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["steady, weekly, shooting", *list(intervals.KINDS)[-4:]])
def test_every_method_gives_quantiles_in_order(kind):
    make, method = intervals.KINDS[kind]
    problem = make(np.random.default_rng(1))
    table = ec.solve(ec.Forecast(problem, horizon=14), method).forecast
    found = table.pivot(index=["target", "target_end_date"], columns="output_type_id", values="value")
    truth = problem.data.table.unstack().loc[found.index]
    assert found.shape[1] == 23 and found.min(axis=None) >= 0 and (np.diff(found) >= 0).all()
    assert truth.between(found[0.01], found[0.99]).mean() > 0.8
    assert (found[0.75] - found[0.25]).median() < 0.5 * truth.median()


@pytest.mark.slow
def test_rates_that_cannot_be_told_apart_still_give_one_curve():
    t = np.arange(1, 15)
    data = {"day": t, "y": np.random.default_rng(0).poisson(30 * np.exp(0.2 * t))}
    model = ec.Model(use="sir", parameters={"N": 1e9, "I0": 100, "beta": 0.4, "gamma": 0.2})
    keys = {"estimate": {"beta": (0, 5), "gamma": (0, 2), "I0": (1, 1e4)}}
    found = fan(ec.Fit(model, data, observe={"y": {"value": "new(I)", "noise": "poisson"}}, **keys), 14)
    # A Poisson regression on time.
    design, ahead, line = np.c_[t**0, t], np.c_[t**0, t + 14], np.polyfit(t, np.log(data["y"]), 1)[::-1]
    for _ in range(5):
        covariance = np.linalg.inv(design.T * (mean := np.exp(design @ line)) @ design)
        line += covariance @ design.T @ (data["y"] - mean)
    sd = np.sqrt(np.sum(ahead @ covariance * ahead, axis=1) + np.exp(-ahead @ line))
    assert_close(found, np.exp(stats.norm.ppf(LEVELS, (ahead @ line)[:, None], sd[:, None])), 0.15)


@pytest.mark.slow
def test_an_early_forecast_stays_within_the_population_and_the_limits():
    free, limited = (fan(flu_fit(until="1978-01-25", subject_to=limits), 4) for limits in ([], ["gamma >= 1"]))
    assert free.min() > 0 and free.max() < 763
    assert limited[-1, -1] < 0.5 * free[-1, -1]


@pytest.mark.slow
def test_a_running_total_never_falls_and_a_missed_change_widens_it():
    data = counts(days=50).assign(total=lambda rows: 100 + rows["cases"].cumsum())
    keys = {"observe": {"total": "cumulative(I)"}, "varying": {}, "estimate": {"beta": (0, 2), "N": (1e3, 1e7)}}
    found = fan(varying(data, until=44, **keys), 6)
    assert found.min() >= data["total"][43] and (np.diff(found, axis=0) >= 0).all()
    assert (found[:, 0] <= data["total"][44:]).all() and (data["total"][44:] <= found[:, -1]).all()


@pytest.mark.slow
def test_a_row_after_a_gap_is_scored_on_quantiles_of_the_whole_gap():
    cases = np.random.default_rng(0).poisson(400, 30).astype(float)
    cases[26:28] = np.nan, cases[26:28].sum()
    data = ec.read({"day": range(1, 31), "y": cases}, gaps="accumulate")
    fit = ec.Fit(
        ec.Model(**FILLING),
        data,
        observe={"y": {"value": "new(X)", "noise": "poisson"}},
        estimate={"r": (0, 1e3)},
        until=25,
    )
    scores = ec.solve(ec.Forecast(fit, horizon=5)).scores.query("model == 'epicontrol'")
    assert list(scores["target_end_date"]) == [26, 28, 29, 30] and scores["wis"].max() < 30


@pytest.mark.slow
@pytest.mark.parametrize("noise", ["poisson", "negative_binomial"])
def test_a_first_count_that_the_model_cannot_give_leaves_the_spread_alone(noise):
    model = ec.Model(**{**FILLING, "compartments": {"X": 0}})
    data = {"day": range(30), "y": np.random.default_rng(0).poisson([7, *100 * np.arange(1, 30)])}
    found = fan(ec.Fit(model, data, observe={"y": {"value": "X", "noise": noise}}, estimate={"r": (0, 1e3)}), 3)
    assert found == pytest.approx(stats.poisson.ppf(LEVELS, [[3000], [3100], [3200]]), rel=0.03)


@pytest.mark.slow
def test_a_sparse_early_count_does_not_pull_the_median_to_nothing():
    data = {"day": 7 * np.arange(1, 12), "y": [2, 0, 0, 2, 2, 2, 2, 1, 7, 15, 28]}
    model = ec.Model(use="sir", parameters={"N": 1.4e6, "I0": 1000, "beta": 0.3, "gamma": 0.25})
    observe = {"y": {"value": "0.003 * new(I)", "noise": "negative_binomial"}}
    assert 20 < fan(ec.Fit(model, data, observe=observe, estimate={"beta": (0.1, 1), "I0": (1, 1e6)}), 7)[0, 2] < 60


@pytest.mark.slow
def test_a_very_fast_stage_changes_nothing():
    data, values = counts(lambda t: 0.4, days=30), {"N": 1e6, "I0": 200, "beta": 0.3, "gamma": 0.2}
    keys = {"observe": {"cases": {"value": "new(I)", "noise": "poisson"}}, "estimate": {"beta": (0, 2), "I0": (1, 1e4)}}
    models = ec.Model(use="sir", parameters=values), ec.Model(use="seir", parameters=values | {"sigma": 2000, "E0": 0})
    slow, fast = (fan(ec.Fit(model, data, **keys), 7) for model in models)
    assert_close(fast, slow, 0.1)


@pytest.mark.slow
def test_an_interval_that_says_nothing_is_pointed_out():
    keys = {"observe": {"cases": "new(I)"}, "until": 12, "future": "hold"}
    wild, tame = (
        ec.solve(
            ec.Forecast(varying(counts(lambda t: 0.2, 20), varying={"beta": {"drift": drift}}, **keys), horizon=40)
        )
        for drift in (0.1, 0.001)
    )
    assert warned(wild, "reaches 20 times") and not warned(tame, "reaches 20 times")


@pytest.mark.slow
def test_the_seed_fixes_the_draws():
    fit = ec.solve(flu_fit(until="1978-02-01"))
    first, again, other = (ec.solve(ec.Forecast(fit, horizon=3), seed=seed).forecast["value"] for seed in (1, 1, 2))
    assert first.equals(again) and not first.equals(other)


def test_the_last_value_spreads_by_the_sums_of_its_own_changes():
    y = 1000 + np.random.default_rng(0).normal(0, 10, 2000).cumsum() + 1e4
    found = random_walk(np.arange(2000.0), y, np.array([2000.0, 2003]), LEVELS).T
    assert_close(found, stats.norm.ppf(LEVELS, y[-1], [[10], [20]]), 0.03)
    assert random_walk(np.arange(14.0), FLU["in_bed"].to_numpy(), np.array([14.0]), LEVELS).min() == 0


@pytest.mark.parametrize("levels", [[0, 0.5], [50, 95], "all", [0.5, float("nan")]])
def test_bad_levels_are_refused(levels):
    with pytest.raises(ec.InputError, match="quantiles"):
        ec.Forecast(flu_fit(), horizon=3, quantiles=levels)
