"""The examples that are Python scripts."""

import runpy

import pytest
from support import ROOT

pytestmark = pytest.mark.slow


def test_the_promise_holds_and_has_a_cost():
    found = runpy.run_path(ROOT / "examples/own_constraint.py")
    plan, free = found["plan"], found["free"]
    assert plan.status == "optimal"
    assert plan.policy.query("time >= 56")["u"].diff().max() < 1e-6 < free.policy.query("time >= 56")["u"].diff().max()
    assert plan.objective > 1.2 * free.objective
    assert plan.trajectory["I"].max() < 15_015
