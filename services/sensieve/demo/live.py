"""A small plant that runs on the wall clock. Its readings follow from the time alone, so a restart changes nothing."""

import numpy as np

from sensieve.core.times import MINUTE, SECOND
from sensieve.protocol.records import Batch, Context

CADENCE = 5 * SECOND
HISTORY = 120 * MINUTE  # sent first, so that the sensors are past their warm-up
ROUND = 20 * MINUTE
FAULT = 2 * MINUTE
PER_USE = 8
USES = {"pump": (60.0, 10 * MINUTE, "m3/h"), "meter": (240.0, 4 * MINUTE, "kW")}  # the level, the period and the unit
CHANNELS = {"power": 2.0, "flow": 0.5, "vibration": 0.01}

IDS = [f"sim-{use}-{number + 1}" for use in USES for number in range(PER_USE)] + [
    f"sim-rig/{each}" for each in CHANNELS
]
_CONTEXTS: list[Context | None] = [
    *({"site": "simulated", "use": use, "unit": unit} for use, (*_, unit) in USES.items() for _ in range(PER_USE)),
    *({"site": "simulated"} for _ in CHANNELS),
]


def readings(start: int, end: int, calm_until: int) -> Batch:
    """From `start` to before `end`. After `calm_until`, each round has five faults, in sensors that take turns."""
    ticks = np.arange(-(-start // CADENCE), -(-end // CADENCE))
    values = np.array([_row(tick, faulty=tick * CADENCE >= calm_until) for tick in ticks.tolist()]).ravel()
    sensor = np.tile(np.arange(len(IDS)), len(ticks))
    time = np.repeat(ticks * CADENCE, len(IDS))
    return Batch(IDS, sensor, time, values.round(3), np.arange(len(time)), _CONTEXTS * len(ticks))


def _row(tick: int, *, faulty: bool) -> list[float]:
    time = tick * CADENCE
    noise = np.random.default_rng(tick).standard_normal(len(IDS))
    sizes = 1 + np.arange(PER_USE) / 4
    usual = [
        level * sizes * (1 + 0.1 * np.sin(2 * np.pi * (time % period) / period)) for level, period, _ in USES.values()
    ]
    load = 50 + 8 * np.sin(2 * np.pi * (time % (7 * MINUTE)) / (7 * MINUTE))
    row = np.concatenate([*usual, load * np.array(list(CHANNELS.values()))]) * (1 + 0.01 * noise)
    turn, (phase, into) = time // ROUND % PER_USE, divmod(time % ROUND, ROUND // 5)
    if faulty and into < FAULT:
        place, factor = [
            (turn, 0.4),
            (PER_USE + turn, 1.3),
            (-1, 1.25),
            ((turn + 3) % PER_USE, np.nan),
            (slice(2 * PER_USE), 1.2),
        ][phase]
        row[place] *= factor if phase < 4 or into < FAULT // 4 else 1.0
    return list(row)
