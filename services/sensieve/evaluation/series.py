"""One sensor's readings as a series, and forecasts of it."""

from dataclasses import dataclass
from zoneinfo import ZoneInfo

import numpy as np

from sensieve.core.arrays import Array
from sensieve.core.errors import InputError
from sensieve.core.times import DAY, LATEST, WEEK, from_local, to_local
from sensieve.forecasting import intervals
from sensieve.forecasting.power_curve import Curve

CADENCE_READINGS = 1000  # the latest, from which the cadence is found
MONTH = 30.44 * DAY  # on average
MONTH_TOLERANCE = 2.5 * DAY  # February is 2.44 days short of the average
CALENDAR_MARGIN = 1.1  # a step by the calendar may be longer than the cadence


@dataclass(frozen=True)
class Series:
    """The readings of one sensor that have a value, with one reading at each time."""

    name: str
    times: Array  # rising
    values: Array  # finite
    covariate: Array  # NaN where there is none
    zone: ZoneInfo

    def future(self, steps: int) -> Array:
        """Return the times of the next readings. Days, months and years go by the calendar.

        >>> from sensieve.core.times import from_rfc3339, rfc3339
        >>> month_ends = np.array([from_rfc3339("2025-12-31T00:00Z"), from_rfc3339("2026-01-31T00:00Z")])
        >>> series = Series("bill", month_ends, np.ones(2), np.ones(2), ZoneInfo("UTC"))
        >>> [rfc3339(time) for time in series.future(2)]
        ['2026-02-28T00:00:00Z', '2026-03-31T00:00:00Z']
        """
        cadence = int(np.median(np.diff(self.times[-CADENCE_READINGS:])))
        if int(self.times[-1]) + steps * cadence * CALENDAR_MARGIN > LATEST:
            raise InputError(f"{steps:,} steps would pass the year 9999", fix="lower --horizon")

        ahead = np.arange(1, steps + 1)
        last_local = to_local(self.times[-1:], self.zone)
        months = _months_in(cadence)
        if months:
            return from_local(_months_later(last_local, months * ahead), self.zone)
        if cadence % DAY == 0:
            return from_local(last_local + cadence * ahead, self.zone)
        return np.asarray(self.times[-1] + cadence * ahead)


def _months_in(cadence: int) -> int:
    """Return the number of calendar months that a cadence stands for, or 0. Whole weeks are not months."""
    months = round(cadence / MONTH)
    is_near = abs(cadence - months * MONTH) < MONTH_TOLERANCE
    return months if is_near and cadence % WEEK != 0 else 0


def _months_later(local: Array, months: Array) -> Array:
    """Return a local time, moved on by each of these numbers of months.

    The last day of a month stays the last day. Any other keeps its number, unless the month is too short for that.
    """
    month = local.astype("datetime64[us]").astype("datetime64[M]")
    since_start = local - _start_of(month)
    until_end = _start_of(month + 1) - local
    starts = _start_of(month + months)
    ends = _start_of(month + months + 1)

    same_day = starts + since_start
    last_day = ends - DAY + local % DAY
    is_last_day = until_end <= DAY
    return np.asarray(np.where(is_last_day, ends - until_end, np.minimum(same_day, last_day)))


def _start_of(months: Array) -> Array:
    return months.astype("datetime64[us]").astype(np.int64)


@dataclass(frozen=True)
class Forecast:
    """What a model expected at some times, with a 95% interval from `lower` to `upper`."""

    times: Array
    actual: Array  # NaN in the future
    expected: Array
    lower: Array
    upper: Array

    @classmethod
    def around(cls, times: Array, actual: Array, expected: Array, reach: Array) -> "Forecast":
        """Return a forecast whose interval reaches equally far on both sides."""
        return cls(times, actual, expected, lower=expected - reach, upper=expected + reach)

    def not_below(self, floor: float | Array) -> "Forecast":
        """Return this forecast with every expectation and bound raised to at least `floor`."""
        expected, lower, upper = np.maximum([self.expected, self.lower, self.upper], floor)
        return Forecast(self.times, self.actual, expected, lower, upper)

    def as_power(self, curve: Curve, measured: Array | None) -> "Forecast":
        """Turn a forecast of wind into one of a turbine's power.

        Against `measured` power, the interval also allows for the turbine's scatter about its curve. Without it, the
        actual power is the curve's at the actual wind.
        """
        expected = curve.power(self.expected)
        least, most = curve.power_range(self.lower, self.upper)
        if measured is None:
            actual = curve.power(self.actual)
            scatter = np.zeros(len(expected))
        else:
            actual = measured
            scatter = intervals.SIGMAS * np.interp(self.expected, curve.speeds, curve.spreads)
        lower = expected - np.hypot(expected - least, scatter)
        upper = expected + np.hypot(most - expected, scatter)
        return Forecast(self.times, actual, expected, np.maximum(lower, 0.0), upper)
