"""Turns a source's points into readings, by the plan that plans.py makes for each shape of point."""

from datetime import datetime
from typing import Any, NamedTuple

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.times import find_zone
from sensieve.formats.streams import fields
from sensieve.formats.streams.checks import as_datetime, check_context, check_id, time_of
from sensieve.formats.streams.plans import FIELD, KEY, SENT, SERIES, TOPIC, Plan, plan_for
from sensieve.formats.streams.points import Envelope, Point
from sensieve.formats.streams.problems import Unreadable
from sensieve.protocol.records import Context

MOST_CACHED_KEYS = 200_000  # of the points whose plans are cached, all together
LEAST_UNIX_TIME = 10**8  # a smaller number is more likely an uptime, or a temperature called t

_Shape = tuple[tuple[str, ...], tuple[str, ...], int]  # a point's keys of tags and of fields, and its `inherited`


class PointReadings(NamedTuple):
    """The readings of one point. The three lists have an item for each."""

    ids: list[str]
    times: list[int]
    values: list[float]
    context: Context | None  # they all share it
    problem: Unreadable | None  # the first thing that was wrong with the point


class PointMapper:
    """Applies one source's mapping: its `sensor`, `values`, `time` and `context`, or the defaults for those."""

    def __init__(self, source: Source, config: Config) -> None:
        self._source = source
        self._config = config
        self._covariates: set[str] = set()
        for rule in config.rules:
            self._covariates.update(rule.covariates or ())
        self._plans: dict[_Shape, Plan] = {}
        self._cached_keys = 0

    def readings(self, point: Point, envelope: Envelope) -> PointReadings:
        """Return a point's readings. A bad value is left out. With a bad sensor, time or context there are none."""
        problem = None
        try:
            shape = (tuple(point.tags), tuple(point.fields), point.inherited)
            plan = self._plans.get(shape) or self._make_plan(shape, point)

            names, values, problem = _values(plan, point)
            if not values:
                return PointReadings([], [], [], None, problem)

            ids = _sensor_ids(plan, point, envelope, names)
            stamp = self._stamp(plan, point, envelope)
            is_local_time = isinstance(stamp, datetime) and stamp.tzinfo is None
            context = self._context(plan, point, envelope, is_local_time)
            if is_local_time:  # each sensor may be in another zone
                sent = envelope.records.sent(envelope.offset)
                times = [time_of(stamp, sensor_id, context, self._config, sent) for sensor_id in ids]
            else:
                times = [time_of(stamp, "", None, self._config)] * len(ids)
        except Unreadable as point_problem:
            return PointReadings([], [], [], None, problem or point_problem)
        return PointReadings(ids, times, values, context or None, problem)

    def _make_plan(self, shape: _Shape, point: Point) -> Plan:
        """Make the plan for a new shape of point, and cache it. A full cache is emptied."""
        plan = plan_for(point, self._source, self._covariates)
        self._cached_keys += 1 + len(point.tags) + len(point.fields)
        if self._cached_keys > MOST_CACHED_KEYS:
            self._plans = {}
            self._cached_keys = 0
        self._plans[shape] = plan
        return plan

    def _stamp(self, plan: Plan, point: Point, envelope: Envelope) -> datetime | float:
        """Return a point's time, as `time_of` takes it."""
        if plan.time is None:  # the format's own
            if point.time is None:
                return as_datetime(envelope.sent)
            return fields.as_time(point.time, self._source.time_format)
        if plan.time == SENT:
            return as_datetime(envelope.sent)

        found = _look_up(plan.time, point, envelope)
        if found is None:
            raise Unreadable("bad_timestamp", f'there is no time in "{plan.time}"; {point.describe()}')

        stamp = fields.as_time(found, self._source.time_format)
        if plan.time and not isinstance(stamp, datetime) and abs(stamp) < LEAST_UNIX_TIME:
            fix = f'set the source\'s time to another field or to "{SENT}", or set time_format'
            raise Unreadable("bad_timestamp", f'"{plan.time[:40]}" holds {stamp}, too small for Unix time; {fix}')
        return stamp

    def _context(self, plan: Plan, point: Point, envelope: Envelope, is_local_time: bool) -> Context:
        context = {}
        for key, path in plan.context.items():
            value = fields.as_context(_look_up(path, point, envelope))
            if value is not None:
                context[key] = value

        # A field called timezone may hold something else, such as an offset. That matters only if it is needed.
        if "timezone" in context:
            is_needed = is_local_time or "timezone" in (self._source.context or ())
            if not is_needed and not _is_zone(str(context["timezone"])):
                del context["timezone"]

        check_context(context)
        return context


def _values(plan: Plan, point: Point) -> tuple[list[str], list[float], Unreadable | None]:
    """Return the names and the numbers of a point's values, and the problem of the first that is bad."""
    names = []
    values = []
    first_problem = None
    is_document = point.series is None
    for field in plan.values:
        value = point.fields[field.path]
        if type(value) is not float:
            try:
                value = fields.as_value(value, field.path, is_named=field.is_named, may_be_quoted=is_document)
            except Unreadable as problem:
                first_problem = first_problem or problem
                continue
        if value is not None:
            names.append(field.name)
            values.append(value)
    return names, values, first_problem


def _sensor_ids(plan: Plan, point: Point, envelope: Envelope, names: list[str]) -> list[str]:
    """Return the sensor's id for each of these names of values."""
    pieces = _fill_template(plan, point, envelope)
    if len(pieces) > 1:  # the template says where the name goes
        ids = [name.join(pieces) for name in names]
    else:
        [stem] = pieces
        ids = [f"{stem}/{name}" if name else stem for name in names]

    try:
        for sensor_id in ids:
            check_id(sensor_id)
    except Unreadable as problem:
        if point.series and plan.sensor is None:
            fix = 'set the source\'s sensor, such as "{@name}/{host}"'
            raise Unreadable(problem.cause, f"{problem}; {fix}") from None
        raise
    return ids


def _fill_template(plan: Plan, point: Point, envelope: Envelope) -> list[str]:
    """Return the sensor's template with a point's fields filled in, split at each `{@field}`."""
    if plan.sensor is None:
        return [point.series or ""]

    pieces = [""]
    for part in plan.sensor:
        if not part.is_path:
            pieces[-1] += part.text
        elif part.text == FIELD:
            pieces.append("")
        else:
            name = fields.as_name(_look_up(part.text, point, envelope))
            if name is None:
                raise Unreadable("bad_sensor_id", f'there is no "{part.text}" to name the sensor; {point.describe()}')
            pieces[-1] += name
    return pieces


def _look_up(path: str, point: Point, envelope: Envelope) -> Any:
    """Return what a path of a mapping stands for in this point, or None."""
    if path in point.tags:
        return point.tags[path]
    if path == KEY:
        return envelope.key
    if path == TOPIC:
        return envelope.records.topic
    if path == SERIES:
        return point.series
    return point.fields.get(path)


def _is_zone(name: str) -> bool:
    try:
        find_zone(name)
    except ValueError:
        return False
    return True
