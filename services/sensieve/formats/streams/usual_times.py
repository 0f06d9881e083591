"""Parses a whole column of timestamps at once, for own_json_fast.py.

It reads only the usual forms: Unix time, and text such as 2026-01-05T09:00:00Z with up to six decimals, and with Z or
an offset such as +01:00. Anything else gives NEVER, which does not mean that it is wrong.
"""

from typing import Any

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper, kernel
from sensieve.core.times import DAY, HOUR, MINUTE, NEVER, SECOND, from_unix

EXACT_FLOATS = 2**53  # below this size, a float can hold every whole number

# Where each part starts in "2026-01-05T09:00:00". A separator stands before each but the first.
YEAR_AT = 0
MONTH_AT = 5
DAY_AT = 8
HOUR_AT = 11
MINUTE_AT = 14
SECOND_AT = 17
FRACTION_AT = 19  # the decimal point, or else the zone

OFFSET_LENGTH = 6  # of "+01:00"
MOST_DECIMALS = 6  # microseconds
NOT_DIGITS = 1_000_000  # too large for any part of a time
DAYS_BEFORE_1970 = 719_468  # from 1 March of the year 0


def parse_usual_times(stamps: list[Any]) -> Array:
    """Return each stamp in microseconds since 1970, or NEVER if it does not have a usual form.

    Many readings of a batch tend to have the same stamp, so each distinct one is parsed once.
    """
    time_by_stamp: dict[Any, int] = dict.fromkeys(stamps, NEVER)
    texts = [stamp for stamp in time_by_stamp if type(stamp) is str]
    text_times = _parse_texts(texts)
    if len(texts) == len(stamps):  # all are text, and no two are the same
        return text_times

    has_numbers = len(texts) < len(time_by_stamp)
    if has_numbers:
        for stamp in time_by_stamp:
            if type(stamp) is str:
                continue
            if abs(stamp) < EXACT_FLOATS or (type(stamp) is int and 0 < stamp < NEVER):
                time_by_stamp[stamp] = min(from_unix(stamp), NEVER)

    time_by_stamp.update(zip(texts, text_times.tolist(), strict=True))
    return np.fromiter(map(time_by_stamp.__getitem__, stamps), np.int64, len(stamps))


def _parse_texts(texts: list[str]) -> Array:
    """Hand the texts to the kernel as one array, with a byte for each character."""
    joined = "".join(texts).encode("ascii", "replace")
    ends = np.cumsum(np.fromiter(map(len, texts), np.int64, len(texts)))
    times = np.empty(len(texts), np.int64)
    _parse_all(np.frombuffer(joined, np.uint8), ends, times)
    return times


@kernel
def _parse_all(text: Array, ends: Array, times: Array) -> None:
    start = 0
    for index in range(len(ends)):
        times[index] = _parse(text, start, ends[index])
        start = ends[index]


@helper
def _parse(text: Array, start: int, end: int) -> int:
    """Return the time that `text[start:end]` spells, or NEVER.

    >>> _parse(b"1970-01-01T01:00:02.5+01:00", 0, 27)
    2500000
    >>> _parse(b"1970-02-30T00:00:00Z", 0, 20) == NEVER
    True
    """
    if end - start <= FRACTION_AT or not _has_separators(text, start):
        return NEVER

    if text[end - 1] == ord("Z"):
        zone_start = end - 1
        offset = 0
    else:
        zone_start = end - OFFSET_LENGTH
        offset = _parse_offset(text, zone_start)
    if zone_start < start + FRACTION_AT or offset == NEVER:
        return NEVER

    midnight = _parse_date(text, start)
    time_of_day = _parse_time_of_day(text, start)
    fraction = _parse_fraction(text, start + FRACTION_AT, zone_start)
    if midnight == NEVER or time_of_day == NEVER or fraction == NEVER:
        return NEVER
    return midnight + time_of_day + fraction - offset


@helper
def _has_separators(text: Array, start: int) -> bool:
    return bool(
        text[start + MONTH_AT - 1] == ord("-")
        and text[start + DAY_AT - 1] == ord("-")
        and text[start + HOUR_AT - 1] == ord("T")
        and text[start + MINUTE_AT - 1] == ord(":")
        and text[start + SECOND_AT - 1] == ord(":")
    )


@helper
def _parse_date(text: Array, start: int) -> int:
    """Return the midnight that begins the date of the stamp at `start`, or NEVER."""
    year = _parse_digits(text, start + YEAR_AT, 4)
    month = _parse_digits(text, start + MONTH_AT, 2)
    day = _parse_digits(text, start + DAY_AT, 2)
    if not (1000 < year < 9999 and 1 <= month <= 12):
        return NEVER

    days = _days_before(year, month) + day - 1
    if day < 1 or days >= _days_before(year, month + 1):
        return NEVER
    return days * DAY


@helper
def _parse_time_of_day(text: Array, start: int) -> int:
    """Return how long after midnight the stamp at `start` is, without its decimals, or NEVER."""
    hour = _parse_digits(text, start + HOUR_AT, 2)
    minute = _parse_digits(text, start + MINUTE_AT, 2)
    second = _parse_digits(text, start + SECOND_AT, 2)
    if hour > 23 or minute > 59 or second > 59:
        return NEVER
    return hour * HOUR + minute * MINUTE + second * SECOND


@helper
def _parse_fraction(text: Array, start: int, end: int) -> int:
    """Return the microseconds in a text such as ".25", 0 if it is empty, or NEVER."""
    if start == end:
        return 0

    decimals = end - start - 1
    if text[start] != ord(".") or not 1 <= decimals <= MOST_DECIMALS:
        return NEVER
    digits = _parse_digits(text, start + 1, decimals)
    if digits == NOT_DIGITS:
        return NEVER
    last_digit_unit: int = 10 ** (MOST_DECIMALS - decimals)
    return digits * last_digit_unit


@helper
def _parse_offset(text: Array, start: int) -> int:
    """Return how far an offset such as "+01:00" is ahead of UTC, or NEVER."""
    sign = text[start]
    hours = _parse_digits(text, start + 1, 2)
    separator = text[start + 3]
    minutes = _parse_digits(text, start + 4, 2)
    if separator != ord(":") or hours > 23 or minutes > 59:
        return NEVER

    size = hours * HOUR + minutes * MINUTE
    if sign == ord("+"):
        return size
    if sign == ord("-"):
        return -size
    return NEVER


@helper
def _parse_digits(text: Array, start: int, count: int) -> int:
    """Return the number that these characters spell, or NOT_DIGITS."""
    number = 0
    for place in range(start, start + count):
        if not ord("0") <= text[place] <= ord("9"):
            return NOT_DIGITS
        number = 10 * number + int(text[place]) - ord("0")
    return number


@helper
def _days_before(year: int, month: int) -> int:
    """Return the days from 1970 to the first of this month. Month 13 is the next year's January.

    It counts in years that begin with March, since then the leap day comes last.

    >>> _days_before(1970, 2), _days_before(1971, 1)
    (31, 365)
    """
    if month <= 2:
        whole_years = year - 1
        months_since_march = month + 9
    else:
        whole_years = year
        months_since_march = month - 3

    leap_days = whole_years // 4 - whole_years // 100 + whole_years // 400
    days_since_march = (153 * months_since_march + 2) // 5  # the months repeat 31, 30, 31, 30, 31, which is 153 days
    return 365 * whole_years + leap_days + days_since_march - DAYS_BEFORE_1970
