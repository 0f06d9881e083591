"""The four load detectors of Luo, Hong and Yue (2018). Each is a model and a threshold, as in their section 5.1.

    means.py           the model of `naive` and `seasonal-naive`
    regression.py      the model of `vanilla` and `drm`, which uses the next three
    design.py          its terms
    fitting.py         keeps its fit true to the window
    least_squares.py   solves it
    thresholds.py      the fixed and the adaptive threshold
    window.py          the past readings that a model rests on
    moments.py         a mean and a deviation over those

docs/learning/load.md has the methods, and what is added to the paper's.
"""

from typing import ClassVar

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.core.errors import InputError
from sensieve.detectors.base import BatchDetector
from sensieve.detectors.load import design, fitting, least_squares, means, moments, regression
from sensieve.detectors.load.thresholds import Threshold

FIXED_SHARE = 0.2  # the paper's h for Xie's method


class _PaperMethod(BatchDetector):
    """What the four methods share: their defaults, and the choice of a threshold."""

    default_warmup = 200  # of hourly readings, a little over one of each hour of the week
    least_warmup = 8
    default_sigmas = 4.0  # where the paper's own sweep has its lowest error; its Table 2 uses 2
    default_band: ClassVar[str] = "adaptive"
    seasonal = True
    for_load = True
    covariate = "temperature"
    options: ClassVar[tuple[str, ...]] = ("band", "closed_loop")

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        band = rule.band or self.default_band
        is_fixed = band == "fixed"
        width = _fixed_width(rule) if is_fixed else self.sigmas
        closed_loop = True if rule.closed_loop is None else rule.closed_loop
        self.threshold = Threshold(is_fixed, float(width), closed_loop)


def _fixed_width(rule: Rule) -> float:
    """Return the percentage error that scores 1 under a fixed threshold, as a share."""
    if rule.probability is not None:
        raise InputError("a fixed band has no probability", fix=f"set threshold to a share, such as {FIXED_SHARE}")
    return (rule.threshold or FIXED_SHARE) / (rule.sensitivity or 1.0)


class Naive(_PaperMethod):
    """Method I: the mean of the last year's loads."""

    name = "naive"
    default_memory = "365d"
    state = means.STATE
    hourly: ClassVar[bool] = False  # each hour of the day has its own mean

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        mean, deviation = moments.summary(state["moments"][means.ALL_HOURS])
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
    lagged: ClassVar[bool] = False  # the previous load is one of the terms

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self._model = fitting.Model(self.memory, self.lagged, bool(rule.robust))

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        mean, deviation = moments.summary(state["errors"])
        return {
            "mean error in %": 100 * mean,
            "deviation in %": 100 * deviation,
            "weight of the last load": float(state["beta"][design.LAG]),
            "window": float(state["size"]),
        }

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        scratch = np.zeros(1, least_squares.TERMS)
        regression.score(states, slots, readings, chosen, self.threshold, self._model, scratch)


class Drm(Vanilla):
    """The paper's own method: the dynamic regression model, which adds the previous load (equation 2)."""

    name = "drm"
    default_band = "adaptive"
    lagged = True
