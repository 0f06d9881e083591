"""The sentence that tells an operator why an alert fired.

Most have three parts: a headline, what was read and expected, and what the context stage went by.

    Spike: 15 kW, expected 6 to 14; its 11 peers are normal.

The headline comes from the table in `protocol/signals.py`, so a new signal needs no edit here.
"""

import math
from dataclasses import dataclass

from sensieve import detectors
from sensieve.core.arrays import Row
from sensieve.core.text import counted, format_number
from sensieve.core.times import HOUR, format_duration
from sensieve.detectors.forecasts.turbine import PowerCurve
from sensieve.protocol.candidates import Detail
from sensieve.protocol.grounds import ADDED_UP, EVENT, OWN_PAST, PROFILE, SETTLING, SPECIAL_DAY
from sensieve.protocol.signals import BURST, LIMIT, MACHINE, SIGNALS, SPIKE, STUCK

PEERS_PER_MOVER = 10  # the peers are called normal if at most one in this many has moved
FINEST_STEP_PARTS = 1000  # a band is written to no finer a step than one part in this many of the value's distance

# What the context stage has allowed for, by its ground. An event follows the words on the peers, and so is "that".
_ALLOWED_FOR = {EVENT: "that", SPECIAL_DAY: "the special day", SETTLING: "a recent event or special day"}


@dataclass(frozen=True)
class Verdict:
    """One judged candidate, with all that its alert can tell."""

    reading: Row  # a SCORED row, as it stands after both stages
    situation: Row | None  # a SITUATION row, or None when context is off
    profile: str | None  # its name
    unit: str  # the sensor's attribute of that name, or ""
    detail: Detail | None


def reason(verdict: Verdict) -> str:
    """Return the reason for an anomalous or stuck reading."""
    reading = verdict.reading
    if verdict.detail and verdict.detail.channels:
        return _machine_reason(reading, verdict.detail.channels, verdict.detail.missing)

    value = _as_told(reading, "value")
    lower = _as_told(reading, "lower")
    upper = _as_told(reading, "upper")
    if _is_meter(reading):
        lower = max(lower, 0.0)
    step = _step(value, lower, upper)

    headline = _headline(verdict)
    seen = f"{format_number(value, step)} {verdict.unit}".strip()
    if _is_meter(reading):
        seen = f"used {seen} in {format_duration(reading['gap'])}"

    if reading["signal"] == STUCK:
        unchanged = format_duration(reading["time"] - reading["since"])
        return f"{headline}: {seen} without any change for {unchanged}."
    if reading["signal"] == LIMIT and value > upper:
        return f"{headline}: {seen}, above the limit of {format_number(upper, step)}."
    if reading["signal"] == LIMIT:
        return f"{headline}: {seen}, below the limit of {format_number(lower, step)}."
    return f"{headline}: {seen}, expected {_band(lower, upper, step)}{_context_clause(verdict)}."


def silence(news: Row) -> str:
    """Return the reason for a sensor that sends nothing."""
    duration = format_duration(news["time"] - news["since"])
    return f"Silent: no reading for {duration}."


def shift(reading: Row) -> str:
    """Return the reason for an anomaly that has become the new normal."""
    if reading["signal"] == MACHINE:
        return "Shift: it has not been as it was for too long, so it is learned afresh as it is now."
    direction = "down" if reading["deviation"] < 0 else "up"
    size = format_number(abs(reading["deviation"]), 0)
    if _is_meter(reading):
        size += " an hour"
    return f"Shift: {direction} by {size} and lasting, so this is its new normal."


def oddness(profile: str | None) -> str:
    """Return the reason for a sensor that is unlike its profile."""
    return f"Unlike its peers: its usual week is far from that of {profile}, whose other members agree."


def grounds_text(ground: int, peers: int, high: int, low: int, *, cleared: bool = False) -> str:
    """Return what the context stage went by. Of the reading's `peers`, `high` had moved up and `low` down.

    >>> grounds_text(PROFILE, peers=11, high=0, low=0)
    'its 11 peers are normal'
    >>> grounds_text(EVENT, peers=11, high=9, low=0, cleared=True)
    '9 of its 11 peers are high, and that explains it'
    """
    if cleared and ground == PROFILE:
        return "that is usual for its profile at this hour of the week, in these conditions"
    if ground == OWN_PAST and not peers:
        return "too few peers to compare, so its own verdict stands"

    peers_text = _peers_text(peers, high, low)
    if ground == OWN_PAST:
        return f"{peers_text}, but there is too little history, so its own verdict stands"
    if ground not in _ALLOWED_FOR:
        return peers_text
    if cleared:
        return f"{peers_text}, and {_ALLOWED_FOR[ground]} explains it"
    return f"{peers_text}, but {_ALLOWED_FOR[ground]} does not explain it"


def band_text(value: float, lower: float, upper: float) -> str:
    """Return a value and its band, with enough digits to tell them apart.

    >>> band_text(1013.27, 1013.11, 1013.25)
    '1013.27, expected 1013.11 to 1013.25'
    """
    if math.isnan(lower):
        return format_number(value, 0)
    step = _step(value, lower, upper)
    return f"{format_number(value, step)}, expected {_band(lower, upper, step)}"


def _headline(verdict: Verdict) -> str:
    """Return the words with which a reason begins. They are the signal's own, except in the first three cases."""
    reading = verdict.reading
    ground = OWN_PAST if verdict.situation is None else verdict.situation["ground"]

    if ground == ADDED_UP:  # no one reading's signal made it anomalous
        return _signal_words(BURST, reading)

    if ground == EVENT:
        is_near_usual = abs(reading["value"] - reading["usual"]) < abs(reading["deviation"]) / 2
        if is_near_usual:  # it is outside its band only because the band has moved with the event
            return "Stayed put"

    is_turbine = detectors.REGISTRY[reading["detector"]] is PowerCurve
    if is_turbine and reading["signal"] == SPIKE:
        state = "Stopped" if _as_told(reading, "value") <= 0 else "Low power"
        return f"{state} in a wind of {format_number(reading['covariate'], 0)}"

    words = _signal_words(reading["signal"], reading)
    if SIGNALS[reading["signal"]].states_size:
        size = abs(_as_told(reading, "deviation"))
        return f"{words} by {format_number(size, 0)}"
    return words


def _signal_words(code: int, reading: Row) -> str:
    """Return a signal's words for the side to which the reading deviates."""
    signal = SIGNALS[code]
    return signal.low if reading["deviation"] < 0 else signal.high


def _context_clause(verdict: Verdict) -> str:
    """Return the clause on what the context stage went by, or "" if context is off or may not revise the signal."""
    situation = verdict.situation
    code = verdict.reading["signal"]
    is_machine = code == MACHINE  # a machine comes here only if no channel could be named, and then has the clause
    if situation is None or not (SIGNALS[code].context_may_revise or is_machine):
        return ""
    peers = int(situation["peers"])
    high = int(situation["others_high"])
    low = int(situation["others_low"])
    return f"; {grounds_text(situation['ground'], peers, high, low)}"


def _peers_text(peers: int, high: int, low: int) -> str:
    if not peers:
        return "too few peers to compare, so judged by its profile's past"
    moved = high + low
    if not moved:
        return f"its {peers:,} peers are normal"
    if PEERS_PER_MOVER * moved <= peers:
        return f"{peers - moved:,} of its {peers:,} peers are normal"
    if high >= low:
        return f"{high:,} of its {peers:,} peers are high"
    return f"{low:,} of its {peers:,} peers are low"


def _machine_reason(reading: Row, channels: list[str], missing: int) -> str:
    """Return the reason for a machine. The reading's numbers are those of the first of its `channels`."""
    worst, *others = channels
    step = abs(reading["deviation"]) / 2
    value = format_number(reading["value"], step)
    expected = format_number(reading["expected"], step)

    clauses = [f"{worst} is {value}, where its other channels suggest {expected}"]
    if others:
        verb = "is" if len(others) == 1 else "are"
        clauses.append(f"{' and '.join(others)} {verb} off too")
    if missing:
        clauses.append(f"{counted(missing, 'channel')} missing")
    return f"{_signal_words(MACHINE, reading)}: {'; '.join(clauses)}."


def _is_meter(reading: Row) -> bool:
    return not math.isnan(reading["register"])


def _as_told(reading: Row, name: str) -> float:
    """Return a field as a reason tells it.

    A meter is judged by its usage per hour, and told by its usage since the last reading.
    """
    if _is_meter(reading):
        hours = reading["gap"] / HOUR
        return float(reading[name] * hours)
    return float(reading[name])


def _step(value: float, lower: float, upper: float) -> float:
    """Return the least difference that must show: from the value to the band, or else the band's own width."""
    distances = (abs(value - lower), abs(value - upper))
    nearest = min((distance for distance in distances if 0 < distance < math.inf), default=0.0)
    width = max(upper - lower, nearest / FINEST_STEP_PARTS)
    return min(nearest, width)


def _band(lower: float, upper: float, step: float) -> str:
    lower_text = format_number(lower, step)
    upper_text = format_number(upper, step)
    if lower_text == upper_text:
        return lower_text
    return f"{lower_text} to {upper_text}"
