"""Groups sensors by their signatures with k-means++ (Arthur and Vassilvitskii, 2007).

A *signature* is a sensor's usual week, called its shape, together with its attributes.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from msgspec import field

from sensieve.config import Attributes
from sensieve.context.profiles import kmeans
from sensieve.core.arrays import Array
from sensieve.core.state.fields import StoredStruct
from sensieve.core.times import HOURS_IN_WEEK
from sensieve.protocol.candidates import SHAPE_STEP

MOST_PROFILES = 8
FEWEST_MEMBERS = 3  # fewer are not a group of peers
LEAST_SILHOUETTE = 0.25  # below this there is no substantial structure (Kaufman and Rousseeuw)
MOST_CLUSTERED = 1000  # sensors that find the centres; the rest join the nearest

MOST_CATEGORIES = 32
# Two unrelated weekly shapes are about 1.4 apart. Differing in every text attribute counts half as much.
CATEGORY_WEIGHT = 0.5
NUMBER_WEIGHT = 0.1  # per standard deviation
CLIP_SIGMAS = 3.0  # one huge building must not get a profile to itself

# A sensor is *odd* if its week is far from its profile's, and far more so than most members' weeks are.
ODD_DISTANCE = 1.0  # the least distance
ODD_FACTOR = 4.0  # the least multiple of the members' median distance
ODD_MEMBERS = 6  # a smaller profile has no odd member


class Category(NamedTuple):
    """One value of a text attribute, such as use = "office"."""

    name: str
    text: str


class Number(NamedTuple):
    """A numeric attribute, such as the floor area, and how it is spread over the fleet."""

    name: str
    mean: float
    deviation: float  # the standard one


class Space(StoredStruct):
    """Turns signatures into points. It is kept with the centres, so that new sensors can be placed.

    A point has a coordinate for each hour of the week, then one for each category, and then one for each number.
    """

    categories: list[Category] = field(default_factory=list)
    numbers: list[Number] = field(default_factory=list)

    @classmethod
    def of(cls, attributes: Sequence[Attributes]) -> "Space":
        """Return the space of the attributes that tell groups apart: not one that all share, nor a serial number.

        >>> first = {"use": "lab", "city": "Ulm", "serial": "x1"}
        >>> second = {"use": "lab", "city": "Ulm", "serial": "x2"}
        >>> third = {"use": "shop", "city": "Ulm", "serial": "x3"}
        >>> Space.of([first, second, third]).categories
        [Category(name='use', text='lab')]
        """
        return cls(_useful_categories(attributes), _useful_numbers(attributes))

    def points(self, shapes: Array, attributes: Sequence[Attributes]) -> Array:
        """Return a row of coordinates for each sensor."""
        # With this scale, the distance of two weeks is the root mean square of their differences.
        columns = [shapes * (SHAPE_STEP / math.sqrt(HOURS_IN_WEEK))]

        names = {category.name for category in self.categories}
        weight = CATEGORY_WEIGHT / math.sqrt(max(len(names), 1))
        for name, text in self.categories:
            columns.append(np.array([weight if sensor.get(name) == text else 0.0 for sensor in attributes]))

        for name, mean, deviation in self.numbers:
            values = np.array([sensor[name] if _has_number(sensor, name) else mean for sensor in attributes])
            sigmas = np.clip((values - mean) / deviation, -CLIP_SIGMAS, CLIP_SIGMAS)
            columns.append(NUMBER_WEIGHT * sigmas)
        return np.column_stack(columns)


def find_centres(points: Array, wanted: int | None) -> Array:
    """Return `wanted` centres, or else as many as give the best silhouette. Points without structure get one."""
    overall_mean: Array = points.mean(axis=0, keepdims=True)
    distinct = len({point.tobytes() for point in points + 0.0})  # the sum turns -0.0 into 0.0
    most = wanted or min(MOST_PROFILES, len(points) // FEWEST_MEMBERS)
    most = min(most, distinct)
    if most < 2:
        return overall_mean
    if wanted:
        return kmeans.fit(points, most).centres

    distances = kmeans.distances(points)
    best_centres = overall_mean
    best_silhouette = LEAST_SILHOUETTE
    for count in range(2, most + 1):
        centres, labels = _fit_without_small_groups(points, count)
        if labels.min() == labels.max():  # one group has no silhouette
            continue
        silhouette = kmeans.silhouette(distances, labels)
        if silhouette > best_silhouette:
            best_centres = centres
            best_silhouette = silhouette
    return best_centres


def oddness(shapes: Array, labels: Array, has_history: Array, attributes: Sequence[Attributes]) -> Array:
    """Return each sensor's score for being unlike its profile. Only those that have enough history take part.

    It is 1 or more for a sensor whose week is unlike its close-knit profile's, with no attribute to say why.
    """
    scores = np.zeros(len(shapes))
    for label in np.unique(labels):
        members = np.flatnonzero((labels == label) & has_history)
        if len(members) < ODD_MEMBERS:
            continue
        weeks = shapes[members] * np.float32(SHAPE_STEP)
        typical_week = np.median(weeks, axis=0)
        distances = np.sqrt(((weeks - typical_week) ** 2).mean(axis=1))
        scores[members] = distances / max(ODD_DISTANCE, ODD_FACTOR * np.median(distances))

        odd_members = members[scores[members] >= 1].tolist()
        if not odd_members:
            continue
        usual = common_attributes([attributes[member] for member in members.tolist()])
        for member in odd_members:
            if _differs(attributes[member], usual):
                scores[member] = 0
    return scores


def common_attributes(attributes: Sequence[Attributes]) -> dict[str, str]:
    """Return the text attributes that more than half of these sensors have.

    >>> common_attributes([{"use": "lab", "floor": "1st"}, {"use": "lab", "floor": "2nd"}, {"use": "shop"}])
    {'use': 'lab'}
    """
    counts = _count_categories(attributes)
    return {name: text for (name, text), count in counts.items() if 2 * count > len(attributes)}


def _fit_without_small_groups(points: Array, count: int) -> kmeans.Groups:
    """A centre that only an odd sensor or two have is left out, and they join the nearest group."""
    centres, labels = kmeans.fit(points, count)
    sizes = np.bincount(labels, minlength=count)
    centres = centres[sizes >= FEWEST_MEMBERS]
    return kmeans.Groups(centres, kmeans.nearest(points, centres))


def _differs(sensor: Attributes, usual: dict[str, str]) -> bool:
    """Return whether the sensor has another value for one of these attributes. To lack one is no difference."""
    return any(name in sensor and sensor[name] != text for name, text in usual.items())


def _count_categories(attributes: Sequence[Attributes]) -> Counter[tuple[str, str]]:
    """Return how many sensors have each name and text."""
    return Counter((name, value) for sensor in attributes for name, value in sensor.items() if isinstance(value, str))


def _useful_categories(attributes: Sequence[Attributes]) -> list[Category]:
    """Return the commonest categories that several sensors have, but not all."""
    counts = _count_categories(attributes)
    useful = [Category(name, text) for (name, text), count in counts.items() if 1 < count < len(attributes)]
    useful.sort(key=lambda category: (-counts[category], category))
    return useful[:MOST_CATEGORIES]


def _useful_numbers(attributes: Sequence[Attributes]) -> list[Number]:
    """Return the numeric attributes in which the sensors differ."""
    names: set[str] = set()
    for sensor in attributes:
        names.update(name for name, value in sensor.items() if not isinstance(value, str))

    numbers = []
    for name in sorted(names):
        values = np.array([sensor[name] for sensor in attributes if _has_number(sensor, name)], float)
        if values.std() > 0:
            numbers.append(Number(name, float(values.mean()), float(values.std())))
    return numbers


def _has_number(sensor: Attributes, name: str) -> bool:
    return isinstance(sensor.get(name), int | float)
