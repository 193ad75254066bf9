"""Messages from their bytes, with each sequence of messages as columns instead of objects.

It reads CDR, and ROS 1's format, which is the same without padding.
"""

from __future__ import annotations

import struct
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.runtime.jit import Array

SINGLE, SEQUENCE = -1, 0
# The names are those of .msg files and of IDL.
_NUMBERS = {
    name: code
    for code, names in {
        "?": "bool boolean", "b": "int8", "B": "uint8 byte octet char", "h": "int16", "H": "uint16",
        "i": "int32", "I": "uint32", "q": "int64", "Q": "uint64",
        "f": "float32 float", "d": "float64 double",
    }.items()
    for name in names.split()
}  # fmt: skip
_MOST_PADDING = 7


class Field(NamedTuple):
    name: str
    kind: str  # a type of number, "string", or `package/msg/Type`
    length: int = SINGLE  # or SEQUENCE, or that of an array


Layouts = Callable[[str], Sequence[Field]]


@dataclass
class _Run:
    """Consecutive elements of a sequence that are laid out alike. Offsets are the first one's."""

    numbers: dict[str, tuple[int, str, int]] = field(default_factory=dict)  # offset, code, length
    counters: list[int] = field(default_factory=list)  # the offsets of strings' and lists' lengths
    alignment: int = 1
    nested: bool = False  # Whether it holds a sequence of messages, and so stands alone.
    stride: int = 0
    size: int = 1

    def blocks(self, names: Sequence[str]) -> list[tuple[int, str, int]]:
        """These `numbers`, with neighbours of one type joined: each pass over a run is costly."""
        blocks: list[tuple[int, str, int]] = []
        for name in names:
            if name not in self.numbers:
                raise AttributeError(f"it has no field {name}")
            offset, code, length = self.numbers[name]
            start, kind, before = blocks[-1] if blocks else (0, "", 0)
            if code == kind and offset == start + before * struct.calcsize("=" + code):
                blocks[-1] = start, code, before + length
            else:
                blocks.append((offset, code, length))
        return blocks


class Records:
    """A sequence of messages, still in its bytes."""

    def __init__(self, data: memoryview, order: str, runs: list[_Run]) -> None:
        self._data, self._order, self._runs = data, order, runs

    def __len__(self) -> int:
        return sum(run.size for run in self._runs)

    def copy_to(self, target: Array, *names: str) -> None:
        """Fill the (n, k) `target` with fields of k numbers in all, such as `pose.position.x`."""
        row = 0
        for run in self._runs:
            blocks = run.blocks(names)
            if sum(length for _, _, length in blocks) != target.shape[1]:
                raise TypeError(f"{', '.join(names)} must be {target.shape[1]} numbers")
            column = 0
            for offset, code, length in blocks:
                kind = np.dtype(self._order + code)
                strides = run.stride, kind.itemsize
                values: Array = np.ndarray((run.size, length), kind, self._data, offset, strides)
                target[row : row + run.size, column : column + length] = values
                column += length
            row += run.size


def decode(
    data: bytes, type_name: str, layouts: Layouts, ros1: bool = False, partial: bool = False
) -> Any:
    """The message, or `InputError`. A `partial` layout leaves out the type's last fields."""
    if not ros1 and data[:2] not in (b"\0\0", b"\0\1"):
        raise InputError("it is not plain CDR")
    order = "<" if ros1 or data[1] else ">"
    reader = _Reader(memoryview(data)[0 if ros1 else 4 :], order, layouts, padded=not ros1)
    message = reader.value(Field("", type_name))
    if not partial and len(reader.data) - reader.at > _MOST_PADDING:
        raise InputError(f"it is longer than the {type_name} that we know")
    return message


class _Reader:
    def __init__(self, data: memoryview, order: str, layouts: Layouts, padded: bool) -> None:
        self.data, self.at = data, 0
        self._order, self._layouts, self._padded = order, layouts, padded

    def value(self, field: Field) -> Any:
        if field.length != SINGLE:
            length = field.length or self._count()
            if code := _NUMBERS.get(field.kind):
                offset = self._pass(code, length)
                return np.frombuffer(self.data, self._order + code, length, offset)
            return Records(self.data, self._order, self._runs(field.kind, length))
        if code := _NUMBERS.get(field.kind):
            return struct.unpack_from(self._order + code, self.data, self._pass(code))[0]
        if field.kind == "string":
            start = self._pass("B", self._count())
            return bytes(self.data[start : self.at]).rstrip(b"\0").decode(errors="replace")
        return SimpleNamespace(**{f.name: self.value(f) for f in self._layouts(field.kind)})

    def _pass(self, code: str, length: int = 1) -> int:
        """Step over so many numbers, and return their offset."""
        size = struct.calcsize(self._order + code)
        start = self.at + (-self.at % size if self._padded and length else 0)
        self.at = start + size * length
        if self.at > len(self.data):
            raise InputError("it ends early")
        return start

    def _count(self) -> int:
        return struct.unpack_from(self._order + "I", self.data, self._pass("I"))[0]

    def _runs(self, kind: str, length: int) -> list[_Run]:
        if length > len(self.data) - self.at:
            raise InputError("it ends early")
        runs = []
        while length:
            run, start = _Run(), self.at
            self._locate(Field("", kind), "", run)
            run.stride = self.at - start
            aligned = not self._padded or run.stride % run.alignment == 0
            if run.stride and aligned and not run.nested:
                self._extend(run, min(length, (len(self.data) - start) // run.stride))
            self.at, length = start + run.size * run.stride, length - run.size
            runs.append(run)
        return runs

    def _locate(self, field: Field, name: str, run: _Run) -> None:
        """Step over a field, and note in `run` where its numbers and its lengths are."""
        length = abs(field.length)
        if field.length == SEQUENCE:
            length = self._count()
            run.counters.append(self.at - 4)
            run.alignment = max(run.alignment, 4)
        if code := _NUMBERS.get(field.kind):
            run.numbers[name] = self._pass(code, length), code, length
            run.alignment = max(run.alignment, struct.calcsize(self._order + code))
        elif field.length != SINGLE:
            run.nested |= bool(self._runs(field.kind, length))
        elif field.kind == "string":
            self._locate(Field("", "char", SEQUENCE), name, run)
        else:
            for part in self._layouts(field.kind):
                self._locate(part, f"{name}.{part.name}" if name else part.name, run)

    def _extend(self, run: _Run, most: int) -> None:
        """Take in the elements that follow, for as long as their lengths are the first one's."""
        while run.size < most:
            tried = min(most, 16 * run.size)  # so that a short run costs little
            alike = np.ones(tried, bool)
            for offset in run.counters:
                lengths: Array = np.ndarray(tried, np.uint32, self.data, offset, run.stride)
                alike &= lengths == lengths[0]
            if not alike.all():
                run.size = int(alike.argmin())
                return
            run.size = tried
