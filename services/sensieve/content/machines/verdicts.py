"""The verdicts on machines' rows, on their way from `Machines.judge` into the content stage's readings."""

from dataclasses import dataclass

import numpy as np

from sensieve.core.arrays import Array
from sensieve.protocol.candidates import Detail

# The fields of a SCORED row that a machine sets.
JUDGED_FIELDS = ("value", "expected", "lower", "upper", "deviation", "score", "health", "signal", "event", "warm")


@dataclass(frozen=True)
class Verdicts:
    """The verdicts on the machines' rows of one batch."""

    rows: Array  # SCORED, by rising position
    details: dict[int, Detail]  # of those that are flagged, by position

    def apply(self, sensors: Array, rows: Array, readings: Array) -> dict[int, Detail]:
        """Write the verdicts into those `readings` that are machines' rows, and return their details by index.

        `rows` gives each reading's row in `sensors`, the table of sensors. There a machine is marked as warm or not.
        """
        indices = np.flatnonzero(np.isin(readings["position"], self.rows["position"]))
        positions = readings["position"][indices]
        verdicts = self.rows.take(np.searchsorted(self.rows["position"], positions))

        for name in JUDGED_FIELDS:
            readings[name][indices] = verdicts[name]
        readings["least_deviation"][indices] = 0.0
        sensors["warm"][rows[indices]] = verdicts["warm"]

        details = {}
        for index, position in zip(indices.tolist(), positions.tolist(), strict=True):
            if position in self.details:
                details[index] = self.details[position]
        return details
