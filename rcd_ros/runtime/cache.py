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

A process that misses an entry claims it (claims.py), so that others wait and do not compile it too.
"""

from __future__ import annotations

import glob
import hashlib
import os
import pickle
import shutil
import sys
import tempfile
from collections.abc import Callable, Collection
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numba
from numba.core import serialize, sigutils
from numba.core.caching import NullCache
from numba.core.compiler import CompileResult
from numba.core.registry import cpu_target

from rcd_ros.runtime.claims import Claims
from rcd_ros.runtime.notice import report_miss
from rcd_ros.runtime.sources import source_digest

_HASH_DIGITS = 20  # Hexadecimal, of a key or a checksum. An accidental match is one in 10^24.

used: set[str] = set()  # The entries that this process has asked for.
unsaved: dict[str, str] = {}  # Those that it has compiled and could not save, with the cause.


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
    """The entries of one kernel. Its numba dispatcher calls the two methods."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        source_digest(function.__module__)  # Read the text now, as Python has. It may be edited.

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        """The compiled kernel for this signature, or None if this process is to compile it."""
        entry = entry_name(self._function, sig)
        used.add(entry)
        code = _find(entry)
        if code is None:
            report_miss(can_save=folders().writable is not None)
            claims().wait_and_take(entry)
            code = _find(entry)  # Whoever had the claim has probably saved it.
            if code is None:
                return None
            claims().release(entry)
        target_context.refresh()
        result_type: Any = CompileResult
        return result_type._rebuild(target_context, *pickle.loads(code))

    def save_overload(self, sig: Any, cres: Any) -> None:
        """Save what has just been compiled, if that can be done."""
        entry = entry_name(self._function, sig)
        folder = folders().writable
        if cres.library.has_dynamic_globals:
            unsaved[entry] = "the code holds an address of this process"
        elif folder is None:
            unsaved[entry] = "no folder is writable"
        else:
            try:
                _write(folder, entry, serialize.dumps(cres._reduce()))
            except OSError as error:
                unsaved[entry] = error.strerror or str(error)
        claims().release(entry)


def entry_name(function: Callable[..., Any], signature: Any) -> str:
    """`<module>.<kernel>-<key>`."""
    argument_types, _ = sigutils.normalize_signature(signature)
    config: Any = numba.config
    key = (
        source_digest(function.__module__),
        [str(argument_type) for argument_type in argument_types],
        (sys.implementation.cache_tag, numba.__version__),
        (config.OPT, config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT),
        cpu_target.target_context.codegen().magic_tuple(),  # The processor and its features.
    )
    module = function.__module__.rpartition(".")[2]
    return f"{module}.{function.__name__}-{_hash(repr(key).encode())}"


def holds(entry: str) -> bool:
    """Whether the entry is in the cache, and sound."""
    return _find(entry) is not None


def folders_of(entries: Collection[str]) -> list[Path]:
    """The folders that hold any of these entries."""
    return [folder for folder in folders().readable if any(_read(folder, x) for x in entries)]


def remove_damaged() -> int:
    """Remove the entries that do not match their checksum. Returns how many there were."""
    folder = folders().writable
    if folder is None:
        return 0
    entries = [index.stem for index in folder.glob("*.nbi")]
    damaged = [entry for entry in entries if _read(folder, entry) is None]
    for entry in damaged:
        for path in folder.glob(f"{glob.escape(entry)}.*"):
            with suppress(OSError):
                _remove(path)
    return len(damaged)


@cache
def claims() -> Claims:
    """The claims of all processes that write to the same folder."""
    return Claims(folders().writable)


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:_HASH_DIGITS]


def _find(entry: str) -> bytes | None:
    codes = (_read(folder, entry) for folder in folders().readable)
    return next(filter(None, codes), None)


def _read(folder: Path, entry: str) -> bytes | None:
    """The entry's code, or None if it is missing or damaged."""
    try:
        checksum = (folder / f"{entry}.nbi").read_text("ascii")
        code = (folder / f"{entry}.{checksum}.nbc").read_bytes()
    except (OSError, ValueError):  # ValueError: the index holds no part of a file's name.
        return None
    return code if _hash(code) == checksum else None


def _write(folder: Path, entry: str, code: bytes) -> None:
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # It may have been cleared away.
    index = folder / f"{entry}.nbi"
    if index.exists() and _read(folder, entry) is None:
        for damaged in folder.glob(f"{glob.escape(entry)}.*"):
            _remove(damaged)
    checksum = _hash(code)
    _replace(folder / f"{entry}.{checksum}.nbc", code)
    _replace(index, checksum.encode())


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
