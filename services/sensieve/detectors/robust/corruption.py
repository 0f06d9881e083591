"""The ways in which a load can be wrong, and what a sensor's wrong loads have shown of how often and by how much."""

import math

import numpy as np

from sensieve.core.arrays import Row
from sensieve.core.compiled import helper
from sensieve.detectors.base import least_scale

# A load is right; or right, and the account had lost the level; or wrong by any amount, by as much as the last wrong
# one, or by the usual rise or drop.
CLEAN, ASTRAY, ANY, AS_BEFORE, USUAL_RISE, USUAL_DROP = range(WAYS := 6)

LEAST_SHARE, MOST_SHARE = 0.002, 0.55  # of loads that are taken to be wrong
SHARE_READINGS = 200
SPELL_READINGS = 24  # trouble that has just begun must count at once
LASTING = 0.6  # the chance that a wrong load is followed by one as wrong
STRAYING = 0.02  # times the share squared: with few right loads to hold on to, that happens
RETURNING = 0.15  # and that such a one comes after a few right ones
SIZES = 32  # that are remembered
FEWEST_ALIKE = 4
LEAST_SCATTER = 0.02  # of the usual size, as a share of it
LEAST_SIGMAS = 3.0  # a smaller usual size could not be told from noise
VAGUE = 0.5
VAGUE_LOADS = 80
BY_CHANCE = 1e-7

FIELDS = [
    ("wrong_share", "f8"),
    ("spell_share", "f8"),  # of the latest loads that were right or followed a right one
    ("last_was_wrong", "?"),
    ("sizes", "f8", (SIZES,)),  # as shares of the load
    ("sizes_seen", "i8"),
    ("usual_size", "f8", (2,)),  # of rises and of drops; their scatter; and their shares of all wrong loads
    ("usual_scatter", "f8", (2,)),
    ("usual_share", "f8", (2,)),
    ("two_sided", "?"),
    ("vagueness", "f8"),  # near 0 if wrong loads have been few, or tell the true ones almost as well as right ones do
]


@helper
def unit(sensor: Row, load: float) -> float:
    """Sizes are shares of this."""
    return float(max(abs(load), sensor.size / 4, least_scale(0.0)))


@helper
def tells_load(way: int) -> bool:
    return way == CLEAN or way >= USUAL_RISE


@helper
def share(sensor: Row) -> float:
    return float(min(max(sensor.wrong_share, sensor.spell_share, LEAST_SHARE), MOST_SHARE))


@helper
def chance(sensor: Row, way: int, ways: int) -> float:
    """Of the next load being wrong in this way, after the open ones were in these."""
    wrong = share(sensor)
    unusual = 1 - sensor.usual_share[0] - sensor.usual_share[1]
    if way == ASTRAY:
        return float(STRAYING * wrong * wrong * sensor.vagueness**4) if sensor.vagueness > VAGUE else 0.0
    again = (LASTING if ways % WAYS >= ANY else RETURNING if ways else 0.0) * max(unusual, 0.25)
    if way == AS_BEFORE:
        return float(again)
    fresh = 1 - wrong if way == CLEAN else wrong * (unusual if way == ANY else sensor.usual_share[way - USUAL_RISE])
    return float((1 - again) * fresh)


@helper
def is_only_noise(sensor: Row) -> bool:
    """Loads are wrong by no particular size: many of them both ways, or most of them."""
    many = (sensor.two_sided and share(sensor) > 0.25) or sensor.wrong_share > MOST_SHARE
    return bool(many and sensor.vagueness > 0.8 * VAGUE)


@helper
def longest_by_chance(sensor: Row, size: float) -> float:
    """A run of wrong loads of this size that is longer did not come about one by one."""
    side = int(size < 0)
    wrong = share(sensor)
    usual = abs(size - sensor.usual_size[side]) < abs(sensor.usual_size[side]) / 3
    wrong = math.sqrt(wrong) if usual and wrong > 0.1 else wrong  # a share that is still rising is underrated
    return math.log(BY_CHANCE) / math.log(wrong)


@helper
def learn(sensor: Row, way: int, size: float, noise: float) -> None:
    """From a settled load that was wrong by `size`. That and the forecast's `noise` are shares of the load."""
    # Only how often trouble begins counts: one lasting fault says little of the next load.
    begins = not sensor.last_was_wrong
    sensor.last_was_wrong = way != CLEAN
    if begins:
        sensor.wrong_share += ((way != CLEAN) - sensor.wrong_share) / SHARE_READINGS
        sensor.spell_share += ((way != CLEAN) - sensor.spell_share) / SPELL_READINGS
    sensor.vagueness *= 1 - 1 / (8 * VAGUE_LOADS)
    if way < ANY or (way == AS_BEFORE and not begins):
        return
    sensor.sizes[sensor.sizes_seen % SIZES] = size
    sensor.sizes_seen += 1
    known = min(sensor.sizes_seen, SIZES)
    sorted_sizes = np.empty(SIZES)
    sharpness = 0.0
    sensor.two_sided = True
    for side in range(2):
        count = 0
        for index in range(known):
            if (sensor.sizes[index] < 0) == side:
                place = count
                count = count + 1
                while place and sorted_sizes[place - 1] > sensor.sizes[index]:
                    sorted_sizes[place] = sorted_sizes[place - 1]
                    place -= 1
                sorted_sizes[place] = sensor.sizes[index]
        sensor.usual_size[side] = sensor.usual_share[side] = 0.0
        sensor.two_sided = sensor.two_sided and 4 * count >= known
        if count >= FEWEST_ALIKE and abs(sorted_sizes[count // 2]) > LEAST_SIGMAS * noise:
            usual = (sorted_sizes[(count - 1) // 2] + sorted_sizes[count // 2]) / 2
            quartiles = sorted_sizes[count - 1 - count // 4] - sorted_sizes[count // 4]
            scatter = max(quartiles / 1.35, LEAST_SCATTER * abs(usual), noise / math.sqrt(count))
            if scatter < 0.75 * abs(usual):
                sensor.usual_size[side] = usual
                sensor.usual_scatter[side] = scatter
                sensor.usual_share[side] = count / (known + FEWEST_ALIKE)
                sharpness += sensor.usual_share[side] * max(1 - 2 * scatter / abs(usual), 0.0)
    sensor.vagueness += (1 - sharpness - sensor.vagueness) / VAGUE_LOADS


@helper
def forget(sensor: Row) -> None:
    sensor.wrong_share = sensor.spell_share = sensor.vagueness = sensor.usual_share[:] = sensor.usual_size[:] = 0.0
    sensor.sizes_seen = 0
