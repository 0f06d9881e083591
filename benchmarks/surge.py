"""A whole campus multiplied by 1.4 for six hours, eight times in the year at different hours."""

from dataclasses import replace

from datasets import CAMPUS_ZONE, campus
from sensieve.config import Config
from sensieve.config.settings import ContextSection, Settings
from sensieve.core.times import DAY, HOUR, from_rfc3339
from sensieve.evaluation.events import Detection

LENGTH = 6 * HOUR


def measure(name, *, context):
    """Sensor alerts during the surges, those until a day after them, and the surges that had a fleet alert."""
    readings, _ = campus(name)
    starts = [readings.time[0] + (70 + 36 * n) * DAY + 3 * n * HOUR for n in range(8)]
    values = readings.value.copy()
    for start in starts:
        values[(readings.time >= start) & (readings.time < start + LENGTH)] *= 1.4
    config = Config(Settings(timezone=CAMPUS_ZONE, context=ContextSection(enabled=context)))
    alerts = Detection.of(replace(readings, value=values), config).alerts
    firing = [(from_rfc3339(alert.raised_at), alert.kind == "fleet") for alert in alerts if alert.status == "firing"]

    def counts(length, of_fleet):
        return [sum(start <= time < start + length and kind == of_fleet for time, kind in firing) for start in starts]

    return sum(counts(LENGTH, False)), sum(counts(LENGTH + DAY, False)), sum(map(bool, counts(LENGTH, True)))


if __name__ == "__main__":
    print(
        "| campus | sensor alerts during | with the day after | surges with a fleet alert |\n| --- | --- | --- | --- |"
    )
    for name in "campus_a", "campus_b":
        alone, both = measure(name, context=False), measure(name, context=True)
        cells = [f"{a} to {b} (−{1 - b / a:.1%})" for a, b in zip(alone[:2], both[:2], strict=True)]
        print(f"| {name} | {' | '.join(cells)} | {both[2]} of 8 |")
