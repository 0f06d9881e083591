"""The keys of a `[[sources]]` table; docs/operating/sources.md describes them."""

import re
from typing import Literal

from sensieve.config.section import Section
from sensieve.core.times import parse_duration

MAPPING_KEYS = ("sensor", "values", "time", "time_format", "each", "context")  # they say where a record has what
PLACEHOLDER = r"\{([^{}]+)\}"  # a field in a template, such as {plant}
TIME_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}  # each in nanoseconds

_TOPIC_OR_GLOB = r"[A-Za-z0-9._*?\[\]!-]{1,249}"


class Source(Section):
    """One `[[sources]]` table: topics that others write, and how to find the readings in their records."""

    topic: str  # a name or a glob
    format: Literal["sensieve", "json", "influx", "telegraf", "senml", "avro", "json-schema"] = "sensieve"
    sensor: str | None = None  # a field, or a template with fields in braces
    values: list[str] | None = None  # fields or globs
    time: str | None = None  # a field, or @kafka for the record's own timestamp
    time_format: str | None = None  # one of TIME_UNITS, or a pattern for strptime
    each: str | None = None  # the path of an array whose items are read one by one
    context: dict[str, str] | None = None  # more attributes and covariates, each with its field
    rekey: bool = True  # with false, the content workers read the topic in place
    lateness: str | None = None  # how late a reading may come

    def __post_init__(self) -> None:
        if self.lateness in ("0s", "0"):
            self.lateness = None
        self._check_durations("lateness")
        if not re.fullmatch(_TOPIC_OR_GLOB, self.topic):
            raise ValueError(f'topic: "{self.topic}" is neither a name nor a glob such as "plant.*"')
        self._check_mapping()
        if not self.rekey and (self.lateness or self.is_pattern):
            raise ValueError("lateness and topic patterns need re-keying; leave out rekey = false")

    @property
    def is_pattern(self) -> bool:
        """Whether `topic` is a glob."""
        return any(mark in self.topic for mark in "*?[")

    @property
    def is_document(self) -> bool:
        """Whether its records have no fixed shape."""
        return self.format in ("json", "avro", "json-schema")

    @property
    def delay(self) -> int:
        """`lateness` in microseconds."""
        return parse_duration(self.lateness) if self.lateness else 0

    def _check_mapping(self) -> None:
        key = self._first_set(self._meaningless_keys())
        if key:
            raise ValueError(f'{key} means nothing in the format "{self.format}"; set format = "json"')
        if self.sensor is not None and not _is_field_or_template(self.sensor):
            raise ValueError('sensor: give a field, or a template such as "{plant}/{device.id}"')
        if self.time_format is not None and self.time_format not in TIME_UNITS and "%" not in self.time_format:
            raise ValueError("time_format: give s, ms, us, ns, or a pattern such as %d.%m.%Y %H:%M")
        if self.values == []:
            raise ValueError("values: name at least one field, or leave it out")

    def _meaningless_keys(self) -> tuple[str, ...]:
        if self.format == "sensieve":
            return MAPPING_KEYS
        if self.is_document:
            return ()
        return ("each",)


def _is_field_or_template(text: str) -> bool:
    outside_placeholders = re.sub(PLACEHOLDER, "", text)
    return bool(text) and not re.search("[{}]", outside_placeholders)
