"""Turns each signal into a score by that signal's own history on that sensor.

Each side of each signal keeps its three highest peaks, which fade. Its bar is a margin over the highest.
But one or two faults must not hide the next, so the highest counts only as far as the third shows that the
signal has a heavy tail. A floor keeps Gaussian noise quiet.
"""

import math

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper, rank_in
from sensieve.core.times import HOUR

SIGNALS = 7
SIDES = 2 * SIGNALS
MARGIN = 1.2
ORDINARY_PEAK = 0.6  # of the floor: about where the third peak of Gaussian noise lies
TAIL_GAIN = 2.0  # how far the first peak may lead the third, per unit that the third is above ordinary
BLOCK, BLOCK_TIME = 16, HOUR  # one peak comes from at least this many readings and this much time
YOUNG_BLOCKS = 16  # blocks are shorter until a sensor is old enough for this many
LONGEST_BLOCK = 64  # an anomaly is held in one block up to this length, so that it counts once
NO_PEAK = -1e37
LEAST_READINGS = 3 * BLOCK + 8

FIELDS = [
    ("peaks", "f4", (SIDES, 3)),  # side 2s is signal s, and side 2s + 1 its negative
    ("block_peaks", "f4", (SIDES,)),
    ("block_time", "i8"),
    ("block_held", "u2"),  # a bit for each side that has just been over its bar
]


@helper
def bar(sensor: Row, side: int, centre: float, floor: float) -> float:
    """How far from `centre` this side reaches a score of 1. `centre` is signed like the side."""
    first, third = sensor.peaks[side, 0] - centre, sensor.peaks[side, 2] - centre
    credible = third + TAIL_GAIN * max(third - ORDINARY_PEAK * floor, 0.0)
    return float(max(floor, MARGIN * min(first, credible)))


@helper
def note(sensor: Row, side: int, value: float, over: bool) -> None:
    sensor.block_peaks[side] = max(sensor.block_peaks[side], value)
    if over and sensor.count % BLOCK >= BLOCK - 4:
        sensor.block_held |= 1 << side


@helper
def block_ends(sensor: Row, time: int, length: int) -> bool:
    """Asked every BLOCK readings. Blocks in time keep a fast sensor from getting used to a slow drift."""
    while length > (time - sensor.week_began) // YOUNG_BLOCKS and length > 1:
        length //= 2
    return bool(time // length != sensor.block_time // length)


@helper
def end_block(sensor: Row, side: int, centre: float, fading: float, ends: bool) -> None:
    peaks = sensor.peaks[side]
    for rank in range(3):
        peaks[rank] -= fading * (peaks[rank] - centre)
    if not ends or (sensor.block_held >> side & 1 and sensor.count % LONGEST_BLOCK):
        return
    rank_in(peaks, sensor.block_peaks[side])
    sensor.block_peaks[side] = -math.inf


@helper
def forget(sensor: Row, signal: int) -> None:
    for side in (2 * signal, 2 * signal + 1):
        sensor.peaks[side, :] = NO_PEAK
        sensor.block_peaks[side] = -math.inf
