"""The machines of one partition. They take their channels' readings out of a batch, and put judged rows in.

The way of one reading:

1. `Machines.places` finds its machine and its channel.
2. `alignment.py` lets it wait until it makes a *row* with the other channels' readings.
3. `machine.py` has the row scored by the machine's model, and `naming.py` says which channels are to blame.
4. `samples.py` keeps the row if it is healthy, and `schedule.py` says when a model is fitted to those.
5. The row goes through the content stage as a reading of the machine, and `verdicts.py` writes its score into that.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from sensieve.config import Config
from sensieve.content import intake
from sensieve.content.fates import ACCEPTED, CHANNEL, DUPLICATE, FUTURE, MISSING, NO_ROOM
from sensieve.content.machines.machine import Machine
from sensieve.content.machines.verdicts import Verdicts
from sensieve.content.maintenance import MaintenanceSchedule
from sensieve.core.arrays import Array, join_rows
from sensieve.core.background import Starter
from sensieve.core.limits import LARGEST_VALUE, MAX_CHANNELS
from sensieve.core.state.fields import Changes, Fields, by_owner, deleted, owned, present
from sensieve.core.times import NEVER
from sensieve.protocol.candidates import Detail
from sensieve.protocol.records import Batch
from sensieve.protocol.scored import SCORED

__all__ = ["Machines", "Verdicts"]

PREFIX = "machine"  # a machine's fields are stored as machine/NAME/PART
STAND_IN = math.pi  # a row's value until its verdict is applied; no sentinel is likely to be this

Place = tuple[str, str]  # the names of a machine and of a channel


@dataclass
class _CompletedRows:
    """The rows of one machine that a batch has completed. The lists have an entry for each."""

    indices: list[int] = field(default_factory=list)  # in the batch, of the reading that completed it
    times: list[int] = field(default_factory=list)
    rows: list[list[float]] = field(default_factory=list)


class Machines:
    """All machines of one partition, and their part of its checkpoints."""

    def __init__(self, config: Config, fields: Fields, start: Starter) -> None:
        """Restore the machines in `fields`. One that no rule matches is dropped. `start` begins slow fits."""
        self._config = config
        self._start = start
        self.by_name: dict[str, Machine] = {}

        # What the next checkpoint must write.
        self._deletions: Changes = {}
        self._changed: set[str] = set()
        self._adopted: set[str] = set()  # these have never been stored here, so all of each is written

        for name, parts in by_owner(PREFIX, fields).items():
            if not self._open(name, parts):
                self._deletions |= deleted(owned(PREFIX, name, parts))

    def places(self, batch: Batch) -> dict[int, Place]:
        """Return the machine and the channel of each reading that has one, by its index in the batch."""
        channel_of = self._config.channel_of
        ids = batch.ids
        places = {}
        for index, code in enumerate(batch.sensor.tolist()):
            place = channel_of(ids[code], batch.context_at(index))
            if place:
                places[index] = place
        return places

    def judge(
        self,
        batch: Batch,
        places: Mapping[int, Place],
        trained: Mapping[str, Fields],
        windows: MaintenanceSchedule,
        now: int,
    ) -> tuple[Batch, Array, Verdicts]:
        """Join the channels' readings into rows, and judge those.

        Return a batch of the same length, the fate of each reading, and the verdicts. In that batch, a reading that
        completed a row has given way to a reading of its machine, and the other channels' readings are missing.
        `trained` holds what `export` gave for machines that may be new here.
        """
        fates, completed = self._align(batch, places, trained, now)
        self._refuse_namesakes(batch, fates)
        verdicts = self._judge_rows(batch, completed, windows)
        return self._rewritten(batch, fates, completed), fates, verdicts

    def forget(self, expired: Iterable[tuple[str, int]]) -> None:
        """Drop the machines among these sensors, each of which is given with the time of its last reading.

        A machine with a later row came back within the batch. It has begun again by itself, and stays.
        """
        for name, last_time in expired:
            machine = self.by_name.get(name)
            if machine is not None and machine.alignment.time <= last_time:
                del self.by_name[name]
                stored_parts = machine.snapshot() | machine.take_changes()  # the second names pages that have gone
                self._deletions |= deleted(owned(PREFIX, name, stored_parts))

    def export(self, name: str) -> dict[str, bytes]:
        """Return a machine's state for `adopt`, with a model of all its history; or nothing if it is no machine.

        That model is fitted in a copy, so the machine itself is not changed.
        """
        machine = self.by_name.get(name)
        if machine is None:
            return {}
        copy = Machine(name, machine.rule, present(machine.snapshot()), self._start)
        copy.fit_now()
        return present(copy.snapshot())

    def adopt(self, name: str, exported: Fields) -> None:
        """Add a machine from `export`, or a new one if that is empty; unless it is here already, or has no rule."""
        if name not in self.by_name and self._open(name, exported):
            self._adopted.add(name)

    def snapshot(self) -> Changes:
        fields: Changes = {}
        for name, machine in self.by_name.items():
            fields |= owned(PREFIX, name, machine.snapshot())
        return fields

    def take_changes(self) -> Changes:
        changes = self._deletions
        for name in self.by_name.keys() & (self._changed | self._adopted):
            machine = self.by_name[name]
            changes |= owned(PREFIX, name, machine.take_changes())
            if name in self._adopted:
                changes |= owned(PREFIX, name, machine.snapshot())
        self._deletions = {}
        self._changed = set()
        self._adopted = set()
        return changes

    def _open(self, name: str, fields: Fields) -> bool:
        """Add a machine with this state, if a rule matches it. Tell whether one does."""
        rule = self._config.machine_rule(name)
        if rule is None:
            return False
        self.by_name[name] = Machine(name, rule, fields, self._start)
        return True

    def _align(
        self, batch: Batch, places: Mapping[int, Place], trained: Mapping[str, Fields], now: int
    ) -> tuple[Array, dict[str, _CompletedRows]]:
        """Give each channel's reading to its machine. Return every reading's fate, and the rows by machine."""
        usable = self._config.without_sentinels(batch)
        values = np.where(np.abs(usable) <= LARGEST_VALUE, usable, np.nan).tolist()
        times = batch.time.tolist()

        fates = np.full(len(batch), ACCEPTED, np.uint8)
        completed: dict[str, _CompletedRows] = defaultdict(_CompletedRows)
        for index, (name, channel_name) in places.items():
            fate, row = self._take(name, channel_name, times[index], values[index], trained, now)
            fates[index] = fate
            if row is not None:
                of_machine = completed[name]
                of_machine.indices.append(index)
                of_machine.times.append(self.by_name[name].alignment.time)
                of_machine.rows.append(row)
        return fates, completed

    def _take(
        self, name: str, channel_name: str, time: int, value: float, trained: Mapping[str, Fields], now: int
    ) -> tuple[int, list[float] | None]:
        """Give one reading to its machine. Return its fate, which is never ACCEPTED, and any row that it completes."""
        is_missing = math.isnan(value)
        if name not in self.by_name:
            if is_missing:
                return MISSING, None
            if len(self.by_name) >= self._config.settings.limits.machines:
                return NO_ROOM, None
            self.adopt(name, trained.get(name) or {})
        machine = self.by_name[name]
        alignment = machine.alignment

        latest_credible = now + intake.CLOCK_ERROR
        if time > latest_credible:
            last_was_credible = -NEVER < alignment.time <= latest_credible
            if last_was_credible and time - alignment.time > intake.FAR_AHEAD:
                return FUTURE, None

        channel = machine.channels.get(channel_name)
        if channel is None:
            if is_missing:
                return MISSING, None
            if len(machine.channels) >= MAX_CHANNELS:
                return NO_ROOM, None
            channel = machine.add_channel(channel_name)

        self._changed.add(name)
        fate = alignment.add(channel, time, value)
        if fate != CHANNEL:
            return fate, None
        row = alignment.next_row() if alignment.may_have_row() else None
        return (MISSING if is_missing else CHANNEL), row

    def _refuse_namesakes(self, batch: Batch, fates: Array) -> None:
        """Count a plain sensor's readings as duplicates if its id is the name of a machine."""
        namesakes = [code for code, sensor_id in enumerate(batch.ids) if sensor_id in self.by_name]
        if namesakes:
            clashing = np.isin(batch.sensor, namesakes) & (fates == ACCEPTED)
            fates[clashing] = DUPLICATE

    def _judge_rows(
        self, batch: Batch, completed: Mapping[str, _CompletedRows], windows: MaintenanceSchedule
    ) -> Verdicts:
        """Judge each machine's rows. A row takes the position of the reading that completed it."""
        parts = [np.zeros(0, SCORED)]
        details: dict[int, Detail] = {}
        for name, found in completed.items():
            verdicts, details_by_row = self.by_name[name].judge(found.times, found.rows, windows.of(name))
            positions = batch.position[found.indices]
            verdicts["position"] = positions
            parts.append(verdicts)
            for row, detail in details_by_row.items():
                details[int(positions[row])] = detail

        judged = join_rows(parts)
        return Verdicts(judged.take(np.argsort(judged["position"])), details)

    def _rewritten(self, batch: Batch, fates: Array, completed: Mapping[str, _CompletedRows]) -> Batch:
        """Return a copy of the batch, with the machines' rows in it and their channels' values taken out."""
        ids = list(batch.ids)
        sensor = batch.sensor.copy()
        time = batch.time.copy()
        value = batch.value.copy()
        contexts = list(batch.context or [None] * len(batch))

        value[fates != ACCEPTED] = np.nan
        for name, found in completed.items():
            sensor[found.indices] = len(ids)
            ids.append(name)
            time[found.indices] = found.times
            value[found.indices] = STAND_IN
            if self._config.table:  # it may list the channels, and not the machine
                for index in found.indices:
                    channel_id = batch.ids[batch.sensor[index]]
                    contexts[index] = self._config.attributes(channel_id, contexts[index])

        context = contexts if any(contexts) else None
        return replace(batch, ids=ids, sensor=sensor, time=time, value=value, context=context)
