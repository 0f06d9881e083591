"""Reads one field of a record as a number, a name, an item of context or a time."""

import math
import re
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from sensieve.config.settings import TIME_UNITS
from sensieve.core.times import by_pattern
from sensieve.formats import names
from sensieve.formats.streams.checks import as_datetime
from sensieve.formats.streams.problems import Unreadable

NO_VALUE = {*names.NO_VALUE, "unavailable", "unknown"}  # texts that mean a missing value
NANOSECONDS_IN_MICROSECOND = 1000

_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")

# Such as 20260105, 202601050900 or 20260105090000. As Unix time these would be before 1978 or after 2500.
# Ten digits could be either, and are taken for Unix time.
_DIGITS_OF_A_DATE = re.compile(r"(?P<date>(?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)(?P<time>[0-2]\d[0-5]\d(?:[0-5]\d)?)?")
_BEYOND_DIGITS_OF_A_DATE = 10**14


def as_float(number: Any) -> float:
    """Return a number as a float. It is NaN for None, and for an integer that no float can hold."""
    if number is None:
        return math.nan
    try:
        return float(number)
    except OverflowError:
        return math.nan


def as_value(found: Any, path: str, *, is_named: bool, may_be_quoted: bool) -> float | None:
    """Return a field as a reading's value: NaN if that is missing, and None if the field is no value at all.

    A field that `is_named` was asked for by its name, so it must be a value. In it, a boolean is 0 or 1, some words
    mean a missing value, and anything else raises Unreadable.

    >>> as_value("21.5", "heat", is_named=False, may_be_quoted=True)
    21.5
    >>> as_value("unavailable", "heat", is_named=False, may_be_quoted=True) is None
    True
    >>> as_value("unavailable", "heat", is_named=True, may_be_quoted=True)
    nan
    """
    if found is None or type(found) in (int, float) or isinstance(found, Decimal):
        return as_float(found)
    if (is_named or may_be_quoted) and isinstance(found, str) and _NUMBER.fullmatch(found.strip()):
        return float(found)
    if not is_named:
        return None

    if type(found) is bool:
        return float(found)
    if isinstance(found, str) and found.strip().lower() in NO_VALUE:
        return math.nan
    raise Unreadable("wrong_shape", f'"{path[:40]}" holds {found!r:.60}, which is not a number')


def as_name(found: Any) -> str | None:
    """Return a field as a part of a sensor's id, or None if it cannot be one.

    >>> as_name(7.0), as_name("pump"), as_name("")
    ('7', 'pump', None)
    """
    if found is None or found == "" or isinstance(found, dict | list):
        return None
    if isinstance(found, bytes):
        return found.hex()
    if isinstance(found, float) and found.is_integer():
        return str(int(found))
    return str(found)


def as_context(found: Any) -> str | float | None:
    """Return a field as an item of context: some text, a finite number or a 64-bit integer. Else return None."""
    if isinstance(found, float | Decimal):
        return float(found) if math.isfinite(found) else None
    if type(found) is str and found:
        return found
    if type(found) is int and abs(found) < 2**63:
        return found
    return None


def as_time(stamp: Any, time_format: str | None) -> datetime | float:
    """Return a field as a datetime, or as Unix time whose unit is still to be guessed. Raises Unreadable if it is none.

    `time_format` is a source's setting: a unit such as "ms", or a pattern.

    >>> as_time("05.01.2026 09:00", "%d.%m.%Y %H:%M")
    datetime.datetime(2026, 1, 5, 9, 0)
    >>> as_time(202601050900, None)
    datetime.datetime(2026, 1, 5, 9, 0)
    >>> as_time("1767603600", None)
    1767603600
    """
    if isinstance(stamp, datetime):
        return stamp
    if isinstance(stamp, date):
        return datetime(stamp.year, stamp.month, stamp.day)

    try:
        if time_format and time_format not in TIME_UNITS:
            return by_pattern(str(stamp).strip(), time_format)
        if isinstance(stamp, str):
            if not _NUMBER.fullmatch(stamp):
                return datetime.fromisoformat(stamp.strip().upper().replace(" UTC", "Z"))
            stamp = int(stamp) if stamp.isdecimal() else float(stamp)
        if isinstance(stamp, int | float) and not isinstance(stamp, bool):
            return _number_as_time(stamp, unit=time_format)
    except (ValueError, OverflowError):
        pass

    expected = f'"{time_format}"' if time_format else "RFC 3339 or Unix time; set time_format"
    raise Unreadable("bad_timestamp", f"the time {stamp!r:.60} is not in {expected}")


def _number_as_time(number: float, unit: str | None) -> datetime | float:
    if unit and type(number) in (int, float):
        nanoseconds = number * TIME_UNITS[unit]
        rounded = int(nanoseconds + NANOSECONDS_IN_MICROSECOND // 2) // NANOSECONDS_IN_MICROSECOND
        return as_datetime(rounded)

    if type(number) is int and number < _BEYOND_DIGITS_OF_A_DATE:
        digits = _DIGITS_OF_A_DATE.fullmatch(str(number))
        if digits:
            return datetime.fromisoformat(f"{digits['date']}T{digits['time'] or '00'}")
    return number
