"""Puts the readings from all partitions of a source into time order.

A producer that sets no key spreads a sensor over the partitions, and those are read at different speeds. A reading
is therefore held until each partition has passed it, in its stamps and in Kafka's, or has been read to its end.
"""

from collections import deque
from collections.abc import Sequence
from statistics import median_low
from sys import getsizeof

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import NEVER, SECOND

GRACE = 2 * SECOND  # a producer's batches for different partitions arrive within this of each other
RECENT_RECORDS = 5  # a partition has reached their median, so a stray stamp moves nothing
MOST_HELD, MOST_BYTES = 500_000, 2**28  # beyond either, the earliest wait no longer
FAR_AHEAD = 100_000  # readings held, over all partitions, before those that are ahead are paused

_HELD = np.dtype([(name, "i8") for name in ("time", "sensor", "lane", "offset", "sent", "arrived", "bytes")])

Encoded = tuple[bytes, bytes]  # the sensor's id, and the reading


class Merge:
    """A lane is a partition of one of the source's topics. It is told the wall clock, and does no I/O."""

    def __init__(self, lanes: int, lateness: int) -> None:
        self.overflowed = 0  # readings that left early
        self._lateness = lateness
        self._held = np.zeros(0, _HELD)
        self._encoded = np.zeros(0, object)
        self._new: list[tuple[Array, Array]] = []
        self._recent = [deque[int](maxlen=RECENT_RECORDS) for _ in range(lanes)]
        self._reached, self._sent, self._as_of = np.full((3, lanes), -NEVER)
        self._last_arrival = -NEVER

    def __len__(self) -> int:
        return len(self._held) + sum(len(rows) for rows, _ in self._new)

    def add(self, lane: int, times: Array, offsets: Array, sent: Array, encoded: Sequence[Encoded], now: int) -> None:
        """Consecutive readings of a lane, with the offset and Kafka's timestamp of each one's record."""
        if not len(times):
            return
        rows = np.zeros(len(times), _HELD)
        rows["time"] = times
        rows["lane"] = lane
        rows["offset"] = offsets
        rows["arrived"] = now
        rows["sent"], rows["sensor"] = np.minimum(sent, now), [hash(key) for key, _ in encoded]
        rows["bytes"] = [getsizeof(data) for _, data in encoded]
        self._new.append((rows, np.fromiter(encoded, object, len(rows))))
        starts = np.flatnonzero(np.diff(offsets, prepend=-1))[-RECENT_RECORDS:]
        self._recent[lane].extend(np.maximum.reduceat(times, starts).tolist())
        self._reached[lane] = median_low(self._recent[lane])
        self._sent[lane] = rows["sent"][-1]
        self._last_arrival = now

    def caught_up(self, lane: int, as_of: int) -> None:
        """All that the lane held at this wall-clock time has been added."""
        self._as_of[lane] = as_of

    def release(self, now: int) -> list[Encoded]:
        """The readings whose turn has come, in time order."""
        self._take_in()
        if not len(held := self._held):
            return []
        due = self._due(now)
        if len(held) - np.count_nonzero(due) > MOST_HELD or held["bytes"][~due].sum() > MOST_BYTES:
            early = ~due & (held["time"] <= np.quantile(held["time"][~due], 0.25, method="lower"))
            self.overflowed += int(np.count_nonzero(early))
            due |= early
        if not due.any():
            return []
        chosen = np.flatnonzero(due)
        released = self._encoded[chosen[np.argsort(held["time"][chosen], kind="stable")]]
        self._held = held.take(np.flatnonzero(~due))
        self._encoded = self._encoded[~due]
        return list(released)

    def first_offsets(self) -> Array:
        """Of each lane's readings that are still held, or NEVER. A successor must read from there."""
        self._take_in()
        first = np.full(len(self._reached), NEVER)
        np.minimum.at(first, self._held["lane"], self._held["offset"])
        return first

    def ahead(self, behind: Array) -> Array:
        """Which lanes to pause, given those that have unread records. The ones that are waited for never are."""
        self._take_in()
        if len(self._held) < FAR_AHEAD or not behind.any():
            return np.zeros(len(behind), bool)
        slowest = self._reached[behind].min()
        earliest_sent = self._sent[behind].min()
        waiting = np.bincount(self._held["lane"][self._held["time"] > slowest], minlength=len(behind))
        return np.asarray(
            (waiting > FAR_AHEAD / len(behind)) & (self._reached > slowest) & (self._sent > earliest_sent)
        )

    def _take_in(self) -> None:
        if self._new:
            rows, encoded = zip(*self._new, strict=True)
            self._held = np.concatenate([each.view(np.int64) for each in (self._held, *rows)]).view(_HELD)
            self._encoded = np.concatenate([self._encoded, *encoded])
            self._new = []

    def _due(self, now: int) -> Array:
        held = self._held
        alone = len(self._reached) == 1
        grace = 0 if alone else GRACE
        read_until = self._as_of.min()
        if (alone and not self._lateness) or read_until >= self._last_arrival + max(self._lateness, grace):
            return np.ones(len(held), bool)
        due = held["time"] <= self._horizon(now, grace)
        if (overdue := ~due & (held["arrived"] + self._lateness + grace <= read_until)).any():
            # Its clock is ahead of the others'. Its sensor's earlier readings must not come after it.
            sensors, inverse = np.unique(held["sensor"][overdue], return_inverse=True)
            latest = np.full(len(sensors), -NEVER)
            np.maximum.at(latest, inverse, held["time"][overdue])
            place = np.minimum(np.searchsorted(sensors, held["sensor"]), len(sensors) - 1)
            due |= (sensors[place] == held["sensor"]) & (held["time"] <= latest[place])
        return np.asarray(due)

    def _horizon(self, now: int, grace: int) -> int:
        """No reading up to this event time is still to come."""
        held = self._held
        order = np.argsort(self._reached)
        # For each reading, the lanes that have not passed it come first in this order. They must have gone quiet.
        unpassed = np.searchsorted(self._reached[order] - self._lateness, held["time"])
        quiet_until = np.concatenate([[NEVER], np.minimum.accumulate(self._as_of[order])])[unpassed]
        horizon = held["time"][held["arrived"] + grace <= quiet_until].max(initial=-NEVER)
        horizon = min(horizon, min(self._reached.max(), now) - self._lateness)
        if grace:  # stamps may start again, as when a history is sent sensor by sensor; the order of sending does not
            unsure = held["sent"] >= np.maximum(self._sent, self._as_of - grace).min()
            horizon = min(horizon, held["time"][unsure].min(initial=NEVER) - 1)
        return int(horizon)
