"""Chance events among whole people, against closed forms and a plain Gillespie's algorithm."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from support import cli

import epicontrol as ec


def sir(people, first, r0=2, **keys):
    flows = {"infection: S -> I": "R0 * 0.2 * S * I / N", "I -> R": "0.2 * I"}
    compartments, parameters = {"S": people - first, "I": first, "R": 0}, {"N": people, "R0": r0}
    return ec.Model(
        **{"compartments": compartments, "parameters": parameters, "flows": flows, "stochastic": True, **keys}
    )


def simulated(model, horizon, runs=2000, seed=0, **outcomes):
    result = ec.solve(ec.Simulate(model, horizon=horizon, step=horizon / 10, runs=runs, outcomes=outcomes), seed=seed)
    assert result.ok, result.message
    return result


def within_chance(share, runs=2000):
    return pytest.approx(share, abs=3.5 * np.sqrt(share * (1 - share) / runs))


@pytest.mark.parametrize(("people", "r0", "first"), [(1e6, 2, 1), (1e4, 1.5, 3), (1e9, 4, 1), (1000, 0.5, 2)])
def test_the_chance_of_dying_out(people, r0, first):
    assert simulated(sir(people, first, r0), 200).outcomes["died_out"] == within_chance(min(1, r0**-first))


def test_the_interval_when_no_run_dies_out():
    assert "in 0.0% of the runs (95% interval 0.0% to 3.6%)" in simulated(sir(1e5, 100), 5, runs=100).message


def test_an_erlang_stay_dies_out_less_often():
    """The offspring are negative binomial, and the chance is the fixed point of their generating function."""
    chance = optimize.brentq(lambda q: (1 + 2 * (1 - q) / 4) ** -4 - q, 0, 0.9)
    assert simulated(sir(1e5, 1, stages={"I": 4}), 60).outcomes["died_out"] == within_chance(chance)


def gillespie(people, first, random):
    s, i = people - first, first
    while i:
        s, i = (s - 1, i + 1) if random.random() < 2 * s / (2 * s + people) else (s, i - 1)
    return people - first - s


@pytest.mark.parametrize(("people", "first"), [(50, 1), (1000, 30)])
def test_final_sizes_are_gillespies(people, first):
    random = np.random.default_rng(5)
    sizes = simulated(sir(people, first), 200, size="final(cumulative(infection))").tables["runs"]["size"]
    assert (sizes % 1 == 0).all()
    assert stats.ks_2samp(sizes, [gillespie(people, first, random) for _ in range(2000)]).pvalue > 0.01


def test_a_large_outbreak_follows_the_equations():
    model = sir(1e12, 1e9, stages={"I": 2}, auxiliary={"fear": {"initial": -1, "derivative": "5 * (I - fear)"}})
    mean = ec.solve(ec.Simulate(model.replace(stochastic=False), horizon=80, step=8)).trajectory
    assert simulated(model, 80, runs=5).trajectory.to_numpy() == pytest.approx(mean.to_numpy(), rel=1e-3)


def test_arrivals_are_poisson_and_follow_their_inputs():
    parameters = {"pace": {"steps": [[0, 1], [2.5, 0], [6, 3]]}}
    model = ec.Model(compartments={"X": 0, "Y": 9}, parameters=parameters, flows={"-> X": "pace + t"}, stochastic=True)
    counts = simulated(model, 10, n="final(X)").tables["runs"]["n"]
    assert counts.mean() == pytest.approx(64.5, abs=0.6) and counts.var() == pytest.approx(64.5, rel=0.1)


def test_an_infection_takes_people_from_every_stage_and_nobody_is_lost():
    flows = {"V -> S": "V / 10", "V -> I": "V * I / 5e5", "I -> S": "I / 5"}
    keys = {"compartments": {"V": 400_000.5, "I": 99_999.5, "S": 0}, "flows": flows, "stages": {"V": 3}}
    result = simulated(ec.Model(stochastic=True, **keys), 5, all="final(V + I + S)")
    mean = ec.solve(ec.Simulate(ec.Model(**keys), horizon=5, step=0.5)).trajectory
    assert set(result.tables["runs"]["all"]) == {5e5}
    assert result.trajectory.to_numpy() == pytest.approx(mean.to_numpy(), rel=1e-3)


def test_a_flow_stops_when_nobody_is_left_and_may_run_backwards():
    model = ec.Model(compartments={"A": 30, "B": 0, "C": 5}, flows={"A -> B": 9, "B -> C": -2}, stochastic=True)
    assert simulated(model, 50, runs=20).outcomes["final"] == pytest.approx({"A": 0, "B": 35, "C": 0})


def test_each_run_draws_its_own_parameters():
    found = simulated(sir(1e4, 1, uncertain={"R0": {"uniform": [2, 4]}}), 60)
    assert found.outcomes["died_out"] == within_chance(np.log(2) / 2) and found.tables["runs"]["R0"].nunique() == 2000


def test_a_restart_is_taken_up():
    model = sir(100, 5, restart={"time": 10, "state": {"S": 0, "I": 0, "R": 7}})
    assert simulated(model, 20, runs=10).outcomes["final"]["R"] == pytest.approx(7)


def test_the_seed_fixes_the_runs():
    one, same, other = (simulated(sir(99, 5), 30, 20, seed, n="final(R)").tables["runs"] for seed in (1, 1, 2))
    assert one.equals(same) and not one.equals(other)


def test_a_plan_uses_the_mean_equations():
    model = ec.Model(use="sir", parameters={"N": 1000})
    keys = {"horizon": 40, "step": 20, "minimize": "integral(u^2) + final(R) / 50"}
    assert len({ec.solve(ec.Control(model.replace(stochastic=own), **keys)).objective for own in (True, False)}) == 1


@pytest.mark.slow
def test_a_study_writes_its_runs_and_bands(tmp_path):
    problem = ec.Simulate(sir(500, 1), horizon=100, runs=200, outcomes={"size": "500 - final(S)"})
    (tmp_path / "study.toml").write_text(problem.to_toml(), encoding="utf-8")
    assert cli("run", tmp_path / "study.toml", "--out", tmp_path / "out").exit_code == 0
    runs, bands = (pd.read_csv(tmp_path / f"out/{name}.csv") for name in ("runs", "bands"))
    outcomes = json.loads((tmp_path / "out/result.json").read_text(encoding="utf-8"))["simulate"]["outcomes"]
    assert list(runs) == ["run", "size", "gone", "died_out"] and len(runs) == 200 and bands["R"].max() > 350
    assert outcomes["died_out"] == pytest.approx((runs["size"] < 250).mean(), abs=0.02)


@pytest.mark.parametrize(
    ("model", "keys", "words"),
    [
        (sir(1, 0.01), {}, "hold shares"),
        (sir(100, 1, dynamics={"euler": 1}), {}, "continuous time"),
        (sir(100, 1, stochastic=False), {"runs": 5}, "stochastic = true"),
        (sir(100, 1), {"runs": 10**6}, "fewer runs"),
    ],
)
def test_what_is_refused(model, keys, words):
    with pytest.raises(ec.InputError, match=words):
        ec.Simulate(model, horizon=10, **keys)
