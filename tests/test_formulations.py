import json

import numpy as np
import pandas as pd
import pytest
from scenario_support import solved_scenarios
from support import ROOT, cli

import epicontrol as ec

pytestmark = pytest.mark.slow

# Optima by hand-written multiple shooting. Where a source used Euler steps, they differ from its figure.
ANSWERS = {
    "tuberculosis": pytest.approx(5152.0759, rel=1e-6),
    "lockdown-euler": pytest.approx(0.594513, abs=5e-6),
    "lockdown-ode": pytest.approx(0.594903, abs=1e-6),
}
# Strategies A to E: the published sums, and the differential equations' optima by the same hand-written code.
DENGUE = {
    "euler": [2_522_947.91, 20_192_511.11, 2_478_596.76, 2_464_220.60, 2_440_309.69],
    "ode": [1_241_859.6, 10_095_706.2, 1_220_648.8, 1_213_182.4, 1_201_967.1],
}


PLANS = [ROOT / "formulations" / f"{stem}.toml" for stem in ANSWERS]


@pytest.mark.parametrize("path", PLANS, ids=lambda path: path.stem)
def test_every_plan_gives_its_answer(path, tmp_path):
    assert cli("run", path, "--out", tmp_path).exit_code == 0
    result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert result["control"]["status"] == "optimal"
    assert result["control"]["objective"] == ANSWERS[path.stem]
    assert {figure["agrees"] for figure in result["published"].values()} == {True}
    assert "Beside the published figures" in (tmp_path / "report.html").read_text(encoding="utf-8")
    if path.stem.startswith("lockdown"):
        policy = pd.read_csv(tmp_path / "policy.csv")
        locked = policy["time"][policy["u"] > 0.499]
        assert locked.iloc[0] == pytest.approx(14.2, abs=0.2)
        assert len(locked) in (199, 200) and np.diff(locked).max() < 0.11


@pytest.mark.parametrize("backend", ["casadi", "pyomo"])
def test_the_euler_lockdown_really_is_below_the_published_figure(backend):
    problem = ec.Control.from_toml((ROOT / "formulations/lockdown-euler.toml").read_text(encoding="utf-8"))
    policy, s, i = ec.solve(problem, {"backend": backend}).policy["u"], 0.99, 0.01
    for u in policy:
        infection = 0.5 * (1 - u) * s * i
        s, i = s - 0.1 * infection, i + 0.1 * (infection - 0.25 * i)
    assert 0.1 * policy.sum() <= 10 + 1e-6
    assert 0.99 - s == pytest.approx(0.5945106, abs=1e-7)


@pytest.mark.parametrize("dynamics", DENGUE)
def test_the_five_dengue_strategies(dynamics):
    _, found = solved_scenarios(ROOT / f"formulations/dengue-{dynamics}.toml")
    used = ["u1 u4", "u2 u3", "u1 u3 u4", "u1 u2 u4", "u1 u2 u3 u4"]
    for (scenario, (plan,)), optimum, controls in zip(found.values(), DENGUE[dynamics], used, strict=True):
        assert (plan.status, plan.objective) == ("optimal", pytest.approx(optimum, rel=1e-6))
        assert [name for name in plan.policy.columns[1:] if plan.policy[name].any()] == controls.split()
        assert scenario.study.published.compare({"control": plan.to_dict()})["control.objective"]["agrees"]


def test_the_quickest_eradication(tmp_path):
    assert cli("run", ROOT / "formulations/quickest-eradication.toml", "--out", tmp_path).exit_code == 0
    assert list(pd.read_csv(tmp_path / "scenarios.csv")["objective"]) == pytest.approx([3.518495, 2.058234], rel=1e-4)
