"""Puts one fleet's candidates from all partitions into one order, whatever order they arrived in.

Profiles learn from every sensor, so the order of learning decides results. The order is by moment,
then by time and sensor. A candidate is due when every source has passed its moment, or has had nothing more to
read for `peer_wait` since the candidate was sent.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from msgspec import Struct, field, msgpack

from sensieve.candidates import SCORED, SILENT, SUMMARY, Block, join
from sensieve.compiled import Array
from sensieve.state import Changes, Fields, Packed, copy_fields, pack, unpack
from sensieve.times import NEVER

MOST_WAITING = 2_000_000  # candidates and summaries of one fleet, about 500 MB; beyond it the oldest wait no longer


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
_HELD_SUMMARY = np.dtype([*SUMMARY.descr, ("source", "i8"), ("last", "i8")])


class _Head(Struct):
    sources: int = 1
    positions: dict[int, int] = field(default_factory=dict)  # the last one taken from each source
    origins: dict[int, str] = field(default_factory=dict)
    clocks: dict[int, int] = field(default_factory=dict)
    left: dict[int, tuple[int, int]] = field(default_factory=dict)  # per block: `repeated`, and rows still waiting
    blocks: int = 0
    summed: dict[int, int] = field(default_factory=dict)  # the last position in each source's summaries
    most_summed: dict[int, int] = field(default_factory=dict)  # and the highest, which differs during a replay
    replaying: dict[int, bool] = field(default_factory=dict)
    released: int = -NEVER
    sent: int = 0  # of the latest block


class _Held:
    """What is left of a block, by time."""

    def __init__(self, block: Block, rows: Array, repeated: int) -> None:
        """Readings up to the position `repeated` have been seen before."""
        self.block = block
        self.repeated = repeated
        fresh = np.flatnonzero((rows["position"] > repeated) | (rows["event"] >= SILENT))
        everything = Candidates(rows, np.array(block.ids, object), np.fromiter(block.details, object))
        self.rest = everything[fresh[np.argsort(rows["due"][fresh], kind="stable")]]
        self.latest = int(self.rest.rows["due"].max(initial=-NEVER))
        self.take(0)

    def take(self, count: int) -> Candidates:
        taken, self.rest = self.rest[:count], self.rest[count:]
        self.earliest = int(self.rest.rows["due"][0]) if len(self.rest) else NEVER
        return taken


class WaitingRoom:
    def __init__(self, fields: Fields) -> None:
        self._head = msgpack.decode(fields["waiting"], type=_Head) if "waiting" in fields else _Head()
        self._held: dict[int, _Held] = {}
        self._summaries = np.zeros(0, _HELD_SUMMARY)
        if "summaries" in fields:
            self._summaries = unpack(msgpack.decode(fields["summaries"], type=Packed), _HELD_SUMMARY)
        for number, (repeated, waiting) in self._head.left.items():
            block = msgpack.decode(fields[f"waiting:{number}"], type=Block)
            self._held[number] = held = _Held(block, block.scored(), repeated)
            held.take(len(held.rest) - waiting)
        self._count = sum(len(held.rest) for held in self._held.values())
        self._find_firsts()

    def __len__(self) -> int:
        return self._count

    def _find_firsts(self) -> None:
        """Thousands of blocks may wait for one slow source, and each new one must not look at them all."""
        self._earliest = min((held.earliest for held in self._held.values()), default=NEVER)
        self._first_sent = min((held.block.sent for held in self._held.values()), default=NEVER)

    @property
    def last_sent(self) -> int:
        return self._head.sent

    def add(self, block: Block, *, superseded: bool = False) -> None:
        """Hold the block's candidates, but not those that a restarted content worker has sent before.

        A `superseded` sender's summaries would overlap its successor's, so only its candidates are taken.
        """
        head, rows = self._head, block.scored()
        head.sources, head.sent = max(head.sources, block.sources), max(head.sent, block.sent)
        if head.origins.get(block.source) != block.origin:
            if superseded:
                return
            if block.source in head.origins:  # a new topic may have fewer partitions
                head.sources = block.sources
            head.origins[block.source] = block.origin
            head.positions[block.source] = head.summed[block.source] = head.most_summed[block.source] = -1
        if not superseded:
            self._add_summaries(block)
            head.clocks[block.source] = max(block.clock, head.clocks.get(block.source, -NEVER))
        held = _Held(block, rows, head.positions[block.source])
        if len(held.rest):
            head.positions[block.source] = max(held.repeated, int(rows["position"].max()))
            self._held[head.blocks] = held
            head.blocks += 1
            self._count += len(held.rest)
            self._earliest, self._first_sent = min(self._earliest, held.earliest), min(self._first_sent, block.sent)

    def _add_summaries(self, block: Block) -> None:
        """A replay may cut its batches elsewhere, so its summaries take the place of those that still wait."""
        head, source, (first, last), summaries = self._head, block.source, block.span, block.summary_rows()
        if first <= min(last, head.summed[source]):
            self._summaries = self._summaries[(self._summaries["source"] != source) | (self._summaries["last"] < first)]
            head.clocks[source] = -NEVER
        if first <= last:
            head.summed[source], head.replaying[source] = last, first <= head.most_summed[source]
            head.most_summed[source] = max(last, head.most_summed[source])
        if head.replaying.get(source):
            summaries = summaries[summaries["due"] >= head.released]
        held = np.zeros(len(summaries), _HELD_SUMMARY)
        copy_fields(summaries, held)
        held["source"], held["last"] = source, last
        self._summaries = join([self._summaries, held])

    def horizon(self, caught_up: Mapping[int, int], peer_wait: int) -> int:
        """Candidates before this event time are due."""
        horizon = NEVER
        for source in range(self._head.sources):
            passed = self._head.clocks.get(source, -NEVER)
            sent_by = caught_up[source] - peer_wait if source in caught_up else -NEVER
            if passed < horizon and sent_by >= self._first_sent:
                waited = (held.latest + 1 for held in self._held.values() if held.block.sent <= sent_by)
                passed = max(passed, max(waited, default=passed))
            horizon = min(horizon, passed)
        if len(self) + len(self._summaries) > MOST_WAITING:
            dues = np.concatenate([self._summaries["due"], *(held.rest.rows["due"] for held in self._held.values())])
            horizon = max(horizon, int(np.quantile(dues, 0.25, method="lower")) + 1)
        return horizon

    def release_summaries(self, horizon: int) -> Array:
        due = self._summaries["due"] < horizon
        taken, self._summaries = self._summaries[due], self._summaries[~due]
        self._head.released = max(self._head.released, int(taken["due"].max(initial=-NEVER)) + 1)
        return taken.take(np.argsort(taken["due"], kind="stable"))

    def release(self, horizon: int) -> Candidates:
        if horizon <= self._earliest:
            return NOTHING
        parts = []
        for number, held in list(self._held.items()):
            if held.earliest < horizon:
                parts.append(held.take(int(np.searchsorted(held.rest.rows["due"], horizon))))
                if not len(held.rest):
                    del self._held[number]
        self._count -= sum(map(len, parts))
        self._find_firsts()
        due = Candidates(
            join([part.rows for part in parts]),
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.details for part in parts]),
        )
        return due[np.lexsort((due.rows["id_hash"], due.rows["time"], due.rows["due"]))]

    def changes(self, *, everything: bool = False) -> Changes:
        """A block is written once, however long it waits."""
        stored = self._head.left
        changes: Changes = {f"waiting:{number}": None for number in stored if number not in self._held}
        for number, held in self._held.items():
            if number not in stored or everything:
                changes[f"waiting:{number}"] = msgpack.encode(held.block)
        self._head.left = {number: (held.repeated, len(held.rest)) for number, held in self._held.items()}
        changes["summaries"] = msgpack.encode(pack(self._summaries))
        changes["waiting"] = msgpack.encode(self._head)
        return changes
