"""Shaped plans, against brute force and SciPy."""

import json
import subprocess
import sys
from itertools import groupby, product

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq
from support import ROOT, TRANSCRIPTIONS, capped, cli, replay, scipy_sir, sir

import epicontrol as ec
from epicontrol.reductions import levels

SLOW = {"beta": 1.0, "gamma": 0.4}
ON_OFF = {"levels": [0, 0.5]}


def shaped(shape, model=None, **keys):
    return capped(model or sir(parameters=SLOW), **{"step": 4, "policy": {"u": shape}, **keys})


def vaccinating(policy, **keys):
    model = sir(parameters=SLOW, controls={"v": [0, 0.05]}, flows={"S -> R": "v * S"})
    return capped(model, **{"step": 8, "minimize": "integral(u**2 + 100 * v**2)", "policy": policy, **keys})


def runs(values):
    return [(level, len(list(own))) for level, own in groupby(values)]


def published(name):
    return ec.Control.from_toml((ROOT / f"formulations/{name}.toml").read_text(encoding="utf-8"))


def peaks(schedules, step, last=None):
    """The highest I under each row of values of u, by small Runge-Kutta steps."""
    x, top = np.tile([[761.0], [2.0]], len(schedules)), 0

    def rates(x, u):
        infection = (1 - u) * x[0] * x[1] / 763
        return np.array([-infection, infection - 0.4 * x[1]])

    for u, h in zip(schedules.T, [step / 80] * (schedules.shape[1] - 1) + [(last or step) / 80], strict=True):
        for _ in range(80):
            k2 = rates(x + h / 2 * (k1 := rates(x, u)), u)
            k4 = rates(x + h * (k3 := rates(x + h / 2 * k2, u)), u)
            x = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
            top = np.maximum(top, x[1])
    return top


def test_a_fixed_policy_is_only_simulated():
    rows = [(0, 0), (2.5, 0.5), (17, 0)]
    plan = ec.solve(shaped({"fixed": {"steps": rows[1:]}}, step=None, subject_to=["I <= 150"]))
    assert (plan.status, plan.search) == ("feasible", "none")
    assert plan.policy.to_numpy().tolist() == [list(row) for row in rows]
    assert plan.objective == pytest.approx(14.5 * 0.25)
    assert plan.outcomes["limits"]["I <= 150"]["value"] == pytest.approx(replay(plan, **SLOW)[2].max(), rel=1e-5)
    assert plan.baseline["peak"]["I"] == pytest.approx(scipy_sir(np.linspace(0, 40, 4001), **SLOW)[1].max(), rel=1e-5)


def test_a_fixed_policy_that_breaks_a_limit_says_by_how_much():
    plan = ec.solve(shaped({"fixed": 0.1, **ON_OFF, "min_duration": 8}))
    assert plan.status == "infeasible" and 'The fixed policy breaks "I <= 100"' in plan.message
    assert plan.nearest == {"I <= 100": pytest.approx(peaks(np.full((1, 10), 0.1), 4)[0], rel=1e-4)}


@pytest.mark.slow
@pytest.mark.parametrize("method", [None, "sweep"])
def test_a_fixed_control_acts_as_a_parameter_would(method):
    goal = {"minimize": "integral(u**2 + I / 100)", "subject_to": [], "step": 8}
    plan = ec.solve(vaccinating({"v": {"fixed": 0.01}}, **goal), method)
    same = ec.solve(capped(sir(parameters=SLOW, flows={"S -> R": "0.01 * S"}), **goal))
    assert plan.objective == pytest.approx(same.objective, rel=1e-4) and set(plan.policy["v"]) == {0.01}


@pytest.mark.slow
@pytest.mark.parametrize("method", [*TRANSCRIPTIONS[:2], {"name": "shooting", "kind": "single"}])
def test_max_change_holds_from_the_value_before_the_plan(method):
    model = sir(parameters=SLOW, controls={"u": {"bounds": [0, 0.8], "history": {"steps": [[2, 0.6]]}}})
    plan = ec.solve(shaped({"max_change": 0.1}, model, start=6, step=2), method)
    assert plan.status == "optimal" and np.abs(np.diff(plan.policy["u"], prepend=0.6)).max() <= 0.1
    assert plan.policy["u"][:3].tolist() == pytest.approx([0.5, 0.4, 0.3], abs=1e-5)
    rows = [(0, 0), (2, 0.6), *plan.policy.to_numpy()]
    assert scipy_sir(np.linspace(0, 46, 4001), **SLOW, policy=rows)[1].max() == pytest.approx(100, rel=1e-3)


def test_the_nearest_plan_under_max_change_is_the_steepest_ramp():
    plan = ec.solve(shaped({"max_change": 0.03}))
    assert plan.nearest == {"I <= 100": pytest.approx(peaks(0.03 * np.arange(1, 11)[None], 4)[0], rel=1e-3)}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("length", "start", "sigma", "peak"), [(13.573034, 88.9788, 0, 0.1853874), (58.825843, 81.7804, 0.44091, 0.0990485)]
)
def test_the_published_windows(length, start, sigma, peak):
    plan = ec.solve(published("peak-window").replace(policy={"u": {"window": length}}))
    (_, before), (begins, level), (ends, after) = plan.policy.to_numpy()
    assert plan.status == "optimal" and plan.objective == pytest.approx(peak, abs=1e-5)
    assert begins == pytest.approx(start, abs=0.05) and 1 - level == pytest.approx(sigma, abs=0.005)
    assert (before, after, ends - begins) == (0, 0, pytest.approx(length, abs=1e-12))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "search"), [("peak-window", "window"), ("school-closure", "enumeration")])
def test_the_formulations_agree_with_their_figures(name, search, tmp_path):
    assert cli("run", ROOT / f"formulations/{name}.toml", "--out", tmp_path).exit_code == 0
    result = json.loads((tmp_path / "result.json").read_text(encoding="utf-8"))
    assert (result["control"]["status"], result["control"]["search"]) == ("optimal", search)
    assert {figure["agrees"] for figure in result["published"].values()} == {True}
    if name == "school-closure":
        assert runs(pd.read_csv(tmp_path / "policy.csv")["closed"]) == [(0, 3), (1, 5), (0, 22)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cap", "least", "weeks", "smooth"), [(0.06, 0, 5, 2.37), (0.07, 0, 2, 1.72), (0.07, 21, 3, 1.72)]
)
def test_the_other_school_closures(cap, least, weeks, smooth):
    problem = published("school-closure")
    shape = problem.policy["closed"].replace(min_duration=least)
    plan = ec.solve(problem.replace(subject_to=[f"I <= {cap}"], policy={"closed": shape}))
    assert (plan.status, plan.policy["closed"].sum()) == ("optimal", weeks)
    assert plan.relaxation == pytest.approx(smooth, abs=0.005)
    assert not least or runs(plan.policy["closed"]) == [(0, 4), (1, 3), (0, 23)]


@pytest.mark.slow
def test_a_window_on_the_steps_is_the_best_of_all_starts():
    def level(first):
        def excess(u):
            return peaks(u * ((np.arange(10) >= first) & (np.arange(10) < first + 3))[None], 4)[0] - 100

        return brentq(excess, 0, 0.3, xtol=1e-6) if excess(0.3) < 0 else 1

    best = min((level(first), 4 * first) for first in range(4))
    found = ec.solve(shaped({"window": 12})).windows["u"]
    assert (found["level"], found["start"]) == (pytest.approx(best[0], rel=1e-3), best[1])


def test_a_window_with_levels_dates_and_euler_steps():
    model = sir(parameters=SLOW, start="2020-03-01", dynamics={"euler": 1})
    plan = ec.solve(
        shaped({"window": 12, "levels": [0.2, 0.4, 0.6], "active": ["2020-03-03", "2020-04-01"]}, model, step=None)
    )
    found = plan.windows["u"]
    assert (found["level"], found["start"] % 1, found["end"] - found["start"]) == (0.4, 0, 12) and found["start"] >= 2


@pytest.mark.slow
def test_a_window_beside_a_free_control_beats_every_other_start():
    plan = ec.solve(vaccinating({"u": {"window": 16}}))
    assert plan.status == "feasible" and [count for level, count in runs(plan.policy["u"]) if level] == [2]
    level = plan.windows["u"]["level"]
    for start in (0, 8):
        other = ec.solve(vaccinating({"u": {"fixed": level, "active": [start, start + 16]}}))
        assert plan.objective <= other.objective - 0.1 * other.prices["I <= 100"]  # The cap holds only to 0.1%.


@pytest.mark.slow
def test_enumeration_matches_brute_force_with_three_levels_and_a_short_last_step():
    shape = {"levels": [0, 0.25, 0.5], "min_duration": 8, "min_gap": 8, "max_change": 0.25}
    lengths = np.array([4] * 7 + [2])

    def obeys(row):
        spells = [(level, sum(lengths[list(own)])) for level, own in groupby(range(8), row.__getitem__)]
        long = all(length >= 8 for i, (level, length) in enumerate(spells) if level or 0 < i < len(spells) - 1)
        return long and np.abs(np.diff(row, prepend=0)).max() <= 0.25

    rows = np.array(list(filter(obeys, product(shape["levels"], repeat=8))))
    plan = ec.solve(shaped(shape, horizon=30, minimize="peak(I) + 10 * integral(u)", subject_to=[]))
    assert plan.iterations == len(rows) and obeys(plan.policy["u"].tolist())
    assert plan.objective == pytest.approx((peaks(rows, 4, 2) + 10 * rows @ lengths).min(), rel=1e-4)


@pytest.mark.slow
def test_the_nearest_values_are_those_of_on_off_plans():
    plan = ec.solve(shaped(ON_OFF, subject_to=["I <= 50", "integral(u) <= 4"]))
    rows = np.array(list(product([0, 0.5], repeat=10)))
    tops, spent = peaks(rows, 4), 4 * rows.sum(axis=1)
    assert plan.status == "infeasible" and plan.plot().axes
    assert plan.nearest == pytest.approx(
        {"I <= 50": tops[spent <= 4].min(), "integral(u) <= 4": spent[tops <= 50].min()}, rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("edits", [True, False], ids=["from edited schedules", "from nothing"])
def test_bonmin_finds_what_enumeration_does_and_prints_nothing(edits, monkeypatch, capfd):
    problem = shaped({**ON_OFF, "min_duration": 8, "min_gap": 8}, horizon=32, subject_to=["I <= 70"])
    exact = ec.solve(problem)
    monkeypatch.setattr(levels, "is_small", lambda *_: False)
    if not edits:
        monkeypatch.setattr(levels, "improved", lambda *_: [])
    plan = ec.solve(problem)
    assert (exact.status, plan.status, plan.search) == ("optimal", "feasible", "bonmin")
    assert plan.objective == pytest.approx(exact.objective) and capfd.readouterr() == ("", "")


UNGUARDED = """
import epicontrol as ec
from epicontrol.reductions import levels

levels.is_small, levels.improved = lambda *_: False, lambda *_: []
plan = ec.solve(ec.Control.from_toml(open("study.toml").read()))
print(plan.search, plan.objective)
"""


@pytest.mark.slow
def test_bonmin_reads_no_stray_options_and_needs_no_main_guard(tmp_path):
    problem = shaped({**ON_OFF, "min_duration": 8, "min_gap": 8}, horizon=32, subject_to=["I <= 70"])
    files = {"study.toml": problem.to_toml(), "script.py": UNGUARDED, "bonmin.opt": "bonmin.time_limit 0\n"}
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    done = subprocess.run([sys.executable, "script.py"], cwd=tmp_path, capture_output=True, text=True, check=True)
    search, objective = done.stdout.split()
    assert search == "bonmin" and float(objective) == pytest.approx(ec.solve(problem).objective)


@pytest.mark.slow
@pytest.mark.parametrize("other", [{"max_change": 0.01}, {"window": 16, "levels": [0.013, 0.037]}], ids=max)
def test_levels_beside_another_shape(other):
    policy, limit = {"u": {**ON_OFF, "active": [0, 24]}, "v": other}, {"subject_to": ["I <= 50"]}
    plan = ec.solve(vaccinating(policy, **limit))
    assert plan.search == "bonmin" and set(plan.policy["u"]) == {0, 0.5} and plan.relaxation < plan.objective
    assert plan.outcomes["limits"]["I <= 50"]["holds"]
    given = {"fixed": {"steps": plan.policy[["time", "u"]].to_numpy().tolist()}}
    assert plan.objective == pytest.approx(ec.solve(vaccinating({**policy, "u": given}, **limit)).objective, rel=1e-3)


@pytest.mark.slow
def test_a_limit_may_leave_one_schedule():
    plan = ec.solve(vaccinating({"u": ON_OFF}, subject_to=["I <= 100", "u <= 0.1"]))
    assert plan.objective == pytest.approx(ec.solve(vaccinating({"u": {"fixed": 0}})).objective, rel=0.01)


@pytest.mark.slow
def test_levels_under_uncertainty_hold_in_the_worst_case():
    plan = ec.solve(shaped(ON_OFF, sir(parameters=SLOW, uncertain={"beta": {"uniform": [0.9, 1.1]}}), step=5))
    assert plan.status == "optimal" and set(plan.policy["u"]) == {0, 0.5}
    assert max(replay(plan, beta=beta, gamma=0.4)[2].max() for beta in (0.9, 1, 1.1)) <= 100.1


def test_each_stratum_may_have_its_own_shape():
    model = ec.Model(
        strata=["a", "b", "c"],
        compartments={"S": 250, "I": 1, "R": 0},
        controls={"u": {"bounds": [0, 0.8], "per": "stratum"}},
        flows={"S -> I": "(1 - u) * S * sum(I) / 753", "I -> R": "0.4 * I"},
    )
    policy = {"u": {"levels": [0, 0.7], "min_duration": 16}, "u[c]": {"fixed": 0.1}}
    plan = ec.solve(capped(model, step=8, minimize="integral(sum(u))", subject_to=["sum(I) <= 110"], policy=policy))
    assert plan.status == "optimal" and set(plan.policy["u[c]"]) == {0.1}
    assert min(count for name in ("u[a]", "u[b]") for level, count in runs(plan.policy[name]) if level) >= 2


@pytest.mark.slow
def test_the_schools_example(shared):
    plan = ec.solve(ec.Control.from_toml((ROOT / "examples/schools-on-off.toml").read_text(encoding="utf-8")))
    spells = runs(plan.policy["closed"])
    assert plan.status == "optimal" and {level for level, _ in spells} == {0, 1}
    assert min(count for _, count in spells[1:]) >= 3 and plan.relaxation < plan.objective
    (ours,), (theirs,) = (side["limits"].values() for side in (plan.outcomes, plan.baseline))
    assert ours["holds"] and not theirs["holds"]


@pytest.mark.parametrize(
    ("shape", "keys", "words"),
    [
        ({"window": 44}, {}, "can act for only 40 days"),
        ({"window": 12, "active": [0, 8]}, {}, "widen active"),
        ({"window": 10}, {}, "not a whole number of the policy's steps"),
        ({"window": 8, "max_change": 0.1}, {}, "one block at one level"),
        ({"levels": [0, 1]}, {}, "1 is outside the bounds of u"),
        ({"levels": [0.5]}, {}, "write fixed = 0.5"),
        ({"levels": 1}, {}, "as in \\[0, 1\\]"),
        (ON_OFF, {"step": None}, "as in step = 7"),
        ({**ON_OFF, "min_duration": 10}, {}, "Write 8, or change the step"),
        ({**ON_OFF, "max_change": 0.2}, {}, "could never cross"),
        ({"levels": [0.4, 0.5], "max_change": 0.1}, {}, "No schedule of these levels"),
        ({"levels": [0.2, 0.5], "min_gap": 8}, {}, "not one of its levels"),
        ({"min_duration": 8}, {}, "Add levels"),
        ({"fixed": 0.9}, {}, "0.9 is outside the bounds of u"),
        ({"fixed": {"steps": [[50, 0.1]]}}, {}, "begin after the plan"),
        ({"fixed": {"column": "u"}}, {}, "This key is unknown"),
    ],
)
def test_a_shape_that_cannot_be_met_is_refused_before_solving(shape, keys, words):
    with pytest.raises(ec.InputError, match=words) as caught:
        shaped(shape, **keys)
    assert caught.value.key[:2] == ("policy", "u")


@pytest.mark.parametrize(
    ("call", "shape", "words"),
    [
        (lambda problem: ec.solve(problem, "sweep"), {"max_change": 0.1}, "sweep .* cannot keep this shape"),
        (lambda problem: ec.solve(problem, "feedback"), ON_OFF, "feedback .* cannot keep this shape"),
        (lambda problem: ec.solve(problem, ec.Feedback(active=(0, 20))), ON_OFF, "cannot keep this shape"),
        (lambda problem: ec.solve(problem, "sweep"), {"fixed": 0}, "nothing to choose"),
        (lambda problem: ec.solve(problem, extend=print), {"window": 8}, "no one program to extend"),
        (ec.to_pyomo, ON_OFF, "no one program to hand over"),
        (ec.to_casadi, {"fixed": 0}, "Every control is fixed"),
    ],
)
def test_what_cannot_serve_a_shape_says_so(call, shape, words):
    with pytest.raises(ec.InputError, match=words):
        call(shaped(shape, subject_to=[]))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("history", "minimize", "expected"),
    [
        ([[1, 0.5]], "integral(u)", [0.5, 0.5, 0, 0, 0, 0]),
        ([[-9, 0.5]], "integral(u)", [0, 0, 0, 0, 0, 0]),
        ([[-9, 0.5], [1, 0]], "integral(-u)", [0, 0.5, 0.5, 0.5, 0.5, 0.5]),
        ([[-9, 0.5]], "integral(u * (1 - 2 * min(abs(t - 4), 1)))", [0.5, 0.5, 0.5, 0.5, 0.5, 0.5]),
    ],
)
@pytest.mark.parametrize("enumerated", [True, False])
def test_a_spell_or_a_gap_that_the_history_began_keeps_its_length(history, minimize, expected, enumerated):
    controls = {"u": {"history": {"steps": history}}} | ({} if enumerated else {"v": [0, 0.1]})
    model = sir(controls=controls, flows={} if enumerated else {"S -> R": "v * S"})
    shape = {"levels": [0, 0.5], "min_duration": 6, "min_gap": 4}
    cost = minimize if enumerated else f"{minimize} + integral(v^2)"
    plan = ec.solve(ec.Control(model, start=3, horizon=12, step=2, minimize=cost, policy={"u": shape}))
    assert plan.policy["u"].tolist() == expected
