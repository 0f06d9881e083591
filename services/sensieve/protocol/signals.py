"""The table of signals. A signal is the way in which a reading is odd: a spike, a drift, a stuck value.

Whoever gives a reading its score also sets `reading.signal` to one of the codes below. Everything after that asks
this table what the signal is like, as in `IS_SLOW[reading.signal]`, and never compares codes by their order.
CONTRIBUTING.md has the recipe for adding one.
"""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, kw_only=True)
class Signal:
    """One row of the table. No trait has a default, so that a new signal has to decide on each."""

    code: int
    """Its number in stored rows and in candidates. It is the next free one, and never changes."""

    high: str
    """How an alert's reason begins when `reading.deviation` is zero or more."""

    low: str
    """How it begins when the deviation is negative."""

    context_may_revise: bool
    """The context stage may clear, confirm or raise the score. If not, the content stage's score is final.

    Where context has a better prediction than the detector, it judges the reading afresh, as a SPIKE.
    """

    is_departure: bool
    """It grows with how far the reading is from its usual value.

    So a profile that explains part of that distance lowers the score, and scores on one side add up.
    """

    band_is_threshold: bool
    """It scores 1 just where the value leaves the band. When context changes the verdict, the band moves to agree."""

    is_slow: bool
    """It rests on a long average and hovers about its threshold, so an open incident lasts until it is well below."""

    states_size: bool
    """The reason quotes `reading.deviation`, as in "Drifting up by 3.2"."""


SIGNALS: list[Signal] = []  # by code


def _add(signal: Signal) -> int:
    if signal.code != len(SIGNALS):
        raise ValueError(f'the signal "{signal.high}" needs the code {len(SIGNALS)}, which is the next free one')
    SIGNALS.append(signal)
    return signal.code


# The value is far from what was expected. A detector that names no signal gives this one.
SPIKE = _add(
    Signal(
        code=0,
        high="Spike",
        low="Dip",
        context_may_revise=True,
        is_departure=True,
        band_is_threshold=True,
        is_slow=False,
        states_size=False,
    )
)

# The value is far from where the previous reading was heading.
JUMP = _add(
    Signal(
        code=1,
        high="Sudden rise",
        low="Sudden drop",
        context_may_revise=True,
        is_departure=True,
        band_is_threshold=True,
        is_slow=False,
        states_size=False,
    )
)

# A few readings in a row are off on one side.
BURST = _add(
    Signal(
        code=2,
        high="High for several readings",
        low="Low for several readings",
        context_may_revise=True,
        is_departure=True,
        band_is_threshold=False,
        is_slow=False,
        states_size=False,
    )
)

# Dozens of readings are off on one side.
OFFSET = _add(
    Signal(
        code=3,
        high="Running high",
        low="Running low",
        context_may_revise=True,
        is_departure=True,
        band_is_threshold=False,
        is_slow=True,
        states_size=True,
    )
)

# The value is beyond all that the sensor has read.
RANGE = _add(
    Signal(
        code=4,
        high="Above its past range",
        low="Below its past range",
        context_may_revise=True,
        is_departure=True,
        band_is_threshold=True,
        is_slow=False,
        states_size=False,
    )
)

# The level has moved over days.
DRIFT = _add(
    Signal(
        code=5,
        high="Drifting up",
        low="Drifting down",
        context_may_revise=True,
        is_departure=False,
        band_is_threshold=False,
        is_slow=True,
        states_size=True,
    )
)

# The readings scatter more than they usually do, or less.
NOISE = _add(
    Signal(
        code=6,
        high="Noisier than usual",
        low="Less noisy than usual",
        context_may_revise=True,
        is_departure=False,
        band_is_threshold=False,
        is_slow=True,
        states_size=False,
    )
)

# The last three readings make a pattern that the sensor has never shown.
SHAPE = _add(
    Signal(
        code=7,
        high="Unfamiliar shape",
        low="Unfamiliar shape",
        context_may_revise=True,
        is_departure=False,
        band_is_threshold=False,
        is_slow=False,
        states_size=False,
    )
)

# The value is beyond its rule's `min` or `max`.
LIMIT = _add(
    Signal(
        code=8,
        high="Out of limits",
        low="Out of limits",
        context_may_revise=False,
        is_departure=False,
        band_is_threshold=False,
        is_slow=False,
        states_size=False,
    )
)

# The value has repeated for far longer than this sensor's values do.
STUCK = _add(
    Signal(
        code=9,
        high="Stuck",
        low="Stuck",
        context_may_revise=False,
        is_departure=False,
        band_is_threshold=False,
        is_slow=False,
        states_size=False,
    )
)

# The row is a machine's, whose channels were judged together.
MACHINE = _add(
    Signal(
        code=10,
        high="Unhealthy",
        low="Unhealthy",
        context_may_revise=False,
        is_departure=False,
        band_is_threshold=False,
        is_slow=False,
        states_size=False,
    )
)

# Add a new signal here.

# The traits as arrays by code, which kernels can read.
SIGNAL_COUNT = len(SIGNALS)
CONTEXT_MAY_REVISE = np.array([signal.context_may_revise for signal in SIGNALS])
IS_DEPARTURE = np.array([signal.is_departure for signal in SIGNALS])
BAND_IS_THRESHOLD = np.array([signal.band_is_threshold for signal in SIGNALS])
IS_SLOW = np.array([signal.is_slow for signal in SIGNALS])
