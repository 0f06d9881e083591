"""Hotelling's T² on principal components, plain and after a kernel and ICA: de Santis and Costa, sections 2.2 and 2.3.

T² is a row's squared distance along the components that are kept, each in its own standard deviations. Q is its
squared distance off them. A model stores each as a matrix, scaled so that a row times it has length 1 at the limit.
"""

import math
import warnings

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel
from sensieve.detectors.machines.base import Arrays, RowModel, Training, Tuning
from sensieve.detectors.machines.relations import RIDGE, precision_of, product

CONTAMINATION = 0.05  # the paper's confidence of 0.95
KEPT_VARIANCE = 0.9  # the share that the components of `pca` explain

# Of `kica-pca`.
FEATURES = 100  # random Fourier features
MOST_COMPONENTS = 30
ROWS_PER_COMPONENT = 10  # the fewest training rows for each
LEAST_VARIANCE = 10 * RIDGE  # a direction of the features with no more gives no component


class Pca(RowModel):
    """Flags a row whose T² or Q is beyond its limit."""

    name = "pca"
    options = ("contamination",)

    @classmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        rows = training.rows
        contamination = tuning.contamination or CONTAMINATION
        variances, axes = _principal_components(rows)

        explaining = int(np.searchsorted(np.cumsum(variances), KEPT_VARIANCE * variances.sum())) + 1
        all_but_one = len(variances) - 1  # which leaves Q a direction
        kept = max(min(explaining, all_but_one, len(rows) // 2), 1)

        t2 = axes[:, :kept] / np.sqrt(variances[:kept] * t2_limit(len(rows), kept, contamination))
        q = axes[:, kept:]
        if kept < len(variances):
            q = q / math.sqrt(q_limit(variances[kept:], contamination))
        return {"precision": precision_of(rows), "t2": t2, "q": q}

    def score(self, rows: Array) -> Array:
        """The larger of T² and Q, each over its limit; as a root, so that it grows like a distance."""
        t2 = _squared_lengths(product(rows, self.arrays["t2"]))
        q = _squared_lengths(product(rows, self.arrays["q"]))
        return np.asarray(np.sqrt(np.maximum(t2, q)))


class KicaPca(RowModel):
    """Flags a row by T² in a space of nonlinear features, so that it sees curved relations too."""

    name = "kica-pca"
    slow_to_fit = True
    options = ("contamination",)

    @classmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        from sklearn.decomposition import FastICA
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.kernel_approximation import RBFSampler

        rows = training.rows
        row_count, channel_count = rows.shape

        # 1. The features. Equation 4's width is the spread of the whole row. With that of one channel, every row would
        # be far from all others.
        sampler = RBFSampler(gamma=0.5 / channel_count, n_components=FEATURES, random_state=seed).fit(rows)
        waves = sampler.random_weights_
        phases = sampler.random_offset_
        features = _features(rows, waves, phases)

        # 2. Their independent components. T² is the same under any rotation, so ICA need not have settled on one.
        feature_variances, _ = _principal_components(features - features.mean(axis=0))
        usable = int(np.count_nonzero(feature_variances > LEAST_VARIANCE))
        component_count = max(min(MOST_COMPONENTS, row_count // ROWS_PER_COMPONENT, usable), 1)
        warnings.filterwarnings("ignore", "FastICA did not converge", ConvergenceWarning)
        ica = FastICA(component_count, whiten="unit-variance", random_state=seed).fit(features)

        # 3. T² on those.
        variances, axes = _principal_components(ica.transform(features))
        limit = t2_limit(row_count, component_count, tuning.contamination or CONTAMINATION)
        t2 = ica.components_.T @ axes / np.sqrt(variances * limit)
        return {"precision": precision_of(rows), "waves": waves, "phases": phases, "centre": ica.mean_, "t2": t2}

    def score(self, rows: Array) -> Array:
        """The root of T² over its limit."""
        features = _features(rows, self.arrays["waves"], self.arrays["phases"])
        t2 = _squared_lengths(product(features - self.arrays["centre"], self.arrays["t2"]))
        return np.asarray(np.sqrt(t2))


def t2_limit(row_count: int, component_count: int, contamination: float) -> float:
    """Return the T² that this share of new healthy rows exceeds (equation 3).

    With one component and many training rows it is 1.96², and with few it is higher:

    >>> round(t2_limit(row_count=100_000, component_count=1, contamination=0.05), 2)
    3.84
    >>> round(t2_limit(row_count=20, component_count=1, contamination=0.05), 2)
    4.6
    """
    from scipy import stats

    freedom = row_count - component_count
    factor = (row_count**2 - 1) * component_count / (row_count * freedom)
    return float(factor * stats.f.isf(contamination, component_count, freedom))


def q_limit(variances: Array, contamination: float) -> float:
    """Return the Q that this share of healthy rows exceeds, given the variances of the components that are left out.

    It is Box's approximation: Q is taken for a multiple of a chi-squared variable.

    >>> round(q_limit(np.array([0.1, 0.1]), contamination=0.05), 3)
    0.599
    """
    from scipy import stats

    multiple = (variances**2).sum() / variances.sum()
    freedom = variances.sum() / multiple
    return float(multiple * stats.chi2.isf(contamination, freedom))


def _principal_components(centred: Array) -> tuple[Array, Array]:
    """Return the variances of the components, the largest first, and their axes as columns."""
    covariance = centred.T @ centred / (len(centred) - 1)
    variances, axes = np.linalg.eigh(covariance)
    return np.maximum(variances[::-1], RIDGE), axes[:, ::-1]


def _squared_lengths(rows: Array) -> Array:
    return np.asarray((rows**2).sum(axis=1))


def _features(rows: Array, waves: Array, phases: Array) -> Array:
    """Return Rahimi and Recht's random Fourier features, but for a constant factor that whitening removes."""
    return cosines(product(rows, waves) + phases)


@kernel
def cosines(angles: Array) -> Array:
    """Replace each angle with its cosine, and return the same array.

    Numpy's vectorised cosine will not do, since it need not round alike at every place in an array.
    """
    row_count, column_count = angles.shape
    for row in range(row_count):
        for column in range(column_count):
            angles[row, column] = math.cos(angles[row, column])
    return angles
