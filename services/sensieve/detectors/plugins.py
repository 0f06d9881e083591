"""Users' own detectors: the small interface that they implement, and the adapter that makes it a `BatchDetector`.

A user's class is either installed under an entry point, or passed to the Python API, which calls `register`.
"""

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
from sensieve.detectors.base import ABSOLUTE_FLOOR, RELATIVE_FLOOR, BatchDetector
from sensieve.protocol.scored import LARGEST_SCORE, local_offset

GROUP = "sensieve.detectors"  # of entry points
LARGEST_STATE = 100_000  # numbers for each sensor
NUMBERS_SHOWN = 8  # of a sensor's state, by `sensieve explain`


class Detector(ABC):
    """Predicts a sensor's next reading. Sensieve judges the reading by that, and does all the rest.

    For each reading, Sensieve calls `predict` if the warm-up is over, and then `learn`. One instance serves many
    sensors, and is made without arguments. All that it learns must be in `state`, which is what is checkpointed,
    and the same readings must give the same results. So use no clock and no randomness.

    This one expects each reading to be like the last, give or take the usual step between two readings:

    >>> import math
    >>> import sensieve
    >>> class LikeTheLast(sensieve.Detector):
    ...     state_size = 3
    ...
    ...     def predict(self, state, time):
    ...         count, last, squared_steps = state.tolist()
    ...         return last, math.sqrt(squared_steps / (count - 1))
    ...
    ...     def learn(self, state, time, value):
    ...         count, last, squared_steps = state.tolist()
    ...         if count > 0:
    ...             squared_steps += (value - last) ** 2
    ...         state[:] = count + 1, value, squared_steps

    Pass the class as `detector` to `sensieve.detect` or `sensieve.Pipeline`. It can be tried without them:

    >>> from datetime import UTC, datetime
    >>> import numpy as np
    >>> detector = LikeTheLast()
    >>> state = np.zeros(LikeTheLast.state_size)
    >>> for hour, value in enumerate([20.0, 22.0, 20.0, 22.0]):
    ...     detector.learn(state, datetime(2024, 1, 1, hour, tzinfo=UTC), value)
    >>> expected, deviation = detector.predict(state, datetime(2024, 1, 1, 4, tzinfo=UTC))
    >>> expected, deviation
    (22.0, 2.0)

    A reading of 34 would then get this score, and 1 or more is anomalous:

    >>> abs(34.0 - expected) / (LikeTheLast.threshold * deviation)
    1.5
    """

    state_size: ClassVar[int]
    """How many numbers it keeps for each sensor. They start as zeros. A new size restarts the sensors' learning."""

    warmup: ClassVar[int] = 50
    """How many readings come before the first prediction, unless the rule says otherwise. It counts as 2 at least."""

    threshold: ClassVar[float] = 4.0
    """How many standard deviations score 1, unless the rule says otherwise."""

    @abstractmethod
    def predict(self, state: NDArray[np.float64], time: datetime) -> tuple[float, float]:
        """Return the value that is expected at `time` and its standard deviation, or two NaNs for no opinion.

        `state` is read-only here, and `time` has the sensor's offset from UTC. To replace a missing reading or to
        forecast the next, Sensieve also asks about times for which `learn` is not called.
        """

    @abstractmethod
    def learn(self, state: NDArray[np.float64], time: datetime, value: float) -> None:
        """Update `state` in place with a reading.

        Times rise, and values are finite. Outliers come too, but the readings of a stuck sensor do not.
        """


_registered: dict[str, type[Detector]] = {}


def register(kind: type[Detector]) -> str:
    """Make known a class that is passed to the API, and not installed. Return the name that it goes by."""
    module = getattr(kind, "__module__", "")
    class_name = getattr(kind, "__qualname__", kind)  # it may be no class, which `_checked` then says
    name = f"{module}.{class_name}".removeprefix("__main__.")
    _registered[name] = _checked(name, kind)
    return name


def names() -> list[str]:
    """Return the names of all users' detectors, whether installed or registered."""
    return sorted({*_installed(), *_registered})


@cache
def _installed() -> dict[str, EntryPoint]:
    return {point.name: point for point in entry_points(group=GROUP)}


def _class_named(name: str) -> type[Detector]:
    """Return the class with one of `names()`. An installed one is imported only now."""
    if name in _registered:
        return _registered[name]
    try:
        kind = _installed()[name].load()
    except Exception as error:
        raise InputError(f'the detector "{name}" cannot be imported: {error!r}', fix="check its package") from error
    return _checked(name, kind)


def _checked(name: str, kind: Any) -> type[Detector]:
    """Return `kind` if it is a complete detector. Raises InputError if not."""
    if not (isinstance(kind, type) and issubclass(kind, Detector)) or kind.__abstractmethods__:
        raise InputError(f'the detector "{name}" must be a subclass of sensieve.Detector, with predict and learn')

    size = getattr(kind, "state_size", None)
    has_valid_size = isinstance(size, int) and 0 <= size <= LARGEST_STATE
    if not (has_valid_size and kind.threshold > 0):
        raise InputError(
            f'the detector "{name}" needs a state_size from 0 to {LARGEST_STATE:,}, and a threshold over 0'
        )
    return kind


def _layout(width: int) -> np.dtype[Any]:
    """Return the layout of a row that has room for a state of `width` numbers."""
    return np.dtype(
        [
            ("size", "i8"),  # the `state_size` with which it was written; 0 before the first reading
            ("numbers", "f8", (width,)),
        ]
    )


class Plugin(BatchDetector):
    """Runs a user's `Detector`.

    All plug-ins share this entry of the registry, and one table that is as wide as the widest needs.
    """

    name = "plugin"
    default_warmup = Detector.warmup
    default_sigmas = Detector.threshold
    default_memory = "28d"
    seasonal = True  # context scales its verdict, and does not replace its prediction with a cruder one
    state = _layout(1)
    migrations = (Reshaped("numbers", cut_or_pad),)  # its width follows the configuration

    def __init__(self, rule: Rule) -> None:
        kind = _class_named(rule.detector)
        warmup = rule.warmup or kind.warmup
        threshold = rule.threshold or kind.threshold
        super().__init__(replace(rule, warmup=warmup, threshold=threshold))

        self.variant = self.variant_of(rule.detector)
        self.size = kind.state_size
        self._name = rule.detector
        try:
            self._detector = kind()
        except Exception as error:
            raise InputError(f'the detector "{self._name}" cannot be made without arguments: {error!r}') from error

    @classmethod
    def state_for(cls, used: Iterable[BatchDetector]) -> np.dtype[Any]:
        sizes = [detector.size for detector in used if isinstance(detector, Plugin)]
        return _layout(max([1, *sizes]))

    def fits(self, states: Array, slots: Array) -> Array:
        """A row fits if it is new, or was written with this `state_size`."""
        return np.isin(states["size"][slots], (0, self.size))

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        shown = min(state["size"], NUMBERS_SHOWN)
        numbers = state["numbers"][:shown].tolist()
        return {f"state[{index}]": number for index, number in enumerate(numbers)}

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        states["size"][slots[chosen]] = self.size
        numbers = states["numbers"][:, : self.size]
        rows = readings.take(chosen)
        expected, scale = self._predict_and_learn(numbers, slots[chosen], rows)

        warm = rows["warm"]
        self._judge(readings, chosen[warm], expected[warm], scale[warm])

    def _predict_and_learn(self, numbers: Array, slots: Array, rows: Array) -> tuple[Array, Array]:
        """Call the user's detector for each row, whose state is `numbers[slot]`.

        Return the expected values and their standard deviations, which are NaN for rows that are not warm.
        """
        read_only = numbers.view()
        read_only.flags.writeable = False
        expected = np.full(len(rows), math.nan)
        scale = np.full(len(rows), math.nan)

        # Lists are quicker than arrays to read one item at a time.
        times = rows["time"].tolist()
        offsets = local_offset(rows).tolist()
        values = rows["value"].tolist()
        is_warm = rows["warm"].tolist()
        is_withheld = (rows["probe"] | rows["frozen"]).tolist()

        for index, slot in enumerate(slots.tolist()):
            zone = timezone(timedelta(microseconds=offsets[index]))
            time = (EPOCH + times[index] * MICROSECOND).astimezone(zone)
            value = values[index]
            try:
                if is_warm[index]:
                    expected[index], scale[index] = self._detector.predict(read_only[slot], time)
                if not is_withheld[index]:
                    self._detector.learn(numbers[slot], time, value)
            except Exception as error:
                raise SensieveError(f'the detector "{self._name}" failed on {value!r} at {time}: {error!r}') from error
        return expected, scale

    def _judge(self, readings: Array, chosen: Array, expected: Array, scale: Array) -> None:
        """Score the chosen readings by the user's predictions. A probe gets only its `expected`."""
        value = readings["value"][chosen]

        # Without a usable prediction, the value itself counts as expected, and so scores 0.
        has_opinion = (np.abs(expected) <= LARGEST_VALUE) & (np.abs(scale) <= LARGEST_VALUE)
        expected = np.where(has_opinion, expected, value)
        scale = np.where(has_opinion, np.abs(scale), 0.0)
        least_scale = np.maximum(RELATIVE_FLOOR * np.abs(expected), ABSOLUTE_FLOOR)
        scale = np.maximum(scale, least_scale)
        readings["expected"][chosen] = expected

        reach = self.sigmas * scale
        deviation = value - expected
        results = {
            "usual": expected,
            "scale": scale,
            "deviation": deviation,
            "lower": expected - reach,
            "upper": expected + reach,
            "score": np.minimum(np.abs(deviation) / reach, LARGEST_SCORE),
        }
        is_reading = ~readings["probe"][chosen]
        for name, column in results.items():
            readings[name][chosen[is_reading]] = column[is_reading]
