import math
import re

import casadi as ca
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import sir

import epicontrol as ec
from epicontrol.language.expression.evaluate import MANY_NODES, numeric, symbolic, symbols, vectorised
from epicontrol.language.expression.parse import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("2 * x^2 + 1", 19),
        ("2 * x**2 + 1", 19),
        ("-x^2", -9),
        ("2^x^2", 512),
        ("2^-1", 0.5),
        ("12 / x / 2", 2),
        ("10 - x - 2", 5),
        ("1_000 * 1e-3 + .5", 1.5),
        ("min(5, x, 4) + max(x, 7) + abs(-x)", 13),
        ("exp(log(x)) + sqrt(x^2) + sin(0) + cos(0) + tanh(0)", 7),
        ("2 × x − 1", 5),
    ],
)
def test_arithmetic(text, value):
    assert numeric(parse(text), {"x": 3}) == pytest.approx(value)


sums = st.recursive(
    st.sampled_from(["x", "2", "0.5"]),
    lambda inner: (
        st.tuples(inner, st.sampled_from(["+", "-", "*", " * -"]), inner).map("".join)
        | inner.map("({})".format)
        | inner.map("({})**2".format)
    ),
    max_leaves=8,
)


@pytest.mark.slow
@given(sums)
def test_precedence_is_pythons(text):
    assert numeric(parse(text), {"x": 1.5}) == pytest.approx(eval(text, {"x": 1.5}), abs=1e-9)


@given(st.text("x1.e+-*/^(), _β²'[", max_size=12))
def test_any_text_parses_or_is_refused_with_its_place(text):
    try:
        assert parse(text).size >= 1
    except ec.InputError as error:
        assert re.search(r"\(character \d+\)", str(error))


def test_every_identifier_can_be_a_name():
    model = ec.Model(
        compartments={"I": 2},
        parameters={"N": 2, "gamma": 3, "pi": 5, "\u00b5": 7, "t": 11, "exp": 1, "if": 1},
        definitions={"lambda": "N * gamma * pi * \u03bc * t * exp * if * exp(0)"},
        flows={"-> I": "N * I^2 + lambda"},
        dynamics={"euler": 1},
    )
    assert ec.solve(ec.Simulate(model, horizon=1)).trajectory["I"].iloc[-1] == 2 + 8 + 2310


def test_time_and_pi_are_built_in():
    model = ec.Model(compartments={"X": 0}, flows={"-> X": "sin(pi * t)"})
    assert ec.solve(ec.Simulate(model, horizon=1)).outcomes["final"]["X"] == pytest.approx(2 / math.pi)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('__import__("os")', "'__import__' is not a function.*character 1"),
        ("S.__class__", r"'\.' cannot stand here.*character 2"),
        ("9**9**9", "not a finite number.*character 2"),
        ("N**N**N", "not a finite number"),
        pytest.param("(" * 10_000 + "S" + ")" * 10_000, "nested too deeply", id="brackets"),
        pytest.param("-" * 10_000 + "S", "nested too deeply", id="signs"),
        pytest.param("S*" * 10_000 + "S", "nested too deeply", id="factors"),
        ("I²", "Write a power with"),
        ("2 I", "'\\*' is missing before 'I'"),
        ("0,5 * I", "decimal point"),
        ("gamma * (I", "never closed"),
        ("gamma(I)", "not a function.*To multiply"),
        ("", "is missing here"),
        ("gama * I", "'gama' is not declared. Did you mean 'gamma'"),
        ("new(I)", "belongs in a fit's observe"),
        ("integral(I)", "belongs in an objective"),
        ("cumulative(S + I)", "one compartment or flow"),
    ],
)
def test_refusals_name_the_flow_and_the_place(text, message):
    with pytest.raises(ec.InputError, match=f'flows."recovery: I -> R": .*{message}'):
        sir(flows={"I -> R": text})


def test_a_circle_is_named():
    with pytest.raises(ec.InputError, match="a -> b -> c -> a"):
        sir(definitions={"a": "b + 1", "b": "c", "c": "2 * a"})


def test_definitions_that_double_are_refused_before_they_explode():
    with pytest.raises(ec.InputError, match="more than 20,000 terms"):
        sir(definitions={"d0": "I", **{f"d{k}": f"d{k - 1} + d{k - 1}" for k in range(1, 200)}})


def test_layers_agree_with_numpy():
    texts = [
        "a",
        "2.5",
        "a + a - 3 * b + 1",
        "-(a * b) / (1 + c)",
        "max(a, b)^2 - exp(-c) * a^b",
        "2 * (a - a) + sqrt(c)",
    ]
    exprs, values = [parse(text) for text in texts] * 50, {"a": 0.7, "b": 1.9, "c": 0.2}
    assert sum(expr.size for expr in exprs) > MANY_NODES
    column, named = symbols(list(values))
    expected = pytest.approx([float(numeric(expr, values)) for expr in exprs], rel=1e-13)
    assert ca.Function("f", [column], [symbolic(exprs, named)])(list(values.values())).full().ravel() == expected
    assert vectorised(exprs, ["c"], [], ["b", "a"])(0.2, [], [1.9, 0.7]).full().ravel() == expected
