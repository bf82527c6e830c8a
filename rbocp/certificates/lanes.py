"""Short vectors for Numba kernels, so that one pass over a sparse matrix serves several solutions.

A *pack* holds one number per *lane*, and its arithmetic is one vector instruction of the processor. A kernel
reads a C-contiguous array of floats as a row of packs, and computes with them as it would with numbers::

    put(result, i, 2.0 * get(x, i, lanes) + get(y, i, lanes))

`lanes` is a tuple with one entry per lane, because the length of a tuple is a constant to the compiler.
Numba's own vectorizer cannot do this: it must assume that the rows of a triangular solve overlap.

The certificates keep state and adjoint side by side, as pairs[unknown, state or adjoint, solution]. With a
lane per solution, packs 2i and 2i + 1 belong to unknown i. With twice as many lanes, pack i holds both.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic, models, overload, register_model

from rbocp.control.jit import kernel

Lanes = tuple[int, ...]
# How many solutions share a pass. More would gain little, since their vectors must stay in the cache.
TOGETHER = 4
# A product and a sum may be fused, which only removes a rounding.
_FLAGS = ("contract",)


class _Pack(types.Type):
    """The Numba type of a pack."""

    def __init__(self, width: int) -> None:
        super().__init__(f"Pack({width})")
        self.width = width
        self.vector = ir.VectorType(ir.DoubleType(), width)


@register_model(_Pack)
class _PackModel(models.PrimitiveModel):
    """Tells Numba that a pack is an LLVM vector."""

    def __init__(self, manager: Any, pack: _Pack) -> None:
        super().__init__(manager, pack, pack.vector)


def _holds_packs(array: Any) -> bool:
    """Tell whether a Numba type is that of an array which can be read as packs."""
    return isinstance(array, types.Array) and array.layout == "C" and array.dtype == types.float64


def _address(context: Any, builder: Any, signature: Any, values: Any, pack: _Pack) -> Any:
    """Emit the address of a pack, for a call whose first two arguments are the array and the index."""
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    index = context.cast(builder, values[1], signature.args[1], types.intp)
    first = builder.gep(data, [builder.mul(index, index.type(pack.width))])
    return builder.bitcast(first, pack.vector.as_pointer())


def _as_pack(context: Any, builder: Any, value: Any, kind: Any, pack: _Pack) -> Any:
    """Emit a value as a pack. A number goes into every lane."""
    if kind == pack:
        return value
    integer = ir.IntType(32)
    single = builder.insert_element(
        pack.vector(None), context.cast(builder, value, kind, types.float64), integer(0)
    )
    return builder.shuffle_vector(single, single, ir.VectorType(integer, pack.width)(None))


@intrinsic
def zero(typing: Any, lanes: Any) -> Any:
    """Return a pack of zeros."""
    pack = _Pack(len(lanes))
    return pack(lanes), lambda *_: pack.vector(None)


@intrinsic
def get(typing: Any, array: Any, index: Any, lanes: Any) -> Any:
    """Return the pack with this index. Nothing checks the index."""
    pack = _Pack(len(lanes))

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values, pack), align=8)

    return (pack(array, index, lanes), emit) if _holds_packs(array) else None


@intrinsic
def put(typing: Any, array: Any, index: Any, pack: Any) -> Any:
    """Store a pack at this index. Nothing checks the index."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values, pack), align=8)
        return context.get_dummy_value()

    return (types.none(array, index, pack), emit) if _holds_packs(array) else None


@intrinsic
def _absolute(typing: Any, pack: Any) -> Any:
    """Return the magnitude in each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(pack.vector, [pack.vector])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{pack.width}f64")
        return builder.call(function, values)

    return pack(pack), emit


# Numba compares the annotations of a function with those of its implementation, unless it is told not to.
@overload(abs, strict=False)
def _abs(x: Any) -> Any:
    return (lambda x: _absolute(x)) if isinstance(x, _Pack) else None


def _define(instruction: str, *operators: Callable[..., Any]) -> None:
    """Let Python's operators stand for an LLVM instruction on two packs, or on a pack and a number."""

    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        pack = a if isinstance(a, _Pack) else b

        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            operands = [_as_pack(context, builder, *pair, pack) for pair in zip(values, (a, b), strict=True)]
            return getattr(builder, instruction)(*operands, flags=_FLAGS)

        return pack(a, b), emit

    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if isinstance(a, _Pack) or isinstance(b, _Pack) else None

    for each in operators:
        overload(each, strict=False)(choose)


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)


def per_solution(pairs: np.ndarray) -> Lanes:
    """Return the lanes in which a pack holds the states, or the adjoints, at one unknown."""
    return (0,) * pairs.shape[2]


def per_vector(pairs: np.ndarray) -> Lanes:
    """Return the lanes in which a pack holds all that belongs to one unknown."""
    return (0,) * (2 * pairs.shape[2])


@kernel
def _dots(lanes: Lanes, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    total = zero(lanes)
    for i in range(len(first)):
        total += get(first, i, lanes) * get(second, i, lanes)
    result = np.empty(first.shape[1:])
    put(result, 0, total)
    return result


def dots(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the dot products of two arrays of pairs, as [state or adjoint, solution]."""
    return _dots(per_vector(first), first, second)


@kernel
def _add_multiple(lanes: Lanes, pairs: np.ndarray, factors: np.ndarray, other: np.ndarray) -> None:
    factor = get(factors, 0, lanes)
    for i in range(len(pairs)):
        put(pairs, i, get(pairs, i, lanes) + factor * get(other, i, lanes))


def add_multiple(pairs: np.ndarray, factors: np.ndarray, other: np.ndarray) -> None:
    """Add `other` to `pairs` in place, with one factor per solution."""
    _add_multiple(per_vector(pairs), pairs, np.array([factors, factors]), other)


@kernel
def _multiply(lanes: Lanes, pairs: np.ndarray, factors: np.ndarray) -> None:
    factor = get(factors, 0, lanes)
    for i in range(len(pairs)):
        put(pairs, i, factor * get(pairs, i, lanes))


def multiply(pairs: np.ndarray, factors: np.ndarray) -> None:
    """Scale pairs in place, with one factor per solution."""
    _multiply(per_vector(pairs), pairs, np.array([factors, factors]))
