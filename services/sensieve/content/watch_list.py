"""The latest verdicts on the sensors of the watch list, for the metrics. Nothing here is stored."""

from fnmatch import fnmatchcase

import numpy as np

from sensieve.core.arrays import Array

SHOWN = ["value", "expected", "lower", "upper", "score"]
FIELDS = [("watched", "?")]


class WatchList:
    def __init__(self, patterns: list[str], most: int) -> None:
        self.latest: dict[str, tuple[float, ...]] = {}
        self._patterns = patterns
        self._most = most
        self._members: set[str] = set()

    def admit(self, sensor_id: str) -> bool:
        if (
            self._patterns
            and len(self._members) < self._most
            and any(sensor_id == each or fnmatchcase(sensor_id, each) for each in self._patterns)
        ):
            self._members.add(sensor_id)
        return sensor_id in self._members

    def forget(self, sensor_id: str) -> None:
        self._members.discard(sensor_id)
        self.latest.pop(sensor_id, None)

    def note(self, sensors: Array, ids: list[str], rows: Array, readings: Array) -> None:
        if self._members:
            chosen = np.flatnonzero(sensors["watched"][rows])
            for row, index in dict(zip(rows[chosen].tolist(), chosen.tolist(), strict=True)).items():
                self.latest[ids[row]] = readings[SHOWN][index].item()
