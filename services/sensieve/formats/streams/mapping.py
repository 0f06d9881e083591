"""Turns a source's points into readings."""

from collections.abc import Callable
from datetime import datetime
from typing import Any

from sensieve.config import Config
from sensieve.config.settings import Source
from sensieve.core.times import find_zone
from sensieve.formats.streams import fields, own_json
from sensieve.formats.streams.own_json import Unreadable
from sensieve.formats.streams.plans import FIELD, KEY, SENT, SERIES, TOPIC, Plan, plan_for
from sensieve.formats.streams.points import Envelope, Point
from sensieve.protocol.records import Context

KEYS_KEPT = 200_000  # in all plans together
LEAST_UNIX_TIME = 10**8  # a smaller number is more likely an uptime, or a temperature called t


class Mapping:
    def __init__(self, source: Source, config: Config) -> None:
        self._source = source
        self._config = config
        self._covariates = {name for rule in config.rules for name in rule.covariates or ()}
        self._plans: dict[tuple[tuple[str, ...], tuple[str, ...], int], Plan] = {}
        self._keys = 0

    def readings(
        self, point: Point, envelope: Envelope, report: Callable[[Unreadable], None]
    ) -> tuple[list[str], list[int], list[float], Context | None]:
        """Each one's sensor, time and value, and the context that they share. A bad value is reported and left out."""
        shape = tuple(point.tags), tuple(point.fields), point.inherited
        plan = self._plans.get(shape) or self._keep(shape, point)
        names = []
        values = []
        for each in plan.values:
            if type(value := point.fields[each.path]) is not float:
                try:
                    value = fields.as_value(value, each.path, named=each.named, quoted=point.series is None)
                except Unreadable as problem:
                    report(problem)
                    continue
            if value is not None:
                names.append(each.name)
                values.append(value)
        if not values:
            return [], [], [], None
        ids = self._ids(plan, point, envelope, names)
        stamp = self._stamp(plan, point, envelope)
        context = self._context(plan, point, envelope, stamp)
        if isinstance(stamp, datetime) and stamp.tzinfo is None:
            sent = envelope.records.sent(envelope.offset)
            times = [own_json.time_of(stamp, sensor_id, context, self._config, sent) for sensor_id in ids]
        else:
            times = [own_json.time_of(stamp, "", None, self._config)] * len(ids)
        return ids, times, values, context or None

    def _context(self, plan: Plan, point: Point, envelope: Envelope, stamp: datetime | float) -> Context:
        context = {
            key: known
            for key, path in plan.context.items()
            if (known := fields.as_context(_look_up(path, point, envelope))) is not None
        }
        needs_zone = isinstance(stamp, datetime) and stamp.tzinfo is None
        if "timezone" in context and not needs_zone and "timezone" not in (self._source.context or ()):
            try:
                find_zone(str(context["timezone"]))
            except ValueError:  # such as an offset; nobody asked for this field
                del context["timezone"]
        own_json.check_context(context)
        return context

    def _ids(self, plan: Plan, point: Point, envelope: Envelope, names: list[str]) -> list[str]:
        pieces = [point.series or ""] if plan.sensor is None else [""]  # on either side of the field's name
        for number, part in enumerate(plan.sensor or ()):
            if not number % 2:
                pieces[-1] += part
            elif part == FIELD:
                pieces.append("")
            elif (name := fields.as_name(_look_up(part, point, envelope))) is not None:
                pieces[-1] += name
            else:
                raise Unreadable("bad_sensor_id", f'there is no "{part}" to name the sensor; {point.describe()}')
        if len(pieces) > 1:
            ids = [name.join(pieces) for name in names]
        else:
            ids = [f"{pieces[0]}/{name}" if name else pieces[0] for name in names]
        try:
            for sensor_id in ids:
                own_json.check_id(sensor_id)
        except Unreadable as problem:
            cure = '; set the source\'s sensor, such as "{@name}/{host}"' * bool(point.series and not plan.sensor)
            raise Unreadable(problem.cause, f"{problem}{cure}") from None
        return ids

    def _stamp(self, plan: Plan, point: Point, envelope: Envelope) -> datetime | float:
        if plan.time == SENT or (plan.time is None and point.time is None):
            return own_json.instant(envelope.sent)
        found = point.time if plan.time is None else _look_up(plan.time, point, envelope)
        if found is None:
            raise Unreadable("bad_timestamp", f'there is no time in "{plan.time}"; {point.describe()}')
        stamp = fields.as_time(found, self._source.time_format)
        if plan.time and not isinstance(stamp, datetime) and abs(stamp) < LEAST_UNIX_TIME:
            cure = f'set the source\'s time to another field or to "{SENT}", or set time_format'
            raise Unreadable("bad_timestamp", f'"{plan.time[:40]}" holds {stamp}, too small for Unix time; {cure}')
        return stamp

    def _keep(self, shape: tuple[tuple[str, ...], tuple[str, ...], int], point: Point) -> Plan:
        plan = plan_for(point, self._source, self._covariates)
        self._keys += 1 + len(point.tags) + len(point.fields)
        if self._keys > KEYS_KEPT:
            self._plans = {}
            self._keys = 0
        self._plans[shape] = plan
        return plan


def _look_up(path: str, point: Point, envelope: Envelope) -> Any:
    if path in point.tags:
        return point.tags[path]
    if path == KEY:
        return envelope.key
    return envelope.records.topic if path == TOPIC else point.series if path == SERIES else point.fields.get(path)
