"""Which of a point's fields hold the sensor, the time, the values and the context: as set, or by the usual names."""

import re
from collections.abc import Collection
from dataclasses import dataclass
from fnmatch import fnmatchcase

from sensieve.config import NAMES_ARE_TEXT
from sensieve.config.settings import PLACEHOLDER, Source
from sensieve.formats import names
from sensieve.formats.streams.own_json import Unreadable
from sensieve.formats.streams.points import Point

FIELD = "@field"
KEY = "@key"
TOPIC = "@topic"
SERIES = "@series"
SENT = "@kafka"
ATTRIBUTES = (*NAMES_ARE_TEXT, "unit", "machine")
WRAPPERS = ("values.", "fields.")  # left out of a sensor's id, as in a file
VALUES = ("value", "reading", "val")
TIMES = [name for name in names.TIME_NAMES if name != "year"]
# A record with a name from several of these is of one sensor among a device's, or one quantity among a sensor's.
DEVICES = ("entity_id", "device_id", "device", "meter_id", "meter")
SENSORS = [name for name in names.ID_NAMES if name not in DEVICES]
QUANTITIES = ("metric", "parameter", "measurement", "variable", "field", "channel", "type", "name")


@dataclass(frozen=True, slots=True)
class Value:
    path: str
    name: str  # in the sensor's id; empty if it is the only value
    named: bool  # it was asked for, so what is not a number is an error


@dataclass(frozen=True, slots=True)
class Plan:
    """For all points that have the same keys."""

    sensor: list[str] | None  # text and paths by turns; None for the format's own name
    time: str | None
    values: list[Value]
    context: dict[str, str]


def plan_for(point: Point, source: Source, covariates: Collection[str]) -> Plan:
    sensor = _split(source.sensor) if source.sensor else None
    time = source.time
    context = {key: key for key in point.tags if not key.startswith("@")}
    if point.series is None:
        sensor = sensor or _usual_sensor(point)
        time = time or _usual_time(point)
        context = {key: path for path in point.fields if (key := names.key_of(_last(path))) in ATTRIBUTES}
        context |= {_last(path): path for path in point.fields if path.startswith("context.")}
    naming = (sensor or [])[1::2]
    context = {key: path for key, path in context.items() if path not in naming or key in (*NAMES_ARE_TEXT, "machine")}
    used = {time, *naming, *(context | (source.context or {})).values()} - point.tags.keys()
    if point.inherited:  # the time at which the items were sent is no value either
        used |= {path for path in point.fields if names.find([path], *TIMES)}
    free = [path for path in point.fields if path not in used]
    values = _values(point, free, source.values, spelled_out=FIELD in naming)
    found = {_last(path): path for path in free if _last(path) in covariates}
    if others := [value for value in values if value.path not in found.values()]:
        values = others
        context = found | context
    beside_unit = {value.path.rpartition(".")[0] == context.get("unit", "").rpartition(".")[0] for value in values}
    if beside_unit == {True, False} and "." in context.get("unit", ""):  # each value has a unit of its own
        del context["unit"]
    return Plan(sensor, time, values, context | (source.context or {}))


def _values(point: Point, free: list[str], wanted: list[str] | None, *, spelled_out: bool) -> list[Value]:
    """Whether a sensor's id has the field's name must not depend on which other fields a record happens to have."""
    if wanted:
        paths = [path for path in free if path in wanted or any(fnmatchcase(path, glob) for glob in wanted)]
        lone = wanted[0] if len(wanted) == 1 else None
    elif point.series is None and (lone := names.find(free, *VALUES)):
        paths = [lone]
        wanted = [lone]
    elif "entity_id" in point.fields and "state" in free:  # Home Assistant, where many states are words
        paths = ["state"]
        lone = "state"
    else:
        paths = [path for path in free if names.key_of(_last(path)) not in names.BOOKKEEPING]
        lone = "value"
    return [
        Value(path, "" if path == lone and not spelled_out else _unwrapped(path), path in (wanted or ()))
        for path in paths
    ]


def _usual_sensor(point: Point) -> list[str]:
    """Kafka's own key is never assumed: it may be a gateway's."""
    if exact := names.find(point.fields, "sensor_id"):
        return ["", exact, ""]
    device = names.find(point.fields, *DEVICES)
    sensor = names.find(point.fields, *SENSORS)
    paths = [path for path in (device, sensor) if path] or [names.find(point.fields, "id", "name") or ""]
    if not paths[0]:
        raise Unreadable("bad_sensor_id", f'set the source\'s sensor to a field or to "{KEY}"; {point.describe()}')
    if names.find(point.fields, *VALUES) and (quantity := names.find(point.fields, *QUANTITIES)):
        paths = list(dict.fromkeys([*paths, quantity]))
    return [*(part for number, path in enumerate(paths) for part in ("/" * bool(number), path)), ""]


def _usual_time(point: Point) -> str:
    path = names.find(list(point.fields)[point.inherited :], *TIMES) or names.find(point.fields, *TIMES)
    if path is None:
        raise Unreadable("bad_timestamp", f'set the source\'s time to a field or to "{SENT}"; {point.describe()}')
    return path


def _split(template: str) -> list[str]:
    return re.split(PLACEHOLDER, template) if "{" in template else ["", template, ""]


def _last(path: str) -> str:
    return path.rpartition(".")[2]


def _unwrapped(path: str) -> str:
    return path.partition(".")[2] if path.startswith(WRAPPERS) else path
