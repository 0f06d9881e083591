"""Readings on their way from files to the stages: kept on disk, and merged by time as they are read back."""

import tempfile
import weakref
from collections.abc import Iterator

import msgspec
import numpy as np
import polars as pl

from sensieve.protocol.records import Batch, Context

IN_MEMORY_BYTES = 2**24
PIECE_READINGS = 50_000
SCHEMA = pl.Schema({"time": pl.Int64, "sensor": pl.Int64, "value": pl.Float64, "context": pl.String})


class Spool:
    """It holds one piece of each sorted run in memory, so sorted input takes the same however long it is."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self._codes: dict[str, int] = {}
        self._file = tempfile.SpooledTemporaryFile(IN_MEMORY_BYTES, prefix="sensieve-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)
        self._runs: list[list[tuple[int, int]]] = []  # where each piece starts, and its length
        self._last = 0
        self._count = 0

    def __len__(self) -> int:
        return self._count

    def code(self, sensor_id: str) -> int:
        if sensor_id not in self._codes:
            self._codes[sensor_id] = len(self.ids)
            self.ids.append(sensor_id)
        return self._codes[sensor_id]

    def add(self, readings: pl.DataFrame) -> None:
        """In the columns of SCHEMA, with each context as JSON."""
        for piece in readings.sort("time", maintain_order=True).iter_slices(PIECE_READINGS):
            if not self._runs or piece["time"][0] < self._last:
                self._runs.append([])
            data = piece.write_ipc(None, compression="lz4").getvalue()
            self._runs[-1].append((self._file.seek(0, 2), self._file.write(data)))
            self._last = piece["time"][-1]
            self._count = self._count + len(piece)

    def batches(self) -> Iterator[Batch]:
        """In time order. Readings with the same time keep the order in which they were added."""
        left = [list(run) for run in self._runs]
        position = 0
        held = [self._load(run) for run in left]
        while held:
            # Nothing that is still on disk can come before this.
            bound = min((part["time"][-1] for part, run in zip(held, left, strict=True) if run), default=None)
            cuts = [len(part) if bound is None else part["time"].search_sorted(bound, "left") for part in held]
            merged = pl.concat(part[:cut] for part, cut in zip(held, cuts, strict=True)).sort(
                "time", maintain_order=True
            )
            for piece in merged.iter_slices(PIECE_READINGS):
                yield self._batch(piece, position)
                position += len(piece)
            rest = [(part[cut:], run) for part, cut, run in zip(held, cuts, left, strict=True) if cut < len(part)]
            held = [
                pl.concat([part, self._load(run)]) if run and part["time"][-1] == bound else part for part, run in rest
            ]
            left = [run for _, run in rest]

    def whole(self) -> Batch:
        parts = list(self.batches()) or [self._batch(pl.DataFrame(schema=SCHEMA), 0)]
        columns = (
            np.concatenate([getattr(part, name) for part in parts]) for name in ("sensor", "time", "value", "position")
        )
        sensor, time, value, position = columns
        described = any(part.context for part in parts)
        context = [each for part in parts for each in part.context or [None] * len(part)] if described else None
        return Batch(self.ids, sensor, time, value, position, context)

    def _load(self, run: list[tuple[int, int]]) -> pl.DataFrame:
        start, length = run.pop(0)
        self._file.seek(start)
        return pl.read_ipc(self._file.read(length))

    def _batch(self, piece: pl.DataFrame, position: int) -> Batch:
        context = None
        if piece["context"].count():
            known = {text: decode_context(text) for text in piece["context"].unique()}
            context = [known[text] for text in piece["context"].to_list()]
        sensor, time, value = (piece[name].to_numpy(writable=True) for name in ("sensor", "time", "value"))
        return Batch(self.ids, sensor, time, value, position + np.arange(len(piece)), context)


def decode_context(text: str | None) -> Context | None:
    return {key: value for key, value in msgspec.json.decode(text or "{}").items() if value is not None} or None
