"""MCAP: the magic, records, and the magic again.

A record is an opcode, the uint64 length of its body, and the body. The summary at the file's end
repeats the schemas and channels, so they outlive the loss of the first chunk.
"""

from __future__ import annotations

import re
import struct
import zlib
from enum import IntEnum

from rcd_ros.formats.bags.compression import CODECS
from rcd_ros.formats.bags.salvage.records import Chunk, Record, RecordScanner, RunsOutError
from rcd_ros.formats.bags.salvage.scanner import Messages, ros2_connection


class _Opcode(IntEnum):
    HEADER = 1
    FOOTER = 2
    SCHEMA = 3
    CHANNEL = 4
    MESSAGE = 5
    CHUNK = 6
    MESSAGE_INDEX = 7
    CHUNK_INDEX = 8
    ATTACHMENT = 9
    ATTACHMENT_INDEX = 10
    STATISTICS = 11
    METADATA = 12
    METADATA_INDEX = 13
    SUMMARY_OFFSET = 14
    DATA_END = 15


_HEAD = struct.Struct("<BQ")  # opcode, length of the body
_MESSAGE_HEAD = struct.Struct("<H4xQ8x")  # channel's number, log time
_CHUNK_HEAD = struct.Struct("<16xQI")  # size and CRC of the unpacked records
_CHANNEL_HEAD = struct.Struct("<HH")  # channel's number, schema's number
_MESSAGE_COUNT = struct.Struct("<Q")  # the start of the statistics
_LONGEST_BODY = 2**32

# The fields of each body: so many bytes, or a length of this form followed by that many.
# A record is valid if they fill its body exactly, which a damaged opcode or length hardly does.
_COUNTED = struct.Struct("<I")
_LONG_COUNTED = struct.Struct("<Q")
_LAYOUTS: dict[int, tuple[int | struct.Struct, ...]] = {
    _Opcode.HEADER: (_COUNTED, _COUNTED),
    _Opcode.FOOTER: (20,),
    _Opcode.SCHEMA: (2, _COUNTED, _COUNTED, _COUNTED),
    _Opcode.CHANNEL: (_CHANNEL_HEAD.size, _COUNTED, _COUNTED, _COUNTED),
    _Opcode.CHUNK: (_CHUNK_HEAD.size, _COUNTED, _LONG_COUNTED),
    _Opcode.MESSAGE_INDEX: (2, _COUNTED),
    _Opcode.CHUNK_INDEX: (32, _COUNTED, 8, _COUNTED, 16),
    _Opcode.ATTACHMENT: (16, _COUNTED, _COUNTED, _LONG_COUNTED, 4),
    _Opcode.ATTACHMENT_INDEX: (40, _COUNTED, _COUNTED),
    _Opcode.STATISTICS: (42, _COUNTED),
    _Opcode.METADATA: (_COUNTED, _COUNTED),
    _Opcode.METADATA_INDEX: (16, _COUNTED),
    _Opcode.SUMMARY_OFFSET: (17,),
    _Opcode.DATA_END: (4,),
}


class McapScanner(RecordScanner):
    """A record's `content` is the list of its fields; a message's is its body."""

    MAGIC = b"\x89MCAP0\r\n"
    RECORD_START = re.compile(rb"[\x01-\x0f](?=.{4}\0{4})", re.DOTALL)

    def __init__(self, data: memoryview) -> None:
        super().__init__(data)
        self._has_closing_magic = self._data[len(self.MAGIC) :][-len(self.MAGIC) :] == self.MAGIC
        if self._has_closing_magic:
            self._data = self._data[: -len(self.MAGIC)]

    def _begin(self) -> None:
        self._schemas: dict[int, list[str]] = {}  # the type's name, an encoding, the definition
        self._channels: dict[int, tuple[str, int]] = {}  # topic, schema's number

    def _parse(self, data: memoryview, start: int) -> Record | None:
        opcode = data[start]
        if opcode != _Opcode.MESSAGE and opcode not in _LAYOUTS:
            if self.MAGIC.startswith(data[start : start + len(self.MAGIC) + 1]):
                raise RunsOutError
            return None
        if start + _HEAD.size > len(data):
            raise RunsOutError
        _, length = _HEAD.unpack_from(data, start)
        if length >= _LONGEST_BODY:
            return None
        end = start + _HEAD.size + length
        if end > len(data) and opcode != _Opcode.CHUNK:
            raise RunsOutError
        body = data[start + _HEAD.size : end]
        if opcode == _Opcode.MESSAGE:
            return Record(start, end, opcode, body) if length >= _MESSAGE_HEAD.size else None
        fields = _fields(body, length, _LAYOUTS[opcode])
        if fields is None:
            return None
        if opcode != _Opcode.CHUNK:
            return Record(start, end, opcode, fields)
        head, compression, stored = fields
        codec = _text(compression) or None
        if codec not in (None, *CODECS):
            return None
        return Record(start, end, opcode, Chunk(stored, codec, *_CHUNK_HEAD.unpack(head)))

    def _take(self, record: Record) -> Messages:
        if record.kind == _Opcode.MESSAGE:
            number, time_ns = _MESSAGE_HEAD.unpack_from(record.content)
            yield number, time_ns, record.content[_MESSAGE_HEAD.size :]
        elif record.kind == _Opcode.SCHEMA:
            head, *texts = record.content
            self._schemas.setdefault(int.from_bytes(head, "little"), list(map(_text, texts)))
        elif record.kind == _Opcode.CHANNEL:
            head, topic, *_ = record.content
            number, schema = _CHANNEL_HEAD.unpack(head)
            self._channels.setdefault(number, (_text(topic), schema))
        elif record.kind == _Opcode.STATISTICS:
            (self.findings.listed_messages,) = _MESSAGE_COUNT.unpack_from(record.content[0])
        elif record.kind == _Opcode.DATA_END:
            self._check_data_section(record)

    def _check_data_section(self, data_end: Record) -> None:
        """Its CRC covers all that comes before, so it cannot say where the damage is."""
        crc = int.from_bytes(data_end.content[0], "little")
        if crc and not self.findings.damage and zlib.crc32(self._data[: data_end.start]) != crc:
            self.findings.note(0, "the data as a whole fails its CRC")

    def _finish(self) -> None:
        self.findings.is_cut = not self._has_closing_magic
        self._schemas[0] = ["", "", ""]  # The number of a channel that has no schema.
        for number, (topic, schema) in self._channels.items():
            if schema in self._schemas:
                self.findings.connections[number] = ros2_connection(topic, *self._schemas[schema])


def _fields(
    body: memoryview, length: int, layout: tuple[int | struct.Struct, ...]
) -> list[memoryview] | None:
    """None unless they add up to `length`. Of a `body` that is cut, the last field is cut too."""
    fields = []
    position = 0
    for form in layout:
        if isinstance(form, int):
            size = form
        elif position + form.size <= len(body):
            (size,) = form.unpack_from(body, position)
            position += form.size
        elif position + form.size <= length:
            raise RunsOutError
        else:
            return None
        fields.append(body[position : position + size])
        position += size
    return fields if position == length else None


def _text(field: memoryview) -> str:
    return bytes(field).decode(errors="replace")
