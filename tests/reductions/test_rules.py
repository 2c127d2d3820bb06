"""Trigger rules, against a loop over SciPy's integrator and a grid of thresholds."""

import numpy as np
import pytest
from loops import CAP, GOALS, MODEL, TODAY, N, admissions, fitted, past, stretch
from support import cli

import epicontrol as ec
from epicontrol.inference.worlds import Worlds
from epicontrol.problems.description import Decisions

NAMED = MODEL.replace(parameters={**MODEL.parameters, "high": 500, "low": 100})


def ruled(model, rule, **keys):
    return ec.Control(model, **{"start": TODAY, "horizon": 140, "step": 7, "policy": {"u": rule}, **GOALS, **keys})


def by_scipy(on, off, level, duration=0, gap=0, lag=0, weeks=20):
    """Each week's value of u, and the highest H. The conditions read the run so far."""
    run, values, is_on, since = past(), [], False, -np.inf
    for week in range(weeks):
        if (on(run) or (is_on and not off(run))) != is_on and week - since >= (duration if is_on else gap):
            is_on, since = not is_on, week
        values.append(level * is_on)
        run = np.hstack([run, stretch(run[:, -1], 7, values[week - lag] if week >= lag else 0)[:, 1:]])
    return values, run[3].max()


@pytest.mark.parametrize(
    ("rule", "expected"),
    [
        ({"on": "H >= 400", "level": 0.7}, (lambda x: x[3, -1] >= 400, lambda x: True, 0.7)),
        ({"on": "400 < H", "off": "I < 9000"}, (lambda x: x[3, -1] > 400, lambda x: x[2, -1] < 9000, 0.8)),
        (
            {"on": "I ≥ 12000", "min_duration": 28, "min_gap": 21},
            (lambda x: x[2, -1] >= 12000, lambda x: True, 0.8, 4, 3),
        ),
        ({"on": "new(admission) >= 300"}, (lambda x: x[4, -1] - x[4, -71] >= 300, lambda x: True, 0.8)),
    ],
)
def test_a_rule_switches_as_a_loop_over_scipy_does(rule, expected):
    problem, (values, highest) = ruled(MODEL, rule, subject_to=["H <= 9000"]), by_scipy(*expected)
    plan = ec.solve(problem)
    assert plan.policy["u"].tolist() == values and np.count_nonzero(np.diff(values)) > 3
    assert plan.outcomes["peak"]["H"] == pytest.approx(highest, rel=1e-4)
    worlds = Worlds(problem.describe(), None, 0)
    (batch,) = worlds.runs(worlds.best, Decisions(by_rule=True), ["u"])
    assert batch.values["u"][0][batch.mean.index(plan.policy["time"])].tolist() == pytest.approx(values)


def test_a_delayed_control_follows_its_rule_in_a_batch_as_it_does_alone():
    late = MODEL.replace(flows={**MODEL.flows, "infection: S -> E": "beta * (1 - delay(u, 7)) * S * I / N"})
    problem = ruled(late, {"on": "H >= 300"}, subject_to=[])
    values, highest = by_scipy(lambda x: x[3, -1] >= 300, lambda x: True, 0.8, lag=1)
    worlds = Worlds(problem.describe(), None, 0)
    (batch,) = worlds.runs(worlds.best, Decisions(by_rule=True), ["H"], np.arange(35, 175, 0.5))
    assert batch.values["H"].max() == pytest.approx(highest, rel=1e-3)
    assert ec.solve(problem).policy["u"].tolist() == values


def on_a_grid(high, low, level):
    """The cost of each rule that keeps the cap, by Runge-Kutta steps written out here."""
    x, on, cost, top = past()[:4, -1:] + 0 * high, np.zeros(len(high), bool), 0, 0

    def slopes(x):
        infection = 0.51 * (1 - level * on) * x[0] * x[2] / N
        return np.array([-infection, infection - x[1] / 3, x[1] / 3 - x[2] / 4, 0.005 * x[2] - x[3] / 8])

    for _ in range(20):
        on = (x[3] >= high) | (on & (x[3] > low))
        cost = cost + 7 * (level * on) ** 2
        for _ in range(14):
            b = slopes(x + (a := slopes(x)) / 4)
            x = x + (a + 2 * b + 2 * (c := slopes(x + b / 4)) + slopes(x + c / 2)) / 12
            top = np.maximum(top, x[3])
    return cost[top <= CAP]


@pytest.mark.parametrize("levels", [[0.7], np.linspace(0.4, 0.8, 81)], ids=["thresholds", "and the level"])
def test_a_chosen_rule_is_within_one_percent_of_the_best_on_a_fine_grid(levels):
    model, along = (
        NAMED.replace(parameters={**NAMED.parameters, "level": 0.7}),
        np.linspace(50, 2000, 200 if len(levels) == 1 else 40),
    )
    choose = {"high": [50, 2000], "low": [50, 2000]} | ({"level": [0.4, 0.8]} if len(levels) > 1 else {})
    plan = ec.solve(ruled(model, {"on": "H >= high", "off": "H <= low", "level": "level"}, choose=choose))
    best = on_a_grid(*map(np.ravel, np.meshgrid(along, along, levels))).min()
    high, low, level = ({"level": 0.7, **plan.chosen}[name] for name in ("high", "low", "level"))
    values, highest = by_scipy(lambda x: x[3, -1] >= high, lambda x: x[3, -1] <= low, level)
    assert plan.status == "optimal" and plan.policy["u"].tolist() == values and highest <= 1.001 * CAP
    assert plan.optimum.objective < plan.objective <= 1.01 * best
    assert plan.rule.startswith(f"Every 7 days, set u to {level:g} if H >= ") and plan.message.startswith(plan.rule)
    assert f"against {plan.optimum.objective:.3g}" in plan.message


@pytest.mark.slow
def test_a_rule_on_noisy_rows_holds_as_often_as_it_says():
    fit = ec.solve(fitted().problem.replace(model=NAMED))
    rule = {"on": "admitted >= high", "level": 0.6}
    plan = ec.solve(ruled(fit, rule, horizon=70, choose={"high": [10, 200]}, probability=0.9))
    random, held, size = np.random.default_rng(0), [], fit.columns["admitted"]["sd"] ** -2
    for beta, first in fit.draws.to_numpy()[:500, :2]:
        run, row, highest = past(TODAY, beta, first), admissions()["admitted"][-1], 0
        for _ in range(10):
            run = stretch(run[:, -1], 7, 0.6 * (row >= plan.chosen["high"]), beta)
            row = random.negative_binomial(size, size / (size + run[4, -1] - run[4, -11]))
            highest = max(highest, run[3].max())
        held.append(highest <= 1.01 * CAP)
    assert 0.9 <= plan.probability < 0.95 and np.mean(held) == pytest.approx(plan.probability, abs=0.04)


@pytest.mark.parametrize("signal", ["admitted", "new(admission)"])
def test_a_rule_reads_rows_late_if_they_come_late(signal):
    def switched_on(**reporting):
        rule = {"on": f"{signal} >= 150", "min_duration": 20}
        plan = ec.solve(ruled(fitted(**reporting), rule, step=1, horizon=40, subject_to=[], probability=False))
        return plan.policy.query("u > 0")["time"].iloc[0], plan.problem.model.parameters

    for late in (0, 4):
        day, values = switched_on(incomplete=late)
        rows = np.diff(past(70, values["beta"], values["I0"])[4, ::10])
        assert day == 1 + np.argmax(rows >= 150) + late


def test_each_stratum_follows_its_own_rule():
    controls = {"u": {"bounds": [0, 0.8], "per": "stratum"}}
    model = MODEL.replace(strata=["a", "b"], parameters={**MODEL.parameters, "I0": [150, 10]}, controls=controls)
    policy = ec.solve(ruled(model, {"on": "H >= 400"}, subject_to=[], horizon=70, minimize="integral(sum(u))")).policy
    for label, first in (("a", 150), ("b", 10)):
        alone = ec.solve(ruled(MODEL.with_values(I0=first), {"on": "H >= 400"}, subject_to=[], horizon=70))
        assert policy[f"u[{label}]"].tolist() == alone.policy["u"].tolist()


def test_a_spell_that_the_history_began_is_completed():
    model = MODEL.replace(controls={"u": {"bounds": [0, 0.8], "history": {"steps": [[28, 0.8]]}}})
    plan = ec.solve(ruled(model, {"on": "H >= 1e6", "min_duration": 21}, subject_to=[], horizon=28))
    assert plan.policy["u"].tolist() == [0.8, 0.8, 0, 0]


def test_a_rule_that_comes_too_late_is_infeasible_and_says_how_far(tmp_path):
    (study := tmp_path / "study.toml").write_text(ruled(MODEL, {"on": "H >= 1900"}).to_toml())
    done, highest = cli("run", study, "--out", tmp_path), by_scipy(lambda x: x[3, -1] >= 1900, lambda x: True, 0.8)[1]
    assert done.exit_code == 3 and f"H reaches {highest:,.0f}" in " ".join(done.output.split())


@pytest.mark.parametrize(
    ("rule", "keys", "words"),
    [
        ({"on": "H"}, {}, "one comparison"),
        ({"on": "H >= 5 and I >= 3"}, {}, "use min"),
        ({"on": "peak(H) >= 5"}, {}, "as they stand"),
        ({"on": "Hosp >= 5"}, {}, "not declared"),
        ({"on": "N >= 5"}, {}, "fixed numbers"),
        ({"off": "H <= 5"}, {}, "Say when it acts"),
        ({"on": "H >= 5", "level": 60}, {}, "outside the bounds"),
        ({"on": "H >= 5", "levels": [0, 0.5]}, {}, "either off or at its level"),
        ({"on": "H >= 5", "min_duration": 10}, {}, "whole number"),
        ({"on": "H >= 5"}, {"step": None}, "Say how often"),
    ],
)
def test_a_slip_in_a_rule_is_refused(rule, keys, words):
    with pytest.raises(ec.InputError, match=words) as error:
        ruled(MODEL, rule, **keys)
    assert error.value.key[:2] == ("policy", "u")
