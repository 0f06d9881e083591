"""The isolation forest and the extended one: de Santis and Costa, section 2.4.

The plain forest cuts across one channel at a time, and the extended one across a weighted sum of several. A library
grows the trees. They are then kept and walked as the flat arrays of `trees.py`.
"""

import importlib.util
import math
from typing import Any

import msgspec
import numpy as np
from msgspec import Struct

from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.detectors.machines.base import Arrays, RowModel, Training, Tuning
from sensieve.detectors.machines.relations import precision_of
from sensieve.detectors.machines.trees import LEAF, Nodes, anomaly_scores, join

# The defaults, from the paper's Table 1.
CONTAMINATION = 0.06
TREES = 500
SAMPLES = 2048

MOST_TERMS = 8  # channels in one cut; the paper cuts across all six of its own
TYPICAL_SCORE = 0.4  # what the median training row is made to score
LEAST_LIMIT = 1.01  # times the median row's anomaly score
LIMIT_MARGIN = 1 + 1e-9  # a row that is exactly at the limit scores just under 1
INSTALL = 'DONT_SET_MARCH=1 CFLAGS="-O3 -g0" CXXFLAGS="-O3 -g0" pip install ".[eif]"'


class _Forest(RowModel):
    """What the two forests share. A subclass supplies `grow` and `flatten`."""

    slow_to_fit = True
    options = ("contamination", "trees", "samples")

    @staticmethod
    def grow(rows: Array, trees: int, samples: int, seed: int) -> Any:
        """Return the library's own model, with so many trees, each grown on `samples` of the rows."""
        raise NotImplementedError

    @staticmethod
    def flatten(forest: Any, samples: int) -> Arrays:
        """Return what `grow` gave as flat arrays."""
        raise NotImplementedError

    @classmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        rows = training.rows
        samples = min(tuning.samples or SAMPLES, len(rows))
        grown = cls.grow(rows, tuning.trees or TREES, samples, seed)
        forest = cls.flatten(grown, samples)
        scaling = _scaling(anomaly_scores(forest, rows), tuning.contamination or CONTAMINATION)
        return forest | {"precision": precision_of(rows), "scaling": scaling}

    def score(self, rows: Array) -> Array:
        """Equation 8 stays between about 0.35 and 0.8, so it is stretched to mean what other scores do."""
        limit, power = self.arrays["scaling"].tolist()
        anomalies = anomaly_scores(self.arrays, rows).tolist()
        return np.array([(anomaly / limit) ** power for anomaly in anomalies])


def _scaling(anomalies: Array, contamination: float) -> Array:
    """Return the limit that flags this share of the training rows, and the power that stretches their scores."""
    typical, limit = np.quantile(anomalies, [0.5, 1 - contamination])
    limit = max(limit, LEAST_LIMIT * typical)
    power = math.log(TYPICAL_SCORE) / math.log(typical / limit)
    return np.array([limit * LIMIT_MARGIN, power])


class IsolationForest(_Forest):
    """The isolation forest, grown by scikit-learn."""

    name = "iforest"

    @staticmethod
    def grow(rows: Array, trees: int, samples: int, seed: int) -> Any:
        from sklearn import ensemble

        return ensemble.IsolationForest(n_estimators=trees, max_samples=samples, random_state=seed).fit(rows)

    @staticmethod
    def flatten(forest: Any, samples: int) -> Arrays:
        trees = [_nodes_from_sklearn(estimator.tree_) for estimator in forest.estimators_]
        return join(trees, float(_average_path(np.array(samples))))


def _nodes_from_sklearn(tree: Any) -> Nodes:
    depths = tree.compute_node_depths() - 1  # the root's is 0
    paths = depths + _average_path(tree.n_node_samples)  # as if a leaf's rows had been split further
    columns = np.maximum(tree.feature, 0)[:, None]  # a leaf's is negative
    return Nodes(
        children=np.column_stack([tree.children_left, tree.children_right]),
        limits=np.where(tree.children_left == LEAF, paths, tree.threshold),
        columns=columns,
        weights=np.ones(columns.shape),
    )


def _average_path(row_counts: Array) -> Array:
    """Return the average path of an unsuccessful search among so many rows, as scikit-learn approximates it.

    >>> _average_path(np.array([1, 2, 256])).round(2).tolist()
    [0.0, 1.0, 10.24]
    """
    many = np.maximum(row_counts, 3)
    for_many = 2 * (np.log(many - 1) + np.euler_gamma) - 2 * (many - 1) / many
    for_few = np.where(row_counts == 2, 1.0, 0.0)
    return np.where(row_counts > 2, for_many, for_few)


class ExtendedIsolationForest(_Forest):
    """The extended isolation forest, grown by isotree, which is an optional dependency."""

    name = "eif"

    @classmethod
    def check_installed(cls) -> None:
        if importlib.util.find_spec("isotree") is None:
            raise InputError(
                "eif needs isotree, which takes a C++ compiler and two minutes", fix=f"in a clone, run: {INSTALL}"
            )

    @staticmethod
    def grow(rows: Array, trees: int, samples: int, seed: int) -> Any:
        import isotree

        _, channel_count = rows.shape
        forest = isotree.IsolationForest(
            sample_size=samples,
            ntrees=trees,
            ndim=min(channel_count, MOST_TERMS),
            coefs="normal",
            missing_action="fail",
            nthreads=1,
            random_seed=seed,
        )
        return forest.fit(rows)

    @staticmethod
    def flatten(forest: Any, samples: int) -> Arrays:
        """Read it through its JSON, which has six decimals. Its binary form is not safe to load in another version."""
        trees = []
        for number in range(forest.ntrees):
            as_json = forest.to_json(tree=number, as_str=True)
            trees.append(_nodes_from_isotree(as_json, term_count=forest.ndim))

        harmonic_number = math.fsum(1 / n for n in range(1, samples + 1))
        exact_average_path = 2 * (harmonic_number - 1)
        return join(trees, exact_average_path)


class _IsotreeTerm(Struct, gc=False):
    """One channel in a cut, as isotree's JSON has it."""

    column: str  # as "column_3"
    coefficient: float
    centering: float = 0.0  # taken off the channel's value first


class _IsotreeNode(Struct, gc=False):
    """A node, as isotree's JSON has it."""

    node_when_condition_is_met: int = LEAF
    node_when_condition_is_not_met: int = LEAF
    combination: list[_IsotreeTerm] = []
    column: str | None = None  # instead of a combination, for a machine with one channel
    value: float = 0.0  # of a cut: its limit
    score: float = 0.0  # of a leaf: the length of its path


def _nodes_from_isotree(as_json: str, term_count: int) -> Nodes:
    by_number = msgspec.json.decode(as_json, type=dict[int, _IsotreeNode])
    tree = [by_number[number] for number in sorted(by_number)]

    children = np.array([(node.node_when_condition_is_met, node.node_when_condition_is_not_met) for node in tree])
    limits = np.array([node.value + node.score for node in tree])  # a node has only one of the two
    columns = np.zeros((len(tree), term_count))
    weights = np.zeros((len(tree), term_count))
    for index, node in enumerate(tree):
        terms = [_IsotreeTerm(node.column, coefficient=1.0)] if node.column else node.combination
        if terms:
            columns[index, : len(terms)] = [int(term.column.removeprefix("column_")) for term in terms]
            weights[index, : len(terms)] = [term.coefficient for term in terms]
            limits[index] += sum(term.coefficient * term.centering for term in terms)  # so that no row needs centring
    return Nodes(children, limits, columns, weights)
