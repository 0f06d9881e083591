"""The sentence that tells an operator why an alert fired."""

import math
from dataclasses import dataclass

from sensieve.compiled import Row
from sensieve.times import DAY, HOUR

_DAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")  # from 1 January 1970


@dataclass(frozen=True)
class Verdict:
    reading: Row  # a SCORED row, as it stands after both stages
    profile: str | None
    context_enabled: bool
    by_context: bool


def reason(verdict: Verdict) -> str:
    reading = verdict.reading
    value, expected, band = float(reading["value"]), float(reading["expected"]), float(reading["band"])
    step = min(band, abs(value - expected) - band) or band  # fine enough to show the value outside the band
    seen, lower, upper = (number(x, step) for x in (value, expected - band, expected + band))
    sentence = f"Read {seen}, expected {lower}" + ("" if lower == upper else f" to {upper}")
    if verdict.by_context:
        local = int(reading["local"])
        when = f"{_DAYS[local // DAY % 7]} at {local // HOUR % 24:02}:00"
        return (
            f"{sentence} for a {when}; the sensors of profile {verdict.profile} do not stray this far then."
        )
    if verdict.context_enabled:
        return f"{sentence} from its own past; there is too little history to check it against its peers."
    return f"{sentence} from its own past; context is off."


def number(value: float, step: float) -> str:
    """`value` with enough digits to show a difference of `step`, and at least three."""
    if abs(value) < 1e-12 or not math.isfinite(value):
        return f"{value:.0f}".replace("-0", "0")
    magnitude = math.floor(math.log10(abs(value)))
    digits = min(max(3, magnitude - math.floor(math.log10(step)) + 1), 10) if step > 0 else 6
    return f"{value:.{max(digits, magnitude + 1) if magnitude < 12 else digits}g}"
