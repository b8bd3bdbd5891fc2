"""Reading a few entries of an array into a tuple, for kernels.

A loop that alternates loads with stores to addresses that it has just loaded runs one step at a
time: the processor holds each load until it knows where the stores before it go. Reading all of a
cell's entries first lets them overlap. No index is checked, and a negative one does not wrap.

These functions are Numba intrinsics; `lanes` explains their form.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_INT32 = ir.IntType(32)

# Numba's decorator has no annotations. This tells a type checker that kernels may pass anything.
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


@_intrinsic
def read_row(_: Any, table: Any, row: Any, columns: Any) -> Any:
    """Return ``tuple(table[row, : len(columns)])``. `columns` is any tuple of that length."""
    result = types.UniTuple(table.dtype, len(columns))

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        entries = []
        for column in range(len(columns)):
            index = [arguments[1], context.get_constant(types.intp, column)]
            address = cgutils.get_item_pointer(context, builder, table, array, index)
            entries.append(builder.load(address))
        return context.make_tuple(builder, result, entries)

    return result(table, types.intp, columns), lower


@_intrinsic
def read_at(_: Any, vector: Any, indices: Any, shift: Any) -> Any:
    """Return ``tuple(vector[index + shift] for index in indices)``."""
    result = types.UniTuple(vector.dtype, len(indices))

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array = context.make_array(vector)(context, builder, arguments[0])
        entries = []
        for index in cgutils.unpack_tuple(builder, arguments[1]):
            place = builder.add(context.cast(builder, index, indices[0], types.intp), arguments[2])
            address = cgutils.get_item_pointer(context, builder, vector, array, [place])
            entries.append(context.unpack_value(builder, vector.dtype, address))
        return context.make_tuple(builder, result, entries)

    return result(vector, indices, types.intp), lower


@_intrinsic
def prefetch_row(_: Any, table: Any, row: Any) -> Any:
    """Start to bring ``table[row]`` into the processor's cache."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        array = context.make_array(table)(context, builder, arguments[0])
        index = [arguments[1], context.get_constant(types.intp, 0)]
        address = cgutils.get_item_pointer(context, builder, table, array, index)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        prefetch = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        options = [_INT32(0), _INT32(3), _INT32(1)]  # to be read, kept in every cache, and data
        builder.call(prefetch, [builder.bitcast(address, cgutils.voidptr_t), *options])
        return context.get_dummy_value()

    return types.none(table, types.intp), lower
