"""A fleet's covariates: numbers such as the outdoor temperature, which may explain a reading.

A covariate comes with a reading's own context, or from another sensor's *stream*, as of the reading's event time.
Each of the first MAX_COVARIATES names that a fleet meets gets a *slot*, which is its place among the features of the
Gaussians. Later names are ignored.
"""

from typing import NamedTuple

import numpy as np
from msgspec import field, msgpack

from sensieve.config.settings import MAX_COVARIATES
from sensieve.core.arrays import Array, Row
from sensieve.core.state.fields import Changes, Fields, StoredStruct
from sensieve.core.times import HOUR

# A stream's value is used for the longer of these two.
FRESH = 3 * HOUR
FRESH_CADENCES = 5


class _StreamValue(NamedTuple):
    due: int  # the moment of the reading that gave it
    value: float
    fresh_until: float  # the last moment for which it is used


class _Head(StoredStruct):
    origins: dict[str, float] = field(default_factory=dict)  # each covariate's first value, in the order of the slots
    streams: dict[str, _StreamValue] = field(default_factory=dict)  # each stream's latest value


class Covariates:
    """The names of one fleet's covariates, and the latest value of each stream."""

    def __init__(self, fields: Fields) -> None:
        self._head = msgpack.decode(fields["covariates"], type=_Head) if "covariates" in fields else _Head()
        self._changed = False

    @property
    def names(self) -> list[str]:
        """The covariates' names, by slot."""
        return list(self._head.origins)

    def look_up(self, readings: Array, details: Array) -> Array:
        """Take in the covariates that these candidates carry, and return a row of slots for each candidate.

        A value is relative to the first that its covariate ever had. It is NaN where it is not known.
        """
        origins = self._head.origins
        values = np.full((len(readings), MAX_COVARIATES), np.nan)
        streams = {name: [latest] for name, latest in self._head.streams.items()}  # all values that may apply here

        # 1. What each candidate carries is its own context, or else the next value of its stream.
        is_stream = readings["shared"]
        indices = np.flatnonzero(details.astype(bool))
        for index, detail in zip(indices.tolist(), details[indices], strict=True):
            carried = detail.covariates
            if not carried:
                continue
            if len(origins) < MAX_COVARIATES and not carried.keys() <= origins.keys():
                self._give_slots(carried)
            if is_stream[index]:
                self._extend_streams(readings[index], carried, streams)
                continue
            for slot, (name, origin) in enumerate(origins.items()):
                if name in carried:
                    values[index, slot] = carried[name] - origin

        # 2. The streams fill the slots that are still empty.
        for name, stream in streams.items():
            slot = self.names.index(name)
            _fill_from_stream(values[:, slot], readings, stream, origins[name])
        return values

    def snapshot(self) -> Changes:
        return {"covariates": msgpack.encode(self._head)}

    def take_changes(self) -> Changes:
        if not self._changed:
            return {}
        self._changed = False
        return self.snapshot()

    def _give_slots(self, carried: dict[str, float]) -> None:
        """Give the free slots to the new names among these, in alphabetical order."""
        origins = self._head.origins
        new_names = sorted(carried.keys() - origins.keys())
        free_slots = MAX_COVARIATES - len(origins)
        for name in new_names[:free_slots]:
            origins[name] = carried[name]
            self._changed = True

    def _extend_streams(self, reading: Row, carried: dict[str, float], streams: dict[str, list[_StreamValue]]) -> None:
        """Add the value of a stream's reading to `streams`, and keep it as that stream's latest."""
        due = int(reading["due"])
        lifetime = max(FRESH, FRESH_CADENCES * reading["cadence"])
        for name in carried.keys() & self._head.origins.keys():
            latest = _StreamValue(due, carried[name], fresh_until=float(due + lifetime))
            streams.setdefault(name, []).append(latest)
            self._head.streams[name] = latest
            self._changed = True


def _fill_from_stream(column: Array, readings: Array, stream: list[_StreamValue], origin: float) -> None:
    """Fill the gaps in one slot's column with the stream's latest value as of each reading's moment, if it is fresh.

    Only a reading whose rule names covariates gets one.
    """
    stream = sorted(stream)
    moments = np.array([each.due for each in stream])
    values = np.array([each.value for each in stream])
    fresh_until = np.array([each.fresh_until for each in stream])

    latest = np.searchsorted(moments, readings["due"], side="right") - 1
    has_fresh_value = (latest >= 0) & (readings["due"] <= fresh_until[latest])
    filled = readings["joins"] & np.isnan(column) & has_fresh_value
    column[filled] = values[latest[filled]] - origin
