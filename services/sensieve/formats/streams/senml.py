"""Parses SenML packs in JSON: RFC 8428, sections 4 and 5.

A *pack* is one Kafka record: an array of items, each with one measurement.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from msgspec import Struct, field

from sensieve.core.limits import MAX_ID_LENGTH
from sensieve.core.times import SECOND
from sensieve.formats.streams.json_parsing import convert, parse_json
from sensieve.formats.streams.points import Envelope, Point
from sensieve.formats.streams.problems import Unreadable

LEAST_ABSOLUTE_TIME = 2**28  # seconds; the RFC makes a smaller time relative to now
VERSION = 10
SECONDARY_UNITS = 16  # a feature bit of the version (RFC 9100); units are only shown here, so any will do
CBOR_ARRAYS = range(0x80, 0xA0)  # the bytes with which an array starts in CBOR


class _Item(Struct):
    """What the RFC calls a record."""

    base_name: str | None = field(name="bn", default=None)
    base_time: float | None = field(name="bt", default=None)
    base_unit: str | None = field(name="bu", default=None)
    base_value: float | None = field(name="bv", default=None)
    base_sum: float | None = field(name="bs", default=None)
    version: int = field(name="bver", default=VERSION)
    name: str = field(name="n", default="")
    unit: str | None = field(name="u", default=None)
    time: float = field(name="t", default=0.0)
    value: float | None = field(name="v", default=None)
    string_value: str | None = field(name="vs", default=None)
    boolean_value: bool | None = field(name="vb", default=None)
    sum: float | None = field(name="s", default=None)


@dataclass(slots=True)
class _Base:
    """The base fields. Each applies from the item that sets it until another sets it again."""

    name: str = ""
    time: float = 0.0
    unit: str | None = None
    value: float = 0.0
    sum: float = 0.0

    def update(self, item: _Item) -> None:
        if item.base_name is not None:
            self.name = item.base_name[: MAX_ID_LENGTH + 1]  # still too long for an id, but cheap to copy
        if item.base_time is not None:
            self.time = item.base_time
        if item.base_unit is not None:
            self.unit = item.base_unit
        if item.base_value is not None:
            self.value = item.base_value
        if item.base_sum is not None:
            self.sum = item.base_sum


def parse_pack(data: bytes, envelope: Envelope) -> Iterator[Point | Unreadable]:
    """Yield a point for each item that has a value or a sum.

    A bad item with a base field would mislead those after it, so then the whole pack is refused.
    """
    if data[0] in CBOR_ARRAYS:
        raise Unreadable("not_json", "not JSON; if it is SenML in CBOR, have it sent as JSON")
    pack = parse_json(data)
    if type(pack) is not list:
        raise Unreadable("wrong_shape", "a SenML pack is an array of objects")

    base = _Base()
    for number, raw_item in enumerate(pack, start=1):
        try:
            item = _read_item(raw_item)
        except Unreadable as problem:
            if _has_base_field(raw_item):
                raise problem.at(f"item {number}") from None
            yield problem
            continue

        base.update(item)
        measured = _measured(item, base)
        if measured is None:
            continue

        seconds = base.time + item.time
        is_absolute = seconds >= LEAST_ABSOLUTE_TIME
        if not is_absolute:
            seconds += envelope.sent / SECOND

        tags = {"@name": item.name}
        unit = item.unit or base.unit
        if unit:
            tags["unit"] = unit
        yield Point(tags, {"value": measured}, seconds, series=base.name + item.name)


def _read_item(raw_item: Any) -> _Item:
    item = convert(raw_item, _Item)
    if (item.version & ~SECONDARY_UNITS) > VERSION:
        raise Unreadable("wrong_shape", f"the pack has SenML version {item.version}, and {VERSION} is read")
    for key in raw_item:
        if key.endswith("_"):  # the RFC's mark for a field that a reader must not ignore
            raise Unreadable("wrong_shape", f'the field "{key[:40]}" must be understood, and is not')
    return item


def _has_base_field(raw_item: Any) -> bool:
    return type(raw_item) is dict and any(key.startswith("b") for key in raw_item)


def _measured(item: _Item, base: _Base) -> float | bool | str | None:
    """Return an item's number, or else its sum, its boolean or its string."""
    if item.value is not None:
        return base.value + item.value
    if item.sum is not None:
        return base.sum + item.sum
    if item.boolean_value is not None:
        return item.boolean_value
    return item.string_value
