"""Reads a bag file that was cut short, from its start and without the index that it never got."""

from __future__ import annotations

import bz2
import io
import mmap
import shutil
import sqlite3
import struct
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import dataclass
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import lz4.frame
from rosbags.interfaces import MessageDefinition, MessageDefinitionFormat
from rosbags.typesys.msg import normalize_msgtype

from rcd_ros.formats.bags.compression import unpack_start, zstd

_MCAP_MAGIC, _ROS1_MAGIC = b"\x89MCAP0\r\n", b"#ROSBAG V2.0\n"
_MCAP_SCHEMA, _MCAP_CHANNEL, _MCAP_MESSAGE, _MCAP_CHUNK = 3, 4, 5, 6
_ROS1_MESSAGE, _ROS1_CHUNK, _ROS1_CHUNK_INFO, _ROS1_CONNECTION = b"\2", b"\5", b"\6", b"\7"
_FORMATS = {"ros2msg": MessageDefinitionFormat.MSG, "ros2idl": MessageDefinitionFormat.IDL}
_ROS2 = SimpleNamespace(serialization_format="cdr")
_BLOCK = 2**16


@dataclass
class Connection:
    """As much of rosbags' connection as we use."""

    topic: str
    msgtype: str
    msgdef: MessageDefinition
    ext: Any
    msgcount: int = 0


Messages = Iterator[tuple[int, int, bytes | memoryview]]  # connection's number, time and data


class Remains:
    """The whole messages before the cut, behind the interface of rosbags' readers."""

    def __init__(self, path: Path, scratch: Path) -> None:
        self.cut = True  # Until the file turns out to have its proper end.
        self._by_number: dict[int, Connection] = {}
        self._schemas: dict[int, tuple[str, MessageDefinition]] = {}
        self._scan: Callable[[], Messages]
        if path.suffix == ".db3":
            copy = _whole_pages(path, scratch / "copy.db3")
            self._scan = lambda: self._sqlite(copy)
        elif path.suffix == ".mcap":
            data = _written_part(path)
            self.cut = data[8:][-8:] != _MCAP_MAGIC
            self._scan = lambda: self._mcap(data[len(_MCAP_MAGIC) :])
        else:
            data = _written_part(path)
            self._scan = lambda: self._ros1(data[len(_ROS1_MAGIC) :])
        counts = Counter(number for number, _, _ in self._messages())
        for number, connection in self._by_number.items():
            connection.msgcount = counts[number]
        self.connections = list(self._by_number.values())

    def messages(self, chosen: list[Connection]) -> Iterator[tuple[Connection, int, bytes]]:
        for number, time, data in self._messages():
            if (connection := self._by_number.get(number)) and connection in chosen:
                yield connection, time, bytes(data)

    def _messages(self) -> Messages:
        with suppress(struct.error, sqlite3.DatabaseError, ValueError, KeyError):  # at the cut
            yield from self._scan()

    def _mcap(self, data: memoryview) -> Messages:
        while len(data):
            kind, size = struct.unpack_from("<BQ", data)
            record, data = data[9 : 9 + size], data[9 + size :]
            if kind == _MCAP_CHUNK:
                compression, rest = _sized(record[28:])
                yield from self._mcap(_unpacked(rest[8:], compression))
            elif len(record) < size or not kind:
                return
            elif kind == _MCAP_MESSAGE:
                number, _, time = struct.unpack_from("<HIQ", record)
                yield number, time, record[22:]
            elif kind == _MCAP_SCHEMA:
                name, encoding, text = _texts(record[2:], 3)
                self._schemas[struct.unpack_from("<H", record)[0]] = name, _defined(encoding, text)
            elif kind == _MCAP_CHANNEL:
                number, schema = struct.unpack_from("<HH", record)
                (topic,) = _texts(record[4:], 1)
                name, definition = self._schemas.get(schema, ("", _defined("", "")))
                self._by_number.setdefault(number, Connection(topic, name, definition, _ROS2))

    def _ros1(self, data: memoryview) -> Messages:
        chunks = 0
        while len(data):
            header, data = _sized(data)
            fields, (size,) = _fields(header), struct.unpack_from("<I", data)
            record, data = data[4 : 4 + size], data[4 + size :]
            if "chunk_count" in fields:
                chunks = int.from_bytes(fields["chunk_count"], "little")
            elif fields["op"] == _ROS1_CHUNK:
                if not size:  # A chunk gets its size when it is closed.
                    record, data = data, record
                yield from self._ros1(_unpacked(record, fields["compression"]))
            elif fields["op"] == _ROS1_CHUNK_INFO:  # The file ends with one for each chunk.
                chunks -= 1
                self.cut = chunks != 0
            elif len(record) < size:
                return
            elif fields["op"] == _ROS1_MESSAGE:
                number, sec, nanosec = struct.unpack("<III", fields["conn"] + fields["time"])
                yield number, sec * 10**9 + nanosec, record
            elif fields["op"] == _ROS1_CONNECTION:
                facts = {name: value.decode() for name, value in _fields(record).items()}
                definition = _defined("ros2msg", facts["message_definition"])
                found = Connection(
                    fields["topic"].decode(), normalize_msgtype(facts["type"]), definition, None
                )
                self._by_number.setdefault(int.from_bytes(fields["conn"], "little"), found)

    def _sqlite(self, path: Path) -> Messages:
        with closing(sqlite3.connect(path)) as database:
            database.execute("PRAGMA writable_schema = ON")  # so that missing pages are tolerated
            definitions = {}
            with suppress(sqlite3.DatabaseError):  # Humble writes none.
                columns = "topic_type, encoding, encoded_message_definition"
                for name, *rest in database.execute(f"SELECT {columns} FROM message_definitions"):
                    definitions[name] = _defined(*rest)
            for number, topic, name in database.execute("SELECT id, name, type FROM topics"):
                definition = definitions.get(name, _defined("", ""))
                self._by_number.setdefault(number, Connection(topic, name, definition, _ROS2))
            yield from database.execute(
                "SELECT topic_id, timestamp, data FROM messages ORDER BY id"
            )
            self.cut = database.execute("PRAGMA quick_check(1)").fetchone() != ("ok",)


def _written_part(path: Path) -> memoryview:
    """The file up to its last byte that is not zero. Blocks that were never written read as zeros,
    and would pass for the rest of a message.
    """
    with path.open("rb") as stream:
        data = memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))
    while not (tail := bytes(data[-_BLOCK:])).strip(b"\0"):
        data = data[:-_BLOCK]
    return data[: len(data) - len(tail) + len(tail.rstrip(b"\0"))]


def _whole_pages(path: Path, copy: Path) -> Path:
    """A copy without its last, partial page, and with the logs from which SQLite recovers."""
    original = path.resolve()
    for log in ("-wal", "-journal"):
        with suppress(FileNotFoundError):
            shutil.copyfile(f"{original}{log}", f"{copy}{log}")
    with shutil.copyfile(original, copy).open("r+b") as stream:
        page = int.from_bytes(stream.read(18)[16:], "big")
        size = stream.seek(0, io.SEEK_END)
        stream.truncate(size - size % (page if page > 1 else 2**16))
    return copy


def _unpacked(data: memoryview, compression: bytes | memoryview) -> memoryview:
    name = bytes(compression)
    if name in (b"", b"none"):
        return data
    codec: Any = zstd() if name == b"zstd" else {b"lz4": lz4.frame, b"bz2": bz2}[name]
    target = io.BytesIO()
    unpack_start(codec.open(io.BytesIO(data), "rb"), target)
    return target.getbuffer()


def _sized(data: memoryview) -> tuple[memoryview, memoryview]:
    """The bytes that the length at the start counts, and those after them."""
    (size,) = struct.unpack_from("<I", data)
    if 4 + size > len(data):
        raise ValueError("cut short")
    return data[4 : 4 + size], data[4 + size :]


def _texts(data: memoryview, count: int) -> list[str]:
    texts = []
    for _ in range(count):
        text, data = _sized(data)
        texts.append(bytes(text).decode())
    return texts


def _fields(header: memoryview) -> dict[str, bytes]:
    fields = {}
    while len(header):
        field, header = _sized(header)
        name, _, value = bytes(field).partition(b"=")
        fields[name.decode()] = value
    return fields


def _defined(encoding: str, text: str) -> MessageDefinition:
    return MessageDefinition(_FORMATS.get(encoding, MessageDefinitionFormat.NONE), text)
