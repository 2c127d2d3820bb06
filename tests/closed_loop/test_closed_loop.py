"""Strategies in simulated worlds. SciPy replays what was done in each."""

import json
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pytest
from loops import CAP, GOALS, MODEL, TODAY, admissions, beds, fitted, past
from support import cli, warned

import epicontrol as ec
from epicontrol import fitting
from epicontrol.closed_loop.planner import Planner


def control(model=None, **keys):
    return ec.Control(model or fitted(), **{"start": TODAY, "horizon": 42, "step": 7, "replan": 7, **GOALS, **keys})


def tried(problem=None, executor=None, **keys):
    return ec.solve(ec.ClosedLoop(problem or control(), **{"worlds": 1, **keys}), executor=executor)


def tables_seen(monkeypatch):
    seen, fit = [], fitting.plain_fit
    monkeypatch.setattr(fitting, "plain_fit", lambda problem, settings: seen.append(problem) or fit(problem, settings))
    return seen


@pytest.mark.parametrize("replan", [7, None])
def test_each_worlds_figures_are_those_of_its_constants_and_its_policy(replan):
    result = tried(control(replan=replan), worlds=3, world={"uncertain": {"effect": {"uniform": [0.7, 1]}}})
    assert list(result.worlds)[:7] == ["world", "beta", "I0", "effect", "objective", "held", "clairvoyant"]
    for world in result.worlds.itertuples():
        u = result.world_policies.query(f"world == {world.world}")["u"]
        values = {"beta": world.beta, "I0": world.I0, "effect": world.effect}
        highest, known = beds(u, **values).max(), ec.solve(control(MODEL.with_values(**values), replan=None))
        assert world.excess == pytest.approx(max(highest / CAP - 1, 0), abs=1e-4)
        assert world.held == (highest <= 1.01 * CAP) and world.objective == pytest.approx(7 * u @ u)
        assert world.clairvoyant == pytest.approx(known.objective, rel=1e-3)
    assert result.cost_ratio == np.median(result.worlds["objective"] / result.worlds["clairvoyant"])
    assert result.world_policies.groupby("time")["u"].nunique().tolist() == [1] + 5 * [3 if replan else 1]


@pytest.mark.parametrize("stochastic", [False, True])
@pytest.mark.parametrize("keys", [{}, {"policy": {"u": {"on": "admitted >= 90"}}}], ids=["plans", "rule"])
def test_changing_a_worlds_future_changes_no_earlier_decision(stochastic, keys):
    def policy(later):
        world = {"stochastic": stochastic, "parameters": {"effect": {"steps": [[0, 1], [49, later]]}}}
        return tried(control(horizon=56, **keys), world=world).world_policies.set_index("time")["u"]

    usual, changed = policy(1), policy(0.5)
    assert usual.loc[:49].tolist() == changed.loc[:49].tolist() and changed.sum() > usual.sum()


def test_the_planner_sees_the_real_rows_and_then_the_worlds_with_the_fits_noise(monkeypatch):
    problem, seen = control(horizon=28, subject_to=["H <= 1e6"]), tables_seen(monkeypatch)
    worlds, residuals, sd = tried(problem, worlds=6).worlds, [], fitted().columns["admitted"]["sd"]
    assert [own.data.rows[-1] for own in seen] == 6 * [42, 49, 56]
    for world, last in zip(worlds.itertuples(), seen[2::3], strict=True):
        rows, means = last.data.numbers("admitted"), np.diff(past(56, world.beta, world.I0)[4, ::10])[TODAY:]
        assert rows[:TODAY].tolist() == admissions()["admitted"].tolist()
        residuals += list((rows[TODAY:] - means) / np.sqrt(means + (sd * means) ** 2))
    assert abs(np.mean(residuals)) < 0.25 and np.std(residuals) == pytest.approx(1, abs=0.2)


def test_rows_come_in_as_late_and_as_unfinished_as_the_fit_says(monkeypatch):
    shares, means = (0.2, 0.5, 0.3), np.diff(past(56)[4, ::10])
    final = np.convolve(means, shares)[:56]
    rows = {"day": np.arange(1, TODAY + 1), "admitted": final[:TODAY] * np.r_[np.ones(TODAY - 2), 0.8, 0.4]}
    observe = {"admitted": {"value": "new(admission)", "delay": shares, "incomplete": [0.4, 0.8]}}
    fit = ec.solve(ec.Fit(MODEL, rows, observe=observe, estimate={"beta": (0, 2)}))
    seen = tables_seen(monkeypatch)
    assert tried(control(fit, horizon=21, subject_to=["H <= 1e6"])).failed_solves == 0
    assert seen[-1].data.numbers("admitted") == pytest.approx(final[:49] * np.r_[np.ones(47), 0.8, 0.4], rel=0.01)


def test_a_planner_who_sees_the_state_of_a_known_world_keeps_to_the_optimum_and_to_its_budget():
    problem = control(MODEL, minimize="integral(I) / 1e4", subject_to=["integral(u) <= 10"])
    result = tried(problem)
    assert result.held == 1 and result.cost_ratio == pytest.approx(1, abs=1e-3) and result.failed_solves == 0
    assert 7 * result.world_policies["u"].sum() == pytest.approx(10, rel=1e-3)


def test_a_cap_that_has_been_passed_does_not_ratchet_up():
    result = tried(control(MODEL, start=52, horizon=98))
    ours, least = beds(result.world_policies["u"], 52), beds([0.8] * 14, 52)
    assert (
        result.held == 0 and np.isnan(result.worlds["clairvoyant"][0]) and warned(result, "even with that world known")
    )
    assert np.sum(ours > 1.01 * CAP) == pytest.approx(np.sum(least > 1.01 * CAP), abs=3)


def test_a_limit_whose_time_is_over_is_dropped():
    result = tried(control(MODEL, subject_to=[{"limit": "H <= 900", "during": [35, 56]}, "H <= 4000"]))
    assert result.held == 1 and result.cost_ratio == pytest.approx(1, abs=2e-3) and result.failed_solves == 0


def test_a_failed_solve_keeps_the_last_plan_and_is_counted(monkeypatch):
    def fail(*_):
        raise ec.SolveError("It did not converge.")

    monkeypatch.setattr(Planner, "plan", fail)
    result = tried(worlds=2)
    assert result.failed_solves == 10 and warned(result, "10 of 10", "It did not converge.")
    assert result.world_policies["u"].tolist() == 2 * result.plan.policy["u"].tolist()


def test_stochastic_worlds_of_many_people_stay_near_the_mean_equations():
    problem = control(MODEL, replan=None, outcomes={"top": "peak(H)", "left": "final(S)"})
    result = tried(problem, worlds=8, world={"stochastic": True})
    assert (result.worlds["left"] % 1 == 0).all() and result.worlds["left"].nunique() == 8
    assert result.worlds["top"].mean() == pytest.approx(CAP, rel=0.05)
    assert result.worlds["objective"].to_numpy() == pytest.approx(result.plan.objective)


def test_rates_that_vary_drift_in_the_worlds_and_are_fitted_again():
    fit = ec.solve(fitted().problem.replace(estimate={"I0": (1, 1e4)}, varying={"beta": (0, 2)}, step=7))
    result = tried(control(fit, horizon=21, subject_to=["H <= 1000"]), worlds=2)
    assert result.failed_solves == 0 and result.worlds["clairvoyant"].nunique() == 2


@pytest.mark.slow
def test_worlds_are_the_same_on_any_executor_and_however_many_there_are():
    plan = ec.solve(control(horizon=28))
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        spread = tried(plan, pool, worlds=3)
    pd.testing.assert_frame_equal(spread.worlds[:2], tried(plan, worlds=2).worlds, check_exact=True)


@pytest.mark.slow
def test_a_study_compares_strategies_in_the_same_worlds_and_resumes(tmp_path):
    scenarios = '[scenarios.once]\ncontrol.replan = false\n[scenarios.rule]\ncontrol.policy.u = { on = "H >= 1900" }\n'
    (study := tmp_path / "study.toml").write_text(ec.ClosedLoop(control(), worlds=2).to_toml() + scenarios)
    out = tmp_path / "out"
    assert cli("run", study, "--out", out).exit_code == 3  # The rule comes too late, and is tried all the same.
    base, once, rule = (pd.read_csv(out / own / "worlds.csv") for own in (".", "scenarios/once", "scenarios/rule"))
    assert base["beta"].equals(once["beta"]) and base["beta"].equals(rule["beta"]) and not rule["held"].any()
    assert rule["clairvoyant"].to_numpy() == pytest.approx(base["clairvoyant"])
    saved = json.loads((out / "result.json").read_text())["closed_loop"]
    assert (saved["held"], saved["cost_ratio"]) == pytest.approx(
        (base["held"].mean(), np.median(base["objective"] / base["clairvoyant"]))
    )
    assert pd.read_csv(out / "scenarios.csv")["closed_loop.held"].tolist() == [
        own["held"].mean() for own in (base, once, rule)
    ]
    assert "The worlds under each strategy" in (out / "report.html").read_text(encoding="utf-8")
    assert "Resumed" in cli("run", study, "--out", out).output and base.equals(pd.read_csv(out / "worlds.csv"))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"worlds": 9000}, "9,000 worlds and takes 54,000 plans"),
        ({"world": {"stochastik": True}}, "stochastic"),
        ({"world": {"parameters": {"efect": 0.7}}}, "Nothing reads efect"),
        ({"world": {"parameters": {"I0": 7}}}, "only initial values"),
        ({"world": {"controls": {"u": [0, 1]}}}, "share this"),
        ({"world": {"flows": {"H -> R": "H / stay"}}}, "'stay' is not declared"),
    ],
)
def test_a_slip_or_a_trial_that_is_too_large_is_refused(keys, words):
    with pytest.raises(ec.InputError, match=words) as error:
        ec.ClosedLoop(control(), **keys)
    assert error.value.key[0] == next(iter(keys))


def test_a_world_s_own_steps_jump_though_the_fitted_rate_that_they_replace_is_linear():
    fit = ec.solve(fitted().problem.replace(estimate={}, varying={"beta": (0, 2)}, step=7))
    world = {"parameters": {"beta": {"steps": [[0, 0.5], [49, 0.3]]}}}
    trial = ec.ClosedLoop(ec.Control(fit, horizon=28, step=7, **GOALS), world=world)
    assert fit.model.parameters["beta"].linear and trial.in_worlds(fit.model).parameters["beta"].at(42) == 0.5
