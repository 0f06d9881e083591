"""Hotelling's T² on principal components, plain and after a kernel and ICA: de Santis and Costa, 2.2 and 2.3."""

import math
import warnings

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import kernel
from sensieve.detectors.machines.base import RIDGE, Arrays, RowModel, Training, Tuning, precision_of, product

CONTAMINATION = 0.05  # the paper's confidence of 0.95
KEPT_VARIANCE = 0.9
FEATURES = 100
COMPONENTS = 30
ROWS_PER_COMPONENT = 10


class Pca(RowModel):
    name = "pca"
    options = ("contamination",)

    @classmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        from scipy import stats

        rows = training.rows
        share = tuning.contamination or CONTAMINATION
        variances, axes = _principal(rows)
        kept = int(np.searchsorted(np.cumsum(variances), KEPT_VARIANCE * variances.sum())) + 1
        kept = max(min(kept, len(variances) - 1, len(rows) // 2), 1)  # leaves Q a direction
        t2 = axes[:, :kept] / np.sqrt(variances[:kept] * _t2_limit(len(rows), kept, share))
        q = axes[:, kept:]
        rest = variances[kept:]
        if len(rest):  # Box's approximation: Q is a multiple of a chi-squared variable
            scale = (rest**2).sum() / rest.sum()
            q = q / math.sqrt(scale * stats.chi2.isf(share, rest.sum() / scale))
        return {"precision": precision_of(rows), "t2": t2, "q": q}

    def score(self, rows: Array) -> Array:
        """The larger of T² and Q, each over its limit; as a root, so that it grows like a distance."""
        t2, q = ((product(rows, self.arrays[name]) ** 2).sum(axis=1) for name in ("t2", "q"))
        return np.asarray(np.sqrt(np.maximum(t2, q)))


class KicaPca(RowModel):
    name = "kica-pca"
    slow_to_fit = True
    options = ("contamination",)

    @classmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        from sklearn.decomposition import FastICA
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.kernel_approximation import RBFSampler

        rows = training.rows
        # Equation 4's width is the spread of the whole row. With one channel's, every row would be far from all others.
        sampler = RBFSampler(gamma=0.5 / rows.shape[1], n_components=FEATURES, random_state=seed).fit(rows)
        arrays = {"precision": precision_of(rows), "waves": sampler.random_weights_, "phases": sampler.random_offset_}
        features = _features(rows, arrays)
        usable = int(np.count_nonzero(_principal(features - features.mean(axis=0))[0] > 10 * RIDGE))
        count = max(min(COMPONENTS, len(rows) // ROWS_PER_COMPONENT, usable), 1)
        # T² is the same under any rotation, so it does not matter if ICA has not settled on one.
        warnings.filterwarnings("ignore", "FastICA did not converge", ConvergenceWarning)
        ica = FastICA(count, whiten="unit-variance", random_state=seed).fit(features)
        variances, axes = _principal(ica.transform(features))
        limit = _t2_limit(len(rows), count, tuning.contamination or CONTAMINATION)
        return arrays | {"centre": ica.mean_, "t2": ica.components_.T @ axes / np.sqrt(variances * limit)}

    def score(self, rows: Array) -> Array:
        components = product(_features(rows, self.arrays) - self.arrays["centre"], self.arrays["t2"])
        return np.asarray(np.sqrt((components**2).sum(axis=1)))


def _principal(centred: Array) -> tuple[Array, Array]:
    """Variances and axes, the largest first."""
    variances, axes = np.linalg.eigh(centred.T @ centred / (len(centred) - 1))
    return np.maximum(variances[::-1], RIDGE), axes[:, ::-1]


def _t2_limit(rows: int, components: int, share: float) -> float:
    """Equation 3."""
    from scipy import stats

    factor = (rows**2 - 1) * components / (rows * (rows - components))
    return float(factor * stats.f.isf(share, components, rows - components))


def _features(rows: Array, arrays: Arrays) -> Array:
    """Rahimi and Recht's random Fourier features, but for a constant factor that whitening removes."""
    return cosines(product(rows, arrays["waves"]) + arrays["phases"])


@kernel
def cosines(angles: Array) -> Array:
    """Numpy's vectorised cosine need not round alike at every place in an array."""
    for row in range(angles.shape[0]):
        for column in range(angles.shape[1]):
            angles[row, column] = math.cos(angles[row, column])
    return angles
