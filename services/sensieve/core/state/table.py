"""State as the rows of one structured array, saved page by page so that a checkpoint costs only what changed."""

import mmap
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import repeat
from typing import Any

import numpy as np
from msgspec import msgpack
from numpy.typing import NDArray

from sensieve.core.arrays import Array
from sensieve.core.state.fields import Changes, Fields, StoredStruct
from sensieve.core.state.migrations import LayoutError, Migration
from sensieve.core.state.packing import Packed, layout_of, unpack
from sensieve.core.state.texts import TextColumn

PAGE_BYTES = 8192  # few enough Redis fields, yet little unchanged state rewritten
PIECE_BYTES = 2**24  # a table that grows beyond this is moved one such piece at a time
NO_ROW = -1

Buffer = bytearray | mmap.mmap


class _Head(StoredStruct):
    """What a table stores besides its pages."""

    layout: str
    size: int  # rows, with the free ones
    page_rows: int
    free: list[int]


class StateTable:
    """A growing structured array. It is stored in the field `NAME`, and in the pages `NAME:0`, `NAME:1` and so on.

    Whoever writes to `rows` must `touch` them, or the next checkpoint will miss the change.

    >>> from sensieve.core.state.fields import present
    >>> layout = np.dtype([("level", "f8")])
    >>> table = StateTable("pumps", layout, {})
    >>> rows = table.allocate(2)
    >>> table.rows["level"][rows] = [1.5, 2.5]
    >>> stored = present(table.take_changes())
    >>> StateTable("pumps", layout, stored).rows["level"].tolist()
    [1.5, 2.5]
    """

    def __init__(self, name: str, dtype: np.dtype[Any], fields: Fields, migrations: Sequence[Migration] = ()) -> None:
        """Start from what `fields` holds under this name, or else empty.

        Raises LayoutError if that has another layout, and `migrations` do not lead from it to `dtype`.
        """
        self.name = name
        self.rows: Array = np.zeros(0, dtype)
        self._buffer: Buffer = bytearray()
        self._head = _Head(layout_of(dtype), size=0, page_rows=max(1, PAGE_BYTES // dtype.itemsize), free=[])
        self._head_changed = False
        self._page_changed = np.zeros(0, bool)
        if name in fields:
            self._restore(fields, migrations)

    def __len__(self) -> int:
        """Return the number of rows in use."""
        return self._head.size - len(self._head.free)

    def allocate(self, count: int) -> NDArray[np.intp]:
        """Return the numbers of `count` zeroed rows. This replaces `rows`, and the old array must not be used."""
        head = self._head
        reused = [head.free.pop() for _ in range(min(count, len(head.free)))]
        fresh = np.arange(head.size, head.size + count - len(reused))
        self._resize(head.size + len(fresh))
        numbers = np.concatenate([np.array(reused, np.intp), fresh])
        self._head_changed = True
        self.touch(numbers)
        return numbers

    def release(self, numbers: Sequence[int]) -> None:
        """Zero these rows, and let `allocate` use them again."""
        self.rows[list(numbers)] = np.zeros(1, self.rows.dtype)
        self._head.free.extend(numbers)
        self._head_changed = True
        self.touch(np.array(numbers, np.intp))

    def touch(self, numbers: Array) -> None:
        """Mark these rows as changed."""
        self._page_changed[numbers // self._head.page_rows] = True

    def snapshot(self) -> Changes:
        fields = self._pages(range(self._page_count(self._head.size)))
        fields[self.name] = msgpack.encode(self._head)
        return fields

    def take_changes(self) -> Changes:
        changes = self._pages(np.flatnonzero(self._page_changed).tolist())
        if self._head_changed:
            changes[self.name] = msgpack.encode(self._head)
        self._page_changed[:] = False
        self._head_changed = False
        return changes

    def _pages(self, numbers: Iterable[int]) -> Changes:
        """Return views of these pages. The last page ends with the last row."""
        data = memoryview(self._buffer)[: self.rows.nbytes]
        size = self._head.page_rows * self.rows.itemsize
        return {f"{self.name}:{page}": data[page * size : (page + 1) * size] for page in numbers}

    def _page_count(self, rows: int) -> int:
        return (rows + self._head.page_rows - 1) // self._head.page_rows

    def _resize(self, size: int) -> None:
        dtype = self.rows.dtype
        if size * dtype.itemsize > len(self._buffer):
            self._buffer = _grown(self._buffer, max(size * dtype.itemsize, 2 * len(self._buffer)))
            pages = self._page_count(len(self._buffer) // dtype.itemsize)
            self._page_changed = np.pad(self._page_changed, (0, pages - len(self._page_changed)))
        self.rows = np.frombuffer(self._buffer, dtype, size)
        self._head.size = size

    def _restore(self, fields: Fields, migrations: Sequence[Migration]) -> None:
        dtype = self.rows.dtype
        head = msgpack.decode(fields[self.name], type=_Head)
        is_outdated = head.layout != layout_of(dtype)
        if is_outdated:
            _migrated(self.name, Packed(head.layout, b""), dtype, migrations)  # refuses even an empty table
        self._head = head
        self._resize(head.size)

        buffer = memoryview(self._buffer)[: self.rows.nbytes]
        size = head.page_rows * dtype.itemsize
        for page in range(self._page_count(head.size)):
            data = fields[f"{self.name}:{page}"]
            if is_outdated:
                data = _migrated(self.name, Packed(head.layout, data), dtype, migrations).tobytes()
            buffer[page * size : (page + 1) * size] = data

        if is_outdated:  # the next checkpoint must rewrite every page, so that all have one layout
            head.layout = layout_of(dtype)
            self._head_changed = True
            self.touch(np.arange(head.size))


class SensorTable(StateTable):
    """A table with one row for each sensor id. No result may depend on which row a sensor has."""

    def __init__(self, name: str, dtype: np.dtype[Any], fields: Fields, migrations: Sequence[Migration] = ()) -> None:
        super().__init__(name, dtype, fields, migrations)
        self.ids = TextColumn(f"{name}.id", fields)
        self.row_of = {sensor_id: row for row, sensor_id in enumerate(self.ids.values) if sensor_id}

    def find(self, ids: Iterable[str]) -> NDArray[np.intp]:
        """Return the row of each id, or NO_ROW."""
        return np.fromiter(map(self.row_of.get, ids, repeat(NO_ROW)), np.intp)

    def add(self, ids: Sequence[str]) -> NDArray[np.intp]:
        """Give each of these new sensors a zeroed row. Like `allocate`, this replaces `rows`."""
        rows = self.allocate(len(ids))
        for sensor_id, row in zip(ids, rows.tolist(), strict=True):
            self.ids[row] = sensor_id
            self.row_of[sensor_id] = row
        return rows

    def remove(self, rows: Sequence[int]) -> None:
        for row in rows:
            del self.row_of[self.ids[row]]
            self.ids[row] = ""
        self.release(rows)

    def snapshot(self) -> Changes:
        return super().snapshot() | self.ids.snapshot()

    def take_changes(self) -> Changes:
        return super().take_changes() | self.ids.take_changes()


def read_row(name: str, row: int, fields: Fields) -> Packed:
    """Return one row of a stored table, in its stored layout. Only the table's head and that row's page are read."""
    head = msgpack.decode(fields[name], type=_Head)
    page, place = divmod(row, head.page_rows)
    data = fields[f"{name}:{page}"]
    rows_in_page = min(head.page_rows, head.size - page * head.page_rows)
    size = len(data) // rows_in_page
    return Packed(head.layout, data[place * size : (place + 1) * size])


def _migrated(name: str, packed: Packed, dtype: np.dtype[Any], migrations: Sequence[Migration]) -> Array:
    try:
        return unpack(packed, dtype, migrations)
    except LayoutError as error:
        raise LayoutError(f'the table "{name}" cannot be read: {error}') from None


def _grown(old: Buffer, size: int) -> Buffer:
    """Return a larger buffer with the same contents.

    A large one is mapped, so it takes no memory until it is used. The old one gives its memory back piece by piece
    during the move, so the table is never in memory twice.
    """
    new = bytearray(size) if size < PIECE_BYTES else mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    if isinstance(new, mmap.mmap) and hasattr(mmap, "MADV_HUGEPAGE"):
        with suppress(OSError):
            new.madvise(mmap.MADV_HUGEPAGE)
    for start in range(0, len(old), PIECE_BYTES):
        piece = memoryview(old)[start : start + PIECE_BYTES]
        new[start : start + len(piece)] = piece
        if isinstance(old, mmap.mmap) and hasattr(mmap, "MADV_DONTNEED"):
            old.madvise(mmap.MADV_DONTNEED, start, len(piece))
    return new
