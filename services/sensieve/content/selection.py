"""Finishes each reading's score, and selects the *candidates*: the readings that go on to the context stage."""

import numpy as np

from sensieve.content.tables import Tables
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.protocol.news import NO_EVENT
from sensieve.protocol.scored import CALM_READINGS, NO_HISTORY, residual
from sensieve.protocol.signals import STUCK
from sensieve.protocol.summaries import MOVED_SIGMAS
from sensieve.scoring.order import finish_content_score

NEAR_FLAG = 0.5  # readings go on from well below a score of 1, so that context can raise a score as well as lower it


@kernel
def select(tables: Tables, seasonal: Array, rows: Array, readings: Array, sample_every: int, forward: Array) -> None:
    """Finish the score of each reading, and set `forward` for those that are candidates.

    `rows` has each reading's sensor. `seasonal` tells for each detector whether it knows the time of week.
    """
    sensors = tables.sensors
    rules = tables.rules
    for i in range(len(readings)):
        sensor = sensors[rows[i]]
        reading = readings[i]
        was_stuck = sensor.stuck
        finish_content_score(sensor, rules[sensor.rule], reading)
        if reading.muted:
            continue
        reading.flagged = reading.score >= 1

        # The context stage must hear when a sensor gets stuck or unstuck, when it shifts, and each covariate.
        if sensor.stuck != was_stuck or reading.event != NO_EVENT or reading.shared:
            forward[i] = True
        if reading.signal == STUCK:
            continue

        # It must have each reading that may be part of a fleet-wide event.
        if _mark_as_peer(reading, seasonal[reading.detector]):
            forward[i] = True

        # Its profiles learn from all high scores and a sample of the rest. The weight makes up for the sampling.
        if reading.score >= NEAR_FLAG:
            reading.weight = 1
            sensor.follow_up = reading.count + CALM_READINGS
        elif _is_sampled(reading.id_hash, reading.count, sample_every) and (reading.warm or sensor.follow_up):
            reading.weight = sample_every
        if reading.weight:
            forward[i] = True

        # And it needs a calm reading with which to end an incident.
        if reading.count == sensor.follow_up:
            forward[i] = True


@helper
def _mark_as_peer(reading: Row, is_seasonal: bool) -> bool:
    """Set `peer` and `moved`. Return whether the reading is far from its usual value."""
    knows_its_usual = is_seasonal or reading.history != NO_HISTORY
    reading.peer = reading.warm and not reading.shared and knows_its_usual
    if not reading.peer:
        return False
    if abs(residual(reading)) >= MOVED_SIGMAS:
        reading.moved = 1 if residual(reading) > 0 else -1
        return True
    if is_seasonal and reading.score >= 1:
        reading.moved = 1 if reading.deviation > 0 else -1
    return False


@helper
def _is_sampled(id_hash: np.uint64, count: int, every: int) -> bool:
    """The random context check of Hayes and Capretz (2015): one reading in each run of `every`.

    SplitMix64 of the sensor and the run picks it, so that a replay picks the same.
    """
    mixed = id_hash + np.uint64(count // every) * np.uint64(0x9E3779B97F4A7C15)
    mixed = (mixed ^ (mixed >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed = (mixed ^ (mixed >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    mixed = mixed ^ (mixed >> np.uint64(31))
    return bool(mixed % np.uint64(every) == np.uint64(count % every))
