"""Puts the readings from all partitions of a source into time order.

A producer that sets no key spreads a sensor over the partitions, and those are read at different speeds. A reading
therefore waits until each partition has passed it, in its stamps and in Kafka's, or has been read to its end.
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
FAR_AHEAD = 100_000  # waiting readings, over all partitions, before the partitions that are ahead are paused

# Beyond either limit, the earliest share of the waiting readings leaves before its turn.
MOST_WAITING = 500_000
MOST_BYTES = 2**28
SHARE_LEAVING_EARLY = 0.25

_WAITING = np.dtype(
    [
        ("time", "i8"),  # the reading's own stamp
        ("sensor", "i8"),  # a hash of its sensor's id
        ("partition", "i8"),
        ("offset", "i8"),  # of its record
        ("sent", "i8"),  # Kafka's timestamp of that record, but no later than `arrived`
        ("arrived", "i8"),  # when it was added, on the wall clock
        ("bytes", "i8"),  # that it takes in memory
    ]
)

Encoded = tuple[bytes, bytes]  # the sensor's id, and the reading


class Merge:
    """Keeps a source's readings until their turn. It is told the wall clock, and does no I/O.

    The partitions of all of the source's topics are numbered from 0. Here a reading stamped 20 waits, because
    partition 1 might have an earlier one, and it does:

    >>> merge = Merge(partitions=2, lateness=0)
    >>> now = 100 * SECOND
    >>> offsets = np.array([0])
    >>> sent = np.array([now])
    >>> merge.add(0, np.array([20]), offsets, sent, [(b"a", b"at 20")], now)
    >>> merge.release(now)
    []
    >>> merge.add(1, np.array([10]), offsets, sent, [(b"a", b"at 10")], now)
    >>> merge.caught_up(0, as_of=now + GRACE)
    >>> merge.caught_up(1, as_of=now + GRACE)
    >>> merge.release(now + GRACE)
    [(b'a', b'at 10'), (b'a', b'at 20')]
    """

    def __init__(self, partitions: int, lateness: int) -> None:
        """`lateness` is how long after later readings a reading may come, and still be put in its place."""
        self.overflowed = 0  # readings that left before their turn
        self._lateness = lateness
        self._grace = 0 if partitions == 1 else GRACE
        self._last_arrival = -NEVER

        # For each waiting reading.
        self._waiting = np.zeros(0, _WAITING)
        self._encoded = np.zeros(0, object)
        # Further parts of both, which `_append_new` joins to them all at once.
        self._new_rows: list[Array] = []
        self._new_encoded: list[Array] = []

        # For each partition.
        self._recent_times = [deque[int](maxlen=RECENT_RECORDS) for _ in range(partitions)]  # one for each record
        self._reached = np.full(partitions, -NEVER)  # the event time that it has come to
        self._last_sent = np.full(partitions, -NEVER)  # Kafka's timestamp of the last record read
        self._caught_up_at = np.full(partitions, -NEVER)  # all that it had at this wall-clock time has been added

    def __len__(self) -> int:
        """Return the number of waiting readings."""
        return len(self._waiting) + sum(len(rows) for rows in self._new_rows)

    def add(
        self, partition: int, times: Array, offsets: Array, sent: Array, encoded: Sequence[Encoded], now: int
    ) -> None:
        """Add consecutive readings of a partition, with the offset and Kafka's timestamp of each one's record."""
        if len(times) == 0:
            return
        rows = np.zeros(len(times), _WAITING)
        rows["time"] = times
        rows["sensor"] = [hash(sensor_id) for sensor_id, _ in encoded]
        rows["partition"] = partition
        rows["offset"] = offsets
        rows["sent"] = np.minimum(sent, now)
        rows["arrived"] = now
        rows["bytes"] = [getsizeof(reading) for _, reading in encoded]
        self._new_rows.append(rows)
        self._new_encoded.append(np.fromiter(encoded, object, len(rows)))

        record_starts = np.flatnonzero(np.diff(offsets, prepend=-1))
        latest_in_each_record = np.maximum.reduceat(times, record_starts[-RECENT_RECORDS:])
        self._recent_times[partition].extend(latest_in_each_record.tolist())
        self._reached[partition] = median_low(self._recent_times[partition])
        self._last_sent[partition] = rows["sent"][-1]
        self._last_arrival = now

    def caught_up(self, partition: int, as_of: int) -> None:
        """Note that all which was in the partition at this wall-clock time has been added."""
        self._caught_up_at[partition] = as_of

    def release(self, now: int) -> list[Encoded]:
        """Remove the readings whose turn has come, and return them in time order."""
        self._append_new()
        if len(self._waiting) == 0:
            return []
        due = self._due(now)
        if self._is_too_many(~due):
            early = self._earliest_of(~due)
            self.overflowed += int(np.count_nonzero(early))
            due |= early
        if not due.any():
            return []

        leaving = np.flatnonzero(due)
        in_time_order = leaving[np.argsort(self._waiting["time"][leaving], kind="stable")]
        released = self._encoded[in_time_order]
        self._waiting = self._waiting.take(np.flatnonzero(~due))
        self._encoded = self._encoded[~due]
        return list(released)

    def first_offsets(self) -> Array:
        """Return each partition's first offset with a waiting reading, or NEVER. A successor must read from there."""
        self._append_new()
        first = np.full(len(self._reached), NEVER)
        np.minimum.at(first, self._waiting["partition"], self._waiting["offset"])
        return first

    def partitions_to_pause(self, has_unread: Array) -> Array:
        """Return a mask of the partitions that are far ahead, given a mask of those that have unread records.

        A partition that readings are waiting for is never among them.
        """
        self._append_new()
        partitions = len(has_unread)
        if len(self._waiting) < FAR_AHEAD or not has_unread.any():
            return np.zeros(partitions, bool)

        slowest_reached = self._reached[has_unread].min()
        slowest_sent = self._last_sent[has_unread].min()
        is_ahead = (self._reached > slowest_reached) & (self._last_sent > slowest_sent)

        waits_for_slowest = self._waiting["time"] > slowest_reached
        waiting_counts = np.bincount(self._waiting["partition"][waits_for_slowest], minlength=partitions)
        has_over_its_share = waiting_counts > FAR_AHEAD / partitions
        return np.asarray(is_ahead & has_over_its_share)

    def _append_new(self) -> None:
        if not self._new_rows:
            return
        # Every field is an int64, and numpy joins plain arrays much faster than structured ones.
        as_integers = [rows.view(np.int64) for rows in (self._waiting, *self._new_rows)]
        self._waiting = np.concatenate(as_integers).view(_WAITING)
        self._encoded = np.concatenate([self._encoded, *self._new_encoded])
        self._new_rows = []
        self._new_encoded = []

    # Each mask below has an element for each waiting reading.

    def _is_too_many(self, staying: Array) -> bool:
        return bool(np.count_nonzero(staying) > MOST_WAITING or self._waiting["bytes"][staying].sum() > MOST_BYTES)

    def _earliest_of(self, staying: Array) -> Array:
        times = self._waiting["time"]
        cutoff = np.quantile(times[staying], SHARE_LEAVING_EARLY, method="lower")
        return np.asarray(staying & (times <= cutoff))

    def _due(self, now: int) -> Array:
        """Return a mask of the readings whose turn has come."""
        waiting = self._waiting
        all_read_until = self._caught_up_at.min()
        longest_wait = max(self._lateness, self._grace)
        source_is_idle = all_read_until >= self._last_arrival + longest_wait
        if longest_wait == 0 or source_is_idle:
            return np.ones(len(waiting), bool)

        due = waiting["time"] <= self._horizon(now)
        # A reading that is beyond the horizon after its full wait comes from a clock that is ahead of the others.
        has_waited_in_full = waiting["arrived"] + self._lateness + self._grace <= all_read_until
        overdue = has_waited_in_full & ~due
        if overdue.any():
            due |= self._with_earlier_of_same_sensor(overdue)
        return np.asarray(due)

    def _with_earlier_of_same_sensor(self, chosen: Array) -> Array:
        """Return the mask widened to the earlier readings of the chosen ones' sensors, which must not come later."""
        waiting = self._waiting
        sensors, sensor_of_chosen = np.unique(waiting["sensor"][chosen], return_inverse=True)
        latest_chosen = np.full(len(sensors), -NEVER)
        np.maximum.at(latest_chosen, sensor_of_chosen, waiting["time"][chosen])

        index = np.minimum(np.searchsorted(sensors, waiting["sensor"]), len(sensors) - 1)
        is_of_chosen_sensor = sensors[index] == waiting["sensor"]
        return np.asarray(is_of_chosen_sensor & (waiting["time"] <= latest_chosen[index]))

    def _horizon(self, now: int) -> int:
        """Return an event time up to which no reading is still to come."""
        newest_credible = min(self._reached.max(), now)
        horizon = min(self._latest_time_passed_by_all(), newest_credible - self._lateness)
        if self._grace:
            horizon = min(horizon, self._earliest_time_not_passed_in_sending() - 1)
        return int(horizon)

    def _latest_time_passed_by_all(self) -> int:
        """Return the latest stamp of a reading that each partition has passed, or has since been read to its end."""
        waiting = self._waiting
        slowest_first = np.argsort(self._reached)
        # The partitions that have not passed a reading are the first so many in this order.
        not_passed_count = np.searchsorted(self._reached[slowest_first] - self._lateness, waiting["time"])
        # Element n tells until when the slowest n partitions have all been read.
        slowest_read_until = np.concatenate([[NEVER], np.minimum.accumulate(self._caught_up_at[slowest_first])])

        is_passed = waiting["arrived"] + self._grace <= slowest_read_until[not_passed_count]
        return int(waiting["time"][is_passed].max(initial=-NEVER))

    def _earliest_time_not_passed_in_sending(self) -> int:
        """Return the earliest stamp of a reading that was sent later than some partition has been read, or NEVER.

        Stamps may start again, as when a history is sent sensor by sensor. The order of sending does not.
        """
        read_until = np.maximum(self._last_sent, self._caught_up_at - self._grace)
        is_not_passed = self._waiting["sent"] >= read_until.min()
        return int(self._waiting["time"][is_not_passed].min(initial=NEVER))
