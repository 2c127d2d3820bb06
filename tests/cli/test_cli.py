import signal
import subprocess
import sys

import pandas as pd
import pytest
from support import ROOT, available, cli, replay

import epicontrol as ec

COMMAND = [sys.executable, "-m", "epicontrol"]


@pytest.mark.slow
def test_init_then_run(study):
    done = study.run()
    assert done.exit_code == 0
    assert "beta = 1.788" in done.stdout and "keeps I at or below 100" in done.stdout
    assert done.stdout.splitlines()[-1] == f"Report: {study.out / 'report.html'}"
    result = study.result
    assert set(study.snapshot()) == set(result["files"])
    assert (result["format"], result["versions"]["epicontrol"]) == (1, ec.__version__)
    assert result["study"]["control"]["subject_to"] == ["I <= 100"]
    assert {"status", "method", "objective", "iterations", "seconds", "parameters", "intervals"} <= set(result["fit"])
    assert result["control"]["probability"] >= 0.95 and result["control"]["baseline"]["probability"] == 0
    tables = {path.stem: pd.read_csv(path) for path in study.out.glob("*.csv")}
    assert {name: list(table) for name, table in tables.items()} == {
        "observed": ["time", "date", "in_bed"],
        "fitted": ["time", "date", "in_bed"],
        "draws": ["beta", "gamma", "I0", "R0"],
        "bands": ["time", "date", "quantile", "S", "I", "R"],
        "deviations": ["time", "date", "S", "I", "R"],
        "policy": ["time", "date", "u"],
        "trajectory": ["time", "date", "S", "I", "R"],
    }
    assert tables["policy"]["date"][1] == "1978-01-23"
    assert (tables["policy"]["u"] ** 2).sum() == pytest.approx(result["control"]["objective"], rel=1e-9)
    assert replay(pd.Series(tables), **result["fit"]["parameters"])[2].max() < 100


def test_init_replaces_nothing(study):
    study.edit("763", "800")
    done = cli("init")
    assert done.exit_code == 2 and "already exists" in done.stderr
    assert "800" in study.path.read_text()


@pytest.mark.slow
def test_the_demo(tmp_path):
    done = cli("run", ROOT / "examples/school-influenza.toml", "--out", tmp_path)
    assert done.exit_code == 0
    assert "beta = 1.788, gamma = 0.4557 and I0 = 2.093" in done.stdout
    assert "keeps in_bed at or below 100 with a probability of 9" in done.stdout and "Warning" not in done.stdout


@pytest.mark.slow
def test_later_problems_use_the_fit_and_a_plan_starts_where_the_data_end(study):
    study.edit("start = 0", "").edit(
        "[control]", '[simulate]\nhorizon = 20\n[control]\nmethod = "shooting"\nprobability = false'
    )
    assert study.run().exit_code == 0
    simulation, trajectory = (pd.read_csv(study.out / f"{name}.csv") for name in ("simulation", "trajectory"))
    assert trajectory["date"][0] == "1978-02-04"
    assert trajectory["I"][0] == pytest.approx(simulation["I"][13]) == study.result["fit"]["end_state"]["I"]
    assert study.result["control"]["method"] == "shooting"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("horizon", "horizen", "control.horizen: This key is unknown. Did you mean 'horizon'?"),
        ("[control]", "[contol]", "contol: This key is unknown. Did you mean 'control'?"),
        ("[control]", "[scenario]\n[control]", "scenario: This key is unknown"),
        ("[control]", '[control]\nmetod = "shooting"', "Did you mean 'method'?"),
        ("[control]", '[control]\nmethod = "swept"', "control.method: There is no method 'swept'"),
        ("horizon = 40", "", "control.horizon: This key is required"),
        ("horizon = 40", "horizon = 4e9", "control.step: This needs 4,000,000,000 policy steps"),
        (
            "gamma * I",
            "gama * I",
            "model.flows.\"recovery: I -> R\": 'gama' is not declared. Did you mean 'gamma'?",
        ),
        ("I <= 100", "J <= 100", "control.subject_to (item 1): 'J' is not declared"),
        ("flu.csv", "flue.csv", "data.path: There is no file 'flue.csv'. Did you mean 'flu.csv'?"),
        ('time = "date"', 'time = "dates"', "data.time: There is no column 'dates' in flu.csv. Did you mean 'date'?"),
        ("in_bed =", "inbed =", "fit.observe.inbed: There is no column"),
        ("gamma = 0.5", "gamma = 1/2", "Put text and expressions in quotes"),
        ("gamma = 0.5", "γ = 0.5", "in quotes"),
        ('"I <= 100"', "“I <= 100”", "curly quotes"),
        ("[model]", "seed = -1\n[model]", "seed: This must be a whole number"),
        ("[fit]", "[[fit]]", "fit: This must be a table"),
    ],
)
def test_bad_input_exits_2_with_the_file_the_key_and_the_cure(study, old, new, message):
    done = study.edit(old, new).run()
    assert done.exit_code == 2
    assert done.stderr.startswith("Error: study.toml: ") and message in done.stderr
    assert not study.out.exists()


@pytest.mark.parametrize("name", ["missing.toml", ".", "flu.csv"])
def test_what_is_no_study_exits_2(study, name):
    done = cli("run", name)
    assert done.exit_code == 2 and name in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("old", "new", "section", "status"),
    [
        ("I <= 100", "I <= 1", "control", "infeasible"),
        ("[control]", "[control]\nmethod = { max_iterations = 1 }", "control", "failed"),
        ("[fit]", '[fit]\nsubject_to = ["S >= N"]', "fit", "infeasible"),
    ],
)
def test_no_answer_exits_3_and_still_says_why(study, old, new, section, status):
    assert study.run().exit_code == 0
    done = study.edit(old, new).run()
    found = study.result[section]
    assert (done.exit_code, found["status"], found["objective"]) == (3, status, None)
    assert found["message"] in done.stderr and found["message"][-40:] in study.page.replace("&#39;", "'")
    assert not (study.out / "policy.csv").exists()


@pytest.mark.slow
def test_a_published_figure_that_differs_is_a_warning(study):
    figures = '"fit.parameters.beta" = { value = 1.66, tolerance = 0.01 }\n"fit.r00" = { value = 4, tolerance = 1 }'
    figures += '\n"fit.columns.in_bed.rows" = { value = 14, tolerance = 0.5 }'
    study.edit("[control]", f'[published]\ncitation = "A paper"\n[published.figures]\n{figures}\n[control]')
    done = study.run()
    assert done.exit_code == 0
    assert "the published figure is 1.66" in done.stdout and "Did you mean 'fit.r0'" in done.stdout
    assert study.result["published"]["fit.columns.in_bed.rows"]["agrees"]


def loaded_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "epicontrol", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in log.splitlines()}


@pytest.mark.slow
def test_a_plain_run_loads_only_what_it_uses(study):
    loaded = loaded_by("run", "study.toml")
    libraries = "pyomo sklearn scipy.stats scipy.signal matplotlib.pyplot openpyxl pooch pycountry rdata emcee"
    parts = "forecast.forecasting forecast.ensemble study.compare"
    assert {"casadi", "epicontrol.report.page"} <= loaded
    assert not loaded & {*libraries.split(), "distributed", *(f"epicontrol.{part}" for part in parts.split())}


def test_version_and_help_import_nothing_heavy():
    loaded = loaded_by("--help")
    assert "typer" in loaded and not loaded & {"casadi", "matplotlib", "numpy", "pandas", "pydantic", "scipy"}
    assert cli("--version").stdout == f"epicontrol {ec.__version__}\n"


@pytest.mark.slow
def test_only_verbose_prints_the_solvers_log(study):
    study.edit("step = 1 ", "step = 10")
    quiet, loud = (
        subprocess.check_output([*COMMAND, "run", "study.toml", *flag], text=True) for flag in ([], ["--verbose"])
    )
    assert "EXIT: Optimal Solution Found" in loud
    assert len(quiet.splitlines()) == 3


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["ipopt", "cyipopt"])
def test_ctrl_c_inside_the_solver_leaves_earlier_results_whole(study, solver):
    available({"solver": solver})
    assert study.run().exit_code == 0
    before = study.snapshot()
    study.without("[fit]").edit("step = 1", f'step = 0.01\nmethod = {{ solver = "{solver}" }}')
    command = [sys.executable, "-u", *COMMAND[1:], "run", "study.toml", "--out", study.out, "--verbose"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c
    ) as run:
        next(line for line in run.stdout if line.startswith("iter"))
        run.send_signal(signal.SIGINT)
        log, errors = run.communicate(timeout=120)
    assert run.returncode == 130
    assert "Optimal Solution Found" not in log
    assert "Interrupted" in errors and "Traceback" not in errors
    assert study.snapshot() == before


def hear_ctrl_c():
    """A process started in the background inherits a deaf ear for it."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_study_as_windows_saves_it(study, encoding):
    text = (
        study.without("[fit]").edit("Influenza", "Grippe à").edit("horizon =", "horizon\u00a0=").path.read_text("utf-8")
    )
    study.path.write_bytes(text.replace("\n", "\r\n").encode(encoding))
    assert study.run().exit_code == 0
    assert study.result["title"] == "Grippe à in a boarding school"


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_a_study_reads_the_same_however_it_is_saved(study, encoding):
    text = study.edit("Influenza", "Grippe à").path.read_text("utf-8")
    clean = cli("check", study.path).output
    retyped = [
        text.replace("\n", "\r"),
        text.replace("\n", " \t\r\n"),
        text.replace("\n", "\n    "),
        text.replace(" = ", "\u00a0=\t"),
        text.replace('"', "'").rstrip(),
        f"\n\n# saved again\n{text}",
    ]
    for own in retyped:
        study.path.write_bytes(own.encode(encoding))
        assert cli("check", study.path).output == clean


def test_a_file_of_the_users_that_a_default_plan_would_need_is_found_before_solving(study):
    study.out.mkdir()
    (study.out / "costates.csv").write_text("mine")
    done = study.run()
    assert done.exit_code == 2 and "costates.csv" in done.stderr and study.snapshot() == {"costates.csv": b"mine"}
