"""`sensieve simulate`: publish a live simulated plant to Kafka, or write a simulated fleet to a file."""

import csv
import io
import signal
import time
from argparse import Namespace
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing, suppress
from pathlib import Path

from sensieve.cli.inputs import load_config, say
from sensieve.cli.targets import check_targets, created
from sensieve.config import Config
from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.core.times import SECOND, rfc3339
from sensieve.demo import live, simulation
from sensieve.kafka.cluster import Cluster
from sensieve.kafka.publish_and_tail import publish
from sensieve.protocol.records import Batch
from sensieve.runtime.clock import wall_clock

OVERSLEEP_SECONDS = 0.01  # so that the next reading is due on waking


def run(args: Namespace) -> None:
    """Write the fleet of `demo/simulation.py` if there is `--output`. Else publish the plant of `demo/live.py`."""
    if args.labels and not args.output:
        raise InputError("--labels needs --output, whose faults it lists", fix="add --output FILE.csv")
    config = load_config(args)
    if args.output:
        check_targets(args, ("output", "labels"))
        _write_fleet(args.output, args.labels)
    else:
        _publish_plant(config)


def _write_fleet(output: Path, labels: Path | None) -> None:
    readings, faults = simulation.simulate()
    _write_csv(output, "--output", _reading_rows(readings))
    wrote = (
        f"Wrote {simulation.WEEKS} weeks of {len(readings.ids)} simulated meters "
        f"({counted(len(readings), 'reading')}) to {output}"
    )
    if labels:
        # The rise of the whole fleet is no meter's fault, and `evaluate` would count it as missed on each.
        of_meters = [fault for fault in faults if fault.sensor_id]
        _write_csv(labels, "--labels", _label_rows(of_meters))
        wrote += f", and their {counted(len(of_meters), 'fault')} to {labels}"
    say(f"{wrote}.")


def _reading_rows(readings: Batch) -> Iterator[Sequence[object]]:
    """Yield a header, and then a row for each reading."""
    yield "timestamp", "sensor_id", "value", "use", "temperature"
    for row in range(len(readings)):
        stamp = rfc3339(readings.time[row])
        sensor_id = readings.ids[readings.sensor[row]]
        context = readings.context_at(row) or {}
        yield stamp, sensor_id, float(readings.value[row]), context["use"], context["temperature"]


def _label_rows(faults: Iterable[simulation.Fault]) -> Iterator[Sequence[object]]:
    """Yield a header, and then a row for each fault."""
    yield "sensor_id", "start", "end", "kind"
    for fault in faults:
        yield fault.sensor_id, rfc3339(fault.first), rfc3339(fault.last), fault.what


def _write_csv(path: Path, option: str, rows: Iterable[Sequence[object]]) -> None:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    with created(path, option) as file:
        file.write(text.getvalue().encode())


def _publish_plant(config: Config) -> None:
    """Publish the plant's history, and then each reading as it falls due, until the command is interrupted."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    now = wall_clock()
    sent_until = now - live.HISTORY
    calm_until = now - 2 * live.ROUND
    with closing(Cluster(config.settings)) as cluster, suppress(KeyboardInterrupt):  # the usual way to end it
        say(f"Publishing {len(live.IDS)} simulated sensors to {config.settings.published_topic}, with some faults.")
        while True:
            now = wall_clock()
            publish(cluster, config, [live.readings(sent_until, now, calm_until)])
            sent_until = now

            until_next_reading = live.CADENCE - wall_clock() % live.CADENCE
            time.sleep(until_next_reading / SECOND + OVERSLEEP_SECONDS)
