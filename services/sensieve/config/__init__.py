"""The configuration, and what follows from it for each sensor."""

from collections.abc import Mapping
from fnmatch import fnmatchcase
from functools import cached_property
from typing import Any
from zoneinfo import ZoneInfo

import msgspec
import numpy as np
from numpy.typing import NDArray

from sensieve.config.settings import Rule, Settings
from sensieve.records import Batch
from sensieve.times import find_zone

DEFAULT_FLEET = "default"
NAMES_ARE_TEXT = ("fleet", "site", "timezone")  # attributes with a meaning; site 7 is a name, not a quantity

Attributes = dict[str, str | float]


class Config:
    """The settings and the table of sensors, with what follows from them for each sensor."""

    def __init__(
        self,
        settings: Settings | None = None,
        table: Mapping[str, Attributes] | None = None,
        detector: str | None = None,
    ) -> None:
        """`detector` replaces the detector of every rule."""
        self.settings = settings or Settings()
        self.table = table or {}
        self.rules = [
            msgspec.structs.replace(
                rule,
                detector=detector or rule.detector,
                sensitivity=rule.sensitivity or self.settings.sensitivity,
                missing=self.settings.missing if rule.missing is None else rule.missing,
            )
            for rule in (*self.settings.sensors, Rule())
        ]

    @cached_property
    def zone(self) -> ZoneInfo:
        return find_zone(self.settings.timezone)

    def rule_index(self, sensor_id: str) -> int:
        return next(i for i, rule in enumerate(self.rules) if fnmatchcase(sensor_id, rule.match))

    def as_covariate(self, sensor_id: str) -> str | None:
        """The name or pattern by which a rule takes this sensor's stream as a covariate."""
        return next(
            (name for rule in self.rules for name in rule.covariates or () if fnmatchcase(sensor_id, name)), None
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


def fleet_of(attributes: Attributes) -> str:
    return str(attributes.get("fleet") or attributes.get("site") or DEFAULT_FLEET)
