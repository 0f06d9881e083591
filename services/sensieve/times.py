"""Event time is microseconds since 1970 in UTC, as int64. Local time is the same count on a wall clock."""

import re
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
from numpy.typing import NDArray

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

# Abbreviations that mean one thing only; CST and IST do not.
ZONES = {"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "mez": 1, "mesz": 2, "eet": 2}
ZONES |= {"eest": 3, "jst": 9, "kst": 9, "aest": 10, "aedt": 11, "est": -5, "edt": -4, "cdt": -5, "mst": -7, "mdt": -6}
ZONES |= {"pst": -8, "pdt": -7}

_UNITS = {"ms": SECOND // 1000, "s": SECOND, "m": MINUTE, "h": HOUR, "d": DAY, "w": WEEK}
_DURATION = re.compile(r"(\d{1,6}(?:\.\d+)?) ?(ms|s|m|h|d|w)")
_ZONE = re.compile(rf"(?i)(?<![a-z])(?:{'|'.join(ZONES)})(?![a-z])", re.ASCII)
_QUARTER = 15 * MINUTE  # clocks change only on the quarter hour


def parse_duration(text: str) -> int:
    """Microseconds in a duration such as "90s" or "730d"."""
    match = _DURATION.fullmatch(text.strip())
    if not match or float(match[1]) * _UNITS[match[2]] < 1:
        raise ValueError(f'"{text}" is not a duration; write a number and ms, s, m, h, d or w, such as "36h"')
    return round(float(match[1]) * _UNITS[match[2]])


def format_duration(length: int) -> str:
    """Roughly, in the largest unit that gives two or more."""
    unit = next((unit for unit in ("d", "h", "m", "s") if length >= 2 * _UNITS[unit] or length == _UNITS[unit]), "ms")
    return f"{length / _UNITS[unit]:.0f}{unit}" if length else "0s"


def find_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f'unknown time zone "{name}"; use an IANA name such as "Europe/Paris"') from None


def from_unix(number: float) -> int:
    """Unix time in seconds, milliseconds, microseconds or nanoseconds, told apart by size.

    Each unit is read rightly from March 1973 to the year 5138.
    """
    size = abs(number)
    if size < 1e11:
        return round(number * SECOND)
    if size < 1e14:
        return round(number * 1000)
    return round(number) if size < 1e17 else (int(number) + 500) // 1000


def from_datetime(moment: datetime) -> int:
    return (moment - EPOCH) // MICROSECOND


def from_rfc3339(stamp: str) -> int:
    return from_datetime(datetime.fromisoformat(stamp))


def by_pattern(text: str, pattern: str) -> datetime:
    """As strptime, which would drop the zone that %Z matches. Raises ValueError."""
    if "%Z" in pattern:
        pattern = pattern.replace("%Z", "%z")
        text = _ZONE.sub(lambda name: f"{ZONES[name[0].lower()]:+03}00", text)
    try:
        return datetime.strptime(text, pattern)
    except re.error as error:  # a directive is repeated
        raise ValueError(error) from None


def rfc3339(time: int) -> str:
    return (EPOCH + timedelta(microseconds=int(time))).isoformat().replace("+00:00", "Z")


def to_local(times: NDArray[np.int64], zone: ZoneInfo) -> NDArray[np.int64]:
    """What the zone's clocks showed at each instant."""
    if zone.key == "UTC":
        return times
    quarters, inverse = np.unique(times // _QUARTER, return_inverse=True)
    moments = (EPOCH + timedelta(microseconds=quarter * _QUARTER) for quarter in quarters.tolist())
    return times + np.array([_offset(moment.astimezone(zone)) for moment in moments], np.int64)[inverse]


def from_local(local: NDArray[np.int64], zone: ZoneInfo, *, fold: int = 0) -> NDArray[np.int64]:
    """The instants at which the zone's clocks showed these times; `fold=1` picks a repeated hour's second pass."""
    if zone.key == "UTC":
        return local
    quarters, inverse = np.unique(local // _QUARTER, return_inverse=True)
    moments = (EPOCH + timedelta(microseconds=quarter * _QUARTER) for quarter in quarters.tolist())
    offsets = [_offset(moment.replace(tzinfo=zone, fold=fold)) for moment in moments]
    return local - np.array(offsets, np.int64)[inverse]


def _offset(moment: datetime) -> int:
    return (moment.utcoffset() or timedelta()) // MICROSECOND
