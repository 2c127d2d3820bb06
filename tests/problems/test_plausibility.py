"""Studies that cannot mean what they say are refused before any solving, and their honest neighbours are not."""

import numpy as np
import pandas as pd
import pytest
from support import capped, cli, flu_fit, scipy_sir, sir, warned

import epicontrol as ec

TWO = {"controls": {"v": [0, 0.8]}, "flows": {"S -> I": "beta * (1 - u - v) * S * I / N"}}
LOCKED = {"S -> I": "beta * (1 - effect * lockdown) * S * I / N"}
LOCKDOWN = {"lockdown": {"steps": [[0, 0], [30, 1], [30.01, 0]]}}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"controls": {"u": [0, 1.2]}}, r"model.controls.u: With u = 1.2.*backwards.*bounds of u\.$"),
        ({"controls": {"u": [0, 60]}}, r"Was 60% meant\? Then write 0.6"),
        (TWO, r'"u \+ v <= 1"'),
        ({"strata": ["a", "b"], "controls": {"u": {"bounds": [0, 1.1], "per": "stratum"}}}, r"u\[.\] = 1.1"),
        ({"parameters": {"effect": 1.5, **LOCKDOWN}, "flows": LOCKED}, "With lockdown = 1"),
        ({"parameters": {"beta": "1 + 1.2 * sin(t / 3)"}}, "On day .* is negative"),
        ({"parameters": {"beta": -0.1}}, "Check its signs"),
        ({"uncertain": {"beta": {"normal": [1.8, 1]}}}, "model.uncertain.beta: .*lognormal"),
    ],
)
def test_a_plan_in_which_an_infection_can_run_backwards_is_refused(keys, message):
    with pytest.raises(ec.InputError, match=message):
        capped(sir(**keys), minimize="final(t)")


def test_so_is_a_simulation_and_the_time_before_a_plan():
    model = sir(controls={"u": {"history": {"steps": [[5, 70], [8, 0]]}}})
    for declare in (lambda: ec.Simulate(model, horizon=20), lambda: capped(model, start=10)):
        with pytest.raises(ec.InputError, match=r"With u = 70.*70% meant"):
            declare()
    with pytest.raises(ec.InputError, match="breakthrough"):
        ec.Simulate(ec.Model(use="seir-hospital-vaccination", parameters={"efficacy": "2 * 0.9"}), horizon=20)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("keys", "plan"),
    [
        (TWO, {"subject_to": ["I <= 100", "u + v <= 1"]}),
        ({"controls": {"u": [0, 2]}}, {"policy": {"u": {"fixed": 0.7}}}),
        ({"controls": {"u": [0, 2]}}, {"policy": {"u": {"levels": [0, 0.7]}}, "step": 10}),
        ({"controls": {"u": [-0.5, 1]}}, {}),
        ({"flows": {"S -> R": "0.01 * (S - R)"}}, {}),
    ],
)
def test_what_keeps_infections_forward_is_planned(keys, plan):
    assert ec.solve(capped(sir(**keys), **plan)).ok


def test_a_fit_that_ends_with_a_negative_infection_is_no_answer():
    model = sir(parameters={"effect": 0.5, "lockdown": {"steps": [[0, 0], [4, 1]]}}, flows=LOCKED)
    days = np.arange(9.0)
    ill = scipy_sir(days, policy=((0, 0), (4, 1.3)))[1]
    fit = ec.solve(flu_fit(model, data=pd.DataFrame({"day": days, "in_bed": ill}), estimate={"effect": (0, 2)}))
    assert fit.status == "failed" and "backwards" in fit.message and "bounds" in fit.message


def checked(table, model, rest="[simulate]\nhorizon = 10"):
    done = cli("check", table(f"[model]\n{model}\n{rest}", name="study.toml"))
    return done.exit_code, " ".join(done.output.split())


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ('use = "seir"\nparameters = { Gamma = 0.1 }', ["parameter Gamma", "'gamma'"]),
        ('use = "seir"\nparameters = { "σ" = 0.1 }', ["'sigma'"]),
        ('use = "sir"\nparameters = { R_0 = 3 }', ['beta = "R_0 * gamma"']),
        ('use = "sir"\nparameters = { infectious_days = 3 }', ["infectious_days", "beta and gamma"]),
        ('use = "sei5chrd"\nparameters = { R0 = 2, beta = 0.4 }', ["parameter R0"]),
        ('use = "sir"\nparameters = { k = 2 }\ndefinitions = { force = "k * I" }', ["parameter k"]),
        ('use = "seir-hospital-vaccination"\nparameters = { fatal = 12 }', ["fatal", "write 0.12"]),
        ('use = "sir"\ncompartments = { S = 4990, I = 10 }', ["N = 5000"]),
        (
            'use = "sir"\ncompartments = { L = 0 }\nflows = { "S -> L" = "beta * S * I / N", "L -> I" = "L" }',
            ['"infection: S -> L"'],
        ),
        ('use = "sir"\ncontrols = { distancing = [0, 0.3] }', ["control distancing"]),
        ('use = "sir"\ncompartments = { i = 500 }', ["compartment i", "'I'"]),
        ('use = "sir"\nflows = { "Infections: S -> I" = "S * I / N" }', ["second flow", "'infection'"]),
    ],
)
def test_an_override_that_cannot_do_what_it_means_is_refused(table, model, words):
    code, shown = checked(table, model)
    assert code == 2 and all(word in shown for word in words)


@pytest.mark.parametrize(
    ("name", "rest"),
    [
        ("cap", '[control]\nhorizon = 9\nminimize = "integral(u)"\nsubject_to = ["I <= cap"]'),
        ("R0", '[simulate]\nhorizon = 9\n[scenarios.tied]\nmodel.parameters.beta = "R0 * gamma"'),
        ("beta", '[simulate]\nhorizon = 9\n[scenarios.other]\nmodel.flows."S -> I" = "S * I / N"'),
    ],
)
def test_an_override_that_a_problem_or_a_scenario_reads_is_kept(table, name, rest):
    assert checked(table, f'use = "sir"\nparameters = {{ {name} = 2 }}', rest)[0] == 0


def test_people_who_are_put_in_a_catalogue_compartment_come_out_of_the_susceptible():
    model = ec.Model(use="seir-hospital-vaccination", compartments={"R": 3e5, "V": 5e5})
    assert ec.solve(ec.Simulate(model, horizon=1)).trajectory.iloc[0, 1:].sum() == pytest.approx(1e6)
    assert model.r0() == pytest.approx(2.5 * (0.5 + 0.1 * 0.5))


def test_an_endemic_disease_is_not_said_to_be_postponed():
    flows = {"S -> R": "u * S / 100", "S -> I": "beta * S * I / N", "R -> S": "0.02 * R"}
    model = sir(flows=flows, parameters={"beta": 0.9})
    plan = ec.solve(capped(model, horizon=400, step=100, minimize="integral(I + u^2)", subject_to=[]))
    assert plan.policy["u"].max() > 0.5 and not warned(plan, "postponed")


def test_python_refuses_only_an_override_that_looks_mistaken():
    assert ec.solve(ec.Simulate(sir(parameters={"cap": 100}), horizon=5)).ok
    with pytest.raises(ec.InputError, match="Did you mean 'beta'"):
        ec.Simulate(sir(parameters={"Beta": 3}), horizon=5)


@pytest.mark.parametrize("start", [0, 20])
def test_a_plan_with_no_division_by_the_population_is_refused(start):
    with pytest.raises(ec.InputError, match=r'R0 is 3,052.*add "/ N"'):
        capped(sir(flows={"S -> I": "beta * (1 - u) * S * I"}), start=start)


@pytest.mark.slow
def test_a_high_r0_is_blamed_on_the_population_only_where_that_fits():
    slow = ec.solve(ec.Simulate(sir(parameters={"beta": 0.3, "gamma": 0.001}), horizon=10))
    assert warned(slow, "R0 is 300") and not warned(slow, "/ N")
    fit = ec.solve(flu_fit(sir(flows={"S -> I": "beta * S * I"})))
    assert fit.r0 < 5 and not warned(fit, "R0 is")


@pytest.mark.parametrize("beta", [1.8, "1 - 0.9 * cos(t / 58)"])
def test_a_horizon_that_no_mesh_could_span_is_refused(beta):
    with pytest.raises(ec.InputError, match=r"horizon: .*Shorten this to [\d,]+ days"):
        capped(sir(parameters={"beta": beta}), horizon=50_000, step=None)


def test_a_seasonal_run_that_would_never_end_is_refused():
    model = ec.Model(use="seirs-births", parameters={"beta": "0.5 + 0.2 * cos(t / 58)"})
    with pytest.raises(ec.InputError, match=r"horizon: .*Shorten"):
        ec.Simulate(model, horizon=1e8)


@pytest.mark.parametrize("part", ["k", '"a b"', " 'k' "])
def test_a_key_of_endless_parts_is_refused(table, part):
    code, shown = checked(table, f'use = "sir"\n{".".join([part] * 50_000)} = 1')
    assert code == 2 and "line 3" in shown


def test_shares_that_depend_on_a_parameter_must_add_up_too():
    with pytest.raises(ec.InputError, match="must add up to 1"):
        ec.Model(use="sir-lagrangian", parameters={"trips": [[0, 500], [900, 0]], "travel": "trips / outer(N, 1)"})


AGES = """use = "sir"
strata = ["young", "old"]
parameters = { N = [700, 300], beta = [1.8, 1.2], gamma = 0.45 }
controls = { u = { bounds = [0, 0.8], per = "stratum" } }
[control]
horizon = 30
step = 10
minimize = "integral(sum(I + 100 * u^2))"
[scenarios.base]
[scenarios.same]
model.controls.u = [0, 0.8]
[scenarios.one]
model.controls.u.per = false
"""


@pytest.mark.slow
def test_a_scenario_that_changes_nothing_says_so_and_per_can_be_undone(study, unpictured):
    study.path.write_text(f"[model]\n{AGES}")
    assert study.run().exit_code == 0
    (warning,) = (text for text in study.result["warnings"] if "changes nothing" in text)
    assert '"same"' in warning and "per = false" in warning and '"one"' not in warning and '"base"' not in warning
    assert list(pd.read_csv(study.out / "scenarios/one/policy.csv")) == ["time", "u"]
    assert "changes nothing" in cli("check", study.path).output
