"""A column of text as numbers, with either decimal mark, grouped digits, and a unit after each."""

from collections.abc import Iterable
from dataclasses import dataclass

import polars as pl

from sensieve.formats.names import NO_VALUE

_SIGN = "^[-+]?"
_EXPONENT = r"(?:[eE][-+]?\d+)?$"
_GROUPED = {mark: rf"[1-9]\d{{0,2}}(?:[{mark}]\d{{2,3}})*[{mark}]\d{{3}}" for mark in ".,"}
# With these, one mark could be either: 1,234 or 1.234.
_EITHER = {mark: rf"{_SIGN}[1-9]\d{{0,2}}[{mark}]\d{{3}}$" for mark in ".,"}
_WRITTEN = {
    mark: rf"{_SIGN}(?:(?:\d*|{_GROUPED[other]})[{mark}]\d+|{_GROUPED[other]}|\d+[{mark}]?){_EXPONENT}"
    for mark, other in (".,", ",.")
}
_WITH_UNIT = r"^([-+]?[\d.,]*\d) ?([^\d\s.,:+/-][^\s]{0,9})$"
_PREFIXES = {"": 1.0, "m": 1e-3, "k": 1e3, "M": 1e6, "G": 1e9}
_BASE_UNITS = ("W", "Wh", "V", "A", "VA", "var", "J", "Pa", "bar", "Hz")


@dataclass(frozen=True)
class Spelling:
    decimal: str | None = None  # None while nothing has shown it
    unit: str | None = None


def tidy(text: pl.Series) -> pl.Series:
    """Without a spreadsheet's apostrophe, currencies, or spaces between thousands; with a plain minus."""
    text = text.str.normalize("NFKC").str.replace(r"^'", "").str.replace(r"^[−–]", "-")  # noqa: RUF001
    text = text.str.replace(r"^(-?)[$€£] ?", "$1").str.replace(r"^(?:\(([\d.,' ]+)\)|([\d.,' ]+)-)$", "-$1$2")
    grouped = text.str.contains(r"^[-+]?\d{1,3}(?:[ '’\u{a0}\u{202f}]\d{3})+(?:\D|$)")  # noqa: RUF001
    return text.str.replace_all(r"[ '’\u{a0}\u{202f}](\d{3})", "$1").zip_with(grouped.fill_null(False), text)  # noqa: RUF001


def spelling_of(sample: pl.Series) -> Spelling:
    text = sample.drop_nulls()
    unit = None
    if text.cast(pl.Float64, strict=False).has_nulls():
        text = tidy(text)
        units = text.filter(text.cast(pl.Float64, strict=False).is_null()).str.extract(_WITH_UNIT, 2).drop_nulls()
        unit = units.mode().sort()[0] if 2 * len(units) > len(text) else None
        text = _without(text, unit)
    point, comma = (text.str.contains(_WRITTEN[mark]) for mark in ".,")
    return Spelling("." if (point & ~comma).any() else "," if (comma & ~point).any() else None, unit)


def common_decimal(spellings: Iterable[Spelling]) -> str | None:
    marks = {spelling.decimal for spelling in spellings} - {None}
    return marks.pop() if len(marks) == 1 else "." if marks else None


def parse(text: pl.Series, spelling: Spelling = Spelling()) -> pl.Series:
    """Null where a cell is no number. 1,234 is none while the decimal mark is not known."""
    plain = text.cast(pl.Float64, strict=False)
    if spelling.decimal != "," and plain.null_count() == text.null_count():
        return plain
    text = tidy(text)
    factor = text.str.extract(_WITH_UNIT, 2).replace_strict(_kin(spelling.unit), default=1.0) if spelling.unit else 1.0
    text = _without(text, spelling.unit)
    as_point = text.str.replace_all(",", "", literal=True).cast(pl.Float64, strict=False)
    as_comma = (
        text.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)
    )
    point, comma = (text.str.contains(_WRITTEN[mark]) for mark in ".,")
    by_comma = comma & (~point | (spelling.decimal == ","))
    by_point = point & ~(text.str.contains(_EITHER[","]) & (spelling.decimal is None))
    choice = pl.when(by_comma).then(as_comma).when(by_point).then(as_point).otherwise(plain)
    return pl.select(choice * factor).to_series()


def could_be_either(text: pl.Series, spelling: Spelling, mark: str = ",") -> pl.Series:
    return _without(tidy(text), spelling.unit).str.contains(_EITHER[mark]).fill_null(False)


def is_other_text(text: pl.Series, numbers: pl.Series) -> pl.Series:
    """Which cells hold neither a number nor a word for none."""
    return numbers.is_null() & ~text.fill_null("").str.to_lowercase().is_in(NO_VALUE)


def begins_like_one(text: pl.Series) -> pl.Series:
    return text.str.contains(r"^['(]?[-+−.,]*\d").fill_null(False)


def _kin(unit: str) -> dict[str, float]:
    """The unit with each prefix, as a dashboard writes it, and how many of this one that is."""
    for prefix, size in _PREFIXES.items():
        if unit.startswith(prefix) and (base := unit.removeprefix(prefix)) in _BASE_UNITS:
            return {other + base: other_size / size for other, other_size in _PREFIXES.items()}
    return {unit: 1.0}


def _without(text: pl.Series, unit: str | None) -> pl.Series:
    if unit is None:
        return text
    known = text.str.extract(_WITH_UNIT, 2).is_in(list(_kin(unit))).fill_null(False)
    return text.str.extract(_WITH_UNIT, 1).zip_with(known, text)
