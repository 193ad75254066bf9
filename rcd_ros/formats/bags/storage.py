"""Opens a bag however it is stored. rosbags is imported late, so graph files never wait for it."""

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
from rcd_ros.formats.bags.compression import unpack_start, zstd

_METADATA = "metadata.yaml"
_ZSTD = b"\x28\xb5\x2f\xfd"
_SUFFIXES = {b"\x89MCAP": ".mcap", b"SQLite format 3": ".db3", b"#ROSBAG": ".bag", _ZSTD: ".zstd"}


def is_bag(path: Path) -> bool:
    try:
        if path.is_dir():
            return True
        return path.is_file() and (path.name == _METADATA or _suffix_by_content(path) is not None)
    except OSError:
        return False  # Reading it as a graph file will say what is wrong.


def _suffix_by_content(path: Path) -> str | None:
    with path.open("rb") as stream:
        head = stream.read(16)
    return next((suffix for magic, suffix in _SUFFIXES.items() if head.startswith(magic)), None)


@contextmanager
def damage_reported(path: Path, place: str = "") -> Iterator[None]:
    """Turn whatever rosbags or its codecs raise on bad data, of any type, into our error."""
    try:
        yield
    except InputError as error:
        if not place:
            raise
        raise damage(path, str(error), place) from None
    except PermissionError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from None
    except Exception as error:
        cause = " ".join(str(error).split())[:300] or type(error).__name__
        raise damage(path, cause, place) from error


def damage(path: Path, cause: str, place: str = "") -> InputError:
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
                add = self._salvage if self.salvage else self._open
                for part in self._parts():
                    add(part)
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
                    if data[:4] == _ZSTD and not is_ros1(connection):
                        data = zstd().open(io.BytesIO(data), "rb").read()
                    yield connection.topic, data

    def _parts(self) -> list[Path]:
        metadata = self.path / _METADATA
        if not self.path.is_dir() or (metadata.exists() and not self.salvage):
            return [self.path]
        if metadata.exists():
            listed = re.findall(r"[^\s/'\"]+\.(?:mcap|db3)(?:\.zstd)?", metadata.read_text())
            self.cut += sorted({name for name in listed if not (self.path / name).exists()})
        # A recorder that was killed leaves no metadata, and ROS 1 never writes any.
        parts = [part for part in self.path.iterdir() if part.suffix in _SUFFIXES.values()]
        if not parts:
            raise InputError(
                f"{self.path}: this folder is not a bag: it has no {_METADATA}, and no .mcap, "
                ".db3 or .bag file"
            )
        return sorted(parts, key=lambda p: re.sub("[0-9]+", lambda m: m[0].zfill(20), p.name))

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
        from rcd_ros.formats.bags.salvage import Remains

        try:
            plain = self._plain_file(part)
        except InputError:  # The recorder had only just begun this file.
            self.cut.append(part.name)
            return
        remains = Remains(plain, self._scratch())
        self._readers.append(remains)
        self.cut += [part.name] * remains.cut

    def _scratch(self) -> Path:
        return Path(self._stack.enter_context(TemporaryDirectory()))

    def _plain_file(self, part: Path) -> Path:
        """`part` unpacked and under the suffix of its content, by which rosbags picks a reader."""
        suffix = _suffix_by_content(part)
        if suffix == part.suffix != ".zstd":
            return part
        scratch = self._scratch()
        if suffix == ".zstd":
            unpacked = scratch / "unpacked"
            with zstd().open(part, "rb") as source, unpacked.open("wb") as target:
                (unpack_start if self.salvage else shutil.copyfileobj)(source, target)
            suffix, content = _suffix_by_content(unpacked), unpacked
        else:
            content = part.resolve()
        if suffix in (None, ".zstd"):
            raise damage(part, "it is no MCAP, sqlite3 or ROS 1 bag, or is cut to nothing")
        link = scratch / f"bag{suffix}"
        link.symlink_to(content)
        return link


def is_ros1(connection: Any) -> bool:
    return not hasattr(connection.ext, "serialization_format")


def _close_quietly(reader: Any) -> None:
    with suppress(Exception):  # Nothing was written, and the first error is the one to show.
        reader.close()
