"""Summaries: sums over all of a fleet's readings in one moment.

Only some readings go to the context stage as candidates. The summaries tell it what all the others were doing.
Their terms are whole numbers, so the sums from several partitions add up to the same in any order.
"""

import numpy as np

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.protocol.scored import residual

# The columns of a summary's `sums`.
COUNT = 0  # of readings
TOTAL = 1  # of their residuals, in STEPS
SQUARES = 2  # of their squared residuals
DRIFTS = 3  # of their drift scores, in STEPS
HIGH = 4  # of those that have moved up
LOW = 5  # of those that have moved down
SUMS = 6

# One row for each moment and peer window.
SUMMARY = np.dtype([("due", "i8"), ("rung", "u1"), ("sums", "i8", (SUMS,))])

STEPS = 256  # to a standard deviation
CLIP_SIGMAS = 4.0  # one failing sensor must not move its fleet
CLIP_DRIFT = 1.5
MOVED_SIGMAS = 3.0  # a reading this far from its usual value has moved

# A *witness* is a calm reading that is forwarded because at most this many in its summary are calm.
MOST_WITNESSES = 2


@helper
def summary_terms(reading: Row) -> tuple[int, int, int, int, int, int]:
    """Return what a reading adds to each column of its fleet's summary."""
    if not reading.peer:
        return 0, 0, 0, 0, 0, 0
    steps = round(min(max(residual(reading), -CLIP_SIGMAS), CLIP_SIGMAS) * STEPS)
    drift = round(min(max(reading.drift, -CLIP_DRIFT), CLIP_DRIFT) * STEPS)
    high = 1 if reading.moved > 0 else 0
    low = 1 if reading.moved < 0 else 0
    return 1, steps, steps * steps, drift, high, low
