"""Puts one fleet's candidates from all partitions into one order, whatever order they arrived in.

Profiles learn from every sensor, so the order of learning decides results. The order is by event time,
then by sensor. A candidate is due when every source has passed its time, or has had nothing more to
read for `peer_wait` since the candidate was sent.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from msgspec import Struct, field, msgpack

from sensieve.candidates import SCORED, SILENT, Block, join
from sensieve.compiled import Array
from sensieve.state import Changes, Fields
from sensieve.times import NEVER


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


class _Head(Struct):
    sources: int = 1
    positions: dict[int, int] = field(default_factory=dict)  # the last one taken from each source
    origins: dict[int, str] = field(default_factory=dict)
    clocks: dict[int, int] = field(default_factory=dict)
    left: dict[int, tuple[int, int]] = field(default_factory=dict)  # per block: `repeated`, and rows still waiting
    blocks: int = 0


class _Held:
    """What is left of a block, by time."""

    def __init__(self, block: Block, rows: Array, repeated: int) -> None:
        """Readings up to the position `repeated` have been seen before."""
        self.block = block
        self.repeated = repeated
        fresh = np.flatnonzero((rows["position"] > repeated) | (rows["event"] >= SILENT))
        everything = Candidates(rows, np.array(block.ids, object), np.fromiter(block.details, object))
        self.rest = everything[fresh[np.argsort(rows["time"][fresh], kind="stable")]]
        self.latest = int(self.rest.rows["time"].max(initial=-NEVER))
        self.take(0)

    def take(self, count: int) -> Candidates:
        taken, self.rest = self.rest[:count], self.rest[count:]
        self.earliest = int(self.rest.rows["time"][0]) if len(self.rest) else NEVER
        return taken


class WaitingRoom:
    def __init__(self, fields: Fields) -> None:
        self._head = msgpack.decode(fields["waiting"], type=_Head) if "waiting" in fields else _Head()
        self._held: dict[int, _Held] = {}
        for number, (repeated, waiting) in self._head.left.items():
            block = msgpack.decode(fields[f"waiting:{number}"], type=Block)
            self._held[number] = held = _Held(block, block.scored(), repeated)
            held.take(len(held.rest) - waiting)

    def __len__(self) -> int:
        return sum(len(held.rest) for held in self._held.values())

    def add(self, block: Block) -> None:
        """Hold the block's candidates, but not those that a restarted content worker has sent before."""
        head, rows = self._head, block.scored()
        head.sources = max(head.sources, block.sources)
        head.clocks[block.source] = max(block.clock, head.clocks.get(block.source, -NEVER))
        if head.origins.get(block.source) != block.origin:
            head.origins[block.source], head.positions[block.source] = block.origin, -1
        held = _Held(block, rows, head.positions[block.source])
        if len(held.rest):
            head.positions[block.source] = max(held.repeated, int(rows["position"].max()))
            self._held[head.blocks] = held
            head.blocks += 1

    def horizon(self, caught_up: Mapping[int, int], peer_wait: int) -> int:
        """Candidates before this event time are due."""
        horizon = NEVER
        for source in range(self._head.sources):
            passed = self._head.clocks.get(source, -NEVER)
            if passed < horizon and source in caught_up:
                sent_by = caught_up[source] - peer_wait
                waited = (held.latest + 1 for held in self._held.values() if held.block.sent <= sent_by)
                passed = max(passed, max(waited, default=passed))
            horizon = min(horizon, passed)
        return horizon

    def release(self, horizon: int) -> Candidates:
        parts = []
        for number, held in list(self._held.items()):
            if held.earliest < horizon:
                parts.append(held.take(int(np.searchsorted(held.rest.rows["time"], horizon))))
                if not len(held.rest):
                    del self._held[number]
        if not parts:
            return NOTHING
        due = Candidates(
            join([part.rows for part in parts]),
            np.concatenate([part.ids for part in parts]),
            np.concatenate([part.details for part in parts]),
        )
        return due[np.lexsort((due.rows["id_hash"], due.rows["time"]))]

    def changes(self) -> Changes:
        """A block is written once, however long it waits."""
        stored = self._head.left
        changes: Changes = {f"waiting:{number}": None for number in stored if number not in self._held}
        for number, held in self._held.items():
            if number not in stored:
                changes[f"waiting:{number}"] = msgpack.encode(held.block)
        self._head.left = {number: (held.repeated, len(held.rest)) for number, held in self._held.items()}
        changes["waiting"] = msgpack.encode(self._head)
        return changes
