"""A column of strings beside a state table."""

from collections.abc import Iterable

from msgspec import msgpack

from sensieve.core.state.fields import Changes, Fields

TEXTS_PER_PAGE = 256


class TextColumn:
    """One string for each row of a table. A row that was never set holds the empty string.

    It is stored in the fields `NAME:0`, `NAME:1` and so on, each a list of TEXTS_PER_PAGE strings.
    """

    def __init__(self, name: str, fields: Fields) -> None:
        self.name = name
        self.values: list[str] = []
        self._changed_pages: set[int] = set()
        while (field := text_page_field(name, len(self.values))) in fields:
            self.values += decode_text_page(fields[field])

    def __getitem__(self, row: int) -> str:
        return self.values[row] if row < len(self.values) else ""

    def __setitem__(self, row: int, text: str) -> None:
        while row >= len(self.values):
            self._changed_pages.add(len(self.values) // TEXTS_PER_PAGE)
            self.values += [""] * TEXTS_PER_PAGE
        if self.values[row] != text:
            self.values[row] = text
            self._changed_pages.add(row // TEXTS_PER_PAGE)

    def snapshot(self) -> Changes:
        return self._encode(range(len(self.values) // TEXTS_PER_PAGE))

    def take_changes(self) -> Changes:
        changes = self._encode(self._changed_pages)
        self._changed_pages = set()
        return changes

    def _encode(self, pages: Iterable[int]) -> Changes:
        fields: Changes = {}
        for page in pages:
            first = page * TEXTS_PER_PAGE
            fields[text_page_field(self.name, first)] = msgpack.encode(self.values[first : first + TEXTS_PER_PAGE])
        return fields


def text_page_field(name: str, row: int) -> str:
    """Return the name of the field that holds this row of a column."""
    return f"{name}:{row // TEXTS_PER_PAGE}"


def decode_text_page(data: bytes) -> list[str]:
    """Return a whole page of strings. Equal ones share their memory, as a fleet's attributes mostly are."""
    texts = msgpack.decode(data, type=list[str])
    shared = dict(zip(texts, texts, strict=True))
    return list(map(shared.__getitem__, texts)) + [""] * (TEXTS_PER_PAGE - len(texts))


def read_text(name: str, row: int, fields: Fields) -> str:
    """Return one row of a stored column, reading only its page."""
    field = text_page_field(name, row)
    if field not in fields:
        return ""
    return decode_text_page(fields[field])[row % TEXTS_PER_PAGE]
