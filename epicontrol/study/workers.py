"""Many solves at once, through any `concurrent.futures.Executor`. A task that fails costs only its own answer."""

import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from multiprocessing.connection import Connection
from typing import Any, TypeVar

from epicontrol.errors import InputError, SolveError

log = logging.getLogger("epicontrol")

K = TypeVar("K")
T = TypeVar("T")

TRIES = 2
KILLED = "Its worker was killed, and so was a second. The machine may have run out of memory: try fewer --workers."


@contextmanager
def local(workers: int) -> Iterator[Executor]:
    """This process, if one worker is asked for. Leaving stops whatever is still running."""
    executor = Processes(workers) if workers > 1 else Inline()
    try:
        yield executor
    finally:
        executor.shutdown(cancel_futures=True)


def gather(executor: Executor, tasks: Mapping[K, Callable[[], T]]) -> Iterator[tuple[K, T | SolveError]]:
    """Each task's answer as it arrives, or why there is none. A task must pickle, and read no file."""
    futures = {executor.submit(task): key for key, task in tasks.items()}
    for future in as_completed(futures):
        key = futures.pop(future)
        yield key, future.result() if (error := future.exception()) is None else explained(error)


def explained(error: BaseException) -> SolveError:
    if isinstance(error, InputError | SolveError):
        return SolveError(str(error))
    if isinstance(error, MemoryError):
        return SolveError("The machine ran out of memory. Shorten the horizon, or lengthen the step.")
    return SolveError(f"{type(error).__name__}: {error}. This is a fault in epicontrol. Please report it.")


@contextmanager
def logged_as(name: str) -> Iterator[None]:
    """Each stage that is logged inside says which task it belongs to."""

    def named(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.INFO:
            record.msg, record.args = f"{name}: {record.getMessage()}", ()
        return True

    log.addFilter(named)
    try:
        yield
    finally:
        log.removeFilter(named)


class Inline(Executor):
    def submit(self, function: Callable[..., T], /, *args: Any, **keys: Any) -> Future[T]:
        future: Future[T] = Future()
        try:
            future.set_result(function(*args, **keys))
        except Exception as error:
            future.set_exception(error)
        return future


class Processes(Executor):
    """Each worker is a pool of its own, since a `ProcessPoolExecutor` gives up all its tasks when one process dies.

    The task of a worker that dies is tried once more, on a new one. `deaths` counts them.
    """

    def __init__(self, workers: int) -> None:
        self.deaths: list[None] = []
        self._threads, self._own, self._pools = ThreadPoolExecutor(workers), threading.local(), list[Executor]()
        self._line, self._held = multiprocessing.Pipe(duplex=False)

    def submit(self, function: Callable[..., T], /, *args: Any, **keys: Any) -> Future[T]:
        return self._threads.submit(self._run, function, *args, **keys)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=not cancel_futures, cancel_futures=cancel_futures)
        self._held.close()
        self._threads.shutdown()
        for pool in self._pools:
            pool.shutdown()
        self._line.close()

    def _run(self, function: Callable[..., T], /, *args: Any, **keys: Any) -> T:
        for _ in range(TRIES):
            if self._held.closed:
                break
            if getattr(self._own, "pool", None) is None:
                self._own.pool = ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _serve, (self._line,))
                self._pools.append(self._own.pool)
            with suppress(BrokenProcessPool):
                return self._own.pool.submit(function, *args, **keys).result()
            self._own.pool = None
            self.deaths.append(None)
        raise SolveError(KILLED)


def _serve(line: Connection) -> None:
    """A worker leaves Ctrl-C to its parent, and ends when the parent hangs up or dies."""

    def watch() -> None:
        with suppress(OSError):
            line.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
