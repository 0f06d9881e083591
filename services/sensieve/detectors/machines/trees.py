"""An isolation forest as flat arrays, and the one kernel that walks both kinds: de Santis and Costa, section 2.4.

A node sends a row left if a weighted sum of some of its channels is at most the node's limit. An odd row is soon
alone, so it has a short *path* from the root to its leaf.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel
from sensieve.detectors.machines.base import Arrays

# The columns of `children`.
LEFT = 0
RIGHT = 1

LEAF = -1  # what a leaf has for its children


class Nodes(NamedTuple):
    """The nodes of a tree with its root first, or of one tree after another. Each array has an entry for each node."""

    children: Array  # LEFT and RIGHT, counted from their tree's root
    limits: Array  # for a leaf, the length of the path to it
    columns: Array  # the channels in the weighted sum
    weights: Array


def join(trees: Iterable[Nodes], average_path: float) -> Arrays:
    """Return a forest of these trees, as it is stored. `average_path` is the length of path that scores 0.5."""
    children, limits, columns, weights = zip(*trees, strict=True)
    node_counts = [len(of_tree) for of_tree in limits]
    return {
        "roots": np.cumsum([0, *node_counts[:-1]]),
        "children": np.concatenate(children).astype(np.int16),
        "limits": np.concatenate(limits).astype(np.float32),
        "columns": np.concatenate(columns).astype(np.uint8),
        "weights": np.concatenate(weights).astype(np.float32),
        "average_path": np.array([average_path]),
    }


def anomaly_scores(forest: Arrays, rows: Array) -> Array:
    """Return each row's anomaly score (equation 8): 2 to the power of minus its mean path over the average path.

    This tree sends a value of up to 3 to a leaf with a path of 8, and any higher one to a leaf with a path of 1:

    >>> tree = Nodes(
    ...     children=np.array([[1, 2], [LEAF, LEAF], [LEAF, LEAF]]),
    ...     limits=np.array([3.0, 8.0, 1.0]),
    ...     columns=np.zeros((3, 1)),
    ...     weights=np.ones((3, 1)),
    ... )
    >>> anomaly_scores(join([tree], average_path=8.0), np.array([[0.0], [5.0]])).round(2).tolist()
    [0.5, 0.92]
    """
    nodes = Nodes(forest["children"], forest["limits"], forest["columns"], forest["weights"])
    [average_path] = forest["average_path"].tolist()
    return _walk(np.ascontiguousarray(rows), forest["roots"], nodes, average_path)


@kernel
def _walk(rows: Array, roots: Array, nodes: Nodes, average_path: float) -> Array:
    """Take a tree at a time, so that it stays in the cache, and a level at a time, so that rows overlap in the CPU."""
    children, limits, columns, weights = nodes
    _, term_count = columns.shape
    total_paths = np.zeros(len(rows))
    node_of_row = np.empty(len(rows), np.int64)
    for root in roots:
        node_of_row[:] = root
        any_moved = True
        while any_moved:
            any_moved = False
            for row in range(len(rows)):
                node = node_of_row[row]
                if children[node, LEFT] != LEAF:
                    weighted_sum = 0.0
                    for term in range(term_count):
                        weighted_sum += weights[node, term] * rows[row, columns[node, term]]
                    side = RIGHT if weighted_sum > limits[node] else LEFT
                    node_of_row[row] = root + children[node, side]
                    any_moved = True
        for row in range(len(rows)):
            total_paths[row] += limits[node_of_row[row]]

    scores = np.empty(len(rows))
    for row in range(len(rows)):
        mean_path = total_paths[row] / len(roots)
        scores[row] = 2.0 ** (-mean_path / average_path)
    return scores
