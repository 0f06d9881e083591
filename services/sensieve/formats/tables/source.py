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

from sensieve.errors import InputError

STANDARD_INPUT = Path("-")
HEAD_BYTES = 4096
BLOCK_BYTES = 2**20
LEGACY = "windows-1252"

_PACKED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh9": ("bzip2", bz2.open),
    b"\xfd7zXZ": ("xz", lzma.open),
}
_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}


class Source:
    def __init__(self, path: Path) -> None:
        self.label = "standard input" if path == STANDARD_INPUT else str(path)
        self.stem = "value" if path == STANDARD_INPUT else path.name.partition(".")[0] or "value"
        self.encoding = "UTF-8"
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
                self.packing, self._unpack = packing, unpack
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
        with self.open() as stream, io.TextIOWrapper(stream, codec) as text:
            size = os.fstat(self._file.fileno()).st_size
            try:
                while block := text.readlines(BLOCK_BYTES // 8):
                    self.progress = self._file.tell() / max(size, 1)
                    yield from block
            except UnicodeError:
                raise InputError(f"{self.label}: not {self.encoding} text; set --encoding, such as shift_jis") from None

    def find_encoding(self, given: str | None) -> None:
        marked = next((name for mark, name in _MARKS.items() if self.head.startswith(mark)), None)
        even, odd = self.head[::2].count(0), self.head[1::2].count(0)
        if given or marked:
            self.encoding = given or marked or ""
            try:
                b"".decode(self.encoding), "".encode(self.encoding), codecs.lookup(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f'unknown encoding "{given}"; set --encoding to one such as windows-1250') from None
        elif max(even, odd) > len(self.head) / 4:
            self.encoding = "UTF-16-BE" if even > odd else "UTF-16-LE"
        elif even + odd:
            raise InputError(f"{self.label}: not text, as it holds zero bytes; give CSV, JSON Lines, Parquet or xlsx")
        elif not self._is_utf8():
            self.encoding = LEGACY

    def _is_utf8(self) -> bool:
        decoder = codecs.getincrementaldecoder("utf-8")()
        with self.open() as stream:
            try:
                while block := stream.read(BLOCK_BYTES):
                    decoder.decode(block)
                decoder.decode(b"", final=True)
            except UnicodeDecodeError:
                return False
        return True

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
