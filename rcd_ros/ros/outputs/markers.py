"""The graph as RViz markers: edges coloured by residual, and rejected edges apart.

A message object for each point would be slow, but Marker's later fields depend on the ROS release,
so we cannot write all of its bytes ourselves. Instead rclpy serialises each marker with one
placeholder point and one colour, and we replace those two sequences in its bytes.
"""

from __future__ import annotations

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from rcd_ros.formats.cdr import writer
from rcd_ros.formats.cdr.stamps import split_nanoseconds
from rcd_ros.solver.poses.estimate import PoseEstimate

_GREEN_YELLOW_RED = np.array([[0.1, 0.7, 0.3, 1.0], [1.0, 0.85, 0.1, 1.0], [0.9, 0.1, 0.1, 1.0]])
_MAGENTA = np.array([0.9, 0.2, 0.9, 0.6])
_RED_OVER_MEDIAN = 5.0  # A residual of so many medians is red. Less would paint plain noise red.
_LEAST_RED_RESIDUAL = np.radians(1.0)  # so that a good graph is not painted red in parts
_LEAST_LINE_WIDTH = 0.01  # metres
_LINE_WIDTHS_PER_EXTENT = 500  # about two pixels, when the graph fills the window

_PLACEHOLDER_POINT = (-1.1e308, -1.2e308, -1.3e308)  # No UTF-8 text contains its bytes.


def graph_markers(stamp_ns: int, frame_id: str, estimate: PoseEstimate) -> bytes:
    """A `visualization_msgs/MarkerArray` with the namespaces `edges` and `rejected`."""
    sec, nanosec = split_nanoseconds(stamp_ns)
    header = Header(stamp=Time(sec=sec, nanosec=nanosec), frame_id=frame_id)
    snapshot = estimate.solution.snapshot
    kept_pairs = snapshot.pairs[snapshot.kept]
    rejected_pairs = snapshot.pairs[~snapshot.kept]
    groups = {
        "edges": (kept_pairs, _colours(estimate.solution.edge_residuals[snapshot.kept])),
        "rejected": (rejected_pairs, np.tile(_MAGENTA, (len(rejected_pairs), 1))),
    }
    width = _line_width(estimate.positions)
    markers = [_marker(header, name, width, len(pairs) > 0) for name, (pairs, _) in groups.items()]

    placeholder = b"".join(_points_and_colours(np.array([_PLACEHOLDER_POINT]), np.zeros((1, 4))))
    remaining = serialize_message(MarkerArray(markers=markers))
    parts = []
    for pairs, colours in groups.values():
        if len(pairs):
            before, _, remaining = remaining.partition(placeholder)
            ends = estimate.positions[pairs.ravel()]
            parts += [before, *_points_and_colours(ends, np.repeat(colours, 2, axis=0))]
    return b"".join([*parts, remaining])


def _marker(header: Header, name: str, width: float, shown: bool) -> Marker:
    """A list of lines that holds the placeholder, or else the order to delete that list."""
    marker = Marker(header=header, ns=name, type=Marker.LINE_LIST, action=Marker.DELETE)
    if shown:
        x, y, z = _PLACEHOLDER_POINT
        marker.action = Marker.ADD
        marker.scale.x = width
        marker.color.a = 1.0
        marker.points = [Point(x=x, y=y, z=z)]
        marker.colors = [ColorRGBA(r=0.0, g=0.0, b=0.0, a=0.0)]
    return marker


def _points_and_colours(points: np.ndarray, colours: np.ndarray) -> list[bytes]:
    """Marker's adjacent fields `points` and `colors`, from (n, 3) and (n, 4) arrays.

    The points need no padding: `frame_locked`, just before, ends one byte past an eight-byte
    boundary, so their count ends on one. Both a point and a colour take a multiple of eight
    bytes, so the fields that follow keep their alignment for any n.
    """
    count = writer.count(len(points))
    return [count, writer.float64s(points), count, writer.float32s(colours)]


def _colours(residuals: np.ndarray) -> np.ndarray:
    """(m,) residuals in radians to (m, 4) RGBA."""
    if not len(residuals):
        return np.empty((0, 4))
    red = max(_LEAST_RED_RESIDUAL, _RED_OVER_MEDIAN * float(np.median(residuals)))
    steps = [0.0, red / 2, red]
    return np.column_stack([np.interp(residuals, steps, ramp) for ramp in _GREEN_YELLOW_RED.T])


def _line_width(positions: np.ndarray) -> float:
    extent = float(np.ptp(positions, axis=0).max()) if len(positions) else 0.0
    return max(_LEAST_LINE_WIDTH, extent / _LINE_WIDTHS_PER_EXTENT)
