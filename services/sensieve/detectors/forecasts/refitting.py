"""What `svr` and `gpr` share: a ring of the last readings, and fits that begin and take effect at fixed readings.

So a fit can run in the background, and a replay gives the same scores however long it takes.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row, copy_fields
from sensieve.core.compiled import helper
from sensieve.detectors.base import BatchDetector, least_scale
from sensieve.protocol.scored import LARGEST_SCORE

LEAD_SHARE, LONGEST_LEAD = 0.1, 100  # of the readings so far: how long a fit has before it is needed
CLIP_GROWTH = 2.0  # of the band within which a reading is learned, for each in a row that lies outside it
MOST_JOBS = 10_000  # a sensor that expires leaves its job behind


def fields(window: int) -> list[Any]:
    return [
        ("count", "i8"),
        ("fit_began", "i8"),  # the count at which the fit under way did, or 0
        ("next_event", "i8"),  # the count at which it takes effect, or the next begins
        ("clipped", "i8"),  # readings in a row
        ("values", "f8", (window + LONGEST_LEAD,)),
    ]


class Refitting(BatchDetector):
    seasonal = True  # context scales its verdict, and does not replace its prediction with a cruder one
    slow_to_fit = True
    default_sigmas = 4.0
    default_memory = "1d"  # it has none in time
    window: ClassVar[int]
    first_fit: ClassVar[int]
    default_refit: ClassVar[int]

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.refit = rule.refit or self.default_refit
        self._jobs: dict[tuple[int, bytes], Callable[[], Array]] = {}

    @abstractmethod
    def run(self, states: Array, slots: Array, readings: Array, chosen: Array) -> int:
        """As `score`, but stop after a reading that brings its sensor to `next_event`. Return how many were done."""

    @abstractmethod
    def fit(self, state: Row, places: Array) -> Array:
        """A row with the model's fields, from these places in the ring."""

    def interval(self, count: int) -> int:
        """The readings from one fit to the next."""
        return min(count, self.refit)

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        used = np.unique(slots[chosen])
        for slot in used[states["fit_began"][used] > 0].tolist():
            self._job(states, slot)  # after a restart
        while len(chosen):
            done = self.run(states, slots, readings, chosen)
            if states["count"][slot := slots[chosen[done - 1]]] >= states["next_event"][slot]:
                self._tend(states, int(slot))
            chosen = chosen[done:]

    def _tend(self, states: Array, slot: int) -> None:
        state = states[slot]
        if began := int(state["fit_began"]):
            copy_fields(self._jobs.pop(self._job(states, slot))(), states[slot : slot + 1])
            state["fit_began"], state["next_event"] = 0, began + self.interval(began)
        if (count := int(state["count"])) < self.first_fit:
            state["next_event"] = self.first_fit
        elif count >= state["next_event"]:
            state["fit_began"] = count
            state["next_event"] = count + max(min(int(LEAD_SHARE * count), LONGEST_LEAD, self.interval(count)), 1)
            self._job(states, slot)

    def _job(self, states: Array, slot: int) -> tuple[int, bytes]:
        """Start the sensor's fit unless it is under way, and return its key."""
        began = int(states["fit_began"][slot])
        places = np.arange(max(began - self.window, 0), began) % (self.window + LONGEST_LEAD)
        if (key := (slot, self.fingerprint(states[slot], places))) not in self._jobs:
            if len(self._jobs) >= MOST_JOBS:
                del self._jobs[next(iter(self._jobs))]
            self._jobs[key] = self.start(partial(self.fit, states[slot : slot + 1].copy()[0], places))
        return key

    def fingerprint(self, state: Row, places: Array) -> bytes:
        """All that a fit depends on, since the row may have gone to another sensor."""
        return bytes(state["values"][places].tobytes())


@helper
def latest(ring: Array, count: int, most: int) -> Array:
    """Up to so many, the oldest first."""
    values = np.empty(min(count, most), ring.dtype)
    for index in range(len(values)):
        values[index] = ring[(count - len(values) + index) % len(ring)]
    return values


@helper
def judge(sensor: Row, reading: Row, expected: float, below: float, above: float, sigmas: float) -> float:
    """The band reaches so far to each side. Return the value to learn."""
    error = reading.value - expected
    least = sigmas * least_scale(expected)
    known = min(below, above) > least
    below = max(below, least)
    above = max(above, least)
    reach = above if error > 0 else below
    if not reading.warm:
        return float(reading.value)
    reading.expected = reading.usual = expected
    reading.lower = expected - below
    reading.upper = expected + above
    reading.scale = reach / sigmas
    reading.deviation = error
    reading.score = min(abs(error) / reach, LARGEST_SCORE)
    limit = reach * CLIP_GROWTH**sensor.clipped
    if not (reading.probe or reading.frozen):
        sensor.clipped = sensor.clipped + 1 if known and abs(error) > limit else 0
    return float(expected + min(max(error, -limit), limit)) if sensor.clipped else float(reading.value)


@helper
def enter(sensor: Row, value: float) -> bool:
    """True if that brings its next event."""
    sensor.values[sensor.count % len(sensor.values)] = value
    sensor.count += 1
    return bool(sensor.count >= sensor.next_event)
