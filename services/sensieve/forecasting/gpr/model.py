"""A fitted Gaussian process as it is stored, and what its hyper-parameters mean."""

from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.forecasting.box_cox import BoxCox

WINDOW = 64  # the most values that a fit or a forecast looks at; each evaluation costs the cube of this

# The places in a model's `settings`. Each setting is from -0.5 to 0.5, and stands for a point in its range below.
STEADY = 0  # the variance of the steady drift
SMOOTH = 1  # the variance of the smooth drift
WALK = 2  # the variance of the random walk
NOISE = 3  # the variance of the noise on each value
LENGTH = 4  # how many steps the smooth drift takes to change
POWER = 5  # of the Box-Cox transform
SETTING_COUNT = 6

VARIANCE_RANGE = 1e5  # the ratio of the largest variance to the smallest
SHORTEST_LENGTH = 2.0
LONGEST_LENGTH = 64.0
LEAST_POWER = 0.01  # the largest is 1

LEAST_SHOWN_PERCENT = 0.5  # `describe` leaves out a part that would print as 0%

FIELDS = [
    ("settings", "f8", (SETTING_COUNT,)),
    ("unit", "f8"),  # what values are divided by before the transform; 0 if they have both signs
    ("floor", "f8"),  # below this the transform goes on in a straight line
]
MODEL = np.dtype(FIELDS)


class Scales(NamedTuple):
    """The hyper-parameters of the covariance. The four variances matter only in relation to each other."""

    steady: float
    smooth: float
    walk: float
    noise: float
    length: float


@helper
def scales_of(model: Row) -> Scales:
    """Return the hyper-parameters that a model's settings stand for. Their ranges are logarithmic."""
    settings = model.settings
    return Scales(
        steady=VARIANCE_RANGE ** settings[STEADY],
        smooth=VARIANCE_RANGE ** settings[SMOOTH],
        walk=VARIANCE_RANGE ** settings[WALK],
        noise=VARIANCE_RANGE ** settings[NOISE],
        length=SHORTEST_LENGTH * (LONGEST_LENGTH / SHORTEST_LENGTH) ** (settings[LENGTH] + 0.5),
    )


@helper
def transform_of(model: Row) -> BoxCox:
    """Return the transform that a model applies to values."""
    return BoxCox(model.unit, model.floor, _power(model.settings[POWER]))


@helper
def _power(setting: float) -> float:
    return float(LEAST_POWER + (1 - LEAST_POWER) * (setting + 0.5))


def variance_shares(model: Row) -> dict[str, float]:
    """Return each part's share of the variance of a rise, in percent.

    The noise counts twice, since a rise has that of both its values:

    >>> variance_shares(np.zeros(1, MODEL)[0])
    {'steady drift': 20.0, 'smooth drift': 20.0, 'random walk': 20.0, 'noise': 40.0}
    """
    variances = VARIANCE_RANGE ** model["settings"][STEADY : NOISE + 1]
    variances[NOISE] *= 2
    percents = 100 * variances / variances.sum()
    names = ("steady drift", "smooth drift", "random walk", "noise")
    return dict(zip(names, percents.tolist(), strict=True))


def describe(model: Row) -> str:
    """Say what a fit came to, for people."""
    shares = variance_shares(model)
    parts = ", ".join(f"{share:.0f}% {name}" for name, share in shares.items() if share >= LEAST_SHOWN_PERCENT)
    if not model["unit"]:
        return parts
    power = _power(model["settings"][POWER])
    return f"Box-Cox power {power:.2f}; {parts}"
