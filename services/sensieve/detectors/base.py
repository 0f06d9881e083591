"""The one interface of all detectors."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from sensieve.compiled import Array
from sensieve.config import Rule
from sensieve.times import parse_duration

LARGEST_SCORE = 1e9  # scores stay finite, whatever a sensor sends


class Detector(ABC):
    """Scores the sensors of one rule. It holds settings only; what it learns is in its state rows."""

    name: ClassVar[str]
    state: ClassVar[np.dtype[Any]]  # one row per sensor, all zeros before its first reading
    default_warmup: ClassVar[int]

    def __init__(self, rule: Rule) -> None:
        warmup = self.default_warmup if rule.warmup is None else rule.warmup
        # Two readings are the fewest that have a spread.
        self.warmup_readings = max(2, warmup) if isinstance(warmup, int) else 2
        self.warmup_time = 0 if isinstance(warmup, int) else parse_duration(warmup)

    @abstractmethod
    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        """For each `i` in `chosen`, in order: judge `readings[i]` by `states[slots[i]]`, then learn from it.

        `readings` holds `SCORED` rows, whose values are finite and whose times rise for each sensor.
        For a `warm` one, set `expected`, `scale`, `band` and `score` to finite numbers. Leave the others.
        """
