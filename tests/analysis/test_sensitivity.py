"""Sensitivity, against closed forms, SciPy's integrator and textbook regressions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import epicontrol as ec
from epicontrol.analysis.indices import prcc
from epicontrol.model import catalogue
from epicontrol.model.r0_variation import r0_in_draws

SIR = ec.Model(
    compartments={"S": "N - I0", "I": "I0", "R": 0},
    parameters={"N": 1000, "I0": 5, "beta": 0.5, "gamma": 0.2},
    flows={"infection: S -> I": "beta * S * I / N", "I -> R": "gamma * I"},
)
RANGES = {"beta": {"uniform": [0.3, 0.9]}, "gamma": {"uniform": [0.1, 0.25]}}
OUTCOMES = {"size": "integral(infection)", "top": "peak(I)", "day": "time_of_peak(I)", "share": "final(R) / N"}


def indices(problem, of, key="index", **keys):
    result = ec.solve(ec.Sensitivity(problem, of=of, **keys))
    return {name: own[key] for name, own in result.indices[of].items()}


def decay(outcome, **keys):
    model = ec.Model(**{"compartments": {"X": "x0"}, "flows": {"X ->": "k * X"}} | keys)
    return ec.Simulate(model, horizon=10, outcomes={"y": outcome})


def by_scipy(N=1000, I0=5, beta=0.5, gamma=0.2):
    def rates(_, x):
        return [-beta * x[0] * x[1] / N, beta * x[0] * x[1] / N - gamma * x[1]]

    run = solve_ivp(rates, (0, 60), [N - I0, I0], "DOP853", events=lambda t, x: rates(t, x)[1], rtol=1e-11, atol=1e-11)
    return np.array([N - I0 - run.y[0, -1], run.y_events[0][0, 1], run.t_events[0][0], 1 - run.y[:, -1].sum() / N])


@pytest.mark.parametrize(
    ("births", "contact", "expected"),
    [
        ("L", "beta * S * I", {"L": 1, "mu": -1 - 0.02 / 0.27 - 0.02 / 0.12}),
        ("mu * (S + E + I + R)", "beta * S * I", {"N": 1, "mu": -0.02 / 0.27 - 0.02 / 0.12}),
        ("nu * (S + E + I + R)", "beta * S * I", {"N": 1, "nu": 0, "mu": -0.02 / 0.27 - 0.02 / 0.12}),
        ("L", "beta * S * I / (S + E + I + R)", {"L": 0, "N": 0, "mu": -0.02 / 0.27 - 0.02 / 0.12}),
    ],
)
def test_r0_of_seir_moves_with_its_disease_free_equilibrium(births, contact, expected):
    model = ec.Model(
        compartments={"S": "N - 1", "E": 0, "I": 1, "R": 0},
        parameters={"N": 1000, "L": 30, "mu": 0.02, "nu": 0.02, "beta": 0.4, "sigma": 0.25, "gamma": 0.1},
        flows={"-> S": births, "S -> E": contact, "E -> I": "sigma * E", "I -> R": "gamma * I"}
        | {f"{name} ->": f"mu * {name}" for name in "SEIR"},
    )
    expected = expected | {"beta": 1, "sigma": 0.02 / 0.27, "gamma": -0.1 / 0.12}
    found = indices(model, "R0")
    assert {name: found[name] for name in expected} == pytest.approx(expected, abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.names())
def test_r0_of_every_catalogue_model_against_differences(name):
    model = ec.Model(use=name)
    for parameter, found in indices(model, "R0").items():
        value = model.parameters[parameter]
        up, down = (model.with_values(**{parameter: f"({value}) * exp({step})"}).r0() for step in (1e-4, -1e-4))
        assert found == pytest.approx(np.log(up / down) / 2e-4, abs=1e-4), parameter


def test_each_stratum_has_its_share_of_r0():
    model = ec.Model(
        strata=["a", "b"],
        compartments={"S": "N - I", "I": 1, "R": 0},
        parameters={"N": [100, 300], "beta": [0.2, 0.6], "gamma": 0.2},
        flows={"S -> I": "beta * S * sum(I) / sum(N)", "I -> R": "gamma * I"},
        stages={"I": 2},
    )
    expected = {"beta[a]": 0.1, "beta[b]": 0.9, "gamma": -1, "N[a]": 0.1 - 0.25, "N[b]": 0.9 - 0.75}
    assert indices(model, "R0") == pytest.approx(expected)


def test_a_repeated_eigenvalue_has_a_derivative_only_by_what_is_shared():
    model = SIR.replace(strata=["a", "b"], parameters={**SIR.parameters, "beta": [0.5, 0.5]})
    result = ec.solve(ec.Sensitivity(model))
    found = {name: own["index"] for name, own in result.indices["R0"].items()}
    assert np.isnan(found["beta[a]"]) and found["gamma"] == pytest.approx(-1) and "no derivative" in result.warnings[0]


@pytest.mark.slow
def test_elasticities_of_outcomes_against_scipy():
    result = ec.solve(ec.Sensitivity(ec.Simulate(SIR, horizon=60, outcomes=OUTCOMES)))
    assert [result.values[name] for name in OUTCOMES] == pytest.approx(by_scipy(), rel=1e-4)
    for name, value in SIR.parameters.items():
        up, down = (by_scipy(**{name: value * np.exp(step)}) for step in (1e-4, -1e-4))
        found = [result.indices[of][name]["index"] for of in OUTCOMES]
        assert found == pytest.approx(np.log(up / down) / 2e-4, abs=5e-4)


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({}, {"x0": 1, "k": -1}),
        ({"dynamics": {"euler": 1}}, {"x0": 1, "k": -1 / 0.9}),
        ({"parameters": {"x0": 50, "k": {"steps": [[0, 0.1], [4, 0.3]]}}}, {"x0": 1, "k": -2.2}),
        ({"restart": {"time": 6, "state": {"X": 20}}}, {"x0": 0, "k": -0.4}),
        (
            {
                "flows": {"X ->": "k * (1 + u) * X"},
                "controls": {"u": {"bounds": [0, 1], "history": {"steps": [[0, 0], [5, 1]]}}},
            },
            {"x0": 1, "k": -1.5},
        ),
    ],
)
def test_elasticities_of_decay(keys, expected):
    problem = decay("final(X)", **{"parameters": {"x0": 50, "k": 0.1}} | keys)
    assert indices(problem, "y") == pytest.approx(expected, abs=1e-6)


def test_the_time_of_a_step_is_left_out_by_name():
    parameters = {"x0": 50, "when": 4, "k": {"steps": [[0, 0.1], ["when", 0.3]]}}
    result = ec.solve(ec.Sensitivity(decay("final(X)", parameters=parameters)))
    assert result.indices["y"]["k"]["index"] == pytest.approx(-2.2) and "for when" in result.warnings[0]


@pytest.mark.slow
def test_sobol_against_ishigamis_function():
    model = ec.Model(
        compartments={"X": 0},
        flows={"-> X": "20 + sin(a) + 7 * sin(b)**2 + 0.1 * c**4 * sin(a)"},
        uncertain={name: {"uniform": [-np.pi, np.pi]} for name in "abc"},
    )
    problem = ec.Simulate(model, horizon=1, outcomes={"y": "final(X)"})
    result = ec.solve(ec.Sensitivity(problem, method="sobol", samples=4000))
    v1, v2, v13 = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225
    first, total = np.array([[v1, v2, 0], [v1 + v13, v2, v13]]) / (v1 + v2 + v13)
    table = result.table.set_index("parameter").sort_index()
    assert result.runs == 4096 * 5 and list(table) == ["of", "index", "lower", "upper", "total"]
    assert table["index"].to_numpy() == pytest.approx(first, abs=0.01)
    assert table["total"].to_numpy() == pytest.approx(total, abs=0.01)
    assert ((table["lower"] < first) & (first < table["upper"]) & (table["upper"] - table["lower"] < 0.12)).all()


@pytest.mark.slow
def test_sobol_of_r0_whose_equilibrium_is_uncertain():
    """R0 is a constant times beta * L, and each factor has the squared coefficient of variation c."""
    model = ec.Model(
        compartments={"S": 100, "I": 1},
        flows={"-> S": "L", "S -> I": "beta * S * I", "S ->": "0.1 * S", "I ->": "0.3 * I"},
        uncertain={"beta": {"uniform": [0, 0.02]}, "L": {"uniform": [5, 15]}},
    )
    a, b = 1 / 3, 1 / 12
    expected = {"beta": a / (a + b + a * b), "L": b / (a + b + a * b)}
    assert indices(model, "R0", method="sobol", samples=256) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("births", ["L", "0.1 * (S + V + I)", "L / 10 * S * (1 - (S + V) / 500)"])
def test_r0_in_many_draws_is_that_of_each_alone(births):
    model = ec.Model(
        compartments={"S": "20 * L", "V": 0, "I": 1},
        flows={"-> S": births, "S -> V": "v * S", "S -> I": "0.01 * S * I", "I -> S": "0.2 * I"}
        | {f"{name} ->": f"0.1 * {name}" for name in "SVI"},
        uncertain={"v": {"uniform": [0, 0.2]}, "L": {"uniform": [5, 15]}},
    )
    drawn = dict(zip(("v", "L"), np.random.default_rng(0).uniform([0, 5], [0.2, 15], (10, 2)).T, strict=True))
    alone = [model.with_values(v=v, L=L).r0() for v, L in zip(*drawn.values(), strict=True)]
    assert r0_in_draws(ec.Sensitivity(model, method="prcc").varied().structure, drawn) == pytest.approx(alone)


def test_prcc_against_the_correlation_of_residuals():
    x = np.random.default_rng(0).random((3, 80))
    y = np.exp(2 * x[0]) - 3 * x[1] ** 2 + np.sin(40 * x[2])
    found, ranks = prcc(x, y[None]), stats.rankdata([*x, y], axis=1)
    for own in range(3):
        others = np.column_stack([np.ones(80), *np.delete(ranks[:3], own, axis=0)])
        r = stats.pearsonr(*(row - others @ np.linalg.lstsq(others, row)[0] for row in ranks[[own, 3]])).statistic
        assert found["index"][0, own] == pytest.approx(r)
        assert found["upper"][0, own] == pytest.approx(np.tanh(np.arctanh(r) + 1.96 / np.sqrt(80 - 2 - 3)), abs=1e-4)


@pytest.mark.slow
def test_prcc_of_an_epidemic_against_scipys_runs():
    result = ec.solve(
        ec.Sensitivity(ec.Simulate(SIR.replace(uncertain=RANGES), horizon=60, outcomes=OUTCOMES), method="prcc")
    )
    x = stats.qmc.scale(stats.qmc.Sobol(2, rng=1).random(128), [0.3, 0.1], [0.9, 0.25])
    tops = [by_scipy(beta=beta, gamma=gamma)[1] for beta, gamma in x]
    inverse = np.linalg.inv(pd.DataFrame(x).assign(top=tops).corr("spearman"))
    expected = -inverse[2, :2] / np.sqrt(inverse[2, 2] * np.diag(inverse)[:2])
    assert [result.indices["top"][name]["index"] for name in RANGES] == pytest.approx(expected, abs=0.02)
    assert result.values["top"] == pytest.approx(np.mean(tops), rel=0.005)


@pytest.mark.parametrize(
    ("keys", "mean"),
    [
        ({"restart": {"time": 6, "state": {"X": 20}}}, 20 * (np.exp(-0.4) - np.exp(-1.2)) / 0.8),
        ({"dynamics": {"euler": 1}}, 15 * (0.9**11 - 0.7**11) / 2.2),
    ],
)
def test_sampled_runs_follow_a_restart_and_euler_steps(keys, mean):
    uncertain = {"k": {"uniform": [0.1, 0.3]}, "x0": {"uniform": [14, 16]}}
    result = ec.solve(ec.Sensitivity(decay("final(X)", uncertain=uncertain, **keys), method="prcc"))
    assert result.values["y"] == pytest.approx(mean, rel=0.005) and result.indices["y"]["k"]["index"] < -0.99


@pytest.mark.slow
def test_a_few_fast_draws_shorten_the_steps():
    uncertain = {"k": {"loguniform": [0.1, 100]}, "x0": {"uniform": [0.999, 1.001]}}
    result = ec.solve(ec.Sensitivity(decay("integral(X)", uncertain=uncertain), method="prcc"))
    k = np.geomspace(0.1, 100, 100_000)
    assert result.values["y"] == pytest.approx(np.mean(-np.expm1(-10 * k) / k), rel=0.002) and not result.warnings


def test_an_undefined_run_is_named():
    problem = decay("final(X) * sqrt(x0 - 1)", uncertain={"k": {"uniform": [0.1, 0.3]}, "x0": {"uniform": [0, 4]}})
    result = ec.solve(ec.Sensitivity(problem, method="prcc", samples=100))
    assert result.status == "failed" and "25 of 100 runs" in result.message and "x0 = 0." in result.message


def test_the_seed_fixes_the_intervals_and_the_text_gives_the_problem_back():
    problem = ec.Sensitivity(SIR.replace(uncertain=RANGES), method="sobol", samples=32)
    first, again, other = (ec.solve(problem, seed=seed).indices for seed in (1, 1, 2))
    assert first == again != other
    for own in (problem, ec.Sensitivity(ec.Simulate(SIR, horizon=9, outcomes=OUTCOMES), of="top")):
        assert ec.Sensitivity.from_toml(own.to_toml()) == own


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        (SIR, {"method": "prcc"}, "method.*model.uncertain"),
        (SIR, {"method": "sobel"}, "method.*sobol"),
        (SIR, {"of": ["deaths"]}, "of.*neither R0 nor an outcome"),
        (SIR, {"of": []}, "of.*nothing"),
        (SIR, {"samples": 100}, "samples.*no sample"),
        (SIR.replace(uncertain=RANGES), {"method": "sobol", "samples": 10**9}, "samples.*limit is 500,000"),
        (ec.Model(compartments={"X": 1}, flows={"X ->": "X"}), {"of": "R0"}, "of.*not defined"),
        ("sir", {}, "model.*Simulate or a Model"),
    ],
)
def test_refusals(model, keys, words):
    with pytest.raises(ec.InputError, match=words):
        ec.Sensitivity(model, **keys)


def test_labels_name_the_parameters_on_the_page_and_the_result_is_saved(tmp_path):
    model = ec.Model(use="sir", labels={"beta": "<b>Contact</b> rate"})
    ec.solve(ec.Sensitivity(model, method="elasticity", of=["R0"])).save(tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Contact&lt;/b&gt; rate" in page and "<b>Contact" not in page
    assert "R0,beta,1" in (tmp_path / "out/sensitivity.csv").read_text(encoding="utf-8")


@pytest.mark.parametrize("keys", [{}, {"strata": ["a"]}, {"time_unit": "week"}])
def test_a_rate_that_is_written_as_a_fraction_is_a_number(keys):
    model = ec.Model(use="sir", parameters={"beta": "log(2)", "gamma": "1 / 5"}, **keys)
    found = ec.solve(ec.Sensitivity(model)).indices["R0"]
    assert (found["beta"]["index"], found["gamma"]["index"]) == pytest.approx((1, -1))
    assert ec.Model(use="sir", parameters={"gamma": "1 / 5"}, uncertain={"gamma": {"uniform": [0.1, 0.3]}}, **keys)
