"""The sentence that tells an operator why an alert fired."""

import math
from dataclasses import dataclass

from sensieve import detectors
from sensieve.core.arrays import Row
from sensieve.core.text import counted, format_number
from sensieve.core.times import HOUR, format_duration
from sensieve.detectors.forecasts.turbine import PowerCurve
from sensieve.protocol.candidates import Detail
from sensieve.protocol.grounds import ADDED_UP, EVENT, OWN_PAST, PROFILE, SETTLING, SPECIAL_DAY
from sensieve.protocol.signals import BURST, LIMIT, MACHINE, SIGNALS, STUCK


@dataclass(frozen=True)
class Verdict:
    reading: Row  # a SCORED row, as it stands after both stages
    situation: Row | None  # None when context is off
    profile: str | None
    unit: str
    detail: Detail | None


def reason(verdict: Verdict) -> str:
    reading = verdict.reading
    if verdict.detail and verdict.detail.channels:
        return _machine(reading, verdict.detail.channels, verdict.detail.missing)
    # A meter is judged by its usage per hour, and told by its usage since the last reading.
    is_meter = not math.isnan(reading["register"])
    unit = reading["gap"] / HOUR if is_meter else 1.0
    value, lower, upper = (float(reading[name] * unit) for name in ("value", "lower", "upper"))
    lower = max(lower, 0.0) if is_meter else lower
    step = _step(value, lower, upper)
    seen = f"{format_number(value, step)} {verdict.unit}".strip()
    if is_meter:
        seen = f"used {seen} in {format_duration(reading['gap'])}"
    if reading["signal"] == STUCK:
        unchanged = format_duration(reading["time"] - reading["since"])
        return f"{SIGNALS[STUCK].high}: {seen} without any change for {unchanged}."
    if reading["signal"] == LIMIT:
        side, limit = ("above", upper) if value > upper else ("below", lower)
        return f"{SIGNALS[LIMIT].high}: {seen}, {side} the limit of {format_number(limit, step)}."
    band = _band(lower, upper, step)
    signal = SIGNALS[reading["signal"]]
    name = signal.low if reading["deviation"] < 0 else signal.high
    if detectors.REGISTRY[reading["detector"]] is PowerCurve:
        name = f"{'Stopped' if value <= 0 else 'Low power'} in a wind of {format_number(reading['covariate'], 0)}"
    if signal.states_size:
        name += f" by {format_number(abs(reading['deviation']) * unit, 0)}"
    situation = verdict.situation
    if situation is None:
        return f"{name}: {seen}, expected {band}."
    if situation["ground"] == ADDED_UP:
        name = SIGNALS[BURST].low if reading["deviation"] < 0 else SIGNALS[BURST].high
    elif situation["ground"] == EVENT and abs(reading["value"] - reading["usual"]) < abs(reading["deviation"]) / 2:
        name = "Stayed put"
    peers = (int(situation[field]) for field in ("peers", "others_high", "others_low"))
    return f"{name}: {seen}, expected {band}; {grounds(situation['ground'], *peers)}."


def _machine(reading: Row, channels: list[str], missing: int) -> str:
    step = abs(reading["deviation"]) / 2
    text = f"{SIGNALS[MACHINE].high}: {channels[0]} is {format_number(reading['value'], step)}"
    text += f", where its other channels suggest {format_number(reading['expected'], step)}"
    if others := channels[1:]:
        text += f"; {' and '.join(others)} {'is' if len(others) == 1 else 'are'} off too"
    return text + (f"; {counted(missing, 'channel')} missing." if missing else ".")


def band_text(value: float, lower: float, upper: float) -> str:
    if math.isnan(lower):
        return format_number(value, 0)
    step = _step(value, lower, upper)
    return f"{format_number(value, step)}, expected {_band(lower, upper, step)}"


def _step(value: float, lower: float, upper: float) -> float:
    """The least difference that must show."""
    distances = [x for x in (abs(value - lower), abs(value - upper)) if 0 < x < math.inf]
    nearest = min(distances, default=0.0)
    return min(nearest, max(upper - lower, nearest / 1000))


def _band(lower: float, upper: float, step: float) -> str:
    return " to ".join(dict.fromkeys(format_number(bound, step) for bound in (lower, upper)))


def silence(reading: Row) -> str:
    return f"Silent: no reading for {format_duration(reading['time'] - reading['since'])}."


def shift(reading: Row) -> str:
    if reading["signal"] == MACHINE:
        return "Shift: it has not been as it was for too long, so it is learned afresh as it is now."
    size = format_number(abs(reading["deviation"]), 0) + ("" if math.isnan(reading["register"]) else " an hour")
    return f"Shift: {'down' if reading['deviation'] < 0 else 'up'} by {size} and lasting, so this is its new normal."


def grounds(ground: int, peers: int, high: int, low: int, *, cleared: bool = False) -> str:
    """What the context stage went by."""
    if cleared and ground == PROFILE:
        return "that is usual for its profile at this hour of the week, in these conditions"
    if not peers:
        among = "too few peers to compare, so judged by its profile's past"
    elif 10 * (high + low) <= peers:
        among = f"{f'{peers - high - low:,} of ' if high + low else ''}its {peers:,} peers are normal"
    else:
        among = f"{max(high, low):,} of its {peers:,} peers are {'high' if high >= low else 'low'}"
    if ground == OWN_PAST and peers:
        return f"{among}, but there is too little history, so its own verdict stands"
    if ground == OWN_PAST:
        return "too few peers to compare, so its own verdict stands"
    allowed = {EVENT: "that", SPECIAL_DAY: "the special day", SETTLING: "a recent event or special day"}.get(ground)
    if allowed:
        return f"{among}, and {allowed} explains it" if cleared else f"{among}, but {allowed} does not explain it"
    return among
