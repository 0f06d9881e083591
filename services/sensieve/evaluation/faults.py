"""Inserts seeded faults of several kinds into data that has no labels."""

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
READINGS_PER_FAULT = 1000
MOST_FAULTS = 30  # per sensor
FEWEST_READINGS = FEWEST_CLEAN + ROOM


def insert(readings: Batch, seed: int) -> tuple[Batch, list[Event]]:
    """Faults are sized by each sensor's own spread and roughness, so any unit or offset will do."""
    random = np.random.default_rng(seed)
    values = readings.value.copy()
    events: list[Event] = []
    kinds = random.permutation(list(LENGTHS)).tolist()
    usable = np.flatnonzero(np.abs(values) <= LARGEST_VALUE)
    usable = usable[np.argsort(readings.sensor[usable], kind="stable")]
    for rows in np.split(usable, np.flatnonzero(np.diff(readings.sensor[usable])) + 1):
        if len(rows) < FEWEST_READINGS or not (size := _size(values[rows])):
            continue
        clean = max(FEWEST_CLEAN, int(CLEAN_SHARE * len(rows)))
        count = min(max(len(rows) // READINGS_PER_FAULT, len(kinds)), MOST_FAULTS, (len(rows) - clean) // ROOM)
        for stretch in np.array_split(rows[clean:], count):
            kind = kinds[len(events) % len(kinds)]
            start = int(random.integers(ROOM // 5, len(stretch) - LENGTHS[kind] - ROOM // 5))
            chosen = stretch[start : start + LENGTHS[kind]]
            values[chosen] = _spoil(kind, values[chosen], size, random)
            first, last = readings.time[chosen[[0, -1]]].tolist()
            events.append(Event(int(readings.sensor[rows[0]]), first, last, kind))
    return replace(readings, value=values), events


def _size(values: Array) -> float:
    """Two standard deviations of the values, or six of the noise if that is more; both robust to a few glitches."""
    tame = np.clip(values, *np.quantile(values, [0.005, 0.995]))
    return float(max(2 * tame.std(), 6 * np.diff(tame).std() / np.sqrt(2)))


def _spoil(kind: str, values: Array, size: float, random: np.random.Generator) -> Array:
    if kind == "stuck":
        return np.full(len(values), values[0])
    changes = {
        "spike": 1.5,
        "dip": -1.0,
        "offset": random.choice([-0.6, 0.6]),
        "drift": np.linspace(0, 1, len(values) + 1)[1:],
        "noise": 0.5 * random.standard_normal(len(values)),
    }
    return np.asarray(values + size * changes[kind])
