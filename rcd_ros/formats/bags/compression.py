"""Decompression, with the codecs that rosbags brings."""

from __future__ import annotations

from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import Any

_BLOCK_SIZE = 2**16


def zstd() -> ModuleType:
    """Whichever zstd module this version of rosbags came with."""
    for name in ("compression.zstd", "backports.zstd"):
        with suppress(ImportError):
            return import_module(name)
    return import_module("zstandard")


def copy_readable_part(source: Any, target: Any) -> None:
    """Copy from a decompressing stream as far as it can be read."""
    with suppress(Exception):  # Each codec has errors of its own for a stream that breaks off.
        while block := source.read1(_BLOCK_SIZE):
            target.write(block)
