"""What every command reads first."""

import sys
from argparse import Namespace

from sensieve import detectors
from sensieve.compiled import when_first_compiling
from sensieve.config import Config, load_settings
from sensieve.formats.calendars import Calendar
from sensieve.records import Batch
from sensieve.text import printable


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def load_config(args: Namespace) -> Config:
    """Fails on a wrong configuration before any server or large file is touched."""
    settings, table = load_settings(args.config), None
    if args.sensors:
        from sensieve.formats.sensor_table import read_sensor_table  # spares a worker the import of polars

        table = read_sensor_table(args.sensors)
    config = Config(settings, table, getattr(args, "detector", None))
    for rule in config.rules:
        detectors.build(rule)
    for rule in [] if getattr(args, "detector", None) else settings.sensors:
        detectors.check_options(rule)
    Calendar(settings)
    return config


def load_readings(args: Namespace, config: Config) -> Batch:
    from sensieve.formats.files import read_files

    if sys.stderr.isatty():
        when_first_compiling(
            lambda: say("Compiling kernels, which takes about half a minute and happens only once ...")
        )
    readings = read_files(args.files, config, lambda warning: say(f"warning: {warning}"))
    if args.sensors and config.table.keys().isdisjoint(readings.ids):
        say(f"warning: {args.sensors} lists none of these sensors; its sensor_id must match their names exactly")
    return readings
