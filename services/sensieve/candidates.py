"""The records of the candidates topic: all that the context stage ever learns from the content stage."""

from collections.abc import Iterator

import numpy as np
from msgspec import MsgspecError, Struct, msgpack, structs

from sensieve.compiled import Array
from sensieve.state import Packed, pack, unpack

# One accepted reading. The content stage fills a row for each, and forwards some as candidates.
SCORED = np.dtype(
    [
        ("position", "i8"),
        ("time", "i8"),
        ("local", "i8"),  # on the sensor's own wall clock
        ("count", "i8"),  # of the sensor's accepted readings, with this one
        ("id_hash", "u8"),
        ("value", "f8"),
        ("expected", "f8"),
        ("scale", "f8"),  # the standard deviation of value - expected
        ("band", "f8"),  # how far from expected the score reaches 1
        ("score", "f8"),  # NaN while warming up
        ("usual", "f8"),  # the sensor's value at this hour of the week
        ("weight", "f4"),  # how many readings this one stands for in training
        ("history", "u1"),  # what `usual` rests on
        ("detector", "u1"),
        ("warm", "?"),
        ("leaving", "?"),  # not a reading: the sensor has left this fleet
    ]
)

NO_HISTORY = 0
SOME_HISTORY = 1  # enough to clear a flag
FULL_HISTORY = 2  # enough to raise a reading that the content stage let pass

CALM_READINGS = 6  # an incident ends with a normal reading this long after its last anomalous one
SHAPE_STEP = 0.04  # standard deviations per unit of a signature's int8 shape
MAX_RECORD_BYTES = 900_000  # under the 1 MB that Kafka's clients and brokers allow by default


class Detail(Struct, array_like=True, gc=False):
    """What only some candidates carry."""

    covariates: dict[str, float] | None = None
    shape: bytes = b""  # with the attributes, the sensor's signature
    attributes: str = ""  # JSON


class Block(Struct, tag="block"):
    """One fleet's candidates from one batch, in the order of their source."""

    fleet: str
    clock: int  # the latest event time that this source has seen in this fleet
    rows: Packed
    ids: list[str]
    details: list[Detail | None]
    source: int = 0  # the partition of the readings topic
    sources: int = 1
    sent: int = 0  # wall clock

    def scored(self) -> Array:
        return unpack(self.rows, SCORED)


class Progress(Struct, tag="progress"):
    """For each source, a wall-clock time before which all of its readings have been passed on."""

    caught_up: dict[int, int]


_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(Block | Progress).decode


def decode(data: bytes) -> Block | Progress:
    """Raises ValueError for anything that `encode` did not write."""
    try:
        message = _decode(data)
        if isinstance(message, Block) and not len(message.scored()) == len(message.ids) == len(message.details):
            raise ValueError("its columns differ in length")
    except (MsgspecError, TypeError, RecursionError) as error:
        raise ValueError(str(error)) from None
    return message


def encode(message: Block | Progress) -> Iterator[bytes]:
    """The message as records that Kafka will take; a block that is too large is halved until it fits."""
    data = _encode(message)
    if isinstance(message, Progress) or len(data) <= MAX_RECORD_BYTES or len(message.ids) < 2:
        yield data
        return
    rows, half = message.scored(), len(message.ids) // 2
    for part, clock in (slice(half), int(rows["time"][:half].max())), (slice(half, None), message.clock):
        ids, details = message.ids[part], message.details[part]
        yield from encode(structs.replace(message, clock=clock, rows=pack(rows[part]), ids=ids, details=details))
