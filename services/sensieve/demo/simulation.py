"""A simulated fleet of electricity meters with known faults. The workers are told nothing about the faults."""

from dataclasses import dataclass
from datetime import UTC, datetime
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import HOUR, HOURS_IN_WEEK, from_datetime
from sensieve.protocol.records import Batch, Context

START = from_datetime(datetime(2026, 1, 5, tzinfo=UTC))  # a Monday
WEEKS = 5
METERS_PER_USE = 6
NOISE = 0.03  # the standard deviation of a reading, as a share of its value
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@dataclass(frozen=True)
class Fault:
    """A fault that is in the simulated readings."""

    sensor_id: str | None  # None for the whole fleet
    what: str  # a description for people
    first: int  # the time of its first reading
    last: int  # the time of its last reading


class _PlannedFault(NamedTuple):
    """A fault to insert in the last week: for `length` hours, the readings are multiplied by `factor`."""

    sensor_id: str | None
    what: str
    weekday: str
    hour: int
    length: int
    factor: float


_PLANNED_FAULTS = (
    _PlannedFault("home-2", "a surge", "Mon", hour=14, length=1, factor=3.5),
    _PlannedFault("office-4", "left on overnight", "Tue", hour=19, length=12, factor=2.5),
    _PlannedFault("pump-3", "a pump trips", "Wed", hour=10, length=4, factor=0.2),
    _PlannedFault("office-1", "a power cut", "Thu", hour=11, length=3, factor=0.0),
    _PlannedFault("pump-5", "a flush on the wrong night", "Fri", hour=2, length=1, factor=2.0),
    _PlannedFault(None, "every meter rises by 40% for six hours", "Sat", hour=12, length=6, factor=1.4),
)


def simulate(seed: int = 0) -> tuple[Batch, list[Fault]]:
    """Return hourly readings of offices, homes and pump stations, and the faults that are in their last week.

    Each reading's context has its meter's `use` and the outdoor `temperature`.

    >>> readings, faults = simulate()
    >>> len(readings.ids), len(readings), len(faults)
    (18, 15120, 6)
    """
    random = np.random.default_rng(seed)
    hours = np.arange(WEEKS * HOURS_IN_WEEK)
    temperature = _temperature(hours)
    shapes = _load_shapes(hours, temperature)

    ids = []
    uses = []
    for use in shapes:
        for number in range(1, METERS_PER_USE + 1):
            ids.append(f"{use}-{number}")
            uses.append(use)

    # A row for each hour and a column for each meter, which has a size of its own.
    values = np.column_stack([random.uniform(20, 200) * shapes[use] for use in uses])
    values *= 1 + NOISE * random.standard_normal(values.shape)
    faults = [_insert(planned, values, ids) for planned in _PLANNED_FAULTS]

    context: list[Context | None] = []
    for degrees in temperature.round(1).tolist():
        context.extend({"use": use, "temperature": degrees} for use in uses)
    readings = Batch(
        ids=ids,
        sensor=np.tile(np.arange(len(ids)), len(hours)),
        time=np.repeat(START + hours * HOUR, len(ids)),
        value=values.round(2).ravel(),
        position=np.arange(values.size),
        context=context,
    )
    return readings, faults


def _temperature(hours: Array) -> Array:
    """Return the outdoor temperature: a daily cycle that peaks at 15:00, and spells that repeat in about ten days."""
    hour = hours % 24
    daily_cycle = 4 * np.sin(2 * np.pi * (hour - 9) / 24)
    spells = 3 * np.sin(2 * np.pi * hours / 233)
    return np.asarray(4 + daily_cycle + spells)


def _load_shapes(hours: Array, temperature: Array) -> dict[str, Array]:
    """Return the load of each use at each hour, as a multiple of a meter's size."""
    hour = hours % 24
    weekday = hours // 24 % 7

    is_office_hour = (weekday < WEEKDAYS.index("Sat")) & (hour >= 8) & (hour < 18)
    office = np.where(is_office_hour, 2.5, 1.0)

    morning_peak = 0.6 * np.exp(-((hour - 7) ** 2) / 3)
    evening_peak = 1.2 * np.exp(-((hour - 19) ** 2) / 6)
    home = 1 + morning_peak + evening_peak - 0.02 * temperature

    # The flush on Tuesday nights is far outside a pump's usual range, and quite normal.
    is_flushing = (weekday == WEEKDAYS.index("Tue")) & (hour == 2)
    pump = 1 + 0.1 * np.cos(2 * np.pi * hour / 24) + np.where(is_flushing, 1.0, 0.0)

    return {"office": office, "home": home, "pump": pump}


def _insert(planned: _PlannedFault, values: Array, ids: list[str]) -> Fault:
    """Insert a fault into `values`, which has a row for each hour and a column for each of `ids`."""
    last_week = (WEEKS - 1) * HOURS_IN_WEEK
    first = last_week + 24 * WEEKDAYS.index(planned.weekday) + planned.hour
    last = first + planned.length - 1
    meters = slice(None) if planned.sensor_id is None else ids.index(planned.sensor_id)
    values[first : last + 1, meters] *= planned.factor
    return Fault(planned.sensor_id, planned.what, START + first * HOUR, START + last * HOUR)
