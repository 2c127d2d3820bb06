"""`epicontrol schema`, judged by the jsonschema package."""

import json
import re
import tomllib
from datetime import date
from functools import cache
from typing import Annotated

import pytest
from jsonschema import Draft7Validator
from pydantic import PlainValidator
from support import ROOT, cli, flu_fit

import epicontrol as ec
from epicontrol.language.declaration import Declaration
from epicontrol.methods import METHODS
from epicontrol.study.file import KEYS, PROBLEMS
from epicontrol.study.schema import Forms, declarations

FOLDERS = ("formulations", "examples", "solvers", "epicontrol/study/starter", "tests/released")
STUDIES = {
    **{path.name: path.read_text("utf-8") for folder in FOLDERS for path in sorted((ROOT / folder).rglob("*.toml"))},
    **{
        f"{page.name} {number}": text
        for page in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
        for number, text in enumerate(re.findall(r"```toml\n(.*?)```", page.read_text("utf-8"), flags=re.DOTALL))
        if "[model" in text
    },
}
NOT_IN_FILES = {
    "Searching",
    "ModelKeys",
    "Problem",
    "Method",
    "Direct",
    "Automatic",
    "Starter",
    "Onward",
    "Sequel",
    "LassoSettings",
    "ReducedBasisSettings",
}
NOT_KEYS = {own.__name__: {"model", "data", "fit", "control"} for own in PROBLEMS.values()}


@cache
def schema():
    return json.loads(cli("schema").stdout)


def faults(text):
    """Taplo sees a date as its text, and an infinity as null."""
    study = json.loads(json.dumps(tomllib.loads(text), default=lambda day: day.isoformat()), parse_constant={}.get)
    return [error.message for error in Draft7Validator(schema()).iter_errors(study)]


def test_it_is_a_schema():
    Draft7Validator.check_schema(schema())


def test_every_study_of_ours_is_valid():
    assert len(STUDIES) > 45
    assert {name: found for name, text in STUDIES.items() if (found := faults(text))} == {}


def test_what_python_writes_is_valid():
    fit = flu_fit(estimate={"gamma": {"prior": {"normal": (0.5, 0.1)}}}, varying={"beta": {}}, until=date(1978, 2, 1))
    assert faults(ec.Forecast(fit, horizon=3, quantiles=False, origins={"last": 2}).to_toml()) == []


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ("seed = 1", "sead = 1"),
        ("seed = 1", "seed = 1.5"),
        ("model.time_unit = 'weeks'", "model.time_unit = 'fortnight'"),
        ("model.start = 2020-03-01", "model.start = 'March'"),
        ("model.dynamics.euler = 1", "model.dynamics = 'euler'"),
        ("model.parameters.k = { steps = [[0, 1]] }", "model.parameters.k = { step = [[0, 1]] }"),
        ("model.parameters.k = [[1, 2], [3, 4]]", "model.parameters.k = true"),
        ("model.parameters.k = { young = 1, old = [1, 2] }", "model.parameters.k = { young = true }"),
        ("model.controls.u = [0, 'top']", "model.controls.u = [0]"),
        ("model.controls.u.history.column = 'shut'", "model.controls.u.history.colum = 'shut'"),
        ("model.uncertain.k.normal = [1, 2]", "model.uncertain.k.gaussian = [1, 2]"),
        ("data.time = ['year', 'week']", "data.time = 3"),
        ("data.truth.path = 'a.csv'", "data.truth.pth = 'a.csv'"),
        ("simulate.horizon = 10", "simulate.horizon = '10'"),
        ("simulate.horizon = 10", "simulate.horizon = 0"),
        ("simulate.horizon = 10", "simulate.step = 10"),
        ("fit.observe.y = { value = 'I', noise = 'poisson' }", "fit.observe.y = { value = 'I', noise = 'poison' }"),
        ("fit.estimate.k = [0, inf]", "fit.estimate.k = [0, 'many']"),
        ("fit.varying.k.basis = [{ polynomial = 2 }]", "fit.varying.k.basis = [{ polynomal = 2 }]"),
        ("fit.future = ['hold', 'mean']", "fit.future = 'held'"),
        ("fit.method = 'gradient_flow'", "fit.method = 'sweep'"),
        ("fit.method.degree = 4", "fit.method.degree = 9"),
        ("fit.method = { name = 'gradient_flow', epochs = 9 }", "fit.method = { epochs = 9 }"),
        ("fit.method.start = 'lasso_basis'", "fit.method.start = 'shooting'"),
        ("forecast = { horizon = 1, origins.last = 2 }", "forecast = { horizon = 1, origins.first = 2 }"),
        ("forecast = { horizon = 1, location = '06' }", "forecast = { horizon = 1, location = 6 }"),
        ("control = { horizon = 1, subject_to = 'I <= 1' }", "control = { horizon = 1, subject_to = [1] }"),
        ("control = { horizon = 1, policy.u.window = 3 }", "control = { horizon = 1, policy.u.window = false }"),
        ("scenarios.a.control.policy.u.window = false", "scenarios.a.control.policy.u.windows = false"),
        ("scenarios.a.fit.method.epochs = 9", "scenarios.a.fit.method.epoch = 9"),
        ("scenarios.a.'control.step' = 1", "scenarios.a.step = 1"),
        ("scan.'control.step' = [1, 2]", "scan.'control.step' = 1"),
        ("scan.control.step = [1, 2]", "scan.step = [1, 2]"),
    ],
)
def test_misspelt_keys_and_wrong_values_are_not_valid(right, wrong):
    assert not faults(f"model.use = 'sir'\n{right}")
    assert faults(f"model.use = 'sir'\n{wrong}")


def test_a_model_is_from_the_catalogue_or_whole():
    assert faults("model.use = 'sri'") and faults("model.compartments.S = 1") and faults("title = 'No model'")


def test_every_key_is_there_with_its_help():
    top, definitions = schema()["properties"], schema()["definitions"]
    assert set(top) == set(KEYS)
    tables = definitions | {own.__name__: top[section] for section, own in PROBLEMS.items()}
    tables["Published"] = top["published"]
    for declared in (own for own in declarations() if own.__name__ not in NOT_IN_FILES and own.__module__ != __name__):
        keys = tables[declared.__name__]["properties"]
        assert set(declared.known_keys()) - set(keys) <= NOT_KEYS.get(declared.__name__, set())
        assert [key for key, own in keys.items() if not own.get("description")] == [], declared
    methods = [top[section]["properties"]["method"] for section in ("simulate", "fit", "control")]
    assert {name for own in methods for name in own["anyOf"][0]["enum"]} == set(METHODS)
    assert top["control"]["properties"]["subject_to"]["description"].endswith("penalty = 50}` makes it soft.")


def test_a_key_with_a_plain_validator_must_say_how_it_is_written():
    class Unexplained(Declaration):
        key: Annotated[int, PlainValidator(len)]

    with pytest.raises(TypeError, match="Written"):
        Forms({}).table(Unexplained)
