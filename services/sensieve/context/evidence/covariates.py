"""A fleet's covariates: from each reading's own context, or from another sensor's stream as of event time."""

import numpy as np
from msgspec import Struct, field, msgpack

from sensieve.config.settings import MAX_COVARIATES
from sensieve.core.arrays import Array
from sensieve.core.state.fields import Changes, Fields
from sensieve.core.times import HOUR

FRESH, FRESH_CADENCES = 3 * HOUR, 5  # a stream's value holds for the longer of the two


class _Head(Struct):
    origins: dict[str, float] = field(default_factory=dict)  # each one's first value, in the order of their slots
    streams: dict[str, tuple[int, float, float]] = field(default_factory=dict)  # time, value, and when it is stale


class Covariates:
    def __init__(self, fields: Fields) -> None:
        self._head = msgpack.decode(fields["covariates"], type=_Head) if "covariates" in fields else _Head()
        self._changed = False

    @property
    def names(self) -> list[str]:
        return list(self._head.origins)

    def of(self, readings: Array, details: Array) -> Array:
        """A row of slots for each reading, each relative to its origin; NaN where it is not known."""
        values = np.full((len(readings), MAX_COVARIATES), np.nan)
        head = self._head
        updates: dict[str, list[tuple[int, float, float]]] = {name: [latest] for name, latest in head.streams.items()}
        present = np.flatnonzero(details.astype(bool))
        for index, detail in zip(present.tolist(), details[present], strict=True):
            if not detail.covariates:
                continue
            if len(head.origins) < MAX_COVARIATES and not detail.covariates.keys() <= head.origins.keys():
                for name in sorted(detail.covariates.keys() - head.origins.keys())[
                    : MAX_COVARIATES - len(head.origins)
                ]:
                    head.origins[name] = detail.covariates[name]
                    self._changed = True
            if readings["shared"][index]:
                due = int(readings["due"][index])
                lasts = max(FRESH, FRESH_CADENCES * readings["cadence"][index])
                for name in detail.covariates.keys() & head.origins.keys():
                    head.streams[name] = (due, detail.covariates[name], float(due + lasts))
                    self._changed = True
                    updates.setdefault(name, []).append(head.streams[name])
                continue
            for slot, (name, origin) in enumerate(head.origins.items()):
                if name in detail.covariates:
                    values[index, slot] = detail.covariates[name] - origin

        for name, rows in updates.items():
            slot, (dues, numbers, stale) = self.names.index(name), map(np.array, zip(*sorted(rows), strict=True))
            latest = np.searchsorted(dues, readings["due"], side="right") - 1
            wanted = readings["joins"] & np.isnan(values[:, slot]) & (latest >= 0) & (readings["due"] <= stale[latest])
            values[wanted, slot] = numbers[latest[wanted]] - head.origins[name]
        return values

    def snapshot(self) -> Changes:
        return {"covariates": msgpack.encode(self._head)}

    def take_changes(self) -> Changes:
        if not self._changed:
            return {}
        self._changed = False
        return self.snapshot()
