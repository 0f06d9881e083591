"""Forecasts of one series by each model. Every forecast is made from the rows before it alone."""

from abc import ABC, abstractmethod
from itertools import pairwise

import msgspec
import numpy as np

from sensieve import detectors
from sensieve.config import Config
from sensieve.config.settings import Rule
from sensieve.content.stage import ContentStage
from sensieve.core.arrays import Array
from sensieve.core.times import HOUR
from sensieve.detectors.forecasts.gpr import Gpr
from sensieve.detectors.forecasts.svr import Svr
from sensieve.detectors.forecasts.turbine import PowerCurve
from sensieve.evaluation.series import Forecast, Series
from sensieve.forecasting import gpr, intervals, svr
from sensieve.protocol.records import Batch, Context
from sensieve.protocol.scored import as_sent

FEWEST_ERRORS = 20  # behind an interval

# The intervals past the end come from trials: forecasts from earlier rows, their origins, whose errors are known.
MOST_TRIALS = 100
TRIAL_SHARE = 0.3  # of the rows, the latest, among which the origins lie
LONGEST_TRIAL = 400  # steps

COVARIATE_KEY = "x"  # under which a detector finds the series' covariate in each reading's context


class Forecaster(ABC):
    """One model, bound to one series. `forecaster` makes it, for `sensieve forecast` and the benchmarks.

    The caller must give it at least `fewest_rows` to learn from.
    """

    fewest_rows: int
    chosen = ""  # what the first fit of `one_step` came to, for people

    def __init__(self, series: Series) -> None:
        self.series = series

    @abstractmethod
    def one_step(self, train: int) -> Forecast:
        """Forecast each row after the first `train` rows, from all the rows before it."""

    @abstractmethod
    def ahead(self, steps: int) -> Forecast:
        """Forecast so many steps past the end of the series."""

    def _plan_trials(self, steps: int, earliest: int) -> tuple[Array, int]:
        """Return the origins of the trials for a horizon of `steps`, and how many steps each trial has."""
        count = len(self.series.values)
        latest_rows = max(int(TRIAL_SHARE * count), 2 * FEWEST_ERRORS)
        first = max(earliest, count - latest_rows)
        length = max(min(steps, LONGEST_TRIAL, (count - first) // 2), 1)
        origins = np.linspace(first, count - length, MOST_TRIALS).astype(np.int64)
        return np.unique(origins), length

    def _past_the_end(self, expected: Array, origins: Array, trials: Array) -> Forecast:
        """Give `expected` its interval. `trials` has a row of forecasts for each origin."""
        _, length = trials.shape
        actual = self.series.values[origins[:, None] + np.arange(length)]
        steps = len(expected)
        times = self.series.future(steps)
        reach = intervals.reaches_ahead(actual - trials, steps)
        return Forecast.around(times, np.full(steps, np.nan), expected, reach)


class _SupportVectors(Forecaster):
    """The model `svr`. It is fitted again as often as the detector would be."""

    fewest_rows = svr.FEWEST_ROWS

    def __init__(self, series: Series, settings: Svr) -> None:
        super().__init__(series)
        self._settings = settings

    def one_step(self, train: int) -> Forecast:
        values = self.series.values
        first_fit = self._fit(train)
        self.chosen = svr.describe(first_fit.model[0])

        trust = np.zeros(1, svr.TRUST)
        parts = []
        start = train
        while start < len(values):
            stop = min(start + self._settings.readings_to_next_fit(start), len(values))
            fit = first_fit if start == train else self._fit(start)
            parts.append(svr.one_step_forecasts(fit.model, trust, values, start, stop))
            start = stop
        expected = np.concatenate(parts)

        # The first fit's own errors give the first forecasts their intervals.
        errors = np.concatenate([first_fit.errors, values[train:] - expected])
        reach = intervals.reaches(errors)[len(first_fit.errors) :]
        return Forecast.around(self.series.times[train:], values[train:], expected, reach)

    def ahead(self, steps: int) -> Forecast:
        values = self.series.values
        count = len(values)
        origins, length = self._plan_trials(steps, earliest=svr.FEWEST_ROWS // 2)

        # The trials use a model that has seen none of their rows. Following it to the end sets `trust`.
        earlier_model = self._fit(origins[0]).model
        trust = np.zeros(1, svr.TRUST)
        svr.one_step_forecasts(earlier_model, trust, values, origins[0], count)
        trials = svr.paths(earlier_model, trust, values, origins, length)

        [expected] = svr.paths(self._fit(count).model, trust, values, np.array([count]), steps)
        return self._past_the_end(expected, origins, trials)

    def _fit(self, rows: int) -> svr.Fit:
        return svr.fit(self.series.values[:rows], self._settings.kind, by_trend=self._settings.by_trend)


class _GaussianProcess(Forecaster):
    """The model `gpr`. It gives its own intervals, so it needs no trials."""

    fewest_rows = gpr.FEWEST_ROWS

    def __init__(self, series: Series, settings: Gpr) -> None:
        super().__init__(series)
        self._settings = settings
        self._quantiles = gpr.quantiles(intervals.SIGMAS)

    def one_step(self, train: int) -> Forecast:
        times = self.series.times
        values = self.series.values
        parts = []
        next_fit = train
        for row in range(train, len(values)):
            if row == next_fit:
                model = self._fit(row)
                next_fit = row + self._settings.readings_to_next_fit(row)
                self.chosen = self.chosen or gpr.describe(model[0])
            parts.append(self._forecast(model, row, times[row : row + 1]))
        expected, lower, upper = np.concatenate(parts).T
        return Forecast(times[train:], values[train:], expected, lower, upper)

    def ahead(self, steps: int) -> Forecast:
        count = len(self.series.values)
        times = self.series.future(steps)
        expected, lower, upper = self._forecast(self._fit(count), count, times).T
        return Forecast(times, np.full(steps, np.nan), expected, lower, upper)

    def _fit(self, rows: int) -> Array:
        return gpr.fit(self.series.times[:rows], self.series.values[:rows], self._settings.optimiser)

    def _forecast(self, model: Array, rows: int, future: Array) -> Array:
        """From the first so many rows, return the expected value and its two bounds for each future time."""
        window = slice(max(rows - gpr.WINDOW, 0), rows)
        times = self.series.times[window]
        values = self.series.values[window]
        return gpr.forecast(model, times, values, future, self._quantiles[len(values)])


class _Expectation(Forecaster):
    """What any other detector expects. It runs in a content stage and learns from every row, as in a worker."""

    def __init__(self, series: Series, rule: Rule, config: Config) -> None:
        super().__init__(series)
        self._warmup = detectors.build(rule).least_warmup
        self.fewest_rows = self._warmup + FEWEST_ERRORS
        only_rule = msgspec.structs.replace(
            rule,
            match="*",
            cleanse=False,
            covariates=[COVARIATE_KEY],
            warmup=self._warmup,
            expire_after="99999w",
        )
        settings = msgspec.structs.replace(config.settings, sensors=[only_rule], machines=[], timezone=series.zone.key)
        self._config = Config(settings)
        self._batch = _as_batch(series)

    def one_step(self, train: int) -> Forecast:
        values = self.series.values
        readings = ContentStage(self._config).process(self._batch).readings
        expected = np.full(len(values), np.nan)
        expected[readings["position"]] = as_sent(readings, "expected")

        # Errors count from the first expectation, or from early enough that the first interval has some behind it.
        has_expectation = np.isfinite(expected)
        first_expectation = int(has_expectation.argmax()) or train
        first_error = min(first_expectation, train - FEWEST_ERRORS)

        # Where there is none, as for a meter that was just found or reset, the previous value stands in.
        expected = np.where(has_expectation, expected, np.roll(values, 1))
        errors = (values - expected)[first_error:]
        reach = intervals.reaches(errors)[train - first_error :]
        return Forecast.around(self.series.times[train:], values[train:], expected[train:], reach)

    def ahead(self, steps: int) -> Forecast:
        stage = ContentStage(self._config)
        count = len(self._batch)
        origins, length = self._plan_trials(steps, earliest=self._warmup + 1)

        # Feed the stage up to each origin in turn, and at last to the end, and ask what it expects from there.
        last_reading = None
        paths = []
        for start, stop in pairwise([0, *origins.tolist(), count]):
            readings = stage.process(self._batch[start:stop]).readings
            if len(readings):
                last_reading = readings[-1:]
            assert last_reading is not None
            times = self.series.times[stop : stop + length] if stop < count else self.series.future(steps)
            path = self._expected_path(stage, last_reading, times)
            paths.append(np.where(np.isfinite(path), path, self.series.values[stop - 1]))

        *trials, expected = paths
        return self._past_the_end(expected, origins, np.array(trials))

    def _expected_path(self, stage: ContentStage, last_reading: Array, times: Array) -> Array:
        """Return the values that the stage expects at these times, with nothing after its last reading."""
        path = stage.expect(self.series.name, last_reading, times)
        [register] = last_reading["register"]
        if np.isfinite(register):  # a cumulative meter, whose detector expects the usage per hour
            usage = path * np.diff(times, prepend=last_reading["time"]) / HOUR
            path = last_reading["register"] + np.cumsum(usage)
        return path


def _as_batch(series: Series) -> Batch:
    count = len(series.values)
    context: list[Context | None] | None = None
    if np.isfinite(series.covariate).any():
        context = [{COVARIATE_KEY: number} for number in series.covariate.tolist()]
    return Batch([series.name], np.zeros(count, np.intp), series.times, series.values, np.arange(count), context)


def forecaster(series: Series, rule: Rule, config: Config) -> Forecaster:
    """Return the forecaster for the rule's detector."""
    detector = detectors.build(rule)
    if isinstance(detector, Svr):
        return _SupportVectors(series, detector)
    if isinstance(detector, Gpr):
        return _GaussianProcess(series, detector)
    return _Expectation(series, rule, config)


def model_names() -> list[str]:
    """Return the detectors that can forecast: all but the power curve, which would need the future wind."""
    return [name for name in (*detectors.NAMES, *detectors.plugins.names()) if name != PowerCurve.name]
