"""The registry of detectors."""

import numpy as np

from sensieve.config import Rule
from sensieve.detectors.auto import Auto
from sensieve.detectors.base import Detector
from sensieve.detectors.gaussian import Gaussian
from sensieve.errors import InputError

# Append only: state and candidates name a detector by its place here.
REGISTRY: tuple[type[Detector], ...] = (Gaussian, Auto)
NAMES = [detector.name for detector in REGISTRY]
SEASONAL = np.array([detector.seasonal for detector in REGISTRY])


def build(rule: Rule) -> Detector:
    if rule.detector not in NAMES:
        raise InputError(f'unknown detector "{rule.detector}"; choose from {", ".join(NAMES)}')
    return REGISTRY[NAMES.index(rule.detector)](rule)
