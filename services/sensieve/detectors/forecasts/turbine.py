"""`power-curve`: a turbine that makes too little for its wind."""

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

LEAST_SHARE, LEAST_OF_RATED = 0.05, 0.02  # standard deviations, of the expected and of the rated power
STOPPED = 0.2  # of the expected power; so little is too little, however much the turbine scatters
LEVEL_RUNGS = 3
STORM, STORM_OVER = 0.9, 0.8  # of the cut-out speed: gusts stop it before the mean does, and it waits to start again


class PowerCurve(BatchDetector):
    name = "power-curve"
    default_warmup = 144
    default_sigmas = 4.0
    default_memory = "1d"
    seasonal = True
    finds_stuck = False  # it rests at zero for as long as a calm lasts
    covariate = WIND
    options = ("curve", "cut_out")
    state = np.dtype([("storm", "?"), ("winds", "i8"), *power_curve.FIELDS])

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.curve = Curve(np.zeros(0), np.zeros(0), np.zeros(0), rule.cut_out or 0.0)
        if rule.curve:
            from sensieve.formats.side_tables.curve_table import read_curve_table

            self.curve = Curve.from_table(*read_curve_table(Path(rule.curve)), rule.cut_out)
            self.warmup_readings *= rule.warmup is not None

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        cut_in = power_curve.RATIO ** (int((state["medians"] > 0).argmax()) - 1) if state["rated"] else 0.0
        return {
            "cut-in speed": cut_in,
            "rated speed": float(state["rated_speed"]),
            "rated power": float(state["rated"]),
        }

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        _score(states, slots, readings, chosen, self.sigmas, *self.curve)


@kernel
def _score(
    states: Array,
    slots: Array,
    readings: Array,
    chosen: Array,
    sigmas: float,
    speeds: Array,
    powers: Array,
    spreads: Array,
    cut_out: float,
) -> None:
    for i in chosen:
        sensor = states[slots[i]]
        reading = readings[i]
        wind = float(reading.covariate)
        rated = sensor.rated
        expected, spread = power_curve.learned_power(sensor, wind)
        if len(speeds):
            expected = _look_up(speeds, powers, wind)
            spread = _look_up(speeds, spreads, wind)
            rated = powers.max()
        limit = cut_out or _guess_cut_out(sensor)
        storm = sensor.storm if math.isnan(wind) else wind >= (STORM_OVER if sensor.storm else STORM) * limit
        if storm or math.isnan(wind) or not rated:  # no opinion
            expected = reading.value
            spread = 0.0
        if reading.warm:
            _judge(reading, expected, spread, rated, sigmas)
        if not (reading.probe or reading.frozen):
            sensor.storm = storm
            sensor.winds = sensor.winds + (not math.isnan(wind))
            if not reading.score >= 1:
                power_curve.learn(sensor, wind, reading.value)


@helper
def _judge(reading: Row, expected: float, spread: float, rated: float, sigmas: float) -> None:
    least = max(sigmas * LEAST_OF_RATED * rated, least_scale(expected))
    reach = max(min(sigmas * max(spread, LEAST_SHARE * expected), (1 - STOPPED) * expected), least)
    reading.expected = reading.usual = expected
    reading.lower = expected - reach
    reading.upper = expected + reach
    reading.scale = reach / sigmas
    reading.deviation = reading.value - expected
    reading.direction = -1
    reading.score = min(max(expected - reading.value, 0.0) / reach, LARGEST_SCORE)


@helper
def _guess_cut_out(sensor: Row) -> float:
    """Not before the curve has levelled off: until then its top is only the strongest wind so far."""
    level = 0
    for median in sensor.medians:
        level += abs(median - sensor.rated) < (1 - power_curve.NEARLY_RATED) * sensor.rated
    return float(power_curve.CUT_OUT_RATIO * sensor.rated_speed) if level >= LEVEL_RUNGS else math.inf


@helper
def _look_up(speeds: Array, column: Array, wind: float) -> float:
    for index in range(len(speeds) - 1):
        if speeds[index] <= wind < speeds[index + 1]:
            share = (wind - speeds[index]) / (speeds[index + 1] - speeds[index])
            return float(column[index] + share * (column[index + 1] - column[index]))
    return float(column[-1]) if wind >= speeds[-1] else 0.0
