"""A large hash, read as it is needed, so that a restore never holds the state twice."""

from collections.abc import Callable, Iterable, Iterator, Mapping

WINDOW = 512  # fields that are fetched together


class Paged(Mapping[str, bytes]):
    def __init__(self, names: Iterable[str], fetch: Callable[[list[str]], list[bytes]]) -> None:
        self._names = sorted(set(names), key=_in_order)
        self._fetch = fetch
        self._places = {name: place for place, name in enumerate(self._names)}
        self._held: dict[str, bytes] = {}

    def __getitem__(self, name: str) -> bytes:
        if name not in self._held:
            start = self._places[name] // WINDOW * WINDOW
            names = self._names[start : start + WINDOW]
            self._held = dict(zip(names, self._fetch(names), strict=True))
        return self._held[name]

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _in_order(name: str) -> tuple[str, int, str]:
    """A table's pages follow each other by number."""
    table, _, page = name.rpartition(":")
    return (table, len(page), page) if table else (name, 0, "")
