"""A fleet's summaries while they wait. They leave with the candidates of their moments, whose peers they describe."""

import numpy as np

from sensieve.core.arrays import Array, join_rows
from sensieve.core.compiled import kernel
from sensieve.core.times import NEVER
from sensieve.protocol.summaries import SUMMARY

# The names are stored, so they stay as they are.
WAITING_SUMMARY = np.dtype(
    [
        *SUMMARY.descr,
        ("source", "i8"),  # the partition of the readings topic that it sums; not a [[sources]] entry
        ("last", "i8"),  # the last position that its block covers
    ]
)


class WaitingSummaries:
    """WAITING_SUMMARY rows in order of arrival."""

    _buffer: Array  # the rows, followed by room for more
    _count: int
    _earliest: int  # of their moments, or NEVER

    def __init__(self, rows: Array) -> None:
        self._keep_only(rows)

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Array:
        return self._buffer[: self._count]

    def add(self, summaries: Array, partition: int, last_position: int) -> None:
        """Append the SUMMARY rows of one block."""
        count = self._count + len(summaries)
        if count > len(self._buffer):
            self._buffer = join_rows([self.rows, np.zeros(count, WAITING_SUMMARY)])
        earliest = _copy_in(summaries, partition, last_position, self._buffer, self._count)
        self._earliest = min(self._earliest, earliest)
        self._count = count

    def drop_from(self, partition: int, position: int) -> None:
        """Drop the summaries of every block that reaches this position in this partition."""
        rows = self.rows
        is_kept = (rows["source"] != partition) | (rows["last"] < position)
        self._keep_only(rows.compress(is_kept))

    def take_before(self, horizon: int) -> Array:
        """Remove the summaries whose moments are before `horizon`, and return them in order of their moments."""
        if horizon <= self._earliest:
            return self._buffer[:0]
        is_due = self.rows["due"] < horizon
        taken = self.rows.compress(is_due)
        self._keep_only(self.rows.compress(~is_due))
        return taken.take(taken["due"].argsort(kind="stable"))

    def _keep_only(self, rows: Array) -> None:
        self._buffer = rows
        self._count = len(rows)
        self._earliest = int(rows["due"].min(initial=NEVER))


@kernel
def _copy_in(summaries: Array, partition: int, last_position: int, buffer: Array, start: int) -> int:
    """Write the summaries into `buffer` from the row `start` on, and return the earliest of their moments."""
    earliest = NEVER
    for number, summary in enumerate(summaries):
        waiting = buffer[start + number]
        waiting.due = summary.due
        waiting.rung = summary.rung
        waiting.source = partition
        waiting.last = last_position
        for column in range(len(summary.sums)):
            waiting.sums[column] = summary.sums[column]
        earliest = min(earliest, summary.due)
    return earliest
