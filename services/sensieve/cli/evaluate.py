import sys
from argparse import Namespace
from dataclasses import replace

import msgspec
import numpy as np

from sensieve import detectors
from sensieve.api.configuring import checked
from sensieve.cli.inputs import load_config, open_readings, say
from sensieve.cli.output import print_json, print_table
from sensieve.cli.progress import progress_bar
from sensieve.cli.targets import check_targets, title_of, write_report
from sensieve.config import Config
from sensieve.config.settings import Rule
from sensieve.core.errors import InputError
from sensieve.core.text import counted
from sensieve.core.times import SECOND, format_duration
from sensieve.detectors import plugins
from sensieve.detectors.machines import MODELS
from sensieve.evaluation import faults
from sensieve.evaluation.events import Comparison, Detection, Event, compare, subjects
from sensieve.formats.side_tables.labels import read_labels
from sensieve.protocol.records import Batch
from sensieve.report.detection import DetectionReport
from sensieve.report.page import Table

MOST_STATE = 2**30  # for a load detector that was not asked for by name
SPECIAL = ("svr", "gpr", "power-curve")  # slow, or for turbines; compared only if a rule or an option names them


def run(args: Namespace) -> None:
    config = load_config(args)
    if args.no_context:
        config.settings.context.enabled = False
    check_targets(args)
    for name in args.detectors or ():
        checked(config.settings, config.table, name)
    readings = open_readings(args, config).whole()
    sensors = set(readings.sensor.tolist())
    names = args.detectors or _usual(
        config, plain=any(subject == code for code, subject in enumerate(subjects(readings, config)) if code in sensors)
    )
    configs = {name: Config(config.settings, config.table, name) for name in names}
    judged = {name: subjects(readings, each) for name, each in configs.items()}
    if args.labels:
        events = _labelled(args, config, readings)
    else:
        readings, events = faults.insert(replace(readings, value=config.without_sentinels(readings)), args.seed)
        if not events:
            raise InputError(
                f"no sensor has the {faults.FEWEST_READINGS} varying readings that inserted faults need; "
                "give more data, or --labels"
            )
        say(f"No labels, so inserted {counted(len(events), 'fault')} with seed {args.seed}.")
        say("Real anomalies in the data count as false alerts.")
    for name in [] if args.detectors else [name for name in configs if _state_bytes(name, readings) > MOST_STATE]:
        say(
            f"Left out {name}, which needs {_state_bytes(name, readings) / 2**30:.1f} GiB here; --detector includes it."
        )
        del configs[name]
    results: dict[str, Comparison] = {}
    with progress_bar() as show:
        for name, each in configs.items():
            show(f"Evaluating {name}", len(results) / len(configs))
            results[name] = compare(Detection.of(readings, each), _as_judged(events, judged[name]))
    if args.report:
        shown = next((name for name in (config.rules[0].detector, "auto") if name in results), next(iter(results)))
        report, alerts = DetectionReport.of(readings, configs[shown])
        known = "labelled events" if args.labels else "inserted faults"
        text = (
            f"{counted(len(results), 'detector')} against {known}. The figures, the list and the plots are of {shown}."
        )
        page = report.page(title_of(args.files), text, alerts, _as_judged(events, judged[shown]))
        page.tables = _tables(results)
        write_report(args.report, page)
    if args.json or not sys.stdout.isatty():
        print_json([{"detector": name, **msgspec.structs.asdict(result)} for name, result in results.items()])
    else:
        for number, table in enumerate(_tables(results)):
            print(end="\n" * bool(number))
            print_table(table.headers, table.rows)


def _as_judged(events: list[Event], judged: list[int]) -> list[Event]:
    """An event in a channel is its machine's."""
    return list({replace(event, sensor=judged[event.sensor]): None for event in events if event.sensor < len(judged)})


def _usual(config: Config, *, plain: bool) -> list[str]:
    """Those for machines if there are any, and those for sensors if any is `plain`, and no channel."""
    used = {rule.detector for rule in config.rules}
    general = [name for name in detectors.NAMES if name in used or name not in SPECIAL]
    names = [*general, *plugins.names()] if plain else []
    for name, model in MODELS.items() if config.machines else ():
        try:
            model.check_installed()
            names.append(name)
        except InputError as error:
            say(f"Left out: {error}")
    return list(dict.fromkeys(names))


def _state_bytes(name: str, readings: Batch) -> int:
    if name in MODELS:
        return 0
    kind = detectors.build(Rule(detector=name))
    return kind.state.itemsize * len(readings.ids) if kind.for_load else 0


def _labelled(args: Namespace, config: Config, readings: Batch) -> list[Event]:
    labels = read_labels(args.labels, config, args.date_order)
    codes = {sensor_id: [code] for code, sensor_id in enumerate(readings.ids)}
    earliest = np.min(readings.time)
    latest = np.max(readings.time)
    events = []
    unused = 0
    for label in labels:
        sensors = np.unique(readings.sensor).tolist() if label.sensor_id is None else codes.get(label.sensor_id, [])
        if sensors and label.first <= latest and label.last >= earliest:
            events += [Event(sensor, label.first, label.last, label.kind) for sensor in sensors]
        else:
            unused += 1
    if labels and not events:
        raise InputError(f"{args.labels}: no label matches these sensors and times; check its sensor_id and time zone")
    if unused:
        say(f"warning: left out {counted(unused, 'label')} for other sensors or other times")
    return events


def _tables(results: dict[str, Comparison]) -> list[Table]:
    def share(value: float | None) -> str:
        return "-" if value is None else f"{value:.2%}"

    rows = [
        [
            name,
            f"{result.caught:,} of {result.events:,}",
            f"{result.false_alerts:,}",
            "-" if (delay := result.median_delay_seconds) is None else format_duration(round(delay * SECOND)),
            share(result.fnr),
            share(result.fpr),
        ]
        for name, result in results.items()
    ]
    tables = [Table("Detectors", ["detector", "events caught", "false alerts", "median delay", "FNR", "FPR"], rows)]
    rows = [
        [name, *(f"{x:,.1f}" for x in (each.ttc_hours, each.ctt_hours, each.td_hours)), f"{each.detection_count:,}"]
        for name, each in results.items()
    ]
    tables.append(Table("Temporal distances", ["detector", "TTC (h)", "CTT (h)", "TD (h)", "detection count"], rows))
    if kinds := list(next(iter(results.values())).caught_by_kind):
        rows = [[kind, *(f"{result.caught_by_kind[kind]:.0%}" for result in results.values())] for kind in kinds]
        tables.append(Table("Kinds of event", ["caught by kind", *results], rows))
    return tables
