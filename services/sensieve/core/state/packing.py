"""Arrays as bytes that say how to read them."""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from sensieve.core.arrays import Array
from sensieve.core.state.migrations import Migration, migrate


class Packed(Struct, array_like=True):
    """The rows of a structured array as bytes, with the layout that they were written in."""

    layout: str
    data: bytes


def pack(rows: Array) -> Packed:
    return Packed(layout_of(rows.dtype), rows.tobytes())


def unpack(packed: Packed, dtype: np.dtype[Any], migrations: Sequence[Migration] = ()) -> Array:
    """Return a writable copy of the rows in the layout `dtype`. Raises LayoutError if no migration leads there."""
    if packed.layout == layout_of(dtype):
        return np.frombuffer(bytearray(packed.data), dtype)
    stored = np.frombuffer(packed.data, dtype_of(packed.layout))
    return migrate(stored, dtype, migrations)


@lru_cache(maxsize=64)
def layout_of(dtype: np.dtype[Any]) -> str:
    """Describe a structured dtype as JSON: the name, the type and the shape of each field.

    >>> layout_of(np.dtype([("level", "f8"), ("week", "f4", (168,))]))
    '[["level","<f8",[]],["week","<f4",[168]]]'
    """
    fields = [[name, dtype[name].base.str, dtype[name].shape] for name in dtype.names or ()]
    return msgspec.json.encode(fields).decode()


@lru_cache(maxsize=64)
def dtype_of(layout: str) -> np.dtype[Any]:
    """Undo `layout_of`."""
    return np.dtype(msgspec.json.decode(layout, type=list[tuple[str, str, tuple[int, ...]]]))


class Plain(Struct, array_like=True):
    """An array of plain numbers as bytes, with their type and shape."""

    kind: str
    shape: tuple[int, ...]
    data: bytes


def to_plain(arrays: Mapping[str, Array]) -> dict[str, Plain]:
    return {name: Plain(array.dtype.str, array.shape, array.tobytes()) for name, array in arrays.items()}


def from_plain(stored: Mapping[str, Plain]) -> dict[str, Array]:
    return {name: np.frombuffer(bytearray(each.data), each.kind).reshape(each.shape) for name, each in stored.items()}
