"""Both stages in the caller's own process."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Generic, Literal, TypedDict, TypeVar, Unpack, overload

import numpy as np
import polars as pl
from msgspec import MsgspecError, Struct, msgpack

from sensieve import detectors
from sensieve.api import frames
from sensieve.api.configuring import GivenConfig, GivenDetector, GivenSensors, configure
from sensieve.core.arrays import join_rows
from sensieve.core.errors import InputError
from sensieve.core.state.fields import FORMAT, present
from sensieve.core.times import NEVER
from sensieve.engines import in_process
from sensieve.engines.in_process import Step
from sensieve.formats.files.options import DATE_ORDERS, ReadOptions
from sensieve.formats.output import scores
from sensieve.protocol.records import Alert, Batch

if TYPE_CHECKING:
    import pandas as pd

Frame = TypeVar("Frame")
Columns = str | Sequence[str]
Readings = Iterable[Mapping[str, Any]]

SHAPES_KEPT = 100  # of frames

log = logging.getLogger("sensieve")


@dataclass(frozen=True)
class Result(Generic[Frame]):
    alerts: list[Alert]
    """A message for each incident that opened, and another for each that ended."""
    scores: Frame
    """The columns of `sensieve detect --scores`; in pandas if the readings were, else in polars."""
    skipped: dict[str, int]
    """How many readings were not scored, by cause."""


class _Options(TypedDict, total=False):
    time_column: Columns
    id_column: Columns
    value_column: Columns
    date_order: Literal["dmy", "mdy", "ymd"]
    time_format: str
    decimal: Literal[".", ","]


class _Saved(Struct):
    format: int
    position: int
    content: dict[str, bytes]
    context: dict[str, bytes]
    roles: list[frames.Roles] = []


class Pipeline:
    """Judges readings as they come, and gives what `detect` would for all of them. Use it from one thread."""

    def __init__(
        self,
        config: GivenConfig = None,
        *,
        sensors: GivenSensors = None,
        detector: GivenDetector = None,
        state: bytes | None = None,
        **options: Unpack[_Options],
    ) -> None:
        """`config` is a TOML file or a dictionary of its keys. `state` is what `save` gave.

        `options` are those of `detect`, for the frames that are pushed.
        """
        self._options = _read_options(options)
        self._config = configure(config, sensors, detector)
        self._header = scores.header(self._config, cleansing=detectors.any_cleanses(self._config))
        try:
            saved = _Saved(FORMAT, 0, {}, {}) if state is None else msgpack.decode(state, type=_Saved)
            if saved.format > FORMAT:
                raise InputError(
                    f"the state has format {saved.format}, and this Sensieve reads up to {FORMAT}; upgrade"
                )
            self._stages = in_process.InProcessEngine(self._config, saved.content, saved.context)
        except (MsgspecError, KeyError, ValueError, IndexError, TypeError) as error:
            raise InputError(f"the state is not from Pipeline.save, or is damaged ({error!r:.200})") from None
        self._position = saved.position
        self._roles = saved.roles

    @overload
    def push(self, readings: "pd.DataFrame | pd.Series[Any]", *, more: bool = False) -> "Result[pd.DataFrame]": ...
    @overload
    def push(self, readings: pl.DataFrame | pl.LazyFrame | Readings, *, more: bool = False) -> Result[pl.DataFrame]: ...
    def push(self, readings: Any, *, more: bool = False) -> Result[Any]:
        """Judge a frame, or dictionaries shaped like a reading in Kafka. If it raises, none is taken.

        Readings are compared with their peers', so give those of one time together. Or say that `more` of the
        latest time may follow; their results then come from a later call.
        """
        if frames.is_frame(readings):
            roles = list(self._roles)
            parts = frames.read_frame(readings, self._config, self._options, log.debug, roles).batches()
            self._roles = roles[-SHAPES_KEPT:]
        else:
            parts = iter(
                [frames.read_dictionaries([readings] if isinstance(readings, Mapping) else readings, self._config)]
            )
        return self._judge(parts, more=more, as_pandas=frames.is_pandas(readings))

    def save(self) -> bytes:
        """All that it has learned, and its open incidents. Later releases can load it."""
        if self._stages.holding:
            raise InputError("some readings wait for more of their time; call push([]) before save()")
        content, context = (stage.snapshot() for stage in (self._stages.content, self._stages.context))
        return msgpack.encode(_Saved(FORMAT, self._position, present(content), present(context), self._roles))

    def _judge(self, parts: Iterable[Batch], *, more: bool, as_pandas: bool) -> Result[Any]:
        stages = self._stages
        before = self._stages.skipped.copy()
        steps: list[Step] = []
        for part in filter(len, parts):
            part = replace(part, position=self._position + np.arange(len(part)), from_records=False)
            self._position += len(part)
            steps.append(stages.step(part, np.array(part.ids, object)[part.sensor], int(part.time[-1])))
        steps.append(stages.advance(-NEVER if more else NEVER))
        rows, ids = zip(*(step.with_filled for step in steps), strict=True)
        names = pl.Series(np.concatenate(ids).tolist(), dtype=pl.String)
        table = scores.table(join_rows(rows), names, self._header)
        alerts = [alert for step in steps for alert in step.alerts]
        return Result(alerts, frames.to_pandas(table) if as_pandas else table, dict(stages.skipped - before))


@overload
def detect(
    frame: "pd.DataFrame | pd.Series[Any]",
    config: GivenConfig = None,
    *,
    sensors: GivenSensors = None,
    detector: GivenDetector = None,
    **options: Unpack[_Options],
) -> "Result[pd.DataFrame]": ...
@overload
def detect(
    frame: pl.DataFrame | pl.LazyFrame,
    config: GivenConfig = None,
    *,
    sensors: GivenSensors = None,
    detector: GivenDetector = None,
    **options: Unpack[_Options],
) -> Result[pl.DataFrame]: ...
def detect(
    frame: Any,
    config: GivenConfig = None,
    *,
    sensors: GivenSensors = None,
    detector: GivenDetector = None,
    **options: Any,
) -> Result[Any]:
    """Find the anomalies in a pandas or polars frame, exactly as `sensieve detect` does in a file.

    The time, sensor and value columns are found by themselves; `options` are that command's, where they are not.
    """
    _read_options(options)
    pipeline = Pipeline(config, sensors=sensors, detector=detector, **options)
    readings = frames.read_frame(frame, pipeline._config, pipeline._options, log.info)
    return pipeline._judge(readings.batches(), more=False, as_pandas=frames.is_pandas(frame))


def _read_options(options: Mapping[str, Any]) -> ReadOptions:
    if unknown := sorted(options.keys() - _Options.__optional_keys__):
        raise TypeError(f"there is no argument {unknown[0]!r}; settings such as timezone go in config")
    if options.get("date_order") not in (None, *DATE_ORDERS) or options.get("decimal") not in (None, ".", ","):
        raise InputError(f'date_order must be one of {", ".join(DATE_ORDERS)}, and decimal "." or ","')
    listed: dict[str, Any] = {
        name: [str(column) for column in ([given] if isinstance(given, str | int) else given or ())]
        for name, given in options.items()
        if name.endswith("_column")
    }
    return ReadOptions(**{**options, **listed})
