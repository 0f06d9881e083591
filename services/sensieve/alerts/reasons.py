"""The sentence that tells an operator why an alert fired."""

import math
from dataclasses import dataclass

from sensieve.candidates import FULL_HISTORY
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
        day = f"{_DAYS[local // DAY % 7]}s " if reading["history"] == FULL_HISTORY else ""
        return (
            f"{sentence} from its own past and its peers in {verdict.profile}, {day}around {local // HOUR % 24:02}:00."
        )
    if verdict.context_enabled:
        return f"{sentence} from its own past; too little history to check its peers."
    return f"{sentence} from its own past; context is off."


def number(value: float, step: float) -> str:
    """`value` with enough digits to show a difference of `step`, and at least three."""
    if abs(value) < 1e-12 or not math.isfinite(value):
        return f"{value:.0f}".replace("-0", "0")
    magnitude = math.floor(math.log10(abs(value)))
    digits = min(max(3, magnitude - math.floor(math.log10(step)) + 1), 10) if step > 0 else 3
    return f"{value:.{max(digits, magnitude + 1) if magnitude < 12 else digits}g}"
