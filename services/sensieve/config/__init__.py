"""The configuration, and what follows from it for each sensor."""

import re
from collections.abc import Iterator, Mapping
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from numpy.typing import NDArray

from sensieve.config.settings import DEFAULT_DETECTOR, MACHINE_DETECTORS, WIND, MachineRule, Rule, Settings
from sensieve.core.limits import MAX_ID_LENGTH
from sensieve.core.times import find_zone
from sensieve.protocol.records import Batch

DEFAULT_FLEET = "default"
NAMES_ARE_TEXT = ("fleet", "site", "timezone")  # attributes with a meaning; site 7 is a name, not a quantity
WHOLE_FILE = "machine"
PLACES_KEPT = 2**18

Attributes = dict[str, str | float]


class Config:
    """The settings and the table of sensors, with what follows from them for each sensor."""

    def __init__(
        self,
        settings: Settings | None = None,
        table: Mapping[str, Attributes] | None = None,
        detector: str | None = None,
    ) -> None:
        """`detector` replaces that of every rule which can have it. One for machines implies rules for them."""
        self.settings = settings or Settings()
        self.table = table or {}
        machines = self.settings.machines
        for_machines = detector in MACHINE_DETECTORS
        if for_machines and not machines:
            machines = [MachineRule(name=WHOLE_FILE), MachineRule(name="*")]
        self.machines = [
            msgspec.structs.replace(
                rule,
                detector=detector if detector and (for_machines or detector == DEFAULT_DETECTOR) else rule.detector,
                sensitivity=rule.sensitivity or self.settings.sensitivity,
            )
            for rule in machines
        ]
        detector = None if for_machines else detector
        self._place = lru_cache(maxsize=PLACES_KEPT)(self._find_place)
        self.rules = [
            msgspec.structs.replace(
                rule,
                detector=detector or rule.detector,
                covariates=rule.covariates
                or ([WIND] if (detector or rule.detector) == "power-curve" else rule.covariates),
                sensitivity=rule.sensitivity or self.settings.sensitivity,
                missing=self.settings.missing if rule.missing is None else rule.missing,
            )
            for rule in (*self.settings.sensors, Rule())
        ]
        self._covariates = [name for rule in self.rules for name in rule.covariates or ()]
        # No id reaches these. A machine is a sensor too, and a sensor that has become a channel leaves quietly.
        self._first_machine = len(self.rules)
        self.rules += [_as_sensor(rule) for rule in self.machines]
        self.rules += [Rule(detector="gaussian", silent_after="never", expire_after="1s")] * bool(self.machines)

    @cached_property
    def zone(self) -> ZoneInfo:
        return find_zone(self.settings.timezone)

    def rule_index(self, sensor_id: str) -> int:
        return (
            next(i for i, rule in enumerate(self.rules) if fnmatchcase(sensor_id, rule.match))
            if self.settings.sensors
            else 0
        )

    def machine_rule(self, name: str) -> MachineRule | None:
        return next((rule for rule in self.machines if name == rule.name or fnmatchcase(name, rule.name)), None)

    def rule_index_of_machine(self, name: str) -> int:
        rule = self.machine_rule(name)
        return self._first_machine + next(number for number, each in enumerate(self.machines) if each is rule)

    def channel_of(self, sensor_id: str, reported: Mapping[str, Any] | None = None) -> tuple[str, str] | None:
        """The machine that this sensor is a channel of, and its name there."""
        if not self.machines:
            return None
        named = reported.get("machine") if reported else None
        return self._place(sensor_id, str(named) if isinstance(named, str | int | float) else None)

    def _find_place(self, sensor_id: str, reported: str | None) -> tuple[str, str] | None:
        named = str(self.table.get(sensor_id, {}).get("machine", reported or "")).removesuffix(".0")[:MAX_ID_LENGTH]
        places = [(named, sensor_id.removeprefix(f"{named}/"))] if named else list(_splits(sensor_id))
        for machine, channel in places:
            if rule := self.machine_rule(machine):
                if rule.takes(channel):
                    return machine, channel
                if machine == rule.name or named:
                    return None
        whole = (rule for rule in self.machines if not rule.is_pattern and not named and rule.takes(sensor_id))
        return next(((rule.name, sensor_id) for rule in whole), None)

    def as_covariate(self, sensor_id: str) -> str | None:
        """The name or pattern by which a rule takes this sensor's stream as a covariate."""
        return (
            next((name for name in self._covariates if fnmatchcase(sensor_id, name)), None)
            if self._covariates
            else None
        )

    def attributes(self, sensor_id: str, reported: Mapping[str, Any] | None) -> Attributes:
        """The text in a reading's context, overridden by the sensor's row in the table."""
        text = {key: value for key, value in (reported or {}).items() if isinstance(value, str)}
        return {**text, **self.table.get(sensor_id, {})}

    def without_sentinels(self, batch: Batch) -> NDArray[np.float64]:
        """The batch's values, with NaN for each that its sensor's rule calls missing."""
        values = batch.value
        for number, rule in enumerate(self.rules):
            if rule.missing and len(marked := np.flatnonzero(np.isin(values, rule.missing))):
                codes = np.unique(batch.sensor[marked]).tolist()
                ruled = [code for code in codes if self.rule_index(batch.ids[code]) == number]
                values = values.copy()
                values[marked[np.isin(batch.sensor[marked], ruled)]] = np.nan
        return values

    def zone_of(self, attributes: Attributes) -> ZoneInfo:
        name = attributes.get("timezone")
        return self.zone if name is None else find_zone(str(name))


def _splits(sensor_id: str) -> Iterator[tuple[str, str]]:
    """At each slash, but not one in a unit such as (m/s)."""
    for slash in re.finditer("/", sensor_id):
        head = sensor_id[: slash.start()]
        tail = sensor_id[slash.end() :]
        if head and tail and head.count("(") + head.count("[") == head.count(")") + head.count("]"):
            yield head, tail


def _as_sensor(rule: MachineRule) -> Rule:
    return Rule(
        detector=f"machine:{rule.detector}",
        cumulative=False,
        stuck_after="never",
        silent_after=rule.silent_after,
        expire_after=rule.expire_after,
    )


def fleet_of(attributes: Attributes) -> str:
    return str(attributes.get("fleet") or attributes.get("site") or DEFAULT_FLEET)
