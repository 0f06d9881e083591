"""The configuration's rules as rows that kernels read, and what they do to any detector's verdict."""

import math
from collections.abc import Sequence

import numpy as np

from sensieve.candidates import LIMIT
from sensieve.compiled import Array, Row, helper
from sensieve.config.settings import Rule
from sensieve.detectors.base import LARGEST_SCORE, Detector
from sensieve.times import NEVER, parse_duration

LEARNED = 0  # for `stuck_after` and `silent_after`: from the sensor's own past
GAUGE, CUMULATIVE, UNDECIDED = range(3)

RULE = np.dtype(
    [
        ("warmup_readings", "i8"),
        ("warmup_time", "i8"),
        ("least_deviation", "f8"),
        ("direction", "i1"),
        ("lowest", "f8"),
        ("highest", "f8"),
        ("joins", "?"),
        ("cleanses", "?"),
        ("meter", "u1"),
        ("stuck_after", "i8"),
        ("silent_after", "i8"),
        ("expire_after", "i8"),
    ]
)


def as_rows(rules: Sequence[Rule], detectors: Sequence[Detector]) -> Array:
    rows = [
        (
            detector.warmup_readings,
            detector.warmup_time,
            rule.min_deviation,
            {"up": 1, "down": -1, "both": 0}[rule.direction],
            rule.min,
            rule.max,
            bool(rule.covariates) and not detector.covariate,
            detector.cleanses,
            {True: CUMULATIVE, False: GAUGE, None: UNDECIDED if detector.finds_meters else GAUGE}[rule.cumulative],
            NEVER if rule.stuck_after == "never" else rule.stuck_after or (LEARNED if detector.finds_stuck else NEVER),
            NEVER
            if rule.silent_after == "never"
            else parse_duration(rule.silent_after)
            if rule.silent_after
            else LEARNED,
            parse_duration(rule.expire_after),
        )
        for rule, detector in zip(rules, detectors, strict=True)
    ]
    return np.array(rows, RULE)


@helper
def apply_limits(rule: Row, reading: Row) -> None:
    """A hard limit holds from the first reading on, whatever has been learned."""
    excess = max(reading.value - rule.highest, rule.lowest - reading.value)
    if excess > 0:
        size = reading.upper - reading.lower if reading.warm else abs(reading.value) + excess
        score = min(1 + excess / size, LARGEST_SCORE)
        reading.score = score if math.isnan(reading.score) else max(score, reading.score)
        reading.signal, reading.lower, reading.upper = LIMIT, rule.lowest, rule.highest
