"""The configuration's rules as rows that kernels read: `rule.lowest`, `rule.silent_after`.

CONTRIBUTING.md has the recipe for adding a setting.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array
from sensieve.core.times import NEVER, parse_duration
from sensieve.detectors.base import BatchDetector

LEARNED = 0  # as `stuck_after` or `silent_after`: the limit comes from the sensor's own past

# The values of `meter`.
GAUGE = 0
CUMULATIVE = 1
UNDECIDED = 2  # each sensor's readings will tell

DIRECTIONS = {"up": 1, "down": -1, "both": 0}


class Column(NamedTuple):
    """One field of a rule's row."""

    name: str
    kind: str  # its numpy type
    value: Callable[[Rule, BatchDetector], float]


def _meter(rule: Rule, detector: BatchDetector) -> int:
    if rule.cumulative is None:
        return UNDECIDED if detector.finds_meters else GAUGE
    return CUMULATIVE if rule.cumulative else GAUGE


def _stuck_after(rule: Rule, detector: BatchDetector) -> int:
    if rule.stuck_after is None:
        return LEARNED if detector.finds_stuck else NEVER
    return NEVER if rule.stuck_after == "never" else rule.stuck_after


def _silent_after(rule: Rule, _: BatchDetector) -> int:
    if rule.silent_after is None:
        return LEARNED
    return NEVER if rule.silent_after == "never" else parse_duration(rule.silent_after)


# These rows are made anew from the configuration at every start. They are not stored, and so need no migrations.
COLUMNS = (
    Column("warmup_readings", "i8", lambda _, detector: detector.warmup_readings),
    Column("warmup_time", "i8", lambda _, detector: detector.warmup_time),
    Column("least_deviation", "f8", lambda rule, _: rule.min_deviation),
    Column("direction", "i1", lambda rule, _: DIRECTIONS[rule.direction]),
    Column("lowest", "f8", lambda rule, _: rule.min),
    Column("highest", "f8", lambda rule, _: rule.max),
    Column("joins", "?", lambda rule, detector: bool(rule.covariates) and not detector.covariate),
    Column("cleanses", "?", lambda _, detector: detector.cleanses),
    Column("meter", "u1", _meter),
    Column("stuck_after", "i8", _stuck_after),
    Column("silent_after", "i8", _silent_after),
    Column("expire_after", "i8", lambda rule, _: parse_duration(rule.expire_after)),
)
RULE = np.dtype([(column.name, column.kind) for column in COLUMNS])


def as_rows(rules: Sequence[Rule], detectors: Sequence[BatchDetector]) -> Array:
    """Return a RULE row for each rule and its detector."""
    rows = np.zeros(len(rules), RULE)
    for row, rule, detector in zip(rows, rules, detectors, strict=True):
        for column in COLUMNS:
            row[column.name] = column.value(rule, detector)
    return rows
