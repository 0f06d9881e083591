import signal
from argparse import Namespace
from collections.abc import Iterable

import msgspec
from rich.text import Text

from sensieve.cli.inputs import load_config, say
from sensieve.cli.output import flag_rows, plain, print_incidents, print_table, short_time
from sensieve.cli.profiles import print_profiles
from sensieve.cli.targets import check_targets, write_report
from sensieve.config.loading import DEFAULT_FILE
from sensieve.context.fleet import Fleet
from sensieve.core.text import counted
from sensieve.core.times import WEEK, from_rfc3339, rfc3339
from sensieve.demo.service import running
from sensieve.demo.simulation import WEEKS, Fault, simulate
from sensieve.diagnostics.explanation import latest_flags
from sensieve.diagnostics.profile_descriptions import describe
from sensieve.diagnostics.stored_state import load_fleets
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.publish_and_tail import publish, tail
from sensieve.protocol.records import Alert
from sensieve.report.detection import DetectionReport

CLEARED_SHOWN = 5


def run(args: Namespace) -> None:
    for ending in signal.SIGTERM, signal.SIGHUP:  # unwind, so that nothing is left running
        signal.signal(ending, signal.default_int_handler)
    config = load_config(args)
    check_targets(args)
    files = {"--config": args.config or (DEFAULT_FILE if DEFAULT_FILE.exists() else None), "--sensors": args.sensors}
    readings, faults = simulate()
    with running(config.settings, [f"{flag}={path.resolve()}" for flag, path in files.items() if path]) as service:
        say(f"Started a broker on {config.settings.kafka.servers}, a store and two workers.")
        cluster = Cluster(config.settings)
        sent = publish(cluster, config, [readings])
        say(f"Published {WEEKS} weeks of {len(readings.ids)} meters, with {len(faults)} faults in the last week.")
        say("Waiting for the workers ...")
        metrics = service.drain(sent)
        records = [record for poll in tail(cluster, from_start=True, follow=False) for record in poll]
        fleets = load_fleets(config)
    alerts = sorted((msgspec.json.decode(record, type=Alert) for record in records), key=lambda a: a.raised_at)

    print()
    print_profiles([each for name, fleet in fleets.items() for each in describe(name, fleet)], "Profiles found")
    print()
    recent = [alert for alert in alerts if from_rfc3339(alert.raised_at) > readings.time[-1] - WEEK]
    print_incidents(recent, "Alerts in the last week")
    earlier = len({alert.id for alert in alerts}) - len({alert.id for alert in recent})
    print(f"The weeks before, in which the patterns were learned, had {counted(earlier, 'incident')}.")
    print()
    print_table(["when (UTC)", "sensor", "why"], _cleared(fleets.values()), "Flags that context cleared")
    print()
    found = [_found(fault, alerts) for fault in faults]
    rows: list[list[str | Text]] = [
        [
            short_time(rfc3339(fault.first)),
            fault.sensor_id or "fleet",
            plain("found", "green") if hit else plain("missed", "red"),
            fault.what,
        ]
        for fault, hit in zip(faults, found, strict=True)
    ]
    print_table(["from (UTC)", "sensor", "result", "fault"], rows, "The simulated faults")
    flags, confirmed, explained = (int(metrics[f"sensieve_{name}_total"]) for name in ("flags", "confirmed", "cleared"))
    print(
        f"\n{sent:,} readings, {flags} flags: {confirmed} confirmed, {explained} cleared. "
        f"{counted(len({alert.id for alert in alerts}), 'incident')}; {sum(found)} of {len(faults)} faults found."
    )
    if args.report:  # the workers keep no history, so the plots come from a rehearsal
        text = f"{WEEKS} weeks of {len(readings.ids)} simulated meters, with {len(faults)} faults in the last week."
        write_report(args.report, DetectionReport.of(readings, config)[0].page("Demo fleet", text, alerts))


def _cleared(fleets: Iterable[Fleet]) -> list[list[str]]:
    """The highest-scoring of the flags that the sensors still remember."""
    flags = [
        (flag, sensor_id)
        for fleet in fleets
        for sensor_id, row in fleet.members.row_of.items()
        for flag in latest_flags(fleet, row)
        if flag.verdict == "cleared"
    ]
    flags = sorted(flags, key=lambda pair: -pair[0].content_score)[:CLEARED_SHOWN]
    rows = flag_rows([flag for flag, _ in flags])
    return [[when, sensor_id, why] for (when, _, why), (_, sensor_id) in zip(rows, flags, strict=True)]


def _found(fault: Fault, alerts: list[Alert]) -> bool:
    times = (from_rfc3339(a.raised_at) for a in alerts if a.sensor_id == fault.sensor_id)
    return any(fault.first <= time <= fault.last for time in times)
