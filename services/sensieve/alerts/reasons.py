"""The sentence that tells an operator why an alert fired."""

import math
from dataclasses import dataclass

from sensieve.candidates import BURST, DRIFT, FULL_HISTORY, JUMP, LIMIT, NOISE, OFFSET, RANGE, SHAPE, SPIKE, STUCK
from sensieve.compiled import Row
from sensieve.times import DAY, HOUR, format_duration

_DAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")  # from 1 January 1970

# For each signal: when the reading is above what was expected, and when it is below.
_NAMES = {
    SPIKE: ("Spike", "Dip"),
    JUMP: ("Sudden rise", "Sudden drop"),
    BURST: ("High for several readings", "Low for several readings"),
    OFFSET: ("Running high", "Running low"),
    RANGE: ("Above its past range", "Below its past range"),
    DRIFT: ("Drifting up", "Drifting down"),
    NOISE: ("Noisier than usual", "Less noisy than usual"),
    SHAPE: ("Unfamiliar shape", "Unfamiliar shape"),
}


@dataclass(frozen=True)
class Verdict:
    reading: Row  # a SCORED row, as it stands after both stages
    profile: str | None
    context_enabled: bool
    by_context: bool


def reason(verdict: Verdict) -> str:
    reading = verdict.reading
    # A meter is judged by its usage per hour, and told by its usage since the last reading.
    is_meter = not math.isnan(reading["register"])
    unit = reading["gap"] / HOUR if is_meter else 1.0
    value, lower, upper = (float(reading[name] * unit) for name in ("value", "lower", "upper"))
    step = min((x for x in (upper - lower, abs(value - lower), abs(value - upper)) if 0 < x < math.inf), default=0.0)
    seen = (
        f"used {number(value, step)} in {format_duration(reading['gap'])}"
        if is_meter
        else f"read {number(value, step)}"
    )
    if reading["signal"] == STUCK:
        return f"Stuck: {seen} without any change for {format_duration(reading['time'] - reading['since'])}."
    if reading["signal"] == LIMIT:
        side, limit = ("above", upper) if value > upper else ("below", lower)
        return f"Out of limits: {seen}, {side} the limit of {number(limit, step)}."
    band = " to ".join(dict.fromkeys(number(bound, step) for bound in (lower, upper)))
    name = _NAMES[reading["signal"]][int(reading["deviation"] < 0)]
    if reading["signal"] in (OFFSET, DRIFT):
        name += f" by {number(abs(reading['deviation']) * unit, 0)}"
    return f"{name}: {seen}, expected {band}{_basis(verdict)}."


def silence(reading: Row) -> str:
    return f"Silent: no reading for {format_duration(reading['time'] - reading['since'])}."


def shift(reading: Row) -> str:
    size = number(abs(reading["deviation"]), 0) + ("" if math.isnan(reading["register"]) else " an hour")
    return f"Shift: {'down' if reading['deviation'] < 0 else 'up'} by {size} and lasting, so this is its new normal."


def _basis(verdict: Verdict) -> str:
    if verdict.by_context:
        local = int(verdict.reading["local"])
        day = f"{_DAYS[local // DAY % 7]}s " if verdict.reading["history"] == FULL_HISTORY else ""
        return f" from its own past and its peers in {verdict.profile}, {day}around {local // HOUR % 24:02}:00"
    if verdict.context_enabled and verdict.reading["signal"] < NOISE:
        return " from its own past; too little history to check its peers"
    return " from its own past"


def number(value: float, step: float) -> str:
    """`value` with enough digits to show a difference of `step`, and at least three."""
    if abs(value) < 1e-12 or not math.isfinite(value):
        return f"{value:.0f}".replace("-0", "0")
    magnitude = math.floor(math.log10(abs(value)))
    digits = min(max(3, magnitude - math.floor(math.log10(step)) + 1), 10) if step > 0 else 3
    return f"{value:.{max(digits, magnitude + 1) if magnitude < 12 else digits}g}"
