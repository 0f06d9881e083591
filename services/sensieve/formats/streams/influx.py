"""Parses Influx line protocol, and Telegraf's JSON for the same points.

https://docs.influxdata.com/influxdb/v2/reference/syntax/line-protocol/

    air,host=a,site=north temp=21.5,fans=3i 1767603600000000000
    `------ series -----' `---- fields ---' `----- stamp -----'

A series is a measurement, here "air", and its tags.
"""

import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import msgspec

from sensieve.formats.streams.json_parsing import convert, parse_json
from sensieve.formats.streams.points import Envelope, Point
from sensieve.formats.streams.problems import Unreadable

LONGEST_SERIES = 4096  # characters in a measurement and its tags
MOST_CACHED_SERIES = 2**16
BYTE_ORDER_MARK = "\ufeff"
EXAMPLE_LINE = "measurement,tag=text field=1.5 1767603600000000000"

# The grammar. `++` and `*+` never give back what they have matched, so no line can make a match slow.
# A backslash escapes only a comma, a space or an equals sign; in a string, only a quote or a backslash.
_KEY = r"(?:[^\\ ,=\n]++|\\[ ,=]?)++"  # of a tag or a field
_TEXT = r"(?:[^\\ ,\n]++|\\[ ,=]?)++"  # a measurement, or a tag's value
_STRING = r'"(?:[^"\\]++|\\[\s\S])*+"'
_VALUE = rf'(?:{_STRING}|[^ ,"\r\n]++)'  # of a field
_SERIES = rf"{_TEXT}(?:,{_KEY}={_TEXT})*+"
_FIELDS = rf"{_KEY}={_VALUE}(?:,{_KEY}={_VALUE})*+"
_STAMP = r"-?[0-9]{1,19}+"
_POINT = rf"(?P<series>{_SERIES}) ++(?P<fields>{_FIELDS})(?: ++(?P<stamp>{_STAMP}))?"
_COMMENT = r"#[^\n]*+"
_BLANKS = r"[ \t\r]*+"
_GOOD_LINE = rf"{_BLANKS}(?:{_COMMENT}|{_POINT})?{_BLANKS}(?:\n|\Z)"

_LINE = re.compile(rf"{_GOOD_LINE}|(?P<bad_line>[^\n]++)")
_MEASUREMENT = re.compile(_TEXT)
_TAG = re.compile(rf",({_KEY})=({_TEXT})")
_FIELD = re.compile(rf"({_KEY})=({_VALUE})")
_NUMBER = re.compile(
    r"(?P<integer>-?[0-9]+)[iu]"
    r"|[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
    r"|(?i:[-+]?(?:nan|inf))"
)
_ESCAPED = re.compile(r"\\([ ,=])")
_ESCAPED_IN_STRING = re.compile(r'\\(["\\])')
_TRUE = ("t", "T", "true", "True", "TRUE")
_FALSE = ("f", "F", "false", "False", "FALSE")


class _Series(NamedTuple):
    name: str
    tags: dict[str, str]  # with the measurement as "@name"


class _TelegrafMetric(msgspec.Struct):
    name: str
    fields: dict[str, Any]
    tags: dict[str, str] | None = None
    timestamp: int | float | str | None = None


def parse_lines(data: bytes, _envelope: Envelope) -> Iterator[Point | Unreadable]:
    """Yield a point for each line of line protocol. Comments and empty lines are passed over."""
    try:
        text = data.decode().removeprefix(BYTE_ORDER_MARK)
    except UnicodeDecodeError:
        raise Unreadable("not_line_protocol", "not UTF-8 text") from None

    for line in _LINE.finditer(text):
        series, fields, stamp, bad_line = line.groups()
        if bad_line:
            yield Unreadable("not_line_protocol", f'"{bad_line[:80]}" is not like "{EXAMPLE_LINE}"')
        elif series:
            try:
                yield _parse_point(series, fields, stamp)
            except Unreadable as problem:
                yield problem


def parse_telegraf_json(data: bytes, _envelope: Envelope) -> Iterator[Point | Unreadable]:
    """Yield a point for one metric, for each in an array, or for each in Telegraf's batch of them under "metrics"."""
    document = parse_json(data)
    if type(document) is dict:
        document = document.get("metrics", document)
    items = document if type(document) is list else [document]

    for item in items:
        try:
            metric = convert(item, _TelegrafMetric)
        except Unreadable as problem:
            yield problem
        else:
            series = _make_series(metric.name, metric.tags or {})
            yield Point(series.tags, metric.fields, metric.timestamp, series.name)


def _parse_point(series_text: str, fields_text: str, stamp_text: str | None) -> Point:
    if len(series_text) > LONGEST_SERIES:
        raise Unreadable("too_large", f"a measurement and its tags have over {LONGEST_SERIES:,} characters")
    series = _parse_series(series_text)
    fields = {_unescape(key): _parse_value(value) for key, value in _FIELD.findall(fields_text)}
    stamp = int(stamp_text) if stamp_text else None
    return Point(series.tags, fields, stamp, series.name)


@lru_cache(maxsize=MOST_CACHED_SERIES)
def _parse_series(text: str) -> _Series:
    measurement = _MEASUREMENT.findall(text)[0]
    tags = {_unescape(key): _unescape(value) for key, value in _TAG.findall(text, len(measurement))}
    return _make_series(_unescape(measurement), tags)


def _make_series(measurement: str, tags: dict[str, str]) -> _Series:
    """Name a series. Tags are sorted, as in Influx's own series key, so that their order on the wire does not matter.

    >>> _make_series("air", {"site": "north", "host": "a"}).name
    'air,host=a,site=north'
    """
    pairs = [f"{key}={tags[key]}" for key in sorted(tags)]
    name = ",".join([measurement, *pairs])
    return _Series(name, {**tags, "@name": measurement})


def _unescape(text: str) -> str:
    if "\\" not in text:
        return text
    return _ESCAPED.sub(r"\1", text)


def _parse_value(text: str) -> float | str | bool:
    number = _NUMBER.fullmatch(text)
    if number:
        return float(number["integer"] or text)
    if text.startswith('"'):
        return _ESCAPED_IN_STRING.sub(r"\1", text[1:-1])
    if text in _TRUE:
        return True
    if text in _FALSE:
        return False
    raise Unreadable("not_line_protocol", f'"{text[:40]}" is no field value; put text in double quotes')
