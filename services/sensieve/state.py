"""State as rows of plain arrays, saved page by page so that a checkpoint costs what changed.

Stored rows carry their layout and are read by field name. A field added later starts at zero,
so adding one needs no migration.
"""

import mmap
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import lru_cache
from itertools import repeat
from typing import Any, Protocol

import msgspec
import numpy as np
from msgspec import Struct, msgpack
from numpy.typing import NDArray

from sensieve.compiled import Array

Fields = Mapping[str, bytes]
# None deletes the field. A memoryview is lent: it holds only until the state is next changed.
Changes = dict[str, bytes | memoryview | None]

FORMAT = 1  # of everything that is stored; docs/architecture.md describes it
PAGE_BYTES = 8192  # few enough Redis fields, yet little unchanged state rewritten
TEXTS_PER_PAGE = 256
PIECE_BYTES = 2**24


class Packed(Struct, array_like=True):
    """Rows as bytes, with the layout that they were written in."""

    layout: str
    data: bytes


def pack(rows: Array) -> Packed:
    return Packed(_layout(rows.dtype), rows.tobytes())


def unpack(packed: Packed, dtype: np.dtype[Any]) -> Array:
    if packed.layout == _layout(dtype):
        return np.frombuffer(bytearray(packed.data), dtype)
    stored = np.frombuffer(packed.data, _dtype(packed.layout))
    rows = np.zeros(len(stored), dtype)
    copy_fields(stored, rows)
    return rows


class Plain(Struct, array_like=True):
    """An array of numbers as bytes."""

    kind: str
    shape: tuple[int, ...]
    data: bytes


def to_plain(arrays: Mapping[str, Array]) -> dict[str, Plain]:
    return {name: Plain(array.dtype.str, array.shape, array.tobytes()) for name, array in arrays.items()}


def from_plain(stored: Mapping[str, Plain]) -> dict[str, Array]:
    return {name: np.frombuffer(bytearray(each.data), each.kind).reshape(each.shape) for name, each in stored.items()}


def owned(kind: str, owner: str, parts: Mapping[str, bytes | memoryview | None]) -> Changes:
    """The fields of one fleet or machine, named so that they can share a checkpoint with others'."""
    return {f"{kind}/{owner}/{part}": data for part, data in parts.items()}


def by_owner(kind: str, fields: Fields) -> dict[str, dict[str, bytes]]:
    found: dict[str, dict[str, bytes]] = {}
    for name in fields:
        if name.startswith(f"{kind}/"):
            owner, _, part = name.removeprefix(f"{kind}/").rpartition("/")
            found.setdefault(owner, {})[part] = fields[name]
    return found


def size_of(changes: Changes) -> int:
    return sum(map(len, filter(None, changes.values())))


def present(changes: Changes) -> dict[str, bytes]:
    """The fields that are not deleted, as copies."""
    return {name: bytes(data) for name, data in changes.items() if data is not None}


def copy_fields(source: Array, target: Array) -> None:
    """Those that both have. Of a list whose length has changed, the start."""
    for name in set(source.dtype.names or ()) & set(target.dtype.names or ()):
        if source[name].ndim == 2:
            common = min(source[name].shape[1], target[name].shape[1])
            target[name][:, :common] = source[name][:, :common]
        else:
            target[name] = source[name]


@lru_cache(maxsize=64)
def _layout(dtype: np.dtype[Any]) -> str:
    return msgspec.json.encode([[name, dtype[name].base.str, dtype[name].shape] for name in dtype.names or ()]).decode()


@lru_cache(maxsize=64)
def _dtype(layout: str) -> np.dtype[Any]:
    return np.dtype(msgspec.json.decode(layout, type=list[tuple[str, str, tuple[int, ...]]]))


class _Head(Struct):
    layout: str
    size: int
    page_rows: int
    free: list[int]


class Table:
    """A growing structured array. Whoever writes to `rows` must `touch` them."""

    def __init__(self, name: str, dtype: np.dtype[Any], fields: Fields) -> None:
        """Start from what `fields` holds under this name, or empty."""
        self.name = name
        self.rows: Array = np.zeros(0, dtype)
        self._room: bytearray | mmap.mmap = bytearray()
        self._head = _Head(_layout(dtype), 0, max(1, PAGE_BYTES // dtype.itemsize), [])
        self._head_changed = False
        self._changed = np.zeros(0, bool)
        if name in fields:
            self._restore(fields)

    def __len__(self) -> int:
        return self._head.size - len(self._head.free)

    def allocate(self, count: int) -> NDArray[np.intp]:
        """Numbers of `count` zeroed rows. This replaces `rows`, and the old array must not be used."""
        head = self._head
        reused = [head.free.pop() for _ in range(min(count, len(head.free)))]
        fresh = np.arange(head.size, head.size + count - len(reused))
        self._resize(head.size + len(fresh))
        numbers = np.concatenate([np.array(reused, np.intp), fresh])
        self._head_changed = True
        self.touch(numbers)
        return numbers

    def release(self, numbers: Sequence[int]) -> None:
        self.rows[list(numbers)] = np.zeros(1, self.rows.dtype)
        self._head.free.extend(numbers)
        self._head_changed = True
        self.touch(np.array(numbers, np.intp))

    def touch(self, numbers: Array) -> None:
        self._changed[numbers // self._head.page_rows] = True

    def changes(self, *, everything: bool = False) -> Changes:
        """What differs from the last call."""
        head = self._head
        pages = range(self._pages(head.size)) if everything else np.flatnonzero(self._changed).tolist()
        data, size = memoryview(self._room)[: self.rows.nbytes], head.page_rows * self.rows.itemsize
        changes: Changes = {f"{self.name}:{page}": data[page * size : (page + 1) * size] for page in pages}
        if self._head_changed or everything:
            changes[self.name] = msgpack.encode(head)
        self._changed[:] = False
        self._head_changed = False
        return changes

    def _pages(self, size: int) -> int:
        return -(-size // self._head.page_rows)

    def _span(self, page: int) -> slice:
        """Rows that were never allocated are not stored."""
        return slice(page * self._head.page_rows, min((page + 1) * self._head.page_rows, self._head.size))

    def _resize(self, size: int) -> None:
        dtype = self.rows.dtype
        if size * dtype.itemsize > len(self._room):
            self._room = _moved(self._room, max(size * dtype.itemsize, 2 * len(self._room)))
            self._changed = np.pad(
                self._changed, (0, self._pages(len(self._room) // dtype.itemsize) - len(self._changed))
            )
        self.rows = np.frombuffer(self._room, dtype, size)
        self._head.size = size

    def _restore(self, fields: Fields) -> None:
        layout = self._head.layout
        self._head = head = msgpack.decode(fields[self.name], type=_Head)
        self._resize(head.size)
        room, size = memoryview(self._room), self.rows.itemsize
        for page in range(self._pages(head.size)):
            span, data = self._span(page), fields[f"{self.name}:{page}"]
            if head.layout != layout:
                data = unpack(Packed(head.layout, data), self.rows.dtype).tobytes()
            room[span.start * size : span.stop * size] = data
        if head.layout != layout:
            head.layout = layout
            self._head_changed = True
            self.touch(np.arange(head.size))


def _moved(old: bytearray | mmap.mmap, size: int) -> bytearray | mmap.mmap:
    """Into more room. A large one takes no memory until it is used, and gives it back piece by piece as it moves."""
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


class Texts:
    """A column of strings beside a table; a row that was never set holds the empty string."""

    def __init__(self, name: str, fields: Fields) -> None:
        self.name = name
        self.values: list[str] = []
        self._changed: set[int] = set()
        while (page := f"{name}:{len(self.values) // TEXTS_PER_PAGE}") in fields:
            texts = msgpack.decode(fields[page], type=list[str])
            texts = list(map(dict(zip(texts, texts, strict=True)).__getitem__, texts))  # equal ones share their memory
            self.values += texts + [""] * (TEXTS_PER_PAGE - len(texts))

    def __getitem__(self, row: int) -> str:
        return self.values[row] if row < len(self.values) else ""

    def __setitem__(self, row: int, text: str) -> None:
        while row >= len(self.values):
            self._changed.add(len(self.values) // TEXTS_PER_PAGE)
            self.values += [""] * TEXTS_PER_PAGE
        if self.values[row] != text:
            self.values[row] = text
            self._changed.add(row // TEXTS_PER_PAGE)

    def changes(self, *, everything: bool = False) -> Changes:
        pages = range(len(self.values) // TEXTS_PER_PAGE) if everything else self._changed
        self._changed = set()
        return {
            f"{self.name}:{page}": msgpack.encode(self.values[page * TEXTS_PER_PAGE : (page + 1) * TEXTS_PER_PAGE])
            for page in pages
        }


class SensorTable(Table):
    """A table with one row per sensor id. No result may depend on which row a sensor has."""

    def __init__(self, name: str, dtype: np.dtype[Any], fields: Fields) -> None:
        super().__init__(name, dtype, fields)
        self.ids = Texts(f"{name}.id", fields)
        self.row_of = {sensor_id: row for row, sensor_id in enumerate(self.ids.values) if sensor_id}

    def find(self, ids: Iterable[str]) -> NDArray[np.intp]:
        """The row of each id, or -1."""
        return np.fromiter(map(self.row_of.get, ids, repeat(-1)), np.intp)

    def add(self, ids: Sequence[str]) -> NDArray[np.intp]:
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

    def changes(self, *, everything: bool = False) -> Changes:
        return super().changes(everything=everything) | self.ids.changes(everything=everything)


class Stateful(Protocol):
    def changes(self, *, everything: bool = False) -> Changes:
        """The fields that differ from the last call, or all of them."""


def gather(parts: Iterable[Stateful], *, everything: bool = False) -> Changes:
    changes: Changes = {}
    for part in parts:
        changes |= part.changes(everything=everything)
    return changes
