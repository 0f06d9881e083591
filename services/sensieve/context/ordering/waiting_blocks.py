"""A block's candidates while they wait.

A busy fleet has hundreds of small blocks a second, so each must cost few calls to numpy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensieve.core.arrays import Array, Row, join_rows
from sensieve.core.compiled import helper, kernel
from sensieve.core.times import NEVER
from sensieve.protocol.candidates import Block, Detail
from sensieve.protocol.news import IS_NEWS
from sensieve.protocol.scored import SCORED


@dataclass(frozen=True)
class Candidates:
    """Candidates as three columns of equal length. Indexing by a slice or by an array of indices gives a part."""

    rows: Array  # SCORED
    ids: Array  # of str
    details: Array  # of Detail or None

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, part: slice | Array) -> "Candidates":
        rows = self.rows[part] if isinstance(part, slice) else self.rows.take(part)
        return Candidates(rows, self.ids[part], self.details[part])


NO_CANDIDATES = Candidates(np.zeros(0, SCORED), np.zeros(0, object), np.zeros(0, object))


class WaitingBlock:
    """Those candidates of a block that are new and still wait, in order of their moments.

    A reading is *new* if its position is beyond `seen_position`; any other is a repeat from a replay.
    News of a sensor has no position, so it is always kept, and whoever acts on it must know a repeat.
    """

    earliest: int  # the moment of the first that still waits, or NEVER
    latest: int  # the moment of the last
    last_position: int  # the highest of any reading here, and at least `seen_position`

    def __init__(self, block: Block, seen_position: int) -> None:
        self.block = block
        self.seen_position = seen_position
        self._rows = block.scored()
        self._ids = block.ids
        self._details = block.details
        self._taken = 0  # so many, from the first on, wait no longer

        self.earliest, self.latest, self.last_position, is_ready = _survey(self._rows, seen_position)
        if not is_ready:
            self._drop_repeats_and_sort()

    def __len__(self) -> int:
        """Return how many still wait."""
        return len(self._ids) - self._taken

    @property
    def moments(self) -> Array:
        """The `due` of each that still waits."""
        return self._rows["due"][self._taken :]

    def skip(self, count: int) -> None:
        """Let the next `count` candidates wait no longer."""
        self._taken += count
        self.earliest = int(self.moments[0]) if len(self) else NEVER

    def take_before(self, horizon: int) -> tuple[Array, list[str], list[Detail | None]]:
        """Remove the candidates whose moments are before `horizon`, and return their rows, ids and details."""
        count = len(self) if self.latest < horizon else int(self.moments.searchsorted(horizon))
        part = slice(self._taken, self._taken + count)
        self.skip(count)
        return self._rows[part], self._ids[part], self._details[part]

    def _drop_repeats_and_sort(self) -> None:
        rows = self._rows
        new = np.flatnonzero((rows["position"] > self.seen_position) | IS_NEWS[rows["event"]])
        order = new[np.argsort(rows["due"][new], kind="stable")].tolist()
        self._rows = rows.take(order)
        self._ids = [self._ids[index] for index in order]
        self._details = [self._details[index] for index in order]


def take_in_final_order(blocks: Sequence[WaitingBlock], horizon: int) -> Candidates:
    """Remove the candidates before `horizon` from these blocks. Return them by moment, then by time and sensor."""
    row_parts = []
    ids = []
    details = []
    for block in blocks:
        own_rows, own_ids, own_details = block.take_before(horizon)
        row_parts.append(own_rows)
        ids += own_ids
        details += own_details

    rows = join_rows(row_parts)
    candidates = Candidates(rows, np.fromiter(ids, object, len(rows)), np.fromiter(details, object, len(rows)))
    order = np.lexsort((rows["id_hash"], rows["time"], rows["due"]))  # the last key counts first
    return candidates[order]


@kernel
def _survey(rows: Array, seen_position: int) -> tuple[int, int, int, bool]:
    """Return the new rows' first and last moment, the highest position, and whether all are new and in order."""
    earliest = NEVER
    latest = -NEVER
    last_position = seen_position
    is_ready = True
    for row in rows:
        if not _is_new(row, seen_position):
            is_ready = False
            continue
        if row.due < latest:
            is_ready = False
        earliest = min(earliest, row.due)
        latest = max(latest, row.due)
        last_position = max(last_position, row.position)
    return earliest, latest, last_position, is_ready


@helper
def _is_new(row: Row, seen_position: int) -> bool:
    return bool(row.position > seen_position or IS_NEWS[row.event])
