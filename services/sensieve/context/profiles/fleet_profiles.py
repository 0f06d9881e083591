"""One fleet's profiles: who belongs to which, their Gaussians, and when they are regrouped.

A profile is known in three ways:

- its *label* counts from 0, and is its place among the centres and the cells;
- a member's `profile` field holds that label plus 1, so that a zeroed row has NO_PROFILE;
- its *name*, such as "p3", is what people see. Labels change with each refresh, but a name follows the members.
"""

from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec import field, msgpack

from sensieve.config import Attributes
from sensieve.config.settings import ContextSection
from sensieve.context.profiles import clustering, kmeans
from sensieve.context.profiles.gaussians import CELL, CELLS, regroup
from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel
from sensieve.core.state.fields import Changes, Fields, StoredStruct, snapshot_of, take_changes_of
from sensieve.core.state.table import SensorTable, StateTable
from sensieve.core.state.texts import TextColumn
from sensieve.core.times import HOURS_IN_WEEK, MINUTE, parse_duration
from sensieve.protocol.candidates import Detail
from sensieve.protocol.scored import FULL_HISTORY

CHUNK = 10_000  # sensors whose points are in memory at once
FIRST_REFRESH = 10 * MINUTE  # after the first signature; the wait then doubles up to `refresh`
NO_PROFILE = 0

# This module's part of a member's row.
FIELDS = [
    ("profile", "i2"),  # its profile's label plus 1, or NO_PROFILE until its first signature has come
    ("history", "u1"),  # as in its latest candidate
    ("shape", "i1", (HOURS_IN_WEEK,)),  # its usual week, from its latest signature
]


class _Head(StoredStruct):
    """What is stored of the profiles besides their cells. The lists are by label."""

    numbers: list[int] = field(default_factory=lambda: [1])  # the profile with the number 3 is named "p3"
    last_number: int = 1  # no number is given twice
    centres: list[list[float]] = field(default_factory=list)
    space: clustering.Space = field(default_factory=clustering.Space)  # in which the centres lie
    sizes: list[int] = field(default_factory=list)  # at the last refresh
    began: int | None = None  # the event time at which the schedule of refreshes started
    refreshed: int | None = None  # that of the last refresh


class Profiles:
    """The profiles of one fleet. Until the first refresh there is one, which takes every sensor."""

    def __init__(self, settings: ContextSection, members: SensorTable, fields: Fields) -> None:
        self._settings = settings
        self._longest_wait = parse_duration(settings.refresh)
        self._members = members
        self._attributes = TextColumn("member.attributes", fields)  # as JSON
        self._head = msgpack.decode(fields["profiles"], type=_Head) if "profiles" in fields else _Head()
        self._head_changed = False
        self.cells = StateTable("cell", CELL, fields)  # CELLS rows for each profile, in the order of their labels
        if not len(self.cells):
            self.cells.allocate(CELLS)

    @property
    def names(self) -> list[str]:
        """The profiles' names, by label."""
        return [f"p{number}" for number in self._head.numbers]

    @property
    def sizes(self) -> Array:
        """How many members each profile had at the last refresh, by a member's `profile` field."""
        return np.array([0, *self._head.sizes])

    @property
    def refreshed(self) -> int | None:
        """The event time of the last refresh, if there has been one."""
        return self._head.refreshed

    def name(self, profile: int) -> str | None:
        """Return the name that a member's `profile` field stands for."""
        if profile == NO_PROFILE:
            return None
        return self.names[profile - 1]

    def attributes(self, row: int) -> Attributes:
        """Return a member's attributes, from its latest signature."""
        attributes: Attributes = msgspec.json.decode(self._attributes[row] or "{}")
        return attributes

    def assign(self, member_rows: Array, details: Array) -> Array:
        """Store the signatures among these candidates' details, and put each new sensor into the nearest profile.

        Return each candidate's `profile` field as of that candidate. So one that comes before its sensor's first
        signature has NO_PROFILE, whether or not both are in one batch.
        """
        newcomers = self._store_signatures(member_rows, details)
        profiles: Array = self._members.rows["profile"][member_rows]
        if newcomers:
            shapes = np.array([np.frombuffer(detail.shape, np.int8) for detail in newcomers.values()])
            attribute_texts = [detail.attributes for detail in newcomers.values()]
            nearest = np.full(len(member_rows), NO_PROFILE, np.int16)
            nearest[list(newcomers)] = self._nearest_labels(shapes, attribute_texts) + 1
            _place_in_order(self._members.rows, member_rows, nearest, profiles)
        return profiles

    def next_refresh(self, now: int) -> int:
        """Return the event time at which to regroup. The first call starts the schedule at `now`.

        Each wait is as long as the schedule has run: refreshes come after 10, 20, 40 and 80 minutes, and so on until
        the wait reaches the setting `context.refresh`.
        """
        head = self._head
        if head.began is None:
            head.began = now
            self._head_changed = True
        last = head.began if head.refreshed is None else head.refreshed
        wait = max(FIRST_REFRESH, last - head.began)
        wait = min(wait, self._longest_wait)
        return last + max(1, wait)

    def refresh(self, now: int) -> dict[int, float]:
        """Regroup the sensors. Return the score of each that is unlike its new profile, by its row."""
        head = self._head
        members = self._members
        head.refreshed = now
        self._head_changed = True

        # 1. Take the sensors that have a signature, in an order that does not depend on their rows.
        rows = np.flatnonzero(members.rows["profile"] != NO_PROFILE)
        if not len(rows):
            return {}
        rows = rows[np.argsort(members.rows["id_hash"][rows])]
        shapes = members.rows["shape"][rows]
        attribute_texts = [self._attributes[row] for row in rows.tolist()]

        # 2. Find new centres, and put each sensor with the nearest.
        self._find_centres(shapes, attribute_texts)
        old_labels = members.rows["profile"][rows] - 1
        labels = self._nearest_labels(shapes, attribute_texts)
        members.rows["profile"][rows] = labels + 1
        members.touch(rows)

        # 3. A new profile inherits the Gaussians of its members' old ones, and a name.
        overlap = np.zeros((len(head.centres), len(head.numbers)))  # the members of each new and old profile
        np.add.at(overlap, (labels, old_labels), 1)
        self._inherit_cells(overlap)
        head.numbers = self._inherit_numbers(overlap)
        head.sizes = overlap.sum(axis=1).astype(int).tolist()

        # 4. Find the sensors that do not fit.
        has_history = members.rows["history"][rows] == FULL_HISTORY
        scores = clustering.oddness(shapes, labels, has_history, _decode(attribute_texts))
        return {int(rows[index]): float(scores[index]) for index in np.flatnonzero(scores >= 1)}

    def snapshot(self) -> Changes:
        fields = snapshot_of([self.cells, self._attributes])
        fields["profiles"] = msgpack.encode(self._head)
        return fields

    def take_changes(self) -> Changes:
        changes = take_changes_of([self.cells, self._attributes])
        if self._head_changed:
            changes["profiles"] = msgpack.encode(self._head)
        self._head_changed = False
        return changes

    def _store_signatures(self, member_rows: Array, details: Array) -> dict[int, Detail]:
        """Store each signature with its member. Return those of sensors without a profile, by candidate."""
        shapes = self._members.rows["shape"]
        profiles = self._members.rows["profile"]
        newcomers: dict[int, Detail] = {}
        indices = np.flatnonzero(details.astype(bool))
        for index, row, detail in zip(indices.tolist(), member_rows[indices].tolist(), details[indices], strict=True):
            if not detail.shape:
                continue
            shapes[row] = np.frombuffer(detail.shape, np.int8)
            self._attributes[row] = detail.attributes
            if profiles[row] == NO_PROFILE:
                newcomers[index] = detail
        return newcomers

    def _find_centres(self, shapes: Array, attribute_texts: Sequence[str]) -> None:
        """Set the space and the centres from the first of these signatures."""
        head = self._head
        attributes = _decode(attribute_texts[: clustering.MOST_CLUSTERED])
        head.space = clustering.Space.of(attributes)
        points = head.space.points(shapes[: clustering.MOST_CLUSTERED], attributes)
        head.centres = clustering.find_centres(points, self._settings.profiles).tolist()

    def _nearest_labels(self, shapes: Array, attribute_texts: Sequence[str]) -> Array:
        """Return the label of the profile that is nearest to each of these signatures."""
        if len(self._head.centres) < 2:
            return np.zeros(len(shapes), np.intp)
        centres = np.array(self._head.centres)
        labels = []
        for start in range(0, len(shapes), CHUNK):
            chunk = slice(start, start + CHUNK)
            points = self._head.space.points(shapes[chunk], _decode(attribute_texts[chunk]))
            labels.append(kmeans.nearest(points, centres))
        return np.concatenate(labels)

    def _inherit_cells(self, overlap: Array) -> None:
        """Share out each old profile's Gaussians among the new profiles, as its members were shared out."""
        _, old_count = overlap.shape
        old_sizes = np.maximum(overlap.sum(axis=0), 1)
        cells = regroup(self.cells.rows[: old_count * CELLS], overlap / old_sizes)
        self.cells.allocate(max(0, len(cells) - len(self.cells)))
        self.cells.rows[: len(cells)] = cells
        self.cells.touch(np.arange(len(cells)))

    def _inherit_numbers(self, overlap: Array) -> list[int]:
        """Return the new profiles' numbers. An old number goes to the new profile that took most of its members."""
        head = self._head
        new_count, old_count = overlap.shape
        numbers: dict[int, int] = {}  # by new label
        largest_first = np.argsort(-overlap, axis=None, kind="stable")
        for flat_index in largest_first.tolist():
            new, old = divmod(flat_index, old_count)
            is_free = head.numbers[old] not in numbers.values()
            if overlap[new, old] and is_free and new not in numbers:
                numbers[new] = head.numbers[old]

        for new in range(new_count):
            if new not in numbers:
                head.last_number += 1
                numbers[new] = head.last_number
        return [numbers[new] for new in range(new_count)]


@kernel
def _place_in_order(members: Array, member_rows: Array, nearest: Array, profiles: Array) -> None:
    """Give each member without a profile the first in `nearest`, and set each candidate's as of that candidate."""
    for i in range(len(member_rows)):
        member = members[member_rows[i]]
        if member.profile == NO_PROFILE:
            member.profile = nearest[i]
        profiles[i] = member.profile


def _decode(attribute_texts: Sequence[str]) -> list[Attributes]:
    """Return the attributes in these JSON texts. Most are equal, and those are decoded once."""
    decoded = {text: msgspec.json.decode(text) for text in set(attribute_texts)}
    return [decoded[text] for text in attribute_texts]
