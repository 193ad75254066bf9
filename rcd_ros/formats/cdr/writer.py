"""The CDR writer: fields as little-endian bytes, and `message`, which puts them together.

Every field from here fills a multiple of four bytes. So fields can be joined with `+`, and be
encoded once for use in many messages. Only float64 needs more alignment, which `message` gives.
"""

from __future__ import annotations

import struct

import numpy as np

_ENCAPSULATION = b"\x00\x01\x00\x00"  # plain CDR, little-endian
_COUNT = struct.Struct("<I")
_TIME = struct.Struct("<iI")
_FLOAT64_SIZE = 8

count = _COUNT.pack  # count(n): the start of a sequence of n elements
time = _TIME.pack  # time(sec, nanosec): a `builtin_interfaces/Time`


def message(head: bytes, floats: bytes = b"", tail: bytes = b"") -> bytes:
    """A complete message: the fields `head`, then `floats`, aligned as float64, then `tail`."""
    padding = _padding_before_float64(head) if floats else b""
    return b"".join((_ENCAPSULATION, head, padding, floats, tail))


def string(text: str) -> bytes:
    """A string, padded for a field of four bytes to follow."""
    encoded = text.encode() + b"\0"
    return count(len(encoded)) + encoded + bytes(-len(encoded) % 4)


def header(sec: int, nanosec: int, frame_id: str) -> bytes:
    """A `std_msgs/Header`."""
    return time(sec, nanosec) + string(frame_id)


def float64s(values: np.ndarray | tuple[float, ...]) -> bytes:
    """The values in their order, row by row, without a count."""
    if isinstance(values, tuple):  # For a few numbers, `struct` is quicker than numpy.
        return struct.pack(f"<{len(values)}d", *values)
    return np.asarray(values, "<f8").tobytes()


def float32s(values: np.ndarray) -> bytes:
    """The values in their order, row by row, without a count."""
    return np.asarray(values, "<f4").tobytes()


def float64_rows(rows: np.ndarray) -> list[bytes]:
    """`float64s` of each row of an (n, k) array."""
    row_type = f"V{_FLOAT64_SIZE * rows.shape[1]}"
    return np.ascontiguousarray(rows, "<f8").view(row_type).ravel().tolist()


def stamped_rows(sec: np.ndarray, nanosec: np.ndarray, frame_id: str, rows: np.ndarray) -> bytes:
    """n elements that each hold a header, then a row of the (n, k) floats `rows`.

    They must follow a float64. Then each starts on an eight-byte boundary and has the same
    padding, so that all can be written as one structured array.
    """
    frame = string(frame_id)
    frame += _padding_before_float64(time(0, 0) + frame)
    layout = [
        ("sec", "<i4"),
        ("nanosec", "<u4"),
        ("frame", f"S{len(frame)}"),
        ("floats", "<f8", rows.shape[1]),
    ]
    elements = np.zeros(len(rows), layout)
    elements["sec"] = sec
    elements["nanosec"] = nanosec
    elements["frame"] = frame
    elements["floats"] = rows
    return elements.tobytes()


def _padding_before_float64(fields: bytes) -> bytes:
    """What must follow `fields`, which start on an eight-byte boundary, to reach the next one."""
    return bytes(-len(fields) % _FLOAT64_SIZE)
