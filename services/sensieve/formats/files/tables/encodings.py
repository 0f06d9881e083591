"""Which encoding a file's bytes are in."""

import codecs
import re
from collections.abc import Iterable
from typing import NamedTuple

WESTERN = "windows-1252"
OTHER_SCRIPTS = ["cp1251", "cp1253", "cp1255", "cp1256", "cp874", "cp932", "gb18030", "cp949", "big5"]
EVIDENCE_LINES = 500

_MARKS = {
    codecs.BOM_UTF32_LE: "UTF-32",
    codecs.BOM_UTF32_BE: "UTF-32",
    codecs.BOM_UTF16_LE: "UTF-16",
    codecs.BOM_UTF16_BE: "UTF-16",
}
_NOT_WESTERN = re.compile(rb"[\x80-\xff]{4}|[\x81\x8d\x8f\x90\x9d]")  # its accented letters come singly
_CONTROL = re.compile(rb"[\0-\x08\x0e-\x1a]")


class Encoding(NamedTuple):
    name: str
    doubt: str | None = None


def by_head(head: bytes) -> Encoding | None:
    """The wide ones, by their mark or their zero bytes."""
    even = head[::2].count(0)
    odd = head[1::2].count(0)
    unmarked = ("UTF-16-BE" if even > odd else "UTF-16-LE") if abs(even - odd) > len(head) / 4 else None
    name = next((name for mark, name in _MARKS.items() if head.startswith(mark)), unmarked)
    return Encoding(name) if name else None


def is_binary(head: bytes) -> bool:
    return 20 * len(_CONTROL.findall(head)) > len(head) > 1


def by_content(blocks: Iterable[bytes]) -> Encoding:
    """The blocks must end where lines do."""
    good = bad = 0
    evidence: dict[bytes, None] = {}
    for block in blocks:
        if not block.isascii():
            text = block.decode(errors="replace")
            wrong = text.count("\ufffd") - block.count("\ufffd".encode())
            good = good + len(text) - len(text.encode("ascii", "ignore")) - wrong
            bad = bad + wrong
            if wrong and len(evidence) < EVIDENCE_LINES:
                evidence |= dict.fromkeys(line for line in block.splitlines()[:EVIDENCE_LINES] if not line.isascii())
    if bad <= good / 10:
        return Encoding("UTF-8", "a few bytes are not UTF-8, and were replaced" if bad else None)
    if not _NOT_WESTERN.search(sample := b"\n".join(evidence)):
        return Encoding(WESTERN)
    from charset_normalizer import from_bytes

    words = b" ".join(re.findall(rb"[^\d,;\t\n]*[\x80-\xff][^,;\t\n]*", sample))
    best = from_bytes(words, cp_isolation=OTHER_SCRIPTS).best()
    name = best.encoding if best else WESTERN
    return Encoding(name, f"its text was taken for {name}; if the names look wrong, set --encoding")
