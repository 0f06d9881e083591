"""Reads a part of a checkpoint while its worker goes on writing it. Nothing here claims or changes anything."""

from collections.abc import Callable, Iterator, Mapping
from typing import TypeVar

from sensieve.core.state.fields import Fields
from sensieve.core.state.texts import TEXTS_PER_PAGE, decode_text_page
from sensieve.store.checkpoints import Checkpoints
from sensieve.store.connection import Connection
from sensieve.store.validation import check_format, damage_named

FIELDS_PER_SCAN = 10_000
MOST_TRIES = 3  # the first only learns the names

Result = TypeVar("Result")


class _NotFetched(Exception):
    def __init__(self, name: str) -> None:
        self.name = name


class _FetchedFields(Mapping[str, bytes]):
    """Some fields of a hash, with None for those that it lacks. Asking for any other raises _NotFetched."""

    def __init__(self, values: Mapping[str, bytes | None]) -> None:
        self._values = values

    def __getitem__(self, name: str) -> bytes:
        if name not in self._values:
            raise _NotFetched(name)
        value = self._values[name]
        if value is None:
            raise KeyError(name)
        return value

    def __iter__(self) -> Iterator[str]:
        return (name for name, value in self._values.items() if value is not None)

    def __len__(self) -> int:
        return len(list(iter(self)))


class CheckpointReader:
    """The latest checkpoint of one partition. What one call returns is always from a single checkpoint."""

    def __init__(self, connection: Connection, key: str) -> None:
        self._connection = connection
        self.key = key

    def find_text(self, column: str, text: str) -> int | None:
        """Return the row at which a TextColumn has this text, or None. Only that column is transferred."""
        if not text:  # that is what an unused row has
            return None
        encoded = text.encode(errors="replace")
        with self._connection.use(self.key) as client, damage_named(self.key):
            check_format(client.hget(self.key, "format"), self.key)
            for name, page in client.hscan_iter(self.key, f"{column}:*", FIELDS_PER_SCAN):
                if encoded not in page:
                    continue
                texts = decode_text_page(page)
                if text in texts:
                    _, _, page_number = name.rpartition(b":")
                    return int(page_number) * TEXTS_PER_PAGE + texts.index(text)
        return None

    def read(self, decode: Callable[[Fields], Result]) -> Result:
        """Return `decode(fields)`, transferring only the fields that it looks up by name.

        `decode` must have no side effect. Whenever it asks for a field that has not been fetched, all that it has
        asked for so far are fetched again in one command, and it starts again.
        """
        names = ["format"]
        while True:
            with self._connection.use(self.key) as client:
                values = dict(zip(names, client.hmget(self.key, names), strict=True))
            check_format(values["format"], self.key)
            try:
                with damage_named(self.key):
                    return decode(_FetchedFields(values))
            except _NotFetched as missing:
                names.append(missing.name)

    def fields_where(self, is_wanted: Callable[[str], bool]) -> dict[str, bytes]:
        """Return the fields whose names are wanted.

        Their values must come with the list of names that they belong to. If a growing checkpoint has other names
        each time, the whole of it is fetched in one command instead.
        """
        names: list[str] = []
        for _ in range(MOST_TRIES):
            with self._connection.use(self.key) as client, client.pipeline(transaction=True) as transaction:
                transaction.hkeys(self.key)
                transaction.hmget(self.key, ["format", *names])
                stored_names, (stored_format, *values) = transaction.execute()
            check_format(stored_format, self.key)
            wanted = sorted(filter(is_wanted, (name.decode() for name in stored_names)))
            if wanted == names:
                return dict(zip(names, values, strict=True))
            names = wanted

        with self._connection.use(self.key) as client:
            everything = client.hgetall(self.key)
        return {name.decode(): data for name, data in everything.items() if is_wanted(name.decode())}


def readers(connection: Connection, stage: str) -> list[CheckpointReader]:
    """Return a reader for each partition of this stage that has a checkpoint."""
    checkpoints = Checkpoints(connection, stage)
    return [CheckpointReader(connection, checkpoints.key(partition)) for partition in checkpoints.partitions()]
