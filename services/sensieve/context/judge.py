"""The verdict on each candidate: confirm it, clear it or raise it; then learn from it."""

import math

import numpy as np

from sensieve.candidates import FULL_HISTORY, LIMIT, NO_HISTORY, NOISE, SPIKE, apply_rule
from sensieve.compiled import Array, Row, helper, kernel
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
DOUBT = 0.5  # standard deviations of a prediction that may be chance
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
    seasonal: Array,
    cells: Array,
    touched: Array,
    threshold: float,
    judged_by: Array,
    in_profile: Array,
) -> None:
    """Rewrite the band and the score where the profile has evidence, and mark those in `judged_by`."""
    x, tamed, work = np.empty(FEATURES), np.empty(FEATURES), np.empty((FEATURES, FEATURES))
    for i in range(len(readings)):
        member, reading = members[rows[i]], readings[i]
        if member.profile == 0:
            member.profile = placed[i]
        in_profile[i] = member.profile
        if member.profile == 0 or not reading.warm or reading.history == NO_HISTORY or reading.signal >= LIMIT:
            continue
        usual = 0.0 if seasonal[reading.detector] else (reading.usual - reading.expected) / reading.scale
        if not abs(usual) < FARTHEST_USUAL:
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
            judged_by[i] = _decide(member, reading, mean, own_spread, threshold, seasonal[reading.detector])
            limit = CLIP_SIGMAS * max(spread, own_spread)
            error = min(max(departure - mean, -limit), limit)
            tamed[DEPARTURE] = mean + error
            excess = (error / spread) ** 2 - 1
            member.excess_variance += min(reading.weight / SPREAD_MEMORY, 0.1) * (excess - member.excess_variance)

        if reading.weight:
            learn(cells, chosen, tamed, float(reading.weight), reading.time)
            for cell in chosen:
                touched[cell] = True


@helper
def _decide(member: Row, reading: Row, mean: float, spread: float, threshold: float, seasonal: bool) -> bool:
    """Give the reading the context's verdict, unless that would raise it on thin history."""
    flagged = reading.score >= 1
    if reading.signal >= NOISE or (not flagged and reading.history < FULL_HISTORY):
        return False
    if seasonal:
        _explain(reading, mean, spread)
    else:
        _replace(reading, mean, spread, threshold)
    apply_rule(reading)
    if flagged and reading.score < 1:
        member.cleared += 1
        member.cleared_time, member.cleared_value = reading.time, reading.value
        member.cleared_expected = reading.expected
    return True


@helper
def _replace(reading: Row, mean: float, spread: float, threshold: float) -> None:
    """For a detector that knows no time of week, the profile's prediction takes the place of its own.

    The band is `threshold` of the context's standard deviations, but never wider than the detector's own
    unless this hour really is noisier: a flag is cleared by being explained, not by a laxer threshold.
    """
    sigmas = (reading.upper - reading.expected) / reading.scale
    band = reading.scale * max(sigmas * spread, min(threshold * spread, sigmas))
    reading.expected = reading.usual + mean * reading.scale
    reading.lower, reading.upper = reading.expected - band, reading.expected + band
    reading.signal, reading.deviation = SPIKE, reading.value - reading.expected
    reading.score = min(abs(reading.deviation) / band, LARGEST_SCORE)


@helper
def _explain(reading: Row, mean: float, spread: float) -> None:
    """A seasonal detector's score stands, less the share of the departure that context clearly explains."""
    explained = math.copysign(max(abs(mean) - DOUBT * spread, 0.0), mean) * reading.scale
    departure = reading.value - reading.usual
    if explained * departure > 0:
        reading.score *= max(1 - explained / departure, 0.0)
        reading.expected = reading.usual + explained
        reading.lower, reading.upper = reading.lower + explained, reading.upper + explained
