"""Keeps numba's cache of compiled kernels true to the source.

Numba compiles a kernel again only when its own file changes. But a kernel also holds the helpers, constants and tables
that it imports, so an edit to those would silently have no effect. Here the stamp of a kernel's cache covers every
Sensieve module that its file imports, directly or not.
"""

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import Any

PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"^from sensieve((?:\.\w+)*) import (\([^)]*\)|.*)", re.MULTILINE)


def stamp_with_imports(dispatcher: Any) -> None:
    """Make this cached numba function depend on the modules that its file imports."""
    if index := getattr(getattr(dispatcher, "_cache", None), "_cache_file", None):
        index._source_stamp = _digest(Path(dispatcher.py_func.__code__.co_filename))


@cache
def _digest(file: Path) -> str:
    """Return a hash of this file and of all that it imports from Sensieve."""
    reached = {file}
    unread = [file]
    while unread:
        new = _imported_by(unread.pop()) - reached
        reached |= new
        unread += new
    return hashlib.sha256(b"".join(sorted(map(_source, reached)))).hexdigest()


@cache
def _imported_by(file: Path) -> frozenset[Path]:
    found = set()
    for module, names in _IMPORT.findall(_source(file)):
        base = PACKAGE.joinpath(*module.decode().split("."))
        for name in re.findall(r"\w+", names.decode()):
            # `from a import b` reads the module a.b if there is one, and else a name in the module a.
            found.add(_file_of(base / name) or _file_of(base))
    return frozenset(path for path in found if path)


@cache
def _file_of(module: Path) -> Path | None:
    for path in module.with_suffix(".py"), module / "__init__.py":
        if path.is_file():
            return path
    return None


@cache
def _source(file: Path) -> bytes:
    return file.read_bytes()
