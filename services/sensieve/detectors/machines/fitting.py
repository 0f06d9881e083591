"""From a machine's healthy samples to a model, and that model as it is stored.

Samples come as one array, indexed by sample, by part (VALUES, MEANS or STEPS) and by channel. NaN marks a gap.
"""

from functools import cached_property

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.errors import SensieveError
from sensieve.core.state.fields import StoredStruct
from sensieve.core.state.packing import Plain, from_plain, to_plain
from sensieve.detectors.machines.base import Arrays, Model, Training, Tuning
from sensieve.detectors.machines.relations import precision_of

VERSION = 1  # of what a stored model's arrays mean

# The parts of a sample.
VALUES = 0  # a row
MEANS = 1  # the trailing means up to it
STEPS = 2  # its differences from the row before
PART_COUNT = 3

FEWEST_ROWS = 20  # a channel with fewer is left out
LEAST_COMPLETE = 0.3  # channels that are often missing are left out until this share of the rows is complete
USUAL_RANGE = (0.01, 0.99)  # the quantiles between which nearly all of a channel's values lie
FENCE = 3.0  # a value so many times the width of that range beyond it is a glitch, and its row is not learned

# A channel whose range is no wider than either of these counts as constant.
LEAST_RELATIVE_RANGE = 1e-12
LEAST_RANGE = 1e-100

FARTHEST = 1e12  # standard deviations; a value is clipped to this, so that squares stay finite


class Fitted(StoredStruct, dict=True):
    """A fitted model as it is stored."""

    version: int
    detector: str  # the name of its `Model`
    channels: list[int]  # those of the machine that it judges, by their places in a row
    plain: dict[str, Plain]

    @cached_property
    def arrays(self) -> Arrays:
        """The model's own arrays, with the channels' means ("origin"), standard deviations ("unit") and "precision"."""
        if self.version > VERSION:
            raise SensieveError(
                f"a machine's model has version {self.version}, and up to {VERSION} is read", fix="upgrade"
            )
        return from_plain(self.plain)

    def standardised(self, rows: Array) -> Array:
        """Return a machine's rows as the model takes them: only its channels, and standardised."""
        scaled = (rows[:, self.channels] - self.arrays["origin"]) / self.arrays["unit"]
        return np.ascontiguousarray(np.clip(scaled, -FARTHEST, FARTHEST))


def fit(kind: type[Model], samples: Array, tuning: Tuning, seed: int) -> Fitted | None:
    """Fit a model of this kind to what is usable in the samples. Return None if no channel is."""
    channels, is_usable = _choose_usable(samples)
    if not channels:
        return None

    usable = samples[is_usable][:, :, channels]
    rows = usable[:, VALUES]
    origin = rows.mean(axis=0)
    unit = rows.std(axis=0)
    training = Training(
        rows=(rows - origin) / unit, means=(usable[:, MEANS] - origin) / unit, steps=usable[:, STEPS] / unit
    )

    common = {"origin": origin, "unit": unit, "precision": precision_of(training.rows)}
    own = kind.fit(training, tuning, seed)
    return Fitted(VERSION, kind.name, channels, to_plain(common | own))


def _choose_usable(samples: Array) -> tuple[list[int], Array]:
    """Return the channels to learn from, and a mask of the samples in which all of those are good."""
    is_good: Array = np.asarray(~np.isnan(samples).any(axis=1))  # by sample and channel

    # 1. Take the channels that measure something. Their glitches are not good.
    channels = []
    for channel in np.flatnonzero(is_good.sum(axis=0) >= FEWEST_ROWS).tolist():
        values = samples[is_good[:, channel], VALUES, channel]
        low, high = np.quantile(values, USUAL_RANGE, method="nearest")
        is_flag = np.isin(values, (0, 1)).all()  # a state or a label, which no model here suits
        if _varies(low, high) and not is_flag:
            is_good[:, channel] &= _within_fence(samples[:, :, channel], low, high)
            channels.append(channel)

    # 2. Drop those with the fewest good samples, until enough samples are good in all the others.
    channels.sort(key=lambda channel: is_good[:, channel].sum(), reverse=True)
    enough = max(FEWEST_ROWS, LEAST_COMPLETE * len(samples))
    while channels and is_good[:, channels].all(axis=1).sum() < enough:
        channels.pop()
    is_usable = np.asarray(is_good[:, channels].all(axis=1))

    # 3. Drop those that are constant in the samples that are left.
    rows = samples[is_usable, VALUES]
    varying = [channel for channel in channels if _varies(rows[:, channel].min(), rows[:, channel].max())]
    return sorted(varying), is_usable


def _within_fence(of_channel: Array, low: float, high: float) -> Array:
    """Return a mask of one channel's samples that no glitch has touched. `low` and `high` are its usual range."""
    middle = (low + high) / 2
    reach = (FENCE + 0.5) * (high - low)  # from the middle
    value_is_within = np.abs(of_channel[:, VALUES] - middle) <= reach
    mean_is_within = np.abs(of_channel[:, MEANS] - middle) <= reach
    step_is_within = np.abs(of_channel[:, STEPS] / 2) <= reach  # a step may cross from one fence to the other
    return np.asarray(value_is_within & mean_is_within & step_is_within)


def _varies(low: float, high: float) -> bool:
    return bool(high - low > max(LEAST_RELATIVE_RANGE * abs(high), LEAST_RANGE))
