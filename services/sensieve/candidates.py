"""The records of the candidates topic: all that the context stage ever learns from the content stage."""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np
from msgspec import MsgspecError, Struct, field, msgpack, structs

from sensieve.compiled import Array, Row, helper
from sensieve.state import Packed, pack, unpack
from sensieve.times import HOUR, NEVER, SECOND

# One accepted reading. The content stage fills a row for each, and forwards some as candidates.
SCORED = np.dtype(
    [
        ("position", "i8"),
        ("time", "i8"),
        ("local", "i8"),  # on the sensor's own wall clock
        ("due", "i8"),  # the end of its moment: readings of one moment are concurrent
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
        ("rest", "f4"),  # how far a Sunday at this hour is from `usual`
        ("drift", "f4"),  # the signed score of its level's drift
        ("rung", "u1"),  # its window in WINDOWS
        ("peer", "?"),  # it counts in its fleet's summary
        ("moved", "i1"),  # up or down, by enough to be part of a fleet-wide event
        ("witness", "?"),  # forwarded only in case all others have moved
        ("shared", "?"),  # its sensor's stream is a covariate of others
        ("joins", "?"),  # its rule names covariates
        ("covariate", "f4"),  # for a detector that takes one itself, or NaN
        ("forecast", "f8"),  # of the next reading, if its rule cleanses; else NaN
        ("health", "f4"),  # of a machine; NaN for a sensor
        ("probe", "?"),  # no reading, but a question to the detector: what would it expect?
        ("weight", "f4"),  # how many readings this one stands for in training
        ("history", "u1"),  # what `usual` rests on
        ("detector", "u1"),
        ("variant", "u4"),  # which plug-in
        ("signal", "u1"),
        ("event", "u1"),
        ("warm", "?"),
        ("afresh", "?"),  # the detector's first reading of this sensor
        ("muted", "?"),  # in a maintenance window
        ("flagged", "?"),  # by the content stage, whatever became of it
        ("ground", "u1"),  # what decided the context stage's verdict
        ("odd_repeat", "?"),  # of a value, for longer than this sensor's habit
        ("frozen", "?"),  # a stuck sensor's repeat: predict, but do not learn
    ]
)

# What gave the score. Append only.
SPIKE, JUMP, BURST, OFFSET, RANGE, DRIFT, NOISE, SHAPE, LIMIT, STUCK, MACHINE = range(11)

# SHIFTED comes with a reading. From SILENT on, the row is news of a sensor and not a reading.
NO_EVENT, SHIFTED, SILENT, EXPIRED, MOVED, MAINTAINED = range(6)

_SECONDS = (
    1,
    2,
    5,
    10,
    15,
    30,
    *(60 * n for n in (1, 2, 5, 10, 15, 30)),
    *(3600 * n for n in (1, 2, 3, 6, 12, 24, 168)),
)
WINDOWS = np.array([SECOND // 100, SECOND // 10, *(SECOND * seconds for seconds in _SECONDS)])
EARLY = 16  # a stamp early by one part in this many of its window still counts for the slot that it was meant for

# Of one fleet's readings in one moment and window: sums of `summed`.
COUNT, TOTAL, SQUARES, DRIFTS, HIGH, LOW = range(SUMS := 6)
SUMMARY = np.dtype([("due", "i8"), ("rung", "u1"), ("sums", "i8", (SUMS,))])
STEPS = 256  # per standard deviation
CLIP_SIGMAS = 4.0  # one failing sensor must not move its fleet
MOVED_SIGMAS = 3.0
MOST_WITNESSES = 2

NO_HISTORY = 0
SOME_HISTORY = 1  # enough to clear a flag
FULL_HISTORY = 2  # enough to raise a reading that the content stage let pass

CALM_READINGS = 6  # an incident ends with a normal reading this long after its last anomalous one
SHAPE_STEP = 0.04  # standard deviations per unit of a signature's int8 shape
MAX_BLOCK_BYTES = 900_000  # under the 1 MB that Kafka's clients and brokers allow by default


@helper
def apply_rule(reading: Row) -> None:
    """Keep the score under 1 for a deviation that the sensor's rule does not care about."""
    if reading.direction * reading.deviation < 0:
        reading.score = 0.0
    if reading.least_deviation > 0:
        reading.score = min(reading.score, abs(reading.deviation) / reading.least_deviation)
        reading.lower = min(reading.lower, reading.expected - reading.least_deviation)
        reading.upper = max(reading.upper, reading.expected + reading.least_deviation)


@helper
def residual(reading: Row) -> float:
    return float((reading.value - reading.usual) / reading.scale)


@helper
def summed(reading: Row) -> tuple[int, int, int, int, int, int]:
    """A reading's terms in its fleet's summary."""
    if not reading.peer:
        return 0, 0, 0, 0, 0, 0
    steps = round(min(max(residual(reading), -CLIP_SIGMAS), CLIP_SIGMAS) * STEPS)
    drift = round(min(max(reading.drift, -1.5), 1.5) * STEPS)
    return 1, steps, steps * steps, drift, int(reading.moved > 0), int(reading.moved < 0)


def as_sent(readings: Row, name: str) -> Array:
    """A field in the terms that the sensor uses: for a cumulative meter the register, not the usage."""
    with np.errstate(invalid="ignore"):
        register = readings["register"] + (readings[name] - readings["value"]) * readings["gap"] / HOUR
    return np.asarray(np.where(np.isnan(readings["register"]), readings[name], register))


def local_offset(readings: Array) -> Array:
    return np.asarray(readings["local"] - readings["time"] - WINDOWS[readings["rung"]] // EARLY)


def join(parts: Sequence[Array]) -> Array:
    """Concatenate rows as bytes, which is many times quicker than field by field."""
    if len(parts) == 1:
        return parts[0]
    return np.frombuffer(np.concatenate([np.frombuffer(part, np.uint8) for part in parts]), parts[0].dtype)


class Detail(Struct, array_like=True, gc=False):
    """What only some candidates carry."""

    covariates: dict[str, float] | None = None
    shape: bytes = b""  # with the attributes, the sensor's signature
    attributes: str = ""  # JSON
    channels: list[str] | None = None  # of a flagged machine: those that contributed most
    missing: int = 0  # and how many it lacked


class Block(Struct, tag="block"):
    """One fleet's candidates from one batch, in the order of their source."""

    fleet: str
    clock: int  # the event time that this source has reached in this fleet
    rows: Packed
    ids: list[str]
    details: list[Detail | None]
    summaries: Packed | None = None
    span: tuple[int, int] = (0, -1)  # the positions of the first and the last reading in them
    source: int = 0  # the partition of the readings topic
    sources: int = 1
    origin: str = ""  # that topic's id; positions start again when it is created anew
    sent: int = 0  # wall clock
    epoch: int = 0  # of the sender's claim on the source
    check: bytes = b""  # the record's CRC-32, which must come last

    def scored(self) -> Array:
        return unpack(self.rows, SCORED)

    def summary_rows(self) -> Array:
        return np.zeros(0, SUMMARY) if self.summaries is None else unpack(self.summaries, SUMMARY)


class Progress(Struct, tag="progress"):
    """For each source, a wall-clock time before which all of its readings have been passed on."""

    caught_up: dict[int, int]
    epochs: dict[int, int] = field(default_factory=dict)
    check: bytes = b""


_encode = msgpack.Encoder().encode
_decode = msgpack.Decoder(Block | Progress).decode


def _checksum(data: bytes) -> bytes:
    return zlib.crc32(memoryview(data)[:-4]).to_bytes(4)


def decode(data: bytes) -> Block | Progress:
    """Raises ValueError for anything that `encode` did not write."""
    try:
        message = _decode(data)
        if message.check and message.check != _checksum(data):  # records of earlier releases have none
            raise ValueError("its checksum is wrong")
        if isinstance(message, Block) and message.summary_rows()["rung"].max(initial=0) >= len(WINDOWS):
            raise ValueError("it names an unknown window")
        if isinstance(message, Block) and not len(message.scored()) == len(message.ids) == len(message.details):
            raise ValueError("its columns differ in length")
    except (MsgspecError, TypeError, RecursionError, SyntaxError) as error:
        raise ValueError(str(error)) from None
    return message


def encode(message: Block | Progress) -> Iterator[bytes]:
    """The message as records that Kafka will take. A block that is too large is halved until it fits."""
    data = _encode(structs.replace(message, check=bytes(4)))
    data = data[:-4] + _checksum(data)
    if isinstance(message, Progress) or len(data) <= MAX_BLOCK_BYTES:
        yield data
        return
    rows, summaries = message.scored(), message.summary_rows()
    if max(len(rows), len(summaries)) < 2:
        yield data
        return
    half, other = len(rows) // 2, len(summaries) // 2
    # Only the first part can mark a replay, and only the last moves the clock.
    first = structs.replace(message, clock=-NEVER)
    second = structs.replace(message, span=(message.span[1] + 1, message.span[1]))
    for block, part, sums in (first, slice(half), summaries[:other]), (second, slice(half, None), summaries[other:]):
        ids, details = message.ids[part], message.details[part]
        yield from encode(structs.replace(block, rows=pack(rows[part]), ids=ids, details=details, summaries=pack(sums)))
