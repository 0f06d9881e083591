"""`drm-robust`: a dynamic regression that keeps several accounts of which recent loads were wrong.

The DRM of Luo, Hong and Yue commits to each verdict, so one wrong verdict spoils the forecasts after it. Here a verdict
stays open for a few readings, and the next ones decide. docs/learning/load.md has the method.

The last six readings are *open*. An *account* says of each of them in which *way* it was wrong, if at all, and so what
the true loads were. When a reading stops being open, it is *settled* as the likeliest account has it, and learned from.
A reading's *lag* is how many steps it is before the newest.

    steps.py        what happens to one reading, in order; start here
    ways.py         the ways in which a load can be wrong
    accounts.py     the rival accounts, and which of them a reading leaves
    likelihood.py   how well each account and way would explain a load
    kalman.py       one account's estimate of the true loads
    corruption.py   how often this sensor's loads are wrong, and by how much
    model.py        the regression that forecasts the next load
    noise.py        the size of its errors
    history.py      the last week, and what it says of the next load
    new_level.py    when wrong loads last for so long that they must be right
    lists.py        two operations on short arrays
"""

import math

import numpy as np

from sensieve.config.settings import Rule
from sensieve.core.arrays import Array, Row
from sensieve.detectors.base import BatchDetector
from sensieve.detectors.robust import steps
from sensieve.detectors.robust.corruption import DROPS, RISES
from sensieve.detectors.robust.noise import ALL_HOURS


class DrmRobust(BatchDetector):
    """Flags a load that is likelier wrong than right, and forecasts from what the true loads probably were."""

    name = "drm-robust"
    default_warmup = 200
    least_warmup = 2 * steps.FIRST_READINGS
    default_sigmas = 4.0  # nominal: the band is where a wrong load becomes likelier than a right one
    default_memory = "180d"
    seasonal = True
    for_load = True
    covariate = "temperature"
    state = steps.STATE

    def __init__(self, rule: Rule) -> None:
        super().__init__(rule)
        self._strictness = self.sigmas / self.default_sigmas

    @staticmethod
    def baseline(state: Row) -> dict[str, float]:
        return {
            "level": float(state["level"]),
            "deviation": math.sqrt(state["variance"][ALL_HOURS]),
            "wrong loads in %": 100 * float(state["wrong_share"]),
            "usual rise in %": 100 * float(state["usual_size"][RISES]),
            "usual drop in %": -100 * float(state["usual_size"][DROPS]),
        }

    def score(self, states: Array, slots: Array, readings: Array, chosen: Array) -> None:
        scratch = np.zeros(1, steps.WORK)
        steps.score(states, slots, readings, chosen, self._strictness, self.memory, scratch)
