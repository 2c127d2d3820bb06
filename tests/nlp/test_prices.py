"""A limit's price is the slope of the optimum in its bound, so solving again on either side must give it."""

from functools import cache

import numpy as np
import pytest
from support import ROUTES, TRANSCRIPTIONS, available, capped, sir

import epicontrol as ec

SINGLE = {"name": "shooting", "kind": "single", "solver": "ipopt"}
METHODS = [*ROUTES[:3], ROUTES[4], pytest.param(SINGLE, id="single")]
FINAL_S = {"minimize": None, "maximize": "final(S)"}
CASES = {
    "a state's bound": ("I <= {}", 100, {}),
    "a row": ("I + 0.1 * R <= {}", 130, {}),
    "a floor": ("S >= {}", 200, {}),
    "a budget": ("integral(u**2) <= {}", 2, FINAL_S),
}


def problem(limit, bound, keys, model=None):
    return capped(model, **{"horizon": 24, "step": 3, "subject_to": [limit.format(bound)], **keys})


def slope(make, bound, share=0.005):
    below, above = (ec.solve(make(bound * (1 + sign * share))).objective for sign in (-1, 1))
    return (above - below) / (2 * share * bound)


@cache
def resolved(case):
    limit, bound, keys = CASES[case]
    return slope(lambda value: problem(limit, value, keys), bound)


@pytest.mark.slow
@pytest.mark.parametrize("method", [*TRANSCRIPTIONS, METHODS[-1]])
@pytest.mark.parametrize("case", CASES)
def test_a_price_is_what_solving_again_gains(case, method):
    plan = ec.solve(problem(*CASES[case]), available(method))
    assert list(plan.prices.values()) == [pytest.approx(resolved(case), rel=0.02)]


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_prices_in_closed_form(method):
    """To leave S0 exp(-∫u) at most b, the least ∫u² has u = ln(S0 / b) / T, and falls by 2u / b as b rises."""
    model = ec.Model(compartments={"S": 1000, "V": 0}, controls={"u": [0, 1]}, flows={"S -> V": "u * S"})
    least = ec.Control(model, horizon=10, step=2, minimize="integral(u**2)", subject_to=["final(S) <= 200", "u <= 0.9"])
    expected = {"final(S) <= 200": pytest.approx(-2 * np.log(5) / 10 / 200, rel=1e-4), "u <= 0.9": 0}
    assert ec.solve(least, available(method)).prices == expected
    for limit in ("u <= 0.1", "u == 0.1"):  # Then final(V) is 1000 (1 - exp(-10 u)).
        most = ec.Control(model, horizon=10, step=2, maximize="final(V)", subject_to=[limit])
        assert ec.solve(most, method).prices == {limit: pytest.approx(10_000 / np.e, rel=1e-4)}


def test_a_limit_that_repeats_a_bound_is_worth_nothing():
    plan = ec.solve(capped(step=8, subject_to=["u <= 0.2", "u <= 0.20"], **FINAL_S))
    assert plan.policy["u"].max() == 0.2 and set(plan.prices.values()) == {0}


@pytest.mark.slow
def test_a_cap_on_infections_that_are_solved_for_as_logarithms():
    def make(cap):
        return problem("I <= {}", cap, {"horizon": 30}, sir(parameters={"N": 6e7, "I0": 10}))

    assert ec.solve(make(8e6)).prices == {"I <= 8000000.0": pytest.approx(slope(make, 8e6), rel=0.02)}


@pytest.mark.slow
def test_each_stratum_has_its_own_price():
    def make(second):
        model = ec.Model(
            strata=["a", "b"],
            compartments={"S": [400, 360], "I": [2, 1], "R": 0},
            parameters={"C": [[1.4, 0.6], [0.6, 1.0]], "cap": [60, second]},
            controls={"u": {"bounds": [0, 0.8], "per": "stratum"}},
            flows={"S -> I": "(1 - u) * S * (C @ I) / 763", "I -> R": "0.4 * I"},
        )
        return ec.Control(model, horizon=32, step=4, minimize="integral(sum(u**2))", subject_to=["I <= cap"])

    prices = ec.solve(make(40)).prices
    assert prices["I <= cap [b]"] == pytest.approx(slope(make, 40), rel=0.02)
    assert prices["I <= cap [a]"] < 0 and prices["I <= cap [a]"] != pytest.approx(prices["I <= cap [b]"], rel=0.1)


@pytest.mark.slow
def test_under_uncertainty_the_bound_moves_in_every_case():
    def make(cap):
        return problem("I <= {}", cap, {"step": 6}, sir(uncertain={"beta": {"uniform": [1.6, 2]}}))

    assert list(ec.solve(make(120)).prices.values()) == [pytest.approx(slope(make, 120), rel=0.02)]


@pytest.mark.slow
def test_the_report_and_the_result_give_the_price(study):
    assert study.without("[fit]").without("[data]").run().exit_code == 0
    (price,) = study.result["control"]["prices"].values()
    assert "The price of each limit that binds" in study.page and f"{price:.3g}" in study.page


@pytest.mark.parametrize("shape", [{"levels": [0, 0.7]}, {"window": 32}, {"fixed": 0.7}], ids=lambda own: min(own))
def test_there_is_no_price_without_multipliers(shape):
    plan = ec.solve(capped(horizon=32, step=8, policy={"u": shape}))
    assert plan.ok and plan.prices is None
