"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numpy.typing import NDArray

Array = NDArray[Any]
Row = Any  # one element of a structured array, whose fields a kernel reads as attributes

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk.

    There is no fastmath, because reordered sums would let the batch size change a result.
    Numba's cache does not notice a change in a kernel called from another file; `make` clears it.
    """
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
