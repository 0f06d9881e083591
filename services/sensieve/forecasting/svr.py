"""Support vector regression on a series' last values, with a model for each trend: He and Xu (2019).

It predicts the change from the last value, and measures all in the recent changes' size. A model of the values
themselves cannot follow a wind that leaves the range of its training, or that grows calmer.
"""

import math
from collections.abc import Iterator
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array, Row
from sensieve.core.compiled import helper, kernel

WINDOW = 3072  # values that a fit learns from
FEWEST_ROWS = 40
REFIT_ROWS = 1440
LEAST_CORRELATION, LAGS = 0.7, (2, 8)  # section 3.1, and the fewest and most lags
SPAN = 32  # the recent values
GLITCH = 12  # times their mean change; so large a one says nothing of the next
GENTLE = 0.5  # the paper's τ; here in typical slopes, so that the unit does not matter
FEWEST_IN_TREND = 20  # windows; if any trend has fewer, one model serves all
TUBE, LARGEST = 0.1, 10.0  # ε, and the most that a target counts, in recent changes
FARTHEST = 4.0  # typical distances; a polynomial must not run away
TRUST_READINGS = 100
FOLDS = 3
VALIDATED_ROWS = 1200

COSTS = (0.003, 0.03, 0.3)
DEGREES = (2, 3)
WIDTHS = (1.5, 3.0, 6.0)
WAVES = (0.75, 1.5)
SHARES = (0.1, 0.3, 0.5, 0.7, 0.9)
FALLING, STEADY, RISING = range(TRENDS := 3)

FIELDS = [
    ("lags", "i8"),  # 0 until there is a model
    ("distance", "f8"),  # typical, in recent changes: from the last value to the others in a window, and across it
    ("slope", "f8"),  # 0 if one model serves all trends
    ("kernel", "f8", (5,)),  # a Kernel
    ("starts", "i8", (TRENDS + 1,)),  # of each trend's support vectors
    ("intercepts", "f8", (TRENDS,)),
    ("supports", "f4", (WINDOW, LAGS[1])),
    ("weights", "f4", (WINDOW,)),
]
TRUST_FIELDS = [
    ("agreement", "f8"),
    ("boldness", "f8"),
]  # fading means: predicted times actual change, and times itself
MODEL = np.dtype(FIELDS)
TRUST = np.dtype(TRUST_FIELDS)


class Kernel(NamedTuple):
    """Equation 6, of which the others are cases; and the cost C."""

    cost: float
    share: float  # of the polynomial
    degree: float = 1.0
    width: float = 1.0  # a
    waves: float = 0.0  # k; with 0 the wavelet is the RBF


class Fit(NamedTuple):
    model: Array  # a MODEL row
    errors: Array  # of the validation, in time order


class _Samples(NamedTuple):
    inputs: Array
    trends: Array
    targets: Array


def fit(values: Array, kind: str = "combined", *, by_trend: bool = True) -> Fit:
    values = values[-WINDOW:]
    model = np.zeros(1, MODEL)
    tame = _without_glitches(values)
    if len(values) < FEWEST_ROWS or not np.ptp(tame) > 1e-100:
        return Fit(model, np.diff(values))
    row = model[0]
    lags = lags_for(tame)
    row["lags"] = lags
    row["distance"] = 1.0
    sizes = _describe_all(model, values)[2]
    known = np.where(sizes > 0, sizes, np.inf)
    distances = np.lib.stride_tricks.sliding_window_view(values[:-1], lags)[:, :-1] - values[lags - 1 : -1, None]
    distances = np.clip(distances / known[:, None], -LARGEST * lags, LARGEST * lags)
    row["distance"] = np.sqrt((distances**2).mean()) or 1.0
    row["slope"] = np.sqrt((distances[:, 0] ** 2).mean()) * by_trend
    inputs, trends, _ = _describe_all(model, values)
    if np.bincount(trends, minlength=TRENDS).min() < FEWEST_IN_TREND:
        row["slope"] = 0.0
        trends[:] = STEADY
    changes = np.diff(values)[lags - 1 :]
    samples = _Samples(inputs, trends, np.clip(changes, -LARGEST * sizes, LARGEST * sizes) / known)
    best, errors = _choose(kind, _Samples(*(each[-VALIDATED_ROWS:] for each in samples)))
    row["kernel"] = best
    for trend in range(TRENDS):
        start = row["starts"][trend]
        members = np.flatnonzero(trends == trend)
        chosen, weights, row["intercepts"][trend] = _solve(_gram(best, inputs[members]), samples.targets[members], best)
        row["starts"][trend + 1] = stop = start + len(chosen)
        row["supports"][start:stop, :lags] = inputs[members[chosen]]
        row["weights"][start:stop] = weights
    return Fit(model, (changes - samples.targets * sizes)[-len(errors) :] + errors * sizes[-len(errors) :])


def describe(model: Row) -> str:
    if not model["lags"]:
        return "they hardly vary, so it repeats the last"
    kernel = Kernel(*model["kernel"].tolist())
    shape = f"wavelet (a = {kernel.width:g}, k = {kernel.waves:g})" if kernel.waves else f"RBF (a = {kernel.width:g})"
    parts = {f"polynomial (degree {kernel.degree:g})": kernel.share, shape: 1 - kernel.share}
    mix = " + ".join(name if share == 1 else f"{share:g} × {name}" for name, share in parts.items() if share)
    return f"{model['lags']} lags, {'3 trends' if model['slope'] else 'one trend'}, {mix}, C = {kernel.cost:.2g}"


def lags_for(values: Array) -> int:
    """As many as keep the autocorrelation (equation 12) at LEAST_CORRELATION."""
    centred = values - values.mean()
    weak = (
        lag
        for lag in range(1, LAGS[1] + 1)
        if (centred[lag:] * centred[:-lag]).mean() < LEAST_CORRELATION * centred.var()
    )
    return max(next(weak, LAGS[1] + 1) - 1, LAGS[0])


def _without_glitches(values: Array) -> Array:
    low = np.quantile(values, 0.01, method="higher")
    high = np.quantile(values, 0.99, method="lower")
    return np.asarray(np.clip(values, 2 * low - high, 2 * high - low))


def _choose(kind: str, samples: _Samples) -> tuple[Kernel, Array]:
    """As in section 3.2, a combined kernel's parts are settled first and then their shares."""

    def best_of(kernels: Iterator[Kernel]) -> tuple[Kernel, Array]:
        return min(((each, _validate(each, samples)) for each in kernels), key=lambda pair: np.abs(pair[1]).mean())

    if kind == "combined":
        polynomial = _choose("polynomial", samples)[0]
        wavelet = _choose("wavelet", samples)[0]
        return best_of(
            wavelet._replace(
                share=share, degree=polynomial.degree, cost=polynomial.cost**share * wavelet.cost ** (1 - share)
            )
            for share in SHARES
        )
    grids = {
        "linear": product(COSTS, [1.0]),
        "polynomial": product(COSTS, [1.0], DEGREES),
        "rbf": product([10 * cost for cost in COSTS], [0.0], [1.0], WIDTHS),
        "wavelet": product([10 * cost for cost in COSTS], [0.0], [1.0], WIDTHS, WAVES),
    }
    return best_of(Kernel(*each) for each in grids[kind])


def _validate(settings: Kernel, samples: _Samples) -> Array:
    """The errors on the later half, of which each fold is predicted from all that came before it."""
    count = len(samples.targets)
    errors = samples.targets.copy()
    cuts = np.linspace(count // 2, count, FOLDS + 1).astype(int)
    for trend in np.unique(samples.trends):
        members = np.flatnonzero(samples.trends == trend)
        gram = _gram(settings, samples.inputs[members])
        for start, stop in pairwise(np.searchsorted(members, cuts)):
            chosen, weights, intercept = _solve(gram[:start, :start], samples.targets[members[:start]], settings)
            errors[members[start:stop]] -= (gram[start:stop, chosen] * weights).sum(axis=1) + intercept
    return np.asarray(errors[cuts[0] :])


def _solve(gram: Array, targets: Array, settings: Kernel) -> tuple[Array, Array, float]:
    """The support vectors, their weights and the intercept."""
    from sklearn.svm import SVR

    if not len(targets):
        return np.zeros(0, np.intp), np.zeros(0), 0.0
    machine = SVR(kernel="precomputed", C=settings.cost, epsilon=TUBE).fit(gram, targets)
    return machine.support_, machine.dual_coef_[0], float(machine.intercept_[0])


def _gram(settings: Kernel, inputs: Array) -> Array:
    return _similarities(np.array(settings, float), inputs)


@kernel
def _similarities(settings: Array, inputs: Array) -> Array:
    gram = np.empty((len(inputs), len(inputs)))
    for row in range(len(inputs)):
        for column in range(row + 1):
            gram[row, column] = gram[column, row] = _similarity(settings, inputs[row], inputs[column])
    return gram


@helper
def _similarity(settings: Array, one: Array, other: Array) -> float:
    _, share, degree, width, waves = settings
    dot = 1.0
    squares = 0.0
    ripple = 1.0
    for lag in range(len(one)):
        apart = (float(one[lag]) - other[lag]) / width
        dot = dot + float(one[lag]) * other[lag]
        squares = squares + apart * apart
        if waves:
            ripple *= math.cos(waves * apart)
    return float(share * dot ** int(degree) + (1 - share) * ripple * math.exp(-squares))


@helper
def _describe(model: Row, values: Array, inputs: Array) -> tuple[int, float]:
    """Set the inputs from the last of these values. Return their trend, and the size of the recent changes.

    Equation 7 weighs the slopes between the turning points by their lengths, which adds up to the net slope.
    """
    count = min(len(values), SPAN)
    last = values[-1]
    low = last
    high = last
    mean = 0.0
    size = 0.0
    for lag in range(1, count):
        low = min(low, values[-1 - lag])
        high = max(high, values[-1 - lag])
        mean += abs(values[-lag] - values[-1 - lag]) / (count - 1)
    for lag in range(1, count):
        step = abs(values[-lag] - values[-1 - lag])
        size += step / (count - 1) if step <= GLITCH * mean else 0.0
    inputs[0] = 2 * (last - low) / (high - low) - 1 if size else 0.0  # min-max, in place of equation 8
    for lag in range(1, model.lags):
        distance = (values[-1 - lag] - last) / size / model.distance if size else 0.0
        inputs[lag] = min(max(distance, -FARTHEST), FARTHEST) / math.sqrt(model.lags - 1)
    rise = last - values[-model.lags]
    gentle = not model.slope or abs(rise) <= GENTLE * model.slope * size
    return STEADY if gentle else RISING if rise > 0 else FALLING, size


@kernel
def _describe_all(models: Array, values: Array) -> tuple[Array, Array, Array]:
    model = models[0]
    inputs = np.empty((len(values) - model.lags, model.lags), np.float32)
    trends = np.empty(len(inputs), np.int64)
    sizes = np.empty(len(inputs))
    for index in range(len(inputs)):
        trends[index], sizes[index] = _describe(model, values[: index + model.lags], inputs[index])
    return inputs, trends, sizes


@helper
def predict(model: Row, values: Array) -> tuple[float, float]:
    """The change that follows these values, in recent changes; and their size."""
    if not model.lags:
        return 0.0, 0.0
    inputs = np.empty(model.lags, np.float32)
    trend, size = _describe(model, values, inputs)
    change = model.intercepts[trend]
    for index in range(model.starts[trend], model.starts[trend + 1]):
        change += model.weights[index] * _similarity(model.kernel, inputs, model.supports[index])
    return float(change), size


@helper
def trusted(trust: Row) -> float:
    """The share of the predicted changes that has lately come true. A model that no longer fits gives way."""
    return float(min(max(trust.agreement / trust.boldness, 0.0), 1.0)) if trust.boldness else 1.0


@helper
def note(trust: Row, predicted: float, size: float, change: float) -> None:
    if size:
        actual = min(max(change / size, -FARTHEST), FARTHEST)
        trust.agreement += (predicted * actual - trust.agreement) / TRUST_READINGS
        trust.boldness += (predicted * predicted - trust.boldness) / TRUST_READINGS


@kernel
def follow(models: Array, trusts: Array, values: Array, start: int, stop: int) -> Array:
    """The forecasts of these values, each one step ahead."""
    result = np.empty(stop - start)
    for index in range(start, stop):
        change, size = predict(models[0], values[:index])
        result[index - start] = values[index - 1] + trusted(trusts[0]) * change * size
        note(trusts[0], change, size, values[index] - values[index - 1])
    return result


@kernel
def paths(models: Array, trusts: Array, values: Array, origins: Array, steps: int) -> Array:
    """For each origin, the forecasts of the values from that index on, each of which is fed back for the next."""
    result = np.empty((len(origins), steps))
    path = np.empty(SPAN + steps)
    for index in range(len(origins)):
        known = min(origins[index], SPAN)
        for place in range(known):
            path[place] = values[origins[index] - known + place]
        for step in range(steps):
            change, size = predict(models[0], path[: known + step])
            path[known + step] = result[index, step] = path[known + step - 1] + trusted(trusts[0]) * change * size
    return result
