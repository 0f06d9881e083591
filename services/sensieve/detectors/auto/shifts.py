"""Follows an anomaly that stays on one side, and accepts it as the new level once it has lasted."""

import math

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.core.times import MINUTE
from sensieve.protocol.signals import DRIFT, RANGE

LASTING_READINGS = 30
LASTING_TIME = 15 * MINUTE
SETTLING_READINGS = 12  # the step is the mean of about this many, so that a slow transition is left behind
BRIEF = 3  # readings; a longer run moves neither the level nor the bars until it ends
WAY_BACK = 10  # for this many times as long as a step took to accept, going back to the old level is no news
APART = 1000  # readings; closer shifts are a habit
LEAST_SIGMAS = 2.0  # the recent error must stay above this for a run to go on

FIELDS = [
    ("run", "i4"),
    ("run_began", "i8"),
    ("run_step", "f8"),
    ("before_run", "f4", (5,)),
    ("habit_until", "i8"),
    ("way_back", "f8"),
    ("way_back_until", "i8"),
]


@helper
def follow(sensor: Row, time: int, error: float, sigma: float, anomalous: bool) -> float:
    """Return the size of a step that has now lasted, or 0."""
    if sensor.run and not are_a_habit(sensor):  # the run itself has widened the present one
        sigma = min(sigma, math.sqrt(sensor.before_run[0]))
    if sensor.run and math.copysign(1.0, sensor.run_step) * sensor.burst < LEAST_SIGMAS * sigma:
        sensor.run = 0
    if not sensor.run:
        if not anomalous or error * sensor.burst <= 0:
            return 0.0
        sensor.run_began, sensor.run_step = time, error
        before = sensor.before_run
        before[0], before[1], before[2] = sensor.variance, sensor.jump_variance, sensor.burst_variance
        before[3], before[4] = sensor.offset_variance, sensor.drift_variance
    sensor.run += 1
    # Bounded, so that one wild value within the run cannot become the level.
    limit = max(abs(sensor.run_step), 4 * sigma)
    change = min(max(error - sensor.run_step, -limit), limit)
    sensor.run_step += change * max(1 / sensor.run, 1 / SETTLING_READINGS)
    if sensor.run < LASTING_READINGS or time - sensor.run_began < LASTING_TIME:
        return 0.0
    sensor.run = 0
    return float(sensor.run_step)


@helper
def goes_on(sensor: Row, error: float, sigmas: float) -> bool:
    """Whether a run is as far out as ever, by the spread from before it; a young sensor's widens very quickly."""
    far = abs(error) > sigmas * math.sqrt(sensor.before_run[0])
    return bool(sensor.run > BRIEF and far and error / sensor.run_step > 0.75 and not are_a_habit(sensor))


@helper
def are_a_habit(sensor: Row) -> bool:
    return bool(sensor.count < sensor.habit_until)


@helper
def accept(sensor: Row, time: int, step: float) -> None:
    """Move the level. The run is unlearned, so that the bands stay narrow, unless steps are a habit."""
    _move_level(sensor, step)
    sensor.way_back, sensor.way_back_until = -step, time + WAY_BACK * (time - sensor.run_began)
    sensor.noise = sensor.usual_noise
    if not are_a_habit(sensor):
        sensor.block_peaks[:] = -math.inf
        before = sensor.before_run
        sensor.variance, sensor.jump_variance, sensor.burst_variance = before[0], before[1], before[2]
        sensor.offset_variance, sensor.drift_variance = before[3], before[4]
    sensor.habit_until = sensor.count + APART
    for rank in range(3):  # the range now takes in both levels
        sensor.peaks[2 * RANGE + (step < 0), rank] += abs(step)


@helper
def go_back(sensor: Row, time: int, error: float, reach: float) -> float:
    """If a recent step has just ended, return to the level before it. Return how far the level moved."""
    step = float(sensor.way_back)
    if time > sensor.way_back_until or not abs(error - step) < min(abs(error), reach):
        return 0.0
    if abs(error) < reach and sensor.burst / step < 0.4:  # after a small step, one reading could be noise
        return 0.0
    _move_level(sensor, step)
    sensor.run, sensor.way_back = 0, 0.0
    return step


@helper
def _move_level(sensor: Row, step: float) -> None:
    sensor.level += step
    sensor.mean += step
    sensor.slow_level += step
    sensor.lowest += step
    sensor.highest += step
    sensor.burst = sensor.offset = sensor.last_error = 0.0
    for rank in range(3):
        sensor.peaks[2 * DRIFT, rank] += step
        sensor.peaks[2 * DRIFT + 1, rank] -= step
