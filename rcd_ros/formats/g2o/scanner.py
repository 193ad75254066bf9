"""Splits the text of a graph file into tables of numbers, and the lines that we do not read.

A kernel takes the usual line: a known tag, plain ids and plain numbers. That makes reading 3 times
as fast as in Python. It declines any other line, which goes to `LineParser`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError
from rcd_ros.formats.decimals import NEWLINE, NINE, SPACE, TAB, ZERO, read_number, widened
from rcd_ros.formats.g2o.layouts import BY_SIZE, BY_TAG, Role
from rcd_ros.formats.g2o.line_parser import IdCodes, LineParser
from rcd_ros.formats.g2o.remainder import Line
from rcd_ros.formats.g2o.tables import LineTable, sorted_line_numbers
from rcd_ros.formats.text import as_text
from rcd_ros.graph.allocation import column
from rcd_ros.runtime.jit import Array, inlined, kernel

# The columns of the kernel's summary of a line.
_TAG = 0  # A place in `_TAGS`, or one of the two values below.
_FIRST_VALUE = 1  # Where the line's values start among those of the block.
_VALUE_COUNT = 2
_FIRST_KEY = 3
_SUMMARY_WIDTH = _FIRST_KEY + max(layout.ids for layout in BY_TAG.values())

_BLANK = -1
_DECLINED = -2

_VALUE_LIMIT = 64  # Every layout has fewer values.
_ROOM_FOR_A_DIGIT = (2**63 - 1) // 10  # An int64 below this can take one more.

# The kernel knows a tag by a polynomial hash of its bytes. Base times mask fits an int64.
_HASH_BASE = 131
_HASH_MASK = 2**55 - 1


@inlined
def _extend_hash(tag_hash: int, letter: int) -> int:
    return (_HASH_BASE * tag_hash + letter) & _HASH_MASK


def _hash(tag: str) -> int:
    tag_hash = 0
    for letter in tag.encode():
        tag_hash = _extend_hash(tag_hash, letter)
    return tag_hash


_TAGS = list(BY_TAG)
_HASHES = np.array([_hash(tag) for tag in _TAGS])
_ID_COUNTS = np.array([BY_TAG[tag].ids for tag in _TAGS])


@inlined
def _skip_blanks(text: Array, at: int) -> int:
    while text[at] == SPACE or text[at] == TAB:
        at += 1
    return at


@inlined
def _read_tag(text: Array, at: int, hashes: Array) -> tuple[int, int]:
    """The place in `hashes` of the word here, or `_BLANK` or `_DECLINED`; and where it ends."""
    if text[at] == NEWLINE:
        return _BLANK, at
    tag_hash = 0
    while text[at] > SPACE:
        tag_hash = _extend_hash(tag_hash, widened(text[at]))
        at += 1
    for tag in range(len(hashes)):
        if hashes[tag] == tag_hash:
            return tag, at
    return _DECLINED, at


@kernel
def _scan(text: Array, hashes: Array, id_counts: Array, summaries: Array, values: Array) -> None:
    """Fill a row of the (m, `_SUMMARY_WIDTH`) `summaries` for each of the m lines of `text`.

    The numbers after the ids go into the flat `values`, line after line. `hashes` and `id_counts`
    have an entry for each known tag. A byte above SPACE is part of a word, so a key or a number
    that stops at one has not been read to its end.
    """
    at = 0
    filled = 0
    for row in range(len(summaries)):
        tag, at = _read_tag(text, _skip_blanks(text, at), hashes)

        id_count = id_counts[tag] if tag >= 0 else 0
        for place in range(id_count):
            at = start = _skip_blanks(text, at)
            key = 0
            while ZERO <= text[at] <= NINE and key < _ROOM_FOR_A_DIGIT:
                key = 10 * key + (widened(text[at]) - ZERO)
                at += 1
            summaries[row, _FIRST_KEY + place] = key
            if at == start or text[at] > SPACE:
                tag = _DECLINED

        first_value = filled
        at = _skip_blanks(text, at)
        while tag >= 0 and text[at] != NEWLINE:
            value, at = read_number(text, at)
            values[filled] = value
            filled += 1
            if math.isnan(value) or text[at] > SPACE or filled - first_value == _VALUE_LIMIT:
                tag = _DECLINED
            at = _skip_blanks(text, at)

        summaries[row, _TAG] = tag
        summaries[row, _FIRST_VALUE] = first_value
        summaries[row, _VALUE_COUNT] = filled - first_value
        while text[at] != NEWLINE:
            at += 1
        at += 1


class Scanner:
    """Reads all the `blocks` of lines. Raises `InputError` with file, line and cause."""

    def __init__(self, path: Path, blocks: Iterable[bytes]) -> None:
        self.path = path
        self.codes = IdCodes()
        self._parser = LineParser(self.codes)
        self._tables: list[LineTable] = []
        self._lines_read = 0
        for block in blocks:
            self._take_block(block)
            self._check_count(Role.EDGE, "edges")
            self._check_count(Role.VERTEX, "vertices")

    @property
    def scaled_for_g2o(self) -> bool:
        """Whether the file says that its information is multiplied by `G2O_SCALE`."""
        return self._parser.scaled_for_g2o

    def take_tables(self) -> list[LineTable]:
        """They are handed out once, so that the caller can free each when it has used it."""
        tables, self._tables = self._tables, []
        return tables

    def unread_lines(self) -> list[tuple[int, Line]]:
        """The comments and the lines of unknown tags, each with its number."""
        return [
            (number, line._replace(ids=tuple(map(self.codes.node, line.ids))))
            for number, line in self._parser.unread
        ]

    def line(self, table: LineTable, row: int) -> Line:
        """One row of a table, in the form in which it can be written again."""
        ids = tuple(map(self.codes.node, table.codes[row].tolist()))
        return Line(table.layout.tag, ids, tuple(table.values[row].tolist()))

    def poses(self, table: LineTable) -> Array:
        """(m, 7), with unit quaternions. Raises for a line that holds no pose."""
        poses, refused = table.poses()
        self.raise_first(table, refused)
        return poses

    def raise_first(self, table: LineTable, refused: dict[int, str]) -> None:
        """`refused` has a cause for each bad row of the table, if there are any."""
        if refused:
            row = min(refused)
            raise InputError(f"{self.path}:{table.line_numbers[row]}: {refused[row]}")

    def _take_block(self, block: bytes) -> None:
        text = np.frombuffer(block, np.uint8)
        ends = np.flatnonzero(text == NEWLINE)
        starts = np.append(0, ends[:-1] + 1)
        summaries = np.empty((len(ends), _SUMMARY_WIDTH), np.int64)
        values = np.empty(len(text) // 2 + 1)  # A value takes at least a digit and a space.
        _scan(text, _HASHES, _ID_COUNTS, summaries, values)
        summaries[ends - starts > limits.MAX_LINE_LENGTH, _TAG] = _DECLINED

        first_number = self._lines_read + 1
        declined = self._take_scanned(summaries, values, first_number).tolist()
        self._take_declined({first_number + k: block[starts[k] : ends[k]] for k in declined})
        self._lines_read += len(ends)

    def _take_scanned(self, summaries: Array, values: Array, first_number: int) -> Array:
        """Make a table for each tag and count of values. Returns the rows that need the parser."""
        tags = summaries[:, _TAG]
        declined = tags == _DECLINED
        kinds = tags * _VALUE_LIMIT + summaries[:, _VALUE_COUNT]
        for kind in np.unique(kinds[tags >= 0]).tolist():
            tag, size = divmod(kind, _VALUE_LIMIT)
            rows = np.flatnonzero(kinds == kind)
            layout = BY_SIZE.get((_TAGS[tag], size))
            if layout is None:
                declined[rows] = True
                continue
            table_values = column(len(rows), size)  # Unlike the heap, it gives its memory back.
            places = summaries[rows, _FIRST_VALUE][:, None] + np.arange(size)
            values.take(places, out=table_values, mode="clip")  # The default mode makes a copy.
            codes = summaries[rows, _FIRST_KEY : _FIRST_KEY + layout.ids]
            self._tables.append(LineTable(layout, first_number + rows, codes, table_values))
        return np.flatnonzero(declined)

    def _take_declined(self, text_of_number: dict[int, bytes]) -> None:
        """Parse these lines in Python, and make tables of those with a known layout."""
        rows_of_kind: dict[tuple[str, int], list[tuple[int, tuple, tuple]]] = {}
        for number, text in text_of_number.items():
            try:
                line = self._parser.parse(number, as_text(text))
            except InputError as error:
                raise type(error)(f"{self.path}:{number}: {error}") from None
            if line:
                kind = line.tag, len(line.values)
                rows_of_kind.setdefault(kind, []).append((number, line.ids, line.values))
        for kind, rows in rows_of_kind.items():
            numbers, codes, values = zip(*rows, strict=True)
            self._tables.append(
                LineTable(BY_SIZE[kind], np.array(numbers), np.array(codes, int), np.array(values))
            )

    def _check_count(self, role: Role, plural: str) -> None:
        """Stop an oversized file before it fills the memory.

        A vertex may be given many times, so its lines are held to the limit for edges too.
        """
        tables = [table for table in self._tables if table.layout.role is role]
        if sum(map(len, tables)) > limits.MAX_EDGES:
            raise LimitError(
                f"{self.path}:{sorted_line_numbers(tables)[limits.MAX_EDGES]}: the file has more "
                f"{plural} than the limit of {limits.MAX_EDGES:,}"
            )
