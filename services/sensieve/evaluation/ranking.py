"""The fleet protocol: the share of known faults that are caught, at a given rate of other alerts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import DAY, HOUR
from sensieve.evaluation.events import Detection, Event

UNSCORED = 56 * DAY
AFTERMATH = 3 * HOUR  # a high score this soon after a fault is neither a catch nor another alert
MERGED = 6 * HOUR
MONTH = 30 * DAY


@dataclass(frozen=True)
class Result:
    threshold: float
    caught: Array  # for each fault
    other_alerts: float  # per sensor and month


class Ranking:
    """Scores, split into those inside faults and the rest."""

    def __init__(self, detection: Detection, faults: Sequence[Event]) -> None:
        time = detection.readings["time"]
        score = np.nan_to_num(detection.readings["score"])
        start = time.min() + UNSCORED
        self._sensor_months = len(np.unique(detection.sensor)) * (time.max() - start) / MONTH
        self._peaks = np.array([score[detection.span(f.sensor, f.first, f.last)].max(initial=0) for f in faults])
        other = time >= start
        for fault in faults:
            other[detection.span(fault.sensor, fault.first, fault.last + AFTERMATH)] = False
        self._sensor = detection.sensor[other]
        self._time = time[other]
        self._score = score[other]

    def at(self, threshold: float) -> Result:
        over = self._score > threshold
        sensor = self._sensor[over]
        time = self._time[over]
        alerts = np.count_nonzero((np.diff(sensor) != 0) | (np.diff(time) > MERGED)) + int(over.any())
        return Result(threshold, self._peaks > threshold, alerts / self._sensor_months)

    def at_rate(self, other_alerts: float = 1.0) -> Result:
        """Lower the threshold until the rate would be passed. (Far lower still, alerts merge and it falls again.)"""
        ranked = np.sort(self._score)[::-1]
        low = 0
        high = 1
        while high < len(ranked) - 1 and self.at(ranked[high]).other_alerts <= other_alerts:
            low = high
            high = min(2 * high, len(ranked) - 1)
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if self.at(ranked[middle]).other_alerts <= other_alerts else (low, middle)
        return self.at(float(ranked[low]))
