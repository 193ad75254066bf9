"""A file's bytes, without reading it into memory."""

from __future__ import annotations

import mmap
from pathlib import Path

_BLOCK_SIZE = 2**16


def mapped(path: Path) -> memoryview:
    """The file's bytes, which are read only as they are used."""
    if not path.stat().st_size:
        return memoryview(b"")
    with path.open("rb") as stream:
        return memoryview(mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ))


def written_part(data: memoryview) -> memoryview:
    """Up to the last byte that is not zero.

    Blocks that were never written read as zeros, and would pass for the rest of a message.
    """
    for end in range(len(data), 0, -_BLOCK_SIZE):
        start = max(0, end - _BLOCK_SIZE)
        written = bytes(data[start:end]).rstrip(b"\0")
        if written:
            return data[: start + len(written)]
    return data[:0]
