"""The configuration's rules as rows that kernels read, and what they do to any detector's verdict."""

from collections.abc import Sequence

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array
from sensieve.core.times import NEVER, parse_duration
from sensieve.detectors.base import BatchDetector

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


def as_rows(rules: Sequence[Rule], detectors: Sequence[BatchDetector]) -> Array:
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
