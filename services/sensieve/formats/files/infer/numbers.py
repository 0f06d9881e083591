"""Reads a column of text as numbers, with either decimal mark, grouped digits, and a unit after each."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from sensieve.formats.names import NO_VALUE

_SIGN = "^[-+]?"
_EXPONENT = r"(?:[eE][-+]?\d+)?$"


def _number_pattern(decimal: str, thousands: str) -> str:
    """Return the pattern of a number that is written with these two marks."""
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}]\d{{2,3}})*[{thousands}]\d{{3}}"  # 1,234,567 or 12,34,567
    with_fraction = rf"(?:\d*|{grouped})[{decimal}]\d+"
    whole = rf"\d+[{decimal}]?"
    return rf"{_SIGN}(?:{with_fraction}|{grouped}|{whole}){_EXPONENT}"


_FITS_DECIMAL_POINT = _number_pattern(decimal=".", thousands=",")
_FITS_DECIMAL_COMMA = _number_pattern(decimal=",", thousands=".")
# In these the one mark could be either: 1,234 or 1.234.
_AMBIGUOUS = {mark: rf"{_SIGN}[1-9]\d{{0,2}}[{mark}]\d{{3}}$" for mark in ".,"}

_WITH_UNIT = r"^([-+]?[\d.,]*\d) ?([^\d\s.,:+/-][^\s]{0,9})$"
_NUMBER_GROUP = 1
_UNIT_GROUP = 2
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_BASE_UNITS = ("W", "Wh", "V", "A", "VA", "var", "J", "Pa", "bar", "Hz")

_REWRITES = [
    (r"^'", ""),  # a spreadsheet's mark for text
    (r"^[−–]", "-"),  # a minus sign or a dash  # noqa: RUF001
    (r"^(-?)[$€£] ?", "$1"),  # a currency
    (r"^(?:\(([\d.,' ]+)\)|([\d.,' ]+)-)$", "-$1$2"),  # (1.5) and 1.5- are negative
]
_GAP = r"[ '’\u{a0}\u{202f}]"  # between thousands, as in 1 234 or 1'234  # noqa: RUF001
_HAS_GAPS = rf"^[-+]?\d{{1,3}}(?:{_GAP}\d{{3}})+(?:\D|$)"


@dataclass(frozen=True)
class Spelling:
    """How one column writes its numbers."""

    decimal: str | None = None  # None while nothing has shown it
    unit: str | None = None  # that follows most of its numbers


def spelling_of(sample: pl.Series) -> Spelling:
    """Return the spelling that these cells show.

    >>> spelling_of(pl.Series(["1.234,5 kW", "7 kW"]))
    Spelling(decimal=',', unit='kW')
    """
    text = sample.drop_nulls()
    unit = None
    if as_plain_floats(text).has_nulls():
        text = _tidy(text)
        unit = _usual_unit(text)
        text = _without_unit(text, unit)

    fits_point = text.str.contains(_FITS_DECIMAL_POINT)
    fits_comma = text.str.contains(_FITS_DECIMAL_COMMA)
    if (fits_point & ~fits_comma).any():
        return Spelling(".", unit)
    if (fits_comma & ~fits_point).any():
        return Spelling(",", unit)
    return Spelling(None, unit)


def common_decimal(spellings: Iterable[Spelling]) -> str | None:
    """Return the decimal mark that these columns show: a point if they disagree, and None if none shows one."""
    marks = {spelling.decimal for spelling in spellings} - {None}
    if len(marks) > 1:
        return "."
    return marks.pop() if marks else None


def parse(text: pl.Series, spelling: Spelling = Spelling()) -> pl.Series:
    """Return the cells as numbers, and null where one is no number. 1,234 is none while the decimal mark is not known.

    >>> parse(pl.Series(["1,5 kW", "900 W", "off"]), Spelling(",", "kW")).to_list()
    [1.5, 0.9, None]
    """
    plain = as_plain_floats(text)
    all_are_plain = plain.null_count() == text.null_count()
    if spelling.decimal != "," and all_are_plain:
        return plain

    text = _tidy(text)
    factor: pl.Series | float = 1.0
    if spelling.unit:
        factor = _units(text).replace_strict(_factors_to(spelling.unit), default=1.0)
    text = _without_unit(text, spelling.unit)

    # Read each cell in both ways. The spelling decides only for one that fits both.
    with_point = as_plain_floats(text.str.replace_all(",", "", literal=True))
    with_comma = as_plain_floats(text.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True))
    use_point = text.str.contains(_FITS_DECIMAL_POINT)
    use_comma = text.str.contains(_FITS_DECIMAL_COMMA)
    if spelling.decimal != ",":
        use_comma &= ~use_point
    if spelling.decimal is None:
        use_point &= ~text.str.contains(_AMBIGUOUS[","])

    number = pl.when(use_comma).then(with_comma).when(use_point).then(with_point).otherwise(plain)
    return pl.select(number * factor).to_series()


def as_plain_floats(text: pl.Series) -> pl.Series:
    """Return the cells that are written as a program writes a number, and null for the others."""
    return text.cast(pl.Float64, strict=False)


def as_plain_integers(text: pl.Series) -> pl.Series:
    """Return the cells that are plain whole numbers, and null for the others."""
    return text.cast(pl.Int64, strict=False)


def could_be_either(text: pl.Series, spelling: Spelling, mark: str = ",") -> pl.Series:
    """Tell for each cell whether `mark` could be its decimal mark as well as its thousands mark."""
    bare = _without_unit(_tidy(text), spelling.unit)
    return bare.str.contains(_AMBIGUOUS[mark]).fill_null(False)


def is_other_text(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """Tell for each cell whether it holds neither a number nor a word for none. `numbers` is what `parse` gave."""
    says_none = text.fill_null("").str.to_lowercase().is_in(NO_VALUE)
    return numbers.is_null() & ~says_none


def begins_like_number(text: pl.Series) -> pl.Series:
    return text.str.contains(r"^['(]?[-+−.,]*\d").fill_null(False)


def _tidy(text: pl.Series) -> pl.Series:
    """Return the cells without a spreadsheet's apostrophe, currencies or gaps between thousands; with a plain minus."""
    text = text.str.normalize("NFKC")
    for pattern, replacement in _REWRITES:
        text = text.str.replace(pattern, replacement)
    has_gaps = text.str.contains(_HAS_GAPS).fill_null(False)
    without_gaps = text.str.replace_all(rf"{_GAP}(\d{{3}})", "$1")
    return without_gaps.zip_with(has_gaps, text)


def _units(text: pl.Series) -> pl.Series:
    return text.str.extract(_WITH_UNIT, _UNIT_GROUP)


def _usual_unit(text: pl.Series) -> str | None:
    """Return the commonest unit, if most cells have one."""
    not_plain = text.filter(as_plain_floats(text).is_null())
    units = _units(not_plain).drop_nulls()
    if 2 * len(units) <= len(text):
        return None
    return str(units.mode().sort()[0])


def _factors_to(unit: str) -> dict[str, float]:
    """Return the unit with each prefix, as a dashboard mixes them, and how many of this unit each is.

    >>> _factors_to("kW")["MW"]
    1000.0
    """
    for prefix, size in _PREFIXES.items():
        base = unit.removeprefix(prefix)
        if unit.startswith(prefix) and base in _BASE_UNITS:
            return {other + base: other_size / size for other, other_size in _PREFIXES.items()}
    return {unit: 1.0}


def _without_unit(text: pl.Series, unit: str | None) -> pl.Series:
    """Cut this unit off the cells, with any prefix. A cell with another unit is left as it is."""
    if unit is None:
        return text
    has_unit = _units(text).is_in(list(_factors_to(unit))).fill_null(False)
    return text.str.extract(_WITH_UNIT, _NUMBER_GROUP).zip_with(has_unit, text)
