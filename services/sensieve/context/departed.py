"""Sensors that have lately left a fleet. Without this, a replay would report their last silence again."""

import numpy as np

from sensieve.candidates import SILENT
from sensieve.compiled import Array, Row
from sensieve.state import Changes, Fields, Table

REMEMBERED = 100_000
DEPARTURE = np.dtype([("number", "i8"), ("id_hash", "u8"), ("since", "i8")])


class Departed:
    def __init__(self, fields: Fields) -> None:
        self._ring = Table("departed", DEPARTURE, fields)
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
        repeats, known = np.zeros(len(candidates), bool), self._ring.rows[: len(self._ring)]
        if len(known) and len(silent := np.flatnonzero(candidates["event"] == SILENT)):
            known = np.sort(known[np.isin(known["id_hash"], candidates["id_hash"][silent])], order="since")
            left = dict(zip(known["id_hash"].tolist(), known["since"].tolist(), strict=True))
            for index, (id_hash, since) in zip(silent, candidates[["id_hash", "since"]][silent].tolist(), strict=True):
                repeats[index] = id_hash in left and since <= left[id_hash]
        return repeats

    def changes(self, *, everything: bool = False) -> Changes:
        return self._ring.changes(everything=everything)
