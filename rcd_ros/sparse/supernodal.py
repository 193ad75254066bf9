"""The kernels of the block factor: left-looking Cholesky by panels, and its triangular solves.

A panel is stored by columns of numbers, `stride` apart. `slot` says how far down the panel in
hand each node's rows are. The factor's diagonal is kept inverted.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rcd_ros.geometry.quaternions import load, matrix
from rcd_ros.graph.network import Links, Signed
from rcd_ros.runtime.jit import Array, inlined, kernel
from rcd_ros.sparse.blas import Blas, address, subtract_product
from rcd_ros.sparse.panels import Panels, shape
from rcd_ros.sparse.pattern import ENTRY, FIRST_WAITING, NEXT_WAITING

SLICE = 1_000_000  # Block products between pauses.

Block = tuple[float, float, float, float, float, float, float, float, float]
Place = tuple[int, int]  # Where the numbers of a matrix begin, and its stride.
Span = tuple[int, int, int]  # The rows of an update: first, first below the target's own, end.
Unsigned: Any = np.uint64  # A factor may have more numbers than an `Index` can count.


@inlined
def coupling(errors: Array, whole: int, edge: int) -> Block:
    """The residual rotation, row by row. From edge `whole` on, its last column alone."""
    e = matrix(load(errors, edge))
    return e if edge < whole else (0.0, 0.0, e[2], 0.0, 0.0, e[5], 0.0, 0.0, e[8])


@inlined
def _three(v: Array, at: int) -> tuple[float, float, float]:
    return v[Unsigned(at)], v[Unsigned(at + 1)], v[Unsigned(at + 2)]


@inlined
def _block(v: Array, at: int, stride: int) -> Block:
    """Row by row."""
    a, b, c = _three(v, at), _three(v, at + stride), _three(v, at + 2 * stride)
    return a[0], b[0], c[0], a[1], b[1], c[1], a[2], b[2], c[2]


@inlined
def _store(v: Array, at: int, x: float, y: float, z: float) -> None:
    v[Unsigned(at)], v[Unsigned(at + 1)], v[Unsigned(at + 2)] = x, y, z


@inlined
def _add(v: Array, at: int, x: float, y: float, z: float) -> None:
    r, s, t = _three(v, at)
    _store(v, at, r + x, s + y, t + z)


@inlined
def _subtract(v: Array, at: int, a: Block, x: float, y: float, z: float) -> None:
    """Three numbers of `v` lose `a (x, y, z)`."""
    r, s, t = _three(v, at)
    r, s, t = r - a[0] * x, s - a[3] * x, t - a[6] * x
    r, s, t = r - a[1] * y, s - a[4] * y, t - a[7] * y
    _store(v, at, r - a[2] * z, s - a[5] * z, t - a[8] * z)


@inlined
def _assemble(
    links: Links, errors: Array, whole: int, diagonal: Array,
    panels: Panels, p: int, slot: Array, values: Array,
) -> None:  # fmt: skip
    """Write the matrix's own entries to panel `p`, and set `slot` for it."""
    ends, _, weights, start, degree, halves = links
    first, width, top, bottom = shape(panels, p)
    base, stride = 9 * panels.offset[p], 3 * (bottom - top)
    for at in range(top, bottom):
        slot[panels.rows[at]] = 3 * (at - top)
    for at in range(base, base + 3 * width * stride):
        values[Unsigned(at)] = 0.0
    for k in range(first, first + width):
        node, here = panels.order[k], base + slot[k] * stride
        for a in range(3):
            x, y, z = diagonal[node, 0, a], diagonal[node, 1, a], diagonal[node, 2, a]
            _store(values, here + slot[k] + a * stride, x, y, z)
        for at in range(start[node], start[node] + degree[node]):
            half = halves[at]
            row = panels.position[ends[half ^ 1]]
            if row > k:
                e, w = coupling(errors, whole, half >> 1), weights[half >> 1]
                if not half & 1:
                    e = e[0], e[3], e[6], e[1], e[4], e[7], e[2], e[5], e[8]
                _add(values, here + slot[row], -w * e[0], -w * e[3], -w * e[6])
                _add(values, here + slot[row] + stride, -w * e[1], -w * e[4], -w * e[7])
                _add(values, here + slot[row] + 2 * stride, -w * e[2], -w * e[5], -w * e[8])


@inlined
def _update_by_column(
    values: Array, rows: Array, slot: Array, span: Span, source: Place, target: Place
) -> None:
    (begin, inside, end), (origin, step), (base, stride) = span, source, target
    for j in range(begin, inside):
        here, e = base + slot[rows[j]] * stride, _block(values, origin + 3 * (j - begin), step)
        for i in range(j, end):
            to, f = here + slot[rows[Unsigned(i)]], _block(values, origin + 3 * (i - begin), step)
            _subtract(values, to, f, e[0], e[1], e[2])
            _subtract(values, to + stride, f, e[3], e[4], e[5])
            _subtract(values, to + 2 * stride, f, e[6], e[7], e[8])


@inlined
def _scatter(
    values: Array, rows: Array, slot: Array, span: Span, update: Array, target: Place
) -> None:
    (begin, inside, end), (base, stride) = span, target
    height = 3 * (end - begin)
    for j in range(begin, inside):
        here, there = base + slot[rows[j]] * stride, 3 * (j - begin) * height
        for i in range(j, end):
            to = here + slot[rows[Unsigned(i)]]
            for a in range(3):
                x, y, z = _three(update, there + a * height + 3 * (i - begin))
                _add(values, to + a * stride, x, y, z)


@inlined
def _eliminate(values: Array, here: int, stride: int, height: int) -> bool:
    """Factor the diagonal block at `here`, and divide the rows below. False if that fails."""
    p = _block(values, here, stride)
    a = 1.0 / math.sqrt(p[0])
    ba, ca = p[3] * a, p[6] * a
    b = 1.0 / math.sqrt(p[4] - ba * ba)
    cb = (p[7] - ca * ba) * b
    c = 1.0 / math.sqrt(p[8] - ca * ca - cb * cb)
    _store(values, here, a, ba, ca)
    _store(values, here + stride, 0.0, b, cb)
    _store(values, here + 2 * stride, 0.0, 0.0, c)
    for at in range(here + 3, here + height):
        i, j, k = Unsigned(at), Unsigned(at + stride), Unsigned(at + 2 * stride)
        x = values[i] * a
        y = (values[j] - x * ba) * b
        values[i], values[j], values[k] = x, y, (values[k] - x * ca - y * cb) * c
    return a + b + c < math.inf  # A pivot that is not positive gave NaN or infinity.


@inlined
def _wait(waiting: Array, owner: Array, rows: Array, p: int, entry: int, end: int) -> None:
    """Queue a finished panel for the panel that its `entry` will update, if it has one."""
    if entry < end:
        target = owner[rows[entry]]
        waiting[p, ENTRY], waiting[p, NEXT_WAITING] = entry, waiting[target, FIRST_WAITING]
        waiting[target, FIRST_WAITING] = p


@kernel
def factor(
    links: Links, errors: Array, whole: int, diagonal: Array, panels: Panels, values: Array,
    waiting: Array, slot: Array, blas: Blas, update: Array, persist: bool, p: int,
) -> int:  # fmt: skip
    """Factor one slice from panel `p` on. Returns the next, or -1 if not positive definite."""
    rows, work = panels.rows, 0
    while p < len(waiting) and work < SLICE:
        _assemble(links, errors, whole, diagonal, panels, p, slot, values)
        first, width, top, bottom = shape(panels, p)
        target = base, stride = 9 * panels.offset[p], 3 * (bottom - top)

        earlier = Signed(waiting[p, FIRST_WAITING])
        while earlier >= 0:
            following, begin = waiting[earlier, NEXT_WAITING], Signed(waiting[earlier, ENTRY])
            _, depth, head, end = shape(panels, earlier)
            inside = begin + 1
            while inside < end and rows[inside] < first + width:
                inside += 1
            origin, step = 9 * panels.offset[earlier] + 3 * (begin - head), 3 * (end - head)
            if depth == 1:
                _update_by_column(values, rows, slot, (begin, inside, end), (origin, step), target)
            else:
                sizes = 3 * (end - begin), 3 * (inside - begin), 3 * depth
                out = address(update, 0), sizes[0]
                subtract_product(blas, sizes, (address(values, origin), step), 0.0, out)
                _scatter(values, rows, slot, (begin, inside, end), update, target)
            work += (end - begin) * (inside - begin) * depth
            _wait(waiting, panels.owner, rows, earlier, inside, end)
            earlier = Signed(following)

        for k in range(width):
            here, height = base + 3 * k * (stride + 1), stride - 3 * k
            if k:  # Recursive halving as a loop: the left half ends here, and updates the right.
                half = k & -k
                left = address(values, here - 3 * half * stride), stride
                sizes = height, 3 * min(half, width - k), 3 * half
                subtract_product(blas, sizes, left, 1.0, (address(values, here), stride))
            if not _eliminate(values, here, stride, height) and not persist:
                return -1
        _wait(waiting, panels.owner, rows, p, top + width, bottom)
        p, work = p + 1, work + 20
    return p


@kernel
def forward(panels: Panels, values: Array, x: Array) -> None:
    for panel in range(len(panels.first) - 1):
        first, width, top, bottom = shape(panels, panel)
        base, stride = 9 * panels.offset[panel], 3 * (bottom - top)
        for own in range(width):
            k, here = first + own, base + 3 * own * stride - 3 * top
            p = _block(values, here + 3 * (top + own), stride)
            for c in range(x.shape[2]):
                u = x[k, 0, c] * p[0]
                v = (x[k, 1, c] - p[3] * u) * p[4]
                w = (x[k, 2, c] - p[6] * u - p[7] * v) * p[8]
                x[k, 0, c], x[k, 1, c], x[k, 2, c] = u, v, w
                for at in range(top + own + 1, bottom):
                    b, row = _block(values, here + 3 * at, stride), panels.rows[Unsigned(at)]
                    x[row, 0, c] -= b[0] * u + b[1] * v + b[2] * w
                    x[row, 1, c] -= b[3] * u + b[4] * v + b[5] * w
                    x[row, 2, c] -= b[6] * u + b[7] * v + b[8] * w


@kernel
def backward(panels: Panels, values: Array, x: Array) -> None:
    for panel in range(len(panels.first) - 2, -1, -1):
        first, width, top, bottom = shape(panels, panel)
        base, stride = 9 * panels.offset[panel], 3 * (bottom - top)
        for own in range(width - 1, -1, -1):
            k, here = first + own, base + 3 * own * stride - 3 * top
            p = _block(values, here + 3 * (top + own), stride)
            for c in range(x.shape[2]):
                u, v, w = x[k, 0, c], x[k, 1, c], x[k, 2, c]
                for at in range(top + own + 1, bottom):
                    b, row = _block(values, here + 3 * at, stride), panels.rows[Unsigned(at)]
                    r, s, t = x[row, 0, c], x[row, 1, c], x[row, 2, c]
                    u -= b[0] * r + b[3] * s + b[6] * t
                    v -= b[1] * r + b[4] * s + b[7] * t
                    w -= b[2] * r + b[5] * s + b[8] * t
                w *= p[8]
                v = (v - p[7] * w) * p[4]
                x[k, 0, c], x[k, 1, c], x[k, 2, c] = (u - p[3] * v - p[6] * w) * p[0], v, w
