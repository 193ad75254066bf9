"""The information matrices that weigh whole poses, and the axes that they leave unmeasured.

Matrices here are (k, 6, 6) with translation first, or their (k, 3, 3) blocks. An axis with less
than `LEAST_INFORMATION` is *open*: it is not measured.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import EdgeBuilder
from rcd_ros.graph.pose_priors import LEAST_INFORMATION
from rcd_ros.graph.records import TRANSLATION_WEIGHT_COLUMN, WEIGHT_COLUMN
from rcd_ros.graph.snapshot import Snapshot
from rcd_ros.graph.weights import PLACEHOLDER_RATIO
from rcd_ros.runtime.jit import Array, kernel

TRANSLATION = slice(0, 3)
ROTATION = slice(3, 6)
TRANSLATION_BLOCK = noise.FULL.reshape(6, 6)[TRANSLATION, TRANSLATION]  # Places in a triangle.
_BOTH_WEIGHTS = [WEIGHT_COLUMN, TRANSLATION_WEIGHT_COLUMN]

# In a matrix that is scaled to a unit diagonal, a smaller eigenvalue is zero but for rounding.
_SINGULAR = 1e-10


class EdgeInformation(NamedTuple):
    """Of the m kept edges."""

    matrices: Array  # (m, 6, 6) positive semidefinite
    singular: Array  # (s,) the rows whose matrix gives some error no cost,
    unmeasured: Array  # (s, 6, 6) and the sum of `n n^T` over those errors `n`, of unit length.
    indefinite: Array  # The rows whose stated matrix had to be mended.


def edge_information(snapshot: Snapshot) -> EdgeInformation:
    """Each kept edge's own matrix, or else the one that its two weights stand for.

    An indefinite matrix is mended as in a written file: it loses its terms between translation and
    rotation, and a block that is still indefinite gives way to its weight.
    """
    kept = np.flatnonzero(snapshot.kept)
    weights = np.column_stack([snapshot.translation_weights[kept], snapshot.weights[kept]])
    if has_stated_noise(snapshot):
        stated = snapshot.stated_noise()
        triangles = stated.matrices[stated.matrix_of_edge[kept]]
    else:
        triangles = np.zeros((len(kept), noise.TRIANGLE_WIDTH))
    matrices = triangles.take(noise.FULL, axis=1).reshape(-1, 6, 6)
    unstated = ~triangles.any(axis=1)
    matrices[unstated] = weights[unstated].repeat(3, axis=1)[:, None] * np.eye(6)

    doubtful = _not_clearly_definite(matrices)
    indefinite = doubtful[_are_indefinite(matrices[doubtful])]
    matrices[indefinite] = _mended(matrices[indefinite], weights[indefinite])
    singular = doubtful[_not_clearly_definite(matrices[doubtful])]
    matrices[singular], unmeasured = _semidefinite_with_null_spaces(matrices[singular])
    return EdgeInformation(matrices, singular, unmeasured, indefinite)


def has_stated_noise(snapshot: Snapshot) -> bool:
    """Whether the snapshot has the input's matrices, and unit weights have not overruled them."""
    if snapshot.noise is None:
        return False
    if (snapshot.weights != 1.0).any() or (snapshot.translation_weights != 1.0).any():
        return True
    # Every weight is 1. The matrices count only if that is what they give themselves.
    stated = snapshot.noise
    reweighed = EdgeBuilder().edges(
        snapshot.ids,
        snapshot.pairs.astype(np.int64),
        np.hstack([snapshot.translations, snapshot.measured]),
        information=stated.matrices[stated.matrix_of_edge],
    )
    return bool(np.allclose(reweighed.edges.values[:, _BOTH_WEIGHTS], 1.0))


def best_translation_information(snapshot: Snapshot) -> Array:
    """For each kept edge, about the information on the best axis of its translation."""
    best = snapshot.translation_weights
    if has_stated_noise(snapshot):
        stated = snapshot.stated_noise()
        diagonals = stated.matrices[:, np.diag(TRANSLATION_BLOCK)]
        best = np.maximum(best, diagonals.max(axis=1)[stated.matrix_of_edge])
    return best[snapshot.kept]


class OpenAxes(NamedTuple):
    """The principal axes of those among some 3x3 blocks that have an open one."""

    rows: Array  # (k,) which blocks these are
    values: Array  # (k, 3) the information on each axis, least first
    axes: Array  # (k, 3, 3) as columns

    @staticmethod
    def of(blocks: Array) -> OpenAxes:
        """Eigenvectors are slow, so Sylvester's criterion first rules out most blocks."""
        (xx, xy, xz), (_, yy, yz), (_, _, zz) = blocks.transpose(1, 2, 0)
        xx, yy, zz = xx - LEAST_INFORMATION, yy - LEAST_INFORMATION, zz - LEAST_INFORMATION
        with np.errstate(over="ignore", invalid="ignore"):
            minor = xx * yy - xy * xy
            determinant = minor * zz + 2.0 * xy * xz * yz - xx * yz * yz - yy * xz * xz
        rows = np.flatnonzero((xx <= 0.0) | (minor <= 0.0) | (determinant <= 0.0))
        return OpenAxes(rows, *np.linalg.eigh(blocks[rows]))

    def placeholders(self) -> Array:
        """(k, 3) whether an axis is open while the block's best one is far better known."""
        best = self.values[:, 2:]
        return (self.values < LEAST_INFORMATION) & (PLACEHOLDER_RATIO * abs(self.values) < best)


def from_axes(values: Array, axes: Array) -> Array:
    """`V diag(values) V^T`, for (k, size) values and the (k, size, size) columns `V`."""
    return (axes * values[:, None, :]) @ axes.swapaxes(1, 2)


def _unit_diagonal(matrices: Array) -> tuple[Array, Array]:
    """`S^-1 M S^-1` and the diagonal of `S`, so that metres and radians can be compared."""
    diagonals = np.einsum("kii->ki", matrices)
    scales = np.sqrt(np.where(diagonals == 0.0, 1.0, abs(diagonals)))
    return np.einsum("kij,ki,kj->kij", matrices, 1.0 / scales, 1.0 / scales), scales


def _not_clearly_definite(matrices: Array) -> Array:
    """The rows of the matrices that are singular or indefinite."""
    is_doubtful = np.zeros(len(matrices), bool)
    _mark_small_pivots(np.ascontiguousarray(matrices), np.empty((6, 6)), is_doubtful)
    return np.flatnonzero(is_doubtful)


@kernel
def _mark_small_pivots(matrices: Array, reduced: Array, marks: Array) -> None:
    """Mark each (6, 6) matrix in which elimination leaves a pivot next to nothing of its entry.

    That is `M_ij -= M_ip M_pj / M_pp` for each pivot `p` in turn, in the scratch `reduced`.
    numpy's Cholesky factor fails for a whole array at once, and its eigenvalues take far longer.
    """
    for k in range(len(matrices)):
        for i in range(6):
            for j in range(6):
                reduced[i, j] = matrices[k, i, j]
        for p in range(6):
            if not reduced[p, p] > _SINGULAR * abs(matrices[k, p, p]):
                marks[k] = True
                break
            for i in range(p + 1, 6):
                multiple = reduced[p, i] / reduced[p, p]
                for j in range(i, 6):
                    reduced[i, j] -= multiple * reduced[p, j]


def _are_indefinite(matrices: Array) -> Array:
    rows, columns = np.triu_indices(matrices.shape[1])
    return noise.are_indefinite(matrices[:, rows, columns])


def _mended(matrices: Array, weights: Array) -> Array:
    """The two diagonal blocks alone, an indefinite one replaced by its column of `weights`."""
    mended = np.zeros_like(matrices)
    for part, weight in zip((TRANSLATION, ROTATION), weights.T, strict=True):
        blocks = matrices[:, part, part]
        replaced = _are_indefinite(blocks)[:, None, None]
        mended[:, part, part] = np.where(replaced, weight[:, None, None] * np.eye(3), blocks)
    return mended


def _semidefinite_with_null_spaces(matrices: Array) -> tuple[Array, Array]:
    """The matrices without the negative eigenvalues that rounding left, and `unmeasured`."""
    scaled, scales = _unit_diagonal(matrices)
    values, axes = np.linalg.eigh(scaled)
    negative_part = from_axes(np.minimum(values, 0.0), scales[:, :, None] * axes)
    errors = axes / scales[:, :, None]
    errors /= np.linalg.norm(errors, axis=1, keepdims=True)
    return matrices - negative_part, from_axes(np.where(values <= _SINGULAR, 1.0, 0.0), errors)
