"""Streaming anomaly detection for sensor fleets.

The names below are the Python API, which docs/reference/python.md describes. The modules of this package are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sensieve.api.mounting import mount
    from sensieve.api.pipeline import Pipeline, Result, detect
    from sensieve.core.errors import InputError, SensieveError
    from sensieve.detectors.plugins import Detector
    from sensieve.protocol.records import Alert

__all__ = ["Alert", "Detector", "InputError", "Pipeline", "Result", "SensieveError", "detect", "mount"]

_HOMES = {
    "Alert": "protocol.records",
    "Detector": "detectors.plugins",
    "InputError": "core.errors",
    "Pipeline": "api.pipeline",
    "Result": "api.pipeline",
    "SensieveError": "core.errors",
    "detect": "api.pipeline",
    "mount": "api.mounting",
}

if not TYPE_CHECKING:  # or a misspelt name would pass a type checker

    def __getattr__(name: str) -> Any:
        """Each is imported when it is first used, so that the command line starts quickly."""
        if name not in _HOMES:
            raise AttributeError(f"module 'sensieve' has no attribute {name!r}")
        return getattr(importlib.import_module(f"sensieve.{_HOMES[name]}"), name)

    def __dir__() -> list[str]:
        return __all__
