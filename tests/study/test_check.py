"""`epicontrol check` and `epicontrol models`."""

import tomllib
from pathlib import Path

import pytest
from support import cli

import epicontrol as ec
from epicontrol.model import catalogue

ESTIMATE = "estimate = { beta = [0, 5], gamma = [0, 2], I0 = [0.1, 20] }"
ROWS = "day,place,cases\n" + "".join(f"{day},north,{3 * 2**day}\n{day},south,{2 * 2**day}\n" for day in range(6))
GROUPS = """
model = { use = "sir" }
data = { path = "cases.csv", time = "day", by = "place" }
fit = { observe = { cases = { value = "I", noise = "poisson" } }, estimate = { beta = [0, 5] } }
forecast = { horizon = 2, origins = { last = 2 } }
"""
REGRESSION = """
model = { use = "sir" }
data = { values = { day = [0, 1, 2, 3, 4], ill = [0, 6, 12, 24, 48], gone = [0, 1, 2, 4, 8] } }
[fit]
states = { S = "N - I - R", I = "ill", R = "gone" }
estimate = { beta = [0, 5], gamma = [0, 2] }
method = { name = "lasso_basis" }
"""
UNCERTAIN = """
simulate = { horizon = 20, method = { name = "quadrature", nodes = 100 } }
[model]
use = "sir"
uncertain = { beta = { gamma = [9, 0.1] }, gamma = { beta = [9, 30] }, I0 = { gamma = [9, 1] } }
"""


@pytest.fixture
def unsolvable(monkeypatch):
    for name in ("fitting.fit", "planning.plan", "study.solve.simulate"):
        monkeypatch.setattr(f"epicontrol.{name}", lambda *args: pytest.fail("Something was solved."))


def test_it_says_what_would_run_and_writes_nothing(study, unsolvable):
    study.edit("[control]", '[simulate]\nhorizon = 20\n[scan]\n"model.parameters.N" = [700, 800]\n[control]')
    before = set(Path().rglob("*"))
    done = cli("check", study.path)
    assert (done.exit_code, done.stderr) == (0, "")
    assert done.stdout.splitlines()[1:] == [
        "Model: S, I and R, with 2 flows.",
        "Data: 14 rows of flu.csv, from 1978-01-22 to 1978-02-04.",
        "Fit: beta, gamma and I0, from in_bed up to 1978-02-04.",
        "Simulate: 20 days from 22 January 1978.",
        "Control: u from 22 January to 3 March 1978, to minimize integral(u**2), with 1 limit.",
        'Scenarios (2): "N = 700" and "N = 800".',
        "Valid: study.toml",
    ]
    assert set(Path().rglob("*")) == before


@pytest.mark.slow
def test_its_warnings_are_those_that_a_run_begins_with(study, unpictured):
    study.data.write_text(study.data.read_text().replace(",76", ","))
    study.edit("step = 1", "step = 4\npolicy = { u = { active = [1, 30] } }").edit("N = 763", "N = 763, spare = 1")
    checked, run = ({line for line in done.stdout.splitlines() if line.startswith("Warning")} for done in both(study))
    assert checked <= run
    assert [sum(word in line for line in checked) for word in ("is blank", "is active only", "spare")] == [1, 1, 1]


def both(study):
    return cli("check", study.path), study.run()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("text", "old", "new", "message"),
    [
        (None, "horizon", "horizen", "Did you mean 'horizon'?"),
        (None, "gamma * I", "gama * I", "'gama' is not declared"),
        (None, "flu.csv", "flue.csv", "There is no file"),
        (None, "in_bed =", "inbed =", "There is no column"),
        (None, "[control]", '[control]\nmethod = "sweep"', "sweep cannot keep"),
        (None, "[control]", "[scenarios.other]\ncontrol.step = -1\n[control]", "scenarios.other.control.step"),
        (None, "[control]", '[scan]\n"control.horizon" = [30, "a"]\n[control]', "With horizon = a"),
        (
            None,
            ESTIMATE,
            'varying = { beta = [0, 5] }\nmethod = { name = "sliding_window", before = 0, after = 0 }',
            "A window must span",
        ),
        (GROUPS, "cases =", "deaths =", "There is no column"),
        (REGRESSION, '"lasso_basis"', '"lasso_basis", scale = "I"', "not above 0 on day 0"),
        (REGRESSION, "N - I - R", "30 - I - R", "S would be -26 on day 4"),
        (UNCERTAIN, "", "", "quadrature grows too large"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_it_refuses_as_a_run_does(study, table, unsolvable, text, old, new, message):
    table(ROWS)
    if text:
        study.path.write_text(text)
    checked, run = both(study.edit(old, new))
    assert (checked.exit_code, checked.stdout, checked.stderr) == (2, "", run.stderr)
    assert run.exit_code == 2 and message in run.stderr


def test_every_group_is_checked(study, table, unsolvable):
    study.path.write_text(GROUPS)
    table(ROWS.replace("2,south,8", "2,south,"))
    done = cli("check", study.path)
    assert done.exit_code == 0
    assert "Groups (2): north and south." in done.stdout and "2 days ahead, from 2 origins." in done.stdout
    assert "Warning: south: cases is blank" in done.stdout

    table(ROWS.replace("2,south,8", "2,south,-8"))
    done = cli("check", study.path)
    assert done.exit_code == 2 and "Valid" not in done.stdout
    assert done.stderr.startswith('Group "south": study.toml: fit.observe.cases')


def test_a_bad_study_does_not_stop_the_others_from_being_checked(study):
    done = cli("check", "missing.toml", study.path)
    assert done.exit_code == 2 and "missing.toml" in done.stderr and "Valid: study.toml" in done.stdout


@pytest.mark.parametrize("name", catalogue.names())
def test_a_printed_model_can_be_pasted_into_a_study(name):
    assert f"\n  {name} " in "\n" + cli("models").stdout
    pasted = tomllib.loads(f'title = "Mine"\n{cli("models", name).stdout}')
    assert ec.Model(**pasted["model"]) == ec.Model(use=name)


def test_an_unknown_model_exits_2():
    done = cli("models", "seer")
    assert done.exit_code == 2 and "Did you mean 'seir'?" in done.stderr
