"""R0 as a formula and equilibria, against the textbooks."""

import numpy as np
import pytest
import sympy as sp

import epicontrol as ec
from epicontrol.model.catalogue import names

beta, sigma, gamma, mu, a, b, c, m, beta_w, L, p, k = sp.symbols("beta sigma gamma mu a b c m beta_w L p k")


def model_of(compartments, flows, **parameters):
    return ec.Model(compartments=compartments, flows=flows, parameters=parameters)


def sis(infection="beta * S * I / 1000", recovery="gamma * I", **values):
    return model_of(
        {"S": 990, "I": 10}, {"S -> I": infection, "I -> S": recovery}, **{"beta": 0.5, "gamma": 0.2, **values}
    )


RECRUITED = model_of(
    {"S": 500, "V": 0, "I": 1, "R": 0},
    {"-> S": "L", "S -> V": "p * S", "S -> I": "beta * S * I", "I -> R": "gamma * I"}
    | {f"{x} ->": f"mu * {x}" for x in "SVIR"},
    L=10, p=0.01, beta=0.002, gamma=0.2, mu=0.01,
)  # fmt: skip
STRAINS = model_of(
    {"S": 990, "I": 5, "J": 5},
    {"S -> I": "a * S * I / 1000", "S -> J": "b * S * J / 1000", "I -> S": "gamma * I", "J -> S": "mu * J"},
    a=0.5, b=0.3, gamma=0.2, mu=0.1,
)  # fmt: skip
LOGISTIC = model_of(
    {"S": 100, "I": 1},
    {"-> S": "a * S * (1 - S / k)", "S -> I": "beta * S * I", "I ->": "gamma * I"},
    a=0.1, k=1000, beta=0.001, gamma=0.2,
)  # fmt: skip


@pytest.mark.parametrize(
    "model, textbook",
    [
        (ec.Model(use="seirs-births"), beta * sigma / ((sigma + mu) * (gamma + mu))),
        (ec.Model(use="ross-macdonald"), sp.sqrt(m * a**2 * b * c / (gamma * mu))),
        (ec.Model(use="siwr"), (beta + beta_w) / gamma),
        (ec.Model(use="seir", stages={"I": 3}, parameters={"gamma": "1 / 7"}), beta / gamma),
        (RECRUITED, beta * L / ((mu + p) * (gamma + mu))),
        (STRAINS, sp.Max(a / gamma, b / mu)),
        (LOGISTIC, beta * k / gamma),
    ],
)
def test_the_formula_is_the_textbook_s(model, textbook):
    assert sp.simplify(model.r0_formula() - textbook) == 0


@pytest.mark.parametrize("name", names())
def test_the_formula_gives_our_number_at_other_values_too(name):
    model = ec.Model(use=name)
    formula = model.r0_formula()
    values = {own: 0.9 * float(sp.sympify(model.parameters[own.name])) for own in formula.free_symbols}
    other = model.with_values(**{own.name: value for own, value in values.items()})
    assert float(formula.subs(values)) == pytest.approx(other.r0(), rel=1e-9)


def test_with_no_formula_the_matrices_give_the_number():
    contacts = np.random.default_rng(0).random((4, 4))
    flows = {"S -> I": "beta * S * (C @ I) / 100", "I -> R": "gamma * I"}
    values = {"beta": 0.3, "gamma": 0.2}
    model = ec.Model(
        strata=list("wxyz"), compartments={"S": 99, "I": 1, "R": 0}, flows=flows, parameters={"C": contacts, **values}
    )
    f, v, compartments = model.r0_formula()
    assert compartments == ["I[w]", "I[x]", "I[y]", "I[z]"] and v == gamma * sp.eye(4)
    assert np.array(f.subs({beta: 0.3}), dtype=float) == pytest.approx(0.3 * contacts)


def test_the_endemic_state_with_recruitment_is_the_closed_form():
    free, endemic = RECRUITED.equilibria()
    assert free.state == pytest.approx({"S": 500, "V": 500, "I": 0, "R": 0}) and free.stability == "unstable"
    infected = 10 / 0.21 - 0.02 / 0.002
    assert endemic.state == pytest.approx({"S": 105, "V": 105, "I": infected, "R": 20 * infected})
    assert endemic.stable and not endemic.disease_free and free.disease_free
    assert free.eigenvalues[0] == pytest.approx(0.002 * 500 - 0.21)


def test_below_the_threshold_only_the_disease_free_state_is_left():
    (only,) = sis(beta=0.1).equilibria()
    assert only.stable and only.state == {"S": 1000, "I": 0} and only.eigenvalues == pytest.approx([-0.1])


def test_a_backward_bifurcation_has_an_unstable_state_between_two_stable_ones():
    found = sis(recovery="gamma * I + 0.6 * I / (1 + I / 20)").equilibria()
    roots = sorted(np.roots(np.polysub(np.polymul([-0.0005, 0.3], [0.05, 1]), [0.6])))
    assert [own.state["I"] for own in found] == pytest.approx([0, *roots])
    assert [own.stability for own in found] == ["stable", "unstable", "stable"]


def test_each_strain_has_its_own_and_the_fitter_excludes_the_other():
    found = STRAINS.equilibria()
    assert [own.state["S"] for own in found] == pytest.approx([1000, 400, 1000 / 3])
    assert [own.stable for own in found] == [False, False, True]


def test_an_epidemic_that_burns_out_ends_at_its_final_size():
    start, end = ec.Model(use="sir").equilibria()
    assert start.stability == "unstable" and end.stability == "neutral" and end.disease_free
    assert np.log((1e6 - 10) / end.state["S"]) == pytest.approx(2.5 * end.state["R"] / 1e6)


def test_a_long_euler_step_makes_the_endemic_state_unstable():
    steps = (sis(beta=3, gamma=0.5).replace(dynamics={"euler": step}) for step in (0.5, 1))
    assert [own.equilibria()[-1].stable for own in steps] == [True, False]


def test_strata_stages_and_a_state_that_only_gathers():
    model = ec.Model(use="seirs-births", strata=["a", "b"], stages={"E": 2}, parameters={"beta": [0.5, 0.1]})
    *_, endemic = model.equilibria()
    assert (
        endemic.stable
        and endemic.state["S[a]"] == pytest.approx(1e6 / model.r0(), rel=1e-6)
        and endemic.state["I[b]"] == 0
    )
    deadly = RECRUITED.replace(
        compartments={**RECRUITED.compartments, "D": 0}, flows={**RECRUITED.flows, "I -> D": "0.01 * I"}
    )
    assert np.isnan(deadly.equilibria()[-1].state["D"])


def test_water_as_an_auxiliary_state_gives_the_equilibria_of_water_as_a_compartment():
    hosts, values = {"S": 9990, "I": 10}, {"beta": 0.2, "k": 1e4}
    flows = {"-> S": "10", "S -> I": "beta * S * B / (k + B)", "S ->": "0.001 * S", "I ->": "0.2 * I"}
    plain = model_of(hosts | {"B": 0}, flows | {"-> B": "I", "B ->": "0.3 * B"}, **values).equilibria()
    water = {"B": {"initial": 0, "derivative": "I - 0.3 * B"}}
    found = ec.Model(compartments=hosts, flows=flows, parameters=values, auxiliary=water).equilibria()
    assert [own[1:3] for own in found] == [own[1:3] for own in plain] == [(True, "unstable"), (False, "stable")]
    assert [own.state for own in found] == [pytest.approx(own.state) for own in plain]


@pytest.mark.slow
def test_a_strain_has_its_own_state_though_those_who_recover_can_catch_the_other():
    names, mu = ["S", "I1", "I2", "R1", "R2", "J1", "J2", "R"], 5e-5
    flows = {"-> S": "mu * 1e6"} | {f"{name} ->": f"mu * {name}" for name in names}
    for own, other, beta in (("1", "2", 0.6), ("2", "1", 0.25)):
        force = f"{beta} * (I{own} + J{own}) / 1e6"
        flows |= {f"S -> I{own}": f"{force} * S", f"R{other} -> J{own}": f"0.1 * {force} * R{other}"}
        flows |= {f"I{own} -> R{own}": f"0.2 * I{own}", f"J{own} -> R": f"0.2 * J{own}"}
    found = model_of(dict.fromkeys(names, 0) | {"S": 999_998, "I1": 1, "I2": 1}, flows, mu=mu).equilibria()
    assert [own.state["S"] / 1e6 for own in found] == pytest.approx([1, (0.2 + mu) / 0.25, (0.2 + mu) / 0.6])
    assert [own.stable for own in found] == [False, False, True]


@pytest.mark.slow
def test_coinfection_has_a_state_for_each_disease_alone():
    a, b = "0.3 * (A + C) / 1e4", "0.25 * (B + C) / 1e4"
    flows = {"S -> A": f"{a} * S", "S -> B": f"{b} * S", "A -> C": f"3 * {b} * A", "B -> C": f"3 * {a} * B"}
    flows |= {f"{source} -> {target}": f"0.2 * {source}" for source, target in ("AS", "BS", "CA", "CB")}
    found = model_of({"S": 9998, "A": 1, "B": 1, "C": 0}, flows).equilibria()
    assert [own.state["S"] for own in found[:3]] == pytest.approx([1e4, 8000, 2e4 / 3]) and found[3].state["C"] > 0


def test_a_disease_free_state_has_the_reproduction_number_with_its_vaccinated():
    flows = {"S -> I": "0.5 * S * I / 1000", "I -> S": "0.2 * I", "S -> V": "0.02 * S", "V -> S": "0.01 * V"}
    model = model_of({"S": 990, "I": 10, "V": 0}, flows)
    [found] = model.equilibria()
    assert model.r0() == pytest.approx(2.5) and found.stable
    assert found.reproduction_number == pytest.approx(2.5 * 0.01 / (0.02 + 0.01))
