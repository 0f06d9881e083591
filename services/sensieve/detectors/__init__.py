"""The registry of detectors."""

import numpy as np

from sensieve.config import Config, Rule
from sensieve.detectors.auto import Auto
from sensieve.detectors.base import Detector
from sensieve.detectors.gaussian import Gaussian
from sensieve.detectors.load import Drm, Naive, SeasonalNaive, Vanilla
from sensieve.detectors.robust import DrmRobust
from sensieve.errors import InputError

# Append only: state and candidates name a detector by its place here.
REGISTRY: tuple[type[Detector], ...] = (Gaussian, Auto, Naive, SeasonalNaive, Vanilla, Drm, DrmRobust)
NAMES = [detector.name for detector in REGISTRY]
SEASONAL = np.array([detector.seasonal for detector in REGISTRY])


def build(rule: Rule) -> Detector:
    if rule.detector not in NAMES:
        raise InputError(f'unknown detector "{rule.detector}"; choose from {", ".join(NAMES)}')
    return REGISTRY[NAMES.index(rule.detector)](rule)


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
