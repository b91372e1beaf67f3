"""One vector instruction, for loops that are too short for the compiler to vectorise."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

LANES = 4


def _add_lanes(_: Any, total: Any, to: Any, factor: Any, part: Any, start: Any) -> Any:
    """Do total.flat[to:to + 4] += factor * part.flat[start:start + 4], without checking bounds."""
    if not all(array.layout == "C" and array.dtype == types.float64 for array in (total, part)):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector = ir.VectorType(ir.DoubleType(), LANES)

        def address(array: int, index: int) -> Any:
            array_type = context.make_array(signature.args[array])
            data = array_type(context, builder, arguments[array]).data
            return builder.bitcast(builder.gep(data, [arguments[index]]), vector.as_pointer())

        factors = ir.Constant(vector, None)
        for lane in range(LANES):
            factors = builder.insert_element(factors, arguments[2], ir.IntType(32)(lane))
        product = builder.fmul(factors, builder.load(address(3, 4), align=8))
        target = address(0, 1)
        builder.store(builder.fadd(builder.load(target, align=8), product), target, align=8)

    return types.void(total, types.intp, types.float64, part, types.intp), generate


add_lanes: Any = intrinsic(_add_lanes)
