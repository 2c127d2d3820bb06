"""The examples that are Python scripts."""

import runpy

import numpy as np
import pytest
from support import ROOT, scipy_sir

pytestmark = pytest.mark.slow


def test_the_promise_holds_and_has_a_cost():
    found = runpy.run_path(ROOT / "examples/own_constraint.py")
    plan, free = found["plan"], found["free"]
    assert plan.status == "optimal"
    assert plan.policy.query("time >= 56")["u"].diff().max() < 1e-6 < free.policy.query("time >= 56")["u"].diff().max()
    assert plan.objective > 1.2 * free.objective
    assert plan.trajectory["I"].max() < 15_015


def test_planning_once_and_planning_every_week_both_keep_the_cap():
    policies = runpy.run_path(ROOT / "examples/replanning.py")["policies"]
    found, times = policies(0, end=49), np.linspace(0, 49, 491)
    once, weekly = (scipy_sir(times, 0.4, 0.2, 50, 1e6, policy)[1].max() for policy in found.values())
    assert max(weekly, once) < 1.01 * 20_000
