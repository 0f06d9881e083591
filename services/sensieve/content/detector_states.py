"""What the detectors have learned: a table for each kind of detector, in which each of its sensors has a *slot*."""

from collections.abc import Sequence

import numpy as np

from sensieve.content.portable import detector_table
from sensieve.content.sensor_row import NO_SLOT
from sensieve.core.arrays import Array, Row
from sensieve.core.state.fields import Changes, Fields, snapshot_of, take_changes_of
from sensieve.core.state.packing import Packed, pack, unpack
from sensieve.core.state.table import SensorTable, StateTable
from sensieve.detectors import REGISTRY
from sensieve.detectors.base import BatchDetector


class DetectorStates:
    """It keeps the fields `detector`, `variant` and `slot` of each sensor's row. `rows` are such rows' numbers."""

    def __init__(self, detectors: Sequence[BatchDetector], sensors: SensorTable, fields: Fields) -> None:
        """`detectors` has one for each rule."""
        self._detectors = detectors
        self._sensors = sensors
        self._kinds = [REGISTRY.index(type(detector)) for detector in detectors]  # by rule
        self._tables = [
            StateTable(detector_table(kind), kind.state_for(detectors), fields, kind.migrations) for kind in REGISTRY
        ]

    def __getitem__(self, kind: int) -> StateTable:
        """Return the table of the detector at this place in the registry."""
        return self._tables[kind]

    def table_of_rule(self, rule: int) -> StateTable:
        return self._tables[self._kinds[rule]]

    def of_sensor(self, row: int) -> Row:
        sensor = self._sensors.rows[row]
        return self._tables[sensor["detector"]].rows[sensor["slot"]]

    def provide(self, rows: Array, rule: int) -> None:
        """See that these sensors have states of this rule's detector. Those that had none start afresh."""
        sensors = self._sensors.rows
        detector = self._detectors[rule]
        table = self.table_of_rule(rule)
        slots = sensors["slot"][rows]
        has_state = (
            (slots != NO_SLOT)
            & (sensors["detector"][rows] == self._kinds[rule])
            & (sensors["variant"][rows] == detector.variant)
        )
        has_state[has_state] = detector.fits(table.rows, slots[has_state])
        if has_state.all():
            return

        self.release(rows[~has_state & (slots != NO_SLOT)])
        new = rows[~has_state]
        sensors["detector"][new] = self._kinds[rule]
        sensors["variant"][new] = detector.variant
        sensors["slot"][new] = table.allocate(len(new))
        sensors["learning_count"][new] = 0
        sensors["warm"][new] = False
        self._sensors.touch(new)

    def release(self, rows: Array) -> None:
        """Free these sensors' slots."""
        kinds = self._sensors.rows["detector"][rows]
        slots = self._sensors.rows["slot"][rows]
        for kind in np.unique(kinds).tolist():
            self._tables[kind].release(slots[kinds == kind].tolist())

    def export(self, row: int) -> Packed:
        return pack(np.array([self.of_sensor(row)]))

    def adopt(self, row: int, state: Packed) -> None:
        """Give a slot with this exported state to a sensor whose row has been copied in."""
        sensor = self._sensors.rows[row]
        table = self._tables[sensor["detector"]]
        [slot] = table.allocate(1)
        [table.rows[slot]] = unpack(state, table.rows.dtype, REGISTRY[sensor["detector"]].migrations)
        sensor["slot"] = slot

    def snapshot(self) -> Changes:
        return snapshot_of(self._tables)

    def take_changes(self) -> Changes:
        return take_changes_of(self._tables)
