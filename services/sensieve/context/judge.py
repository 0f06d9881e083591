"""The verdict on each candidate: confirm it, clear it or raise it; then learn from it."""

import math

import numpy as np

from sensieve.context.evidence.fleet_events import EFFECT
from sensieve.context.evidence.peers import PEERS
from sensieve.context.profiles import gaussians
from sensieve.context.profiles.gaussians import DEPARTURE, ENOUGH, FEATURES, FIRST_COVARIATE, ONE, USUAL
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.protocol.scored import NO_HISTORY, residual
from sensieve.protocol.signals import CONTEXT_MAY_REVISE
from sensieve.scoring.order import Prediction, revise_in_context

CLIP_SIGMAS = 3.0  # one wild value must not widen the band
CLIP_UNSEEN = 4.0  # in the detector's standard deviations, while a profile has no spread of its own
FARTHEST_USUAL = 1000.0  # standard deviations; such a "usual" value was a glitch in the sensor's first week
SPREAD_MEMORY = 400.0  # readings over which a sensor's own spread is averaged
LEAST_VARIANCE_RATIO = 0.25  # a calm sensor's band narrows to half of its profile's, at most
FLAGS_KEPT = 3

# All that is known of a candidate's surroundings, and then what decided its verdict.
SITUATION = np.dtype(
    [*PEERS.descr, *EFFECT.descr, ("profile", "i2"), ("special_day", "?"), ("weight", "f8"), ("ground", "u1")]
)

FIELDS = [
    ("excess_variance", "f8"),  # of this sensor's errors over its profile's, less 1
    ("evidence", "f8"),
    ("evidence_count", "i8"),
    ("settled", "i8"),  # the time until which an event or a special day echoes in its detector
    ("flagged", "i8"),  # how many there have been; the latest are kept, for `sensieve explain`
    ("flag_time", "i8", (FLAGS_KEPT,)),
    ("flag_band", "f8", (FLAGS_KEPT, 3)),  # value, lower, upper
    ("flag_scores", "f4", (FLAGS_KEPT, 2)),  # before and after
    ("flag_peers", "i4", (FLAGS_KEPT, 3)),  # count, high, low
    ("flag_ground", "u1", (FLAGS_KEPT,)),
]


@kernel
def judge(
    members: Array,
    rows: Array,
    readings: Array,
    situations: Array,
    covariates: Array,
    seasonal: Array,
    cells: Array,
    touched: Array,
    threshold: float,
) -> None:
    """Rewrite each reading's band and score where there is evidence, and set its situation's `ground`."""
    x, tamed, work = np.empty(FEATURES), np.empty(FEATURES), np.empty((FEATURES, FEATURES))
    for i in range(len(readings)):
        member, reading, situation = members[rows[i]], readings[i], situations[i]
        if not reading.warm:
            continue
        member.history, before = reading.history, reading.score
        if CONTEXT_MAY_REVISE[reading.signal]:
            mean, spread = math.nan, math.nan
            if _features(reading, situation, covariates[i], seasonal[reading.detector], x):
                mean, spread = _predict_and_learn(member, reading, situation, cells, touched, x, tamed, work)
            prediction = Prediction(mean, spread)
            situation.ground = revise_in_context(
                member, reading, situation, prediction, threshold, seasonal[reading.detector]
            )
        if max(before, reading.score) >= 1:
            _remember(member, reading, situation, before)


@helper
def _features(reading: Row, situation: Row, covariates: Array, seasonal: bool, x: Array) -> bool:
    x[ONE], x[DEPARTURE] = 1.0, residual(reading)
    x[USUAL] = 0.0 if seasonal else (reading.usual - reading.expected) / reading.scale
    x[gaussians.PEERS] = situation["mean"] if situation.peers else math.nan
    for slot in range(len(covariates)):
        x[FIRST_COVARIATE + slot] = covariates[slot]
    # Nothing is learned of events, special days, or a seasonal detector's flags: a fault would explain itself.
    situation.weight = (
        0.0 if situation.side or situation.special_day or (seasonal and reading.score >= 1) else reading.weight
    )
    informed = not seasonal  # a seasonal detector has nothing to gain from the time of week alone
    for feature in range(gaussians.PEERS, DEPARTURE):
        informed = informed or not math.isnan(x[feature])
    return bool(informed and situation.profile and reading.history != NO_HISTORY and abs(x[USUAL]) < FARTHEST_USUAL)


@helper
def _predict_and_learn(
    member: Row, reading: Row, situation: Row, cells: Array, touched: Array, x: Array, tamed: Array, work: Array
) -> tuple[float, float]:
    """The mean and spread of the departure as the profile knew them before this reading, or NaN."""
    departure, mean, own_spread = x[DEPARTURE], math.nan, math.nan
    chosen = gaussians.cells_for(situation.profile - 1, reading.local)
    wild = gaussians.tame(cells[chosen[2]], x, tamed)
    weight = situation.weight
    if gaussians.evidence(cells[chosen[2]]) < ENOUGH:
        tamed[DEPARTURE] = min(max(departure, -CLIP_UNSEEN), CLIP_UNSEEN)
    else:
        mean, spread = gaussians.predict(cells, chosen, tamed, work)
        if wild:  # the weather may excuse a reading, but a broken thermometer must not accuse one
            x[FIRST_COVARIATE:DEPARTURE] = math.nan
            plain_mean, plain_spread = gaussians.predict(cells, chosen, x, work)
            if abs(departure - plain_mean) * spread < abs(departure - mean) * plain_spread:
                mean, spread = plain_mean, plain_spread
        own_spread = spread * math.sqrt(max(1 + member.excess_variance, LEAST_VARIANCE_RATIO))
        limit = CLIP_SIGMAS * max(spread, own_spread)
        error = min(max(departure - mean, -limit), limit)
        tamed[DEPARTURE] = mean + error
        member.excess_variance += min(weight / SPREAD_MEMORY, 0.1) * (
            (error / spread) ** 2 - 1 - member.excess_variance
        )
    if weight:
        gaussians.learn(cells, chosen, tamed, weight, reading.time)
        for cell in chosen:
            touched[cell] = True
    return mean, own_spread


@helper
def _remember(member: Row, reading: Row, situation: Row, before: float) -> None:
    place = member.flagged % FLAGS_KEPT
    member.flagged += 1
    member.flag_time[place], member.flag_ground[place] = reading.time, situation.ground
    band, scores, peers = member.flag_band[place], member.flag_scores[place], member.flag_peers[place]
    band[0], band[1], band[2] = reading.value, reading.lower, reading.upper
    scores[0], scores[1] = before, reading.score
    peers[0], peers[1], peers[2] = situation.peers, situation.others_high, situation.others_low
