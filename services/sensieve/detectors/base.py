"""The interface that every built-in detector implements, and the small formulas that detectors share.

`gaussian.py` is the shortest complete example. Users implement the simpler `sensieve.Detector`; see `plugins.py`.
"""

import math
import zlib
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.background import Starter, when_needed
from sensieve.core.compiled import helper
from sensieve.core.state.migrations import Migration
from sensieve.core.times import HOUR, parse_duration

RELATIVE_FLOOR = 1e-12  # the least scale, as a share of the level: just above rounding error
ABSOLUTE_FLOOR = 1e-30  # the least scale at a level of zero


class BatchDetector(ABC):
    """Scores the readings of all sensors that match one rule, a batch at a time.

    The content stage makes an instance for each rule, gives each sensor a row of `state`, and calls `score` for each
    batch. Hard limits, stuck values, silence, peers, alerts and checkpoints are dealt with elsewhere.

    An instance has only settings. All that it learns must be in the state rows, since only they are checkpointed.
    It uses no clock and no unseeded randomness, so that a replay gives the same results.

    A subclass must set `name`, `state` and the three `default_` attributes, and implement `score` and `baseline`.
    Once it is in `detectors.REGISTRY`, tests/detectors/test_every_detector.py checks it against this contract.
    """

    name: ClassVar[str]
    """What a rule's `detector` calls it. Its state is stored under this name too, so the name never changes."""

    state: ClassVar[np.dtype[Any]]
    """The layout of one sensor's row. The row is all zeros before the first reading, and when learning restarts.

    The field names are stored. Any change to a released layout, but for its order, needs a step in `migrations`.
    """

    migrations: ClassVar[Sequence[Migration]] = ()
    """The steps that lead from each layout which a release has stored to `state`, such as `Added("gain", 1.0)`.

    Append to them only. Stored rows that they do not cover are refused. See `core/state/migrations.py`.
    """

    default_warmup: ClassVar[int]
    """How many of a sensor's readings are learned before the first is scored, unless the rule has a `warmup`."""

    least_warmup: ClassVar[int] = 2
    """The fewest such readings, whatever the rule says. Two are the fewest that have a spread."""

    default_sigmas: ClassVar[float]
    """How many standard deviations score 1, unless the rule has a `threshold` or a `probability`."""

    default_memory: ClassVar[str]
    """How long it remembers, as a duration such as "28d", unless the rule has a `memory`."""

    finds_meters: ClassVar[bool] = False
    """A sensor that only rises is taken for a cumulative meter, unless the rule sets `cumulative`.

    The detector then starts again from a zeroed row, and is given the usage per hour as `value`.
    """

    seasonal: ClassVar[bool] = False
    """It knows the time of week, and sets `reading.usual` itself.

    The context stage then only adjusts its scores. If not, a profile's prediction may replace the detector's.
    """

    finds_stuck: ClassVar[bool] = True
    """A value that repeats for unusually long counts as stuck. If not, only a rule's `stuck_after` makes it so."""

    covariate: ClassVar[str] = ""
    """The usual name of a covariate that it takes itself, such as "temperature"; empty if it takes none.

    The first of the rule's `covariates` overrides the name. The value comes from the reading's own context, and
    arrives in `reading.covariate`. That is NaN if the reading has none.
    """

    for_load: ClassVar[bool] = False
    """It cleanses unless the rule says not to, and a value beyond the rule's `min` or `max` comes to it `frozen`."""

    slow_to_fit: ClassVar[bool] = False
    """It fits a model from time to time, which it should hand to `start`. Tests give it fewer random cases."""

    options: ClassVar[tuple[str, ...]] = ()
    """Which it reads of the rule's keys that only some detectors have. A rule that sets any other is refused."""

    variant = 0
    """Tells apart detectors that share an entry of the registry, as plug-ins do. Those set it by `variant_of`."""

    # `__init__` sets the following from the rule and the defaults above.

    start: Starter
    """Begins a slow fit, and returns a function that waits for it. The content stage puts its engine's here."""

    warmup_readings: int
    """A sensor's readings are `warm` once so many have been learned, and `warmup_time` has passed."""

    warmup_time: int
    """In microseconds since the sensor's first reading."""

    memory: float
    """In microseconds. It is a time and not a count, so that it means the same at any cadence."""

    sigmas: float
    """How many standard deviations score 1. The rule's `probability` and `sensitivity` are allowed for."""

    cleanses: bool
    """Flagged and missing readings are replaced, and the next is forecast. `score` is sent probes for that."""

    def __init__(self, rule: Rule) -> None:
        """Take the settings from a rule. A subclass raises InputError for any that it cannot work with.

        Detectors are also built just to check a configuration, so this must be quick.
        """
        self.start = when_needed

        warmup = self.default_warmup if rule.warmup is None else rule.warmup
        if isinstance(warmup, int):
            self.warmup_readings = max(self.least_warmup, warmup)
            self.warmup_time = 0
        else:
            self.warmup_readings = self.least_warmup
            self.warmup_time = parse_duration(warmup)

        if rule.probability is None:
            self.sigmas = rule.threshold or self.default_sigmas
        else:
            self.sigmas = sigmas_at_density(rule.probability)
        self.sigmas /= rule.sensitivity or 1.0

        self.memory = float(parse_duration(rule.memory or self.default_memory))
        self.cleanses = self.for_load if rule.cleanse is None else rule.cleanse

    @abstractmethod
    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        """For each `i` in `chosen`, in order: judge `readings[i]` by `states[slots[i]]`, then learn from it.

        `states` has rows of `state`, and `readings` has rows of `protocol.scored.SCORED`. Change both in place, and
        keep no reference to either. Each sensor's readings come in time order, and their values are finite.
        No result may depend on where a batch ends, on the other sensors in it, or on a sensor's slot.

        Read `value`, `time`, `local`, `gap`, `cadence` and `covariate`. Three flags say what to do with a row:

        - `warm`: the warm-up is over, so judge it. From a reading that is not warm, only learn.
        - `frozen`: judge it if it is warm, but do not learn its value. A stuck sensor's readings come so.
        - `probe`: it is no reading, but asks what would be expected at its time. Set `expected`, and change no state
          at all. A probe is always warm, has no covariate, and its `value` means nothing. Probes give the
          replacements of missing readings, and the forecasts of the next.

        To judge a reading, set these to finite numbers:

        - `expected`: the prediction. It must not depend on the reading's own value.
        - `lower` and `upper`: the band of normal values.
        - `scale`: the prediction's standard deviation. It is above zero; see `least_scale`.
        - `deviation`: the signed size of what is odd, which is usually `value - expected`.
        - `score`: from 0 to `LARGEST_SCORE`. 1 or more is anomalous.
        - `usual`, if the detector is `seasonal`: the sensor's value at this time of the week.

        Two more may be set:

        - `signal`: the way in which the reading is odd, as a code from `protocol/signals.py`. It starts as SPIKE.
          It words the alert's reason, and decides what the context stage may do with the score.
        - `event`: `protocol.news.SHIFTED`, on the reading with which a lasting change is accepted as the new normal.

        `scoring/order.py` has all that happens to the score afterwards, such as the rule's `direction` and limits.
        """

    @staticmethod
    @abstractmethod
    def baseline(state: Row) -> dict[str, float]:
        """Return what one sensor's row has learned, as a few named numbers for `sensieve explain`.

        This is plain Python, so read fields by name: `state["mean"]`. It must change nothing, and must cope with a
        row that is still all zeros.
        """

    @classmethod
    def state_for(cls, used: Iterable["BatchDetector"]) -> np.dtype[Any]:
        """Return the layout of this class's table, given the detectors of all rules, which may be of any class.

        Override it only if the layout depends on the configuration. `migrations` must then cover each such change.
        """
        return cls.state

    def fits(self, states: Array, slots: Array) -> Array | bool:
        """Return whether it can go on from each of the rows `states[slots]`, or one answer for all.

        The rows are this class's, but may have been stored under other settings. A sensor whose row does not fit
        restarts its learning.
        """
        return True

    @staticmethod
    def variant_of(name: str) -> int:
        """Return the number that stands for a name in rows.

        Unlike a place in a list, it does not change when another name is added.
        """
        return zlib.crc32(name.encode())


def sigmas_at_density(probability: float) -> float:
    """Return how many standard deviations from its mean a Gaussian's density falls to `probability`.

    Hayes and Capretz (2015) flag a reading if p(x) < ε. That is solved here for the standardised reading, so that ε
    does not depend on the sensor's unit.

    >>> round(sigmas_at_density(0.05), 2)
    2.04
    >>> round(sigmas_at_density(0.0001), 2)
    4.07
    """
    share_of_peak = probability * math.sqrt(2 * math.pi)
    return math.sqrt(-2 * math.log(share_of_peak))


@helper
def least_scale(level: float) -> float:
    """Return the smallest standard deviation to judge by at this level. It keeps a constant sensor's scores finite.

    >>> least_scale(-1000.0)
    1e-09
    >>> least_scale(0.0)
    1e-30
    """
    return max(RELATIVE_FLOOR * abs(level), ABSOLUTE_FLOOR)


@helper
def steps_since(last_time: int, cadence: float, time: int, most: int) -> tuple[int, float]:
    """Divide the time since the last reading into steps of about one cadence. Return their number and their length.

    There is 1 step if no reading is missing. Here two are:

    >>> steps_since(last_time=0, cadence=60.0, time=186, most=10)
    (3, 62.0)

    Of a longer gap, only the last `most` steps count:

    >>> steps_since(last_time=0, cadence=60.0, time=6000, most=10)
    (10, 60.0)
    """
    elapsed = time - last_time
    cadences = elapsed / cadence if cadence else 1.0
    if cadences > most:
        return most, cadence
    steps = max(round(cadences), 1)
    return steps, elapsed / steps


@helper
def clip(value: float, lowest: float, highest: float) -> float:
    """Return the value, or the nearer bound if it is beyond one."""
    return min(max(value, lowest), highest)


@helper
def hour_of_day(local: int) -> int:
    """Return the hour of a local time, from 0 to 23."""
    return local // HOUR % 24
