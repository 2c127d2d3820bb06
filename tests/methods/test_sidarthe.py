import json
import tomllib
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from outbreaks import sidarthe_r0
from peers import sidarthe as peer
from scipy.integrate import solve_ivp
from sidarthe import arrays, italy
from support import ROOT, cli

import epicontrol as ec

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("country", "r0"), [("italy", 2.296), ("france", 1.948)])
def test_r0_on_the_first_day(country, r0):
    declared = tomllib.loads((ROOT / f"formulations/sidarthe-{country}.toml").read_text(encoding="utf-8"))["model"]
    first = {k: v["steps"][0][1] if isinstance(v, dict) else v for k, v in declared["parameters"].items()}
    model = ec.Model(use="sidarthe", parameters=first)
    assert model.r0() == pytest.approx(sidarthe_r0(model.parameters), abs=1e-10)
    assert model.r0() == pytest.approx(r0, abs=5e-4)


def replayed(result):
    """The observed states and J, by SciPy from rates.csv and the hand-written equations."""
    y, rates = arrays(result.problem)[0], result.rates[peer.RATES].to_numpy()
    states = [peer.states_from(y, 60e6)[0]]

    def slope(t, x, before, after):
        return peer.slope(x, before + t * (after - before), 60e6)

    for pair in pairwise(rates):
        states.append(solve_ivp(slope, (0, 1), states[-1], "DOP853", args=pair, rtol=1e-10).y[:, -1])
    return np.array(states)[:, peer.SEEN], float(peer.loss(np.transpose(states), rates.T, y, 1e4))


def test_the_italian_nlp(shared):
    result = ec.solve(italy())
    states, loss = replayed(result)
    assert result.status == "optimal" and result.iterations < 200
    assert result.loss == pytest.approx(loss, rel=1e-6) and loss <= 5.495
    assert result.fitted.iloc[:189, 2:].to_numpy() == pytest.approx(states, rel=1e-4)
    errors = [own["percentage_error"] for own in result.columns.values()]
    assert errors == pytest.approx([4.7, 4.9, 3.3, 10.4, 2.0], abs=0.1)  # At the optimum of solvers/peers/opti.py.
    assert {"I", "A"} <= set(result.open) and not {"D", "R", "T", "H", "E"} & set(result.open)


def test_the_papers_descent(shared):
    result = ec.solve(italy(), ec.GradientFlow(pi0=3e-5))
    assert result.loss == pytest.approx(replayed(result)[1], rel=1e-6) and 7.13 < result.loss <= 30


@pytest.mark.parametrize("pi0", [3e-6, 1e-5])
def test_momentum_is_ahead_at_small_steps(shared, pi0):
    plain, carried = (
        ec.solve(italy(), ec.GradientFlow(pi0=pi0, momentum=momentum, epochs=1000, decay=False)).loss
        for momentum in (False, True)
    )
    assert carried < plain


@pytest.mark.parametrize(
    ("country", "method", "last", "trend", "later_trend"),
    [
        ("italy", "collocation", [39, 46, 58, 4.7, 0.6], [40, 4.8, 44, 2.2, 0.3], [30, 19, 44, 1.8, 0.2]),
        ("france", "gradient_flow", [50, 14, 50, 30, 2.1], [72, 26, 47, 16, 1.2], [35, 8.8, 28, 9.3, 1.1]),
    ],
)
def test_the_studies(shared, tmp_path, country, method, last, trend, later_trend):
    """With two of the six values of smoothness, for speed."""
    text = (ROOT / f"formulations/sidarthe-{country}.toml").read_text(encoding="utf-8")
    text = text.replace('method = "collocation"', f'method = "{method}"').replace("1e1, 1e2, 1e3, 1e4, 1e5,", "1e3,")
    (tmp_path / "study.toml").write_text(text, encoding="utf-8")
    assert cli("run", tmp_path / "study.toml", "--out", tmp_path / "out").exit_code == 0
    result = json.loads((tmp_path / "out/result.json").read_text(encoding="utf-8"))
    assert (result["fit"]["method"], result["fit"]["end"]) == (method, "2020-08-30")
    assert {own["smoothness"] for own in result["fit"]["varying"].values()} == {1e3}
    errors = result["forecast"]["percentage_errors"]
    for model, known in {
        "last_value": last,
        "log_linear_trend": trend,
        "log_linear_trend_with_validation": later_trend,
    }.items():
        assert list(errors[model].values()) == pytest.approx(known, rel=0.035, abs=0.05)
    dates = pd.read_csv(tmp_path / "out/scores.csv")["target_end_date"]
    assert (dates.min(), dates.max()) == ("2020-09-07", "2020-09-30")
    assert [figure["ours"] for figure in result["published"].values()] == list(errors["epicontrol"].values())
    assert {figure["agrees"] for figure in result["published"].values()} == {None}
    assert "<td>Published</td>" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
