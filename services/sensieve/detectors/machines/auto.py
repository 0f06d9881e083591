"""The default for machines: how far each channel is from what the others make of it.

Three views share that measure. *Step* compares a trailing mean with a baseline that follows slow, healthy drift.
*Drift* compares it with the training rows, so that wear cannot creep past. *Spike* looks at the row alone.
"""

import math

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.compiled import helper, kernel
from sensieve.detectors.machines.base import (
    RIDGE,
    WINDOW,
    Arrays,
    Model,
    Relations,
    Training,
    Tuning,
    alike_runs,
    product,
)

SIGMAS = 6.0
SPIKE_SIGMAS = 9.0
TRAINING_MARGIN, TRAINING_SHARE = 1.2, 0.995  # a limit is at least so far beyond so many of the training rows
SHORT_TRAINING = 400  # rows; after so few the limit for drift is doubled
ENOUGH_CYCLES = 30  # a direction that has wandered to and fro less often than this will go further than it has
NOISE_FLOOR = 0.1  # of a single row's noise: a smaller change of level does not matter
LEAST_AVERAGING = 0.6  # with many channels, some direction's means are calm by chance
FOLLOW, LAG = 0.02, 30  # the baseline follows from so many rows behind, so that it takes up no fault's onset
STILL_ON = 0.6  # once flagged, the machine stays so down to this share of the limit
RECOVERED, PEAK_KEPT = 0.3, 0.998  # what is left after a far larger fault is taken for its end
OWN_MOVE = 0.1  # of two channels that disagree, the one that has moved contributes more


class MachineAuto(Model):
    name = "auto"
    flags_healthy_rows = False

    def __init__(self, arrays: Arrays, sensitivity: float) -> None:
        super().__init__(arrays, sensitivity)
        self._relations = Relations(arrays["of_means"])

    @classmethod
    def fit(cls, training: Training, tuning: Tuning, seed: int) -> Arrays:
        rows = training.rows
        means = training.means
        steps = training.steps
        quanta = np.where(steps != 0, np.abs(steps), np.inf).min(axis=0)
        rounding = np.diag(np.where(np.isfinite(quanta), quanta, 0.0) ** 2 / 48 + RIDGE)
        noise = steps.T @ steps / (2 * len(steps)) + rounding
        of_means = _precision(rows, means, noise, rounding, WINDOW)
        of_rows = _precision(rows, rows, noise, rounding, 1)
        step = max(SIGMAS, _reach(means, of_means))
        limits = step, step * (1 + min(SHORT_TRAINING / len(rows), 2)), max(SPIKE_SIGMAS, _reach(rows, of_rows))
        older = means[: max(len(means) - LAG, 1)]
        baseline = np.average(older, axis=0, weights=(1 - FOLLOW) ** np.arange(len(older))[::-1])
        return {"of_means": of_means, "of_rows": of_rows, "limits": np.array(limits), "baseline": baseline}

    def start(self, recent: Array) -> Arrays:
        baseline = self.arrays["baseline"].copy()
        window = np.vstack([np.tile(baseline, (WINDOW, 1)), self._relations.complete(recent)])[-WINDOW:]
        return {
            "baseline": baseline,
            "window": window.copy(),
            "means": np.tile(baseline, (LAG, 1)),
            "distances": np.zeros(LAG),
            "state": np.zeros(4),  # the count of rows and of calm ones, whether it is flagged, and the peak
        }

    def carry(self, memory: Arrays, factor: Array, shift: Array) -> None:
        for name in "baseline", "window", "means":
            memory[name] = memory[name] * factor + shift

    def judge(self, rows: Array, memory: Arrays) -> tuple[Array, Array]:
        scores = np.zeros(len(rows))
        contributions = np.zeros(rows.shape)
        missing = np.isnan(rows)
        model = self.arrays["of_means"], self.arrays["of_rows"], self.arrays["limits"] / self.sensitivity
        kept = memory["baseline"], memory["window"], memory["means"], memory["distances"], memory["state"]
        for run in alike_runs(missing):
            _judge(
                rows[run], self._relations.filler(missing[run.start]), *model, *kept, scores[run], contributions[run]
            )
        return scores, contributions


def _precision(rows: Array, means: Array, noise: Array, rounding: Array, window: int) -> Array:
    """Of these means, with room along each slow direction for the wandering that training was too short to show.

    The directions are those of slow feature analysis, so a load that moves all channels leaves their relations tight.
    """
    from scipy.linalg import eigh

    variances, directions = eigh(means.T @ means / len(means) + rounding / window, noise)
    wander = np.maximum(variances - 1 / window, 0.0)
    unseen = wander**2 / (wander + 1) * (ENOUGH_CYCLES / _independent(rows @ directions)) ** 2
    allowed = np.maximum(variances, LEAST_AVERAGING / window) + unseen + NOISE_FLOOR**2
    return np.ascontiguousarray(directions / allowed @ directions.T)


def _independent(series: Array) -> Array:
    """How many independent values each column is worth, by its autocorrelation up to the first zero."""
    count = len(series)
    spectrum = np.fft.rfft(series - series.mean(axis=0), 2 * count, axis=0)
    covariances = np.fft.irfft(np.abs(spectrum) ** 2, axis=0)[:count]
    correlations = covariances / np.maximum(covariances[0], 1e-300)
    return np.asarray(count / np.maximum(2 * (correlations * np.cumprod(correlations > 0, axis=0)).sum(axis=0) - 1, 1))


def _reach(rows: Array, precision: Array) -> float:
    distances = np.abs(product(rows, precision) / np.sqrt(np.diag(precision))).max(axis=1)
    return TRAINING_MARGIN * float(np.quantile(distances, TRAINING_SHARE))


@kernel
def _judge(
    rows: Array,
    filler: Array,
    of_means: Array,
    of_rows: Array,
    limits: Array,
    baseline: Array,
    window: Array,
    means: Array,
    distances: Array,
    state: Array,
    scores: Array,
    contributions: Array,
) -> None:
    count = int(state[0])
    calm = int(state[1])
    flagged = state[2] > 0
    peak = state[3]
    size = rows.shape[1]
    views = np.empty((3, size))
    sigmas = np.empty((3, size))
    for index in range(len(rows)):
        row = window[count % WINDOW]
        complete = True
        for channel in range(size):
            row[channel] = rows[index, channel]
            if math.isnan(row[channel]):
                row[channel] = _expected(rows[index], baseline, filler, channel)
                complete = False
        for channel in range(size):
            mean = window[:, channel].sum() / WINDOW
            views[0, channel] = mean - baseline[channel]
            views[1, channel] = mean
            views[2, channel] = row[channel] - baseline[channel] if complete else 0.0
        distance = 0.0
        worst = 0
        for view in range(3):
            farthest = _disagreement(views[view], of_rows if view == 2 else of_means, sigmas[view]) / limits[view]
            if farthest > distance:
                distance = farthest
                worst = view
        distances[count % LAG] = distance
        peak = max(peak * PEAK_KEPT, distances.min())
        scores[index] = distance / max(STILL_ON if flagged else 1.0, RECOVERED * peak)
        flagged = scores[index] >= 1
        calm = 0 if flagged else calm + 1
        for channel in range(size):
            if flagged:
                moved = abs(views[worst, channel]) / (np.abs(views[worst]).max() or 1.0)
                contributions[index, channel] = sigmas[worst, channel] ** 2 * (1 + OWN_MOVE * moved)
            if calm > LAG:
                baseline[channel] += FOLLOW * (means[count % LAG, channel] - baseline[channel])
            means[count % LAG, channel] = views[1, channel]
        count += 1
    state[0] = count
    state[1] = calm
    state[2] = flagged
    state[3] = peak


@helper
def _expected(row: Array, baseline: Array, filler: Array, channel: int) -> float:
    expected = baseline[channel]
    for other in range(len(row)):
        if not math.isnan(row[other]):
            expected += (row[other] - baseline[other]) * filler[other, channel]
    return float(expected)


@helper
def _disagreement(deviation: Array, precision: Array, sigmas: Array) -> float:
    """Set how far each channel is from what the others make of it, and return the most."""
    most = 0.0
    for channel in range(len(deviation)):
        total = 0.0
        for other in range(len(deviation)):
            total += precision[channel, other] * deviation[other]
        sigmas[channel] = abs(total) / math.sqrt(precision[channel, channel])
        most = max(most, sigmas[channel])
    return most
