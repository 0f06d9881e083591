"""Text for people: users' own text kept harmless, and numbers at a readable length."""

import math

_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
_UTF16_MARKS = (b"\xff\xfe", b"\xfe\xff")

FEWEST_DIGITS = 3
MOST_DIGITS = 15  # that a float64 always holds


def printable(text: str) -> str:
    r"""Escape what a terminal or a log would act on: control characters, line breaks and direction marks.

    >>> print(printable("pump\n1"))
    pump\n1
    """
    if text.isprintable():
        return text
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in text)


def spreadsheet_safe(text: str) -> str:
    """Put an apostrophe before a cell that a spreadsheet would run as a formula.

    >>> spreadsheet_safe("=1+1")
    "'=1+1"
    """
    if text.startswith(_FORMULA_STARTS):
        return f"'{text}"
    return text


def counted(count: int, noun: str) -> str:
    """Return a count with its noun, in the plural if need be.

    >>> counted(1200, "reading")
    '1,200 readings'
    """
    ending = "" if count == 1 else "s"
    return f"{count:,} {noun}{ending}"


def as_typed(data: bytes) -> str:
    """Decode a file from a text editor: UTF-8, or UTF-16 with its mark, as Windows saves it."""
    if data.startswith(_UTF16_MARKS):
        return data.decode("utf-16")
    return data.decode("utf-8-sig")


def format_number(value: float, step: float) -> str:
    """Write `value` with three digits, or with as many more as it takes to show a difference of `step`.

    >>> format_number(1013.2471, 0)
    '1013'
    >>> format_number(1013.2471, 0.02)
    '1013.25'
    """
    is_negligible = abs(value) < 1e-29 or abs(value) < 1e-6 * step
    if is_negligible or not math.isfinite(value):
        return f"{value:.0f}".replace("-0", "0")

    magnitude = math.floor(math.log10(abs(value)))
    digits = FEWEST_DIGITS
    if step > 0:
        needed = magnitude - math.floor(math.log10(step)) + 1
        digits = min(max(FEWEST_DIGITS, needed), MOST_DIGITS)
    if magnitude < MOST_DIGITS:
        digits = max(digits, magnitude + 1)  # so that a whole number needs no exponent
    return f"{value:.{digits}g}"
