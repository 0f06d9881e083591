"""The records of the candidates topic: all that the context stage ever learns from the content stage."""

import zlib
from collections.abc import Iterator

import numpy as np
from msgspec import MsgspecError, Struct, field, msgpack, structs

from sensieve.core.arrays import Array
from sensieve.core.state.migrations import Migration, Removed
from sensieve.core.state.packing import Packed, dtype_of, layout_of, pack, unpack
from sensieve.core.times import NEVER
from sensieve.protocol.moments import PEER_WINDOWS
from sensieve.protocol.news import EVENTS
from sensieve.protocol.scored import SCORED, SCORED_MIGRATIONS
from sensieve.protocol.signals import SIGNALS
from sensieve.protocol.summaries import SUMMARY

MAX_BLOCK_BYTES = 900_000  # under the 1 MB that Kafka's clients and brokers allow by default
CHECKSUM_BYTES = 4
SHAPE_STEP = 0.04  # standard deviations to one unit of a signature's `shape`
NO_SPAN = (0, -1)


class Detail(Struct, array_like=True, gc=False):
    """What only some candidates carry."""

    covariates: dict[str, float] | None = None
    shape: bytes = b""  # the sensor's usual week, as 168 int8; with the attributes, it is its *signature*
    attributes: str = ""  # as JSON
    channels: list[str] | None = None  # of a flagged machine: those that contributed most
    missing: int = 0  # of a flagged machine: how many channels it lacked


class Block(Struct, tag="block"):
    """One fleet's candidates and summaries from one batch of one partition of the readings topic."""

    fleet: str
    clock: int  # the event time that the fleet has reached in that partition
    rows: Packed  # SCORED
    ids: list[str]  # for each row
    details: list[Detail | None]  # for each row
    summaries: Packed | None = None  # SUMMARY
    span: tuple[int, int] = NO_SPAN  # the positions of the first and the last reading that the summaries cover
    partition: int = field(default=0, name="source")
    partition_count: int = field(default=1, name="sources")  # of the readings topic
    origin: str = ""  # that topic's id; positions start again when it is created anew
    sent: int = 0  # on the wall clock
    epoch: int = 0  # of the sender's claim on the partition
    check: bytes = b""  # the record's CRC-32, which must come last

    def scored(self) -> Array:
        """Return a copy of the candidates' rows."""
        return unpack(self.rows, SCORED, _migrations_for(self.rows))

    def summary_rows(self) -> Array:
        if self.summaries is None:
            return np.zeros(0, SUMMARY)
        return unpack(self.summaries, SUMMARY)


class Progress(Struct, tag="progress"):
    """A content worker's word that it has passed on all readings which were sent before some wall-clock time."""

    caught_up: dict[int, int]  # that time, by partition of the readings topic
    epochs: dict[int, int] = field(default_factory=dict)  # of the worker's claims on those partitions
    check: bytes = b""


_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(Block | Progress).decode


def encode(message: Block | Progress) -> Iterator[bytes]:
    """Yield the message as records that Kafka will take. A block that is too large is halved until it fits."""
    data = _encode(structs.replace(message, check=bytes(CHECKSUM_BYTES)))
    data = data[:-CHECKSUM_BYTES] + _checksum(data)
    if isinstance(message, Progress) or len(data) <= MAX_BLOCK_BYTES or not _can_be_halved(message):
        yield data
        return
    for half in _halves(message):
        yield from encode(half)


def decode(data: bytes) -> Block | Progress:
    """Undo `encode`. Raises ValueError for anything else."""
    try:
        message = _decode(data)
        if message.check and message.check != _checksum(data):  # records of early builds have none
            raise ValueError("its checksum is wrong")
        if isinstance(message, Block):
            _check(message)
    except (MsgspecError, TypeError, RecursionError, SyntaxError) as error:
        raise ValueError(str(error)) from None
    return message


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(memoryview(data)[:-CHECKSUM_BYTES]).to_bytes(CHECKSUM_BYTES)


def _check(block: Block) -> None:
    """Refuse a block with a code that kernels would look up beyond the end of its table."""
    rows = block.scored()
    if not len(rows) == len(block.ids) == len(block.details):
        raise ValueError("its columns differ in length")
    if block.summary_rows()["rung"].max(initial=0) >= len(PEER_WINDOWS):
        raise ValueError("it names an unknown window")
    for name, table in ("signal", SIGNALS), ("event", EVENTS):
        if rows[name].max(initial=0) >= len(table):
            raise ValueError(f"it names an unknown {name}; upgrade the context workers before the content workers")


def _migrations_for(rows: Packed) -> list[Migration]:
    """Return the steps from the layout of these rows to SCORED.

    In a rolling upgrade, a content worker may already send fields that this version does not know. They are left
    out, since refusing the block would lose its alerts.
    """
    if rows.layout == layout_of(SCORED):
        return []
    unknown = [name for name in dtype_of(rows.layout).names or () if name not in (SCORED.names or ())]
    return [*SCORED_MIGRATIONS, *map(Removed, unknown)]


def _can_be_halved(block: Block) -> bool:
    return len(block.ids) > 1 or len(block.summary_rows()) > 1


def _halves(block: Block) -> tuple[Block, Block]:
    """Only the first half can mark a replay by its span, and only the second moves the clock."""
    rows = block.scored()
    summaries = block.summary_rows()
    middle = len(rows) // 2
    middle_summary = len(summaries) // 2
    _, last_position = block.span
    first = structs.replace(
        block,
        rows=pack(rows[:middle]),
        ids=block.ids[:middle],
        details=block.details[:middle],
        summaries=pack(summaries[:middle_summary]),
        clock=-NEVER,
    )
    second = structs.replace(
        block,
        rows=pack(rows[middle:]),
        ids=block.ids[middle:],
        details=block.details[middle:],
        summaries=pack(summaries[middle_summary:]),
        span=(last_position + 1, last_position),
    )
    return first, second
