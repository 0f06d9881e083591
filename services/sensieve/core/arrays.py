"""Structured arrays, which hold both the readings of a batch and the state of sensors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# One element of a structured array. A kernel reads its fields as attributes, and plain Python by name.
Row = Any


def join_rows(parts: Sequence[Array]) -> Array:
    """Concatenate contiguous arrays of one dtype. A lone part is returned as it is, and not copied.

    They are joined as bytes, which is many times quicker than numpy's way, field by field.
    """
    if len(parts) == 1:
        return parts[0]
    joined = np.concatenate([np.frombuffer(part, np.uint8) for part in parts])
    return np.frombuffer(joined, parts[0].dtype)


def copy_fields(origin: Array, target: Array) -> None:
    """Copy each field of `origin` to the field of the same name in `target`, which may have others too."""
    for name in origin.dtype.names or ():
        target[name] = origin[name]
