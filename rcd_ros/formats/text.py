"""Text files as people save them, and files replaced in one step."""

from __future__ import annotations

import codecs
import io
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError

Progress = Callable[[int, int], None]  # done, total

_MARKS = (  # The marks of UTF-32 first: one of them begins with one of UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_KINDS = {
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"PK\x03\x04": "a zip archive; unpack it first",
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"%PDF": "a PDF document",
}


def numbered_lines(path: Path, progress: Progress | None = None) -> Iterator[tuple[int, str]]:
    """The lines of a text file in any Unicode encoding, with any line ends, counted from 1."""
    try:
        with path.open("rb") as raw:
            size = os.fstat(raw.fileno()).st_size  # 0 for a pipe
            # Data is ASCII in every code page, so what fails to decode is in a comment or wrong.
            text = io.TextIOWrapper(raw, _encoding(path, raw.peek(1024)[:1024]), "replace")
            longest, number = limits.MAX_LINE_LENGTH, 0
            while line := text.readline(longest + 1):
                number += 1
                if len(line) > longest and not line.endswith("\n"):
                    raise LimitError(
                        f"{path}:{number}: the line is longer than the limit of {longest:,} "
                        "characters"
                    )
                if progress and size and not number % 4096:
                    progress(raw.tell(), size)
                yield number, line
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def _encoding(path: Path, head: bytes) -> str:
    if not head:
        raise InputError(f"{path}: the file is empty")
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    for magic, kind in _BINARY_KINDS.items():
        if head.startswith(magic):
            raise InputError(f"{path}: not a pose graph, but {kind}")
    if b"\0" not in head:
        return "utf-8"
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    raise InputError(f"{path}: not a pose graph, but a binary file that is no bag either")


def replace_file(path: Path, chunks: Iterable[bytes]) -> None:
    """Write `chunks` so that a reader, or a crash, sees the old file or the whole new one."""
    try:
        if path.exists() and not path.is_file():  # A pipe or device must not be renamed over.
            with path.open("wb") as stream:
                stream.writelines(chunks)
        else:
            _write_and_rename(Path(os.path.realpath(path)), chunks)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _write_and_rename(path: Path, chunks: Iterable[bytes]) -> None:
    draft = path.with_name(f".rcd-{os.urandom(6).hex()}.tmp")
    try:
        with draft.open("xb") as stream:
            stream.writelines(chunks)
            stream.flush()
            os.fsync(stream.fileno())
        if path.exists():
            shutil.copymode(path, draft)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
