"""The report on a forecast."""

import numpy as np

from sensieve.alerts.reasons import band_text
from sensieve.core.arrays import Array, join_rows
from sensieve.evaluation.forecasts import Forecast, Series
from sensieve.report.page import ANOMALOUS, POINT, Item, Page, Table, clock, series_of

MOST_POINTS = 500_000
MOST_ITEMS = 5000


def forecast_page(title: str, subtitle: str, history: Series, parts: list[Forecast], errors: Table | None) -> Page:
    """`parts` are one step ahead, past the end, or both. Before them stands the history that was only learned."""
    learned = int(np.searchsorted(history.times, parts[0].times[0]))
    blank = np.full(learned, np.nan)
    points = join_rows(
        [
            _points(each)
            for each in (Forecast(history.times[:learned], history.values[:learned], blank, blank, blank), *parts)
        ]
    )
    outside = points[points["mark"] == ANOMALOUS]
    worst = outside[np.argsort(-outside["score"])[:MOST_ITEMS]]
    items = [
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
        for point, time in zip(worst, clock(worst["time"], history.zone).tolist(), strict=True)
    ]
    future = sum(len(each.times) for each in parts if each.times[0] > history.times[-1])
    figures = {
        "readings learned first": learned,
        "forecast a step ahead": len(points) - learned - future,
        "outside the interval": len(outside),
        "steps past the end": future,
    }
    return Page(
        title=title,
        subtitle=subtitle,
        zone=history.zone.key,
        tiles=[(name, f"{count:,}") for name, count in figures.items()],
        tables=[errors] if errors else [],
        series=[series_of(history.name, points, history.zone, MOST_POINTS)],
        items=items,
        forecast=True,
    )


def _points(forecast: Forecast) -> Array:
    points = np.zeros(len(forecast.times), POINT)
    error = forecast.actual - forecast.expected
    points["time"] = forecast.times
    points["value"] = forecast.actual
    points["expected"] = forecast.expected
    points["lower"] = forecast.lower
    points["upper"] = forecast.upper
    with np.errstate(divide="ignore", invalid="ignore"):
        points["score"] = np.abs(error / (np.where(error > 0, forecast.upper, forecast.lower) - forecast.expected))
    points["mark"] = ANOMALOUS * ((forecast.actual < forecast.lower) | (forecast.actual > forecast.upper))
    return points
