"""Wall-clock times in a file's order as instants, through the hour that autumn repeats."""

from zoneinfo import ZoneInfo

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import DAY, from_local


class Localiser:
    """A sensor is in its second pass through that hour when it repeats a time, or once its times have turned back."""

    def __init__(self, direction: int) -> None:
        """`direction` is 1 for a file that runs forwards in time, -1 backwards, and 0 for one in no order."""
        self._direction = direction
        self._seen: dict[tuple[int, int], dict[int, None]] = {}
        self._turned: set[tuple[int, int]] = set()

    def instants(self, wall: Array, sensor: Array, zone: ZoneInfo) -> Array:
        time = from_local(wall, zone).copy()
        later = from_local(wall, zone, fold=1)
        for index in np.flatnonzero(later > time).tolist():
            now = int(wall[index])
            seen = self._seen.setdefault(night := (int(sensor[index]), now // DAY), {})
            if seen and (now - next(reversed(seen))) * self._direction < 0:
                self._turned.add(night)
            if (now in seen or night in self._turned) != (self._direction < 0):
                time[index] = later[index]
            seen[now] = None
        return time


def direction_of(times: Array) -> int:
    steps = np.sign(np.diff(times))
    forwards = np.count_nonzero(steps > 0)
    backwards = np.count_nonzero(steps < 0)
    return 1 if forwards >= 3 * backwards else -1 if backwards >= 3 * forwards else 0
