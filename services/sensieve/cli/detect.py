"""`sensieve detect`: run files through both stages in this process, and print the alerts."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from sensieve import detectors
from sensieve.cli.inputs import load_config, open_readings, say, with_progress
from sensieve.cli.output import print_incidents, print_json, summary
from sensieve.cli.rule_warnings import warnings_after
from sensieve.cli.targets import check_targets, created, title_of, write_report
from sensieve.config import Config
from sensieve.engines.in_process import InProcessEngine
from sensieve.formats.output.scores import ScoresWriter, header
from sensieve.protocol.records import Alert
from sensieve.report.detection import DetectionReport
from sensieve.report.recording import Recording


def run(args: Namespace) -> None:
    """Judge the files, write `--scores` and `--report`, and print the alerts and a summary."""
    config = load_config(args)
    if args.no_context:
        config.settings.context.enabled = False
    check_targets(args)
    readings = open_readings(args, config)

    engine = InProcessEngine(config)
    recording = Recording(config)
    batches = with_progress(readings, "Judging")
    if args.report:
        batches = recording.with_channels(batches)

    alerts: list[Alert] = []
    with _scores_writer(args.scores, readings.ids, config) as scores:
        for step in engine.stream(batches):
            if scores:
                scores.write(*step.with_filled)
            if args.report:
                recording.add(step.readings, step.sensor)
            alerts += step.alerts

    if args.report:
        report = DetectionReport(recording, readings.ids, engine, config)
        write_report(args.report, report.page(title_of(args.files), summary(engine), alerts))

    # Printed last, so that a reader who stops early cannot cut the files short.
    if sys.stdout.isatty():
        print_incidents(alerts)
    else:
        print_json(alerts)
    sys.stdout.flush()
    for warning in warnings_after(engine, config):
        say(f"warning: {warning}")
    say(summary(engine))


@contextmanager
def _scores_writer(path: Path | None, ids: list[str], config: Config) -> Iterator[ScoresWriter | None]:
    """Open the file of `--scores`, or give None if there is no such option."""
    if path is None:
        yield None
        return
    with created(path, "--scores") as file:
        yield ScoresWriter(file, ids, header(config, cleansing=detectors.any_cleanses(config)))
