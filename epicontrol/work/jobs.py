"""Runs nested work on one executor.

A job is a generator. It yields the pieces and inner jobs that it needs next, and is sent their answers. Jobs advance
in this process and only pieces go to the executor, so no worker waits for another, and no pool is inside a pool.
"""

import gc
import logging
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from math import inf
from typing import Any, NamedTuple, TypeVar, cast

from epicontrol.errors import Halted
from epicontrol.nlp.ipopt import one_thread
from epicontrol.work.store import Store

log = logging.getLogger("epicontrol")

T = TypeVar("T")
Job = Generator[Iterable["partial[Any] | Job[Any] | Named"], list[Any], T]
"""What it yields is read lazily. In the answers, an exception stands for a piece or a job that raised it."""

USUAL_WORKERS = 64
"""Taken for an executor that does not say how many it has."""

_ONE_AT_A_TIME = threading.RLock()
"""Neither CasADi's expressions nor matplotlib's settings are safe between the threads of a process."""


class Named(NamedTuple):
    """A job whose progress is logged under a name."""

    name: str
    job: Job[Any]


def piece(function: Callable[..., T], /, *inputs: Any) -> Job[T]:
    """The job of one call. The call must pickle and read no file, and its answer must depend on `inputs` alone."""
    (answer,) = yield [partial(function, *inputs)]
    return cast(T, answered(answer))


def answered(answer: T | Exception) -> T:
    """The answer of a piece or a job; or if that is an exception, raises it."""
    if isinstance(answer, Exception):
        raise answer
    return answer


def run(job: Job[T], executor: Executor | None = None, store: Store | None = None) -> T:
    """Run a job to its end. By default its pieces run in this process, and no `store` keeps their answers."""
    return cast(T, _Driver(executor, store).run(job))


def spread_over(executor: Executor | None) -> Callable[[Callable[[Any], Any], Iterable[Any]], Iterable[Any]]:
    """A `map` whose calls are pieces, for a solve that runs in this process and is no piece itself."""

    def each(function: Callable[[Any], T], items: Iterable[Any]) -> Job[list[T]]:
        return list(map(answered, (yield (partial(function, item) for item in items))))

    return (lambda function, items: run(each(function, items), executor)) if executor else map


@contextmanager
def logged_as(name: str) -> Iterator[None]:
    """Put `name` before each stage that is logged inside."""

    def named(record: logging.LogRecord) -> bool:
        if name and record.levelno == logging.INFO:
            record.msg, record.args = f"{name}: {record.getMessage()}", ()
        return True

    log.addFilter(named)
    try:
        yield
    finally:
        log.removeFilter(named)


@dataclass(eq=False)
class _RunningJob:
    """A job under way.

    Attributes:
        place: Its path in the tree of jobs: its parent's place, then its position among its siblings.
        requests: The work that it last yielded and that is not yet started.
        outstanding: How many of its `answers` are still to come.
    """

    job: Job[Any]
    parent: "_RunningJob | None" = None
    place: tuple[int, ...] = ()
    name: str = ""
    requests: Iterator[Any] | None = None
    answers: list[Any] = field(default_factory=list)
    outstanding: int = 0


class _Driver:
    """A depth-first scheduler: it starts work from the earliest job that has any, so that few are under way.

    `waiting` are the jobs with work that is not yet started. `submitted` maps each piece at the executor to its job,
    its slot among that job's answers, and its key in the store.
    """

    def __init__(self, executor: Executor | None, store: Store | None) -> None:
        self.executor, self.store = executor, store
        self.waiting: list[_RunningJob] = []
        self.submitted: dict[Future[Any], tuple[_RunningJob, int, str]] = {}
        self.outcome: list[Any] = []

    def run(self, job: Job[Any]) -> Any:
        self._advance(_RunningJob(job), None)
        try:
            while not self.outcome:
                room = 2 * max(getattr(self.executor, "_max_workers", USUAL_WORKERS), 1) - len(self.submitted)
                if can_start := bool(self.waiting and room > 0):
                    self._start_next(min(self.waiting, key=lambda running: (*running.place, inf)))
                if self.submitted:
                    for future in wait(self.submitted, 0 if can_start else 1, FIRST_COMPLETED).done:
                        self._finish_piece(*self.submitted.pop(future), future.result)
        finally:
            for future in self.submitted:
                future.cancel()
        return answered(self.outcome[0])

    def _start_next(self, running: _RunningJob) -> None:
        """Start the next thing that a job has asked for."""
        assert running.requests
        with logged_as(running.name):
            item, slot = next(running.requests, None), len(running.answers)
        if item is None:
            self.waiting.remove(running)
            running.requests = None
            self._resume_if_answered(running)
            return
        running.answers.append(None)
        running.outstanding += 1
        if isinstance(item, partial):
            self._start_piece(running, slot, item)
        else:
            name, job = item if isinstance(item, Named) else ("", item)
            name = ": ".join(filter(None, (running.name, name)))
            self._advance(_RunningJob(job, running, (*running.place, slot), name), None)

    def _start_piece(self, running: _RunningJob, slot: int, call: partial[Any]) -> None:
        key = self.store.key(call) if self.store else ""
        if self.store and (kept := self.store.get(key)):
            self._deliver(running, slot, *kept)
        elif self.executor is None:
            self._finish_piece(running, slot, key, partial(_perform, running.name, call))
        else:
            try:
                self.submitted[self.executor.submit(_perform, running.name, call)] = running, slot, key
            except BrokenExecutor as error:
                self._deliver(running, slot, error)

    def _finish_piece(self, running: _RunningJob, slot: int, key: str, result: Callable[[], Any]) -> None:
        try:
            answer = result()
        except Halted:
            raise
        except Exception as error:
            answer = error
        if self.store and not isinstance(answer, Exception):
            self.store.put(key, answer)
        self._deliver(running, slot, answer)

    def _deliver(self, running: _RunningJob, slot: int, answer: Any) -> None:
        running.answers[slot] = answer
        running.outstanding -= 1
        self._resume_if_answered(running)

    def _resume_if_answered(self, running: _RunningJob) -> None:
        if running.requests is None and not running.outstanding:
            answers, running.answers = running.answers, []
            self._advance(running, answers)

    def _advance(self, running: _RunningJob, answers: Any) -> None:
        """Run a job until it asks for more, or ends and so answers its parent."""
        try:
            with _ONE_AT_A_TIME, logged_as(running.name):
                running.requests = iter(running.job.send(answers))
        except StopIteration as end:
            answer = end.value
        except Exception as error:
            answer = error
        else:
            self.waiting.append(running)
            return
        if running.parent:
            self._deliver(running.parent, running.place[-1], answer)
        else:
            self.outcome.append(answer)


def _perform(name: str, call: Callable[[], T]) -> T:
    """Run a piece on one thread, so that workers do not fight over the cores, and every sum is taken in one order."""
    with _ONE_AT_A_TIME, one_thread(), logged_as(name):
        answer = call()
    gc.collect(1)  # A solve leaves few cycles but large ones, which would pile up until the collector's own turn.
    return answer
