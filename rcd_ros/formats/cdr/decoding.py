"""Any message from its bytes, with each sequence of messages as columns instead of objects.

A SLAM system's graph has thousands of links, and an object for each costs more than solving.
But consecutive elements of a sequence are mostly laid out alike, a fixed stride apart. We walk
through the first element of such a *run* and note where its numbers are. A strided numpy view
then gives that number of every element. A run ends where a string or a sequence changes length.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from rcd_ros.errors import InputError
from rcd_ros.formats.cdr.reader import COUNT_SIZE, SIZES, CdrReader
from rcd_ros.runtime.jit import Array

# Values of `Field.length`, beside the positive length of a fixed array.
SINGLE = -1
SEQUENCE = 0

# The `struct` code of each type of number, by its names in .msg files and in IDL.
_CODES = {
    "bool": "?", "boolean": "?",
    "int8": "b", "uint8": "B", "byte": "B", "octet": "B", "char": "B",
    "int16": "h", "uint16": "H",
    "int32": "i", "uint32": "I",
    "int64": "q", "uint64": "Q",
    "float32": "f", "float": "f",
    "float64": "d", "double": "d",
}  # fmt: skip
_MOST_TRAILING_PADDING = 7  # bytes, by which a sender may round up a message's size
# Each step compares this many times the elements that a run has so far. More takes fewer steps
# through a long run, but wastes more on a short one.
_RUN_GROWTH = 16
_FEW_ELEMENTS = 8  # Up to so many, as in an increment, Python compares them quicker than numpy.


class Field(NamedTuple):
    """One line of a message's definition."""

    name: str
    kind: str  # a type of number, "string", or `package/msg/Type`
    length: int = SINGLE  # or SEQUENCE, or the length of a fixed array


Layouts = Callable[[str], Sequence[Field]]  # `package/msg/Type` -> its fields
_Numbers = tuple[int, str, int]  # adjacent numbers of one type: offset, `struct` code, count


class _Leaf(NamedTuple):
    """A field of a message or of one within it: numbers, or several messages or strings."""

    name: str  # dotted
    kind: str
    length: int  # or SEQUENCE
    code: str  # of `struct`, or empty unless it is numbers
    size: int  # of one number, in bytes


@lru_cache(maxsize=256)
def _flattened(layouts: Layouts, kind: str) -> tuple[list[_Leaf], int]:
    """A type's leaves in their order, and the size of its largest number or count."""
    leaves = list(_leaves(layouts, Field("", kind)))
    sizes = [
        max(leaf.size, COUNT_SIZE) if leaf.length == SEQUENCE else leaf.size for leaf in leaves
    ]
    return leaves, max([1, *sizes])


def _leaves(layouts: Layouts, field: Field) -> Iterator[_Leaf]:
    name, kind, length = field
    if kind == "string" and length == SINGLE:  # It is laid out as its characters are.
        kind, length = "char", SEQUENCE
    if code := _CODES.get(kind):
        yield _Leaf(name, kind, 1 if length == SINGLE else length, code, SIZES[code])
    elif length != SINGLE:
        yield _Leaf(name, kind, length, "", 0)
    else:
        for part in layouts(kind):
            dotted_name = f"{name}.{part.name}" if name else part.name
            yield from _leaves(layouts, part._replace(name=dotted_name))


@dataclass
class _Run:
    """Consecutive elements of a sequence that are laid out alike. Offsets are the first one's.

    Attributes:
        numbers: Where each numeric field is, by its dotted name.
        count_offsets: Where the lengths of its strings and sequences are.
        alignment: The size in bytes of its largest number.
        has_inner_messages: It holds a sequence of messages. Their lengths are not among
            `count_offsets`, so no other element can be shown to be like it.
        stride: The bytes from one element to the next.
        length: How many elements it has.
    """

    numbers: dict[str, _Numbers]
    count_offsets: list[int]
    alignment: int = 1
    has_inner_messages: bool = False
    stride: int = 0
    length: int = 1

    def blocks(self, names: Sequence[str], width: int) -> list[_Numbers]:
        """These `numbers`, with neighbours of one type joined: each pass over a run is costly.

        They must be `width` numbers in all.
        """
        blocks: list[_Numbers] = []
        total = 0
        for name in names:
            if name not in self.numbers:
                raise AttributeError(f"it has no field {name}")
            offset, code, count = self.numbers[name]
            total += count
            if blocks:
                last_offset, last_code, last_count = blocks[-1]
                if code == last_code and offset == last_offset + last_count * SIZES[code]:
                    blocks[-1] = last_offset, code, last_count + count
                    continue
            blocks.append((offset, code, count))
        if total != width:
            raise TypeError(f"{', '.join(names)} must be {width} numbers")
        return blocks


class Records:
    """A sequence of messages, still in its bytes."""

    def __init__(self, reader: CdrReader, runs: list[_Run]) -> None:
        self._data = reader.data
        self._byte_order = reader.byte_order
        self._runs = runs
        self._length = sum([run.length for run in runs])

    def __len__(self) -> int:
        return self._length

    def copy_to(self, target: Array, *names: str) -> None:
        """Fill the (n, k) `target` with fields of k numbers in all, such as `pose.position.x`."""
        row = 0
        for run in self._runs:
            column = 0
            for offset, code, count in run.blocks(names, target.shape[1]):
                dtype = self._byte_order + code
                strides = run.stride, SIZES[code]
                view: Array = np.ndarray((run.length, count), dtype, self._data, offset, strides)
                target[row : row + run.length, column : column + count] = view
                column += count
            row += run.length


def decode(
    data: bytes, type_name: str, layouts: Layouts, ros1: bool = False, partial: bool = False
) -> Any:
    """The message, with its fields as attributes, or `InputError`.

    A sequence of messages becomes `Records`, and one of numbers an array. A `partial` layout
    leaves out the type's last fields, so bytes may be left over.
    """
    reader = CdrReader(bytes(data), ros1)
    message = _Decoder(reader, layouts).value(Field("", type_name))
    if not partial and reader.remaining() > _MOST_TRAILING_PADDING:
        raise InputError(f"it is longer than the {type_name} that we know")
    return message


class _Decoder:
    """Leads a reader through a message, as the layouts of its types say."""

    def __init__(self, reader: CdrReader, layouts: Layouts) -> None:
        self._reader = reader
        self._layouts = layouts

    def value(self, field: Field) -> Any:
        """Read the next field."""
        reader = self._reader
        code = _CODES.get(field.kind)
        if field.length != SINGLE:
            count = reader.count() if field.length == SEQUENCE else field.length
            if code:
                return reader.array(code, count)
            return Records(reader, self._runs(field.kind, count))
        if code:
            return reader.number(code)
        if field.kind == "string":
            return reader.string().rstrip(b"\0").decode(errors="replace")
        parts = self._layouts(field.kind)
        return SimpleNamespace(**{part.name: self.value(part) for part in parts})

    def _runs(self, kind: str, count: int) -> list[_Run]:
        """Step over `count` elements of a sequence, and divide them into runs."""
        reader = self._reader
        reader.require(count)  # A byte each at the least, so a damaged count is refused at once.
        runs = []
        while count:
            start = reader.position
            run = self._locate(kind)
            if count > 1 and self._can_repeat(run):
                fitting = (len(reader.data) - start) // run.stride
                run.length = self._count_alike(run, min(count, fitting))
            reader.position = start + run.length * run.stride
            count -= run.length
            runs.append(run)
        return runs

    def _locate(self, kind: str) -> _Run:
        """Step over one element, and note its numbers and lengths in a run of its own."""
        reader = self._reader
        run = _Run({}, [])
        start = reader.position
        leaves, run.alignment = _flattened(self._layouts, kind)
        for name, leaf_kind, count, code, size in leaves:
            if count == SEQUENCE:
                count = reader.count()
                run.count_offsets.append(reader.position - COUNT_SIZE)
            if code:
                run.numbers[name] = reader.skip(size, count), code, count
            elif self._runs(leaf_kind, count):
                run.has_inner_messages = True
        run.stride = reader.position - start
        return run

    def _can_repeat(self, run: _Run) -> bool:
        """Whether a next element with the same lengths is sure to have the same offsets."""
        same_padding = not self._reader.padded or run.stride % run.alignment == 0
        return same_padding and run.stride > 0 and not run.has_inner_messages

    def _count_alike(self, run: _Run, most: int) -> int:
        """How many elements in a row, up to `most`, have the lengths that the run's first has."""
        data = self._reader.data
        if most <= _FEW_ELEMENTS:
            for element in range(1, most):
                for offset in run.count_offsets:
                    length = data[offset : offset + COUNT_SIZE]
                    if not data.startswith(length, offset + element * run.stride):
                        return element
            return most
        compared = 1
        while compared < most:
            compared = min(most, _RUN_GROWTH * compared)
            alike = np.ones(compared, bool)
            for offset in run.count_offsets:
                lengths: Array = np.ndarray(compared, np.uint32, data, offset, run.stride)
                alike &= lengths == lengths[0]
            if np.count_nonzero(alike) < compared:
                return int(alike.argmin())
        return compared
