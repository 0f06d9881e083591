"""River's detectors, as a Python user would set them up.

They raise no alerts, so each score is a detection unless a higher one came in the 50 rows before it.
Without that rest they would be charged for every row of an anomaly, where Sensieve is charged once.
"""

import numpy as np
from river import anomaly, preprocessing, time_series

from sensieve.core.times import DAY

REST = 50


def gaussian_scores(values):
    """In standard deviations: River's own probability reaches 1.0 at about eight, and then ranks nothing."""
    model = anomaly.GaussianScorer()
    for value in values:
        known = model.gaussian
        yield abs(value - known.mu) / known.sigma if known.n_samples > model.grace_period and known.sigma else 0.0
        model.learn_one(None, value)


def holt_winters_errors(values, season):
    model = time_series.HoltWinters(alpha=0.1, beta=0.0001, gamma=0.2, seasonality=season)
    for count, value in enumerate(values):
        yield value - model.forecast(1)[0] if count > season else 0.0
        model.learn_one(value)


def weekly_scores(hourly):
    return gaussian_scores(holt_winters_errors(hourly, 168))


def half_space_scores(values):
    model = preprocessing.MinMaxScaler() | anomaly.HalfSpaceTrees(seed=0)
    for value in values:
        yield model.score_one({"value": value})
        model.learn_one({"value": value})


def _detections(scores):
    scores = np.nan_to_num(np.fromiter(scores, float))
    before = np.lib.stride_tricks.sliding_window_view(np.r_[np.zeros(REST), scores[:-1]], REST).max(axis=1)
    return [(row, scores[row]) for row in np.flatnonzero(scores > before).tolist()]


def _daily(readings):
    season = max(2, round(DAY / np.median(np.diff(readings.time))))
    return gaussian_scores(holt_winters_errors(readings.value.tolist(), season))


NAB = {
    "River GaussianScorer": lambda readings: _detections(gaussian_scores(readings.value.tolist())),
    "River Holt-Winters, daily, with a Gaussian": lambda readings: _detections(_daily(readings)),
    "River HalfSpaceTrees": lambda readings: _detections(half_space_scores(readings.value.tolist())),
}
