"""Puts one fleet's candidates from all partitions into one order, whatever order they arrived in.

Profiles learn from every sensor, so the order of learning decides results. The order is by moment,
then by time and sensor. A candidate is due when every partition has passed its moment, or has had nothing more to
read for `peer_wait` since the candidate was sent.

For example, partition 0 has reached 09:05 and partition 1 has reached 09:02. The *horizon* is then 09:02, and a
candidate of 09:04 waits, since partition 1 may yet send one of 09:03.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
from msgspec import field, msgpack, structs

from sensieve.context.ordering.waiting_blocks import NO_CANDIDATES, Candidates, WaitingBlock, take_in_final_order
from sensieve.context.ordering.waiting_summaries import WAITING_SUMMARY, WaitingSummaries
from sensieve.core.arrays import Array
from sensieve.core.state.fields import Changes, Fields, StoredStruct, deleted
from sensieve.core.state.packing import Packed, pack, unpack
from sensieve.core.times import NEVER
from sensieve.protocol.candidates import Block

MOST_WAITING = 2_000_000  # candidates and summaries of one fleet, about 500 MB; beyond it the oldest wait no longer
OVERFLOW_SHARE = 0.25  # of them all, which is then released
BEFORE_FIRST = -1  # a position before that of any reading


class _Remainder(NamedTuple):
    """What it takes, besides the stored block, to restore a `WaitingBlock`."""

    seen_position: int
    waiting: int  # how many of its candidates


class _Head(StoredStruct):
    """What a waiting room stores besides its blocks and summaries. Each dict but `remainders` is by partition."""

    partition_count: int = field(default=1, name="sources")
    positions: dict[int, int] = field(default_factory=dict)  # of the last candidate that was taken in
    origins: dict[int, str] = field(default_factory=dict)  # the id of the topic to which the positions belong
    clocks: dict[int, int] = field(default_factory=dict)  # the event time that the fleet has reached there
    remainders: dict[int, _Remainder] = field(default_factory=dict, name="left")  # by block, as last saved
    next_block_number: int = field(default=0, name="blocks")
    last_summed: dict[int, int] = field(default_factory=dict, name="summed")  # the last position in its summaries
    most_summed: dict[int, int] = field(default_factory=dict)  # and the highest, which differs during a replay
    replaying: dict[int, bool] = field(default_factory=dict)
    released_until: int = field(default=-NEVER, name="released")  # summaries before this moment have had their turn
    last_sent: int = field(default=0, name="sent")


class WaitingRoom:
    """One fleet's candidates and summaries, from their arrival until they are due.

    `ContextStage` adds each block and asks for the horizon. `Fleet` then releases what is before it.
    It is stored in the fields `waiting` and `summaries`, and in `waiting:N` for the block with the number N.
    """

    # Thousands of blocks may wait for one slow partition, and each new one must not look at them all for these.
    _earliest: int  # the first moment of any waiting candidate, or NEVER
    _first_sent: int  # when the oldest waiting block was sent, or NEVER

    def __init__(self, fields: Fields) -> None:
        self._head = msgpack.decode(fields["waiting"], type=_Head) if "waiting" in fields else _Head()
        self._summaries = _restore_summaries(fields)
        self._blocks: dict[int, WaitingBlock] = {}  # by number
        for number, remainder in self._head.remainders.items():
            self._blocks[number] = _restore_block(fields[_block_field(number)], remainder)
        self._count = sum(map(len, self._blocks.values()))
        self._find_firsts()

    def __len__(self) -> int:
        """Return how many candidates wait."""
        return self._count

    @property
    def last_sent(self) -> int:
        """When the fleet's latest block was sent, on the wall clock."""
        return self._head.last_sent

    def add(self, block: Block, *, superseded: bool = False) -> None:
        """Let the block's candidates wait, but not those that a restarted content worker has sent before.

        A sender is `superseded` if its partition has a later owner. Its summaries would overlap that owner's, so only
        its candidates are taken.
        """
        head = self._head
        head.partition_count = max(head.partition_count, block.partition_count)
        head.last_sent = max(head.last_sent, block.sent)

        if head.origins.get(block.partition) != block.origin:
            if superseded:
                return
            self._start_partition(block)

        if not superseded:
            self._add_summaries(block)
            head.clocks[block.partition] = max(block.clock, head.clocks.get(block.partition, -NEVER))
        if block.ids:
            self._add_candidates(block)

    def horizon(self, caught_up: Mapping[int, int], peer_wait: int) -> int:
        """Return the event time before which candidates are due. `caught_up` is that of `Senders`."""
        horizon = NEVER
        for partition in range(self._head.partition_count):
            passed = self._head.clocks.get(partition, -NEVER)
            # Blocks that were sent by this wall-clock time have waited long enough for this partition.
            sent_by = caught_up[partition] - peer_wait if partition in caught_up else -NEVER
            if passed < horizon and sent_by >= self._first_sent:
                passed = max(passed, self._end_of_blocks(sent_by))
            horizon = min(horizon, passed)

        if len(self) + len(self._summaries) > MOST_WAITING:
            horizon = max(horizon, self._overflow_horizon())
        return horizon

    def release(self, horizon: int) -> Candidates:
        """Remove the candidates before `horizon`, and return them in their final order."""
        if horizon <= self._earliest:
            return NO_CANDIDATES
        blocks = [waiting for waiting in self._blocks.values() if waiting.earliest < horizon]
        candidates = take_in_final_order(blocks, horizon)
        self._blocks = {number: waiting for number, waiting in self._blocks.items() if len(waiting)}
        self._count -= len(candidates)
        self._find_firsts()
        return candidates

    def release_summaries(self, horizon: int) -> Array:
        """Remove the summaries before `horizon`, and return them in order of their moments."""
        summaries = self._summaries.take_before(horizon)
        if len(summaries):
            last_moment = int(summaries["due"][-1])
            self._head.released_until = max(self._head.released_until, last_moment + 1)
        return summaries

    def snapshot(self) -> Changes:
        return self._encode(self._blocks)

    def take_changes(self) -> Changes:
        """A block is written once, however long it waits, and is deleted when its last candidate has left."""
        saved = self._head.remainders
        gone = [number for number in saved if number not in self._blocks]
        new = [number for number in self._blocks if number not in saved]
        changes = deleted(map(_block_field, gone)) | self._encode(new)
        self._head.remainders = self._remainders()
        return changes

    def _start_partition(self, block: Block) -> None:
        """Count positions from the start, since this partition is new here or its topic has been created anew."""
        head = self._head
        partition = block.partition
        if partition in head.origins:  # a new topic may have fewer partitions
            head.partition_count = block.partition_count
        head.origins[partition] = block.origin
        head.positions[partition] = BEFORE_FIRST
        head.last_summed[partition] = BEFORE_FIRST
        head.most_summed[partition] = BEFORE_FIRST

    def _add_summaries(self, block: Block) -> None:
        """A replay may cut its batches elsewhere, so its summaries take the place of those that still wait."""
        head = self._head
        partition = block.partition
        first_position, last_position = block.span
        covers_readings = first_position <= last_position

        if covers_readings:
            begins_replay = first_position <= head.last_summed[partition]
            if begins_replay:
                self._summaries.drop_from(partition, first_position)
                head.clocks[partition] = -NEVER  # so that candidates wait for the new summaries
            head.last_summed[partition] = last_position
            head.replaying[partition] = first_position <= head.most_summed[partition]
            head.most_summed[partition] = max(last_position, head.most_summed[partition])

        summaries = block.summary_rows()
        if head.replaying.get(partition):  # those that have had their turn must not count twice
            summaries = summaries[summaries["due"] >= head.released_until]
        self._summaries.add(summaries, partition, last_position)

    def _add_candidates(self, block: Block) -> None:
        head = self._head
        waiting = WaitingBlock(block, head.positions[block.partition])
        if not len(waiting):  # all are repeats
            return
        head.positions[block.partition] = waiting.last_position
        self._blocks[head.next_block_number] = waiting
        head.next_block_number += 1
        self._count += len(waiting)
        self._earliest = min(self._earliest, waiting.earliest)
        self._first_sent = min(self._first_sent, block.sent)

    def _find_firsts(self) -> None:
        self._earliest = min((waiting.earliest for waiting in self._blocks.values()), default=NEVER)
        self._first_sent = min((waiting.block.sent for waiting in self._blocks.values()), default=NEVER)

    def _end_of_blocks(self, sent_by: int) -> int:
        """Return the horizon that releases all of every block that was sent by this wall-clock time."""
        ends = (waiting.latest + 1 for waiting in self._blocks.values() if waiting.block.sent <= sent_by)
        return max(ends, default=-NEVER)

    def _overflow_horizon(self) -> int:
        """Return the horizon that releases the oldest OVERFLOW_SHARE of all that waits."""
        of_candidates = [waiting.moments for waiting in self._blocks.values()]
        moments = np.concatenate([self._summaries.rows["due"], *of_candidates])
        return int(np.quantile(moments, OVERFLOW_SHARE, method="lower")) + 1

    def _remainders(self) -> dict[int, _Remainder]:
        return {number: _Remainder(waiting.seen_position, len(waiting)) for number, waiting in self._blocks.items()}

    def _encode(self, block_numbers: Iterable[int]) -> Changes:
        """Return the fields of these blocks, of the summaries and of the head."""
        fields: Changes = {}
        for number in block_numbers:
            fields[_block_field(number)] = msgpack.encode(self._blocks[number].block)
        fields["summaries"] = msgpack.encode(pack(self._summaries.rows))
        fields["waiting"] = msgpack.encode(structs.replace(self._head, remainders=self._remainders()))
        return fields


def _block_field(number: int) -> str:
    return f"waiting:{number}"


def _restore_block(data: bytes, remainder: _Remainder) -> WaitingBlock:
    waiting = WaitingBlock(msgpack.decode(data, type=Block), remainder.seen_position)
    waiting.skip(len(waiting) - remainder.waiting)
    return waiting


def _restore_summaries(fields: Fields) -> WaitingSummaries:
    if "summaries" not in fields:
        return WaitingSummaries(np.zeros(0, WAITING_SUMMARY))
    packed = msgpack.decode(fields["summaries"], type=Packed)
    return WaitingSummaries(unpack(packed, WAITING_SUMMARY))
