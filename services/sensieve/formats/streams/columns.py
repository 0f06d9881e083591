"""Collects readings into a batch while records are decoded."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sensieve.core.limits import MAX_RECORD_BYTES
from sensieve.formats.streams.problems import Unreadable
from sensieve.protocol.records import INDEX_BITS, Batch, Context

NUMBER_SIZE = 8  # what a context's value counts for if it is not text


@dataclass(frozen=True)
class Decoded:
    """What a decoder makes of some records."""

    batch: Batch  # all that could be read
    problems: dict[int, Unreadable]  # by the record's index among those given; its first, if it has several


class Columns:
    """A batch that is being built, as lists with one item for each reading."""

    def __init__(self) -> None:
        self.ids: list[str] = []
        self.times: list[int] = []
        self.values: list[float | None] = []
        self.positions: list[int] = []
        self.contexts: list[Context | None] = []

        # How large the contexts of one record's readings are together, and which record that is.
        self._context_size = 0
        self._context_offset = -1

    def append(
        self, offset: int, index: int, sensor_id: str, time: int, value: float | None, context: Context | None
    ) -> None:
        """Add a reading that has a context of its own. It is number `index`, from 0, of the record at `offset`."""
        self.ids.append(sensor_id)
        self.times.append(time)
        self.values.append(value)
        self.positions.append((offset << INDEX_BITS) + index)
        self.contexts.append(context)

    def extend(
        self,
        offset: int,
        index: int,
        ids: list[str],
        times: list[int],
        values: Sequence[float | None],
        context: Context | None,
    ) -> None:
        """Add readings that share a context. They are of the record at `offset`, which has `index` before them.

        Raises Unreadable, and adds none, if that record's readings would be too large with a copy of the context each.
        """
        if context and (index > 0 or len(ids) > 1):
            self._count_copies(offset, context, len(ids))

        first_position = (offset << INDEX_BITS) + index
        self.ids += ids
        self.times += times
        self.values += values
        self.positions += range(first_position, first_position + len(ids))
        self.contexts += [context] * len(ids)

    def truncate(self, length: int) -> None:
        """Keep only the first `length` readings."""
        for column in self.ids, self.times, self.values, self.positions, self.contexts:
            del column[length:]

    def batch(self) -> Batch:
        return Batch(
            ids=self.ids,
            sensor=np.arange(len(self.ids)),
            time=np.array(self.times, np.int64),
            value=np.array(self.values, np.float64),  # None becomes NaN
            position=np.array(self.positions, np.int64),
            context=self.contexts if any(self.contexts) else None,
            from_records=True,
        )

    def _count_copies(self, offset: int, context: Context, copies: int) -> None:
        """Bound what one small record can grow to when it is re-keyed, which gives each reading its own record."""
        if offset != self._context_offset:
            self._context_offset = offset
            self._context_size = 0

        size = 0
        for key, value in context.items():
            size += len(key)
            size += len(value) if type(value) is str else NUMBER_SIZE

        self._context_size += copies * size
        if self._context_size > MAX_RECORD_BYTES:
            raise Unreadable("too_large", "with a copy of the context each, its readings pass 16 MiB; send fewer")
