"""The report on a forecast."""

import numpy as np

from sensieve.alerts.reasons import band_text
from sensieve.core.arrays import Array, join_rows
from sensieve.evaluation.series import Forecast, Series
from sensieve.report.page import ANOMALOUS, NORMAL, POINT, Item, Page, Table, page_times, series_of

MOST_POINTS = 500_000
MOST_ITEMS = 5000


def forecast_page(title: str, subtitle: str, history: Series, parts: list[Forecast], errors: Table | None) -> Page:
    """Return a page that plots the forecasts, and lists the readings that fell outside their intervals.

    `parts` are the forecasts one step ahead, past the end, or both. Before them stands the history that was only
    learned.
    """
    first_forecast_time = parts[0].times[0]
    learned_count = int(np.searchsorted(history.times, first_forecast_time))
    blank = np.full(learned_count, np.nan)
    learned = Forecast(
        times=history.times[:learned_count],
        actual=history.values[:learned_count],
        expected=blank,
        lower=blank,
        upper=blank,
    )
    points = join_rows([_points(part) for part in (learned, *parts)])
    outside = points[points["mark"] == ANOMALOUS]

    future_count = int(np.count_nonzero(points["time"] > history.times[-1]))
    figures = {
        "readings learned first": learned_count,
        "forecast a step ahead": len(points) - learned_count - future_count,
        "outside the interval": len(outside),
        "steps past the end": future_count,
    }
    return Page(
        title=title,
        subtitle=subtitle,
        zone=history.zone.key,
        tiles=[(label, f"{count:,}") for label, count in figures.items()],
        tables=[errors] if errors else [],
        series=[series_of(history.name, points, history.zone, MOST_POINTS)],
        items=_items(outside, history),
        forecast=True,
    )


def _points(forecast: Forecast) -> Array:
    """Return a forecast as POINT rows. A value on the edge of its interval scores 1."""
    points = np.zeros(len(forecast.times), POINT)
    points["time"] = forecast.times
    points["value"] = forecast.actual
    points["expected"] = forecast.expected
    points["lower"] = forecast.lower
    points["upper"] = forecast.upper

    error = forecast.actual - forecast.expected
    edge = np.where(error > 0, forecast.upper, forecast.lower)
    with np.errstate(divide="ignore", invalid="ignore"):
        points["score"] = np.abs(error / (edge - forecast.expected))
    is_outside = (forecast.actual < forecast.lower) | (forecast.actual > forecast.upper)
    points["mark"] = np.where(is_outside, ANOMALOUS, NORMAL)
    return points


def _items(outside: Array, history: Series) -> list[Item]:
    """Return a row of the list for each of the worst points outside their intervals."""
    worst = outside[np.argsort(-outside["score"])[:MOST_ITEMS]]
    times = page_times(worst["time"], history.zone).tolist()
    return [
        Item(
            subject=history.name,
            series=0,
            kind="above" if point["value"] > point["upper"] else "below",
            style="warning",
            start=time,
            raised=time,
            end=time,
            score=float(point["score"]),
            reason=f"Outside the 95% interval: {band_text(point['value'], point['lower'], point['upper'])}.",
        )
        for point, time in zip(worst, times, strict=True)
    ]
