import base64
import errno
import os
import pickle
import re
import signal
from pathlib import Path
from xml.etree import ElementTree

import pytest
from support import capped, flu_fit, sir

import epicontrol as ec
from epicontrol.language.expression.parse import parse
from epicontrol.report.model import typeset


@pytest.fixture
def earlier(study):
    """A folder with one run's results, and a study that would now give others."""
    assert study.without("[fit]").run().exit_code == 0
    study.edit("I <= 100", "I <= 120")
    return study.snapshot()


def failing(monkeypatch, owner, name, after, fail):
    real, calls = getattr(owner, name), []

    def call(*args):
        calls.append(args)
        if len(calls) == after + 1:
            fail()
        return real(*args)

    monkeypatch.setattr(owner, name, call)


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


@pytest.mark.slow
@pytest.mark.parametrize(("owner", "name", "after"), [(os, "fsync", 2), (Path, "replace", 2), (Path, "replace", 6)])
def test_a_full_disk_leaves_earlier_results_whole(study, earlier, monkeypatch, owner, name, after):
    failing(monkeypatch, owner, name, after, full_disk)
    done = study.run()
    assert done.exit_code == 1 and "No space left" in done.stderr
    assert study.snapshot() == earlier


@pytest.mark.slow
def test_ctrl_c_while_files_are_moved_never_mixes_two_runs(study, earlier, monkeypatch):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    failing(monkeypatch, Path, "replace", 5, lambda: signal.raise_signal(signal.SIGINT))
    try:
        assert study.run().exit_code == 130
    finally:
        signal.signal(signal.SIGINT, before)
    now = study.snapshot()
    assert now.keys() == earlier.keys() and all(now[name] != earlier[name] for name in now)


@pytest.mark.slow
def test_stale_files_go_and_other_peoples_stay(study, earlier):
    for name in ("notes.txt", "fitted.csv"):
        (study.out / name).write_text("mine")
    study.without("[control]").edit("[data]", "[simulate]\nhorizon = 9\n[data]")
    assert study.run().exit_code == 0
    assert set(study.snapshot()) == {
        "notes.txt",
        "fitted.csv",
        "simulation.csv",
        "report.html",
        "result.json",
    }


def test_a_file_that_is_not_ours_is_never_replaced(study):
    study.out.mkdir()
    (study.out / "observed.csv").write_text("mine")
    done = study.run()
    assert done.exit_code == 2 and "observed.csv" in done.stderr
    assert study.snapshot() == {"observed.csv": b"mine"}


def test_an_output_folder_that_is_a_file(study):
    study.out.write_text("mine")
    done = study.run()
    assert done.exit_code == 2 and "not a folder" in done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "=1+1", "$x^$ [/red]"])
def test_names_stay_text(study, name):
    study.data.write_text(study.data.read_text().replace("in_bed", name))
    done = study.edit("in_bed", f'"{name}"').edit("Influenza in a boarding school", name).run()
    assert done.exit_code == 0 and name in done.stdout
    assert "<script" not in study.page
    assert name.replace("<", "&lt;").replace(">", "&gt;") in study.page
    header = (study.out / "fitted.csv").read_text().splitlines()[0]
    assert header == "time,date," + ("'=1+1" if name == "=1+1" else name)


@pytest.mark.slow
def test_the_report_is_whole_and_needs_no_network(study):
    study.run()
    for words in (
        study.result["control"]["message"],
        "Doing nothing",
        "95% interval",
        "<math",
        "Re-simulation",
    ):
        assert words in study.page
    links = re.findall(r'(?:src|href)="([^"]*)"', study.page)
    assert all(link.startswith("data:") for link in links)
    images = [base64.b64decode(link.partition("base64,")[2]).decode() for link in links[1:]]
    assert all(word in images[0] for word in ("Limit", "Doing nothing", "The plan"))
    assert "Fitted model" in images[-1]


@pytest.mark.slow
def test_an_absurd_r0_is_at_the_top_of_the_report(study):
    study.without("[fit]").without("[control]").edit(" / N", "").edit("[data]", "[simulate]\nhorizon = 9\n[data]").run()
    top = study.page.partition("<section>")[0]
    assert 'class="doubt"' in top and "2,289" in top and "not divided by the population" in top


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("beta * (1 - u) * S", "β(1−u)S"),
        ("a - (b - c)", "a−(b−c)"),
        ("(a + b)^2 * 3", "(a+b)2·3"),
        ("(-a)^2 - -b", "(−a)2−(−b)"),
        ("Lambda * exp(-mu_h * t)", "Λexp(−μht)"),
        ("rate * I0", "rate·I0"),
    ],
)
def test_equations_keep_their_meaning(text, shown):
    assert "".join(ElementTree.fromstring(typeset(parse(text))).itertext()) == shown


@pytest.mark.slow
@pytest.mark.parametrize(
    "problem", [ec.Simulate(sir(), horizon=20), flu_fit(), capped(), capped(subject_to=["I <= 1"])]
)
def test_results_show_themselves_and_travel(problem):
    result = pickle.loads(pickle.dumps(ec.solve(problem)))
    assert result.message in repr(result)
    assert "<img" in result._repr_html_()
    assert max(line.get_ydata().max() for axes in result.plot().axes for line in axes.lines) > 290
