"""`sensieve demo`: run a simulated fleet through the whole service on embedded servers, and print what it found."""

import signal
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import msgspec
from rich.text import Text

from sensieve.cli.inputs import load_config, say
from sensieve.cli.output import flag_rows, plain, print_incidents, print_table, short_time
from sensieve.cli.profiles import print_profiles
from sensieve.cli.targets import check_targets, write_report
from sensieve.config import Config
from sensieve.config.loading import DEFAULT_FILE
from sensieve.context.fleet import Fleet
from sensieve.core.text import counted
from sensieve.core.times import WEEK, from_rfc3339, rfc3339
from sensieve.demo.service import running
from sensieve.demo.simulation import WEEKS, Fault, simulate
from sensieve.diagnostics.explanation import Flag, latest_flags
from sensieve.diagnostics.profile_descriptions import describe
from sensieve.diagnostics.stored_state import load_fleets
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.publish_and_tail import publish, tail
from sensieve.protocol.records import Alert, Batch
from sensieve.report.detection import DetectionReport

CLEARED_SHOWN = 5


class _Outcome(NamedTuple):
    """What the service made of the readings."""

    published: int  # how many readings
    alerts: list[Alert]  # in the order of their raising
    fleets: Mapping[str, Fleet]  # the context stage's state, by the fleet's name
    metrics: Mapping[str, float]  # of both workers


class _ClearedFlag(NamedTuple):
    sensor_id: str
    flag: Flag


def run(args: Namespace) -> None:
    """Run the demo, print its four tables and their totals, and write the report if one is asked for."""
    for ending in signal.SIGTERM, signal.SIGHUP:  # unwind as on Ctrl-C, so that nothing is left running
        signal.signal(ending, signal.default_int_handler)
    config = load_config(args)
    check_targets(args)
    readings, faults = simulate()
    outcome = _run_service(config, _worker_options(args), readings, faults)

    print()
    _print_profiles(outcome.fleets)
    print()
    _print_last_week(outcome.alerts, last_reading=readings.time[-1])
    print()
    _print_cleared_flags(outcome.fleets.values())
    print()
    _print_faults(faults, outcome.alerts)
    print()
    _print_totals(outcome, faults)

    if args.report:
        _write_report(args.report, config, readings, faults, outcome.alerts)


def _worker_options(args: Namespace) -> list[str]:
    """Return the options that give the workers this command's settings. They run in another folder."""
    config_file = args.config
    if not config_file and DEFAULT_FILE.exists():
        config_file = DEFAULT_FILE
    options = []
    if config_file:
        options.append(f"--config={config_file.resolve()}")
    if args.sensors:
        options.append(f"--sensors={args.sensors.resolve()}")
    return options


def _run_service(config: Config, worker_options: Sequence[str], readings: Batch, faults: Sequence[Fault]) -> _Outcome:
    with running(config.settings, worker_options) as service:
        say(f"Started a broker on {config.settings.kafka.servers}, a store and two workers.")
        cluster = Cluster(config.settings)
        published = publish(cluster, config, [readings])
        say(f"Published {WEEKS} weeks of {len(readings.ids)} meters, with {len(faults)} faults in the last week.")

        say("Waiting for the workers ...")
        metrics = service.drain(published)
        records = list(chain.from_iterable(tail(cluster, from_start=True, follow=False)))
        fleets = load_fleets(config)

    alerts = [msgspec.json.decode(record, type=Alert) for record in records]
    alerts.sort(key=lambda alert: alert.raised_at)
    return _Outcome(published, alerts, fleets, metrics)


def _print_profiles(fleets: Mapping[str, Fleet]) -> None:
    profiles = []
    for name, fleet in fleets.items():
        profiles += describe(name, fleet)
    print_profiles(profiles, "Profiles found")


def _print_last_week(alerts: Sequence[Alert], last_reading: int) -> None:
    recent = [alert for alert in alerts if from_rfc3339(alert.raised_at) > last_reading - WEEK]
    print_incidents(recent, "Alerts in the last week")
    earlier = _count_incidents(alerts) - _count_incidents(recent)
    print(f"The weeks before, in which the patterns were learned, had {counted(earlier, 'incident')}.")


def _print_cleared_flags(fleets: Iterable[Fleet]) -> None:
    """Print the highest-scoring of the cleared flags that the sensors still remember."""
    cleared = []
    for fleet in fleets:
        for sensor_id, row in fleet.members.row_of.items():
            cleared += [_ClearedFlag(sensor_id, flag) for flag in latest_flags(fleet, row) if flag.verdict == "cleared"]
    cleared.sort(key=lambda each: -each.flag.content_score)

    rows = []
    for sensor_id, flag in cleared[:CLEARED_SHOWN]:
        [(when, _verdict, why)] = flag_rows([flag])
        rows.append([when, sensor_id, why])
    print_table(["when (UTC)", "sensor", "why"], rows, "Flags that context cleared")


def _print_faults(faults: Iterable[Fault], alerts: Sequence[Alert]) -> None:
    rows: list[list[str | Text]] = []
    for fault in faults:
        result = plain("found", "green") if _was_found(fault, alerts) else plain("missed", "red")
        rows.append([short_time(rfc3339(fault.first)), fault.sensor_id or "fleet", result, fault.what])
    print_table(["from (UTC)", "sensor", "result", "fault"], rows, "The simulated faults")


def _print_totals(outcome: _Outcome, faults: Sequence[Fault]) -> None:
    flags = int(outcome.metrics["sensieve_flags_total"])
    confirmed = int(outcome.metrics["sensieve_confirmed_total"])
    cleared = int(outcome.metrics["sensieve_cleared_total"])
    incidents = counted(_count_incidents(outcome.alerts), "incident")
    found = [fault for fault in faults if _was_found(fault, outcome.alerts)]
    print(
        f"{outcome.published:,} readings, {flags} flags: {confirmed} confirmed, {cleared} cleared. "
        f"{incidents}; {len(found)} of {len(faults)} faults found."
    )


def _write_report(path: Path, config: Config, readings: Batch, faults: Sequence[Fault], alerts: list[Alert]) -> None:
    """Write a report of the workers' alerts. They keep no history, so the plots come from a run in this process."""
    report, _ = DetectionReport.of(readings, config)
    text = f"{WEEKS} weeks of {len(readings.ids)} simulated meters, with {len(faults)} faults in the last week."
    write_report(path, report.page("Demo fleet", text, alerts))


def _count_incidents(alerts: Iterable[Alert]) -> int:
    """Return how many incidents these alerts are about. The alerts of one incident share an id."""
    return len({alert.id for alert in alerts})


def _was_found(fault: Fault, alerts: Iterable[Alert]) -> bool:
    """Return whether an alert was raised for the fault's sensor while the fault lasted."""
    of_its_sensor = [alert for alert in alerts if alert.sensor_id == fault.sensor_id]
    return any(fault.first <= from_rfc3339(alert.raised_at) <= fault.last for alert in of_its_sensor)
