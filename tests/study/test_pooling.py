"""Groups that borrow from one another."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epicontrol as ec
from epicontrol.inference.pooling import Evidence, borrowed
from epicontrol.problems.fit import Estimate

STUDY = """
[model]
compartments = { X = 1000 }
parameters = { k = 0.1 }
flows = { "X ->" = "k * X" }
[data]
path = "flu.csv"
by = "place"
[fit]
observe = { y = { value = "X", sd = 10 } }
estimate = { k = { bounds = [0, 1], pool = true } }
[forecast]
horizon = 2
origins = [6]
[scenarios.vaguer]
fit.observe.y.sd = 20
"""


def test_the_prior_is_what_the_other_groups_predict():
    """Against the joint normal distribution of all the groups' estimates, summed over the spread between them."""
    own, errors, sd = np.array([0.1, 0.3, 0.2, -0.1, 0.25]), np.array([0.05, 0.1, 0.3, 0.2, 0.08]), 0.5
    variances = 1 / (errors**-2 + sd**-2)
    evidence = [Evidence({"a": v * y / e**2}, {"a": v}, {}, {}) for y, e, v in zip(own, errors, variances, strict=True)]
    found = borrowed([{"a": Estimate(prior={"normal": (0, sd)}, pool=True)}] * 6, [*evidence, None])
    chances, means, squares = [], [], []
    for spread in np.linspace(0, sd, 400):
        covariance = sd**2 + np.diag(spread**2 + errors**2)
        gains = np.linalg.solve(covariance[1:, 1:], covariance[0, 1:])
        chances.append(stats.multivariate_normal(cov=covariance).pdf(own))
        means.append(gains @ own[1:])
        squares.append(means[-1] ** 2 + sd**2 + spread**2 - gains @ covariance[0, 1:])
    mean, square = (np.average(each, weights=chances) for each in (means, squares))
    assert found[0].priors["a"].normal == pytest.approx((mean, np.sqrt(square - mean**2)), rel=0.01)
    assert 0.1 < found[-1].priors["a"].normal[0] < 0.25 and found[-1].alone is None


@pytest.mark.slow
def test_a_group_with_few_rows_borrows_and_an_origin_sees_nothing_later(study, unpictured):
    days, forecasts = np.arange(11), []
    for later in (1, 0.5):
        tables = [
            pd.DataFrame({"day": days, "place": place, "y": 1000 * np.exp(-k * days) * np.where(days > 6, later, 1)})
            for place, k in zip("abcde", [0.098, 0.1, 0.101, 0.102, 0.099], strict=True)
        ]
        few = pd.DataFrame({"day": days, "place": "few", "y": [1000, 890, *[np.nan] * 9]})
        pd.concat([*tables, few]).to_csv(study.data, index=False)
        study.path.write_text(STUDY)
        assert study.run().exit_code == 0
        forecasts.append(pd.read_csv(study.out / "forecast.csv"))
        if later == 1:
            fit = json.loads((study.out / "groups/few/result.json").read_text())["fit"]
            assert fit["parameters"]["k"] == pytest.approx(0.1, abs=0.002)  # Alone, it is 0.1165.
            assert np.exp(fit["priors"]["k"]["lognormal"][0]) == pytest.approx(0.1, abs=0.001)
            assert study.result["groups"]["a"]["fit.parameters.k"] == pytest.approx(0.098, abs=0.002)
    pd.testing.assert_frame_equal(*forecasts)


def test_a_fit_alone_cannot_pool():
    model = ec.Model(compartments={"X": 9}, parameters={"k": 0.1}, flows={"X ->": "k * X"})
    table = pd.DataFrame({"day": [0, 1, 2], "y": [9, 8, 7], "place": "a"})
    keys = {"observe": {"y": "X"}, "estimate": {"k": {"bounds": (0, 1), "pool": True}}}
    with pytest.raises(ec.InputError, match="borrows from other groups"):
        ec.Fit(model, table, **keys)
    assert "fitted alone" in ec.solve(ec.Fit(model, ec.read(table, by="place")["a"], **keys)).warnings[0]
