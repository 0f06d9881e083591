"""The sensors of one partition: their rows, their detectors' states, and the rule, zone and fleet of each."""

import hashlib
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from msgspec import msgpack

from sensieve import detectors
from sensieve.config import Attributes, Config, fleet_of
from sensieve.content import rules
from sensieve.content.detector_states import DetectorStates
from sensieve.content.fleets import Fleets
from sensieve.content.machines import Machines, Verdicts
from sensieve.content.machines.machine import Machine
from sensieve.content.maintenance import MaintenanceSchedule
from sensieve.content.portable import FLEET_COLUMN, REPORTED_COLUMN, SENSOR_TABLE, PortableSensor
from sensieve.content.sensor_row import NO_SLOT, SENSOR, SENSOR_MIGRATIONS
from sensieve.content.silence import AGENDA, NOTHING_DUE
from sensieve.content.tables import Tables
from sensieve.content.watch_list import WatchList
from sensieve.core.arrays import Array
from sensieve.core.background import Starter, when_needed
from sensieve.core.limits import MOST_SHOWN
from sensieve.core.state.fields import Changes, Fields, Stateful, snapshot_of, take_changes_of
from sensieve.core.state.packing import pack, unpack
from sensieve.core.state.table import NO_ROW, SensorTable
from sensieve.core.state.texts import TextColumn
from sensieve.core.times import NEVER
from sensieve.protocol.records import Batch, MaintenanceWindow

FEW_FLEETS = 100  # up to this many, fleets keep their clocks when they are empty

# Given sensor ids, it returns an encoded PortableSensor for those of them that were trained.
Lookup = Callable[[Sequence[str]], Mapping[str, bytes]]

# What the configuration says of one sensor. Each is a field of its row.
_CONFIGURED = np.dtype([(name, SENSOR[name]) for name in ("rule", "zone", "fleet", "shared", "watched", "windows")])


class Joined(NamedTuple):
    """A batch in which machines' rows have taken the place of their channels' readings; see `Machines.judge`."""

    batch: Batch
    fates: Array
    verdicts: Verdicts
    trained: Lookup  # it answers from what has been looked up already


class _Location(NamedTuple):
    """What follows from a sensor's attributes."""

    attributes: Attributes
    zone: int
    fleet: int


class Sensors:
    """All the state of the content stage. The configuration may differ from the one that it was stored under."""

    def __init__(self, config: Config, fields: Fields, start: Starter = when_needed) -> None:
        self._config = config
        self.detectors = [detectors.build(rule) for rule in config.rules]  # by rule
        for detector in self.detectors:
            detector.start = start
        self.rules = rules.as_rows(config.rules, self.detectors)

        # What is stored.
        self.table = SensorTable(SENSOR_TABLE, SENSOR, fields, SENSOR_MIGRATIONS)
        self.states = DetectorStates(self.detectors, self.table, fields)
        self.machines = Machines(config, fields, start)
        self.fleets = Fleets(fields)
        self._reported = TextColumn(REPORTED_COLUMN, fields)  # the text in each one's first context, as JSON
        self._last_fleet = TextColumn(FLEET_COLUMN, fields)  # the fleet that last heard from each
        self._parts: list[Stateful] = [self.table, self.machines, self.states, self._reported, self._last_fleet]

        # What is not.
        self.zones: list[ZoneInfo] = []
        self.watch_list = WatchList(config.settings.watch, MOST_SHOWN)
        self._maintenance = MaintenanceSchedule()
        self._agenda = np.zeros(0, AGENDA)  # with room for more
        self._moving: set[int] = set()  # the rows whose fleet is not the one that last heard from them
        self._has_forgotten_some = False
        self._configure(list(self.table.row_of.values()))

    @property
    def tables(self) -> Tables:
        sensors = self.table.rows
        return Tables(sensors, self._agenda[: len(sensors)], self.rules, self.fleets.clocks, self._maintenance.rows)

    def attributes(self, row: int) -> str:
        """Return a sensor's attributes as JSON."""
        if self.table.ids[row] in self._config.table:
            return _as_json(self._attributes(row))
        return self._reported[row] or "{}"

    def fleet_heard(self, row: int) -> str:
        """Return the fleet that last heard from a sensor, whatever today's configuration says."""
        return self._last_fleet[row]

    def warming_up(self) -> int:
        """Return how many sensors are not scored yet."""
        return len(self.table) - int(np.count_nonzero(self.table.rows["warm"]))

    # Sensors that come and go.

    def rows_for(self, batch: Batch, is_usable: Array, trained: Lookup | None) -> Array:
        """Return the row of each reading's sensor, or NO_ROW. A usable reading adds its sensor, if there is room."""
        rows = self.table.find(batch.ids)[batch.sensor]
        unknown = np.flatnonzero((rows == NO_ROW) & is_usable)
        if not len(unknown):
            return rows

        first_places: dict[str, int] = {}  # of each new sensor's first reading in the batch
        _, firsts = np.unique(batch.sensor[unknown], return_index=True)
        for place in np.sort(unknown[firsts]).tolist():
            first_places.setdefault(batch.ids[batch.sensor[place]], place)
        first_places = self._within_limits(batch, first_places)
        if trained:
            self.adopt(trained(list(first_places)))
        self._add(batch, {name: place for name, place in first_places.items() if name not in self.table.row_of})
        return self.table.find(batch.ids)[batch.sensor]

    def join_channels(self, batch: Batch, trained: Lookup | None, now: int) -> Joined:
        """Let the machines judge their channels. `trained` may fail, so it is asked before anything changes."""
        places = self.machines.places(batch)
        new_machines = {name for name, _ in places.values()} - self.machines.by_name.keys()
        other_ids = {batch.ids[code] for code in np.delete(batch.sensor, list(places)).tolist()}
        new_ids = new_machines | (other_ids - self.table.row_of.keys())
        found = trained(sorted(new_ids)) if trained and new_ids else {}

        exported = {name: _decode(found[name]).machine for name in new_machines & found.keys()}
        joined, fates, verdicts = self.machines.judge(batch, places, exported, self._maintenance, now)
        former_sensors = sorted(new_machines & self.table.row_of.keys())
        self._configure([self.table.row_of[name] for name in former_sensors])
        return Joined(joined, fates, verdicts, lambda ids: {each: found[each] for each in ids if each in found})

    def finish_moves(self, rows: Array) -> tuple[Array, Array]:
        """Enter those of these sensors that have another fleet now in that one.

        Return the first index of each in `rows`, and the code of its old fleet.
        """
        indices = []
        old_fleets = []
        for index, row in enumerate(rows.tolist() if self._moving else ()):
            if row in self._moving:
                self._moving.remove(row)
                indices.append(index)
                old_fleets.append(self.fleets.code(self._last_fleet[row]))
                self._last_fleet[row] = self.fleets.names[self.table.rows["fleet"][row]]
                self.table.rows["signed_count"][row] = 0  # the new fleet needs its signature
        return np.array(indices, np.intp), np.array(old_fleets, np.int32)

    def forget(self, rows: Array) -> None:
        if not len(rows):
            return
        if self.machines.by_name:
            times = self.table.rows["time"]
            self.machines.forget((self.table.ids[row], int(times[row])) for row in rows.tolist())
        self.states.release(rows)
        for row in rows.tolist():
            self._reported[row] = ""
            self._last_fleet[row] = ""
            self._moving.discard(row)
            self.watch_list.forget(self.table.ids[row])
        self.table.remove(rows.tolist())
        self._agenda[rows] = NOTHING_DUE
        self._has_forgotten_some = True

    def drop_empty_fleets(self) -> None:
        """Make room for new fleets, if there are many. This changes their codes, so it must come between batches."""
        has_few_fleets = len(self.fleets) < min(FEW_FLEETS, self._config.settings.limits.fleets)
        if has_few_fleets or not self._has_forgotten_some:
            return
        self._has_forgotten_some = False
        rows = np.fromiter(self.table.row_of.values(), np.intp)
        kept, new_codes = np.unique(self.table.rows["fleet"][rows], return_inverse=True)
        self.fleets.keep_only(kept)
        self.table.rows["fleet"][rows] = new_codes
        self._agenda["fleet"][rows] = new_codes

    def set_maintenance(self, windows: Sequence[MaintenanceWindow]) -> None:
        """Replace the maintenance windows. They are not part of the state, and must be given again after a restore."""
        if windows == self._maintenance.windows:
            return
        self._maintenance = MaintenanceSchedule(windows)
        row_of = self.table.row_of
        if row_of:
            self.table.rows["windows"][list(row_of.values())] = list(map(self._maintenance.run_of, row_of))
        self.table.rows["muted_until"] = 0  # that window may be gone; the context stage knows a repeat
        self._agenda["due"] = -NEVER
        self.fleets.sweep_soon()

    # State.

    def snapshot(self) -> Changes:
        return snapshot_of(self._parts) | self.fleets.snapshot()

    def take_changes(self) -> Changes:
        changes = take_changes_of(self._parts)
        if changes:  # a clock moves only with a sensor's row
            changes |= self.fleets.snapshot()
        return changes

    def export(self) -> dict[str, bytes]:
        """Return each sensor as an encoded PortableSensor, for whichever partition it turns up in."""
        exported = {}
        for sensor_id, row in self.table.row_of.items():
            sensor = self.table.rows[row : row + 1].copy()
            machine = self.machines.export(sensor_id)
            if machine:  # exporting fits a model, which may end its warm-up
                rule = self.machines.by_name[sensor_id].rule
                sensor["warm"] = Machine(sensor_id, rule, machine, when_needed).progress.warm
            state = self.states.export(row)
            portable = PortableSensor(pack(sensor), state, self._reported[row], self._last_fleet[row], machine)
            exported[sensor_id] = msgpack.encode(portable)
        return exported

    def adopt(self, exported: Mapping[str, bytes]) -> None:
        """Add sensors from `export`. They must be new here."""
        rows = self.table.add(list(exported)).tolist()
        for row, data in zip(rows, exported.values(), strict=True):
            portable = _decode(data)
            if portable.machine:
                self.machines.adopt(self.table.ids[row], portable.machine)
            [sensor] = unpack(portable.sensor, SENSOR, SENSOR_MIGRATIONS)
            sensor["trained"] = True
            sensor["silent"] = False
            sensor["stuck"] = False
            self.table.rows[row] = sensor
            self.states.adopt(row, portable.detector)
            self._reported[row] = sys.intern(portable.reported)
            self._last_fleet[row] = sys.intern(portable.fleet)
        self._configure(rows)

    # New sensors.

    def _within_limits(self, batch: Batch, first_places: dict[str, int]) -> dict[str, int]:
        """Return as many of these new sensors as `[limits]` allows, in their order."""
        limits = self._config.settings.limits
        sensor_room = limits.sensors - len(self.table)
        fleet_room = limits.fleets - len(self.fleets)
        if len(first_places) <= min(sensor_room, fleet_room):
            return first_places

        admitted: dict[str, int] = {}
        new_fleets: set[str] = set()
        for sensor_id, place in first_places.items():
            if len(admitted) >= sensor_room:
                break
            fleet = fleet_of(self._config.attributes(sensor_id, batch.context_at(place)))
            if fleet not in self.fleets and len(new_fleets) < fleet_room:
                new_fleets.add(fleet)
            if fleet in self.fleets or fleet in new_fleets:
                admitted[sensor_id] = place
        return admitted

    def _add(self, batch: Batch, first_places: dict[str, int]) -> None:
        rows = self.table.add(list(first_places))
        digests = b"".join(hashlib.blake2b(sensor_id.encode(), digest_size=8).digest() for sensor_id in first_places)
        self.table.rows["id_hash"][rows] = np.frombuffer(digests, ">u8")
        self.table.rows["slot"][rows] = NO_SLOT
        for row, place in zip(rows.tolist(), first_places.values(), strict=True):
            text = {key: value for key, value in (batch.context_at(place) or {}).items() if isinstance(value, str)}
            self._reported[row] = _as_json(text) if text else ""
        self._configure(rows.tolist())

    # The configuration.

    def _configure(self, rows: list[int]) -> None:
        """Apply today's configuration to these sensors."""
        if not rows:
            return
        locations: dict[tuple[str, str], _Location] = {}  # most sensors share their attributes with many others
        configured = np.array([self._configuration_of(row, locations) for row in rows], _CONFIGURED)
        chosen = np.array(rows)
        for name in _CONFIGURED.names or ():
            self.table.rows[name][chosen] = configured[name]

        if len(self.table.rows) > len(self._agenda):
            self._agenda = np.concatenate([self._agenda, np.full(len(self.table.rows), NOTHING_DUE)])
        self._agenda["fleet"][chosen] = configured["fleet"]
        self._agenda["due"][chosen] = -NEVER

        for rule in np.unique(configured["rule"]).tolist():
            self.states.provide(chosen[configured["rule"] == rule], rule)

    def _configuration_of(self, row: int, locations: dict[tuple[str, str], _Location]) -> tuple[object, ...]:
        """Return a sensor's _CONFIGURED row, and note if its fleet has changed."""
        sensor_id = self.table.ids.values[row]
        key = self._reported[row], sensor_id if sensor_id in self._config.table else ""
        if key not in locations:
            locations[key] = self._locate(self._attributes(row))
        attributes, zone, fleet = locations[key]

        last_fleet = self._last_fleet[row]
        if not last_fleet:
            self._last_fleet[row] = self.fleets.names[fleet]
        elif last_fleet != self.fleets.names[fleet]:
            self._moving.add(row)

        rule = self._rule_of(sensor_id, attributes)
        is_shared = self._config.as_covariate(sensor_id) is not None
        is_watched = self.watch_list.admit(sensor_id)
        return rule, zone, fleet, is_shared, is_watched, self._maintenance.run_of(sensor_id)

    def _locate(self, attributes: Attributes) -> _Location:
        zone = self._config.zone_of(attributes)
        if zone not in self.zones:
            self.zones.append(zone)
        return _Location(attributes, self.zones.index(zone), self.fleets.code(fleet_of(attributes)))

    def _attributes(self, row: int) -> Attributes:
        reported = msgspec.json.decode(self._reported[row]) if self._reported[row] else None
        return self._config.attributes(self.table.ids[row], reported)

    def _rule_of(self, sensor_id: str, attributes: Attributes) -> int:
        if sensor_id in self.machines.by_name:
            return self._config.rule_index_of_machine(sensor_id)
        if self._config.channel_of(sensor_id, attributes):  # it has become a channel; the last rule retires it quietly
            return len(self._config.rules) - 1
        return self._config.rule_index(sensor_id)


def _decode(data: bytes) -> PortableSensor:
    return msgpack.decode(data, type=PortableSensor)


def _as_json(attributes: Mapping[str, str | float]) -> str:
    return sys.intern(msgspec.json.encode(attributes, order="sorted").decode())
