"""What a sensor's wrong loads have shown of how often they come, and of how wrong they are.

A wrong load's *size* is its distance from the true one, as a share of that: 0.1 is 10% too high.
"""

import math

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper
from sensieve.detectors.base import clip, least_scale
from sensieve.detectors.robust.lists import insert_sorted
from sensieve.detectors.robust.ways import (
    ALL_RIGHT,
    ANY_AMOUNT,
    AS_BEFORE,
    LOST_LEVEL,
    NEWEST,
    RIGHT,
    USUAL_RISE,
    is_wrong,
    way_at,
)

# The two sides on which a load can be wrong.
RISES = 0
DROPS = 1
SIDES = 2

# The share of loads that are taken to be wrong.
LEAST_SHARE = 0.002
MOST_SHARE = 0.55
SHARE_READINGS = 200  # that the long-run share remembers
SPELL_READINGS = 24  # that the recent share does; trouble that has just begun must count at once

# The chances of the ways.
LASTING = 0.6  # that a wrong load is followed by one as wrong
RETURNING = 0.15  # that such a one comes after a few right ones
LEAST_UNUSUAL = 0.25  # both are scaled by the share of wrong loads that have no usual size, but by this at least
LOSING_LEVEL = 0.02  # times the share squared: with few right loads to hold on to, an account loses the level

# The usual size on each side.
SIZES = 32  # that are remembered
FEWEST_ALIKE = 4  # on one side, for it to have a usual size
LEAST_SIGMAS = 3.0  # a smaller usual size could not be told from noise
LEAST_SCATTER = 0.02  # of the usual size, as a share of it
MOST_SCATTER = 0.75  # sizes that scatter more have no usual one
QUARTILES_IN_SIGMAS = 1.35  # the distance between a Gaussian's quartiles

# For the field `vagueness`.
VAGUE = 0.5  # beyond this, an account may lose the level
NEARLY_VAGUE = 0.8 * VAGUE  # beyond this, many wrong loads are taken for noise
VAGUE_LOADS = 80  # wrong loads that it remembers
VAGUENESS_READINGS = 8 * VAGUE_LOADS  # in which it fades without any
MANY_WRONG = 0.25  # as a share

# For `longest_by_chance`.
BY_CHANCE = 1e-7  # a run that is less likely than this is no accident
OFTEN_WRONG = 0.1  # as a share

FIELDS = [
    ("wrong_share", "f8"),  # of the loads that followed a right one
    ("spell_share", "f8"),  # of the latest such loads
    ("last_was_wrong", "?"),
    ("sizes", "f8", (SIZES,)),  # a ring of the latest
    ("sizes_seen", "i8"),
    ("usual_size", "f8", (SIDES,)),  # 0 for a side that has none
    ("usual_scatter", "f8", (SIDES,)),  # the standard deviation about it
    ("usual_share", "f8", (SIDES,)),  # of all wrong loads
    ("two_sided", "?"),  # each side has a quarter of the sizes or more
    ("vagueness", "f8"),  # near 0 if wrong loads have been few, or tell the true ones almost as well as right ones do
]


@helper
def unit(sensor: Row, load: float) -> float:
    """Return what sizes are shares of: the load, but no less than a quarter of the sensor's mean absolute load."""
    return float(max(abs(load), sensor.size / 4, least_scale(0.0)))


@helper
def side_of_size(size: float) -> int:
    return DROPS if size < 0 else RISES


@helper
def side_of_way(way: int) -> int:
    """Return the side of USUAL_RISE or USUAL_DROP."""
    return RISES if way == USUAL_RISE else DROPS


@helper
def share(sensor: Row) -> float:
    """Return the share of loads that are taken to be wrong now."""
    return clip(max(sensor.wrong_share, sensor.spell_share), LEAST_SHARE, MOST_SHARE)


@helper
def chance(sensor: Row, way: int, ways: int) -> float:
    """Return the chance that the next load comes in this `way`, after the open ones came in these `ways`.

    This sensor's loads are wrong one time in ten, by no usual size. A wrong load is likely to last:

    >>> from types import SimpleNamespace
    >>> sensor = SimpleNamespace(wrong_share=0.1, spell_share=0.0, usual_share=[0.0, 0.0])
    >>> [chance(sensor, way, ALL_RIGHT) for way in (RIGHT, ANY_AMOUNT, AS_BEFORE)]
    [0.9, 0.1, 0.0]
    >>> [round(chance(sensor, way, ANY_AMOUNT), 2) for way in (RIGHT, ANY_AMOUNT, AS_BEFORE)]
    [0.36, 0.04, 0.6]
    """
    wrong = share(sensor)
    if way == LOST_LEVEL:
        if sensor.vagueness > VAGUE:
            return float(LOSING_LEVEL * wrong * wrong * sensor.vagueness**4)
        return 0.0

    # First, the last wrong load's error may come again.
    unusual = 1 - sensor.usual_share[RISES] - sensor.usual_share[DROPS]
    if is_wrong(way_at(ways, NEWEST)):
        again = LASTING
    elif ways != ALL_RIGHT:
        again = RETURNING
    else:
        again = 0.0
    again *= max(unusual, LEAST_UNUSUAL)
    if way == AS_BEFORE:
        return again

    # If it does not, the load is right or is wrong in a new way.
    if way == RIGHT:
        otherwise = 1 - wrong
    elif way == ANY_AMOUNT:
        otherwise = wrong * unusual
    else:
        otherwise = wrong * sensor.usual_share[side_of_way(way)]
    return (1 - again) * otherwise


@helper
def is_only_noise(sensor: Row) -> bool:
    """Return whether loads are wrong by no particular size: many of them both ways, or most of them."""
    many_both_ways = sensor.two_sided and share(sensor) > MANY_WRONG
    most = sensor.wrong_share > MOST_SHARE
    return bool((many_both_ways or most) and sensor.vagueness > NEARLY_VAGUE)


@helper
def longest_by_chance(sensor: Row, size: float) -> float:
    """Return the longest run of wrong loads of this size that could have come about one by one.

    >>> from types import SimpleNamespace
    >>> sensor = SimpleNamespace(wrong_share=0.5, spell_share=0.0, usual_size=[0.0, 0.0])
    >>> round(longest_by_chance(sensor, size=0.1))
    23
    """
    wrong = share(sensor)
    usual_size = sensor.usual_size[side_of_size(size)]
    is_near_usual = abs(size - usual_size) < abs(usual_size) / 3
    if is_near_usual and wrong > OFTEN_WRONG:
        wrong = math.sqrt(wrong)  # a share that is still rising is underrated
    return math.log(BY_CHANCE) / math.log(wrong)


@helper
def learn(sensor: Row, way: int, size: float, noise: float) -> None:
    """Learn from a settled load that came in this way and had this size. `noise` is a share of the load too."""
    # Only how often trouble begins counts: one lasting fault says little of the next load.
    follows_right_load = not sensor.last_was_wrong
    sensor.last_was_wrong = way != RIGHT
    if follows_right_load:
        outcome = 0.0 if way == RIGHT else 1.0
        sensor.wrong_share += (outcome - sensor.wrong_share) / SHARE_READINGS
        sensor.spell_share += (outcome - sensor.spell_share) / SPELL_READINGS
    sensor.vagueness *= 1 - 1 / VAGUENESS_READINGS

    continues_fault = way == AS_BEFORE and not follows_right_load
    if is_wrong(way) and not continues_fault:
        _learn_size(sensor, size, noise)


@helper
def _learn_size(sensor: Row, size: float, noise: float) -> None:
    """Remember a wrong load's size, and work out anew what is usual on each side."""
    sensor.sizes[sensor.sizes_seen % SIZES] = size
    sensor.sizes_seen += 1
    known = min(sensor.sizes_seen, SIZES)

    on_side = np.empty(SIZES)
    sharpness = 0.0
    sensor.two_sided = True
    for side in range(SIDES):
        count = 0
        for index in range(known):
            if side_of_size(sensor.sizes[index]) == side:
                insert_sorted(on_side, count, sensor.sizes[index])
                count += 1
        if 4 * count < known:
            sensor.two_sided = False
        sharpness += _find_usual_size(sensor, side, on_side[:count], known, noise)
    sensor.vagueness += (1 - sharpness - sensor.vagueness) / VAGUE_LOADS


@helper
def _find_usual_size(sensor: Row, side: int, sizes: Array, known: int, noise: float) -> float:
    """Set a side's usual size, if it has one. `sizes` are the side's, in rising order, out of `known` in all.

    Return the side's sharpness: its share of the wrong loads if their sizes are all equal, and less if they scatter.
    """
    sensor.usual_size[side] = 0.0
    sensor.usual_share[side] = 0.0
    count = len(sizes)
    if count < FEWEST_ALIKE or not abs(sizes[count // 2]) > LEAST_SIGMAS * noise:
        return 0.0

    median = (sizes[(count - 1) // 2] + sizes[count // 2]) / 2
    lower_quartile = sizes[count // 4]
    upper_quartile = sizes[count - 1 - count // 4]
    deviation = (upper_quartile - lower_quartile) / QUARTILES_IN_SIGMAS
    scatter = max(deviation, LEAST_SCATTER * abs(median), noise / math.sqrt(count))
    if not scatter < MOST_SCATTER * abs(median):
        return 0.0

    sensor.usual_size[side] = median
    sensor.usual_scatter[side] = scatter
    sensor.usual_share[side] = count / (known + FEWEST_ALIKE)
    return float(sensor.usual_share[side] * max(1 - 2 * scatter / abs(median), 0.0))


@helper
def forget(sensor: Row) -> None:
    """Forget that any load was wrong."""
    sensor.wrong_share = 0.0
    sensor.spell_share = 0.0
    sensor.vagueness = 0.0
    sensor.usual_share[:] = 0.0
    sensor.usual_size[:] = 0.0
    sensor.sizes_seen = 0
