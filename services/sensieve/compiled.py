"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
Row = Any  # one element of a structured array, whose fields a kernel reads as attributes

Function = TypeVar("Function", bound=Callable[..., Any])


def helper(function: Function) -> Function:
    """A part of a kernel. It is compiled into its callers, which is quicker than compiling it to stand alone."""
    return cast(Function, register_jitable(error_model="numpy", no_cfunc_wrapper=True)(function))


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk.

    There is no fastmath, because reordered sums would let the batch size change a result.
    A row does not keep its array alive, so scratch rows must come from the caller.
    Numba's cache does not notice a change in a kernel called from another file; `make` clears it.
    """
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


@helper
def rank_in(highest: Array, value: float) -> None:
    """Enter a value in a short list of the highest, in falling order."""
    for rank in range(len(highest)):
        if value > highest[rank]:
            value, highest[rank] = highest[rank], value


def when_first_compiling(notify: Callable[[], None]) -> None:
    """Call `notify` once, if a kernel turns out not to be cached."""

    class Listener(event.Listener):  # type: ignore[misc]
        told = False

        def on_start(self, _: object) -> None:
            if not self.told:
                self.told = True
                notify()

        def on_end(self, _: object) -> None:
            """Only the start matters."""

    event.register("numba:compile", Listener())
