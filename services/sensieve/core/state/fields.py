"""The form in which all state is stored: named strings of bytes, called fields.

In Redis they are the fields of one hash for each partition. `Pipeline.save` writes the same fields as MessagePack.
"""

from collections.abc import Iterable, Mapping
from typing import Protocol

from msgspec import Struct

FORMAT = 1  # the version of everything that is stored; docs/reference/stored-state.md describes it

Fields = Mapping[str, bytes]

# Fields to write. None deletes a field. A memoryview is borrowed, and is valid only until the state next changes.
Changes = dict[str, bytes | memoryview | None]


class Stateful(Protocol):
    """Something whose state goes into checkpoints. Its constructor restores it from `Fields`."""

    def snapshot(self) -> Changes:
        """Return the whole state. This changes nothing, so anyone may call it at any time."""

    def take_changes(self) -> Changes:
        """Return what has changed since the last call, and mark it as saved.

        Only a checkpoint calls this. Whoever does must store the result, or else a whole `snapshot`.
        """


class StoredStruct(Struct, forbid_unknown_fields=True):
    """A small piece of state that is stored as MessagePack.

    A stored key that the class does not have is an error, so a renamed attribute cannot fall back to its default
    unnoticed. To rename one, keep its stored key: `new_name: int = field(name="old_name")`.
    """


def snapshot_of(parts: Iterable[Stateful]) -> Changes:
    """Return the whole state of all these parts."""
    fields: Changes = {}
    for part in parts:
        fields |= part.snapshot()
    return fields


def take_changes_of(parts: Iterable[Stateful]) -> Changes:
    """Return what has changed in all these parts, and mark it as saved."""
    changes: Changes = {}
    for part in parts:
        changes |= part.take_changes()
    return changes


def owned(kind: str, owner: str, parts: Mapping[str, bytes | memoryview | None]) -> Changes:
    """Put the name of a fleet or a machine before its fields, so that it can share a checkpoint with others.

    >>> owned("fleet", "north", {"waiting": b"..."})
    {'fleet/north/waiting': b'...'}
    """
    return {f"{kind}/{owner}/{part}": data for part, data in parts.items()}


def by_owner(kind: str, fields: Fields) -> dict[str, dict[str, bytes]]:
    """Undo `owned`: return the fields of each fleet or machine.

    >>> by_owner("fleet", {"fleet/north/waiting": b"...", "offset": b"7"})
    {'north': {'waiting': b'...'}}
    """
    found: dict[str, dict[str, bytes]] = {}
    for name in fields:
        if name.startswith(f"{kind}/"):
            owner, _, part = name.removeprefix(f"{kind}/").rpartition("/")
            found.setdefault(owner, {})[part] = fields[name]
    return found


def deleted(names: Iterable[str]) -> Changes:
    """Return the changes that delete these fields."""
    return dict.fromkeys(names)


def size_of(changes: Changes) -> int:
    """Return how many bytes these changes write."""
    return sum(len(data) for data in changes.values() if data is not None)


def present(changes: Changes) -> dict[str, bytes]:
    """Return copies of the fields that are not deleted."""
    return {name: bytes(data) for name, data in changes.items() if data is not None}
