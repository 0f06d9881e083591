"""The latest scores of the sensors that the setting `watch` names, for the metrics. Nothing here is stored."""

from fnmatch import fnmatchcase

import numpy as np

from sensieve.core.arrays import Array

SHOWN = ["value", "expected", "lower", "upper", "score"]
FIELDS = [("watched", "?")]


class WatchList:
    """The first sensors that match one of the patterns, up to `most` of them."""

    def __init__(self, patterns: list[str], most: int) -> None:
        self.latest: dict[str, tuple[float, ...]] = {}  # the fields in SHOWN, by sensor
        self._patterns = patterns
        self._most = most
        self._members: set[str] = set()

    def admit(self, sensor_id: str) -> bool:
        """Add a sensor if it matches and there is room. Return whether it is on the list."""
        has_room = len(self._members) < self._most
        if self._patterns and has_room and self._matches(sensor_id):
            self._members.add(sensor_id)
        return sensor_id in self._members

    def forget(self, sensor_id: str) -> None:
        self._members.discard(sensor_id)
        self.latest.pop(sensor_id, None)

    def note(self, sensors: Array, ids: list[str], rows: Array, readings: Array) -> None:
        """Keep the last of these readings for each watched sensor. `rows` has each reading's row in `sensors`."""
        if not self._members:
            return
        watched = np.flatnonzero(sensors["watched"][rows])
        last_of_row = dict(zip(rows[watched].tolist(), watched.tolist(), strict=True))
        for row, index in last_of_row.items():
            self.latest[ids[row]] = readings[SHOWN][index].item()

    def _matches(self, sensor_id: str) -> bool:
        return any(sensor_id == pattern or fnmatchcase(sensor_id, pattern) for pattern in self._patterns)
