"""Puts one fleet's candidates from all partitions into one order, whatever order they arrived in.

Profiles learn from every sensor, so the order of learning decides results. The order is by moment,
then by time and sensor. A candidate is due when every source has passed its moment, or has had nothing more to
read for `peer_wait` since the candidate was sent.
"""

from collections.abc import Iterable, Mapping

import numpy as np
from msgspec import Struct, field, msgpack, structs

from sensieve.context.ordering.waiting_blocks import (
    NOTHING,
    WAITING_SUMMARY,
    Candidates,
    WaitingBlock,
    WaitingSummaries,
)
from sensieve.core.arrays import Array
from sensieve.core.state.fields import Changes, Fields, deleted
from sensieve.core.state.packing import Packed, pack, unpack
from sensieve.core.times import NEVER
from sensieve.protocol.candidates import Block

MOST_WAITING = 2_000_000  # candidates and summaries of one fleet, about 500 MB; beyond it the oldest wait no longer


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


class WaitingRoom:
    def __init__(self, fields: Fields) -> None:
        self._head = msgpack.decode(fields["waiting"], type=_Head) if "waiting" in fields else _Head()
        self._held: dict[int, WaitingBlock] = {}
        stored = msgpack.decode(fields["summaries"], type=Packed) if "summaries" in fields else None
        self._summaries = WaitingSummaries(unpack(stored, WAITING_SUMMARY) if stored else np.zeros(0, WAITING_SUMMARY))
        for number, (repeated, waiting) in self._head.left.items():
            self._held[number] = held = WaitingBlock(msgpack.decode(fields[f"waiting:{number}"], type=Block), repeated)
            held.take(len(held) - waiting)
        self._count = sum(map(len, self._held.values()))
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
        head = self._head
        head.sources = max(head.sources, block.partition_count)
        head.sent = max(head.sent, block.sent)
        if head.origins.get(block.partition) != block.origin:
            if superseded:
                return
            if block.partition in head.origins:  # a new topic may have fewer partitions
                head.sources = block.partition_count
            head.origins[block.partition] = block.origin
            head.positions[block.partition] = head.summed[block.partition] = head.most_summed[block.partition] = -1
        if not superseded:
            self._add_summaries(block)
            head.clocks[block.partition] = max(block.clock, head.clocks.get(block.partition, -NEVER))
        if block.ids and len(held := WaitingBlock(block, head.positions[block.partition])):
            head.positions[block.partition] = held.last_position
            self._held[head.blocks] = held
            head.blocks += 1
            self._count += len(held)
            self._earliest = min(self._earliest, held.earliest)
            self._first_sent = min(self._first_sent, block.sent)

    def _add_summaries(self, block: Block) -> None:
        """A replay may cut its batches elsewhere, so its summaries take the place of those that still wait."""
        head, source, (first, last), summaries = self._head, block.partition, block.span, block.summary_rows()
        if first <= min(last, head.summed[source]):
            self._summaries.drop(source, first)
            head.clocks[source] = -NEVER
        if first <= last:
            head.summed[source] = last
            head.replaying[source] = first <= head.most_summed[source]
            head.most_summed[source] = max(last, head.most_summed[source])
        if head.replaying.get(source):
            summaries = summaries[summaries["due"] >= head.released]
        self._summaries.add(summaries, source, last)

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
            dues = np.concatenate([self._summaries.rows["due"], *(held.dues for held in self._held.values())])
            horizon = max(horizon, int(np.quantile(dues, 0.25, method="lower")) + 1)
        return horizon

    def release_summaries(self, horizon: int) -> Array:
        if len(taken := self._summaries.take_before(horizon)):
            self._head.released = max(self._head.released, int(taken["due"][-1]) + 1)
        return taken

    def release(self, horizon: int) -> Candidates:
        if horizon <= self._earliest:
            return NOTHING
        due = WaitingBlock.take_before([held for held in self._held.values() if held.earliest < horizon], horizon)
        self._held = {number: held for number, held in self._held.items() if len(held)}
        self._count -= len(due)
        self._find_firsts()
        return due

    def snapshot(self) -> Changes:
        return self._encode(self._held)

    def take_changes(self) -> Changes:
        """A block is written once, however long it waits."""
        saved = self._head.left
        changes = deleted(f"waiting:{number}" for number in saved if number not in self._held)
        changes |= self._encode(number for number in self._held if number not in saved)
        self._head.left = self._left()
        return changes

    def _left(self) -> dict[int, tuple[int, int]]:
        return {number: (held.repeated, len(held)) for number, held in self._held.items()}

    def _encode(self, blocks: Iterable[int]) -> Changes:
        """Return the fields of these blocks, of the summaries and of the head."""
        fields: Changes = {f"waiting:{number}": msgpack.encode(self._held[number].block) for number in blocks}
        fields["summaries"] = msgpack.encode(pack(self._summaries.rows))
        fields["waiting"] = msgpack.encode(structs.replace(self._head, left=self._left()))
        return fields
