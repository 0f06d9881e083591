"""Decodes the usual records a column at a time, and leaves any that is unusual in any way to `wire`."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import Annotated, Any

import msgspec
import numpy as np
from msgspec import Meta, Raw, Struct

from sensieve.config import Config
from sensieve.core.arrays import Array
from sensieve.core.compiled import helper, kernel
from sensieve.core.limits import MAX_ID_LENGTH, MAX_NESTING
from sensieve.core.times import DAY, EARLIEST, HOUR, LATEST, MINUTE, NEVER, SECOND, from_unix
from sensieve.formats.streams import own_json
from sensieve.formats.streams.own_json import Decoded, Unreadable
from sensieve.protocol.records import INDEX_BITS, Batch, Context, Records

LONGEST_RECORD = 2**20  # bytes; so short a record is within every limit on its size
CONTEXTS_KEPT = 2**14
LONGEST_KEPT = 512
_NO_CONTEXT = Raw(b"null")
_ODD: Any = object()


class _Reading(Struct, gc=False):
    sensor_id: Annotated[str, Meta(min_length=1, max_length=MAX_ID_LENGTH)]
    timestamp: str | int | float
    value: float | None
    values: None = None
    context: Raw = _NO_CONTEXT


class _Plain(_Reading, forbid_unknown_fields=True):
    """Nothing in it can be nested deeply but its context."""


_decode = msgspec.json.Decoder(_Reading | list[_Reading]).decode
_decode_plain = msgspec.json.Decoder(_Plain | list[_Plain]).decode
_decode_context = msgspec.json.Decoder(dict[str, Any] | None).decode
_STAND_IN = _Reading("", "", None)


class _Contexts(dict[bytes, Context | None]):
    """By their text. Readings share these, so nobody may change one."""

    met_odd = False

    def __missing__(self, text: bytes) -> Context | None:
        context: Context | None = _ODD
        with suppress(msgspec.MsgspecError, ValueError, RecursionError, Unreadable):
            if text.count(b"{") + text.count(b"[") <= MAX_NESTING - 2:  # it lies in a reading, and that in an array
                own_json.check_context(found := _decode_context(text))
                context = found or None
        self.met_odd |= context is _ODD
        if len(self) >= CONTEXTS_KEPT:
            self.clear()
        if len(text) <= LONGEST_KEPT and context is not _ODD:
            self[text] = context
        return context


class Decoder:
    def __init__(self, config: Config) -> None:
        self._config, self._contexts = config, _Contexts()

    def __call__(self, records: Records) -> Decoded:
        """As `wire.decode` would."""
        readings, owner, index = _readings(records.values)
        ids = [each.sensor_id for each in readings]
        time = _times([each.timestamp for each in readings])
        value = np.array([each.value for each in readings], np.float64)
        contexts = list(map(self._contexts.__getitem__, _texts([each.context for each in readings])))
        odd = (time < EARLIEST) | (time > LATEST)
        if self._contexts.met_odd:
            self._contexts.met_odd = False
            odd |= [each is _ODD for each in contexts]
        offsets = records.offsets
        offset = offsets.start + owner if isinstance(offsets, range) else np.array(offsets, np.int64)[owner]
        position = (offset << INDEX_BITS) + index
        batch = Batch(ids, np.arange(len(ids)), time, value, position, contexts if any(contexts) else None, True)
        return self._with_the_odd(batch, records, owner, np.unique(owner[odd])) if odd.any() else Decoded(batch, {})

    def _with_the_odd(self, batch: Batch, records: Records, owner: Array, odd: Array) -> Decoded:
        values, offsets = ([column[record] for record in odd.tolist()] for column in (records.values, records.offsets))
        slow = own_json.decode(values, offsets, self._config, records.sent)
        parts = batch, slow.batch
        time, value, position = (
            np.concatenate([getattr(each, name) for each in parts]) for name in ("time", "value", "position")
        )
        kept = np.concatenate([np.flatnonzero(~np.isin(owner, odd)), len(batch) + np.arange(len(slow.batch))])
        kept = kept[np.argsort(position[kept], kind="stable")]
        ids = [*batch.ids, *slow.batch.ids]
        contexts = [*chain(*(each.context or [None] * len(each) for each in parts))]
        ids = [ids[index] for index in kept.tolist()]
        contexts = [contexts[index] for index in kept.tolist()]
        merged = replace(
            batch,
            ids=ids,
            sensor=np.arange(len(ids)),
            time=time[kept],
            value=value[kept],
            position=position[kept],
            context=contexts if any(contexts) else None,
        )
        return Decoded(merged, {int(odd[record]): problem for record, problem in slow.problems.items()})


def _readings(values: Sequence[Any]) -> tuple[list[_Reading], Array, Array]:
    """With each one's record, and its index there. A record that is unusual gives a reading with no time."""
    items: list[Any] = []
    with suppress(msgspec.MsgspecError, ValueError, TypeError, RecursionError):
        items = list(map(_decode_plain, values)) if max(map(len, values), default=0) <= LONGEST_RECORD else []
    items = items or list(map(_decode_alone, values))
    if list not in set(map(type, items)):
        return items, np.arange(len(items)), np.zeros(len(items), np.int64)
    arrays = [each if type(each) is list else [each] for each in items]
    lengths = np.fromiter(map(len, arrays), np.int64, len(arrays))
    owner = np.repeat(np.arange(len(arrays)), lengths)
    return list(chain.from_iterable(arrays)), owner, np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]


def _texts(parts: list[Raw]) -> list[bytes]:
    """Quicker than one by one. JSON holds no zero byte."""
    return b"\0".join(parts).split(b"\0") if parts else []


def _decode_alone(data: bytes | None) -> Any:
    try:
        if (
            data
            and len(data) <= LONGEST_RECORD
            and (
                data.count(b"{") + data.count(b"[") <= MAX_NESTING
                or not own_json.nests_too_deeply(np.frombuffer(data, np.uint8))
            )
        ):
            return _decode(data)
    except (msgspec.MsgspecError, ValueError):
        pass
    return _STAND_IN


def _times(stamps: list[Any]) -> Array:
    """NEVER for each that is not plain. Many readings of a batch tend to have the same."""
    distinct: dict[Any, int] = dict.fromkeys(stamps, NEVER)
    texts = [each for each in distinct if type(each) is str]
    times = np.empty(len(texts), np.int64)
    ends = np.cumsum(np.fromiter(map(len, texts), np.int64, len(texts)))
    _parse_all(np.frombuffer("".join(texts).encode("ascii", "replace"), np.uint8), ends, times)
    if len(texts) == len(stamps):
        return times
    if len(texts) < len(distinct):
        distinct |= {
            each: min(from_unix(each), NEVER)
            for each in distinct
            if (type(each) is not str and abs(each) < 2**53) or (type(each) is int and 0 < each < NEVER)
        }
    distinct.update(zip(texts, times.tolist(), strict=True))
    return np.fromiter(map(distinct.__getitem__, stamps), np.int64, len(stamps))


@kernel
def _parse_all(text: Array, ends: Array, times: Array) -> None:
    for index in range(len(ends)):
        times[index] = _parse(text, ends[index - 1] if index else 0, ends[index])


@helper
def _parse(text: Array, start: int, end: int) -> int:
    """2026-01-05T09:00:00, up to six decimals, and Z or an offset such as +01:00."""
    if end - start < 20:
        return NEVER
    for place, mark in (4, ord("-")), (7, ord("-")), (10, ord("T")), (13, ord(":")), (16, ord(":")):
        if text[start + place] != mark:
            return NEVER
    year = _number(text, start, 4)
    month = _number(text, start + 5, 2)
    day = _number(text, start + 8, 2)
    hour = _number(text, start + 11, 2)
    minute = _number(text, start + 14, 2)
    second = _number(text, start + 17, 2)
    zone = end - 1
    offset = 0
    if text[zone] != ord("Z"):
        zone = end - 6
        hours = _number(text, zone + 1, 2)
        minutes = _number(text, zone + 4, 2)
        sign = ord(",") - int(text[zone])
        if zone < start + 19 or abs(sign) != 1 or text[zone + 3] != ord(":") or hours > 23 or minutes > 59:
            return NEVER
        offset = sign * (hours * HOUR + minutes * MINUTE)  # the comma lies between plus and minus
    decimals = zone - start - 20
    fraction = 0
    if decimals >= 0:
        fraction = _number(text, start + 20, decimals) if 0 < decimals <= 6 and text[start + 19] == ord(".") else SECOND
        if fraction >= SECOND:
            return NEVER
        fraction *= 10 ** (6 - decimals)
    if not (1000 < year < 9999 and 1 <= month <= 12 and hour < 24 and minute < 60 and second < 60):
        return NEVER
    days = _days_before(year, month) + day - 1
    if day < 1 or days >= _days_before(year, month + 1):
        return NEVER
    return days * DAY + hour * HOUR + minute * MINUTE + second * SECOND + fraction - offset


@helper
def _number(text: Array, start: int, digits: int) -> int:
    """SECOND, which is too large for any part, if they are not all digits."""
    number = 0
    for place in range(start, start + digits):
        if not ord("0") <= text[place] <= ord("9"):
            return SECOND
        number = 10 * number + int(text[place]) - ord("0")
    return number


@helper
def _days_before(year: int, month: int) -> int:
    """Since 1970. In years that begin with March, the leap day comes last."""
    year, month = (year - 1, month + 9) if month <= 2 else (year, month - 3)
    return 365 * year + year // 4 - year // 100 + year // 400 + (153 * month + 2) // 5 - 719_468
