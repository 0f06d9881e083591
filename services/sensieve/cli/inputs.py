"""What commands read first: the configuration, and files of readings."""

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

# The readers of files are imported where they are used, so that a command which reads none does not wait for them.
if TYPE_CHECKING:
    from sensieve.formats.files.spool import Spool


def say(message: str) -> None:
    """Print a line for people. It goes to stderr, since stdout is for a command's results."""
    print(printable(message), file=sys.stderr, flush=True)


def load_config(args: Namespace) -> Config:
    """Return the checked configuration.

    It comes from `--config` and `--sensors`, and from `--timezone`, `--missing` and `--detector` where the command
    has them.
    """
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
    if getattr(args, "missing", None):
        settings.missing += args.missing
    return checked(settings, table, getattr(args, "detector", None))


def open_readings(args: Namespace, config: Config) -> "Spool":
    """Read the command's files, and tell the user how each was understood."""
    from sensieve.formats.files.readings import Listener, open_files

    if sys.stderr.isatty():
        when_first_compiling(_say_compiling)

    with progress_bar() as show:
        listener = Listener(
            warn=lambda warning: say(f"warning: {warning}"),
            tell=say,
            advance=lambda name, share: show(f"Reading {name}", share),
        )
        readings = open_files(args.files, config, _read_options(args), listener)

    if args.sensors and config.table.keys().isdisjoint(readings.ids):
        say(f"warning: {args.sensors} lists none of these sensors; its sensor_id must match their names exactly")
    return readings


def with_progress(readings: "Spool", activity: str) -> Iterator[Batch]:
    """Yield the readings batch by batch, under a progress bar that is labelled `activity`."""
    with progress_bar() as show:
        for batch in readings.batches():
            yield batch
            done = int(batch.position[-1]) + 1
            show(activity, done / len(readings))


def _say_compiling() -> None:
    say("Compiling kernels, which takes about half a minute and happens only once ...")


def _read_options(args: Namespace) -> ReadOptions:
    """Return the options for reading files. Each field is set by the command-line option of its name."""
    given = {}
    for field in fields(ReadOptions):
        value = getattr(args, field.name, None)
        if value is not None:
            given[field.name] = value
    return ReadOptions(**given)
