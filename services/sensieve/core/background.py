"""Slow work whose result is needed only later, such as fitting a model.

A stage says what to do, and its engine says in which thread. The result is the same either way.
"""

import weakref
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

Work = Callable[[], Any]

# Begins the work, and returns a function that waits for its result.
Starter = Callable[[Work], Work]


def when_needed(work: Work) -> Work:
    """The Starter that begins nothing: the work is done by whoever asks for its result."""
    return work


def in_a_thread() -> Starter:
    """Return a Starter that queues work for one background thread.

    Work that has not begun by the time it is needed is done at once, and not after everything else in the queue.
    """
    pool = ThreadPoolExecutor(1, "fitter")

    def start(work: Work) -> Work:
        job = pool.submit(work)

        def result() -> Any:
            if job.cancel():
                return work()
            return job.result()

        weakref.finalize(result, job.cancel)  # nobody needs it once its partition has gone
        return result

    return start
