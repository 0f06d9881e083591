"""Forecasts of one series by each model, each made from the rows before it alone."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from itertools import pairwise
from zoneinfo import ZoneInfo

import msgspec
import numpy as np

from sensieve import detectors
from sensieve.config import Config
from sensieve.config.settings import Rule
from sensieve.content.stage import ContentStage
from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.times import DAY, HOUR, LATEST, from_local, to_local
from sensieve.detectors.forecasts.gpr import Gpr
from sensieve.detectors.forecasts.svr import Svr
from sensieve.detectors.forecasts.turbine import PowerCurve
from sensieve.forecasting import gpr, intervals, svr
from sensieve.forecasting.power_curve import Curve
from sensieve.protocol.records import Batch, Context
from sensieve.protocol.scored import as_sent

TRIED_ORIGINS, TRIED_SHARE = 100, 0.3  # of the latest rows, from which forecasts are tried for a horizon's interval
FEWEST_ERRORS = 20  # behind an interval
LONGEST_TRIED = 400  # steps
MONTH = 30.44 * DAY


@dataclass(frozen=True)
class Series:
    name: str
    times: Array  # rising
    values: Array  # finite
    covariate: Array  # NaN where there is none
    zone: ZoneInfo

    def future(self, steps: int) -> Array:
        """The next times. Days, months and years go by the calendar."""
        cadence = int(np.median(np.diff(self.times[-1000:])))
        ahead = np.arange(1, steps + 1)
        if int(self.times[-1]) + steps * cadence * 1.1 > LATEST:
            raise InputError(f"{steps:,} steps would pass the year 9999; lower --horizon")
        last = to_local(self.times[-1:], self.zone)
        if (months := round(cadence / MONTH)) and abs(cadence - months * MONTH) < 2.5 * DAY and cadence % (7 * DAY):
            month = last.astype("M8[us]").astype("M8[M]")
            start, end, starts, ends = (
                (month + n).astype("M8[us]").astype(np.int64) for n in (0, 1, months * ahead, months * ahead + 1)
            )
            at_end = end - last <= DAY
            return from_local(
                np.where(at_end, ends - (end - last), np.minimum(starts + last - start, ends - DAY + last % DAY)),
                self.zone,
            )
        if cadence % DAY == 0:
            return from_local(last + cadence * ahead, self.zone)
        return np.asarray(self.times[-1] + cadence * ahead)


@dataclass(frozen=True)
class Forecast:
    times: Array
    actual: Array  # NaN in the future
    expected: Array
    lower: Array
    upper: Array

    @classmethod
    def around(cls, times: Array, actual: Array, expected: Array, reach: Array) -> "Forecast":
        return cls(times, actual, expected, expected - reach, expected + reach)

    def not_below(self, floor: float | Array) -> "Forecast":
        return Forecast(self.times, self.actual, *np.maximum([self.expected, self.lower, self.upper], floor))

    def as_power(self, curve: Curve, measured: Array | None) -> "Forecast":
        """Against `measured` power, the interval also allows for the turbine's scatter about its curve."""
        expected, (least, most) = curve.power(self.expected), curve.between(self.lower, self.upper)
        scatter = 0.0 if measured is None else intervals.SIGMAS * np.interp(self.expected, curve.speeds, curve.spreads)
        lower = expected - np.hypot(expected - least, scatter)
        upper = expected + np.hypot(most - expected, scatter)
        actual = curve.power(self.actual) if measured is None else measured
        return Forecast(self.times, actual, expected, np.maximum(lower, 0.0), upper)


class Forecaster(ABC):
    fewest_rows: int
    chosen = ""  # what the first fit came to, for people

    def __init__(self, series: Series) -> None:
        self.series = series

    @abstractmethod
    def one_step(self, train: int) -> Forecast:
        """Of each row after the first so many."""

    @abstractmethod
    def ahead(self, steps: int) -> Forecast:
        """Past the end."""

    def _tried(self, steps: int, earliest: int) -> tuple[Array, int]:
        """Where to try forecasts from, and of how many steps, so that their errors give the intervals."""
        count = len(self.series.values)
        first = max(earliest, count - max(int(TRIED_SHARE * count), 2 * FEWEST_ERRORS))
        steps = max(min(steps, LONGEST_TRIED, (count - first) // 2), 1)
        return np.unique(np.linspace(first, count - steps, TRIED_ORIGINS).astype(np.int64)), steps

    def _past_the_end(self, expected: Array, origins: Array, tried: Array) -> Forecast:
        errors = self.series.values[origins[:, None] + np.arange(tried.shape[1])] - tried
        steps = len(expected)
        return Forecast.around(
            self.series.future(steps), np.full(steps, np.nan), expected, intervals.reaches_ahead(errors, steps)
        )


class _SupportVectors(Forecaster):
    fewest_rows = svr.FEWEST_ROWS

    def __init__(self, series: Series, settings: Svr) -> None:
        super().__init__(series)
        self._settings = settings

    def one_step(self, train: int) -> Forecast:
        values = self.series.values
        parts = []
        fits = [train]
        while fits[-1] < len(values):
            fits.append(min(fits[-1] + self._settings.interval(fits[-1]), len(values)))
        first = self._fit(train)
        trust = np.zeros(1, svr.TRUST)
        for start, stop in pairwise(fits):
            model = (first if start == train else self._fit(start)).model
            parts.append(svr.follow(model, trust, values, start, stop))
        expected = np.concatenate(parts)
        self.chosen = svr.describe(first.model[0])
        reach = intervals.reaches(np.r_[first.errors, values[train:] - expected])[len(first.errors) :]
        return Forecast.around(self.series.times[train:], values[train:], expected, reach)

    def ahead(self, steps: int) -> Forecast:
        values, (origins, length) = self.series.values, self._tried(steps, svr.FEWEST_ROWS // 2)
        earlier = self._fit(origins[0]).model
        trust = np.zeros(1, svr.TRUST)
        svr.follow(earlier, trust, values, origins[0], len(values))
        tried = svr.paths(earlier, trust, values, origins, length)
        expected = svr.paths(self._fit(len(values)).model, trust, values, np.array([len(values)]), steps)[0]
        return self._past_the_end(expected, origins, tried)

    def _fit(self, rows: int) -> svr.Fit:
        return svr.fit(self.series.values[:rows], self._settings.kind, by_trend=self._settings.by_trend)


class _GaussianProcess(Forecaster):
    fewest_rows = gpr.FEWEST_ROWS

    def __init__(self, series: Series, settings: Gpr) -> None:
        super().__init__(series)
        self._settings, self._quantiles = settings, gpr.quantiles(intervals.SIGMAS)

    def one_step(self, train: int) -> Forecast:
        times = self.series.times
        values = self.series.values
        rows = []
        due = train
        for row in range(train, len(values)):
            if row == due:
                model = self._fit(row)
                due = row + self._settings.interval(row)
                self.chosen = self.chosen or gpr.describe(model[0])
            rows.append(self._forecast(model, row, times[row : row + 1]))
        return Forecast(times[train:], values[train:], *np.concatenate(rows).T)

    def ahead(self, steps: int) -> Forecast:
        count = len(self.series.values)
        times = self.series.future(steps)
        return Forecast(times, np.full(steps, np.nan), *self._forecast(self._fit(count), count, times).T)

    def _fit(self, rows: int) -> Array:
        return gpr.fit(self.series.times[:rows], self.series.values[:rows], self._settings.optimiser)

    def _forecast(self, model: Array, rows: int, future: Array) -> Array:
        times, values = (each[:rows][-gpr.WINDOW :] for each in (self.series.times, self.series.values))
        return gpr.forecast(model, times, values, future, self._quantiles[len(values)])


class _Expectation(Forecaster):
    """What any other detector expects. It learns from every row, as it would in a worker."""

    def __init__(self, series: Series, rule: Rule, config: Config) -> None:
        super().__init__(series)
        detector = detectors.build(rule)
        rule = msgspec.structs.replace(
            rule, match="*", cleanse=False, covariates=["x"], warmup=detector.least_warmup, expire_after="99999w"
        )
        self._config = Config(
            msgspec.structs.replace(config.settings, sensors=[rule], machines=[], timezone=series.zone.key)
        )
        self.fewest_rows = detector.least_warmup + FEWEST_ERRORS
        count = len(series.values)
        known = series.covariate.tolist()
        context: list[Context | None] | None = [{"x": each} for each in known] if np.isfinite(known).any() else None
        self._batch = Batch(
            [series.name], np.zeros(count, np.intp), series.times, series.values, np.arange(count), context
        )

    def one_step(self, train: int) -> Forecast:
        values = self.series.values
        readings = ContentStage(self._config).process(self._batch).readings
        expected = np.full(len(values), np.nan)
        expected[readings["position"]] = as_sent(readings, "expected")
        began = min(int(np.isfinite(expected).argmax()) or train, train - FEWEST_ERRORS)
        expected = np.where(np.isfinite(expected), expected, np.roll(values, 1))  # a meter that was just found or reset
        reach = intervals.reaches((values - expected)[began:])[train - began :]
        return Forecast.around(self.series.times[train:], values[train:], expected[train:], reach)

    def ahead(self, steps: int) -> Forecast:
        stage, (origins, length) = ContentStage(self._config), self._tried(steps, self.fewest_rows - FEWEST_ERRORS + 1)
        last = None
        paths = []
        for start, stop in pairwise([0, *origins.tolist(), count := len(self._batch)]):
            readings = stage.process(self._batch[start:stop]).readings
            last = readings[-1:] if len(readings) else last
            assert last is not None
            times = self.series.times[stop : stop + length] if stop < count else self.series.future(steps)
            path = stage.expect(self.series.name, last, times)
            if np.isfinite(last["register"][0]):  # it expects the usage per hour
                path = last["register"] + np.cumsum(path * np.diff(times, prepend=last["time"]) / HOUR)
            paths.append(np.where(np.isfinite(path), path, self.series.values[stop - 1]))
        return self._past_the_end(paths[-1], origins, np.array(paths[:-1]))


def forecaster(series: Series, rule: Rule, config: Config) -> Forecaster:
    detector = detectors.build(rule)
    if isinstance(detector, Svr):
        return _SupportVectors(series, detector)
    if isinstance(detector, Gpr):
        return _GaussianProcess(series, detector)
    return _Expectation(series, rule, config)


def model_names() -> list[str]:
    return [name for name in (*detectors.NAMES, *detectors.plugins.names()) if name != PowerCurve.name]
