"""The default future, in which growth fades; and origins whose fit fails."""

from dataclasses import replace
from datetime import date

import numpy as np
import pandas as pd
import pytest
from outbreaks import SEIR, counts, varying
from support import warned

import epicontrol as ec
from epicontrol import fitting
from epicontrol.inference.posterior import Variates
from epicontrol.language.steps import Steps


def future_rates(fit, horizon=70):
    return ec.solve(ec.Forecast(fit, horizon=horizon, quantiles=False)).tables["future_rates"]


def test_growth_fades_to_where_rt_is_1_but_not_in_a_simulation():
    fit = ec.solve(varying(counts(lambda t: 0.3, 40, seed=None), smoothness=1e6))
    level, rates = 0.2 * 1e6 / fit.end_state["S"], future_rates(fit)
    time = max(7, sum(fit.end_state[name] for name in "EI") / (0.2 * fit.end_state["I"]))
    assert fit.varying["beta"]["future"] == "fading"
    assert rates["beta"].to_numpy() == pytest.approx(level + (0.3 - level) * np.exp(-np.arange(1, 71) / time), rel=5e-3)
    assert fit.model.parameters["beta"].at(np.array([41, 100])) == pytest.approx(0.3, rel=1e-3)
    stated = ec.solve(fit.problem.replace(future="fading"))
    assert stated.model.parameters["beta"].at(200) == pytest.approx(level, rel=2e-3)


def test_a_decline_through_immunity_goes_on():
    fit = ec.solve(varying(counts(lambda t: 0.6, 85, seed=None), smoothness=1e6))
    assert fit.rt < 0.4 and future_rates(fit)["beta"].to_numpy() == pytest.approx(0.6, rel=0.01)


def test_a_rate_fades_whichever_way_it_moves_rt():
    model = SEIR.replace(parameters={**SEIR.parameters, "care": 0, "beta": "0.4 * exp(-care)"})
    fit = ec.solve(varying(counts(lambda t: 0.3, 40, seed=None), model, varying={"care": (-3, 3)}, smoothness=1e4))
    assert future_rates(fit)["beta"].iloc[-1] == pytest.approx(0.2 * 1e6 / fit.end_state["S"], rel=5e-3)


def test_a_walk_with_a_memory_has_ornstein_and_uhlenbecks_variance():
    times = np.array([0, 0.5, 2, 3, 10, 40])
    assert Variates(40_000, 0).walk(times, 4).var(axis=1) == pytest.approx(2 * (1 - np.exp(-times / 2)), rel=0.04)


@pytest.mark.slow
def test_italys_daily_cases_are_forecast_better_than_by_a_flat_line(shared):
    model = ec.Model(use="seir", parameters={"N": 6e7, "I0": 2000, "E0": "I0", "gamma": 1 / 3.5, "sigma": 1 / 3})
    data = ec.read(dataset="italy", start=date(2020, 8, 1), end=date(2021, 1, 31))
    observe = {"nuovi_positivi": {"value": "new(I)", "noise": "negative_binomial"}}
    fit = ec.Fit(model, data, observe=observe, varying={"beta": (0, 3)}, estimate={"I0": (1, 1e5)})
    found = ec.solve(ec.Forecast(fit, horizon=28, origins={"start": date(2020, 9, 15), "every": 16, "last": 8}))
    assert found.wis_ratios["last_value"] < 0.75 and found.coverage["epicontrol"]["95"] > 0.88


def test_the_year_is_the_calendars():
    model = ec.Model(compartments={"X": 0}, flows={"-> X": "year - 2024"}, start=date(2024, 7, 2), time_unit="week")
    total = ec.solve(ec.Simulate(model, horizon=10)).trajectory["X"].iloc[-1]
    assert total == pytest.approx(10 * (183 + 35) / 365.25)


@pytest.fixture
def failing(monkeypatch):
    """Makes each fit to all 40 rows fail, unless `spared` holds of it."""
    plain = fitting.plain_fit

    def install(spared):
        def fit(problem, settings):
            result = plain(problem, settings)
            failed = replace(result, status="failed", message="IPOPT lost its way.")
            return result if problem.end < 40 or spared(problem) else failed

        monkeypatch.setattr(fitting, "plain_fit", fit)

    return install


@pytest.mark.slow
def test_an_origin_whose_fit_fails_still_gets_a_forecast(failing):
    problem = ec.Forecast(varying(counts(days=44)), horizon=4, origins=[40], quantiles=False)
    usual = ec.solve(problem)
    failing(lambda fit: isinstance(fit.model.parameters["beta"], Steps))
    restarted = ec.solve(problem)
    assert restarted.forecast["value"].to_numpy() == pytest.approx(usual.forecast["value"], rel=0.01)
    failing(lambda fit: False)
    stale = ec.solve(problem)
    assert not stale.failed_origins and warned(stale, "without the newest rows") and not warned(restarted, "newest")
    earlier = ec.solve(problem.replace(origins=[39], horizon=5)).forecast["value"][1:]
    assert stale.forecast["value"].to_numpy() == pytest.approx(earlier)
    pd.testing.assert_frame_equal(*(own.scores.query("model == 'last_value'") for own in (stale, usual)))
