"""The detector `power-curve`: a turbine that makes too little for its wind."""

import math
from pathlib import Path

import numpy as np

from sensieve.config.settings import WIND, Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.detectors.base import BatchDetector, least_scale
from sensieve.forecasting import power_curve
from sensieve.forecasting.power_curve import Curve
from sensieve.protocol.scored import LARGEST_SCORE

# The least standard deviation of the power.
LEAST_OF_EXPECTED = 0.05  # as a share of the expected power
LEAST_OF_RATED = 0.02  # as a share of the rated power

STOPPED_SHARE = 0.2  # of the expected power; so little is too little, however much the turbine scatters
LEVEL_BINS = 3  # a learned curve has levelled off when so many of its bins are near the rated power

# Shares of the cut-out speed. Gusts stop a turbine before the mean wind gets there, and it waits to start again.
STORM_BEGINS = 0.9
STORM_ENDS = 0.8


class PowerCurve(BatchDetector):
    """Flags a power that is too far below the turbine's curve: the maker's if the rule names one, else a learned one.

    It has no opinion on a reading without a wind, nor in a storm. A flagged reading is not learned.
    """

    name = "power-curve"
    default_warmup = 144
    default_sigmas = 4.0
    default_memory = "1d"
    seasonal = True
    finds_stuck = False  # a turbine rests at zero for as long as a calm lasts
    covariate = WIND
    options = ("curve", "cut_out")
    state = np.dtype(
        [
            ("storm", "?"),
            ("winds", "i8"),  # how many of its readings came with a wind
            *power_curve.FIELDS,
        ]
    )

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        # Without a maker's table this has no points, and a cut-out speed of 0 unless the rule gives one.
        self.curve = Curve(speeds=np.zeros(0), powers=np.zeros(0), spreads=np.zeros(0), cut_out=rule.cut_out or 0.0)
        if rule.curve:
            from sensieve.formats.side_tables.curve_table import read_curve_table

            speeds, powers = read_curve_table(Path(rule.curve))
            self.curve = Curve.from_table(speeds, powers, rule.cut_out)
            if rule.warmup is None:
                self.warmup_readings = 0

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        cut_in = 0.0
        if state["rated"]:
            first_known_bin = int((state["medians"] > 0).argmax())
            cut_in = power_curve.BIN_RATIO ** (first_known_bin - 1)
        return {
            "cut-in speed": cut_in,
            "rated speed": float(state["rated_speed"]),
            "rated power": float(state["rated"]),
        }

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        _score(states, slots, readings, chosen, self.sigmas, self.curve)


@kernel
def _score(states: Array, slots: Array, readings: Array, chosen: Array, sigmas: float, table: Curve) -> None:
    speeds, powers, spreads, cut_out = table
    for index in chosen:
        sensor = states[slots[index]]
        reading = readings[index]
        wind = float(reading.covariate)
        has_wind = not math.isnan(wind)

        if len(speeds):
            expected = _interpolate(speeds, powers, wind)
            spread = _interpolate(speeds, spreads, wind)
            rated = powers.max()
        else:
            expected, spread = power_curve.learned_power(sensor, wind)
            rated = sensor.rated

        storm = sensor.storm
        if has_wind:
            storm = _is_storm(sensor, wind, cut_out)
        if storm or not has_wind or not rated:  # no opinion
            expected = reading.value
            spread = 0.0
        if reading.warm:
            _judge(reading, expected, spread, rated, sigmas)

        if reading.probe or reading.frozen:
            continue
        sensor.storm = storm
        if has_wind:
            sensor.winds += 1
        is_flagged = reading.score >= 1
        if not is_flagged:
            power_curve.learn(sensor, wind, reading.value)


@helper
def allowed_shortfall(expected: float, spread: float, rated: float, sigmas: float) -> float:
    """Return how far below the expected power a turbine reaches a score of 1.

    That is `sigmas` times its scatter, but no further than to where it counts as stopped. In a light wind, a floor
    from the rated power takes over:

    >>> allowed_shortfall(expected=1000.0, spread=60.0, rated=2000.0, sigmas=4.0)
    240.0
    >>> allowed_shortfall(expected=1000.0, spread=500.0, rated=2000.0, sigmas=4.0)
    800.0
    >>> allowed_shortfall(expected=100.0, spread=10.0, rated=2000.0, sigmas=4.0)
    160.0
    """
    by_scatter = sigmas * max(spread, LEAST_OF_EXPECTED * expected)
    to_stopped = (1 - STOPPED_SHARE) * expected
    least = max(sigmas * LEAST_OF_RATED * rated, least_scale(expected))
    return max(min(by_scatter, to_stopped), least)


@helper
def _judge(reading: Row, expected: float, spread: float, rated: float, sigmas: float) -> None:
    """Score a reading. More power than expected scores 0."""
    reach = allowed_shortfall(expected, spread, rated, sigmas)
    shortfall = max(expected - reading.value, 0.0)
    reading.expected = expected
    reading.usual = expected
    reading.lower = expected - reach
    reading.upper = expected + reach
    reading.scale = reach / sigmas
    reading.deviation = reading.value - expected
    reading.direction = -1
    reading.score = min(shortfall / reach, LARGEST_SCORE)


@helper
def _is_storm(sensor: Row, wind: float, cut_out: float) -> bool:
    """Tell whether this wind may have stopped the turbine. A `cut_out` of 0 means that nobody has said."""
    speed = cut_out or _guess_cut_out(sensor)
    share = STORM_ENDS if sensor.storm else STORM_BEGINS
    return wind >= share * speed


@helper
def _guess_cut_out(sensor: Row) -> float:
    """Return the cut-out speed that the learned curve suggests.

    It is infinite until the curve has levelled off, since till then its top is only the strongest wind so far.
    """
    tolerance = (1 - power_curve.NEARLY_RATED) * sensor.rated
    level_bins = 0
    for median in sensor.medians:
        if abs(median - sensor.rated) < tolerance:
            level_bins += 1
    if level_bins < LEVEL_BINS:
        return math.inf
    return float(power_curve.CUT_OUT_RATIO * sensor.rated_speed)


@helper
def _interpolate(speeds: Array, column: Array, wind: float) -> float:
    """Return a column of the maker's table at this wind: 0 before its first speed, and level beyond its last."""
    for index in range(len(speeds) - 1):
        if speeds[index] <= wind < speeds[index + 1]:
            share = (wind - speeds[index]) / (speeds[index + 1] - speeds[index])
            return float(column[index] + share * (column[index + 1] - column[index]))
    return float(column[-1]) if wind >= speeds[-1] else 0.0
