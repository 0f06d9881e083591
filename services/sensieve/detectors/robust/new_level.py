"""When loads have been wrong for so long that they must be right, and how all that is learned then moves to them."""

import math
from typing import NamedTuple

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.core.times import HOUR
from sensieve.detectors.base import clip
from sensieve.detectors.robust import accounts, corruption, history, model, noise
from sensieve.detectors.robust.likelihood import LIKELIEST
from sensieve.detectors.robust.model import LAGS
from sensieve.detectors.robust.noise import ALL_HOURS
from sensieve.detectors.robust.ways import NEWEST, OLDEST, OPEN

# A run of wrong loads this long is a new level, within these numbers of readings.
SHIFT_TIME = 6 * HOUR
SHORTEST_SHIFT = 12
LONGEST_SHIFT = 48

MOST_RESCALED = 1e7  # the largest factor from one level to the next, as when a meter's unit changes
GARBLED_SIGMAS = 30.0  # loads so rough are garbage; what is learned of them is dropped once they have calmed down


class _Misfit(NamedTuple):
    """How the rises between the open loads as sent differ from those between their replacements."""

    total: float
    roughness: float  # a size of one difference that no single wild load sets


@helper
def is_reached(sensor: Row, value: float, cadence: float) -> bool:
    """Return whether the likeliest account's run of wrong loads, which ends with `value`, is a new level."""
    load = sensor.means[LIKELIEST, NEWEST]
    size = (value - load) / corruption.unit(sensor, load)
    shortest_run = clip(SHIFT_TIME / cadence, SHORTEST_SHIFT, LONGEST_SHIFT)
    return bool(sensor.runs[LIKELIEST] >= max(shortest_run, corruption.longest_by_chance(sensor, size)))


@helper
def accept(sensor: Row, value: float) -> None:
    """Move all that is learned to the level of `value`, so that every load becomes `factor * load + shift`."""
    old = sensor.means[LIKELIEST, NEWEST]
    factor = _factor(sensor, old, value)
    shift = value - factor * old
    roughness = _misfit(sensor, factor).roughness
    if roughness > GARBLED_SIGMAS * factor * math.sqrt(sensor.variance[ALL_HOURS]):
        sensor.garbled = True

    history.rescale(sensor, factor, shift)
    model.rescale(sensor, factor, shift)
    noise.rescale(sensor, factor, roughness)
    for lag in range(LAGS):
        sensor.settled[lag] = factor * sensor.settled[lag] + shift
    for lag in range(OPEN):
        sensor.means[LIKELIEST, lag] = factor * sensor.means[LIKELIEST, lag] + shift

    # The open readings count as missing from here on, so that they are not learned as wrong loads.
    sensor.sent[:] = math.nan
    sensor.correction = 0.0
    accounts.keep_likeliest(sensor)


@helper
def _factor(sensor: Row, old: float, new: float) -> float:
    """Return new / old if the open loads look multiplied by that, or 1 if they look moved by an amount."""
    if old == 0:
        return 1.0
    ratio = new / old
    if not 1 / MOST_RESCALED < ratio < MOST_RESCALED:
        return 1.0
    fits_better = _misfit(sensor, ratio).total <= _misfit(sensor, 1.0).total
    return ratio if fits_better else 1.0


@helper
def _misfit(sensor: Row, factor: float) -> _Misfit:
    """Compare the open loads as sent with their replacements times `factor`."""
    total = 0.0
    least = math.inf
    for lag in range(OLDEST):
        sent_rise = sensor.sent[lag] - sensor.sent[lag + 1]
        replaced_rise = sensor.means[LIKELIEST, lag] - sensor.means[LIKELIEST, lag + 1]
        misfit = abs(sent_rise - factor * replaced_rise)
        if math.isnan(misfit):
            continue
        total += misfit
        if lag % 2 == 0:  # these pairs of loads have none in common
            least = min(least, misfit)
    roughness = least if least < math.inf else 0.0
    return _Misfit(total, roughness)
