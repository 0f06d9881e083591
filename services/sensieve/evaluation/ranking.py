"""The fleet protocol: the share of known faults that are caught, at a given rate of other alerts.

A fault is caught if a reading inside it scores over the threshold. Readings over the threshold outside every fault
and its aftermath make *other alerts*. They are not called false, since some are real anomalies that have no label.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import DAY, HOUR
from sensieve.evaluation.events import Detection, Event

UNSCORED = 56 * DAY  # at the start, for learning
AFTERMATH = 3 * HOUR  # a high score this soon after a fault is neither a catch nor another alert
MERGED = 6 * HOUR  # a sensor's high scores that are at most this far apart are one alert
MONTH = 30 * DAY


@dataclass(frozen=True)
class Result:
    """The outcome at one threshold."""

    threshold: float
    caught: Array  # for each fault, whether it was
    other_alerts: float  # per sensor and month


class Ranking:
    """A detection's scores, split into those inside faults and the rest, so that any threshold can be tried."""

    def __init__(self, detection: Detection, faults: Sequence[Event]) -> None:
        time = detection.readings["time"]
        score = np.nan_to_num(detection.readings["score"])
        start = time.min() + UNSCORED
        self._sensor_months = len(np.unique(detection.sensor)) * (time.max() - start) / MONTH

        peaks = []
        is_other = time >= start
        for fault in faults:
            inside = detection.span(fault.sensor, fault.first, fault.last)
            with_aftermath = detection.span(fault.sensor, fault.first, fault.last + AFTERMATH)
            peaks.append(score[inside].max(initial=0))
            is_other[with_aftermath] = False

        self._fault_peaks = np.array(peaks)
        self._other_sensor = detection.sensor[is_other]
        self._other_time = time[is_other]
        self._other_score = score[is_other]

    def at(self, threshold: float) -> Result:
        """Return the outcome if the scores over `threshold` alert."""
        is_over = self._other_score > threshold
        alerts = 0
        if is_over.any():
            is_next_sensor = np.diff(self._other_sensor[is_over]) != 0
            is_after_gap = np.diff(self._other_time[is_over]) > MERGED
            alerts = 1 + int(np.count_nonzero(is_next_sensor | is_after_gap))
        return Result(threshold, self._fault_peaks > threshold, alerts / self._sensor_months)

    def at_rate(self, other_alerts: float = 1.0) -> Result:
        """Return the outcome at the lowest threshold that keeps to this rate, searching down from the highest.

        The search must come from above, since at far lower thresholds the alerts merge and their rate falls again.
        """
        thresholds = np.sort(self._other_score)[::-1]
        last = len(thresholds) - 1

        def keeps_to_rate(rank: int) -> bool:
            return self.at(thresholds[rank]).other_alerts <= other_alerts

        # Double the rank until the rate is passed.
        within = 0
        beyond = 1
        while beyond < last and keeps_to_rate(beyond):
            within = beyond
            beyond = min(2 * beyond, last)

        # Then bisect.
        while beyond - within > 1:
            middle = (within + beyond) // 2
            if keeps_to_rate(middle):
                within = middle
            else:
                beyond = middle
        return self.at(float(thresholds[within]))
