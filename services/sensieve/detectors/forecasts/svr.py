"""`svr`: support vector regression, with a band from its own past errors."""

import math

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import kernel
from sensieve.detectors.forecasts import refitting
from sensieve.forecasting import intervals, svr

LONGEST_GAP = 100  # cadences; up to this the band widens as a random walk would


class Svr(refitting.Refitting):
    name = "svr"
    default_warmup = 200
    least_warmup = svr.LAGS[1]
    options = ("kernel", "trends", "refit")
    window = svr.WINDOW
    first_fit = 128
    default_refit = svr.REFIT_ROWS
    state = np.dtype(refitting.fields(svr.WINDOW) + svr.FIELDS + svr.TRUST_FIELDS + intervals.FIELDS)

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.kind = rule.kernel or "combined"
        self.by_trend = rule.trends is not False

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        return {
            "lags": float(state["lags"]),
            "support vectors": float(state["starts"][-1]),
            "share of the polynomial": float(svr.Kernel(*state["kernel"]).share),
            "mean error": float(state["size"]),
        }

    def fit(self, state: Row, places: Array) -> Array:
        return svr.fit(state["values"][places], self.kind, by_trend=self.by_trend).model

    def run(self, states: Array, slots: Array, readings: Array, chosen: Array) -> int:
        return _run(states, slots, readings, chosen, self.sigmas)


@kernel
def _run(states: Array, slots: Array, readings: Array, chosen: Array, sigmas: float) -> int:
    for done in range(len(chosen)):
        sensor = states[slots[chosen[done]]]
        reading = readings[chosen[done]]
        recent = refitting.latest(sensor.values, sensor.count, svr.SPAN)
        last, (change, size) = recent[-1] if sensor.count else reading.value, svr.predict(sensor, recent)
        expected = last + svr.trusted(sensor) * change * size
        widening = math.sqrt(min(max(reading.gap / reading.cadence, 1.0), LONGEST_GAP)) if reading.cadence else 1.0
        reach = intervals.reach(sensor) * widening * sigmas / intervals.SIGMAS
        value = refitting.judge(sensor, reading, expected, reach, reach, sigmas)
        if not (reading.probe or reading.frozen):
            if sensor.count:
                svr.note(sensor, change, size, value - last)
                intervals.note(sensor, (value - expected) / widening)
            if refitting.enter(sensor, value):
                return done + 1
    return len(chosen)
