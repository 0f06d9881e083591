"""Child processes that write to a log file, and errors that say why one of them failed."""

import re
import subprocess
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from types import TracebackType
from typing import Self

from sensieve.core.errors import SensieveError

START_SECONDS = 90
STOP_SECONDS = 30
POLL_SECONDS = 0.05
ERROR_LINES_QUOTED = 2  # a server often gives the reason in one line, and what it then gave up in the next

# The C library's text for EADDRINUSE, as glibc and musl word it. Java may translate that, but not its exception.
PORT_IN_USE = r"[Aa]ddress (already )?in use|java\.net\.BindException"


class ProcessFailed(SensieveError):
    """A child process stopped, or never became ready. The cause quotes its log, and the fix names that file."""


class PortTaken(ProcessFailed):
    """A child process stopped because something else had a port that it was to listen on."""


class Process:
    """A child process whose output is appended to `log`, and which is stopped when the `with` block ends.

    It runs in the log's folder, and messages call it by the log's name. `error_pattern` is a regular expression for
    the lines in which the program says why it fails. Without one, or without a match, its last line is quoted.
    """

    _log_start = 0  # where this child's output begins; what lies before is from earlier runs
    _error_pattern: str | None = None

    def __init__(
        self,
        command: Sequence[str | Path],
        log: Path,
        env: Mapping[str, str] | None = None,
        error_pattern: str | None = None,
    ) -> None:
        self.log = log
        self._error_pattern = error_pattern
        with log.open("ab") as output:
            self._log_start = output.tell()
            try:
                # In a session of its own, so that Ctrl-C reaches only the parent, which stops its children in order.
                self.child = subprocess.Popen(
                    command,
                    stdin=subprocess.DEVNULL,
                    stdout=output,
                    stderr=output,
                    cwd=log.parent,
                    env=env,
                    start_new_session=True,
                )
            except OSError as error:
                raise SensieveError(f"{log.stem} did not start: cannot run {command[0]}: {error.strerror}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: TracebackType | None) -> None:
        self.stop()

    def stop(self) -> int:
        """Ask the child to end, kill it if it has not after STOP_SECONDS, and return its exit status."""
        self.child.terminate()
        try:
            return self.child.wait(STOP_SECONDS)
        except subprocess.TimeoutExpired:
            self.child.kill()
            return self.child.wait()

    def output(self) -> str:
        """Return what this child has written so far."""
        with self.log.open("rb") as file:
            file.seek(self._log_start)
            return file.read().decode(errors="replace")

    def raise_if_stopped(self) -> None:
        """Raise ProcessFailed, or PortTaken if that was the reason, unless the child is still running."""
        status = self.child.poll()
        if status is None:
            return

        stopped = f"{self.log.stem} stopped with status {status}"
        port_lines = self._lines_matching(PORT_IN_USE)
        if port_lines:
            raise PortTaken(f"{stopped}, as its port is taken: {port_lines[0]}", fix=f"see {self.log}")
        raise ProcessFailed(f"{stopped}: {self._quote_error()}", fix=f"see {self.log}")

    def wait_until(self, ready: Callable[[], bool]) -> Self:
        """Wait until `ready` returns true. If the child stops first or takes too long, end it and raise the reason."""
        deadline = time.monotonic() + START_SECONDS
        try:
            while not ready():
                self.raise_if_stopped()
                if time.monotonic() > deadline:
                    cause = f"{self.log.stem} did not start within {START_SECONDS} s: {self._quote_error()}"
                    raise ProcessFailed(cause, fix=f"see {self.log}")
                time.sleep(POLL_SECONDS)
        except BaseException:
            self.stop()
            raise
        return self

    def wait_until_it_says(self, text: str) -> Self:
        """Wait until the child has written this text.

        This is the way to tell that a server is up. An answer on its port proves nothing, since it may come from
        another program that took the port first.
        """
        return self.wait_until(lambda: text in self.output())

    def _quote_error(self) -> str:
        """Return the part of the output that is most likely to say what went wrong, as one line."""
        if self._error_pattern:
            error_lines = self._lines_matching(self._error_pattern)
            if error_lines:
                return " | ".join(error_lines[-ERROR_LINES_QUOTED:])
        lines = self.output().strip().splitlines()
        return lines[-1] if lines else "it wrote nothing"

    def _lines_matching(self, pattern: str) -> list[str]:
        """Return the lines of the output in which the pattern occurs, leaving out repeats."""
        lines = [line.strip() for line in self.output().splitlines() if re.search(pattern, line)]
        return list(dict.fromkeys(lines))
