"""A configuration from what a caller or the command line gives, checked before any server or large file is touched."""

import os
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

from sensieve import detectors
from sensieve.config import TEXT_ATTRIBUTES, Attributes, Config
from sensieve.config.loading import load_settings, settings_from
from sensieve.config.settings import Settings
from sensieve.core.errors import InputError
from sensieve.core.limits import LARGEST_VALUE
from sensieve.core.times import find_zone
from sensieve.detectors import machines, plugins
from sensieve.formats.side_tables.calendars import Calendar

SENSORS_EXAMPLE = '{"meter-7": {"site": "north"}}'

# What the API accepts as `config`, `sensors` and `detector`.
File = str | os.PathLike[str]
GivenConfig = File | Mapping[str, Any] | None
GivenSensors = File | Mapping[str, Mapping[str, str | float]] | None
GivenDetector = str | type[plugins.Detector] | None


def configure(config: GivenConfig, sensors: GivenSensors = None, detector: GivenDetector = None) -> Config:
    """Return the checked configuration for these arguments of the API, which `sensieve.detect` describes.

    Unlike a command, a program does not pick up a sensieve.toml that it has not named.
    """
    return checked(_settings(config), _sensor_table(sensors), _detector_name(detector))


def checked(settings: Settings, table: Mapping[str, Attributes] | None, detector: str | None) -> Config:
    """Return the configuration, or raise InputError if a detector, an option or the calendar in it cannot be used.

    `detector` replaces that of every rule. The rules' options may then be meant for another, and are not checked.
    """
    config = Config(settings, table, detector)

    for rule in config.rules:
        detectors.build(rule)
    if not detector:
        for rule in settings.sensors:
            detectors.check_options(rule)

    for machine in config.machines:
        machines.model_for(machine).check_installed()
    if not detector:
        for machine in settings.machines:
            machines.check_options(machine)

    Calendar(settings)  # built only for the errors that it raises
    return config


def _settings(config: GivenConfig) -> Settings:
    if config is None:
        return settings_from({})
    if isinstance(config, Mapping):
        return settings_from(config)
    if isinstance(config, str | os.PathLike):
        return load_settings(Path(config))
    raise InputError(f"config: give a TOML file or a dictionary, not a {type(config).__name__}")


def _sensor_table(sensors: GivenSensors) -> Mapping[str, Attributes] | None:
    if sensors is None:
        return None
    if isinstance(sensors, Mapping):
        return {str(sensor_id): _attributes(sensor_id, row) for sensor_id, row in sensors.items()}
    if isinstance(sensors, str | os.PathLike):
        from sensieve.formats.side_tables.sensor_table import read_sensor_table

        return read_sensor_table(Path(sensors))
    raise InputError(f"sensors: give a file or {SENSORS_EXAMPLE}, not a {type(sensors).__name__}")


def _detector_name(detector: GivenDetector) -> str | None:
    """Return the detector's name. A user's class is registered under one first."""
    if detector is None or isinstance(detector, str):
        return detector
    return plugins.register(detector)


def _attributes(sensor_id: object, row: Mapping[str, Any]) -> Attributes:
    """Return one sensor's attributes as text and floats. Any other value, such as None or NaN, is left out."""
    if not isinstance(row, Mapping):
        raise InputError(f'sensors: the attributes of "{sensor_id}" must be a dictionary, as in {SENSORS_EXAMPLE}')

    attributes: Attributes = {}
    for key, value in row.items():
        if isinstance(value, str):
            attributes[str(key)] = str(value)
        elif isinstance(value, Real) and abs(float(value)) <= LARGEST_VALUE:
            attributes[str(key)] = str(value) if key in TEXT_ATTRIBUTES else float(value)

    try:
        find_zone(str(attributes.get("timezone", "UTC")))
    except ValueError as error:
        raise InputError(f'sensors: "{sensor_id}" has an {error}') from None
    return attributes
