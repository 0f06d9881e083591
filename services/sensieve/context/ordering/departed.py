"""Sensors that have lately left a fleet. Without this, a replay would report their last silence again."""

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.state.table import StateTable
from sensieve.protocol.news import SILENT

REMEMBERED = 100_000
DEPARTURE = np.dtype([("number", "i8"), ("id_hash", "u8"), ("since", "i8")])


class Departed:
    def __init__(self, fields: Fields) -> None:
        self._ring = StateTable("departed", DEPARTURE, fields)
        self._count = int(self._ring.rows["number"].max(initial=0))

    def add(self, news: Row) -> None:
        row = self._count % REMEMBERED
        self._count += 1
        if row == len(self._ring):
            self._ring.allocate(1)
        self._ring.rows[row] = self._count, news["id_hash"], news["since"]
        self._ring.touch(np.array([row]))

    def repeats(self, candidates: Array) -> Array:
        """Which of these tell of a silence that began before their sensor left."""
        repeats = np.zeros(len(candidates), bool)
        known = self._ring.rows[: len(self._ring)]
        if len(known) and len(silent := np.flatnonzero(candidates["event"] == SILENT)):
            known = np.sort(known[np.isin(known["id_hash"], candidates["id_hash"][silent])], order="since")
            left = dict(zip(known["id_hash"].tolist(), known["since"].tolist(), strict=True))
            for index, (id_hash, since) in zip(silent, candidates[["id_hash", "since"]][silent].tolist(), strict=True):
                repeats[index] = id_hash in left and since <= left[id_hash]
        return repeats

    def snapshot(self) -> Changes:
        return self._ring.snapshot()

    def take_changes(self) -> Changes:
        return self._ring.take_changes()
