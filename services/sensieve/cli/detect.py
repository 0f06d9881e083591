import sys
from argparse import Namespace
from contextlib import ExitStack

from sensieve import detectors
from sensieve.cli.inputs import load_config, open_readings, say, with_progress
from sensieve.cli.output import print_incidents, print_json, summary, warnings_after
from sensieve.cli.targets import check_targets, created, title_of, write_report
from sensieve.engines.in_process import InProcessEngine
from sensieve.formats.output.scores import ScoresWriter, header
from sensieve.protocol.records import Alert
from sensieve.report.detection import DetectionReport
from sensieve.report.recording import Recording


def run(args: Namespace) -> None:
    config = load_config(args)
    if args.no_context:
        config.settings.context.enabled = False
    check_targets(args)
    readings = open_readings(args, config)
    pipeline = InProcessEngine(config)
    recording = Recording(config)
    batches = with_progress(readings, "Judging")
    alerts: list[Alert] = []
    with ExitStack() as stack:
        scores = None
        if args.scores:
            file = stack.enter_context(created(args.scores, "--scores"))
            scores = ScoresWriter(file, readings.ids, header(config, cleansing=detectors.any_cleanses(config)))
        for step in pipeline.stream(recording.with_channels(batches) if args.report else batches):
            if scores:
                scores.write(*step.with_filled)
            if args.report:
                recording.add(step.readings, step.sensor)
            alerts += step.alerts
    if args.report:
        report = DetectionReport(recording, readings.ids, pipeline, config)
        write_report(args.report, report.page(title_of(args.files), summary(pipeline), alerts))
    # Printed last, so that a reader who stops early cannot cut the files short.
    if sys.stdout.isatty():
        print_incidents(alerts)
    else:
        print_json(alerts)
    sys.stdout.flush()
    for warning in warnings_after(pipeline, config):
        say(f"warning: {warning}")
    say(summary(pipeline))
