"""Decides which of a point's fields hold the sensor, the time, the values and the context.

A source's settings come first. What they leave open is found by the usual names. A plan depends on a point's keys and
not on what they hold, so it is made once for each shape of point. docs/operating/sources.md gives the rules for users.

A *path* is the key of a tag or of a field, such as "data.flow", or one of the names with "@" below.
"""

import re
from collections.abc import Collection
from dataclasses import dataclass
from fnmatch import fnmatchcase

from sensieve.config import TEXT_ATTRIBUTES
from sensieve.config.settings import PLACEHOLDER, Source
from sensieve.formats import names
from sensieve.formats.streams.points import Point
from sensieve.formats.streams.problems import Unreadable

FIELD = "@field"  # in a sensor's template: the name of the value's field
KEY = "@key"  # the Kafka record's key
TOPIC = "@topic"  # the Kafka record's topic
SERIES = "@series"  # the format's own name for what was measured
SENT = "@kafka"  # as the time: the Kafka record's timestamp

GROUPING_ATTRIBUTES = (*TEXT_ATTRIBUTES, "machine")  # these stay in the context even if they are in the sensor's id
ATTRIBUTES = (*GROUPING_ATTRIBUTES, "unit")  # a document's fields of these names are context
WRAPPERS = ("values.", "fields.")  # left out of a sensor's id, as in a file

# The usual names in a document, with the likeliest first.
VALUE_NAMES = ("value", "reading", "val")
TIME_NAMES = [name for name in names.TIME_NAMES if name != "year"]
# A record with names from several of these three is of one sensor among a device's, or one quantity among a sensor's.
DEVICE_NAMES = ("entity_id", "device_id", "device", "meter_id", "meter")
SENSOR_NAMES = [name for name in names.ID_NAMES if name not in DEVICE_NAMES]
QUANTITY_NAMES = ("metric", "parameter", "measurement", "variable", "field", "channel", "type", "name")


@dataclass(frozen=True, slots=True)
class TemplatePart:
    """A piece of a sensor's id: literal text, or the path of something to fill in."""

    text: str
    is_path: bool


@dataclass(frozen=True, slots=True)
class ValueField:
    """A field that gives a reading if it holds a number."""

    path: str
    name: str  # in the sensor's id; empty if it is left out of that
    is_named: bool  # it was asked for by its exact name, so what is not a number is an error


@dataclass(frozen=True, slots=True)
class Plan:
    """Where the readings are, in all points that have the same keys."""

    sensor: list[TemplatePart] | None  # None for the point's own `series`
    time: str | None  # a path; None for the point's own `time`
    values: list[ValueField]
    context: dict[str, str]  # the path for each key of the context


def plan_for(point: Point, source: Source, covariates: Collection[str]) -> Plan:
    """Return the plan for points like this one. Raises Unreadable if a document has no sensor or no time.

    `covariates` are the names that any rule lists as such.

    >>> point = Point({}, {"device": 7, "ts": 1767603600, "site": "north", "flow": 4.2, "seq": 1})
    >>> plan = plan_for(point, Source(topic="plant", format="json"), covariates=())
    >>> plan.sensor, plan.time
    ([TemplatePart(text='device', is_path=True)], 'ts')
    >>> [value.path for value in plan.values], plan.context
    (['flow'], {'site': 'site'})
    """
    # 1. The sensor and the time.
    sensor = _parse_template(source.sensor) if source.sensor else None
    time = source.time
    if point.series is None:
        sensor = sensor or _usual_sensor(point)
        time = time or _usual_time(point)
    sensor_paths = [part.text for part in sensor or () if part.is_path]

    # 2. The context.
    given_context = source.context or {}
    context = _usual_context(point, sensor_paths)

    # 3. The values, among the fields that are left.
    context_paths = (context | given_context).values()
    free_paths = _free_paths(point, used={time, *sensor_paths, *context_paths})
    values = _value_fields(point, free_paths, source.values, always_name=FIELD in sensor_paths)

    # 4. A covariate is context for the other values. If there are no others, it stays a value.
    covariate_paths = {_last_key(path): path for path in free_paths if _last_key(path) in covariates}
    other_values = [value for value in values if value.path not in covariate_paths.values()]
    if other_values:
        values = other_values
        context = covariate_paths | context

    # 5. The readings share one context, so it cannot hold a unit that is about only some of them.
    if "unit" in context and _is_about_only_some(context["unit"], values):
        del context["unit"]

    return Plan(sensor, time, values, context | given_context)


def _parse_template(template: str) -> list[TemplatePart]:
    """Return the parts of a source's `sensor`, which is a path, or text with paths in braces."""
    if "{" not in template:
        return [TemplatePart(template, is_path=True)]

    parts = []
    for number, text in enumerate(re.split(PLACEHOLDER, template)):  # literal text and paths come by turns
        if text:
            parts.append(TemplatePart(text, is_path=number % 2 == 1))
    return parts


def _usual_sensor(point: Point) -> list[TemplatePart]:
    """Return a template that joins the fields which name a document's sensor, with slashes."""
    parts: list[TemplatePart] = []
    for path in _usual_sensor_paths(point):
        if parts:
            parts.append(TemplatePart("/", is_path=False))
        parts.append(TemplatePart(path, is_path=True))
    return parts


def _usual_sensor_paths(point: Point) -> list[str]:
    """Return the fields that name a document's sensor. Kafka's key is never assumed: it may be a gateway's."""
    exact = names.find(point.fields, "sensor_id")
    if exact:
        return [exact]

    device = names.find(point.fields, *DEVICE_NAMES)
    sensor = names.find(point.fields, *SENSOR_NAMES)
    paths = [path for path in (device, sensor) if path]
    if not paths:
        vague = names.find(point.fields, "id", "name")
        if not vague:
            raise Unreadable("bad_sensor_id", f'set the source\'s sensor to a field or to "{KEY}"; {point.describe()}')
        paths = [vague]

    if names.find(point.fields, *VALUE_NAMES):  # a field called "value" does not say what it measures
        quantity = names.find(point.fields, *QUANTITY_NAMES)
        if quantity and quantity not in paths:
            paths.append(quantity)
    return paths


def _usual_time(point: Point) -> str:
    """Return the field that holds a document's time. An item's own comes before one around its array."""
    own_paths = list(point.fields)[point.inherited :]
    path = names.find(own_paths, *TIME_NAMES) or names.find(point.fields, *TIME_NAMES)
    if path is None:
        raise Unreadable("bad_timestamp", f'set the source\'s time to a field or to "{SENT}"; {point.describe()}')
    return path


def _usual_context(point: Point, sensor_paths: list[str]) -> dict[str, str]:
    """Return the path for each key of the context that a point has without any setting."""
    if point.series is not None:
        context = {tag: tag for tag in point.tags if not tag.startswith("@")}
    else:
        context = {}
        for path in point.fields:
            key = names.key_of(_last_key(path))
            if key in ATTRIBUTES:
                context[key] = path
        for path in point.fields:
            if path.startswith("context."):
                context[_last_key(path)] = path

    return {key: path for key, path in context.items() if path not in sensor_paths or key in GROUPING_ATTRIBUTES}


def _free_paths(point: Point, used: set[str | None]) -> list[str]:
    """Return the fields that may be values, since they are not used for anything else."""
    used_fields = used - point.tags.keys()  # where a tag and a field have one name, that name means the tag
    if point.inherited:  # the time at which the items were sent is no value either
        used_fields |= {path for path in point.fields if names.find([path], *TIME_NAMES)}
    return [path for path in point.fields if path not in used_fields]


def _value_fields(
    point: Point, free_paths: list[str], wanted: list[str] | None, *, always_name: bool
) -> list[ValueField]:
    """Return the fields that give readings. `wanted` is the source's `values`: paths or globs.

    The field at `main_path` is the sensor itself, so its name is left out of the id, unless `always_name`.
    Whether an id has its field's name must not depend on which other fields a record happens to have.
    """
    named_paths = wanted or []
    usual_path = names.find(free_paths, *VALUE_NAMES) if point.series is None else None

    if wanted:
        paths = [path for path in free_paths if _is_wanted(path, wanted)]
        main_path = wanted[0] if len(wanted) == 1 else None
    elif usual_path:
        paths = [usual_path]
        main_path = usual_path
        named_paths = [usual_path]
    elif "entity_id" in point.fields and "state" in free_paths:  # Home Assistant, where many states are words
        paths = ["state"]
        main_path = "state"
    else:
        paths = [path for path in free_paths if names.key_of(_last_key(path)) not in names.BOOKKEEPING]
        main_path = "value"

    values = []
    for path in paths:
        name = "" if path == main_path and not always_name else _without_wrapper(path)
        values.append(ValueField(path, name, is_named=path in named_paths))
    return values


def _is_wanted(path: str, wanted: list[str]) -> bool:
    return path in wanted or any(fnmatchcase(path, glob) for glob in wanted)


def _is_about_only_some(unit_path: str, values: list[ValueField]) -> bool:
    """Tell whether a unit stands in an inner object that holds some of the values, but not all."""
    if "." not in unit_path:
        return False
    is_beside_unit = [_parent(value.path) == _parent(unit_path) for value in values]
    return any(is_beside_unit) and not all(is_beside_unit)


def _parent(path: str) -> str:
    parent, _, _ = path.rpartition(".")
    return parent


def _last_key(path: str) -> str:
    _, _, key = path.rpartition(".")
    return key


def _without_wrapper(path: str) -> str:
    for wrapper in WRAPPERS:
        if path.startswith(wrapper):
            return path.removeprefix(wrapper)
    return path
