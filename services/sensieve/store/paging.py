"""A large hash that is read as it is needed, so that a restore never has the state in memory twice."""

from collections.abc import Callable, Iterable, Iterator, Mapping

FIELDS_AT_ONCE = 512


class PagedFields(Mapping[str, bytes]):
    """Fields that are fetched in runs of neighbours. Only the latest run is kept, so read them in order."""

    def __init__(self, names: Iterable[str], fetch: Callable[[list[str]], list[bytes]]) -> None:
        self._names = sorted(set(names), key=_reading_order)
        self._fetch = fetch
        self._places = {name: place for place, name in enumerate(self._names)}
        self._fetched: dict[str, bytes] = {}

    def __getitem__(self, name: str) -> bytes:
        if name not in self._fetched:
            start = self._places[name] // FIELDS_AT_ONCE * FIELDS_AT_ONCE
            names = self._names[start : start + FIELDS_AT_ONCE]
            self._fetched = dict(zip(names, self._fetch(names), strict=True))
        return self._fetched[name]

    def __contains__(self, name: object) -> bool:
        return name in self._places

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)


def _reading_order(name: str) -> tuple[str, int, str]:
    """Sort a table's pages by number: `sensor`, `sensor:9`, `sensor:10`."""
    table, _, page = name.rpartition(":")
    if not table:
        return name, 0, ""
    return table, len(page), page
