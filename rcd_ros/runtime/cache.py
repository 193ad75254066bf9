"""Keeps compiled kernels on disk, so that a power cut or a full disk costs only time.

It stands in for numba's own cache, which checks only the file that a kernel stands in, trusts
whatever it reads, and mixes up two signatures that two processes save at once.

An *entry* is one kernel for one signature, in two files:

    <module>.<kernel>-<key>.nbi             the checksum of the code
    <module>.<kernel>-<key>.<checksum>.nbc  the code

The key is a hash of all that the code depends on: sources, signature, versions and processor.
Each file appears whole, by a rename, and the code before its index. Two processes that save one
entry write different code files, and the index names either. An entry that does not match its
checksum counts as missing, so it is compiled again and written over.
"""

from __future__ import annotations

import hashlib
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult

from rcd_ros.runtime.sources import source_digest

_HASH_DIGITS = 20  # Hexadecimal, of a key or a checksum. An accidental match is one in 10^24.


@dataclass
class Activity:
    """What this process has done with the cache, as the names of entries."""

    loaded: set[str] = field(default_factory=set)
    saved: set[str] = field(default_factory=set)
    damaged: set[str] = field(default_factory=set)
    unsaved: dict[str, str] = field(default_factory=dict)  # With the cause.


activity = Activity()


class Folders(NamedTuple):
    """Where this user's compiled code is. It is never inside the installation."""

    readable: list[Path]  # In the order of the search.
    writable: Path | None


@cache
def folders() -> Folders:
    """The first folder that can be written, and before it those that can only be read."""
    readable = []
    for folder in _candidate_folders():
        with suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if _is_own_folder(folder):  # Cached code is executed, so nobody else may supply it.
            readable.append(folder)
            if _is_writable(folder):
                return Folders(readable, folder)
    return Folders(readable, None)


def _candidate_folders() -> list[Path]:
    candidates = []
    if chosen := os.environ.get("NUMBA_CACHE_DIR"):
        candidates.append(Path(chosen, "rcd_ros"))
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    candidates.append(Path(user_cache, "rcd_ros"))
    with suppress(OSError):  # There is no temporary folder if none can be written.
        candidates.append(Path(tempfile.gettempdir(), f"rcd_ros-{os.getuid()}"))
    return candidates


def _is_own_folder(folder: Path) -> bool:
    try:
        return folder.is_dir() and folder.stat().st_uid == os.getuid()
    except OSError:
        return False


def _is_writable(folder: Path) -> bool:
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return False
    return True


class KernelCache(NullCache):
    """The entries of one kernel. Its numba dispatcher calls the two public methods."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._kernel_name = f"{function.__module__.rpartition('.')[2]}.{function.__name__}"
        self._sources = source_digest(function.__module__)

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel for this signature, or None if it has to be compiled."""
        target_context.refresh()
        entry = self._entry(sig, target_context)
        for folder in folders().readable:
            code = _read(folder, entry)
            if code is not None:
                activity.loaded.add(entry)
                result_type: Any = CompileResult
                return result_type._rebuild(target_context, *pickle.loads(code))
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Save what has just been compiled, if that can be done."""
        entry = self._entry(sig, cres.target_context)
        folder = folders().writable
        if cres.library.has_dynamic_globals:
            activity.unsaved[entry] = "the code holds an address of this process"
        elif folder is None:
            activity.unsaved[entry] = "no folder is writable"
        else:
            try:
                _write(folder, entry, serialize.dumps(cres._reduce()))
                activity.saved.add(entry)
            except OSError as error:
                activity.unsaved[entry] = error.strerror or str(error)

    def _entry(self, signature: Any, target_context: Any) -> str:
        argument_types, _ = sigutils.normalize_signature(signature)
        config: Any = numba.config
        key = (
            self._sources,
            [str(argument_type) for argument_type in argument_types],
            (sys.implementation.cache_tag, numba.__version__),
            (config.OPT, config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT),
            target_context.codegen().magic_tuple(),  # The processor and its features.
        )
        return f"{self._kernel_name}-{_hash(repr(key).encode())}"


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_HASH_DIGITS]


def _read(folder: Path, entry: str) -> bytes | None:
    """The entry's code, or None if it is missing or damaged."""
    index = folder / f"{entry}.nbi"
    if not os.path.lexists(index):
        return None
    with suppress(OSError, ValueError):  # ValueError: the index holds no name of a file.
        checksum = index.read_text("ascii")
        code = (folder / f"{entry}.{checksum}.nbc").read_bytes()
        if _hash(code) == checksum:
            return code
    activity.damaged.add(entry)
    return None


def _write(folder: Path, entry: str, code: bytes) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It may have been cleared away.
    if entry in activity.damaged:
        for remnant in folder.glob(f"{entry}.*"):
            _remove(remnant)
    checksum = _hash(code)
    _replace(folder / f"{entry}.{checksum}.nbc", code)
    _replace(folder / f"{entry}.nbi", checksum.encode())


def _replace(path: Path, content: bytes) -> None:
    """No other process sees a part of `content`. After a power cut the checksum tells."""
    descriptor, draft = tempfile.mkstemp(dir=path.parent, suffix=".tmp")
    try:
        with open(descriptor, "wb") as file:
            file.write(content)
        if path.is_dir():
            _remove(path)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _remove(path: Path) -> None:
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(path)
    else:
        path.unlink(missing_ok=True)
