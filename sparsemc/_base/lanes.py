"""Eight doubles at once, for kernels.

Numba vectorises only simple innermost loops. A `Lanes` value is an LLVM vector instead, so a kernel
can take eight cells through any straight-line formula, on whatever vector unit the machine has.
Arithmetic and comparisons work as on floats, and mix with them; comparisons give masks, which
combine with ``&`` and ``|``. Nothing is reordered or fused unless `fma` asks for it.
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
_DOUBLES, _BITS = ir.VectorType(ir.DoubleType(), WIDTH), ir.VectorType(ir.IntType(1), WIDTH)
_PAIR = ir.VectorType(ir.DoubleType(), 2)


class _Vector(types.Type):  # type: ignore[misc]
    pass


_lanes, _mask = _Vector("sparsemc.lanes"), _Vector("sparsemc.mask")
_two_lanes = types.UniTuple(_lanes, 2)


def _model(manager: Any, kind: Any) -> Any:
    return models.PrimitiveModel(manager, kind, _DOUBLES if kind == _lanes else _BITS)


register_model(_Vector)(_model)


def _operands(context: Any, builder: Any, signature: Any, arguments: Any) -> list[Any]:
    """The arguments as vectors: a number is copied to every lane."""
    vectors = []
    for kind, value in zip(signature.args, arguments, strict=True):
        if not isinstance(kind, _Vector):
            number = context.cast(builder, value, kind, types.float64)
            first = builder.insert_element(_DOUBLES(ir.Undefined), number, ir.IntType(32)(0))
            value = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), WIDTH)(None))
        vectors.append(value)
    return vectors


def _lowering(emit: Callable[..., Any]) -> Callable[..., Any]:
    return lambda context, builder, signature, arguments: emit(
        builder, *_operands(context, builder, signature, arguments)
    )


def _binary(symbols: list[Any], operand: Any, result: Any, emit: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any) -> Any:
        fits = all(kind == operand or isinstance(kind, types.Number) for kind in (a, b))
        return result if fits and operand in (a, b) else None

    for symbol in symbols:
        type_callable(symbol)(lambda _: typer)
        for kinds in ((operand, operand), (operand, types.Number), (types.Number, operand)):
            lower_builtin(symbol, *kinds)(_lowering(emit))


def _unary(symbol: Any, emit: Callable[..., Any]) -> None:
    type_callable(symbol)(lambda _: lambda a: _lanes if a == _lanes else None)
    lower_builtin(symbol, _lanes)(_lowering(emit))


def _llvm(name: str) -> Callable[..., Any]:
    def emit(builder: Any, *vectors: Any) -> Any:
        kind = ir.FunctionType(_DOUBLES, [_DOUBLES] * len(vectors))
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{WIDTH}f64")
        return builder.call(function, vectors)

    return emit


def _compare(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(symbol, a, b)


def _extreme(symbol: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.select(builder.fcmp_ordered(symbol, a, b), a, b)


_binary([operator.add, operator.iadd], _lanes, _lanes, ir.IRBuilder.fadd)
_binary([operator.sub, operator.isub], _lanes, _lanes, ir.IRBuilder.fsub)
_binary([operator.mul, operator.imul], _lanes, _lanes, ir.IRBuilder.fmul)
_binary([operator.truediv], _lanes, _lanes, ir.IRBuilder.fdiv)
_binary([operator.lt], _lanes, _mask, _compare("<"))
_binary([operator.gt], _lanes, _mask, _compare(">"))
_binary([operator.and_], _mask, _mask, ir.IRBuilder.and_)
_binary([operator.or_], _mask, _mask, ir.IRBuilder.or_)
_unary(operator.neg, ir.IRBuilder.fneg)
_unary(abs, _llvm("fabs"))


def _splat(_: Any, a: Any) -> Any:
    return _lanes(a), _lowering(lambda _, vector: vector)


def _sqrt(_: Any, a: Any) -> Any:
    return _lanes(a), _lowering(_llvm("sqrt"))


def _fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _lanes(a, b, c), _lowering(_llvm("fmuladd"))


def _exact_fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    return _lanes(a, b, c), _lowering(_llvm("fma"))


def _copysign(_: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _lowering(_llvm("copysign"))


def _least(_: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _lowering(_extreme("<"))


def _most(_: Any, a: Any, b: Any) -> Any:
    return _lanes(a, b), _lowering(_extreme(">"))


def _scale(_: Any, a: Any, shifted: Any) -> Any:
    def emit(builder: Any, vector: Any, shifted: Any) -> Any:
        words = ir.VectorType(ir.IntType(64), WIDTH)
        exponent = builder.shl(builder.bitcast(shifted, words), words([52] * WIDTH))
        return builder.bitcast(builder.add(builder.bitcast(vector, words), exponent), _DOUBLES)

    return _lanes(a, shifted), _lowering(emit)


def _where(_: Any, mask: Any, a: Any, b: Any) -> Any:
    return _lanes(mask, a, b), _lowering(ir.IRBuilder.select)


def _fold(builder: Any, vector: Any, combine: Callable[..., Any]) -> Any:
    """Combine the two halves of a vector until one number is left."""
    count = WIDTH
    while count > 1:
        count //= 2
        picks = ir.VectorType(ir.IntType(32), count)
        lower = builder.shuffle_vector(vector, vector, picks(list(range(count))))
        upper = builder.shuffle_vector(vector, vector, picks(list(range(count, 2 * count))))
        vector = combine(builder, lower, upper)
    return builder.extract_element(vector, ir.IntType(32)(0))


def _largest(_: Any, a: Any) -> Any:
    def emit(builder: Any, vector: Any) -> Any:
        larger = _extreme(">")
        return _fold(builder, larger(builder, vector, _DOUBLES([0.0] * WIDTH)), larger)

    return types.float64(a), _lowering(emit)


def _total(_: Any, a: Any) -> Any:
    return types.float64(a), _lowering(partial(_fold, combine=ir.IRBuilder.fadd))


def _addresses(
    context: Any, builder: Any, kind: Any, table: Any, first: Any, column: Any
) -> list[Any]:
    array = context.make_array(kind)(context, builder, table)
    last = builder.sub(builder.extract_value(array.shape, 0), first.type(1))
    rows = [builder.add(first, first.type(lane)) for lane in range(WIDTH)]
    rows = [builder.select(builder.icmp_signed("<", row, last), row, last) for row in rows]
    return [cgutils.get_item_pointer(context, builder, kind, array, [row, column]) for row in rows]


def _read(builder: Any, addresses: list[Any]) -> Any:
    vector = _DOUBLES(ir.Undefined)
    for lane, address in enumerate(addresses):
        vector = builder.insert_element(vector, builder.load(address), ir.IntType(32)(lane))
    return vector


def _load(_: Any, table: Any, first: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _read(builder, _addresses(context, builder, table, *arguments))

    return _lanes(table, types.intp, types.intp), lower


def _take(_: Any, flat: Any, table: Any, first: Any, column: Any, shift: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        data = builder.gep(data, [arguments[4]])
        places = _addresses(context, builder, table, *arguments[1:4])
        return _read(builder, [builder.gep(data, [builder.load(place)]) for place in places])

    return _lanes(flat, table, types.intp, types.intp, types.intp), lower


def _store(_: Any, table: Any, first: Any, column: Any, a: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        for lane, address in enumerate(_addresses(context, builder, table, *arguments[:3])):
            builder.store(builder.extract_element(arguments[3], ir.IntType(32)(lane)), address)
        return context.get_dummy_value()

    return types.none(table, types.intp, types.intp, a), lower


def _interleave(builder: Any, a: Any, b: Any) -> list[Any]:
    """``a0 b0 a2 b2 ...`` and ``a1 b1 a3 b3 ...``. Doing it twice gives back a and b."""
    picks = ir.VectorType(ir.IntType(32), WIDTH)
    even = [lane + WIDTH * side for lane in range(0, WIDTH, 2) for side in range(2)]
    return [builder.shuffle_vector(a, b, picks([i + odd for i in even])) for odd in range(2)]


def _read_pairs(context: Any, builder: Any, addresses: list[Any]) -> Any:
    halves = []
    for odd in range(2):
        parts = [builder.bitcast(address, _PAIR.as_pointer()) for address in addresses[odd::2]]
        parts = [builder.load(address, align=8) for address in parts]
        while len(parts) > 1:
            count = 2 * parts[0].type.count
            both = ir.VectorType(ir.IntType(32), count)(list(range(count)))
            parts = [
                builder.shuffle_vector(*parts[i : i + 2], both) for i in range(0, len(parts), 2)
            ]
        halves.append(parts[0])
    return context.make_tuple(builder, _two_lanes, _interleave(builder, *halves))


def _load_pair(_: Any, table: Any, first: Any, column: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return _read_pairs(context, builder, _addresses(context, builder, table, *arguments))

    return (_two_lanes(table, types.intp, types.intp), lower) if table.layout == "C" else None


def _take_pair(_: Any, flat: Any, table: Any, first: Any, column: Any, shift: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        data = context.make_array(flat)(context, builder, arguments[0]).data
        data = builder.gep(data, [arguments[4]])
        places = _addresses(context, builder, table, *arguments[1:4])
        return _read_pairs(context, builder, [builder.gep(data, [builder.load(p)]) for p in places])

    return _two_lanes(flat, table, types.intp, types.intp, types.intp), lower


def _store_pair(_: Any, table: Any, first: Any, column: Any, a: Any, b: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        halves = _interleave(builder, *arguments[3:])
        for lane, address in enumerate(_addresses(context, builder, table, *arguments[:3])):
            half = halves[lane % 2]
            picks = ir.VectorType(ir.IntType(32), 2)([lane & ~1, lane | 1])
            pair = builder.shuffle_vector(half, half, picks)
            builder.store(pair, builder.bitcast(address, _PAIR.as_pointer()), align=8)
        return context.get_dummy_value()

    signature = types.none(table, types.intp, types.intp, a, b)
    return (signature, lower) if table.layout == "C" else None


def _run(context: Any, builder: Any, kind: Any, table: Any, row: Any, first: Any) -> Any:
    array = context.make_array(kind)(context, builder, table)
    address = cgutils.get_item_pointer(context, builder, kind, array, [row, first])
    return builder.bitcast(address, _DOUBLES.as_pointer())


def _load_run(_: Any, table: Any, row: Any, first: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        return builder.load(_run(context, builder, table, *arguments), align=8)

    return (_lanes(table, types.intp, types.intp), lower) if table.layout == "C" else None


def _store_run(_: Any, table: Any, row: Any, first: Any, a: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        builder.store(arguments[3], _run(context, builder, table, *arguments[:3]), align=8)
        return context.get_dummy_value()

    return (types.none(table, types.intp, types.intp, a), lower) if table.layout == "C" else None


def _add_run(_: Any, table: Any, row: Any, first: Any, a: Any) -> Any:
    def lower(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        address = _run(context, builder, table, *arguments[:3])
        builder.store(builder.fadd(builder.load(address, align=8), arguments[3]), address, align=8)
        return context.get_dummy_value()

    return (types.none(table, types.intp, types.intp, a), lower) if table.layout == "C" else None


splat = intrinsic(_splat)  # a number in every lane
sqrt = intrinsic(_sqrt)
fma = intrinsic(_fma)  # a * b + c, in one instruction where there is one
exact_fma = intrinsic(_exact_fma)  # a * b + c, always rounded once
copysign = intrinsic(_copysign)
least, most = intrinsic(_least), intrinsic(_most)  # lane by lane; the second if either is NaN
scale = intrinsic(_scale)  # a * 2**n, given n + ROUNDER, if the result is a normal number
where = intrinsic(_where)
largest = intrinsic(_largest)  # over the lanes and 0, as a float; NaN is ignored
total = intrinsic(_total)  # the sum over the lanes, as a float
# table[first : first + WIDTH, column] of a 2-D float64 array; lanes past the end use the last row.
load, store = intrinsic(_load), intrinsic(_store)
# table[row, first : first + WIDTH] of a C-contiguous one, which must hold all of them.
load_run, add_run = intrinsic(_load_run), intrinsic(_add_run)
store_run = intrinsic(_store_run)
take = intrinsic(_take)  # array.flat[table[first : first + WIDTH, column] + shift], if contiguous
# As load, store and take, for a column or shift and the next at once, in little more time.
load_pair = intrinsic(_load_pair)
store_pair = intrinsic(_store_pair)
take_pair = intrinsic(_take_pair)
