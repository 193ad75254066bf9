"""Which source text the compiled code of a module depends on.

numba freezes into a kernel every constant that it reads, and the code of every function that it
calls. Those can only come from the kernel's own module, or from one that it imports, directly or
not. So compiled code is valid for as long as the text of all these modules stays the same.
"""

from __future__ import annotations

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]  # The folder that holds the package.

# Imports at the top level of a file. Parsing the files would add 0.1 s to every start.
_IMPORT = re.compile(rb"\nimport (rcd_ros[\w.]*)")
_FROM_IMPORT = re.compile(rb"\nfrom (rcd_ros[\w.]*) import (\([^)]*\)|.*)")
_WORD = re.compile(rb"\w+")


@cache
def source_digest(module: str) -> str:
    """A hash of the text of all the `dependencies` of `module`."""
    digests = (_text_digest(name) for name in sorted(dependencies(module)))
    return hashlib.sha256(b"".join(digests)).hexdigest()


def dependencies(module: str) -> set[str]:
    """`module`, and every module of this package that it imports, directly or not."""
    found = {module}
    unread = [module]
    while unread:
        new = _imports(unread.pop()) - found
        found |= new
        unread += new
    return found


@cache
def _imports(module: str) -> set[str]:
    text = b"\n" + _text(module)
    imported = {name.decode() for name in _IMPORT.findall(text)}
    for origin, names in _FROM_IMPORT.findall(text):
        imported.add(origin.decode())
        if _is_package(origin.decode()):  # Then the names may be modules themselves.
            members = (f"{origin.decode()}.{name.decode()}" for name in _WORD.findall(names))
            imported.update(filter(_text, members))
    return imported


@cache
def _text_digest(module: str) -> bytes:
    return hashlib.sha256(_text(module)).digest()


@cache
def _is_package(module: str) -> bool:
    return _ROOT.joinpath(*module.split(".")).is_dir()


@cache
def _text(module: str) -> bytes:
    """Empty if there is no such module."""
    path = _ROOT.joinpath(*module.split("."))
    file = path / "__init__.py" if _is_package(module) else path.with_suffix(".py")
    return file.read_bytes() if file.is_file() else b""
