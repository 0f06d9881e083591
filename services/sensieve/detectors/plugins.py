"""Users' own detectors: the small interface that they implement, and how it fits the internal one."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, ClassVar

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.errors import InputError, SensieveError
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.state.migrations import Reshaped, cut_or_pad
from sensieve.core.times import EPOCH, MICROSECOND
from sensieve.detectors import base
from sensieve.protocol.scored import LARGEST_SCORE, local_offset

GROUP = "sensieve.detectors"
LARGEST_STATE = 100_000
NUMBERS_SHOWN = 8


class Detector(ABC):
    """Predicts a sensor's next reading. Sensieve judges the reading by that, and does all the rest.

    One instance serves many sensors. All that it learns must be in `state`, which is what is checkpointed, and
    the same readings must give the same results.
    """

    state_size: ClassVar[int]
    """How many numbers it keeps for each sensor. They start as zeros."""
    warmup: ClassVar[int] = 50
    """Readings before the first prediction, unless the rule says otherwise."""
    threshold: ClassVar[float] = 4.0
    """Standard deviations that score 1, unless the rule says otherwise."""

    @abstractmethod
    def predict(self, state: NDArray[np.float64], time: datetime) -> tuple[float, float]:
        """The expected value and its standard deviation, or NaN for no opinion. `time` has the sensor's offset."""

    @abstractmethod
    def learn(self, state: NDArray[np.float64], time: datetime, value: float) -> None:
        """Update `state` in place. Times rise, and values are finite."""


_given: dict[str, type[Detector]] = {}


def register(kind: type[Detector]) -> str:
    """For a class that is passed to the API, and not installed. Return the name that it goes by."""
    name = f"{getattr(kind, '__module__', '')}.{getattr(kind, '__qualname__', kind)}".removeprefix("__main__.")
    _given[name] = _checked(name, kind)
    return name


def names() -> list[str]:
    return sorted({*_installed(), *_given})


@cache
def _installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=GROUP)}


def _load(name: str) -> type[Detector]:
    if name in _given:
        return _given[name]
    try:
        kind = _installed()[name].load()
    except Exception as error:
        raise InputError(f'the detector "{name}" cannot be imported: {error!r}; check its package') from error
    return _checked(name, kind)


def _checked(name: str, kind: Any) -> type[Detector]:
    if not (isinstance(kind, type) and issubclass(kind, Detector)) or kind.__abstractmethods__:
        raise InputError(f'the detector "{name}" must be a subclass of sensieve.Detector, with predict and learn')
    size = getattr(kind, "state_size", None)
    if not (isinstance(size, int) and 0 <= size <= LARGEST_STATE and kind.threshold > 0):
        raise InputError(
            f'the detector "{name}" needs a state_size from 0 to {LARGEST_STATE:,}, and a threshold over 0'
        )
    return kind


class Plugin(base.BatchDetector):
    """All plug-ins share this entry of the registry, and one table that is as wide as the widest needs."""

    name = "plugin"
    default_warmup = Detector.warmup
    default_sigmas = Detector.threshold
    default_memory = "28d"
    seasonal = True  # context scales its verdict, and does not replace its prediction with a cruder one
    state = np.dtype([("size", "i8"), ("numbers", "f8", (1,))])
    migrations = (Reshaped("numbers", cut_or_pad),)  # its width follows the configuration

    def __init__(self, rule: Rule) -> None:
        kind = _load(rule.detector)
        self._name = rule.detector
        super().__init__(replace(rule, warmup=rule.warmup or kind.warmup, threshold=rule.threshold or kind.threshold))
        self.variant = self.variant_of(rule.detector)
        self.size = kind.state_size
        try:
            self._own = kind()
        except Exception as error:
            raise InputError(f'the detector "{self._name}" cannot be made without arguments: {error!r}') from error

    @classmethod
    def state_for(cls, used: Iterable[base.BatchDetector]) -> np.dtype[Any]:
        widest = max((each.size for each in used if isinstance(each, Plugin)), default=1)
        return np.dtype([("size", "i8"), ("numbers", "f8", (max(widest, 1),))])

    def fits(self, states: Array, slots: Array) -> Array:
        return np.isin(states["size"][slots], (0, self.size))

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        numbers = state["numbers"][: min(state["size"], NUMBERS_SHOWN)].tolist()
        return {f"state[{index}]": number for index, number in enumerate(numbers)}

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        states["size"][slots[chosen]] = self.size
        numbers = states["numbers"][:, : self.size]
        locked = numbers.view()
        locked.flags.writeable = False
        rows = readings.take(chosen)
        expected, scale = np.full((2, len(rows)), math.nan)
        columns = (
            slots[chosen],
            rows["time"],
            local_offset(rows),
            rows["value"],
            rows["warm"],
            rows["probe"] | rows["frozen"],
        )
        for index, (slot, time, offset, value, warm, withheld) in enumerate(
            zip(*(c.tolist() for c in columns), strict=True)
        ):
            moment = (EPOCH + time * MICROSECOND).astimezone(timezone(timedelta(microseconds=offset)))
            try:
                if warm:
                    expected[index], scale[index] = self._own.predict(locked[slot], moment)
                if not withheld:
                    self._own.learn(numbers[slot], moment, value)
            except Exception as error:
                raise SensieveError(
                    f'the detector "{self._name}" failed on {value!r} at {moment}: {error!r}'
                ) from error
        warm = rows["warm"]
        self._judge(readings, chosen[warm], expected[warm], scale[warm])

    def _judge(self, readings: Array, chosen: Array, expected: Array, scale: Array) -> None:
        value = readings["value"][chosen]
        known = (np.abs(expected) <= LARGEST_VALUE) & (np.abs(scale) <= LARGEST_VALUE)
        expected = np.where(known, expected, value)
        floor = np.maximum(base.RELATIVE_FLOOR * np.abs(expected), base.ABSOLUTE_FLOOR)
        scale = np.maximum(np.where(known, np.abs(scale), 0.0), floor)
        readings["expected"][chosen] = expected
        real = ~readings["probe"][chosen]
        reach = self.sigmas * scale
        results = {
            "usual": expected,
            "scale": scale,
            "deviation": value - expected,
            "lower": expected - reach,
            "upper": expected + reach,
            "score": np.minimum(np.abs(value - expected) / reach, LARGEST_SCORE),
        }
        for name, column in results.items():
            readings[name][chosen[real]] = column[real]
