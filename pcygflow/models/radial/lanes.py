"""Sixteen float32 values, or eight float64, that numba treats as one.

numba's own vectoriser gives up on `exp`, and on loops that carry values from cell to cell. These
types are LLVM vectors instead, which LLVM lowers to what the processor has: one AVX-512 register,
two of AVX2, or four of SSE or NEON. They support ``+``, ``-``, ``*``, ``/``, `min` and `max`,
with scalars too, and `abs`.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils

from pcygflow.compiled import allocating, inlined

WIDTH = 16
DOUBLES = 8

# numba's extension interface has no type annotations.
_numba: Any = extending
_build: Any = cgutils


class _Lanes(types.Type):  # type: ignore[misc]
    """The numba type of a vector."""

    def __init__(self, dtype: Any, vector: Any) -> None:
        self.dtype, self.vector = dtype, vector
        super().__init__(f"Lanes({dtype})")


_numba.register_model(_Lanes)(
    lambda manager, kind: _numba.models.PrimitiveModel(manager, kind, kind.vector)
)
_SINGLE = _Lanes(types.float32, ir.VectorType(ir.FloatType(), WIDTH))
_OF = {
    types.float32: _SINGLE,
    types.float64: _Lanes(types.float64, ir.VectorType(ir.DoubleType(), DOUBLES)),
}


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    """Call one of LLVM's own functions."""
    kind = ir.FunctionType(result, [argument.type for argument in arguments])
    return builder.call(_build.get_or_insert_function(builder.module, kind, name), arguments)


def _is_x86(builder: Any) -> bool:
    return bool(builder.module.triple.startswith("x86_64"))


def _spread(builder: Any, scalar: Any, count: int) -> Any:
    empty = ir.VectorType(scalar.type, count)(ir.Undefined)
    first = builder.insert_element(empty, scalar, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), count)([0] * count))


def _widen(context: Any, builder: Any, lanes: _Lanes, kind: Any, value: Any) -> Any:
    if kind == lanes:
        return value
    scalar = context.cast(builder, value, kind, lanes.dtype)
    if _is_x86(builder):  # LLVM fetches a constant anew in each turn of a loop, unless it is hidden
        fence = f"llvm.arithmetic.fence.f{lanes.dtype.bitwidth}"
        scalar = _call(builder, fence, scalar.type, scalar)
    return _spread(builder, scalar, lanes.vector.count)


def _define(symbol: Any, emit: Callable[..., Any], result: Any = None) -> None:
    """Give a function of two operands, each lanes or a scalar, its instructions."""

    def lanes_among(*kinds: Any) -> Any:
        return next((kind for kind in kinds if isinstance(kind, _Lanes)), None)

    def declare(left: Any, right: Any) -> Any:
        return lanes_among(left, right) and (result or lanes_among(left, right))

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        lanes, pairs = lanes_among(*signature.args), zip(signature.args, operands, strict=True)
        return emit(builder, *(_widen(context, builder, lanes, *pair) for pair in pairs))

    _numba.type_callable(symbol)(lambda _: declare)
    for kinds in ((_Lanes, _Lanes), (_Lanes, types.Number), (types.Number, _Lanes)):
        _numba.lower_builtin(symbol, *kinds)(generate)


def at_least(left: Any, right: Any) -> int:
    """Return an integer whose bit n is whether lane n of `left` is at least that of `right`."""
    raise NotImplementedError("lanes exist only in compiled code")


def _emit_at_least(builder: Any, left: Any, right: Any) -> Any:
    mask = builder.bitcast(builder.fcmp_ordered(">=", left, right), ir.IntType(left.type.count))
    return builder.zext(mask, ir.IntType(64))


for _symbol in (operator.add, operator.iadd):
    _define(_symbol, lambda b, x, y: b.fadd(x, y, flags=["contract"]))
for _symbol in (operator.sub, operator.isub):
    _define(_symbol, lambda b, x, y: b.fsub(x, y, flags=["contract"]))
for _symbol in (operator.mul, operator.imul):
    _define(_symbol, lambda b, x, y: b.fmul(x, y, flags=["contract"]))
_define(operator.truediv, lambda b, x, y: b.fdiv(x, y))
_define(min, lambda b, x, y: b.select(b.fcmp_ordered("<", y, x), y, x))
_define(max, lambda b, x, y: b.select(b.fcmp_ordered(">", y, x), y, x))
_define(at_least, _emit_at_least, types.int64)


def square_root(x: Any) -> Any:
    """Return the root of each lane, or of a number. From Python it takes an array."""
    return np.sqrt(x)


def _define_by_name(symbol: Any, name: str, *kinds: Any) -> None:
    """Give a function of one operand one of LLVM's own, for some kinds of operand."""

    def generate(context: Any, builder: Any, signature: Any, operands: Any) -> Any:
        kind = signature.args[0]
        is_vector = isinstance(kind, _Lanes)
        suffix = f"v{kind.vector.count}f{kind.dtype.bitwidth}" if is_vector else f"f{kind.bitwidth}"
        return _call(builder, f"llvm.{name}.{suffix}", operands[0].type, *operands)

    _numba.type_callable(symbol)(lambda _: lambda x: x if isinstance(x, kinds) else None)
    for kind in kinds:
        _numba.lower_builtin(symbol, kind)(generate)


_define_by_name(square_root, "sqrt", _Lanes, types.Float)
_define_by_name(abs, "fabs", _Lanes)


def _address(context: Any, builder: Any, signature: Any, arguments: Any, of: Any) -> Any:
    array = context.make_array(signature.args[0])(context, builder, arguments[0])
    pairs = zip(_build.unpack_tuple(builder, arguments[1]), signature.args[1], strict=True)
    index = [context.cast(builder, value, kind, types.intp) for value, kind in pairs]
    item = _build.get_item_pointer(context, builder, signature.args[0], array, index)
    return builder.bitcast(item, of.as_pointer())


def _load(_: Any, array: Any, index: Any) -> Any:
    """Read a vector from a C-ordered array, from the tuple `index` on."""
    lanes = _OF[array.dtype]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments, lanes.vector), align=4)

    return lanes(array, index), generate


def _repeat(_: Any, array: Any, index: Any) -> Any:
    """Read one value of an array into every lane, without numba's test for a negative index."""
    lanes = _OF[array.dtype]

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, lanes.vector.element)
        return _spread(builder, builder.load(address), lanes.vector.count)

    return lanes(array, index), generate


def _store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector into a C-ordered array of its own type, from the tuple `index` on."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address = _address(context, builder, signature, arguments, value.vector)
        builder.store(arguments[2], address, align=4)

    return (types.void(array, index, value), generate) if _OF[array.dtype] == value else None


def _store_wide(_: Any, array: Any, index: Any, value: Any, factor: Any) -> Any:
    """Write float32 lanes into a float64 array, times a factor that float32 may not hold."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        wide = builder.fpext(arguments[2], ir.VectorType(ir.DoubleType(), WIDTH))
        product = builder.fmul(wide, _spread(builder, arguments[3], WIDTH))
        builder.store(product, _address(context, builder, signature, arguments, wide.type), align=8)

    fits = array.dtype == factor == types.float64 and value == _SINGLE
    return (types.void(array, index, value, factor), generate) if fits else None


def _fill(_: Any, value: Any) -> Any:
    """Put a scalar into every float32 lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _widen(context, builder, _SINGLE, value, *arguments)

    return _SINGLE(value), generate


def _as_exponent(_: Any, value: Any) -> Any:
    """Move the lowest bits of each lane into its exponent field."""
    count, fraction = value.vector.count, np.finfo(str(value.dtype)).nmant
    integers = ir.VectorType(ir.IntType(value.dtype.bitwidth), count)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        bits = builder.shl(builder.bitcast(arguments[0], integers), integers([fraction] * count))
        return builder.bitcast(bits, value.vector)

    return value(value), generate


def _assume(_: Any, fact: Any) -> Any:
    """Tell the compiler a fact. One about an array's shape makes its strides constants."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.assume(arguments[0])

    return types.void(types.boolean), generate


def _set_mode(_: Any, mode: Any) -> Any:
    """Set how this thread treats subnormal numbers, and return the mode that it had.

    Intel's processors take a hundred cycles over each, and light behind an opaque cell is full
    of them. Only x86 has the register, so elsewhere this does nothing.
    """

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wanted = context.cast(builder, arguments[0], mode, types.uint32)
        if not _is_x86(builder):
            return wanted
        slot = _build.alloca_once(builder, wanted.type)
        pointer = builder.bitcast(slot, _build.voidptr_t)
        _call(builder, "llvm.x86.sse.stmxcsr", ir.VoidType(), pointer)
        previous = builder.load(slot)
        builder.store(wanted, slot)
        _call(builder, "llvm.x86.sse.ldmxcsr", ir.VoidType(), pointer)
        return previous

    return types.uint32(mode), generate


load, repeat, store, store_wide = map(_numba.intrinsic, (_load, _repeat, _store, _store_wide))
fill, assume, set_mode = map(_numba.intrinsic, (_fill, _assume, _set_mode))
as_exponent = _numba.intrinsic(_as_exponent)
FLUSH_TO_ZERO = 0x9FC0  # x86's default MXCSR, with subnormal inputs and results taken as zero


@inlined
def round_up(count: int, width: int = WIDTH) -> int:
    """Round up to whole vectors."""
    return -(-count // width) * width


@inlined
def is_zero(x: Any) -> bool:
    """Tell whether every float32 lane is zero. NaN is not."""
    return at_least(x, 0.0) & at_least(0.0, x) == (1 << WIDTH) - 1


@allocating
def aligned_zeros(shape: tuple[int, ...], dtype: Any = np.float32) -> Any:
    """Allocate on a 64-byte boundary: a vector across two cache lines is slow."""
    size = 1
    for length in shape:
        size *= length
    raw = np.zeros(size + WIDTH, dtype)
    skip = np.intp(-np.intp(raw.ctypes.data) % 64 // raw.itemsize)
    return raw[skip : skip + size].reshape(shape)
