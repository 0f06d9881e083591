"""The registry of detectors: which ones there are, and how a rule's `detector` becomes one.

To add a built-in detector, subclass `base.BatchDetector` in a module of its own, and append it to REGISTRY.
"""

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
from sensieve.detectors.machines import MODELS, MachineStandIn
from sensieve.detectors.plugins import Plugin
from sensieve.detectors.robust import DrmRobust

# Append only: stored rows and candidates name a detector by its place here.
REGISTRY: tuple[type[BatchDetector], ...] = (
    Gaussian,
    Auto,
    Naive,
    SeasonalNaive,
    Vanilla,
    Drm,
    DrmRobust,
    Plugin,  # stands for all users' own detectors
    MachineStandIn,  # stands for all models of machines
    Svr,
    Gpr,
    PowerCurve,
    # Add a new detector here.
)

# The built-in detectors that a `[[sensors]]` rule may name.
_BUILT_IN = {kind.name: kind for kind in REGISTRY if kind not in (Plugin, MachineStandIn)}
NAMES = list(_BUILT_IN)

# `BatchDetector.seasonal` by place in the registry, as an array that kernels can read.
SEASONAL = np.array([kind.seasonal for kind in REGISTRY])


def build(rule: Rule) -> BatchDetector:
    """Return the detector that a rule names, with the rule's settings. Raises InputError if there is none.

    >>> detector = build(Rule(detector="gaussian", threshold=3.0))
    >>> detector.name, detector.sigmas
    ('gaussian', 3.0)
    """
    name = rule.detector
    if name.startswith(f"{MachineStandIn.name}:"):
        return MachineStandIn(rule)
    if name in MACHINE_DETECTORS:
        raise InputError(f'"{name}" judges several channels together', fix="name it in [[machines]]")
    if name in _BUILT_IN:
        return _BUILT_IN[name](rule)
    if name in plugins.names():
        return Plugin(rule)

    known = ", ".join([*NAMES, *plugins.names(), *MACHINE_DETECTORS])
    raise InputError(f'unknown detector "{name}"', fix=f"choose from {known}")


def name_in(row: Row) -> str:
    """Return the name of the detector in a reading's or a sensor's row.

    A plug-in that is not installed here goes by "plugin".
    """
    kind = REGISTRY[int(row["detector"])]
    for name in _variants_of(kind):
        if kind.variant_of(name) == row["variant"]:
            return name
    return kind.name


def _variants_of(kind: type[BatchDetector]) -> list[str]:
    """Return the names of the detectors that share this entry of the registry. Most entries are not shared."""
    if kind is Plugin:
        return plugins.names()
    if kind is MachineStandIn:
        return list(MODELS)
    return []


def any_cleanses(config: Config) -> bool:
    """Return whether any rule has its flagged and missing readings replaced."""
    return any(build(rule).cleanses for rule in config.rules)


def check_options(rule: Rule) -> None:
    """Raise InputError if a rule sets a key that only other detectors have."""
    all_options: set[str] = set()
    for kind in REGISTRY:
        all_options.update(kind.options)
    foreign_options = all_options - set(build(rule).options)

    for key in sorted(foreign_options):
        if getattr(rule, key) is not None:
            others = ", ".join(kind.name for kind in REGISTRY if key in kind.options)
            raise InputError(
                f'the rule for "{rule.match}" sets {key}, which {rule.detector} does not have',
                fix=f"it is for {others}",
            )
