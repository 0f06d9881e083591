"""The clock of a running process. Stages never read it. A worker is given one, so that a test can set the time."""

import time
from typing import Protocol


class Clock(Protocol):
    """What a worker asks of time. Any thread may call it."""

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


class ManualClock:
    """A clock for tests, which moves only when someone sleeps.

    >>> clock = ManualClock(wall=0)
    >>> clock.sleep(3600)
    >>> clock.wall()
    3600000000
    """

    UPTIME_SECONDS = 1000  # where its monotonic time starts; like the system's, that is not zero

    def __init__(self, wall: int) -> None:
        self._start = wall
        self._microseconds = 0

    def wall(self) -> int:
        return self._start + self._microseconds

    def monotonic(self) -> float:
        return self.UPTIME_SECONDS + self._microseconds / 1e6

    def sleep(self, seconds: float) -> None:
        self._microseconds += round(seconds * 1e6)


def wall_clock() -> int:
    """Return the real time of day, as microseconds since 1970."""
    return time.time_ns() // 1000
