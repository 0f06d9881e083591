import sys
from argparse import Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import BinaryIO

from sensieve import detectors
from sensieve.cli.inputs import load_config, load_readings, say
from sensieve.cli.output import print_incidents, print_json, summary
from sensieve.engines.in_process import Pipeline
from sensieve.errors import InputError
from sensieve.formats.scores import ScoresWriter
from sensieve.records import Alert


def run(args: Namespace) -> None:
    config = load_config(args)
    if args.no_context:
        config.settings.context.enabled = False
    readings = load_readings(args, config)
    pipeline = Pipeline(config)
    alerts: list[Alert] = []
    with ExitStack() as stack:
        scores = None
        if args.scores:
            file = stack.enter_context(_create(args.scores, [*args.files, args.sensors, args.config]))
            scores = ScoresWriter(file, readings.ids, cleansing=detectors.any_cleanses(config))
        for step in pipeline.run(readings):
            if scores:
                scores.write(*step.with_filled)
            alerts += step.alerts
    # Printed last, so that a reader who stops early cannot cut the scores short.
    if sys.stdout.isatty():
        print_incidents(alerts)
    else:
        print_json(alerts)
    sys.stdout.flush()
    say(summary(pipeline))


def _create(path: Path, inputs: list[Path | None]) -> BinaryIO:
    if path.exists() and any(each and path.samefile(each) for each in inputs):
        raise InputError(f"{path} is an input, and would be overwritten; choose another file for --scores")
    try:
        return path.open("wb")
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; choose another file for --scores") from None
