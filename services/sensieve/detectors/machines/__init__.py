"""The registry of detectors for machines, and their stand-in among those for sensors."""

import numpy as np

from sensieve.config.settings import MachineRule, Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.errors import InputError
from sensieve.core.times import NEVER
from sensieve.detectors.base import BatchDetector
from sensieve.detectors.machines.auto import MachineAuto
from sensieve.detectors.machines.base import Model, Training, Tuning
from sensieve.detectors.machines.forests import LEAF, ExtendedIsolationForest, IsolationForest, anomaly_scores, joined
from sensieve.detectors.machines.pca import KicaPca, Pca, cosines

MODELS = {kind.name: kind for kind in (MachineAuto, Pca, KicaPca, IsolationForest, ExtendedIsolationForest)}


def model_for(rule: MachineRule) -> type[Model]:
    if rule.detector not in MODELS:
        raise InputError(f'unknown detector "{rule.detector}" for a machine; choose from {", ".join(MODELS)}')
    return MODELS[rule.detector]


def check_options(rule: MachineRule) -> None:
    for key in sorted({key for kind in MODELS.values() for key in kind.options} - set(model_for(rule).options)):
        if getattr(rule, key) is not None:
            others = ", ".join(kind.name for kind in MODELS.values() if key in kind.options)
            raise InputError(
                f'the machine "{rule.name}" sets {key}, which {rule.detector} does not have; it is for {others}'
            )


class Judged(BatchDetector):
    """A machine's rows come to the content stage with their verdicts. As a sensor, it only falls silent and expires."""

    name = "machine"
    default_warmup = 0
    default_sigmas = 1.0
    default_memory = "1d"
    state = np.dtype([("unused", "u1")])

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.warmup_readings = NEVER  # its verdicts say when it is warm
        self.variant = self.variant_of(rule.detector.removeprefix(f"{self.name}:"))

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        return {}

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        """See `Verdicts.apply`."""


def compile_kernels() -> None:
    """Without the libraries that fit the slower models."""
    rows = np.sin(np.arange(200.0).reshape(-1, 2) ** 2)
    model = MachineAuto(MachineAuto.fit(Training(rows, rows, rows), Tuning(), 0), 1.0)
    model.judge(rows, model.start(rows))
    cosines(rows)
    anomaly_scores(joined([(np.full((1, 2), LEAF), np.ones(1), np.zeros((1, 1)), np.ones((1, 1)))], 1.0), rows)
