"""Readings on their way from files to the stages: kept on disk, and merged by time as they are read back."""

import os
import tempfile
import weakref
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import msgspec
import numpy as np
import polars as pl

from sensieve.protocol.records import Batch, Context

IN_MEMORY_BYTES = 2**24  # a spool that grows beyond this moves to a temporary file
PIECE_READINGS = 50_000  # the most that are written, read back or put in a batch at once
SCHEMA = pl.Schema({"time": pl.Int64, "sensor": pl.Int64, "value": pl.Float64, "context": pl.String})


class _Piece(NamedTuple):
    """Where some sorted readings are in the spool's file, in bytes."""

    start: int
    length: int


@dataclass
class _OpenRun:
    """What is left of one run during a merge."""

    loaded: pl.DataFrame
    on_disk: deque[_Piece]

    @property
    def last_loaded_time(self) -> int:
        return int(self.loaded["time"][-1])


class Spool:
    """Takes readings in any order, and gives them back in time order.

    A *run* is a series of pieces in which time never goes back. Only one piece of each run is in memory, so sorted
    input takes the same memory however long it is.

    >>> spool = Spool()
    >>> pump = spool.code("pump")
    >>> spool.add(pl.DataFrame({"time": [30, 10], "sensor": pump, "value": [3.0, 1.0], "context": None}, SCHEMA))
    >>> spool.add(pl.DataFrame({"time": [20], "sensor": pump, "value": [2.0], "context": None}, SCHEMA))
    >>> spool.whole().value.tolist()
    [1.0, 2.0, 3.0]
    """

    def __init__(self) -> None:
        self.ids: list[str] = []  # a sensor's *code* is its index here
        self._codes: dict[str, int] = {}
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, prefix="sensieve-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._runs: list[list[_Piece]] = []
        self._last_time = 0
        self._count = 0

    def __len__(self) -> int:
        """Return the number of readings."""
        return self._count

    def code(self, sensor_id: str) -> int:
        """Return the number that stands for this sensor. A new sensor gets the next one."""
        if sensor_id not in self._codes:
            self._codes[sensor_id] = len(self.ids)
            self.ids.append(sensor_id)
        return self._codes[sensor_id]

    def add(self, readings: pl.DataFrame) -> None:
        """Keep readings that have the columns of SCHEMA, with each sensor as its code and each context as JSON."""
        for piece in readings.sort("time", maintain_order=True).iter_slices(PIECE_READINGS):
            times = piece["time"]
            if not self._runs or times[0] < self._last_time:
                self._runs.append([])
            self._runs[-1].append(self._write(piece))
            self._last_time = times[-1]
            self._count += len(piece)

    def batches(self) -> Iterator[Batch]:
        """Yield all readings in time order. Those with the same time keep the order in which they were added."""
        position = 0
        for merged in self._merge():
            for piece in merged.iter_slices(PIECE_READINGS):
                yield self._batch(piece, position)
                position += len(piece)

    def whole(self) -> Batch:
        """Return all readings as one batch."""
        parts = list(self.batches())
        if not parts:
            parts = [self._batch(pl.DataFrame(schema=SCHEMA), 0)]

        context: list[Context | None] | None = None
        if any(part.context for part in parts):
            context = []
            for part in parts:
                context += part.context or [None] * len(part)
        return Batch(
            self.ids,
            sensor=np.concatenate([part.sensor for part in parts]),
            time=np.concatenate([part.time for part in parts]),
            value=np.concatenate([part.value for part in parts]),
            position=np.concatenate([part.position for part in parts]),
            context=context,
        )

    def _merge(self) -> Iterator[pl.DataFrame]:
        """Yield the readings of all runs, as sorted frames that follow one another in time."""
        runs = [_OpenRun(self._read(first), deque(later)) for first, *later in self._runs]
        while runs:
            # 1. Nothing that is still on disk can come before this bound.
            bound = min((run.last_loaded_time for run in runs if run.on_disk), default=None)

            # 2. Give out what comes before it.
            ready = []
            for run in runs:
                count = len(run.loaded) if bound is None else run.loaded["time"].search_sorted(bound, "left")
                ready.append(run.loaded[:count])
                run.loaded = run.loaded[count:]
            yield pl.concat(ready).sort("time", maintain_order=True)

            # 3. Read on in the runs that set the bound.
            runs = [run for run in runs if len(run.loaded)]
            for run in runs:
                if run.on_disk and run.last_loaded_time == bound:
                    run.loaded = pl.concat([run.loaded, self._read(run.on_disk.popleft())])

    def _write(self, readings: pl.DataFrame) -> _Piece:
        data = readings.write_ipc(None, compression="lz4").getvalue()
        start = self._file.seek(0, os.SEEK_END)
        self._file.write(data)
        return _Piece(start, len(data))

    def _read(self, piece: _Piece) -> pl.DataFrame:
        self._file.seek(piece.start)
        return pl.read_ipc(self._file.read(piece.length))

    def _batch(self, readings: pl.DataFrame, first_position: int) -> Batch:
        context = None
        if readings["context"].count():
            decoded = {text: decode_context(text) for text in readings["context"].unique()}
            context = [decoded[text] for text in readings["context"].to_list()]
        return Batch(
            self.ids,
            sensor=readings["sensor"].to_numpy(writable=True),
            time=readings["time"].to_numpy(writable=True),
            value=readings["value"].to_numpy(writable=True),
            position=first_position + np.arange(len(readings)),
            context=context,
        )


def decode_context(text: str | None) -> Context | None:
    """Return the context that this JSON holds, without its nulls; or None if nothing is left.

    >>> decode_context('{"site": "north", "temperature": null}')
    {'site': 'north'}
    """
    fields = msgspec.json.decode(text or "{}")
    context = {key: value for key, value in fields.items() if value is not None}
    return context or None
