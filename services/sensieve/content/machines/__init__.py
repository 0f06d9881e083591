"""The machines of one partition. They take their channels' readings out of a batch, and put judged rows in."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

import numpy as np

from sensieve.background import Starter
from sensieve.candidates import SCORED, Detail, join
from sensieve.compiled import Array
from sensieve.config import Config
from sensieve.content import intake
from sensieve.content.machines.alignment import Channel
from sensieve.content.machines.machine import Machine
from sensieve.content.windows import Windows
from sensieve.records import LARGEST_VALUE, MAX_CHANNELS, Batch
from sensieve.state import Changes, Fields, by_owner, owned, present
from sensieve.times import NEVER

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
        self._config, self._start = config, start
        self.by_name: dict[str, Machine] = {}
        self._gone: Changes = {}
        self._changed: set[str] = set()
        self._whole: set[str] = set()
        for name, parts in by_owner(PREFIX, fields).items():
            if not self._open(name, parts):
                self._gone |= dict.fromkeys(owned(PREFIX, name, parts))

    def places(self, batch: Batch) -> dict[int, Place]:
        """Of each reading that belongs to a machine."""
        config, ids, places = self._config, batch.ids, {}
        for index, code in enumerate(batch.sensor.tolist()):
            if place := config.channel_of(ids[code], batch.context_at(index)):
                places[index] = place
        return places

    def judge(
        self, batch: Batch, places: Mapping[int, Place], trained: Mapping[str, Fields], windows: Windows, now: int
    ) -> tuple[Batch, Array, Verdicts]:
        """A reading that completes a row gives way to it, and the other channels' become missing. Also their fates."""
        sensor, time, value = batch.sensor.copy(), batch.time.copy(), batch.value.copy()
        values = self._config.without_sentinels(batch)
        values = np.where(np.abs(values) <= LARGEST_VALUE, values, np.nan).tolist()
        times, fates = batch.time.tolist(), np.zeros(len(batch), np.uint8)
        value[list(places)] = np.nan
        completed: dict[str, list[tuple[int, int, list[float]]]] = defaultdict(list)
        for index, (name, channel) in places.items():
            fates[index], row = self._take(name, channel, times[index], values[index], trained.get(name), now)
            if row is not None:
                completed[name].append((index, self.by_name[name].alignment.time, row))
        if namesakes := [code for code, sensor_id in enumerate(batch.ids) if sensor_id in self.by_name]:
            clashing = np.isin(sensor, namesakes) & (fates == intake.ACCEPTED)
            value[clashing], fates[clashing] = np.nan, intake.DUPLICATE
        ids, contexts = list(batch.ids), list(batch.context or [None] * len(batch))
        parts, details = [np.zeros(0, SCORED)], dict[int, Detail]()
        for name, found in completed.items():
            indices, row_times, rows = map(list, zip(*found, strict=True))
            verdicts, named = self.by_name[name].judge(row_times, rows, windows.of(name))
            verdicts["position"] = positions = batch.position[indices]
            details |= {int(positions[row]): detail for row, detail in named.items()}
            for index in indices if self._config.table else ():  # the table may list the channels, and not the machine
                contexts[index] = self._config.attributes(batch.ids[batch.sensor[index]], contexts[index])
            sensor[indices], time[indices], value[indices] = len(ids), row_times, STAND_IN
            parts.append(verdicts)
            ids.append(name)
        judged = join(parts)
        context = contexts if any(contexts) else None
        rewritten = replace(batch, ids=ids, sensor=sensor, time=time, value=value, context=context)
        return rewritten, fates, Verdicts(judged.take(np.argsort(judged["position"])), details)

    def forget(self, expired: Iterable[tuple[str, int]]) -> None:
        """Each is a sensor and its last time. A machine that is back later in the batch has begun again itself."""
        for name, time in expired:
            if name in self.by_name and self.by_name[name].alignment.time <= time:
                self._gone |= dict.fromkeys(owned(PREFIX, name, self.by_name.pop(name).changes(everything=True)))

    def export(self, name: str) -> dict[str, bytes]:
        """With a model of all its history."""
        if name not in self.by_name:
            return {}
        self.by_name[name].fit_now()
        return present(self.by_name[name].changes(everything=True))

    def adopt(self, name: str, exported: Fields) -> None:
        if name not in self.by_name and self._open(name, exported):
            self._whole.add(name)

    def changes(self, *, everything: bool = False) -> Changes:
        changes, self._gone = self._gone, {}
        for name in self.by_name.keys() if everything else self.by_name.keys() & (self._changed | self._whole):
            changes |= owned(PREFIX, name, self.by_name[name].changes(everything=everything or name in self._whole))
        self._changed, self._whole = set(), set()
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
                return intake.MISSING if missing else intake.NO_ROOM, None
            self.adopt(name, trained or {})
        machine = self.by_name[name]
        alignment = machine.alignment
        if -NEVER < alignment.time <= now + intake.CLOCK_ERROR < time and time - alignment.time > intake.FAR_AHEAD:
            return intake.FUTURE, None
        if (channel := machine.channels.get(channel_name)) is None:
            if missing or len(machine.channels) >= MAX_CHANNELS:
                return intake.MISSING if missing else intake.NO_ROOM, None
            machine.channels[channel_name] = channel = Channel(channel_name)
            alignment.channels.append(channel)
        self._changed.add(name)
        fate = alignment.add(channel, time, value)
        row = alignment.next_row() if fate == intake.CHANNEL and alignment.may_have_row() else None
        return intake.MISSING if missing and fate == intake.CHANNEL else fate, row
