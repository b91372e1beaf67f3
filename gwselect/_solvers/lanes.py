"""Operations on the few numbers of one knot, written out as vector instructions.

A compiler vectorises a loop for long arrays, and its set-up would take longer than these loops do.
Here a run of numbers is taken eight at a time, and what is left as four, two and one. Arrays must
be C-contiguous and of float64, and no bounds are checked.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

LANES = 8
PARENTS = 8
_POINTER = types.CPointer(types.float64)


class _Code:
    """Writes LLVM's instructions. `vector` is the type of the numbers that are taken at a time."""

    def __init__(self, builder: Any) -> None:
        self.builder, self.vector = builder, ir.VectorType(ir.DoubleType(), LANES)
        # Unrolling and vectorising these loops once more would slow the code, and its compiling.
        builder.function.attributes.add("optsize")

    def along(self, size: Any, body: Callable[[Any], None]) -> None:
        """Write body(start) for each piece of a run of `size` numbers."""
        builder, number = self.builder, size.type
        whole = builder.and_(size, number(-LANES))
        self.vector = ir.VectorType(ir.DoubleType(), LANES)
        with cgutils.for_range_slice(builder, number(0), whole, number(LANES)) as (start, _):
            body(start)
        for width in 4, 2, 1:
            self.vector = ir.VectorType(ir.DoubleType(), width)
            with builder.if_then(cgutils.is_true(builder, builder.and_(size, number(width)))):
                body(builder.and_(size, number(-2 * width)))

    def row(self, pointer: Any, index: Any, width: Any) -> Any:
        return self.builder.gep(pointer, [self.builder.mul(index, width)])

    def _address(self, pointer: Any, start: Any) -> Any:
        return self.builder.bitcast(self.builder.gep(pointer, [start]), self.vector.as_pointer())

    def load(self, pointer: Any, start: Any) -> Any:
        return self.builder.load(self._address(pointer, start), align=8)

    def store(self, values: Any, pointer: Any, start: Any) -> None:
        self.builder.store(values, self._address(pointer, start), align=8)

    def repeated(self, value: Any) -> Any:
        first = self.builder.insert_element(self.vector(None), value, ir.IntType(32)(0))
        zeros = ir.VectorType(ir.IntType(32), self.vector.count)(None)
        return self.builder.shuffle_vector(first, first, zeros)

    def plus(self, total: Any, factor: Any, values: Any) -> Any:
        return self.builder.fadd(total, self.builder.fmul(factor, values))

    def parents(self, numbers: Any, weights: Any, values: Any, size: Any) -> list[tuple[Any, Any]]:
        """Return the weight of each of a child's parents, and where its values are."""
        builder, found = self.builder, []
        for slot in map(size.type, range(PARENTS)):
            number = builder.zext(builder.load(builder.gep(numbers, [slot])), size.type)
            found.append(
                (builder.load(builder.gep(weights, [slot])), self.row(values, number, size))
            )
        return found


def _at(_: Any, array: Any, index: Any) -> Any:
    """Return a pointer to array[index], which is what the other operations take."""
    if array.layout != "C":
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        fields, offset = context.make_array(array)(context, builder, arguments[0]), arguments[1]
        for extent in cgutils.unpack_tuple(builder, fields.shape)[1:]:
            offset = builder.mul(offset, extent)
        return builder.gep(fields.data, [offset])

    return types.CPointer(array.dtype)(array, types.intp), generate


def _stack(_: Any) -> Any:
    """Return a pointer to room for up to `PARENTS` numbers, which costs no allocation."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), PARENTS)

    return _POINTER(), generate


def _gather(_: Any, out: Any, parents: Any, weights: Any, values: Any, size: Any) -> Any:
    """Write out = Σ weight × values[parent], where a knot has `size` values."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(builder)
        sources = code.parents(*arguments[1:])

        def body(start: Any) -> None:
            total = code.vector(None)
            for weight, source in sources:
                total = code.plus(total, code.repeated(weight), code.load(source, start))
            code.store(total, arguments[0], start)

        code.along(arguments[-1], body)

    return types.void(_POINTER, parents, _POINTER, _POINTER, types.intp), generate


def _scatter(_: Any, own: Any, parents: Any, weights: Any, values: Any, size: Any) -> Any:
    """The transpose of `gather`: add weight × own to each values[parent]."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code = _Code(builder)
        targets = code.parents(*arguments[1:])

        def body(start: Any) -> None:
            own = code.load(arguments[0], start)
            for weight, target in targets:
                total = code.plus(code.load(target, start), code.repeated(weight), own)
                code.store(total, target, start)

        code.along(arguments[-1], body)

    return types.void(_POINTER, parents, _POINTER, _POINTER, types.intp), generate


def _add_scaled(_: Any, out: Any, first: Any, factors: Any, second: Any, p: Any, m: Any) -> Any:
    """Write out = first + diag(factors) @ second, for matrices of p rows and m columns."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (out, first, factors, second, p, m) = _Code(builder), arguments

        def write(factor: Any, at: Any) -> None:
            code.store(code.plus(code.load(first, at), factor, code.load(second, at)), out, at)

        with builder.if_else(builder.icmp_signed("==", m, m.type(1))) as (one_column, several):
            with one_column:
                code.along(p, lambda start: write(code.load(factors, start), start))
            with several, cgutils.for_range(builder, p) as loop:
                factor = builder.load(builder.gep(factors, [loop.index]))
                row = builder.mul(loop.index, m)
                code.along(m, lambda start: write(code.repeated(factor), builder.add(row, start)))

    return types.void(*[_POINTER] * 4, types.intp, types.intp), generate


def _add_matmul(_: Any, out: Any, first: Any, left: Any, right: Any, shape: Any) -> Any:
    """Write out = first + left @ right. `shape` is left's, followed by right's width."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        code, (out, first, left, right, shape) = _Code(builder), arguments
        rows, inner, columns = cgutils.unpack_tuple(builder, shape)
        with cgutils.for_range(builder, rows) as loop:
            factors, row = code.row(left, loop.index, inner), builder.mul(loop.index, columns)

            def body(start: Any) -> None:
                at = builder.add(row, start)
                total = cgutils.alloca_once_value(builder, code.load(first, at))
                with cgutils.for_range(builder, inner) as each:
                    factor = code.repeated(builder.load(builder.gep(factors, [each.index])))
                    values = code.load(code.row(right, each.index, columns), start)
                    builder.store(code.plus(builder.load(total), factor, values), total)
                code.store(builder.load(total), out, at)

            code.along(columns, body)

    return types.void(*[_POINTER] * 4, types.UniTuple(types.intp, 3)), generate


at: Any = intrinsic(_at)
stack: Any = intrinsic(_stack)
gather: Any = intrinsic(_gather)
scatter: Any = intrinsic(_scatter)
add_scaled: Any = intrinsic(_add_scaled)
add_matmul: Any = intrinsic(_add_matmul)
