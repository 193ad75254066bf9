"""The walk through a file of records, which MCAP and ROS 1's bag both are.

Each record states its length, and a *chunk* is a record that holds records, perhaps compressed.

- Where no valid record starts, the walk searches for the next place where several follow each
  other. The record before such damage is left out too, since the damage may have begun inside it.
- A chunk whose checksum fails is left out whole. So is a compressed one with any fault, because
  a codec copies wrong bytes into what follows.
- The chunk in which the file ends cannot be checked. Its complete records are taken.
"""

from __future__ import annotations

import io
import re
import zlib
from abc import abstractmethod
from collections.abc import Generator, Iterator
from typing import Any, ClassVar, NamedTuple

from rcd_ros.formats.bags.compression import Ending, decompress
from rcd_ros.formats.bags.file_bytes import written_part
from rcd_ros.formats.bags.salvage.scanner import ContainerScanner, Findings, Messages

# So many valid records in a row end a search. Fewer could be chance; more lose short sound runs.
_RECORDS_TO_RESUME = 3


class Chunk(NamedTuple):
    """A chunk's content as it is stored, and what its head says about it once unpacked."""

    stored: memoryview
    codec: str | None
    size: int
    crc: int  # 0 for none


class Record(NamedTuple):
    """One valid record. Only a chunk may have its `end` beyond the data."""

    start: int
    end: int
    kind: int
    content: Any  # a `Chunk`, or whatever the container's `_take` needs


class RunsOutError(Exception):
    """The data ends within what may be a valid record."""


class _Gap(NamedTuple):
    """Bytes that are left out. With `is_cut`, they are the start of a record that never ends."""

    start: int
    end: int
    is_cut: bool = False


class RecordScanner(ContainerScanner):
    """The walk. A container says what a valid record is, and what to take from one."""

    MAGIC: ClassVar[bytes]
    RECORD_START: ClassVar[re.Pattern[bytes]]  # matches wherever a record may start

    def __init__(self, data: memoryview) -> None:
        self._data = written_part(data)

    @abstractmethod
    def _parse(self, data: memoryview, start: int) -> Record | None:
        """The record at `start`, or None if it is not valid. Raises `RunsOutError`."""

    @abstractmethod
    def _take(self, record: Record) -> Messages:
        """Give the message that it is, or note the topic or the index that it describes."""

    @abstractmethod
    def _begin(self) -> None:
        """Forget what `_take` has noted."""

    @abstractmethod
    def _finish(self) -> None:
        """Complete the findings from what `_take` has noted."""

    def scan(self) -> Messages:
        self.findings = Findings()
        self._begin()
        if not self.MAGIC.startswith(self._data[: len(self.MAGIC)]):
            self.findings.note(0, f"its first {len(self.MAGIC)} bytes are wrong")
        position = len(self.MAGIC)
        while position < len(self._data):
            position = yield from self._scan_to_next_chunk(position)
        self._finish()

    def _scan_to_next_chunk(self, start: int) -> Generator[Any, None, int]:
        """The messages up to the end of the next chunk. Returns where to go on."""
        for item in self._walk(self._data, start):
            if isinstance(item, _Gap):
                self._note_gap(item)
            elif isinstance(item.content, Chunk):
                return (yield from self._scan_chunk(item))
            else:
                yield from self._take_unchecked(item, item.end)
        return len(self._data)

    def _scan_chunk(self, record: Record) -> Generator[Any, None, int]:
        """Its messages, if it is sound. Returns where to go on."""
        chunk: Chunk = record.content
        is_cut = record.end > len(self._data)
        content, fault = _unpacked(chunk, is_cut)
        items = [] if fault else list(self._walk(content, 0))
        is_checked = bool(chunk.crc) and not is_cut
        if items and not is_checked and not chunk.codec and self._is_damaged_at(record.end):
            items[-1] = _Gap(items[-1].start, items[-1].end)
        gaps = [item for item in items if isinstance(item, _Gap) and not (is_cut and item.is_cut)]
        if gaps and chunk.codec:
            fault = "is garbled"
        if fault:
            end = self._end_of_faulty_chunk(record)
            self.findings.note(record.start, f"the chunk at {_span(record.start, end)} {fault}")
            return end
        offset = min(record.end, len(self._data)) - len(chunk.stored)
        for gap in gaps:
            self._note_gap(_Gap(offset + gap.start, offset + gap.end))
        for item in items:
            if isinstance(item, Record) and not isinstance(item.content, Chunk):
                if is_checked:
                    yield from self._take(item)
                else:
                    end = record.end if chunk.codec else offset + item.end
                    yield from self._take_unchecked(item, end)
        self.findings.is_cut |= is_cut
        return record.end

    def _is_damaged_at(self, position: int) -> bool:
        first = next(self._walk(self._data, position), None)
        return isinstance(first, _Gap) and not first.is_cut

    def _end_of_faulty_chunk(self, chunk: Record) -> int:
        """Its stated end, unless another chunk starts before that: the length may be the fault."""
        end = min(chunk.end, len(self._data))
        for match in self.RECORD_START.finditer(self._data, chunk.start + 1, end):
            record = self._valid_record(self._data, match.start())
            if record and isinstance(record.content, Chunk):
                return record.start
        return end

    def _take_unchecked(self, record: Record, end_in_file: int) -> Messages:
        for message in self._take(record):
            if self.trusts(end_in_file):
                self.findings.has_unchecked_messages = True
                yield message

    def _note_gap(self, gap: _Gap) -> None:
        if gap.is_cut:
            self.findings.is_cut = True
        else:
            self.findings.note(gap.start, f"{_span(gap.start, gap.end)} cannot be read")

    def _walk(self, data: memoryview, position: int) -> Iterator[Record | _Gap]:
        """The records and the gaps between them. Each record waits for the next to prove valid."""
        waiting: Record | None = None
        while position < len(data):
            runs_out = False
            try:
                record = self._parse(data, position)
            except RunsOutError:
                record = None
                runs_out = True
            if record is None:
                resumed = self._next_sound_place(data, position + 1)
                is_cut = runs_out and resumed == len(data)
                if waiting and is_cut:
                    yield waiting
                yield _Gap(waiting.start if waiting else position, resumed, is_cut)
                waiting = None
                position = resumed
                continue
            if waiting:
                yield waiting
            waiting = record
            if isinstance(record.content, Chunk):  # It is judged by its own content.
                yield record
                waiting = None
            position = record.end
        if waiting:
            yield waiting

    def _next_sound_place(self, data: memoryview, start: int) -> int:
        for match in self.RECORD_START.finditer(data, start):
            if self._starts_sound_run(data, match.start()):
                return match.start()
        return len(data)

    def _starts_sound_run(self, data: memoryview, position: int) -> bool:
        for _ in range(_RECORDS_TO_RESUME):
            record = self._valid_record(data, position)
            if record is None:
                return False
            if isinstance(record.content, Chunk) or record.end == len(data):
                break  # A chunk's head is too intricate to come about by chance.
            position = record.end
        return True

    def _valid_record(self, data: memoryview, start: int) -> Record | None:
        try:
            return self._parse(data, start)
        except RunsOutError:
            return None


def _unpacked(chunk: Chunk, is_cut: bool) -> tuple[memoryview, str | None]:
    """The chunk's records, and what is wrong with them, as the end of a sentence."""
    content = chunk.stored
    if chunk.codec:
        target = io.BytesIO()
        ending = decompress(chunk.stored, chunk.codec, target)
        content = target.getbuffer()
        is_as_stated = ending is Ending.COMPLETE and len(content) == chunk.size
        is_sound_so_far = is_cut and ending in (Ending.CUT, Ending.COMPLETE)
        if not (is_as_stated or is_sound_so_far):
            return content, "cannot be decompressed"
    if chunk.crc and not is_cut and zlib.crc32(content) != chunk.crc:
        return content, "fails its CRC"
    return content, None


def _span(start: int, end: int) -> str:
    return f"bytes {start:,} to {end:,}"
