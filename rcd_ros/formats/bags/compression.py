"""Decompression that tells a stream that breaks off from one that is damaged."""

from __future__ import annotations

import bz2
import sys
from enum import Enum, auto
from itertools import pairwise
from typing import Any, BinaryIO

import lz4.frame

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_DECOMPRESSORS: dict[str, Any] = {
    "bz2": bz2.BZ2Decompressor,
    "lz4": lz4.frame.LZ4FrameDecompressor,
    "zstd": zstd.ZstdDecompressor,
}
CODECS = tuple(_DECOMPRESSORS)
# Bytes given to the codec at a time. An error loses the output of that step; fewer are slower.
_STEP = 2**12
_CHECKSUM_SIZE = 4


class Ending(Enum):
    """How a compressed stream ended."""

    COMPLETE = auto()
    CUT = auto()  # What came out is sound, and more was to come.
    DAMAGED = auto()  # The codec could not go on.
    WRONG_CHECKSUM = auto()  # Something in what came out is wrong, and it may be anywhere.


def decompress(data: bytes | memoryview, codec: str, target: BinaryIO) -> Ending:
    """Write as much to `target` as the codec gives. `data` may hold several frames."""
    decompressor = _DECOMPRESSORS[codec]()
    # The checksum gets a step of its own, so that its failure loses no output.
    checksum_start = max(0, len(data) - _CHECKSUM_SIZE)
    for start, end in pairwise([*range(0, checksum_start, _STEP), checksum_start, len(data)]):
        pending = bytes(data[start:end])
        while pending:
            if decompressor.eof:
                decompressor = _DECOMPRESSORS[codec]()
            try:
                output = decompressor.decompress(pending)
            except (OSError, RuntimeError, zstd.ZstdError) as error:  # of bz2, lz4 and zstd
                return Ending.WRONG_CHECKSUM if "checksum" in str(error).lower() else Ending.DAMAGED
            target.write(output)
            pending = decompressor.unused_data if decompressor.eof else b""
    return Ending.COMPLETE if decompressor.eof else Ending.CUT
