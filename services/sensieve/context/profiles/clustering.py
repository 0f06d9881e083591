"""Groups sensors by their signatures with k-means++ (Arthur and Vassilvitskii, 2007)."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
from msgspec import Struct, field

from sensieve.config import Attributes
from sensieve.context.profiles import kmeans
from sensieve.core.arrays import Array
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
ODD_DISTANCE, ODD_FACTOR, ODD_MEMBERS = 1.0, 4.0, 6  # far, and far more so than most of a profile this large


class Space(Struct):
    """Turns signatures into points. It is kept with the centres, so that new sensors can be placed."""

    categories: list[tuple[str, str]] = field(default_factory=list)
    numbers: list[tuple[str, float, float]] = field(default_factory=list)  # name, mean, standard deviation

    @classmethod
    def of(cls, attributes: Sequence[Attributes]) -> "Space":
        """Use the attributes that tell groups apart: not one that all share, nor a serial number."""
        counts = Counter(pair for row in attributes for pair in row.items() if isinstance(pair[1], str))
        common = sorted(
            (-count, name, str(text)) for (name, text), count in counts.items() if 1 < count < len(attributes)
        )
        space = cls([(name, text) for _, name, text in common[:MOST_CATEGORIES]])
        for name in sorted({name for row in attributes for name, value in row.items() if not isinstance(value, str)}):
            values = np.array([row[name] for row in attributes if isinstance(row.get(name), int | float)], float)
            if values.std() > 0:
                space.numbers.append((name, float(values.mean()), float(values.std())))
        return space

    def points(self, shapes: Array, attributes: Sequence[Attributes]) -> Array:
        weight = CATEGORY_WEIGHT / math.sqrt(len({name for name, _ in self.categories}) or 1)
        columns = [[weight * (row.get(name) == text) for row in attributes] for name, text in self.categories]
        for name, mean, deviation in self.numbers:
            values = np.array([row[name] if isinstance(row.get(name), int | float) else mean for row in attributes])
            columns.append(NUMBER_WEIGHT * np.clip((values - mean) / deviation, -CLIP_SIGMAS, CLIP_SIGMAS))
        return np.column_stack([shapes * (SHAPE_STEP / math.sqrt(HOURS_IN_WEEK)), *columns])


def find_centres(points: Array, wanted: int | None) -> Array:
    """`wanted` centres, or as many as give the best silhouette."""
    best: Array = points.mean(axis=0, keepdims=True)
    distinct = len({point.tobytes() for point in points + 0.0})
    most = min(wanted or min(MOST_PROFILES, len(points) // FEWEST_MEMBERS), distinct)
    if most < 2:
        return best
    if wanted:
        return kmeans.fit(points, most)[0]
    distances = kmeans.distances(points)
    best_silhouette = LEAST_SILHOUETTE
    for count in range(2, most + 1):
        centres, labels = kmeans.fit(points, count)
        # A centre that only an odd sensor or two have is left out, and they join the nearest group.
        centres = centres[np.bincount(labels, minlength=count) >= FEWEST_MEMBERS]
        labels = kmeans.nearest(points, centres)
        if labels.min() < labels.max() and (silhouette := kmeans.silhouette(distances, labels)) > best_silhouette:
            best = centres
            best_silhouette = silhouette
    return best


def oddness(shapes: Array, labels: Array, known: Array, attributes: Sequence[Attributes]) -> Array:
    """1 or more for a `known` sensor whose week is unlike its close-knit profile's, with no attribute to say why."""
    scores = np.zeros(len(shapes))
    for label in np.unique(labels):
        if len(members := np.flatnonzero((labels == label) & known)) >= ODD_MEMBERS:
            weeks = shapes[members] * np.float32(SHAPE_STEP)
            distances = np.sqrt(((weeks - np.median(weeks, axis=0)) ** 2).mean(axis=1))
            scores[members] = distances / max(ODD_DISTANCE, ODD_FACTOR * np.median(distances))
            unlike = members[scores[members] >= 1].tolist()
            common = shared([attributes[i] for i in members.tolist()]) if unlike else {}
            scores[
                [odd for odd in unlike if any(attributes[odd].get(key, text) != text for key, text in common.items())]
            ] = 0
    return scores


def shared(attributes: Sequence[Attributes]) -> dict[str, str]:
    """The text attributes that most of these sensors have."""
    pairs = Counter(pair for row in attributes for pair in row.items())
    return {
        name: text for (name, text), count in pairs.items() if isinstance(text, str) and 2 * count > len(attributes)
    }
