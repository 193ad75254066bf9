"""Opens a bag however it is stored: MCAP, sqlite3 or ROS 1, split into files, or compressed.

A *connection* is rosbags' record of a topic with its type and that type's definition. rosbags is
imported late, so that graph files never wait for it.
"""

from __future__ import annotations

import io
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from rcd_ros.errors import InputError
from rcd_ros.formats.bags.compression import copy_readable_part, zstd

_METADATA = "metadata.yaml"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
_SUFFIX_BY_MAGIC = {
    b"\x89MCAP": ".mcap",
    b"SQLite format 3": ".db3",
    b"#ROSBAG": ".bag",
    _ZSTD_MAGIC: ".zstd",
}
_LONGEST_MAGIC = max(map(len, _SUFFIX_BY_MAGIC))
_FILE_IN_METADATA = re.compile(r"[^\s/'\"]+\.(?:mcap|db3)(?:\.zstd)?")
_LONGEST_CAUSE = 300  # characters of a library's error that we quote


def is_bag(path: Path) -> bool:
    """Whether to read it as a bag: any folder, a bag's metadata, or a file that starts like one."""
    try:
        if path.is_dir():
            return True
        return path.is_file() and (path.name == _METADATA or _suffix_by_content(path) is not None)
    except OSError:
        return False  # Reading it as a graph file will say what is wrong.


def _suffix_by_content(path: Path) -> str | None:
    with path.open("rb") as stream:
        head = stream.read(_LONGEST_MAGIC)
    for magic, suffix in _SUFFIX_BY_MAGIC.items():
        if head.startswith(magic):
            return suffix
    return None


@contextmanager
def damage_reported(path: Path, place: str = "") -> Iterator[None]:
    """Turn whatever rosbags or its codecs raise on bad data, of any type, into our error.

    `place` continues a sentence, as " at message 7" does. Without it our own errors pass unchanged.
    """
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise damage_error(path, str(error), place) from None
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:_LONGEST_CAUSE] or type(error).__name__
        raise damage_error(path, cause, place) from error


def damage_error(path: Path, cause: str, place: str = "") -> InputError:
    return InputError(
        f"{path}: the bag is truncated or damaged{place}: {cause.rstrip('.')}. "
        "--salvage reads what it holds before the cut"
    )


class Bag:
    """The topics and raw messages of a rosbag2 folder, or of one or more bare files.

    With `salvage`, a file may end anywhere, and `cut` names those that end early or are missing.
    """

    def __init__(self, path: Path, salvage: bool = False) -> None:
        self.path = path.parent if path.name == _METADATA else path
        self.salvage = salvage
        self.cut: list[str] = []
        self._stack = ExitStack()
        self._readers: list[Any] = []

    def __enter__(self) -> Bag:
        try:
            with damage_reported(self.path):
                for part in self._parts():
                    if self.salvage:
                        self._salvage(part)
                    else:
                        self._open(part)
        except BaseException:
            self._stack.close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._stack.close()

    @property
    def connections(self) -> list[Any]:
        return [connection for reader in self._readers for connection in reader.connections]

    def messages(self, wanted: Collection[tuple[str, str]]) -> Iterator[tuple[str, bytes]]:
        """The topic and data of each message whose topic and type are `wanted`, as recorded."""
        for reader in self._readers:
            chosen = [c for c in reader.connections if (c.topic, c.msgtype) in wanted]
            if not chosen:  # To rosbags, no connections means all of them.
                continue
            with damage_reported(self.path):
                for connection, _, data in reader.messages(chosen):
                    # Only the folder's metadata says that messages are compressed one by one.
                    if data[: len(_ZSTD_MAGIC)] == _ZSTD_MAGIC and not is_ros1(connection):
                        data = zstd().open(io.BytesIO(data), "rb").read()
                    yield connection.topic, data

    def _parts(self) -> list[Path]:
        """What to open, in the order of recording: the path itself, or each file in the folder."""
        if not self.path.is_dir():
            return [self.path]
        metadata = self.path / _METADATA
        if metadata.exists():
            if not self.salvage:
                return [self.path]
            listed = _FILE_IN_METADATA.findall(metadata.read_text())
            self.cut += sorted({name for name in listed if not (self.path / name).exists()})
        # A recorder that was killed leaves no metadata, and ROS 1 never writes any.
        parts = [part for part in self.path.iterdir() if part.suffix in _SUFFIX_BY_MAGIC.values()]
        if not parts:
            raise InputError(
                f"{self.path}: this folder is not a bag: it has no {_METADATA}, and no .mcap, "
                ".db3 or .bag file"
            )
        return sorted(parts, key=_natural_order)

    def _open(self, part: Path) -> None:
        from rosbags import rosbag1, rosbag2

        if not part.is_dir():
            part = self._plain_file(part)
        ros1 = part.suffix == ".bag" and not part.is_dir()
        reader = rosbag1.Reader(part) if ros1 else rosbag2.Reader(part)
        reader.open()
        self._stack.callback(_close_quietly, reader)
        self._readers.append(reader)

    def _salvage(self, part: Path) -> None:
        from rcd_ros.formats.bags.salvage import SalvagedFile

        try:
            plain = self._plain_file(part)
        except InputError:  # The recorder had only just begun this file.
            self.cut.append(part.name)
            return
        salvaged = SalvagedFile(plain, self._scratch())
        self._readers.append(salvaged)
        if salvaged.cut:
            self.cut.append(part.name)

    def _scratch(self) -> Path:
        """A new folder that lasts until the bag is closed."""
        return Path(self._stack.enter_context(TemporaryDirectory()))

    def _plain_file(self, part: Path) -> Path:
        """`part` unpacked and under the suffix of its content, by which rosbags picks a reader."""
        suffix = _suffix_by_content(part)
        if suffix == part.suffix and suffix != ".zstd":
            return part
        scratch = self._scratch()
        if suffix == ".zstd":
            content = scratch / "unpacked"
            with zstd().open(part, "rb") as source, content.open("wb") as target:
                if self.salvage:
                    copy_readable_part(source, target)
                else:
                    shutil.copyfileobj(source, target)
            suffix = _suffix_by_content(content)
        else:
            content = part.resolve()
        if suffix in (None, ".zstd"):
            raise damage_error(part, "it is no MCAP, sqlite3 or ROS 1 bag, or is cut to nothing")
        link = scratch / f"bag{suffix}"
        link.symlink_to(content)
        return link


def is_ros1(connection: Any) -> bool:
    return not hasattr(connection.ext, "serialization_format")


def _natural_order(path: Path) -> str:
    """A key by which `bag_2` sorts before `bag_10`."""
    return re.sub("[0-9]+", lambda number: number[0].zfill(20), path.name)


def _close_quietly(reader: Any) -> None:
    with suppress(Exception):  # Nothing was written, and the first error is the one to show.
        reader.close()
