"""What a candidate's peers are doing: the latest residual of each other sensor in its fleet, summed.

For each window of the ladder in `protocol/moments.py` there is a *ring* of sums, one for each recent *slice* of time.
A candidate sees the last window's worth of each ring, up to its own moment, in which every sensor of that cadence has
reported about once.
"""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.state.table import StateTable
from sensieve.protocol.moments import PEER_WINDOWS
from sensieve.protocol.summaries import (
    COUNT,
    DRIFTS,
    HIGH,
    LOW,
    MOST_WITNESSES,
    SQUARES,
    STEPS,
    SUMS,
    TOTAL,
    summary_terms,
)

FEWEST_PEERS = 3
SENSORS_PER_CALM = 5  # nearly all have moved if at most one in this many is calm

SLICES = 16  # of a window
PLACES = 2 * SLICES  # in a ring; the slice with the number n is at the place n % PLACES
RING = np.dtype(
    [
        ("slice", "i8", (PLACES,)),  # the number of the slice at each place
        ("sums", "i8", (PLACES, SUMS)),  # the summaries of that slice, added up
        ("used", "?"),  # it has ever had a summary
    ]
)

# What one candidate's peers are doing. All is 0 if there are too few.
PEERS = np.dtype(
    [
        ("peers", "i8"),  # how many there are
        ("mean", "f8"),  # of their residuals, in each one's own standard deviations
        ("spread", "f8"),  # the standard deviation of those residuals
        ("drift", "f8"),  # the mean of their signed drift scores
        ("high", "i8"),  # how many have moved up; this count and the next two include the candidate
        ("low", "i8"),  # how many have moved down
        ("all", "i8"),  # how many have reported
        ("others_high", "i8"),  # as `high`, without the candidate
        ("others_low", "i8"),
    ]
)


class Peers:
    """The recent summaries of one fleet."""

    def __init__(self, fields: Fields) -> None:
        self._rings = StateTable("peers", RING, fields)

    def observe(self, readings: Array, summaries: Array) -> Array:
        """Take in the summaries, and return a PEERS row for each reading. Both must be in order of their moments."""
        if not len(self._rings):
            self._rings.allocate(len(PEER_WINDOWS))
        peers = np.zeros(len(readings), PEERS)
        _observe(self._rings.rows, PEER_WINDOWS, summaries, readings, peers)
        self._rings.touch(summaries["rung"])
        return peers

    def snapshot(self) -> Changes:
        return self._rings.snapshot()

    def take_changes(self) -> Changes:
        return self._rings.take_changes()


def nearly_all_moved(peers: Array) -> Array:
    """Return for each PEERS row whether all but a witness or two have moved.

    Only then has every partition sent its witnesses.
    """
    calm = peers["all"] - peers["high"] - peers["low"]
    has_peers = peers["peers"] > 0
    few_are_calm = (calm <= MOST_WITNESSES) & (SENSORS_PER_CALM * calm <= peers["all"])
    return np.asarray(has_peers & few_are_calm)


@kernel
def _observe(rings: Array, windows: Array, summaries: Array, readings: Array, peers: Array) -> None:
    """Walk through summaries and readings together, so that no reading sees a summary of a later moment."""
    added = 0
    sums = np.zeros(SUMS, np.int64)
    for i in range(len(readings)):
        reading = readings[i]
        while added < len(summaries) and summaries[added].due <= reading.due:
            _add_summary(rings, windows, summaries[added])
            added += 1

        same_as_last = i > 0 and reading.due == readings[i - 1].due and reading.rung == readings[i - 1].rung
        if not same_as_last:
            sums[:] = 0
            for rung in range(len(windows)):
                # Slower sensors' residuals are stale, so they count only for want of others.
                is_wanted = rung <= reading.rung or sums[COUNT] <= 2 * FEWEST_PEERS
                if rings[rung].used and is_wanted:
                    _sum_window(rings[rung], windows[rung], reading.due, sums)
        _describe(peers[i], reading, sums, windows[reading.rung])

    for later in range(added, len(summaries)):
        _add_summary(rings, windows, summaries[later])


@helper
def _slice_number(due: int, window: int) -> int:
    """Return the number of the first slice that ends at or after this moment.

    >>> _slice_number(30, window=160), _slice_number(31, window=160)
    (3, 4)
    """
    length = window // SLICES
    return -(-due // length)  # rounded up


@helper
def _add_summary(rings: Array, windows: Array, summary: Row) -> None:
    ring = rings[summary.rung]
    number = _slice_number(summary.due, windows[summary.rung])
    place = number % PLACES
    is_same_slice = ring.slice[place] == number
    for column in range(SUMS):
        so_far = ring.sums[place, column] if is_same_slice else 0
        ring.sums[place, column] = so_far + summary.sums[column]
    ring.slice[place] = number
    ring.used = True


@helper
def _sum_window(ring: Row, window: int, due: int, sums: Array) -> None:
    """Add to `sums` the ring's slices of the window that ends with this moment."""
    last = _slice_number(due, window)
    for number in range(last - SLICES + 1, last + 1):
        place = number % PLACES
        if ring.slice[place] == number:
            for column in range(SUMS):
                sums[column] += ring.sums[place, column]


@helper
def _describe(peers: Row, reading: Row, sums: Array, window: int) -> None:
    """Fill a PEERS row from the sums of the reading's window, less the reading's own terms."""
    if not reading.warm:
        return
    own = summary_terms(reading)
    count = sums[COUNT] - own[COUNT]
    # A sensor faster than its window is in it several times, and is not its own peer.
    readings_per_sensor = max(1, round(window / reading.cadence))
    if count < FEWEST_PEERS * readings_per_sensor:
        return

    peers.peers = count
    peers.all = sums[COUNT]
    peers.high = sums[HIGH]
    peers.low = sums[LOW]
    peers.others_high = sums[HIGH] - own[HIGH]
    peers.others_low = sums[LOW] - own[LOW]
    peers.mean = (sums[TOTAL] - own[TOTAL]) / count / STEPS
    mean_square = (sums[SQUARES] - own[SQUARES]) / count / STEPS**2
    peers.spread = math.sqrt(max(mean_square - peers.mean**2, 0.0))
    peers.drift = (sums[DRIFTS] - own[DRIFTS]) / count / STEPS
