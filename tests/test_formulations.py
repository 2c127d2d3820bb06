import json

import numpy as np
import pandas as pd
import pytest
from support import ROOT, cli

import epicontrol as ec

# Optima by hand-written multiple shooting. Where a source used Euler steps, they differ from its figure.
ANSWERS = {
    "tuberculosis": pytest.approx(5152.0759, rel=1e-6),
    "lockdown-euler": pytest.approx(0.594513, abs=5e-6),
    "lockdown-ode": pytest.approx(0.594903, abs=1e-6),
    "dengue-euler": pytest.approx(2_440_309.69, rel=1e-6),
    "dengue-ode": pytest.approx(1_201_967.1, rel=1e-6),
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
