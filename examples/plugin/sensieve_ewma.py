"""A detector of your own: pip install ./examples/plugin, then sensieve detect FILE --detector ewma"""

import math
from datetime import datetime

import numpy as np
from numpy.typing import NDArray

import sensieve


class Ewma(sensieve.Detector):
    """Expects a moving average of the latest readings."""

    state_size = 3
    warmup = 30

    def predict(self, state: NDArray[np.float64], time: datetime) -> tuple[float, float]:
        _, mean, variance = state
        return mean, math.sqrt(variance)

    def learn(self, state: NDArray[np.float64], time: datetime, value: float) -> None:
        count, mean, variance = state
        share, error = max(1 / (count + 1), 0.02), value - mean
        state[:] = count + 1, mean + share * error, (1 - share) * (variance + share * error**2)
