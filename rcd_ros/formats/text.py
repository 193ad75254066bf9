"""Text files as people save them, and files replaced in one step.

Whatever a file's compression, encoding and line ends, its readers get blocks of whole UTF-8 lines.
"""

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

_BLOCK = 2**22  # Characters read at once. More take more memory, and fewer more calls.
_HEAD = 1024  # Bytes from which the encoding is told.
# ASCII in UTF-16 has a zero in every other byte. These are the shares of zeros among all bytes,
# at the one parity and at the other, that tell it from a binary file.
_LEAST_HIGH_ZEROS = 1 / 4
_MOST_LOW_ZEROS = 1 / 40
_CTRL_Z = "\x1a"
_GZIP = b"\x1f\x8b"
_THOUSANDS = re.compile(r"[-+]?[1-9][0-9]{0,2},[0-9]{3}")
# Byte-order marks survive inside concatenated files, and DOS ends a file with Ctrl-Z.
_TYPOGRAPHY = str.maketrans({"\ufeff": " ", "\u200b": " ", _CTRL_Z: " ", "\u2212": "-"})
_BYTE_ORDER_MARKS = (  # The marks of UTF-32 first: one of them begins with one of UTF-16's.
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
            is_gzip = raw.peek(len(_GZIP)).startswith(_GZIP)
            stream: Any = gzip.GzipFile(fileobj=raw) if is_gzip else raw
            encoding = _encoding(path, stream.peek(_HEAD)[:_HEAD])
            # Data is ASCII in every code page, so what fails to decode is in a comment or wrong.
            errors = "surrogateescape" if encoding == "utf-8" else "replace"
            text = io.TextIOWrapper(stream, encoding, errors)
            while block := text.read(_BLOCK):
                block += text.readline(limits.MAX_LINE_LENGTH + 1)  # The rest of the last line.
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
    """One line of a block. Raises `LimitError` if it is too long."""
    text = line.decode(errors="surrogateescape")
    if len(text) > limits.MAX_LINE_LENGTH:
        raise LimitError(
            f"the line is longer than the limit of {limits.MAX_LINE_LENGTH:,} characters"
        )
    return text


def words_of(text: str) -> list[str]:
    """Without the invisible characters that editors leave, and with plain minus signs."""
    if not text.isascii() or _CTRL_Z in text:
        text = text.translate(_TYPOGRAPHY)
    return text.split()


def starts_as_number(word: str) -> bool:
    return word.lstrip("+-.")[:1].isdigit()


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
    """Such as "1 edge" or "1,200 edges". `many` is for a plural that is not made with an s."""
    plural = many or one + "s"
    return f"{count:,} {one if count == 1 else plural}"


def _opened(path: Path) -> Any:
    if path != STANDARD_STREAM:
        return path.open("rb", buffering=0)
    if sys.stdin is None or sys.stdin.closed or sys.stdin.isatty():
        raise InputError("-: no file is on standard input")
    return sys.stdin.buffer


def _encoding(path: Path, head: bytes) -> str:
    """The encoding of a file that begins so. Raises `InputError` if it is no text."""
    if not head:
        raise InputError(f"{path}: the file is empty")
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    for magic, kind in _BINARY_KINDS.items():
        if head.startswith(magic):
            raise InputError(f"{path}: not a pose graph, but {kind}")
    if b"\0" not in head:
        return "utf-8"
    even_zeros = head[0::2].count(0) / len(head)
    odd_zeros = head[1::2].count(0) / len(head)
    low_zeros, high_zeros = sorted([even_zeros, odd_zeros])
    if high_zeros > _LEAST_HIGH_ZEROS and low_zeros < _MOST_LOW_ZEROS:
        return "utf-16-le" if odd_zeros > even_zeros else "utf-16-be"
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
