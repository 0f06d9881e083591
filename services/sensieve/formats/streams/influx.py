"""Influx line protocol, and Telegraf's JSON for the same points.

https://docs.influxdata.com/influxdb/v2/reference/syntax/line-protocol/
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any

import msgspec

from sensieve.formats.streams import own_json
from sensieve.formats.streams.own_json import Unreadable
from sensieve.formats.streams.points import Envelope, Point

LONGEST_SERIES = 4096  # characters in a measurement and its tags
SERIES_KEPT = 2**16

# A backslash escapes only a comma, a space or an equals sign; in a string, only a quote or a backslash.
_NAME = r"(?:[^\\ ,=\n]++|\\[ ,=]?)++"
_TEXT = r"(?:[^\\ ,\n]++|\\[ ,=]?)++"
_VALUE = r'"(?:[^"\\]++|\\[\s\S])*+"|[^ ,"\r\n]++'
_LINE = re.compile(
    rf"[ \t\r]*+(?:#[^\n]*+|({_TEXT}(?:,{_NAME}={_TEXT})*+) ++({_NAME}=(?:{_VALUE})(?:,{_NAME}=(?:{_VALUE}))*+)"
    r"(?: ++(-?[0-9]{1,19}+))?)?[ \t\r]*+(?:\n|\Z)|([^\n]++)"
)
_MEASUREMENT = re.compile(_TEXT)
_TAG = re.compile(rf",({_NAME})=({_TEXT})")
_FIELD = re.compile(rf"({_NAME})=({_VALUE})")
_NUMBER = re.compile(r"(-?[0-9]+)[iu]|[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|(?i:[-+]?(?:nan|inf))")
_BOOLEANS = dict.fromkeys(("t", "T", "true", "True", "TRUE"), True) | dict.fromkeys(
    ("f", "F", "false", "False", "FALSE"), False
)
_ESCAPED = re.compile(r"\\([ ,=])")
_ESCAPED_IN_STRING = re.compile(r'\\(["\\])')


def lines(data: bytes, _: Envelope) -> Iterator[Point | Unreadable]:
    try:
        text = data.decode().removeprefix("\ufeff")
    except UnicodeDecodeError:
        raise Unreadable("not_line_protocol", "not UTF-8 text") from None
    for line in _LINE.finditer(text):
        series, fields, stamp, wrong = line.groups()
        try:
            if wrong:
                example = "measurement,tag=text field=1.5 1767603600000000000"
                raise Unreadable("not_line_protocol", f'"{wrong[:80]}" is not like "{example}"')
            if series:
                if len(series) > LONGEST_SERIES:
                    raise Unreadable("too_large", f"a measurement and its tags have over {LONGEST_SERIES:,} characters")
                name, tags = _series(series)
                values = {_plain(key): _value(value) for key, value in _FIELD.findall(fields)}
                yield Point(tags, values, stamp and int(stamp), name)
        except Unreadable as problem:
            yield problem


class _Metric(msgspec.Struct):
    name: str
    fields: dict[str, Any]
    tags: dict[str, str] | None = None
    timestamp: int | float | str | None = None


def telegraf_json(data: bytes, _: Envelope) -> Iterator[Point | Unreadable]:
    """One metric, or Telegraf's batch of them under "metrics"."""
    document = own_json.parse_json(data)
    metrics = document.get("metrics", document) if type(document) is dict else document
    for item in metrics if type(metrics) is list else (metrics,):
        try:
            metric = own_json.convert(item, _Metric)
        except Unreadable as problem:
            yield problem
            continue
        name, tags = _named(metric.name, metric.tags or {})
        yield Point(tags, metric.fields, metric.timestamp, name)


@lru_cache(maxsize=SERIES_KEPT)
def _series(text: str) -> tuple[str, dict[str, str]]:
    measurement = _MEASUREMENT.findall(text)[0]
    tags = {_plain(key): _plain(value) for key, value in _TAG.findall(text, len(measurement))}
    return _named(_plain(measurement), tags)


def _named(measurement: str, tags: dict[str, str]) -> tuple[str, dict[str, str]]:
    """Tags are sorted, as in Influx's own series key, so that their order on the wire does not matter."""
    return ",".join([measurement, *(f"{key}={tags[key]}" for key in sorted(tags))]), {**tags, "@name": measurement}


def _plain(text: str) -> str:
    return _ESCAPED.sub(r"\1", text) if "\\" in text else text


def _value(text: str) -> float | str | bool:
    if number := _NUMBER.fullmatch(text):
        return float(number[1] or text)
    if text[0] == '"':
        return _ESCAPED_IN_STRING.sub(r"\1", text[1:-1])
    if text not in _BOOLEANS:
        raise Unreadable("not_line_protocol", f'"{text[:40]}" is no field value; put text in double quotes')
    return _BOOLEANS[text]
