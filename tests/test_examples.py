"""The examples. No paper gives numbers for them, so SciPy is the reference."""

import tomllib
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from scenario_support import solved_scenarios
from scipy.integrate import solve_ivp
from support import ROOT, cli

import epicontrol as ec
from epicontrol.study.file import study_from

pytestmark = pytest.mark.slow

STUDIES = sorted(path for folder in ("examples", "formulations") for path in (ROOT / folder).glob("*.toml"))


@pytest.mark.parametrize("path", STUDIES, ids=lambda path: path.stem)
def test_every_example_and_formulation_is_a_valid_study(path, shared):
    done = cli("check", path)
    assert done.exit_code == 0, done.output


def model_of(name, **values):
    return ec.Model.from_toml((ROOT / f"examples/{name}.toml").read_text(encoding="utf-8")).with_values(**values)


def infected(model, rates, strictness=lambda t: 1):
    """Each age group on day 120, under the paper's equation 14, clipped."""
    N = np.array(model.parameters["N"])

    def slopes(t, x):
        S, I = x.reshape(2, -1)
        u = np.minimum(np.outer(S / N, I / N) * strictness(t) / 6.7e-3, rates) * (t >= 14)
        infection = S * ((rates - u) @ I) / N.sum()
        return np.concatenate([-infection, infection - 0.0499 * I])

    first = 221 * N / N.sum()
    return solve_ivp(slopes, (0, 120), np.concatenate([N - first, first]), rtol=1e-9, atol=1e-6).y[16:, -1]


def real_rates(model):
    n, C = np.array(model.parameters["N"]) / sum(model.parameters["N"]), np.array(model.parameters["C"])
    return 0.312 * C / n / (n @ C).sum()


def ours(model):
    return ec.solve(ec.Simulate(model, horizon=120)).trajectory.filter(like="I[").to_numpy()[-1]


def test_real_contacts_infect_more_than_even_mixing_and_spare_the_old(shared):
    model = model_of("italy-contacts", undercount=1)
    found, N = ours(model), np.array(model.parameters["N"])
    assert found == pytest.approx(infected(model, real_rates(model)), rel=1e-4)
    assert found.sum() > infected(model, np.full((16, 16), 0.312)).sum()
    assert (found / N)[-1] < (found / N)[3] / 2


def test_the_papers_kernels(shared):
    model = model_of("italy-contacts", undercount=1, kernels=1)
    n, b = np.array(model.parameters["N"]) / sum(model.parameters["N"]), np.array(model.parameters["age"])
    a = b[:, None]

    def band(a, b):
        return 4 / 3 + 2 * (0.01 + a**2 + b**2) * np.exp(-8 * (a**2 + b**2)) / (1 + (a - b) ** 2) ** 100

    kernels = [
        band(a, b) + sum(band(a + x, b + y) for x, y in [(0.3, 0), (-0.3, 0), (0, 0.3), (0, -0.3)]) / 4,
        4 / 3 + np.exp(-((a - 0.105) ** 2 + (b - 0.105) ** 2) / 0.05**2),
        4 / 3 + np.exp(-((a - 0.4) ** 4 + (b - 0.4) ** 4) / 0.025**2),
    ]
    assert ours(model) == pytest.approx(infected(model, 0.104 * sum(k / (n @ k @ n) for k in kernels)), rel=1e-4)


def test_reopening_raises_infections(shared):
    model = model_of("italy-reopening")
    eased = 1 - 0.6 * np.array(model.parameters["work"]) / np.array(model.parameters["C"])
    found = ours(model)
    assert found == pytest.approx(infected(model, real_rates(model), lambda t: eased if t >= 70 else 1), rel=1e-4)
    assert found.sum() > 1.05 * infected(model, real_rates(model)).sum()


def test_more_beds_allow_a_milder_plan_for_italy(shared):
    (fit, plan), found = solved_scenarios(ROOT / "examples/italy-intensive-care.toml")
    assert 2 < fit.r0 < 3.5 and fit.fitted["intensive_care"].iloc[-1] == pytest.approx(4023, rel=0.02)
    costs = [own.objective for _, (_, own) in found.values()]
    assert costs == sorted(costs, reverse=True) and costs[0] > plan.objective > costs[1]

    beta, effect, first = fit.draws.to_numpy().T[:3]
    times, levels = [0, 15, 27, *plan.policy["time"], 36 + 182], [0, 0.75, 1, *plan.policy["u"]]

    def slopes(_, x, u):
        S, E, I, Ill, C = x.reshape(5, -1)
        infection = beta * (1 - effect * u) * S * I / 60.4e6
        return np.concatenate([-infection, infection - E / 3, E / 3 - I / 4, 0.005 * I / 4 - Ill / 3, Ill / 3 - C / 10])

    state, beds = np.concatenate([60.4e6 - 2.005 * first - 26, first, first, 0.005 * first, 26 + 0 * first]), 0
    for span, u in zip(pairwise(times), levels, strict=True):
        run = solve_ivp(slopes, span, state, args=(u,), rtol=1e-7, max_step=0.5).y
        state, beds = run[:, -1], np.maximum(beds, run[-1000:].max(axis=1))
    held = (beds <= 5050) & (0.005 * 10 * state[2000:3000] / 4 <= 5050)
    assert plan.probability >= 0.95 and held.mean() == pytest.approx(plan.probability, abs=0.025)


def test_the_best_order_of_vaccines_beats_both_rules_on_the_same_supply(shared):
    (best,), found = solved_scenarios(ROOT / "examples/vaccines-by-age.toml")
    (_, (oldest,)), (_, (even,)) = found.values()
    supply = pd.read_csv(ROOT / "examples/vaccine-supply.csv")["doses"].repeat(28).cumsum().to_numpy()
    dosed = {plan: plan.trajectory.filter(like="Dosed[").to_numpy()[1:] for plan in (best, oldest, even)}
    for own in dosed.values():
        assert own.sum(axis=1) == pytest.approx(supply, rel=1e-4)
    N = np.array(best.problem.model.parameters["N"])
    in_turn = np.clip(supply[:, None] - 0.8 * (N.sum() - N.cumsum()), 0, 0.8 * N)
    assert dosed[oldest] == pytest.approx(in_turn, abs=supply[-1] / 168)
    assert dosed[even] == pytest.approx(np.outer(supply, N / N.sum()), rel=1e-6)
    assert best.objective < oldest.objective < even.objective < best.baseline["objective"]
    assert {plan.baseline["objective"] for plan in (oldest, even)} == {oldest.baseline["objective"]}


def test_the_flusight_example_serves_the_hub_on_its_data_set_and_on_weekly_versions(shared):
    study, hub = tomllib.loads((ROOT / "examples/flusight.toml").read_text(encoding="utf-8")), shared / "data/hub"
    study["forecast"] |= {"hub": str(hub / "tasks.json")}
    versions = {"path": str(hub / "truth_as_of.csv"), "as_of": "reference_date", "truth": str(hub / "truth.csv")}
    backtest = {"origins": ["2023-11-18", "2024-01-20"], "compare": {"baseline": str(hub / "baseline.csv")}}
    live = ec.solve(
        study_from(study | {"data": {"dataset": "flusight", "where": {"location": "06"}}}, ROOT, "").problems[1]
    )
    changed = {"data": versions | {"where": {"location": "06"}}, "forecast": study["forecast"] | backtest}
    scored = ec.solve(study_from(study | changed, ROOT, "").problems[1])
    assert [check.passed for check in (*live.checks, *scored.checks)] == [True, True]
    assert set(live.forecast["reference_date"]) == {pd.Timestamp("2024-05-04")} and len(live.forecast) == 4 * 23
    assert scored.scored["epicontrol"] == 8 and scored.wis_ratios["baseline"] < 0.8


def test_dearer_beds_are_replaced_by_distancing(tmp_path):
    assert cli("run", ROOT / "examples/beds-or-distancing.toml", "--out", tmp_path).exit_code == 0
    scan = pd.read_csv(tmp_path / "scenarios.csv")[1:]
    prices, built, distancing = (
        scan[k].to_numpy() for k in ("model.parameters.price", "control.chosen.built", "distancing")
    )
    assert [built[0], built[-1], distancing[-1]] == pytest.approx([4090, 0, 17.9], rel=5e-3, abs=0.01)
    costs = distancing + np.outer(prices, built) / 1000  # Each plan is allowed at each price, and is best at its own.
    assert list(costs.argmin(axis=1)) == list(range(len(scan)))


@pytest.mark.slow
def test_vaccines_by_age_and_region_beat_both_rules_on_the_same_supply(shared):
    (best,), found = solved_scenarios(ROOT / "examples/vaccines-by-region.toml")
    values = {name: np.array(own) for name, own in best.problem.model.parameters.items()}
    people = np.outer(values["ages"] / values["ages"].sum(), values["residents"])

    def rates(_, x, v):
        s, vaccinated, i, _, waiting = x.reshape(5, *people.shape)
        force, protected = (
            0.0105 * values["C"] @ (i / people) @ values["travel"].T,
            v * waiting * s / (waiting + 0.2 * people),
        )
        infected, dying = force * (s + 0.2 * vaccinated), values["fatality"][:, None] * i / 7
        return np.ravel(
            [-force * s - protected, protected - 0.2 * force * vaccinated, infected - i / 7, dying, -v * waiting]
        )

    state = np.ravel(
        [(0.9 - values["seeded"]) * people, 0 * people, values["seeded"] * people, 0 * people, 0.8 * people]
    )
    for v in best.policy.filter(like="v[").to_numpy().reshape(-1, *people.shape):
        before, state = state, solve_ivp(rates, (0, 7), state, args=(v,), rtol=1e-9, atol=1e-6).y[:, -1]
        assert (before - state)[-people.size :].sum() <= 1.4e6
    assert best.status == "optimal" and best.objective == pytest.approx(state.reshape(5, -1)[3].sum(), rel=1e-5)
    assert all(best.objective < 0.7 * plan.objective for _, (plan,) in found.values())
