"""Labels in sentences, tables and plots."""

import base64
import html
import re
from pathlib import Path

import pandas as pd
import pytest

import epicontrol as ec
from epicontrol.report.page import section_of

ODD = '=_<b>[red]$x^$ & "co"'


def sir(ill="I", act="u", labels=None, **keys):
    return ec.Model(
        compartments={"S": 990, ill: 10, "R": 0},
        parameters={"beta": 0.5, "gamma": 0.2},
        controls={act: [0, 0.8]},
        flows={f"infection: S -> {ill}": f"beta * (1 - {act}) * S * {ill} / 1000", f"{ill} -> R": f"gamma * {ill}"},
        labels={ill: "Ill people", act: "Distancing"} if labels is None else labels,
        **keys,
    )


def plan(ill="I", act="u", **keys):
    goal = {"minimize": f"integral({act}^2)", "subject_to": [f"{ill} <= 100"]}
    return ec.solve(ec.Control(sir(ill, act, **keys), horizon=40, step=10, **goal))


def titles(result):
    return [axes.get_title("left").replace("\n", " ") for axes in result.plot().axes]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"bta": "Contact"}, "labels.bta: .* Did you mean 'beta'"),
        ({"I": 3}, "labels.I: This must be text"),
        ({"I": " "}, "labels.I: A label needs words"),
        ({"I": "\x1b[31m"}, "labels.I: A label needs words"),
        ({"I": "x" * 201}, "labels.I: .* Shorten"),
    ],
)
def test_bad_labels_are_refused(labels, message):
    with pytest.raises(ec.InputError, match=message):
        sir(labels=labels)


def test_labels_survive_toml_the_catalogue_and_new_values():
    model = ec.Model(use="sir", labels={"I": ODD, "infection": "Catching it"})
    assert ec.Model.from_toml(model.with_values(beta=1).to_toml()).labels == {"I": ODD, "infection": "Catching it"}


@pytest.mark.slow
def test_a_plan_has_the_same_figures_and_is_told_in_labels():
    plain, told = plan(labels={}), plan()
    pd.testing.assert_frame_equal(plain.policy, told.policy, check_exact=True)
    assert plain.outcomes == told.outcomes
    assert told.message == plain.message.replace(" u ", " Distancing ").replace(" I ", " Ill people ") != plain.message
    assert any(re.search('Ill people reaches .* "I <= 100"', warning) for warning in told.warnings)
    assert set(told.warnings) == {check.detail for check in told.checks if not check.passed}
    assert titles(told) == ["Ill people", "Policy: Distancing (allowed 0 to 0.8)"]
    section = section_of(told)
    assert section.key_figures[0].label == "Highest Ill people" and section.schedule.header == ["From", "Distancing"]
    assert [row[0] for row in section.flows.rows] == ["infection", "Ill people -> R"]


@pytest.mark.slow
@pytest.mark.parametrize(("ill", "act"), [("A", "a"), ("a", "A"), ("transmission", "plan")])
def test_names_that_are_english_words_give_the_same_sentences(ill, act):
    def said(ill, act):
        result, run = plan(ill, act), ec.solve(ec.Simulate(sir(ill, act), horizon=40))
        return [re.sub('".*?"', "", text) for text in (result.message, *result.warnings, run.message)]

    assert said(ill, act) == said("I", "u")


@pytest.mark.slow
def test_a_stratum_follows_its_label():
    result = plan(strata=["young", "65+"])
    assert re.search(r"with Ill people \((young|65\+)\) at", result.message)
    assert re.fullmatch(r"Ill people \((young|65\+)\)", titles(result)[0])


@pytest.mark.slow
def test_a_label_stays_text_everywhere_and_a_changed_one_shows_on_a_rerun(study):
    text = """
        [model]
        use = "sir"
        labels = { I = 'LABEL', beta = "Contact rate" }
        [simulate]
        horizon = 60
        [scenarios.slower]
        model.parameters.beta = 0.4
        [scenarios.renamed]
        model.labels.R = "Over it"
    """
    for label in ("First words", ODD):
        Path("study.toml").write_text(text.replace("LABEL", label))
        ran = study.run()
        assert ran.exit_code == 0 and f"{label} peaks at" in ran.output
    assert not any("First words" in own for own in study.files.values())
    assert "<b>" not in study.page and f"<td>I</td><td>{ODD}</td>" in html.unescape(study.page)
    drawn = "".join(base64.b64decode(own).decode() for own in re.findall(r'src="[^"]+base64,([^"]+)', study.page))
    assert "<b>" not in drawn and ODD in html.unescape(" ".join(re.findall(r">([^<]+)</text>", drawn)))
    assert pd.read_csv(study.out / "scenarios.csv")["message"].str.startswith(f"'{ODD} ").all()
    assert list(pd.read_csv(study.out / "simulation.csv")) == ["time", "S", "I", "R"]
    assert (
        "Over it" in study.files["scenarios/renamed/report.html"]
        and "I" in study.result["simulate"]["outcomes"]["peak"]
    )


@pytest.mark.slow
def test_a_label_in_a_scenario_does_not_bear_on_its_fit(study):
    study.without("[control]")
    scenario = "\n[forecast]\nhorizon = 3\nquantiles = false\n[scenarios.fewer]\nmodel.parameters.N = 700\n"
    study.path.write_text(study.path.read_text() + scenario)
    forecasts = []
    for added in ("", 'model.labels.beta = "Contact rate"\n'):
        study.path.write_text(study.path.read_text() + added)
        assert study.run().exit_code == 0
        forecasts.append(study.files["scenarios/fewer/forecast.csv"])
    assert forecasts[0] == forecasts[1] and "Contact rate" in study.files["scenarios/fewer/report.html"]
