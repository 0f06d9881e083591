"""The wall clock, which only engines may read."""

import time


def wall_clock() -> int:
    """Microseconds since 1970."""
    return time.time_ns() // 1000
