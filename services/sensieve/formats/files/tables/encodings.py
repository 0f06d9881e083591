"""Works out which encoding a file's bytes are in."""

import codecs
import re
from collections.abc import Iterable
from typing import NamedTuple

UTF_8 = "UTF-8"
WESTERN = "windows-1252"
OTHER_SCRIPTS = [
    "cp1251",  # Cyrillic
    "cp1253",  # Greek
    "cp1255",  # Hebrew
    "cp1256",  # Arabic
    "cp874",  # Thai
    "cp932",  # Japanese
    "gb18030",  # simplified Chinese
    "cp949",  # Korean
    "big5",  # traditional Chinese
]
EVIDENCE_LINES = 500  # about this many lines that are not ASCII are kept, to guess a code page from
GOOD_PER_STRAY = 10  # text is still UTF-8 with this many good characters beyond ASCII for each stray byte
BYTES_PER_CONTROL = 20  # with more than one control character in this many bytes, a file is not text

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_REPLACEMENT = "\ufffd"  # what a decoder puts for bytes that it cannot read
# The accented letters of windows-1252 come singly, and it has no use for these five bytes.
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")
_CELL_BEYOND_ASCII = re.compile(rb"[^\d,;\t\n]*[\x80-\xff][^,;\t\n]*")
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1a]")


class Encoding(NamedTuple):
    """An encoding, and what is doubtful about it."""

    name: str
    has_stray_bytes: bool = False  # the text is UTF-8 but for a few bytes
    is_guess: bool = False  # it is only the likeliest of several code pages

    @property
    def is_doubtful(self) -> bool:
        return self.has_stray_bytes or self.is_guess


def by_head(head: bytes) -> Encoding | None:
    """Return UTF-16 or UTF-32 if a file's first bytes show it, by their mark or by their zeros. Otherwise None.

    >>> by_head("time,flow".encode("utf-16-le")).name
    'UTF-16-LE'
    """
    for mark, name in _BYTE_ORDER_MARKS.items():
        if head.startswith(mark):
            return Encoding(name)

    # In UTF-16, one byte of each ASCII character is zero.
    even_zeros = head[::2].count(0)
    odd_zeros = head[1::2].count(0)
    if abs(even_zeros - odd_zeros) > len(head) / 4:
        return Encoding("UTF-16-BE" if even_zeros > odd_zeros else "UTF-16-LE")
    return None


def is_binary(head: bytes) -> bool:
    """Tell whether a file's first bytes have too many control characters to be text."""
    return len(head) > 1 and BYTES_PER_CONTROL * len(_CONTROL.findall(head)) > len(head)


def by_content(blocks: Iterable[bytes]) -> Encoding:
    """Return UTF-8 if nearly all of a file is that, or else the likeliest code page. Blocks must end where lines do.

    >>> by_content(["Zähler".encode("cp1252")]).name
    'windows-1252'
    """
    good = 0  # characters beyond ASCII that are UTF-8
    stray = 0
    evidence: dict[bytes, None] = {}  # distinct lines, in order
    for block in blocks:
        if block.isascii():
            continue
        text = block.decode(errors="replace")
        beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
        replaced = text.count(_REPLACEMENT) - block.count(_REPLACEMENT.encode())
        good += beyond_ascii - replaced
        stray += replaced
        if replaced and len(evidence) < EVIDENCE_LINES:
            lines = block.splitlines()[:EVIDENCE_LINES]
            evidence |= dict.fromkeys(line for line in lines if not line.isascii())

    if stray <= good / GOOD_PER_STRAY:
        return Encoding(UTF_8, has_stray_bytes=stray > 0)
    return _code_page(b"\n".join(evidence))


def _code_page(sample: bytes) -> Encoding:
    if not _NOT_WESTERN.search(sample):
        return Encoding(WESTERN)

    from charset_normalizer import from_bytes

    words = b" ".join(_CELL_BEYOND_ASCII.findall(sample))
    best = from_bytes(words, cp_isolation=OTHER_SCRIPTS).best()
    return Encoding(best.encoding if best else WESTERN, is_guess=True)
