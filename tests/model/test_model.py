import pickle
from datetime import date

import numpy as np
import pytest
from outbreaks import sidarthe_r0
from support import capped, flu_fit, sir, warned

import epicontrol as ec
from epicontrol.model import catalogue

MU = 1 / (80 * 365)
R0 = {
    "sir": 2.5,
    "sir-eulerian": 2.5,
    "sir-lagrangian": 2.5,
    "sir-migration": 2.5,
    "seir": 2.5,
    "siwr": (0.25 + 0.5) / 0.25,
    "ross-macdonald": np.sqrt(2 * 0.3**2 * 0.5 * 0.5 / (0.05 * 0.1)),
    "se2iur": 3,
    "sei5chrd": 3,
    "sird": 0.5 / 0.202,
    "sird-pool": 0.5 / 0.202,
    "seirs-births": 0.5 * 0.2 / (0.2 + MU) ** 2,
    "seir-hospital-vaccination": 2.5,
    "sidarthe": sidarthe_r0(ec.Model(use="sidarthe").parameters),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.names())
def test_catalogue_invariants(name):
    model = ec.Model(use=name)
    result = ec.solve(ec.Simulate(model, horizon=200))
    for label in [f"[{label}]" for label in model.strata] or [""]:
        people = result.trajectory[[own + label for own in model.compartments if own not in ("W", "Sv", "Iv")]]
        assert people.sum(axis=1).to_numpy() == pytest.approx(1e6, rel=1e-9)
        assert people.filter(regex="^I").sum(axis=1).max() > 1e5
    assert model.r0() == pytest.approx(R0[name])
    assert not result.warnings
    assert ec.solve(capped(model, horizon=140, step=14, subject_to=["I <= 50000"])).status == "optimal"


@pytest.mark.slow
@pytest.mark.parametrize("name", catalogue.names())
@pytest.mark.parametrize(("unit", "days"), [("weeks", 7), ("hour", 1 / 24), ("year", 365.25)])
def test_the_catalogue_gives_the_same_outbreak_in_any_unit_of_time(name, unit, days):
    daily, other = ec.Model(use=name), ec.Model(use=name, time_unit=unit)
    ends = [ec.solve(ec.Simulate(own, horizon=end)).outcomes["final"] for own, end in ((daily, 70), (other, 70 / days))]
    assert ends[1] == pytest.approx(ends[0], rel=1e-6)


def test_only_the_defaults_are_converted_to_another_unit_of_time():
    model = ec.Model(use="seir-hospital-vaccination", time_unit="week", parameters={"beta": 2})
    assert [model.parameters[name] for name in ("beta", "gamma", "stay")] == pytest.approx([2, 1.4, 10 / 7])
    assert (model.controls["v"].bounds, model.controls["u"].bounds) == ((0, 0.07), (0, 0.8))
    assert ec.Model.from_toml(model.to_toml()) == model


def test_overriding_a_catalogue_flow_replaces_it():
    for key in ("I -> R", "I->R", "recovery: I -> R"):
        assert sir(flows={key: "2 * gamma * I"}).r0() == pytest.approx(2)
    assert sir(flows={"treatment: I -> R": "2 * gamma * I"}).r0() == pytest.approx(4 / 3)


def test_r0_of_a_vector_borne_disease():
    model = ec.Model(
        compartments={"Sh": 990, "Ih": 10, "Rh": 0, "Sv": 4000, "Iv": 1000},
        definitions={"H": "Sh + Ih + Rh"},
        flows={
            "Sh -> Ih": "0.3 * Sh * Iv / H",
            "Ih -> Rh": "0.1 * Ih",
            "-> Sv": "0.05 * (Sv + Iv)",
            "Sv -> Iv": "0.2 * Sv * Ih / H",
            "Sv ->": "0.05 * Sv",
            "Iv ->": "0.05 * Iv",
        },
    )
    assert model.r0() == pytest.approx(np.sqrt(0.3 / 0.05 * 0.2 * 5 / 0.1))


def test_r0_counts_the_recovered_as_susceptible_but_not_the_vaccinated():
    assert sir(compartments={"S": 361, "R": 400}).r0() == pytest.approx(4)
    vaccinated = ec.Model(use="seir-hospital-vaccination", compartments={"S": "N / 2", "I": 0, "V": "N / 2"})
    assert vaccinated.r0() == pytest.approx(2.5 * (0.5 + 0.5 * 0.1))


def test_infections_can_be_named_where_they_cannot_be_inferred():
    keys = {"compartments": {"I": 1}, "flows": {"spread: -> I": "0.6 * I", "I ->": "0.2 * I"}}
    with pytest.raises(ec.InputError, match="Name the flows that infect"):
        ec.Model(**keys).r0()
    assert ec.Model(**keys, infections=["spread"]).r0() == pytest.approx(3)


def test_a_missing_population_is_pointed_out():
    result = ec.solve(ec.Simulate(sir(flows={"S -> I": "beta * S * I"}), horizon=10))
    assert warned(result, "R0 is 3,052", "/ N")


def test_a_rate_per_head_written_as_a_flow_is_pointed_out():
    result = ec.solve(ec.Simulate(sir(flows={"I -> R": "gamma"}), horizon=10))
    assert warned(result, "I -> R", "goes on when I is empty")


def test_parameters_follow_each_other_and_initial_values():
    model = sir(parameters={"days": 4, "gamma": "1 / days", "beta": "2 * gamma"}, compartments={"S": "N - I"})
    assert model.r0() == pytest.approx(2)
    assert model.with_values(days=8, I=63).to_dict()["compartments"] == {"S": "N - I", "I": 63, "R": 0}
    assert ec.solve(ec.Simulate(model.with_values(I=63), horizon=10)).trajectory["S"][0] == 700


RICH = sir(
    parameters={"β": 1 / 3, "x": {"steps": [[0, 0], [date(2020, 3, 23), 1]]}},
    controls={"u": {"bounds": [0, "β"], "idle": 0.1, "history": {"steps": [[5, 0.2]]}}},
    start="2020-03-01",
    dynamics={"euler": 0.5},
)


@pytest.mark.parametrize(
    "declared",
    [
        RICH,
        ec.Simulate(RICH, horizon=10),
        capped(RICH, start="2020-03-05", subject_to=[{"limit": "I <= 9", "during": [7, "2020-03-20"]}]),
        flu_fit(estimate={"beta": {"bounds": [0, np.inf], "prior": {"normal": [1, 2]}}}),
        flu_fit(data={"day": [0, 1, 2], "in_bed": [3, None, 26]}),
    ],
    ids=lambda declared: type(declared).__name__,
)
def test_declarations_are_frozen_values(declared):
    assert type(declared).from_toml(declared.to_toml()) == declared
    assert hash(pickle.loads(pickle.dumps(declared))) == hash(declared)
    with pytest.raises(TypeError, match="frozen"):
        getattr(declared, "model", declared).parameters["beta"] = 1


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"paramters": {}}, "paramters: This key is unknown. Did you mean 'parameters'"),
        ({"delays": [3]}, "delays: This key is unknown"),
        ({"flows": {"I -> Q": "I"}}, "'Q' is not a compartment"),
        ({"flows": {"I => R": "I"}}, "A flow is written"),
        ({"flows": {"I -> I": "I"}}, "back to I"),
        ({"parameters": {"S": 1}}, "parameters.S: 'S' is already declared in compartments"),
        ({"parameters": {"beta": True}}, "parameters.beta: This must be a number"),
        ({"parameters": {"beta": float("nan")}}, "parameters.beta: This must be a number"),
        ({"parameters": {"beta": [1, 2]}}, "parameters.beta: This must be a number"),
        ({"parameters": {"beta": "I / 2"}}, "parameters.beta: This may depend only on parameters"),
        ({"parameters": {"2x": 1}}, "cannot be a name"),
        ({"parameters": {"\u00b5": 1, "\u03bc": 2}}, "declared twice"),
        ({"parameters": {"N": 1e300}}, "compartments.S: .*from 0 to 1e"),
        ({"parameters": {"I0": 800}}, "compartments.S: The initial value is -37"),
        ({"parameters": {"x": {"steps": [[3, 1], [1, 2]]}}}, "in order of time"),
        ({"parameters": {"x": {"steps": [[3, 1]]}}}, "after the model's start"),
        ({"parameters": {"x": {"colum": "doses"}}}, "parameters.x.colum: .*Did you mean 'column'"),
        ({"controls": {"u": [1, 0]}}, r"controls.u: .*Write \[lower, upper\]"),
        ({"controls": {"u": 0.5}}, r"controls.u.bounds: This must be \[lower, upper\]"),
        ({"time_unit": "dya"}, "Did you mean 'day'"),
        ({"dynamics": "euler"}, "euler = 1"),
        ({"infections": ["infect"]}, "Did you mean 'infection'"),
        ({"start": "03/01/2020"}, "a date as 2020-03-23"),
        ({"compartments": {f"X{k}": 0 for k in range(200)}}, "1 to 200 compartments"),
    ],
)
def test_bad_models(keys, message):
    with pytest.raises(ec.InputError, match=message):
        sir(**keys)


def test_dates_need_a_start():
    with pytest.raises(ec.InputError, match=r"model.parameters.x.steps: .*no start date"):
        ec.Simulate(sir(parameters={"x": {"steps": [[0, 0], ["2020-03-23", 1]]}}), horizon=10)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"controls": {"v": [0, 1]}}, ["No flow reads the control v"]),
        ({"parameters": {"I0": 0}}, ["Nobody is infected"]),
    ],
)
def test_what_has_no_effect_is_pointed_out(keys, words):
    assert warned(ec.solve(ec.Simulate(sir(**keys), horizon=10)), *words)


def test_slips_get_their_own_cure():
    with pytest.raises(ec.InputError, match="step from 0 to 1"):
        sir(controls={"u": {"history": {"steps": [[5, "effect"]]}}})
    with pytest.raises(ec.InputError, match=r"write fit.model"):
        flu_fit(ec.solve(flu_fit()))
    with pytest.raises(ec.InputError, match='backend = "pyomo"'):
        ec.solve(capped(), "pyomo")
