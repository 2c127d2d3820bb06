import logging

import numpy as np
import pytest
from outbreaks import counts, recovery_error, seir, through, varying
from support import capped, flu_fit, warned

import epicontrol as ec

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def short():
    return varying(counts(days=50), smoothness=1e4)


def test_defaults_recover_the_rate(caplog):
    with caplog.at_level(logging.DEBUG, "epicontrol"):
        result = ec.solve(varying(), "gradient_flow")
    assert (result.status, result.solver) == ("feasible", None) and recovery_error(result) < 0.1
    cases = np.diff(seir(through(result.rates), np.arange(121))[3])
    assert result.fitted["cases"].to_numpy() == pytest.approx(cases, rel=1e-6)
    assert any(message.startswith("[#") and "epoch" in message for message in caplog.messages)


def test_it_descends_on_the_nlps_objective_and_can_start_it(short):
    optimum, descended = ec.solve(short), ec.solve(short, "gradient_flow")
    assert optimum.loss <= descended.loss < 1.05 * optimum.loss
    started = ec.solve(short, ec.Collocation(start={"name": "gradient_flow", "epochs": 200}))
    assert started.status == "optimal" and started.loss == pytest.approx(optimum.loss, rel=1e-5)


@pytest.mark.parametrize(("a", "b", "clip"), [(0, None, 20), (0.05, 0.1, 20), (0, 0.3, np.inf)])
def test_two_epochs_follow_the_papers_rule(a, b, clip):
    """On a discrete decay, whose gradient has a closed form."""
    y, m, pi0 = 100 * 0.8 ** np.arange(8), 50, 1e-6
    model = ec.Model(compartments={"X": 100}, parameters={"k": 0.1}, flows={"X ->": "k * X"}, dynamics={"euler": 1})
    problem = ec.Fit(
        model, {"t": range(8), "y": y}, observe={"y": {"value": "X", "sd": 1}}, varying={"k": (0, 0.1001)}, smoothness=m
    )
    k = np.full(8, 0.1)
    for epoch in range(2):
        x = 100 * np.cumprod([1, *(1 - k[:-1])])
        g = np.array([-((x - y) * x)[i + 1 :].sum() / (1 - k[i]) for i in range(8)])
        g += m * (np.append(0, np.diff(k)) - np.append(np.diff(k), 0))
        g, move = g * min(1, clip / np.linalg.norm(g)), 0
        for i in range(8):
            move = pi0 * (1 - epoch / 2) / (1 + a * i) * g[i] + (move / (1 + np.exp(-b * i)) if b else 0)
            k[i] = min(k[i] - move, 0.1001)
    result = ec.solve(problem, ec.GradientFlow(pi0=pi0, a=a, b=b, momentum=bool(b), clip=clip, epochs=2))
    assert result.rates["k"].to_numpy() - 0.1 == pytest.approx(k - 0.1, rel=1e-6, abs=1e-14)


def test_it_stops_when_the_validation_rows_are_forecast_no_better():
    problem = varying(counts(days=60), smoothness=1, validate=[51, 60], future="hold")
    result = ec.solve(problem, ec.GradientFlow(patience=100, epochs=100_000))
    errors = result.tables["loss"]["validation_error"].dropna()
    assert errors.index[-1] - errors.idxmin() <= 100 and any("forecast no better" in c.detail for c in result.checks)
    assert result.validation[0]["error"] == pytest.approx(errors.min(), rel=0.1)


def test_a_step_that_is_far_too_long_is_reported(short):
    result = ec.solve(short.replace(varying={"beta": (0, np.inf)}), ec.GradientFlow(pi0=1e3, clip=np.inf, epochs=50))
    assert warned(result, "smaller pi0")


def test_the_report_has_the_loss_curve(study):
    study.edit("beta = [0, 5], gamma = [0, 2], ", "").without("[control]")
    study.edit("[fit]", '[fit]\nvarying = { beta = [0, 5] }\nmethod = "gradient_flow"')
    assert study.run().exit_code == 0
    assert "loss.csv" in study.result["files"] and "The loss at each epoch" in study.page


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: ec.solve(capped(), "gradient_flow"), "a plan has none"),
        (lambda fit: ec.solve(flu_fit(), "gradient_flow"), "none in varying"),
        (lambda fit: ec.solve(flu_fit(), {"start": "gradient_flow"}), "none in varying"),
        (lambda fit: ec.solve(fit, "gradient_flow", extend=print), "no program to extend"),
        (lambda fit: ec.to_casadi(fit, "gradient_flow"), "no program to hand over"),
        (lambda fit: ec.Collocation(start="shooting"), "needs a start itself"),
        (lambda fit: ec.GradientFlow(clip=5), "Give pi0 too"),
        (lambda fit: ec.GradientFlow(b=0.1, momentum=False), "switched off"),
    ],
)
def test_what_it_cannot_serve(short, call, message):
    with pytest.raises(ec.InputError, match=message):
        call(short)
