"""A run loses nothing of the user's: what it read, what was changed, and what another run is writing."""

import hashlib
import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from support import cli

from epicontrol.study import run as running

OUT, TABLE = Path("results"), Path("results/simulation.csv")
MODEL = '[model]\nuse = "sir"\n'
SIMULATE = "[simulate]\nhorizon = 40\nstep = 4\n"
FIT = '[fit]\nobserve = { I = "I" }\nestimate = { beta = [0, 2] }\n'
FORECAST = "[forecast]\nhorizon = 8\norigins = [24]\nquantiles = [0.25, 0.5, 0.75]\n"


def data(path, more=""):
    return f'[data]\npath = "{path}"\n{more}\n'


def run(text, out=OUT):
    Path("study.toml").write_text(text)
    return cli("run", "study.toml", "--out", out)


def contents(folder=OUT):
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def index(folder=OUT):
    return json.loads((folder / "result.json").read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def earlier(tmp_path, monkeypatch, unpictured):
    """The results of a simulation, and a copy of its table beside them."""
    monkeypatch.chdir(tmp_path)
    assert run(MODEL + SIMULATE).exit_code == 0
    Path("copy.csv").write_bytes(TABLE.read_bytes())
    return contents()


@pytest.fixture
def while_solving(monkeypatch):
    def arrange(action, real=running.solve_all):
        def solve_all(*args):
            monkeypatch.setattr(running, "solve_all", real)
            action()
            return real(*args)

        monkeypatch.setattr(running, "solve_all", solve_all)

    return arrange


def test_the_index_holds_each_files_checksum(earlier):
    assert set(index()["sha256"]) == set(index()["files"]) == set(earlier)
    for name in ("simulation.csv", "report.html"):
        assert index()["sha256"][name] == hashlib.sha256(earlier[name]).hexdigest()


@pytest.mark.slow
@pytest.mark.parametrize(
    "reader",
    [
        data("results/simulation.csv") + FIT,
        data("results/../results/./simulation.csv") + FIT,
        data("link.csv") + FIT,
        data("linked/simulation.csv") + FIT,
        data("copy.csv", 'truth = "results/simulation.csv"') + FIT + FORECAST,
        data("copy.csv") + FIT + '[scenarios.other]\ndata.path = "results/simulation.csv"\n',
    ],
    ids=["data", "spelling", "link", "linked folder", "truth", "scenario"],
)
def test_a_file_that_was_read_stays_for_good(earlier, reader):
    Path("link.csv").symlink_to(TABLE)
    Path("linked").symlink_to(OUT)
    done = run(MODEL + reader)
    assert done.exit_code == 0 and "this run reads it" in done.stdout
    assert run(MODEL + data("copy.csv") + FIT).exit_code == 0
    assert TABLE.read_bytes() == earlier["simulation.csv"] and "simulation.csv" not in index()["files"]


def test_a_file_that_was_read_is_not_replaced(earlier, while_solving):
    while_solving(lambda: pytest.fail("It was solved."))
    done = run(MODEL + data("results/simulation.csv") + FIT + SIMULATE)
    assert done.exit_code == 2 and all(word in done.stderr for word in ("simulation.csv", "reads it", "--out"))
    done = cli("run", OUT / "result.json", "--out", OUT)
    assert done.exit_code == 2 and "result.json" in done.stderr and "reads it" in done.stderr
    assert contents() == earlier


@pytest.mark.slow
def test_a_compared_forecast_is_not_replaced_though_its_rows_are_remembered():
    study = MODEL + data("copy.csv") + FIT + FORECAST
    assert run(study).exit_code == 0
    before, study = contents(), study + 'compare = { old = "results" }\n'
    assert run(study, "elsewhere").exit_code == 0
    done = run(study)
    assert done.exit_code == 2 and "reads it" in done.stderr and contents() == before


def test_a_changed_file_stays_or_stops_the_run():
    TABLE.write_text("mine")
    before, done = contents(), run(MODEL + SIMULATE)
    assert done.exit_code == 2 and "simulation.csv" in done.stderr and "changed" in done.stderr
    assert contents() == before
    for _ in range(2):
        assert run(MODEL + data("copy.csv") + FIT).exit_code == 0 and TABLE.read_text() == "mine"


@pytest.mark.parametrize("edit", [lambda text: text.replace('"title": "', '"title": "My '), lambda text: text[:-9]])
def test_an_edited_index_is_not_replaced(edit):
    (OUT / "result.json").write_text(edit((OUT / "result.json").read_text()))
    before, done = contents(), run(MODEL + SIMULATE)
    assert done.exit_code == 2 and "result.json" in done.stderr and contents() == before


@pytest.mark.slow
def test_a_changed_file_of_a_scenario_stays():
    assert run(MODEL + SIMULATE + "[scenarios.slow]\nmodel.parameters.beta = 0.2\n").exit_code == 0
    (mine := OUT / "scenarios/slow/simulation.csv").write_text("mine")
    assert run(MODEL + SIMULATE).exit_code == 0
    assert list(mine.parent.iterdir()) == [mine] and mine.read_text() == "mine"


@pytest.mark.slow
def test_a_change_during_the_run_costs_neither_it_nor_the_results(earlier, while_solving):
    while_solving(lambda: TABLE.write_text("mine"))
    done = run(MODEL + SIMULATE)
    assert done.exit_code == 2 and str(OUT / "new") in done.stderr
    assert TABLE.read_text() == "mine" and contents()["result.json"] == earlier["result.json"]
    assert contents(OUT / "new")["simulation.csv"] == earlier["simulation.csv"]


@pytest.fixture
def unsummed():
    """The folder as epicontrol 1.0 leaves it."""
    (OUT / "result.json").write_text(json.dumps({key: own for key, own in index().items() if key != "sha256"}))
    for path in OUT.iterdir():
        os.utime(path, (1e9, 1e9))
    return contents()


def test_results_without_checksums_are_moved_aside_once(unsummed):
    done = run(MODEL + SIMULATE)
    assert done.exit_code == 0 and str(OUT / "previous") in done.stdout
    assert run(MODEL + SIMULATE).exit_code == 0 and contents(OUT / "previous") == unsummed
    assert {path.name for path in OUT.iterdir()} == {*unsummed, "previous"}


def test_a_later_file_without_a_checksum_counts_as_changed(unsummed):
    TABLE.write_text("mine")
    assert run(MODEL + SIMULATE).exit_code == 2
    assert run(MODEL + data("copy.csv") + FIT).exit_code == 0 and TABLE.read_text() == "mine"


@pytest.mark.slow
def test_a_second_run_is_refused_and_the_first_goes_on(earlier, while_solving):
    second = []
    while_solving(lambda: second.extend(run(MODEL + SIMULATE, out) for out in (OUT, OUT.resolve())))
    assert run(MODEL + SIMULATE).exit_code == 0 and contents().keys() == earlier.keys()
    assert [done.exit_code for done in second] == [2, 2] and "Another run" in second[0].stderr


@pytest.mark.slow
def test_a_killed_run_leaves_no_lock(earlier):
    code = "from filelock import FileLock; lock = FileLock('results/.epicontrol.lock').acquire(); print(); input()"
    with subprocess.Popen([sys.executable, "-uc", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        refused = run(MODEL + SIMULATE)
        holder.kill()
    assert refused.exit_code == 2 and "Another run" in refused.stderr
    assert run(MODEL + SIMULATE).exit_code == 0 and contents().keys() == earlier.keys()


def test_a_refused_study_leaves_no_folder():
    assert run(MODEL, "out/deep/er").exit_code == 2 and not Path("out").exists()
