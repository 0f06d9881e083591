"""Times and durations.

*Event time* is microseconds since 1970 in UTC, as an int64. *Local time* is the same count on a sensor's own wall
clock, so that `local // HOUR % 24` is its hour of the day.
"""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

MILLISECOND = 1000
SECOND = 1_000_000
MINUTE = 60 * SECOND
HOUR = 60 * MINUTE
DAY = 24 * HOUR
WEEK = 7 * DAY
HOURS_IN_WEEK = 168
EPOCH_HOUR_OF_WEEK = 72  # 1970 began on a Thursday, and our weeks begin on Monday

EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)
EARLIEST = (datetime(1000, 1, 1, tzinfo=UTC) - EPOCH) // MICROSECOND
LATEST = (datetime(9999, 12, 30, tzinfo=UTC) - EPOCH) // MICROSECOND  # leaves room for any zone's offset
NEVER = 2**62  # later than every stamp, with room to add to it

# Hours east of UTC, for the abbreviations that mean one thing only. CST and IST do not.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2}
ZONES |= {"eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6}
ZONES |= {"pst": -8, "pdt": -7}

_UNITS = {"ms": MILLISECOND, "s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": WEEK}
_DURATION = re.compile(r"(?P<number>\d{1,6}(?:\.\d+)?) ?(?P<unit>ms|s|m|h|d|w)")
_ZONE = re.compile(rf"(?i)(?<![a-z])(?:{'|'.join(ZONES)})(?![a-z])", re.ASCII)
_QUARTER = 15 * MINUTE  # clocks change only on the quarter hour


def parse_duration(text: str) -> int:
    """Return the microseconds in a duration. Raises ValueError.

    >>> parse_duration("90s")
    90000000
    """
    match = _DURATION.fullmatch(text.strip())
    length = float(match["number"]) * _UNITS[match["unit"]] if match else 0
    if length < 1:
        raise ValueError(f'"{text}" is not a duration; write a number and ms, s, m, h, d or w, such as "36h"')
    return round(length)


def format_duration(length: int) -> str:
    """Write a duration roughly, in the largest unit of which it has exactly one, or at least two.

    >>> [format_duration(length) for length in (HOUR, 90 * MINUTE, 50 * HOUR)]
    ['1h', '90m', '2d']
    """
    if not length:
        return "0s"
    for unit in "d", "h", "m", "s":
        size = _UNITS[unit]
        if length == size or length >= 2 * size:
            return f"{length / size:.0f}{unit}"
    return f"{length / MILLISECOND:.0f}ms"


def find_zone(name: str) -> ZoneInfo:
    """Return the zone with this IANA name. Raises ValueError."""
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'unknown time zone "{name}"; use an IANA name such as "Europe/Paris"') from None


def from_unix(number: float) -> int:
    """Convert Unix time in seconds, milliseconds, microseconds or nanoseconds, which are told apart by their size.

    Each unit is read rightly from March 1973 to the year 5138.

    >>> from_unix(1_767_225_600) == from_unix(1_767_225_600_000)
    True
    """
    size = abs(number)
    if size < 1e11:
        return round(number * SECOND)
    if size < 1e14:
        return round(number * MILLISECOND)
    if size < 1e17:
        return round(number)
    return (int(number) + 500) // 1000


def from_datetime(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND


def from_rfc3339(stamp: str) -> int:
    return from_datetime(datetime.fromisoformat(stamp))


def by_pattern(text: str, pattern: str) -> datetime:
    """Parse as `strptime` does, but keep the zone that %Z matches. Raises ValueError."""
    if "%Z" in pattern:
        pattern = pattern.replace("%Z", "%z")
        text = _ZONE.sub(lambda name: f"{ZONES[name.group().lower()]:+03}00", text)
    try:
        return datetime.strptime(text, pattern)
    except re.error as error:  # a directive is repeated
        raise ValueError(error) from None


def rfc3339(time: int) -> str:
    """Write an event time.

    >>> rfc3339(DAY)
    '1970-01-02T00:00:00Z'
    """
    return (EPOCH + timedelta(microseconds=int(time))).isoformat().replace("+00:00", "Z")


def to_local(times: NDArray[np.int64], zone: ZoneInfo) -> NDArray[np.int64]:
    """Return what the zone's clocks showed at each of these event times."""
    if zone.key == "UTC":
        return times
    return times + _offsets(times, lambda moment: moment.astimezone(zone))


def from_local(local: NDArray[np.int64], zone: ZoneInfo, *, fold: int = 0) -> NDArray[np.int64]:
    """Return the event times at which the zone's clocks showed these times.

    When the clocks go back, one hour comes twice. `fold=1` picks its second pass.
    """
    if zone.key == "UTC":
        return local
    return local - _offsets(local, lambda moment: moment.replace(tzinfo=zone, fold=fold))


def _offsets(times: NDArray[np.int64], in_zone: Callable[[datetime], datetime]) -> NDArray[np.int64]:
    """Return the zone's offset for each time. It is looked up once for each quarter of an hour."""
    quarters, quarter_of_time = np.unique(times // _QUARTER, return_inverse=True)
    offsets = []
    for quarter in quarters.tolist():
        moment = in_zone(EPOCH + timedelta(microseconds=quarter * _QUARTER))
        offsets.append((moment.utcoffset() or timedelta()) // MICROSECOND)
    return np.array(offsets, np.int64)[quarter_of_time]
