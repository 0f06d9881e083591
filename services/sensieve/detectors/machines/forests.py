"""The isolation forest and the extended one: de Santis and Costa, 2.4.

A library fits the trees. They are then kept as flat arrays, and one kernel walks both kinds. A node sends a row left
if a weighted sum of some of its channels is at most the node's `limit`. For a leaf, `limit` is the path's length.
"""

import importlib.util
import math
from collections.abc import Iterable
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel
from sensieve.core.errors import InputError
from sensieve.detectors.machines.base import Arrays, RowModel, Training, Tuning, precision_of

CONTAMINATION, TREES, SAMPLES = 0.06, 500, 2048  # Table 1
MOST_TERMS = 8  # channels in one cut; the paper cuts across all six of its own
TYPICAL_SCORE = 0.4  # of the median training row
LEAF = -1
INSTALL = 'DONT_SET_MARCH=1 CFLAGS="-O3 -g0" CXXFLAGS="-O3 -g0" pip install ".[eif]"'

Tree = tuple[Array, Array, Array, Array]  # for each node: children, limit, columns, weights


class _Forest(RowModel):
    slow_to_fit = True
    options = ("contamination", "trees", "samples")

    @classmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        rows = training.rows
        samples = min(tuning.samples or SAMPLES, len(rows))
        arrays = cls.flatten(cls.grow(rows, tuning.trees or TREES, samples, seed), samples)
        anomaly = anomaly_scores(arrays, rows)
        typical, limit = np.quantile(anomaly, [0.5, 1 - (tuning.contamination or CONTAMINATION)])
        limit = max(limit, 1.01 * typical)
        power = math.log(TYPICAL_SCORE) / math.log(typical / limit)
        return arrays | {"precision": precision_of(rows), "scaling": np.array([limit * (1 + 1e-9), power])}

    @staticmethod
    def grow(rows: Array, trees: int, samples: int, seed: int) -> Any:
        """The library's own model."""
        raise NotImplementedError

    @staticmethod
    def flatten(forest: Any, samples: int) -> Arrays:
        raise NotImplementedError

    def score(self, rows: Array) -> Array:
        """Equation 8 stays between about 0.35 and 0.8, so it is stretched to mean what other scores do."""
        limit, power = self.arrays["scaling"].tolist()
        return np.array([(anomaly / limit) ** power for anomaly in anomaly_scores(self.arrays, rows).tolist()])


class IsolationForest(_Forest):
    name = "iforest"

    @staticmethod
    def grow(rows: Array, trees: int, samples: int, seed: int) -> Any:
        from sklearn import ensemble

        return ensemble.IsolationForest(n_estimators=trees, max_samples=samples, random_state=seed).fit(rows)

    @staticmethod
    def flatten(forest: Any, samples: int) -> Arrays:
        def nodes(tree: Any) -> Tree:
            lengths = tree.compute_node_depths() - 1 + _average_path(tree.n_node_samples)
            limits = np.where(tree.children_left == LEAF, lengths, tree.threshold)
            columns = np.maximum(tree.feature, 0)[:, None]
            return np.column_stack([tree.children_left, tree.children_right]), limits, columns, np.ones(columns.shape)

        return joined((nodes(each.tree_) for each in forest.estimators_), float(_average_path(np.array(samples))))


class _Term(Struct, gc=False):
    column: str
    coefficient: float
    centering: float = 0.0


class _Node(Struct, gc=False):
    node_when_condition_is_met: int = LEAF
    node_when_condition_is_not_met: int = LEAF
    combination: list[_Term] = []
    column: str | None = None  # instead of a combination, for a machine with one channel
    value: float = 0.0
    score: float = 0.0


class ExtendedIsolationForest(_Forest):
    name = "eif"

    @classmethod
    def check_installed(cls) -> None:
        if importlib.util.find_spec("isotree") is None:
            raise InputError(
                f"eif needs isotree, which takes a C++ compiler and two minutes; in a clone, run: {INSTALL}"
            )

    @staticmethod
    def grow(rows: Array, trees: int, samples: int, seed: int) -> Any:
        import isotree

        terms = min(rows.shape[1], MOST_TERMS)
        settings = {"coefs": "normal", "missing_action": "fail", "nthreads": 1, "random_seed": seed}
        return isotree.IsolationForest(samples, trees, terms, **settings).fit(rows)

    @staticmethod
    def flatten(forest: Any, samples: int) -> Arrays:
        """Through its JSON, which has six decimals. Its binary form is not safe to load in another version."""
        decode = msgspec.json.Decoder(dict[int, _Node]).decode

        def nodes(number: int) -> Tree:
            tree = [node for _, node in sorted(decode(forest.to_json(tree=number, as_str=True)).items())]
            columns, weights = np.zeros((2, len(tree), forest.ndim))
            limits = np.array([node.value + node.score for node in tree])
            for index, node in enumerate(tree):
                if terms := [_Term(node.column, 1.0)] if node.column else node.combination:
                    columns[index, : len(terms)] = [int(term.column.removeprefix("column_")) for term in terms]
                    weights[index, : len(terms)] = [term.coefficient for term in terms]
                    limits[index] += sum(term.coefficient * term.centering for term in terms)
            children = [(node.node_when_condition_is_met, node.node_when_condition_is_not_met) for node in tree]
            return np.array(children), limits, columns, weights

        exact_average_path = 2 * (math.fsum(1 / n for n in range(1, samples + 1)) - 1)
        return joined(map(nodes, range(forest.ntrees)), exact_average_path)


def anomaly_scores(forest: Arrays, rows: Array) -> Array:
    """Equation 8."""
    nodes = forest["children"], forest["limits"], forest["columns"], forest["weights"]
    return _walk(np.ascontiguousarray(rows), forest["roots"], *nodes, float(forest["average_path"][0]))


def _average_path(samples: Array) -> Array:
    """Of an unsuccessful search among so many, as scikit-learn approximates it."""
    many = np.maximum(samples, 3)
    return np.asarray(
        np.where(samples > 2, 2 * (np.log(many - 1) + np.euler_gamma) - 2 * (many - 1) / many, samples == 2)
    )


def joined(trees: Iterable[Tree], average_path: float) -> Arrays:
    children, limits, columns, weights = zip(*trees, strict=True)
    return {
        "roots": np.cumsum([0, *map(len, limits)])[:-1],
        "children": np.concatenate(children).astype(np.int16),  # counted from their tree's root
        "limits": np.concatenate(limits).astype(np.float32),
        "columns": np.concatenate(columns).astype(np.uint8),
        "weights": np.concatenate(weights).astype(np.float32),
        "average_path": np.array([average_path]),
    }


@kernel
def _walk(
    rows: Array, roots: Array, children: Array, limits: Array, columns: Array, weights: Array, average_path: float
) -> Array:
    """A tree at a time, so that it stays in the cache, and a level at a time, so that rows overlap in the CPU."""
    lengths = np.zeros(len(rows))
    nodes = np.empty(len(rows), np.int64)
    for root in roots:
        nodes[:] = root
        moving = True
        while moving:
            moving = False
            for row in range(len(rows)):
                node = nodes[row]
                if children[node, 0] != LEAF:
                    total = 0.0
                    for term in range(columns.shape[1]):
                        total += weights[node, term] * rows[row, columns[node, term]]
                    nodes[row] = root + children[node, int(total > limits[node])]
                    moving = True
        for row in range(len(rows)):
            lengths[row] += limits[nodes[row]]
    for row in range(len(rows)):
        lengths[row] = 2.0 ** (-lengths[row] / len(roots) / average_path)
    return lengths
