"""The kernels of the block factor: left-looking Cholesky by panels, and its triangular solves.

**Layout.** A panel (see `panels`) of `height` by `width` nodes is a dense matrix of `3 height` by
`3 width` numbers, stored by columns in `values`. Its number `(r, c)` is at `base + r + c stride`,
with `base = 9 offset[p]` and `stride = 3 height`. What lies above the diagonal is not used. Each
number on the diagonal of `L` is stored as its reciprocal, so that the solves only multiply.

**Method.** Each panel in turn is the *target*. It gets the matrix's own entries, loses the products
of the earlier panels that have rows in its columns, and is then factored as a dense matrix.
`row_offset[i]` says how many numbers down the target the row `i` begins.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rcd_ros.geometry.quaternions import load, matrix
from rcd_ros.graph.network import Links, Signed
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.sparse.blas import Blas, address, subtract_product
from rcd_ros.sparse.panels import Panels, extent
from rcd_ros.sparse.waiting import END_OF_LIST, ENTRY, FIRST_WAITING, NEXT_WAITING, wait_for

SLICE = 1_000_000  # Block products between pauses.
NOT_POSITIVE_DEFINITE = -1  # Returned in place of the next panel.

Block = tuple[float, float, float, float, float, float, float, float, float]  # 3x3, row by row.
Place = tuple[int, int]  # Where a matrix begins in `values`, and its stride.
# `begin, below, end`: the places in `rows` of an earlier panel's rows that update the target.
# Those before `below` are the target's own columns, and the others lie below them.
RowRange = tuple[int, int, int]
Unsigned: Any = np.uint64  # A factor may have more numbers than an `Index` can count.


@inlined
def coupling(errors: Array, first_gravity_edge: int, edge: int) -> Block:
    """The edge's residual rotation `E`. For a gravity edge it is `E z z^T`: the last column."""
    e = matrix(load(errors, edge))
    if edge < first_gravity_edge:
        return e
    return 0.0, 0.0, e[2], 0.0, 0.0, e[5], 0.0, 0.0, e[8]


@inlined
def _edge_block(errors: Array, first_gravity_edge: int, blocks: Array, edge: int) -> Block:
    """The edge's `E`: its row of the (m, 9) `blocks` if there are any, and else its `coupling`."""
    if len(blocks) == 0:
        return coupling(errors, first_gravity_edge, edge)
    b = blocks[edge]
    return b[0], b[1], b[2], b[3], b[4], b[5], b[6], b[7], b[8]


@inlined
def _load_three(values: Array, at: int) -> tuple[float, float, float]:
    return values[Unsigned(at)], values[Unsigned(at + 1)], values[Unsigned(at + 2)]


@inlined
def _store_three(values: Array, at: int, x: float, y: float, z: float) -> None:
    values[Unsigned(at)], values[Unsigned(at + 1)], values[Unsigned(at + 2)] = x, y, z


@inlined
def _add_three(values: Array, at: int, x: float, y: float, z: float) -> None:
    r, s, t = _load_three(values, at)
    _store_three(values, at, r + x, s + y, t + z)


@inlined
def _load_block(values: Array, at: int, stride: int) -> Block:
    """The block whose top left number is at `at`."""
    a = _load_three(values, at)
    b = _load_three(values, at + stride)
    c = _load_three(values, at + 2 * stride)
    return a[0], b[0], c[0], a[1], b[1], c[1], a[2], b[2], c[2]


@inlined
def _subtract_image(values: Array, at: int, a: Block, x: float, y: float, z: float) -> None:
    """`values[at : at + 3] -= a (x, y, z)`."""
    r, s, t = _load_three(values, at)
    r, s, t = r - a[0] * x, s - a[3] * x, t - a[6] * x
    r, s, t = r - a[1] * y, s - a[4] * y, t - a[7] * y
    _store_three(values, at, r - a[2] * z, s - a[5] * z, t - a[8] * z)


@inlined
def _assemble(
    links: Links, errors: Array, first_gravity_edge: int, blocks: Array, diagonal: Array,
    panels: Panels, p: int, row_offset: Array, values: Array,
) -> None:  # fmt: skip
    """Make panel `p` the target: set `row_offset`, and write the matrix's own entries to it."""
    ends, _, weights, start, degree, halves = links
    first, width, top, bottom = extent(panels, p)
    base, stride = 9 * panels.offset[p], 3 * (bottom - top)
    for at in range(top, bottom):
        row_offset[panels.rows[at]] = 3 * (at - top)
    for at in range(base, base + 3 * width * stride):
        values[Unsigned(at)] = 0.0
    for k in range(first, first + width):
        node = panels.order[k]
        column_at = base + row_offset[k] * stride
        for axis in range(3):
            x, y, z = diagonal[node, 0, axis], diagonal[node, 1, axis], diagonal[node, 2, axis]
            _store_three(values, column_at + row_offset[k] + axis * stride, x, y, z)
        for at in range(start[node], start[node] + degree[node]):
            half = halves[at]
            row = panels.position[ends[half ^ 1]]
            if row > k:
                e = _edge_block(errors, first_gravity_edge, blocks, half >> 1)
                w = weights[half >> 1]
                node_is_source = half & 1 == 0
                if node_is_source:  # Then this is the block `(j, i)`, which has the transpose.
                    e = e[0], e[3], e[6], e[1], e[4], e[7], e[2], e[5], e[8]
                block_at = column_at + row_offset[row]
                _add_three(values, block_at, -w * e[0], -w * e[3], -w * e[6])
                _add_three(values, block_at + stride, -w * e[1], -w * e[4], -w * e[7])
                _add_three(values, block_at + 2 * stride, -w * e[2], -w * e[5], -w * e[8])


@inlined
def _update_by_column(
    values: Array, rows: Array, row_offset: Array, row_range: RowRange, source: Place, target: Place
) -> None:
    """`target_ij -= L_i L_j^T`, for the blocks `L_i` of an earlier panel that is one node wide.

    `source` is the place of its block in row `begin`. Thin graphs have mostly such panels, and a
    call to BLAS would cost more than their products.
    """
    begin, below, end = row_range
    source_at, source_stride = source
    base, stride = target
    for j in range(begin, below):
        column_at = base + row_offset[rows[j]] * stride
        l_j = _load_block(values, source_at + 3 * (j - begin), source_stride)
        for i in range(j, end):
            block_at = column_at + row_offset[rows[Unsigned(i)]]
            l_i = _load_block(values, source_at + 3 * (i - begin), source_stride)
            _subtract_image(values, block_at, l_i, l_j[0], l_j[1], l_j[2])
            _subtract_image(values, block_at + stride, l_i, l_j[3], l_j[4], l_j[5])
            _subtract_image(values, block_at + 2 * stride, l_i, l_j[6], l_j[7], l_j[8])


@inlined
def _scatter(
    values: Array, rows: Array, row_offset: Array, row_range: RowRange, update: Array, target: Place
) -> None:
    """Add `update` to the target, each block in the row and column where it belongs.

    `update` is dense and stored by columns: `end - begin` blocks high, and `below - begin` wide.
    """
    begin, below, end = row_range
    base, stride = target
    update_stride = 3 * (end - begin)
    for j in range(begin, below):
        column_at = base + row_offset[rows[j]] * stride
        update_at = 3 * (j - begin) * update_stride
        for i in range(j, end):
            block_at = column_at + row_offset[rows[Unsigned(i)]]
            for axis in range(3):
                x, y, z = _load_three(update, update_at + axis * update_stride + 3 * (i - begin))
                _add_three(values, block_at + axis * stride, x, y, z)


@inlined
def _factor_column(values: Array, corner: int, stride: int, height: int) -> bool:
    """Finish one node's column, which has had all its updates. False if a pivot is not positive.

    Its diagonal block begins at `corner`, and it is `height` numbers high from there:
        L_kk = cholesky(M_kk),    L_ik = M_ik L_kk^-T
    """
    m = _load_block(values, corner, stride)
    # `r0` to `r2` are the reciprocals of the diagonal. Unlike math's, numpy's root never raises.
    r0 = 1.0 / np.sqrt(m[0])
    l10, l20 = m[3] * r0, m[6] * r0
    r1 = 1.0 / np.sqrt(m[4] - l10 * l10)
    l21 = (m[7] - l20 * l10) * r1
    r2 = 1.0 / np.sqrt(m[8] - l20 * l20 - l21 * l21)
    _store_three(values, corner, r0, l10, l20)
    _store_three(values, corner + stride, 0.0, r1, l21)
    _store_three(values, corner + 2 * stride, 0.0, 0.0, r2)
    for at in range(corner + 3, corner + height):
        at0, at1, at2 = Unsigned(at), Unsigned(at + stride), Unsigned(at + 2 * stride)
        x = values[at0] * r0
        y = (values[at1] - x * l10) * r1
        z = (values[at2] - x * l20 - y * l21) * r2
        values[at0], values[at1], values[at2] = x, y, z
    return math.isfinite(r0 + r1 + r2)  # A negative pivot gave NaN, and a zero one infinity.


@kernel
def factor(
    links: Links, errors: Array, first_gravity_edge: int, blocks: Array, diagonal: Array,
    panels: Panels, values: Array, waiting: Array, row_offset: Array, blas: Blas, update: Array,
    persist: bool, p: int,
) -> int:  # fmt: skip
    """Factor one slice from panel `p` on. Returns the next panel, or `NOT_POSITIVE_DEFINITE`.

    With `M` the matrix, each block column `k` is `M_ik - sum_{j < k} L_ij L_kj^T`, and is then
    finished by `_factor_column`. `diagonal` is (n, 3, 3) by node. `row_offset` (n,) and `update`
    are scratch. With `persist` it goes on past a bad pivot, whose NaN spoils only its component.
    """
    rows, panel_of = panels.rows, panels.panel_of
    work = 0
    while p < len(waiting) and work < SLICE:
        _assemble(
            links, errors, first_gravity_edge, blocks, diagonal, panels, p, row_offset, values
        )
        first, width, top, bottom = extent(panels, p)
        base, stride = 9 * panels.offset[p], 3 * (bottom - top)

        # Subtract the product of each earlier panel that has rows in these columns.
        earlier = Signed(waiting[p, FIRST_WAITING])
        while earlier != END_OF_LIST:
            next_earlier = Signed(waiting[earlier, NEXT_WAITING])
            _, earlier_width, earlier_top, end = extent(panels, earlier)
            begin = Signed(waiting[earlier, ENTRY])
            below = begin + 1
            while below < end and rows[below] < first + width:
                below += 1
            row_range = begin, below, end
            source_at = 9 * panels.offset[earlier] + 3 * (begin - earlier_top)
            source_stride = 3 * (end - earlier_top)
            if earlier_width == 1:
                source = source_at, source_stride
                _update_by_column(values, rows, row_offset, row_range, source, (base, stride))
            else:
                update_height = 3 * (end - begin)
                sizes = update_height, 3 * (below - begin), 3 * earlier_width
                source = address(values, source_at), source_stride
                subtract_product(blas, sizes, source, 0.0, (address(update, 0), update_height))
                _scatter(values, rows, row_offset, row_range, update, (base, stride))
            work += (end - begin) * (below - begin) * earlier_width
            if below < end:
                wait_for(waiting, panel_of[rows[below]], earlier, below)
            earlier = next_earlier

        # Factor the panel by recursive halving, written as a loop: each column `k > 0` begins the
        # right half of one run of columns, whose finished left half now updates it in one product.
        for k in range(width):
            corner = base + 3 * k * (stride + 1)
            height = stride - 3 * k
            if k > 0:
                half_width = k & -k  # The largest power of two that divides `k`.
                left_half = address(values, corner - 3 * half_width * stride), stride
                sizes = height, 3 * min(half_width, width - k), 3 * half_width
                subtract_product(blas, sizes, left_half, 1.0, (address(values, corner), stride))
            is_positive = _factor_column(values, corner, stride, height)
            if not is_positive and not persist:
                return NOT_POSITIVE_DEFINITE
        if top + width < bottom:
            wait_for(waiting, panel_of[rows[top + width]], p, top + width)
        p += 1
        work += 20
    return p


@kernel
def forward(panels: Panels, values: Array, x: Array) -> None:
    """`x = L^-1 x`, for `x` (n, 3, p) by column.

    From the first column on:  `x_k = L_kk^-1 x_k`,  and then  `x_i -= L_ik x_k`  for its rows.
    """
    for panel in range(len(panels.first) - 1):
        first, width, top, bottom = extent(panels, panel)
        base, stride = 9 * panels.offset[panel], 3 * (bottom - top)
        for own in range(width):
            k = first + own
            origin = base + 3 * own * stride - 3 * top  # `rows[at]` has its block 3 `at` further.
            d = _load_block(values, origin + 3 * (top + own), stride)  # `L_kk`
            for c in range(x.shape[2]):
                u = x[k, 0, c] * d[0]
                v = (x[k, 1, c] - d[3] * u) * d[4]
                w = (x[k, 2, c] - d[6] * u - d[7] * v) * d[8]
                x[k, 0, c], x[k, 1, c], x[k, 2, c] = u, v, w
                for at in range(top + own + 1, bottom):
                    row = panels.rows[Unsigned(at)]
                    b = _load_block(values, origin + 3 * at, stride)
                    x[row, 0, c] -= b[0] * u + b[1] * v + b[2] * w
                    x[row, 1, c] -= b[3] * u + b[4] * v + b[5] * w
                    x[row, 2, c] -= b[6] * u + b[7] * v + b[8] * w


@kernel
def backward(panels: Panels, values: Array, x: Array) -> None:
    """`x = L^-T x`, for `x` (n, 3, p) by column.

    From the last column down:  `x_k = L_kk^-T (x_k - sum_i L_ik^T x_i)`
    """
    for panel in range(len(panels.first) - 2, -1, -1):
        first, width, top, bottom = extent(panels, panel)
        base, stride = 9 * panels.offset[panel], 3 * (bottom - top)
        for own in range(width - 1, -1, -1):
            k = first + own
            origin = base + 3 * own * stride - 3 * top  # `rows[at]` has its block 3 `at` further.
            d = _load_block(values, origin + 3 * (top + own), stride)  # `L_kk`
            for c in range(x.shape[2]):
                u, v, w = x[k, 0, c], x[k, 1, c], x[k, 2, c]
                for at in range(top + own + 1, bottom):
                    row = panels.rows[Unsigned(at)]
                    b = _load_block(values, origin + 3 * at, stride)
                    r, s, t = x[row, 0, c], x[row, 1, c], x[row, 2, c]
                    u -= b[0] * r + b[3] * s + b[6] * t
                    v -= b[1] * r + b[4] * s + b[7] * t
                    w -= b[2] * r + b[5] * s + b[8] * t
                w *= d[8]
                v = (v - d[7] * w) * d[4]
                u = (u - d[3] * v - d[6] * w) * d[0]
                x[k, 0, c], x[k, 1, c], x[k, 2, c] = u, v, w
