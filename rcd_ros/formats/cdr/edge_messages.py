"""The messages that carry one edge, straight from and to their bytes.

`geometry_msgs/TransformStamped` and `nav_msgs/Odometry` are laid out alike: a stamp, the names of
two frames, then nothing but float64. Going through message objects costs ten times as much.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.cdr import writer
from rcd_ros.formats.cdr.reader import LITTLE_ENDIAN, SIZES, CdrReader
from rcd_ros.formats.cdr.stamps import split_seconds, to_seconds
from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import covariance_of, full_covariance_of
from rcd_ros.graph.records import POSE_COLUMNS, WEIGHT_COLUMN, Edges
from rcd_ros.runtime.slices import spans

EdgeHeader = tuple[str, str, float]  # the source frame, the target frame, and the stamp in seconds

_POSE_FLOATS = 7
_COVARIANCE_FLOATS = 36
_TWIST_FLOATS = 6 + _COVARIANCE_FLOATS

# How many floats each type has, and where among them the pose and its covariance are.
TRANSFORM_FLOATS = _POSE_FLOATS
ODOMETRY_FLOATS = _POSE_FLOATS + _COVARIANCE_FLOATS + _TWIST_FLOATS
POSE = slice(0, _POSE_FLOATS)
COVARIANCE = slice(_POSE_FLOATS, _POSE_FLOATS + _COVARIANCE_FLOATS)

_ZERO_TWIST = writer.float64s(np.zeros(_TWIST_FLOATS))
_ROWS_AT_ONCE = 1000  # More share their covariances better, but delay the first message.


def read_edges(
    messages: list[bytes], float_count: int
) -> tuple[list[EdgeHeader], np.ndarray] | None:
    """The headers and the (m, float_count) floats. None if any message is damaged or big-endian."""
    headers, floats = [], []
    float_size = SIZES["d"]
    try:
        for data in messages:
            reader = CdrReader(data)
            if reader.byte_order != LITTLE_ENDIAN:
                return None
            sec, nanosec = reader.time()
            source = reader.string().decode().partition("\0")[0]
            target = reader.string().decode().partition("\0")[0]
            headers.append((source, target, to_seconds(sec, nanosec)))
            start = reader.skip(float_size, float_count)
            floats.append(data[start : reader.position])
    except (InputError, UnicodeError):
        return None
    return headers, np.frombuffer(b"".join(floats), "<f8").reshape(-1, float_count)


def as_odometry(edges: Edges, stamps: Iterable[float], full: bool = False) -> Iterator[bytes]:
    """Each edge, with its stamp in seconds, as the bytes of what `odometry_message` makes.

    With `full`, the covariances keep their terms between translation and rotation.
    """
    stamps = iter(stamps)
    names = [writer.string(str(node)) for node in edges.ids]
    for first, last in spans(len(edges), _ROWS_AT_ONCE):
        batch = edges[first:last]
        poses = writer.float64_rows(batch.values[:, POSE_COLUMNS])
        rows = zip(batch.pairs.tolist(), poses, _covariances_and_twists(batch, full), strict=True)
        for (source, target), pose, covariance_and_twist in rows:
            sec, nanosec = split_seconds(next(stamps))
            head = writer.time(sec, nanosec) + names[source] + names[target]
            yield writer.message(head, pose, covariance_and_twist)


def _covariances_and_twists(edges: Edges, full: bool) -> Iterator[bytes]:
    """What follows the pose in each edge's Odometry.

    Inverting the information is costly and most edges share theirs, so each is inverted once.
    """
    all_but_pose = np.hstack([edges.information, edges.values[:, WEIGHT_COLUMN:]])
    covariance_for = full_covariance_of if full else covariance_of
    encoded: dict[bytes, bytes] = {}
    for row, key in enumerate(writer.float64_rows(all_but_pose)):
        if key not in encoded:
            covariance = noise.full_matrix(covariance_for(edges[row]))
            encoded[key] = writer.float64s(covariance) + _ZERO_TWIST
        yield encoded[key]
