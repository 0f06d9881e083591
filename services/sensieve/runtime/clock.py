"""The clock of a running process. Stages never read it; workers are given one, so that tests can set the time."""

import time
from typing import Protocol


class Clock(Protocol):
    def wall(self) -> int:
        """Return the time of day as microseconds since 1970, like an event time. It may jump."""

    def monotonic(self) -> float:
        """Return seconds since some fixed point. They never go back, so they serve for timeouts."""

    def sleep(self, seconds: float) -> None:
        """Return when this much time has passed."""


class SystemClock:
    """The real time."""

    def wall(self) -> int:
        return wall_clock()

    def monotonic(self) -> float:
        return time.monotonic()

    def sleep(self, seconds: float) -> None:
        time.sleep(seconds)


SYSTEM_CLOCK = SystemClock()


def wall_clock() -> int:
    """Return the real time of day, as microseconds since 1970."""
    return time.time_ns() // 1000
