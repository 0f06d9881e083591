"""A fleet of electricity meters with known faults. The workers are told nothing about them."""

from dataclasses import dataclass
from datetime import UTC, datetime

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import HOUR, HOURS_IN_WEEK, from_datetime
from sensieve.protocol.records import Batch, Context

START = from_datetime(datetime(2026, 1, 5, tzinfo=UTC))  # a Monday
WEEKS = 5
METERS_PER_USE = 6
NOISE = 0.03


@dataclass(frozen=True)
class Fault:
    sensor_id: str | None  # None for the whole fleet
    what: str
    first: int
    last: int


def simulate(seed: int = 0) -> tuple[Batch, list[Fault]]:
    """Hourly readings of offices, homes and pump stations, with faults in the last week."""
    random = np.random.default_rng(seed)
    hours = np.arange(WEEKS * HOURS_IN_WEEK)
    hour = hours % 24
    day = hours // 24 % 7
    temperature = 4 + 4 * np.sin(2 * np.pi * (hour - 9) / 24) + 3 * np.sin(2 * np.pi * hours / 233)
    shapes = {
        "office": 1 + 1.5 * ((day < 5) & (hour >= 8) & (hour < 18)),
        "home": 1 + 0.6 * np.exp(-((hour - 7) ** 2) / 3) + 1.2 * np.exp(-((hour - 19) ** 2) / 6) - 0.02 * temperature,
        # The flush on Tuesday nights is far outside a pump's usual range, and quite normal.
        "pump": 1 + 0.1 * np.cos(2 * np.pi * hour / 24) + 1.0 * ((day == 1) & (hour == 2)),
    }
    uses = [use for use in shapes for _ in range(METERS_PER_USE)]
    ids = [f"{use}-{number % METERS_PER_USE + 1}" for number, use in enumerate(uses)]
    values = np.column_stack([random.uniform(20, 200) * shapes[use] for use in uses])
    values *= 1 + NOISE * random.standard_normal(values.shape)

    faults = []

    def insert(sensor_id: str, what: str, weekday: int, start: int, length: int, factor: float) -> None:
        first = (WEEKS - 1) * HOURS_IN_WEEK + 24 * weekday + start
        values[first : first + length, ids.index(sensor_id)] *= factor
        faults.append(Fault(sensor_id, what, START + first * HOUR, START + (first + length - 1) * HOUR))

    insert("home-2", "a surge", 0, 14, 1, 3.5)
    insert("office-4", "left on overnight", 1, 19, 12, 2.5)
    insert("pump-3", "a pump trips", 2, 10, 4, 0.2)
    insert("office-1", "a power cut", 3, 11, 3, 0.0)
    insert("pump-5", "a flush on the wrong night", 4, 2, 1, 2.0)

    values[(surge := (WEEKS - 1) * HOURS_IN_WEEK + 24 * 5 + 12) : surge + 6] *= 1.4
    faults.append(
        Fault(None, "every meter rises by 40% for six hours", START + surge * HOUR, START + (surge + 5) * HOUR)
    )

    sensor: Array = np.tile(np.arange(len(ids)), len(hours))
    context: list[Context | None] = [
        {"use": use, "temperature": degrees} for degrees in temperature.round(1).tolist() for use in uses
    ]
    time = np.repeat(START + hours * HOUR, len(ids))
    return Batch(ids, sensor, time, values.round(2).ravel(), np.arange(len(sensor)), context), faults
