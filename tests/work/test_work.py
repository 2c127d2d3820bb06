"""Origins on an executor, and the pieces that are kept of them."""

import gc
import operator
import os
import pickle
import re
import signal
import subprocess
import sys
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import pandas as pd
import pytest
from scenario_support import add
from support import FLU, QUICK_FIT, flu_fit
from threadpoolctl import threadpool_info, threadpool_limits

import epicontrol as ec
from epicontrol import fitting
from epicontrol.work import jobs, store
from epicontrol.work.workers import Processes

BACKTEST = "[forecast]\nhorizon = 3\nquantiles = false\norigins = { start = 1978-01-31 }"


@pytest.fixture
def backtest(study, unpictured):
    return add(study.without("[control]").without("[fit]"), QUICK_FIT + BACKTEST)


@pytest.fixture
def fits(monkeypatch):
    """The number of rows in each fit that is solved. Those in `failing` raise."""

    def fit(problem, settings, real=fitting.plain_fit):
        found.append(len(problem.data.rows))
        return 1 / 0 if found[-1] in found.failing else real(problem, settings)

    found = type("Fits", (list,), {"failing": ()})()
    monkeypatch.setattr(fitting, "plain_fit", fit)
    return found


def together(*items):
    return (yield items)


class Pickling(Executor):
    """Solves a copy of each call at once, as another process would."""

    def __init__(self):
        self.sizes = []

    def submit(self, function, *args):
        self.sizes.append(len(sent := pickle.dumps(partial(function, *args))))
        (future := Future()).set_result(pickle.loads(pickle.dumps(pickle.loads(sent)())))
        return future


@pytest.mark.slow
def test_work_is_made_only_as_there_is_room_and_goes_on_across_jobs():
    made, ahead = [], []

    def slow(number):
        time.sleep(0.002)
        ahead.append(len(made) - len(ahead))
        return number

    def inner(first):
        return sum((yield (made.append(n) or partial(slow, n) for n in range(first, first + 2))))

    with ThreadPoolExecutor(2) as executor:
        sums = jobs.run(together(*map(inner, range(0, 40, 2))), executor)
    assert sums == list(range(1, 80, 4)) and 2 < max(ahead) <= 4


def test_a_piece_has_one_thread_in_every_library():
    jobs.run(jobs.piece(int))
    with threadpool_limits(2):
        found = {own["prefix"]: own["num_threads"] for own in jobs.run(jobs.piece(threadpool_info))}
    assert set(found.values()) == {1} and (sys.platform != "linux" or "libcasadi-tp-openblas" in found)


@pytest.mark.slow
def test_a_killed_worker_costs_only_its_own_task():
    tasks = [partial(operator.add, 1, 1), partial(os._exit, 9), partial(int, "x"), partial(operator.mul, 3, 3)]
    with Processes(1) as executor:
        before, killed, raised, after = jobs.run(together(*tasks), executor)
    assert isinstance(killed, ec.SolveError) and "was killed" in str(killed) and len(executor.deaths) == 2
    assert isinstance(raised, ValueError) and (before, after) == (2, 9)


def test_workers_load_a_module_before_their_first_task():
    with Processes(1).loading("wave") as executor:
        assert executor.submit(eval, "'wave' in __import__('sys').modules").result()
        assert executor.submit(gc.isenabled).result()


@pytest.mark.skipif(sys.platform == "win32", reason="It has no signal masks.")
def test_a_worker_starts_deaf_to_ctrl_c_and_its_parent_is_not():
    blocked = partial(signal.pthread_sigmask, signal.SIG_BLOCK, [])
    with Processes(1) as executor:
        assert signal.SIGINT in executor.submit(blocked).result() - blocked()


@pytest.mark.slow
def test_a_backtest_is_the_same_on_any_executor_and_keeps_no_fit():
    problem = ec.Forecast(flu_fit(estimate={"beta": (0, 5)}), horizon=3, origins=[10, 11, 13], quantiles=[0.1, 0.9])
    gc.collect()
    before = sum(type(own) is ec.Fit for own in gc.get_objects())
    alone = ec.solve(problem)
    gc.collect()
    assert sum(type(own) is ec.Fit for own in gc.get_objects()) <= before
    for executor in (pickling := Pickling(), ThreadPoolExecutor(2)):
        with executor:
            shared = ec.solve(problem, executor=executor)
        pd.testing.assert_frame_equal(shared.forecast, alone.forecast, check_exact=True)
        pd.testing.assert_frame_equal(shared.scores, alone.scores, check_exact=True)
    assert len(pickling.sizes) == 3 and max(pickling.sizes) < 10_000
    assert list(alone.scores.query("model == 'epicontrol'")["observed"]) == [29, 14, 4, 14, 4]


def test_what_cannot_go_to_an_executor():
    problem = ec.Forecast(flu_fit(), horizon=3, origins=[10])
    with ProcessPoolExecutor(1) as executor:
        with pytest.raises(ec.InputError, match=r"extend: It cannot be pickled.*top level"):
            ec.solve(problem, extend=lambda model: None, executor=executor)
        with pytest.raises(ec.InputError, match="Only a backtest"):
            ec.solve(flu_fit(), executor=executor)
    with pytest.raises(ec.InputError, match=r"must be a concurrent\.futures\.Executor"):
        ec.solve(problem, executor=2)


@pytest.mark.slow
def test_a_second_run_solves_only_what_failed_is_damaged_or_is_new(backtest, fits):
    FLU[:13].to_csv(backtest.data, index=False)
    fits.failing = (11, 13)
    done, result = backtest.run(), backtest.result
    assert done.exit_code == 3 and fits == [13, 10, 11, 12] and result["fit"]["status"] == "failed"
    assert result["forecast"]["failed_origins"] == ["1978-02-01"] and len(result["forecast"]["origins"]) == 2
    assert sum("ZeroDivisionError" in text for text in result["warnings"]) == 2 and "No answer" not in backtest.page

    fits[:], fits.failing = [], ()
    done = backtest.run()
    assert done.exit_code == 0 and fits == [13, 11] and "2 of 4 pieces were kept" in done.stdout

    fits[:] = []
    FLU.to_csv(backtest.data, index=False)
    (mine := backtest.out / ".pieces/notes.piece").write_text("mine")
    assert backtest.run().exit_code == 0 and fits == [14, 13]
    resumed, pieces = backtest.files, set(mine.parent.iterdir()) - {mine}
    assert len(pieces) == 5 and mine.read_text() == "mine"

    fits[:] = []
    assert "pieces were kept" not in backtest.run("--fresh").stdout and len(fits) == 5 and backtest.files == resumed


class Trap:
    def __reduce__(self):
        return pytest.fail, ("A stranger's piece was unpickled.",)


def test_a_piece_is_reused_only_if_it_is_whole_and_ours(tmp_path, monkeypatch):
    ours = store.Store(tmp_path)
    ours.put(key := ours.key("inputs"), 1)
    ours.put(other := ours.key("others"), 2)
    path = tmp_path / f"{key}.piece"
    assert store.Store(tmp_path).get(key) == (1,)
    for content in (path.read_bytes()[:-1], b"", (tmp_path / f"{other}.piece").read_bytes()):
        path.write_bytes(content)
        assert ours.get(key) is None
    monkeypatch.setattr(store, "user_state_path", lambda _: tmp_path / "stranger")
    store.Store(tmp_path).put(key, Trap())
    assert ours.get(key) is None and (tmp_path / "stranger/secret").stat().st_mode & 0o077 == 0
    monkeypatch.setattr(store, "edition", lambda: {"code": "changed"})
    assert ours.key("inputs") != key


def test_any_change_to_a_fit_changes_its_key(tmp_path):
    fit, key = flu_fit(), store.Store(tmp_path).key
    changed = [
        flu_fit(data=FLU.assign(in_bed=FLU["in_bed"] + (FLU.index == 5))),
        flu_fit(data=FLU.assign(date=FLU["date"] + pd.Timedelta(days=1))),
        flu_fit(estimate=dict(reversed(fit.estimate.items()))),
        fit.replace(model=fit.model.with_values(N=763.0000001)),
        fit.replace(observe={"in_bed": {"value": "I", "noise": "poisson"}}),
    ]
    assert len({key(fit), *map(key, changed)}) == 6 and key(pickle.loads(pickle.dumps(fit))) == key(fit)


@pytest.mark.slow
def test_a_run_that_is_killed_resumes(backtest, fits):
    add(backtest, "[scenarios.quicker]\nmodel.parameters.gamma = 0.7")
    command = [sys.executable, "-m", "epicontrol", "run", backtest.path, "--out", backtest.out]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while len(list(backtest.out.glob(".pieces/*.piece"))) < 7 and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert process.returncode == -signal.SIGKILL and not (backtest.out / "result.json").exists()
    done = backtest.run()
    assert done.exit_code == 0 and int(re.search(r"(\d+) of 10 pieces were kept", done.stdout)[1]) >= 7
    assert len(fits) <= 2 and len(backtest.result["forecast"]["origins"]) == 4
