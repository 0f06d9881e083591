"""How readings are matched in time, so that a sensor can be compared with its peers.

Each reading gets a *peer window*: the shortest on a fixed ladder that holds its sensor's cadence. Every sensor of that
cadence reports about once in it. Each reading also gets a *moment*, a short span whose readings count as concurrent.
Both follow from the reading alone, so partitions agree on them without talking.
"""

import numpy as np

from sensieve.core.times import HOUR, MILLISECOND, MINUTE, SECOND

# The ladder. A row's `rung` is an index into it.
PEER_WINDOWS = np.array(
    [count * MILLISECOND for count in (10, 100)]
    + [count * SECOND for count in (1, 2, 5, 10, 15, 30)]
    + [count * MINUTE for count in (1, 2, 5, 10, 15, 30)]
    + [count * HOUR for count in (1, 2, 3, 6, 12, 24, 168)]
)

# An hourly reading stamped 08:58 counts as that of 09:00. A stamp may be early by one part in this many of its window.
EARLY_PARTS = 16
