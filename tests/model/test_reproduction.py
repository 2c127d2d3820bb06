"""R0 against closed forms, and against the growth of a small seeding in equations that SciPy runs."""

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from support import cli, warned

import epicontrol as ec


def dying(mu, *names):
    return {f"{name} ->": f"{mu} * {name}" for name in names}


def seir_with_births():
    flows = {"-> S": "30", "S -> E": "4e-4 * S * I", "E -> I": "0.25 * E", "I -> R": "0.2 * I"}
    model = {"compartments": {"S": 500, "E": 5, "I": 1, "R": 300}, "flows": flows | dying(0.01, *"SEIR")}
    return model, 4e-4 * 3000 * 0.25 / (0.26 * 0.21), "equilibrium"


def imperfect_vaccine_that_wanes():
    """Arino, McCluskey and van den Driessche (2003), with no vaccination at birth."""
    flows = {"-> S": "0.02 * N", "S -> V": "0.3 * S", "V -> S": "0.05 * V", "I -> R": "0.4 * I", "R -> S": "0.1 * R"}
    flows |= {"S -> I": "2 * S * I / N", "V -> I": "0.2 * 2 * V * I / N", **dying(0.02, *"SVIR")}
    model = {"compartments": {"V": 600, "S": 200, "I": 50, "R": 150}, "definitions": {"N": "S + V + I + R"}}
    return model | {"flows": flows}, 2 / 0.42 * (0.02 + 0.05 + 0.2 * 0.3) / (0.02 + 0.05 + 0.3), "equilibrium"


def dengue_with_incubation():
    flows = {"S -> I": "0.4 * Iv * S / (S + I + R)", "I -> R": "0.15 * I", "R -> S": "0.01 * R", "-> Sv": "700"}
    flows |= {"Sv -> Ev": "0.3 * I * Sv / (S + I + R)", "Ev -> Iv": "0.1 * Ev", **dying(0.07, "Sv", "Ev", "Iv")}
    model = {"compartments": {"S": 1500, "I": 100, "R": 400, "Sv": 50, "Ev": 0, "Iv": 5}, "flows": flows}
    return model, np.sqrt(0.4 * 0.3 * 5 * 0.1 / (0.15 * 0.17 * 0.07)), "equilibrium"


def cholera_through_water_alone():
    """Codeço (2001)."""
    flows = {"-> S": "1", "S ->": "1e-4 * S", "S -> I": "S * B / (1e6 + B)", "I ->": "0.2 * I"}
    flows |= {"shed: -> B": "10 * I", "grow: -> B": "0.1 * B", "B ->": "0.43 * B"}
    return {"compartments": {"S": 1e4, "I": 0, "B": 100}, "flows": flows}, 10 * 1e4 / (0.2 * 1e6 * 0.33), "equilibrium"


def tuberculosis_with_treatment():
    """Van den Driessche and Watmough (2002), section 4.1."""
    flows = {"-> S": "0.02 * N", "S -> E": "3 * S * I / N", "T -> E": "1.5 * T * I / N", "E -> I": "0.1 * E"}
    flows |= {"E -> T": "0.3 * E", "I -> E": "0.25 * 2 * I", "I -> T": "0.75 * 2 * I", **dying(0.02, *"SEIT")}
    model = {"compartments": {"S": 300, "E": 400, "I": 20, "T": 280}, "definitions": {"N": "S + E + I + T"}}
    return model | {"flows": flows}, 3 * 0.1 / (0.42 * 2.02 - 0.1 * 0.25 * 2), "equilibrium"


def staged_progression():
    """Van den Driessche and Watmough (2002), section 4.3."""
    flows = {"-> S": "20", "S -> I1": "S * (0.9 * I1 + 0.1 * I2 + 0.4 * I3) / (S + I1 + I2 + I3)"}
    flows |= {"I1 -> I2": "4 * I1", "I2 -> I3": "0.12 * I2", "I3 -> A": "0.5 * I3"}
    flows |= dying(0.02, "S", "I1", "I2", "I3")
    model = {"compartments": {"S": 900, "I1": 5, "I2": 0, "I3": 0, "A": 0}, "flows": flows}
    return model, 0.9 / 4.02 + 0.1 * 4 / (4.02 * 0.14) + 0.4 * 4 * 0.12 / (4.02 * 0.14 * 0.52), "equilibrium"


def two_strains():
    """Van den Driessche and Watmough (2002), section 4.4."""
    flows = {"S -> I1": "0.5 * S * I1", "S -> I2": "0.9 * S * I2", "I2 -> I1": "2 * I1 * I2"}
    flows |= {"I1 -> S": "0.1 * I1", "I2 -> S": "0.3 * I2", "-> S": "0.05", **dying(0.05, "S", "I1", "I2")}
    return {"compartments": {"S": 0.2, "I1": 0.3, "I2": 0.5}, "flows": flows}, 0.5 / 0.15, "equilibrium"


def virus_within_a_host():
    """Nowak and Bangham (1996)."""
    flows = {"-> T": "1e4", "T ->": "0.01 * T", "T -> I": "2e-8 * T * V", "I ->": "0.7 * I"}
    flows |= {"-> V": "900 * I", "V ->": "13 * V"}
    return {"compartments": {"T": 5e5, "I": 0, "V": 1}, "flows": flows}, 2e-8 * 1e6 * 900 / (0.7 * 13), "equilibrium"


def ebola_with_funerals():
    flows = {"S -> E": "S * (0.2 * I + 0.5 * F) / 1000", "E -> I": "0.1 * E", "I -> R": "0.05 * I"}
    flows |= {"I -> F": "0.1 * I", "F -> D": "0.5 * F"}
    model = {"compartments": {"S": 990, "E": 0, "I": 5, "F": 0, "R": 2, "D": 3}, "flows": flows}
    return model, 0.2 / 0.15 + 0.5 * (0.1 / 0.15) / 0.5, "start"


def ross_macdonald_in_shares():
    flows = {"-> x": "0.6 * y * (1 - x)", "x ->": "0.05 * x", "-> y": "0.15 * x * (1 - y)", "y ->": "0.1 * y"}
    return {"compartments": {"x": 0.01, "y": 0}, "flows": flows}, np.sqrt(0.6 * 0.15 / (0.05 * 0.1)), "start"


def sirs_as_equations():
    flows = {"lost: S ->": "5e-4 * S * I", "gained: -> I": "5e-4 * S * I", "I -> R": "0.2 * I", "R -> S": "0.01 * R"}
    return {"compartments": {"S": 900, "I": 10, "R": 90}, "flows": flows}, 2.5, "start"


def infection_at_birth():
    flows = {"-> S": "0.05 * (S + R + 0.6 * I)", "-> I": "0.05 * 0.4 * I", "S -> I": "3e-4 * S * I"}
    flows |= {"I -> R": "0.1 * I", **dying(0.05, *"SIR")}
    return {"compartments": {"S": 900, "I": 100, "R": 0}, "flows": flows}, (0.3 + 0.02) / 0.15, "equilibrium"


TEXTBOOK = [
    *(seir_with_births, imperfect_vaccine_that_wanes, dengue_with_incubation, cholera_through_water_alone),
    *(tuberculosis_with_treatment, staged_progression, two_strains, virus_within_a_host, ebola_with_funerals),
    *(ross_macdonald_in_shares, sirs_as_equations, infection_at_birth),
]


@pytest.mark.slow
@pytest.mark.parametrize("make", TEXTBOOK)
@pytest.mark.parametrize("order", [1, -1])
def test_textbook_models_agree_with_their_closed_forms(make, order):
    keys, r0, at = make()
    keys = {key: dict(list(table.items())[::order]) for key, table in keys.items()}
    result = ec.solve(ec.Simulate(ec.Model(**keys), horizon=1))
    assert (result.r0, result.r0_at) == (pytest.approx(r0, rel=1e-6), at)


SIR = {"S -> I": "0.5 * S * I / 1000", "I -> R": "0.2 * I"}
N = "(S + V + I + R)"


@pytest.mark.parametrize(
    ("flows", "r0"),
    [
        pytest.param({"S -> I": "max(0, 0.5 * S * I / 1000)"}, 1.5, id="a guard against negative rates"),
        pytest.param({"S -> I": "(0.5 * I / 1000 + 1e-5) * S", "R -> S": "0.01 * R"}, 1.5, id="imports"),
        pytest.param({"import: S -> I": "1e-5 * S", "R -> S": "0.01 * R"}, 1.5, id="imports as a flow"),
        pytest.param({"S -> V": f"0.002 * {N} * S / (S + R)"}, 1.5, id="doses for a share of the whole"),
        pytest.param({"S -> I": f"1e-3 * S * I * {N} / (1000 + {N})"}, 1.5, id="contact that saturates"),
        pytest.param({"R -> V": "0.01 * R", "S -> V": "0.01 * S"}, 1.5, id="a campaign, with no births"),
        pytest.param({"R -> I": "0.4 * R * I / 1000", "R -> S": "0.01 * R"}, 1.5, id="reinfection and waning"),
        pytest.param({"S -> V": "1e-4 * S * I", "V -> S": "0.1 * V"}, 1.5, id="fear"),
        pytest.param({"-> S": "0.02 * S", "S ->": "0.01 * S"}, 1.5, id="a population that grows for ever"),
        pytest.param({"-> S": "0.01 * S", "S ->": "0.02 * S"}, 1.5, id="one that dies out"),
        pytest.param({"-> S": "0.1 * S * (1 - S / 2000)"}, 5, id="one that grows to a ceiling"),
        pytest.param({"-> S": "8", "S -> V": "0.01 * S"}, 2, id="deaths that are counted"),
        pytest.param({"R -> I": "0.05 * R", "R ->": "0.05 * R"}, 3, id="relapse"),
        pytest.param({"R -> I": "(0.05 + 2e-4 * I) * R", "R ->": "0.05 * R"}, 3, id="relapse and reinfection in one"),
        pytest.param({"V -> I": "0.05 * V * I / 1000"}, 1.6, id="a leaky vaccine beside the recovered"),
        pytest.param(
            {"-> S": f"0.2 * 0.0100 * {N}", "-> V": f"0.8 * 0.0100 * {N}", **dying(0.010001, *"SVR")},
            0.5,
            id="births that match deaths but for rounding",
        ),
        pytest.param({"S -> I": "1e-4 * S * I^2"}, 0, id="no spread from a few"),
        pytest.param({"S -> I": "1e-4 * S * I^0.9"}, None, id="no limit for a few"),
        pytest.param({"I -> R": "0"}, None, id="no recovery"),
    ],
)
def test_what_surrounds_an_infection_does_not_confuse_r0(flows, r0):
    model = ec.Model(compartments={"S": 500, "V": 400, "I": 10, "R": 90}, flows=SIR | flows)
    assert ec.solve(ec.Simulate(model, horizon=1)).r0 == (None if r0 is None else pytest.approx(r0, rel=1e-6))


def test_a_pathogen_that_outgrows_its_losses_in_water_has_an_r0_above_1():
    keys, *_ = cholera_through_water_alone()
    flows = keys["flows"] | {"shed: -> B": "0.1 * I", "grow: -> B": "0.5 * B * (1 - B / 1e8)"}
    expected = 0.5 / 0.43 + 0.1 * 1e4 / (0.2 * 1e6 * 0.43)
    assert ec.Model(**keys | {"flows": flows}).r0() == pytest.approx(expected, rel=1e-3)


def test_travel_that_follows_the_size_of_a_city_is_no_infection():
    moves = {f"{x}[{a}] -> {x}[{b}]": f"1e-8 * {x}[{a}] * size[{b}]" for x in "SIR" for a, b in ("ab", "ba")}
    model = ec.Model(use="sir", strata=["a", "b"], definitions={"size": "S + I + R"}, flows=moves)
    assert model.r0() == pytest.approx(2.5)


def test_a_stratum_that_passes_nothing_on_still_has_its_infections_counted():
    flows = {"S -> I": "beta * (1 - u) * S * sum([0, 1] * I) / N"}
    model = ec.Model(use="sir", strata=["young", "old"], flows=flows)
    idle = ec.solve(ec.Control(model, horizon=300, minimize="final(sum(R))", policy={"u": {"fixed": 0}})).outcomes
    assert model.r0() == pytest.approx(2.5)
    assert idle["infections"]["S"] == pytest.approx(2e6 - 20 - idle["final"]["S"])


@pytest.mark.parametrize(
    ("flows", "r0"),
    [
        ({"S -> E": "2 * S * I / 1000", "E -> I": "(0.01 + 5 * I / 1000) * E", "E ->": "0.03 * E"}, 2.5),
        ({"S -> I": "S * (0.5 * I + 0.1 * E) / 1000", "I -> E": "(0.1 + 5 * E / 1000) * I", "E -> R": "0.1 * E"}, 2),
    ],
)
def test_the_infected_who_move_on_of_their_own_accord_are_no_new_infections(flows, r0):
    model = ec.Model(compartments={"S": 700, "E": 200, "I": 50, "R": 50}, flows=flows | {"I -> R": "0.2 * I"})
    assert model.r0() == pytest.approx(r0)


def test_an_outbreak_seeded_through_water_is_not_said_to_lack_infection():
    result = ec.solve(ec.Simulate(ec.Model(use="siwr", parameters={"I0": 0}, compartments={"W": 10}), horizon=200))
    assert result.message.startswith("I peaks") and not warned(result, "Nobody")


def test_rt_counts_the_water():
    truth = ec.solve(ec.Simulate(ec.Model(use="siwr"), horizon=60, step=2)).trajectory
    rows = pd.DataFrame({"t": truth["time"], "ill": truth["I"]})
    fit = ec.solve(ec.Fit(ec.Model(use="siwr"), rows, observe={"ill": "I"}, varying={"beta": (0, 1)}))
    assert fit.rates["Rt"].to_numpy() == pytest.approx(3 * truth["S"].to_numpy() / 1e6, rel=0.01)


@pytest.mark.parametrize(("use", "words"), [("ross-macdonald", "disease-free equilibrium"), ("siwr", "of the start")])
def test_the_report_says_where_r0_is_taken(study, unpictured, use, words):
    study.path.write_text(f'[model]\nuse = "{use}"\n[simulate]\nhorizon = 10\n')
    assert cli("run", study.path, "--out", study.out).exit_code == 0
    assert words in study.page


def test_the_axis_of_a_reservoir_does_not_count_people():
    figure = ec.solve(ec.Simulate(ec.Model(use="siwr"), horizon=10)).plot()
    assert [axes.get_ylabel() == "People" for axes in figure.axes] == [True, True, True, False]


def generated(random):
    """Flows as (source, target, rate), the infected compartments, a start, and whether any species has births."""
    has = dict(zip(["vectors", "water", "births", "waning", "vaccine", "living"], random.random(6) < 0.5, strict=True))
    groups, stages = "ab"[: random.integers(1, 3)], [f"I{k}" for k in range(random.integers(1, 4))]
    course = [*(["E"] if random.random() < 0.5 else []), *stages]

    def rate(size):
        return f"{size * random.uniform(0.4, 1.6):.4g}"

    flows, start, infected = [], {}, [x + g for g in groups for x in course]
    for g in groups:
        hosts = [x + g for x in ("S", "V", *course, "R")]
        start |= {name: random.uniform(200, 600) if name[0] in "SVR" else random.uniform(0, 20) for name in hosts}
        size = f"({' + '.join(hosts)})" if has["living"] else "1200"
        contacts = [f"{rate(0.25 / len(stages) / len(groups))} * {x}{h}" for x in stages for h in groups]
        terms = contacts if random.random() < 0.6 or not (has["vectors"] or has["water"]) else []
        terms += [f"{rate(0.15)} * Iv"] * int(has["vectors"]) + [f"{rate(0.1)} * W"] * int(has["water"])
        force = f"({' + '.join(terms)}) / {size}"
        flows += [
            (f"S{g}", course[0] + g, f"{force} * S{g}"),
            (f"V{g}", course[0] + g, f"{rate(0.3)} * {force} * V{g}"),
        ]
        flows += [(a + g, b + g, f"{rate(0.25)} * {a}{g}") for a, b in zip(course, [*course[1:], "R"], strict=True)]
        flows += [(f"R{g}", f"S{g}", f"{rate(0.02)} * R{g}")] * int(has["waning"])
        if has["births"]:
            flows += [(None, f"S{g}", rate(12)), *((x, None, f"0.01 * {x}") for x in hosts)]
            flows += [(f"S{g}", f"V{g}", f"{rate(0.02)} * S{g}"), (f"V{g}", f"S{g}", f"{rate(0.01)} * V{g}")] * int(
                has["vaccine"]
            )
    if has["vectors"]:
        start, infected = start | {"Sv": 300.0, "Iv": 10.0}, [*infected, "Iv"]
        flows += [(None, "Sv", rate(150)), ("Sv", "Iv", f"{rate(0.15)} * Sv * {stages[-1]}a / 1200")]
        flows += [("Sv", None, "0.1 * Sv"), ("Iv", None, "0.1 * Iv")]
    if has["water"]:
        start, infected = start | {"W": 5.0}, [*infected, "W"]
        flows += [(None, "W", f"{rate(0.3)} * {stages[0]}{groups[-1]}"), ("W", None, f"{rate(0.2)} * W")]
    if not has["births"]:  # The recovered count as susceptible again, so the start is given none.
        start |= {name: 0.0 for name in start if name[0] == "R" or name in infected}
    return flows, infected, start


def grows(flows, infected, start):
    """Whether a small seeding of the state that the flows reach with no infection goes on to grow."""
    names = list(start)
    rates = compile(f"[{', '.join(rate for _, _, rate in flows)}]", "rates", "eval")
    moves = np.array([[(name == target) - (name == source) for source, target, _ in flows] for name in names])
    seeded = np.isin(names, infected)

    def run(state, method, times):
        def slope(_, x):
            return moves @ eval(rates, dict(zip(names, x, strict=True)))

        return solve_ivp(slope, (0, times[-1]), state, method, times, rtol=1e-7, atol=np.where(seeded, 1e-250, 1e-8)).y

    free = run(np.where(seeded, 0, list(start.values())), "LSODA", [3000])[:, -1]
    early, late = run(np.where(seeded, 1e-120, free), "DOP853", [400, 450])[seeded].sum(axis=0)
    return late > early


@pytest.mark.slow
def test_r0_is_above_1_exactly_when_a_small_seeding_grows():
    random, verdicts = np.random.default_rng(12), []
    for _ in range(80):
        flows, infected, start = generated(random)
        names = [str(name) for name in random.permutation(list(start))]
        table = {f"f{k}: {source or ''} -> {target or ''}": rate for k, (source, target, rate) in enumerate(flows)}
        r0 = ec.Model(compartments={name: start[name] for name in names}, flows=table).r0()
        assert (r0 > 1) == grows(flows, infected, start), (r0, table)
        verdicts.append(r0 > 1)
    assert 20 < sum(verdicts) < 60
