"""The machines of one partition. They take their channels' readings out of a batch, and put judged rows in."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sensieve.config import Config
from sensieve.content import intake
from sensieve.content.fates import ACCEPTED, CHANNEL, DUPLICATE, FUTURE, MISSING, NO_ROOM
from sensieve.content.machines.alignment import Channel
from sensieve.content.machines.machine import Machine
from sensieve.content.maintenance import MaintenanceSchedule
from sensieve.core.arrays import Array, join_rows
from sensieve.core.background import Starter
from sensieve.core.limits import LARGEST_VALUE, MAX_CHANNELS
from sensieve.core.state.fields import Changes, Fields, by_owner, deleted, owned, present
from sensieve.core.times import NEVER
from sensieve.protocol.candidates import Detail
from sensieve.protocol.records import Batch
from sensieve.protocol.scored import SCORED

PREFIX = "machine"
_JUDGED = ("value", "expected", "lower", "upper", "deviation", "score", "health", "signal", "event", "warm")

STAND_IN = math.pi  # a row's value until its verdict is applied; no sentinel is likely to be this

Place = tuple[str, str]  # a machine and a channel


@dataclass(frozen=True)
class Verdicts:
    """On the machines' rows of one batch, by rising position."""

    rows: Array  # SCORED
    details: dict[int, Detail]  # by position

    def apply(self, sensors: Array, rows: Array, readings: Array) -> dict[int, Detail]:
        """Write them into those of these readings that are machines' rows. Return the details by index."""
        chosen = np.flatnonzero(np.isin(readings["position"], self.rows["position"]))
        found = self.rows.take(np.searchsorted(self.rows["position"], readings["position"][chosen]))
        for name in _JUDGED:
            readings[name][chosen] = found[name]
        readings["least_deviation"][chosen] = 0.0
        sensors["warm"][rows[chosen]] = found["warm"]
        pairs = zip(chosen.tolist(), found["position"].tolist(), strict=True)
        return {index: self.details[position] for index, position in pairs if position in self.details}


class Machines:
    def __init__(self, config: Config, fields: Fields, start: Starter) -> None:
        self._config = config
        self._start = start
        self.by_name: dict[str, Machine] = {}
        self._gone: Changes = {}
        self._changed: set[str] = set()
        self._whole: set[str] = set()
        for name, parts in by_owner(PREFIX, fields).items():
            if not self._open(name, parts):
                self._gone |= dict.fromkeys(owned(PREFIX, name, parts))

    def places(self, batch: Batch) -> dict[int, Place]:
        """Of each reading that belongs to a machine."""
        config = self._config
        ids = batch.ids
        places = {}
        for index, code in enumerate(batch.sensor.tolist()):
            if place := config.channel_of(ids[code], batch.context_at(index)):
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
        """A reading that completes a row gives way to it, and the other channels' become missing. Also their fates."""
        sensor = batch.sensor.copy()
        time = batch.time.copy()
        value = batch.value.copy()
        values = self._config.without_sentinels(batch)
        values = np.where(np.abs(values) <= LARGEST_VALUE, values, np.nan).tolist()
        times = batch.time.tolist()
        fates = np.zeros(len(batch), np.uint8)
        value[list(places)] = np.nan
        completed: dict[str, list[tuple[int, int, list[float]]]] = defaultdict(list)
        for index, (name, channel) in places.items():
            fates[index], row = self._take(name, channel, times[index], values[index], trained.get(name), now)
            if row is not None:
                completed[name].append((index, self.by_name[name].alignment.time, row))
        if namesakes := [code for code, sensor_id in enumerate(batch.ids) if sensor_id in self.by_name]:
            clashing = np.isin(sensor, namesakes) & (fates == ACCEPTED)
            value[clashing] = np.nan
            fates[clashing] = DUPLICATE
        ids = list(batch.ids)
        contexts = list(batch.context or [None] * len(batch))
        parts = [np.zeros(0, SCORED)]
        details = dict[int, Detail]()
        for name, found in completed.items():
            indices, row_times, rows = map(list, zip(*found, strict=True))
            verdicts, named = self.by_name[name].judge(row_times, rows, windows.of(name))
            verdicts["position"] = positions = batch.position[indices]
            details |= {int(positions[row]): detail for row, detail in named.items()}
            for index in indices if self._config.table else ():  # the table may list the channels, and not the machine
                contexts[index] = self._config.attributes(batch.ids[batch.sensor[index]], contexts[index])
            sensor[indices] = len(ids)
            time[indices] = row_times
            value[indices] = STAND_IN
            parts.append(verdicts)
            ids.append(name)
        judged = join_rows(parts)
        context = contexts if any(contexts) else None
        rewritten = replace(batch, ids=ids, sensor=sensor, time=time, value=value, context=context)
        return rewritten, fates, Verdicts(judged.take(np.argsort(judged["position"])), details)

    def forget(self, expired: Iterable[tuple[str, int]]) -> None:
        """Each is a sensor and its last time. A machine that is back later in the batch has begun again itself."""
        for name, time in expired:
            if name in self.by_name and self.by_name[name].alignment.time <= time:
                machine = self.by_name.pop(name)
                self._gone |= deleted(owned(PREFIX, name, machine.snapshot() | machine.take_changes()))

    def export(self, name: str) -> dict[str, bytes]:
        """With a model of all its history."""
        if name not in self.by_name:
            return {}
        machine = self.by_name[name]
        copy = Machine(name, machine.rule, present(machine.snapshot()), self._start)
        copy.fit_now()
        return present(copy.snapshot())

    def adopt(self, name: str, exported: Fields) -> None:
        if name not in self.by_name and self._open(name, exported):
            self._whole.add(name)

    def snapshot(self) -> Changes:
        fields: Changes = {}
        for name, machine in self.by_name.items():
            fields |= owned(PREFIX, name, machine.snapshot())
        return fields

    def take_changes(self) -> Changes:
        changes = self._gone
        for name in self.by_name.keys() & (self._changed | self._whole):
            changes |= owned(PREFIX, name, self.by_name[name].take_changes())
            if name in self._whole:
                changes |= owned(PREFIX, name, self.by_name[name].snapshot())
        self._gone = {}
        self._changed = set()
        self._whole = set()
        return changes

    def _open(self, name: str, fields: Fields) -> bool:
        if (rule := self._config.machine_rule(name)) is not None:
            self.by_name[name] = Machine(name, rule, fields, self._start)
        return rule is not None

    def _take(
        self, name: str, channel_name: str, time: int, value: float, trained: Fields | None, now: int
    ) -> tuple[int, list[float] | None]:
        missing = math.isnan(value)
        if name not in self.by_name:
            if missing or len(self.by_name) >= self._config.settings.limits.machines:
                return MISSING if missing else NO_ROOM, None
            self.adopt(name, trained or {})
        machine = self.by_name[name]
        alignment = machine.alignment
        if -NEVER < alignment.time <= now + intake.CLOCK_ERROR < time and time - alignment.time > intake.FAR_AHEAD:
            return FUTURE, None
        if (channel := machine.channels.get(channel_name)) is None:
            if missing or len(machine.channels) >= MAX_CHANNELS:
                return MISSING if missing else NO_ROOM, None
            machine.channels[channel_name] = channel = Channel(channel_name)
            alignment.channels.append(channel)
        self._changed.add(name)
        fate = alignment.add(channel, time, value)
        row = alignment.next_row() if fate == CHANNEL and alignment.may_have_row() else None
        return MISSING if missing and fate == CHANNEL else fate, row
