"""The share of known faults that are caught, at a given rate of other alerts."""

from dataclasses import dataclass

import numpy as np

from sensieve.compiled import Array
from sensieve.times import DAY, HOUR

UNSCORED = 56 * DAY
AFTERMATH = 3 * HOUR  # a high score this soon after a fault is neither a catch nor another alert
MERGED = 6 * HOUR
MONTH = 30 * DAY


@dataclass(frozen=True)
class Fault:
    sensor: int
    first: int
    last: int
    kind: str


@dataclass(frozen=True)
class Result:
    threshold: float
    caught: Array  # for each fault
    other_alerts: float  # per sensor and month


class FleetScores:
    """Scores by sensor and time, split into those inside faults and the rest."""

    def __init__(self, sensor: Array, time: Array, score: Array, faults: list[Fault]) -> None:
        start = time.min() + UNSCORED
        self._sensor_months = len(np.unique(sensor)) * (time.max() - start) / MONTH
        order = np.lexsort((time, sensor))
        sensor, time, score = sensor[order], time[order], np.nan_to_num(score[order])
        other = time >= start
        self._peaks = np.zeros(len(faults))
        for number, fault in enumerate(faults):
            low, high = np.searchsorted(sensor, [fault.sensor, fault.sensor + 1])
            ends = [fault.first - 1, fault.last, fault.last + AFTERMATH]
            first, last, calm = low + np.searchsorted(time[low:high], ends, side="right")
            self._peaks[number] = score[first:last].max(initial=0)
            other[first:calm] = False
        self._sensor, self._time, self._score = sensor[other], time[other], score[other]

    def at(self, threshold: float) -> Result:
        over = self._score > threshold
        sensor, time = self._sensor[over], self._time[over]
        alerts = np.count_nonzero((np.diff(sensor) != 0) | (np.diff(time) > MERGED)) + int(over.any())
        return Result(threshold, self._peaks > threshold, alerts / self._sensor_months)

    def at_rate(self, other_alerts: float = 1.0) -> Result:
        """Lower the threshold until the rate would be passed. (Far lower still, alerts merge and it falls again.)"""
        ranked = np.sort(self._score)[::-1]
        low, high = 0, 1
        while high < len(ranked) - 1 and self.at(ranked[high]).other_alerts <= other_alerts:
            low, high = high, min(2 * high, len(ranked) - 1)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.at(ranked[middle]).other_alerts <= other_alerts else (low, middle)
        return self.at(float(ranked[low]))
