"""The steps by which the context stage changes a reading's expected value, band and score.

`order.revise_in_context` runs them.
"""

import math

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.protocol.news import LASTING_CALM, SHIFTED
from sensieve.protocol.scored import LARGEST_SCORE, residual
from sensieve.protocol.signals import BAND_IS_THRESHOLD, DRIFT, IS_DEPARTURE, SPIKE

MOST_RAISED = 1.1  # the factor by which a prediction on the other side can raise a seasonal detector's score
SCATTER_POWER = 0.35  # a score is divided by this power of its peers' spread, so that a restless hour counts for less
LEAST_SCATTER = 0.85
SCATTER_PRIOR = 8.0  # the spread of few peers is pulled towards 1, as by so many more
SHARP = 0.6  # a prediction with a spread under this knows what the detector does not, such as the weather
DRIFT_GAIN = 1.5
SHARED_GAIN = 1.5  # the peers' mean is of clipped residuals

SETTLING_READINGS = 32  # the longest memory of a signal

EVIDENCE_KEPT = 0.8  # per reading
EVIDENCE_ALLOWED = 0.3  # of a score, with each reading
EVIDENCE_NEEDED = 2.0  # so a steady score of 0.7 is the least that ever adds up to 1


@helper
def _rejudge(reading: Row, expected: float, reach: float) -> None:
    """Judge the reading afresh by this band. Whatever its signal was, it becomes SPIKE."""
    reading.expected = expected
    reading.lower = expected - reach
    reading.upper = expected + reach
    reading.signal = SPIKE
    reading.deviation = reading.value - expected
    reading.score = min(abs(reading.deviation) / reach, LARGEST_SCORE)


@helper
def _shift_band(reading: Row, change: float) -> None:
    reading.expected += change
    reading.lower += change
    reading.upper += change


@helper
def replace(reading: Row, mean: float, spread: float, threshold: float) -> None:
    """For a detector that knows no time of week, the profile's prediction takes the place of its own.

    The band is `threshold` of the context's standard deviations, but never wider than the detector's own
    unless this hour really is noisier: a flag is cleared by being explained, not by a laxer threshold.
    """
    sigmas = (reading.upper - reading.expected) / reading.scale
    reach = reading.scale * max(sigmas * spread, min(threshold * spread, sigmas))
    _rejudge(reading, reading.usual + mean * reading.scale, reach)


@helper
def adjust(reading: Row, mean: float, spread: float, threshold: float) -> None:
    """A seasonal detector's score is calibrated on its own past, so it is only scaled by what is left unexplained."""
    explained = mean * reading.scale
    departure = reading.value - reading.usual
    if IS_DEPARTURE[reading.signal] and departure:
        reading.score *= min(max(1 - explained / departure, 0.0), MOST_RAISED)
        if explained * departure > 0:
            change = reading.usual + explained - reading.expected
            if change * departure > 0:
                _shift_band(reading, change)
    if spread < SHARP:
        reach = max(threshold * spread * reading.scale, SHARP * (reading.upper - reading.lower) / 2)
        if abs(departure - explained) > max(reading.score, 1.0) * reach:
            _rejudge(reading, reading.usual + explained, reach)


@helper
def compare_with_peers(reading: Row, peers: Row) -> None:
    """Lower the score of a drift that the peers share, and of any other signal while the peers are restless."""
    if reading.signal == DRIFT:
        reading.score = max(
            reading.score - DRIFT_GAIN * max(peers.drift * math.copysign(1.0, reading.deviation), 0.0), 0.0
        )
    else:
        scatter = (peers.spread * peers.peers + SCATTER_PRIOR) / (peers.peers + SCATTER_PRIOR)
        reading.score /= max(scatter, LEAST_SCATTER) ** SCATTER_POWER


@helper
def follow_event(reading: Row, effect: Row, has_moved: bool) -> None:
    """Expect of the sensor what the event does to the others. If some are spared, it may be spared too."""
    departure = reading.value - reading.usual
    reach = max(reading.upper - reading.usual, reading.usual - reading.lower, (reading.upper - reading.lower) / 2)
    reach = reach * max(1.0, min(abs(1 + effect.move / reading.usual), 2.0) if reading.usual else 1.0) + effect.slack
    with_them = reading.moved == effect.side or (has_moved and abs(departure) < reach)
    if effect.unanimous and abs(effect.move) > reach and not with_them:
        _rejudge(reading, reading.usual + effect.move, reach)
    elif departure * effect.side > 0 or reading.moved == effect.side:
        score = reading.score
        _rejudge(reading, reading.usual + effect.side * min(abs(effect.move), max(effect.side * departure, 0.0)), reach)
        reading.score = min(reading.score, score)


@helper
def prolong_settling(member: Row, reading: Row) -> None:
    """Note that this reading will echo in its detector's averages, so that `allow_settling` applies until it fades."""
    echo = int(SETTLING_READINGS * reading.cadence)
    if reading.event == SHIFTED:
        echo = max(echo, LASTING_CALM)
    member.settled = max(member.settled, reading.time + echo)


@helper
def allow_settling(reading: Row, peers: Row, threshold: float) -> bool:
    """After an event, baselines and running means still hold it. True if allowing for that helps.

    Only the reading itself counts, and only as far as its peers' baselines are not off in the same way.
    """
    sigmas = residual(reading)
    shared = min(max(math.copysign(1.0, sigmas) * peers.mean, 0.0) * SHARED_GAIN, abs(sigmas))
    alone = (abs(sigmas) - shared) / threshold
    if reading.signal == SPIKE and sigmas:
        alone = reading.score * (1 - shared / abs(sigmas))
    helps = alone < reading.score
    if helps:
        reading.score = alone
    return bool(helps)


@helper
def fit_band(reading: Row) -> None:
    """Move the near edge of the band to agree with a verdict that has changed."""
    if BAND_IS_THRESHOLD[reading.signal] and reading.score > 0:
        edge = reading.expected + (reading.value - reading.expected) / reading.score
        if reading.value > reading.expected and (reading.value > reading.upper) != (reading.score >= 1):
            reading.upper = edge
        elif reading.value < reading.expected and (reading.value < reading.lower) != (reading.score >= 1):
            reading.lower = edge


@helper
def allow_rest(reading: Row) -> bool:
    """On a special day, anything from a Sunday's level to this day's usual is normal. True if that helps."""
    departure = reading.value - reading.usual
    if not departure * reading.rest > 0:
        return False
    explained = math.copysign(min(abs(departure), abs(reading.rest)), departure)
    reading.score *= 1 - explained / departure
    change = reading.usual + explained - reading.expected
    _shift_band(reading, change)
    return True


@helper
def add_up(member: Row, reading: Row) -> bool:
    """A fading CUSUM of consecutive scores on one side. True if that is what makes this reading anomalous."""
    side = 1.0 if reading.deviation > 0 else -1.0
    before = (
        member.evidence * side if reading.count == member.evidence_count + 1 and IS_DEPARTURE[reading.signal] else 0.0
    )
    evidence = max(EVIDENCE_KEPT * max(before, 0.0) + min(reading.score, 1.0) - EVIDENCE_ALLOWED, 0.0)
    member.evidence = side * evidence
    member.evidence_count = reading.count
    alone = reading.score
    if alone >= 0.5:
        reading.score = max(alone, evidence / EVIDENCE_NEEDED)
    return bool(alone < 1 <= reading.score)
