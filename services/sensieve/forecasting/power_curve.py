"""A turbine's power for its wind (He and Xu, equation 13): from the maker's table, or learned from its readings.

Speeds are on a ladder of equal ratios, so that any unit of wind will do.
"""

import math
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel, rank_in

RUNGS, RATIO = 104, 1.05  # from a speed of 1 to about 150
SAMPLES, FEWEST = 32, 5  # on a rung
THINNING = 16  # once a rung is full it takes one reading in so many, so that wear is not learned within days
IDLE = 0.02  # of a rung's power; less teaches nothing, since the turbine has been stopped
GLITCH = 100  # times the middle rung's power: a rung that high has learned a logger's fault, and begins again
NEARLY_RATED = 0.95
CUT_OUT_RATIO = 2.0  # to the rated speed, if nobody has said
WIND_ERROR, POWER_ERROR = 0.04, 0.025  # standard deviations about a maker's curve

FIELDS = [
    ("seen", "i8", (RUNGS,)),
    ("samples", "f4", (RUNGS, SAMPLES)),
    ("medians", "f8", (RUNGS,)),  # 0 until a rung has FEWEST samples
    ("spreads", "f8", (RUNGS,)),
    ("rated", "f8"),
    ("rated_speed", "f8"),
]
LEARNED = np.dtype(FIELDS)


class Curve(NamedTuple):
    """Straight lines between points, and nothing before the first or beyond the cut-out speed."""

    speeds: Array
    powers: Array
    spreads: Array
    cut_out: float

    @classmethod
    def from_table(cls, speeds: Array, powers: Array, cut_out: float | None = None) -> "Curve":
        """By rising speed. Its last speed with any power is the cut-out speed."""
        last = int(np.flatnonzero(powers > 0)[-1]) + 1
        speeds = speeds[:last]
        powers = powers[:last]
        slower = np.interp(speeds * (1 - WIND_ERROR), speeds, powers, left=0.0)
        return cls(speeds, powers, np.abs(powers - slower) + POWER_ERROR * powers, cut_out or float(speeds[-1]))

    @classmethod
    def fitted(cls, wind: Array, power: Array, cut_out: float | None = None) -> "Curve | None":
        """None if the turbine has hardly run."""
        states = np.zeros(1, LEARNED)
        _learn_all(states, wind, power)
        if len(known := np.flatnonzero(states["medians"][0])) < 2:
            return None
        medians, spreads = (np.r_[0.0, states[name][0, known]] for name in ("medians", "spreads"))
        unknown = max(CUT_OUT_RATIO * float(states["rated_speed"][0]), float(RATIO ** (known[-1] + 1)))
        return cls(RATIO ** np.r_[known[0] - 1, known], medians, spreads, cut_out or unknown)

    @property
    def cut_in(self) -> float:
        return float(self.speeds[max(int((self.powers > 0).argmax()) - 1, 0)])

    @property
    def rated_power(self) -> float:
        return float(np.median(self.powers[self.powers >= 0.9 * self.powers.max()]))

    @property
    def rated_speed(self) -> float:
        return float(self.speeds[(self.powers >= NEARLY_RATED * self.rated_power).argmax()])

    def power(self, wind: Array) -> Array:
        return np.where(wind > self.cut_out, 0.0, np.interp(wind, self.speeds, self.powers, left=0.0))

    def between(self, low: Array, high: Array) -> tuple[Array, Array]:
        """The least and the most power in these ranges of wind."""
        points = np.r_[self.speeds, self.cut_out]
        powers = self.power(np.column_stack([low, high, np.clip(points, low[:, None], high[:, None])]))
        return powers.min(axis=1), powers.max(axis=1)


@helper
def learn(state: Row, wind: float, power: float) -> None:
    rung = round(math.log(wind) / math.log(RATIO)) if wind >= 1 else -1
    if not 0 <= rung < RUNGS or not power > IDLE * state.medians[rung]:
        return
    state.seen[rung] += 1
    seen = state.seen[rung]
    if seen > SAMPLES and seen % THINNING:
        return
    state.samples[rung, seen - 1 if seen <= SAMPLES else seen // THINNING % SAMPLES] = power
    if seen >= FEWEST:
        _sum_up(state, rung, min(seen, SAMPLES))


@helper
def _sum_up(state: Row, rung: int, count: int) -> None:
    """The spread is that of the upper half, which curtailment does not reach."""
    ordered = np.zeros(count)
    for index in range(count):
        rank_in(ordered, state.samples[rung, index])
    state.medians[rung] = ordered[count // 2]
    state.spreads[rung] = ordered[(count + 3) // 6] - ordered[count // 2]
    highest = np.zeros(RUNGS)
    known = 0
    for each in range(RUNGS):
        if state.medians[each]:
            known += 1
            rank_in(highest[:known], state.medians[each])
    glitches = 0
    for each in range(RUNGS):
        if state.medians[each] > GLITCH * highest[(known - 1) // 2]:
            state.seen[each] = 0
            state.medians[each] = 0.0
            glitches = glitches + 1
    state.rated = highest[glitches + 2] or highest[glitches]  # a rung with few samples may be high by chance
    for each in range(RUNGS - 1, -1, -1):
        if state.medians[each] >= NEARLY_RATED * state.rated:
            state.rated_speed = RATIO**each


@helper
def learned_power(state: Row, wind: float) -> tuple[float, float]:
    """And its spread. On a rung that is not known, it is that of the next below that is."""
    place = min(math.log(wind) / math.log(RATIO), RUNGS - 1.0) if wind >= 1 else -1.0
    rung = math.floor(place)
    if 0 <= rung < RUNGS - 1 and state.medians[rung] and state.medians[rung + 1]:
        power = state.medians[rung] + (place - rung) * (state.medians[rung + 1] - state.medians[rung])
        return power, (state.spreads[rung] + state.spreads[rung + 1]) / 2
    while rung >= 0 and not state.medians[rung]:
        rung -= 1
    return (state.medians[rung], state.spreads[rung]) if rung >= 0 else (0.0, 0.0)


@kernel
def _learn_all(states: Array, wind: Array, power: Array) -> None:
    for index in range(len(wind)):
        learn(states[0], wind[index], power[index])
