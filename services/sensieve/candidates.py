"""The records of the candidates topic: all that the context stage ever learns from the content stage."""

from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import MsgspecError, Struct, msgpack, structs

from sensieve.compiled import Array, Row, helper
from sensieve.state import Packed, pack, unpack
from sensieve.times import HOUR

# One accepted reading. The content stage fills a row for each, and forwards some as candidates.
SCORED = np.dtype(
    [
        ("position", "i8"),
        ("time", "i8"),
        ("local", "i8"),  # on the sensor's own wall clock
        ("since", "i8"),  # when the sensor froze or fell silent
        ("count", "i8"),  # of the sensor's accepted readings, with this one
        ("id_hash", "u8"),
        ("gap", "f8"),  # the time since its previous reading
        ("cadence", "f8"),  # its typical gap
        ("value", "f8"),  # for a cumulative meter, the usage per hour
        ("register", "f8"),  # what such a meter read; NaN for other sensors
        ("expected", "f8"),
        ("lower", "f8"),
        ("upper", "f8"),
        ("score", "f8"),  # NaN while warming up
        ("usual", "f8"),  # the sensor's value at this time of the week
        ("scale", "f8"),  # the detector's standard deviation
        ("deviation", "f8"),  # the signed size of what `signal` saw
        ("least_deviation", "f8"),  # the rule's, and its direction: 1 for up, -1 for down, 0 for both
        ("direction", "i1"),
        ("weight", "f4"),  # how many readings this one stands for in training
        ("history", "u1"),  # what `usual` rests on
        ("detector", "u1"),
        ("signal", "u1"),
        ("event", "u1"),
        ("warm", "?"),
        ("afresh", "?"),  # the detector's first reading of this sensor
        ("odd_repeat", "?"),  # of a value, for longer than this sensor's habit
        ("frozen", "?"),  # a stuck sensor's repeat: predict, but do not learn
    ]
)

# What gave the score. Append only.
SPIKE, JUMP, BURST, OFFSET, RANGE, DRIFT, NOISE, SHAPE, LIMIT, STUCK = range(10)

# SHIFTED comes with a reading. From SILENT on, the row is news of a sensor and not a reading.
NO_EVENT, SHIFTED, SILENT, EXPIRED, MOVED = range(5)

NO_HISTORY = 0
SOME_HISTORY = 1  # enough to clear a flag
FULL_HISTORY = 2  # enough to raise a reading that the content stage let pass

CALM_READINGS = 6  # an incident ends with a normal reading this long after its last anomalous one
SHAPE_STEP = 0.04  # standard deviations per unit of a signature's int8 shape
MAX_RECORD_BYTES = 900_000  # under the 1 MB that Kafka's clients and brokers allow by default


@helper
def apply_rule(reading: Row) -> None:
    """Keep the score under 1 for a deviation that the sensor's rule does not care about."""
    if reading.direction * reading.deviation < 0:
        reading.score = 0.0
    if reading.least_deviation > 0:
        reading.score = min(reading.score, abs(reading.deviation) / reading.least_deviation)
        reading.lower = min(reading.lower, reading.expected - reading.least_deviation)
        reading.upper = max(reading.upper, reading.expected + reading.least_deviation)


def as_sent(readings: Row, name: str) -> Array:
    """A field in the terms that the sensor uses: for a cumulative meter the register, not the usage."""
    with np.errstate(invalid="ignore"):
        register = readings["register"] + (readings[name] - readings["value"]) * readings["gap"] / HOUR
    return np.asarray(np.where(np.isnan(readings["register"]), readings[name], register))


def join(parts: Sequence[Array]) -> Array:
    """Concatenate SCORED rows as bytes, which is many times quicker than field by field."""
    return parts[0] if len(parts) == 1 else np.concatenate([part.view(np.uint8) for part in parts]).view(SCORED)


class Detail(Struct, array_like=True, gc=False):
    """What only some candidates carry."""

    covariates: dict[str, float] | None = None
    shape: bytes = b""  # with the attributes, the sensor's signature
    attributes: str = ""  # JSON


class Block(Struct, tag="block"):
    """One fleet's candidates from one batch, in the order of their source."""

    fleet: str
    clock: int  # the event time that this source has reached in this fleet
    rows: Packed
    ids: list[str]
    details: list[Detail | None]
    source: int = 0  # the partition of the readings topic
    sources: int = 1
    origin: str = ""  # that topic's id; positions start again when it is created anew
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
    for part, clock in (
        (slice(half), min(int(rows["time"][:half].max()), message.clock)),
        (slice(half, None), message.clock),
    ):
        ids, details = message.ids[part], message.details[part]
        yield from encode(structs.replace(message, clock=clock, rows=pack(rows[part]), ids=ids, details=details))
