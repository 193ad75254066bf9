"""Opens a bag however it is stored: MCAP, sqlite3 or ROS 1, split into files, or compressed.

A *connection* is rosbags' record of a topic with its type and that type's definition. rosbags and
the codecs are imported late, so that graph files never wait for them.
"""

from __future__ import annotations

import errno
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rcd_ros.errors import InputError
from rcd_ros.formats.bags.file_bytes import mapped, written_part
from rcd_ros.formats.bags.parts import METADATA, Parts, container_by_name, find_parts
from rcd_ros.formats.bags.sqlite_logs import copy_with_logs_applied, logs_of

_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_SUFFIX_BY_MAGIC = {
    b"\x89MCAP": ".mcap",
    b"SQLite format 3": ".db3",
    b"#ROSBAG": ".bag",
    _ZSTD_MAGIC: ".zstd",
}
_LONGEST_MAGIC = max(map(len, _SUFFIX_BY_MAGIC))
_BYTES_TO_TELL_TEXT = 512  # Every container has a zero among so many, and text has none.
_LONGEST_CAUSE = 300  # characters of a library's error that we quote


def is_bag(path: Path) -> bool:
    """Whether to read it as a bag: any folder, a bag's metadata, or a file that starts like one."""
    try:
        if path.is_dir():
            return True
        if not path.is_file():
            return False
        return path.name == METADATA or bool(_suffix_by_content(path)) or _has_lost_its_magic(path)
    except OSError:
        return False  # Reading it as a graph file will say what is wrong.


def _suffix_by_content(path: Path) -> str | None:
    with path.open("rb") as stream:
        head = stream.read(_LONGEST_MAGIC)
    for magic, suffix in _SUFFIX_BY_MAGIC.items():
        if head.startswith(magic):
            return suffix
    return None


def _has_lost_its_magic(path: Path) -> bool:
    """Whether a file that starts like no bag is named like one, and is no text."""
    with path.open("rb") as stream:
        return container_by_name(path) is not None and b"\0" in stream.read(_BYTES_TO_TELL_TEXT)


class Bag:
    """The topics and raw messages of a rosbag2 folder, or of one or more bare files.

    A file that is cut short or damaged is refused. With `salvage`, its sound messages are read.

    Attributes:
        cut: The names of the salvaged files that end early.
        warnings: What else is missing, or was left out.
    """

    def __init__(self, path: Path, salvage: bool = False) -> None:
        self.path = path.parent if path.name == METADATA else path
        self.salvage = salvage
        self.cut: list[str] = []
        self.warnings: list[str] = []
        self._parts = Parts([self.path])
        self._stack = ExitStack()
        self._readers: dict[Path, Any] = {}

    def __enter__(self) -> Bag:
        try:
            if self.path.is_dir():
                with self.damage_reported():
                    self._find_parts()
            for part in self._parts.files:
                with self.damage_reported(self._place_of(part)):
                    self._readers[part] = self._salvage(part) if self.salvage else self._open(part)
        except BaseException:
            self._stack.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def connections(self) -> list[Any]:
        return [
            connection for reader in self._readers.values() for connection in reader.connections
        ]

    def listed_count(self, topics: Collection[str]) -> int:
        """How many messages these topics should have, by the files or by the folder's metadata."""
        in_files = sum(c.msgcount for c in self.connections if c.topic in topics)
        return max(in_files, sum(self._parts.listed_counts[topic] for topic in topics))

    def messages(self, wanted: Collection[tuple[str, str]]) -> Iterator[tuple[str, bytes]]:
        """The topic and data of each message whose topic and type are `wanted`, as recorded."""
        for part, reader in self._readers.items():
            chosen = [c for c in reader.connections if (c.topic, c.msgtype) in wanted]
            if not chosen:  # To rosbags, no connections means all of them.
                continue
            with self.damage_reported(self._place_of(part)):
                for connection, _, data in reader.messages(chosen):
                    yield connection.topic, data

    @contextmanager
    def damage_reported(self, place: str = "") -> Iterator[None]:
        """Turn whatever rosbags or its codecs raise on bad data, of any type, into our error.

        `place` continues a sentence, as " at message 7" does. Without it our own errors pass.
        """
        try:
            yield
        except InputError as error:
            if not place:
                raise
            raise self.damage_error(str(error), place) from None
        except PermissionError as error:
            raise InputError(f"{self.path}: cannot be read{place}: {error.strerror}") from None
        except Exception as error:
            if isinstance(error, OSError) and error.errno == errno.ENOSPC:
                raise InputError(
                    f"{self.path}: no room for a working copy; set TMPDIR to a larger disk"
                ) from None
            cause = " ".join(str(error).split())[:_LONGEST_CAUSE] or type(error).__name__
            raise self.damage_error(cause, place) from error

    def damage_error(self, cause: str, place: str = "") -> InputError:
        advice = "" if self.salvage else ". --salvage reads what is sound, and says what is lost"
        return InputError(
            f"{self.path}: the bag is truncated or damaged{place}: {cause.rstrip('.')}{advice}"
        )

    def _place_of(self, part: Path) -> str:
        return "" if part == self.path else f" in {part.name}"

    def _find_parts(self) -> None:
        self._parts = find_parts(self.path)
        if self._parts.missing:
            missing = f"files that {METADATA} lists are missing: {', '.join(self._parts.missing)}"
            if not self.salvage:
                raise self.damage_error(missing)
            self.warnings.append(missing)
        self.warnings += self._parts.warnings

    def _open(self, part: Path) -> Any:
        from rosbags import rosbag1, rosbag2

        plain = self._plain_file(part)
        if plain.faults:
            raise ValueError(plain.faults[0])
        if plain.is_cut:
            raise ValueError("the file ends early")
        container = rosbag1 if plain.path.suffix == ".bag" else rosbag2
        reader = container.Reader(plain.path)
        reader.open()
        self._stack.callback(_close_quietly, reader)
        return reader

    def _salvage(self, part: Path) -> Any:
        from rcd_ros.formats.bags.salvage.file import SalvagedFile

        plain = self._plain_file(part)
        salvaged = SalvagedFile(plain.path, _is_packed(part), plain.fails_checksum)
        if plain.is_cut or salvaged.is_cut:
            self.cut.append(part.name)
        if faults := plain.faults + salvaged.damage:
            self.warnings.append(f"{part.name} is damaged: {'; '.join(faults)}")
        return salvaged

    def _plain_file(self, part: Path) -> _PlainFile:
        """`part` unpacked, with its logs applied, and under the suffix of its content."""
        plain = _PlainFile(part, is_cut=part.stat().st_size == 0)
        if _is_packed(part):
            plain = _unpacked(part, self._scratch() / "unpacked")
        suffix = _suffix_by_content(plain.path) or container_by_name(part)
        if suffix in (None, ".zstd"):
            raise ValueError("it is no MCAP, sqlite3 or ROS 1 bag, or is cut to nothing")
        if suffix == ".db3" and logs_of(plain.path):
            plain.path = self._scratch() / "bag.db3"
            if fault := copy_with_logs_applied(part, plain.path):
                plain.faults.append(fault)
        elif plain.path.suffix != suffix:  # rosbags picks its reader by the suffix.
            link = self._scratch() / f"bag{suffix}"
            link.symlink_to(plain.path.resolve())
            plain.path = link
        return plain

    def _scratch(self) -> Path:
        """A new folder that lasts until the bag is closed."""
        return Path(self._stack.enter_context(TemporaryDirectory()))


@dataclass
class _PlainFile:
    """A part as its container's reader needs it, and what went wrong on the way there."""

    path: Path
    is_cut: bool = False
    fails_checksum: bool = False
    faults: list[str] = field(default_factory=list)


def _is_packed(part: Path) -> bool:
    return (_suffix_by_content(part) or part.suffix) == ".zstd"


def _unpacked(part: Path, target: Path) -> _PlainFile:
    """A zstd stream cannot be taken up again after damage, so the rest of the file is lost."""
    from rcd_ros.formats.bags.compression import Ending, decompress

    packed = mapped(part)
    with target.open("wb") as stream:
        ending = decompress(packed, "zstd", stream)
        if ending is not Ending.COMPLETE and len(written_part(packed)) < len(packed):
            stream.seek(0)
            stream.truncate()
            ending = decompress(written_part(packed), "zstd", stream)
        size = stream.tell()
    plain = _PlainFile(target, is_cut=ending is Ending.CUT)
    if ending is Ending.DAMAGED:
        plain.faults.append(f"it cannot be decompressed beyond its first {size:,} bytes of content")
    elif ending is Ending.WRONG_CHECKSUM:
        plain.fails_checksum = True
        plain.faults.append("it fails zstd's checksum")
    return plain


def unpacked_message(connection: Any, data: bytes) -> bytes:
    """rosbag2 may compress messages one by one, which only the folder's metadata would say."""
    if data[: len(_ZSTD_MAGIC)] != _ZSTD_MAGIC or is_ros1(connection):
        return data
    from rcd_ros.formats.bags.compression import zstd

    return zstd.decompress(data)


def is_ros1(connection: Any) -> bool:
    return not hasattr(connection.ext, "serialization_format")


def _close_quietly(reader: Any) -> None:
    with suppress(Exception):  # Nothing was written, and the first error is the one to show.
        reader.close()
