"""What a candidate's peers are doing: the latest residual of each other sensor in its fleet, summed.

For each window of the ladder there is a ring of sums. A candidate sees the last window's worth of each, up to
its own moment, in which every sensor of that cadence has reported about once.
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
SLICES = 16  # of a window
RING = np.dtype([("slice", "i8", (2 * SLICES,)), ("sums", "i8", (2 * SLICES, SUMS)), ("used", "?")])

PEERS = np.dtype(
    [
        ("peers", "i8"),  # 0 if there are too few
        ("mean", "f8"),  # of their residuals, in each one's own standard deviations
        ("spread", "f8"),
        ("drift", "f8"),  # the mean of their signed drift scores
        ("high", "i8"),  # how many have moved up, and down; these include the candidate
        ("low", "i8"),
        ("all", "i8"),
        ("others_high", "i8"),
        ("others_low", "i8"),
    ]
)


class Peers:
    def __init__(self, fields: Fields) -> None:
        self._rings = StateTable("peers", RING, fields)

    def of(self, readings: Array, summaries: Array) -> Array:
        """A PEERS row for each reading. Both arguments are in order of their moments."""
        if not len(self._rings):
            self._rings.allocate(len(PEER_WINDOWS))
        peers = np.zeros(len(readings), PEERS)
        _look(self._rings.rows, PEER_WINDOWS, summaries, readings, peers)
        self._rings.touch(summaries["rung"])
        return peers

    def snapshot(self) -> Changes:
        return self._rings.snapshot()

    def take_changes(self) -> Changes:
        return self._rings.take_changes()


def stands_out(peers: Array) -> Array:
    """Whether all but a witness or two have moved. Only then has every partition sent its witnesses."""
    calm = peers["all"] - peers["high"] - peers["low"]
    return np.asarray((peers["peers"] > 0) & (calm <= MOST_WITNESSES) & (5 * calm <= peers["all"]))


@kernel
def _look(rings: Array, windows: Array, summaries: Array, readings: Array, peers: Array) -> None:
    added = 0
    sums = np.zeros(SUMS, np.int64)
    for i in range(len(readings) + 1):
        while added < len(summaries) and (i == len(readings) or summaries[added].due <= readings[i].due):
            _add(rings[summaries[added].rung], windows[summaries[added].rung], summaries[added])
            added += 1
        if i == len(readings):
            break
        reading = readings[i]
        if i == 0 or reading.due != readings[i - 1].due or reading.rung != readings[i - 1].rung:
            sums[:] = 0
            for rung in range(len(windows)):
                # Slower sensors' news is stale, so they count only for want of others.
                if rings[rung].used and (rung <= reading.rung or sums[COUNT] <= 2 * FEWEST_PEERS):
                    _gather(rings[rung], windows[rung], reading.due, sums)
        _describe(peers[i], reading, sums, windows[reading.rung])


@helper
def _slice(due: int, window: int) -> int:
    return -(-due // (window // SLICES))


@helper
def _add(ring: Row, window: int, summary: Row) -> None:
    number = _slice(summary.due, window)
    place = number % (2 * SLICES)
    for column in range(SUMS):
        ring.sums[place, column] = summary.sums[column] + ring.sums[place, column] * (ring.slice[place] == number)
    ring.slice[place] = number
    ring.used = True


@helper
def _gather(ring: Row, window: int, due: int, sums: Array) -> None:
    last = _slice(due, window)
    for number in range(last - SLICES + 1, last + 1):
        if ring.slice[number % (2 * SLICES)] == number:
            for column in range(SUMS):
                sums[column] += ring.sums[number % (2 * SLICES), column]


@helper
def _describe(peers: Row, reading: Row, sums: Array, window: int) -> None:
    own = summary_terms(reading)
    count = sums[COUNT] - own[COUNT]
    # A sensor faster than its window is in it several times, and is not its own peer.
    if not reading.warm or count < FEWEST_PEERS * max(1, round(window / reading.cadence)):
        return
    peers.peers = count
    peers.all = sums[COUNT]
    peers.high = sums[HIGH]
    peers.low = sums[LOW]
    peers.others_high = sums[HIGH] - own[HIGH]
    peers.others_low = sums[LOW] - own[LOW]
    peers.mean = (sums[TOTAL] - own[TOTAL]) / count / STEPS
    peers.spread = math.sqrt(max((sums[SQUARES] - own[SQUARES]) / count / STEPS**2 - peers.mean**2, 0.0))
    peers.drift = (sums[DRIFTS] - own[DRIFTS]) / count / STEPS
