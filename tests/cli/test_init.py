"""`epicontrol init FILE`: the column, the keys and the kind of fit that it chooses."""

import json
import tomllib

import numpy as np
import pandas as pd
import pytest
from support import cli, scipy_sir

DAYS = pd.date_range("2024-01-01", periods=60)
OUTBREAK = np.round(-np.diff(scipy_sir(range(61), beta=0.45, gamma=0.2, I0=10, N=30_000)[0])).astype(int)
WAVES = np.round(100 + 80 * np.sin(np.arange(60) / 4)).astype(int)


@pytest.fixture
def init(tmp_path):
    def written(table, *flags):
        pd.DataFrame(table).to_csv(path := tmp_path / "a.csv", index=False)
        done = cli("init", path, "--out", tmp_path, *flags)
        assert done.exit_code == 0, done.output
        text = (tmp_path / "study.toml").read_text(encoding="utf-8")
        assert all(words in text and words in done.output for words in ("population", "generation time"))
        assert (checked := cli("check", tmp_path / "study.toml")).exit_code == 0, checked.output
        return tomllib.loads(text)

    return written


def long(name, **series):
    return pd.concat(pd.DataFrame({"date": DAYS, name: label, "value": own}) for label, own in series.items())


@pytest.mark.slow
def test_one_closed_outbreak_keeps_constant_rates_and_finds_them(init, tmp_path):
    study = init({"date": DAYS, "N_REPORTING": 12 - DAYS.day % 2, "TOTAL_IN": OUTBREAK.cumsum(), "NEW_IN": OUTBREAK})
    assert study["fit"]["observe"] == {"NEW_IN": {"value": "new(I)", "noise": "negative_binomial"}}
    assert cli("run", tmp_path / "study.toml", "--out", tmp_path / "out").exit_code == 0
    found = json.loads((tmp_path / "out/result.json").read_text(encoding="utf-8"))["fit"]["parameters"]
    assert (found["beta"], found["N"]) == pytest.approx((0.45, 30_000), rel=0.02)


@pytest.mark.parametrize(
    "columns",
    [
        {"cases": WAVES},
        {"cases": OUTBREAK[:30], "date": DAYS[:30]},
        {"cases": OUTBREAK, "population": 5_000_000},
        {"cases": np.round(1000 * np.minimum(np.exp(np.arange(-10, 50) / 3), np.exp(np.arange(10, -50, -1) / 20)))},
    ],
    ids=["waves", "growing", "few infected", "slow fall"],
)
def test_any_other_curve_has_a_varying_rate_and_a_forecast(init, columns):
    study = init({"date": DAYS} | columns)
    assert list(study["fit"]["varying"]) == ["beta"] and study["forecast"]["horizon"] >= 14
    assert study["model"]["parameters"]["N"] == columns.get("population", study["model"]["parameters"]["N"])


def test_a_long_series_is_fitted_on_its_newest_rows(init):
    study = init({"week": [f"Week {n}" for n in range(1, 241)], "cases": np.tile(WAVES, 4)})
    assert study["data"]["start"] == 61 and study["forecast"]["horizon"] == 4
    assert study["model"]["parameters"]["gamma"] == "1 / 0.714" and study["model"]["time_unit"] == "week"


@pytest.mark.parametrize(
    ("table", "keys"),
    [
        ({"id": range(WAVES.sum()), "onset": DAYS.repeat(WAVES)}, {"count": "cases"}),
        (long("age", young=WAVES, old=WAVES // 2), {"sum_over": ["age"]}),
        (long("age", young=WAVES, Total=2 * WAVES), {"where": {"age": "Total"}}),
        (long("state", **{"New York": WAVES, "Texas": 2 * WAVES}), {"where": {"state": "Texas"}}),
        (long("measure", tests=9 * WAVES, cases=WAVES), {"where": {"measure": "cases"}}),
        ({"date": DAYS, "total_cases": WAVES.cumsum()}, {"columns": {"new_cases": "diff(total_cases)"}}),
        (
            pd.DataFrame({"date": DAYS, "total_cases": WAVES.cumsum()}).drop([7, 20]),
            {"columns": {"new_cases": "diff(total_cases)"}, "gaps": "accumulate"},
        ),
        ({"date": DAYS, "cases": np.where(DAYS[9] == DAYS, -3, WAVES)}, {"exclude": [DAYS[9].date()]}),
        (pd.DataFrame({"date": DAYS, "cases": WAVES // 60 + 1}).drop([7, 20, 22, 41]), {"gaps": "zero"}),
    ],
)
def test_the_keys_that_a_table_needs(init, table, keys):
    assert init(table)["data"] == {"path": "a.csv", **keys}


def test_reports_that_went_on_as_zeros_are_cut_short(init):
    study = init({"day": range(300), "cases": np.append(WAVES, np.zeros(240))})
    assert 60 < study["data"]["end"] < 180


def test_a_study_for_each_group(init):
    table = long("state", A=WAVES, B=OUTBREAK).assign(population=np.repeat([1e6, 2e6], 60))
    study = init(table, "--by", "state")
    assert study["data"]["by"] == "state" and study["model"]["parameters"]["N"] == "first(population)"
