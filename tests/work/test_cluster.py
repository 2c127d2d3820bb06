"""A real dask scheduler and two workers, on loopback, that share no folder with the client."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager

import pytest
from scenario_support import add
from support import QUICK_FIT, ROOT

from epicontrol.study import run
from epicontrol.work import cluster
from epicontrol.work.store import Store

distributed = pytest.importorskip("distributed", reason='needs the extra "dask"')

LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
STUDY = """
[forecast]
horizon = 3
quantiles = [0.1, 0.9]
origins = { last = 5 }
"""


@contextmanager
def dask(folder, *words):
    folder.mkdir()
    names = {key: own for key, own in os.environ.items() if key != "EPICONTROL_DATA"} | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
    with subprocess.Popen(command, cwd=folder, env=names, stderr=subprocess.DEVNULL) as process:
        try:
            yield process
        finally:
            process.kill()


def address_in(path, process):
    while process.poll() is None:
        if path.exists() and (text := path.read_text()).endswith("}"):
            return json.loads(text)["address"]
        time.sleep(0.05)
    pytest.fail("The scheduler did not start.")


def after_a_piece(monkeypatch, act):
    def put(*args, real=Store.put):
        act()
        real(*args)

    monkeypatch.setattr(Store, "put", put)


def said(done):
    return " ".join(done.stderr.split())


@pytest.mark.slow
def test_a_cluster_from_its_first_worker_to_its_end(study, unpictured, tmp_path_factory, monkeypatch):
    add(study.without("[control]").without("[fit]"), QUICK_FIT + STUDY)
    assert study.run().exit_code == 0
    alone, home = study.files, tmp_path_factory.mktemp("cluster")
    texts, workers = {path: path.read_text() for path in (study.path, study.data)}, []

    def without_files(*args, real=run.run):
        for path in texts:
            path.unlink()
        try:
            for name in "ab"[len(workers) :]:
                flags = ["--nthreads", "1", "--no-nanny", "--name", name, "--local-directory", "."]
                workers.append(stack.enter_context(dask(home / name, "worker", address, *flags)))
                client.wait_for_workers(len(workers), timeout=120)
            return real(*args)
        finally:
            for path, text in texts.items():
                path.write_text(text)

    monkeypatch.setattr(run, "run", without_files)
    with ExitStack() as stack:
        scheduler = stack.enter_context(dask(home / "s", "scheduler", "--port", "0", "--scheduler-file", "at.json"))
        client = stack.enter_context(distributed.Client(address := address_in(home / "s/at.json", scheduler)))
        shared = ("--scheduler", address, "--fresh")

        done = study.run(*shared)
        assert done.exit_code == 0 and "no workers, so this run waits" in said(done) and study.files == alone
        assert all(client.run(lambda dask_worker: dask_worker.state.executed_count).values())

        for change, words in {
            "sys.modules['epicontrol._version'] = None": "cannot import epicontrol",
            "sys.modules['epicontrol._version'] = type('Old', (), {'__version__': '0.0.1'})": "has epicontrol 0.0.1",
            "del sys.modules['epicontrol._version']; edition()['numpy'] = '1.0'": "has numpy 1.0",
        }.items():
            client.run(exec, f"import sys; from epicontrol.work.store import edition; {change}", {})
            done = study.run(*shared)
            assert done.exit_code == 2 and words in said(done) and "restart the worker" in said(done)
        client.run(exec, "from epicontrol.work.store import edition; edition.cache_clear()", {})

        after_a_piece(monkeypatch, workers[0].kill)
        assert study.run(*shared).exit_code == 0 and "A worker was killed" in study.result["warnings"][-1]
        differing = {name for name, text in study.files.items() if text != alone[name]}
        assert differing == {"result.json", "report.html"} and "A worker was killed" in study.page

        client.close()
        after_a_piece(monkeypatch, scheduler.kill)
        done = study.run(*shared)
        assert done.exit_code == 1 and f"The scheduler at {address} was lost" in said(done)


def test_no_scheduler_there(study, monkeypatch):
    monkeypatch.setattr(cluster, "SECONDS_TO_CONNECT", 0.2)
    with socket.socket() as ours:
        ours.bind(("127.0.0.1", 0))
        done = study.run("--scheduler", f"127.0.0.1:{ours.getsockname()[1]}")
    assert done.exit_code == 2 and "No dask scheduler answers" in said(done) and not study.out.exists()


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        *((["--scheduler", text], "needs a host and a port") for text in ("", "8786", "http://127.0.0.1:1", "a b:1")),
        (["--scheduler", "127.0.0.1:1", "--workers", 2], "only one of them"),
        (["--scheduler", "127.0.0.1:1"], "pip install distributed"),
    ],
)
def test_flags_that_are_refused_before_connecting(study, monkeypatch, flags, words):
    monkeypatch.setitem(sys.modules, "distributed", None)
    done = study.run(*flags)
    assert done.exit_code == 2 and words in said(done)
