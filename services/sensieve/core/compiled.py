"""How the loops over readings are compiled with numba.

A *kernel* is a compiled function that Python calls, usually once for each batch. A *helper* is a function that
kernels call. Both read the fields of a row as attributes: `reading.value`.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic, register_jitable

from sensieve.core.arrays import Array
from sensieve.core.kernel_cache import stamp_with_imports

CACHE_LINE = 64  # bytes
AHEAD = 4  # how many readings ahead a kernel asks the CPU for a sensor's row
LONGEST_SMALL = 200  # bytes; a longer field is a table, of which one reading needs only a little

Function = TypeVar("Function", bound=Callable[..., Any])


def helper(function: Function) -> Function:
    """Mark a function that kernels may call. It is compiled into each caller, and stays plain Python otherwise."""
    return cast(Function, register_jitable(error_model="numpy", no_cfunc_wrapper=True, forceinline=True)(function))


def kernel(function: Function) -> Function:
    """Compile a function when it is first called, and cache the result on disk.

    There is no fastmath, because reordered sums would let the batch size change a result.
    A row does not keep its array alive, so scratch rows must come from the caller.
    """
    dispatcher = numba.njit(cache=True, nogil=True, error_model="numpy")(function)
    stamp_with_imports(dispatcher)
    return cast(Function, dispatcher)


@intrinsic  # type: ignore[untyped-decorator]
def _prefetch(_: Any, address: Any) -> Any:
    """Ask the CPU to load the cache line at this address, without waiting for it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        int32 = ir.IntType(32)
        function_type = ir.FunctionType(ir.VoidType(), [pointer, int32, int32, int32])
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer], function_type)
        for_reading = int32(0)
        keep_in_cache = int32(3)
        is_data = int32(1)
        builder.call(function, [builder.inttoptr(arguments[0], pointer), for_reading, keep_in_cache, is_data])
        return context.get_dummy_value()

    return numba.void(numba.int64), generate


@intrinsic(prefer_literal=True)  # type: ignore[untyped-decorator]
def on_stack(_: Any, length: Any, kind: Any) -> Any:
    """Like `np.empty(length, kind)`, for a constant length. The array must not outlive the function that asks for it.

    It has no reference count to keep, and the compiler knows that writing to it changes no row.
    """
    if not isinstance(length, numba.types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, _: Any) -> Any:
        item = context.get_data_type(kind.dtype)
        count = context.get_constant(numba.intp, length.literal_value)
        size = context.get_constant(numba.intp, context.get_abi_sizeof(item))
        array = context.make_array(signature.return_type)(context, builder)
        data = cgutils.alloca_once(builder, item, length.literal_value)
        context.populate_array(array, data=data, shape=[count], strides=[size], itemsize=size, meminfo=None)
        return array._getvalue()

    return kind.dtype[::1](length, kind), generate


@helper
def fetch_soon(rows: Array, row: int, start: int, length: int) -> None:
    """Ask the CPU for `length` bytes of a row, from its byte `start`. A large fleet's state is beyond its caches."""
    first = np.int64(rows.ctypes.data) + row * rows.itemsize + start
    for offset in range(0, length + CACHE_LINE - 1, CACHE_LINE):
        _prefetch(first + offset)


def small_first(fields: list[Any]) -> tuple[np.dtype[Any], int]:
    """Return a layout of these fields with the long tables last, and the size of the part before those.

    Every reading needs that part, so it should fill few cache lines.
    """
    given = np.dtype(fields)
    small = []
    tables = []
    for name, field in zip(given.names or (), fields, strict=True):
        if given[name].itemsize > LONGEST_SMALL:
            tables.append(field)
        else:
            small.append(field)
    return np.dtype(small + tables), np.dtype(small).itemsize


@helper
def rank_in(highest: Array, value: float) -> None:
    """Enter a value in a short list of the highest values, which is kept in falling order.

    >>> peaks = [9.0, 7.0, 5.0]
    >>> rank_in(peaks, 8.0)
    >>> peaks
    [9.0, 8.0, 7.0]
    """
    for rank in range(len(highest)):
        if value > highest[rank]:
            displaced = highest[rank]
            highest[rank] = value
            value = displaced


def when_first_compiling(notify: Callable[[], None]) -> None:
    """Call `notify` once, if a kernel turns out not to be cached."""

    class Listener(event.Listener):  # type: ignore[misc]
        has_notified = False

        def on_start(self, _: object) -> None:
            if not self.has_notified:
                self.has_notified = True
                notify()

        def on_end(self, _: object) -> None:
            """Only the start matters."""

    event.register("numba:compile", Listener())
