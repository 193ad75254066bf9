"""Products of dense matrices inside kernels, by the `dgemm` of the BLAS that scipy brings.

`dgemm` is a Fortran routine. So it takes matrices stored by columns, and every argument by its
address, even a single number.
"""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

from rcd_ros.runtime.jit import Array, inlined

# OpenBLAS does this many multiply-adds in the calling thread. For more it wakes threads that wait
# for each other, which on a busy machine takes far longer than the product. So it is given tiles.
TILE_WORK = 64**3
TILE_COLUMNS = 48  # Narrower tiles compute less above the diagonal, and take more calls.
TILE_ROW_MULTIPLE = 8  # Fills the processor's vector registers.
BYTES = 8  # Of each number here, integer or float.

# The integer arguments of `dgemm`, by their names in BLAS, as places in an array.
TRANS_A = 0
TRANS_B = 1
M = 2  # The height of the result.
N = 3  # Its width.
K = 4  # The width of both factors.
LDA = 5  # The stride of both factors.
LDC = 6  # The stride of the result.
# The float arguments, likewise.
ALPHA = 0
BETA = 1

PLAIN = ord("N")
TRANSPOSED = ord("T")

Blas = tuple[int, Array, Array]  # The address of `dgemm`, and the arrays for those arguments.
Matrix = tuple[int, int]  # Its address, and its stride: the numbers from one column to the next.


@cache
def _dgemm_address() -> int:
    return int(get_cython_function_address("scipy.linalg.cython_blas", "dgemm"))


def blas() -> Blas:
    """For one thread's `subtract_product`. As an argument, it puts no address in the cache."""
    # On a little-endian machine these integers suit a BLAS of 32 bits and one of 64 alike.
    return _dgemm_address(), np.empty(LDC + 1, np.int64), np.empty(BETA + 1)


@intrinsic
def _call_from_kernel(_: Any, function: Any, addresses: Any) -> Any:
    """Call a C function that takes pointers alone. numba 0.55 cannot cache a call by ctypes."""

    def generate(context: Any, builder: Any, _: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[1])
        pointers = [builder.inttoptr(value, cgutils.voidptr_t) for value in values]
        kind = cgutils.ir.FunctionType(cgutils.ir.VoidType(), [cgutils.voidptr_t] * len(pointers))
        builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)
        return context.get_dummy_value()

    return types.none(function, addresses), generate


def _call_from_python(function: int, addresses: tuple[int, ...]) -> None:
    """The same, for kernels that run as plain Python."""
    prototype = ctypes.CFUNCTYPE(None, *(ctypes.c_void_p for _ in addresses))
    prototype(function)(*map(int, addresses))


_config: Any = numba.config
_call: Any = _call_from_python if _config.DISABLE_JIT else _call_from_kernel


@inlined
def address(array: Array, at: int) -> int:
    """Of `array[at]`."""
    return int(np.int64(array.ctypes.data) + BYTES * np.int64(at))


@inlined
def subtract_product(
    blas: Blas, sizes: tuple[int, int, int], a: Matrix, beta: float, c: Matrix
) -> None:
    """`c = beta c - a b^T`, on and below the diagonal at least.

    With `sizes = height, width, depth`, `c` is (height, width) and `a` is (height, depth).
    `b` is the first `width` rows of `a`.
    """
    dgemm, integers, floats = blas
    height, width, depth = sizes
    a_address, a_stride = a
    c_address, c_stride = c
    integers[TRANS_A], integers[TRANS_B] = PLAIN, TRANSPOSED
    integers[K] = depth
    integers[LDA], integers[LDC] = a_stride, c_stride
    floats[ALPHA], floats[BETA] = -1.0, beta
    integers_at, floats_at = address(integers, 0), address(floats, 0)
    for column in range(0, width, TILE_COLUMNS):
        integers[N] = min(TILE_COLUMNS, width - column)
        tile_rows = TILE_WORK // (integers[N] * depth) // TILE_ROW_MULTIPLE * TILE_ROW_MULTIPLE
        row = column
        while row < height:
            integers[M] = min(tile_rows, height - row)
            arguments = (
                integers_at + BYTES * TRANS_A, integers_at + BYTES * TRANS_B,
                integers_at + BYTES * M, integers_at + BYTES * N, integers_at + BYTES * K,
                floats_at + BYTES * ALPHA,
                a_address + BYTES * row, integers_at + BYTES * LDA,
                a_address + BYTES * column, integers_at + BYTES * LDA,
                floats_at + BYTES * BETA,
                c_address + BYTES * (row + column * c_stride), integers_at + BYTES * LDC,
            )  # fmt: skip
            _call(dgemm, arguments)
            row += tile_rows
