"""One field of a record as a number, a name or a time."""

import math
import re
from datetime import date, datetime
from decimal import Decimal
from typing import Any

from sensieve.config.settings import TIME_UNITS
from sensieve.core.times import by_pattern
from sensieve.formats import names
from sensieve.formats.streams import own_json
from sensieve.formats.streams.own_json import Unreadable

NO_VALUE = {*names.NO_VALUE, "unavailable", "unknown"}

_NUMBER = re.compile(r"[-+]?(?:[0-9]++\.?[0-9]*+|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
# As Unix time these would be before 1978 or after 2500. Ten digits could be either, and are taken for Unix time.
_DIGITS_OF_A_DATE = re.compile(r"((?:19|20)\d\d(?:0[1-9]|1[0-2])[0-3]\d)([0-2]\d[0-5]\d(?:[0-5]\d)?)?")


def as_float(number: Any) -> float:
    try:
        return math.nan if number is None else float(number)
    except OverflowError:
        return math.nan


def as_value(found: Any, path: str, *, named: bool, quoted: bool) -> float | None:
    """NaN for a missing value, and None for something that is no value at all, unless the field was `named`."""
    if found is None or isinstance(found, Decimal) or type(found) in (int, float) or (named and type(found) is bool):
        return as_float(found)
    if (named or quoted) and isinstance(found, str) and _NUMBER.fullmatch(found.strip()):
        return float(found)
    if not named:
        return None
    if isinstance(found, str) and found.strip().lower() in NO_VALUE:
        return math.nan
    raise Unreadable("wrong_shape", f'"{path[:40]}" holds {found!r:.60}, which is not a number')


def as_name(found: Any) -> str | None:
    if found is None or found == "" or isinstance(found, dict | list):
        return None
    if isinstance(found, bytes):
        return found.hex()
    return str(int(found) if isinstance(found, float) and found.is_integer() else found)


def as_context(found: Any) -> str | float | None:
    if isinstance(found, float | Decimal):
        return float(found) if math.isfinite(found) else None
    return found if (type(found) is str and found) or (type(found) is int and abs(found) < 2**63) else None


def as_time(stamp: Any, time_format: str | None) -> datetime | float:
    if isinstance(stamp, date):
        return stamp if isinstance(stamp, datetime) else datetime(stamp.year, stamp.month, stamp.day)
    try:
        if time_format and time_format not in TIME_UNITS:
            return by_pattern(str(stamp).strip(), time_format)
        if isinstance(stamp, str):
            if not _NUMBER.fullmatch(stamp):
                return datetime.fromisoformat(stamp.strip().upper().replace(" UTC", "Z"))
            stamp = int(stamp) if stamp.isdecimal() else float(stamp)
        if time_format and type(stamp) in (int, float):
            return own_json.instant(int(stamp * TIME_UNITS[time_format] + 500) // 1000)
        if type(stamp) is int and stamp < 10**14 and (digits := _DIGITS_OF_A_DATE.fullmatch(str(stamp))):
            return datetime.fromisoformat(f"{digits[1]}T{digits[2] or '00'}")
        if isinstance(stamp, int | float) and not isinstance(stamp, bool):
            return stamp
    except (ValueError, OverflowError):
        pass
    expected = f'"{time_format}"' if time_format else "RFC 3339 or Unix time; set time_format"
    raise Unreadable("bad_timestamp", f"the time {stamp!r:.60} is not in {expected}")
