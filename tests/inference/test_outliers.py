"""Rows that decide a fit are named first, and turning points and tiles claim only what the numbers show."""

import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from support import scipy_sir, sir, warned

import epicontrol as ec

DAYS = np.arange(24)
TRUE = {"beta": 0.9, "gamma": 0.3}
ILL = np.random.default_rng(3).poisson(scipy_sir(DAYS, I0=20, N=5000, **TRUE)[1]).astype(float)


def fitted(values, dated=False, **keys):
    rows = pd.DataFrame({"when": pd.date_range("2021-03-01", periods=len(values)) if dated else DAYS[: len(values)]})
    model = sir(parameters={"N": 5000, "I0": 20, "beta": 1, "gamma": 0.5})
    data = ec.read(rows.assign(ill=values), time="when", **keys)
    return ec.solve(ec.Fit(model, data, observe={"ill": "I"}, estimate={"beta": (0, 5), "gamma": (0, 2)}))


def spoilt(rows, value, count=None):
    values = ILL[:count].copy()
    values[rows] = value
    return values


@pytest.mark.slow
@pytest.mark.parametrize("dated", [False, True])
@pytest.mark.parametrize(
    ("values", "key"),
    [
        (spoilt([23], 20_000), "exclude"),
        (spoilt([21], 9000), "exclude"),
        (spoilt([12], 14_000), "exclude"),
        (spoilt([9, 10, 11], 0), "exclude"),
        (spoilt(slice(12, None), 0, 17), "end"),
    ],
)
def test_the_rows_that_decide_a_fit_come_first_with_a_cure_that_works(values, key, dated):
    fit = fitted(values, dated)
    assert "this fit" in fit.message.split(":")[0] and "this fit" in fit.warnings[0]
    assert fit.r0 is None or np.isfinite(fit.r0)
    cure = tomllib.loads(re.search(r"add (.*) to \[data\]", fit.warnings[0])[1])
    again = fitted(values, dated, **cure)
    assert list(cure) == [key] and again.parameters == pytest.approx(TRUE, rel=0.03) and not warned(again, "this fit")


def test_zeros_after_pure_growth_are_named_though_the_rest_settles_little():
    assert "rows decide" in fitted(spoilt(slice(5, None), 0, 8)).message


@pytest.mark.parametrize("values", [ILL, spoilt([22], 0), np.where(DAYS % 7 > 4, 0, ILL)])
def test_clean_rows_a_harmless_slip_and_a_weekly_habit_are_not_named(values):
    assert not warned(fitted(values), "this fit")


def test_a_fit_in_which_nobody_is_infected_is_refused_unless_the_seed_is_estimated():
    rows, model = pd.DataFrame({"day": DAYS, "ill": ILL}), sir(parameters={"N": 5000, "I0": 0, **TRUE})
    with pytest.raises(ec.InputError, match="Nobody is infected"):
        ec.Fit(model, rows, observe={"ill": "I"}, estimate={"beta": (0, 5)})
    fit = ec.solve(ec.Fit(model, rows, observe={"ill": "I"}, estimate={"I0": (0, 100)}))
    assert fit.parameters["I0"] == pytest.approx(20, rel=0.1) and not warned(fit, "Nobody")


WAVES = """
[model]
use = "sir"
parameters = { N = 1e8, I0 = 500, beta = 0.3, gamma = 0.2 }
[data]
path = "waves.csv"
[fit]
observe = { ill = { value = "I", noise = "lognormal" } }
varying = { beta = [0, 1] }
"""


@pytest.mark.slow
@pytest.mark.parametrize(("days", "turn"), [(25, 15), (55, None), (80, 60)])
def test_only_a_turn_that_lasts_is_reported_and_varying_rates_show_no_r0(study, unpictured, days, turn):
    times, policy = np.arange(days + 1), [(0, 0), (15, 0.5), (25, 0), (60, 0.5)]
    policy = [row for row in policy if row[0] < days]
    ill = scipy_sir(times, beta=0.3, gamma=0.2, I0=500, N=1e8, policy=policy)[1]
    pd.DataFrame({"day": times, "ill": ill}).to_csv("waves.csv", index=False)
    study.path.write_text(WAVES)
    assert study.run().exit_code == 0
    growing = pd.read_csv(study.out / "rates.csv").query("Rt > 1")["time"].max()
    assert turn is None or turn <= growing + 1 <= turn + 2  # The rates are smooth, and the change is not.
    for own in study.result["fit"]["turning"].values():
        assert own == (None if turn is None else {"time": growing + 1})
    assert f"<dt>Rt on day {days}</dt>" in study.page and "<dt>R0" not in study.page


@pytest.mark.parametrize(("flows", "label"), [("{}", "R0"), ('{ "I ->" = "0.1 * I" }', "Reproduction number")])
def test_a_page_never_calls_two_figures_r0(study, unpictured, flows, label):
    model = f'use = "sir"\nparameters = {{ R0 = 3, beta = "R0 * gamma" }}\nflows = {flows}'
    study.path.write_text(f"[model]\n{model}\n[simulate]\nhorizon = 10")
    assert study.run().exit_code == 0 and re.findall("<dt>(.*?)</dt>", study.page) == [label]
