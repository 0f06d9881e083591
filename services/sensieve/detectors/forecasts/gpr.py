"""`gpr`: Gaussian process regression on the last readings."""

from functools import cached_property

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import kernel
from sensieve.detectors.forecasts import refitting
from sensieve.forecasting import gpr

SHORT_GROWTH = 8  # a short series is fitted again when it has grown by one part in so many


class Gpr(refitting.Refitting):
    name = "gpr"
    default_warmup = 8
    least_warmup = gpr.FEWEST_ROWS + 1
    options = ("optimiser", "refit")
    window = gpr.WINDOW
    first_fit = gpr.FEWEST_ROWS
    default_refit = 1000
    state = np.dtype(
        [*refitting.fields(gpr.WINDOW), ("times", "i8", (gpr.WINDOW + refitting.LONGEST_LEAD,)), *gpr.FIELDS]
    )

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.optimiser = rule.optimiser or "msta"

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        return {f"{name} in %": share for name, share in gpr.shares(state).items()}

    def interval(self, count: int) -> int:
        return min(max(count // SHORT_GROWTH, 1) if count < gpr.WINDOW // 2 else count, self.refit)

    def fingerprint(self, state: Row, places: Array) -> bytes:
        return super().fingerprint(state, places) + bytes(state["times"][places].tobytes())

    def fit(self, state: Row, places: Array) -> Array:
        return gpr.fit(state["times"][places], state["values"][places], self.optimiser)

    def run(self, states: Array, slots: Array, readings: Array, chosen: Array) -> int:
        return _run(states, slots, readings, chosen, self.sigmas, self._quantiles, np.zeros(1, gpr.MODEL))

    @cached_property
    def _quantiles(self) -> Array:
        return gpr.quantiles(self.sigmas)


@kernel
def _run(
    states: Array, slots: Array, readings: Array, chosen: Array, sigmas: float, quantiles: Array, models: Array
) -> int:
    model = models[0]
    for done in range(len(chosen)):
        sensor = states[slots[chosen[done]]]
        reading = readings[chosen[done]]
        value = reading.value
        if reading.warm:
            model.unit = sensor.unit
            model.floor = sensor.floor
            for setting in range(gpr.SETTINGS):
                model.settings[setting] = sensor.settings[setting]
            times = refitting.latest(sensor.times, sensor.count, gpr.WINDOW)
            values = refitting.latest(sensor.values, sensor.count, gpr.WINDOW)
            expected, lower, upper = gpr.forecast(
                models, times, values, np.full(1, reading.time), quantiles[len(values)]
            )[0]
            value = refitting.judge(sensor, reading, expected, expected - lower, upper - expected, sigmas)
        if not (reading.probe or reading.frozen):
            sensor.times[sensor.count % len(sensor.times)] = reading.time
            if refitting.enter(sensor, value):
                return done + 1
    return len(chosen)
