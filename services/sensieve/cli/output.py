"""Alerts for people on a terminal, and for programs elsewhere."""

import sys
from collections.abc import Sequence

import msgspec
import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from sensieve import detectors
from sensieve.alerts.reasons import band_text
from sensieve.config import Config
from sensieve.core.text import counted, printable
from sensieve.core.times import format_duration, from_rfc3339
from sensieve.detectors.forecasts.turbine import PowerCurve
from sensieve.diagnostics.explanation import Flag
from sensieve.engines.in_process import InProcessEngine
from sensieve.protocol.records import Alert

WEEKDAYS = "Mon Tue Wed Thu Fri Sat Sun"
BARS = "▁▂▃▄▅▆▇█"
HOURS_PER_BAR = 6
MOST_WARNINGS = 10
_COLOURS = {"critical": "bold red", "warning": "yellow", "resolved": "green"}


def plain(text: str, style: str = "") -> Text:
    """Users' text, safe from the terminal and from rich's markup."""
    return Text(printable(text), style)


def print_table(headers: Sequence[str], rows: Sequence[Sequence[str | Text]], title: str = "") -> None:
    """The last column wraps; the others keep their width."""
    table = Table(box=None, pad_edge=False, title=plain(title, "bold") if title else None, title_justify="left")
    for header in headers[:-1]:
        table.add_column(plain(header), overflow="fold", max_width=32)
    table.add_column(plain(headers[-1]), ratio=1, overflow="fold")
    table.expand = True
    for row in rows:
        table.add_row(*(plain(cell) if isinstance(cell, str) else cell for cell in row))
    Console().print(table)


def print_incidents(alerts: Sequence[Alert], title: str = "") -> None:
    """One row per incident, from its latest message."""
    rows: list[list[str | Text]] = [
        [
            short_time(alert.raised_at),
            _subject(alert),
            plain(alert.severity, _COLOURS[alert.severity]),
            _length(alert),
            alert.reason,
        ]
        for alert in {alert.id: alert for alert in alerts}.values()
    ]
    if rows:
        print_table(["raised (UTC)", "sensor", "severity", "lasted", "reason"], rows, title)


def print_message(console: Console, alert: Alert) -> None:
    """One line per message, for a stream."""
    label = alert.severity if alert.status == "firing" else "resolved"
    when = short_time(alert.ended_at or alert.raised_at)
    what = alert.reason if alert.status == "firing" or alert.kind == "shift" else f"Lasted: {_length(alert)}."
    console.print(
        plain(when), plain(f"{label:8}", _COLOURS[label]), plain(_subject(alert), "bold"), plain(what), sep="  "
    )


def flag_rows(flags: Sequence[Flag]) -> list[list[str]]:
    return [
        [
            short_time(flag.time),
            flag.verdict,
            f"{band_text(flag.value, flag.lower, flag.upper)}; {flag.why}. "
            f"Score {flag.content_score:.2f} alone, {flag.score:.2f} in context.",
        ]
        for flag in flags
    ]


def sketch(week: Sequence[float]) -> str:
    """A week of levels from 0 to 1 as bars, to go with WEEKDAYS."""
    levels = np.reshape(week, (-1, HOURS_PER_BAR)).mean(axis=1)
    return "".join(BARS[int(np.clip(level * len(BARS), 0, len(BARS) - 1))] for level in levels)


def print_json(items: Sequence[object]) -> None:
    sys.stdout.buffer.write(msgspec.json.Encoder().encode_lines(items))


def _subject(alert: Alert) -> str:
    return alert.sensor_id or f"fleet {alert.fleet}"


def _length(alert: Alert) -> str:
    if alert.ended_at is None:
        return "open"
    length = from_rfc3339(alert.ended_at) - from_rfc3339(alert.started_at)
    return format_duration(length) if length else "once"


def short_time(stamp: str) -> str:
    return stamp[:19].replace("T", " ").removesuffix(":00")


def summary(pipeline: InProcessEngine) -> str:
    counts = pipeline.counts
    sensors = pipeline.content.sensors
    machines = sensors.machines.by_name
    subjects = [
        (len(sensors.table) - len(machines.keys() & sensors.table.row_of), "sensor"),
        (len(machines), "machine"),
    ]
    of = " and ".join(counted(*pair) for pair in subjects if pair[0]) or "0 sensors"
    text = (
        f"{counted(counts['readings'], 'reading')} of {of}: "
        f"{counts['flags']:,} flagged, {counts['cleared']:,} cleared and {counts['raised']:,} raised by context, "
        f"{counted(counts['incidents'], 'incident')}."
    )
    if pipeline.skipped:
        text += f" Skipped: {', '.join(f'{count:,} {cause}' for cause, count in pipeline.skipped.items())}."
    if warming_up := sensors.warming_up():
        text += f" Never scored, being still in warm-up: {counted(warming_up, 'sensor')}."
    return text


def warnings_after(pipeline: InProcessEngine, config: Config) -> list[str]:
    """Of rules that could not do what they say."""
    return [*_turbine_warnings(pipeline), *_machine_warnings(pipeline, config)][:MOST_WARNINGS]


def _turbine_warnings(pipeline: InProcessEngine) -> list[str]:
    sensors = pipeline.content.sensors
    code = detectors.REGISTRY.index(PowerCurve)
    table = sensors.table.rows
    rows = np.flatnonzero((table["detector"] == code) & (table["count"] > 0))
    return [
        f'"{sensors.table.ids[row]}" had no wind in its own rows or context; put it there, and in its covariates'
        for row in rows[sensors.states[code].rows["winds"][table["slot"][rows]] == 0].tolist()
    ]


def _machine_warnings(pipeline: InProcessEngine, config: Config) -> list[str]:
    machines = pipeline.content.sensors.machines.by_name.values()
    warnings = [
        f'no sensor is a channel of the machine "{rule.name}"; see docs/learning/machines.md for how they are named'
        for rule in config.machines[: len(config.settings.machines)]
        if not any(machine.rule is rule for machine in machines)
    ]
    for machine in machines:
        if (condition := machine.rule.condition) and condition.channel not in machine.channels:
            warnings.append(f'"{machine.name}" has no channel "{condition.channel}", so it counts as always running')
        if machine.progress.warm and (unused := [name for name in machine.channels if name not in machine.usual()]):
            warnings.append(
                f'"{machine.name}" is judged without {", ".join(unused)}: constant, 0 or 1, or often missing'
            )
    return warnings
