"""Keeps what a report needs of each reading, while the stages run."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sensieve.config import Config
from sensieve.core.arrays import Array, join_rows
from sensieve.core.limits import LARGEST_VALUE
from sensieve.protocol.records import Batch
from sensieve.report.page import ANOMALOUS, CLEARED, NORMAL, NUMBERS, POINT

RECORDED = np.dtype([*POINT.descr, ("ground", "u1"), ("sensor", "i4")])


class Channel(NamedTuple):
    """A sensor's place in a machine."""

    machine: str
    name: str  # within that machine


class Recording:
    """The readings of a run, kept in memory. A sensor is known by its code, which is its index in the readings' `ids`.

    Pass the engine's input through `with_channels`, give its output to `add`, and then call `take_by_sensor` once.
    """

    def __init__(self, config: Config) -> None:
        self.channels: dict[int, Channel] = {}  # by code
        self._config = config
        self._parts = [np.zeros(0, RECORDED)]

    def with_channels(self, batches: Iterable[Batch]) -> Iterator[Batch]:
        """Pass the batches on, and record the readings of machines' channels, which the engine does not give back."""
        for batch in batches:
            if self._config.machines:
                self._find_channels(batch)
                self._add_channel_readings(batch)
            yield batch

    def add(self, readings: Array, sensor: Array) -> None:
        """Record SCORED readings whose scores are final. `sensor` has the code of each."""
        part = np.zeros(len(readings), RECORDED)
        for name in "time", "ground", *NUMBERS:
            part[name] = readings[name]
        part["sensor"] = sensor
        mark_if_under_1 = np.where(readings["flagged"], CLEARED, NORMAL)
        part["mark"] = np.where(readings["score"] >= 1, ANOMALOUS, mark_if_under_1)
        self._parts.append(part)

    def take_by_sensor(self) -> dict[int, Array]:
        """Return each sensor's RECORDED rows by its code, and forget them, to save memory."""
        rows = join_rows(self._parts)
        self._parts = [np.zeros(0, RECORDED)]
        if not len(rows):
            return {}
        rows = rows.take(np.argsort(rows["sensor"], kind="stable"))
        codes, starts = np.unique(rows["sensor"], return_index=True)
        return dict(zip(codes.tolist(), np.split(rows, starts[1:]), strict=True))

    def _find_channels(self, batch: Batch) -> None:
        codes, first_rows = np.unique(batch.sensor, return_index=True)
        for code, first_row in zip(codes.tolist(), first_rows.tolist(), strict=True):
            place = self._config.channel_of(batch.ids[code], batch.context_at(first_row))
            if place:
                self.channels[code] = Channel(*place)

    def _add_channel_readings(self, batch: Batch) -> None:
        """Record their values. A channel has no expectation, band or score of its own."""
        values = self._config.without_sentinels(batch)
        is_chosen = np.isin(batch.sensor, list(self.channels)) & (np.abs(values) <= LARGEST_VALUE)
        part = np.zeros(np.count_nonzero(is_chosen), RECORDED)
        for name in NUMBERS:
            part[name] = np.nan
        part["time"] = batch.time[is_chosen]
        part["value"] = values[is_chosen]
        part["sensor"] = batch.sensor[is_chosen]
        self._parts.append(part)
