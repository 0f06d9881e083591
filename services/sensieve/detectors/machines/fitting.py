"""From a machine's healthy rows to a model, and a model as it is stored."""

from functools import cached_property

import numpy as np
from msgspec import Struct

from sensieve.core.arrays import Array
from sensieve.core.errors import SensieveError
from sensieve.core.state.packing import Plain, from_plain, to_plain
from sensieve.detectors.machines.base import Arrays, Model, Training, Tuning, precision_of

VERSION = 1  # of what the arrays mean
FEWEST_ROWS = 20
FENCE = 3.0  # times the span of nearly all values: a row beyond that is a glitch, and is not learned
LEAST_COMPLETE = 0.3  # of the rows; channels that are often missing are left out until so many are complete
FARTHEST = 1e12  # standard deviations, so that squares stay finite


class Fitted(Struct, dict=True):
    version: int
    detector: str
    channels: list[int]  # those of the machine that it judges
    plain: dict[str, Plain]

    @cached_property
    def arrays(self) -> Arrays:
        if self.version > VERSION:
            raise SensieveError(f"a machine's model has version {self.version}, and up to {VERSION} is read; upgrade")
        return from_plain(self.plain)

    def standardised(self, rows: Array) -> Array:
        scaled = (rows[:, self.channels] - self.arrays["origin"]) / self.arrays["unit"]
        return np.ascontiguousarray(np.clip(scaled, -FARTHEST, FARTHEST))


def fit(kind: type[Model], samples: Array, tuning: Tuning, seed: int) -> Fitted | None:
    """`samples` holds for each row its values, trailing means and steps. None if too little varies."""
    channels, kept = _usable(samples)
    if not channels:
        return None
    rows, means, steps = samples[kept][:, :, channels].transpose(1, 0, 2)
    origin = rows.mean(axis=0)
    unit = rows.std(axis=0)
    training = Training((rows - origin) / unit, (means - origin) / unit, steps / unit)
    arrays = {"origin": origin, "unit": unit, "precision": precision_of(training.rows)}
    return Fitted(VERSION, kind.name, channels, to_plain(arrays | kind.fit(training, tuning, seed)))


def _usable(samples: Array) -> tuple[list[int], Array]:
    good: Array = np.asarray(~np.isnan(samples).any(axis=1))
    channels = []
    for channel in np.flatnonzero(good.sum(axis=0) >= FEWEST_ROWS).tolist():
        values, means, steps = samples[:, :, channel].T
        low, high = np.quantile(values[good[:, channel]], [0.01, 0.99], method="nearest")
        is_flag = np.isin(values[good[:, channel]], (0, 1)).all()  # a state or a label, which no model here suits
        if _varies(low, high) and not is_flag:
            middle = (low + high) / 2
            reach = (FENCE + 0.5) * (high - low)
            good[:, channel] &= (np.abs([values - middle, means - middle, steps / 2]) <= reach).all(axis=0)
            channels.append(channel)
    channels.sort(key=lambda channel: -good[:, channel].sum())
    while channels and good[:, channels].all(axis=1).sum() < max(FEWEST_ROWS, LEAST_COMPLETE * len(samples)):
        channels.pop()
    kept = np.asarray(good[:, channels].all(axis=1))
    values = samples[kept, 0]
    return sorted(each for each in channels if _varies(values[:, each].min(), values[:, each].max())), kept


def _varies(low: float, high: float) -> bool:
    return bool(high - low > max(1e-12 * abs(high), 1e-100))
