"""Streaming anomaly detection for sensor fleets.

These names are the Python API, which docs/reference/python.md describes. The modules of this package are internal.

    detect          finds the anomalies in a pandas or polars frame
    Pipeline        judges readings as they come, and can be saved and restored
    Result          what both return: alerts and scores
    Alert           a message about an incident
    Detector        the base class for a detector of your own
    mount           runs the workers inside your own Faust app
    SensieveError   what any of them raises; an InputError if the input is wrong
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

_MODULE_OF = {
    "Alert": "sensieve.protocol.records",
    "Detector": "sensieve.detectors.plugins",
    "InputError": "sensieve.core.errors",
    "Pipeline": "sensieve.api.pipeline",
    "Result": "sensieve.api.pipeline",
    "SensieveError": "sensieve.core.errors",
    "detect": "sensieve.api.pipeline",
    "mount": "sensieve.api.mounting",
}

if not TYPE_CHECKING:  # a type checker that saw `__getattr__` would accept a misspelt name

    def __getattr__(name: str) -> Any:
        """Import a public name when it is first used, so that the command line starts quickly."""
        if name not in _MODULE_OF:
            raise AttributeError(f"module 'sensieve' has no attribute {name!r}")
        return getattr(importlib.import_module(_MODULE_OF[name]), name)

    def __dir__() -> list[str]:
        return __all__
