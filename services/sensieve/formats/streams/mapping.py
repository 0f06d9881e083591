"""Finds the sensors, the time, the values and the context in a point, by a source's settings or the usual names."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from decimal import Decimal
from fnmatch import fnmatchcase
from typing import Any

from sensieve.config import NAMES_ARE_TEXT, Config
from sensieve.config.settings import PLACEHOLDER, TIME_UNITS, Source
from sensieve.formats import names, wire
from sensieve.formats.streams.points import Envelope, Point
from sensieve.formats.wire import Unreadable
from sensieve.records import Context

FIELD, KEY, TOPIC, SENT = "@field", "@key", "@topic", "@kafka"
ATTRIBUTES = (*NAMES_ARE_TEXT, "unit", "machine")
WRAPPERS = ("values.", "fields.")  # left out of a sensor's id, as in a file
NO_VALUE = {*names.NO_VALUE, "unavailable", "unknown"}
KEYS_KEPT = 200_000  # in all plans together
KEYS_SHOWN = 8

_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")


@dataclass(frozen=True, slots=True)
class _Value:
    path: str
    name: str  # in the sensor's id; empty if it is the only value
    named: bool  # it was asked for, so text in it is read as a number or is an error


@dataclass(frozen=True, slots=True)
class _Plan:
    """For all points that have the same keys."""

    sensor: list[str] | None  # text and paths by turns; None for the format's own name
    time: str | None
    values: list[_Value]
    context: dict[str, str]


class Mapping:
    def __init__(self, source: Source, config: Config) -> None:
        self._source, self._config = source, config
        self._template = _split(source.sensor) if source.sensor else None
        self._covariates = {name for rule in config.rules for name in rule.covariates or ()}
        self._plans: dict[tuple[tuple[str, ...], tuple[str, ...]], _Plan] = {}
        self._keys = 0

    def readings(self, point: Point, envelope: Envelope) -> tuple[list[str], list[int], list[float], Context | None]:
        """Each one's sensor, time and value, and the context that they share."""
        plan = self._plans.get(shape := (tuple(point.tags), tuple(point.fields))) or self._keep(shape, point)
        found = [(each.name, x) for each in plan.values if (x := _number(point.fields[each.path], each)) is not None]
        if not found:
            return [], [], [], None
        context = {
            key: known
            for key, path in plan.context.items()
            if (known := _for_context(_look_up(path, point, envelope))) is not None
        }
        wire.check_context(context)
        ids = self._ids(plan, point, envelope, [name for name, _ in found])
        stamp = self._stamp(plan, point, envelope)
        times = [wire.time_of(stamp, sensor_id, context, self._config) for sensor_id in ids]
        return ids, times, [value for _, value in found], context or None

    def _ids(self, plan: _Plan, point: Point, envelope: Envelope, fields: list[str]) -> list[str]:
        pieces = [point.series or ""] if plan.sensor is None else [""]  # on either side of the field's name
        for number, part in enumerate(plan.sensor or ()):
            if number % 2 and part == FIELD:
                pieces.append("")
            else:
                pieces[-1] += _as_name(_look_up(part, point, envelope), part, point) if number % 2 else part
        if len(pieces) > 1:
            ids = [field.join(pieces) for field in fields]
        else:
            ids = [f"{pieces[0]}/{field}" if field else pieces[0] for field in fields]
        for sensor_id in ids:
            wire.check_id(sensor_id)
        return ids

    def _stamp(self, plan: _Plan, point: Point, envelope: Envelope) -> datetime | float:
        if plan.time == SENT or (plan.time is None and point.time is None):
            return wire.instant(envelope.sent)
        stamp = point.time if plan.time is None else _look_up(plan.time, point, envelope)
        if stamp is None:
            raise Unreadable("bad_timestamp", f'there is no time in "{plan.time}"; {_keys(point)}')
        return parse_time(stamp, self._source.time_format)

    def _keep(self, shape: tuple[tuple[str, ...], tuple[str, ...]], point: Point) -> _Plan:
        plan = self._plan(point)
        self._keys += 1 + len(point.tags) + len(point.fields)
        if self._keys > KEYS_KEPT:
            self._plans, self._keys = {}, 0
        self._plans[shape] = plan
        return plan

    def _plan(self, point: Point) -> _Plan:
        source, sensor, time = self._source, self._template, self._source.time
        context = {key: key for key in point.tags if not key.startswith("@")}
        if point.series is None:
            sensor = sensor or ["", _usual(point, (*names.ID_NAMES, "id", "name"), "sensor", KEY), ""]
            time = time or _usual(point, [name for name in names.TIME_NAMES if name != "year"], "time", SENT)
            context = {key: path for path in point.fields if (key := names.key_of(_last(path))) in ATTRIBUTES}
            context |= {_last(path): path for path in point.fields if path.startswith("context.")}
        naming = (sensor or [])[1::2]
        context = {
            key: path for key, path in context.items() if path not in naming or key in (*NAMES_ARE_TEXT, "machine")
        }
        context |= source.context or {}
        used = {time, *naming, *context.values()} - point.tags.keys()
        free = [path for path in point.fields if path not in used]
        values = self._values(point, free, spelled_out=FIELD in naming)
        covariates = {_last(path): path for path in free if _last(path) in self._covariates}
        if others := [value for value in values if value.path not in covariates.values()]:
            values, context = others, covariates | context
        return _Plan(sensor, time, values, context)

    def _values(self, point: Point, free: list[str], *, spelled_out: bool) -> list[_Value]:
        """Whether a sensor's id has the field's name must not depend on which other fields a record happens to have."""
        if wanted := self._source.values:
            paths = [path for path in free if path in wanted or any(fnmatchcase(path, glob) for glob in wanted)]
            lone = wanted[0] if len(wanted) == 1 else None
        elif point.series is None and (lone := names.find(free, "value", "reading", "val")):
            paths, wanted = [lone], [lone]
        else:
            paths, lone = [path for path in free if names.key_of(_last(path)) not in names.BOOKKEEPING], "value"
        return [
            _Value(path, "" if path == lone and not spelled_out else _unwrapped(path), path in (wanted or ()))
            for path in paths
        ]


def _split(template: str) -> list[str]:
    return re.split(PLACEHOLDER, template) if "{" in template else ["", template, ""]


def _last(path: str) -> str:
    return path.rpartition(".")[2]


def _unwrapped(path: str) -> str:
    return path.partition(".")[2] if path.startswith(WRAPPERS) else path


def _usual(point: Point, usual: Sequence[str], setting: str, fallback: str) -> str:
    """Kafka's own key or time is never assumed: it may be a gateway's."""
    path = names.find(point.fields, *usual)
    if path is None:
        cause = "bad_timestamp" if setting == "time" else "bad_sensor_id"
        raise Unreadable(cause, f'set the source\'s {setting} to a field or to "{fallback}"; {_keys(point)}')
    return path


def _keys(point: Point) -> str:
    keys = [key[:40] for key in (*point.tags, *point.fields)[: KEYS_SHOWN + 1]]
    return f"the record has {', '.join(keys[:KEYS_SHOWN]) or 'nothing'}{' and more' * (len(keys) > KEYS_SHOWN)}"


def _look_up(path: str, point: Point, envelope: Envelope) -> Any:
    if path == KEY:
        return envelope.key
    return envelope.records.topic if path == TOPIC else point.tags.get(path, point.fields.get(path))


def _as_name(part: Any, path: str, point: Point) -> str:
    if part is None or part == "" or isinstance(part, dict | list):
        raise Unreadable("bad_sensor_id", f'there is no "{path}" to name the sensor; {_keys(point)}')
    if isinstance(part, bytes):
        return part.hex()
    return str(int(part) if isinstance(part, float) and part.is_integer() else part)


def _for_context(found: Any) -> Any:
    if isinstance(found, float | Decimal):
        return float(found) if math.isfinite(found) else None
    return found if type(found) is str or (type(found) is int and abs(found) < 2**63) else None


def as_float(number: Any) -> float:
    try:
        return math.nan if number is None else float(number)
    except OverflowError:
        return math.nan


def _number(found: Any, value: _Value) -> float | None:
    """NaN for a missing value, and None for something that is no value at all."""
    if type(found) is float:
        return found
    if found is None:
        return math.nan
    if isinstance(found, Decimal) or type(found) is int or (value.named and type(found) is bool):
        return as_float(found)
    if not value.named:
        return None
    if isinstance(found, str) and _NUMBER.fullmatch(found.strip()):
        return float(found)
    if isinstance(found, str) and found.strip().lower() in NO_VALUE:
        return math.nan
    raise Unreadable("wrong_shape", f'"{value.path[:40]}" holds {found!r:.60}, which is not a number')


def parse_time(stamp: Any, time_format: str | None) -> datetime | float:
    if isinstance(stamp, date):
        return stamp if isinstance(stamp, datetime) else datetime(stamp.year, stamp.month, stamp.day)
    try:
        if time_format and time_format not in TIME_UNITS:
            return datetime.strptime(str(stamp).strip(), time_format)
        if isinstance(stamp, str):
            if not _NUMBER.fullmatch(stamp):
                return datetime.fromisoformat(stamp.strip().upper().replace(" UTC", "Z"))
            stamp = int(stamp) if stamp.isdecimal() else float(stamp)
        if type(stamp) in (int, float):
            return wire.instant(int(stamp * TIME_UNITS[time_format] + 500) // 1000) if time_format else stamp
    except (ValueError, OverflowError, re.error):
        pass
    expected = f'"{time_format}"' if time_format else "RFC 3339 or Unix time; set time_format"
    raise Unreadable("bad_timestamp", f"the time {stamp!r:.60} is not in {expected}")
