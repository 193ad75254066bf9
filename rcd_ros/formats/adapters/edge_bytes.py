"""TransformStamped and Odometry as little-endian CDR: a stamp, two frames' names, and floats.

Going through message objects costs ten times as much.
"""

from __future__ import annotations

import math
import struct

Header = tuple[str, str, float]  # The two frames' names, and the stamp in seconds.

ODOMETRY_NUMBERS = 7 + 36 + 6 + 36  # Pose and twist, each with its covariance.
_ENCAPSULATION = b"\x00\x01\x00\x00"  # Alignment counts from the end of these four bytes.
_STAMP, _LENGTH = struct.Struct("<iI"), struct.Struct("<I")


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
    if data[:2] != _ENCAPSULATION[:2] or len(data) < at + 8 * numbers:
        return None
    return (names[0], names[1], seconds + 1e-9 * nanoseconds), data[at : at + 8 * numbers]


def join(header: Header, numbers: bytes) -> bytes:
    """Undo `split`."""
    seconds = min(math.floor(header[2]), 2**31 - 1)
    front = _STAMP.pack(seconds, min(round((header[2] - seconds) * 1e9), 999_999_999))
    for name in header[:2]:
        text = name.encode() + b"\0"
        front += bytes(-len(front) % 4) + _LENGTH.pack(len(text)) + text
    return _ENCAPSULATION + front + bytes(-len(front) % 8) + numbers
