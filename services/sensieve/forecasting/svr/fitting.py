"""Fits a support vector model: its lags, then its kernel by validation, then the support vectors of each trend."""

from collections.abc import Iterable
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sensieve.core.arrays import Array, Row
from sensieve.forecasting.svr.model import FEWEST_LAGS, GENTLE, MODEL, MOST_LAGS, MOST_VALUES, TREND_COUNT, read_windows
from sensieve.forecasting.svr.similarity import Kernel, gram_matrix

FEWEST_ROWS = 40
LEAST_RANGE = 1e-100  # values that span no more count as constant
LEAST_CORRELATION = 0.7  # of a lag that is used: section 3.1
FEWEST_IN_TREND = 20  # windows; if any trend has fewer, one model serves all
TUBE = 0.1  # ε, in recent changes: a smaller error costs nothing
LARGEST_TARGET = 10.0  # in recent changes; a larger change is learned as this
FOLDS = 3
VALIDATED_ROWS = 1200  # the latest windows, on which kernels are compared

# The parameters that are tried.
POLYNOMIAL_COSTS = (0.003, 0.03, 0.3)
WAVELET_COSTS = tuple(10 * cost for cost in POLYNOMIAL_COSTS)
DEGREES = (2, 3)
WIDTHS = (1.5, 3.0, 6.0)
WAVES = (0.75, 1.5)
SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)

CANDIDATES = {
    "linear": [Kernel(cost, share=1.0) for cost in POLYNOMIAL_COSTS],
    "polynomial": [Kernel(cost, share=1.0, degree=degree) for cost, degree in product(POLYNOMIAL_COSTS, DEGREES)],
    "rbf": [Kernel(cost, share=0.0, width=width) for cost, width in product(WAVELET_COSTS, WIDTHS)],
    "wavelet": [
        Kernel(cost, share=0.0, width=width, waves=waves)
        for cost, width, waves in product(WAVELET_COSTS, WIDTHS, WAVES)
    ],
}


class Fit(NamedTuple):
    """A fitted model, and how well it can be expected to do."""

    model: Array  # of one MODEL row
    errors: Array  # of the validation, in time order and in the series' unit


class _Samples(NamedTuple):
    """What a fit learns from. Each array has an entry for each window, in time order."""

    inputs: Array
    trends: Array
    targets: Array  # the change that followed, in recent changes

    def latest(self, count: int) -> "_Samples":
        return _Samples(self.inputs[-count:], self.trends[-count:], self.targets[-count:])


class _Trial(NamedTuple):
    """A kernel, and its errors in the validation."""

    kernel: Kernel
    errors: Array  # in recent changes


class _Solution(NamedTuple):
    """One support vector regression."""

    supports: Array  # the indices of the samples that it rests on
    weights: Array
    intercept: float


def fit(values: Array, kind: str = "combined", *, by_trend: bool = True) -> Fit:
    """Fit a model to the latest values. `kind` is "combined", or a key of CANDIDATES.

    If they are too few or hardly vary, the model has no lags, and repeats the last value.
    """
    values = values[-MOST_VALUES:]
    models = np.zeros(1, MODEL)
    model = models[0]
    without_glitches = _without_glitches(values)
    if len(values) < FEWEST_ROWS or not np.ptp(without_glitches) > LEAST_RANGE:
        return Fit(models, np.diff(values))

    # 1. The length of a window, and the units of its inputs.
    lags = lags_for(without_glitches)
    model["lags"] = lags
    _measure_windows(models, values, by_trend=by_trend)

    # 2. Each window's inputs and trend, and the change that followed it.
    inputs, trends, sizes = read_windows(models, values)
    if np.bincount(trends, minlength=TREND_COUNT).min() < FEWEST_IN_TREND:
        model["slope"] = 0.0
        trends[:] = GENTLE
    changes = np.diff(values)[lags - 1 :]
    clipped_changes = np.clip(changes, -LARGEST_TARGET * sizes, LARGEST_TARGET * sizes)
    samples = _Samples(inputs, trends, targets=clipped_changes / _as_divisors(sizes))

    # 3. The kernel, and with it the support vectors.
    best = _choose_kernel(kind, samples.latest(VALIDATED_ROWS))
    model["kernel"] = best.kernel
    _fit_each_trend(model, best.kernel, samples)

    # 4. The errors go back to the series' unit, with what clipping took from the targets.
    validated = slice(-len(best.errors), None)
    clipped_off = changes - samples.targets * sizes
    return Fit(models, clipped_off[validated] + best.errors * sizes[validated])


def lags_for(values: Array) -> int:
    """Return how many lags in a row have an autocorrelation (equation 12) of LEAST_CORRELATION, within the limits.

    A slow wave gets more than a quick one:

    >>> lags_for(np.sin(np.arange(1000) / 7))
    5
    >>> lags_for(np.sin(np.arange(1000)))
    2
    """
    centred = values - values.mean()
    for lag in range(1, MOST_LAGS + 1):
        autocovariance = (centred[lag:] * centred[:-lag]).mean()
        if autocovariance < LEAST_CORRELATION * centred.var():
            return max(lag - 1, FEWEST_LAGS)
    return MOST_LAGS


def _without_glitches(values: Array) -> Array:
    """Return the values, clipped to the range of the middle 98% and as much again on either side."""
    low = np.quantile(values, 0.01, method="higher")
    high = np.quantile(values, 0.99, method="lower")
    return np.asarray(np.clip(values, 2 * low - high, 2 * high - low))


def _as_divisors(sizes: Array) -> Array:
    """Return the sizes with infinity for 0, so that dividing by them gives 0 there."""
    return np.where(sizes > 0, sizes, np.inf)


def _measure_windows(models: Array, values: Array, *, by_trend: bool) -> None:
    """Set the model's typical `distance` and `slope`, as root mean squares over all windows."""
    model = models[0]
    lags = int(model["lags"])
    model["distance"] = 1.0  # any will do, since only the sizes are used
    _, _, sizes = read_windows(models, values)

    earlier_values = sliding_window_view(values[:-1], lags)[:, :-1]
    last_values = values[lags - 1 : -1, None]
    distances = (earlier_values - last_values) / _as_divisors(sizes)[:, None]
    distances = np.clip(distances, -LARGEST_TARGET * lags, LARGEST_TARGET * lags)
    model["distance"] = np.sqrt((distances**2).mean()) or 1.0
    if by_trend:
        from_first_value = distances[:, 0]
        model["slope"] = np.sqrt((from_first_value**2).mean())


def _fit_each_trend(model: Row, kernel: Kernel, samples: _Samples) -> None:
    """Solve the regression of each trend, and store their support vectors one trend after another."""
    for trend in range(TREND_COUNT):
        members = np.flatnonzero(samples.trends == trend)
        inputs = samples.inputs[members]
        solution = _solve(gram_matrix(kernel, inputs), samples.targets[members], kernel.cost)

        start = model["starts"][trend]
        stop = start + len(solution.supports)
        model["starts"][trend + 1] = stop
        model["intercepts"][trend] = solution.intercept
        model["supports"][start:stop, : model["lags"]] = inputs[solution.supports]
        model["weights"][start:stop] = solution.weights


def _choose_kernel(kind: str, samples: _Samples) -> _Trial:
    """Return the kernel of this kind that validates best.

    As in section 3.2, a combined kernel's two parts are settled first, and then their shares.
    """
    if kind != "combined":
        return _best_of(CANDIDATES[kind], samples)

    polynomial = _best_of(CANDIDATES["polynomial"], samples).kernel
    wavelet = _best_of(CANDIDATES["wavelet"], samples).kernel
    mixes = []
    for share in SHARES:
        cost = polynomial.cost**share * wavelet.cost ** (1 - share)
        mixes.append(Kernel(cost, share, polynomial.degree, wavelet.width, wavelet.waves))
    return _best_of(mixes, samples)


def _best_of(kernels: Iterable[Kernel], samples: _Samples) -> _Trial:
    """Return the kernel with the least mean absolute error."""
    trials = [_Trial(kernel, _validate(kernel, samples)) for kernel in kernels]
    return min(trials, key=lambda trial: np.abs(trial.errors).mean())


def _validate(kernel: Kernel, samples: _Samples) -> Array:
    """Return the errors on the later half of the samples. Each fold of it is predicted from all that came before."""
    count = len(samples.targets)
    half = count // 2
    fold_edges = np.linspace(half, count, FOLDS + 1).astype(int)
    errors = samples.targets.copy()
    for trend in np.unique(samples.trends):
        members = np.flatnonzero(samples.trends == trend)
        gram = gram_matrix(kernel, samples.inputs[members])
        for start, stop in pairwise(np.searchsorted(members, fold_edges)):
            solution = _solve(gram[:start, :start], samples.targets[members[:start]], kernel.cost)
            similarities = gram[start:stop, solution.supports]
            predicted = (similarities * solution.weights).sum(axis=1) + solution.intercept
            errors[members[start:stop]] -= predicted
    return np.asarray(errors[half:])


def _solve(gram: Array, targets: Array, cost: float) -> _Solution:
    """Fit one regression with scikit-learn. With no samples, it predicts no change."""
    from sklearn.svm import SVR

    if not len(targets):
        return _Solution(supports=np.zeros(0, np.intp), weights=np.zeros(0), intercept=0.0)
    regression = SVR(kernel="precomputed", C=cost, epsilon=TUBE).fit(gram, targets)
    [weights] = regression.dual_coef_
    [intercept] = regression.intercept_
    return _Solution(regression.support_, weights, float(intercept))
