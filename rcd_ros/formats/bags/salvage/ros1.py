"""ROS 1's bag: the magic, then records, each a header of `name=value` fields and a body.

A header, each field in it, and a body start with their length as a uint32. The index at the file's
end repeats the connections, so they outlive the loss of the first chunk, and ends with one
chunk-info record for each chunk. The format has no checksum but those of its codecs.
"""

from __future__ import annotations

import re
import struct
from enum import IntEnum

from rosbags.interfaces import MessageDefinition, MessageDefinitionFormat
from rosbags.typesys.msg import normalize_msgtype

from rcd_ros.formats.bags.compression import CODECS
from rcd_ros.formats.bags.salvage.records import Chunk, Record, RecordScanner, RunsOutError
from rcd_ros.formats.bags.salvage.scanner import Messages, SalvagedConnection
from rcd_ros.formats.cdr.stamps import NANOSECONDS_PER_SECOND


class _Op(IntEnum):
    MESSAGE = 2
    BAG_HEADER = 3
    MESSAGE_INDEX = 4
    CHUNK = 5
    CHUNK_INFO = 6
    CONNECTION = 7


# A record is valid if its header has these fields.
_FIELDS: dict[int, set[bytes]] = {
    _Op.MESSAGE: {b"op", b"conn", b"time"},
    _Op.BAG_HEADER: {b"op", b"index_pos", b"conn_count", b"chunk_count"},
    _Op.MESSAGE_INDEX: {b"op", b"ver", b"conn", b"count"},
    _Op.CHUNK: {b"op", b"compression", b"size"},
    _Op.CHUNK_INFO: {b"op", b"ver", b"chunk_pos", b"start_time", b"end_time", b"count"},
    _Op.CONNECTION: {b"op", b"conn", b"topic"},
}
_ANY_FIELD = b"|".join(sorted(set().union(*_FIELDS.values())))
_LENGTH = struct.Struct("<I")
_COUNT_OF_CONNECTION = struct.Struct("<4xI")  # an entry of a chunk-info record
_INDEX_ENTRY_SIZE = 12
_LONGEST_HEADER = 2**12  # The longest field is a topic's name.


class Ros1Scanner(RecordScanner):
    """A record's `content` is its header's fields and its body."""

    MAGIC = b"#ROSBAG V2.0\n"
    RECORD_START = re.compile(rb"(?=..\0\0..\0\0(?:%b)=)" % _ANY_FIELD, re.DOTALL)

    def _begin(self) -> None:
        self._chunk_count: int | None = None
        self._chunk_infos = 0

    def _parse(self, data: memoryview, start: int) -> Record | None:
        header_length = _length_at(data, start)
        if header_length > _LONGEST_HEADER:
            return None
        header_end = start + _LENGTH.size + header_length
        body_length = _length_at(data, header_end)
        fields = _fields(data[start + _LENGTH.size : header_end])
        op = _number(fields.get(b"op", b""))
        if op not in _FIELDS or not _FIELDS[op] <= fields.keys():
            return None
        body_start = header_end + _LENGTH.size
        end = body_start + body_length
        if op == _Op.CHUNK:
            return _chunk(data, start, body_start, end, fields)
        if op == _Op.MESSAGE_INDEX and body_length != _INDEX_ENTRY_SIZE * _number(fields[b"count"]):
            return None
        if op == _Op.CHUNK_INFO:  # The file ends with one, less the zeros that end its last count.
            if body_length != _COUNT_OF_CONNECTION.size * _number(fields[b"count"]):
                return None
            end = min(end, len(data))
        if end > len(data):
            raise RunsOutError
        return Record(start, end, op, (fields, data[body_start:end]))

    def _take(self, record: Record) -> Messages:
        fields, body = record.content
        if record.kind == _Op.MESSAGE:
            nanosec, sec = divmod(_number(fields[b"time"]), 2**32)
            yield _number(fields[b"conn"]), sec * NANOSECONDS_PER_SECOND + nanosec, body
        elif record.kind == _Op.CONNECTION:
            self._add_connection(fields, _fields(body))
        elif record.kind == _Op.BAG_HEADER and _number(fields[b"index_pos"]):
            self._chunk_count = _number(fields[b"chunk_count"])
        elif record.kind == _Op.CHUNK_INFO:
            self._chunk_infos += 1
            entries = bytes(body) + bytes(-len(body) % _COUNT_OF_CONNECTION.size)
            for (count,) in _COUNT_OF_CONNECTION.iter_unpack(entries):
                self.findings.listed_messages += count

    def _add_connection(self, fields: dict[bytes, bytes], details: dict[bytes, bytes]) -> None:
        try:
            definition = details[b"message_definition"].decode()
            connection = SalvagedConnection(
                topic=fields[b"topic"].decode(),
                msgtype=normalize_msgtype(details[b"type"].decode()),
                msgdef=MessageDefinition(MessageDefinitionFormat.MSG, definition),
                ext=None,
            )
        except (KeyError, ValueError):
            self.findings.note(0, "the description of a topic cannot be read")
            return
        self.findings.connections.setdefault(_number(fields[b"conn"]), connection)

    def _finish(self) -> None:
        if self._chunk_count is None:  # It was never closed, or has lost its first record.
            self.findings.is_cut |= self._chunk_infos == 0
        else:
            self.findings.is_cut |= self._chunk_infos < self._chunk_count


def _chunk(
    data: memoryview, start: int, body_start: int, end: int, fields: dict[bytes, bytes]
) -> Record | None:
    compression = fields[b"compression"].decode(errors="replace")
    size = _number(fields[b"size"])
    if compression not in ("none", *CODECS):
        return None
    codec = None if compression == "none" else compression
    if codec is None and size != end - body_start:
        return None
    if size == 0 and end == body_start:  # A chunk gets its sizes when it is closed.
        end = len(data) + 1
    return Record(start, end, _Op.CHUNK, Chunk(data[body_start:end], codec, size, crc=0))


def _length_at(data: memoryview, position: int) -> int:
    """The uint32 there. Its high bytes may be among the zeros that were taken off the end."""
    if position >= len(data):
        raise RunsOutError
    return _number(data[position : position + _LENGTH.size])


def _fields(header: memoryview) -> dict[bytes, bytes]:
    """Empty unless they fill the header exactly."""
    fields = {}
    position = 0
    while position < len(header):
        start = position + _LENGTH.size
        position = start + _number(header[position:start])
        name, equals, value = bytes(header[start:position]).partition(b"=")
        if not equals or position > len(header):
            return {}
        fields[name] = value
    return fields


def _number(value: bytes | memoryview) -> int:
    return int.from_bytes(value, "little")
