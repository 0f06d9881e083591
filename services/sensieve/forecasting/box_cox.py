"""The Box-Cox transform, which turns steady growth into steady rises.

A power near 0 acts like a logarithm, and a power of 1 only changes the unit. With 0.5 it is twice the square root:

>>> transform = BoxCox(unit=1.0, floor=0.25, power=0.5)
>>> forward(transform, 9.0)
6.0
>>> inverse(transform, 6.0)
9.0

Below the floor it goes on in a straight line, so it takes any number:

>>> inverse(transform, forward(transform, -3.0))
-3.0
"""

from typing import NamedTuple

from sensieve.core.compiled import helper
from sensieve.core.limits import LARGEST_VALUE

LARGEST_RESULT = 10 * LARGEST_VALUE  # of `inverse`, which a small power would otherwise let overflow


class BoxCox(NamedTuple):
    """The parameters of one transform."""

    unit: float  # values are divided by this first; with 0 they are not transformed at all
    floor: float  # in that unit; below it the transform is a straight line
    power: float


@helper
def forward(transform: BoxCox, value: float) -> float:
    """Return the transformed value."""
    unit, floor, power = transform
    if not unit:
        return value
    size = value / unit
    on_curve = max(size, floor)
    slope = on_curve ** (power - 1)
    return float(on_curve**power / power + (size - on_curve) * slope)


@helper
def inverse(transform: BoxCox, transformed: float) -> float:
    """Undo `forward`."""
    unit, floor, power = transform
    value = transformed
    if unit:
        on_curve = max(transformed, floor**power / power)
        slope_at_floor = floor ** (power - 1)
        size = (on_curve * power) ** (1 / power) + (transformed - on_curve) / slope_at_floor
        value = unit * size
    return min(max(value, -LARGEST_RESULT), LARGEST_RESULT)
