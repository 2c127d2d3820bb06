"""The observation model: delays, weekdays, unfinished rows, holidays, trials and censored cells."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from outbreaks import SEIR, lockdown, seir
from scipy import optimize, stats
from support import warned

import epicontrol as ec

WEEK = np.array([0.7, 1.1, 1.2, 1.2, 1.15, 1.05, 0.6])
MONDAY = pd.Timestamp("2024-01-01")
GAMMA = {"gamma": [4, 1.5]}


def steady(t):
    return 0.32


def means(beta, days, delay=None, every=1):
    """The reports in each period up to `days`, by a convolution on a grid of twenty steps a day."""
    grid = np.arange(20 * days + 1) / 20
    total = seir(beta, grid)[3]
    if delay:
        total = np.convolve(total, np.diff(delay.cdf(np.append(-1, grid + 1 / 40))))[: len(grid)]
    return np.diff(total[:: 20 * every])


def dated(counts):
    """Day 1 is a Monday."""
    return pd.DataFrame({"date": MONDAY + pd.to_timedelta(np.arange(len(counts)), "D"), "cases": counts})


def noisy(mean, seed=0, size=200):
    return np.random.default_rng(seed).negative_binomial(size, size / (size + mean))


def constant(data, noise="poisson", **keys):
    observe = {"cases": {"value": "new(I)", "noise": noise, **keys}}
    return ec.Fit(SEIR, data, observe=observe, estimate={"beta": (0, 2), "I0": (1, 1e5)})


def changing(data, **keys):
    observe = {"cases": {"value": "new(I)", "noise": "negative_binomial", **keys}}
    return ec.Fit(SEIR, data, observe=observe, varying={"beta": (0, 2)})


def true_rt(beta, days):
    times = np.arange(days + 1.0)
    return beta(times) * seir(beta, times)[0] / 1e6 / 0.2


@pytest.mark.parametrize("every", [1, 7])
@pytest.mark.parametrize(
    ("delay", "truth"), [(GAMMA, stats.gamma(4, scale=1.5)), ({"lognormal": [1, 0.4]}, stats.lognorm(0.4, scale=np.e))]
)
def test_a_delay_is_a_convolution(delay, truth, every):
    data = pd.DataFrame({"day": np.arange(every, 141, every), "cases": means(steady, 140, truth, every)})
    fit = ec.solve(constant(data, delay=delay))
    assert fit.parameters["beta"] == pytest.approx(0.32, rel=1e-3)
    assert fit.parameters["I0"] == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("method", [None, pytest.param("shooting", marks=pytest.mark.slow)])
def test_a_list_of_shares_is_a_delay_in_rows(method):
    late = np.convolve(means(steady, 60), [0.2, 0, 0.5, 0.3])[:60]
    fit = ec.solve(constant(pd.DataFrame({"day": range(1, 61), "cases": late}), delay=[0.2, 0, 0.5, 0.3]), method)
    assert fit.parameters == pytest.approx({"beta": 0.32, "I0": 100}, rel=1e-4)


def test_a_delay_reaches_back_before_rows_that_begin_in_mid_epidemic():
    reports, state = means(steady, 70, stats.gamma(4, scale=1.5))[30:], seir(steady, np.array([0, 30]))[:, -1]
    model = SEIR.replace(compartments={"S": state[0], "E": f"{state[1] / state[2]} * I0", "I": "I0", "R": 0 * 1.0})
    fit = ec.solve(constant(dated(reports), delay=GAMMA).replace(model=model.with_values(R=1e6 - state[:3].sum())))
    assert fit.parameters["beta"] == pytest.approx(0.32, rel=0.01)
    assert fit.parameters["I0"] == pytest.approx(state[2], rel=0.05)


def test_a_forecast_holds_the_delay_and_the_weekdays():
    mean = means(steady, 84, stats.gamma(4, scale=1.5)) * np.tile(WEEK, 12)
    fit = ec.solve(constant(dated(mean[:70]), delay=GAMMA))
    assert list(fit.columns["cases"]["weekday"].values()) == pytest.approx(WEEK, abs=0.02)
    table = ec.solve(ec.Forecast(fit, horizon=14)).forecast
    assert table[table["output_type_id"] == 0.5]["value"].to_numpy() == pytest.approx(mean[70:], rel=0.05)


def test_rows_with_no_weekly_pattern_get_none():
    found = [constant(dated(noisy(means(steady, 60), seed))).bind().columns[0].reporting for seed in range(40)]
    assert sum(own.weekdays is not None for own in found) <= 2
    assert not any(own.set_aside for own in found)


def test_days_on_which_nothing_is_reported():
    mean = means(lockdown, 84) * np.tile([3, 1, 1, 1, 1, 0, 0], 12)
    fit = ec.solve(changing(dated(noisy(mean))))
    assert np.abs(fit.rates["Rt"] - true_rt(lockdown, 84))[10:].mean() < 0.06 and not warned(fit, "unfinished")
    table = ec.solve(ec.Forecast(fit, horizon=7)).forecast
    assert list(table.groupby("horizon")["value"].max() == 0) == [False] * 5 + [True] * 2


@pytest.mark.slow
def test_rt_under_weekdays_a_delay_and_unfinished_rows():
    mean, errors, covered = means(lockdown, 126, stats.gamma(4, scale=1.5)) * np.tile(WEEK, 18), [], []
    for days in range(120, 127):
        shares = np.append(np.ones(days - 3), [0.9, 0.6, 0.3])
        data = dated(noisy(mean[:days] * shares, days))
        fit, truth = ec.solve(changing(data, delay=GAMMA, incomplete=[0.3, 0.6, 0.9])), true_rt(lockdown, days)
        errors.append(np.abs(fit.rates["Rt"] - truth)[14:-14].mean())
        covered.append(fit.rt_interval[0] < truth[-1] < fit.rt_interval[1])
    assert np.mean(errors) < 0.05 and all(covered)


@pytest.mark.parametrize("changes", [{-3: 0.3, -2: 1.7}, {-1: 4}, {-1: 0.55}, {-9: 0, -8: 2}])
def test_a_holiday_or_a_backlog_does_not_steer_rt(changes):
    counts = noisy(means(lockdown, 63) * np.tile(WEEK, 9), size=400)
    usual = ec.solve(changing(dated(counts)))
    for row, factor in changes.items():
        counts[row] *= factor
    fit = ec.solve(changing(dated(counts)))
    assert fit.rt == pytest.approx(usual.rt, abs=0.03)
    assert fit.columns["cases"]["discounted"] == [dated(counts)["date"].iloc[row].date() for row in changes]


def test_a_last_row_that_is_far_too_low_is_set_aside_and_named():
    counts = noisy(means(steady, 50))
    counts[-1] //= 5
    fit, before = ec.solve(constant(dated(counts))), ec.solve(constant(dated(counts[:-1])))
    assert fit.parameters == pytest.approx(before.parameters, rel=1e-4)
    assert fit.columns["cases"]["set_aside"] == [date(2024, 2, 19)] and warned(fit, "for 2024-02-19, far below")
    assert ec.solve(constant(dated(counts), incomplete=0)).columns["cases"]["rows"] == 50
    assert ec.solve(constant(dated(counts), incomplete=4)).columns["cases"]["rows"] == 46


def versions(final, shares, first):
    """Each day's table, in which the newest rows hold the `shares(day)` of their final counts."""
    tables = []
    for day in range(first, len(final) + 1):
        known = final[:day].copy()
        known[-3:] = known[-3:] * np.array(shares(day))[::-1]
        tables.append(dated(known).assign(as_of=MONDAY + pd.Timedelta(days=day - 1)))
    return ec.read(pd.concat(tables), time="date", as_of="as_of")


def test_completeness_is_learnt_from_revisions_and_its_doubt_is_carried_forward():
    final, random = noisy(10 * means(lockdown, 70), size=1000), np.random.default_rng(0)
    model, shares = {"value": "10 * new(I)"}, np.array([0.4, 0.75, 0.9])
    regular = ec.solve(changing(versions(final, lambda day: shares, 40), **model))
    erratic = ec.solve(changing(versions(final, lambda day: shares ** random.uniform(0.2, 1.8), 40), **model))
    assert regular.columns["cases"]["completeness"] == pytest.approx(shares, abs=0.005)
    assert regular.rt == pytest.approx(ec.solve(changing(dated(final), **model)).rt, abs=0.02)
    assert erratic.columns["cases"]["completeness"] == pytest.approx(shares, abs=0.1)
    tomorrow = [
        ec.solve(ec.Forecast(own.problem, horizon=1, origins={"last": 1})).forecast["value"]
        for own in (erratic, regular)
    ]
    assert np.ptp(np.log(tomorrow[0])) > np.ptp(np.log(tomorrow[1]))
    assert all(own.min() < 10 * means(lockdown, 71)[-1] < own.max() for own in tomorrow)


def test_an_origin_learns_from_the_versions_before_it_alone():
    final = noisy(means(steady, 60))
    tables = []
    for later in (0.4, 0.1):
        data = versions(final, lambda day, later=later: [0.4 if day <= 50 else later, 0.75, 0.9], 30)
        tables.append(ec.solve(ec.Forecast(changing(data), horizon=3, origins=[date(2024, 2, 19)])).forecast)
    pd.testing.assert_frame_equal(*tables)
    assert tables[0].query("output_type_id == 0.5")["value"].mean() == pytest.approx(final[50:53].mean(), rel=0.15)


def most_likely(log_likelihood, start):
    found = optimize.minimize(lambda z: -log_likelihood(*np.exp(z)), np.log(start), method="Nelder-Mead", tol=1e-7)
    return np.exp(found.x), found.fun


def only_beta(data, observe):
    return ec.solve(ec.Fit(SEIR, data, observe=observe, estimate={"beta": (0, 2)}))


def test_binomial_noise_gives_scipys_maximum_likelihood():
    days, random = np.arange(0, 141, 7), np.random.default_rng(1)
    tested = random.integers(50, 400, len(days)) * (days != 70)

    def chances(beta):
        return seir(lambda t: beta, days)[2] / 1e6

    positive = random.binomial(tested, chances(0.4))
    data = pd.DataFrame({"day": days, "tested": tested, "positive": positive})
    fit = only_beta(data, {"positive": {"value": "I / N", "noise": "binomial", "trials": "tested"}})
    [beta], cost = most_likely(lambda beta: stats.binom.logpmf(positive, tested, chances(beta)).sum(), [0.4])
    assert fit.parameters["beta"] == pytest.approx(beta, rel=1e-5) and fit.objective == pytest.approx(cost, abs=1e-3)
    assert fit.intervals["beta"][0] < 0.4 < fit.intervals["beta"][1]
    table = ec.solve(ec.Forecast(fit, horizon=7)).forecast.set_index("output_type_id")["value"]
    ahead = stats.binom(np.median(tested[-7:]), seir(lambda t: beta, np.array([0, 147]))[2, -1] / 1e6)
    assert table[[0.05, 0.5, 0.95]].to_numpy() == pytest.approx(ahead.ppf([0.05, 0.5, 0.95]), abs=1)


@pytest.mark.parametrize("noise", ["poisson", "negative_binomial"])
def test_a_censored_cell_counts_by_the_chance_of_its_range(noise):
    counts = noisy(0.004 * means(lambda t: 0.4, 200, every=5), size=8)
    data = pd.DataFrame({"day": range(5, 201, 5), "cases": np.where(counts < 5, "<5", counts.astype(str))})
    fit = only_beta(data, {"cases": {"value": "0.004 * new(I)", "noise": noise}})

    def log_likelihood(beta, sd=0):
        mean = 0.004 * np.diff(seir(lambda t: beta, np.arange(0, 201, 5))[3])
        law = stats.nbinom(sd**-2, 1 / (1 + mean * sd**2)) if sd else stats.poisson(mean)
        return np.where(counts < 5, law.logcdf(4), law.logpmf(counts)).sum()

    best, cost = most_likely(log_likelihood, [0.4, 0.3][: 1 + (noise != "poisson")])
    assert (counts < 5).sum() > 10 and fit.parameters["beta"] == pytest.approx(best[0], rel=1e-4)
    assert fit.objective == pytest.approx(cost, abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"delay": 5}, "Write a distribution"),
        ({"delay": [0.2, 0.3]}, "add up to 0.5"),
        ({"delay": {"normal": [1, 3]}}, "delays negative"),
        ({"delay": {"gamma": [4, 100]}}, "the limit is 120"),
        ({"incomplete": 40}, "leaves no row"),
        ({"incomplete": [40, 80]}, "share of its final count"),
        ({"weekday": True}, "not daily"),
        ({"noise": "binomial"}, "Name their column in trials"),
        ({"noise": "binomial", "trials": "tests"}, "tests"),
        ({"noise": "binomial", "trials": "few"}, "above the trials"),
    ],
)
def test_what_is_refused(keys, words):
    with pytest.raises(ec.InputError, match=words):
        constant(pd.DataFrame({"day": range(2, 42, 2), "cases": np.arange(20) + 5, "few": 9}), **keys)


def test_the_keys_are_written_back():
    fit = constant(dated(noisy(means(steady, 30))), delay=GAMMA, weekday=True, incomplete=[0.5, 0.9])
    assert ec.Fit.from_toml(fit.to_toml()).observe == fit.observe


@pytest.mark.parametrize("cut", [{"exclude": [date(2024, 2, 29)]}, {"end": date(2024, 2, 28)}, {"until": 50}])
def test_stated_shares_count_back_from_the_tables_last_row(cut):
    mean = means(steady, 60)
    until, table = cut.get("until"), dated(mean * np.append(np.ones(57), [0.8, 0.5, 0.2]))
    fit = ec.solve(constant(ec.read(table, **{} if until else cut), incomplete=[0.2, 0.5, 0.8]).replace(until=until))
    assert fit.parameters == pytest.approx({"beta": 0.32, "I0": 100}, rel=1e-4)
    assert fit.columns["cases"].get("nowcast", []) == pytest.approx([] if until else mean[[-2, -3]], rel=1e-4)


def test_unfinished_rows_are_not_scored_against():
    data = versions(noisy(means(steady, 60)), lambda day: [0.4, 0.75, 0.9], 40)
    scores = ec.solve(ec.Forecast(constant(data), horizon=7, origins=[date(2024, 2, 23)], quantiles=False)).scores
    assert scores["target_end_date"].max() == pd.Timestamp("2024-02-26")


def test_a_mistyped_date_of_a_report_is_named():
    final = noisy(means(steady, 40))
    days = MONDAY + pd.to_timedelta(np.arange(40).repeat(final), "D")
    cases = pd.DataFrame({"date": days, "report": days + pd.to_timedelta(np.arange(len(days)) % 3, "D")})
    cases = cases[cases["report"] <= days[-1]].copy()
    cases.loc[5, "report"] = pd.Timestamp("2025-01-01")
    assert warned(ec.solve(constant(ec.read(cases, time="date", as_of="report", count="cases"))), "of 2025-01-01")


def test_late_tests_are_not_allowed_for_twice():
    tested, tables = np.full(50, 1e5), []
    for day in range(30, 51):
        known = tested[:day] * np.append(np.ones(day - 2), [0.7, 0.3])
        positive = known * seir(steady, np.arange(day))[2] / 1e6
        tables.append(dated(positive).assign(tested=known, as_of=MONDAY + pd.Timedelta(days=day - 1)))
    observe = {"cases": {"value": "I / N", "noise": "binomial", "trials": "tested"}}
    fit = only_beta(ec.read(pd.concat(tables), time="date", as_of="as_of"), observe)
    assert fit.parameters["beta"] == pytest.approx(0.32, rel=1e-4)


def test_a_column_that_is_censored_throughout_is_refused():
    with pytest.raises(ec.InputError, match="0, or may be, in all the rows"):
        constant(dated(["<5"] * 20))
