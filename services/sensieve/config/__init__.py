"""The configuration, and what follows from it for each sensor.

`settings.py` has the keys of the file, `loading.py` reads it, and `Config` answers questions about one sensor.
"""

import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
from msgspec import structs
from numpy.typing import NDArray

from sensieve.config.settings import DEFAULT_DETECTOR, MACHINE_DETECTORS, WIND, MachineRule, Rule, Settings
from sensieve.core.limits import MAX_ID_LENGTH
from sensieve.core.times import find_zone
from sensieve.protocol.records import Batch

DEFAULT_FLEET = "default"
TEXT_ATTRIBUTES = ("fleet", "site", "timezone")  # attributes with a meaning; site 7 is a name, not a quantity
WHOLE_FILE = "machine"  # the name of the machine that a file's columns are taken for, if no rule names one
CHANNELS_CACHED = 2**18

Attributes = dict[str, str | float]


class Config:
    """The settings and the table of sensors, with what follows from them for each sensor.

    `rules` has, in this order:

    1. the `[[sensors]]` rules, with what they leave to the file's top level filled in;
    2. the default rule, which matches every id, so that no id reaches the rest;
    3. one for each of `machines`, since a machine is a sensor too;
    4. if there are machines, a last one by which a sensor that has become a channel leaves quietly.

    >>> config = Config(Settings(sensitivity=2.0, sensors=[Rule(match="pump*", direction="up")]))
    >>> rule = config.rules[config.rule_index("pump-7")]
    >>> rule.direction, rule.sensitivity
    ('up', 2.0)
    """

    def __init__(
        self,
        settings: Settings | None = None,
        table: Mapping[str, Attributes] | None = None,
        detector: str | None = None,
    ) -> None:
        """`detector` replaces that of every rule which can have it. One for machines implies rules for them."""
        self.settings = settings or Settings()
        self.table = table or {}
        self.machines = _machine_rules(self.settings, detector)
        self.rules = _sensor_rules(self.settings, detector)

        self.covariates: list[str] = []  # the names and patterns that any rule lists, in the rules' order
        for rule in self.rules:
            self.covariates += rule.covariates or []

        self._first_machine_rule = len(self.rules)
        self.rules += [_as_sensor(rule) for rule in self.machines]
        if self.machines:
            self.rules.append(Rule(detector="gaussian", silent_after="never", expire_after="1s"))
        self._cached_channel = lru_cache(maxsize=CHANNELS_CACHED)(self._find_channel)

    @cached_property
    def zone(self) -> ZoneInfo:
        """The zone of every sensor that has none of its own."""
        return find_zone(self.settings.timezone)

    def rule_index(self, sensor_id: str) -> int:
        """Return the index in `rules` of the first that matches this sensor."""
        if not self.settings.sensors:
            return 0
        return next(index for index, rule in enumerate(self.rules) if fnmatchcase(sensor_id, rule.match))

    def machine_rule(self, name: str) -> MachineRule | None:
        """Return the first rule that matches a machine of this name."""
        for rule in self.machines:
            if name == rule.name or fnmatchcase(name, rule.name):
                return rule
        return None

    def rule_index_of_machine(self, name: str) -> int:
        """Return the index in `rules` by which this machine is followed as a sensor. It must have a machine rule."""
        own_rule = self.machine_rule(name)
        place = next(index for index, rule in enumerate(self.machines) if rule is own_rule)
        return self._first_machine_rule + place

    def channel_of(self, sensor_id: str, reported: Mapping[str, Any] | None = None) -> tuple[str, str] | None:
        """Return the machine that this sensor is a channel of, and its name there. `reported` is a reading's context.

        >>> config = Config(Settings(machines=[MachineRule(name="pump-*")]))
        >>> config.channel_of("pump-7/flow (l/s)")
        ('pump-7', 'flow (l/s)')
        >>> config.channel_of("flow-3", {"machine": "pump-7"})
        ('pump-7', 'flow-3')
        """
        if not self.machines:
            return None
        machine = reported.get("machine") if reported else None
        reported_machine = str(machine) if isinstance(machine, str | int | float) else None
        return self._cached_channel(sensor_id, reported_machine)

    def as_covariate(self, sensor_id: str) -> str | None:
        """Return the name or pattern by which a rule takes this sensor's stream as a covariate, if one does."""
        for name in self.covariates:
            if fnmatchcase(sensor_id, name):
                return name
        return None

    def attributes(self, sensor_id: str, reported: Mapping[str, Any] | None) -> Attributes:
        """Return the text in a reading's context, overridden by the sensor's row in the table."""
        text = {key: value for key, value in (reported or {}).items() if isinstance(value, str)}
        return {**text, **self.table.get(sensor_id, {})}

    def without_sentinels(self, batch: Batch) -> NDArray[np.float64]:
        """Return the batch's values, with NaN for each that its sensor's rule calls missing. The batch is unchanged."""
        values = batch.value
        for index, rule in enumerate(self.rules):
            if not rule.missing:
                continue
            suspects = np.flatnonzero(np.isin(values, rule.missing))
            if not len(suspects):
                continue
            sensors = batch.sensor[suspects]
            under_rule = [code for code in np.unique(sensors).tolist() if self.rule_index(batch.ids[code]) == index]
            values = values.copy()
            values[suspects[np.isin(sensors, under_rule)]] = np.nan
        return values

    def zone_of(self, attributes: Attributes) -> ZoneInfo:
        """Return the zone of a sensor with these attributes."""
        name = attributes.get("timezone")
        return self.zone if name is None else find_zone(str(name))

    def _find_channel(self, sensor_id: str, reported_machine: str | None) -> tuple[str, str] | None:
        # 1. The attribute `machine` decides alone. As a number, 7 has become 7.0.
        attribute = self.table.get(sensor_id, {}).get("machine", reported_machine or "")
        machine = str(attribute).removesuffix(".0")[:MAX_ID_LENGTH]
        if machine:
            channel = sensor_id.removeprefix(f"{machine}/")
            rule = self.machine_rule(machine)
            return (machine, channel) if rule and rule.takes(channel) else None

        # 2. An id of the form MACHINE/CHANNEL.
        for machine, channel in _splits(sensor_id):
            rule = self.machine_rule(machine)
            if rule and rule.takes(channel):
                return machine, channel
            if rule and rule.name == machine:
                return None

        # 3. A rule for one machine that takes the whole id as a channel.
        for rule in self.machines:
            if not rule.is_pattern and rule.takes(sensor_id):
                return rule.name, sensor_id
        return None


def fleet_of(attributes: Attributes) -> str:
    """Return the fleet of a sensor with these attributes: its `fleet`, or else its `site`."""
    return str(attributes.get("fleet") or attributes.get("site") or DEFAULT_FLEET)


def _machine_rules(settings: Settings, override: str | None) -> list[MachineRule]:
    """Return the `[[machines]]` rules, completed. `override` is the detector that the caller chose."""
    rules = settings.machines
    if override in MACHINE_DETECTORS and not rules:
        rules = [MachineRule(name=WHOLE_FILE), MachineRule(name="*")]
    if override not in (*MACHINE_DETECTORS, DEFAULT_DETECTOR):
        override = None

    completed = []
    for rule in rules:
        detector = override or rule.detector
        sensitivity = rule.sensitivity or settings.sensitivity
        completed.append(structs.replace(rule, detector=detector, sensitivity=sensitivity))
    return completed


def _sensor_rules(settings: Settings, override: str | None) -> list[Rule]:
    """Return the `[[sensors]]` rules and the default rule, completed."""
    if override in MACHINE_DETECTORS:
        override = None

    completed = []
    for rule in (*settings.sensors, Rule()):
        detector = override or rule.detector
        covariates = rule.covariates
        if detector == "power-curve" and not covariates:
            covariates = [WIND]
        sensitivity = rule.sensitivity or settings.sensitivity
        missing = settings.missing if rule.missing is None else rule.missing
        completed.append(
            structs.replace(rule, detector=detector, covariates=covariates, sensitivity=sensitivity, missing=missing)
        )
    return completed


def _as_sensor(rule: MachineRule) -> Rule:
    """Return the rule by which a machine is followed as a sensor."""
    return Rule(
        detector=f"machine:{rule.detector}",
        cumulative=False,
        stuck_after="never",
        silent_after=rule.silent_after,
        expire_after=rule.expire_after,
    )


def _splits(sensor_id: str) -> Iterator[tuple[str, str]]:
    """Yield the id cut in two at each slash, but not at one in a unit such as (m/s)."""
    for slash in re.finditer("/", sensor_id):
        head = sensor_id[: slash.start()]
        tail = sensor_id[slash.end() :]
        opened = head.count("(") + head.count("[")
        closed = head.count(")") + head.count("]")
        if head and tail and opened == closed:
            yield head, tail
