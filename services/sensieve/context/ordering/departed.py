"""Sensors that have lately left a fleet. Without this, a replay would report their last silence again."""

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.state.table import StateTable
from sensieve.protocol.news import SILENT

REMEMBERED = 100_000  # sensors; each further one takes the row of the one that left first

DEPARTED_SENSOR = np.dtype(
    [
        ("number", "i8"),  # 1 for the first sensor that ever left, and so on
        ("id_hash", "u8"),
        ("since", "i8"),  # when it was last heard
    ]
)


class Departed:
    """The sensors of one fleet that have expired, or have moved to another fleet."""

    def __init__(self, fields: Fields) -> None:
        self._ring = StateTable("departed", DEPARTED_SENSOR, fields)
        self._count = int(self._ring.rows["number"].max(initial=0))

    def add(self, news: Row) -> None:
        """Remember a sensor, from the SCORED row which says that it has left."""
        row = self._count % REMEMBERED
        self._count += 1
        if row == len(self._ring):
            self._ring.allocate(1)
        sensor = self._ring.rows[row]
        sensor["number"] = self._count
        sensor["id_hash"] = news["id_hash"]
        sensor["since"] = news["since"]
        self._ring.touch(np.array([row]))

    def replayed_silences(self, candidates: Array) -> Array:
        """Return for each of these SCORED rows whether it tells of a silence that began before its sensor left."""
        is_replayed = np.zeros(len(candidates), bool)
        if not len(self._ring):
            return is_replayed
        silences = np.flatnonzero(candidates["event"] == SILENT)
        if not len(silences):
            return is_replayed

        id_hashes = candidates["id_hash"][silences]
        beginnings = candidates["since"][silences]
        last_heard = self._last_heard(id_hashes)
        for index, id_hash, began in zip(silences.tolist(), id_hashes.tolist(), beginnings.tolist(), strict=True):
            is_replayed[index] = id_hash in last_heard and began <= last_heard[id_hash]
        return is_replayed

    def snapshot(self) -> Changes:
        return self._ring.snapshot()

    def take_changes(self) -> Changes:
        return self._ring.take_changes()

    def _last_heard(self, id_hashes: Array) -> dict[int, int]:
        """Return when each of these sensors was last heard before it left. One that has never left is omitted."""
        rows = self._ring.rows
        found = rows[np.isin(rows["id_hash"], id_hashes)]
        found = np.sort(found, order="since")  # so that the latest counts, if a sensor has left more than once
        return dict(zip(found["id_hash"].tolist(), found["since"].tolist(), strict=True))
