"""A turbine's power for its wind (He and Xu, equation 13): from the maker's table, or learned from its readings.

A turbine starts at its *cut-in* speed, makes its *rated* power from its rated speed on, and stops above its *cut-out*
speed. A learned curve sorts speeds into *bins* of equal ratio, so that any unit of wind will do.
"""

import math
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel, rank_in

BIN_RATIO = 1.05  # bin n is around the speed BIN_RATIO ** n
BIN_COUNT = 104  # so they run from a speed of 1 to about 150
BIN_SAMPLES = 32  # the powers that a bin keeps
FEWEST_SAMPLES = 5  # a bin with fewer is not known
THINNING = 16  # once a bin is full it takes one reading in so many, so that wear is not learned within days

IDLE_SHARE = 0.02  # of a bin's power; less teaches nothing, since the turbine has been stopped
GLITCH_RATIO = 100  # to the middle bin's power; a bin that high has learned a logger's fault, and begins again
CHANCE_BINS = 2  # so many of the highest bins do not set the rated power; one with few samples may be high by chance
PLATEAU_SHARE = 0.9  # of the highest power; the points of a `Curve` from there up give its rated power
NEARLY_RATED = 0.95  # the rated speed is the first with this share of the rated power
CUT_OUT_RATIO = 2.0  # to the rated speed, if nobody has said

# The standard deviations about a maker's curve, as shares of the wind and of the power.
WIND_ERROR = 0.04
POWER_ERROR = 0.025

FIELDS = [
    ("seen", "i8", (BIN_COUNT,)),  # readings, with those that thinning left out
    ("samples", "f4", (BIN_COUNT, BIN_SAMPLES)),
    ("medians", "f8", (BIN_COUNT,)),  # 0 until a bin is known
    ("spreads", "f8", (BIN_COUNT,)),  # standard deviations
    ("rated", "f8"),  # the power
    ("rated_speed", "f8"),
]
LEARNED = np.dtype(FIELDS)


class Curve(NamedTuple):
    """A power curve: straight lines between points, and no power before the first or beyond the cut-out speed.

    >>> curve = Curve.from_table(np.array([3.0, 8.0, 12.0, 25.0]), np.array([0.0, 1100.0, 3600.0, 3600.0]))
    >>> curve.power(np.array([2.0, 10.0, 20.0, 26.0])).tolist()
    [0.0, 2350.0, 3600.0, 0.0]
    >>> curve.cut_in, curve.rated_speed, curve.cut_out, curve.rated_power
    (3.0, 12.0, 25.0, 3600.0)
    """

    speeds: Array  # rising
    powers: Array
    spreads: Array  # the standard deviation of the power at each speed
    cut_out: float

    @classmethod
    def from_table(cls, speeds: Array, powers: Array, cut_out: float | None = None) -> "Curve":
        """Return the curve of a maker's table, whose speeds must rise.

        Unless `cut_out` is given, it is the last speed with any power.
        """
        last_running = int(np.flatnonzero(powers > 0)[-1])
        speeds = speeds[: last_running + 1]
        powers = powers[: last_running + 1]
        in_less_wind = np.interp(speeds * (1 - WIND_ERROR), speeds, powers, left=0.0)
        spreads = np.abs(powers - in_less_wind) + POWER_ERROR * powers
        return cls(speeds, powers, spreads, cut_out or float(speeds[-1]))

    @classmethod
    def fitted(cls, wind: Array, power: Array, cut_out: float | None = None) -> "Curve | None":
        """Return the curve that these readings teach, or None if the turbine has hardly run."""
        states = np.zeros(1, LEARNED)
        _learn_all(states, wind, power)
        state = states[0]
        known_bins = np.flatnonzero(state["medians"])
        if len(known_bins) < 2:
            return None

        # The curve starts from no power, one bin below the first that is known.
        speeds = BIN_RATIO ** np.r_[known_bins[0] - 1, known_bins]
        powers = np.r_[0.0, state["medians"][known_bins]]
        spreads = np.r_[0.0, state["spreads"][known_bins]]

        beyond_known = float(BIN_RATIO ** (known_bins[-1] + 1))
        guessed_cut_out = max(CUT_OUT_RATIO * float(state["rated_speed"]), beyond_known)
        return cls(speeds, powers, spreads, cut_out or guessed_cut_out)

    @property
    def cut_in(self) -> float:
        """The last speed before the first with any power."""
        first_running = int((self.powers > 0).argmax())
        return float(self.speeds[max(first_running - 1, 0)])

    @property
    def rated_power(self) -> float:
        """The median power of the curve's level top."""
        on_plateau = self.powers >= PLATEAU_SHARE * self.powers.max()
        return float(np.median(self.powers[on_plateau]))

    @property
    def rated_speed(self) -> float:
        """The first speed with nearly the rated power."""
        nearly_rated = self.powers >= NEARLY_RATED * self.rated_power
        return float(self.speeds[nearly_rated.argmax()])

    def power(self, wind: Array) -> Array:
        """Return the power at each of these speeds."""
        running = np.interp(wind, self.speeds, self.powers, left=0.0)
        return np.where(wind > self.cut_out, 0.0, running)

    def power_range(self, low: Array, high: Array) -> tuple[Array, Array]:
        """Return the least and the most power in each of these ranges of wind.

        Both are at an end of the range, or at a corner of the curve within it.
        """
        corners = np.r_[self.speeds, self.cut_out]
        corners_within = np.clip(corners, low[:, None], high[:, None])
        powers = self.power(np.column_stack([low, high, corners_within]))
        return powers.min(axis=1), powers.max(axis=1)


@helper
def learn(state: Row, wind: float, power: float) -> None:
    """Add one reading to a learned curve. One with no wind (NaN), or from a stopped turbine, changes nothing."""
    if not wind >= 1:
        return
    speed_bin = round(_place_among_bins(wind))
    if not 0 <= speed_bin < BIN_COUNT:
        return
    is_running = power > IDLE_SHARE * state.medians[speed_bin]
    if not is_running:
        return

    state.seen[speed_bin] += 1
    seen = state.seen[speed_bin]
    if seen <= BIN_SAMPLES:
        sample = seen - 1
    elif seen % THINNING == 0:
        sample = seen // THINNING % BIN_SAMPLES
    else:
        return
    state.samples[speed_bin, sample] = power

    if seen >= FEWEST_SAMPLES:
        _summarise_bin(state, speed_bin, min(seen, BIN_SAMPLES))
        _summarise_curve(state)


@helper
def learned_power(state: Row, wind: float) -> tuple[float, float]:
    """Return the power that a learned curve expects in this wind, and its spread.

    Between two known bins it is interpolated. Otherwise it is that of the next known bin below, or else 0.

    >>> state = np.zeros(1, LEARNED).view(np.recarray)[0]
    >>> for power in (980.0, 990.0, 1000.0, 1010.0, 1020.0):
    ...     learn(state, 8.0, power)
    >>> [float(each) for each in learned_power(state, 9.0)]
    [1000.0, 10.0]
    >>> learned_power(state, 5.0)
    (0.0, 0.0)
    """
    if not wind >= 1:
        return 0.0, 0.0
    place = min(_place_among_bins(wind), BIN_COUNT - 1.0)
    below = math.floor(place)
    above = below + 1
    if above < BIN_COUNT and state.medians[below] and state.medians[above]:
        power = state.medians[below] + (place - below) * (state.medians[above] - state.medians[below])
        spread = (state.spreads[below] + state.spreads[above]) / 2
        return power, spread

    for speed_bin in range(below, -1, -1):
        if state.medians[speed_bin]:
            return state.medians[speed_bin], state.spreads[speed_bin]
    return 0.0, 0.0


@helper
def _place_among_bins(wind: float) -> float:
    """Return the number of this speed's bin, with a fraction."""
    return math.log(wind) / math.log(BIN_RATIO)


@helper
def _summarise_bin(state: Row, speed_bin: int, count: int) -> None:
    """Set a bin's median and spread from its first `count` samples.

    The spread is that of the upper half, which curtailment does not reach. About a sixth of a Gaussian lies more than
    one standard deviation above its median.
    """
    falling = np.zeros(count)
    for index in range(count):
        rank_in(falling, state.samples[speed_bin, index])
    median = falling[count // 2]
    one_sigma_above = falling[(count + 3) // 6]
    state.medians[speed_bin] = median
    state.spreads[speed_bin] = one_sigma_above - median


@helper
def _summarise_curve(state: Row) -> None:
    """Empty any bin that has learned a glitch, and set the rated power and speed from the others."""
    falling = np.zeros(BIN_COUNT)  # the medians of the known bins, and then zeros
    known = 0
    for speed_bin in range(BIN_COUNT):
        if state.medians[speed_bin]:
            known += 1
            rank_in(falling[:known], state.medians[speed_bin])

    middle = falling[(known - 1) // 2]
    glitches = 0
    for speed_bin in range(BIN_COUNT):
        if state.medians[speed_bin] > GLITCH_RATIO * middle:
            state.seen[speed_bin] = 0
            state.medians[speed_bin] = 0.0
            glitches += 1

    # The glitches come first in `falling`. With very few bins, the highest of the others has to do.
    state.rated = falling[glitches + CHANCE_BINS] or falling[glitches]
    for speed_bin in range(BIN_COUNT - 1, -1, -1):  # downward, so that the slowest stands
        if state.medians[speed_bin] >= NEARLY_RATED * state.rated:
            state.rated_speed = BIN_RATIO**speed_bin


@kernel
def _learn_all(states: Array, wind: Array, power: Array) -> None:
    for index in range(len(wind)):
        learn(states[0], wind[index], power[index])
