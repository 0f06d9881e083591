import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from sensieve import detectors
from sensieve.cli.inputs import load_config, open_readings, say, with_progress
from sensieve.cli.output import print_incidents, print_json, summary, warnings_after
from sensieve.engines.in_process import Pipeline
from sensieve.errors import InputError
from sensieve.formats.scores import ScoresWriter, header
from sensieve.records import Alert


def run(args: Namespace) -> None:
    config = load_config(args)
    if args.no_context:
        config.settings.context.enabled = False
    if args.scores:
        _check_target(args.scores, [*args.files, args.sensors, args.config])
    readings = open_readings(args, config)
    pipeline = Pipeline(config)
    alerts: list[Alert] = []
    with ExitStack() as stack:
        scores = None
        if args.scores:
            file = stack.enter_context(_create(args.scores))
            scores = ScoresWriter(file, readings.ids, header(config, cleansing=detectors.any_cleanses(config)))
        for step in pipeline.stream(with_progress(readings, "Judging")):
            if scores:
                scores.write(*step.with_filled)
            alerts += step.alerts
    # Printed last, so that a reader who stops early cannot cut the scores short.
    if sys.stdout.isatty():
        print_incidents(alerts)
    else:
        print_json(alerts)
    sys.stdout.flush()
    for warning in warnings_after(pipeline, config):
        say(f"warning: {warning}")
    say(summary(pipeline))


def _check_target(path: Path, inputs: list[Path | None]) -> None:
    if path.exists() and any(each and each.exists() and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is an input, and would be overwritten; choose another file for --scores")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no such folder; choose another file for --scores")


def _create(path: Path) -> BinaryIO:
    try:
        return path.open("wb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; choose another file for --scores") from None
