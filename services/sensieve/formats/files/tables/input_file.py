"""A file's bytes, uncompressed, as often as they are needed; and its encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import os
import shutil
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from sensieve.core.errors import InputError
from sensieve.formats.files.tables import encodings
from sensieve.formats.files.tables.encodings import Encoding

STANDARD_INPUT = Path("-")
HEAD_BYTES = 4096
BLOCK_BYTES = 2**20

_PACKED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh9": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}


class InputFile:
    def __init__(self, path: Path) -> None:
        self.label = "standard input" if path == STANDARD_INPUT else str(path)
        self.stem = "value" if path == STANDARD_INPUT else path.name.partition(".")[0] or "value"
        self.encoding = "UTF-8"
        self.doubt: str | None = None  # about the encoding
        self.progress = 0.0  # the share of the file that the latest pass has read
        self.packing: str | None = None
        self._unpack: Callable[..., Any] | None = None
        self.path = path
        try:
            if path == STANDARD_INPUT:
                self._keep_copy(sys.stdin.buffer)
            elif not stat.S_ISREG(path.stat().st_mode):  # a pipe can be read only once
                with path.open("rb") as pipe:
                    self._keep_copy(pipe)
        except OSError as error:
            raise InputError(f"{self.label}: {error.strerror}") from None
        self.head = self._head()
        for mark, (packing, unpack) in _PACKED.items():
            if self.head.startswith(mark):
                self.packing = packing
                self._unpack = unpack
        if self.head.startswith(b"PK\x03\x04") and self._is_archive():
            self.packing, self._unpack = "zip", lambda file: (archive := zipfile.ZipFile(file)).open(_files(archive)[0])
        self.head = self._head()

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with self.path.open("rb") as file:
                self._file = file
                yield self._unpack(file) if self._unpack else file
        except (gzip.BadGzipFile, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
            raise InputError(
                f"{self.label}: the {self.packing or 'zip'} data is damaged or cut short; fetch the file again"
            ) from None
        except OSError as error:
            raise InputError(f"{self.label}: {error.strerror or error}") from None

    def as_file(self) -> Path:
        """For a reader that seeks."""
        if self._unpack:
            with self.open() as stream:
                self._keep_copy(stream)
            self._unpack = None
        return self.path

    def lines(self) -> Iterator[str]:
        """With any kind of line break as a line feed."""
        codec = "utf-8-sig" if codecs.lookup(self.encoding).name == "utf-8" else self.encoding
        with self.open() as stream, io.TextIOWrapper(stream, codec, "replace" if self.doubt else "strict") as text:
            size = os.fstat(self._file.fileno()).st_size
            try:
                while block := text.readlines(BLOCK_BYTES // 8):
                    self.progress = self._file.tell() / max(size, 1)
                    yield from block
            except UnicodeError:
                raise InputError(f"{self.label}: not {self.encoding} text; set --encoding, such as shift_jis") from None

    def find_encoding(self, given: str | None) -> None:
        if given:
            try:
                "".encode(given), codecs.lookup(given)
            except (LookupError, ValueError):
                raise InputError(f'unknown encoding "{given}"; set --encoding to one such as windows-1250') from None
        found = Encoding(given) if given else encodings.by_head(self.head)
        if found is None and encodings.is_binary(self.head):
            raise InputError(f"{self.label}: not text; give CSV, JSON Lines, Parquet or xlsx")
        if found is None:
            with self.open() as stream:
                found = encodings.by_content(iter(lambda: stream.read(BLOCK_BYTES) + stream.readline(), b""))
        self.encoding, self.doubt = found

    def _head(self) -> bytes:
        with self.open() as stream:
            return stream.read(HEAD_BYTES)

    def _is_archive(self) -> bool:
        """Of one file; a workbook has many."""
        with self.open() as stream:
            return len(_files(zipfile.ZipFile(stream))) == 1

    def _keep_copy(self, stream: IO[bytes]) -> None:
        copy = tempfile.NamedTemporaryFile(prefix="sensieve-")  # noqa: SIM115 (it lives as long as the source)
        shutil.copyfileobj(stream, copy)
        copy.flush()
        self._copy, self.path = copy, Path(copy.name)


def _files(archive: zipfile.ZipFile) -> list[str]:
    return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
