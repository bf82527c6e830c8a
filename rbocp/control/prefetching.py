"""Ask the processor for memory ahead of its use.

On a large mesh, the tree's kernels jump through arrays that are far larger than the cache, and would spend
most of their time waiting. They know from a list where they will go next.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from rbocp.control.jit import inline

_LINE_BYTES = 64
# Beyond this, the processor has noticed that a row is read from end to end.
_MOST_BYTES = 512


@intrinsic
def _fetch(typing: Any, array: Any, offset: Any) -> Any:
    """Fetch the line that lies so many bytes into an array. An address outside it does no harm."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        byte, integer = ir.IntType(8).as_pointer(), ir.IntType(32)
        data = context.make_array(signature.args[0])(context, builder, values[0]).data
        kind = ir.FunctionType(ir.VoidType(), [byte, integer, integer, integer])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch")
        # The three flags ask for data, to be read, in all levels of the cache.
        builder.call(
            function, [builder.gep(builder.bitcast(data, byte), [values[1]]), *map(integer, (0, 3, 1))]
        )
        return context.get_dummy_value()

    return types.none(array, types.intp), emit


@inline
def prefetch(array: np.ndarray, first: int, count: int) -> None:
    """Fetch the start of so many rows of an array."""
    start = np.intp(first) * array.strides[0]
    stop = start + min(count * array.strides[0], _MOST_BYTES) + _LINE_BYTES - 1
    while start < stop:
        _fetch(array, start)
        start += _LINE_BYTES
