"""Cost-effectiveness, against a table worked by hand, brute force over prices, and closed forms."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import ROOT, cli

import epicontrol as ec
from epicontrol.analysis.dominance import ranking

STUDY = """
[model]
compartments = { X = 0 }
parameters = { k = 10 }
controls = { a = [0, 1], b = [0, 1] }
flows = { "-> X" = "20 - k * a - 4 * b" }

[control]
horizon = 1
step = 0.5
minimize = "integral(a + 2 * b) + final(X)"
outcomes = { spent = "integral(a + 2 * b)", harm = "final(X)" }

[cost_effectiveness]
cost = "spent"
burden = "harm"
"""
CONTROL = ec.Control.from_toml(STUDY)
NAMES = {"cost": "spent", "burden": "harm"}
SCENARIOS = """
[scenarios."=<b>a"]
control.policy.b.fixed = 0
[scenarios.impossible]
control.subject_to = ["final(X) <= 1"]
"""


@pytest.fixture
def run(tmp_path):
    def ran(text, command="run"):
        (path := tmp_path / "study.toml").write_text(text, encoding="utf-8")
        return cli(command, path, *(["--out", tmp_path / "out"] if command == "run" else []))

    ran.out = tmp_path / "out"
    return ran


def test_a_table_worked_by_hand():
    """C is dearer and worse than B. D's ICER of 13,000 exceeds the 7,000 from D to E, so a mix of B and E beats it."""
    costs, effects = np.array([[0, 0], [10_000, 2], [12_000, 1], [23_000, 3], [30_000, 4], [55_000, 5]]).T
    found = ranking(costs, 10 - effects)
    assert found.dominated == ["no", "no", "strict", "extended", "no", "no"]
    assert found.icers[found.frontier[1:]].tolist() == [5000, 10_000, 25_000]


@pytest.mark.parametrize("seed", range(20))
def test_the_frontier_is_what_wins_at_some_price(seed):
    costs, burdens = np.random.default_rng(seed).normal(size=(2, 12))
    found, prices = ranking(costs, burdens), np.geomspace(1e-5, 1e5, 20_000)
    winners = (costs + prices[:, None] * burdens).argmin(axis=1)
    assert list(dict.fromkeys(winners)) == found.frontier
    assert found.icers[found.frontier[1:]] == pytest.approx(prices[1:][np.diff(winners) != 0], rel=2e-3)
    beaten = ((costs < costs[:, None]) & (burdens < burdens[:, None])).any(axis=1)
    assert [own == "strict" for own in found.dominated] == beaten.tolist()


def test_of_two_that_a_solver_cannot_tell_apart_the_first_stands():
    assert ranking(np.array([0, 5, 5 - 1e-7]), np.array([9, 4, 4 - 1e-7])).dominated == ["no", "no", "tie"]


@pytest.mark.slow
def test_every_combination():
    problem = ec.CostEffectiveness(CONTROL, **NAMES, strategies="all")
    table = (result := ec.solve(problem)).table
    assert table["strategy"].tolist() == ["do nothing", "a", "b", "a + b"]
    assert table["dominated"].tolist() == ["no", "no", "strict", "no"]
    expected = [[0, 0, np.nan], [1, 10, 0.1], [2, 4, np.nan], [3, 14, 0.5]]
    assert table[["cost", "averted", "icer"]].to_numpy() == pytest.approx(np.array(expected), abs=1e-4, nan_ok=True)
    assert (result.policies.query("strategy == 'b'")["a"] == 0).all() and result.plot()
    assert ec.CostEffectiveness.from_toml(problem.to_toml()) == problem
    with pytest.raises(ec.InputError, match="Nothing here is uncertain"):
        _ = result.acceptability


@pytest.mark.slow
def test_an_infeasible_strategy_keeps_its_row():
    limited = CONTROL.replace(subject_to=["final(X) <= 12"])
    result = ec.solve(ec.CostEffectiveness(limited, **NAMES, strategies="all"))
    assert result.table.iloc[-1].dropna().to_dict() == {"strategy": "b", "dominated": "infeasible"}
    assert "Doing nothing breaks" in result.warnings[0] and '"b"' in result.warnings[1]


@pytest.mark.slow
def test_acceptability_against_its_closed_form():
    """In the same draws, a beats doing nothing where price * k > 1, and b does where price * 4 > 2."""
    control = CONTROL.replace(model=CONTROL.model.replace(uncertain={"k": {"uniform": [2, 12]}}))
    result = ec.solve(ec.CostEffectiveness(control, **NAMES, strategies="all"))
    curves = result.acceptability.pivot(index="price", columns="strategy", values="probability").drop([0, 0.5])
    a, b = ((12 - 1 / curves.index.to_numpy()) / 10).clip(0, 1), curves.index > 0.5
    expected = np.transpose([a * ~b, a * b, (1 - a) * b, (1 - a) * ~b])
    assert curves[["a", "a + b", "b", "do nothing"]].to_numpy() == pytest.approx(expected, abs=0.005)
    assert result.strategies["a"]["averted"] == pytest.approx(7, abs=0.02) and result.plot()


@pytest.mark.slow
def test_a_studys_scenarios_are_its_strategies(run):
    assert "for the plan and its scenarios" in run(STUDY + SCENARIOS, "check").stdout
    assert "Cost-effectiveness (solved" in run(STUDY + SCENARIOS).stdout
    table = pd.read_csv(run.out / "cost_effectiveness.csv")
    assert table["strategy"].tolist() == ["do nothing", "'=<b>a", "base", "impossible"]
    assert table["icer"][1:3].tolist() == pytest.approx([0.1, 0.5], abs=1e-4) and table["dominated"][3] == "infeasible"
    assert "<b>a" not in (run.out / "report.html").read_text(encoding="utf-8")
    assert not list(run.out.glob("scenarios/*/cost_effectiveness.csv"))


@pytest.mark.slow
def test_with_all_combinations_each_scenario_has_its_own_table(run):
    assert run(STUDY + 'strategies = "all"\n[scenarios.weak]\nmodel.parameters.k = 5').exit_code == 0
    assert pd.read_csv(run.out / "scenarios/weak/cost_effectiveness.csv")["icer"][1] == pytest.approx(0.2, abs=1e-4)


@pytest.mark.slow
def test_both_analyses_follow_a_fit(study):
    study.without("[forecast]").edit("[control]", '[control]\noutcomes = { c = "integral(u)", b = "peak(I)" }')
    with Path(study.path).open("a", encoding="utf-8") as file:
        file.write('\n[sensitivity]\n[cost_effectiveness]\ncost = "c"\nburden = "b"\n')
    assert study.run().exit_code == 0
    found, own = study.result, study.result["cost_effectiveness"]["strategies"]
    assert found["sensitivity"]["values"]["R0"] == pytest.approx(found["fit"]["r0"])
    assert own["the plan"]["burden"] == pytest.approx(found["control"]["outcomes"]["named"]["b"], rel=0.02)
    assert own["do nothing"]["burden"] == pytest.approx(found["control"]["baseline"]["named"]["b"], rel=0.02)
    assert 0 < pd.read_csv(study.out / "acceptability.csv")["probability"].var() < 0.26


@pytest.mark.slow
def test_a_study_may_ask_only_for_sensitivity(run):
    text = '[model]\nuse = "sir"\n[sensitivity]\n[scenarios.slow]\nmodel.parameters.gamma = 0.1'
    assert "R0 to" in run(text, "check").stdout and run(text).exit_code == 0
    table = pd.read_csv(run.out / "scenarios/slow/sensitivity.csv")
    assert list(table) == ["of", "parameter", "index", "lower", "upper"] and table["index"][:2].tolist() == [1, -1]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (STUDY.replace('cost = "spent"', 'cost = "spend"'), "cost_effectiveness.cost: 'spend' is not"),
        (STUDY.replace('cost = "spent"', 'cost = "harm"'), "cost_effectiveness.burden: This is the cost"),
        (STUDY + 'strategies = ["a"]', 'cost_effectiveness.strategies: Write "all"'),
        (STUDY.replace("horizon = 1\nstep = 0.5", "horizon = [1, 2]"), "control.horizon: Strategies are compared"),
        (STUDY + "[scenarios.x]\ncontrol.horizon = 2", "scenarios.x.control.horizon"),
        (STUDY + '[scenarios.x]\ncost_effectiveness.strategies = "all"', "ranked together"),
        (STUDY + '[scenarios."do nothing"]\ncontrol.step = 1', "name of the comparator"),
        (STUDY.split("[control]")[0] + '[cost_effectiveness]\ncost = "a"', "asks for nothing"),
        (STUDY.split("[control]")[0] + "[simulate]\nhorizon = 1\n[cost_effectiveness]", "Add one"),
    ],
    ids=range(9),
)
def test_refusals(run, text, words):
    done = run(text, "check")
    assert done.exit_code != 0 and words in " ".join(done.output.split())


@pytest.mark.slow
def test_the_malaria_example_against_scipy(run):
    assert run((ROOT / "examples/malaria.toml").read_text(encoding="utf-8")).exit_code == 0
    found = json.loads((run.out / "result.json").read_text(encoding="utf-8"))
    policies = pd.read_csv(run.out / "strategy_policies.csv")

    def rates(_, x, nets, treatment, spraying):
        S, E, I, R, Sv, Ev, Iv = x[:7]
        bites, dying = 0.5 * (1 - 0.5 * nets), 0.1 + 0.08 * spraying
        new, bitten, cured = bites * 0.1 * Iv * S / 1e5, bites * 0.1 * Sv * I / 1e5, (0.01 + 0.02 * treatment) * I
        spent = 600 * nets * (1 + nets) + 3000 * spraying * (1 + spraying) + 0.3 * treatment * (1 + treatment) * I
        people = [R / 180 - new, new - E / 12, E / 12 - cured, cured - R / 180]
        return [*people, 2e4 - bitten - dying * Sv, bitten - Ev / 11 - dying * Ev, Ev / 11 - dying * Iv, spent, new]

    for name, policy in policies.groupby("strategy"):
        x = [42e3, 2e3, 20e3, 36e3, 182e3, 9400, 8600, 0, 0]
        for row in policy[["nets", "treatment", "spraying"]].to_numpy():
            x = solve_ivp(rates, (0, 28), x, args=tuple(row), rtol=1e-8).y[:, -1]
        own = found["cost_effectiveness"]["strategies"][name]
        assert [own["cost"], own["burden"]] == pytest.approx(x[7:], rel=1e-4)
    assert policies["strategy"].nunique() == 7
    assert found["sensitivity"]["indices"]["R0"]["sporogony"]["index"] == pytest.approx(-11 / 21 / 2)
