"""The four methods of Luo, Hong and Yue (2018). Each is a model and a threshold, as in their section 5.1."""

import math
from typing import ClassVar

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.errors import InputError
from sensieve.detectors.base import BatchDetector
from sensieve.detectors.load import means, regression
from sensieve.detectors.load.least_squares import TERMS
from sensieve.detectors.load.thresholds import Threshold

FIXED_SHARE = 0.2  # the paper's h for Xie's method


class _PaperMethod(BatchDetector):
    default_warmup = 200  # of hourly readings, a little over one of each hour of the week
    least_warmup = 8
    default_sigmas = 4.0  # where the paper's own sweep has its lowest error; its Table 2 uses 2
    default_band: ClassVar[str] = "adaptive"
    seasonal = for_load = True
    covariate = "temperature"
    options: ClassVar[tuple[str, ...]] = ("band", "closed_loop")

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        fixed = (rule.band or self.default_band) == "fixed"
        if fixed and rule.probability is not None:
            raise InputError(f"a fixed band has no probability; set threshold to a share, such as {FIXED_SHARE}")
        width = (rule.threshold or FIXED_SHARE) / (rule.sensitivity or 1.0) if fixed else self.sigmas
        self.threshold = Threshold(fixed, float(width), rule.closed_loop is not False)


class Naive(_PaperMethod):
    """Method I: the mean of the last year's loads."""

    name = "naive"
    default_memory = "365d"
    state = means.STATE
    hourly: ClassVar[bool] = False

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        count, total, squares = state["moments"][means.ALL].tolist()
        mean = total / max(count, 1)
        deviation = math.sqrt(max(squares / max(count, 1) - mean**2, 0))
        return {"mean": float(state["centre"] + mean), "deviation": deviation, "window": float(state["size"])}

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        means.score(states, slots, readings, chosen, self.threshold, self.memory, self.hourly)


class SeasonalNaive(Naive):
    """Method II: the mean of the last year's loads at this hour of the day."""

    name = "seasonal-naive"
    hourly = True


class Vanilla(_PaperMethod):
    """Xie's method: a regression on the trend, the calendar and the temperature (equation 1)."""

    name = "vanilla"
    default_memory = "730d"
    default_band = "fixed"
    state = regression.STATE
    options = (*_PaperMethod.options, "robust")
    lagged: ClassVar[bool] = False

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self._model = regression.Model(self.memory, self.lagged, bool(rule.robust))

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        count, total, squares = state["errors"].tolist()
        mean = total / max(count, 1)
        return {
            "mean error in %": 100 * mean,
            "deviation in %": 100 * math.sqrt(max(squares / max(count, 1) - mean**2, 0)),
            "weight of the last load": float(state["beta"][regression.LAG]),
            "window": float(state["size"]),
        }

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        regression.score(states, slots, readings, chosen, self.threshold, self._model, np.zeros(1, TERMS))


class Drm(Vanilla):
    """The paper's own method: the dynamic regression model, which adds the previous load (equation 2)."""

    name = "drm"
    default_band = "adaptive"
    lagged = True
