"""A file's bytes or lines, uncompressed, as often as they are needed."""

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
from typing import IO, Any, NamedTuple

from sensieve.core.errors import InputError
from sensieve.formats.files.tables import encodings
from sensieve.formats.files.tables.encodings import UTF_8, Encoding

STANDARD_INPUT = Path("-")
DEFAULT_STEM = "value"
HEAD_BYTES = 4096  # enough to tell the format
BLOCK_BYTES = 2**20  # are read at once to find the encoding
BLOCK_CHARACTERS = 2**17  # of lines, are read between two updates of `progress`
ZIP_MARK = b"PK\x03\x04"


class _Compression(NamedTuple):
    name: str
    mark: bytes  # with which such a file starts
    open: Callable[..., Any]  # takes the open file, and returns a stream of its content


def _files_in(archive: zipfile.ZipFile) -> list[str]:
    """Return the names in an archive, but for its folders and what macOS adds."""
    return [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]


def _open_only_file(file: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(file)
    return archive.open(_files_in(archive)[0])


_ZIP = _Compression("zip", ZIP_MARK, _open_only_file)
_STREAM_COMPRESSIONS = [
    _Compression("gzip", b"\x1f\x8b", gzip.open),
    _Compression("bzip2", b"BZh9", bz2.open),
    _Compression("xz", b"\xfd7zXZ", lzma.open),
]


class InputFile:
    """A file, a pipe or standard input that can be read again and again. Whatever goes wrong is an InputError."""

    def __init__(self, path: Path) -> None:
        if path == STANDARD_INPUT:
            self.label = "standard input"  # what messages call it
            self.stem = DEFAULT_STEM
        else:
            before_dot, _, _ = path.name.partition(".")
            self.label = str(path)
            self.stem = before_dot or DEFAULT_STEM
        self.path = path  # or that of a temporary copy
        self.encoding = Encoding(UTF_8)
        self.progress = 0.0  # the share of the file that the latest pass has read
        self.compression: str | None = None
        self._decompress: Callable[..., Any] | None = None

        self._copy_if_pipe()
        compression = self._find_compression()
        if compression:
            self.compression = compression.name
            self._decompress = compression.open
        self.head = self._read_head()  # the first bytes, uncompressed

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the uncompressed bytes, from their start."""
        try:
            with self.path.open("rb") as file:
                self._raw_file = file
                yield self._decompress(file) if self._decompress else file
        except (gzip.BadGzipFile, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile):
            kind = self.compression or _ZIP.name
            cause = f"{self.label}: the {kind} data is damaged or cut short"
            raise InputError(cause, fix="fetch the file again") from None
        except OSError as error:
            raise InputError(f"{self.label}: {error.strerror or error}") from None

    def uncompressed_path(self) -> Path:
        """Return a plain file with the content, for a reader that seeks. It may last only as long as this object."""
        if self._decompress:
            with self.open() as stream:
                self._keep_copy(stream)
            self._decompress = None
        return self.path

    def find_encoding(self, given: str | None) -> None:
        """Set `encoding` to the one that is given, or else to the one that the bytes show."""
        if given:
            _check_encoding(given)
            self.encoding = Encoding(given)
        elif wide := encodings.by_head(self.head):
            self.encoding = wide
        elif encodings.is_binary(self.head):
            raise InputError(f"{self.label}: not text", fix="give CSV, JSON Lines, Parquet or xlsx")
        else:
            with self.open() as stream:
                self.encoding = encodings.by_content(_blocks_of_lines(stream))

    def lines(self) -> Iterator[str]:
        """Yield the lines from the start, with any kind of line break as a line feed."""
        name = self.encoding.name
        codec = "utf-8-sig" if codecs.lookup(name).name == "utf-8" else name  # that drops a byte order mark
        errors = "replace" if self.encoding.is_doubtful else "strict"
        with self.open() as stream, io.TextIOWrapper(stream, codec, errors) as text:
            size = os.fstat(self._raw_file.fileno()).st_size
            try:
                while block := text.readlines(BLOCK_CHARACTERS):
                    self.progress = self._raw_file.tell() / max(size, 1)
                    yield from block
            except UnicodeError:
                raise InputError(f"{self.label}: not {name} text", fix="set --encoding, such as shift_jis") from None

    def _copy_if_pipe(self) -> None:
        """Copy what can be read only once."""
        try:
            if self.path == STANDARD_INPUT:
                self._keep_copy(sys.stdin.buffer)
            elif not stat.S_ISREG(self.path.stat().st_mode):
                with self.path.open("rb") as pipe:
                    self._keep_copy(pipe)
        except OSError as error:
            raise InputError(f"{self.label}: {error.strerror}") from None

    def _find_compression(self) -> _Compression | None:
        head = self._read_head()
        for compression in _STREAM_COMPRESSIONS:
            if head.startswith(compression.mark):
                return compression
        if head.startswith(_ZIP.mark):
            with self.open() as stream:
                if len(_files_in(zipfile.ZipFile(stream))) == 1:  # a workbook is a zip too, but of many files
                    return _ZIP
        return None

    def _read_head(self) -> bytes:
        with self.open() as stream:
            return stream.read(HEAD_BYTES)

    def _keep_copy(self, stream: IO[bytes]) -> None:
        """Copy the stream to a temporary file, and read that from now on."""
        copy = tempfile.NamedTemporaryFile(prefix="sensieve-")  # noqa: SIM115 (it lives as long as this object)
        shutil.copyfileobj(stream, copy)
        copy.flush()
        self._copy = copy
        self.path = Path(copy.name)


def _check_encoding(name: str) -> None:
    try:
        "".encode(name)  # refuses a codec that is not for text, such as base64
        codecs.lookup(name)
    except (LookupError, ValueError):
        raise InputError(f'unknown encoding "{name}"', fix="set --encoding to one such as windows-1250") from None


def _blocks_of_lines(stream: IO[bytes]) -> Iterator[bytes]:
    while block := stream.read(BLOCK_BYTES) + stream.readline():
        yield block
