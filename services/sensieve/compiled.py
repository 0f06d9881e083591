"""How kernels are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

Array = NDArray[Any]
Row = Any  # one element of a structured array, whose fields a kernel reads as attributes

CACHE_LINE = 64
AHEAD = 4  # readings
LONGEST_SMALL = 200  # bytes

Function = TypeVar("Function", bound=Callable[..., Any])


def helper(function: Function) -> Function:
    """A part of a kernel. It is compiled into its callers, which spares a call and its reference counts."""
    return cast(Function, register_jitable(error_model="numpy", no_cfunc_wrapper=True, forceinline=True)(function))


def kernel(function: Function) -> Function:
    """Compile on first use and cache on disk.

    There is no fastmath, because reordered sums would let the batch size change a result.
    A row does not keep its array alive, so scratch rows must come from the caller.
    Numba's cache does not notice a change in a kernel called from another file; `make` clears it.
    """
    return cast(Function, numba.njit(cache=True, nogil=True, error_model="numpy")(function))


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer, whole = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, whole, whole, whole])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), whole(0), whole(3), whole(1)])
        return context.get_dummy_value()

    return numba.void(numba.int64), generate


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def on_stack(_: Any, length: Any, kind: Any) -> Any:
    """Like `np.empty`, for a constant length. It must not outlive the function that asks for it.

    It has no reference count to keep, and the compiler knows that writing to it changes no row.
    """
    if not isinstance(length, numba.types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        item, array = context.get_data_type(kind.dtype), context.make_array(signature.return_type)(context, builder)
        count, size = (
            context.get_constant(numba.intp, n) for n in (length.literal_value, context.get_abi_sizeof(item))
        )
        data = cgutils.alloca_once(builder, item, length.literal_value)
        context.populate_array(array, data=data, shape=[count], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return kind.dtype[::1](length, kind), generate


@helper
def fetch_soon(rows: Array, row: int, start: int, length: int) -> None:
    """Ask the CPU for these bytes of a row. A large fleet's state is far beyond its caches."""
    first = np.int64(rows.ctypes.data) + row * rows.itemsize + start
    for offset in range(0, length + CACHE_LINE - 1, CACHE_LINE):
        _prefetch(first + offset)


def small_first(fields: list[Any]) -> tuple[np.dtype[Any], int]:
    """A row in which the long tables come last, and the bytes before those: what every reading needs."""
    given = np.dtype(fields)
    tables = [field for field in fields if given[field[0]].itemsize > LONGEST_SMALL]
    small = [field for field in fields if field not in tables]
    return np.dtype(small + tables), np.dtype(small).itemsize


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
