"""The one interface of all detectors."""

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
from sensieve.core.times import parse_duration

RELATIVE_FLOOR = 1e-12  # of a scale, against the level: just above rounding error
ABSOLUTE_FLOOR = 1e-30


class BatchDetector(ABC):
    """Scores the sensors of one rule. It holds settings only; what it learns is in its state rows."""

    name: ClassVar[str]
    state: ClassVar[np.dtype[Any]]  # one row per sensor, all zeros before its first reading
    migrations: ClassVar[Sequence[Migration]] = ()  # from each layout of `state` that a release has stored
    default_warmup: ClassVar[int]
    least_warmup: ClassVar[int] = 2  # the fewest readings that have a spread
    default_sigmas: ClassVar[float]
    default_memory: ClassVar[str]
    finds_meters: ClassVar[bool] = False  # a sensor that only rises is taken as cumulative, unless its rule says
    seasonal: ClassVar[bool] = False  # it knows the time of week, and sets `usual` itself
    finds_stuck: ClassVar[bool] = True
    covariate: ClassVar[str] = ""  # the usual name of one that it takes itself
    for_load: ClassVar[bool] = False  # it cleanses unless its rule says not to, and learns nothing beyond the limits
    slow_to_fit: ClassVar[bool] = False
    options: ClassVar[tuple[str, ...]] = ()  # of the rule's keys that only some detectors have
    variant = 0  # tells apart detectors that share an entry of the registry

    def __init__(self, rule: Rule) -> None:
        self.start: Starter = when_needed  # for its fits
        warmup = self.default_warmup if rule.warmup is None else rule.warmup
        self.warmup_readings = max(self.least_warmup, warmup if isinstance(warmup, int) else 0)
        self.warmup_time = 0 if isinstance(warmup, int) else parse_duration(warmup)
        self.memory = float(parse_duration(rule.memory or self.default_memory))
        self.sigmas = rule.threshold or self.default_sigmas
        if rule.probability is not None:
            # p(x) < ε solved for the standardised reading, so that ε does not depend on the sensor's unit.
            self.sigmas = math.sqrt(-2 * math.log(rule.probability * math.sqrt(2 * math.pi)))
        self.sigmas /= rule.sensitivity or 1.0
        self.cleanses = self.for_load if rule.cleanse is None else rule.cleanse

    @staticmethod
    def variant_of(name: str) -> int:
        """Stands for the name in rows. Unlike a place in a list, it does not change when another is added."""
        return zlib.crc32(name.encode())

    @classmethod
    def state_for(cls, used: Iterable["BatchDetector"]) -> np.dtype[Any]:
        """The row that serves these detectors."""
        return cls.state

    def fits(self, states: Array, slots: Array) -> Array | bool:
        """Whether it can go on from each of these rows, which were stored under other settings."""
        return True

    @staticmethod
    @abstractmethod
    def baseline(state: Row) -> dict[str, float]:
        """What a sensor's state row has learned, in a few named numbers for `sensieve explain`."""

    @abstractmethod
    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        """For each `i` in `chosen`, in order: judge `readings[i]` by `states[slots[i]]`, then learn from it.

        `readings` holds `SCORED` rows with finite values. For a `warm` one, set `expected`, `lower`, `upper`,
        `scale`, `deviation` and `score` to finite numbers. Learn nothing from a `frozen` one.
        A `probe` is warm, and asks what would be expected at its time: set `expected`, and change no state at all.
        """


@helper
def steps_since(last_time: int, cadence: float, time: int, most: int) -> tuple[int, float]:
    """How many readings' time has passed, from 1 to `most`, and the length of each. Any earlier ones are left out."""
    steps = (time - last_time) / cadence if cadence else 1.0
    return (most, cadence) if steps > most else (max(round(steps), 1), (time - last_time) / max(round(steps), 1))


@helper
def least_scale(level: float) -> float:
    """Keeps a constant signal's scores finite."""
    return max(RELATIVE_FLOOR * abs(level), ABSOLUTE_FLOOR)
