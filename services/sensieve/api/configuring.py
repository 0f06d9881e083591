"""A configuration from what a caller or the command line gives, checked before any server or large file is touched."""

import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from sensieve import detectors
from sensieve.config import NAMES_ARE_TEXT, Attributes, Config
from sensieve.config.loading import load_settings, settings_from
from sensieve.config.settings import Settings
from sensieve.core.errors import InputError
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.times import find_zone
from sensieve.detectors import machines, plugins
from sensieve.formats.side_tables.calendars import Calendar

EXAMPLE = '{"meter-7": {"site": "north"}}'

File = str | os.PathLike[str]
GivenConfig = File | Mapping[str, Any] | None
GivenSensors = File | Mapping[str, Mapping[str, str | float]] | None
GivenDetector = str | type[plugins.Detector] | None


def configure(config: GivenConfig, sensors: GivenSensors = None, detector: GivenDetector = None) -> Config:
    """Unlike a command, a program does not pick up a sensieve.toml that it has not named."""
    if not isinstance(config, str | os.PathLike | Mapping | None):
        raise InputError(f"config: give a TOML file or a dictionary, not a {type(config).__name__}")
    settings = (
        settings_from(config or {}) if config is None or isinstance(config, Mapping) else load_settings(Path(config))
    )
    if isinstance(sensors, Mapping):
        table = {str(sensor_id): _attributes(sensor_id, row) for sensor_id, row in sensors.items()}
    elif sensors is not None:
        if not isinstance(sensors, str | os.PathLike):
            raise InputError(f"sensors: give a file or {EXAMPLE}, not a {type(sensors).__name__}")
        from sensieve.formats.side_tables.sensor_table import read_sensor_table

        table = read_sensor_table(Path(sensors))
    name = detector if detector is None or isinstance(detector, str) else plugins.register(detector)
    return checked(settings, None if sensors is None else table, name)


def checked(settings: Settings, table: Mapping[str, Attributes] | None, detector: str | None) -> Config:
    config = Config(settings, table, detector)
    for rule in config.rules:
        detectors.build(rule)
    for rule in [] if detector else settings.sensors:
        detectors.check_options(rule)
    for machine in config.machines:
        machines.model_for(machine).check_installed()
    for machine in [] if detector else settings.machines:
        machines.check_options(machine)
    Calendar(settings)
    return config


def _attributes(sensor_id: object, row: Mapping[str, Any]) -> Attributes:
    if not isinstance(row, Mapping):
        raise InputError(f'sensors: the attributes of "{sensor_id}" must be a dictionary, as in {EXAMPLE}')
    known = {
        key: x
        for key, x in row.items()
        if isinstance(x, str) or (isinstance(x, Real) and abs(float(x)) <= LARGEST_VALUE)
    }
    attributes = {
        str(key): str(x) if isinstance(x, str) or key in NAMES_ARE_TEXT else float(x) for key, x in known.items()
    }
    try:
        find_zone(str(attributes.get("timezone", "UTC")))
    except ValueError as error:
        raise InputError(f'sensors: "{sensor_id}" has an {error}') from None
    return attributes
