"""The CDR reader: a cursor that steps through the fields of a serialised message.

It also reads ROS 1's format, which is little-endian CDR without encapsulation header or padding.
A type of number is given by its code in `struct`, such as "d" for float64.
"""

from __future__ import annotations

import struct
from typing import Any

import numpy as np

from rcd_ros.errors import InputError

LITTLE_ENDIAN = "<"
BIG_ENDIAN = ">"
COUNT_SIZE = 4  # bytes of the uint32 before a sequence or a string
SIZES = {code: struct.calcsize("=" + code) for code in "?bBhHiIqQfd"}

_ENCAPSULATION_SIZE = 4
_BYTE_ORDERS = {b"\0\0": BIG_ENDIAN, b"\0\1": LITTLE_ENDIAN}  # by a message's first two bytes
_COUNTS = {order: struct.Struct(order + "I") for order in _BYTE_ORDERS.values()}
_TIMES = {order: struct.Struct(order + "iI") for order in _BYTE_ORDERS.values()}
_ENDS_EARLY = "it ends early"


class CdrReader:
    """Each method reads the next field, and raises `InputError` if the message ends before it.

    Attributes:
        data: The complete message. All offsets count from its first byte.
        position: The offset at which the last field ended.
        byte_order: `LITTLE_ENDIAN` or `BIG_ENDIAN`.
        padded: Whether numbers are aligned, as they are in CDR and are not under ROS 1.
    """

    __slots__ = ("byte_order", "data", "padded", "position")

    def __init__(self, data: bytes, ros1: bool = False) -> None:
        self.data = data
        self.padded = not ros1
        if ros1:
            self.byte_order = LITTLE_ENDIAN
            self.position = 0
            return
        try:
            self.byte_order = _BYTE_ORDERS[data[:2]]
        except KeyError:
            raise InputError("it is not plain CDR") from None
        self.position = _ENCAPSULATION_SIZE

    def skip(self, size: int, count: int = 1) -> int:
        """Step over `count` numbers of `size` bytes each, and return the offset of the first."""
        start = self.position
        if self.padded and count:
            start += (_ENCAPSULATION_SIZE - start) % size
        self.position = end = start + size * count
        if end > len(self.data):
            raise InputError(_ENDS_EARLY)
        return start

    def number(self, code: str) -> Any:
        return struct.unpack_from(self.byte_order + code, self.data, self.skip(SIZES[code]))[0]

    def array(self, code: str, count: int) -> np.ndarray:
        """A read-only view of the next `count` numbers."""
        offset = self.skip(SIZES[code], count)
        return np.frombuffer(self.data, self.byte_order + code, count, offset)

    def count(self) -> int:
        """The number of elements in the sequence that follows."""
        return _COUNTS[self.byte_order].unpack_from(self.data, self.skip(COUNT_SIZE))[0]

    def string(self) -> bytes:
        """A string's bytes, with the zero that CDR puts at their end."""
        length = self.count()
        start = self.position  # Bytes need no alignment.
        self.position = end = start + length
        if end > len(self.data):
            raise InputError(_ENDS_EARLY)
        return self.data[start:end]

    def time(self) -> tuple[int, int]:
        """The `sec` and `nanosec` of a `builtin_interfaces/Time`."""
        return _TIMES[self.byte_order].unpack_from(self.data, self.skip(size=4, count=2))

    def remaining(self) -> int:
        """How many bytes are unread."""
        return len(self.data) - self.position

    def require(self, size: int) -> None:
        """Raise `InputError` unless `size` bytes are unread."""
        if size > self.remaining():
            raise InputError(_ENDS_EARLY)
