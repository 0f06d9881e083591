"""Both stages in the caller's own process: `detect`, `Pipeline`, and the `Result` that they return."""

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
from sensieve.core.state.fields import FORMAT, StoredStruct, present
from sensieve.core.state.migrations import LayoutError
from sensieve.core.times import NEVER
from sensieve.engines.in_process import InProcessEngine, Step
from sensieve.formats.files.options import DATE_ORDERS, ReadOptions
from sensieve.formats.output import scores
from sensieve.protocol.records import Alert, Batch

if TYPE_CHECKING:
    import pandas as pd

Frame = TypeVar("Frame")
Columns = str | Sequence[str]
Readings = Iterable[Mapping[str, Any]]

LAYOUTS_KEPT = 100  # the number of different sets of columns whose roles a pipeline remembers

log = logging.getLogger("sensieve")


@dataclass(frozen=True)
class Result(Generic[Frame]):
    """What `detect` or `Pipeline.push` found.

    Attributes:
        alerts: A message for each incident that opened, and another with the same `id` for each that ended.
        scores: A row for each reading, with the columns of `sensieve detect --scores`. It is a pandas frame if the
            readings were in pandas, and else a polars one. A score of 1 or more is anomalous. A sensor has no scores
            while it warms up.
        skipped: How many readings were not scored, by cause.

    Example:
        >>> import sensieve
        >>> reading = {"sensor_id": "pump-1", "timestamp": "2026-01-05T09:00:00Z", "value": 4.1}
        >>> result = sensieve.Pipeline().push([reading, reading])
        >>> result.alerts
        []
        >>> result.scores.columns
        ['sensor_id', 'timestamp', 'value', 'expected', 'score', 'cleansed']
        >>> result.skipped
        {'duplicate': 1}
    """

    alerts: list[Alert]
    scores: Frame
    skipped: dict[str, int]


class _Options(TypedDict, total=False):
    """The keyword arguments that say how to read a frame. `detect` describes them."""

    time_column: Columns
    id_column: Columns
    value_column: Columns
    date_order: Literal["dmy", "mdy", "ymd"]
    time_format: str
    decimal: Literal[".", ","]


class _SavedFormat(Struct):
    """The one field of a saved state that every release can read, whatever other fields it has."""

    format: int


class _Saved(StoredStruct):
    """What `Pipeline.save` encodes."""

    format: int
    position: int  # of the next reading
    content: dict[str, bytes]  # the stage's stored fields
    context: dict[str, bytes]
    roles: list[frames.Roles] = []  # noqa: RUF012 (msgspec gives each instance its own list)


class Pipeline:
    """Judges readings as they come, with no servers. Its results are those of `detect` on all the readings at once.

    Use it from one thread.

    Args:
        config: A TOML file, or a dictionary of its keys. `sensieve.toml` is read only if it is named.
        sensors: The sensor table, as a file or as a dictionary such as `{"meter-7": {"site": "north"}}`.
        detector: The name of a detector, or a subclass of `sensieve.Detector`, to use for every sensor.
        state: What `save` returned, to carry on from there. It does not include the other arguments.
        **options: How to read the frames that are pushed, as for `detect`.

    Raises:
        InputError: An argument is wrong, or the state is damaged or from a later release.

    Example:
        A pump's pressure is steady for five hours, and then jumps.

        >>> import random
        >>> import sensieve
        >>> noise = random.Random(0)
        >>> def reading(minute, value):
        ...     stamp = f"2026-01-05T{minute // 60:02}:{minute % 60:02}:00Z"
        ...     return {"sensor_id": "pump-1", "timestamp": stamp, "value": value}
        >>> pipeline = sensieve.Pipeline()
        >>> pipeline.push([reading(minute, noise.gauss(4.0, 0.05)) for minute in range(300)]).alerts
        []
        >>> [alert] = pipeline.push([reading(300, 5.5)]).alerts
        >>> alert.sensor_id, alert.status, alert.raised_at
        ('pump-1', 'firing', '2026-01-05T05:00:00Z')
    """

    def __init__(
        self,
        config: GivenConfig = None,
        *,
        sensors: GivenSensors = None,
        detector: GivenDetector = None,
        state: bytes | None = None,
        **options: Unpack[_Options],
    ) -> None:
        self._options = _read_options(options)
        self._config = configure(config, sensors, detector)
        self._header = scores.header(self._config, cleansing=detectors.any_cleanses(self._config))
        try:
            saved = _decode_state(state)
            self._engine = InProcessEngine(self._config, saved.content, saved.context)
        except LayoutError as error:
            raise InputError(f"in the state, {error}", fix="if a later Sensieve saved it, upgrade") from None
        except (MsgspecError, KeyError, ValueError, IndexError, TypeError) as error:
            raise InputError(f"the state is not from Pipeline.save, or is damaged ({error!r:.200})") from None
        self._position = saved.position
        self._roles = saved.roles

    @overload
    def push(self, readings: "pd.DataFrame | pd.Series[Any]", *, more: bool = False) -> "Result[pd.DataFrame]": ...
    @overload
    def push(self, readings: pl.DataFrame | pl.LazyFrame | Readings, *, more: bool = False) -> Result[pl.DataFrame]: ...
    def push(self, readings: Any, *, more: bool = False) -> Result[Any]:
        """Judge some readings, learn from them, and return their alerts and scores.

        Readings are compared with their peers', so push those of one time together, or else pass `more=True`.

        Args:
            readings: A pandas or polars frame, or dictionaries with `sensor_id`, `timestamp`, `value` and perhaps
                `context`, as in Kafka. The first frame with a given set of columns settles what each column is.
            more: Whether more readings of the latest time may follow. The results of that time then come from a
                later call; `push([])` ends the wait.

        Raises:
            InputError: A reading is wrong. None of the readings is taken.

        Example:
            >>> import sensieve
            >>> pipeline = sensieve.Pipeline()
            >>> first = {"sensor_id": "pump-1", "timestamp": "2026-01-05T09:00:00Z", "value": 4.1}
            >>> second = {"sensor_id": "pump-2", "timestamp": "2026-01-05T09:00:00Z", "value": 3.9}
            >>> len(pipeline.push([first], more=True).scores)
            0
            >>> pipeline.push([second]).scores["sensor_id"].to_list()
            ['pump-1', 'pump-2']
        """
        batches: Iterable[Batch]
        if frames.is_frame(readings):
            roles = list(self._roles)  # a copy, so that a frame which is refused leaves no trace
            batches = frames.read_frame(readings, self._config, self._options, log.debug, roles).batches()
            self._roles = roles[-LAYOUTS_KEPT:]
        else:
            dictionaries = [readings] if isinstance(readings, Mapping) else readings
            batches = [frames.read_dictionaries(dictionaries, self._config)]
        return self._judge(batches, more=more, as_pandas=frames.is_pandas(readings))

    def save(self) -> bytes:
        """Return all that the pipeline has learned, and its open incidents, for `Pipeline(state=...)`.

        Later releases can load it.

        Raises:
            InputError: Some results still wait after `push(..., more=True)`.

        Example:
            The restored pipeline knows that it has seen this reading.

            >>> import sensieve
            >>> reading = {"sensor_id": "pump-1", "timestamp": "2026-01-05T09:00:00Z", "value": 4.1}
            >>> pipeline = sensieve.Pipeline()
            >>> pipeline.push([reading]).skipped
            {}
            >>> restored = sensieve.Pipeline(state=pipeline.save())
            >>> restored.push([reading]).skipped
            {'duplicate': 1}
        """
        if self._engine.has_pending:
            raise InputError("some readings wait for more of their time", fix="call push([]) before save()")
        saved = _Saved(
            format=FORMAT,
            position=self._position,
            content=present(self._engine.content.snapshot()),
            context=present(self._engine.context.snapshot()),
            roles=self._roles,
        )
        return msgpack.encode(saved)

    def _judge(self, batches: Iterable[Batch], *, more: bool, as_pandas: bool) -> Result[Any]:
        """Run batches through the engine, and return the results that have become final."""
        skipped_before = self._engine.skipped.copy()
        steps = [self._step(batch) for batch in batches if len(batch)]

        # The horizon is the time before which no reading is to come. Results from then on wait.
        horizon = -NEVER if more else NEVER
        steps.append(self._engine.advance(horizon))

        table = self._scores_table(steps)
        return Result(
            alerts=[alert for step in steps for alert in step.alerts],
            scores=frames.to_pandas(table) if as_pandas else table,
            skipped=dict(self._engine.skipped - skipped_before),
        )

    def _step(self, batch: Batch) -> Step:
        """Give the engine one batch, numbered to follow the readings before it and labelled with its sensors' ids."""
        batch = replace(batch, position=self._position + np.arange(len(batch)), from_records=False)
        self._position += len(batch)
        sensor_ids = np.array(batch.ids, object)[batch.sensor]
        latest_time = int(batch.time[-1])
        return self._engine.step(batch, sensor_ids, latest_time)

    def _scores_table(self, steps: Sequence[Step]) -> pl.DataFrame:
        row_parts = []
        id_parts = []
        for step in steps:
            rows, sensor_ids = step.with_filled
            row_parts.append(rows)
            id_parts.append(sensor_ids)
        names = pl.Series(np.concatenate(id_parts).tolist(), dtype=pl.String)
        return scores.table(join_rows(row_parts), names, self._header)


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
    """Find the anomalies in a frame, exactly as `sensieve detect` does in a file.

    The time, sensor and value columns are found by themselves. Use the last six arguments where a guess is wrong.

    Args:
        frame: A pandas frame or series, or a polars frame. It has a row for each reading, or a column for each
            sensor. A pandas index counts as columns.
        config: A TOML file, or a dictionary of its keys. `sensieve.toml` is read only if it is named.
        sensors: The sensor table, as a file or as a dictionary such as `{"meter-7": {"site": "north"}}`.
        detector: The name of a detector, or a subclass of `sensieve.Detector`, to use for every sensor.
        time_column: The column of the times, or two columns for a date and a time.
        id_column: The column or columns that name the sensor, or "none".
        value_column: The column or columns to judge.
        date_order: "dmy", "mdy" or "ymd", for dates such as 03/04/2026.
        time_format: "s", "ms", "us", "ns", "excel", or a pattern such as "%d.%m.%Y".
        decimal: "." or ",", for numbers that are text.

    Returns:
        The alerts, a frame of scores in the same library as `frame`, and counts of the readings that were skipped.

    Raises:
        InputError: The frame cannot be read, or an argument is wrong.

    Example:
        >>> from datetime import datetime, timedelta
        >>> import numpy as np
        >>> import polars as pl
        >>> import sensieve
        >>> times = [datetime(2026, 1, 5) + timedelta(minutes=minute) for minute in range(400)]
        >>> pressure = np.random.default_rng(0).normal(4.0, 0.05, len(times))
        >>> pressure[300] = 5.5
        >>> result = sensieve.detect(pl.DataFrame({"time": times, "pump-1": pressure}))
        >>> for alert in result.alerts:
        ...     print(alert.sensor_id, alert.status, alert.raised_at)
        pump-1 firing 2026-01-05T05:00:00Z
        pump-1 resolved 2026-01-05T05:00:00Z
        >>> result.scores.filter(pl.col("score") >= 1)["value"].to_list()
        [5.5]
    """
    _read_options(options)  # refuses `state`, which Pipeline would take
    pipeline = Pipeline(config, sensors=sensors, detector=detector, **options)
    readings = frames.read_frame(frame, pipeline._config, pipeline._options, log.info)
    return pipeline._judge(readings.batches(), more=False, as_pandas=frames.is_pandas(frame))


def _decode_state(state: bytes | None) -> _Saved:
    """Decode what `Pipeline.save` returned. With None, return the state of a new pipeline."""
    if state is None:
        return _Saved(format=FORMAT, position=0, content={}, context={})
    its_format = msgpack.decode(state, type=_SavedFormat).format
    if its_format > FORMAT:
        raise InputError(f"the state has format {its_format}, and this Sensieve reads up to {FORMAT}", fix="upgrade")
    return msgpack.decode(state, type=_Saved)


def _read_options(options: Mapping[str, Any]) -> ReadOptions:
    """Check the keyword arguments that say how to read a frame, and return them as the options for a file."""
    unknown = options.keys() - _Options.__optional_keys__
    if unknown:
        raise TypeError(f"there is no argument {min(unknown)!r}; settings such as timezone go in config")
    if options.get("date_order") not in (None, *DATE_ORDERS) or options.get("decimal") not in (None, ".", ","):
        raise InputError(f'date_order must be one of {", ".join(DATE_ORDERS)}, and decimal "." or ","')

    arguments = dict(options)
    for name, given in options.items():
        if name.endswith("_column"):
            arguments[name] = _column_names(given)
    return ReadOptions(**arguments)


def _column_names(given: Any) -> list[str]:
    """Return a list of column names for one name or number, for several, or for None."""
    if isinstance(given, str | int):
        return [str(given)]
    return [str(column) for column in given or ()]
