"""The graph as RViz markers: edges coloured by residual, and rejected edges apart."""

from __future__ import annotations

import struct

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import Point
from rclpy.serialization import serialize_message
from std_msgs.msg import ColorRGBA, Header
from visualization_msgs.msg import Marker, MarkerArray

from rcd_ros.solver.poses.estimate import PoseEstimate

_GREEN_YELLOW_RED = np.array([[0.1, 0.7, 0.3, 1.0], [1.0, 0.85, 0.1, 1.0], [0.9, 0.1, 0.1, 1.0]])
_MAGENTA = np.array([0.9, 0.2, 0.9, 0.6])
_LEAST_RED_RESIDUAL = np.radians(1.0)  # so that a good graph is not painted red in parts

# Marker's later fields depend on the ROS release. So rclpy serialises each marker with one such
# point and one colour, and the real rows replace them. No UTF-8 text contains these bytes.
_PLACEHOLDER = (-1.1e308, -1.2e308, -1.3e308)
_PLACEHOLDER_BYTES = struct.pack("<3d", *_PLACEHOLDER)
_COLOUR_SEQUENCE_SIZE = 4 + 16


def graph_markers(stamp_ns: int, frame_id: str, estimate: PoseEstimate) -> bytes:
    """A `visualization_msgs/MarkerArray` with the namespaces `edges` and `rejected`."""
    seconds, nanoseconds = divmod(stamp_ns, 1_000_000_000)
    header = Header(stamp=Time(sec=seconds, nanosec=nanoseconds), frame_id=frame_id)
    snapshot = estimate.solution.snapshot
    kept, pairs = snapshot.kept, snapshot.pairs
    groups = {
        "edges": (pairs[kept], _colours(estimate.solution.edge_residuals[kept])),
        "rejected": (pairs[~kept], np.tile(_MAGENTA, (len(pairs[~kept]), 1))),
    }
    width = _line_width(estimate.positions)
    markers = [_marker(header, name, width, len(edges) > 0) for name, (edges, _) in groups.items()]
    rest, parts = serialize_message(MarkerArray(markers=markers)), []
    for edges, colours in groups.values():
        if len(edges):
            front, _, rest = rest.partition(_PLACEHOLDER_BYTES)
            parts += _lines(front, estimate.positions[edges], colours)
            rest = rest[_COLOUR_SEQUENCE_SIZE:]
    return b"".join([*parts, rest])


def _marker(header: Header, name: str, width: float, shown: bool) -> Marker:
    marker = Marker(header=header, ns=name, type=Marker.LINE_LIST, action=Marker.DELETE)
    if shown:
        x, y, z = _PLACEHOLDER
        marker.action = Marker.ADD
        marker.scale.x = width
        marker.color.a = 1.0
        marker.points, marker.colors = [Point(x=x, y=y, z=z)], [ColorRGBA()]
    return marker


def _lines(front: bytes, ends: np.ndarray, colours: np.ndarray) -> list[bytes]:
    """Continue `front`, which ends with the count of the placeholder points."""
    count = struct.pack("<I", 2 * len(ends))
    # frame_locked, which comes just before, ends one byte past an eight-byte boundary. So the
    # count ends on one, and no padding stands between it and the points.
    points = np.asarray(ends, "<f8").tobytes()
    return [front[:-4], count, points, count, np.repeat(colours, 2, 0).astype("<f4").tobytes()]


def _colours(residuals: np.ndarray) -> np.ndarray:
    if not len(residuals):
        return np.empty((0, 4))
    red = max(_LEAST_RED_RESIDUAL, 5.0 * float(np.median(residuals)))
    steps = [0.0, red / 2, red]
    return np.column_stack([np.interp(residuals, steps, ramp) for ramp in _GREEN_YELLOW_RED.T])


def _line_width(positions: np.ndarray) -> float:
    extent = float(np.ptp(positions, axis=0).max()) if len(positions) else 0.0
    return max(0.01, extent / 500)
