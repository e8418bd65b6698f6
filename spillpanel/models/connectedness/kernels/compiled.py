"""How kernels are compiled, and blocks of numbers that stay in vector registers. Needs numba.

The solver's loops are a few dozen numbers long, and LLVM's own vectoriser spends most of such a
loop on its preamble and remainder. So rows are padded, and handled a whole block at a time. The
blocks are LLVM's generic vectors, which compile for any processor.

numba renews a cached kernel when the kernel's own file changes: after editing a routine or a block
operation, touch `elastic_net_path.py`.
"""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import extending
from numba.core import cgutils, types

BLOCK = 16
_VECTOR = ir.VectorType(ir.DoubleType(), BLOCK)
# Kernels allocate nothing, so they can do without reference counts, which cost more than a solve.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It releases the GIL, and is cached where possible."""
    try:
        return numba.njit(nogil=True, cache=True, **_OPTIONS)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(nogil=True, **_OPTIONS)(function)


def routine(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call."""
    options = {**_OPTIONS, "no_cpython_wrapper": True}
    return numba.njit(forceinline=True, **options)(function)


def _operation(function: Callable[..., Any]) -> Any:
    """Define an operation by its LLVM code. Kernels call it without the first argument."""
    return extending.intrinsic(function)


class _BlockType(types.Type):
    def __init__(self) -> None:
        super().__init__(name="spillpanel.Block")


@extending.register_model(_BlockType)
class _BlockModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _VECTOR)


_block = _BlockType()


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.bitcast(builder.gep(data, [values[1]]), _VECTOR.as_pointer())


def _repeated(builder: Any, number: Any) -> Any:
    first = builder.insert_element(_VECTOR(ir.Undefined), number, cgutils.int32_t(0))
    return builder.shuffle_vector(first, first, ir.VectorType(cgutils.int32_t, BLOCK)(None))


@_operation
def load(typing: Any, row: Any, start: Any) -> Any:
    """``row[start : start + BLOCK]`` of a contiguous row. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _block(row, types.intp), build


@_operation
def store(typing: Any, row: Any, start: Any, block: Any) -> Any:
    """``row[start : start + BLOCK] = block``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return types.none(row, types.intp, _block), build


@_operation
def filled(typing: Any, number: Any) -> Any:
    """A block of one number."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return _repeated(builder, values[0])

    return _block(types.float64), build


@_operation
def scaled(typing: Any, weight: Any, block: Any) -> Any:
    """``weight * block``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.fmul(_repeated(builder, values[0]), values[1])

    return _block(types.float64, _block), build


@_operation
def minus(typing: Any, total: Any, weight: Any, block: Any) -> Any:
    """``total - weight * block``, in one instruction where the processor has it."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        product = builder.fmul(_repeated(builder, values[1]), values[2], flags=["contract"])
        return builder.fsub(values[0], product, flags=["contract"])

    return _block(_block, types.float64, _block), build


@_operation
def outside(typing: Any, block: Any, limits: Any) -> Any:
    """One bit for each position, set where ``abs(block) > limits``."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        high = builder.fcmp_ordered(">", values[0], values[1])
        low = builder.fcmp_ordered(">", builder.fneg(values[0]), values[1])
        bits = builder.bitcast(builder.or_(high, low), ir.IntType(BLOCK))
        return builder.zext(bits, cgutils.intp_t)

    return types.intp(_block, _block), build


@_operation
def lowest_bit(typing: Any, bits: Any) -> Any:
    """The position of the lowest bit that is set."""

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], cgutils.false_bit)

    return types.intp(types.intp), build
