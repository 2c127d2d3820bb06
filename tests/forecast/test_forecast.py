import pickle

import numpy as np
import pandas as pd
import pytest
from outbreaks import SEIR, counts, seir, varying
from support import FLU, flu_fit, scipy_sir, warned

import epicontrol as ec
from epicontrol.forecast.issuing import log_linear_trend

HUB = ["reference_date", "target", "horizon", "location", "target_end_date", "output_type", "output_type_id", "value"]


def test_a_forecast_is_the_fitted_run_carried_on():
    fit = ec.solve(flu_fit(until="1978-01-30"))
    result = ec.solve(ec.Forecast(fit, horizon=7, location="06", quantiles=False))
    table, expected = result.forecast, scipy_sir(np.arange(9, 16), **fit.parameters)[1]
    assert list(table) == HUB and table["value"].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert list(table["horizon"]) == list(range(1, 8)) and set(table["location"]) == {"06"}
    assert list(table["target_end_date"]) == list(pd.date_range("1978-01-31", periods=7))
    assert set(table["reference_date"]) == {pd.Timestamp("1978-01-30")} and set(table["output_type"]) == {"median"}

    y, line = FLU["in_bed"].to_numpy(), np.polyfit(range(9), np.log(FLU["in_bed"][:9]), 1)
    models = {
        "epicontrol": expected[:5],
        "last_value": y[8],
        "log_linear_trend": np.exp(np.polyval(line, range(9, 14))),
    }
    assert set(result.scores["model"]) == set(models)
    for model, predicted in models.items():
        own, errors = result.scores[result.scores["model"] == model], np.abs(predicted - y[9:])
        assert own["absolute_error"].to_numpy() == pytest.approx(errors, rel=1e-4)
        assert result.percentage_errors[model]["in_bed"] == pytest.approx(100 * np.mean(errors / y[9:]), rel=1e-4)


def test_weekly_counts_are_forecast_by_the_week():
    data = counts(lambda t: 0.35, days=98, every=7, seed=None)
    fit = ec.Fit(SEIR, data, observe={"cases": "new(I)"}, estimate={"beta": (0, 1)}, until=70)
    table = ec.solve(ec.Forecast(fit, horizon=30, quantiles=False)).forecast
    assert list(table["target_end_date"]) == [77, 84, 91, 98] and list(table["horizon"]) == [1, 2, 3, 4]
    assert table["value"].to_numpy() == pytest.approx(data["cases"][-4:], rel=1e-4)


def test_monthly_rows_keep_to_the_calendar():
    dates = pd.date_range("2020-01-31", periods=6, freq="ME")
    model = ec.Model(compartments={"X": 100}, parameters={"k": 0.02}, flows={"X ->": "k * X"})
    data = {"date": dates, "y": 100 * np.exp(-0.01 * (dates - dates[0]).days)}
    table = ec.solve(
        ec.Forecast(ec.Fit(model, data, observe={"y": "X"}, estimate={"k": (0, 1)}), horizon=92, quantiles=False)
    ).forecast
    assert list(table["target_end_date"]) == list(pd.date_range("2020-07-31", periods=3, freq="ME"))


@pytest.mark.slow
@pytest.mark.parametrize("future", ["damped", "hold", "mean", "trend"])
def test_a_falling_rate_goes_on_within_its_bounds(future):
    data = counts(lambda t: 0.6 - 0.008 * t, days=50, seed=None)
    fit = ec.solve(varying(data, varying={"beta": (0.1, 2)}, future=future, smoothness=100))
    result, last = ec.solve(ec.Forecast(fit, horizon=60, quantiles=False)), fit.varying["beta"]["last"]
    beta, steps = result.tables["future_rates"]["beta"].to_numpy(), fit.model.parameters["beta"]
    low, high = {"damped": (0.12, last - 0.02), "hold": (last, last), "mean": (0.25, 0.26), "trend": (0.1, 0.1)}[future]
    assert beta.min() >= 0.1 and low - 1e-9 <= beta[-1] <= high + 1e-9
    total = seir(lambda t: np.interp(t, steps.times, steps.values), np.arange(111))[3]
    assert result.forecast["value"].to_numpy() == pytest.approx(np.diff(total)[50:], rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("read", "keys", "method"),
    [
        ({}, {}, None),
        ({"smooth": 7}, {"observe": {"cases": "new(I)"}}, None),
        ({}, {"validate": [54, 60], "smoothness": [1e3, 1e5]}, None),
        ({}, {"validate": [54, 60], "smoothness": 1e4}, {"name": "gradient_flow", "epochs": 300}),
        ({}, {"model": SEIR.with_values(gamma={"column": "recovery"})}, None),
    ],
    ids=["plain", "smoothed", "validated", "descent", "column"],
)
def test_rows_after_an_origin_do_not_change_its_forecast(read, keys, method):
    data = counts(days=60).assign(recovery=0.2)
    later = data["day"] > 40
    changed = data.assign(cases=data["cases"].mask(later, 3 * data["cases"]), recovery=np.where(later, 0.5, 0.2))
    results = [
        ec.solve(
            ec.Forecast(varying(ec.read(each, **read), **keys), horizon=7, origins=[40, 50], quantiles=False), method
        )
        for each in (data, changed)
    ]
    first, second = (each.forecast.set_index("reference_date")["value"] for each in results)
    assert list(first[40]) == list(second[40]) and len(first[40]) == 7
    assert (second[50].to_numpy() > 1.2 * first[50].to_numpy()).all()
    first, second = (each.scores.query("origin == 40")["predicted"] for each in results)
    assert list(first) == list(second)


def test_a_backtest_equals_fits_of_the_shortened_tables():
    result = ec.solve(ec.Forecast(flu_fit(), horizon=2, origins={"start": "1978-01-29", "every": 3}, quantiles=False))
    assert [str(origin) for origin in result.origins] == ["1978-01-29", "1978-02-01"]
    alone = [ec.solve(ec.Forecast(flu_fit(data=FLU[:rows]), horizon=2, quantiles=False)).forecast for rows in (8, 11)]
    pd.testing.assert_frame_equal(result.forecast, pd.concat(alone, ignore_index=True))


def test_a_backtest_repeats_the_fits_method():
    fit = ec.solve(varying(counts(days=40), smoothness=1e4), ec.GradientFlow(pi0=1e-6, epochs=5))
    repeated, plain = (
        ec.solve(ec.Forecast(fit, horizon=3, origins=origins, quantiles=False)).forecast for origins in ([40], None)
    )
    pd.testing.assert_frame_equal(repeated, plain)
    assert pickle.loads(pickle.dumps(fit)).recipe == fit.recipe


def test_validation_rows_are_not_scored():
    data = counts(days=60)
    result = ec.solve(ec.Forecast(varying(data, validate=[46, 50], smoothness=1e4), horizon=15, quantiles=False))
    last = result.scores.groupby("model")["predicted"].last()
    assert set(result.scores["horizon"]) == set(range(6, 16))
    assert (last["last_value"], last["last_value_with_validation"]) == (data["cases"][44], data["cases"][49])


def test_blanks_and_zeros_among_the_scored_rows():
    data = FLU.assign(in_bed=[*FLU["in_bed"][:11], np.nan, 0, 4])
    scores = ec.solve(ec.Forecast(flu_fit(data=data, until=10), horizon=3, quantiles=False)).scores.query(
        "model == 'last_value'"
    )
    assert list(scores["horizon"]) == [2, 3] and list(scores["absolute_error"]) == [68, 64]
    assert scores["percentage_error"].to_numpy() == pytest.approx([np.nan, 1600], nan_ok=True)


def test_counts_that_accumulate_over_gaps_are_scored_over_their_intervals():
    model = ec.Model(compartments={"X": 0}, parameters={"k": 1}, flows={"-> X": "k"})
    data = ec.read({"t": range(1, 13), "y": [5, 5, 5, None, None, 15, 5, None, 10, None, None, 15]}, gaps="accumulate")
    fit = ec.Fit(model, data, observe={"y": "new(X)"}, estimate={"k": (0, 10)}, until=6)
    result = ec.solve(ec.Forecast(fit, horizon=6, quantiles=False))
    assert result.forecast["value"].to_numpy() == pytest.approx(5)
    assert len(result.scores) == 9 and result.scores["absolute_error"].max() < 1e-4


@pytest.mark.parametrize("values", [[0, 0, 0], [4, 1, 0], [0, 1, 3], [-1, 0, 2], [7]])
def test_the_trend_copes_with_what_has_no_logarithm(values):
    found = log_linear_trend(np.arange(len(values)), np.array(values, float), np.array([3.0, 9.0]), -1)
    assert np.isfinite(found).all() and found.min() >= 0
    assert np.sign(found[-1] - values[0]) == np.sign(values[-1] - values[0])


def test_a_failed_origin_loses_nothing_else():
    model = ec.Model(compartments={"X": 100}, parameters={"k": 1}, flows={"X ->": "k"})
    fit = ec.Fit(model, {"t": range(10), "y": 100 - 8 * np.arange(10)}, observe={"y": "X"}, estimate={"k": (0, 9)})
    result = ec.solve(ec.Forecast(fit, horizon=5, origins=[4, 9], quantiles=False))
    assert (result.origins, result.failed_origins) == ((4,), (9,)) and warned(result, "no forecast from day 9", "X")
    failed = ec.solve(ec.Forecast(fit, horizon=5, quantiles=False))
    with pytest.raises(ec.SolveError, match="no forecast from day 9"):
        _ = failed.forecast


def test_a_baseline_that_wins_is_reported():
    data = FLU.assign(in_bed=[*FLU["in_bed"][:10], 128, 128, 128, 128])
    assert warned(
        ec.solve(ec.Forecast(flu_fit(data=data, until=9), horizon=4, quantiles=False)), "last value", "did better"
    )


@pytest.mark.parametrize("origins", [None, ["1978-01-30", 10], {"start": 6, "every": 2}])
def test_a_forecast_survives_toml(origins):
    problem = ec.Forecast(flu_fit(), horizon=3, origins=origins)
    assert ec.Forecast.from_toml(problem.to_toml()) == problem == pickle.loads(pickle.dumps(problem))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"horizon": 0.5}, "horizon: .*not in rows"),
        ({"horizon": 1e6}, "Shorten the horizon"),
        ({"origins": []}, "at least one origin"),
        ({"origins": ["1979-01-01"]}, "origins: The rows run from"),
        ({"origins": [0]}, "after the first"),
        ({"origins": ["soon"]}, "not a time"),
        ({"origins": {"start": 9, "end": 5}}, "before they start"),
        ({"origins": {"start": 5, "evry": 2}}, "Did you mean 'every'"),
        ({"origins": {"start": 5, "every": 1e-4}}, "Lengthen every"),
    ],
)
def test_bad_forecasts(keys, message):
    with pytest.raises(ec.InputError, match=message):
        ec.Forecast(flu_fit(), **{"horizon": 3, **keys})


@pytest.mark.slow
def test_a_study_writes_its_forecast_and_scores(study):
    study.edit("[control]", "[forecast]\nhorizon = 3\norigins = [1978-01-29, 1978-01-31]\n\n[control]")
    assert study.run().exit_code == 0
    scores = pd.read_csv(study.out / "scores.csv")
    assert len(scores) == 2 * 3 * 3 and list(scores)[:4] == ["origin", "target", "horizon", "model"]
    assert list(pd.read_csv(study.out / "forecast.csv")) == HUB
    assert study.result["forecast"]["origins"] == ["1978-01-29", "1978-01-31"] and "Log-linear trend" in study.page
    assert "A forecast goes on from a fit" in study.without("[fit]").run().stderr


def test_origins_in_months_fall_on_the_rows():
    dates = pd.date_range("2020-01-31", periods=12, freq="ME")
    model = ec.Model(compartments={"X": 100}, parameters={"k": 0.2}, flows={"X ->": "k * X"}, time_unit="month")
    fit = ec.Fit(model, {"date": dates, "y": 100 * 0.9 ** np.arange(12)}, observe={"y": "X"}, estimate={"k": (0, 1)})
    result = ec.solve(ec.Forecast(fit, horizon=2.1, origins={"start": "2020-04-30", "every": 2}, quantiles=False))
    assert list(result.origins) == list(dates[3:11:2].date) and len(result.percentage_errors) == 3


def test_an_origin_with_too_few_rows_is_skipped():
    result = ec.solve(ec.Forecast(flu_fit(validate=[10, 13]), horizon=2, origins=[2, 11], quantiles=False))
    assert len(result.origins) == 1 and warned(result, "24 January", "cannot be fitted alone")
