"""Eight doubles at once, for kernels.

Numba vectorises only simple innermost loops. A `Lanes` value is an LLVM vector instead, so a kernel
can take eight cells through any straight-line formula, on whatever vector unit the machine has.
Arithmetic and comparisons work as on floats, and mix with them; comparisons give masks, which
combine with ``&`` and ``|``. Nothing is reordered or fused unless `fma` asks for it.

The public functions are Numba intrinsics, which only kernels can call. Each runs at compile time,
on the types of its arguments. It returns a signature, and a function that emits the LLVM code. Its
first parameter is Numba's typing context, which callers leave out. Tables are two-dimensional, and
no index is checked.
"""

import operator
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

Lanes: TypeAlias = Any
Mask: TypeAlias = Any

WIDTH = 8
ROUNDER = 1.5 * 2.0**52  # adding it rounds to a whole number, and leaves that in the lowest bits
_MANTISSA_BITS = 52
_DOUBLE_BYTES = 8  # the only alignment that an array of doubles promises

_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_DOUBLES = ir.VectorType(ir.DoubleType(), WIDTH)
_BITS = ir.VectorType(ir.IntType(1), WIDTH)
_PAIR = ir.VectorType(ir.DoubleType(), 2)

# Numba's decorator has no annotations. This tells a type checker that kernels may pass anything.
_intrinsic: Callable[[Callable[..., Any]], Any] = intrinsic


class _Vector(types.Type):  # type: ignore[misc]
    """The Numba type of `Lanes`, or of a `Mask`."""


_lanes = _Vector("sparsemc.lanes")
_mask = _Vector("sparsemc.mask")
_two_lanes = types.UniTuple(_lanes, 2)


def _model(manager: Any, kind: Any) -> Any:
    return models.PrimitiveModel(manager, kind, _DOUBLES if kind == _lanes else _BITS)


register_model(_Vector)(_model)


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return the arguments as vectors. A number is copied to every lane."""
    vectors = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if not isinstance(kind, _Vector):
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), number, _INT32(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(_INT32, WIDTH)(None))
        vectors.append(value)
    return vectors


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Adapt ``emit(builder, *vectors)`` to the form in which Numba asks for code."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return emit(builder, *_operands(context, builder, signature, arguments))

    return lower


def _define_binary(symbols: list[Any], operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    """Teach Numba operators on two vectors of the type `operand`, or on one and a number."""

    def typer(a: Any, b: Any) -> Any:
        fits = all(kind == operand or isinstance(kind, types.Number) for kind in (a, b))
        return result if fits and operand in (a, b) else None

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for kinds in ((operand, operand), (operand, types.Number), (types.Number, operand)):
            lower_builtin(symbol, *kinds)(_lowering(emit))


def _define_unary(symbol: Any, emit: Callable[..., Any]) -> None:
    def typer(a: Any) -> Any:
        return _lanes if a == _lanes else None

    type_callable(symbol)(lambda _: typer)
    lower_builtin(symbol, _lanes)(_lowering(emit))


def _llvm(name: str) -> Callable[..., Any]:
    """Return an emitter that calls one of LLVM's own functions on vectors."""

    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return emit


def _compare(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_define_binary([operator.add, operator.iadd], _lanes, _lanes, ir.IRBuilder.fadd)
_define_binary([operator.sub, operator.isub], _lanes, _lanes, ir.IRBuilder.fsub)
_define_binary([operator.mul, operator.imul], _lanes, _lanes, ir.IRBuilder.fmul)
_define_binary([operator.truediv], _lanes, _lanes, ir.IRBuilder.fdiv)
_define_binary([operator.lt], _lanes, _mask, _compare("<"))
_define_binary([operator.gt], _lanes, _mask, _compare(">"))
_define_binary([operator.and_], _mask, _mask, ir.IRBuilder.and_)
_define_binary([operator.or_], _mask, _mask, ir.IRBuilder.or_)
_define_unary(operator.neg, ir.IRBuilder.fneg)
_define_unary(abs, _llvm("fabs"))


@_intrinsic
def splat(_: Any, a: Any) -> Any:
    """Put a number in every lane."""
    return _lanes(a), _lowering(lambda _, vector: vector)


@_intrinsic
def sqrt(_: Any, a: Any) -> Any:
    """Take the square root of each lane."""
    return _lanes(a), _lowering(_llvm("sqrt"))


@_intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, in one instruction if the machine has one."""
    return _lanes(a, b, c), _lowering(_llvm("fmuladd"))


@_intrinsic
def exact_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``, always rounded only once."""
    return _lanes(a, b, c), _lowering(_llvm("fma"))


@_intrinsic
def copysign(_: Any, a: Any, b: Any) -> Any:
    """Return the size of a with the sign of b."""
    return _lanes(a, b), _lowering(_llvm("copysign"))


@_intrinsic
def least(_: Any, a: Any, b: Any) -> Any:
    """Return the smaller of a and b in each lane, or b if either is NaN."""
    return _lanes(a, b), _lowering(_extreme("<"))


@_intrinsic
def most(_: Any, a: Any, b: Any) -> Any:
    """Return the larger of a and b in each lane, or b if either is NaN."""
    return _lanes(a, b), _lowering(_extreme(">"))


@_intrinsic
def scale(_: Any, a: Any, shifted: Any) -> Any:
    """Return ``a * 2**n``, given ``shifted = n + ROUNDER``, if the result is a normal number."""

    def emit(builder: Any, vector: Any, shifted: Any) -> Any:
        words = ir.VectorType(_INT64, WIDTH)
        exponent = builder.shl(builder.bitcast(shifted, words), words([_MANTISSA_BITS] * WIDTH))
        return builder.bitcast(builder.add(builder.bitcast(vector, words), exponent), _DOUBLES)

    return _lanes(a, shifted), _lowering(emit)


@_intrinsic
def where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    """Take a in the lanes where `mask` is true, and b in the others."""
    return _lanes(mask, a, b), _lowering(ir.IRBuilder.select)


def _fold(builder: Any, vector: Any, combine: Callable[..., Any]) -> Any:
    """Combine the two halves of a vector until one number is left."""
    count = WIDTH
    while count > 1:
        count //= 2
        picks = ir.VectorType(_INT32, count)
        lower = builder.shuffle_vector(vector, vector, picks(list(range(count))))
        upper = builder.shuffle_vector(vector, vector, picks(list(range(count, 2 * count))))
        vector = combine(builder, lower, upper)
    return builder.extract_element(vector, _INT32(0))


@_intrinsic
def largest(_: Any, a: Any) -> Any:
    """Return the greatest of the lanes and 0, as a float. NaN is ignored."""

    def emit(builder: Any, vector: Any) -> Any:
        larger = _extreme(">")
        return _fold(builder, larger(builder, vector, _DOUBLES([0.0] * WIDTH)), larger)

    return types.float64(a), _lowering(emit)


@_intrinsic
def total(_: Any, a: Any) -> Any:
    """Return the sum of the lanes, as a float."""
    return types.float64(a), _lowering(partial(_fold, combine=ir.IRBuilder.fadd))


def _column_addresses(
    context: Any, builder: Any, kind: Any, table: Any, first: Any, column: Any
) -> list[Any]:
    """Return pointers to a column of `WIDTH` rows from `first` on, stopping at the last row."""
    array = context.make_array(kind)(context, builder, table)
    last = builder.sub(builder.extract_value(array.shape, 0), first.type(1))
    rows = [builder.add(first, first.type(lane)) for lane in range(WIDTH)]
    rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
    return [cgutils.get_item_pointer(context, builder, kind, array, [row, column]) for row in rows]


def _indexed_addresses(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """Return pointers to the entries that `take` reads, given its arguments."""
    flat_type, table_type = signature.args[:2]
    flat, table, first, column, shift = arguments
    data = context.make_array(flat_type)(context, builder, flat).data
    shifted = builder.gep(data, [shift])
    indices = _column_addresses(context, builder, table_type, table, first, column)
    return [builder.gep(shifted, [builder.load(index)]) for index in indices]


def _gather(builder: Any, addresses: list[Any]) -> Any:
    vector = _DOUBLES(ir.Undefined)
    for lane, address in enumerate(addresses):
        vector = builder.insert_element(vector, builder.load(address), _INT32(lane))
    return vector


@_intrinsic
def load(_: Any, table: Any, first: Any, column: Any) -> Any:
    """Read ``table[first : first + WIDTH, column]``. Lanes past the end use the last row."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _gather(builder, _column_addresses(context, builder, table, *arguments))

    return _lanes(table, types.intp, types.intp), lower


@_intrinsic
def take(_: Any, flat: Any, table: Any, first: Any, column: Any, shift: Any) -> Any:
    """Read ``flat[table[first : first + WIDTH, column] + shift]`` from a contiguous array."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _gather(builder, _indexed_addresses(context, builder, signature, arguments))

    return _lanes(flat, table, types.intp, types.intp, types.intp), lower


@_intrinsic
def store(_: Any, table: Any, first: Any, column: Any, a: Any) -> Any:
    """Write a to the entries that `load` reads."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        for lane, address in enumerate(_column_addresses(context, builder, table, *arguments[:3])):
            builder.store(builder.extract_element(arguments[3], _INT32(lane)), address)
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp, a), lower


def _interleave(builder: Any, a: Any, b: Any) -> list[Any]:
    """Return ``a0 b0 a2 b2 ...`` and ``a1 b1 a3 b3 ...``. Doing it twice gives back a and b."""
    picks = ir.VectorType(_INT32, WIDTH)
    even = [lane + WIDTH * side for lane in range(0, WIDTH, 2) for side in range(2)]
    return [builder.shuffle_vector(a, b, picks([i + odd for i in even])) for odd in range(2)]


def _gather_pairs(context: Any, builder: Any, addresses: list[Any]) -> Any:
    """Load two neighbouring doubles at each address, and return the firsts and the seconds."""
    halves = []
    for odd in range(2):
        parts = [builder.bitcast(address, _PAIR.as_pointer()) for address in addresses[odd::2]]
        parts = [builder.load(address, align=_DOUBLE_BYTES) for address in parts]
        while len(parts) > 1:  # join neighbouring parts, until they make one vector
            count = 2 * parts[0].type.count
            both = ir.VectorType(_INT32, count)(list(range(count)))
            parts = [
                builder.shuffle_vector(*parts[i : i + 2], both) for i in range(0, len(parts), 2)
            ]
        halves.append(parts[0])
    return context.make_tuple(builder, _two_lanes, _interleave(builder, *halves))


@_intrinsic
def load_pair(_: Any, table: Any, first: Any, column: Any) -> Any:
    """Do as `load` does for this column and the next at once, in little more time."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _gather_pairs(
            context, builder, _column_addresses(context, builder, table, *arguments)
        )

    return (_two_lanes(table, types.intp, types.intp), lower) if table.layout == "C" else None


@_intrinsic
def take_pair(_: Any, flat: Any, table: Any, first: Any, column: Any, shift: Any) -> Any:
    """Do as `take` does for this shift and the next at once."""

    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        addresses = _indexed_addresses(context, builder, signature, arguments)
        return _gather_pairs(context, builder, addresses)

    return _two_lanes(flat, table, types.intp, types.intp, types.intp), lower


@_intrinsic
def store_pair(_: Any, table: Any, first: Any, column: Any, a: Any, b: Any) -> Any:
    """Write a and b to the entries that `load_pair` reads."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        halves = _interleave(builder, *arguments[3:])
        for lane, address in enumerate(_column_addresses(context, builder, table, *arguments[:3])):
            half = halves[lane % 2]
            picks = ir.VectorType(_INT32, 2)([lane & ~1, lane | 1])
            pair = builder.shuffle_vector(half, half, picks)
            builder.store(pair, builder.bitcast(address, _PAIR.as_pointer()), align=_DOUBLE_BYTES)
        return context.get_dummy_value()

    signature = types.none(table, types.intp, types.intp, a, b)
    return (signature, lower) if table.layout == "C" else None


def _run_address(context: Any, builder: Any, kind: Any, table: Any, row: Any, first: Any) -> Any:
    """Return a pointer to the run of `WIDTH` doubles that starts at ``table[row, first]``."""
    array = context.make_array(kind)(context, builder, table)
    address = cgutils.get_item_pointer(context, builder, kind, array, [row, first])
    return builder.bitcast(address, _DOUBLES.as_pointer())


@_intrinsic
def load_run(_: Any, table: Any, row: Any, first: Any) -> Any:
    """Read ``table[row, first : first + WIDTH]``, all of which must exist, from a C array."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_run_address(context, builder, table, *arguments), align=_DOUBLE_BYTES)

    return (_lanes(table, types.intp, types.intp), lower) if table.layout == "C" else None


@_intrinsic
def store_run(_: Any, table: Any, row: Any, first: Any, a: Any) -> Any:
    """Write a to the entries that `load_run` reads."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _run_address(context, builder, table, *arguments[:3])
        builder.store(arguments[3], address, align=_DOUBLE_BYTES)
        return context.get_dummy_value()

    return (types.none(table, types.intp, types.intp, a), lower) if table.layout == "C" else None


@_intrinsic
def add_run(_: Any, table: Any, row: Any, first: Any, a: Any) -> Any:
    """Add a to the entries that `load_run` reads."""

    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _run_address(context, builder, table, *arguments[:3])
        old = builder.load(address, align=_DOUBLE_BYTES)
        builder.store(builder.fadd(old, arguments[3]), address, align=_DOUBLE_BYTES)
        return context.get_dummy_value()

    return (types.none(table, types.intp, types.intp, a), lower) if table.layout == "C" else None
