"""The default detector for machines: how far each channel is from what the others suggest.

Three *views* share that measure, and the worst of them gives the score:

- *Step* compares a trailing mean with a baseline that follows slow, healthy drift.
- *Drift* compares that mean with the training rows, so that wear cannot creep past.
- *Spike* compares the row alone with the baseline.
"""

import math
from typing import NamedTuple

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper, kernel
from sensieve.detectors.machines.base import MEAN_ROWS, Arrays, Judgement, Model, Training, Tuning
from sensieve.detectors.machines.relations import RIDGE, Relations, product, runs_of_equal_rows

# The views, in the order of a stored model's "limits".
STEP = 0
DRIFT = 1
SPIKE = 2
VIEW_COUNT = 3

# The limits, in standard deviations.
STEP_SIGMAS = 6.0
SPIKE_SIGMAS = 9.0
TRAINING_SHARE = 0.995  # the distance within which this share of the training rows lies ...
TRAINING_MARGIN = 1.2  # ... times this, is the least that a limit can be
SHORT_TRAINING = 400  # rows; after so few, the limit for drift is twice that for a step
MOST_DRIFT_EXTRA = 2  # after still fewer, it exceeds that by up to so many times

# The variance that is allowed along each direction.
ENOUGH_CYCLES = 30  # a direction that has wandered to and fro less often than this will go further than it has
NOISE_FLOOR = 0.1  # of a single row's noise: a smaller change of level does not matter
LEAST_AVERAGING = 0.6  # of the variance that noise leaves in a mean; with many channels, some are calm by chance
ROUNDING_DIVISOR = 48  # a channel's smallest step, squared and divided by this, is the variance of its rounding
TINY = 1e-300  # stands for a variance of 0 in a division

# The baseline.
FOLLOW_SHARE = 0.02  # of the way to a trailing mean that it moves with each calm row
LAG = 30  # it follows from so many rows behind, so that it takes up no fault's onset

# The score.
STILL_FLAGGED = 0.6  # once flagged, the machine stays so down to this share of the limit
RECOVERED = 0.3  # of the peak; what is left after a far larger fault is taken for its end
PEAK_KEPT = 0.998  # from each row to the next
OWN_MOVE = 0.1  # of two channels that disagree, the one that has moved contributes up to this share more

# The places in the memory's "state".
ROW_COUNT = 0
CALM_ROWS = 1  # since the last that was flagged
FLAGGED = 2  # 1 if the last row was
PEAK = 3  # the highest distance that has lasted for LAG rows, fading
STATE_LENGTH = 4


class _Parameters(NamedTuple):
    """What the kernel needs of a fitted model."""

    of_means: Array  # the precision matrix of the trailing means
    of_rows: Array  # that of single rows
    limits: Array  # for each view


class _Memory(NamedTuple):
    """What the model keeps from row to row. The field names are the keys under which it is stored."""

    baseline: Array
    window: Array  # a ring of the last MEAN_ROWS rows, completed
    means: Array  # a ring of the last LAG trailing means
    distances: Array  # a ring of the last LAG rows' distances, where 1 is the limit
    state: Array


class MachineAuto(Model):
    """Flags a machine whose channels disagree with each other. It needs no tuning, and is quiet on healthy rows."""

    name = "auto"
    flags_healthy_rows = False

    def __init__(self, arrays: Arrays, sensitivity: float) -> None:
        super().__init__(arrays, sensitivity)
        self._relations = Relations(arrays["of_means"])
        self._parameters = _Parameters(arrays["of_means"], arrays["of_rows"], limits=arrays["limits"] / sensitivity)

    @classmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        rows = training.rows
        means = training.means
        steps = training.steps

        rounding = _rounding_covariance(steps)
        noise = steps.T @ steps / (2 * len(steps)) + rounding  # a step has the noise of two rows
        of_means = _precision(rows, means, noise, rounding, averaged=MEAN_ROWS)
        of_rows = _precision(rows, rows, noise, rounding, averaged=1)

        limits = np.zeros(VIEW_COUNT)
        limits[STEP] = max(STEP_SIGMAS, _least_limit(means, of_means))
        limits[DRIFT] = limits[STEP] * (1 + min(SHORT_TRAINING / len(rows), MOST_DRIFT_EXTRA))
        limits[SPIKE] = max(SPIKE_SIGMAS, _least_limit(rows, of_rows))
        return {"of_means": of_means, "of_rows": of_rows, "limits": limits, "baseline": _first_baseline(means)}

    def start(self, recent: Array) -> Arrays:
        baseline = self.arrays["baseline"].copy()
        padded = np.vstack([np.tile(baseline, (MEAN_ROWS, 1)), self._relations.complete(recent)])
        memory = _Memory(
            baseline=baseline,
            window=padded[-MEAN_ROWS:].copy(),
            means=np.tile(baseline, (LAG, 1)),
            distances=np.zeros(LAG),
            state=np.zeros(STATE_LENGTH),
        )
        return memory._asdict()

    def carry(self, memory: Arrays, factor: Array, shift: Array) -> None:
        for name in "baseline", "window", "means":
            memory[name] = memory[name] * factor + shift

    def judge(self, rows: Array, memory: Arrays) -> Judgement:
        scores = np.zeros(len(rows))
        contributions = np.zeros(rows.shape)
        named_memory = _Memory(**memory)
        missing = np.isnan(rows)
        for run in runs_of_equal_rows(missing):
            filler = self._relations.filler(missing[run.start])
            _judge(rows[run], filler, self._parameters, named_memory, scores[run], contributions[run])
        return Judgement(scores, contributions)


def _rounding_covariance(steps: Array) -> Array:
    """Return the covariance that comes of the channels' limited resolution, which their smallest steps show."""
    smallest_steps = np.where(steps != 0, np.abs(steps), np.inf).min(axis=0)
    resolutions = np.where(np.isfinite(smallest_steps), smallest_steps, 0.0)
    return np.diag(resolutions**2 / ROUNDING_DIVISOR + RIDGE)


def _precision(rows: Array, means: Array, noise: Array, rounding: Array, averaged: int) -> Array:
    """Return the precision matrix of these means, each of which is over `averaged` rows.

    It leaves room along each slow direction for the wandering that training was too short to show. The directions are
    those of slow feature analysis, so a load that moves all channels leaves their relations tight.
    """
    from scipy.linalg import eigh

    # Along each direction, a single row's noise has a variance of 1. The rest of a mean's variance is wandering.
    covariance = means.T @ means / len(means) + rounding / averaged
    variances, directions = eigh(covariance, noise)
    wandering = np.maximum(variances - 1 / averaged, 0.0)

    shortage = ENOUGH_CYCLES / _independent_count(rows @ directions)
    unseen = wandering**2 / (wandering + 1) * shortage**2
    allowed = np.maximum(variances, LEAST_AVERAGING / averaged) + unseen + NOISE_FLOOR**2
    return np.ascontiguousarray((directions / allowed) @ directions.T)


def _independent_count(series: Array) -> Array:
    """Return how many independent values each column is worth, by its autocorrelation up to the first zero."""
    count = len(series)
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * count, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:count]  # by lag
    variances = covariances[0]
    correlations = covariances / np.maximum(variances, TINY)

    before_first_zero = np.logical_and.accumulate(correlations > 0, axis=0)
    counted = correlations.copy(order="K")
    counted[~before_first_zero] = 0.0
    rows_per_value = 2 * counted.sum(axis=0) - 1
    return np.asarray(count / np.maximum(rows_per_value, 1))


def _least_limit(rows: Array, precision: Array) -> float:
    """Return a limit that is safely beyond nearly all of these training rows."""
    sigmas = np.abs(product(rows, precision) / np.sqrt(np.diag(precision)))
    of_worst_channel = sigmas.max(axis=1)
    return TRAINING_MARGIN * float(np.quantile(of_worst_channel, TRAINING_SHARE))


def _first_baseline(means: Array) -> Array:
    """Return where the baseline would be if it had followed the training rows."""
    followed = means[: max(len(means) - LAG, 1)]
    ages = np.arange(len(followed))[::-1]
    return np.asarray(np.average(followed, axis=0, weights=(1 - FOLLOW_SHARE) ** ages))


@kernel
def _judge(
    rows: Array, filler: Array, parameters: _Parameters, memory: _Memory, scores: Array, contributions: Array
) -> None:
    """Set `scores` and `contributions` for rows that all lack the same channels, which `filler` completes."""
    of_means, of_rows, limits = parameters
    baseline, window, means, distances, state = memory
    count = int(state[ROW_COUNT])
    calm_rows = int(state[CALM_ROWS])
    flagged = state[FLAGGED] > 0
    peak = state[PEAK]

    channel_count = len(baseline)
    deviations = np.empty((VIEW_COUNT, channel_count))  # each channel's, from what the view compares it with
    sigmas = np.empty((VIEW_COUNT, channel_count))  # how far that is from what the other channels suggest
    for index in range(len(rows)):
        # 1. Enter the row in the window, and take the three views of it.
        row = window[count % MEAN_ROWS]
        is_complete = _copy_completed(rows[index], baseline, filler, row)
        for channel in range(channel_count):
            mean = window[:, channel].sum() / MEAN_ROWS
            deviations[STEP, channel] = mean - baseline[channel]
            deviations[DRIFT, channel] = mean  # standardised, so the training rows' mean is 0
            deviations[SPIKE, channel] = row[channel] - baseline[channel] if is_complete else 0.0

        # 2. The distance is that of the view which is farthest out for its limit.
        distance = 0.0
        worst_view = STEP
        for view in range(VIEW_COUNT):
            precision = of_rows if view == SPIKE else of_means
            view_distance = disagreement(deviations[view], precision, sigmas[view]) / limits[view]
            if view_distance > distance:
                distance = view_distance
                worst_view = view

        # 3. The score is the distance, against a bar that is lower during a fault and higher after a large one.
        oldest = count % LAG
        distances[oldest] = distance
        peak = max(peak * PEAK_KEPT, distances.min())
        bar = STILL_FLAGGED if flagged else 1.0
        scores[index] = distance / max(bar, RECOVERED * peak)
        flagged = scores[index] >= 1
        if flagged:
            calm_rows = 0
            _set_contributions(deviations[worst_view], sigmas[worst_view], contributions[index])
        else:
            calm_rows += 1

        # 4. The baseline follows the mean of LAG rows ago, if all rows since have been calm.
        for channel in range(channel_count):
            if calm_rows > LAG:
                baseline[channel] += FOLLOW_SHARE * (means[oldest, channel] - baseline[channel])
            means[oldest, channel] = deviations[DRIFT, channel]
        count += 1

    state[ROW_COUNT] = count
    state[CALM_ROWS] = calm_rows
    state[FLAGGED] = 1.0 if flagged else 0.0
    state[PEAK] = peak


@helper
def disagreement(deviations: Array, precision: Array, sigmas: Array) -> float:
    """Set how many standard deviations each channel is from what the others suggest, and return the most.

    Two channels with a correlation of 0.99 may move far together, but not apart:

    >>> precision = np.linalg.inv([[1.0, 0.99], [0.99, 1.0]])
    >>> round(float(disagreement([3.0, 3.0], precision, np.zeros(2))), 1)
    0.2
    >>> round(float(disagreement([1.0, 0.0], precision, np.zeros(2))), 1)
    7.1
    """
    most = 0.0
    for channel in range(len(deviations)):
        total = 0.0
        for other in range(len(deviations)):
            total += precision[channel, other] * deviations[other]
        sigmas[channel] = abs(total) / math.sqrt(precision[channel, channel])
        most = max(most, sigmas[channel])
    return most


@helper
def _copy_completed(row: Array, baseline: Array, filler: Array, target: Array) -> bool:
    """Copy a row to `target`, with what the others suggest for each missing channel. Tell whether none was missing."""
    is_complete = True
    for channel in range(len(row)):
        value = row[channel]
        if math.isnan(value):
            is_complete = False
            value = baseline[channel]
            for other in range(len(row)):
                if not math.isnan(row[other]):
                    value += (row[other] - baseline[other]) * filler[other, channel]
        target[channel] = value
    return is_complete


@helper
def _set_contributions(deviations: Array, sigmas: Array, contributions: Array) -> None:
    """Set each channel's contribution to a flagged row, from the view that flagged it."""
    largest_move = np.abs(deviations).max() or 1.0
    for channel in range(len(deviations)):
        own_move = abs(deviations[channel]) / largest_move
        contributions[channel] = sigmas[channel] ** 2 * (1 + OWN_MOVE * own_move)
