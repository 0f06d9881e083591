"""The registry of detectors."""

import numpy as np

from sensieve.config import Config
from sensieve.config.settings import MACHINE_DETECTORS, Rule
from sensieve.core.arrays import Row
from sensieve.core.errors import InputError
from sensieve.detectors import plugins
from sensieve.detectors.auto import Auto
from sensieve.detectors.base import BatchDetector
from sensieve.detectors.forecasts.gpr import Gpr
from sensieve.detectors.forecasts.svr import Svr
from sensieve.detectors.forecasts.turbine import PowerCurve
from sensieve.detectors.gaussian import Gaussian
from sensieve.detectors.load import Drm, Naive, SeasonalNaive, Vanilla
from sensieve.detectors.machines import MODELS, Judged
from sensieve.detectors.plugins import Plugin
from sensieve.detectors.robust import DrmRobust

# Append only: state and candidates name a detector by its place here.
REGISTRY: tuple[type[BatchDetector], ...] = (
    *(Gaussian, Auto, Naive, SeasonalNaive, Vanilla, Drm, DrmRobust, Plugin, Judged),
    *(Svr, Gpr, PowerCurve),
)
_BUILT_IN = {kind.name: kind for kind in REGISTRY if kind not in (Plugin, Judged)}
NAMES = list(_BUILT_IN)
SEASONAL = np.array([detector.seasonal for detector in REGISTRY])


def build(rule: Rule) -> BatchDetector:
    if rule.detector.startswith(f"{Judged.name}:"):
        return Judged(rule)
    if rule.detector in MACHINE_DETECTORS:
        raise InputError(f'"{rule.detector}" judges several channels together; name it in [[machines]]')
    if rule.detector not in NAMES and rule.detector not in plugins.names():
        known = ", ".join([*NAMES, *plugins.names(), *MACHINE_DETECTORS])
        raise InputError(f'unknown detector "{rule.detector}"; choose from {known}')
    return _BUILT_IN.get(rule.detector, Plugin)(rule)


def name_in(row: Row) -> str:
    """Of the detector of a reading or a sensor."""
    kind = REGISTRY[row["detector"]]
    variants = plugins.names() if kind is Plugin else list(MODELS) if kind is Judged else []
    return next((name for name in variants if kind.variant_of(name) == row["variant"]), kind.name)


def any_cleanses(config: Config) -> bool:
    return any(build(rule).cleanses for rule in config.rules)


def check_options(rule: Rule) -> None:
    """Refuse a key that only other detectors have."""
    for key in sorted({key for kind in REGISTRY for key in kind.options} - set(build(rule).options)):
        if getattr(rule, key) is not None:
            others = ", ".join(kind.name for kind in REGISTRY if key in kind.options)
            raise InputError(
                f'the rule for "{rule.match}" sets {key}, which {rule.detector} does not have; it is for {others}'
            )
