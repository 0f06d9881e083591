"""A small plant that runs on the wall clock. Its readings follow from the time alone, so a restart changes nothing.

It has eight pumps, eight meters, and a rig, which is one machine with three channels. `sensieve simulate` publishes it.
"""

from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.times import MINUTE, SECOND
from sensieve.protocol.records import Batch, Context


class _Use(NamedTuple):
    """A kind of sensor. Its readings swing by 10% about a level, which is larger for each further sensor."""

    level: float  # of the first sensor
    period: int
    unit: str


class _Fault(NamedTuple):
    """For `length`, the readings of these sensors are multiplied by `factor`."""

    sensors: int | slice  # as places in IDS
    factor: float
    length: int


CADENCE = 5 * SECOND
HISTORY = 120 * MINUTE  # sent first, so that the sensors are past their warm-up
ROUND = 20 * MINUTE  # in which each kind of fault comes once
FAULT_LENGTH = 2 * MINUTE
NOISE = 0.01  # the standard deviation of a reading, as a share of its value

SENSORS_PER_USE = 8
USES = {
    "pump": _Use(level=60.0, period=10 * MINUTE, unit="m3/h"),
    "meter": _Use(level=240.0, period=4 * MINUTE, unit="kW"),
}
RIG_PERIOD = 7 * MINUTE
RIG_CHANNELS = {"power": 2.0, "flow": 0.5, "vibration": 0.01}  # each as a multiple of the rig's load


def _contexts_by_id() -> dict[str, Context]:
    contexts: dict[str, Context] = {}
    for name, use in USES.items():
        for number in range(1, SENSORS_PER_USE + 1):
            contexts[f"sim-{name}-{number}"] = {"site": "simulated", "use": name, "unit": use.unit}
    for channel in RIG_CHANNELS:
        contexts[f"sim-rig/{channel}"] = {"site": "simulated"}
    return contexts


_CONTEXTS = _contexts_by_id()
IDS = list(_CONTEXTS)  # the pumps, then the meters, then the rig's channels


def readings(start: int, end: int, calm_until: int) -> Batch:
    """Return the readings from `start` to before `end`. From `calm_until` on, they have faults.

    >>> batch = readings(start=0, end=MINUTE, calm_until=MINUTE)
    >>> len(batch.ids), len(batch)
    (19, 228)
    """
    ticks = np.arange(_first_tick_from(start), _first_tick_from(end))
    rows = [_values_at(tick, with_faults=tick * CADENCE >= calm_until) for tick in ticks.tolist()]
    contexts: list[Context | None] = list(_CONTEXTS.values())
    return Batch(
        ids=IDS,
        sensor=np.tile(np.arange(len(IDS)), len(ticks)),
        time=np.repeat(ticks * CADENCE, len(IDS)),
        value=np.array(rows).ravel().round(3),
        position=np.arange(len(ticks) * len(IDS)),
        context=contexts * len(ticks),
    )


def _first_tick_from(time: int) -> int:
    """Return the first tick at or after this time. Tick n is at n times CADENCE."""
    return (time + CADENCE - 1) // CADENCE


def _values_at(tick: int, *, with_faults: bool) -> Array:
    """Return a value for each of IDS."""
    time = tick * CADENCE
    noise = np.random.default_rng(tick).standard_normal(len(IDS))
    values: Array = _usual_values(time) * (1 + NOISE * noise)
    if with_faults:
        faults = _faults_of_round(time // ROUND)
        number, since_it_began = divmod(time % ROUND, ROUND // len(faults))
        fault = faults[number]
        if since_it_began < fault.length:
            values[fault.sensors] *= fault.factor
    return values


def _usual_values(time: int) -> Array:
    sizes = 1 + np.arange(SENSORS_PER_USE) / 4
    parts = [use.level * sizes * (1 + 0.1 * _wave(time, use.period)) for use in USES.values()]
    rig_load = 50 + 8 * _wave(time, RIG_PERIOD)
    parts.append(rig_load * np.array(list(RIG_CHANNELS.values())))
    return np.concatenate(parts)


def _wave(time: int, period: int) -> float:
    return float(np.sin(2 * np.pi * (time % period) / period))


def _faults_of_round(round_number: int) -> list[_Fault]:
    """Return a round's faults, which begin at even intervals. From round to round, the sensors take turns."""
    turn = round_number % SENSORS_PER_USE
    pump = turn
    meter = SENSORS_PER_USE + turn
    rig_vibration = IDS.index("sim-rig/vibration")
    another_pump = (turn + 3) % SENSORS_PER_USE
    all_pumps_and_meters = slice(2 * SENSORS_PER_USE)
    return [
        _Fault(pump, factor=0.4, length=FAULT_LENGTH),
        _Fault(meter, factor=1.3, length=FAULT_LENGTH),
        _Fault(rig_vibration, factor=1.25, length=FAULT_LENGTH),
        _Fault(another_pump, factor=np.nan, length=FAULT_LENGTH),  # it falls silent
        _Fault(all_pumps_and_meters, factor=1.2, length=FAULT_LENGTH // 4),
    ]
