"""A block's candidates and summaries while they wait. A busy fleet has hundreds of small blocks a second."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np

from sensieve.core.arrays import Array, join_rows
from sensieve.core.compiled import kernel
from sensieve.core.times import NEVER
from sensieve.protocol.candidates import Block
from sensieve.protocol.news import IS_NEWS
from sensieve.protocol.scored import SCORED
from sensieve.protocol.summaries import SUMMARY

WAITING_SUMMARY = np.dtype([*SUMMARY.descr, ("source", "i8"), ("last", "i8")])


@dataclass(frozen=True)
class Candidates:
    rows: Array  # SCORED
    ids: Array  # of str
    details: Array  # of Detail or None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice | Array) -> "Candidates":
        rows = self.rows[part] if isinstance(part, slice) else self.rows.take(part)
        return Candidates(rows, self.ids[part], self.details[part])


NOTHING = Candidates(np.zeros(0, SCORED), np.zeros(0, object), np.zeros(0, object))


class WaitingBlock:
    """What is left of a block's candidates, by moment."""

    def __init__(self, block: Block, repeated: int) -> None:
        """Readings up to the position `repeated` have been seen before."""
        self.block = block
        self.repeated = repeated
        self._rows = block.scored()
        self._ids = block.ids
        self._details = block.details
        self._taken = 0
        self.earliest, self.latest, self.last_position, ready = _survey(self._rows, repeated)
        if not ready:
            fresh = np.flatnonzero((self._rows["position"] > repeated) | IS_NEWS[self._rows["event"]])
            order = fresh[np.argsort(self._rows["due"][fresh], kind="stable")].tolist()
            self._rows = self._rows.take(order)
            self._ids = [block.ids[i] for i in order]
            self._details = [block.details[i] for i in order]

    def __len__(self) -> int:
        return len(self._ids) - self._taken

    @property
    def dues(self) -> Array:
        return self._rows["due"][self._taken :]

    def take(self, count: int) -> slice:
        first = self._taken
        self._taken = self._taken + count
        self.earliest = int(self.dues[0]) if len(self) else NEVER
        return slice(first, self._taken)

    @staticmethod
    def take_before(blocks: Sequence["WaitingBlock"], horizon: int) -> Candidates:
        """In their final order."""
        parts = [
            (held, held.take(len(held) if held.latest < horizon else int(held.dues.searchsorted(horizon))))
            for held in blocks
        ]
        rows = join_rows([held._rows[part] for held, part in parts])
        ids = np.fromiter(chain.from_iterable(held._ids[part] for held, part in parts), object, len(rows))
        details = np.fromiter(chain.from_iterable(held._details[part] for held, part in parts), object, len(rows))
        return Candidates(rows, ids, details)[np.lexsort((rows["id_hash"], rows["time"], rows["due"]))]


@kernel
def _survey(rows: Array, repeated: int) -> tuple[int, int, int, bool]:
    """The fresh rows' first and last moment, the highest position, and whether all are fresh and in order."""
    earliest = NEVER
    latest = -NEVER
    position = repeated
    ready = True
    for row in rows:
        fresh = row.position > repeated or IS_NEWS[row.event]
        ready = ready and fresh and row.due >= latest
        if fresh:
            earliest = min(earliest, row.due)
            latest = max(latest, row.due)
            position = max(position, row.position)
    return earliest, latest, position, ready


class WaitingSummaries:
    """Each with its source, and the last position that its block covers."""

    _room: Array
    _count: int
    _earliest: int

    def __init__(self, rows: Array) -> None:
        self._keep(rows)

    def __len__(self) -> int:
        return self._count

    @property
    def rows(self) -> Array:
        return self._room[: self._count]

    def add(self, summaries: Array, source: int, last: int) -> None:
        if (count := self._count + len(summaries)) > len(self._room):
            self._room = join_rows([self.rows, np.zeros(count, WAITING_SUMMARY)])
        self._earliest = min(self._earliest, _enter(summaries, source, last, self._room, self._count))
        self._count = count

    def drop(self, source: int, first: int) -> None:
        """Those of the blocks that reach this position."""
        rows = self.rows
        self._keep(rows.compress((rows["source"] != source) | (rows["last"] < first)))

    def take_before(self, horizon: int) -> Array:
        """In order of their moments."""
        if horizon <= self._earliest:
            return self._room[:0]
        due = self.rows["due"] < horizon
        taken = self.rows.compress(due)
        self._keep(self.rows.compress(~due))
        return taken.take(taken["due"].argsort(kind="stable"))

    def _keep(self, rows: Array) -> None:
        self._room, self._count, self._earliest = rows, len(rows), int(rows["due"].min(initial=NEVER))


@kernel
def _enter(summaries: Array, source: int, last: int, room: Array, start: int) -> int:
    """Return the earliest of their moments."""
    earliest = NEVER
    for number, summary in enumerate(summaries):
        held = room[start + number]
        held.due = summary.due
        held.rung = summary.rung
        held.source = source
        held.last = last
        for column in range(len(summary.sums)):
            held.sums[column] = summary.sums[column]
        earliest = min(earliest, summary.due)
    return earliest
