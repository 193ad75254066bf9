"""Products of dense blocks inside kernels, by the BLAS that scipy brings."""

from __future__ import annotations

from functools import cache
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from rcd_ros.runtime.jit import Array, inlined

# OpenBLAS does this many multiply-adds in the calling thread. For more it wakes threads that wait
# for each other, which on a busy machine takes far longer than the product.
TILE = 64**3
TILE_COLUMNS = 48
PLAIN, TRANSPOSED = ord("N"), ord("T")

Blas = tuple[int, Array, Array]  # The address of `dgemm`, and room for the numbers it points to.
Matrix = tuple[int, int]  # Stored by columns: the address, and the numbers from column to column.


@cache
def _dgemm() -> int:
    return int(get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


@intrinsic
def _call(_: Any, function: Any, addresses: Any) -> Any:
    """Call a C function that takes pointers alone. numba 0.55 cannot cache a call by ctypes."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[1])
        pointers = [builder.inttoptr(value, cgutils.voidptr_t) for value in values]
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(function, addresses), generate


def blas() -> Blas:
    """For one thread's `subtract_product`. As an argument, it puts no address in the cache."""
    # On a little-endian machine these integers suit a BLAS of 32 bits and one of 64 alike.
    return _dgemm(), np.empty(7, np.int64), np.empty(2)


@inlined
def address(array: Array, at: int) -> int:
    """Of one number in an array of eight-byte numbers."""
    return int(np.int64(array.ctypes.data) + 8 * np.int64(at))


@inlined
def subtract_product(
    blas: Blas, sizes: tuple[int, int, int], a: Matrix, keep: float, c: Matrix
) -> None:
    """`c = keep c - a b^T`, on and below the diagonal at least.

    `sizes` are the height and width of `c`, and the width of `a`. `b` is the top of `a`.
    """
    (dgemm, integers, floats), (height, width, depth) = blas, sizes
    i, f = address(integers, 0), address(floats, 0)
    integers[0], integers[1], integers[4] = PLAIN, TRANSPOSED, depth
    integers[5], integers[6], floats[0], floats[1] = a[1], c[1], -1.0, keep
    for column in range(0, width, TILE_COLUMNS):
        integers[3] = min(TILE_COLUMNS, width - column)
        rows = TILE // (integers[3] * depth) // 8 * 8
        for tile in range((height - column + rows - 1) // rows):
            row = column + tile * rows
            integers[2] = min(rows, height - row)
            left, right, out = a[0] + 8 * row, a[0] + 8 * column, c[0] + 8 * (row + column * c[1])
            factors = left, i + 40, right, i + 40
            pointers = (i, i + 8, i + 16, i + 24, i + 32, f) + factors + (f + 8, out, i + 48)
            _call(dgemm, pointers)  # type: ignore[call-arg]
