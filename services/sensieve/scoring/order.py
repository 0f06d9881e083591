"""The order in which a reading's score is changed. Nothing else changes it.

First, the sensor's detector gives the score (`BatchDetector.score`; for a machine, its model does).
Then the content stage runs `finish_content_score` on every reading.
Last, the context stage runs `revise_in_context` on each candidate whose signal allows that.
"""

import math
from typing import NamedTuple

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.protocol.grounds import ADDED_UP, EVENT, OWN_PAST, PROFILE, SETTLING, SPECIAL_DAY
from sensieve.protocol.news import SHIFTED
from sensieve.protocol.scored import FULL_HISTORY, residual
from sensieve.protocol.signals import SIGNAL_COUNT
from sensieve.protocol.summaries import MOVED_SIGMAS
from sensieve.scoring import content_steps, context_steps


class Prediction(NamedTuple):
    """What a profile expects of a reading's residual, in its detector's standard deviations. NaN if it cannot say."""

    mean: float
    spread: float


@helper
def finish_content_score(sensor: Row, rule: Row, reading: Row) -> None:
    """Change the detector's score by what holds for every detector."""
    if reading.signal >= SIGNAL_COUNT:
        raise ValueError("a detector gave a signal that is not in protocol/signals.py")

    # 1. A deviation that the rule does not care about scores under 1.
    if reading.warm:
        content_steps.apply_rule(reading)

    # 2. A value beyond a hard limit scores over 1, whatever step 1 did.
    content_steps.apply_limits(rule, reading)

    # 3. A stuck value scores 1 or more, unless it falls in a maintenance window.
    if not reading.muted:
        content_steps.apply_stuck(sensor, reading)


@helper
def revise_in_context(
    member: Row, reading: Row, situation: Row, prediction: Prediction, threshold: float, seasonal: bool
) -> int:
    """Change the content stage's score by what else is known, and return the ground of the verdict.

    `member` is the sensor's row in its fleet, and `situation` is what its peers and the calendar say.
    `seasonal` tells whether its detector knows the time of week.
    """
    ground = OWN_PAST
    was_flagged = reading.score >= 1

    # 4. The profile's prediction, and the peers. Some history may clear a flag, but it takes more to raise one.
    if not math.isnan(prediction.mean) and (was_flagged or reading.history == FULL_HISTORY):
        if not seasonal:
            context_steps.replace(reading, prediction.mean, prediction.spread, threshold)
        elif not situation.side:
            context_steps.adjust(reading, prediction.mean, prediction.spread, threshold)
            if situation.peers:
                context_steps.compare_with_peers(reading, situation)
        ground = PROFILE

    # 5. A fleet-wide event, or else the settling after one.
    is_settling = reading.time < member.settled
    if situation.side and reading.peer:
        # One that has moved with the event may since have taken it for its new level, and is not staying put.
        moves_along = reading.moved == situation.side or situation.side * residual(reading) >= MOVED_SIGMAS / 2
        if is_settling or moves_along:
            context_steps.prolong_settling(member, reading)
        if is_settling:
            context_steps.allow_settling(reading, situation, threshold)
        context_steps.follow_event(reading, situation, is_settling)
        ground = EVENT
    elif is_settling:
        if reading.event == SHIFTED:
            context_steps.prolong_settling(member, reading)
        if context_steps.allow_settling(reading, situation, threshold):
            ground = SETTLING

    # 6. A special day.
    if situation.special_day and context_steps.allow_rest(reading):
        context_steps.prolong_settling(member, reading)
        ground = SPECIAL_DAY

    # 7. Scores under 1 add up, if they stay on one side. Otherwise the band is moved to agree with a changed verdict.
    if ground == PROFILE and seasonal and situation.peers and context_steps.add_up(member, reading):
        ground = ADDED_UP
    elif was_flagged != (reading.score >= 1):
        context_steps.fit_band(reading)

    # 8. The rule again, as in step 1, since the deviation may have changed.
    if ground != OWN_PAST:
        content_steps.apply_rule(reading)
    return ground
