"""Notices, from a file as a whole, that its writer had another convention than its tags."""

from __future__ import annotations

import numpy as np

from rcd_ros.formats.g2o.layouts import G2O_ORDER, PLANE, TORO_ORDER
from rcd_ros.formats.g2o.scanner import Table
from rcd_ros.geometry.quaternions import angles, inverses, products
from rcd_ros.graph.records import Edges, Poses
from rcd_ros.runtime.jit import Array

_ORDERS: dict[tuple[int, ...], str] = {
    G2O_ORDER: "g2o's order (xx xy xt yy yt tt)",
    TORO_ORDER: "TORO's order (xx xy yy tt xt yt)",
}
_SAMPLE = 2000  # edges
_FAR_BETTER = 5.0  # times
_ROUNDING = 1e-3  # radians that printed numbers may miss by


def settle_orders(tables: list[Table]) -> list[str]:
    """Reorder the matrices of a planar tag where more lines make sense in the other order."""
    planar = [table for table in tables if table.layout.group is PLANE and table.tails.size]
    warnings = []
    for layout in dict.fromkeys(table.layout for table in planar):
        own = [table for table in planar if table.layout == layout]
        sound = {order: sum(_definite(t.tails[:, order]) for t in own) for order in _ORDERS}
        best = max(sound, key=sound.__getitem__)
        if sound[best] > sound[layout.order]:
            for table in own:
                table.tails[:, layout.order] = table.tails[:, best]
            kind = "covariance" if layout.covariance else "information"
            warnings.append(
                f"the {kind} of the {layout.tag} lines is in {_ORDERS[best]} although the tag "
                "has the other, and is read so"
            )
    return warnings


def _definite(triangles: Array) -> int:
    xx, xy, xt, yy, yt, tt = triangles.T
    with np.errstate(all="ignore"):
        minor = xx * yy - xy * xy
        determinant = minor * tt + 2 * xy * xt * yt - xx * yt * yt - yy * xt * xt
        return int(np.count_nonzero((xx > 0) & (minor > 0) & (determinant > 0)))


def other_convention(edges: Edges, poses: Poses) -> list[str]:
    """A warning if the edges fit the vertices far better in another. Both list ids alike."""
    posed = np.flatnonzero(edges.pairs.max(axis=1, initial=0) < len(poses))
    if not len(posed):
        return []
    sample = posed[:: 1 + len(posed) // _SAMPLE]
    i, j = (poses.rows[ends, 3:] for ends in edges.pairs[sample].T)
    back = inverses(edges.quaternions_xyzw[sample])
    meanings = {
        "": products(inverses(i), j),
        "reversed, as R_j^T R_i": products(inverses(j), i),
        "as R_j R_i^T, for rotations from world to body": products(j, inverses(i)),
        "as R_i R_j^T, for rotations from world to body": products(i, inverses(j)),
    }
    misses = {name: angles(products(back, turns)) for name, turns in meanings.items()}
    # False closures spoil the mean. The median is blind where most edges fit in both.
    for typical in (np.mean, np.median):
        fits = {name: float(typical(values)) for name, values in misses.items()}
        good = [name for name in fits if _FAR_BETTER * fits[name] + _ROUNDING < fits[""]]
        if good:
            best = min(good, key=lambda name: round(fits[name], 9))
            return [
                f"the edges fit the vertices far better in another convention, {best}: they miss "
                f"by {np.degrees(fits[best]):.2f} deg, against {np.degrees(fits['']):.2f} deg as "
                "R_i^T R_j, which is how they are read"
            ]
    return []
