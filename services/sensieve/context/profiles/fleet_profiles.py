"""One fleet's profiles: who belongs to which, their Gaussians, and when they are regrouped."""

from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec import Struct, field, msgpack

from sensieve.config import Attributes
from sensieve.config.settings import ContextSection
from sensieve.context.profiles import clustering, kmeans
from sensieve.context.profiles.gaussians import CELL, CELLS, regroup
from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel
from sensieve.core.state.fields import Changes, Fields, snapshot_of, take_changes_of
from sensieve.core.state.table import SensorTable, StateTable
from sensieve.core.state.texts import TextColumn
from sensieve.core.times import HOURS_IN_WEEK, MINUTE, parse_duration
from sensieve.protocol.candidates import Detail
from sensieve.protocol.scored import FULL_HISTORY

CHUNK = 10_000  # sensors whose points are held at once
FIRST_REFRESH = 10 * MINUTE  # after the first signature; the wait then doubles up to `refresh`

# `profile` is one more than its index, and 0 until the sensor has been placed.
FIELDS = [("profile", "i2"), ("history", "u1"), ("shape", "i1", (HOURS_IN_WEEK,))]


class _Head(Struct):
    numbers: list[int] = field(default_factory=lambda: [1])  # profile i is called "p" + numbers[i]
    last_number: int = 1
    centres: list[list[float]] = field(default_factory=list)
    space: clustering.Space = field(default_factory=clustering.Space)
    sizes: list[int] = field(default_factory=list)
    began: int | None = None
    refreshed: int | None = None


class Profiles:
    """Until the first refresh there is one profile, which holds every sensor."""

    def __init__(self, settings: ContextSection, members: SensorTable, fields: Fields) -> None:
        self._settings = settings
        self._refresh = parse_duration(settings.refresh)
        self._members = members
        self._attributes = TextColumn("member.attributes", fields)
        self._head = msgpack.decode(fields["profiles"], type=_Head) if "profiles" in fields else _Head()
        self._head_changed = False
        self.cells = StateTable("cell", CELL, fields)
        if not len(self.cells):
            self.cells.allocate(CELLS)

    @property
    def names(self) -> list[str]:
        return [f"p{number}" for number in self._head.numbers]

    def name(self, profile: int) -> str | None:
        """Of a member's `profile` field."""
        return self.names[profile - 1] if profile else None

    @property
    def sizes(self) -> Array:
        """The membership at the last refresh, by a member's `profile` field."""
        return np.array([0, *self._head.sizes])

    @property
    def refreshed(self) -> int | None:
        return self._head.refreshed

    def next_refresh(self, now: int) -> int:
        """The event time at which to regroup. The first call starts the schedule."""
        head = self._head
        if head.began is None:
            head.began = now
            self._head_changed = True
        last = head.began if head.refreshed is None else head.refreshed
        return last + max(1, min(self._refresh, max(FIRST_REFRESH, last - head.began)))

    def note(self, rows: Array, details: Array) -> Array:
        """Take in signatures and place new sensors. Return each candidate's profile, or 0 while it has none."""
        new: dict[int, Detail] = {}
        shapes = self._members.rows["shape"]
        profiles = self._members.rows["profile"]
        present = np.flatnonzero(details.astype(bool))
        for index, row, detail in zip(present.tolist(), rows[present].tolist(), details[present], strict=True):
            if detail.shape:
                shapes[row] = np.frombuffer(detail.shape, np.int8)
                self._attributes[row] = detail.attributes
                if not profiles[row]:
                    new[index] = detail
        in_profile = profiles[rows]
        if new:
            placed = np.zeros(len(rows), np.int16)
            new_shapes = np.array([np.frombuffer(detail.shape, np.int8) for detail in new.values()])
            placed[list(new)] = 1 + self._nearest(new_shapes, [detail.attributes for detail in new.values()])
            _place(self._members.rows, rows, placed, in_profile)
        return np.asarray(in_profile)

    def refresh(self, now: int) -> dict[int, float]:
        """Regroup the sensors. A new profile inherits the Gaussians of its members' old ones, and a name.

        Return the rows of those that are unlike their profile, each with a score.
        """
        head = self._head
        members = self._members
        head.refreshed = now
        self._head_changed = True
        rows = np.flatnonzero(members.rows["profile"])
        if not len(rows):
            return {}
        rows = rows[np.argsort(members.rows["id_hash"][rows])]
        shapes = members.rows["shape"][rows]
        texts = [self._attributes[row] for row in rows.tolist()]
        sample = _decode(texts[: clustering.MOST_CLUSTERED])
        head.space = clustering.Space.of(sample)
        points = head.space.points(shapes[: len(sample)], sample)
        head.centres = clustering.find_centres(points, self._settings.profiles).tolist()

        labels = self._nearest(shapes, texts)
        moved = np.zeros((len(head.centres), len(head.numbers)))
        np.add.at(moved, (labels, members.rows["profile"][rows] - 1), 1)
        members.rows["profile"][rows] = labels + 1
        members.touch(rows)
        cells = regroup(self.cells.rows[: moved.shape[1] * CELLS], moved / np.maximum(moved.sum(axis=0), 1))
        self.cells.allocate(max(0, len(cells) - len(self.cells)))
        self.cells.rows[: len(cells)] = cells
        self.cells.touch(np.arange(len(cells)))
        head.numbers, head.sizes = self._inherit_numbers(moved), moved.sum(axis=1).astype(int).tolist()
        known = members.rows["history"][rows] == FULL_HISTORY
        scores = clustering.oddness(shapes, labels, known, _decode(texts))
        return {int(rows[index]): float(scores[index]) for index in np.flatnonzero(scores >= 1)}

    def attributes(self, row: int) -> Attributes:
        return _decode([self._attributes[row] or "{}"])[0]

    def snapshot(self) -> Changes:
        return snapshot_of([self.cells, self._attributes]) | {"profiles": msgpack.encode(self._head)}

    def take_changes(self) -> Changes:
        changes = take_changes_of([self.cells, self._attributes])
        if self._head_changed:
            changes["profiles"] = msgpack.encode(self._head)
        self._head_changed = False
        return changes

    def _nearest(self, shapes: Array, attributes: Sequence[str]) -> Array:
        if len(self._head.centres) < 2:
            return np.zeros(len(shapes), np.intp)
        parts = (slice(start, start + CHUNK) for start in range(0, len(shapes), CHUNK))
        points = (self._head.space.points(shapes[part], _decode(attributes[part])) for part in parts)
        return np.concatenate([kmeans.nearest(each, np.array(self._head.centres)) for each in points])

    def _inherit_numbers(self, moved: Array) -> list[int]:
        """An old name goes to the new profile that took most of its members."""
        head = self._head
        heirs: dict[int, int] = {}
        for flat in np.argsort(-moved, axis=None, kind="stable").tolist():
            new, old = divmod(flat, moved.shape[1])
            if moved[new, old] and new not in heirs and head.numbers[old] not in heirs.values():
                heirs[new] = head.numbers[old]
        for new in range(len(moved)):
            if new not in heirs:
                heirs[new] = head.last_number = head.last_number + 1
        return [heirs[new] for new in range(len(moved))]


@kernel
def _place(members: Array, rows: Array, placed: Array, in_profile: Array) -> None:
    for i in range(len(rows)):
        member = members[rows[i]]
        member.profile = in_profile[i] = member.profile or placed[i]


def _decode(texts: Sequence[str]) -> list[Attributes]:
    decoded = {text: msgspec.json.decode(text) for text in set(texts)}
    return [decoded[text] for text in texts]
