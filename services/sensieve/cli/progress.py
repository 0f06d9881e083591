"""A progress bar on a terminal, for work that turns out to be long."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from sensieve.core.text import printable

SHOWN_AFTER_SECONDS = 1.0


@contextmanager
def progress_bar() -> Iterator[Callable[[str, float], None]]:
    """Gives a function that takes what is being done and the share that is done. The bar leaves no trace."""
    began = time.monotonic()
    bars = list[tuple[Any, Any]]()
    with ExitStack() as stack:

        def show(doing: str, share: float) -> None:
            if not bars and sys.stderr.isatty() and time.monotonic() - began > SHOWN_AFTER_SECONDS:
                from rich.console import Console
                from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

                columns = (
                    TextColumn("{task.description}", markup=False),
                    BarColumn(),
                    TaskProgressColumn(),
                    TimeRemainingColumn(),
                )
                bar = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
                bars.append((stack.enter_context(bar), bar.add_task(printable(doing), total=1)))
            for bar, task in bars:
                bar.update(task, description=printable(doing), completed=share)

        yield show
