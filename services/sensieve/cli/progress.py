"""A progress bar on a terminal, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from sensieve.core.text import printable

if TYPE_CHECKING:
    from rich.progress import Progress

SHOWN_AFTER_SECONDS = 1.0


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Give a function `show(activity, share)`, which takes what is being done and the share of it that is done.

    The bar appears only if stderr is a terminal and the work has taken a while. It is erased when the block ends.
    """
    with closing(_DelayedBar()) as bar:
        yield bar.show


class _DelayedBar:
    """A bar that is not drawn until SHOWN_AFTER_SECONDS have passed."""

    def __init__(self) -> None:
        self._began = time.monotonic()
        self._progress: Progress | None = None

    def show(self, activity: str, share: float) -> None:
        if self._progress is None:
            is_due = time.monotonic() - self._began > SHOWN_AFTER_SECONDS
            if not (is_due and sys.stderr.isatty()):
                return
            self._progress = _new_progress()
            self._progress.start()
            self._progress.add_task(printable(activity), total=1)
        [task] = self._progress.task_ids
        self._progress.update(task, description=printable(activity), completed=share)

    def close(self) -> None:
        if self._progress is not None:
            self._progress.stop()


def _new_progress() -> "Progress":
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

    return Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
    )
