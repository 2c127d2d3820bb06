import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.special import lambertw
from support import scipy_sir, sir, warned

import epicontrol as ec


def simulate(model, horizon, **keys):
    return ec.solve(ec.Simulate(model, horizon=horizon, **keys))


def test_sir_has_its_closed_form_peak_and_final_size():
    found, s0 = simulate(sir(), 200).outcomes, 761 / 763
    assert found["peak"]["I"] / 763 == pytest.approx(1 - (1 + np.log(4 * s0)) / 4, rel=1e-5)
    assert found["final"]["S"] / 763 == pytest.approx(-lambertw(-4 * s0 * np.exp(-4)).real / 4, rel=1e-7)


def test_a_run_that_ends_before_its_peak_claims_none():
    assert simulate(sir(), 3).message == f"I ends at its highest, {scipy_sir([0, 3])[1, -1]:.4g}, on day 3."
    assert simulate(sir(), 20).message.startswith("I peaks at ")


def test_history_then_dates():
    model = sir(start="2020-03-01", controls={"u": {"history": {"steps": [["2020-03-04", 0.7], [9.5, 0.1]]}}})
    table = simulate(model, 20).trajectory
    assert list(table) == ["time", "date", "S", "I", "R"]
    assert table["date"].iloc[-1] == pd.Timestamp("2020-03-21")
    expected = scipy_sir(np.arange(21), policy=[(0, 0), (3, 0.7), (9.5, 0.1)])
    assert pytest.approx(expected, rel=1e-7) == table[["S", "I", "R"]].to_numpy().T


def test_the_unit_of_time_converts_dates():
    steps = {"steps": [[0, 1], ["2020-01-15", 0]]}
    model = ec.Model(
        compartments={"X": 0},
        parameters={"k": steps},
        flows={"-> X": "k"},
        start="2020-01-01",
        time_unit="weeks",
    )
    assert simulate(model, 10).outcomes["final"]["X"] == pytest.approx(2)


def test_idle_is_the_bound_nearest_to_zero():
    assert sir(controls={"u": [0.25, 0.8]}).r0() == pytest.approx(3)
    assert sir(controls={"u": {"bounds": [0, 0.8], "idle": 0.5}}).r0() == pytest.approx(2)


def test_euler_dynamics_are_the_difference_equations():
    s, i = 761, 2
    for _ in range(20):
        s, i = s - 0.5 * 1.8 * s * i / 763, i + 0.5 * (1.8 * s * i / 763 - 0.45 * i)
    table = simulate(sir(dynamics={"euler": 0.5}), 10).trajectory
    assert len(table) == 21
    assert table[["S", "I"]].iloc[-1].tolist() == pytest.approx([s, i], rel=1e-12)


def test_cumulative_counts_can_drive_a_flow():
    model = ec.Model(
        compartments={"X": 5, "A": 0, "B": 0},
        flows={"feed: -> X": 2, "X ->": "X", "-> A": "cumulative(X)", "-> B": "cumulative(feed) + feed"},
    )
    final = simulate(model, 10).outcomes["final"]
    assert (final["A"], final["B"]) == pytest.approx((50 + 100, 100 + 20))


@pytest.mark.parametrize("pulse", [{"steps": [[0, 0], [200, 1], [201, 0]]}, "max(0, 2 - 4 * abs(t - 200.5))"])
def test_a_rate_that_lasts_one_day_in_300_takes_effect(pulse):
    model = ec.Model(compartments={"S": 1000, "V": 0}, parameters={"k": pulse}, flows={"S -> V": "k * S"})
    assert simulate(model, 300, step=100).outcomes["final"]["S"] == pytest.approx(1000 / np.e, rel=1e-6)


def test_draining_a_compartment_fails_and_says_where():
    model = ec.Model(compartments={"S": 400, "V": 0}, parameters={"doses": 50}, flows={"S -> V": "doses"})
    result = simulate(model, 20)
    assert result.status == "failed"
    assert result.message.startswith('S falls below zero on day 8, drained by the flow "S -> V"')
    with pytest.raises(ec.SolveError, match="S falls below zero"):
        _ = result.trajectory


def test_an_euler_step_that_overshoots_is_blamed():
    assert "Shorten the Euler step" in simulate(sir(dynamics={"euler": 4}), 40).message


def test_a_run_that_blows_up_fails_and_says_when():
    result = simulate(ec.Model(compartments={"X": 1}, flows={"-> X": "X^2"}), 2)
    assert result.status == "failed"
    assert "cannot be followed past day 1" in result.message.replace("0.999", "1")


def births(mu):
    flows = {"-> S": "mu * N", "S ->": "mu * S", "I ->": "mu * I", "R ->": "mu * R"}
    return sir(parameters={"N": 1e6, "I0": 10, "beta": 2, "gamma": 0.5, "mu": mu}, flows=flows)


@pytest.mark.slow
def test_the_second_wave_after_a_trough_of_1e_100():
    def in_logarithms(_, x):
        return [2.4e-4 * (1 - x[0]) - 2 * x[0] * np.exp(x[1]), 2 * x[0] - 0.5 - 2.4e-4]

    times = np.arange(2801.0)
    start = [1 - 1e-5, np.log(1e-5)]
    truth = solve_ivp(in_logarithms, (0, 2800), start, "DOP853", times, rtol=1e-11, atol=1e-11, max_step=1)
    infected = 1e6 * np.exp(truth.y[1])
    assert infected.min() < 1e-100 and infected[1000:].max() > 1e4
    result = simulate(births(2.4e-4), 2800)
    assert result.trajectory["I"].to_numpy() == pytest.approx(infected, rel=1e-3, abs=0)
    assert warned(result, "below one person", "returns")


@pytest.mark.slow
def test_a_trough_too_deep_to_follow_is_admitted():
    for horizon in (24_000, 25_000, 26_000):
        run = simulate(births(3e-5), horizon)
        assert warned(run, "cannot be trusted") and run.trajectory.query("time > 3000")["I"].max() < 1e-200


def test_an_outbreak_that_cannot_return_is_not_doubted():
    assert not ec.solve(ec.Simulate(sir(), horizon=30_000)).warnings


@pytest.mark.parametrize(("horizon", "step"), [(40, None), (9000, None), (2e5, 5e4), (1e8, None)])
def test_a_peak_is_found_however_far_apart_the_rows_are(horizon, step):
    times = np.linspace(0, 20, 20_001)
    infected = scipy_sir(times)[1]
    run = ec.solve(ec.Simulate(sir(), horizon=horizon, step=step))
    assert run.outcomes["peak"]["I"] == pytest.approx(infected.max(), rel=1e-5)
    assert f"on day {times[infected.argmax()]:.2f} " in run.message


@pytest.mark.slow
def test_the_peak_of_a_mean_and_of_a_baseline_are_found_in_a_long_run():
    model = sir(uncertain={"beta": {"uniform": [1.5, 2]}})
    short, long = (ec.solve(ec.Simulate(model, horizon=end)).outcomes["peak"]["I"] for end in (30, 20_000))
    assert long == pytest.approx(short, rel=1e-3)
    plan = ec.solve(ec.Control(sir(), horizon=7000, minimize="final(R)", policy={"u": {"fixed": 0.1}}))
    assert plan.baseline["peak"]["I"] == pytest.approx(scipy_sir(np.linspace(0, 20, 20_001))[1].max(), rel=1e-4)


def test_infection_can_arrive_in_an_empty_population():
    arrivals = {"steps": [[0, 0], [10, 1], [11, 0]]}
    model = ec.Model(use="seir", parameters={"I0": 0, "k": arrivals}, flows={"-> E": "k"})
    assert simulate(model, 300).outcomes["final"]["R"] == pytest.approx(892_645, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "keys", "message"),
    [
        (sir(), {"horizon": 0}, "horizon: This must be above 0"),
        (sir(), {"horizon": "10"}, "Remove the quotes"),
        (sir(), {"horizon": 1e9, "step": 1}, "limit is 1,000,000"),
        (sir(start="2020-01-01"), {"horizon": 1e9}, "off the calendar"),
        (sir(dynamics={"euler": 1}), {"horizon": 10.5}, "whole number of the model's Euler steps"),
        (sir(dynamics={"euler": 1e-6}), {"horizon": 100}, "limit is 1,000,000"),
    ],
)
def test_bad_simulations(model, keys, message):
    with pytest.raises(ec.InputError, match=message):
        ec.Simulate(model, **keys)
