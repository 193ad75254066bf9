"""TransformStamped and Odometry as little-endian CDR: a stamp, two frames' names, and floats.

Going through message objects costs ten times as much.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Iterator

import numpy as np

from rcd_ros.graph import noise
from rcd_ros.graph.edge_builder import covariance_of
from rcd_ros.graph.records import Edges
from rcd_ros.runtime.slices import spans

Header = tuple[str, str, float]  # The two frames' names, and the stamp in seconds.

ODOMETRY_NUMBERS = 7 + 36 + 6 + 36  # Pose and twist, each with its covariance.
ENCAPSULATION = b"\x00\x01\x00\x00"  # Alignment counts from the end of these four bytes.
_STAMP, _LENGTH = struct.Struct("<iI"), struct.Struct("<I")
_AFTER_POSE = struct.Struct(f"<36d{8 * 42}x")  # The twist is zero.
_ROWS_AT_ONCE = 1000


def split(data: bytes, numbers: int) -> tuple[Header, bytes] | None:
    """The header and the bytes of so many floats, or None for anything else."""
    names, at = [], 12
    try:
        seconds, nanoseconds = _STAMP.unpack_from(data, 4)
        for _ in range(2):
            start = at + -at % 4 + 4
            at = start + _LENGTH.unpack_from(data, start - 4)[0]
            names.append(data[start:at].decode().partition("\0")[0])
    except (struct.error, UnicodeError):
        return None
    at += -(at - 4) % 8
    if data[:2] != ENCAPSULATION[:2] or len(data) < at + 8 * numbers:
        return None
    return (names[0], names[1], seconds + 1e-9 * nanoseconds), data[at : at + 8 * numbers]


def as_odometry(edges: Edges, stamps: Iterable[float]) -> Iterator[bytes]:
    """Each edge as `odometry_message` makes it. Most have the covariance of one shortly before."""
    stamps, names = iter(stamps), [string(str(node)) for node in edges.ids]
    for first, last in spans(len(edges), _ROWS_AT_ONCE):
        some, covariances = edges[first:last], dict[bytes, bytes]()
        poses = _as_bytes(some.values[:, :7])
        noises = _as_bytes(np.hstack([some.information, some.values[:, 7:]]))
        for row, ((i, j), pose, key) in enumerate(
            zip(some.pairs.tolist(), poses, noises, strict=True)
        ):
            if key not in covariances:
                covariances[key] = _AFTER_POSE.pack(*noise.full_matrix(covariance_of(some[row])))
            front = _stamp(next(stamps)) + names[i] + names[j]
            yield b"".join([ENCAPSULATION, front, bytes(len(front) % 8), pose, covariances[key]])


def _stamp(stamp: float) -> bytes:
    seconds = min(math.floor(stamp), 2**31 - 1)
    return _STAMP.pack(seconds, min(round((stamp - seconds) * 1e9), 999_999_999))


def string(name: str) -> bytes:
    """Padded for a four-byte field to follow."""
    text = name.encode() + b"\0"
    return _LENGTH.pack(len(text)) + text + bytes(-len(text) % 4)


def _as_bytes(rows: np.ndarray) -> list[bytes]:
    return np.ascontiguousarray(rows, "<f8").view(f"V{8 * rows.shape[1]}").ravel().tolist()
