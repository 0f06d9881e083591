"""The keys of the configuration file; docs/reference/configuration.md describes them.

The tables of sources and of servers have modules of their own, and can be imported from here too.
"""

import math
import operator
import re
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, field

from sensieve.config.section import Count, Positive, Section, Sensitivity
from sensieve.config.servers import Access as Access
from sensieve.config.servers import KafkaSection as KafkaSection
from sensieve.config.servers import ReceiverSettings as ReceiverSettings
from sensieve.config.servers import RedisSection as RedisSection
from sensieve.config.servers import RegistrySection as RegistrySection
from sensieve.config.sources import PLACEHOLDER as PLACEHOLDER
from sensieve.config.sources import TIME_UNITS as TIME_UNITS
from sensieve.config.sources import Source as Source
from sensieve.core.times import find_zone

DEFAULT_DETECTOR = "auto"
MACHINE_DETECTORS = ("pca", "kica-pca", "iforest", "eif")  # and auto, which sensors have too
WIND = "wind_speed"  # the covariate of power-curve, unless its rule names another
MAX_COVARIATES = 4  # a cell's Gaussian grows with the square of this
PEAK_DENSITY = 0.3989  # of the standard normal; no reading is likelier

# Our topics, each after the prefix and a dot.
WORKERS_TOPICS = ("rekeyed", "candidates", "alerts", "cleansed", "rejected")  # that only the workers write
OWN_TOPICS = ("readings", *WORKERS_TOPICS)

COMPARISONS = {
    ">": operator.gt,
    ">=": operator.ge,
    "<": operator.lt,
    "<=": operator.le,
    "==": operator.eq,
    "!=": operator.ne,
}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_CONDITION = rf"\s*(?P<channel>.+?)\s*(?P<comparison>[<>]=?|[=!]=)\s*(?P<bound>{_NUMBER})\s*"


class Rule(Section):
    """One `[[sensors]]` table. What it leaves out is the detector's own default."""

    match: str = "*"  # a glob on the sensor's id; the first rule that matches is the sensor's only one
    detector: str = DEFAULT_DETECTOR  # the name of the detector that scores its readings

    # Keys that the detector reads. Not every detector has each.
    covariates: Annotated[list[str], Meta(max_length=MAX_COVARIATES)] | None = None  # what the value depends on
    threshold: Positive | None = None  # the deviation that scores 1, mostly in standard deviations
    probability: Annotated[float, Meta(gt=0, lt=PEAK_DENSITY)] | None = None  # the threshold, as a normal density
    warmup: Count | str | None = None  # readings, or a duration, before the first score
    memory: str | None = None  # a duration: how long the past counts
    band: Literal["adaptive", "fixed"] | None = None  # load detectors: in standard deviations, or a share of the load
    robust: bool | None = None  # vanilla and drm: whether a fit gives outliers less weight, by Tukey's bisquare
    closed_loop: bool | None = None  # load detectors: whether the model learns its forecast in place of a flagged load
    kernel: Literal["linear", "polynomial", "rbf", "wavelet", "combined"] | None = None  # svr: its kernel function
    trends: bool | None = None  # svr: whether each trend has a model of its own
    optimiser: Literal["msta", "sta", "gradient"] | None = None  # gpr: how its hyperparameters are found
    refit: Count | None = None  # svr and gpr: the most readings between fits
    curve: str | None = None  # power-curve: the file with the maker's table
    cut_out: Positive | None = None  # power-curve: the wind speed at which the turbine stops

    # Keys that hold for every detector.
    cleanse: bool | None = None  # whether flagged and missing readings are replaced, and the next is forecast
    sensitivity: Sensitivity | None = None  # multiplies every score; by default, that of `Settings`
    min_deviation: Annotated[float, Meta(ge=0)] = 0.0  # a smaller deviation never alerts; in the sensor's unit
    direction: Literal["both", "up", "down"] = "both"  # only deviations this way alert
    min: float = -math.inf  # a hard limit: a lower value alerts from the first reading
    max: float = math.inf  # a hard limit: so does a higher one
    missing: list[float] | None = None  # values that stand for no reading; by default, those of `Settings`
    cumulative: bool | None = None  # whether the value is a meter's register; by default, auto finds out
    stuck_after: Count | Literal["never"] | None = None  # repeats of one value that alert; by default, learned
    silent_after: str | None = None  # how long a silence alerts, or "never"; by default, learned
    expire_after: str = "40d"  # the silence after which it is forgotten; over a month, so that monthly meters stay

    def __post_init__(self) -> None:
        self._check_durations("warmup", "memory", "expire_after")
        if self.silent_after != "never":
            self._check_durations("silent_after")
        if not self.min < self.max:  # which refuses NaN too
            raise ValueError("min must be below max")
        if self.threshold is not None and self.probability is not None:
            raise ValueError("threshold and probability say the same thing; keep one")


class Condition(NamedTuple):
    """A machine's `when`: a channel compared with a number.

    >>> condition = MachineRule(name="pump", when="power > 0").condition
    >>> condition
    Condition(channel='power', comparison='>', bound=0.0)
    >>> condition.holds(7.5)
    True
    """

    channel: str
    comparison: str  # one of COMPARISONS
    bound: float

    def holds(self, value: float) -> bool:
        compare = COMPARISONS[self.comparison]
        return bool(compare(value, self.bound))


class MachineRule(Section, dict=True):
    """One `[[machines]]` table; docs/learning/machines.md describes it. A *row* is all its channels at one time."""

    name: Annotated[str, Meta(min_length=1, max_length=256)]  # a name or a glob; the first rule that matches counts
    # Names or globs of the channels that are judged together. The machine's other sensors are judged alone.
    channels: Annotated[list[str], Meta(min_length=1)] = field(default_factory=lambda: ["*"])
    detector: str = DEFAULT_DETECTOR  # or one of MACHINE_DETECTORS
    warmup: Count | str = 400  # rows, or a duration, before the first score
    when: str | None = None  # only rows that meet this condition count, as in "power > 0"
    refit: str = "7d"  # the longest time between fits, or "never"
    memory: str = "90d"  # how far back a fit looks
    sensitivity: Sensitivity | None = None  # multiplies every score; by default, that of `Settings`
    contamination: Annotated[float, Meta(gt=0, lt=0.5)] | None = None  # the share of training rows that is flagged
    trees: Annotated[int, Meta(ge=1, le=2000)] | None = None  # forests: the number of trees
    samples: Annotated[int, Meta(ge=2, le=4096)] | None = None  # forests: the rows that each tree is grown from
    silent_after: str | None = None  # how long a silence of the whole machine alerts, or "never"; by default, learned
    expire_after: str = "400d"  # the silence after which it is forgotten; its model outlives a season at rest

    def __post_init__(self) -> None:
        self._check_durations("warmup", "memory", "expire_after")
        if self.refit != "never":
            self._check_durations("refit")
        if self.silent_after != "never":
            self._check_durations("silent_after")
        if self.when is not None and self.condition is None:
            raise ValueError('when: compare a channel with a number, as in "power > 0"')

    @cached_property
    def condition(self) -> Condition | None:
        """`when`, taken apart."""
        parts = re.fullmatch(_CONDITION, self.when or "")
        if not parts:
            return None
        return Condition(parts["channel"], parts["comparison"], float(parts["bound"]))

    @property
    def is_pattern(self) -> bool:
        """Whether `name` is a glob."""
        return any(mark in self.name for mark in "*?")

    def takes(self, channel: str) -> bool:
        """Tell whether the machine needs this channel, for its model or for its condition."""
        if self.condition is not None and channel == self.condition.channel:
            return True
        if channel in self.channels:  # a name such as "Power [kW]" is no glob, though it looks like one
            return True
        return any(fnmatchcase(channel, glob) for glob in self.channels)


class ContextSection(Section):
    """The `[context]` table."""

    enabled: bool = True  # with false, the context stage only merges flags into incidents
    threshold: Positive = 4.5  # a little over the detectors' own, as a cell's spread rests on fewer readings
    profiles: Annotated[int, Meta(ge=1, le=64)] | None = None  # in each fleet; by default, found from the data
    refresh: str = "14d"  # the longest event time between regroupings
    sample_every: Count = 8  # one unflagged reading in this many gets the random check
    peer_wait: str = "10s"  # how long a candidate waits for idle partitions

    def __post_init__(self) -> None:
        self._check_durations("refresh", "peer_wait")


class LimitsSection(Section):
    """The `[limits]` table: the most of each that one partition may have."""

    sensors: Count = 1_000_000
    fleets: Count = 100_000
    machines: Count = 10_000


class Settings(Section):
    """The whole file, as it is written. `Config` works out what follows from it for each sensor."""

    timezone: str = "UTC"  # for weekly patterns, and for stamps with no offset
    prefix: str = "sensieve"  # starts every topic, consumer group and Redis key
    holidays: str | None = None  # a country or a region, such as "DE-BY"
    calendar: str | None = None  # a file of special days
    sensitivity: Sensitivity = 1.0  # multiplies every score
    missing: list[float] = field(default_factory=list)  # values that stand for no reading
    watch: list[str] = field(default_factory=list)  # sensors or globs that always have series in the metrics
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
        if len(self.sources) > 1 and self.in_place:
            raise ValueError("rekey = false is for a lone source, since the workers then read just that topic")

    @property
    def published_topic(self) -> str:
        """The topic that readings in our own format are sent to."""
        return f"{self.prefix}.readings"

    @property
    def in_place(self) -> Source | None:
        """The source that the content workers read as it is."""
        return next((source for source in self.sources if not source.rekey), None)

    @property
    def input_topic(self) -> str:
        """The topic that the content stage reads."""
        if self.in_place:
            return self.in_place.topic
        published_is_a_source = any(source.topic == self.published_topic for source in self.sources)
        return f"{self.prefix}.rekeyed" if published_is_a_source else self.published_topic

    def source_of(self, topic: str) -> Source | None:
        """Return the first source that matches this topic. A pattern takes in neither Kafka's own topics nor ours."""
        own_topics = [f"{self.prefix}.{name}" for name in OWN_TOPICS]
        is_internal = topic.startswith("_") or topic in own_topics
        for source in self.sources:
            if topic == source.topic or (not is_internal and fnmatchcase(topic, source.topic)):
                return source
        return None
