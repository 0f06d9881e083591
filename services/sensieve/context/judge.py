"""The verdict on each candidate: confirm it, clear it or raise it; then learn from it.

This module asks the candidate's profile for a prediction. `scoring/order.py` has what is then done to the score.
"""

import math
from typing import NamedTuple

import numpy as np

from sensieve.context.evidence.fleet_events import EFFECT
from sensieve.context.evidence.peers import PEERS
from sensieve.context.profiles import gaussians
from sensieve.context.profiles.gaussians import (
    DEPARTURE,
    ENOUGH,
    FEATURES,
    FIRST_COVARIATE,
    ONE,
    PEER_MEAN,
    USUAL,
    WIDEST,
)
from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel
from sensieve.protocol.scored import NO_HISTORY, residual
from sensieve.protocol.signals import CONTEXT_MAY_REVISE
from sensieve.scoring.order import Prediction, revise_in_context

CLIP_SIGMAS = 3.0  # one wild value must not widen the band
CLIP_UNSEEN = 4.0  # in the detector's standard deviations, while a profile has no spread of its own
FARTHEST_USUAL = 1000.0  # standard deviations; such a "usual" value was a glitch in the sensor's first week
SPREAD_MEMORY = 400.0  # readings over which a sensor's own spread is averaged
MOST_SPREAD_SHARE = 0.1  # of that average that one candidate can have, however many readings it stands for
LEAST_VARIANCE_RATIO = 0.25  # a calm sensor's band narrows to half of its profile's, at most

# All that is known of a candidate's surroundings, and then what decided its verdict.
SITUATION = np.dtype(
    [
        *PEERS.descr,
        *EFFECT.descr,
        ("profile", "i2"),  # as in a member's field of that name
        ("special_day", "?"),
        ("weight", "f8"),  # with which the profile learns this reading; 0 if it must not
        ("ground", "u1"),  # see protocol/grounds.py
    ]
)

# A sensor's latest flags are kept for `sensieve explain`. Its flag number n is at the place n % FLAGS_KEPT.
FLAGS_KEPT = 3

# The columns of `flag_band`.
FLAG_VALUE = 0
FLAG_LOWER = 1
FLAG_UPPER = 2

# The columns of `flag_scores`.
FLAG_CONTENT_SCORE = 0
FLAG_FINAL_SCORE = 1

# The columns of `flag_peers`.
FLAG_PEERS = 0  # how many there were
FLAG_PEERS_HIGH = 1  # how many of them had moved up
FLAG_PEERS_LOW = 2

# This module's part of a member's row.
FIELDS = [
    ("excess_variance", "f8"),  # of this sensor's errors over its profile's, less 1
    ("evidence", "f8"),  # the signed sum of its recent scores; see `add_up` in scoring/context_steps.py
    ("evidence_count", "i8"),  # the `count` of the last reading in that sum
    ("settled", "i8"),  # the time until which an event or a special day still affects its detector
    ("flagged", "i8"),  # how many flags it has had, with the readings that were raised
    ("flag_time", "i8", (FLAGS_KEPT,)),
    ("flag_band", "f8", (FLAGS_KEPT, 3)),
    ("flag_scores", "f4", (FLAGS_KEPT, 2)),
    ("flag_peers", "i4", (FLAGS_KEPT, 3)),
    ("flag_ground", "u1", (FLAGS_KEPT,)),
]


class Run(NamedTuple):
    """Consecutive candidates of one fleet. Each array has a row for each of them."""

    readings: Array  # SCORED
    member_rows: Array  # its sensor's row in `Learned.members`
    situations: Array  # SITUATION
    covariates: Array  # a column for each slot, with NaN for what is not known


class Learned(NamedTuple):
    """The state of a fleet that verdicts read and change."""

    members: Array  # MEMBER
    cells: Array  # CELL: the Gaussians of all its profiles
    cell_changed: Array  # set for each cell that learns


class Options(NamedTuple):
    """What is the same for every run."""

    is_seasonal: Array  # by detector: whether it knows the time of week
    threshold: float  # the setting `context.threshold`


class _Scratch(NamedTuple):
    """Arrays that each candidate uses anew."""

    features: Array
    clipped: Array  # the features, with wild values pulled in
    work: Array  # for `gaussians.predict`


@kernel
def judge(run: Run, learned: Learned, options: Options) -> None:
    """Rewrite each reading's band and score where there is evidence, and set its situation's `ground`."""
    readings, member_rows, situations, covariates = run
    members, cells, cell_changed = learned
    is_seasonal, threshold = options
    features = np.empty(FEATURES)
    scratch = _Scratch(features, np.empty(FEATURES), np.empty((FEATURES, FEATURES)))

    for i in range(len(readings)):
        reading = readings[i]
        if not reading.warm:
            continue
        member = members[member_rows[i]]
        situation = situations[i]
        member.history = reading.history
        content_score = reading.score

        if CONTEXT_MAY_REVISE[reading.signal]:
            seasonal = is_seasonal[reading.detector]
            _fill_features(reading, situation, covariates[i], seasonal, features)
            situation.weight = _learning_weight(reading, situation, seasonal)
            prediction = Prediction(math.nan, math.nan)
            if _profile_applies(reading, situation, seasonal, features):
                prediction = _predict_and_learn(member, reading, situation, cells, cell_changed, scratch)
            situation.ground = revise_in_context(member, reading, situation, prediction, threshold, seasonal)

        if max(content_score, reading.score) >= 1:
            _remember_flag(member, reading, situation, content_score)


@helper
def _fill_features(reading: Row, situation: Row, covariates: Array, seasonal: bool, features: Array) -> None:
    features[ONE] = 1.0
    features[USUAL] = 0.0 if seasonal else (reading.usual - reading.expected) / reading.scale
    features[PEER_MEAN] = situation["mean"] if situation.peers else math.nan
    for slot in range(len(covariates)):
        features[FIRST_COVARIATE + slot] = covariates[slot]
    features[DEPARTURE] = residual(reading)


@helper
def _learning_weight(reading: Row, situation: Row, seasonal: bool) -> float:
    """Nothing is learned of events, special days, or a seasonal detector's flags: a fault would explain itself."""
    if situation.side or situation.special_day or (seasonal and reading.score >= 1):
        return 0.0
    return float(reading.weight)


@helper
def _profile_applies(reading: Row, situation: Row, seasonal: bool, features: Array) -> bool:
    """Return whether the sensor has a profile that could know more of this reading than its detector does."""
    knows_more = not seasonal  # a seasonal detector has nothing to gain from the time of week alone
    for feature in range(PEER_MEAN, DEPARTURE):
        if not math.isnan(features[feature]):
            knows_more = True
    has_usual = reading.history != NO_HISTORY and abs(features[USUAL]) < FARTHEST_USUAL
    return bool(knows_more and situation.profile and has_usual)


@helper
def _predict_and_learn(
    member: Row, reading: Row, situation: Row, cells: Array, cell_changed: Array, scratch: _Scratch
) -> Prediction:
    """Return the mean and spread of the departure as the profile knew them before this reading, or NaN."""
    features, clipped, work = scratch
    departure = features[DEPARTURE]
    weight = situation.weight
    chosen = gaussians.cells_for(situation.profile - 1, reading.local)
    widest = cells[chosen[WIDEST]]
    has_wild_covariate = gaussians.clip_covariates(widest, features, clipped)

    mean = math.nan
    own_spread = math.nan
    if gaussians.evidence(widest) < ENOUGH:
        clipped[DEPARTURE] = min(max(departure, -CLIP_UNSEEN), CLIP_UNSEEN)
    else:
        mean, spread = gaussians.predict(cells, chosen, clipped, work)
        if has_wild_covariate:  # the weather may excuse a reading, but a broken thermometer must not accuse one
            features[FIRST_COVARIATE:DEPARTURE] = math.nan
            plain_mean, plain_spread = gaussians.predict(cells, chosen, features, work)
            if abs(departure - plain_mean) * spread < abs(departure - mean) * plain_spread:
                mean = plain_mean
                spread = plain_spread
        own_spread = spread * math.sqrt(max(1 + member.excess_variance, LEAST_VARIANCE_RATIO))

        # The profile and the sensor's own spread both learn the error clipped.
        limit = CLIP_SIGMAS * max(spread, own_spread)
        error = min(max(departure - mean, -limit), limit)
        clipped[DEPARTURE] = mean + error
        share = min(weight / SPREAD_MEMORY, MOST_SPREAD_SHARE)
        excess = (error / spread) ** 2 - 1
        member.excess_variance += share * (excess - member.excess_variance)

    if weight:
        gaussians.learn(cells, chosen, clipped, weight, reading.time)
        for cell in chosen:
            cell_changed[cell] = True
    return Prediction(mean, own_spread)


@helper
def _remember_flag(member: Row, reading: Row, situation: Row, content_score: float) -> None:
    """Keep this verdict in the place of the oldest that the member has."""
    place = member.flagged % FLAGS_KEPT
    member.flagged += 1
    member.flag_time[place] = reading.time
    member.flag_ground[place] = situation.ground
    member.flag_band[place, FLAG_VALUE] = reading.value
    member.flag_band[place, FLAG_LOWER] = reading.lower
    member.flag_band[place, FLAG_UPPER] = reading.upper
    member.flag_scores[place, FLAG_CONTENT_SCORE] = content_score
    member.flag_scores[place, FLAG_FINAL_SCORE] = reading.score
    member.flag_peers[place, FLAG_PEERS] = situation.peers
    member.flag_peers[place, FLAG_PEERS_HIGH] = situation.others_high
    member.flag_peers[place, FLAG_PEERS_LOW] = situation.others_low
