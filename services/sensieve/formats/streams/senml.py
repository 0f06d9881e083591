"""SenML packs in JSON: RFC 8428, sections 4 and 5."""

from collections.abc import Iterator
from typing import Any

from msgspec import Struct

from sensieve.core.limits import MAX_ID_LENGTH
from sensieve.core.times import SECOND
from sensieve.formats.streams import own_json
from sensieve.formats.streams.own_json import Unreadable
from sensieve.formats.streams.points import Envelope, Point

ABSOLUTE = 2**28  # a smaller time is relative to now
VERSION = 10
SECONDARY_UNITS = 16  # a feature bit of the version (RFC 9100); units are only shown here, so any will do
CBOR_ARRAYS = range(0x80, 0xA0)


class _Record(Struct):
    bn: str | None = None
    bt: float | None = None
    bu: str | None = None
    bv: float | None = None
    bs: float | None = None
    bver: int = VERSION
    n: str = ""
    u: str | None = None
    t: float = 0.0
    v: float | None = None
    vs: str | None = None
    vb: bool | None = None
    s: float | None = None


def pack(data: bytes, envelope: Envelope) -> Iterator[Point | Unreadable]:
    """A base field holds from its record on. One that cannot be read would mislead the rest, so all are refused."""
    if data[0] in CBOR_ARRAYS:
        raise Unreadable("not_json", "not JSON; if it is SenML in CBOR, have it sent as JSON")
    items = own_json.parse_json(data)
    if type(items) is not list:
        raise Unreadable("wrong_shape", "a SenML pack is an array of objects")
    name = ""
    time = 0.0
    unit = None
    value = 0.0
    total = 0.0
    for number, item in enumerate(items, 1):
        try:
            record = _read(item)
        except Unreadable as problem:
            if type(item) is dict and any(key.startswith("b") for key in item):
                raise problem.at(f"item {number}") from None
            yield problem
            continue
        name = name if record.bn is None else record.bn[: MAX_ID_LENGTH + 1]
        time = time if record.bt is None else record.bt
        unit = unit if record.bu is None else record.bu
        value = value if record.bv is None else record.bv
        total = total if record.bs is None else record.bs
        other = record.vs if record.vb is None else record.vb
        measured = value + record.v if record.v is not None else total + record.s if record.s is not None else other
        if measured is not None:
            seconds = time + record.t
            tags = {"@name": record.n} | ({"unit": record.u or unit} if record.u or unit else {})
            when = seconds if seconds >= ABSOLUTE else envelope.sent / SECOND + seconds
            yield Point(tags, {"value": measured}, when, name + record.n)


def _read(item: Any) -> _Record:
    record = own_json.convert(item, _Record)
    if record.bver & ~SECONDARY_UNITS > VERSION:
        raise Unreadable("wrong_shape", f"the pack has SenML version {record.bver}, and {VERSION} is read")
    if unknown := next((key for key in item if key.endswith("_")), None):
        raise Unreadable("wrong_shape", f'the field "{unknown[:40]}" must be understood, and is not')
    return record
