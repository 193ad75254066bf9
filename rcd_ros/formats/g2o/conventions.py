"""Notices, from a file as a whole, that its writer had another convention than its tags."""

from __future__ import annotations

import numpy as np

from rcd_ros.formats.g2o.layouts import G2O_ORDER, PLANE, TORO_ORDER, LineLayout
from rcd_ros.formats.g2o.tables import LineTable
from rcd_ros.geometry.quaternions import angles, inverses, products
from rcd_ros.graph.noise import are_indefinite
from rcd_ros.graph.records import Edges, Poses
from rcd_ros.runtime.jit import Array

_ORDERS: dict[tuple[int, ...], str] = {
    G2O_ORDER: "g2o's order (xx xy xt yy yt tt)",
    TORO_ORDER: "TORO's order (xx xy yy tt xt yt)",
}
_SAMPLE_SIZE = 2000  # Edges compared. A convention shows in most of them, so more only cost time.
# How many times better another convention must fit. Less would also warn of poor vertices.
_FAR_BETTER = 5.0
_ROUNDING = 1e-3  # radians that printed numbers may miss by
_TIE_DECIMALS = 9  # Fits that agree this far are a tie, which the first convention wins.


def settle_orders(tables: list[LineTable]) -> list[str]:
    """Reorder the matrices of a planar tag where more lines make sense in the other order.

    The tables are changed in place. Returns a warning for each such tag.
    """
    tables_of_layout: dict[LineLayout, list[LineTable]] = {}
    for table in tables:
        if table.layout.notation is PLANE and table.tails.size:
            tables_of_layout.setdefault(table.layout, []).append(table)
    warnings = []
    for layout, own_tables in tables_of_layout.items():
        definite = {order: _count_definite(own_tables, order) for order in _ORDERS}
        best = max(definite, key=definite.__getitem__)
        # A singular matrix makes sense too, and is no reason to doubt the tag.
        if best != layout.order and definite[best] > _count_valid(own_tables, layout.order):
            for table in own_tables:
                table.tails[:, layout.order] = table.tails[:, best]
            kind = "covariance" if layout.covariance else "information"
            warnings.append(
                f"the {kind} of the {layout.tag} lines is in {_ORDERS[best]} although the tag "
                "has the other, and is read so"
            )
    return warnings


def _count_definite(tables: list[LineTable], order: tuple[int, ...]) -> int:
    """How many 3x3 matrices are positive definite in this order, by Sylvester's criterion."""
    count = 0
    for table in tables:
        xx, xy, xt, yy, yt, tt = table.tails[:, order].T
        with np.errstate(all="ignore"):
            minor = xx * yy - xy * xy
            determinant = minor * tt + 2 * xy * xt * yt - xx * yt * yt - yy * xt * xt
            count += int(np.count_nonzero((xx > 0) & (minor > 0) & (determinant > 0)))
    return count


def _count_valid(tables: list[LineTable], order: tuple[int, ...]) -> int:
    """How many 3x3 matrices are positive definite or singular in this order."""
    return sum(int((~are_indefinite(table.tails[:, order])).sum()) for table in tables)


def other_convention(edges: Edges, poses: Poses) -> list[str]:
    """A warning if the edges fit the vertices far better as something other than `R_i^T R_j`.

    The ids of `poses` are the first of those of `edges`.
    """
    posed = np.flatnonzero(edges.pairs.max(axis=1, initial=0) < len(poses))
    if not len(posed):
        return []
    sample = posed[:: 1 + len(posed) // _SAMPLE_SIZE]
    r_i, r_j = (poses.rows[ends, 3:] for ends in edges.pairs[sample].T)
    inverse_measured = inverses(edges.quaternions_xyzw[sample])

    def residual_angles(first: Array, second: Array) -> Array:
        return angles(products(inverse_measured, products(first, second)))

    as_read = residual_angles(inverses(r_i), r_j)
    alternatives = {
        "reversed, as R_j^T R_i": residual_angles(inverses(r_j), r_i),
        "as R_j R_i^T, for rotations from world to body": residual_angles(r_j, inverses(r_i)),
        "as R_i R_j^T, for rotations from world to body": residual_angles(r_i, inverses(r_j)),
    }
    # False closures spoil the mean. The median is blind where most edges fit in both.
    for typical in (np.mean, np.median):
        our_miss = float(typical(as_read))
        misses = {name: float(typical(residuals)) for name, residuals in alternatives.items()}
        better = [name for name in misses if _FAR_BETTER * misses[name] + _ROUNDING < our_miss]
        if better:
            best = min(better, key=lambda name: round(misses[name], _TIE_DECIMALS))
            return [
                f"the edges fit the vertices far better in another convention, {best}: they miss "
                f"by {np.degrees(misses[best]):.2f} deg, against {np.degrees(our_miss):.2f} deg as "
                "R_i^T R_j, which is how they are read"
            ]
    return []
