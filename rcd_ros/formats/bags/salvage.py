"""Reads a bag file that was cut short, from its start and without the index that it never got.

rosbags opens a file by the index at its end, which a recorder writes last. But every container
also holds its topics and messages in the order of recording. So each has a scanner here, which
walks through the file until it can read no further. `SalvagedFile` puts the scanner behind the
interface of rosbags' readers.
"""

from __future__ import annotations

import bz2
import io
import mmap
import shutil
import sqlite3
import struct
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import lz4.frame
from rosbags.interfaces import MessageDefinition, MessageDefinitionFormat
from rosbags.typesys.msg import normalize_msgtype

from rcd_ros.formats.bags.compression import copy_readable_part, zstd
from rcd_ros.formats.cdr.stamps import NANOSECONDS_PER_SECOND

# For each message: its connection's number, its time in nanoseconds, and its data.
Messages = Iterator[tuple[int, int, bytes | memoryview]]

_ERRORS_AT_THE_CUT = (struct.error, sqlite3.DatabaseError, ValueError, KeyError)
_DEFINITION_FORMATS = {
    "ros2msg": MessageDefinitionFormat.MSG,
    "ros2idl": MessageDefinitionFormat.IDL,
}
_NO_DEFINITION = MessageDefinition(MessageDefinitionFormat.NONE, "")
_ROS2_EXTENSION = SimpleNamespace(serialization_format="cdr")  # what `storage.is_ros1` looks for
_LENGTH = struct.Struct("<I")
_BLOCK_SIZE = 2**16


@dataclass
class SalvagedConnection:
    """As much of rosbags' connection as we use, under its names."""

    topic: str
    msgtype: str
    msgdef: MessageDefinition
    ext: Any
    msgcount: int = 0


class SalvagedFile:
    """The complete messages before the cut, behind the interface of rosbags' readers.

    The suffix of `path` must be that of its content. `scratch` is a folder for temporary files.
    """

    def __init__(self, path: Path, scratch: Path) -> None:
        self._scanner = _scanner_for(path, scratch)
        counts = Counter(number for number, _, _ in self._scan())
        for number, connection in self._scanner.connections.items():
            connection.msgcount = counts[number]
        self.connections = list(self._scanner.connections.values())
        self.cut = not self._scanner.ends_properly

    def messages(
        self, chosen: list[SalvagedConnection]
    ) -> Iterator[tuple[SalvagedConnection, int, bytes]]:
        for number, time_ns, data in self._scan():
            connection = self._scanner.connections.get(number)
            if connection is not None and connection in chosen:
                yield connection, time_ns, bytes(data)

    def _scan(self) -> Messages:
        with suppress(*_ERRORS_AT_THE_CUT):
            yield from self._scanner.scan()


class _ContainerScanner(ABC):
    """Walks through one file. Its attributes are complete once a scan has ended.

    Attributes:
        connections: Those met so far, by their number in the file.
        ends_properly: The file has what its format puts last, so nothing is missing.
    """

    def __init__(self) -> None:
        self.connections: dict[int, SalvagedConnection] = {}
        self.ends_properly = False

    @abstractmethod
    def scan(self) -> Messages:
        """The messages from the start. At the cut it stops, or raises `_ERRORS_AT_THE_CUT`."""


def _scanner_for(path: Path, scratch: Path) -> _ContainerScanner:
    if path.suffix == ".db3":
        return _SqliteScanner(path, scratch)
    if path.suffix == ".mcap":
        return _McapScanner(path)
    return _Ros1Scanner(path)


class _McapScanner(_ContainerScanner):
    """MCAP: the magic, records, and the magic again. A chunk is a record that holds records."""

    _MAGIC = b"\x89MCAP0\r\n"

    # Opcodes.
    _INVALID = 0
    _SCHEMA = 3
    _CHANNEL = 4
    _MESSAGE = 5
    _CHUNK = 6

    # The fields of fixed size at the start of each record.
    _RECORD_HEAD = struct.Struct("<BQ")  # opcode, size of the body
    _SCHEMA_HEAD = struct.Struct("<H")  # schema's number
    _CHANNEL_HEAD = struct.Struct("<HH")  # channel's number, schema's number
    _MESSAGE_HEAD = struct.Struct("<HIQ")  # channel's number, sequence number, log time
    _MESSAGE_DATA_OFFSET = _MESSAGE_HEAD.size + 8  # after the publish time
    _CHUNK_HEAD_SIZE = 28  # start time, end time, uncompressed size, CRC
    _CHUNK_LENGTH_SIZE = 8  # the length of the records, after the compression's name

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._records = _written_part(path)[len(self._MAGIC) :]
        self._schemas: dict[int, tuple[str, MessageDefinition]] = {}
        self.ends_properly = self._records[-len(self._MAGIC) :] == self._MAGIC

    def scan(self) -> Messages:
        return self._scan_records(self._records)

    def _scan_records(self, data: memoryview) -> Messages:
        while len(data):
            opcode, size = self._RECORD_HEAD.unpack_from(data)
            body, data = _split(data[self._RECORD_HEAD.size :], size)
            if opcode == self._CHUNK:  # Even one that is cut holds some complete records.
                compression, rest = _split_counted(body[self._CHUNK_HEAD_SIZE :])
                records = _decompressed(rest[self._CHUNK_LENGTH_SIZE :], bytes(compression))
                yield from self._scan_records(records)
            elif len(body) < size or opcode == self._INVALID:
                return
            elif opcode == self._MESSAGE:
                number, _, time_ns = self._MESSAGE_HEAD.unpack_from(body)
                yield number, time_ns, body[self._MESSAGE_DATA_OFFSET :]
            elif opcode == self._SCHEMA:
                self._add_schema(body)
            elif opcode == self._CHANNEL:
                self._add_channel(body)

    def _add_schema(self, body: memoryview) -> None:
        (number,) = self._SCHEMA_HEAD.unpack_from(body)
        type_name, encoding, text = self._strings(body[self._SCHEMA_HEAD.size :], count=3)
        self._schemas[number] = type_name, _definition(encoding, text)

    def _add_channel(self, body: memoryview) -> None:
        number, schema = self._CHANNEL_HEAD.unpack_from(body)
        (topic,) = self._strings(body[self._CHANNEL_HEAD.size :], count=1)
        type_name, definition = self._schemas.get(schema, ("", _NO_DEFINITION))
        connection = SalvagedConnection(topic, type_name, definition, _ROS2_EXTENSION)
        self.connections.setdefault(number, connection)

    @staticmethod
    def _strings(data: memoryview, count: int) -> list[str]:
        strings = []
        for _ in range(count):
            string, data = _split_counted(data)
            strings.append(bytes(string).decode())
        return strings


class _Ros1Scanner(_ContainerScanner):
    """ROS 1's bag: the magic, then records, each a header of `name=value` fields and a body.

    The first record counts the chunks. A chunk holds connections and messages as records, and
    the file ends with one chunk-info record for each chunk.
    """

    _MAGIC = b"#ROSBAG V2.0\n"

    # Values of the field `op`.
    _MESSAGE = b"\2"
    _CHUNK = b"\5"
    _CHUNK_INFO = b"\6"
    _CONNECTION = b"\7"

    def __init__(self, path: Path) -> None:
        super().__init__()
        self._records = _written_part(path)[len(self._MAGIC) :]

    def scan(self) -> Messages:
        return self._scan_records(self._records)

    def _scan_records(self, data: memoryview) -> Messages:
        chunk_infos_due = 0
        while len(data):
            header, data = _split_counted(data)
            fields = self._fields(header)
            (size,) = _LENGTH.unpack_from(data)
            body, data = _split(data[_LENGTH.size :], size)
            if "chunk_count" in fields:
                chunk_infos_due = int.from_bytes(fields["chunk_count"], "little")
            elif fields["op"] == self._CHUNK:  # Even one that is cut holds some complete records.
                if size == 0:  # A chunk gets its size when it is closed, so this one is the rest.
                    body, data = _split(data, len(data))
                yield from self._scan_records(_decompressed(body, fields["compression"]))
            elif fields["op"] == self._CHUNK_INFO:
                chunk_infos_due -= 1
                self.ends_properly = chunk_infos_due == 0
            elif len(body) < size:
                return
            elif fields["op"] == self._MESSAGE:
                number, sec, nanosec = struct.unpack("<III", fields["conn"] + fields["time"])
                yield number, sec * NANOSECONDS_PER_SECOND + nanosec, body
            elif fields["op"] == self._CONNECTION:
                self._add_connection(fields, body)

    def _add_connection(self, fields: dict[str, bytes], body: memoryview) -> None:
        details = {name: value.decode() for name, value in self._fields(body).items()}
        connection = SalvagedConnection(
            topic=fields["topic"].decode(),
            msgtype=normalize_msgtype(details["type"]),
            msgdef=MessageDefinition(MessageDefinitionFormat.MSG, details["message_definition"]),
            ext=None,
        )
        self.connections.setdefault(int.from_bytes(fields["conn"], "little"), connection)

    @staticmethod
    def _fields(header: memoryview) -> dict[str, bytes]:
        fields = {}
        while len(header):
            field, header = _split_counted(header)
            name, _, value = bytes(field).partition(b"=")
            fields[name.decode()] = value
        return fields


class _SqliteScanner(_ContainerScanner):
    """rosbag2's sqlite3. SQLite itself reads a repaired copy, until it meets a missing page."""

    _PAGE_SIZE_BYTES = slice(16, 18)  # of the file's header, big-endian
    _LARGEST_PAGE_SIZE = 2**16  # The header has 1 for it.

    def __init__(self, path: Path, scratch: Path) -> None:
        super().__init__()
        self._copy = scratch / "copy.db3"
        self._copy_complete_pages(path.resolve())

    def scan(self) -> Messages:
        with closing(sqlite3.connect(self._copy)) as database:
            database.execute("PRAGMA writable_schema = ON")  # so that missing pages are tolerated
            self._add_topics(database)
            query = "SELECT topic_id, timestamp, data FROM messages ORDER BY id"
            yield from database.execute(query)
            self.ends_properly = database.execute("PRAGMA quick_check(1)").fetchone() == ("ok",)

    def _copy_complete_pages(self, original: Path) -> None:
        """Copy all but a last, partial page, and the logs from which SQLite recovers."""
        for log in ("-wal", "-journal"):
            with suppress(FileNotFoundError):
                shutil.copyfile(f"{original}{log}", f"{self._copy}{log}")
        shutil.copyfile(original, self._copy)
        with self._copy.open("r+b") as stream:
            header = stream.read(self._PAGE_SIZE_BYTES.stop)
            page_size = int.from_bytes(header[self._PAGE_SIZE_BYTES], "big")
            if page_size <= 1:
                page_size = self._LARGEST_PAGE_SIZE
            size = stream.seek(0, io.SEEK_END)
            stream.truncate(size - size % page_size)

    def _add_topics(self, database: sqlite3.Connection) -> None:
        definitions = {}
        with suppress(sqlite3.DatabaseError):  # Humble writes no definitions.
            columns = "topic_type, encoding, encoded_message_definition"
            rows = database.execute(f"SELECT {columns} FROM message_definitions")
            for type_name, encoding, text in rows:
                definitions[type_name] = _definition(encoding, text)
        for number, topic, type_name in database.execute("SELECT id, name, type FROM topics"):
            definition = definitions.get(type_name, _NO_DEFINITION)
            connection = SalvagedConnection(topic, type_name, definition, _ROS2_EXTENSION)
            self.connections.setdefault(number, connection)


def _written_part(path: Path) -> memoryview:
    """The file up to its last byte that is not zero.

    Blocks that were never written read as zeros, and would pass for the rest of a message.
    """
    with path.open("rb") as stream:
        data = memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
    for end in range(len(data), 0, -_BLOCK_SIZE):
        start = max(0, end - _BLOCK_SIZE)
        written = bytes(data[start:end]).rstrip(b"\0")
        if written:
            return data[: start + len(written)]
    return data[:0]


def _decompressed(data: memoryview, compression: bytes) -> memoryview:
    """As much of a chunk as its codec can recover. Raises `KeyError` for an unknown codec."""
    if compression in (b"", b"none"):
        return data
    codec: Any = zstd() if compression == b"zstd" else {b"lz4": lz4.frame, b"bz2": bz2}[compression]
    target = io.BytesIO()
    copy_readable_part(codec.open(io.BytesIO(data), "rb"), target)
    return target.getbuffer()


def _split(data: memoryview, size: int) -> tuple[memoryview, memoryview]:
    """The first `size` bytes, or as many as there are, and those after them."""
    return data[:size], data[size:]


def _split_counted(data: memoryview) -> tuple[memoryview, memoryview]:
    """The bytes that the uint32 at the start counts, and those after them."""
    (size,) = _LENGTH.unpack_from(data)
    end = _LENGTH.size + size
    if end > len(data):
        raise ValueError("cut short")
    return data[_LENGTH.size : end], data[end:]


def _definition(encoding: str, text: str) -> MessageDefinition:
    return MessageDefinition(_DEFINITION_FORMATS.get(encoding, MessageDefinitionFormat.NONE), text)
