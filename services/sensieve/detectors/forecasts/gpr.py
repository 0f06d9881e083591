"""The detector `gpr`: Gaussian process regression on the last readings."""

from functools import cached_property

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.detectors.forecasts import refitting
from sensieve.forecasting import gpr

SHORT_SERIES = gpr.WINDOW // 2  # readings
SHORT_GROWTH = 8  # a series shorter than that is fitted again when it has grown by one part in so many


class Gpr(refitting.Refitting):
    """Flags a reading outside the interval that a Gaussian process gives for its time."""

    name = "gpr"
    default_warmup = 8
    least_warmup = gpr.FEWEST_ROWS + 1
    options = ("optimiser", "refit")
    window = gpr.WINDOW
    first_fit = gpr.FEWEST_ROWS
    default_refit = 1000
    state = np.dtype(
        [
            *refitting.fields(gpr.WINDOW),
            ("times", "i8", (refitting.ring_length(gpr.WINDOW),)),  # a ring beside that of the values
            *gpr.FIELDS,
        ]
    )

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.optimiser = rule.optimiser or "msta"

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        return {f"{name} in %": share for name, share in gpr.variance_shares(state).items()}

    def readings_to_next_fit(self, count: int) -> int:
        if count < SHORT_SERIES:
            return min(max(count // SHORT_GROWTH, 1), self.refit)
        return super().readings_to_next_fit(count)

    def fingerprint(self, state: Row, places: Array) -> bytes:
        return super().fingerprint(state, places) + bytes(state["times"][places].tobytes())

    def fit(self, state: Row, places: Array) -> Array:
        return gpr.fit(state["times"][places], state["values"][places], self.optimiser)

    def score_until_event(self, states: Array, slots: Array, readings: Array, chosen: Array) -> int:
        scratch_models = np.zeros(1, gpr.MODEL)
        return _score_until_event(states, slots, readings, chosen, self.sigmas, self._quantiles, scratch_models)

    @cached_property
    def _quantiles(self) -> Array:
        return gpr.quantiles(self.sigmas)


@kernel
def _score_until_event(
    states: Array, slots: Array, readings: Array, chosen: Array, sigmas: float, quantiles: Array, scratch_models: Array
) -> int:
    for step in range(len(chosen)):
        index = chosen[step]
        sensor = states[slots[index]]
        reading = readings[index]

        value = reading.value
        if reading.warm:
            expected, lower, upper = _forecast(sensor, reading.time, quantiles, scratch_models)
            value = refitting.judge(sensor, reading, expected, expected - lower, upper - expected, sigmas)

        if refitting.is_learned(reading):
            sensor.times[sensor.count % len(sensor.times)] = reading.time
            refitting.append(sensor, value)
            if sensor.count >= sensor.next_event:
                return step + 1
    return len(chosen)


@helper
def _forecast(sensor: Row, time: int, quantiles: Array, scratch_models: Array) -> tuple[float, float, float]:
    """Return the sensor's forecast for this time, with its lower and upper bounds."""
    model = scratch_models[0]  # `gpr.forecast` takes a row with the model's fields alone
    model.unit = sensor.unit
    model.floor = sensor.floor
    for setting in range(gpr.SETTING_COUNT):
        model.settings[setting] = sensor.settings[setting]

    times = refitting.latest(sensor.times, sensor.count, gpr.WINDOW)
    values = refitting.latest(sensor.values, sensor.count, gpr.WINDOW)
    forecasts = gpr.forecast(scratch_models, times, values, np.full(1, time), quantiles[len(values)])
    expected, lower, upper = forecasts[0]
    return expected, lower, upper
