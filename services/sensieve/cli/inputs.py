"""What every command reads first."""

import sys
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import fields
from typing import TYPE_CHECKING

from sensieve.api.configuring import checked
from sensieve.cli.progress import progress_bar
from sensieve.config import Config
from sensieve.config.loading import load_settings
from sensieve.core.compiled import when_first_compiling
from sensieve.core.errors import InputError
from sensieve.core.text import printable
from sensieve.core.times import find_zone
from sensieve.formats.files.options import ReadOptions
from sensieve.protocol.records import Batch

if TYPE_CHECKING:
    from sensieve.formats.files.spool import Spool


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def load_config(args: Namespace) -> Config:
    settings = load_settings(args.config)
    table = None
    if args.sensors:
        from sensieve.formats.side_tables.sensor_table import read_sensor_table

        table = read_sensor_table(args.sensors)
    if getattr(args, "timezone", None):
        try:
            settings.timezone = find_zone(args.timezone).key
        except ValueError as error:
            raise InputError(f"--timezone: {error}") from None
    settings.missing += getattr(args, "missing", None) or []
    return checked(settings, table, getattr(args, "detector", None))


def open_readings(args: Namespace, config: Config) -> "Spool":
    from sensieve.formats.files.readings import Listener, open_files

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
