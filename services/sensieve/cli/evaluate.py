"""`sensieve evaluate`: compare detectors on a user's files, against labelled events or inserted faults."""

import sys
from argparse import Namespace
from dataclasses import replace
from typing import NamedTuple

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

GIB = 2**30
MOST_STATE_BYTES = GIB  # for a load detector that was not asked for by name
ONLY_IF_NAMED = ("svr", "gpr", "power-curve")  # slow, or for turbines; a rule or an option must name them


class _Trial(NamedTuple):
    """One detector to try."""

    config: Config  # the user's, with this detector in every rule
    subjects: list[int]  # for each sensor, what this detector judges: the sensor, or its machine

    def as_judged(self, events: list[Event]) -> list[Event]:
        """Return the events with each one in a channel moved to its machine, and none listed twice."""
        known = [event for event in events if event.sensor < len(self.subjects)]
        moved = [replace(event, sensor=self.subjects[event.sensor]) for event in known]
        return list(dict.fromkeys(moved))


def run(args: Namespace) -> None:
    """Run each detector through both stages, and print how its alerts compare with the events."""
    config = load_config(args)
    if args.no_context:
        config.settings.context.enabled = False
    check_targets(args)
    for name in args.detectors or ():
        checked(config.settings, config.table, name)
    readings = open_readings(args, config).whole()

    # This adds the machines to `readings.ids`, so it comes before the labels, which may name them.
    trials: dict[str, _Trial] = {}
    for name in args.detectors or _usual_detectors(config, readings):
        trial_config = Config(config.settings, config.table, name)
        trials[name] = _Trial(trial_config, subjects(readings, trial_config))

    if args.labels:
        events = _labelled_events(args, config, readings)
    else:
        readings, events = _insert_faults(readings, config, args.seed)
    if not args.detectors:
        trials = _affordable(trials, readings)

    results: dict[str, Comparison] = {}
    with progress_bar() as show:
        for name, trial in trials.items():
            show(f"Evaluating {name}", len(results) / len(trials))
            results[name] = compare(Detection.of(readings, trial.config), trial.as_judged(events))

    if args.report:
        plotted = _detector_to_plot(config, list(results))
        report, alerts = DetectionReport.of(readings, trials[plotted].config)
        truth = "labelled events" if args.labels else "inserted faults"
        subtitle = (
            f"{counted(len(results), 'detector')} against {truth}. "
            f"The figures, the list and the plots are of {plotted}."
        )
        page = report.page(title_of(args.files), subtitle, alerts, trials[plotted].as_judged(events))
        page.tables = _tables(results)
        write_report(args.report, page)
    _print_results(results, as_json=args.json or not sys.stdout.isatty())


def _usual_detectors(config: Config, readings: Batch) -> list[str]:
    """Return the detectors to compare if the user names none: those for sensors, for machines, or both."""
    names = []
    if _has_plain_sensor(config, readings):
        in_rules = {rule.detector for rule in config.rules}
        names += [name for name in detectors.NAMES if name in in_rules or name not in ONLY_IF_NAMED]
        names += plugins.names()
    if config.machines:
        for name, model in MODELS.items():
            try:
                model.check_installed()
            except InputError as error:
                say(f"Left out: {error}")
            else:
                names.append(name)
    return list(dict.fromkeys(names))


def _has_plain_sensor(config: Config, readings: Batch) -> bool:
    """Tell whether any sensor with readings is judged by itself, and not as a machine's channel."""
    subject_of = subjects(readings, config)
    return any(subject_of[code] == code for code in np.unique(readings.sensor).tolist())


def _affordable(trials: dict[str, _Trial], readings: Batch) -> dict[str, _Trial]:
    """Return the trials whose state is not too large, and tell the user of the others."""
    kept = {}
    for name, trial in trials.items():
        size = _load_state_bytes(name, readings)
        if size > MOST_STATE_BYTES:
            say(f"Left out {name}, which needs {size / GIB:.1f} GiB here; --detector includes it.")
        else:
            kept[name] = trial
    return kept


def _load_state_bytes(name: str, readings: Batch) -> int:
    """Return the size of a load detector's state for these sensors, or 0 for any other detector."""
    if name in MODELS:
        return 0
    detector = detectors.build(Rule(detector=name))
    if not detector.for_load:
        return 0
    return detector.state.itemsize * len(readings.ids)


def _labelled_events(args: Namespace, config: Config, readings: Batch) -> list[Event]:
    """Return the events in the file of `--labels`. A label with no sensor gives an event for each sensor."""
    labels = read_labels(args.labels, config, args.date_order)
    code_of = {sensor_id: code for code, sensor_id in enumerate(readings.ids)}
    every_sensor = np.unique(readings.sensor).tolist()
    earliest = np.min(readings.time)
    latest = np.max(readings.time)

    events = []
    unused = 0
    for label in labels:
        if label.sensor_id is None:
            sensors = every_sensor
        elif label.sensor_id in code_of:
            sensors = [code_of[label.sensor_id]]
        else:
            sensors = []
        if sensors and label.first <= latest and label.last >= earliest:
            events += [Event(sensor, label.first, label.last, label.kind) for sensor in sensors]
        else:
            unused += 1

    if labels and not events:
        raise InputError(
            f"{args.labels}: no label matches these sensors and times",
            fix="check its sensor_id and time zone",
        )
    if unused:
        say(f"warning: left out {counted(unused, 'label')} for other sensors or other times")
    return events


def _insert_faults(readings: Batch, config: Config, seed: int) -> tuple[Batch, list[Event]]:
    """Return the readings with faults in them, and those faults."""
    without_sentinels = replace(readings, value=config.without_sentinels(readings))
    faulty, events = faults.insert(without_sentinels, seed)
    if not events:
        raise InputError(
            f"no sensor has the {faults.FEWEST_READINGS} varying readings that inserted faults need",
            fix="give more data, or --labels",
        )
    say(f"No labels, so inserted {counted(len(events), 'fault')} with seed {seed}.")
    say("Real anomalies in the data count as false alerts.")
    return faulty, events


def _detector_to_plot(config: Config, compared: list[str]) -> str:
    """Return the configured detector if it was compared, or else `auto`, or else the first."""
    for name in config.rules[0].detector, "auto":
        if name in compared:
            return name
    return compared[0]


def _print_results(results: dict[str, Comparison], *, as_json: bool) -> None:
    if as_json:
        print_json([{"detector": name, **msgspec.structs.asdict(result)} for name, result in results.items()])
        return
    for number, table in enumerate(_tables(results)):
        if number > 0:
            print()
        print_table(table.headers, table.rows)


def _tables(results: dict[str, Comparison]) -> list[Table]:
    """Return the results as tables, for the terminal and for the report."""
    tables = [_detectors_table(results), _distances_table(results)]
    kinds = _kinds_table(results)
    if kinds.rows:
        tables.append(kinds)
    return tables


def _detectors_table(results: dict[str, Comparison]) -> Table:
    rows = [
        [
            name,
            f"{result.caught:,} of {result.events:,}",
            f"{result.false_alerts:,}",
            _delay_text(result.median_delay_seconds),
            _share_text(result.fnr),
            _share_text(result.fpr),
        ]
        for name, result in results.items()
    ]
    return Table("Detectors", ["detector", "events caught", "false alerts", "median delay", "FNR", "FPR"], rows)


def _distances_table(results: dict[str, Comparison]) -> Table:
    rows = [
        [
            name,
            f"{result.ttc_hours:,.1f}",
            f"{result.ctt_hours:,.1f}",
            f"{result.td_hours:,.1f}",
            f"{result.detection_count:,}",
        ]
        for name, result in results.items()
    ]
    return Table("Temporal distances", ["detector", "TTC (h)", "CTT (h)", "TD (h)", "detection count"], rows)


def _kinds_table(results: dict[str, Comparison]) -> Table:
    """Return a row for each kind of event, with a column for each detector."""
    first_result = next(iter(results.values()))
    rows = []
    for kind in first_result.caught_by_kind:
        shares = [f"{result.caught_by_kind[kind]:.0%}" for result in results.values()]
        rows.append([kind, *shares])
    return Table("Kinds of event", ["caught by kind", *results], rows)


def _delay_text(seconds: float | None) -> str:
    return "-" if seconds is None else format_duration(round(seconds * SECOND))


def _share_text(share: float | None) -> str:
    return "-" if share is None else f"{share:.2%}"
