"""What `svr` and `gpr` share: a ring of the last readings, and fits that begin and take effect at fixed readings.

So a fit can run in the background, and a replay gives the same scores however long it takes.

For example, the first fit of `svr` begins at a sensor's reading 128 and takes effect at its reading 140. The readings
between are the fit's *lead*. The second begins at reading 256. Each of these points is an *event*, at which the
kernel hands back to Python.
"""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row, copy_fields
from sensieve.core.compiled import helper
from sensieve.detectors.base import BatchDetector, least_scale
from sensieve.protocol.scored import LARGEST_SCORE

LEAD_SHARE = 0.1  # of the readings so far: how long a fit has before it is needed
LONGEST_LEAD = 100  # readings
CLIP_GROWTH = 2.0  # each reading in a row that is clipped widens the limit for the next by this factor
MOST_JOBS = 10_000  # a sensor that expires leaves its job behind, so the oldest are dropped


def ring_length(window: int) -> int:
    """Return the length of a ring that still has all readings of a fit when that takes effect."""
    return window + LONGEST_LEAD


def fields(window: int) -> list[Any]:
    """Return the fields that a `Refitting` detector's state must have, if a fit learns from so many readings."""
    return [
        ("count", "i8"),  # of the readings that it has learned
        ("fit_began", "i8"),  # the count at which the fit under way began, or 0
        ("next_event", "i8"),  # the count at which that takes effect, or else at which the next begins
        ("clipped", "i8"),  # how many readings in a row were clipped before they were learned
        ("values", "f8", (ring_length(window),)),
    ]


class _JobKey(NamedTuple):
    """Identifies a fit. The slot alone will not do, since it may have gone to another sensor."""

    slot: int
    fingerprint: bytes


class Refitting(BatchDetector):
    """A detector whose model is fitted anew from time to time. A subclass supplies the kernel and the fit."""

    seasonal = True  # context scales its verdict, and does not replace its prediction with a cruder one
    slow_to_fit = True
    default_sigmas = 4.0
    default_memory = "1d"  # not used: its memory is counted in readings
    window: ClassVar[int]  # the most readings that a fit learns from
    first_fit: ClassVar[int]  # the count at which the first fit begins
    default_refit: ClassVar[int]  # the most readings from one fit to the next

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.refit = rule.refit or self.default_refit
        self._jobs: dict[_JobKey, Callable[[], Array]] = {}  # each waits for a fit, and returns its model

    @abstractmethod
    def score_until_event(self, states: Array, slots: Array, readings: Array, chosen: Array) -> int:
        """Do as `score`, but stop after a reading that brings its sensor to `next_event`. Return how many were done."""

    @abstractmethod
    def fit(self, state: Row, places: Array) -> Array:
        """Fit a model to the readings at these places in the ring, and return it as an array of one row.

        Its fields are copied to those of the same names in the sensor's state. This may run in another thread, on a
        copy of the state, and must depend on nothing in that but what `fingerprint` returns.
        """

    def fingerprint(self, state: Row, places: Array) -> bytes:
        """Return all that a fit on these places depends on."""
        return bytes(state["values"][places].tobytes())

    def readings_to_next_fit(self, count: int) -> int:
        """Return the number of readings from a fit that begins at this count to the next."""
        return min(count, self.refit)

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        # Jobs are not stored, so after a restart the fits that were under way must be started again.
        used_slots = np.unique(slots[chosen])
        is_fitting = states["fit_began"][used_slots] > 0
        for slot in used_slots[is_fitting].tolist():
            self._ensure_job(states, slot)

        while len(chosen):
            done = self.score_until_event(states, slots, readings, chosen)
            last_slot = int(slots[chosen[done - 1]])
            if states["count"][last_slot] >= states["next_event"][last_slot]:
                self._handle_event(states, last_slot)
            chosen = chosen[done:]

    def _handle_event(self, states: Array, slot: int) -> None:
        """Put the sensor's fit into effect if one is under way. Then begin the next, if that is due."""
        state = states[slot]
        if state["fit_began"]:
            self._end_fit(states, slot)

        if state["count"] < self.first_fit:
            state["next_event"] = self.first_fit
        elif state["count"] >= state["next_event"]:
            self._begin_fit(states, slot)

    def _begin_fit(self, states: Array, slot: int) -> None:
        state = states[slot]
        count = int(state["count"])
        lead = min(int(LEAD_SHARE * count), LONGEST_LEAD, self.readings_to_next_fit(count))
        state["fit_began"] = count
        state["next_event"] = count + max(lead, 1)
        self._ensure_job(states, slot)

    def _end_fit(self, states: Array, slot: int) -> None:
        """Wait for the sensor's fit, and copy its model into the state."""
        key = self._ensure_job(states, slot)
        wait_for_model = self._jobs.pop(key)
        copy_fields(wait_for_model(), states[slot : slot + 1])

        state = states[slot]
        began = int(state["fit_began"])
        state["fit_began"] = 0
        state["next_event"] = began + self.readings_to_next_fit(began)

    def _ensure_job(self, states: Array, slot: int) -> _JobKey:
        """Start the job for the sensor's fit unless it has been started, and return its key."""
        began = int(states["fit_began"][slot])
        first = max(began - self.window, 0)
        places = np.arange(first, began) % ring_length(self.window)
        key = _JobKey(slot, self.fingerprint(states[slot], places))
        if key in self._jobs:
            return key

        if len(self._jobs) >= MOST_JOBS:
            oldest = next(iter(self._jobs))
            del self._jobs[oldest]
        [state_now] = states[slot : slot + 1].copy()
        self._jobs[key] = self.start(partial(self.fit, state_now, places))
        return key


@helper
def latest(ring: Array, count: int, most: int) -> Array:
    """Return up to `most` of the latest entries of a ring that has taken `count`, the oldest first.

    >>> latest(np.array([50, 60, 30, 40]), count=6, most=3).tolist()
    [40, 50, 60]
    """
    entries = np.empty(min(count, most), ring.dtype)
    first = count - len(entries)
    for index in range(len(entries)):
        entries[index] = ring[(first + index) % len(ring)]
    return entries


@helper
def judge(sensor: Row, reading: Row, expected: float, below: float, above: float, sigmas: float) -> float:
    """Score a warm reading by a band that reaches so far `below` and `above` the forecast. Return the value to learn.

    A value outside the band is clipped to it, so that one fault does not spoil the next forecasts. The limit grows
    with each such reading in a row, so a lasting change is soon followed.
    """
    if not reading.warm:
        return float(reading.value)

    least_reach = sigmas * least_scale(expected)
    has_spread = min(below, above) > least_reach
    below = max(below, least_reach)
    above = max(above, least_reach)
    error = reading.value - expected
    reach = above if error > 0 else below

    reading.expected = expected
    reading.usual = expected
    reading.lower = expected - below
    reading.upper = expected + above
    reading.scale = reach / sigmas
    reading.deviation = error
    reading.score = min(abs(error) / reach, LARGEST_SCORE)

    limit = reach * CLIP_GROWTH**sensor.clipped
    if is_learned(reading):
        if has_spread and abs(error) > limit:
            sensor.clipped += 1
        else:
            sensor.clipped = 0
    if sensor.clipped:
        return float(expected + min(max(error, -limit), limit))
    return float(reading.value)


@helper
def is_learned(reading: Row) -> bool:
    """Tell whether a reading may change its sensor's state."""
    return not (reading.probe or reading.frozen)


@helper
def append(sensor: Row, value: float) -> None:
    """Add a value to the sensor's ring."""
    sensor.values[sensor.count % len(sensor.values)] = value
    sensor.count += 1
