"""rosbag2's sqlite3, read page by page.

SQLite reaches a row through its schema and a tree of pages, so one lost page can hide all rows.
The rows themselves are *cells* in leaf pages, each of which can be read alone. We tell the tables
apart by the types in a row, and count lost messages by the gaps in their ids. There is no checksum.
"""

from __future__ import annotations

import sqlite3
import struct
from collections.abc import Iterator
from contextlib import closing
from itertools import pairwise
from pathlib import Path
from typing import Any

from rcd_ros.formats.bags.file_bytes import mapped, written_part
from rcd_ros.formats.bags.salvage.scanner import (
    ContainerScanner,
    Findings,
    Messages,
    ros2_connection,
)

_FILE_HEAD = struct.Struct(">16sH10xII")  # magic, page size, page count, first list of free pages
_MAGIC = b"SQLite format 3\0"
_PAGE_SIZES = {2**power: 2**power for power in range(9, 16)} | {1: 2**16}  # by the head's value
_DEFAULT_PAGE_SIZE = 4096
_LEAF_HEAD = struct.Struct(">B2xH3x")  # kind of page, number of cells
_TABLE_LEAF = 13
_FIRST_BYTES_OF_PAGES = (0, 2, 5, 10, _TABLE_LEAF)  # a page's number, or a kind of page in a tree
_POINTER_SIZE = 4  # of a page's number
# By a value's serial type. From `_FIRST_BLOB` on, even types are blobs and odd ones are text.
_INTEGER_SIZES = {1: 1, 2: 2, 3: 3, 4: 4, 5: 6, 6: 8}
_CONSTANTS = {0: None, 8: 0, 9: 1}
_FIRST_BLOB = 12
_DEFINITION_ENCODINGS = ("ros2msg", "ros2idl", "unknown", "")
# So many zeros at the start of a page are a hole. A real message may end in some hundreds.
_ZEROS_OF_A_HOLE = 1024
_SECTOR_SIZE = 512  # A file that is known to be damaged is held to this shorter run of zeros.

_Row = tuple[int, list[Any]]  # its id, and its other columns


class SqliteScanner(ContainerScanner):
    """`path` is a database whose logs are applied."""

    def __init__(self, path: Path) -> None:
        self._data = mapped(path)
        head = bytes(self._data[: _FILE_HEAD.size]).ljust(_FILE_HEAD.size, b"\0")
        magic, page_size, stated_pages, self._free_list = _FILE_HEAD.unpack(head)
        self._page_size = _PAGE_SIZES.get(page_size, _DEFAULT_PAGE_SIZE)
        self._is_intact = magic == _MAGIC and _passes_own_check(path)
        self._last_page = len(self._data) // self._page_size
        if not self._is_intact:
            pages_begun = -(-len(written_part(self._data)) // self._page_size)
            self._last_page = min(self._last_page, pages_begun)
        is_cut = not self._is_intact and self._last_page < max(stated_pages, 1)
        self.findings = Findings(is_cut=is_cut, has_unchecked_messages=True)
        self._cells_of_messages = self._survey()

    def scan(self) -> Messages:
        for _, place in sorted(self._cells_of_messages.items()):
            if self.trusts(place):
                (_, (topic_id, time_ns, data)), _ = self._row(place)
                yield topic_id, time_ns, data

    def _survey(self) -> dict[int, int]:
        """Complete the findings. Returns where each message's cell starts, by the message's id."""
        cells, topics, definitions = {}, {}, {}
        for place, (row_id, columns) in self._rows():
            types = [type(value) for value in columns]
            if types == [int, int, bytes]:
                cells[row_id] = place
            elif types[:3] == [str, str, str] and columns[1] in _DEFINITION_ENCODINGS:
                definitions[columns[0]] = columns[1:3]
            elif types[:3] == [str, str, str]:
                topics[row_id] = columns[:2]
        for number, (topic, type_name) in topics.items():
            encoding, text = definitions.get(type_name, ("", ""))
            self.findings.connections[number] = ros2_connection(topic, type_name, encoding, text)
        if not self._is_intact:
            self._note_lost_messages(cells)
        return cells

    def _note_lost_messages(self, cells: dict[int, int]) -> None:
        for previous, row_id in pairwise([0, *sorted(cells)]):
            if row_id > previous + 1:
                lost = f"messages {previous + 1:,} to {row_id - 1:,} are lost"
                self.findings.note(cells.get(previous, 0), lost)
        if not self.findings.damage and not self.findings.is_cut:
            self.findings.note(
                0,
                f"it fails SQLite's check, and any message after the first {len(cells):,} is lost",
            )

    def _rows(self) -> Iterator[tuple[int, _Row]]:
        """Each sound row, and where its cell starts. The first page holds only the schema."""
        free = self._free_pages()
        for number in range(2, self._last_page + 1):
            if number not in free and self._page(number)[0] == _TABLE_LEAF:
                yield from self._rows_of_leaf(number)

    def _rows_of_leaf(self, number: int) -> list[tuple[int, _Row]]:
        """The cell before an unreadable one is left out too: the damage may have begun in it."""
        page = self._page(number)
        _, count = _LEAF_HEAD.unpack_from(page)
        if _LEAF_HEAD.size + 2 * count > len(page):
            return []
        page_start = (number - 1) * self._page_size
        page_end = page_start + self._page_size
        rows, ends, unreadable = {}, {}, set()
        for offset in struct.unpack_from(f">{count}H", page, _LEAF_HEAD.size):
            place = page_start + offset
            try:
                if not _LEAF_HEAD.size < offset < len(page):
                    raise ValueError("the cell is outside its page")
                rows[place], ends[place] = self._row(place)
            except (ValueError, IndexError):
                unreadable.add(place)
        if unreadable and self.findings.is_cut and number == self._last_page:
            return []  # The cut is in this page.
        if self._is_intact and unreadable:
            self.findings.note(page_start, f"page {number:,} has a row that cannot be read")
        if self._damage_crosses(page_end):
            unreadable.add(page_end)
        return [
            (place, row)
            for place, row in rows.items()
            if ends[place] <= page_end and (self._is_intact or ends[place] not in unreadable)
        ]

    def _row(self, place: int) -> tuple[_Row, int]:
        """The row in the cell there, and the cell's end. Raises `ValueError` or `IndexError`.

        A cell is the row's size, its id, the row's start, and the page where the row goes on.
        """
        size, position = _varint(self._data, place)
        row_id, position = _varint(self._data, position)
        end = position + self._size_within_cell(size)
        payload = bytes(self._data[position:end])
        if len(payload) < size:
            payload += self._overflow(_pointer(self._data, end), size - len(payload))
            end += _POINTER_SIZE
        _, *columns = _values(payload)  # The id's own column is stored as null.
        return (row_id, columns), end

    def _size_within_cell(self, size: int) -> int:
        """How much of a row stays in its leaf page, by the formula of SQLite's file format."""
        most = self._page_size - 35
        least = (self._page_size - 12) * 32 // 255 - 23
        if size <= most:
            return size
        filling_pages = least + (size - least) % (self._page_size - _POINTER_SIZE)
        return filling_pages if filling_pages <= most else least

    def _overflow(self, number: int, size: int) -> bytes:
        """The rest of a long row, from a chain of pages that each start with the next's number."""
        if size > len(self._data):
            raise ValueError("the row is longer than the file")
        pieces = []
        while size:
            page = self._page(number)
            piece = page[_POINTER_SIZE : _POINTER_SIZE + size]
            is_in_hole = len(piece) >= _ZEROS_OF_A_HOLE and not any(page)
            fills_page = _POINTER_SIZE + len(piece) == len(page)
            ends_in_hole = fills_page and self._damage_crosses(number * self._page_size)
            if is_in_hole or ends_in_hole:
                raise ValueError("the row has a hole")
            pieces.append(piece)
            size -= len(piece)
            number = _pointer(page, 0)
        if number:
            raise ValueError("the chain goes on after the row's end")
        return b"".join(pieces)

    def _damage_crosses(self, boundary: int) -> bool:
        """Whether zeros or rubbish run over this boundary between two pages."""
        if self._is_intact or boundary >= len(self._data):
            return False
        around = self._data[boundary - _SECTOR_SIZE + 1 : boundary + _SECTOR_SIZE - 1]
        are_zeros = bytes(_SECTOR_SIZE) in bytes(around)  # Any so long a run crosses it.
        return are_zeros or self._data[boundary] not in _FIRST_BYTES_OF_PAGES

    def _free_pages(self) -> set[int]:
        """They may still hold deleted rows. Each list is: next list, a count, so many pages."""
        free: set[int] = set()
        number = self._free_list
        while 1 < number <= self._last_page and number not in free:
            page = self._page(number)
            following, count, *listed = struct.unpack(f">{len(page) // _POINTER_SIZE}I", page)
            if count > len(listed):
                break
            free.update([number, *listed[:count]])
            number = following
        return free

    def _page(self, number: int) -> memoryview:
        if not 1 <= number <= self._last_page:
            raise ValueError("there is no such page")
        return self._data[(number - 1) * self._page_size : number * self._page_size]


def _passes_own_check(path: Path) -> bool:
    uri = f"{path.resolve().as_uri()}?mode=ro&immutable=1"
    try:
        with closing(sqlite3.connect(uri, uri=True)) as database:
            return database.execute("PRAGMA integrity_check(1)").fetchone() == ("ok",)
    except (sqlite3.DatabaseError, UnicodeDecodeError):
        return False


def _values(payload: bytes) -> list[Any]:
    """A row is the size of its header, a serial type for each value, and then the values."""
    header_end, position = _varint(payload, 0)
    values: list[Any] = []
    start = header_end
    while position < header_end:
        serial, position = _varint(payload, position)
        if serial in _CONSTANTS:
            size = 0
            values.append(_CONSTANTS[serial])
        elif serial in _INTEGER_SIZES:
            size = _INTEGER_SIZES[serial]
            values.append(int.from_bytes(payload[start : start + size], "big", signed=True))
        elif serial >= _FIRST_BLOB:
            size, is_text = divmod(serial - _FIRST_BLOB, 2)
            value = payload[start : start + size]
            values.append(value.decode() if is_text else value)
        else:
            raise ValueError("no table of a bag has this type")
        start += size
    if start != len(payload) or not values:
        raise ValueError("the values do not fill the row")
    return values


def _varint(data: bytes | memoryview, start: int) -> tuple[int, int]:
    """The number there, and its end: 7 bits a byte, while the byte's top bit is set."""
    value = 0
    for position in range(start, start + 8):
        value = value << 7 | data[position] & 0x7F
        if data[position] < 0x80:
            return value, position + 1
    raise ValueError("no size or id in a bag is so large")


def _pointer(data: memoryview, position: int) -> int:
    return int.from_bytes(data[position : position + _POINTER_SIZE], "big")
