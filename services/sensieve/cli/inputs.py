"""What every command reads first."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING

from sensieve.api.configuring import checked
from sensieve.cli.progress import progress_bar
from sensieve.compiled import when_first_compiling
from sensieve.config import Config
from sensieve.config.loading import load_settings
from sensieve.errors import InputError
from sensieve.formats.options import ReadOptions
from sensieve.records import Batch
from sensieve.text import printable
from sensieve.times import find_zone

if TYPE_CHECKING:
    from sensieve.formats.spool import Spool


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def load_config(args: Namespace) -> Config:
    settings, table = load_settings(args.config), None
    if args.sensors:
        from sensieve.formats.sensor_table import read_sensor_table  # spares a worker the import of polars

        table = read_sensor_table(args.sensors)
    if getattr(args, "timezone", None):
        try:
            settings.timezone = find_zone(args.timezone).key
        except ValueError as error:
            raise InputError(f"--timezone: {error}") from None
    settings.missing += getattr(args, "missing", None) or []
    return checked(settings, table, getattr(args, "detector", None))


def open_readings(args: Namespace, config: Config) -> "Spool":
    from sensieve.formats.files import Listener, open_files

    if sys.stderr.isatty():
        when_first_compiling(
            lambda: say("Compiling kernels, which takes about half a minute and happens only once ...")
        )
    options = ReadOptions(
        **{each.name: value for each in fields(ReadOptions) if (value := getattr(args, each.name, None)) is not None}
    )
    with progress_bar() as show:
        listener = Listener(
            lambda warning: say(f"warning: {warning}"), say, lambda name, share: show(f"Reading {name}", share)
        )
        readings = open_files(args.files, config, options, listener)
    if args.sensors and config.table.keys().isdisjoint(readings.ids):
        say(f"warning: {args.sensors} lists none of these sensors; its sensor_id must match their names exactly")
    return readings


def with_progress(readings: "Spool", doing: str) -> Iterator[Batch]:
    with progress_bar() as show:
        for batch in readings.batches():
            yield batch
            show(doing, (int(batch.position[-1]) + 1) / len(readings))
