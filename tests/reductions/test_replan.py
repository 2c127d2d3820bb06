"""A plan that will be made again: its decision, its margin, and what it does about a limit that cannot be kept."""

import html
import re
import tomllib

import numpy as np
import pandas as pd
import pytest
from loops import CAP, GOALS, MODEL, TODAY, admissions, beds, fitted
from support import cli, warned

import epicontrol as ec


def weekly(model, **keys):
    return ec.solve(ec.Control(model, **{"horizon": 84, "replan": 7, **GOALS, **keys}))


def test_with_nothing_in_doubt_it_is_the_plain_optimum():
    plan, plain = weekly(MODEL, start=TODAY), weekly(MODEL, start=TODAY, replan=None, step=7)
    assert plan.policy["u"].to_numpy() == pytest.approx(plain.policy["u"], abs=1e-3)
    assert plan.policy["outlook"].tolist() == [0] + 11 * [1]
    assert plan.decision == {"u": plan.policy["u"][0]} and plan.review_by == 42 and plan.probability is None
    assert plan.message.startswith("Until day 42, set u to") and "outlook" in plan.message


def test_the_margin_is_what_draws_still_gain_under_the_strongest_measures():
    plan = weekly(fit := fitted())
    weeks = [*plan.policy["u"][:2], 0.8, 0.8, 0.8]
    best = beds(weeks, **fit.parameters)
    gains = np.array([beds(weeks, beta=beta, I0=first) - best for beta, first in fit.draws.to_numpy()[:400, :2]])
    margin = CAP - beds(plan.policy["u"], **fit.parameters)[5 * 71 :].max()
    assert margin == pytest.approx(np.quantile(gains, 0.99, axis=0).max(), rel=0.2)
    assert plan.probability > 0.99 and plan.bands["time"].max() == 42
    assert weekly(fit, probability=False).objective < plan.objective


@pytest.mark.parametrize("limit", ["H <= 2000", "peak(H) <= 2000", "2000 >= H"])
def test_an_excess_that_cannot_be_helped_is_as_small_and_brief_as_under_the_strongest_measures(limit):
    plan = weekly(MODEL, start=52, subject_to=[limit])
    ours, least = beds(plan.policy["u"], 52), beds([0.8] * 12, 52)
    assert plan.status == "feasible" and warned(plan, "can no longer be kept") and least.max() > 1.1 * CAP
    assert ours.max() == pytest.approx(least.max(), rel=2e-3)
    assert np.sum(ours > 1.005 * CAP) == pytest.approx(np.sum(least > 1.005 * CAP), abs=3)
    assert ours[-3 * 71 :].max() == pytest.approx(CAP, rel=0.005)


def test_a_budget_stays_hard_though_the_cap_cannot_be_kept():
    plan = weekly(MODEL, start=45, subject_to=["H <= 2000", "integral(u) <= 20"])
    assert plan.status == "feasible" and 7 * plan.policy["u"].sum() == pytest.approx(20, rel=1e-3)
    assert CAP < beds(plan.policy["u"], 45).max() < beds([20 / 84] * 12, 45).max()


def test_later_plans_cannot_mend_faster_than_max_change_allows():
    slow = weekly(fitted(), policy={"u": {"max_change": 0.2}})
    assert np.abs(np.diff(slow.policy["u"], prepend=0)).max() <= 0.2 + 1e-9
    assert slow.margins["H <= 2000"].values.max() > 1.1 * weekly(fitted()).margins["H <= 2000"].values.max()


def test_the_report_gives_the_line_that_next_weeks_study_needs(tmp_path):
    earlier = {"u": {"bounds": [0, 0.8], "history": {"steps": [["2026-03-20", 0.01]]}}}
    rows = pd.DataFrame(admissions()).assign(day=pd.date_range("2026-03-01", periods=TODAY))
    problem = fitted().problem.replace(model=MODEL.replace(start=None, controls=earlier), data=rows)
    (study := tmp_path / "study.toml").write_text(
        ec.Control(ec.solve(problem), horizon=56, replan=7, **GOALS).to_toml()
    )
    assert cli("run", study, "--out", tmp_path / "out").exit_code == 0
    line = re.search("<code>(u = .*?)</code>", (tmp_path / "out/report.html").read_text(encoding="utf-8"))[1]
    (first, was), (today, decided) = tomllib.loads(html.unescape(line))["u"]["history"]["steps"]
    assert (str(first), was, str(today)) == ("2026-03-20", 0.01, "2026-04-04")
    assert decided == pytest.approx(pd.read_csv(tmp_path / "out/policy.csv")["u"][0], abs=1e-3)


@pytest.mark.parametrize(
    ("keys", "key", "words"),
    [
        ({"step": 5}, "replan", "whole number"),
        ({"replan": 84}, "replan", "before the next"),
        ({"horizon": [20, 80]}, "horizon", "fixed end"),
        ({"choose": {"effect": [0.5, 1]}}, "choose", "set once"),
        ({"policy": {"u": {"window": 14}}}, "policy", "comes once"),
        ({"start": 10}, "start", "today's rows"),
    ],
)
def test_what_cannot_be_planned_again_is_refused(keys, key, words):
    with pytest.raises(ec.InputError, match=words) as error:
        weekly(fitted(), **keys)
    assert error.value.key[0] == key


def test_under_a_tight_budget_later_plans_can_do_at_least_what_the_outlook_does():
    fit = fitted()
    spent = 7 * weekly(fit, replan=None, step=7).policy["u"].sum()
    plan = weekly(fit, subject_to=[*GOALS["subject_to"], f"integral(u) <= {1.02 * spent}"])
    held = [beds(plan.policy["u"], beta=beta, I0=first).max() <= CAP for beta, first in fit.draws.to_numpy()[:200, :2]]
    assert plan.probability >= np.mean(held) - 0.03 > 0.9


def test_a_loose_budget_does_not_make_a_weeks_delay_look_fatal():
    """Later plans may spend it at once, and need not spread it evenly."""
    fit, limits = fitted(), ["H <= 900"]
    free, budgeted = (weekly(fit, subject_to=own) for own in (limits, [*limits, "integral(u) <= 46"]))
    later = [0, 0.8, 0.8, *[0.55] * 9]
    held = np.mean([beds(later, beta=beta, I0=first).max() <= 909 for beta, first in fit.draws.to_numpy()[:200, :2]])
    assert 7 * sum(later) <= 46 and 0.2 < held < 0.99
    assert held - 0.07 < budgeted.baseline["probability"] <= free.baseline["probability"] + 0.01
