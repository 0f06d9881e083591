"""The sensors of one partition: their state rows, and the rule, zone and fleet of each."""

import hashlib
import sys
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Generic, TypeVar
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import Struct, msgpack

from sensieve import detectors
from sensieve.config import Attributes, Config, fleet_of
from sensieve.content import health, intake, maintenance, meters, signature, watch_list
from sensieve.content.machines import Machines, Verdicts
from sensieve.content.machines.machine import Machine
from sensieve.core.arrays import Array
from sensieve.core.background import Starter, when_needed
from sensieve.core.limits import MOST_SHOWN
from sensieve.core.state.fields import Changes, Fields, Stateful, snapshot_of, take_changes_of
from sensieve.core.state.migrations import Added
from sensieve.core.state.packing import Packed, pack, unpack
from sensieve.core.state.table import SensorTable, StateTable
from sensieve.core.state.texts import TextColumn
from sensieve.core.times import NEVER
from sensieve.protocol.records import Batch, MaintenanceWindow

SENSOR = np.dtype(
    intake.FIELDS + health.FIELDS + meters.FIELDS + watch_list.FIELDS + maintenance.FIELDS + signature.FIELDS
)
SENSOR_MIGRATIONS = tuple(
    Added(name, 0) for name in ("variant", "watched", "windows", "muted_until", "muted_at", "relearned")
)
CLOCK_MIGRATIONS = (Added("witnessed", -NEVER), Added("lowest", NEVER), Added("records", 0), Added("record", -1))
FEW_FLEETS = 100  # so many keep their clocks when they are empty

Lookup = Callable[[Sequence[str]], Mapping[str, bytes]]
Item = TypeVar("Item", bound=Hashable)


class _Codes(Generic[Item]):
    """Numbers for things that many sensors share, so that a row can name them."""

    def __init__(self) -> None:
        self.items: list[Item] = []
        self._codes: dict[Item, int] = {}

    def __contains__(self, item: Item) -> bool:
        return item in self._codes

    def code(self, item: Item) -> int:
        if item not in self._codes:
            self._codes[item] = len(self.items)
            self.items.append(item)
        return self._codes[item]


class _Portable(Struct):
    """One sensor's state, free of any partition."""

    sensor: Packed
    detector: Packed
    reported: str
    fleet: str
    machine: dict[str, bytes] = {}


class Sensors:
    def __init__(self, config: Config, fields: Fields, start: Starter = when_needed) -> None:
        self._config = config
        self.windows = maintenance.MaintenanceSchedule()
        self.watch_list = watch_list.WatchList(config.settings.watch, MOST_SHOWN)
        self.machines = Machines(config, fields, start)
        self.detectors = [detectors.build(rule) for rule in config.rules]
        for each in self.detectors:
            each.start = start
        self._codes = [detectors.REGISTRY.index(type(each)) for each in self.detectors]
        self.table = SensorTable("sensor", SENSOR, fields, SENSOR_MIGRATIONS)
        self.states = [
            StateTable(f"detector.{kind.name}", kind.state_for(self.detectors), fields, kind.migrations)
            for kind in detectors.REGISTRY
        ]
        self.zones = _Codes[ZoneInfo]()
        self.fleets = _Codes[str]()
        self._clocks = np.zeros(0, health.CLOCK)
        self._agenda = np.zeros(0, health.AGENDA)
        self._forgotten = 0
        if "clocks" in fields:
            names, packed = msgpack.decode(fields["clocks"], type=tuple[list[str], Packed])
            self._clocks = unpack(packed, health.CLOCK, CLOCK_MIGRATIONS)
            self._clocks["due"] = -NEVER  # the rules may have changed
            for name in names:
                self.fleets.code(name)
        self._moving: set[int] = set()  # rows whose fleet is no longer the one that last heard from them
        self._reported = TextColumn("sensor.reported", fields)  # the text in the first reading's context, as JSON
        self._fleet = TextColumn("sensor.fleet", fields)
        self._configure(list(self.table.row_of.values()))

    @property
    def clocks(self) -> Array:
        """One for each of `fleets`."""
        return self._clocks[: len(self.fleets.items)]

    @property
    def agenda(self) -> Array:
        """For each row of `table`."""
        return self._agenda[: len(self.table.rows)]

    def rows_for(self, batch: Batch, usable: Array, trained: Lookup | None) -> Array:
        """The row of each usable reading's sensor. New sensors are added, or get -1 if there is no room."""
        rows = self.table.find(batch.ids)[batch.sensor]
        if not len(unknown := np.flatnonzero((rows < 0) & usable)):
            return rows
        firsts: dict[str, int] = {}
        for index in np.sort(unknown[np.unique(batch.sensor[unknown], return_index=True)[1]]).tolist():
            firsts.setdefault(batch.ids[batch.sensor[index]], index)
        firsts = self._within_limits(batch, firsts)
        if trained:
            self.adopt(trained(list(firsts)))
            firsts = {sensor_id: index for sensor_id, index in firsts.items() if sensor_id not in self.table.row_of}
        added = self.table.add(list(firsts))
        digests = b"".join(hashlib.blake2b(sensor_id.encode(), digest_size=8).digest() for sensor_id in firsts)
        table = self.table.rows
        table["id_hash"][added] = np.frombuffer(digests, ">u8")
        table["slot"][added] = -1
        for row, index in zip(added.tolist(), firsts.values(), strict=True):
            text = {key: value for key, value in (batch.context_at(index) or {}).items() if isinstance(value, str)}
            self._reported[row] = _json(text) if text else ""
        self._configure(added.tolist())
        return self.table.find(batch.ids)[batch.sensor]

    def join_channels(self, batch: Batch, trained: Lookup | None, now: int) -> tuple[Batch, Array, Verdicts, Lookup]:
        """See `Machines.judge`. `trained` may fail, so it is asked before anything changes, and stood in for after."""
        places = self.machines.places(batch)
        names = {name for name, _ in places.values()} - self.machines.by_name.keys()
        others = {batch.ids[code] for code in np.delete(batch.sensor, list(places)).tolist()} - self.table.row_of.keys()
        found = trained(sorted(names | others)) if trained and (names or others) else {}
        parts = {name: msgpack.decode(found[name], type=_Portable).machine for name in names & found.keys()}
        judged = self.machines.judge(batch, places, parts, self.windows, now)
        self._configure(
            [self.table.row_of[name] for name in sorted(names & self.table.row_of.keys())]
        )  # sensors until now
        return *judged, lambda ids: {each: found[each] for each in ids if each in found}

    def set_silences(self, silences: Sequence[MaintenanceWindow]) -> None:
        """They are not part of the state, and must be given again after a restore."""
        if silences != self.windows.silences:
            self.windows = maintenance.MaintenanceSchedule(silences)
            rows = self.table.row_of
            if rows:
                self.table.rows["windows"][list(rows.values())] = list(map(self.windows.run_of, rows))
            self.table.rows["muted_until"] = 0  # that window may be gone; the context stage knows a repeat
            self._clocks["due"] = self._agenda["due"] = -NEVER

    def forget(self, rows: Array) -> None:
        if not len(rows):
            return
        table = self.table.rows
        if self.machines.by_name:
            self.machines.forget((self.table.ids[row], int(table["time"][row])) for row in rows.tolist())
        for code, states in enumerate(self.states):
            states.release(table["slot"][rows[table["detector"][rows] == code]].tolist())
        for row in rows.tolist():
            self._reported[row] = self._fleet[row] = ""
            self._moving.discard(row)
            self.watch_list.forget(self.table.ids[row])
        self.table.remove(rows.tolist())
        self._agenda[rows] = health.NOTHING_DUE
        self._forgotten += len(rows)

    def drop_empty_fleets(self) -> None:
        """This numbers the fleets anew, so it must come between batches."""
        if not self._forgotten or len(self.fleets.items) < min(FEW_FLEETS, self._config.settings.limits.fleets):
            return
        self._forgotten = 0
        codes = self.table.rows["fleet"]
        rows = np.fromiter(self.table.row_of.values(), np.intp)
        used, codes[rows] = np.unique(codes[rows], return_inverse=True)
        self._agenda["fleet"][rows] = codes[rows]
        self._clocks, names, self.fleets = self._clocks[used], self.fleets.items, _Codes[str]()
        for code in used.tolist():
            self.fleets.code(names[code])

    def attributes(self, row: int) -> str:
        return (
            _json(self._attributes(row)) if self.table.ids[row] in self._config.table else self._reported[row] or "{}"
        )

    def move(self, rows: Array) -> tuple[Array, Array]:
        """Enter moving sensors in their new fleets. Return each one's first index in `rows`, and its old fleet."""
        indices = []
        old_fleets = []
        for index, row in enumerate(rows.tolist() if self._moving else ()):
            if row in self._moving:
                self._moving.remove(row)
                indices.append(index)
                old_fleets.append(self._fleet_code(self._fleet[row]))
                self._fleet[row] = self.fleets.items[self.table.rows["fleet"][row]]
                self.table.rows["signed_count"][row] = 0
        return np.array(indices, np.intp), np.array(old_fleets, np.int32)

    def fleet_heard(self, row: int) -> str:
        """The fleet that last heard from it, whatever today's configuration says."""
        return self._fleet[row]

    def warming_up(self) -> int:
        return len(self.table) - int(np.count_nonzero(self.table.rows["warm"]))

    def export(self) -> dict[str, bytes]:
        """Each sensor's state on its own, for whichever partition it turns up in."""
        exported = {}
        for sensor_id, row in self.table.row_of.items():
            sensor = self.table.rows[row : row + 1].copy()
            state = self.states[sensor["detector"][0]].rows[sensor["slot"]]
            if machine := self.machines.export(sensor_id):
                sensor["warm"] = Machine(
                    sensor_id, self.machines.by_name[sensor_id].rule, machine, when_needed
                ).progress.warm
            portable = _Portable(pack(sensor), pack(state), self._reported[row], self._fleet[row], machine)
            exported[sensor_id] = msgpack.encode(portable)
        return exported

    def adopt(self, exported: Mapping[str, bytes]) -> None:
        """Add sensors from `export`. They must be new here."""
        rows = self.table.add(list(exported)).tolist()
        for row, data in zip(rows, exported.values(), strict=True):
            portable = msgpack.decode(data, type=_Portable)
            if portable.machine:
                self.machines.adopt(self.table.ids[row], portable.machine)
            sensor = unpack(portable.sensor, SENSOR, SENSOR_MIGRATIONS)
            states = self.states[sensor["detector"][0]]
            sensor["slot"] = states.allocate(1)
            states.rows[sensor["slot"]] = unpack(
                portable.detector, states.rows.dtype, detectors.REGISTRY[sensor["detector"][0]].migrations
            )
            sensor["trained"] = True
            sensor["silent"] = False
            sensor["stuck"] = False
            self.table.rows[row] = sensor[0]
            self._reported[row], self._fleet[row] = sys.intern(portable.reported), sys.intern(portable.fleet)
        self._configure(rows)

    def snapshot(self) -> Changes:
        parts: list[Stateful] = [self.table, self.machines, *self.states, self._reported, self._fleet]
        return snapshot_of(parts) | {"clocks": msgpack.encode((self.fleets.items, pack(self.clocks)))}

    def take_changes(self) -> Changes:
        changes = take_changes_of([self.table, self.machines, *self.states, self._reported, self._fleet])
        if changes:
            changes["clocks"] = msgpack.encode((self.fleets.items, pack(self.clocks)))
        return changes

    def _within_limits(self, batch: Batch, firsts: dict[str, int]) -> dict[str, int]:
        limits = self._config.settings.limits
        room = limits.sensors - len(self.table)
        fleet_room = limits.fleets - len(self.fleets.items)
        if len(firsts) <= min(room, fleet_room):
            return firsts
        admitted: dict[str, int] = {}
        new_fleets: set[str] = set()
        for sensor_id, index in firsts.items():
            if len(admitted) >= room:
                break
            fleet = fleet_of(self._config.attributes(sensor_id, batch.context_at(index)))
            if fleet not in self.fleets and len(new_fleets) < fleet_room:
                new_fleets.add(fleet)
            if fleet in self.fleets or fleet in new_fleets:
                admitted[sensor_id] = index
        return admitted

    def _fleet_code(self, name: str) -> int:
        if (code := self.fleets.code(name)) == len(self._clocks):
            self._clocks = np.append(self._clocks, np.full(1 + code // 2, health.NEW_CLOCK))
        return code

    def _attributes(self, row: int) -> Attributes:
        reported = msgspec.json.decode(self._reported[row]) if self._reported[row] else None
        return self._config.attributes(self.table.ids[row], reported)

    def _rule_of(self, sensor_id: str, attributes: Attributes) -> int:
        if sensor_id in self.machines.by_name:
            return self._config.rule_index_of_machine(sensor_id)
        retired = self._config.channel_of(sensor_id, attributes)
        return len(self._config.rules) - 1 if retired else self._config.rule_index(sensor_id)

    def _configure(self, rows: list[int]) -> None:
        """Apply today's configuration, which may differ from the one that the state was stored under."""
        if not rows:
            return
        config = self._config
        ids = self.table.ids.values
        table = self.table.rows
        places = {}
        settings = []
        for row in rows:
            sensor_id = ids[row]
            if (key := (self._reported[row], sensor_id if sensor_id in config.table else "")) not in places:
                attributes = self._attributes(row)
                places[key] = (
                    attributes,
                    self.zones.code(config.zone_of(attributes)),
                    self._fleet_code(fleet_of(attributes)),
                )
            attributes, zone, fleet = places[key]
            if not (heard := self._fleet[row]):
                self._fleet[row] = self.fleets.items[fleet]
            elif heard != self.fleets.items[fleet]:
                self._moving.add(row)
            shared = config.as_covariate(sensor_id) is not None
            watched = self.watch_list.admit(sensor_id)
            settings.append(
                (self._rule_of(sensor_id, attributes), zone, fleet, shared, watched, *self.windows.run_of(sensor_id))
            )
        chosen = np.array(rows)
        columns = np.array(settings)
        for place, name in enumerate(("rule", "zone", "fleet", "shared", "watched")):
            table[name][chosen] = columns[:, place]
        table["windows"][chosen] = columns[:, -2:]
        if len(table) > len(self._agenda):
            self._agenda = np.concatenate([self._agenda, np.full(len(table), health.NOTHING_DUE)])
        self._agenda["fleet"][chosen] = columns[:, 2]
        self._agenda["due"][chosen] = -NEVER
        for rule in np.unique(columns[:, 0]).tolist():
            self._give_states(chosen[columns[:, 0] == rule], rule)

    def _give_states(self, rows: Array, rule: int) -> None:
        """A fresh one to each sensor of this rule that has none, or that of another detector."""
        table = self.table.rows
        detector = self.detectors[rule]
        code = self._codes[rule]
        slots = table["slot"][rows]
        kinds = table["detector"][rows]
        same = (slots >= 0) & (kinds == code) & (table["variant"][rows] == detector.variant)
        same[same] = detector.fits(self.states[code].rows, slots[same])
        for kind in np.unique(kinds[~same & (slots >= 0)]).tolist():
            self.states[kind].release(slots[~same & (slots >= 0) & (kinds == kind)].tolist())
        if len(rows := rows[~same]):
            table["detector"][rows] = code
            table["variant"][rows] = detector.variant
            table["slot"][rows] = self.states[code].allocate(len(rows))
            table["learning_count"][rows] = 0
            table["warm"][rows] = False
            self.table.touch(rows)


def _json(attributes: Mapping[str, str | float]) -> str:
    return sys.intern(msgspec.json.encode(attributes, order="sorted").decode())
