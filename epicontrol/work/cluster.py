"""The workers of a dask.distributed scheduler, as an executor. They need epicontrol, and none of the study's files."""

import logging
import pickle
import platform
import re
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import Executor, Future, InvalidStateError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

from epicontrol._version import __version__
from epicontrol.errors import Halted, InputError, SolveError
from epicontrol.work.store import SOLVING_LIBRARIES, edition

log = logging.getLogger("epicontrol")

T = TypeVar("T")

SECONDS_TO_CONNECT = 10
ADDRESS = re.compile(r"((tcp|tls|wss?)://)?([\w.-]+|\[[0-9a-fA-F:.]+\]):(?P<port>\d{1,5})")
RESUMES = "Then run the same command: it goes on from the pieces that are finished."
KILLED = "Every worker that tried it was killed. They may have run out of memory: raise their --memory-limit."


@contextmanager
def connected(address: str) -> Iterator["Cluster"]:
    if not (parts := ADDRESS.fullmatch(address)) or not 0 < int(parts["port"]) < 65_536:
        cure = "Write what `dask scheduler` prints, such as tcp://10.0.0.5:8786."
        raise InputError(f"--scheduler needs a host and a port, not '{address}'. {cure}")
    try:
        import dask
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs dask.distributed. Install it: pip install distributed") from None
    with _quiet(), dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 TB"}):
        try:
            client = Client(address, timeout=SECONDS_TO_CONNECT, set_as_default=False)
        except Exception as error:
            cure = "Start one with `dask scheduler`, and give the address that it prints."
            raise InputError(f"No dask scheduler answers at {address} ({str(error).rstrip('.')}). {cure}") from None
        try:
            yield Cluster(client, address)
        finally:
            with suppress(OSError):
                client.close(timeout=2)


class Cluster(Executor):
    """An executor on a dask `client`.

    The scheduler hands a lost worker's tasks to another; `deaths` lists those lost.
    """

    def __init__(self, client: Any, address: str) -> None:
        self.deaths: list[str] = []
        self._client, self._address, self._prefix = client, address, f"epicontrol-{uuid4().hex}"
        self._pending: dict[Any, Future[Any]] = {}
        self._call, self._workers = _worker_call(), set[str]()
        client.subscribe_topic("all", self._on_event)
        self._workers |= (threads := client.nthreads()).keys()
        _require_same_python(client.get_versions())
        for worker, (fault, _) in client.run(self._call, None, on_error="ignore").items():
            if fault:
                raise InputError(f"The worker at {worker} {fault}")
        if max(threads.values(), default=1) > 1:
            cure = "To use more cores, start workers with `--nworkers auto --nthreads 1`."
            log.warning("A worker solves one piece at a time, however many threads it has. %s", cure)
        self._say_if_empty()

    @property
    def _max_workers(self) -> int:
        return len(self._workers)

    def submit(self, function: Callable[..., T], /, *args: Any, **keys: Any) -> Future[T]:
        """The call travels as bytes, so that the scheduler needs no epicontrol."""
        if self._client.status != "running":
            raise self._scheduler_lost()
        call = pickle.dumps(partial(function, *args, **keys))
        task = self._client.submit(self._call, call, key=f"{self._prefix}-{uuid4().hex}")
        self._pending[task] = future = Future[T]()
        task.add_done_callback(self._on_done)
        return future

    def _on_done(self, task: Any) -> None:
        future = self._pending.pop(task)
        with suppress(InvalidStateError):  # It was cancelled.
            try:
                future.set_result(self._answer(task))
            except Exception as error:
                future.set_exception(error)

    def _answer(self, task: Any) -> Any:
        from distributed import KilledWorker

        try:
            fault, answer = task.result()
        except KilledWorker:
            raise SolveError(KILLED) from None
        except BaseException:
            if task.status != "error":
                raise self._scheduler_lost() from None
            raise
        if fault:
            raise Halted(f"A worker that has joined {fault} {RESUMES}")
        return pickle.loads(answer)

    def _scheduler_lost(self) -> Halted:
        return Halted(f"The scheduler at {self._address} was lost, or cancelled this run. Start it again. {RESUMES}")

    def _on_event(self, event: tuple[float, Any]) -> None:
        news = event[1] if isinstance(event[1], Mapping) else {}
        if news.get("action") == "add-worker":
            self._workers.add(news["worker"])
        elif news.get("action") == "remove-worker":
            self._workers.discard(news["worker"])
            if not news.get("expected") or any(str(key).startswith(self._prefix) for key in news["processing-tasks"]):
                self.deaths.append(news["worker"])
            self._say_if_empty()

    def _say_if_empty(self) -> None:
        if not self._workers:
            cure = f"Start one with `dask worker {self._address} --nthreads 1`, or stop with Ctrl-C."
            log.warning("The scheduler has no workers, so this run waits for one. %s", cure)


def _worker_call() -> Callable[[bytes | None], tuple[str, bytes]]:
    """The function that workers run: (pickled call, or None) -> (what the worker lacks, pickled answer).

    It is a closure so that dask sends its code, and it can report on a worker that has no epicontrol or another one.
    """
    release, ours = __version__, {name: edition()[name] for name in ("code", *SOLVING_LIBRARIES)}

    def call(pickled: bytes | None) -> tuple[str, bytes]:
        cure = f"Install epicontrol {release} there, as it is here, and restart the worker."
        try:
            from epicontrol._version import __version__ as theirs

            if theirs != release:
                return f"has epicontrol {theirs}. {cure}", b""
            from epicontrol.work.store import edition
        except ImportError as error:
            return f"cannot import epicontrol ({error}). {cure}", b""
        if name := next((name for name in ours if edition().get(name) != ours[name]), None):
            if name == "code":
                return f"has another build of epicontrol {release}: its files differ. {cure}", b""
            cure = f"Install {name}=={ours[name]} there, and restart the worker."
            return f"has {name} {edition().get(name, 'missing')}, so its answers may differ. {cure}", b""
        return "", pickle.dumps(pickle.loads(pickled)()) if pickled else b""

    return call


def _require_same_python(versions: Mapping[str, Any]) -> None:
    """Refuse another minor version of Python, since `_worker_call` travels as bytecode."""
    ours = ".".join(platform.python_version_tuple()[:2])
    workers = {f"worker at {worker}": own for worker, own in versions["workers"].items()}
    for who, own in {"scheduler": versions["scheduler"], **workers}.items():
        if (theirs := ".".join(own["packages"]["python"].split(".")[:2])) != ours:
            raise InputError(f"The {who} runs Python {theirs}, and this is {ours}. Use the same on every machine.")


@contextmanager
def _quiet() -> Iterator[None]:
    """Dask logs a traceback for each fault that we explain in a sentence."""
    loggers = [logging.getLogger(name) for name in ("distributed", "distributed.client", "tornado.application")]
    levels = [logger.level for logger in loggers]
    for logger in loggers:
        logger.setLevel(logging.CRITICAL + 1)
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
