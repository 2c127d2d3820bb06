import re

import pytest
from scenario_support import add
from support import cli, scipy_sir

import epicontrol as ec
from epicontrol.methods import METHODS
from epicontrol.report.trials import Trial, Trials, lines
from epicontrol.study import compare


def rows(text):
    found = [re.split(r" {2,}", line) for line in text.splitlines() if line.endswith(" s")]
    return {label: cells for label, *cells in found}


@pytest.mark.slow
def test_every_method_solves_a_plan_or_says_why_not(study, monkeypatch):
    def solve(problem, method, **keys):
        return 1 / 0 if getattr(method, "kind", None) == "single" else ec.solve(problem, method, **keys)

    monkeypatch.setattr(compare, "solve", solve)
    done = cli("compare", study.without("[fit]").edit("step = 1", "step = 5").path)
    found = rows(done.stdout)
    assert done.exit_code == 0 and max(map(len, done.stdout.splitlines())) <= 80
    assert all(name in done.stdout for name in METHODS) and 'cannot keep "I <= 100"' in done.stdout
    assert found.pop("shooting single")[:2] == ["failed", "-"] and "ZeroDivisionError" in done.stdout
    assert {"collocation casadi", "collocation pyomo", "shooting multiple"} <= found.keys()
    for status, objective, violation, iterations, _ in found.values():
        assert status == "optimal" and float(objective) == pytest.approx(
            float(found["collocation casadi"][1]), rel=2e-3
        )
        assert 0 <= float(violation.rstrip("%")) <= 0.1 and int(iterations) > 0


def test_a_regressions_loss_stands_apart_from_a_likelihood():
    _, I, R = scipy_sir(range(12))
    model = ec.Model(use="sir", parameters={"N": 763})
    keys = {"states": {"I": "i", "R": "r", "S": "N - I - R"}, "estimate": {"beta": (0, 5), "gamma": (0, 2)}}
    fit = ec.Fit(model, {"day": list(range(12)), "i": I.round(), "r": R.round()}, **keys)
    tried = [Trial(name, ec.solve(fit, name), "", 0) for name in ("collocation", "lasso_basis")]
    first, second = " ".join(lines(Trials("fit", tried, {}))).split("The objective is")[1:]
    assert "log-likelihood" in first and "lasso_basis" not in first
    assert "no likelihood" in second and "cannot be compared" in second and "collocation" not in second


@pytest.mark.slow
def test_simulations_are_compared_only_under_uncertainty(study):
    add(study.without("[fit]").without("[control]"), "[simulate]\nhorizon = 15")
    done = cli("compare", study.path)
    assert done.exit_code == 2 and "one method" in done.stderr
    found = rows(cli("compare", add(study, "[model.uncertain]\nbeta = { uniform = [1.45, 1.55] }").path).stdout)
    assert list(found) == ["quadrature", "galerkin", "monte_carlo"]
    times = [day / 50 for day in range(750)]
    peak = (sum(scipy_sir(times, 1.455 + k / 100, 0.5, 3)[1] for k in range(10)) / 10).max()
    assert [float(cells[1]) for cells in found.values()] == pytest.approx([peak] * 3, rel=1e-3)
