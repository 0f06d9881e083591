"""Slow work whose result is needed only later. A stage says what to do; its engine says in which thread."""

import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

Work = Callable[[], Any]
Starter = Callable[[Work], Work]  # begins the work, and gives what waits for its result


def when_needed(work: Work) -> Work:
    return work


def in_a_thread() -> Starter:
    """Work that has not begun when it is needed is done at once, and not after all the other."""
    pool = ThreadPoolExecutor(1, "fitter")

    def start(work: Work) -> Work:
        job = pool.submit(work)

        def result() -> Any:
            return work() if job.cancel() else job.result()

        weakref.finalize(result, job.cancel)  # with the partition that asked for it
        return result

    return start
