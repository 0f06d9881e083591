"""Keeps what a report needs of each reading, while the stages run."""

from collections.abc import Iterable, Iterator

import numpy as np

from sensieve.config import Config
from sensieve.core.arrays import Array, join_rows
from sensieve.core.limits import LARGEST_VALUE
from sensieve.protocol.records import Batch
from sensieve.report.page import ANOMALOUS, CLEARED, NUMBERS, POINT

RECORDED = np.dtype([*POINT.descr, ("ground", "u1"), ("sensor", "i4")])


class Recording:
    def __init__(self, config: Config) -> None:
        self.channels: dict[int, tuple[str, str]] = {}  # each one's machine, and its name there
        self._config = config
        self._parts = [np.zeros(0, RECORDED)]

    def add(self, readings: Array, sensor: Array) -> None:
        part = np.zeros(len(readings), RECORDED)
        for name in "time", "ground", *NUMBERS:
            part[name] = readings[name]
        part["sensor"] = sensor
        part["mark"] = np.where(readings["score"] >= 1, ANOMALOUS, CLEARED * readings["flagged"])
        self._parts.append(part)

    def with_channels(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Pass them on, and keep the readings of machines' channels, which get no scores."""
        for batch in batches:
            if self._config.machines:
                self._add_channels(batch)
            yield batch

    def by_sensor(self) -> dict[int, Array]:
        rows = join_rows(self._parts)
        self._parts = [np.zeros(0, RECORDED)]
        rows = rows.take(np.argsort(rows["sensor"], kind="stable"))
        codes, starts = np.unique(rows["sensor"], return_index=True)
        return dict(zip(codes.tolist(), np.split(rows, starts[1:]), strict=False))

    def _add_channels(self, batch: Batch) -> None:
        for code, first in zip(*np.unique(batch.sensor, return_index=True), strict=True):
            if place := self._config.channel_of(batch.ids[code], batch.context_at(first)):
                self.channels[int(code)] = place
        values = self._config.without_sentinels(batch)
        chosen = np.isin(batch.sensor, list(self.channels)) & (np.abs(values) <= LARGEST_VALUE)
        part = np.zeros(np.count_nonzero(chosen), RECORDED)
        for name in NUMBERS:
            part[name] = np.nan
        part["time"] = batch.time[chosen]
        part["value"] = values[chosen]
        part["sensor"] = batch.sensor[chosen]
        self._parts.append(part)
