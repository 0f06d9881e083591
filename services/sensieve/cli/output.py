"""Printing: tables and alerts for people on a terminal, and JSON Lines for programs."""

import sys
from collections.abc import Sequence

import msgspec
import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sensieve.alerts.reasons import band_text
from sensieve.core.text import counted, printable
from sensieve.core.times import format_duration, from_rfc3339
from sensieve.diagnostics.explanation import Flag
from sensieve.engines.in_process import InProcessEngine
from sensieve.protocol.records import Alert

WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun"  # the heading of a `sketch`: four characters for each day
BARS = "▁▂▃▄▅▆▇█"
HOURS_PER_BAR = 6
WIDEST_COLUMN = 32  # characters, in every column but the last
_COLOURS = {"critical": "bold red", "warning": "yellow", "resolved": "green"}


def plain(text: str, style: str = "") -> Text:
    """Return users' text in a form that neither the terminal nor rich's markup will act on."""
    return Text(printable(text), style)


def print_table(headers: Sequence[str], rows: Sequence[Sequence[str | Text]], title: str = "") -> None:
    """Print a table as wide as the terminal. The last column wraps; the others keep their width."""
    heading = plain(title, "bold") if title else None
    table = Table(box=None, pad_edge=False, title=heading, title_justify="left", expand=True)
    *narrow_headers, last_header = headers
    for header in narrow_headers:
        table.add_column(plain(header), overflow="fold", max_width=WIDEST_COLUMN)
    table.add_column(plain(last_header), ratio=1, overflow="fold")

    for row in rows:
        cells = [plain(cell) if isinstance(cell, str) else cell for cell in row]
        table.add_row(*cells)
    Console().print(table)


def print_json(items: Sequence[object]) -> None:
    """Print each item as a line of JSON."""
    sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(items))


def print_incidents(alerts: Sequence[Alert], title: str = "") -> None:
    """Print a row for each incident, from its latest message. With no alerts, print nothing."""
    latest = {alert.id: alert for alert in alerts}
    rows: list[list[str | Text]] = [
        [
            short_time(alert.raised_at),
            _subject(alert),
            plain(alert.severity, _COLOURS[alert.severity]),
            _duration(alert),
            alert.reason,
        ]
        for alert in latest.values()
    ]
    if rows:
        print_table(["raised (UTC)", "sensor", "severity", "lasted", "reason"], rows, title)


def print_message(console: Console, alert: Alert) -> None:
    """Print one message of a stream of alerts, on one line."""
    is_firing = alert.status == "firing"
    label = alert.severity if is_firing else "resolved"
    when = short_time(alert.ended_at or alert.raised_at)
    what = alert.reason if is_firing or alert.kind == "shift" else f"Lasted: {_duration(alert)}."
    console.print(
        plain(when),
        plain(f"{label:8}", _COLOURS[label]),
        plain(_subject(alert), "bold"),
        plain(what),
        sep="  ",
    )


def flag_rows(flags: Sequence[Flag]) -> list[list[str]]:
    """Return a table row for each flag: when it was, its verdict, and why."""
    rows = []
    for flag in flags:
        band = band_text(flag.value, flag.lower, flag.upper)
        scores = f"Score {flag.content_score:.2f} alone, {flag.score:.2f} in context."
        rows.append([short_time(flag.time), flag.verdict, f"{band}; {flag.why}. {scores}"])
    return rows


def sketch(week: Sequence[float]) -> str:
    """Draw a week of hourly levels from 0 to 1 as bars, to stand under WEEKDAYS.

    >>> sketch(([0.0] * 6 + [1.0] * 12 + [0.5] * 6) * 7)
    '▁██▅▁██▅▁██▅▁██▅▁██▅▁██▅▁██▅'
    """
    levels = np.reshape(week, (-1, HOURS_PER_BAR)).mean(axis=1)
    heights = np.clip(levels * len(BARS), 0, len(BARS) - 1)
    return "".join(BARS[int(height)] for height in heights)


def short_time(stamp: str) -> str:
    """Shorten an RFC 3339 stamp for a table: no zone, no fraction, and no seconds if they are zero.

    >>> short_time("2026-01-05T09:00:00Z"), short_time("2026-01-05T09:00:30.5Z")
    ('2026-01-05 09:00', '2026-01-05 09:00:30')
    """
    to_the_second = stamp[: len("2026-01-05T09:00:00")]
    return to_the_second.replace("T", " ").removesuffix(":00")


def summary(engine: InProcessEngine) -> str:
    """Return one line that counts the readings, the flags and the incidents of a run."""
    counts = engine.counts
    text = (
        f"{counted(counts['readings'], 'reading')} of {_judged_text(engine)}: "
        f"{counts['flags']:,} flagged, {counts['cleared']:,} cleared and {counts['raised']:,} raised by context, "
        f"{counted(counts['incidents'], 'incident')}."
    )
    if engine.skipped:
        causes = ", ".join(f"{count:,} {cause}" for cause, count in engine.skipped.items())
        text += f" Skipped: {causes}."
    warming_up = engine.content.sensors.warming_up()
    if warming_up:
        text += f" Never scored, being still in warm-up: {counted(warming_up, 'sensor')}."
    return text


def _judged_text(engine: InProcessEngine) -> str:
    """Return what was judged, such as "3 sensors and 1 machine"."""
    sensors = engine.content.sensors
    machines = sensors.machines.by_name
    machines_in_table = machines.keys() & sensors.table.row_of  # a machine has a row as a sensor does
    sensor_count = len(sensors.table) - len(machines_in_table)

    parts = []
    if sensor_count:
        parts.append(counted(sensor_count, "sensor"))
    if machines:
        parts.append(counted(len(machines), "machine"))
    return " and ".join(parts) or "0 sensors"


def _subject(alert: Alert) -> str:
    return alert.sensor_id or f"fleet {alert.fleet}"


def _duration(alert: Alert) -> str:
    if alert.ended_at is None:
        return "open"
    length = from_rfc3339(alert.ended_at) - from_rfc3339(alert.started_at)
    return format_duration(length) if length else "once"
