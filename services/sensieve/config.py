"""The configuration: defaults, then the TOML file, then the environment."""

import difflib
import math
import os
import re
import tomllib
from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, get_args, get_type_hints
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Meta, Struct, field
from numpy.typing import NDArray

from sensieve.errors import InputError
from sensieve.records import Batch
from sensieve.times import SECOND, find_zone, parse_duration

DEFAULT_FILE = Path("sensieve.toml")
DEFAULT_DETECTOR = "auto"
DEFAULT_FLEET = "default"
NAMES_ARE_TEXT = ("fleet", "site", "timezone")  # attributes with a meaning; site 7 is a name, not a quantity
MAX_COVARIATES = 4  # a cell's Gaussian grows with the square of this
PEAK_DENSITY = 0.3989  # of the standard normal; no reading is likelier

Attributes = dict[str, str | float]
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

    def __post_init__(self) -> None:
        self._check_durations("checkpoint_every")


class Settings(_Section):
    """The file's keys."""

    timezone: str = "UTC"
    prefix: str = "sensieve"
    holidays: str | None = None
    calendar: str | None = None
    sensitivity: Sensitivity = 1.0
    missing: list[float] = field(default_factory=list)
    sensors: list[Rule] = field(default_factory=list)
    context: ContextSection = field(default_factory=ContextSection)
    limits: LimitsSection = field(default_factory=LimitsSection)
    kafka: KafkaSection = field(default_factory=KafkaSection)
    redis: RedisSection = field(default_factory=RedisSection)

    def __post_init__(self) -> None:
        find_zone(self.timezone)


class Config:
    """The settings and the table of sensors, with what follows from them for each sensor."""

    def __init__(
        self,
        settings: Settings | None = None,
        table: Mapping[str, Attributes] | None = None,
        detector: str | None = None,
    ) -> None:
        """`detector` replaces the detector of every rule."""
        self.settings = settings or Settings()
        self.table = table or {}
        self.rules = [
            msgspec.structs.replace(
                rule,
                detector=detector or rule.detector,
                sensitivity=rule.sensitivity or self.settings.sensitivity,
                missing=self.settings.missing if rule.missing is None else rule.missing,
            )
            for rule in (*self.settings.sensors, Rule())
        ]

    @cached_property
    def zone(self) -> ZoneInfo:
        return find_zone(self.settings.timezone)

    def rule_index(self, sensor_id: str) -> int:
        return next(i for i, rule in enumerate(self.rules) if fnmatchcase(sensor_id, rule.match))

    def as_covariate(self, sensor_id: str) -> str | None:
        """The name or pattern by which a rule takes this sensor's stream as a covariate."""
        return next(
            (name for rule in self.rules for name in rule.covariates or () if fnmatchcase(sensor_id, name)), None
        )

    def attributes(self, sensor_id: str, reported: Mapping[str, Any] | None) -> Attributes:
        """The text in a reading's context, overridden by the sensor's row in the table."""
        text = {key: value for key, value in (reported or {}).items() if isinstance(value, str)}
        return {**text, **self.table.get(sensor_id, {})}

    def without_sentinels(self, batch: Batch) -> NDArray[np.float64]:
        """The batch's values, with NaN for each that its sensor's rule calls missing."""
        values = batch.value
        for number, rule in enumerate(self.rules):
            if rule.missing and len(marked := np.flatnonzero(np.isin(values, rule.missing))):
                codes = np.unique(batch.sensor[marked]).tolist()
                ruled = [code for code in codes if self.rule_index(batch.ids[code]) == number]
                values = values.copy()
                values[marked[np.isin(batch.sensor[marked], ruled)]] = np.nan
        return values

    def zone_of(self, attributes: Attributes) -> ZoneInfo:
        name = attributes.get("timezone")
        return self.zone if name is None else find_zone(str(name))


def fleet_of(attributes: Attributes) -> str:
    return str(attributes.get("fleet") or attributes.get("site") or DEFAULT_FLEET)


def load_settings(path: Path | None) -> Settings:
    """Read `path`, or `sensieve.toml` if there is one, and apply the environment."""
    if path is None and DEFAULT_FILE.exists():
        path = DEFAULT_FILE
    settings = Settings() if path is None else _read(path)
    if path and settings.calendar:
        settings.calendar = str(path.parent / settings.calendar)
    settings.kafka.servers = os.environ.get("SENSIEVE_KAFKA") or settings.kafka.servers
    settings.redis.url = os.environ.get("SENSIEVE_REDIS") or settings.redis.url
    settings.prefix = os.environ.get("SENSIEVE_PREFIX") or settings.prefix
    for server, access in ("KAFKA", settings.kafka), ("REDIS", settings.redis):
        _override_access(server, access, path.parent if path else Path())
    settings.kafka.sasl = os.environ.get("SENSIEVE_KAFKA_SASL") or settings.kafka.sasl
    if tls := os.environ.get("SENSIEVE_KAFKA_TLS", "").lower():
        if tls not in ("true", "false", "1", "0"):
            raise InputError("SENSIEVE_KAFKA_TLS must be true or false")
        settings.kafka.tls = tls in ("true", "1")
    # Kafka's own rule for topic names, with room for the suffixes.
    if not re.fullmatch(r"[A-Za-z0-9._-]{1,200}", settings.prefix):
        raise InputError(
            f'the prefix "{settings.prefix}" cannot start a topic name; '
            "set SENSIEVE_PREFIX to letters, digits, dots, dashes and underscores"
        )
    for server in settings.kafka.servers.split(","):
        address = re.fullmatch(r"(?:[\w.-]+|\[[0-9a-fA-F:]+\]):(\d{1,5})", server.strip())
        if not address or not 0 < int(address[1]) < 2**16:
            raise InputError("the Kafka address is not host:port; set SENSIEVE_KAFKA, e.g. to 127.0.0.1:9092")
    return settings


def _override_access(server: str, access: Access, folder: Path) -> None:
    """A file named in the configuration is looked for beside it."""
    for key in Access.__struct_fields__:
        if value := os.environ.get(f"SENSIEVE_{server}_{key.upper()}"):
            setattr(access, key, value)
        elif key.endswith("_file") and (value := getattr(access, key)):
            setattr(access, key, str(folder / value))


def _read(path: Path) -> Settings:
    try:
        data = path.read_bytes()
        document = tomllib.loads(data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; check --config") from None
    except UnicodeDecodeError:
        raise InputError(f"{path}: not UTF-8 text; save it as UTF-8") from None
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path}: not valid TOML: {error}") from None
    try:
        return msgspec.convert(document, Settings)
    except msgspec.ValidationError as error:
        raise InputError(f"{path}: {_explain(str(error))}") from None


def _explain(message: str) -> str:
    """Reword msgspec's message in the file's own terms."""
    problem, _, place = message.partition(" - at `$.")
    place = place.rstrip("`")
    unknown = re.fullmatch(r"Object contains unknown field `(.*)`", problem, re.DOTALL)
    if unknown:
        section = get_type_hints(Settings)[place.partition("[")[0]] if place else Settings
        known = (get_args(section) or (section,))[0].__struct_fields__
        close = difflib.get_close_matches(unknown[1], known, n=1)
        cure = f'did you mean "{close[0]}"?' if close else f"the keys are {', '.join(known)}"
        problem = f'unknown key "{unknown[1]}"; {cure}'
    place = re.sub(r"sensors\[(\d+)\]\.?", lambda rule: f"[[sensors]] rule {int(rule[1]) + 1} ", place).strip()
    return f"{place}: {problem}" if place else problem
