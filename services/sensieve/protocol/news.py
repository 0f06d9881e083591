"""The values of a row's `event` field: what has happened to its sensor, apart from the score."""

from typing import NamedTuple

import numpy as np

from sensieve.core.times import HOUR


class EventTraits(NamedTuple):
    is_news: bool  # the row tells of its sensor, and is no reading
    ends_incidents: bool  # whatever is open for the sensor is resolved


NO_EVENT = 0
SHIFTED = 1  # with this reading, the detector has accepted a lasting change as the new normal
SILENT = 2  # the sensor has sent nothing for too long
EXPIRED = 3  # it has been gone for so long that it is forgotten
MOVED = 4  # it belongs to another fleet now
MAINTAINED = 5  # it has entered a maintenance window

EVENTS = {
    NO_EVENT: EventTraits(is_news=False, ends_incidents=False),
    SHIFTED: EventTraits(is_news=False, ends_incidents=False),
    SILENT: EventTraits(is_news=True, ends_incidents=False),
    EXPIRED: EventTraits(is_news=True, ends_incidents=True),
    MOVED: EventTraits(is_news=True, ends_incidents=True),
    MAINTAINED: EventTraits(is_news=True, ends_incidents=True),
}

# The traits as arrays by code, which kernels can read.
IS_NEWS = np.array([EVENTS[code].is_news for code in range(len(EVENTS))])
ENDS_INCIDENTS = np.array([EVENTS[code].ends_incidents for code in range(len(EVENTS))])

# Sensors that have SHIFTED in a fleet-wide event show it no more, but will show its end. That is awaited for this long.
LASTING_CALM = 12 * HOUR
