import signal
from argparse import Namespace

import msgspec
from rich.text import Text

from sensieve.cli.inputs import load_config, say
from sensieve.cli.output import flag_rows, plain, print_incidents, print_table, short_time
from sensieve.cli.profiles import print_profiles
from sensieve.config import DEFAULT_FILE
from sensieve.context.describe import describe
from sensieve.context.fleet import Fleet
from sensieve.demo.service import running
from sensieve.demo.simulation import WEEKS, Fault, simulate
from sensieve.engines.clients import publish, tail
from sensieve.engines.cluster import Cluster
from sensieve.explanation import latest_flags
from sensieve.records import Alert
from sensieve.store.snapshots import load_fleets
from sensieve.text import counted
from sensieve.times import from_rfc3339, rfc3339

CLEARED_SHOWN = 5


def run(args: Namespace) -> None:
    for ending in signal.SIGTERM, signal.SIGHUP:  # unwind, so that nothing is left running
        signal.signal(ending, signal.default_int_handler)
    config = load_config(args)
    files = {"--config": args.config or (DEFAULT_FILE if DEFAULT_FILE.exists() else None), "--sensors": args.sensors}
    readings, faults = simulate()
    with running(config.settings, [f"{flag}={path.resolve()}" for flag, path in files.items() if path]) as service:
        say(f"Started a broker on {config.settings.kafka.servers}, a store and two workers.")
        cluster = Cluster(config.settings)
        sent = publish(cluster, readings)
        say(f"Published {WEEKS} weeks of {len(readings.ids)} meters, with {len(faults)} faults in the last week.")
        say("Waiting for the workers ...")
        metrics = service.drain(sent)
        records = [record for poll in tail(cluster, from_start=True, follow=False) for record in poll]
        fleets = load_fleets(config)
    alerts = sorted((msgspec.json.decode(record, type=Alert) for record in records), key=lambda a: a.raised_at)

    print()
    print_profiles([each for name, fleet in fleets.items() for each in describe(name, fleet)], "Profiles found")
    print()
    print_incidents(alerts, "Alerts")
    print()
    cleared = sorted(row for fleet in fleets.values() for row in _cleared(fleet))
    print_table(["when (UTC)", "sensor", "why"], cleared[-CLEARED_SHOWN:], "Flags that context cleared (the latest)")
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


def _cleared(fleet: Fleet) -> list[list[str]]:
    rows = []
    for sensor_id, row in fleet.members.row_of.items():
        for when, _, why in flag_rows([flag for flag in latest_flags(fleet, row) if flag.verdict == "cleared"][:1]):
            rows.append([when, sensor_id, why])
    return rows


def _found(fault: Fault, alerts: list[Alert]) -> bool:
    times = (from_rfc3339(a.raised_at) for a in alerts if a.sensor_id == fault.sensor_id)
    return any(fault.first <= time <= fault.last for time in times)
