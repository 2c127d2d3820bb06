"""Worker processes on this machine. One that dies costs no answer but its own."""

import gc
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import Any, Self, TypeVar

from epicontrol.errors import SolveError

T = TypeVar("T")

TRIES = 2
KILLED = "Its worker was killed, and so was a second. The machine may have run out of memory: try fewer --workers."


class Processes(Executor):
    """Each worker is a pool of its own, since a `ProcessPoolExecutor` gives up all its tasks when one process dies.

    The task of a worker that dies is tried once more, on a new one. `deaths` lists their pools. Leaving a `with`
    block stops whatever is still running.
    """

    def __init__(self, workers: int) -> None:
        self.deaths: list[Executor] = []
        self._max_workers = workers
        self._threads, self._per_thread, self._pools = ThreadPoolExecutor(workers), threading.local(), list[Executor]()
        self._worker_end, self._parent_end = multiprocessing.Pipe(duplex=False)

    def submit(self, function: Callable[..., T], /, *args: Any, **keys: Any) -> Future[T]:
        return self._threads.submit(self._run, function, *args, **keys)

    def loading(self, module: str) -> Self:
        """Start a worker for each core now, so that they import `module` while this process does. Returns itself."""
        for _ in range(min(self._max_workers, os.cpu_count() or 1)):
            self.submit(_load, module)
        return self

    def __exit__(self, *_: object) -> None:
        self.shutdown(cancel_futures=True)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._threads.shutdown(wait=not cancel_futures, cancel_futures=cancel_futures)
        self._parent_end.close()
        self._threads.shutdown()
        for pool in self._pools:
            pool.shutdown()
        self._worker_end.close()

    def _run(self, function: Callable[..., T], /, *args: Any, **keys: Any) -> T:
        for _ in range(TRIES):
            if self._parent_end.closed:
                break
            if getattr(self._per_thread, "pool", None) is None:
                self._per_thread.pool = ProcessPoolExecutor(
                    1, multiprocessing.get_context("spawn"), _start_worker, (self._worker_end,)
                )
                self._pools.append(self._per_thread.pool)
                if hasattr(signal, "pthread_sigmask"):  # A worker inherits this, so Ctrl-C cannot break its start.
                    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
            with suppress(BrokenProcessPool):
                return self._per_thread.pool.submit(function, *args, **keys).result()
            self.deaths.append(self._per_thread.pool)
            self._per_thread.pool = None
        raise SolveError(KILLED)


def _load(module: str) -> None:
    """Import a module with the garbage collector off, since the libraries' objects are many and none is garbage."""
    gc.disable()
    try:
        import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _start_worker(parent_pipe: Connection) -> None:
    """Make a worker ignore Ctrl-C, which its parent handles, and exit when the parent closes the pipe or dies."""

    def watch() -> None:
        with suppress(OSError):
            parent_pipe.poll(None)
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
