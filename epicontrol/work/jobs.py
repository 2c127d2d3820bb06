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
from epicontrol.nlp.threads import one_thread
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
    """The job of one call. It must pickle and read no file, and its answer must depend on `inputs` alone."""
    (answer,) = yield [partial(function, *inputs)]
    return cast(T, answered(answer))


def answered(answer: T | Exception) -> T:
    if isinstance(answer, Exception):
        raise answer
    return answer


def run(job: Job[T], executor: Executor | None = None, store: Store | None = None) -> T:
    """By default in this process, and keeping nothing."""
    return cast(T, _Driver(executor, store).run(job))


@contextmanager
def logged_as(name: str) -> Iterator[None]:
    """Each stage that is logged inside says which task it belongs to."""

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
class _Frame:
    """A job under way. `place` is its position among its parent's answers, after the parent's own place."""

    job: Job[Any]
    parent: "_Frame | None" = None
    place: tuple[int, ...] = ()
    name: str = ""
    wanted: Iterator[Any] | None = None
    answers: list[Any] = field(default_factory=list)
    awaited: int = 0


class _Driver:
    """Takes work from the earliest job that has any, so that few are under way and each ends as soon as it can.

    Jobs that are `offering` have asked for work that is not yet started. Pieces that are `flying` are at the executor.
    """

    def __init__(self, executor: Executor | None, store: Store | None) -> None:
        self.executor, self.store = executor, store
        self.offering: list[_Frame] = []
        self.flying: dict[Future[Any], tuple[_Frame, int, str]] = {}
        self.outcome: list[Any] = []

    def run(self, job: Job[Any]) -> Any:
        self._advance(_Frame(job), None)
        try:
            while not self.outcome:
                room = 2 * max(getattr(self.executor, "_max_workers", USUAL_WORKERS), 1) - len(self.flying)
                if offered := bool(self.offering and room > 0):
                    self._take(min(self.offering, key=lambda frame: (*frame.place, inf)))
                if self.flying:
                    for future in wait(self.flying, 0 if offered else 1, FIRST_COMPLETED).done:
                        self._land(*self.flying.pop(future), future.result)
        finally:
            for future in self.flying:
                future.cancel()
        return answered(self.outcome[0])

    def _take(self, frame: _Frame) -> None:
        """Start the next thing that a job has asked for."""
        assert frame.wanted
        with logged_as(frame.name):
            item, slot = next(frame.wanted, None), len(frame.answers)
        if item is None:
            self.offering.remove(frame)
            frame.wanted = None
            self._resume(frame)
            return
        frame.answers.append(None)
        frame.awaited += 1
        if isinstance(item, partial):
            self._start(frame, slot, item)
        else:
            name, job = item if isinstance(item, Named) else ("", item)
            name = ": ".join(filter(None, (frame.name, name)))
            self._advance(_Frame(job, frame, (*frame.place, slot), name), None)

    def _start(self, frame: _Frame, slot: int, call: partial[Any]) -> None:
        key = self.store.key(call) if self.store else ""
        if self.store and (kept := self.store.get(key)):
            self._answer(frame, slot, *kept)
        elif self.executor is None:
            self._land(frame, slot, key, partial(_perform, frame.name, call))
        else:
            try:
                self.flying[self.executor.submit(_perform, frame.name, call)] = frame, slot, key
            except BrokenExecutor as error:
                self._answer(frame, slot, error)

    def _land(self, frame: _Frame, slot: int, key: str, result: Callable[[], Any]) -> None:
        try:
            answer = result()
        except Halted:
            raise
        except Exception as error:
            answer = error
        if self.store and not isinstance(answer, Exception):
            self.store.put(key, answer)
        self._answer(frame, slot, answer)

    def _answer(self, frame: _Frame, slot: int, answer: Any) -> None:
        frame.answers[slot] = answer
        frame.awaited -= 1
        self._resume(frame)

    def _resume(self, frame: _Frame) -> None:
        if frame.wanted is None and not frame.awaited:
            answers, frame.answers = frame.answers, []
            self._advance(frame, answers)

    def _advance(self, frame: _Frame, answers: Any) -> None:
        """Run a job until it asks for more, or ends and so answers its parent."""
        try:
            with _ONE_AT_A_TIME, logged_as(frame.name):
                frame.wanted = iter(frame.job.send(answers))
        except StopIteration as end:
            answer = end.value
        except Exception as error:
            answer = error
        else:
            self.offering.append(frame)
            return
        if frame.parent:
            self._answer(frame.parent, frame.place[-1], answer)
        else:
            self.outcome.append(answer)


def _perform(name: str, call: Callable[[], T]) -> T:
    """On one thread, so that workers do not fight over the cores, and every sum is taken in the same order."""
    with _ONE_AT_A_TIME, one_thread(), logged_as(name):
        answer = call()
    gc.collect(1)  # A solve leaves few cycles but large ones, which would pile up until the collector's own turn.
    return answer
