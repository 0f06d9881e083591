"""How far a machine has come: the counts and times that its schedule goes by, and its health index."""

import math

import numpy as np
from msgspec import field

from sensieve.core.arrays import Array
from sensieve.core.state.fields import StoredStruct
from sensieve.core.times import NEVER

HEALTH_ROWS = 48  # the span of the moving average in de Santis and Costa
WORST_HEALTH_SCORE = 10.0  # a higher score counts as this, so that a glitch is soon forgotten
WORST_FIRST_HEALTH = 0.5  # the index starts from the first score, but no higher than this


class Progress(StoredStruct):
    """A machine's counts and times. Counts are of the rows in which it was running, since it began to learn."""

    rows: int = 0
    began: int = 0  # the time of the first of them
    warm: bool = False  # its first fit has taken effect
    fit_began_rows: int = field(default=0, name="fitted_rows")  # the count when the latest fit began
    fit_began_time: int = field(default=0, name="fitted_time")
    takes_effect: int = 0  # the count at which the fit under way does; 0 if none is under way
    health: float = math.nan  # the health index; NaN until it is warm
    healthy_rows: int = 0  # the count after its last healthy row
    healthy_time: int = 0  # the time of that row, moved on by the stops since
    stopped: bool = False  # its rule's `when` was false when that channel last reported
    settling: int = 0  # counts down after a stop; it is running when this is 0
    relearned: int = 0  # the end of the latest maintenance window after which it began to learn afresh
    time: int = -NEVER  # of its latest row, running or not


def health_indices(health: float, scores: Array) -> list[float]:
    """Return the health index after each of these scores, going on from `health`.

    It is their exponential moving average. One wild row does not take it to 1, but a few do:

    >>> [round(index, 2) for index in health_indices(0.3, np.array([500.0, 500.0]))]
    [0.7, 1.08]
    """
    indices = []
    for score in np.minimum(scores, WORST_HEALTH_SCORE).tolist():
        if math.isnan(health):
            health = min(score, WORST_FIRST_HEALTH)
        else:
            health += (score - health) * 2 / (HEALTH_ROWS + 1)
        indices.append(health)
    return indices
