"""The keys of the configuration file; docs/reference/configuration.md describes them."""

import math
import operator
import re
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct, field

from sensieve.core.times import SECOND, find_zone, parse_duration

DEFAULT_DETECTOR = "auto"
WIND = "wind_speed"  # the covariate of power-curve, unless its rule names another
MAX_COVARIATES = 4  # a cell's Gaussian grows with the square of this
PEAK_DENSITY = 0.3989  # of the standard normal; no reading is likelier
MAPPING_KEYS = ("sensor", "values", "time", "time_format", "each", "context")
PLACEHOLDER = r"\{([^{}]+)\}"
TIME_UNITS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
COMPARISONS = {
    ">": operator.gt,
    ">=": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
}
MACHINE_DETECTORS = ("pca", "kica-pca", "iforest", "eif")  # and auto, which sensors have too
OWN_TOPICS = ("readings", "rekeyed", "candidates", "alerts", "cleansed", "rejected")

Positive = Annotated[float, Meta(gt=0, le=1e6)]
Sensitivity = Annotated[float, Meta(ge=0.01, le=100)]
Count = Annotated[int, Meta(ge=1, le=10**9)]


class _Section(Struct, forbid_unknown_fields=True, kw_only=True):
    def _check_durations(self, *keys: str) -> None:
        for key in keys:
            if isinstance(text := getattr(self, key), str):
                try:
                    parse_duration(text)
                except ValueError as error:
                    raise ValueError(f"{key}: {error}") from None


class Rule(_Section):
    """One `[[sensors]]` table. What it leaves out is the detector's own default."""

    match: str = "*"
    detector: str = DEFAULT_DETECTOR
    covariates: Annotated[list[str], Meta(max_length=MAX_COVARIATES)] | None = None
    threshold: Positive | None = None
    probability: Annotated[float, Meta(gt=0, lt=PEAK_DENSITY)] | None = None
    warmup: Count | str | None = None
    memory: str | None = None
    band: Literal["adaptive", "fixed"] | None = None
    robust: bool | None = None
    closed_loop: bool | None = None
    kernel: Literal["linear", "polynomial", "rbf", "wavelet", "combined"] | None = None
    trends: bool | None = None
    optimiser: Literal["msta", "sta", "gradient"] | None = None
    refit: Count | None = None
    curve: str | None = None
    cut_out: Positive | None = None
    cleanse: bool | None = None
    sensitivity: Sensitivity | None = None
    min_deviation: Annotated[float, Meta(ge=0)] = 0.0
    direction: Literal["both", "up", "down"] = "both"
    min: float = -math.inf
    max: float = math.inf
    missing: list[float] | None = None
    cumulative: bool | None = None
    stuck_after: Count | Literal["never"] | None = None
    silent_after: str | None = None
    expire_after: str = "40d"  # more than a month, so that monthly meters stay

    def __post_init__(self) -> None:
        self._check_durations("warmup", "memory", "expire_after")
        if self.silent_after != "never":
            self._check_durations("silent_after")
        if not self.min < self.max:
            raise ValueError("min must be below max")
        if self.threshold is not None and self.probability is not None:
            raise ValueError("threshold and probability say the same thing; keep one")


class Condition(NamedTuple):
    channel: str
    comparison: str
    bound: float

    def holds(self, value: float) -> bool:
        return bool(COMPARISONS[self.comparison](value, self.bound))


class MachineRule(_Section, dict=True):
    """One `[[machines]]` table."""

    name: Annotated[str, Meta(min_length=1, max_length=256)]
    channels: Annotated[list[str], Meta(min_length=1)] = field(default_factory=lambda: ["*"])
    detector: str = DEFAULT_DETECTOR
    warmup: Count | str = 400
    when: str | None = None
    refit: str = "7d"
    memory: str = "90d"
    sensitivity: Sensitivity | None = None
    contamination: Annotated[float, Meta(gt=0, lt=0.5)] | None = None
    trees: Annotated[int, Meta(ge=1, le=2000)] | None = None
    samples: Annotated[int, Meta(ge=2, le=4096)] | None = None
    silent_after: str | None = None
    expire_after: str = "400d"  # its model outlives a season at rest

    def __post_init__(self) -> None:
        optional = (key for key in ("refit", "silent_after") if getattr(self, key) != "never")
        self._check_durations("warmup", "memory", "expire_after", *optional)
        if self.when is not None and self.condition is None:
            raise ValueError('when: compare a channel with a number, as in "power > 0"')

    @cached_property
    def condition(self) -> Condition | None:
        parts = re.fullmatch(
            r"\s*(.+?)\s*([<>]=?|[=!]=)\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*", self.when or ""
        )
        return Condition(parts[1], parts[2], float(parts[3])) if parts else None

    @property
    def is_pattern(self) -> bool:
        return any(mark in self.name for mark in "*?")

    def takes(self, channel: str) -> bool:
        """A name such as "Power [kW]" is no glob, though it looks like one."""
        needed = self.condition is not None and channel == self.condition.channel
        return needed or channel in self.channels or any(fnmatchcase(channel, glob) for glob in self.channels)


class Source(_Section):
    """One `[[sources]]` table: topics that others write, and how to find the readings in their records."""

    topic: str
    format: Literal["sensieve", "json", "influx", "telegraf", "senml", "avro", "json-schema"] = "sensieve"
    sensor: str | None = None
    values: list[str] | None = None
    time: str | None = None
    time_format: str | None = None
    each: str | None = None
    context: dict[str, str] | None = None
    rekey: bool = True
    lateness: str | None = None

    def __post_init__(self) -> None:
        if self.lateness in ("0s", "0"):
            self.lateness = None
        self._check_durations("lateness")
        if not re.fullmatch(r"[A-Za-z0-9._*?\[\]!-]{1,249}", self.topic):
            raise ValueError(f'topic: "{self.topic}" is neither a name nor a glob such as "plant.*"')
        unused = MAPPING_KEYS if self.format == "sensieve" else () if self.is_document else ("each",)
        if key := next((key for key in unused if getattr(self, key) is not None), None):
            raise ValueError(f'{key} means nothing in the format "{self.format}"; set format = "json"')
        if self.sensor is not None and (not self.sensor or re.search("[{}]", re.sub(PLACEHOLDER, "", self.sensor))):
            raise ValueError('sensor: give a field, or a template such as "{plant}/{device.id}"')
        if self.time_format is not None and self.time_format not in TIME_UNITS and "%" not in self.time_format:
            raise ValueError("time_format: give s, ms, us, ns, or a pattern such as %d.%m.%Y %H:%M")
        if self.values == []:
            raise ValueError("values: name at least one field, or leave it out")
        if not self.rekey and (self.lateness or self.is_pattern):
            raise ValueError("lateness and topic patterns need re-keying; leave out rekey = false")

    @property
    def is_pattern(self) -> bool:
        return any(mark in self.topic for mark in "*?[")

    @property
    def is_document(self) -> bool:
        """Its records have no fixed shape."""
        return self.format in ("json", "avro", "json-schema")

    @property
    def delay(self) -> int:
        return parse_duration(self.lateness) if self.lateness else 0


class ContextSection(_Section):
    enabled: bool = True
    threshold: Positive = 4.5  # a little over the detectors' own, as a cell's spread rests on fewer readings
    profiles: Annotated[int, Meta(ge=1, le=64)] | None = None
    refresh: str = "14d"
    sample_every: Count = 8
    peer_wait: str = "10s"

    def __post_init__(self) -> None:
        self._check_durations("refresh", "peer_wait")


class LimitsSection(_Section):
    """In each partition."""

    sensors: Count = 1_000_000
    fleets: Count = 100_000
    machines: Count = 10_000


class Access(_Section):
    """How to log in to a server. Passwords themselves are never settings; see credentials.py."""

    user: str | None = None
    password_file: str | None = None
    ca_file: str | None = None
    cert_file: str | None = None
    key_file: str | None = None
    key_password_file: str | None = None


class KafkaSection(Access, kw_only=True):
    servers: str = "127.0.0.1:9092"
    partitions: Annotated[int, Meta(ge=1, le=10_000)] = 4
    session_timeout: str = "10s"
    tls: bool = False
    sasl: str | None = None

    def __post_init__(self) -> None:
        self._check_durations("session_timeout")
        if not SECOND <= parse_duration(self.session_timeout) <= 30 * SECOND:
            raise ValueError("session_timeout must be from 1s to 30s")


class RedisSection(Access, kw_only=True):
    url: str = "redis://127.0.0.1:6379/0"
    checkpoint_every: str = "2s"
    checkpoint_rate: Positive = 50.0  # MB a second

    def __post_init__(self) -> None:
        self._check_durations("checkpoint_every")


class RegistrySection(Access, kw_only=True):
    url: str | None = None


class ReceiverSettings(Access, kw_only=True):
    """One `[[receivers]]` table."""

    kind: Literal["alertmanager", "webhook"]
    url: str
    name: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_-]{1,40}\Z")] | None = None
    secret_file: str | None = None
    labels: dict[Annotated[str, Meta(pattern=r"^[a-zA-Z_][a-zA-Z0-9_]*\Z")], str] | None = None
    resend: str | None = None
    hold: str | None = None

    def __post_init__(self) -> None:
        self._check_durations("resend", "hold")
        unused = ("labels", "resend", "hold") if self.kind == "webhook" else ("secret_file",)
        if key := next((key for key in unused if getattr(self, key) is not None), None):
            raise ValueError(f'{key} means nothing to the kind "{self.kind}"')


class Settings(_Section):
    """The file's keys."""

    timezone: str = "UTC"
    prefix: str = "sensieve"
    holidays: str | None = None
    calendar: str | None = None
    sensitivity: Sensitivity = 1.0
    missing: list[float] = field(default_factory=list)
    watch: list[str] = field(default_factory=list)
    receivers: list[ReceiverSettings] = field(default_factory=list)
    sensors: list[Rule] = field(default_factory=list)
    machines: list[MachineRule] = field(default_factory=list)
    sources: list[Source] = field(default_factory=list)
    context: ContextSection = field(default_factory=ContextSection)
    limits: LimitsSection = field(default_factory=LimitsSection)
    kafka: KafkaSection = field(default_factory=KafkaSection)
    redis: RedisSection = field(default_factory=RedisSection)
    registry: RegistrySection = field(default_factory=RegistrySection)

    def __post_init__(self) -> None:
        find_zone(self.timezone)
        if len(self.sources) > 1 and not all(source.rekey for source in self.sources):
            raise ValueError("rekey = false is for a lone source, since the workers then read just that topic")

    @property
    def published(self) -> str:
        return f"{self.prefix}.readings"

    @property
    def in_place(self) -> Source | None:
        """The source that the content workers read as it is."""
        return next((source for source in self.sources if not source.rekey), None)

    @property
    def input_topic(self) -> str:
        """What the content stage reads."""
        if self.in_place:
            return self.in_place.topic
        relayed = any(source.topic == self.published for source in self.sources)
        return f"{self.prefix}.rekeyed" if relayed else self.published

    def source_of(self, topic: str) -> Source | None:
        """The first that matches. A pattern takes in neither Kafka's own topics nor ours."""
        internal = topic.startswith("_") or topic in (f"{self.prefix}.{name}" for name in OWN_TOPICS)
        return next(
            (each for each in self.sources if topic == each.topic or (not internal and fnmatchcase(topic, each.topic))),
            None,
        )
