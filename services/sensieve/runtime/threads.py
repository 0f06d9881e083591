"""How a worker runs the jobs that must not hold up its readings: in threads, or in a test when it says so."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from functools import partial
from typing import Protocol, TypeVar

Result = TypeVar("Result")


class Threads(Protocol):
    """What runs a worker's background jobs. `name` is for the thread."""

    def start(self, name: str, work: Callable[[], Result]) -> Future[Result]:
        """Begin some work. The future gets its result, or its exception."""

    def repeat(self, name: str, work: Callable[[], None], seconds: float, stop: threading.Event) -> Future[None]:
        """Do some work again and again, with pauses of `seconds`. The future ends when it raises, or `stop` is set."""


class DaemonThreads:
    """A thread for each job. Unlike an executor's, it does not delay the exit while it waits for a server."""

    def start(self, name: str, work: Callable[[], Result]) -> Future[Result]:
        job: Future[Result] = Future()
        threading.Thread(target=_finish, args=(job, work), name=name, daemon=True).start()
        return job

    def repeat(self, name: str, work: Callable[[], None], seconds: float, stop: threading.Event) -> Future[None]:
        def until_stopped() -> None:
            while not stop.is_set():
                work()
                stop.wait(seconds)

        return self.start(name, until_stopped)


DAEMON_THREADS = DaemonThreads()


class ManualThreads:
    """No threads at all, for tests. Jobs run in the caller's own thread, so every run of a test is the same.

    A job runs as it is started, unless `stalled` is set. Stalled and repeated jobs run at each call of `run`.
    """

    def __init__(self) -> None:
        self.stalled = False
        self._stalled_jobs: list[Callable[[], None]] = []
        self._repeated: list[tuple[Callable[[], None], threading.Event, Future[None]]] = []

    def start(self, name: str, work: Callable[[], Result]) -> Future[Result]:
        job: Future[Result] = Future()
        if self.stalled:
            self._stalled_jobs.append(partial(_finish, job, work))
        else:
            _finish(job, work)
        return job

    def repeat(self, name: str, work: Callable[[], None], seconds: float, stop: threading.Event) -> Future[None]:
        job: Future[None] = Future()
        self._repeated.append((work, stop, job))
        return job

    def run(self) -> None:
        while self._stalled_jobs and not self.stalled:
            self._stalled_jobs.pop(0)()
        for work, stop, job in self._repeated:
            if not stop.is_set():
                work()
            elif not job.done():
                job.set_result(None)


def _finish(job: Future[Result], work: Callable[[], Result]) -> None:
    try:
        job.set_result(work())
    except BaseException as error:
        job.set_exception(error)
