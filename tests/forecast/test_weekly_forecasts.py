"""What a weekly forecaster reads: targets, intervals, and warnings of the newest counts."""

import numpy as np
import pandas as pd
import pytest
from hub_support import COUNTS, FOR_HUB, WEEKS, bracher, truth, weekly
from support import warned

import epicontrol as ec
from epicontrol.data.quality import column_warnings
from epicontrol.report import scenarios
from epicontrol.report.forecast import Fan
from epicontrol.report.summary import Summary, summed_up


def forecast(counts, rows=9):
    return ec.solve(ec.Forecast(weekly(data={"date": WEEKS[:rows], "value": counts[:rows]}), **FOR_HUB))


@pytest.mark.slow
def test_a_forecast_is_told_by_its_target_date_and_interval():
    results = {"a": forecast(COUNTS), "b": forecast(COUNTS + 50), "late": forecast(COUNTS, 10)}
    a, b, late = (summed_up(Summary(name, name), [own]) for name, own in results.items())
    low, _, median, _, high = results["a"].forecast["value"][-5:]
    interval = f"(95% interval {low:.3g} to {high:.3g})"
    opening = f"On 18 November 2023, the forecast of hosp ranges from {median:.3g} in a {interval} to"
    assert scenarios.range_sentence([a, b]).startswith(opening)
    assert "in late on 25 November 2023" in scenarios.range_sentence([a, late])
    for other, header, when in ((b, "on 18 November 2023", ""), (late, "at the end", " on 18 November 2023")):
        ((_, table, _),) = scenarios.scenario_tables([a, other])
        assert (table.header[-1], table.rows[0][-1]) == (f"hosp {header}", f"{median:.3g} {interval}{when}")
    assert "for hosp" in results["a"].message and Fan.each(results["a"])["hosp"].title.startswith("hosp")
    scored = ec.score(results["a"], truth()).summaries["forecast"]
    assert scored["wis"]["forecast"] == pytest.approx(bracher(results["a"].forecast).mean())


@pytest.mark.parametrize(
    ("counts", "doubted"),
    [
        ([40, 60, 90, 0], True),
        ([40, 60, 90, 0, 0], True),
        ([0, 0, 3, 1, 0, 30, 90, 0], True),
        ([40, 12, 3, 0], False),
        ([40, 0, 0, 0, 0, 0], False),
        ([0, 0, 0], False),
        ([50, 60, 50, 60, 50, 0, 0] * 2, False),
        ([50, 0, 60, 70, 0, 50, 0], False),
    ],
)
def test_a_sudden_last_zero_may_be_unreported(counts, doubted):
    data = ec.read(values={"day": np.arange(len(counts)), "cases": counts})
    assert any("not reported" in text for text in column_warnings(data, "cases", "new")) == doubted


@pytest.mark.parametrize(("name", "keys"), [("value", {}), ("observation", {"columns": {"value": "observation"}})])
def test_a_hubs_oracle_output_is_a_truth(name, keys):
    once = pd.DataFrame({"target_end_date": WEEKS, "output_type": "quantile", "oracle_value": COUNTS})
    oracle = pd.concat([once.assign(horizon=0), once.assign(horizon=1), once.assign(output_type="pmf", oracle_value=1)])
    data = ec.read(values={"date": WEEKS[:8], name: COUNTS[:8] - 1}, truth={"values": oracle}, **keys)
    assert data.truth.numbers("value").tolist() == COUNTS.tolist()


@pytest.mark.slow
def test_small_counts_alone_leave_nothing_open():
    model = ec.Model(use="sir", parameters={"N": 1e6, "I0": 4, "beta": 0.25, "gamma": 0.25})
    data = {"day": np.arange(1, 26), "ill": np.random.default_rng(0).poisson(4, 25)}
    observe = {"ill": {"value": "I", "noise": "poisson"}}
    calm, wild = (
        ec.solve(ec.Fit(model, data, observe=observe, varying={"beta": {"bounds": (0, 2), "drift": drift}}))
        for drift in (0.02, 0.5)
    )
    assert not calm.open and any("The exception is I" in check.detail for check in calm.checks)
    assert warned(wild, "leave open beta", "Observe more, or")
