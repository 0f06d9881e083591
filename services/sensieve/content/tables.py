"""The arrays that the content stage's kernels work on."""

from typing import NamedTuple

from sensieve.core.arrays import Array


class Tables(NamedTuple):
    """They are valid until the partition next gains a sensor, a fleet or a maintenance window."""

    sensors: Array  # sensor_row.SENSOR, by row
    agenda: Array  # silence.AGENDA, by row
    rules: Array  # rules.RULE, by a sensor's `rule`
    clocks: Array  # fleet_clock.CLOCK, by a sensor's `fleet`
    windows: Array  # maintenance.WINDOW, by a sensor's `windows`
