"""Inserts seeded faults of several kinds into data that has no labels, for `sensieve evaluate`."""

from dataclasses import replace

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.limits import LARGEST_VALUE
from sensieve.evaluation.events import Event
from sensieve.protocol.records import Batch

LENGTHS = {"spike": 1, "dip": 4, "offset": 24, "drift": 48, "noise": 48, "stuck": 24}  # in readings
CLEAN_SHARE = 0.3  # of each sensor's readings, left alone for it to learn from
FEWEST_CLEAN = 200
ROOM = 150  # readings that each fault needs to itself
MARGIN = ROOM // 5  # readings between a fault and either end of its stretch
READINGS_PER_FAULT = 1000
MOST_FAULTS = 30  # per sensor
FEWEST_READINGS = FEWEST_CLEAN + ROOM


def insert(readings: Batch, seed: int) -> tuple[Batch, list[Event]]:
    """Return a copy of the readings with faults in it, and those faults.

    After its clean start, each sensor's readings are cut into equal stretches, and each stretch gets one fault. The
    kinds take turns. Faults are sized by the sensor's own spread and roughness, so any unit or offset will do.
    A sensor with too few readings, or with constant ones, gets none.
    """
    random = np.random.default_rng(seed)
    values = readings.value.copy()
    kinds = random.permutation(list(LENGTHS)).tolist()
    events: list[Event] = []
    for rows in _usable_rows_by_sensor(readings):
        if len(rows) < FEWEST_READINGS:
            continue
        size = _fault_size(values[rows])
        if not size:
            continue

        sensor = int(readings.sensor[rows[0]])
        for stretch in _stretches(rows):
            kind = kinds[len(events) % len(kinds)]
            length = LENGTHS[kind]
            start = int(random.integers(MARGIN, len(stretch) - length - MARGIN))
            chosen = stretch[start : start + length]
            values[chosen] = _with_fault(kind, values[chosen], size, random)
            times = readings.time[chosen]
            events.append(Event(sensor, int(times[0]), int(times[-1]), kind))
    return replace(readings, value=values), events


def _usable_rows_by_sensor(readings: Batch) -> list[Array]:
    """Return, for each sensor, the rows of its readings that are not missing."""
    rows = np.flatnonzero(np.abs(readings.value) <= LARGEST_VALUE)
    rows = rows[np.argsort(readings.sensor[rows], kind="stable")]
    sensor_starts = np.flatnonzero(np.diff(readings.sensor[rows])) + 1
    return np.split(rows, sensor_starts)


def _stretches(rows: Array) -> list[Array]:
    """Leave out a sensor's clean start, and cut the rest of its rows into a stretch for each fault."""
    clean = max(FEWEST_CLEAN, int(CLEAN_SHARE * len(rows)))
    wanted = max(len(rows) // READINGS_PER_FAULT, len(LENGTHS))  # at least one of each kind
    room_for = (len(rows) - clean) // ROOM
    return np.array_split(rows[clean:], min(wanted, MOST_FAULTS, room_for))


def _fault_size(values: Array) -> float:
    """Return two standard deviations of the values, or six of their noise if that is more.

    The extreme half percent on each side is clipped first, so that a few glitches do not count.
    """
    low, high = np.quantile(values, [0.005, 0.995])
    clipped = np.clip(values, low, high)
    by_spread = 2 * clipped.std()
    by_noise = 6 * np.diff(clipped).std() / np.sqrt(2)  # a difference has the noise of two readings
    return float(max(by_spread, by_noise))


def _with_fault(kind: str, values: Array, size: float, random: np.random.Generator) -> Array:
    """Return these values with a fault of this kind in them."""
    if kind == "stuck":
        return np.full(len(values), values[0])

    # In sizes. Both random changes are drawn whatever the kind; drawing fewer would move every seed's later faults.
    changes = {
        "spike": 1.5,
        "dip": -1.0,
        "offset": random.choice([-0.6, 0.6]),
        "drift": np.linspace(0, 1, len(values) + 1)[1:],
        "noise": 0.5 * random.standard_normal(len(values)),
    }
    return np.asarray(values + size * changes[kind])
