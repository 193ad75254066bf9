"""Text files as people save them, and files replaced in one step."""

from __future__ import annotations

import codecs
import gzip
import io
import os
import re
import shutil
import sys
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from rcd_ros import limits
from rcd_ros.errors import InputError, LimitError

Progress = Callable[[int, int], None]  # done, total
Warn = Callable[[str], None]

STANDARD_STREAM = Path("-")

_BLOCK = 2**22  # characters
_GZIP = b"\x1f\x8b"
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# Byte-order marks survive inside concatenated files, and DOS ends a file with Ctrl-Z.
_TYPOGRAPHY = str.maketrans({"\ufeff": " ", "\u200b": " ", "\x1a": " ", "\u2212": "-"})
_MARKS = (  # The marks of UTF-32 first: one of them begins with one of UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_BINARY_KINDS = {
    _GZIP: "a gzip file inside another; unpack it first",
    b"\x89MCAP": "a bag, which is read only from a plain file",
    b"BZh9": "a bzip2 archive; unpack it first",
    b"\xfd7zXZ": "an xz archive; unpack it first",
    b"PK\x03\x04": "a zip archive; unpack it first",
    b"\x89PNG": "a PNG picture",
    b"\xff\xd8\xff": "a JPEG picture",
    b"%PDF": "a PDF document",
}


def text_blocks(path: Path, progress: Progress | None = None) -> Iterator[bytes]:
    """Whole lines as UTF-8, each with its newline, from any Unicode encoding and any line ends.

    The file may be gzip, and `-` is standard input. `as_text` refuses a line that is too long.
    """
    try:
        with io.BufferedReader(_opened(path)) as raw:
            size = path.stat().st_size if path != STANDARD_STREAM else 0  # 0 for a pipe
            stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2).startswith(_GZIP) else raw
            encoding = _encoding(path, stream.peek(1024)[:1024])
            # Data is ASCII in every code page, so what fails to decode is in a comment or wrong.
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            text = io.TextIOWrapper(stream, encoding, errors)
            while block := text.read(_BLOCK):
                block += text.readline(limits.MAX_LINE_LENGTH + 1)
                if progress and size:
                    progress(raw.tell(), size)
                yield as_bytes(block if block.endswith("\n") else block + "\n")
    except (gzip.BadGzipFile, EOFError, zlib.error) as error:
        raise InputError(f"{path}: the gzip file is damaged or cut short: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None


def as_bytes(text: str) -> bytes:
    """Bytes that were not UTF-8 come back as they were."""
    return text.encode(errors="surrogateescape")


def as_text(line: bytes) -> str:
    text = line.decode(errors="surrogateescape")
    if len(text) > limits.MAX_LINE_LENGTH:
        raise LimitError(
            f"the line is longer than the limit of {limits.MAX_LINE_LENGTH:,} characters"
        )
    return text


def words_of(text: str) -> list[str]:
    return (text if text.isascii() and "\x1a" not in text else text.translate(_TYPOGRAPHY)).split()


def numbers(words: list[str]) -> list[float]:
    """With decimal points or commas."""
    try:
        return list(map(float, words))
    except ValueError:
        has_points = any("." in word for word in words)
        return [_number_with_comma(word, has_points) for word in words]


def _number_with_comma(word: str, beside_points: bool) -> float:
    if beside_points and _THOUSANDS.fullmatch(word):
        raise InputError(
            f"{word!r} is ambiguous on a line with decimal points; write it without the comma"
        )
    try:
        return float(word.replace(",", "."))
    except ValueError:
        raise InputError(f"{word[:30]!r} is not a number") from None


def counted(count: int, one: str, many: str = "") -> str:
    return f"{count:,} {one if count == 1 else many or one + 's'}"


def _opened(path: Path) -> Any:
    if path != STANDARD_STREAM:
        return path.open("rb", buffering=0)
    if sys.stdin is None or sys.stdin.closed or sys.stdin.isatty():
        raise InputError("-: no file is on standard input")
    return sys.stdin.buffer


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
    """Write `chunks` so that a reader, or a crash, sees the old file or the whole new one.

    A name that ends in .gz is compressed, and `-` is standard output.
    """
    if path == STANDARD_STREAM:
        _print(chunks)
        return
    if path.suffix.lower() == ".gz":
        chunks = _compressed(chunks)
    try:
        if path.exists() and not path.is_file():  # A pipe or device must not be renamed over.
            with path.open("wb") as stream:
                stream.writelines(chunks)
        else:
            _write_and_rename(Path(os.path.realpath(path)), chunks)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def _print(chunks: Iterable[bytes]) -> None:
    sys.stdout.flush()
    try:
        for chunk in chunks:
            if hasattr(sys.stdout, "buffer"):
                sys.stdout.buffer.write(chunk)
            else:  # as in a notebook
                sys.stdout.write(chunk.decode(errors="replace"))
        sys.stdout.flush()
    except BrokenPipeError:
        raise
    except OSError as error:
        raise InputError(f"standard output cannot be written: {error.strerror}") from None


def _compressed(chunks: Iterable[bytes]) -> Iterator[bytes]:
    packer = zlib.compressobj(wbits=16 + zlib.MAX_WBITS)  # with gzip's header
    yield from map(packer.compress, chunks)
    yield packer.flush()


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
