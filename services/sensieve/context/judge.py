"""The verdict on each candidate: confirm it, clear it or raise it; then learn from it."""

import math

import numpy as np

from sensieve.candidates import FULL_HISTORY, NO_HISTORY
from sensieve.compiled import Array, Row, kernel
from sensieve.context.gaussians import (
    DEPARTURE,
    ENOUGH,
    FEATURES,
    FIRST_COVARIATE,
    ONE,
    USUAL,
    cells_for,
    evidence,
    learn,
    predict,
    tame,
)
from sensieve.detectors.base import LARGEST_SCORE

CLIP_SIGMAS = 3.0  # one wild value must not widen the band
CLIP_UNSEEN = 4.0  # in the detector's standard deviations, while a profile has no spread of its own
FARTHEST_USUAL = 1000.0  # standard deviations; such a "usual" value was a glitch in the sensor's first week
SPREAD_MEMORY = 400.0  # readings over which a sensor's own spread is averaged
LEAST_VARIANCE_RATIO = 0.25  # a calm sensor's band narrows to half of its profile's, at most

FIELDS = [
    ("profile", "i2"),  # one more than its index; 0 until the sensor has been placed
    ("excess_variance", "f8"),  # of this sensor's errors over its profile's, less 1
    ("cleared", "i8"),
    ("cleared_time", "i8"),
    ("cleared_value", "f8"),
    ("cleared_expected", "f8"),
]


@kernel
def judge(
    members: Array,
    rows: Array,
    readings: Array,
    covariates: Array,
    placed: Array,
    cells: Array,
    touched: Array,
    threshold: float,
    judged_by: Array,
    in_profile: Array,
) -> None:
    """Rewrite `expected`, `band` and `score` where the profile has evidence, and mark those in `judged_by`."""
    x, tamed, work = np.empty(FEATURES), np.empty(FEATURES), np.empty((FEATURES, FEATURES))
    for i in range(len(readings)):
        member, reading = members[rows[i]], readings[i]
        if member.profile == 0:
            member.profile = placed[i]
        in_profile[i] = member.profile
        usual = (reading.usual - reading.expected) / reading.scale
        if member.profile == 0 or reading.history == NO_HISTORY or not abs(usual) < FARTHEST_USUAL:
            continue
        departure = (reading.value - reading.usual) / reading.scale
        x[ONE], x[USUAL], x[DEPARTURE] = 1.0, usual, departure
        x[FIRST_COVARIATE:DEPARTURE] = covariates[i]
        chosen = cells_for(member.profile - 1, reading.local)
        wild = tame(cells[chosen[2]], x, tamed)

        if evidence(cells[chosen[2]]) < ENOUGH:
            tamed[DEPARTURE] = min(max(departure, -CLIP_UNSEEN), CLIP_UNSEEN)
        else:
            mean, spread = predict(cells, chosen, tamed, work)
            if wild:  # the weather may excuse a reading, but a broken thermometer must not accuse one
                x[FIRST_COVARIATE:DEPARTURE] = math.nan
                plain_mean, plain_spread = predict(cells, chosen, x, work)
                if abs(departure - plain_mean) * spread < abs(departure - mean) * plain_spread:
                    mean, spread = plain_mean, plain_spread
            own_spread = spread * math.sqrt(max(1 + member.excess_variance, LEAST_VARIANCE_RATIO))
            judged_by[i] = _decide(member, reading, mean, own_spread, threshold)
            limit = CLIP_SIGMAS * max(spread, own_spread)
            error = min(max(departure - mean, -limit), limit)
            tamed[DEPARTURE] = mean + error
            excess = (error / spread) ** 2 - 1
            member.excess_variance += min(reading.weight / SPREAD_MEMORY, 0.1) * (excess - member.excess_variance)

        if reading.weight:
            learn(cells, chosen, tamed, float(reading.weight), reading.time)
            for cell in chosen:
                touched[cell] = True


@kernel
def _decide(member: Row, reading: Row, mean: float, spread: float, threshold: float) -> bool:
    """Give the reading the context's verdict, unless that would raise it on thin history.

    The band is `threshold` of the context's standard deviations, but never wider than the detector's own
    unless this hour really is noisier: a flag is cleared by being explained, not by a laxer threshold.
    """
    sigmas = reading.band / reading.scale
    band = reading.scale * max(sigmas * spread, min(threshold * spread, sigmas))
    expected = reading.usual + mean * reading.scale
    score = min(abs(reading.value - expected) / band, LARGEST_SCORE)
    if reading.score < 1 and reading.history < FULL_HISTORY:
        return False
    if reading.score >= 1 > score:
        member.cleared += 1
        member.cleared_time, member.cleared_value, member.cleared_expected = (reading.time, reading.value, expected)
    reading.expected, reading.band, reading.score = expected, band, score
    return True
