"""Which readings the content stage accepts, and which of those it forwards."""

import math

import numpy as np

from sensieve.candidates import CALM_READINGS
from sensieve.compiled import Array, kernel
from sensieve.records import LARGEST_VALUE

NEAR_FLAG = 0.5  # forward well below a score of 1, so that context can raise a score as well as lower it

SKIP_CAUSES = ("missing", "duplicate", "late")
MISSING, DUPLICATE, LATE = range(len(SKIP_CAUSES))

FIELDS = [
    ("id_hash", "u8"),
    ("time", "i8"),  # of the latest accepted reading
    ("count", "i8"),
    ("learning_time", "i8"),  # when the present detector began
    ("learning_count", "i8"),
    ("warm", "?"),
    ("follow_up", "i8"),  # the count of the reading that can end an incident
    ("rule", "i4"),
    ("zone", "i4"),
    ("fleet", "i4"),
    ("detector", "u1"),
    ("slot", "i8"),  # the row in the detector's table
]


@kernel
def accept(
    sensors: Array,
    rows: Array,
    times: Array,
    values: Array,
    warmup_readings: Array,
    warmup_times: Array,
    readings: Array,
    taken: Array,
    skipped: Array,
) -> int:
    """Start a row of `readings` for each usable one, note its index in `taken`, and return their number."""
    accepted = 0
    for i in range(len(rows)):
        sensor = sensors[rows[i]]
        if not abs(values[i]) <= LARGEST_VALUE:
            skipped[MISSING] += 1
            continue
        if sensor.count and times[i] <= sensor.time:
            skipped[DUPLICATE if times[i] == sensor.time else LATE] += 1
            continue
        if sensor.learning_count == 0:
            sensor.learning_time = times[i]
        sensor.warm = sensor.warm or (
            sensor.learning_count >= warmup_readings[sensor.rule]
            and times[i] - sensor.learning_time >= warmup_times[sensor.rule]
        )
        sensor.time = times[i]
        sensor.count += 1
        sensor.learning_count += 1
        reading = readings[accepted]
        reading.time, reading.value, reading.count = times[i], values[i], sensor.count
        reading.id_hash, reading.detector, reading.warm = sensor.id_hash, sensor.detector, sensor.warm
        reading.expected = reading.scale = reading.band = reading.score = math.nan
        taken[accepted] = i
        accepted += 1
    return accepted


@kernel
def select(sensors: Array, rows: Array, readings: Array, sample_every: int, forward: Array) -> None:
    """Mark the candidates, and weigh each by the inverse of its chance, so that training is unbiased."""
    for i in range(len(readings)):
        sensor, reading = sensors[rows[i]], readings[i]
        if not reading.warm:
            continue
        if reading.score >= NEAR_FLAG:
            reading.weight = 1
            sensor.follow_up = reading.count + CALM_READINGS
        elif _sampled(reading.id_hash, reading.count, sample_every):
            reading.weight = sample_every
        if reading.weight or reading.count == sensor.follow_up:
            forward[i] = True


@kernel
def _sampled(id_hash: np.uint64, count: int, every: int) -> bool:
    """The paper's random context check: one reading in each run of `every`, picked by SplitMix64."""
    x = id_hash + np.uint64(count // every) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return bool((x ^ (x >> np.uint64(31))) % np.uint64(every) == np.uint64(count % every))
