"""The detectors for machines: their registry, and their stand-in among the detectors for sensors.

`base.py` has the interface, `Model`. To add a detector, write a subclass and list it in MODELS.
"""

import numpy as np

from sensieve.config.settings import MachineRule, Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.errors import InputError
from sensieve.core.times import NEVER
from sensieve.detectors.base import BatchDetector
from sensieve.detectors.machines import trees
from sensieve.detectors.machines.auto import MachineAuto
from sensieve.detectors.machines.base import Model, Training, Tuning
from sensieve.detectors.machines.forests import ExtendedIsolationForest, IsolationForest
from sensieve.detectors.machines.pca import KicaPca, Pca, cosines

MODELS = {kind.name: kind for kind in (MachineAuto, Pca, KicaPca, IsolationForest, ExtendedIsolationForest)}


def model_for(rule: MachineRule) -> type[Model]:
    """Return the class of the detector that this rule names."""
    if rule.detector not in MODELS:
        raise InputError(f'unknown detector "{rule.detector}" for a machine', fix=f"choose from {', '.join(MODELS)}")
    return MODELS[rule.detector]


def check_options(rule: MachineRule) -> None:
    """Raise InputError if the rule sets a key that only other detectors have."""
    all_options = {option for kind in MODELS.values() for option in kind.options}
    foreign_options = all_options - set(model_for(rule).options)
    for option in sorted(foreign_options):
        if getattr(rule, option) is not None:
            owners = ", ".join(kind.name for kind in MODELS.values() if option in kind.options)
            raise InputError(
                f'the machine "{rule.name}" sets {option}, which {rule.detector} does not have',
                fix=f"it is for {owners}",
            )


class MachineStandIn(BatchDetector):
    """Stands in for a machine's model among the detectors for sensors, and scores nothing.

    The content stage treats a machine as one more sensor, so that it can fall silent and expire. But its rows have
    been judged before they get there, and `Verdicts.apply` writes their scores.
    """

    name = "machine"
    default_warmup = 0
    default_sigmas = 1.0
    default_memory = "1d"
    state = np.dtype([("unused", "u1")])

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self.warmup_readings = NEVER  # its verdicts say when it is warm
        model_name = rule.detector.removeprefix(f"{self.name}:")
        self.variant = self.variant_of(model_name)

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        return {}

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        """Do nothing."""


def compile_kernels() -> None:
    """Compile the kernels of every model, without the libraries that fit the slower ones."""
    rows = np.sin(np.arange(200.0).reshape(-1, 2) ** 2)  # any that vary will do
    arrays = MachineAuto.fit(Training(rows=rows, means=rows, steps=rows), Tuning(), seed=0)
    model = MachineAuto(arrays, sensitivity=1.0)
    model.judge(rows, model.start(rows))

    cosines(rows)

    lone_leaf = trees.Nodes(
        children=np.full((1, 2), trees.LEAF), limits=np.ones(1), columns=np.zeros((1, 1)), weights=np.ones((1, 1))
    )
    trees.anomaly_scores(trees.join([lone_leaf], average_path=1.0), rows)
